"""Strata, clusters and sampling fractions, stage by stage."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.data.surveys.units import UNITS
from cbp_bayes.data.tables.area_codes import area_codes
from cbp_bayes.data.tables.numbers import parse
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import column, keys
from cbp_bayes.messages import arg, counted, phrase


@dataclass(frozen=True, eq=False)
class Stage:
    """Clusters drawn within groups: the strata at first, and then the last stage's clusters."""

    cluster: Index  # by respondent, numbered from 0
    group: Index  # by cluster
    fraction: Array  # by group: the share of its clusters that was drawn, or 0 if unknown

    @classmethod
    def of(cls, group: Index, cluster: Index) -> "Stage":
        """From each respondent's group, and cluster within it, with no sampling fraction."""
        cluster = crossed(group, cluster)
        return cls(cluster, by_level(cluster, group), np.zeros(group.max() + 1))

    @property
    def drawn(self) -> Index:
        """The number of clusters in each group."""
        return np.bincount(self.group, minlength=len(self.fraction))

    @property
    def lonely(self) -> Mask:
        """The groups whose one cluster was not certain to be drawn."""
        return (self.drawn == 1) & (self.fraction < 1)

    def by_respondent(self, values: Any) -> Any:
        """Values by group, for each respondent."""
        return values[self.group[self.cluster]]


def crossed(first: Index, second: Index) -> Index:
    """A number from 0 for each pair of levels that occurs."""
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]


def by_level(level: Index, values: Any) -> Any:
    """One value for each level, where the rows of a level agree."""
    found = np.zeros(level.max() + 1, dtype=values.dtype)
    found[level] = values
    return found


def sums(level: Index, values: Any, count: int = 0) -> Array:
    """The total for each level, along the last axis."""
    return np.apply_along_axis(lambda row: np.bincount(level, row, count), -1, values)


def listed(names: Any) -> list[Any]:
    """An option that takes one name or several, as a list."""
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def levels(table: pd.DataFrame, names: Any, option: str) -> Index:
    """Each respondent's level of these columns together, numbered from 0."""
    level: Index = np.zeros(len(table), dtype=np.int64)
    for name in listed(names):
        where = phrase("column {name!r}, given as {option},", name=name, option=arg(option))
        values = column(table, name, UNITS)
        try:
            member, distinct = pd.factorize(area_codes(values, "", unique=False))
        except InputError as error:
            raise InputError(where + error.message) from None
        if distinct.dtype.kind == "O":
            member = pd.factorize(keys(distinct))[0][member]
        level = crossed(level, member)
    return level


def spoken(table: pd.DataFrame, names: list[Any], level: Index, which: Mask) -> list[str]:
    """What a message calls these levels."""
    rows = by_level(level, np.arange(len(level)))[which]
    parts = [keys(column(table, name).iloc[rows]) for part in names for name in listed(part)]
    return ["/".join(row) for row in zip(*parts, strict=True)] or ["the whole sample"]


def _fractions(table: pd.DataFrame, name: Any, stage: Stage, above: list[Any]) -> Array:
    """From population counts, or from fractions if no value is above 1."""
    values, group = parse(column(table, name, UNITS))[0], stage.group[stage.cluster]
    count, noun = by_level(group, values), "cluster" if len(above) > 1 else "stratum"

    def refuse(bad: Mask, fault: str) -> None:
        if bad.any():
            where = counted(spoken(table, above, group, bad), noun).replace("stratums", "strata")
            raise InputError(
                phrase(
                    "column {name!r}, given as {fpc=}, {fault} {where}. It must hold the "
                    "number of sampling units in the population of each {noun}, or the "
                    "fraction that was drawn.",
                    name=name,
                    fault=fault,
                    where=where,
                    noun=noun,
                )
            )

    refuse(np.bincount(group, ~(values > 0)) > 0, "is missing, zero or negative in")
    refuse(np.bincount(group, ~np.isclose(values, count[group], atol=0)) > 0, "varies within")
    if count.max() <= 1 and count.min() < 1:
        return count
    refuse(count < stage.drawn, "is below the sample size in")
    return stage.drawn / count


def read_stages(table: pd.DataFrame, strata: Any, psu: Any, fpc: Any) -> tuple[Stage, ...]:
    """The stages that add to the variance. Without `psu`, respondents were drawn one by one."""
    clusters, sizes = listed(psu), listed(fpc)
    if len(sizes) > len(clusters) + 1:
        raise InputError(
            phrase(
                "{fpc=} names {count} columns, one for each stage, and {psu=} only "
                "{other_count}. Give a column of clusters for each stage; the last may be"
                " left out if it drew respondents.",
                count=len(sizes),
                other_count=len(clusters),
            )
        )
    stages, group = [], levels(table, strata, "strata")
    for depth in range(max(len(clusters), len(sizes), 1)):
        named = depth < len(clusters)
        stage = Stage.of(
            group,
            levels(table, [*listed(clusters[depth])], "psu") if named else np.arange(len(table)),
        )
        if depth < len(sizes):
            fraction = _fractions(table, sizes[depth], stage, [strata, *clusters[:depth]])
            stage = Stage(stage.cluster, stage.group, fraction)
        stages.append(stage)
        group = stage.cluster
    # A stage that was drawn with replacement carries the variance of all later ones.
    return tuple(stages[: len(sizes) + 1])


def implied_weights(stages: tuple[Stage, ...]) -> Array:
    """The inverse of each respondent's chance of being drawn."""
    known = [stage.by_respondent(stage.fraction) for stage in stages if stage.fraction.any()]
    return 1 / np.prod(known, axis=0)


def first_random_stage(stages: tuple[Stage, ...]) -> tuple[Index, Index, Array, Array]:
    """By respondent: the stratum, the PSU, its fraction, and the fraction of all later stages.

    A PSU that was certain to be drawn is a stratum, and its own clusters are the PSUs.
    """
    fractions = np.array([stage.by_respondent(stage.fraction) for stage in stages])
    random = fractions < 1
    depth, rows = random.argmax(axis=0), np.arange(fractions.shape[1])
    groups = np.array([stage.group[stage.cluster] for stage in stages])[depth, rows]
    clusters = np.array([stage.cluster for stage in stages])[depth, rows]
    later = np.where(np.arange(len(stages))[:, None] > depth, fractions, 1).prod(axis=0)
    return crossed(depth, groups), crossed(depth, clusters), fractions[depth, rows], later
