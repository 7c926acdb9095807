"""Let the sampling variances, and the spread of the effects, differ from period to period."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.time.panel import Panel
from cbp_bayes.models.variances import Variances


def by_period(areas: AreaData, panel: Panel, variances: Variances) -> Variances:
    """Blended variances, moved to each period's own level as far as the periods truly differ.

    That level is pooled over the areas, so it hardly follows any one cell's sampling error.
    """
    if variances.label != "blend" or areas.df is None or variances.sampler is None:
        return variances
    usable = areas.sampled & ~areas.exact & (areas.df > 0) & (areas.direct_se >= 0)
    ratio = np.nan_to_num(areas.variance[usable]) / variances.value[usable]
    period, df, count = panel.period_index[usable], areas.df[usable], len(panel.periods)
    total = np.bincount(period, df, count)
    if not 2 < (shown := total > 0).sum() < len(ratio) / 2:
        return variances
    own = np.bincount(period, df * ratio, count)[shown] / total[shown]
    apart = own - np.average(own, weights=total[shown])
    within = ratio - own[np.cumsum(shown)[period] - 1]
    noise = df @ within**2 / (len(ratio) - len(own)) / total[shown]
    between = np.average(apart**2 * len(own) / (len(own) - 1) - noise, weights=total[shown])
    if between <= 0:
        return variances
    factor = np.ones(count)
    factor[shown] = np.maximum(1 + apart * between / (between + noise), 0.2)
    factor, sampler = factor[panel.period_index], variances.sampler

    def scaled(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        draw = sampler(rng, draws)
        return lambda rows: draw(rows) * factor[rows, None]

    note = f"{variances.note} They were then moved towards each period's own level."
    return replace(variances, value=variances.value * factor, sampler=scaled, note=note)


def steadied(areas: AreaData, panel: Panel, variance: Array) -> Array:
    """What each area's mean variance and each period's level give for its cells."""
    noisy = areas.sampled & ~areas.exact
    found, smooth = variance.copy(), np.ones(noisy.sum())
    for index in (panel.area_index[noisy], panel.period_index[noisy], panel.area_index[noisy]):
        smooth *= np.bincount(index, variance[noisy] / smooth)[index] / np.bincount(index)[index]
    found[noisy] = smooth
    return found


def period_spreads(areas: AreaData, panel: Panel, variances: Variances) -> Array:
    """The log of a respondent's variance in each period, centred, or failing that of a cell's.

    Each cell is set against its area's mean, so that areas which come and go do not move it. A
    period with no estimates takes the nearest ones' value.
    """
    noisy = panel.grid(areas.sampled & ~areas.exact)
    size = areas.n if areas.effective_n is None else areas.effective_n
    unit = panel.grid(variances.value * (1 if size is None else size))
    logs = np.log(np.where(noisy, unit, 1))
    logs = noisy * (logs - logs.sum(axis=0) / np.maximum(noisy.sum(axis=0), 1))
    if not (shown := noisy.any(axis=1)).any():
        return np.zeros(len(noisy))
    found = logs.sum(axis=1)[shown] / noisy.sum(axis=1)[shown]
    found = np.interp(panel.positions, panel.positions[shown], found - found.mean())
    return found.clip(-2, 2) if found.std() > 0.02 else np.zeros(len(noisy))
