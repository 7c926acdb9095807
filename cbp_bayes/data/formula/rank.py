"""Check that the sampled areas can tell a design's coefficients apart."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Mask, triangular_factor
from cbp_bayes.data.formula.terms import parse_terms, respelled
from cbp_bayes.errors import InputError
from cbp_bayes.messages import Text, counted, listing, phrase

#: With columns of length 1, a singular value below this is zero but for rounding.
_RANK_TOLERANCE = 1e-10
#: A column or a row has a part in a null vector if its entry is above this, and so above rounding.
_ENTRY_TOLERANCE = 1e-7
#: A formula with this many terms may be a list of candidates.
_MANY_TERMS = 3


class _Fault(NamedTuple):
    """Why a design cannot be fitted."""

    text: str
    too_many_terms: bool = False  # whether a choice among the terms could mend it
    factors: tuple[Any, ...] = ()  # the columns with a level that no sampled area has


def _null_space(X: Array) -> tuple[Array, Array]:
    """Combinations of the columns, each scaled to length 1, that vanish; and the lengths."""
    R = triangular_factor(X)
    lengths = np.linalg.norm(R, axis=0)
    lengths[lengths == 0] = 1
    _, singular, axes = np.linalg.svd(R / lengths)
    return axes[np.count_nonzero(singular > _RANK_TOLERANCE) :], lengths


def _unsampled_levels(used: pd.DataFrame, sampled: Mask, unpredicted: Mask) -> dict[Any, Any]:
    """The levels that no sampled area has, in each factor where they explain `unpredicted`."""
    levels = {}
    for name, values in used.items():
        new = values[unpredicted & ~values.isin(values[sampled])].unique()
        repeats = values[sampled].nunique() < sampled.sum()
        if repeats and len(new) and values[unpredicted].isin(new).all():
            levels[name] = new
    return levels


def _fault(
    X: Array, names: tuple[str, ...], sampled: Mask, area: Any, used: pd.DataFrame | None
) -> _Fault | None:
    count = int(sampled.sum())
    if count <= len(names):
        text = (
            f"the model has {counted(names, 'coefficient')}, so it needs at least "
            f"{len(names) + 1} areas with an estimate; there are {count}. "
            "Remove terms or add areas."
        )
        return _Fault(text, too_many_terms=count > 2)
    null, lengths = _null_space(X if count == len(X) else X[sampled])
    if not len(null):
        return None
    collinear = _null_space(X)[0]
    involved = np.abs(collinear if len(collinear) else null).max(axis=0) > _ENTRY_TOLERANCE
    terms = listing([repr(names[j]) for j in np.flatnonzero(involved)])
    if len(collinear):
        text = (
            f"the terms {terms} are collinear: one is constant or follows from the others. "
            "Remove one from the formula."
        )
        return _Fault(text, too_many_terms=True)
    unpredicted = np.abs((X / lengths) @ null.T).max(axis=1) > _ENTRY_TOLERANCE
    levels = {} if used is None else _unsampled_levels(used, sampled, unpredicted)
    shown = " or ".join(f"level {listing(new)} of {name!r}" for name, new in levels.items())
    text = (
        f"no sampled area informs {shown or terms}, so there is no prediction for "
        f"{counted(area[unpredicted])}. Merge the level with another, or remove the term or the "
        "areas."
    )
    return _Fault(text, factors=tuple(levels))


def check_rank(
    X: Array, names: tuple[str, ...], sampled: Mask, area: Any, used: pd.DataFrame | None = None
) -> None:
    """Refuse a design whose coefficients the sampled areas cannot tell apart."""
    if fault := _fault(X, names, sampled, area, used):
        raise InputError(fault.text)


def rank_fault(
    X: Array,
    names: tuple[str, ...],
    sampled: Mask,
    area: Any,
    candidates: bool,
    used: pd.DataFrame | None = None,
    terms: str = "",
    time: str | None = None,
) -> Text:
    """As `check_rank`, but if a choice among the terms could mend the fault, return it.

    Only `select` can use such a design, and every other verb refuses it in these words. A design
    from a formula comes with its `terms`, the columns that they `used`, and any column of `time`.
    """
    fault = _fault(X, names, sampled, area, used)
    if fault is None:
        return ""
    if used is None:
        count = int(np.count_nonzero(np.ptp(X, axis=0)))
    else:
        count = sum(term.degree > 0 for term in parse_terms(respelled(terms, used.columns)))
    text: Text = fault.text
    if candidates or (fault.too_many_terms and count >= _MANY_TERMS):
        return text + phrase(" To choose among the terms, use {cb.select}.")
    if fault.too_many_terms and count > 1:
        text += phrase(" To have one chosen by selection, pass {candidates=True}.")
    if time in fault.factors:
        text += " To forecast, use the period as a number."
    raise InputError(text)
