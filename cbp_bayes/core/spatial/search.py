"""The search over rho and tau^2, where every point costs a factorisation.

Points are pairs (x, t), with x = atanh(rho) and t = log(tau^2). A sweep over a coarse grid finds
the dips. One data set is then polished by Newton's method. Replicates move down ever finer grids
instead, so that they meet at the same points and share their factors. The plain form of both is
`argmin` on a fine grid.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.core.cbp.criteria import CRITERIA, adjustment_power
from cbp_bayes.core.cbp.sums import Weighted
from cbp_bayes.core.optimise import FULL, Effort, dips
from cbp_bayes.core.spatial.sar import Lattice, System
from cbp_bayes.core.spatial.sparse_factor import MOST_COMPLEX_SOLVES

Point = tuple[float, float]
Advance = Callable[[float], None]
#: For each x, a grid of t and the criterion there as (nodes, data sets).
Profiles = dict[float, tuple[Array, Array]]

#: For the adjusted interval: the restricted likelihood times tau^2. `eblup-adjusted` multiplies by
#: the effects' variance instead, which draws rho to 1 on a map with islands or separate parts.
SHOCK_ADJUSTED = "shock-adjusted"
_CRITERIA = CRITERIA | {SHOCK_ADJUSTED: CRITERIA["eblup-adjusted"]}

#: The range of x, for rho from -0.987 to 0.998.
_LOWEST = -2.5
_HIGHEST = 3.5
#: Up to this many areas a fit tries every tau at every rho. Beyond, it follows the valley.
THOROUGH = 600
#: A sweep's steps in x and in t: for a thorough fit, for its refits, and for a large map.
_THOROUGH_STEPS = (0.5, 0.8)
_REFIT_STEPS = (0.5, 1.0)
_COARSE_STEPS = (1.0, 1.0)
#: A sweep starts this far above the least t. Below that, a criterion is all but linear in tau^2.
_LINEAR_RANGE = 5.0
#: A thorough fit polishes at most this many dips of the whole grid, besides those of the valley.
_MOST_GRID_DIPS = 4
#: The step of the finite differences, and the points that give a slope and a Hessian.
_H = 3e-3
_STENCIL = _H * np.array([(1, 0), (0, 1), (-1, 0), (0, -1), (1, 1)])
#: Newton's method ends with a step this short, which leaves an error of about its square.
_THOROUGH_TOLERANCE = 2e-3
_COARSE_TOLERANCE = 1e-2
#: Limits on the work: Newton's steps from one start, and the refits' moves on one grid.
_MOST_NEWTON_STEPS = 40
_MOST_MOVES = 8
#: A refit's search over alpha, which need not be exact.
_REFIT_EFFORT = Effort(step=0.5, cells=12, tolerance=0.09)
#: Sampling error shrinks with the root of the number of areas. Over that root, these give how much
#: wider the refits' sweep of t is than a fit's, and the step that their finest grid must reach.
_REFIT_REACH = 24
_REFIT_RESOLUTION = 3.5


@dataclass(frozen=True)
class _SumsAtPoints:
    """A `Source` whose rows are points, and not only values of tau."""

    shape: tuple[int, int, int]
    floor: float
    sides: list[Weighted]  # the MLE's and the BPE's
    penalty: Array  # whichever of the log determinant and the shrunk noise the method uses

    def mle(self, tau2: Array, columns: Index) -> Weighted:
        return self.sides[0]

    def bpe(self, tau2: Array, columns: Index) -> Weighted:
        return self.sides[1]

    def log_determinant(self, tau2: Array) -> Array:
        return self.penalty

    shrunk_noise = log_determinant


def _stacked(sums: Sequence[Weighted]) -> Weighted:
    fields = zip(*(vars(row).values() for row in sums), strict=True)
    return Weighted(*map(np.array, fields))


def in_range(point: Point) -> bool:
    """Whether the point's rho is one that may be tried."""
    return _LOWEST <= point[0] <= _HIGHEST


