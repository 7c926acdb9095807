"""The page's tables, as text that its script can search and sort."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.plots.numbers import shown
from cbp_bayes.record import Record
from cbp_bayes.report.text.glossary import glossary

_HEADINGS = {
    "start": "Before", "end": "After", "theta": "Estimate", "lower": "Lower", "upper": "Upper",
    "rmse": "Error", "cv": "CV", "flag": "Flag", "prob_rise": "Chance of a rise", "rank": "Rank",
    "rank_lower": "Rank from", "rank_upper": "Rank to", "exceedance": "Chance above",
    "direct": "Direct", "direct_se": "Direct error", "n": "Sample", "areas": "Areas",
    "region": "Region", "note": "Note",
}  # fmt: skip
#: Rows that a long table shows at first, and adds at a time.
PAGE = 200


class Column(NamedTuple):
    heading: str
    meaning: str
    kind: str  # "text", "number", "flag" or "note"


@dataclass(frozen=True)
class Grid:
    """A table. A long one has only its first rows in the page's markup, and all in `data`."""

    label: str
    columns: list[Column]
    rows: list[tuple[str, ...]]
    count: int
    data: Markup


def _script_safe(value: Any) -> Markup:
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return Markup(text.replace("<", "\\u003c"))


def _names(table: pd.DataFrame, names: Mapping[str, str]) -> dict[str, list[str]]:
    """The columns that say what each row is."""
    if "area" not in table:
        found = {"Region": [str(name) for name in table["region"]]}
    else:
        codes = [str(code) for code in table["area"].tolist()]
        found = {"Area": [names.get(code, code) for code in codes], "Code": codes}
        if found["Area"] == codes:
            del found["Code"]
    return found | ({"Period": period_names(table["time"].to_numpy())} if "time" in table else {})


def grid(
    label: str,
    table: pd.DataFrame,
    names: Mapping[str, str],
    record: Record,
    most: int,
    renamed: Mapping[str, tuple[str, str]] | None = None,
) -> Grid:
    """A flat table of estimates. With over `most` rows, it is shown a page at a time."""
    front, meanings = _names(table, names), glossary(record)
    if "sampled" in table and not table["sampled"].all():
        notes = table.get("note", pd.Series("", table.index))
        table = table.assign(note=notes.mask((notes == "") & ~table["sampled"], "no sample"))
    wanted = [name for name in _HEADINGS if name in table and (name != "region" or "area" in table)]
    wanted = [name for name in wanted if name != "note" or (table["note"] != "").any()]
    text, columns = shown(table[wanted], tens=True), [Column(n, "", "text") for n in front]
    for name in wanted:
        kind = "number" if table[name].dtype.kind in "fi" else "text"
        own = (renamed or {}).get(name, (_HEADINGS[name], meanings[name]))
        columns.append(Column(*own, name if name in ("flag", "note") else kind))
    cells = [*front.values(), *([str(cell) for cell in text[name]] for name in wanted)]
    # Rounding makes ties, which the exact order of the estimates breaks.
    data: dict[str, Any] = {"column": len(front) + wanted.index("theta")}
    data["order"] = np.argsort(np.argsort(table["theta"].to_numpy(), kind="stable")).tolist()
    first = len(table)
    if first > most:
        data["cells"], first = cells, min(most, PAGE)
    rows = list(zip(*(column[:first] for column in cells), strict=True))
    return Grid(label, columns, rows, len(table), _script_safe(data))
