"""Global minimisers that work on many data sets at once.

`minimise` has a plain form: evaluate the criterion on a very fine grid, and take `argmin` for each
data set. It reaches the same point by scanning coarsely, and then closely about the dips alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from cbp_bayes.core.arrays import Array, Index, Mask

#: Given a row for each of some columns of a scan, the parameters there, as (parameters, columns).
Pick: TypeAlias = Callable[[Index, Index], Array]
#: Given nodes and data sets, the criterion as (nodes, data sets) and its `Pick`.
Scan: TypeAlias = Callable[[Array, Index], tuple[Array, Pick]]


@dataclass(frozen=True)
class Effort:
    """How closely a search looks."""

    step: float  # spacing of the first scan
    cells: int  # intervals in each closer scan; even, so that the best node is kept
    tolerance: float  # spacing at which to stop
    alphas: int = 28  # density of the grid of alpha
    thorough: bool = False  # whether local searches get many starts
    exact: bool = False  # whether every search runs until its error is negligible


FULL = Effort(step=0.1, cells=32, tolerance=4e-4, alphas=60, thorough=True, exact=True)


def replicate_effort(variance: Array, coefficients: int) -> Effort:
    """Enough for a refit to come within 1e-4 of the summed variances of a full fit's risk."""
    largest = variance.max()
    if len(variance) < 25 or variance.sum() < 8 * largest:
        # When a few areas hold most of the variance, the surface is sharp and has many dips.
        return Effort(step=0.2, cells=32, tolerance=0.013, alphas=64, thorough=True)
    # Alpha matters more when the variances are far apart, or the coefficients many.
    mild = largest < 50 * variance.min() and variance.sum() > 4 * coefficients * largest
    alphas = 18 if mild else 36
    if len(variance) <= 600:
        return Effort(step=0.45, cells=30, tolerance=0.031, alphas=alphas)
    # The sampling error of log tau^2 falls with the number of areas, and the nodes keep up.
    return Effort(step=0.35, cells=12, tolerance=0.6 / np.sqrt(len(variance)), alphas=alphas)


def dips(values: Array) -> Mask:
    """Local minima along the first axis that could hide the lowest point between their nodes."""
    rise = np.diff(values, axis=0)
    local = np.ones(values.shape, dtype=bool)
    local[1:] = rise < 0
    local[:-1] &= rise >= 0
    reach = np.zeros(values.shape)
    reach[1:] = -rise
    np.maximum(reach[:-1], rise, out=reach[:-1])
    return local & (values - reach / 2 <= values.min(axis=0))


def _vertex(values: Array, rows: Index, at: Index) -> Array:
    """Where, counted in nodes, the parabola through the best node and its neighbours is lowest."""
    middle = np.clip(rows, 1, len(values) - 2)
    left, centre, right = (values[middle + shift, at] for shift in (-1, 0, 1))
    bend = left - 2 * centre + right
    vertex = middle + (left - right) / (2 * np.where(bend > 0, bend, 1))
    return np.clip(np.where(bend > 0, vertex, rows), 0, len(values) - 1)


def _between(values: Array, pick: Pick, rows: Index, at: Index) -> Array:
    """Parameters interpolated to that vertex."""
    vertex = _vertex(values, rows, at)
    below = np.minimum(vertex.astype(int), len(values) - 2)
    low = pick(below, at)
    return low + (vertex - below) * (pick(below + 1, at) - low)


def _closer_scans(
    grid: Array, values: Array, members: Index, cells: int, first: bool
) -> list[tuple[Array, Index]]:
    """A finer grid about each dip of the first scan, or a later scan's best node, and its users."""
    every = np.arange(len(grid))
    chosen = dips(values) if first else every[:, None] == values.argmin(axis=0)
    scans = []
    for row in every[chosen.any(axis=1)][::-1]:
        ends = grid[max(row - 1, 0)], grid[min(row + 1, len(grid) - 1)]
        scans.append((np.linspace(*ends, cells + 1), members[chosen[row]]))
    return scans


def _last_looks(grid: Array, values: Array, members: Index) -> list[tuple[Array, Index]]:
    """For each data set, its best node and the vertex of the parabola there."""
    rows = values.argmin(axis=0)
    vertices = grid[0] + (grid[1] - grid[0]) * _vertex(values, rows, np.arange(len(members)))
    return list(zip(np.column_stack([grid[rows], vertices]), members[:, None], strict=True))


