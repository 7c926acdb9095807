"""The search over rho and tau^2, where every point costs a factorisation.

Points are pairs (atanh rho, log tau^2). A sweep over a coarse grid finds the dips. One data set is
then polished by Newton's method. Replicates move down ever finer grids instead, so that they meet
at the same points and share their factors. The plain form of both is `argmin` on a fine grid.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.core.cbp.criteria import CRITERIA, adjustment_power
from cbp_bayes.core.cbp.sums import Weighted
from cbp_bayes.core.optimise import FULL, Effort, dips
from cbp_bayes.core.spatial.sar import Lattice, System

Point = tuple[float, float]
Advance = Callable[[float], None]

#: The range of atanh(rho), for rho from -0.987 to 0.998.
LOWEST, HIGHEST = -2.5, 3.5
#: Up to this many areas a fit tries every tau at every rho. Beyond, it follows the valley.
THOROUGH = 600
#: For the adjusted interval: the restricted likelihood times tau^2. `eblup-adjusted` multiplies by
#: the effects' scatter instead, which draws rho to 1 on a map with islands or separate parts.
SHOCK_ADJUSTED = "shock-adjusted"
_CRITERIA = CRITERIA | {SHOCK_ADJUSTED: CRITERIA["eblup-adjusted"]}
_REPLICATE = Effort(step=0.5, cells=12, tolerance=0.09)
_FLAT = 5.0  # so near the bottom of log tau^2, a criterion is all but linear in tau^2
_H = 3e-3  # of the finite differences
_STENCIL = _H * np.array([(1, 0), (0, 1), (-1, 0), (0, -1), (1, 1)])


@dataclass(frozen=True)
class _Sums:
    """A `Source` whose rows are points, and not only values of tau."""

    shape: tuple[int, int, int]
    floor: float
    sides: tuple[Weighted, Weighted]
    penalty: Array  # whichever of the last two the method uses

    def mle(self, tau2: Array, columns: Index) -> Weighted:
        return self.sides[0]

    def bpe(self, tau2: Array, columns: Index) -> Weighted:
        return self.sides[1]

    def log_determinant(self, tau2: Array) -> Array:
        return self.penalty

    def shrunk_noise(self, tau2: Array) -> Array:
        return self.penalty


def _stacked(sides: Sequence[Weighted]) -> Weighted:
    return Weighted(
        *map(np.concatenate, zip(*(vars(side).values() for side in sides), strict=True))
    )


class Surface:
    """A method's criterion for the columns of y. It remembers each column's best point."""

    def __init__(self, lattice: Lattice, y: Array, method: str, ceiling: float, effort: Effort):
        self.lattice, self.y, self.method, self.effort = lattice, y, method, effort
        self.top, self.every = float(np.log(ceiling)), np.arange(y.shape[1])
        self.lowest = np.full(y.shape[1], np.inf)
        #: Rows of atanh(rho), log tau^2, alpha as in `System.sums`, and the coefficients.
        self.best = np.zeros((3 + lattice.basis.shape[1], y.shape[1]))
        self.likelihood = method not in ("cbp", "obp", "eblup-ure")
        self.rounding = 1e-13 * (len(y) if self.likelihood else lattice.variance.sum())
        self([(0.0, -np.inf)])  # first, so that it wins ties; at tau = 0, rho does not matter

    def bottom(self, x: float) -> float:
        """A log tau^2 so small that no prediction moves by a thousandth of a standard error."""
        least = 5e-4 * self.lattice.variance.min() * (1 - abs(np.tanh(x))) ** 2
        return min(float(np.log(least)), self.top - 2)

    def _values(self, points: Sequence[Point], columns: Index) -> tuple[Array, Callable]:
        lattice, y = self.lattice, self.y[:, columns]
        rho, tau2 = np.tanh([x for x, _ in points]), np.exp([t for _, t in points])
        sides, penalty = [], np.empty(len(points))
        for row in range(len(points)):
            traced = not self.likelihood and (len(columns) + lattice.basis.shape[1] <= 32)
            system = System(lattice, rho[row], tau2[row], traced)
            sides.append(system.sums(y, risk=self.method in ("cbp", "eblup-ure")))
            penalty[row] = system.log_determinant() if self.likelihood else system.shrunk_noise()
            if self.method == "eblup-adjusted":
                # Adjust by the effects' scatter, which unlike tau^2 means the same at every rho.
                power = adjustment_power(len(y) - lattice.basis.shape[1])
                penalty[row] -= 2 * power * np.log(lattice.scatter(rho[row]))
        mle, bpe = map(_stacked, zip(*sides, strict=True))
        shape = len(y), lattice.basis.shape[1], len(columns)
        source = _Sums(shape, float(np.exp(self.bottom(HIGHEST))), (mle, bpe), penalty)
        return _CRITERIA[self.method](source, tau2, columns, self.effort)

    def __call__(
        self, points: Sequence[Point], columns: Index | None = None, keep: bool = True
    ) -> Array:
        """The criterion as (points, columns). It is infinite where rounding defeats it."""
        columns = self.every if columns is None else columns
        try:
            values, pick = self._values(points, columns)
        except np.linalg.LinAlgError:
            if len(points) == 1:
                return np.full((1, len(columns)), np.inf)
            return np.vstack([self([point], columns, keep) for point in points])
        values = np.where(np.isnan(values), np.inf, values)
        rows, low = values.argmin(axis=0), values.min(axis=0)
        better = np.flatnonzero(low < self.lowest[columns] - self.rounding)
        if keep and len(better):
            self.lowest[columns[better]] = low[better]
            found = np.vstack([np.array(points)[rows[better]].T, pick(rows[better], better)])
            self.best[:, columns[better]] = found
        return values

    def parameters(self) -> Array:
        """Rows of rho, tau^2, alpha as in `System.sums`, and the coefficients."""
        if not np.isfinite(self.lowest).all():
            raise FloatingPointError("the fitting criterion is not finite")
        return np.vstack([np.tanh(self.best[0]), np.exp(self.best[1]), self.best[2:]])


def _column(
    surface: Surface, x: float, step: float, low: float, high: float
) -> tuple[Array, Array]:
    """At one rho, the grid's log tau^2 and values, from low to high and on while a column falls."""
    floor, top = np.floor(surface.bottom(x) / step), np.ceil(surface.top / step)
    first = np.clip(np.round(low / step), floor + np.round(_FLAT / step), top - 2)
    last = np.clip(np.round(high / step), first + 2, top)

    def at(nodes: Array) -> Array:
        return surface([(x, min(step * node, surface.top)) for node in nodes])

    values = at(np.arange(first, last + 1))
    while last < top and (values.argmin(axis=0) == len(values) - 1).any():
        last += 1
        values = np.vstack([values, at(np.array([last]))])
    while first > floor and (values.argmin(axis=0) == 0).any():
        first -= 1
        values = np.vstack([at(np.array([first])), values])
    return step * np.arange(first, last + 1), values