class Surface:
    """A method's criterion for the columns of y. It remembers each column's best point."""

    def __init__(self, lattice: Lattice, y: Array, method: str, ceiling: float, effort: Effort):
        self.lattice = lattice
        self.y = y
        self.method = method
        self.effort = effort
        #: The greatest t.
        self.top = float(np.log(ceiling))
        self.lowest = np.full(y.shape[1], np.inf)
        #: Rows of x, t, alpha as in `System.sums`, and the coefficients.
        self.best = np.zeros((3 + lattice.basis.shape[1], y.shape[1]))
        self.is_likelihood = method not in ("cbp", "obp", "eblup-ure")
        #: A smaller gain than this is rounding.
        self.rounding = 1e-13 * (len(y) if self.is_likelihood else lattice.variance.sum())
        # Tau = 0, where rho does not matter, is tried first so that it wins ties.
        self([(0.0, -np.inf)])

    def bottom(self, x: float) -> float:
        """A t so small that no prediction moves by a thousandth of a standard error."""
        least = 5e-4 * self.lattice.variance.min() * (1 - abs(np.tanh(x))) ** 2
        return min(float(np.log(least)), self.top - 2)

    def _criterion(self, points: Sequence[Point], columns: Index) -> tuple[Array, Callable]:
        lattice = self.lattice
        y = self.y[:, columns]
        p = lattice.basis.shape[1]
        rho = np.tanh([x for x, _ in points])
        tau2 = np.exp([t for _, t in points])
        traced = not self.is_likelihood and len(columns) + p <= MOST_COMPLEX_SOLVES
        sums = []
        penalty = np.empty(len(points))
        for row in range(len(points)):
            system = System(lattice, rho[row], tau2[row], traced)
            sums.append(system.sums(y, risk=self.method in ("cbp", "eblup-ure")))
            penalty[row] = system.log_determinant() if self.is_likelihood else system.shrunk_noise()
            if self.method == "eblup-adjusted":
                # Adjust by the effects' variance, which unlike tau^2 means the same at every rho.
                power = adjustment_power(lattice.df)
                penalty[row] -= 2 * power * np.log(lattice.effect_variance(rho[row]))
        sides = [_stacked(side) for side in zip(*sums, strict=True)]
        floor = float(np.exp(self.bottom(_HIGHEST)))
        source = _SumsAtPoints((len(y), p, len(columns)), floor, sides, penalty)
        return _CRITERIA[self.method](source, tau2, columns, self.effort)

    def __call__(
        self, points: Sequence[Point], columns: Index | None = None, keep: bool = True
    ) -> Array:
        """The criterion as (points, columns). It is infinite where rounding defeats it.

        Unless `keep` is false, these points may become the columns' best.
        """
        if columns is None:
            columns = np.arange(self.y.shape[1])
        try:
            values, pick = self._criterion(points, columns)
        except np.linalg.LinAlgError:
            if len(points) == 1:
                return np.full((1, len(columns)), np.inf)
            return np.vstack([self([point], columns, keep) for point in points])
        values = np.where(np.isnan(values), np.inf, values)
        lowest = values.min(axis=0)
        better = np.flatnonzero(lowest < self.lowest[columns] - self.rounding)
        if keep and len(better):
            rows = values.argmin(axis=0)[better]
            improved = columns[better]
            self.lowest[improved] = lowest[better]
            self.best[:, improved] = np.vstack([np.array(points)[rows].T, pick(rows, better)])
        return values

    def parameters(self) -> Array:
        """Rows of rho, tau^2, alpha as in `System.sums`, and the coefficients."""
        if not np.isfinite(self.lowest).all():
            raise FloatingPointError("the fitting criterion is not finite")
        return np.vstack([np.tanh(self.best[0]), np.exp(self.best[1]), self.best[2:]])


def _profile(
    surface: Surface, x: float, step: float, low: float, high: float
) -> tuple[Array, Array]:
    """At one x, a grid of t and its values, from low to high and on while any data set's fall."""
    floor = np.floor(surface.bottom(x) / step)
    top = np.ceil(surface.top / step)
    first = np.clip(np.round(low / step), floor + np.round(_LINEAR_RANGE / step), top - 2)
    last = np.clip(np.round(high / step), first + 2, top)

    def criterion(nodes: Iterable[float]) -> Array:
        return surface([(x, min(step * node, surface.top)) for node in nodes])

    values = criterion(np.arange(first, last + 1))
    while last < top and len(values) - 1 in values.argmin(axis=0):
        last += 1
        values = np.vstack([values, criterion([last])])
    while first > floor and 0 in values.argmin(axis=0):
        first -= 1
        values = np.vstack([criterion([first]), values])
    return step * np.arange(first, last + 1), values


