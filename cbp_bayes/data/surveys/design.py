"""Strata, clusters and sampling fractions, stage by stage, and the variances that they give."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.data.surveys.units import UNITS, Units, deviations
from cbp_bayes.data.tables.area_codes import area_codes
from cbp_bayes.data.tables.numbers import parse
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import column, keys
from cbp_bayes.messages import arg, counted, phrase


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """The arguments of `from_units` that describe how the respondents were drawn."""

    area: Any
    weights: Any
    strata: Any
    psu: Any
    fpc: Any
    lonely_psu: str | None
    replicates: Any
    replicate_method: Any
    fay: float | None
    replicate_scale: Any
    replicate_centre: str | None
    replicate_factors: bool
    sample: Any = None  # the `svy.Sample` that they were read from


@dataclass(frozen=True, eq=False)
class Stage:
    """Clusters drawn within groups: the strata at first, and then the last stage's clusters."""

    cluster: Index  # by respondent, numbered from 0
    group: Index  # by cluster
    fraction: Array  # by group: the share of its clusters that was drawn, or 0 if unknown

    @property
    def stratum(self) -> Index:
        """Each respondent's group, which is a stratum for this stage."""
        return self.group[self.cluster]

    @property
    def drawn(self) -> Index:
        """The number of clusters in each group."""
        return np.bincount(self.group, minlength=len(self.fraction))

    @property
    def lonely(self) -> Mask:
        """The groups whose one cluster was not certain to be drawn."""
        return (self.drawn == 1) & (self.fraction < 1)


def crossed(first: Index, second: Index) -> Index:
    """A number from 0 for each pair of levels that occurs."""
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]


def by_level(level: Index, values: Any) -> Any:
    """One value for each level, where the rows of a level agree."""
    level_values = np.zeros(level.max() + 1, dtype=values.dtype)
    level_values[level] = values
    return level_values


def sums(level: Index, values: Any, count: int = 0) -> Array:
    """The total for each level, along the last axis."""
    return np.apply_along_axis(lambda row: np.bincount(level, row, count), -1, values)


def listed(names: Any) -> list[Any]:
    """An option that takes one name or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def named_groups(
    table: pd.DataFrame, columns: list[Any], stage: Stage, which: Mask, noun: str
) -> str:
    """Count some groups of a stage, and name them by their values in these columns."""
    rows = by_level(stage.stratum, np.arange(len(table)))[which]
    parts = [keys(column(table, name).iloc[rows]) for part in columns for name in listed(part)]
    names = ["/".join(row) for row in zip(*parts, strict=True)] or ["the whole sample"]
    return counted(names, noun)


def _levels(table: pd.DataFrame, names: Any, option: str) -> Index:
    """Each respondent's level of these columns together, numbered from 0."""
    level: Index = np.zeros(len(table), dtype=np.int64)
    for name in listed(names):
        where = f"column {name!r}, given as " + arg(option) + ","
        values = column(table, name, UNITS)
        try:
            member, distinct = pd.factorize(area_codes(values, "", unique=False))
        except InputError as error:
            raise InputError(where + error.message) from None
        if distinct.dtype.kind == "O":
            member = pd.factorize(keys(distinct))[0][member]
        level = crossed(level, member)
    return level


def _fractions(table: pd.DataFrame, name: Any, stage: Stage, grouping: list[Any]) -> Array:
    """Each group's sampling fraction, from population counts or, if none is above 1, as given.

    `grouping` has the columns of the strata and of all earlier stages.
    """
    values = parse(column(table, name, UNITS))[0]
    group = stage.stratum
    count = by_level(group, values)
    noun = "cluster" if len(grouping) > 1 else "stratum"

    def refuse(bad: Mask, fault: str) -> None:
        if bad.any():
            groups = named_groups(table, grouping, stage, bad, noun)
            raise InputError(
                f"column {name!r}, given as " + arg("fpc") + f", {fault} {groups}. "
                f"It must hold the number of sampling units in the population of each {noun}, or "
                "the fraction that was drawn."
            )

    refuse(np.bincount(group, ~(values > 0)) > 0, "is missing, zero or negative in")
    refuse(np.bincount(group, ~np.isclose(values, count[group], atol=0)) > 0, "varies within")
    if count.max() <= 1 and count.min() < 1:
        return count
    refuse(count < stage.drawn, "is below the sample size in")
    return stage.drawn / count


def read_stages(table: pd.DataFrame, design: SurveyDesign) -> tuple[Stage, ...]:
    """The stages that add to the variance. Without `psu`, respondents were drawn one by one."""
    psu = listed(design.psu)
    fpc = listed(design.fpc)
    if len(fpc) > len(psu) + 1:
        text = phrase(
            "{fpc=} names {sizes} columns, one for each stage, and {psu=} only {clusters}. Give a "
            "column of clusters for each stage; the last may be left out if it drew respondents.",
            sizes=len(fpc),
            clusters=len(psu),
        )
        raise InputError(text)
    stages = []
    group = _levels(table, design.strata, "strata")
    for depth in range(max(len(psu), len(fpc), 1)):
        drawn = _levels(table, psu[depth], "psu") if depth < len(psu) else np.arange(len(table))
        cluster = crossed(group, drawn)
        stage = Stage(cluster, by_level(cluster, group), np.zeros(group.max() + 1))
        if depth < len(fpc):
            fraction = _fractions(table, fpc[depth], stage, [design.strata, *psu[:depth]])
            stage = replace(stage, fraction=fraction)
        stages.append(stage)
        group = cluster
    # A stage that was drawn with replacement carries the variance of all later ones.
    return tuple(stages[: len(fpc) + 1])


def implied_weights(stages: tuple[Stage, ...]) -> Array:
    """The inverse of each respondent's chance of being drawn."""
    known = [stage.fraction[stage.stratum] for stage in stages if stage.fraction.any()]
    return 1 / np.prod(known, axis=0)


def first_random_stage(stages: tuple[Stage, ...]) -> tuple[Index, Index, Array, Array]:
    """By respondent: the stratum, the PSU, its fraction, and the fraction of all later stages.

    A PSU that was certain to be drawn is a stratum, and its own clusters are the PSUs.
    """
    fractions = np.array([stage.fraction[stage.stratum] for stage in stages])
    depth = (fractions < 1).argmax(axis=0)
    rows = np.arange(len(depth))
    groups = np.array([stage.stratum for stage in stages])[depth, rows]
    clusters = np.array([stage.cluster for stage in stages])[depth, rows]
    later = np.where(np.arange(len(stages))[:, None] > depth, fractions, 1).prod(axis=0)
    return crossed(depth, groups), crossed(depth, clusters), fractions[depth, rows], later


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
    """The sum of each stage's variance, times the chance of having reached that stage.

    This serves the designs that are too deep or too large for svy.
    """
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