def _sweep(
    surface: Surface, start: float, reach: float, steps: Point, advance: Advance
) -> dict[float, tuple[Array, Array]]:
    """A `_column` for each rho, out from 0. Each starts within `reach` of the last one's best."""
    ends = np.ceil(np.array([HIGHEST, -LOWEST]) / steps[0]).astype(int)
    found: dict[float, tuple[Array, Array]] = {}
    for nodes in (np.arange(ends[0] + 1), -np.arange(ends[1] + 1)):
        centre = start
        for x in np.clip(steps[0] * nodes, LOWEST, HIGHEST).tolist():
            if x not in found:
                found[x] = _column(surface, x, steps[1], centre - reach, centre + reach)
                advance(1 / (ends.sum() + 1))
            t, values = found[x]
            if (best := values.argmin(axis=0)).any():
                centre = float(np.median(t[best[best > 0]]))
    return dict(sorted(found.items()))


def _valley(t: Array, values: Array) -> Point:
    """The lowest log tau^2 and value of a column, from the parabola at its best node."""
    row = values.argmin()
    if row in (0, len(t) - 1) or not np.isfinite(values[row - 1 : row + 2]).all():
        return t[row], values[row]
    left, right = values[[row - 1, row + 1]] - values[row]
    offset = (left - right) / (2 * (left + right))
    return t[row] + offset * (t[1] - t[0]), values[row] - (left - right) * offset / 4


def _starts(columns: dict[float, tuple[Array, Array]], step: float, thorough: bool) -> list[Point]:
    """The dips along the valley, and in a whole grid its other promising dips too."""
    x = np.array(list(columns))
    t, low = np.array([_valley(t, values[:, 0]) for t, values in columns.values()]).T
    low = np.minimum(low, low[np.isfinite(low)].max(initial=-1e300))
    rows = np.flatnonzero(dips(low)).tolist()
    starts = [(x[row], t[row]) for row in rows]
    if not thorough:  # the nodes are far apart, and a better start saves a step
        for at, row in enumerate(rows):
            near, rho = slice(row - 1, row + 2), np.tanh(x)
            if 0 < row < len(x) - 1 and (bowl := np.polyfit(rho[near], low[near], 2))[0] > 0:
                vertex = np.clip(-bowl[1] / bowl[0] / 2, rho[row - 1], rho[row + 1])
                starts[at] = np.arctanh(vertex), np.interp(vertex, rho, t)
    else:
        nodes = np.unique(np.concatenate([t for t, _ in columns.values()]))
        table = np.full((len(x), len(nodes)), np.inf)
        for row, (own, values) in enumerate(columns.values()):
            table[row, np.searchsorted(nodes, own)] = values[:, 0]
        near = maximum_filter(np.where(np.isfinite(table), table, -np.inf), 3, mode="nearest")
        local = np.isfinite(table) & (table == minimum_filter(table, 3, mode="nearest"))
        local[local] = table[local] - (near[local] - table[local]) / 2 <= table.min()
        for row, at in np.argwhere(local)[np.argsort(table[local])[:4]]:
            if all(x[row] != a or abs(nodes[at] - b) > step for a, b in starts):
                starts.append((x[row], nodes[at]))
    return starts


