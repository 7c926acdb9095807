"""Joint draws of every cell, given sets of parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.core.temporal.covariance import Covariance
from cbp_bayes.core.temporal.grid import Parameters, inner
from cbp_bayes.models.temporal.design import Design, by_cell
from cbp_bayes.models.variances.base import Sampler
from cbp_bayes.progress import progress
from cbp_bayes.randomness import Streams
from cbp_bayes.results.draws import Replicates


@dataclass(frozen=True)
class Refits:
    """Equally likely sets of parameters, which share the draws among them."""

    design: Design
    draws: int
    parameters: list[Parameters]
    bpe: list[float]  # as in `Fit`
    sampler: Sampler | None = None  # of the sampling variances
    beta: Array | None = None  # if even that is taken as known
    slope: float = 0.0  # as in `Variances`


def named(at: Parameters, spatial: bool, sized: bool = False) -> dict[str, float]:
    """The parameters as results name them. `tau_time` is the sd of one step's innovation."""
    found = {
        "tau_area": np.sqrt(at.lasting),
        "tau_time": np.sqrt(at.moving * (1 - at.rho**2)),
        "rho_time": at.rho if at.moving > 0 else 0.0,
    }
    if spatial:
        found["rho"] = at.rho_space if at.lasting > 0 else 0.0
    else:
        found["tau"] = np.sqrt(at.lasting + at.moving)
    powers = {"size_power": at.lasting_power, "size_power_time": at.moving_power}
    return found | powers if sized else found


def _error_sds(refits: Refits, random: Streams) -> Iterator[Array]:
    """The sampling errors' sd, or an endless run of draws of it."""
    design = refits.design
    while refits.sampler is None:
        yield design.problem.grid.sd * ~design.panel.grid(design.areas.exact)
    noisy = design.areas.sampled & ~design.areas.exact
    while True:
        variance = refits.sampler(random.scales, 1)(slice(0, len(noisy)))[:, 0]
        yield np.sqrt(by_cell(design.panel, np.where(noisy, variance, 0)))


class _Conditional:
    """Theta given y at one set of parameters, less the rough regression.

    A draw from the model, moved by the prediction from what it leaves unexplained, is a draw from
    the conditional distribution. Beta is fitted within that prediction, so its error is included.
    """

    def __init__(self, refits: Refits, parameters: Parameters, bpe: float) -> None:
        problem, self.beta = refits.design.problem, refits.beta
        self.grid, self.units = problem.grid.scaled(parameters.period_power)
        self.at, self.y = Covariance(self.grid, parameters), problem.y / self.units
        self.weights = self.at.regression_weights(bpe)

    def draw(self, rng: np.random.Generator, count: int, sd: Array) -> tuple[Array, Array]:
        """Columns of theta and of beta."""
        theta, gap = (
            self.at.simulate(rng, count),
            self.grid.errors(rng, count, sd / self.units[:, 0]),
        )
        gap += theta
        np.subtract(self.y, gap, out=gap)
        beta = inner(self.weights, gap) if self.beta is None else self.beta[:, None]
        fitted = self.grid.regression(beta)
        gap -= fitted
        theta += fitted
        theta += self.at.effects(gap)
        theta *= self.units
        return theta, beta


def _unforeseen(design: Design, rng: np.random.Generator, count: int) -> Array:
    """Levels that all areas share in periods with no estimates. Their variance rests on few."""
    df = max(design.levels.shape[1], 3)
    shocks = rng.standard_normal((design.unforeseen.shape[1], count))
    return design.unforeseen @ shocks * np.sqrt(df / rng.chisquare(df, count))


def _widening(refits: Refits, effects: Array, tau: float) -> Array:
    """Where variances rise with the level, so does theta's. See `models.fay_herriot.draws`."""
    rise = np.maximum(effects * np.sign(refits.slope), 0)
    return np.sqrt(1 + rise * min(abs(refits.slope), 1 / tau))


def draw_cells(refits: Refits, centre: Array, random: Streams) -> Replicates:
    """Draws of theta. They are held as single-precision departures from `centre`, by row."""
    design, draws, rng = refits.design, refits.draws, random.normals
    grid, panel = design.problem.grid, design.panel
    origin = by_cell(panel, centre) - grid.regression(design.rough)
    unit, spatial = np.sqrt(design.problem.scatter), grid.neighbourhood is not None
    sized = any(at.moving_power for at in refits.parameters)
    departures = np.empty((draws, *origin.shape), np.float32)
    beta, scalars = np.empty((draws, len(design.rough))), dict[str, Array]()
    # Each set's draws are scattered, so that any run of draws is a fair sample.
    shares = np.array_split(rng.permutation(draws), len(refits.parameters))
    sets = zip(refits.parameters, refits.bpe, shares, strict=True)
    sds, conditional = _error_sds(refits, random), lru_cache(1)(partial(_Conditional, refits))
    with progress("Drawing", total=draws) as advance:
        for (parameters, bpe, share), sd in zip(sets, sds, strict=False):
            for part in blocks(len(share), origin.size, least=4):
                chosen = share[part]
                theta, found = conditional(parameters, bpe).draw(rng, len(chosen), sd)
                theta -= origin[:, None]
                if design.unforeseen.size:
                    theta += _unforeseen(design, rng, len(chosen))[:, :, None]
                theta /= unit
                departures[chosen], beta[chosen] = theta.swapaxes(0, 1), found.T
            for name, value in named(parameters, spatial, sized).items():
                scalars.setdefault(name, np.empty(draws))[share] = value
            advance(len(share))
    cells = panel.period_index * panel.shape[1] + panel.area_index
    effects = design.rows(origin - grid.regression(beta.mean(axis=0)))

    def rows(part: slice) -> dict[str, Array]:
        theta = departures.reshape(draws, -1).take(cells[part], axis=1).T.astype(float, order="C")
        theta *= unit
        if refits.slope:
            mean = theta.mean(axis=1, keepdims=True)
            theta -= mean
            theta *= _widening(refits, effects[part, None] + mean, unit)
            theta += mean
        theta += centre[part, None]
        return {"theta": theta}

    coefficients = (beta + design.rough) @ design.to_beta[: len(design.areas.coef)].T
    return Replicates(draws, rows, {"beta": coefficients} | scalars)
