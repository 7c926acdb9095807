"""Global minimisers that work on many data sets at once.

`minimise` has a plain form: evaluate the criterion on a very fine grid, and take `argmin` for each
data set. It reaches the same point by scanning coarsely, and then closely about the dips alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cbp_bayes.core.arrays import Array, Index, Mask

#: Given a row for each of some columns of a scan, the parameters there, as (parameters, columns).
Pick: TypeAlias = Callable[[Index, Index], Array]
#: A criterion's values as (nodes, data sets), and their `Pick`.
Scanned: TypeAlias = tuple[Array, Pick]


@dataclass(frozen=True)
class Effort:
    """How closely a search looks."""

    step: float  # spacing of the first scan
    cells: int  # intervals in each closer scan; even, so that the best node is kept
    tolerance: float  # spacing at which to stop
    alphas: int = 28  # density of the grid of alpha
    thorough: bool = False  # whether local searches get many starts
    exact: bool = False  # whether every search runs until its error is negligible


#: For a fit that is reported.
FULL = Effort(step=0.1, cells=32, tolerance=4e-4, alphas=60, thorough=True, exact=True)
#: For a fit that only feeds another step, such as the tau to simulate from.
ROUGH = Effort(step=0.25, cells=64, tolerance=0.01)

#: With fewer areas than this, the risk's surface is sharp and has many dips.
_FEW_AREAS = 25
#: It is so too if the variances sum to less than this many times the largest.
_FEW_EFFECTIVE_AREAS = 8
#: Alpha matters less when the largest variance is within this factor of the smallest,
_MILD_VARIANCE_RATIO = 50
#: and their sum is over this many times the largest for each coefficient.
_MILD_AREAS_PER_COEFFICIENT = 4
#: Above this many areas, the nodes close in as the sampling error of log tau^2 falls.
_MANY_AREAS = 600


def replicate_effort(variance: Array, coefficients: int) -> Effort:
    """Enough for a refit to come within 1e-4 of the summed variances of a full fit's risk."""
    largest = variance.max()
    if len(variance) < _FEW_AREAS or variance.sum() < _FEW_EFFECTIVE_AREAS * largest:
        return Effort(step=0.2, cells=32, tolerance=0.013, alphas=64, thorough=True)
    similar = largest < _MILD_VARIANCE_RATIO * variance.min()
    ample = variance.sum() > _MILD_AREAS_PER_COEFFICIENT * coefficients * largest
    alphas = 18 if similar and ample else 36
    if len(variance) <= _MANY_AREAS:
        return Effort(step=0.45, cells=30, tolerance=0.031, alphas=alphas)
    return Effort(step=0.35, cells=12, tolerance=0.6 / np.sqrt(len(variance)), alphas=alphas)


def dips(values: Array) -> Mask:
    """Local minima along the first axis that could hide the lowest point between their nodes."""
    rise = np.diff(values, axis=0)
    local = np.ones(values.shape, dtype=bool)
    local[1:] = rise < 0
    local[:-1] &= rise >= 0
    steepest = np.zeros(values.shape)
    steepest[1:] = -rise
    np.maximum(steepest[:-1], rise, out=steepest[:-1])
    return local & (values - steepest / 2 <= values.min(axis=0))


def _vertex(values: Array) -> Array:
    """Where, counted in nodes, the parabola about each column's best node is lowest."""
    best = values.argmin(axis=0)
    middle = np.clip(best, 1, len(values) - 2)
    left, centre, right = values[[middle - 1, middle, middle + 1], np.arange(len(best))]
    curvature = left - 2 * centre + right
    vertex = middle + (left - right) / (2 * np.where(curvature > 0, curvature, 1))
    return np.clip(np.where(curvature > 0, vertex, best), 0, len(values) - 1)


def _interpolated(values: Array, pick: Pick, columns: Index) -> Array:
    """These columns' parameters, interpolated to that vertex."""
    vertex = _vertex(values[:, columns])
    below = np.minimum(vertex.astype(int), len(values) - 2)
    low = pick(below, columns)
    return low + (vertex - below) * (pick(below + 1, columns) - low)


