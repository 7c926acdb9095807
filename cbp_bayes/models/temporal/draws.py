"""Joint draws of every cell, given sets of parameters."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.core.temporal.covariance import Covariance
from cbp_bayes.core.temporal.grid import Parameters, inner
from cbp_bayes.core.temporal.shared import SharedEffects
from cbp_bayes.models.temporal.design import PanelDesign, by_cell
from cbp_bayes.models.variances.base import Sampler
from cbp_bayes.progress import progress
from cbp_bayes.randomness import Streams
from cbp_bayes.results.draws import Replicates


@dataclass(frozen=True)
class TemporalRefits:
    """Equally likely sets of parameters, which share the draws among them."""

    design: PanelDesign
    draws: int
    parameters: list[Parameters]
    bpe_weights: list[float]  # as in `Optimum`
    sampler: Sampler | None = None  # of the sampling variances
    slope: float = 0.0  # as in `Variances`
    beta: Array | None = None  # if even that is taken as known
    shared: SharedEffects | None = None  # if the model has them


def reported(parameters: Parameters, spatial: bool, sized: bool = False) -> dict[str, float]:
    """The parameters as results name them. `tau_time` is the sd of one step's innovation."""
    named = {
        "tau_area": np.sqrt(parameters.area_variance),
        "tau_time": np.sqrt(parameters.ar1_variance * (1 - parameters.rho**2)),
        "rho_time": parameters.rho if parameters.ar1_variance > 0 else 0.0,
    }
    if spatial:
        named["rho"] = parameters.rho_space if parameters.area_variance > 0 else 0.0
    else:
        named["tau"] = np.sqrt(parameters.total_variance)
    if sized:
        named |= {"size_power": parameters.area_power, "size_power_time": parameters.ar1_power}
    return named


def _error_sd(refits: TemporalRefits, random: Streams) -> Array:
    """The sampling errors' sd by cell, or one draw of it if the variances are modelled."""
    design = refits.design
    areas = design.areas
    if refits.sampler is None:
        return design.problem.grid.sd * ~design.panel.grid(areas.exact)
    variance = refits.sampler(random.scales, 1)(slice(0, len(areas)))[:, 0]
    return np.sqrt(by_cell(design.panel, np.where(areas.sampled & ~areas.exact, variance, 0)))


class _ConditionalCells:
    """Theta given y at one set of parameters, less the rough regression.

    A draw from the model, moved by the prediction from what it leaves unexplained, is a draw from
    the conditional distribution. Beta is fitted within that prediction, so its error is included.
    Any shared effects are drawn first, and the rest is then drawn given y less those.
    """

    def __init__(self, refits: TemporalRefits, parameters: Parameters, bpe_weight: float) -> None:
        problem = refits.design.problem
        self.beta = refits.beta
        self.grid, self.units = problem.grid.scaled(parameters.period_power)
        self.y = problem.y / self.units
        self.covariance = Covariance(self.grid, parameters)
        self.weights = self.covariance.regression_weights(bpe_weight)
        self.shared = refits.shared
        self.shared_posterior = refits.shared.posterior(parameters) if refits.shared else None

    def draw(self, rng: np.random.Generator, count: int, sd: Array) -> tuple[Array, Array]:
        """Columns of theta and of beta. The arrays are large, so they are changed in place."""
        theta = self.covariance.simulate(rng, count)
        if self.shared and self.shared_posterior:
            shocks, slopes = self.shared_posterior.draw(rng, count)
            theta += (shocks[:, :, None] + slopes[:, :, None] * self.shared.trend) / self.units
        simulated = self.grid.simulate_errors(rng, count, sd / self.units[:, 0])
        simulated += theta
        unexplained = np.subtract(self.y, simulated, out=simulated)
        beta = inner(self.weights, unexplained) if self.beta is None else self.beta[:, None]
        fitted = self.grid.regression(beta)
        unexplained -= fitted
        theta += fitted
        theta += self.covariance.effects(unexplained)
        theta *= self.units
        return theta, beta


def _widening(slope: float, effects: Array, tau: float) -> Array:
    """Where variances rise with the level, so does theta's. See `models.fay_herriot.draws`."""
    rise = np.maximum(effects * np.sign(slope), 0)
    return np.sqrt(1 + rise * min(abs(slope), 1 / tau))


def draw_cells(refits: TemporalRefits, centre: Array, random: Streams) -> Replicates:
    """Draws of theta. They are held as single-precision departures from `centre`, by row."""
    design = refits.design
    grid = design.problem.grid
    panel = design.panel
    draws = refits.draws
    rng = random.normals
    origin = by_cell(panel, centre) - grid.regression(design.rough)
    rough_tau = np.sqrt(design.problem.rough_total)
    sized = any(parameters.ar1_power for parameters in refits.parameters)
    departures = np.empty((draws, *origin.shape), np.float32)
    beta = np.empty((draws, len(design.rough)))
    scalars: dict[str, Array] = {}
    # Each set's draws are scattered, so that any run of draws is a fair sample.
    shares = np.array_split(rng.permutation(draws), len(refits.parameters))
    sets = zip(refits.parameters, refits.bpe_weights, shares, strict=True)
    # Resampled sets repeat one after another, so the last one's factors are kept.
    conditional = lru_cache(1)(partial(_ConditionalCells, refits))
    with progress("Drawing", total=draws) as advance:
        for parameters, bpe_weight, share in sets:
            sd = _error_sd(refits, random)
            for part in blocks(len(share), origin.size, least=4):
                chosen = share[part]
                theta, drawn_beta = conditional(parameters, bpe_weight).draw(rng, len(chosen), sd)
                theta -= origin[:, None]
                if design.unobserved_level_root.size:
                    theta += design.draw_unobserved_levels(rng, len(chosen))[:, :, None]
                theta /= rough_tau
                departures[chosen] = theta.swapaxes(0, 1)
                beta[chosen] = drawn_beta.T
            for name, value in reported(parameters, grid.autoregression is not None, sized).items():
                scalars.setdefault(name, np.empty(draws))[share] = value
            advance(len(share))
    cells = panel.period_index * panel.shape[1] + panel.area_index
    effects = design.by_row(origin - grid.regression(beta.mean(axis=0)))

    def draws_of(rows: slice) -> dict[str, Array]:
        theta = departures.reshape(draws, -1).take(cells[rows], axis=1).T.astype(float, order="C")
        theta *= rough_tau
        if refits.slope:
            mean = theta.mean(axis=1, keepdims=True)
            theta -= mean
            theta *= _widening(refits.slope, effects[rows, None] + mean, rough_tau)
            theta += mean
        theta += centre[rows, None]
        return {"theta": theta}

    coefficients = (beta + design.rough) @ design.to_beta[: len(design.areas.coef)].T
    return Replicates(draws, draws_of, {"beta": coefficients} | scalars)
