"""Let the sampling variances, and the spread of the effects, differ from period to period."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.time.panel import Panel
from cbp_bayes.models.variances import Variances

#: No period's variances are cut to less than this share, so that its cells never pass for exact.
_LEAST_FACTOR = 0.2
#: Periods whose log spreads have a smaller sd than this count as alike, and get no power to fit.
_LEAST_SPREAD_SD = 0.02
#: Log spreads are held within this of their mean, so that one odd period cannot set the power.
_MOST_SPREAD = 2


def at_period_levels(areas: AreaData, panel: Panel, variances: Variances) -> Variances:
    """Blended variances, moved to each period's own level as far as the periods truly differ.

    That level is pooled over the areas, so it hardly follows any one cell's sampling error. How
    far the periods truly differ comes from a one-way analysis of variance.
    """
    sampler = variances.sampler
    if variances.label != "blend" or areas.df is None or sampler is None:
        return variances
    usable = areas.sampled & ~areas.exact & (areas.df > 0) & (areas.direct_se >= 0)
    ratio = np.nan_to_num(areas.variance[usable]) / variances.value[usable]
    periods, period = np.unique(panel.period_index[usable], return_inverse=True)
    count = len(periods)
    if not 2 < count < len(ratio) / 2:
        return variances
    df = areas.df[usable]
    period_df = np.bincount(period, df)
    level = np.bincount(period, df * ratio) / period_df
    deviation = level - np.average(level, weights=period_df)
    within = df @ (ratio - level[period]) ** 2 / (len(ratio) - count) / period_df
    between = np.average(deviation**2 * count / (count - 1) - within, weights=period_df)
    if between <= 0:
        return variances
    factor = np.ones(len(panel.periods))
    factor[periods] = np.maximum(1 + deviation * between / (between + within), _LEAST_FACTOR)
    by_row = factor[panel.period_index]

    def scaled(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        draw = sampler(rng, draws)
        return lambda rows: draw(rows) * by_row[rows, None]

    note = f"{variances.note} They were then moved towards each period's own level."
    return replace(variances, value=variances.value * by_row, sampler=scaled, note=note)


def two_way_fit(areas: AreaData, panel: Panel, variance: Array) -> Array:
    """Each cell's variance as its area's factor times its period's, by proportional fitting."""
    noisy = areas.sampled & ~areas.exact
    product = np.ones(noisy.sum())
    for index in (panel.area_index[noisy], panel.period_index[noisy], panel.area_index[noisy]):
        product *= np.bincount(index, variance[noisy] / product)[index] / np.bincount(index)[index]
    fitted = variance.copy()
    fitted[noisy] = product
    return fitted


def period_spreads(areas: AreaData, panel: Panel, variances: Variances) -> Array:
    """The log of a respondent's variance in each period, centred, or failing that of a cell's.

    Each cell is set against its area's mean, so that areas which come and go do not move it. A
    period with no estimates takes the nearest ones' value.
    """
    noisy = panel.grid(areas.sampled & ~areas.exact)
    observed = noisy.any(axis=1)
    if not observed.any():
        return np.zeros(len(noisy))
    size = areas.n if areas.effective_n is None else areas.effective_n
    unit_variance = panel.grid(variances.value * (1 if size is None else size))
    logs = np.log(np.where(noisy, unit_variance, 1))
    logs = noisy * (logs - logs.sum(axis=0) / np.maximum(noisy.sum(axis=0), 1))
    means = logs.sum(axis=1)[observed] / noisy.sum(axis=1)[observed]
    spread = np.interp(panel.positions, panel.positions[observed], means - means.mean())
    if spread.std() > _LEAST_SPREAD_SD:
        return spread.clip(-_MOST_SPREAD, _MOST_SPREAD)
    return np.zeros(len(noisy))
