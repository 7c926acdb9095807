"""`select`, which chooses among the terms of a formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.selection.search import ranked
from cbp_bayes.data.areas import AreaData, check_areas
from cbp_bayes.data.checks.outcome_form import warn_of_separation
from cbp_bayes.data.direct.completion import completed_again
from cbp_bayes.data.formula.rank import check_rank
from cbp_bayes.errors import InputError, collecting_warnings, warn
from cbp_bayes.messages import listing, phrase
from cbp_bayes.models.selection.averaging import CandidateModels
from cbp_bayes.models.selection.candidates import Candidates, candidates
from cbp_bayes.models.selection.criteria import ModelScorer, candidate_models, scorer_of
from cbp_bayes.models.variances import resolve
from cbp_bayes.options.declaration import UNBOUND, Call, declared
from cbp_bayes.options.fitting import SELECTION
from cbp_bayes.record import Record, merged

#: If the full model would leave this many degrees of freedom or fewer, a model may have only half
#: as many coefficients as areas. No criterion guards against a fit that is nearly exact.
_TOO_FEW_DF = 2


@dataclass(frozen=True)
class SelectionMade:
    """What the verbs need to know of a choice: `AreaData.selection`."""

    call: Call
    models: CandidateModels


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """A choice of covariates.

    `areas` has the chosen terms and is ready for any verb. `terms` names them, without the
    intercept. `table` has a row for each model that was tried, from the best by `criterion`.
    """

    areas: AreaData
    terms: tuple[str, ...]
    table: pd.DataFrame
    criterion: str

    def __repr__(self) -> str:
        return (
            f"<Selection by {self.criterion} of {len(self.table):,} models: {self.areas.formula!r}>"
        )


def with_columns(areas: AreaData, columns: Mask, **changes: Any) -> AreaData:
    """The areas with some of their columns of X, which are taken to have full rank."""
    errors = None if areas.covariate_se is None else areas.covariate_se[:, columns]
    X = np.ascontiguousarray(areas.X[:, columns])
    return replace(
        areas,
        X=X,
        coef=tuple(name for name, used in zip(areas.coef, columns, strict=True) if used),
        covariate_se=errors if errors is not None and errors.any() else None,
        unfit="",
        **completed_again(areas, X),
        **changes,
    )


def _bounded(areas: AreaData, terms: Candidates) -> Candidates:
    """Refuse kept terms that cannot be fitted, and bound the size of a model."""
    fixed = terms.columns(terms.kept)
    if fixed.any():
        kept = with_columns(areas, fixed)
        try:
            check_rank(kept.X, kept.coef, areas.sampled, areas.area)
        except InputError as error:
            opening = phrase("with only the terms that {keep=} holds, ")
            raise InputError(opening + error.message) from None
    count = int(areas.sampled.sum())
    if count - terms.widest > _TOO_FEW_DF:
        return terms
    return replace(terms, widest=max(count // 2, int(fixed.sum())))


def _variances(areas: AreaData, variances: Any) -> Array:
    """The sampling variances that all models share, infinite for unsampled areas.

    An exact area counts as the most precise of the others. At a variance of 0, any model that
    passed through it would have an unbounded likelihood.
    """
    bare = replace(areas, X=np.ones((len(areas), 1)), coef=("Intercept",), covariate_se=None)
    value = resolve(bare, variances).value
    noisy = areas.sampled & ~areas.exact
    least = value[noisy].min() if noisy.any() else 0
    return np.where(areas.sampled, np.maximum(value, least), np.inf)


def _table(scorer: ModelScorer, terms: Candidates, criterion: str) -> tuple[Mask, pd.DataFrame]:
    """The best model, and a row for each that could be fitted."""
    models, weight = scorer.weights()
    criteria = ["aic", "bic", "kic", "ebic"]
    if criterion == "sure":
        criteria.append("sure")
        scored = [model.tobytes() in scorer.risk.values for model in models]
        models = models[scored]
        weight = weight[scored]
    value = scorer.score(criterion, models)
    order = ranked(models, value)[: np.isfinite(value).sum()]
    models = models[order]
    deviance, tau2 = scorer.likelihood(models).T
    table = {
        "terms": [" + ".join(terms.chosen(model)) or "1" for model in models],
        "coefficients": terms.columns(models).sum(axis=1),
        "tau": np.sqrt(tau2),
        "loglik": -deviance / 2,
        **{name: scorer.score(name, models) for name in criteria},
        "weight": weight[order],
    }
    return models[0], pd.DataFrame(table)


def _warn_of_unusable(scorer: ModelScorer, terms: Candidates) -> None:
    """Warn of candidates that no model can have."""
    smallest = terms.kept | terms.needs[terms.free]
    usable = terms.columns(smallest).sum(axis=1) <= terms.widest
    if usable.any():
        usable[usable] = scorer.can_fit(smallest[usable])
    if not usable.all():
        names = listing([repr(terms.names[term]) for term in terms.free[~usable]])
        warn(
            f"{names} could not be chosen: a candidate must vary among the sampled areas, add to "
            "the kept terms, have a sampled area in each level, and not have too many "
            "coefficients for the areas.",
            "model",
        )


def _record(
    areas: AreaData, table: pd.DataFrame, criterion: str, exhaustive: bool, share: float
) -> Record:
    """What results and reports say of the choice."""
    under = "independent area effects"
    if areas.panel is not None:
        under = "independent effects for each area and period"
        if share and criterion != "sure":
            under = f"lasting area effects ({share:.0%} of the variance) and independent periods"
    if areas.covariate_se is not None and areas.covariate_se.any():
        under += " and covariates taken as exact"
    search = f"all {len(table):,} subsets" if exhaustive else f"{len(table):,} models, stepwise"
    selected = table["terms"].iloc[0]
    return Record(
        candidates=areas.formula,
        criterion=criterion,
        selected=selected,
        selected_under=under,
        search=search,
        selection=(
            f"Of the candidates in {areas.formula}, {criterion.upper()} chose "
            f"{'none' if selected == '1' else selected}, in a search of {search}, under a model "
            f"with {under}."
        ),
    )


@declared(*SELECTION)
def select(
    areas: AreaData,
    *,
    criterion: str = "auto",
    keep: str | Sequence[str] = (),
    variances: Any = "auto",
    call: Call = UNBOUND,
) -> Selection:
    """Choose among the terms of the formula.

    The choice is made under independent area effects, which over time may partly last. A factor
    moves as a whole, and an interaction keeps its main effects. Every subset is tried when that is
    cheap, and otherwise the search is stepwise. Intervals made from the result's `areas` allow for
    the choice.

    Args:
        areas: The data, with the candidates as its terms. They may be collinear, and may
            outnumber the areas.
        criterion: `aic`, `bic` or `kic`, from maximum likelihood fits; `ebic`, which is `bic`
            with a penalty for the number of models of each size; or `sure`, the CBP's own risk
            estimate, which keeps too many terms. `auto` is `ebic`.
        keep: A term that every model must have, or a list of them. The intercept always stays.
        variances: As in `fit`.

    Returns:
        A `Selection`, with the chosen `areas` and `terms`, and a `table` of the models tried.
    """
    if not isinstance(areas, AreaData):
        check_areas(areas)
    if areas.selection is not None:
        raise InputError(
            "these areas come from select already. Select once, from all the candidates, so that "
            "the intervals can allow for the whole choice."
        )
    if criterion == "auto":
        criterion = "ebic"
    terms = _bounded(areas, candidates(areas, () if keep is None else keep))
    # Candidates that are not chosen must not shape the data that the search sees.
    areas = replace(areas, **completed_again(areas, areas.X[:, terms.columns(terms.kept)]))
    scorer = scorer_of(areas, terms, _variances(areas, variances))
    with collecting_warnings() as notices:
        _warn_of_unusable(scorer, terms)
    if not scorer.can_fit(np.vstack([terms.kept, terms.grown(terms.kept)])).any():
        raise InputError(f"none of the terms of {areas.formula} can be fitted. Add an intercept.")
    # The weights of the candidate models come from EBIC, whatever makes the choice.
    exhaustive = scorer.search("ebic")
    if criterion != "ebic":
        exhaustive = scorer.search(criterion)
    chosen, table = _table(scorer, terms, criterion)
    with collecting_warnings() as of_chosen:
        if areas.unfit:  # Otherwise the data were checked when they were built.
            warn_of_separation(areas, areas.X[:, terms.columns(chosen)])
    record = _record(areas, table, criterion, exhaustive, scorer.noise.share)
    models = candidate_models(areas, scorer, chosen)
    selected = with_columns(
        areas,
        terms.columns(chosen),
        formula=terms.formula(areas.formula, chosen),
        record=merged(areas.record, record),
        notices=(*areas.notices, *notices, *of_chosen),
        selection=SelectionMade(call.using(criterion=criterion), models),
    )
    return Selection(selected, terms.chosen(chosen), table, criterion)
