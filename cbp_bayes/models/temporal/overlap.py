"""Tell from the data whether an area's sampling errors are correlated over time."""

import numpy as np
from scipy.special import ndtri

from cbp_bayes.core.arrays import Array
from cbp_bayes.errors import warn
from cbp_bayes.messages import phrase
from cbp_bayes.models.temporal.design import PanelDesign, by_cell

#: The test's one-sided level, and the fewest changes for its normal approximation.
_LEVEL = 0.005
_LEAST_CHANGES = 10
#: Squared changes that reach this share of their expectation get no warning, however many they are.
_HARMLESS_RATIO = 0.9


def _shortfall(squares: Array, expected: Array, weights: Array) -> float:
    """The ratio of the weighted sums if it is clearly below 1, and otherwise 1.

    Columns are independent areas.
    """
    terms = weights * expected
    if np.count_nonzero(terms) < _LEAST_CHANGES:
        return 1.0
    total = terms.sum()
    ratio = np.sum(weights * squares) / total
    # Neighbouring changes share an error, so their squares have a correlation of a quarter.
    normal_variance = 2 * np.sum(terms**2) + np.sum(terms[1:] * terms[:-1])
    by_area = np.sum(weights * squares - ratio * terms, axis=0)
    empirical_variance = np.sum(by_area**2) / max(ratio, 1e-9) ** 2
    error = np.sqrt(max(normal_variance, empirical_variance)) / total
    # The cube root of a chi-square is close to normal.
    z = (np.cbrt(ratio) - 1 + error**2 / 9) / (error / 3)
    return ratio if z < ndtri(_LEVEL) else 1.0


def warn_of_overlap(design: PanelDesign, residual: Array) -> None:
    """Warn if estimates change less from period to period than their errors alone would.

    True change only adds to that, so this finds no correlation where there is none. It looks at
    all areas and at the noisiest third, where true change hides the least.
    """
    grid = design.problem.grid
    panel = design.panel
    areas = design.areas
    noisy = grid.sampled & ~panel.grid(areas.exact)
    pairs = noisy[1:] & noisy[:-1]
    if not pairs.any():
        return
    correlation = panel.correlation.diagonal(1)[:, None]

    def of_change(variance: Array) -> Array:
        covariance = correlation * np.sqrt(variance[1:] * variance[:-1])
        return variance[1:] + variance[:-1] - 2 * covariance

    modelled = of_change(grid.variance)
    weights = pairs / np.where(pairs, modelled, 1)
    noisiest = modelled >= np.quantile(modelled[pairs], 2 / 3)
    # A cell's direct variance is unbiased whatever its model is, if tied answers count as 0.
    direct = np.where(np.isnan(areas.direct_se), design.by_row(grid.variance), areas.variance)
    expected = of_change(by_cell(panel, direct)) * (1 - len(design.rough) / grid.sampled.sum())
    squares = np.diff(residual, axis=0) ** 2
    ratio = min(_shortfall(squares, expected, w) for w in (weights, weights * noisiest))
    if ratio >= _HARMLESS_RATIO:
        return
    message = phrase(
        "from one period to the next the estimates change by only {share:.0%} of what "
        "their sampling errors alone would give. That suggests overlapping samples, whose errors "
        "are correlated (by about {least:.2f} or more), and then the intervals do not hold. Pass "
        "{window=} for multi-year estimates, or {error_correlation=} for a rotating panel{more}. "
        "Otherwise check that the errors are not overstated.",
        share=np.sqrt(ratio),
        least=1 - ratio * (1 - correlation.mean()),
        more=", with more overlap than now" if panel.stated else "",
    )
    warn(message, "coverage")
