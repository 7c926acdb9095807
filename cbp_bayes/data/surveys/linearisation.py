"""Linearised variances of the areas' means, for designs that are too deep or too large for svy."""

import numpy as np

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.data.surveys.design import Stage, by_level, crossed, sums
from cbp_bayes.data.surveys.units import Units, deviations


def _one_stage(stage: Stage, units: Units, score: Array, factor: Array, centred: Mask) -> Array:
    """Sum over groups of `factor` times the squares of the clusters' totals about their mean.

    Clusters that an area does not reach have a total of 0, so only the cells that occur are held.
    """
    cluster = stage.cluster[units.used]
    cell = crossed(units.member, cluster)
    totals, area = np.bincount(cell, score), by_level(cell, units.member)
    group = stage.group[by_level(cell, cluster)]
    part = crossed(area, group)
    group, area = by_level(part, group), by_level(part, area)
    drawn = stage.drawn[group]
    mean = np.where(centred[group], np.bincount(part, totals) / drawn, 0)
    squares = np.bincount(part, (totals - mean[part]) ** 2) + (drawn - np.bincount(part)) * mean**2
    return sums(area, factor[group] * squares, len(units.n))


def _strata_reached(units: Units, stratum: Index, among: Mask) -> Array:
    part = crossed(units.member, stratum)
    counted = among[by_level(part, stratum)]
    return sums(by_level(part, units.member), counted, len(units.n))


def linearised_variances(units: Units, stages: tuple[Stage, ...], lonely_psu: str) -> Array:
    """Each stage's variance, times the chance of having reached it."""
    _, share, gap = deviations(units)
    variance, reached = np.zeros(len(units.n)), np.ones(len(stages[0].fraction))
    for depth, stage in enumerate(stages):
        drawn, adjusted = stage.drawn, depth == 0 and lonely_psu == "adjust"
        factor = np.where(drawn > 1, drawn / np.maximum(drawn - 1, 1), adjusted)
        factor *= reached * (1 - stage.fraction)
        found = _one_stage(stage, units, share * gap, factor, drawn > 1)
        if depth == 0 and lonely_psu == "average":
            stratum = stage.group[stage.cluster[units.used]]
            every, sound = (_strata_reached(units, stratum, m) for m in (drawn > 0, ~stage.lonely))
            found *= every / np.where(sound > 0, sound, np.nan)
        variance += found
        reached = (reached * stage.fraction)[stage.group]
    return variance