def _sweep(
    surface: Surface, start: float, reach: float, steps: Point, advance: Advance
) -> Profiles:
    """A profile for each x, out from 0. Each starts within `reach` of the last one's best t."""
    x_step, t_step = steps
    above, below = np.ceil([_HIGHEST / x_step, -_LOWEST / x_step]).astype(int)
    profiles: Profiles = {}
    for nodes in (np.arange(above + 1), -np.arange(below + 1)):
        centre = start
        for x in np.clip(x_step * nodes, _LOWEST, _HIGHEST).tolist():
            if x not in profiles:
                profiles[x] = _profile(surface, x, t_step, centre - reach, centre + reach)
                advance(1 / (above + below + 1))
            t, values = profiles[x]
            best = values.argmin(axis=0)
            if best.any():
                centre = float(np.median(t[best[best > 0]]))
    return dict(sorted(profiles.items()))


def _profile_minimum(t: Array, values: Array) -> tuple[float, float]:
    """The best t of a profile and its value, from the parabola at its best node."""
    row = values.argmin()
    if row in (0, len(t) - 1) or not np.isfinite(values[row - 1 : row + 2]).all():
        return t[row], values[row]
    left, right = values[[row - 1, row + 1]] - values[row]
    offset = (left - right) / (2 * (left + right))
    return t[row] + offset * (t[1] - t[0]), values[row] - (left - right) * offset / 4


def _valley_dips(profiles: Profiles, interpolate: bool) -> list[Point]:
    """The dips along the valley of the profiles' minima.

    If the nodes are far apart, it saves a Newton step to `interpolate` by a parabola in rho.
    """
    x = np.array(list(profiles))
    rho = np.tanh(x)
    t, valley = np.array([_profile_minimum(t, values[:, 0]) for t, values in profiles.values()]).T
    valley = np.minimum(valley, valley[np.isfinite(valley)].max(initial=-1e300))
    points = []
    for row in np.flatnonzero(dips(valley)):
        point = x[row], t[row]
        if interpolate and 0 < row < len(x) - 1:
            near = slice(row - 1, row + 2)
            quadratic, linear, _ = np.polyfit(rho[near], valley[near], 2)
            if quadratic > 0:
                vertex = np.clip(-linear / quadratic / 2, rho[row - 1], rho[row + 1])
                point = np.arctanh(vertex), np.interp(vertex, rho, t)
        points.append(point)
    return points


def _grid_dips(profiles: Profiles) -> list[Point]:
    """The lowest local minima of the whole grid that could hide its minimum between their nodes."""
    x = list(profiles)
    nodes = np.unique(np.concatenate([t for t, _ in profiles.values()]))
    table = np.full((len(x), len(nodes)), np.inf)
    for row, (t, values) in enumerate(profiles.values()):
        table[row, np.searchsorted(nodes, t)] = values[:, 0]
    finite = np.isfinite(table)
    rim = maximum_filter(np.where(finite, table, -np.inf), 3, mode="nearest")
    local = finite & (table == minimum_filter(table, 3, mode="nearest"))
    local[local] = table[local] - (rim[local] - table[local]) / 2 <= table.min()
    lowest = np.argsort(table[local])[:_MOST_GRID_DIPS]
    return [(x[row], nodes[column]) for row, column in np.argwhere(local)[lowest]]


def _polish(surface: Surface, start: Point, tolerance: float) -> None:
    """Newton's method from finite differences, with bounded steps that must go downhill."""
    lower = np.array([_LOWEST, surface.bottom(_HIGHEST)])
    upper = np.array([_HIGHEST, surface.top])
    point = np.clip(start, lower, upper)
    value = surface([tuple(point)])[0, 0]
    radius = 1.0
    for _ in range(_MOST_NEWTON_STEPS):
        around = surface(list(map(tuple, point + _STENCIL)), keep=False)[:, 0]
        if not np.isfinite([value, *around]).all():
            return
        up, down, both = np.split(around - value, [2, 4])
        slope = (up - down) / (2 * _H)
        hessian = (np.diag(up + down) + (both[0] - up.sum()) * (1 - np.eye(2))) / _H**2
        free = ~(((point <= lower) & (slope > 0)) | ((point >= upper) & (slope < 0)))
        curvature, axes = np.linalg.eigh(hessian * np.outer(free, free))
        axis_slope = (slope * free) @ axes
        # Along an axis that does not curve up, the step is as long as it may be.
        newton = -axis_slope / np.maximum(curvature, 1e-3 * np.abs(axis_slope) + 1e-300)
        # The trust radius may grow fourfold, and is then cut by four until the step gains.
        radii = min(1.0, 4 * radius) / 4 ** np.arange(7)
        for radius in radii:
            step = (axes @ np.clip(newton, -radius, radius)) * free
            trial = np.clip(point + step, lower, upper)
            trial_value = surface([tuple(trial)])[0, 0]
            if np.abs(trial - point).max() < tolerance:
                return
            if trial_value < value:
                break
        if trial_value > value - surface.rounding:
            return
        point = trial
        value = trial_value


