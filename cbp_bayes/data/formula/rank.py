"""Check that the sampled areas can tell a design's coefficients apart."""

from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Mask, triangular_factor
from cbp_bayes.data.formula.terms import parse_terms, respelled
from cbp_bayes.errors import InputError
from cbp_bayes.messages import Text, counted, listing, phrase

_RANK_TOLERANCE = 1e-10
#: A formula with this many terms may be a list of candidates.
_MANY_TERMS = 3


def _null_space(X: Array) -> tuple[Array, Array]:
    """Combinations of the columns, each scaled to length 1, that vanish; and the lengths."""
    R = triangular_factor(X)
    lengths = np.linalg.norm(R, axis=0)
    lengths[lengths == 0] = 1
    _, singular, axes = np.linalg.svd(R / lengths)
    return axes[np.count_nonzero(singular > _RANK_TOLERANCE) :], lengths


def _fault(
    X: Array, names: tuple[str, ...], sampled: Mask, area: Any, used: pd.DataFrame | None
) -> tuple[str, bool]:
    """Why the design cannot be fitted, if so, and whether it is for having too many terms."""
    count = int(sampled.sum())
    if count <= len(names):
        return (
            f"the model has {counted(names, 'coefficient')}, so it needs at least "
            f"{len(names) + 1} areas with an estimate; there are {count}. "
            "Remove terms or add areas."
        ), count > 2
    null, lengths = _null_space(X if count == len(X) else X[sampled])
    if not len(null):
        return "", False
    everywhere = _null_space(X)[0]
    involved = np.abs(everywhere if len(everywhere) else null).max(axis=0) > 1e-7
    terms = listing([repr(name) for name, part in zip(names, involved, strict=True) if part])
    if len(everywhere):
        return (
            f"the terms {terms} are collinear: one is constant or follows from the others. "
            "Remove one from the formula."
        ), True
    stranded = np.abs((X / lengths) @ null.T).max(axis=1) > 1e-7
    levels = [
        f"level {listing(new)} of {name!r}"
        for name, values in ({} if used is None else used).items()
        if values[sampled].nunique() < count
        and len(new := values[stranded & ~values.isin(values[sampled])].unique())
        and values[stranded].isin(new).all()
    ]
    return (
        f"no sampled area informs {' or '.join(levels) or terms}, so there is no prediction for "
        f"{counted(area[stranded])}. Merge the level with another, or remove the term or the areas."
    ), False


def check_rank(
    X: Array, names: tuple[str, ...], sampled: Mask, area: Any, used: pd.DataFrame | None = None
) -> None:
    """Refuse a design whose coefficients the sampled areas cannot tell apart."""
    if fault := _fault(X, names, sampled, area, used)[0]:
        raise InputError(fault)


def rank_fault(
    X: Array,
    names: tuple[str, ...],
    sampled: Mask,
    area: Any,
    used: pd.DataFrame | None = None,
    *,
    terms: str | None = None,
    candidates: bool = False,
) -> Text:
    """As `check_rank`, but if a choice among the terms could mend the fault, return it.

    Only `select` can use such a design, and every other verb refuses it in these words.
    """
    fault, crowded = _fault(X, names, sampled, area, used)
    if not fault:
        return ""
    if terms is None or used is None:
        count = int(np.count_nonzero(np.ptp(X, axis=0)))
    else:
        count = sum(term.degree > 0 for term in parse_terms(respelled(terms, used.columns)))
    if candidates or (crowded and count >= _MANY_TERMS):
        return phrase("{fault} To choose among the terms, use {cb.select}.", fault=fault)
    if crowded and count > 1:
        raise InputError(
            fault + phrase(" To have one chosen by selection, pass {candidates=True}.")
        )
    raise InputError(fault)
