"""The page's tables, as text that its script can search and sort."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.plots.numbers import shown
from cbp_bayes.report.indicators import Indicator
from cbp_bayes.report.text.glossary import glossary

#: The columns that a table can have, in order. The glossary says what each means.
_HEADINGS = {
    "start": "Before", "end": "After", "theta": "Estimate", "lower": "Lower", "upper": "Upper",
    "rmse": "Error", "cv": "CV", "flag": "Flag", "prob_rise": "Chance of a rise", "rank": "Rank",
    "rank_lower": "Rank from", "rank_upper": "Rank to", "exceedance": "Chance above",
    "direct": "Direct", "direct_se": "Direct error", "n": "Sample", "areas": "Areas",
    "region": "Region", "note": "Note",
}  # fmt: skip
#: Rows that a long table shows at first, and adds at a time.
PAGE_ROWS = 200


class HtmlColumn(NamedTuple):
    heading: str
    meaning: str = ""
    kind: str = "text"  # or "number", "flag" or "note"


class HtmlTable(NamedTuple):
    """A table. A long one has only its first rows in the page's markup, and all in `data`."""

    columns: list[HtmlColumn]
    rows: list[tuple[str, ...]]
    length: int
    data: Markup  # JSON for the page's script


def _row_labels(table: pd.DataFrame, names: Mapping[str, str]) -> dict[str, list[str]]:
    """The columns that say what each row is, by heading."""
    if "area" in table:
        codes = [str(code) for code in table["area"].tolist()]
        labels = {"Area": [names.get(code, code) for code in codes]}
        if labels["Area"] != codes:
            labels["Code"] = codes
    else:
        labels = {"Region": [str(name) for name in table["region"]]}
    if "time" in table:
        labels["Period"] = period_names(table["time"].to_numpy())
    return labels


def _shown_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that follow the labels, with a note for each area that has no sample."""
    notes = table.get("note", pd.Series("", table.index))
    if "sampled" in table:
        notes = notes.mask((notes == "") & ~table["sampled"], "no sample")
    columns = table.assign(note=notes).filter(list(_HEADINGS))
    if (notes == "").all():
        del columns["note"]
    if "area" not in table:  # The regions are then the labels.
        del columns["region"]
    return columns


def html_table(
    table: pd.DataFrame, fit: Indicator, most: int, renamed: Mapping[str, tuple[str, str]]
) -> HtmlTable:
    """A flat table of estimates. With over `most` rows, it is shown a page at a time."""
    labels = _row_labels(table, fit.names)
    table = _shown_columns(table)
    meanings = glossary(fit.record)
    columns = [HtmlColumn(heading) for heading in labels]
    cells = list(labels.values())
    text = shown(table, tens=True)
    for name in list(text):
        heading, meaning = renamed.get(name, (_HEADINGS[name], meanings[name]))
        kind = "number" if table[name].dtype.kind in "fi" else "text"
        columns.append(HtmlColumn(heading, meaning, name if name in ("flag", "note") else kind))
        cells.append([str(cell) for cell in text[name]])
    # Rounding makes ties, which the exact order of the estimates breaks.
    order = np.argsort(np.argsort(table["theta"].to_numpy(), kind="stable")).tolist()
    data = {"column": len(labels) + list(table).index("theta"), "order": order}
    first_rows = len(table)
    if first_rows > most:
        data["cells"] = cells
        first_rows = min(most, PAGE_ROWS)
    rows = list(zip(*(column[:first_rows] for column in cells), strict=True))
    # A "<" is escaped so that no cell can end the script element.
    script = json.dumps(data, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")
    return HtmlTable(columns, rows, len(table), Markup(script))
