"""`diagnose`."""

from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.data.neighbours.graph import neighbour_graph
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.diagnostics.findings import Finding, findings_of, gains
from cbp_bayes.errors import InputError
from cbp_bayes.options.spelling import as_flags
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Result, estimates_of
from cbp_bayes.results.labels import by_area
from cbp_bayes.results.parts.split import is_panel, parts_of

LEVEL = 0.05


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
        lines, last = [], ""
        for row in self.findings.itertuples():
            outer = row.Index[:-1] if isinstance(row.Index, tuple) else ()
            if (part := ", ".join(period_names(name)[0] for name in outer)) != last:
                lines.append(last := part)
            text = f"{'!' if row.flagged else ' '} {row.finding} {row.advice}"
            lines.append(fill(text, 98, subsequent_indent="  "))
        return "\n".join(lines)


def _check(estimates: xr.Dataset, links: Any, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    table = by_area(estimates)
    table = table.assign(
        leverage=table.get("leverage", np.nan),
        theta=table.get("unbenchmarked", table["theta"]),
        gain=gains(estimates),
    )
    findings = pd.DataFrame(findings_of(estimates, links, level), columns=Finding._fields)
    findings["advice"] = [
        as_flags(text) if record_of(estimates).command else text for text in findings["advice"]
    ]
    return findings.set_index("check"), table[["direct", "theta", "residual", "leverage", "gain"]]


def diagnose(result: Result, *, neighbours: Any = None) -> Diagnosis:
    """Check a fitted model, with advice for each finding.

    The checks are for the gain in precision, agreement with the direct estimates, outliers,
    leverage, and trends with the areas' size in the residuals' mean and spread. Each test flags
    about 5% of correct models. Stacked fits are checked one by one. A panel is checked in each
    period, and its periods share the 5%.

    Args:
        result: Any result with an area-level regression.
        neighbours: As in `fit`. Adds Moran's test, which says whether a spatial model is worth it.
    """
    estimates = estimates_of(result, stacked=True)
    if "residual" not in estimates:
        raise InputError('this result has no area-level regression to check. Use method="cbp".')
    area, checked, labels = estimates.indexes["area"], [], []
    links = None if neighbours is None else neighbour_graph(neighbours, area.to_numpy()).links
    for group in parts_of(estimates, periods=False):
        periods = [p.estimates for p in parts_of(group.groups) if p.estimates["sampled"].any()]
        for part in periods:
            at = area.get_indexer(part.indexes["area"])
            own = None if links is None else links[at][:, at]
            checked.append(_check(part, own, LEVEL / len(periods)))
            period = {"time": part["time"].to_numpy()[()]} if is_panel(group.estimates) else {}
            labels.append(group.key | period)
    if not labels[0]:
        return Diagnosis(*checked[0])
    keys, names = [tuple(label.values()) for label in labels], list(labels[0])
    tables = zip(*checked, strict=True)
    return Diagnosis(*(pd.concat(parts, keys=keys, names=names) for parts in tables))
