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
        found = [column(table, name) for name in _listed(by)]
        if len({values.name for values in found}) != len(found) or not found:
            raise InputError(f"by= must name one or more different columns; got {by!r}.")
        if not len(table):
            raise InputError("the table has no rows. Check the file or the filter that made it.")
        codes = [area_codes(values, f"column {values.name!r}", unique=False) for values in found]
        member, texts = pd.MultiIndex.from_arrays([keys(c) for c in codes]).factorize()
        rows: list[Any] = np.split(
            np.argsort(member, kind="stable"), np.cumsum(np.bincount(member))[:-1]
        )
        first = [at[0] for at in rows]
        return cls([str(v.name) for v in found], [c[first] for c in codes], list(texts), rows)

    @property
    def names(self) -> list[str]:
        """For example, 'sex F, year 2020'."""
        pairs = (zip(self.columns, texts, strict=True) for texts in self.texts)
        return [", ".join(map(" ".join, own)) for own in pairs]

    def shares(self, other: Any, what: str) -> list[Any]:
        """Each group's rows of another table, as far as that has the columns that name groups."""
        if other is None:
            return [None] * len(self.texts)
        table = as_frame(other, what)
        shared = [at for at, name in enumerate(self.columns) if tidy(name) in map(tidy, table)]
        if not shared:
            return [other] * len(self.texts)
        theirs = self.of(table, [self.columns[at] for at in shared])
        rows = dict(zip(theirs.texts, theirs.rows, strict=True))
        return [table.iloc[rows.get(tuple(own[at] for at in shared), [])] for own in self.texts]


def _posteriors(variances: Any, grouping: Grouping) -> list[Any]:
    """Each group's own part of a result that gives the sampling variances."""
    if not is_stacked(variances):
        warn(
            "every group takes its variances from the one fit given as variances=. For each "
            "group's own, pass a result of cb.estimate_by.",
            "model",
        )
        return [variances] * len(grouping.texts)
    own = {tuple(part.key.values()): part.groups for part in parts_of(variances, periods=False)}
    for texts, name in zip(grouping.texts, grouping.names, strict=True):
        if texts not in own:
            raise InputError(f"the result given as variances= has no fit for {name}. Add it.")
    return [own[texts] for texts in grouping.texts]


def with_links(plan: Plan, table: pd.DataFrame) -> Plan:
    """With the neighbours as pairs of codes: a matrix goes by the whole table's order of areas."""
    if plan.options.get("neighbours") is None:
        return plan
    codes = table_codes(as_frame(plan.data.get("population", table)), plan.data["area"])[0]
    links = as_links(plan.options["neighbours"], keys(codes).unique())
    return replace(plan, options=plan.options | {"neighbours": links})


def _without(links: Links, absent: pd.Index) -> Links:
    """Without the areas that only other groups have, which would be taken for mistyped codes."""
    held = ~links.codes.isin(absent)
    kept, places = held[links.first] & held[links.second], np.cumsum(held) - 1
    weights = None if links.weights is None else links.weights[kept]
    first, second = places[links.first[kept]], places[links.second[kept]]
    return replace(links, codes=links.codes[held], first=first, second=second, weights=weights)


def plans_by_group(
    plan: Plan, frame: Any, table: pd.DataFrame, grouping: Grouping
) -> list[tuple[Plan, Any]]:
    """Each group's plan, and what it fits. `table` has the rows of `frame`."""
    for role in ("area", "time"):
        if {tidy(name) for name in _listed(plan.data.get(role))} <= set(
            map(tidy, grouping.columns)
        ):
            raise InputError(f"by= and {role}= name the same column. Leave out by=.")
    plan, variances = with_links(plan, table), plan.options.get("variances", "auto")
    posteriors = None if isinstance(variances, str) else _posteriors(variances, grouping)
    covariates = grouping.shares(plan.covariates, "the covariate table")
    populations = grouping.shares(plan.data.get("population"), "the population table")
    domains = is_sample(frame) or any(name in plan.data for name in _DESIGN)
    links, found = plan.options.get("neighbours"), []
    lists_areas = links is not None and plan.covariates is None and "population" not in plan.data
    codes = keys(table_codes(table, plan.data["area"])[0] if lists_areas else [])
    for at, rows in enumerate(grouping.rows):
        data = plan.data | ({} if populations[at] is None else {"population": populations[at]})
        options = plan.options | ({"variances": posteriors[at]} if posteriors else {})
        if len(codes):
            options["neighbours"] = _without(options["neighbours"], codes.difference(codes[rows]))
        if domains:
            data["domain"] = np.isin(np.arange(len(table)), rows)
        own = replace(plan, data=data, options=options, covariates=covariates[at])
        found.append((own, frame if domains else table.iloc[rows]))
    return found
