"""Standard errors that come with no sample sizes, and yet look like estimates.

Two signs show that. The errors may follow the residuals, as under a skewed outcome. Or they may
differ more than the residuals' scatter does. The estimates then still take them as known, but the
intervals use smoothed ones.
"""

from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.fay_herriot.variance_smoothing import quick_regression, rank_correlation
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import warn
from cbp_bayes.messages import phrase
from cbp_bayes.models.variances.base import Variances

#: The signs are plain in this many areas, or else too slight to matter. So a far larger table is
#: first screened on about so many of its areas.
_SCREENED_AREAS = 20_000
#: The signs are read from residuals, so they need this many more areas than coefficients.
_LEAST_RESIDUAL_DF = 10
#: Errors with no more distinct values than this may follow from a design's strata.
_MOST_STRATA = 5
#: Where the areas differ far more than they err, so do their real variances, and little hangs on
#: them. Smoothing has the strength 5 B - 0.9 at a mean shrinkage B: none below 0.18, full at 0.38.
_STRENGTH_SLOPE = 5
_STRENGTH_OFFSET = 0.9
#: No published variance is raised by more than this factor, which triples its standard error.
_MOST_RAISED = 9.0
#: Residuals are held within this many standard deviations, so that no outlier makes a sign alone.
_RESIDUAL_REACH = 3

#: A rank correlation counts if it is this many standard errors from 0, which chance seldom gives.
_LINK_Z = 3
#: Among very many areas any correlation passes that test, so it must also be this large.
_LEAST_LINK = 0.1
#: Estimates that all lie between this and 1 may be proportions, whose errors fall towards the top.
_HIGH_PROPORTION = 0.3

#: The slope of the squared residuals counts as diluted if it is this many standard errors below 1.
_DILUTION_Z = 2
#: Among very many areas any shortfall passes that test, so it must also be this large.
_LEAST_DILUTION = 0.2
#: The slope's weights take tau^2 as at least this share of the mean variance, or few would rule.
_LEAST_TAU2_SHARE = 0.25


def sample_sizes(areas: AreaData) -> Array | None:
    """The sample sizes in whichever form they were given, or failing that the populations.

    Sizes that were inferred from the errors are never returned, as these may predict a level.
    """
    if areas.stand_in is not None:
        return areas.size
    if areas.effective_n is not None:
        return areas.effective_n
    if areas.n is None and areas.counts is not None:
        return areas.counts.size
    return areas.size if areas.n is None else areas.n


def _area_count(areas: AreaData, rows: Mask) -> int:
    """How many areas these rows are of. A panel's periods are no independent evidence."""
    return int(rows.sum()) if areas.panel is None else len(np.unique(areas.panel.area_index[rows]))


def _least_link(count: int) -> float:
    return max(_LINK_Z / np.sqrt(count - 1), _LEAST_LINK)


def _from_a_design(variance: Array) -> bool:
    """Whether the errors take few values, and not at the equal steps that rounding leaves."""
    se = np.exp(np.unique(np.log(variance).round(9)) / 2)
    rounded = len(se) > 2 and np.isclose(se[1] - se[0], se[2] - se[1], rtol=1e-3, atol=0)
    return len(se) <= _MOST_STRATA and not rounded


def _without_link(areas: AreaData, variance: Array, residual: Array, count: int) -> Array | None:
    """The variances less the part that follows the residuals, or None if no part does.

    That link points towards the middle of a range with two ends, and upwards otherwise. Half of
    what is left, in logs, is kept, as the rest may well be chance.
    """
    log_variance = np.log(variance)
    link = rank_correlation(log_variance, residual)
    direct = areas.direct[areas.sampled]
    high_proportions = _HIGH_PROPORTION < direct.min() <= direct.max() <= 1
    if areas.transform != "none" or np.isfinite(areas.scale.bounds[1]) or high_proportions:
        link = abs(link)
    if link < _least_link(count):
        return None
    score = np.clip(residual / residual.std(), -_RESIDUAL_REACH, _RESIDUAL_REACH)
    score -= score.mean()
    linked = score * (score @ log_variance) / (score @ score)
    unlinked = np.exp((log_variance - linked) / 2)
    # The ratios average 1. Matching the sums instead would let a few vast errors raise all others.
    return unlinked * np.mean(variance / unlinked)


