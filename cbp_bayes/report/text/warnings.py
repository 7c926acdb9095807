"""A result's warnings, grouped by kind in order of importance."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from cbp_bayes.errors import KINDS, Notice
from cbp_bayes.messages import listing
from cbp_bayes.options.spelling import as_flags
from cbp_bayes.record import Record

_REMEDIES = {
    "failed": "These have no estimates. Correct their data and run again.",
    "coverage": "Act on these before publishing, or say beside the figures that they apply.",
    "sampler": "Run again with the settings that are named before publishing.",
    "totals": "A total among its own parts distorts the model. Leave such rows out.",
    "reading": "Check that this is how the publisher meant the file to be read.",
    "data": "Check these values against their source.",
    "design": "Check this against the survey's documentation.",
    "model": "See whether the advised change alters the estimates that matter.",
    "areas": "Publish these areas with a footnote. The table has a note beside each.",
    "display": "The estimates are not affected.",
    "": "Read these before publishing.",
}


@dataclass(frozen=True)
class Notices:
    """The warnings of one kind."""

    kind: str
    heading: str
    remedy: str
    texts: list[str]


def notices(warnings: Iterable[Notice], record: Record, names: Mapping[str, str]) -> list[Notices]:
    """Each kind that has warnings, with areas by name. Warnings of no kind come last."""
    found: dict[str, list[str]] = {kind: [] for kind in (*KINDS, "")}
    for notice in dict.fromkeys(warnings):
        text = notice.body.render(record.command is not None, names)
        text = as_flags(text) if record.command else text
        # A sentence may open with a column's or an option's name, which keeps its case.
        found[notice.kind].append(text[0].upper() + text[1:] if re.match("[a-z]+ ", text) else text)
    return [
        Notices(kind, KINDS.get(kind, "Other warnings"), _REMEDIES.get(kind, _REMEDIES[""]), texts)
        for kind, texts in found.items()
        if texts
    ]


def noted_areas(notes: pd.Series, names: pd.Index, most: int = 300) -> list[tuple[str, int, str]]:
    """Each note in a table, from the commonest, with the number of its rows and their names."""
    marked = (notes != "").to_numpy()
    groups = pd.Series(names.to_numpy()[marked]).groupby(notes.to_numpy()[marked], sort=False)
    found = [(str(note), len(own), listing(own.unique(), most)) for note, own in groups]
    return sorted(found, key=lambda item: -item[1])
