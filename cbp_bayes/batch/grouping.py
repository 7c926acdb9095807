"""Find the groups of a long table, and give each its share of the other inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cbp_bayes.batch.plan import Plan
from cbp_bayes.core.arrays import Index
from cbp_bayes.data.neighbours.forms import as_links
from cbp_bayes.data.surveys.svy_adapter import is_sample
from cbp_bayes.data.tables.area_codes import area_codes, as_frame, table_codes
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import column, keys, tidy
from cbp_bayes.files.geo.adjacency import Links
from cbp_bayes.messages import arg, phrase
from cbp_bayes.results.parts.split import is_stacked, parts_of

#: With any of these, a group's errors depend on the respondents outside it.
_DESIGN = ("strata", "psu", "fpc", "replicates")


def _listed(names: Any) -> list[Any]:
    return list(names) if isinstance(names, list | tuple) else [names]


@dataclass(frozen=True)
class Grouping:
    """The groups of a table, in order of first appearance."""

    columns: list[str]
    labels: list[np.ndarray]  # for each column, its value in each group
    texts: list[tuple[str, ...]]  # for each group, the text by which its values are matched
    rows: list[Index]

    @classmethod
    def of(cls, table: pd.DataFrame, by: str | Sequence[str]) -> Self:
        columns = [column(table, name) for name in _listed(by)]
        if not columns or len({cells.name for cells in columns}) != len(columns):
            raise InputError(arg("by") + f" must name one or more different columns; got {by!r}.")
        if not len(table):
            raise InputError("the table has no rows. Check the file or the filter that made it.")
        codes = [area_codes(cells, f"column {cells.name!r}", unique=False) for cells in columns]
        member, texts = pd.MultiIndex.from_arrays(list(map(keys, codes))).factorize()
        ends = np.cumsum(np.bincount(member))
        rows: list[Any] = np.split(np.argsort(member, kind="stable"), ends[:-1])
        first_rows = [group[0] for group in rows]
        labels = [values[first_rows] for values in codes]
        return cls([str(cells.name) for cells in columns], labels, list(texts), rows)

    @property
    def names(self) -> list[str]:
        """Each group's name, such as 'sex F, year 2020'."""
        return [
            ", ".join(map(" ".join, zip(self.columns, texts, strict=True))) for texts in self.texts
        ]

    def has_column(self, name: Any) -> bool:
        return tidy(name) in map(tidy, self.columns)

    def shares(self, other: Any, what: str) -> list[Any]:
        """Each group's rows of another table, as far as that has the columns that name groups."""
        if other is None:
            return [None] * len(self.texts)
        table = as_frame(other, what)
        shared = [i for i, name in enumerate(self.columns) if tidy(name) in map(tidy, table)]
        if not shared:
            return [other] * len(self.texts)
        theirs = self.of(table, [self.columns[i] for i in shared])
        rows = dict(zip(theirs.texts, theirs.rows, strict=True))
        return [table.iloc[rows.get(tuple(texts[i] for i in shared), [])] for texts in self.texts]


def _posteriors(variances: Any, grouping: Grouping) -> list[Any]:
    """Each group's own part of a result that gives the sampling variances."""
    if not is_stacked(variances):
        message = phrase(
            "every group takes its variances from the one fit given as {variances=}. For each "
            "group's own, pass a result of {cb.estimate_by}."
        )
        warn(message, "model")
        return [variances] * len(grouping.texts)
    fits = {tuple(part.key.values()): part.groups for part in parts_of(variances, periods=False)}
    for texts, name in zip(grouping.texts, grouping.names, strict=True):
        if texts not in fits:
            raise InputError(
                phrase("the result given as {variances=} has no fit for {name}. Add it.", name=name)
            )
    return [fits[texts] for texts in grouping.texts]


def with_links(plan: Plan, table: pd.DataFrame) -> Plan:
    """The plan with its neighbours as pairs of codes, as a matrix fits only the whole table."""
    if plan.options.get("neighbours") is None:
        return plan
    codes = table_codes(as_frame(plan.data.get("population", table)), plan.data["area"])[0]
    links = as_links(plan.options["neighbours"], keys(codes).unique())
    return replace(plan, options=plan.options | {"neighbours": links})


def _without_areas(links: Links, absent: pd.Index) -> Links:
    """The links less the areas that only other groups have, which would look like typing errors."""
    present = ~links.codes.isin(absent)
    kept = present[links.first] & present[links.second]
    new_index = np.cumsum(present) - 1
    return replace(
        links,
        codes=links.codes[present],
        first=new_index[links.first[kept]],
        second=new_index[links.second[kept]],
        weights=None if links.weights is None else links.weights[kept],
    )


def plans_by_group(
    plan: Plan, frame: Any, table: pd.DataFrame, grouping: Grouping
) -> list[tuple[Plan, Any]]:
    """Each group's plan, and what it fits. `table` has the rows of `frame`."""
    for role in ("area", "time"):
        if all(map(grouping.has_column, _listed(plan.data.get(role)))):
            raise InputError(
                phrase("{by=} and {role} name the same column. Leave out {by=}.", role=arg(role))
            )
    plan = with_links(plan, table)
    variances = plan.options.get("variances", "auto")
    posteriors = None if isinstance(variances, str) else _posteriors(variances, grouping)
    covariates = grouping.shares(plan.covariates, "the covariate table")
    populations = grouping.shares(plan.data.get("population"), "the population table")
    as_domains = is_sample(frame) or any(name in plan.data for name in _DESIGN)
    links = plan.options.get("neighbours")
    # With no second table to list the areas, a group has only those in its own rows.
    codes = None
    if links is not None and plan.covariates is None and "population" not in plan.data:
        codes = keys(table_codes(table, plan.data["area"])[0])
    tasks = []
    for group, rows in enumerate(grouping.rows):
        data = dict(plan.data)
        options = dict(plan.options)
        if "population" in data:
            data["population"] = populations[group]
        if as_domains:
            data["domain"] = np.isin(np.arange(len(table)), rows)
        if posteriors:
            options["variances"] = posteriors[group]
        if links is not None and codes is not None:
            options["neighbours"] = _without_areas(links, codes.difference(codes[rows]))
        group_plan = replace(plan, data=data, options=options, covariates=covariates[group])
        tasks.append((group_plan, frame if as_domains else table.iloc[rows]))
    return tasks
