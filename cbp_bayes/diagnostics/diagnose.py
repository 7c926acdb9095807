"""`diagnose`."""

from dataclasses import dataclass
from textwrap import fill
from typing import Any

import pandas as pd
import xarray as xr

from cbp_bayes.data.neighbours.graph import neighbour_graph
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.diagnostics.findings import findings_of, gains
from cbp_bayes.diagnostics.residuals import before_benchmarking
from cbp_bayes.errors import InputError
from cbp_bayes.messages import phrase
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Result, estimates_of
from cbp_bayes.results.parts.split import is_panel, parts_of

#: The share of correct models that each test flags.
LEVEL = 0.05
_BY_AREA = ["direct", "theta", "residual", "leverage", "gain"]


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What `diagnose` found. Printing it gives the findings in words.

    For stacked fits and panels, each index starts with the group and the period.

    Attributes:
        findings: By `check`: `statistic`, `p_value`, `flagged`, `finding` and `advice`.
        areas: By `area`: `direct`, `theta`, the standardised `residual`, `leverage`, and `gain`,
            which is the direct standard error over the `rmse`. That standard error is the
            modelled one where variances are modelled.
    """

    findings: pd.DataFrame
    areas: pd.DataFrame

    def __repr__(self) -> str:
        lines = []
        previous_part = ""
        for row in self.findings.itertuples():
            keys = row.Index[:-1] if isinstance(row.Index, tuple) else ()
            part = ", ".join(period_names(key)[0] for key in keys)
            if part != previous_part:
                lines.append(part)
                previous_part = part
            text = f"{'!' if row.flagged else ' '} {row.finding} {row.advice}"
            lines.append(fill(text, 98, subsequent_indent="  "))
        return "\n".join(lines)


def _check(estimates: xr.Dataset, links: Any, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The two tables of a `Diagnosis`, for one group in one period."""
    findings = pd.DataFrame(findings_of(estimates, links, level)).set_index("check")
    findings["advice"] = findings["advice"].map(record_of(estimates).worded)
    areas = before_benchmarking(estimates).assign(gain=gains(estimates))
    return findings, areas.reindex(columns=_BY_AREA)


def diagnose(result: Result, *, neighbours: Any = None) -> Diagnosis:
    """Check a fitted model, with advice for each finding.

    The checks are for the gain in precision, agreement with the direct estimates, outliers,
    leverage, trends with the areas' size in the residuals' mean and spread, and the weighted total.
    Each test flags about 5% of correct models, and the last one fewer. Stacked fits are checked one
    by one. A panel is checked in each period, and its periods share the 5%.

    Args:
        result: Any result with an area-level regression.
        neighbours: As in `fit`. Adds Moran's test, which says whether a spatial model is worth it.
    """
    estimates = estimates_of(result, stacked=True)
    if "residual" not in estimates:
        raise InputError(
            phrase('this result has no area-level regression to check. Use {method="cbp"}.')
        )
    codes = estimates["area"].to_index()
    links = None if neighbours is None else neighbour_graph(neighbours, codes.to_numpy()).links
    checked = []
    labels = []
    for group in parts_of(estimates, periods=False):
        periods = [p.estimates for p in parts_of(group.groups) if p.estimates["sampled"].any()]
        for period in periods:
            rows = codes.get_indexer(period["area"].to_index())
            period_links = None if links is None else links[rows][:, rows]
            checked.append(_check(period, period_links, LEVEL / len(periods)))
            time = {"time": period["time"].to_numpy()[()]} if is_panel(group.estimates) else {}
            labels.append(group.key | time)
    names = list(labels[0])
    if not names:
        return Diagnosis(*checked[0])
    keys = [tuple(label.values()) for label in labels]
    tables = zip(*checked, strict=True)
    return Diagnosis(*(pd.concat(parts, keys=keys, names=names) for parts in tables))
