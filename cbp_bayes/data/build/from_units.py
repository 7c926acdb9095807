"""From respondent rows to the fields of `AreaData`."""

from dataclasses import replace
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.build.from_frame import needs, outcome_label, regression_fields
from cbp_bayes.data.direct.counts import Counts, effective_counts, offset
from cbp_bayes.data.direct.error_columns import Reading, check_range
from cbp_bayes.data.direct.estimates import Direct, Sizes, settle
from cbp_bayes.data.rows import Given
from cbp_bayes.data.surveys import svy_adapter
from cbp_bayes.data.surveys.design import implied_weights, read_stages
from cbp_bayes.data.surveys.precision import design_precision
from cbp_bayes.data.surveys.units import Units, deviations, in_percent, match_units, weighted_means
from cbp_bayes.data.transforms import Transform, make_scale
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import find_column
from cbp_bayes.messages import arg, phrase

_DESIGN = ("strata", "psu", "fpc", "replicates")
_REPLICATION = (
    "replicate_method",
    "fay",
    "replicate_scale",
    "replicate_centre",
    "replicate_factors",
)


def _reading(units: Units, scale: Transform, se: Array, variance: Array, exact: Mask) -> Reading:
    mean = deviations(units)[0]
    check_range(mean, units.area, units.outcome, scale)
    with np.errstate(divide="ignore", invalid="ignore"):
        model_se = np.where(variance == 0, 0, np.sqrt(variance) * scale.slope(mean))
    return Reading(
        direct=mean,
        se=se,
        model_se=model_se,
        outcome=units.outcome,
        error=f"variance of {units.outcome}",
        sampled=units.n > 0,
        censored=np.zeros(len(mean), dtype=bool),
        exact=exact,
    )


def _weighted(units: Units, scale: Transform) -> Direct:
    """Areas are strata, with no clusters inside them."""
    n, (_, variance, effective) = units.n, weighted_means(units)
    reading = _reading(units, scale, np.sqrt(variance), variance, n == units.size)
    left = np.where(reading.exact, 1, 1 - n / units.size)
    counts = effective_counts(replace(reading, se=reading.se / np.sqrt(left)), scale, n)
    if counts is not None:
        # The hypergeometric variance is the binomial's times (N - n) / (N - 1).
        gain = np.where(reading.exact, 1, 1 - 1 / np.maximum(units.size, 2)) / left
        counts = Counts(counts.kind, counts.events * gain, counts.size * gain)
    return settle(units.area, reading, scale, Sizes(n, n - 1, effective, counts))


def _designed(units: Units, scale: Transform, given: Given, ready: Any) -> Direct:
    stages = read_stages(units.table, given["strata"], given["psu"], given["fpc"])
    if given["weights"] is None and given["fpc"] is not None:
        units = replace(units, weight=implied_weights(stages)[units.used])
    found = design_precision(units, stages, given, ready)
    reading = _reading(units, scale, found.se, found.variance, found.exact)
    reading = replace(reading, notes=found.notes)
    share, size = scale.share(reading.direct), found.effective_n
    counts = None if ((share < 0) | (share > 1)).any() else Counts("binomial", share * size, size)
    if counts is not None and np.isin(units.y, scale.span).all():
        counts = offset(counts)
    extras = {
        "n": units.n,
        "n_psu": found.n_psu,
        "df": found.df,
        "deff": units.n / size,
        "effective_n": size,
    }
    direct = settle(units.area, reading, scale, Sizes(units.n, found.df, size, counts))
    return replace(direct, extras=extras | direct.extras, record=found.record)


def _with_own_design(given: Given) -> Given:
    """The arguments with a ready sample's design in them."""
    options = svy_adapter.sample_options(given["units"])
    for name in ("weights", "lonely_psu", *_DESIGN, *_REPLICATION):
        free = name in ("lonely_psu", "replicate_centre") and options.get(name) is None
        if given[name] is not None and given[name] is not False and not free:
            raise InputError(
                phrase(
                    "a svy.Sample has its own design, so {name} has no use. Leave it out.",
                    name=arg(name),
                )
            )
    return {**given, **{name: value for name, value in options.items() if value is not None}}


def respondent_fields(given: Given) -> dict[str, Any]:
    """The fields of `AreaData` from the arguments of `from_units`."""
    ready = given["units"] if svy_adapter.is_sample(given["units"]) else None
    given = given if ready is None else _with_own_design(given)
    needs(given, _REPLICATION, "replicates", default=False)
    needs(given, ("lonely_psu",), "strata", "psu")
    needs(given, ("moe_level",), "covariate_moe", default=0.9)
    designed = ready is not None or any(given[name] is not None for name in _DESIGN)
    if designed:
        svy_adapter.load()
        if given["size"] is not None:
            raise InputError(
                phrase(
                    "{size=} corrects for sampling within areas that are strata, and has no "
                    "meaning with a design. Give the population's numbers of sampling units "
                    "as {fpc=}."
                )
            )
    names = "formula", "units", "area", "population", "size", "weights"
    formula, rows, area, population, size, weights = (given[name] for name in names)
    units = match_units(formula, rows, area, population, size, weights, given)
    scale = make_scale(given["transform"], given["percent"], given["bounds"])
    units = in_percent(units) if scale.percent else units
    direct = _designed(units, scale, given, ready) if designed else _weighted(units, scale)
    label = outcome_label(units.table, find_column(units.table.columns, units.outcome))
    record = replace(direct.record, respondents=1, outcome_label=label)
    return regression_fields(replace(direct, record=record), units.areas, given)
