"""Let the sampling variances, and the spread of the effects, differ from period to period."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.time.panel import Panel
from cbp_bayes.models.variances import Variances
from cbp_bayes.models.variances.base import with_stand_ins

#: No group's variances are cut to less than this share, so that its cells never pass for exact.
_LEAST_FACTOR = 0.2


def _at_levels(areas: AreaData, variances: Variances, group: Index) -> Variances:
    """Blended variances, moved to each group's own level as far as the groups truly differ.

    That level is pooled over the group's cells, so it hardly follows any one cell's sampling error.
    How far the groups truly differ comes from a one-way analysis of variance.
    """
    areas = with_stand_ins(areas)
    sampler = variances.sampler
    if variances.label != "blend" or areas.df is None or sampler is None:
        return variances
    usable = areas.sampled & ~areas.exact & (areas.df > 0) & (areas.direct_se >= 0)
    ratio = np.nan_to_num(areas.variance[usable]) / variances.value[usable]
    groups, member = np.unique(group[usable], return_inverse=True)
    count = len(groups)
    if not 2 < count < len(ratio) / 2:
        return variances
    df = areas.df[usable]
    group_df = np.bincount(member, df)
    level = np.bincount(member, df * ratio) / group_df
    deviation = level - np.average(level, weights=group_df)
    within = df @ (ratio - level[member]) ** 2 / (len(ratio) - count) / group_df
    between = np.average(deviation**2 * count / (count - 1) - within, weights=group_df)
    if between <= 0:
        return variances
    factor = np.ones(group.max() + 1)
    factor[groups] = np.maximum(1 + deviation * between / (between + within), _LEAST_FACTOR)
    by_row = factor[group]

    def scaled(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        draw = sampler(rng, draws)
        return lambda rows: draw(rows) * by_row[rows, None]

    return replace(variances, value=variances.value * by_row, sampler=scaled)


def at_period_levels(areas: AreaData, panel: Panel, variances: Variances) -> Variances:
    """Blended variances, moved towards each period's own level."""
    if variances.smoothed is not None:
        smoothed = at_period_levels(areas, panel, variances.smoothed)
        return replace(variances, smoothed=smoothed)
    moved = _at_levels(areas, variances, panel.period_index)
    if moved is variances:
        return variances
    return replace(
        moved, note=f"{moved.note} They were then moved towards each period's own level."
    )


def at_area_levels(areas: AreaData, panel: Panel, variances: Variances) -> Variances:
    """Blended variances, moved towards the level that each area keeps over the periods."""
    return _at_levels(areas, variances, panel.area_index)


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
    if variances.label == "blend":
        areas = with_stand_ins(areas)
    size = areas.n if areas.effective_n is None else areas.effective_n
    unit_variance = panel.grid(variances.value * (1 if size is None else size))
    logs = np.log(np.where(noisy, unit_variance, 1))
    logs = noisy * (logs - logs.sum(axis=0) / np.maximum(noisy.sum(axis=0), 1))
    means = logs.sum(axis=1)[observed] / noisy.sum(axis=1)[observed]
    spread = np.interp(panel.positions, panel.positions[observed], means - means.mean())
    # Periods that differ only by rounding get no power to fit.
    return spread if spread.std() > 1e-6 else np.zeros(len(noisy))
