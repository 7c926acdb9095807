"""Fit the variances and correlations, by the restricted likelihood or by the risk estimate.

The two variances and rho trade off along a ridge, so the search uses what the data do tell apart:
the total variance; the `drift`, which is 1 less the correlation of v + u over one step; and then
the place of log(1 - rho) between its least value, log(drift), and its greatest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.optimize import minimize

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp.alpha import mixing
from cbp_bayes.core.temporal.covariance import Covariance, Risk
from cbp_bayes.core.temporal.grid import Grid, Parameters

METHODS = ("cbp", "obp", "eblup-reml")
SPACE = (-2.5, 3.0)  # the range of atanh(rho) for spatial effects

_LEAST_DRIFT, _LOWEST_RHO = 1e-7, -0.999
_PLACES = (0.05, 0.5, 0.85, 1.0)
_SHARES = np.linspace(1, 0, 25)
#: Coordinates are stretched by these, so that one step means about as much in each.
_PLACE, _SHARE = 2.0, 2.0

Advance = Callable[[], None]


def to_alpha(position: Array) -> Array:
    one, zero = mixing(position, 6)
    return one / (one + zero)


@dataclass(frozen=True)
class Fit:
    """A point of the search, and the parameters there."""

    point: Array
    parameters: Parameters
    bpe: float = 0.0  # the weight of B'B in the regression, beside 1 on V^-1


@dataclass(frozen=True)
class Problem:
    """A grid and its y, less a rough regression."""

    grid: Grid
    y: Array  # (T, 1, K); zero for cells with no estimate
    advance: Advance = lambda: None  # called at every evaluation
    like: "Problem | None" = None  # whose coordinates these data share

    def on(self, y: Array) -> "Problem":
        """The same search for other data."""
        return Problem(self.grid, y, like=self)

    @cached_property
    def columns(self) -> Array:
        return np.concatenate([self.grid.X, self.y], axis=1)

    @cached_property
    def noise(self) -> float:
        """A typical sampling variance, even if most cells are exact."""
        noise = self.grid.noise[self.grid.seen]
        return float(max(np.median(noise), np.median(noise[noise >= 1e-6 * noise.max()])))

    @cached_property
    def scatter(self) -> float:
        """A rough total variance of the effects."""
        if self.like:
            return self.like.scatter
        squares, noise = self.y[:, 0][self.grid.seen] ** 2, self.grid.noise[self.grid.seen]
        excess = np.average(
            squares - noise, weights=(noise + np.median(squares) + self.noise) ** -2
        )
        return float(max(excess, self.noise / 10))

    @cached_property
    def has_rho(self) -> bool:
        """Whether the data can tell rho from the variances, which takes two different lags."""
        seen = self.grid.seen.astype(float)
        return len(np.unique(self.grid.lags[seen @ seen.T > 0])) > 2

    @cached_property
    def widest(self) -> float:
        """The greatest 1 - rho. A negative rho needs whole steps."""
        return 1 - _LOWEST_RHO if self.has_rho and not (self.grid.positions % 1).any() else 1.0

    @property
    def small(self) -> bool:
        """Few data can give several dips, and let the parameters move the estimates more."""
        return bool(self.grid.seen.sum() < 5000)

    @property
    def tolerance(self) -> float:
        return 1e-11 if self.small else 1e-4

    @cached_property
    def _floors(self) -> tuple[float, float]:
        """Logs are of the value plus these, so that zero can be reached and left."""
        total = min(self.noise, self.scatter) / 20
        return total, total / self.scatter / 5 / float(np.median(np.diff(self.grid.positions)))

    def split(self, total: float, drift: float, fading: float, *more: float) -> Parameters:
        """The parameters with this total variance, drift, and `fading` = 1 - rho."""
        share = min(drift / fading, 1.0)
        return Parameters(total * (1 - share), total * share, 1 - fading, *more)

    def parameters(self, point: Array) -> Parameters:
        """At a point of log total, log drift, rho's place and, if spatial, atanh(rho_space)."""
        (low, least), place = self._floors, point[2] / _PLACE
        drift = max(least * np.expm1(point[1]), _LEAST_DRIFT * 1e-3)
        fading = (drift + least) ** (1 - place) * (self.widest + least) ** place - least
        fading = self.widest if place == 1 else min(max(fading, _LEAST_DRIFT), self.widest)
        space = () if self.grid.neighbourhood is None else (np.tanh(point[3]),)
        return self.split(low * np.expm1(point[0]), drift, fading, *space)

    def point(self, total: float, drift: float, place: float, space: float) -> Array:
        first = np.log1p(np.divide([total, drift], self._floors))
        found = np.array([*first, place * _PLACE, space])[: len(self.bounds)]
        return np.clip(found, *self.bounds.T)

    @cached_property
    def bounds(self) -> Array:
        ceiling = 100 * max(float(np.mean(self.y[:, 0][self.grid.seen] ** 2)), self.scatter)
        total, drift = np.log1p(np.divide([ceiling, self.widest], self._floors))
        found = [(0, total), (0, drift), (0 if self.has_rho else _PLACE, _PLACE), SPACE]
        return np.array(found[: 3 + (self.grid.neighbourhood is not None)], dtype=float)

    def covariance(self, parameters: Parameters) -> Covariance:
        self.advance()
        return Covariance(self.grid, parameters)

    def deviance(self, parameters: Parameters) -> float:
        if not parameters.period_power:
            return self.covariance(parameters).likelihood(self.columns)[0]
        self.advance()
        grid, units = self.grid.scaled(parameters.period_power)
        value = Covariance(grid, parameters).likelihood(self.columns / units)[0]
        return value + 2 * self.grid.seen.sum(axis=1) @ np.log(units.ravel())

    def scan(self, totals: tuple[float, ...], space: float) -> list[Array]:
        """Starting points that cover slow and fast change, with and without a lasting effect."""
        gap = float(np.median(np.diff(self.grid.positions)))
        drifts = (0.01 / gap, 0.1 / gap, 0.5 / gap, 1.2)
        points = [self.point(*start, space) for start in product(totals, drifts, _PLACES)]
        return list(np.unique(points, axis=0))