def minimise(
    scan: Scan, nodes: Array, columns: Index, effort: Effort, smooth: bool = False
) -> tuple[Array, Array]:
    """The lowest value for each data set, and the parameters that reach it.

    Every promising dip among the evenly spaced `nodes` is scanned again more closely. Data sets
    that dip at the same node share that scan, so the work stays a few matrix products, and no
    data set's answer depends on the others. Parameters that are `smooth` along the nodes are
    interpolated between the last ones.
    """
    lowest = np.full(len(columns), np.inf)
    found: list[tuple[Index, Array]] = []
    pending: list[tuple[Array, Index]] = [(nodes, np.arange(len(columns)))]
    while pending:
        grid, members = pending.pop()
        values, pick = scan(grid, columns[members])
        last_look = len(grid) == 2 and grid is not nodes
        if not last_look and grid[1] - grid[0] > effort.tolerance:
            pending += _closer_scans(grid, values, members, effort.cells, first=grid is nodes)
        elif effort.exact and len(grid) > 2:
            pending += _last_looks(grid, values, members)
        else:
            rows = values.argmin(axis=0)
            value = values[rows, np.arange(len(members))]
            better = np.flatnonzero(value < lowest[members])
            lowest[members[better]] = value[better]
            if len(better):
                read = partial(_between, values, pick) if smooth else pick
                found.append((members[better], read(rows[better], better)))
    if not np.isfinite(lowest).all():
        raise FloatingPointError("the fitting criterion is not finite")
    parameters = np.empty((len(found[0][1]), len(columns)))
    for members, picked in found:
        parameters[:, members] = picked
    return lowest, parameters


def zoom(
    f: Callable[[Array], Array], centre: Array, radius: float, rounds: int, cells: int = 16
) -> tuple[Array, Array]:
    """Close in on one minimum in [0, 1] for each row: f maps (rows, points) to (rows, points)."""
    rows, offsets = np.arange(len(centre)), np.linspace(-1, 1, cells + 1)
    for _ in range(rounds):
        points = np.clip(centre[:, None] + radius * offsets, 0, 1)
        values = f(points)
        best = values.argmin(axis=1)
        centre, radius = points[rows, best], 2 * radius / cells
    return centre, values[rows, best]


def descend(
    f: Callable[[Array, Index], Array], starts: Array, tolerance: float, steps: int
) -> tuple[Array, Array]:
    """Local minima in the unit cube from many starts, by Newton steps of several lengths.

    f maps points (rows, trials, d), and those rows' places in `starts`, to (rows, trials). The
    cube is folded with a cosine, so its faces need no special care.
    """
    d, h = starts.shape[1], 2e-4
    upper = np.triu_indices(d, 1)
    stencil = h * np.vstack([np.eye(d), -np.eye(d), np.eye(d)[upper[0]] + np.eye(d)[upper[1]]])
    radii = np.array([0.25, 0.08, 0.025, 0.007, 0.002, 0.0003])[:, None]

    def unfold(angle: Array) -> Array:
        return np.sin(np.pi / 2 * angle) ** 2

    angle = np.arcsin(np.sqrt(starts)) * 2 / np.pi
    active = np.arange(len(starts))
    value = f(starts[:, None], active)[:, 0]
    for _ in range(steps):
        # The slope and curvature, by finite differences.
        rise = f(unfold(angle[active, None] + stencil), active) - value[active, None]
        up, down, both = np.split(rise, [d, 2 * d], axis=1)
        hessian = np.eye(d) * (up + down)[:, None]
        hessian[:, upper[1], upper[0]] = both - up[:, upper[0]] - up[:, upper[1]]
        curvature, axes = np.linalg.eigh(hessian / h**2)
        slope = ((up - down) / (2 * h))[:, None] @ axes
        # A Newton step along each axis that curves up, and straight downhill along the others.
        bowl = curvature[:, None] > 0
        newton = np.where(bowl, -slope / np.where(bowl, curvature[:, None], 1), 0)
        newton = np.where(bowl, newton, np.copysign(np.inf, -slope))
        # That step is cut to each radius, and the best trial is kept if it gains.
        trials = angle[active, None] + np.clip(newton, -radii, radii) @ axes.mT
        values = f(unfold(trials), active)
        best = values.argmin(axis=1)
        gain = value[active] - values.min(axis=1)
        moved = np.flatnonzero(gain > 0)
        angle[active[moved]] = trials[moved, best[moved]]
        value[active[moved]] = values[moved, best[moved]]
        active = active[gain > tolerance]
        if not len(active):
            break
    return unfold(angle), value