def _towards_mean(variance: Array, squares: Array, count: int) -> Array | None:
    """The variances moved towards their mean, or None if the squared residuals bear them out.

    If the variances are right, the slope of the squares on them is 1 or more. Noise in the
    variances dilutes that slope, which is then the share of their differences that is real.
    """
    mean = variance.mean()
    squares = np.minimum(squares, _RESIDUAL_REACH**2 * squares.mean())
    tau2 = max(squares.mean() - mean, _LEAST_TAU2_SHARE * mean)
    w = 1 / (variance + tau2) ** 2
    centred = variance - w @ variance / w.sum()
    information = w @ centred**2
    slope = (w * centred) @ squares / information
    # An area's periods are not independent, so the standard error counts areas and not rows.
    se = np.sqrt(2 / information) * np.sqrt(len(variance) / count)
    if 1 - slope < max(_DILUTION_Z * se, _LEAST_DILUTION):
        return None
    return mean + max(slope, 0) * (variance - mean)


def smoothed_for_intervals(areas: AreaData, known: Variances) -> Variances:
    """Known variances, with a second set for the intervals if they look estimated."""
    noisy = areas.sampled & ~areas.exact
    y = areas.y[noisy]
    X = areas.X[noisy]
    variance = known.value[noisy]
    rows, width = X.shape
    count = _area_count(areas, noisy)
    if areas.from_counts or count < _LEAST_RESIDUAL_DF + width:
        return known
    if rows > 2 * _SCREENED_AREAS and areas.panel is None:
        part = np.zeros(len(areas), dtype=bool)
        part[np.flatnonzero(noisy)[:: rows // _SCREENED_AREAS]] = True
        screened = smoothed_for_intervals(replace(areas, sampled=part, exact=~part), known)
        if screened.smoothed is None:
            return known
    if _from_a_design(variance):
        return known
    tau2 = max(np.var(y - quick_regression(y, X, variance)[0]) - variance.mean(), 0)
    strength = min(1, _STRENGTH_SLOPE * np.mean(variance / (variance + tau2)) - _STRENGTH_OFFSET)
    if strength <= 0:
        return known

    # The variances are in question, so this regression gives all areas one weight.
    fitted, residual = quick_regression(y, X, np.full(rows, variance.mean()))
    smooth = _without_link(areas, variance, residual, count)
    skewed = smooth is not None
    sign = "move with the estimates, as when estimated from a skewed outcome"
    if not skewed:
        smooth = _towards_mean(variance, (y - fitted) ** 2 * rows / (rows - width), count)
        sign = "differ more than the estimates' scatter bears out"
    if smooth is None:
        return known
    value = known.value.copy()
    value[noisy] *= np.minimum(smooth / variance, _MOST_RAISED) ** strength
    note = f"The standard errors {sign}, so they were evened out for the intervals."
    known = replace(known, note=note, skewed=skewed)
    return replace(known, smoothed=replace(known, value=value, evened=True))


def warn_if_skewed(variances: Variances) -> None:
    """Warn if errors that were taken as known follow the estimates."""
    if variances.skewed:
        message = phrase(
            "the standard errors move with the estimates, as they do when they are estimated from "
            "a skewed outcome, so intervals may cover too little. To model the variances, pass "
            "each area's population as {size=}, or {n=} or {df=} if you have them. For a "
            "share of yes-or-no answers, {percent=True} or {bounds=(0, 1)} is enough."
        )
        warn(message, "coverage")


def warn_if_tracking(areas: AreaData, variances: Variances) -> None:
    """Warn if errors that the user calls known may be computed from their own estimates."""
    has_n = areas.stand_in is None and sample_sizes(areas) is not None
    if variances.label != "known" or variances.assumed or has_n:
        return
    noisy = areas.sampled & ~areas.exact
    count = _area_count(areas, noisy)
    if count <= areas.X.shape[1]:
        return
    y = areas.y[noisy]
    variance = variances.value[noisy]
    _, residual = quick_regression(y, areas.X[noisy], np.full(len(y), variance.mean()))
    if abs(rank_correlation(variance, residual)) >= _least_link(count):
        message = phrase(
            'the standard errors move with the estimates, and under {variances="known"} they help '
            "to {role} them. If each error is computed from its estimate, as a percentage's is, "
            "the intervals cover far too little. Then leave {variances=} out.",
            role="predict" if areas.size is None else "weight",
        )
        warn(message, "coverage")