def _units(f: Callable[[Array], float], start: Array, bounds: Array) -> Array:
    """For each coordinate, the step over which f curves by about 1, and at most 1."""
    units, steps = np.ones(len(start)), 0.02 * np.eye(len(start))
    for j in np.flatnonzero(bounds[:, 0] < bounds[:, 1]):
        centre = start.copy()
        centre[j] = np.clip(start[j], bounds[j, 0] + 0.02, bounds[j, 1] - 0.02)
        curve = (f(centre + steps[j]) + f(centre - steps[j]) - 2 * f(centre)) / 0.02**2
        units[j] = max(abs(curve), 1) ** -0.5
    return units


def descend(
    f: Callable[[Array], float], start: Array, bounds: Array, tolerance: float = 1e-4
) -> tuple[float, Array]:
    """A local minimum of f, found until a step gains less than this share of 1, or of all gains."""
    known: dict[bytes, float] = {}

    def at(point: Array) -> float:
        if (key := point.tobytes()) not in known:
            known[key] = f(point)
        return known[key]

    origin, units, central = at(start), _units(at, start, bounds), tolerance < 1e-8

    def with_slope(scaled: Array) -> tuple[float, Array]:
        point = np.clip(start + scaled * units, *bounds.T)
        value, slope = at(point), np.zeros(len(point))
        for j, (low, high) in enumerate(bounds):
            step = np.eye(len(point))[j] * 1e-4
            if central and low <= point[j] - step[j] and point[j] + step[j] <= high:
                slope[j] = (at(point + step) - at(point - step)) / (2 * step[j])
            elif low < high:
                step[j] = 1e-6 if point[j] + 1e-6 <= high else -1e-6
                slope[j] = (at(point + step) - value) / step[j]
        return value - origin, slope * units

    box = (bounds - start[:, None]) / units[:, None]
    options = {"ftol": tolerance, "gtol": np.sqrt(tolerance) / 3, "maxfun": 100}
    found = minimize(
        with_slope, 0 * start, jac=True, method="L-BFGS-B", bounds=box, options=options
    )
    # Rounding must not leave the point a hair from an edge.
    point = np.where(found.x <= box[:, 0], bounds[:, 0], start + found.x * units)
    return found.fun + origin, np.where(found.x >= box[:, 1], bounds[:, 1], point)


