"""A result's warnings, grouped by kind in order of importance."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from cbp_bayes.errors import KINDS, Notice
from cbp_bayes.messages import listing
from cbp_bayes.record import Record
from cbp_bayes.report.indicators import Indicator

_READ = "Read these before publishing."
_REMEDIES = {
    "failed": "These have no estimates. Correct their data and run again.",
    "coverage": "Act on these before publishing, or say beside the figures that they apply.",
    "sampler": "Run again with the settings that are named before publishing.",
    "totals": "A total among its own parts distorts the model. Leave such rows out.",
    "reading": "Check that this is how the publisher meant the file to be read.",
    "data": "Check these values against their source.",
    "design": "Check this against the survey's documentation.",
    "model": "See whether the advised change alters the estimates that matter.",
    "areas": "Publish these areas with a footnote. See the table's notes too.",
    "display": "The estimates are not affected.",
}


class WarningGroup(NamedTuple):
    """The warnings of one kind."""

    kind: str
    heading: str
    remedy: str
    texts: list[str]


def _capitalised(text: str) -> str:
    """A sentence may open with a column's or an option's name, which keeps its case."""
    return text[0].upper() + text[1:] if re.match("[a-z]+ ", text) else text


def notices(
    warnings: Iterable[Notice], record: Record, names: Mapping[str, str]
) -> list[WarningGroup]:
    """Each kind that has warnings, with areas by name. Warnings of no kind come last."""
    by_kind: dict[str, list[str]] = {kind: [] for kind in (*KINDS, "")}
    for notice in dict.fromkeys(warnings):
        text = notice.body.render(record.command is not None, names)
        by_kind[notice.kind].append(_capitalised(text))
    return [
        WarningGroup(kind, KINDS.get(kind, "Other warnings"), _REMEDIES.get(kind, _READ), texts)
        for kind, texts in by_kind.items()
        if texts
    ]


def noted_areas(indicator: Indicator) -> list[tuple[str, int, str]]:
    """Each note in the table, from the commonest, with the number of its rows and their names."""
    if "note" not in indicator.table:
        return []
    notes = indicator.table["note"]
    notes = notes[notes != ""]
    rows = []
    for note, group in notes.groupby(notes.to_numpy(), sort=False):
        names = [indicator.names[str(code)] for code in group.index.unique("area")]
        rows.append((str(note), len(group), listing(names, most=300)))
    return sorted(rows, key=lambda row: -row[1])
