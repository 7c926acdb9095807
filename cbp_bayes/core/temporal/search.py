"""Fit the variances and correlations, by the restricted likelihood or by the risk estimate.

The two variances and rho trade off along a ridge, so the search uses what the data do tell apart:
the total variance; the decorrelation, which is 1 less the autocorrelation of v + u over one step;
and then the position of log(1 - rho) between its least value, log(decorrelation), and its greatest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy.optimize import minimize

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp.alpha import to_alpha
from cbp_bayes.core.temporal.covariance import Covariance, RiskCurve
from cbp_bayes.core.temporal.grid import PanelGrid, Parameters

Objective = Callable[[Array], float]

METHODS = ("cbp", "obp", "eblup-reml")

#: The range of atanh(rho_space), for rho_space from -0.987 to 0.995.
SPATIAL_RANGE = (-2.5, 3.0)
#: These keep rho inside (-1, 1), where the AR(1) is stationary.
_LOWEST_RHO = -0.999
_LEAST_ONE_MINUS_RHO = 1e-7
#: Below this many estimates a criterion can have several dips, and the parameters move the
#: estimates more. So the search takes more starts and a finer tolerance.
_SMALL_PANEL = 5000
_SMALL_PANEL_STARTS = 4
_FINE_TOLERANCE = 1e-11
_COARSE_TOLERANCE = 1e-4
#: The positions of rho to start from. They run from almost no area effect to the lowest rho.
_RHO_POSITIONS = (0.05, 0.5, 0.85, 1.0)
#: The positions of alpha to start from. The MLE's is first, so that it wins ties.
_ALPHA_POSITIONS = np.linspace(1, 0, 25)
#: Alpha at positions in [0, 1], whose even steps are even in its logit but reach both ends.
_alpha = partial(to_alpha, length=6)
#: A position's coordinate runs from 0 to this, so that a step means about as much in every one.
_SPAN = 2.0
#: Steps of the finite differences: for curvature, and for central and forward slopes.
CURVATURE_STEP = 0.02
_CENTRAL_STEP = 1e-4
_FORWARD_STEP = 1e-6
#: A search from a nearby fit starts at least this far inside zero variance and zero decorrelation.
_START_MARGIN = 0.2


@dataclass(frozen=True)
class Optimum:
    """The point at which a search ended, and the parameters there."""

    point: Array
    parameters: Parameters
    bpe_weight: float = 0.0  # of B'B in the regression, beside 1 on V^-1


@dataclass(frozen=True)
class PanelProblem:
    """A grid and its y, less a rough regression."""

    grid: PanelGrid
    y: Array  # (T, 1, K); zero for cells with no estimate
    advance: Callable[[], None] = lambda: None  # called at every evaluation
    original: "PanelProblem | None" = None  # whose coordinates simulated data share

    @cached_property
    def columns(self) -> Array:
        return np.concatenate([self.grid.X, self.y], axis=1)

    @property
    def _squares(self) -> Array:
        return self.y[:, 0][self.grid.sampled] ** 2

    @cached_property
    def typical_variance(self) -> float:
        """A typical sampling variance, even if most cells are exact."""
        variance = self.grid.variance[self.grid.sampled]
        noisy = variance[variance >= 1e-6 * variance.max()]
        return float(max(np.median(variance), np.median(noisy)))

    @cached_property
    def rough_total(self) -> float:
        """The total variance of the effects by moments, kept away from zero."""
        if self.original:
            return self.original.rough_total
        variance = self.grid.variance[self.grid.sampled]
        weights = (variance + np.median(self._squares) + self.typical_variance) ** -2
        excess = np.average(self._squares - variance, weights=weights)
        return float(max(excess, self.typical_variance / 10))

    @cached_property
    def has_rho(self) -> bool:
        """Whether the data can tell rho from the variances, which takes two different lags."""
        sampled = self.grid.sampled.astype(float)
        return len(np.unique(self.grid.lags[sampled @ sampled.T > 0])) > 2

    @cached_property
    def most_decorrelation(self) -> float:
        """The greatest 1 - rho. A negative rho needs whole steps."""
        return 1 - _LOWEST_RHO if self.has_rho and not (self.grid.positions % 1).any() else 1.0

    @property
    def small(self) -> bool:
        return bool(self.grid.sampled.sum() < _SMALL_PANEL)

    @property
    def tolerance(self) -> float:
        return _FINE_TOLERANCE if self.small else _COARSE_TOLERANCE

    @cached_property
    def _offsets(self) -> tuple[float, float]:
        """What the total variance and the decorrelation have added before their logs are taken.

        Zero can then be reached and left. The offsets are small beside what the data can resolve.
        """
        total = min(self.typical_variance, self.rough_total) / 20
        return total, total / self.rough_total / 5 / self.grid.typical_gap

    def parameters(self, point: Array) -> Parameters:
        """At log total, log decorrelation, rho's position and, if spatial, atanh(rho_space)."""
        total_offset, offset = self._offsets
        most = self.most_decorrelation
        total = total_offset * np.expm1(point[0])
        decorrelation = max(offset * np.expm1(point[1]), _LEAST_ONE_MINUS_RHO * 1e-3)
        position = point[2] / _SPAN
        between = (decorrelation + offset) ** (1 - position) * (most + offset) ** position - offset
        one_minus_rho = most if position == 1 else min(max(between, _LEAST_ONE_MINUS_RHO), most)
        return Parameters.from_total(total, decorrelation, one_minus_rho, *np.tanh(point[3:]))

    def point(self, total: float, decorrelation: float, position: float, spatial: float) -> Array:
        """The nearest point within the bounds. `spatial` is dropped if there are no neighbours."""
        logs = np.log1p(np.divide([total, decorrelation], self._offsets))
        coordinates = [*logs, position * _SPAN, spatial]
        return np.clip(coordinates[: len(self.bounds)], *self.bounds.T)

    @cached_property
    def bounds(self) -> Array:
        """Each coordinate's range. As in the paper, the effects' sd may be 10 times that of y."""
        ceiling = 100 * max(float(np.mean(self._squares)), self.rough_total)
        highest = np.log1p(np.divide([ceiling, self.most_decorrelation], self._offsets))
        bounds = [(0, highest[0]), (0, highest[1]), (0 if self.has_rho else _SPAN, _SPAN)]
        if self.grid.autoregression:
            bounds.append(SPATIAL_RANGE)
        return np.array(bounds)

    def deviance(self, parameters: Parameters) -> float:
        """Minus twice the restricted log likelihood, with no power of the periods' spread."""
        self.advance()
        return Covariance(self.grid, parameters).likelihood(self.columns)[0]

    def starts(self, totals: list[float], spatial: float) -> list[Array]:
        """Points that cover slow and fast change, with and without an area effect."""
        gap = self.grid.typical_gap
        decorrelations = (0.01 / gap, 0.1 / gap, 0.5 / gap, 1.2)
        choices = product(totals, decorrelations, _RHO_POSITIONS)
        return list(np.unique([self.point(*choice, spatial) for choice in choices], axis=0))