def minimise(
    scan: Callable[[Array, Index], Scanned],
    nodes: Array,
    columns: Index,
    effort: Effort,
    smooth: bool = False,
) -> tuple[Array, Array]:
    """The lowest value for each data set, and the parameters that reach it.

    `scan` evaluates the criterion at some nodes for some of the data sets in `columns`. Every
    promising dip among the evenly spaced `nodes` is scanned again more closely. Data sets that dip
    at the same node share that scan, so the work stays a few matrix products, and no data set's
    answer depends on the others. Parameters that are `smooth` along the nodes are interpolated
    between the last ones.
    """
    lowest = np.full(len(columns), np.inf)
    improvements: list[tuple[Index, Array]] = []
    pending: list[tuple[Array, Index]] = [(nodes, np.arange(len(columns)))]
    while pending:
        grid, members = pending.pop()
        values, pick = scan(grid, columns[members])
        best = values.argmin(axis=0)
        spacing = grid[1] - grid[0]
        last_look = len(grid) == 2 and grid is not nodes
        if not last_look and spacing > effort.tolerance:
            # The first scan is followed up at every dip, and a later one at its best node alone.
            promising = dips(values) if grid is nodes else np.arange(len(grid))[:, None] == best
            for row in np.flatnonzero(promising.any(axis=1))[::-1]:
                low, high = grid.take([row - 1, row + 1], mode="clip")
                pending.append((np.linspace(low, high, effort.cells + 1), members[promising[row]]))
        elif effort.exact and len(grid) > 2:
            # Each data set's last look is at its best node and at the parabola's vertex there.
            pairs = np.column_stack([grid[best], grid[0] + spacing * _vertex(values)])
            pending += zip(pairs, members[:, None], strict=True)
        else:
            value = values.min(axis=0)
            better = np.flatnonzero(value < lowest[members])
            lowest[members[better]] = value[better]
            if len(better) and smooth:
                improvements.append((members[better], _interpolated(values, pick, better)))
            elif len(better):
                improvements.append((members[better], pick(best[better], better)))
    if not np.isfinite(lowest).all():
        raise FloatingPointError("the fitting criterion is not finite")
    parameters = np.empty((len(improvements[0][1]), len(columns)))
    for members, picked in improvements:
        parameters[:, members] = picked
    return lowest, parameters


def zoom(
    f: Callable[[Array], Array], centre: Array, radius: float, rounds: int, cells: int = 16
) -> tuple[Array, Array]:
    """Close in on one minimum in [0, 1] for each row: f maps (rows, points) to (rows, points)."""
    offsets = np.linspace(-1, 1, cells + 1)
    for _ in range(rounds):
        points = np.clip(centre[:, None] + radius * offsets, 0, 1)
        values = f(points)
        centre = points[np.arange(len(centre)), values.argmin(axis=1)]
        radius = 2 * radius / cells
    return centre, values.min(axis=1)


#: The step of the finite differences that give `descend` its slope and curvature.
_DIFFERENCE = 2e-4
#: A Newton step is cut to each of these lengths, and all are tried at once.
_RADII = np.array([0.25, 0.08, 0.025, 0.007, 0.002, 0.0003])[:, None]


def _unfold(angle: Array) -> Array:
    return np.sin(np.pi / 2 * angle) ** 2


def descend(
    f: Callable[[Array, Index], Array], starts: Array, tolerance: float, steps: int
) -> tuple[Array, Array]:
    """Local minima in the unit cube from many starts, by Newton steps of several lengths.

    f maps points (rows, trials, d), and those rows' places in `starts`, to (rows, trials). The
    cube is folded with a sine, so its faces need no special care.
    """
    d = starts.shape[1]
    identity = np.eye(d)
    i, j = np.triu_indices(d, 1)
    stencil = _DIFFERENCE * np.vstack([identity, -identity, identity[i] + identity[j]])
    angle = np.arcsin(np.sqrt(starts)) * 2 / np.pi
    active = np.arange(len(starts))
    value = f(starts[:, None], active)[:, 0]
    for _ in range(steps):
        rise = f(_unfold(angle[active, None] + stencil), active) - value[active, None]
        up, down, both = np.split(rise, [d, 2 * d], axis=1)
        hessian = identity * (up + down)[:, None]
        hessian[:, j, i] = both - up[:, i] - up[:, j]
        curvature, axes = np.linalg.eigh(hessian / _DIFFERENCE**2)
        slope = ((up - down) / (2 * _DIFFERENCE))[:, None] @ axes
        # Take a Newton step along each axis that curves up, and go straight down along the others.
        step = np.copysign(np.inf, -slope)
        np.divide(-slope, curvature[:, None], out=step, where=curvature[:, None] > 0)
        trials = angle[active, None] + np.clip(step, -_RADII, _RADII) @ axes.mT
        values = f(_unfold(trials), active)
        best = values.argmin(axis=1)
        gain = value[active] - values.min(axis=1)
        moved = np.flatnonzero(gain > 0)
        angle[active[moved]] = trials[moved, best[moved]]
        value[active[moved]] = values[moved, best[moved]]
        active = active[gain > tolerance]
        if not len(active):
            break
    return _unfold(angle), value