def _lowest(problem: Problem, f: Callable[[Array], float], starts: list, bounds: Array) -> Array:
    """Descend from the best starts that differ in rho's place, and polish the lowest end."""
    values = [f(start) for start in starts]
    best: dict[float, Array] = {}
    for at in np.argsort(values):
        best.setdefault(starts[at][2], starts[at])
    ends = [descend(f, start, bounds) for start in [*best.values()][: 4 if problem.small else 1]]
    return descend(f, min(ends, key=lambda end: end[0])[1], bounds, problem.tolerance)[1]


def fit_likelihood(problem: Problem, start: Fit | None = None, adjusted: bool = False) -> Fit:
    """REML, from a scan or from a nearby fit.

    The `adjusted` likelihood is multiplied by the variance of a step's change, as Li and Lahiri's
    is by tau^2, which keeps both it and the total variance from zero.
    """

    def f(point: Array) -> float:
        at = problem.parameters(point)
        change = at.moving * (1 - at.rho) + 1e-12 * problem.scatter
        return problem.deviance(at) - 2 * adjusted * np.log(change)

    if start is None:
        point = _lowest(problem, f, problem.scan((problem.scatter,), 0.5), problem.bounds)
    else:
        inside = np.maximum(start.point, [0.2, 0.2, *start.point[2:]])
        point = descend(f, inside, problem.bounds)[1]
    return Fit(point, problem.parameters(point))


def fit_risk(problem: Problem, method: str, start: Fit, thorough: bool = True) -> Fit:
    """The CBP or the OBP. The search starts from `start`, and from a scan too if `thorough`."""
    size, cbp = len(problem.bounds), method == "cbp"
    # In these units the risk estimate curves about as the deviance does.
    unit = Covariance(problem.grid, start.parameters).shrunk_noise() / problem.grid.seen.sum()
    risks: dict[bytes, Risk] = {}

    def risk(point: Array) -> Risk:
        if (key := point[:size].tobytes()) not in risks:
            risks[key] = problem.covariance(problem.parameters(point)).risk(problem.columns)
        return risks[key]

    def f(point: Array) -> float:
        return float(risk(point).at(to_alpha(point[size:] / _SHARE), cbp)[0] / unit)

    def with_share(point: Array) -> Array:
        best = _SHARES[risk(point).at(to_alpha(_SHARES)).argmin()]
        return np.append(point[:size], best * _SHARE if cbp else 0)

    bounds = np.vstack([problem.bounds, [0, _SHARE if cbp else 0]])
    point = with_share(start.point)
    if thorough:
        total = max(start.parameters.lasting + start.parameters.moving, problem.noise / 10)
        starts = problem.scan((total / 4, total) if problem.small else (total,), start.point[-1])
        if problem.small:  # as rho nears 1 the risk hardly depends on the total variance
            drift = max(start.parameters.moving * (1 - start.parameters.rho), problem.noise / 10)
            for more, change in product((8, 64), (0.3, 1.5)):
                step = change * drift / (more * total)
                starts += [problem.point(more * total, step, at, start.point[-1]) for at in _PLACES]
        starts = [point, *map(with_share, starts)]
        point = _lowest(problem, f, starts, bounds)
        if f(other := with_share(point)) < f(point) - problem.tolerance:
            point = descend(f, other, bounds, problem.tolerance)[1]
    else:
        point = descend(f, point, bounds)[1]
    if cbp and f(tied := np.append(point[:size], _SHARE)) <= f(point) + 1e-9:
        point = tied
    alpha = float(to_alpha(point[size:] / _SHARE)[0])
    return Fit(point[:size], problem.parameters(point), risk(point).bpe(alpha))