def _units(f: Objective, start: Array, bounds: Array) -> Array:
    """For each coordinate, the step over which f curves by about 1, and at most 1."""
    h = CURVATURE_STEP
    units = np.ones(len(start))
    steps = h * np.eye(len(start))
    for j, (low, high) in enumerate(bounds):
        if low < high:
            centre = start.copy()
            centre[j] = np.clip(start[j], low + h, high - h)
            curvature = (f(centre + steps[j]) + f(centre - steps[j]) - 2 * f(centre)) / h**2
            units[j] = max(abs(curvature), 1) ** -0.5
    return units


def local_minimum(
    objective: Objective, start: Array, bounds: Array, tolerance: float = _COARSE_TOLERANCE
) -> tuple[float, Array]:
    """The value and the point, once a step gains less than this share of 1, or of all gains."""
    values: dict[bytes, float] = {}

    def f(point: Array) -> float:
        if (key := point.tobytes()) not in values:
            values[key] = objective(point)
        return values[key]

    origin = f(start)
    units = _units(f, start, bounds)
    central = tolerance < _COARSE_TOLERANCE

    def value_and_slope(scaled: Array) -> tuple[float, Array]:
        point = np.clip(start + scaled * units, *bounds.T)
        value = f(point)
        slope = np.zeros(len(point))
        for j, (low, high) in enumerate(bounds):
            step = np.eye(len(point))[j] * _CENTRAL_STEP
            if central and low <= point[j] - step[j] and point[j] + step[j] <= high:
                slope[j] = (f(point + step) - f(point - step)) / (2 * step[j])
            elif low < high:
                step[j] = _FORWARD_STEP if point[j] + _FORWARD_STEP <= high else -_FORWARD_STEP
                slope[j] = (f(point + step) - value) / step[j]
        return value - origin, slope * units

    box = (bounds - start[:, None]) / units[:, None]
    options = {"ftol": tolerance, "gtol": np.sqrt(tolerance) / 3, "maxfun": 100}
    end = minimize(
        value_and_slope, 0 * start, jac=True, method="L-BFGS-B", bounds=box, options=options
    )
    # A point on an edge is put exactly on it, which rounding would not do.
    point = np.where(end.x <= box[:, 0], bounds[:, 0], start + end.x * units)
    return end.fun + origin, np.where(end.x >= box[:, 1], bounds[:, 1], point)


