"""A result's warnings, grouped by kind in order of importance."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cbp_bayes.errors import KINDS, listing
from cbp_bayes.options.spelling import worded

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
_LISTED = re.compile(r"(?<=\d area \()[^()]*(?=\))|(?<=\d areas \()[^()]*(?=\))")
_MORE = re.compile(r" and [\d,]+ more$")


@dataclass(frozen=True)
class Notices:
    """The warnings of one kind."""

    kind: str
    heading: str
    remedy: str
    texts: list[str]


def _by_name(text: str, names: Mapping[str, str]) -> str:
    """With the areas that the message lists by code named instead."""

    def named(match: re.Match[str]) -> str:
        codes = _MORE.sub("", match[0])
        listed = [names.get(code, code) for code in codes.split(", ")]
        return ("; " if "," in "".join(listed) else ", ").join(listed) + match[0][len(codes) :]

    return _LISTED.sub(named, text)


def notices(
    messages: Iterable[str], attrs: Mapping[str, Any], names: Mapping[str, str]
) -> list[Notices]:
    """Each kind that has warnings. Those saved before warnings had kinds come last."""
    found: dict[str, list[str]] = {kind: [] for kind in (*KINDS, "")}
    for message in dict.fromkeys(messages):
        kind, _, text = message.partition(": ")
        kind, text = (kind, text) if kind in KINDS else ("", message)
        text = _by_name(worded(text, attrs), names)
        found[kind].append(text[:1].upper() + text[1:] if re.match("[a-z]+ ", text) else text)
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
