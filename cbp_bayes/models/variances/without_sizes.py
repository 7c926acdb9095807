"""Errors that come with no sample sizes, and look estimated from a skewed outcome."""

from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.fay_herriot.variance_smoothing import rank_correlation, residuals
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import warn
from cbp_bayes.models.variances.base import Variances

#: No published variance is raised by more than this factor.
_MOST = 9.0
_ENOUGH = 20_000


def _without_link(areas: AreaData, y: Array, X: Array, variance: Array, count: int) -> Array | None:
    """The variances less the part that follows the residuals, as under a skewed outcome.

    That link points towards the middle of a range with two ends, and upwards otherwise. Half of
    what is left, in logs, is kept, as the rest may well be chance.
    """
    residual = residuals(y, X, np.full(len(y), variance.mean()))[1]
    log_variance, direct = np.log(variance), areas.direct[areas.sampled]
    link = rank_correlation(log_variance, residual)
    near_top = np.isfinite(areas.scale.bounds[1]) or 0.3 < direct.min() <= direct.max() <= 1
    either_way = areas.transform != "none" or near_top
    if (abs(link) if either_way else link) < max(3 / np.sqrt(count - 1), 0.1):
        return None
    residual = np.clip(residual / residual.std(), -3, 3)
    residual -= residual.mean()
    rest = np.exp((log_variance - residual * (residual @ log_variance) / (residual @ residual)) / 2)
    return rest * variance.mean() / rest.mean()


def _dilution(y: Array, X: Array, variance: Array) -> tuple[float, float]:
    """The slope of the squared residuals on the variances, and its se if they are right.

    It is then 1 or more. Errors that are themselves noisy estimates dilute it.
    """
    fitted = residuals(y, X, np.full(len(y), variance.mean()))[0]
    squares = (y - fitted) ** 2 * len(y) / (len(y) - X.shape[1])
    squares = np.minimum(squares, 9 * squares.mean())
    w = 1 / (variance + max(squares.mean() - variance.mean(), variance.mean() / 4)) ** 2
    centred = variance - w @ variance / w.sum()
    return float((w * centred) @ squares / (w @ centred**2)), float(np.sqrt(2 / (w @ centred**2)))


def detached(areas: AreaData, known: Variances) -> Variances:
    """Known variances, with a second set for the intervals if they look estimated.

    A few distinct values show a design instead.
    """
    noisy = areas.sampled & ~areas.exact
    y, X, variance = areas.y[noisy], areas.X[noisy], known.value[noisy]
    count = len(y) if areas.panel is None else len(np.unique(areas.panel.area_index[noisy]))
    if len(y) > 2 * _ENOUGH and areas.panel is None:
        # The signs below are plain in a part of so many areas, or too slight to matter.
        part = np.zeros(len(areas), dtype=bool)
        part[np.flatnonzero(noisy)[:: len(y) // _ENOUGH]] = True
        if detached(replace(areas, sampled=part, exact=~part), known).detached is None:
            return known
    distinct = len(np.unique(np.log(variance).round(9)))
    if areas.from_counts or count < 10 + X.shape[1] or distinct < len(y) / 3:
        return known
    # Where the areas differ far more than they err, so do their real variances, and little
    # shrinkage hangs on them.
    tau2 = max(np.var(y - residuals(y, X, variance)[0]) - variance.mean(), 0)
    strength = min(1, 5 * np.mean(variance / (variance + tau2)) - 0.9)
    if strength <= 0:
        return known
    instead = _without_link(areas, y, X, variance, count)
    skewed, sign = True, "move with the estimates, as when estimated from a skewed outcome"
    if instead is None:
        slope, error = _dilution(y, X, variance)
        if 1 - slope < max(2 * error * np.sqrt(len(y) / count), 0.2):
            return known
        instead = variance.mean() + max(slope, 0.25) * (variance - variance.mean())
        skewed, sign = False, "differ more than the estimates' scatter bears out"
    value = known.value.copy()
    value[noisy] = variance * np.minimum(instead / variance, _MOST) ** strength
    note = f"The standard errors {sign}, so they were evened out for the intervals."
    return replace(known, note=note, detached=value, skewed=skewed)


def warn_if_detached(variances: Variances) -> None:
    """The warning that is due when errors given as known follow the estimates."""
    if not variances.skewed:
        return
    message = (
        "the standard errors move with the estimates, as they do when they are estimated from a "
        "skewed outcome, so intervals may cover too little. Pass n= or df= so that the variances "
        'are modelled. If they are not estimates, pass variances="known".'
    )
    warn(message, "coverage")