def _lowest(problem: PanelProblem, f: Objective, starts: list[Array], bounds: Array) -> Array:
    """Descend from the best starts that differ in rho's position, and polish the lowest end."""
    best_by_position: dict[float, Array] = {}
    for index in np.argsort([f(start) for start in starts]):
        best_by_position.setdefault(starts[index][2], starts[index])
    count = _SMALL_PANEL_STARTS if problem.small else 1
    ends = [local_minimum(f, start, bounds) for start in [*best_by_position.values()][:count]]
    _, lowest = min(ends, key=lambda end: end[0])
    return local_minimum(f, lowest, bounds, problem.tolerance)[1]


def fit_likelihood(
    problem: PanelProblem, start: Optimum | None = None, adjusted: bool = False
) -> Optimum:
    """REML, from many starts or from a nearby fit.

    The `adjusted` likelihood is multiplied by the variance of a step's change, as Li and Lahiri's
    is by tau^2, which keeps both it and the total variance from zero.
    """

    def f(point: Array) -> float:
        parameters = problem.parameters(point)
        deviance = problem.deviance(parameters)
        if adjusted:
            deviance -= 2 * np.log(parameters.semivariance + 1e-12 * problem.rough_total)
        return deviance

    if start is None:
        starts = problem.starts([problem.rough_total], spatial=0.5)
        point = _lowest(problem, f, starts, problem.bounds)
    else:
        inside = np.append(np.maximum(start.point[:2], _START_MARGIN), start.point[2:])
        point = local_minimum(f, inside, problem.bounds)[1]
    return Optimum(point, problem.parameters(point))


def _risk_starts(problem: PanelProblem, near: Optimum) -> list[Array]:
    """Starts for the risk estimate's search, on the scale of a nearby fit."""
    least = problem.typical_variance / 10
    total = max(near.parameters.total_variance, least)
    spatial = near.point[-1]
    if not problem.small:
        return problem.starts([total], spatial)
    starts = problem.starts([total / 4, total], spatial)
    # As rho nears 1 the risk hardly depends on the total variance. So far larger totals are tried,
    # with a step's change somewhat smaller and somewhat larger than the fit's.
    semivariance = max(near.parameters.semivariance, least)
    for larger, ratio, position in product((8 * total, 64 * total), (0.3, 1.5), _RHO_POSITIONS):
        starts.append(problem.point(larger, ratio * semivariance / larger, position, spatial))
    return starts


def fit_risk(problem: PanelProblem, method: str, start: Optimum, thorough: bool = True) -> Optimum:
    """The CBP or the OBP. The search starts from `start`, and from many others if `thorough`.

    Its points have one more coordinate, for alpha's position. The OBP holds that at 0.
    """
    cbp = method == "cbp"
    alpha_span = _SPAN if cbp else 0
    bounds = np.vstack([problem.bounds, [0, alpha_span]])
    # In these units the risk estimate curves about as the deviance does.
    unit = Covariance(problem.grid, start.parameters).shrunk_noise() / problem.grid.sampled.sum()
    curves: dict[bytes, RiskCurve] = {}

    def risk(point: Array) -> RiskCurve:
        if (key := point.tobytes()) not in curves:
            problem.advance()
            curves[key] = Covariance(problem.grid, problem.parameters(point)).risk(problem.columns)
        return curves[key]

    def f(point: Array) -> float:
        return float(risk(point[:-1])(_alpha(point[-1:] / _SPAN), with_fitting=cbp)[0] / unit)

    def with_best_alpha(point: Array) -> Array:
        position = _ALPHA_POSITIONS[risk(point)(_alpha(_ALPHA_POSITIONS)).argmin()]
        return np.append(point, position * alpha_span)

    point = with_best_alpha(start.point)
    if thorough:
        starts = [point, *map(with_best_alpha, _risk_starts(problem, start))]
        point = _lowest(problem, f, starts, bounds)
        other = with_best_alpha(point[:-1])
        if f(other) < f(point) - problem.tolerance:
            point = local_minimum(f, other, bounds, problem.tolerance)[1]
    else:
        point = local_minimum(f, point, bounds)[1]
    # Where alpha does not matter, it is 1.
    mle = np.append(point[:-1], _SPAN)
    if cbp and f(mle) <= f(point) + 1e-9:
        point = mle
    alpha = float(_alpha(point[-1:] / _SPAN)[0])
    point = point[:-1]
    return Optimum(point, problem.parameters(point), risk(point).bpe_weight(alpha))
