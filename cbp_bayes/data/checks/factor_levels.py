"""The levels of a category, and spellings of one level that would pass for two."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Mask
from cbp_bayes.messages import counted, listing, named_areas


def one_form(values: pd.Series, sort: bool = False) -> pd.Series:
    """Categories with the Unicode forms of a name made one. `sort` orders them afresh."""
    levels = list(values.cat.categories)
    composed = [unicodedata.normalize("NFC", v) if isinstance(v, str) else v for v in levels]
    if composed == levels:
        return values
    merged = sorted(set(composed)) if sort else list(dict.fromkeys(composed))
    renamed = values.astype(object).map(dict(zip(levels, composed, strict=True)))
    return renamed.astype(pd.CategoricalDtype(merged, values.cat.ordered))


def _bare(level: str) -> str:
    """A name without case, accents, spaces or punctuation. Signs by numbers have a meaning."""
    text = unicodedata.normalize("NFKD", level).casefold().strip()
    if any(letter.isdigit() for letter in text):
        return "".join(text.replace("–", "-").split())
    letters = "".join(c for c in text if unicodedata.category(c)[0] in "LS" or _is_vowel_sign(c))
    if not letters:
        return text
    return f"{letters}-" if text.endswith("-") else letters  # a grade such as A- keeps its sign


def _is_vowel_sign(character: str) -> bool:
    """Whether a mark is part of a word's spelling, as in Indic scripts, and not an accent."""
    return unicodedata.category(character)[0] == "M" and not "\u0300" <= character <= "\u036f"


def doubtful_levels(name: str, values: pd.Series, area: Any, sampled: Mask | None) -> Iterator[Any]:
    """Levels that look like one another, and levels that hold one sampled area."""
    spellings = defaultdict(list)
    for level in values.unique():
        if isinstance(level, str):
            spellings[_bare(level)].append(level)
    alike = [levels for levels in spellings.values() if len(levels) > 1]
    if alike:
        shown = listing([" and ".join(map(repr, levels)) for levels in alike], 4)
        yield (
            f"column {name!r} has levels that differ only in case, accents or punctuation: "
            f"{shown}. They are fitted as different categories. If they are one, spell them alike."
        )
    if sampled is None:
        return
    rows = pd.DataFrame({"level": values.to_numpy(), "area": np.asarray(area)})[sampled]
    if len(rows) != rows["area"].nunique():
        rows = rows.drop_duplicates()
    reported = [level for levels in alike for level in levels]
    alone = rows[~rows["level"].duplicated(keep=False) & ~rows["level"].isin(reported)]
    # An effect for every area, as in a panel, is meant.
    if 0 < len(alone) < len(rows):
        shown = counted([repr(level) for level in alone["level"]], "level")
        yield (
            f"column {name!r} has {shown} with one sampled area, so "
            + named_areas(alone["area"].tolist())
            + " can borrow nothing from the others. Correct the level if it is misspelt, or merge "
            "it with another."
        )
