"""From respondent rows to the fields of `AreaData`."""

from dataclasses import replace
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.build.from_frame import regression_fields, with_outcome_label
from cbp_bayes.data.direct.counts import Counts, effective_counts, with_offset
from cbp_bayes.data.direct.error_columns import (
    OutcomeOptions,
    RawEstimates,
    check_range,
    on_model_scale,
)
from cbp_bayes.data.direct.estimates import Direct, SampleSizes, settle
from cbp_bayes.data.rows import Given, RowOptions, needs, options_of
from cbp_bayes.data.surveys import svy_adapter
from cbp_bayes.data.surveys.design import SurveyDesign, implied_weights, read_stages
from cbp_bayes.data.surveys.precision import design_precision
from cbp_bayes.data.surveys.units import (
    Units,
    deviations,
    in_percent,
    match_respondents,
    weighted_means,
)
from cbp_bayes.data.transforms import Transform, make_scale
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import find_column
from cbp_bayes.messages import arg, phrase

#: Any of these options makes a design of more than weights.
_DESIGN = ("strata", "psu", "fpc", "replicates")
_REPLICATION = (
    "replicate_method",
    "fay",
    "replicate_scale",
    "replicate_centre",
    "replicate_factors",
)


def _means(units: Units, scale: Transform, se: Array, variance: Array, exact: Mask) -> RawEstimates:
    """The areas' weighted means. `se` is the one to report, and `variance` the one to model."""
    mean = deviations(units)[0]
    check_range(mean, units.area, units.outcome, scale)
    return RawEstimates(
        direct=mean,
        se=se,
        model_se=on_model_scale(np.sqrt(variance), mean, scale),
        outcome=units.outcome,
        error=f"variance of {units.outcome}",
        sampled=units.n > 0,
        censored=np.zeros(len(mean), dtype=bool),
        exact=exact,
    )


def _with_weights_alone(units: Units, scale: Transform) -> Direct:
    """The direct estimates where areas are strata, with no clusters inside them."""
    _, variance, effective_n = weighted_means(units)
    raw = _means(units, scale, np.sqrt(variance), variance, units.n == units.size)
    fpc = np.where(raw.exact, 1, 1 - units.n / units.size)
    counts = effective_counts(raw, raw.se / np.sqrt(fpc), scale, units.n)
    if counts is not None:
        # The hypergeometric variance is the binomial's times (N - n) / (N - 1).
        gain = np.where(raw.exact, 1, 1 - 1 / np.maximum(units.size, 2)) / fpc
        counts = Counts(counts.kind, counts.events * gain, counts.size * gain)
    return settle(units.area, raw, scale, SampleSizes(units.n, units.n - 1, effective_n, counts))


def _with_design(units: Units, scale: Transform, design: SurveyDesign) -> Direct:
    """The direct estimates under strata, clusters or replicate weights."""
    stages = read_stages(units.table, design)
    if design.weights is None and design.fpc is not None:
        units = replace(units, weight=implied_weights(stages)[units.used])
    precision = design_precision(units, stages, design)
    raw = _means(units, scale, precision.se, precision.variance, precision.exact)
    size = precision.effective_n
    counts = Counts.of_shares(scale.share(raw.direct), size)
    if counts is not None and np.isin(units.y, scale.span).all():
        counts = with_offset(counts)
    direct = settle(units.area, raw, scale, SampleSizes(units.n, precision.df, size, counts))
    extras = {
        "n": units.n,
        "n_psu": precision.n_psu,
        "df": precision.df,
        "deff": units.n / size,
        "effective_n": size,
    }
    extras |= direct.extras
    return replace(direct, extras=extras, notes=precision.notes, record=precision.record)


def _with_samples_design(given: Given) -> Given:
    """The arguments, with the design of the `svy.Sample` that they hold written into them."""
    options = svy_adapter.sample_options(given["units"])
    stated = {name: value for name, value in options.items() if value is not None}
    for name in ("weights", "lonely_psu", *_DESIGN, *_REPLICATION):
        free = name in ("lonely_psu", "replicate_centre") and name not in stated
        if given[name] is not None and given[name] is not False and not free:
            clash = "a svy.Sample has its own design, so " + arg(name)
            raise InputError(clash + " has no use. Leave it out.")
    return {**given, **stated}


def respondent_fields(given: Given) -> dict[str, Any]:
    """The fields of `AreaData` from the arguments of `from_units`."""
    if svy_adapter.is_sample(given["units"]):
        given = _with_samples_design(given)
    needs(given, _REPLICATION, "replicates", default=False)
    needs(given, ("lonely_psu",), "strata", "psu")
    needs(given, ("moe_level",), "covariate_moe", default=OutcomeOptions.moe_level)
    design = options_of(SurveyDesign, given)
    designed = design.sample is not None or any(given[name] is not None for name in _DESIGN)
    if designed:
        svy_adapter.load()
        if given["size"] is not None:
            text = phrase(
                "{size=} corrects for sampling within areas that are strata, and has no meaning "
                "with a design. Give the population's numbers of sampling units as {fpc=}."
            )
            raise InputError(text)
    names = ("formula", "units", "population", "size", "weights", "domain")
    arguments = {name: given[name] for name in names}
    units = match_respondents(options=options_of(RowOptions, given), **arguments)
    scale = make_scale(given["transform"], given["percent"], given["bounds"])
    units = in_percent(units) if scale.percent else units
    direct = _with_design(units, scale, design) if designed else _with_weights_alone(units, scale)
    direct = replace(direct, record=replace(direct.record, respondents=1))
    name = find_column(units.table.columns, units.outcome)
    return regression_fields(with_outcome_label(direct, units.table, name), units.areas, given)