def log_tau2_by_moments(lattice: Lattice, y: Array) -> float:
    """A start for t, as if the effects were independent."""
    weight = 1 / (lattice.variance + lattice.typical_variance) ** 2
    excess = weight @ (np.mean(y**2, axis=1) - lattice.variance) / weight.sum()
    return float(np.log(max(excess, lattice.typical_variance / np.sqrt(len(y)))))


def fit_rho(
    lattice: Lattice, y: Array, method: str, ceiling: float, tau2: float, advance: Advance
) -> Array:
    """Rho, tau^2, alpha as in `System.sums`, and the coefficients, for residuals from a rough fit.

    `tau2` is the method's fit for independent effects, which is always tried.
    """
    surface = Surface(lattice, y[:, None], method, ceiling, FULL)
    if tau2 > 0:
        start = float(np.log(tau2))
        surface([(0.0, start)])
    else:
        start = log_tau2_by_moments(lattice, surface.y)
    if len(y) <= THOROUGH and method != SHOCK_ADJUSTED:
        profiles = _sweep(surface, start, np.inf, _THOROUGH_STEPS, lambda done: advance(done / 2))
        starts = _valley_dips(profiles, interpolate=False)
        for x, t in _grid_dips(profiles):
            if all(x != x0 or abs(t - t0) > _THOROUGH_STEPS[1] for x0, t0 in starts):
                starts.append((x, t))
        tolerance = _THOROUGH_TOLERANCE
    else:
        profiles = _sweep(surface, start, 1, _COARSE_STEPS, lambda done: advance(done / 2))
        starts = _valley_dips(profiles, interpolate=True)
        tolerance = _COARSE_TOLERANCE
    for point in starts:
        _polish(surface, point, tolerance)
        advance(0.5 / len(starts))
    return surface.parameters()[:, 0]


def _move_on_grid(surface: Surface, step: float, tried: dict[Point, Mask]) -> None:
    """Try the nodes around each data set's best point. `tried` marks who has tried each node."""
    centres = {(x, t) for x, t in surface.best[:2].T.tolist() if t > -np.inf}
    moves = product(sorted(centres), (-step, 0, step), (-step, 0, step))
    points = {(x + dx, min(t + dt, surface.top)) for (x, t), dx, dt in moves}
    for point in sorted(filter(in_range, points)):
        done = tried.setdefault(point, np.zeros(len(surface.lowest), bool))
        distance = np.abs(surface.best[:2] - np.array(point)[:, None]).max(axis=0)
        if (~done & (distance < 1.5 * step)).any() and point[1] > surface.bottom(point[0]):
            # The factor costs more than the solves, so it also serves the data sets that are up to
            # three steps away, which may come here next.
            columns = np.flatnonzero(~done & (distance < 3.5 * step))
            surface([point], columns)
            done[columns] = True


def refit_rho(lattice: Lattice, y: Array, method: str, ceiling: float, advance: Advance) -> Array:
    """As `fit_rho`, for each column of y, on a grid about as fine as the sampling error."""
    surface = Surface(lattice, y, method, ceiling, _REFIT_EFFORT)
    steps = _REFIT_STEPS if len(y) <= THOROUGH else _COARSE_STEPS
    reach = 1 + _REFIT_REACH / np.sqrt(len(y))
    _sweep(surface, log_tau2_by_moments(lattice, y), reach, steps, lambda done: advance(done / 4))
    halvings = max(2, int(np.ceil(np.log2(np.sqrt(len(y)) / _REFIT_RESOLUTION))))
    tried: dict[Point, Mask] = {}
    for step in 0.5 ** np.arange(1, halvings + 1):
        for _ in range(_MOST_MOVES):
            before = surface.lowest.copy()
            _move_on_grid(surface, step, tried)
            if np.array_equal(before, surface.lowest):
                break
        advance(0.75 / halvings)
    return surface.parameters()
