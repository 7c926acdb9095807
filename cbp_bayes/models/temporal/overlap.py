"""Tell from the data whether an area's sampling errors are correlated over time."""

import numpy as np
from scipy.special import ndtri

from cbp_bayes.core.arrays import Array
from cbp_bayes.errors import warn
from cbp_bayes.models.temporal.design import Design, by_cell

_LEVEL = 0.005


def _shortfall(squares: Array, expected: Array, weights: Array) -> float | None:
    """The ratio of the weighted sums, if it is clearly below 1. Columns are independent areas."""
    total, terms = np.sum(weights * expected), weights * expected
    if np.count_nonzero(terms) < 10:
        return None
    ratio = np.sum(weights * squares) / total
    # Neighbouring changes share an error, so their squares have a correlation of a quarter.
    normal = 2 * np.sum(terms**2) + np.sum(terms[1:] * terms[:-1])
    seen = np.sum(np.sum(weights * squares - ratio * terms, axis=0) ** 2) / max(ratio, 1e-9) ** 2
    error = np.sqrt(max(normal, seen)) / total
    # The cube root of a chi-square is close to normal.
    z = (np.cbrt(ratio) - 1 + error**2 / 9) / (error / 3)
    return float(ratio) if z < ndtri(_LEVEL) and ratio < 0.9 else None


def warn_of_overlap(design: Design, residual: Array) -> None:
    """A warning if estimates change less from period to period than their errors alone would.

    True change only adds to that, so this finds no correlation where there is none. It looks at
    all areas and at the noisiest third, where true change hides the least.
    """
    grid, panel, areas = design.problem.grid, design.panel, design.areas
    noisy = grid.seen & ~panel.grid(areas.exact)
    pairs, shared = noisy[1:] & noisy[:-1], panel.correlation.diagonal(1)[:, None]
    if not pairs.any():
        return

    def of_change(variance: Array) -> Array:
        return variance[1:] + variance[:-1] - 2 * shared * np.sqrt(variance[1:] * variance[:-1])

    modelled = of_change(grid.noise)
    weights = np.where(pairs, 1 / np.where(pairs, modelled, 1), 0)
    # A cell's own variance is unbiased whatever its model is, if tied answers count as 0.
    own = np.where(np.isnan(areas.direct_se), design.rows(grid.noise), areas.variance)
    expected = of_change(by_cell(panel, own)) * (1 - len(design.rough) / grid.seen.sum())
    noisiest = modelled >= np.quantile(modelled[pairs], 2 / 3)
    squares = np.diff(residual, axis=0) ** 2
    ratios = [_shortfall(squares, expected, w) for w in (weights, weights * noisiest)]
    if (ratio := min((r for r in ratios if r is not None), default=None)) is None:
        return
    least = 1 - ratio * (1 - float(shared.mean()))
    message = (
        f"from one period to the next the estimates change by only {np.sqrt(ratio):.0%} of what "
        "their sampling errors alone would give. That suggests overlapping samples, whose errors "
        f"are correlated (by about {least:.2f} or more), and then the intervals do not hold. Pass "
        "window= for multi-year estimates, or error_correlation= for a rotating panel"
        + (", with more overlap than now" if panel.stated else "")
        + ". Otherwise check that the errors are not overstated."
    )
    warn(message, "coverage")