def _polish(surface: Surface, start: Point, last: float) -> None:
    """Newton's method from finite differences, with bounded steps that must go downhill.

    It ends with a step shorter than `last`, which leaves an error of about that squared.
    """
    lower, upper = np.array([LOWEST, surface.bottom(HIGHEST)]), np.array([HIGHEST, surface.top])
    point, radius = np.clip(start, lower, upper), 1.0
    value = surface([tuple(point)])[0, 0]
    for _ in range(40):
        around = surface(list(map(tuple, point + _STENCIL)), keep=False)[:, 0]
        if not np.isfinite([value, *around]).all():
            return
        up, down, both = np.split(around - value, [2, 4])
        slope, twist = (up - down) / (2 * _H), both[0] - up.sum()
        hessian = (np.diag(up + down) + twist * (1 - np.eye(2))) / _H**2
        free = ~(((point <= lower) & (slope > 0)) | ((point >= upper) & (slope < 0)))
        curvature, axes = np.linalg.eigh(hessian * np.outer(free, free))
        along = (slope * free) @ axes
        # Along an axis that does not curve up, the step is as long as it may be.
        newton = -along / np.maximum(curvature, 1e-3 * np.abs(along) + 1e-300)
        for radius in min(1.0, 4 * radius) / 4 ** np.arange(7):  # noqa: B020
            step = axes @ np.clip(newton, -radius, radius)
            step *= free
            trial = np.clip(point + step, lower, upper)
            found, short = surface([tuple(trial)])[0, 0], np.abs(trial - point).max() < last
            if found < value or short:
                break
        if short or found > value - surface.rounding:
            return
        point, value = trial, found


def typical_start(lattice: Lattice, y: Array) -> float:
    """log tau^2 by moments, for independent effects."""
    weight = 1 / (lattice.variance + lattice.typical) ** 2
    excess = weight @ (np.mean(y**2, axis=1) - lattice.variance) / weight.sum()
    return float(np.log(max(excess, lattice.typical / np.sqrt(len(y)))))


def fit_rho(
    lattice: Lattice, y: Array, method: str, ceiling: float, plain: float, advance: Advance
) -> Array:
    """Rho, tau^2, alpha as in `System.sums`, and the coefficients, for residuals from a rough fit.

    `plain` is the method's tau^2 for independent effects. That fit is always tried.
    """
    surface = Surface(lattice, y[:, None], method, ceiling, FULL)
    start, thorough = (
        typical_start(lattice, surface.y),
        len(y) <= THOROUGH and method != SHOCK_ADJUSTED,
    )
    if plain > 0:
        surface([(0.0, start := float(np.log(plain)))])
    steps = (0.5, 0.8) if thorough else (1.0, 1.0)
    columns = _sweep(surface, start, np.inf if thorough else 1, steps, lambda d: advance(d / 2))
    starts = _starts(columns, steps[1], thorough)
    for point in starts:
        _polish(surface, point, 2e-3 if thorough else 1e-2)
        advance(0.5 / len(starts))
    return surface.parameters()[:, 0]


def refit_rho(lattice: Lattice, y: Array, method: str, ceiling: float, advance: Advance) -> Array:
    """As `fit_rho`, for each column of y, on a grid about as fine as the sampling error."""
    surface, count = Surface(lattice, y, method, ceiling, _REPLICATE), len(y)
    steps = (0.5, 1.0) if count <= THOROUGH else (1.0, 1.0)
    reach = 1 + 24 / np.sqrt(count)
    _sweep(surface, typical_start(lattice, y), reach, steps, lambda done: advance(done / 4))
    levels = max(2, int(np.ceil(np.log2(np.sqrt(count) / 3.5))))
    tried: dict[Point, Mask] = {}
    for step in 0.5 ** np.arange(1, levels + 1):
        for _ in range(8):
            centres = {(x, t) for x, t in surface.best[:2].T.tolist() if t > -np.inf}
            moves = product(sorted(centres), (-step, 0, step), (-step, 0, step))
            points = {(x + dx, min(t + dt, surface.top)) for (x, t), dx, dt in moves}
            before = surface.lowest.copy()
            for point in sorted(p for p in points if LOWEST <= p[0] <= HIGHEST):
                done = tried.setdefault(point, np.zeros(y.shape[1], bool))
                away = np.abs(surface.best[:2] - np.array(point)[:, None]).max(axis=0)
                if (~done & (away < 1.5 * step)).any() and point[1] > surface.bottom(point[0]):
                    # Those a little further off may come next, and the factor is the dear part.
                    columns = np.flatnonzero(~done & (away < 3.5 * step))
                    surface([point], columns)
                    done[columns] = True
            if np.array_equal(before, surface.lowest):
                break
        advance(0.75 / levels)
    return surface.parameters()
