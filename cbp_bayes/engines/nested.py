"""`fit_nested`, which fits the nested-error model to respondent rows."""

from collections.abc import Sequence
from typing import Any

from cbp_bayes.data.areas import Bounds
from cbp_bayes.data.rows import RowOptions
from cbp_bayes.data.surveys.svy_adapter import is_sample
from cbp_bayes.data.surveys.units import in_percent, match_respondents
from cbp_bayes.data.transforms import make_scale
from cbp_bayes.engines.pipeline import finish
from cbp_bayes.engines.table import choose
from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.messages import listing
from cbp_bayes.models.nested_error import fit_units
from cbp_bayes.models.protocol import Fit, Request, Settings
from cbp_bayes.options.data import DESIGN, OUTCOME
from cbp_bayes.options.declaration import UNBOUND, Call, declared
from cbp_bayes.options.fitting import GUARD
from cbp_bayes.randomness import Seed, Streams, generator
from cbp_bayes.record import ModelSpec
from cbp_bayes.results.container import Result, pack
from cbp_bayes.results.draws import check_draws, check_memory


def _refuse_design(units: Any, survey: dict[str, Any]) -> None:
    """Refuse any survey design, which this model would ignore."""
    if unknown := survey.keys() - {option.name for option in DESIGN}:
        raise TypeError(f"fit_nested() got an unexpected keyword argument {min(unknown)!r}")
    named = [f"{name}=" for name, value in survey.items() if value is not None]
    if named or is_sample(units):
        raise InputError(
            "the nested-error model takes respondents as a simple random sample of each area, so "
            f"it cannot use {listing(named) or 'the design of a svy.Sample'}. Give the design to "
            "AreaData.from_units, and fit that."
        )


@declared(*OUTCOME, GUARD)
def fit_nested(
    formula: str,
    units: Any,
    *,
    area: str | Sequence[str],
    population: Any,
    label: str | bool | None = None,
    size: str | None = None,
    percent: bool = False,
    bounds: Bounds | None = None,
    method: str = "cbp",
    guard: bool = True,
    design: str = "fixed",
    expected: str | None = None,
    draws: int = 2000,
    ci_prob: float = 0.95,
    keep_draws: bool = False,
    rng: Seed = None,
    call: Call = UNBOUND,
    **survey: Any,
) -> Result:
    """Estimate area means from respondent rows with the nested-error model.

    Args:
        formula: The outcome and the covariates, as columns of `units`. A covariate of whole areas
            may be in `population` alone.
        units: One row for each respondent.
        area: Column of area codes, in both tables.
        population: One row for each area, with its covariates' population means. A term that is
            not a plain column needs a column of its own name, such as `C(sex)[T.m]`.
        label: As in `AreaData.from_units`.
        size: Column of `population` with each area's number of units. With it the target is the
            finite population's mean.
        percent: As in `AreaData.from_units`.
        bounds: As in `AreaData.from_frame`.
        method: `cbp`, `cbp-plugin`, `cbp-multitau`, `obp`, or `eblup-reml`, which is the
            Battese-Harter-Fuller predictor.
        guard: As in `fit`.
        design: `fixed` sample sizes, or the paper's `bernoulli` sampling, whose direct estimate
            divides by the expected sample size and so depends on the origin of y.
        expected: Column of `population` with the expected sample sizes under `bernoulli`.
        draws: Number of bootstrap replicates. With 0 there are no intervals.
        ci_prob: Level of the intervals.
        keep_draws: Return all that `bootstrap` returns, and not the estimates alone.
        rng: A seed or a NumPy Generator.
        **survey: Weights, strata, clusters and replicates are refused: use `AreaData.from_units`.

    Returns:
        The `estimates` Dataset, with the respondents' residual standard deviation as `sigma`.
    """
    _refuse_design(units, survey)
    if design != "fixed" and method == "eblup-reml":
        raise InputError(
            f'design="{design}" sets the risk estimate of a compromise, and method="eblup-reml" '
            "has none. Change one or the other."
        )
    if not draws and ci_prob != 0.95:
        raise InputError("ci_prob= has no use with draws=0, which gives no intervals. Drop either.")
    spec = ModelSpec(unit_level=True)
    model = choose("fit_nested", spec, method)
    check_choice("design", design, ("fixed", "bernoulli"))
    if expected is not None and design == "fixed":
        raise InputError('expected= belongs to design="bernoulli". Pass both, or neither.')
    request = None
    random = Streams(*generator(rng))
    if draws or keep_draws:
        check_draws(draws, ci_prob)
        request = Request("bootstrap", "adjusted", draws, ci_prob, keep_draws, random)

    def fit_model() -> Fit:
        matched = match_respondents(formula, units, population, RowOptions(area, label), size)
        if percent:
            matched = in_percent(matched)
        columns = {"area": area, "size": size, "expected": expected}
        columns = {name: value for name, value in columns.items() if value is not None}
        fit = fit_units(matched, Call(call.function, columns), make_scale(None, percent, bounds))
        if request is not None:
            check_memory(fit.areas, draws, model.arrays)
        return model.fit(fit, Settings(method, guard=guard), design, expected)

    groups = finish(model, spec, fit_model, call, request)
    return pack(groups) if keep_draws else groups["estimates"]
