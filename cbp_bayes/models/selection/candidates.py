"""The terms of a formula as candidates: their columns of X, and which of them need others."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.parser.types import Term

from cbp_bayes.core.arrays import Index, Mask
from cbp_bayes.core.selection.search import Space
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.formula.design_matrix import split_formula
from cbp_bayes.data.formula.terms import factor_columns, parse_terms, respelled, term_text
from cbp_bayes.errors import InputError
from cbp_bayes.messages import arg, listing, phrase, suggestion


@dataclass(frozen=True)
class Candidates(Space):
    """The models that a design's terms allow, the intercept among them."""

    names: tuple[str, ...]
    constant: Mask  # the term that is the intercept, if any

    def chosen(self, model: Mask) -> tuple[str, ...]:
        """A model's terms, without the intercept."""
        return tuple(self.names[term] for term in np.flatnonzero(model & ~self.constant))

    def formula(self, full: str, model: Mask) -> str:
        """The formula of one model."""
        left = full[: full.rindex(split_formula(full)[1])].rstrip().removesuffix("~").strip()
        terms = self.chosen(model)
        if not self.constant.any():
            terms = ("0", *terms)
        return f"{left} ~ {' + '.join(terms) or 1}"


def _owners(terms: list[Term], coef: tuple[str, ...]) -> Index:
    """Each column's term, or -1. Formulaic names a column by its factors, each with any level."""
    owner = np.full(len(coef), -1)
    for index, term in sorted(enumerate(terms), key=lambda pair: pair[1].degree):
        parts = [re.escape(f.expr) + r"(\[.*\])?" for f in term.factors if f.expr != "1"]
        pattern = re.compile(":".join(parts) or "Intercept", re.DOTALL)
        owner[[bool(pattern.fullmatch(name)) for name in coef]] = index
    # A column may simply be called x[1], beside a term x.
    plain = {term.factors[0].expr: index for index, term in enumerate(terms) if term.degree == 1}
    return np.array([plain.get(name, index) for name, index in zip(coef, owner, strict=True)])


def _needs(terms: list[Term], owner: Index, coef: tuple[str, ...]) -> Mask:
    """Which terms each term needs, directly or through others.

    An interaction needs its parts. A category needs the one before it, if that has a column for
    each level and so stands in for a part that the formula lacks.
    """
    factors = [{f.expr for f in term.factors if f.expr != "1"} for term in terms]
    needs = np.array([[part <= whole for part in factors] for whole in factors])
    first_with: dict[frozenset[str], int] = {}
    for index, parts in enumerate(factors):
        columns = [coef[j] for j in np.flatnonzero(owner == index)]
        numeric = frozenset(f for f in parts if not columns or f"{f}[" not in columns[0])
        first = first_with.setdefault(numeric, index)
        needs[index, first] |= any("[T." in name for name in columns)
    # Each squaring doubles the length of the chains that are followed.
    for _ in range(len(terms).bit_length()):
        needs = needs.astype(np.float32) @ needs > 0
    return needs


def _terms_to_keep(text: Any, terms: list[Term], names: Sequence[str], columns: Any) -> list[int]:
    """The terms that one entry of `keep` means. A column stands for a term of it alone."""
    if not isinstance(text, str):
        raise InputError(
            phrase("{keep=} takes terms of the formula, as in {keep=['x']}; ") + f"got {text!r}."
        )
    if text in names:
        return [names.index(text)]
    uses = [{c for f in term.factors for c in factor_columns(f, columns)} for term in terms]
    alone = [index for index, used in enumerate(uses) if used == {text.strip("`")}]
    if len(alone) == 1:
        return alone
    if terms:
        with suppress(InputError):
            parsed = [term for term in parse_terms(respelled(text, columns)) if term.degree]
            if parsed and all(term in terms for term in parsed):
                return [terms.index(term) for term in parsed]
    raise InputError(
        arg("keep") + f" has {text!r}, which is not a term of the formula.{suggestion(text, names)}"
        f" Its terms are {listing([name for name in names if name != '1'], most=20)}."
    )


def candidates(areas: AreaData, keep: str | Sequence[str]) -> Candidates:
    """The terms of `areas`. Those in `keep`, what they need and the intercept are kept."""
    terms: list[Term] = []
    owner: Index
    if areas.call is None:
        # Data from arrays have a term for each column, and the first constant one is kept.
        names = areas.coef
        owner = np.arange(len(names))
        needs = np.eye(len(names), dtype=bool)
        constant = np.array(names) == "Intercept"
        flat = (np.ptp(areas.X, axis=0) == 0) & (areas.X[0] != 0)
        kept = flat & (np.cumsum(flat) == 1)
    else:
        terms = list(parse_terms(respelled(split_formula(areas.formula)[1], areas.frame.columns)))
        names = tuple(map(term_text, terms))
        owner = _owners(terms, areas.coef)
        if (owner < 0).any():
            raise InputError(
                f"select cannot tell which term {areas.coef[owner.argmin()]!r} belongs to. Add it "
                "to the table as a column, and name that in the formula."
            )
        needs = _needs(terms, owner, areas.coef)
        constant = np.array([term.degree == 0 for term in terms])
        kept = constant.copy()
    entries = keep if isinstance(keep, list | tuple | set | np.ndarray) else [keep]
    for text in entries:
        kept[_terms_to_keep(text, terms, names, areas.frame.columns)] = True
    return Candidates(owner, needs[kept].any(axis=0), needs, len(owner), names, constant)
