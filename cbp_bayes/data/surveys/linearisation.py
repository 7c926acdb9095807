"""Linearised variances of the areas' means, for designs that are too deep or too large for svy."""

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.surveys.design import Stage, by_level, crossed, sums
from cbp_bayes.data.surveys.units import Units, deviations


def _one_stage(stage: Stage, units: Units, score: Array, factor: Array) -> Array:
    """Sum over groups of `factor` times the squares of the clusters' totals about their mean.

    A group's only cluster is measured from 0. Clusters that an area does not reach have a total of
    0, so only the cells (area by cluster) and the parts (area by group) that occur are held.
    """
    cell = crossed(units.member, stage.cluster[units.used])
    totals = np.bincount(cell, score)
    cell_area = by_level(cell, units.member)
    cell_group = by_level(cell, stage.stratum[units.used])
    part = crossed(cell_area, cell_group)
    group = by_level(part, cell_group)
    drawn = stage.drawn[group]
    mean = np.where(drawn > 1, np.bincount(part, totals) / drawn, 0)
    squares = np.bincount(part, (totals - mean[part]) ** 2) + (drawn - np.bincount(part)) * mean**2
    return sums(by_level(part, cell_area), factor[group] * squares, len(units.n))


def _strata_reached(stage: Stage, units: Units, among: Mask) -> Array:
    """How many of these strata each area has respondents in."""
    stratum = stage.stratum[units.used]
    part = crossed(units.member, stratum)
    return sums(by_level(part, units.member), among[by_level(part, stratum)], len(units.n))


def linearised_variances(units: Units, stages: tuple[Stage, ...], lonely_psu: str) -> Array:
    """The sum of each stage's variance, times the chance of having reached that stage."""
    _, share, residual = deviations(units)
    variance = np.zeros(len(units.n))
    reached = np.ones(len(stages[0].fraction))
    for depth, stage in enumerate(stages):
        drawn = stage.drawn
        lonely_factor = 1 if depth == 0 and lonely_psu == "adjust" else 0
        factor = np.where(drawn > 1, drawn / np.maximum(drawn - 1, 1), lonely_factor)
        factor *= reached * (1 - stage.fraction)
        stage_variance = _one_stage(stage, units, share * residual, factor)
        if depth == 0 and lonely_psu == "average":
            strata = _strata_reached(stage, units, drawn > 0)
            measured = _strata_reached(stage, units, ~stage.lonely)
            stage_variance *= strata / np.where(measured > 0, measured, np.nan)
        variance += stage_variance
        reached = (reached * stage.fraction)[stage.group]
    return variance
