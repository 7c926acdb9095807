"""The method note: how a result was made, in words that an office can publish."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from cbp_bayes.engines.table import model_of
from cbp_bayes.models.description import REFERENCES, Description, stating
from cbp_bayes.plots.numbers import COLUMN_FORMATS
from cbp_bayes.record import Record
from cbp_bayes.report.indicators import Indicator
from cbp_bayes.report.text.glossary import extent, outcome_of, promise

_VARIANCES = {
    "known": "The sampling variances were taken as known. If they are estimates from small "
    "samples, the intervals are too narrow; sample sizes or populations would let the model allow "
    "for that.",
    "shrink": "Variances from small samples are themselves uncertain, so each was drawn towards "
    "the others in line with its degrees of freedom.",
    "pool": "One variance for a respondent was pooled over all areas, as their own are uncertain.",
    "pooled": "One variance for a respondent was estimated from all the respondents together.",
    "blend": "Each area's own variance was blended with a pooled one, as its own is uncertain.",
    "own": "Each area's own variance was used, on its own degrees of freedom.",
    "posterior": "The variances were taken from a separate Bayesian fit, with their uncertainty.",
}
_REFITS = "The model was fitted again to {draws:,} simulated surveys, so that the intervals "
_INTERVALS = {
    "sized": "They come from {draws:,} draws that allow for the error in the fitted model, and for "
    "small areas varying more or less than large ones.",
    "adjusted": _REFITS + "allow for the error in its parameters.",
    "laird-louis": _REFITS + "allow for part of the error in its parameters.",
    "naive": "They treat the fitted model as if it were known.",
    "fab": "They rest on each area's own sample, and use the model only to be shorter.",
    "posterior": "They are equal-tailed intervals of the posterior distribution.",
}
_SIZED_BOOTSTRAP = (
    "They come from a Laird–Louis bootstrap of the CBP under the size model, in which small areas "
    "may vary more or less than large ones. That model was fitted again to {draws:,} simulated "
    "surveys, so that the intervals allow for the error in all its parameters."
)
_SIZED_POSTERIOR = (
    "They come from {draws:,} draws from the posterior distribution of a Bayesian model, in which "
    "small areas may vary more or less than large ones. They are not bootstrap intervals."
)
_SIZES = {
    "n": "Sample size",
    "effective_n": "Effective sample size",
    "deff": "Design effect",
    "df": "Degrees of freedom",
}


class MethodNote(NamedTuple):
    """Paragraphs by heading, and the references that they call for."""

    paragraphs: dict[str, str]
    references: list[str]


def _data(indicator: Indicator) -> list[str]:
    record = indicator.record
    sampled = indicator.table["sampled"]
    estimated = indicator.table["theta"].notna()
    lines = [f"The outcome is {outcome_of(record)} for {extent(indicator)}."]
    if record.source:
        lines.append(f"Source: {str(record.source).rstrip('.')}.")
    lines.append(f"Direct estimates, which use an area's own sample alone: {sampled.sum():,}.")
    if count := (estimated & ~sampled).sum():
        lines.append(f"Predicted by the model with no usable sample: {count:,}.")
    if count := (~estimated).sum():
        lines.append(f"Set aside with no estimate: {count:,}.")
    return lines


def _origin(record: Record) -> str:
    """Where the direct estimates came from."""
    if record.survey:
        return record.survey
    if record.spec.unit_level and record.design:
        drawn = "fixed" if record.design == "fixed" else "random (Bernoulli sampling)"
        return f"The data are respondent records, and the sample sizes were taken as {drawn}."
    if record.counts:
        kind = "Poisson" if record.counts == "poisson" else "binomial"
        return f"The data are counts of events, taken as {kind}, with no design effect."
    if record.respondents:
        return "The direct estimates and their variances were computed from respondent records."
    text = "The direct estimates were supplied, and reflect the design of their survey."
    if record.columns and "moe" in record.columns:
        level = 100 * record.columns.get("moe_level", 0.9)
        text += f" Their margins of error were read as {level:g}% margins."
    return text


def _design(record: Record, table: pd.DataFrame) -> list[str]:
    lines = [_origin(record)]
    sizes = table[table["sampled"]].filter(["n"] if record.counts else list(_SIZES))
    for name in list(sizes):
        if len(values := sizes[name].dropna()):
            write, _ = COLUMN_FORMATS[name]
            low, median, high = map(write, values.quantile([0, 0.5, 1]))
            lines.append(f"{_SIZES[name]}: median {median}, from {low} to {high}.")
    return lines


def _covariates(record: Record) -> list[str]:
    lines = []
    if record.selection:
        lines.append(record.selection)
    elif record.candidates:
        lines.append(
            f"Each group's covariates were chosen from {record.candidates} by "
            f"{str(record.criterion).upper()}, under "
            f"{record.selected_under or 'independent area effects'}."
        )
    return lines + _noisy(record, "Some")


def _noisy(record: Record, subject: str) -> list[str]:
    if not (names := record.noisy_covariates):
        return []
    return [f"{subject} are survey estimates ({names}), and the model allows for their errors."]


def _variances(record: Record, table: pd.DataFrame) -> list[str]:
    if record.spec.likelihood != "normal":
        return ["The counts were modelled as they are, so no variance had to be estimated."]
    if record.variances_note:
        return [record.variances_note]
    shares = record.transform in ("arcsine", "logit") and "n" in table
    if record.variances == "known" and (record.counts or shares):
        return ["The sampling variances of the rates follow from their sample sizes."]
    return [_VARIANCES[record.variances]] if record.variances in _VARIANCES else []


def _guard(record: Record) -> list[str]:
    if not record.guarded:
        return []
    return [
        f"For {record.guarded:,.0f} of the estimates the compromise regression lay implausibly far "
        "from the area's own data, so the likelihood's (REML) estimate was used. The table notes "
        "them."
    ]


def _benchmarking(record: Record) -> list[str]:
    if record.benchmark is None:
        return []
    return [
        f"The estimates were adjusted to agree with published figures ({record.benchmark} method).",
        record.benchmark_note or "",
    ]


def _sized_bootstrap(record: Record) -> bool:
    """Releases that named no model mixed those refits with draws from a posterior."""
    return record.interval == "sized" and record.model is not None and not record.sized_posterior


def _intervals(record: Record, table: pd.DataFrame) -> list[str]:
    if "lower" not in table:
        return ["No intervals were computed."]
    origin = _INTERVALS.get(record.interval or "", "")
    if record.sized_posterior:
        origin = _SIZED_POSTERIOR
    elif _sized_bootstrap(record):
        origin = _SIZED_BOOTSTRAP
    return [
        promise(record),
        origin.format(draws=record.draws or 0),
        "They do not allow for bias in the survey, such as from non-response or the wording of "
        "questions, nor for areas with no sample being unlike those with one. Two intervals that "
        "overlap do not show that the areas are alike.",
    ]


def _fitness(table: pd.DataFrame, caution: float, suppress: float) -> list[str]:
    if "flag" not in table:
        return []
    return [
        "An estimate's relative error (CV) is its root mean squared error over its size. Above "
        f"{100 * caution:g}% it is marked caution, and above {100 * suppress:g}% suppress. These "
        "marks concern precision only. They are no check of confidentiality."
    ]


def _references(record: Record, model: Description) -> list[str]:
    works = ["book"]
    if record.interval in ("adjusted", "laird-louis") or _sized_bootstrap(record):
        works.append("laird")
    if record.interval == "fab":
        works.append("fab")
    if record.noisy_covariates is not None:
        works.append("noisy")
    return sorted({*model.references, *(REFERENCES[work] for work in works)})


def particulars(group: Record, shared: Record) -> list[str]:
    """What the note for a whole stack, with the `shared` record, leaves unsaid of one group."""
    unsaid = replace(group, **dict.fromkeys(shared.facts))
    lines = [unsaid.selection, *_noisy(unsaid, "Some covariates"), unsaid.variances_note]
    return [*filter(None, lines), *_guard(unsaid)]


def method_note(indicator: Indicator, caution: float, suppress: float) -> MethodNote:
    """The note for one result. Its model supplies the sentences about itself."""
    record = indicator.record
    table = indicator.table
    model = model_of(record).describe(record)
    if record.by is not None and indicator.modelled:
        model += stating(
            "Each group was fitted apart, and its section says what is particular to it."
        )
    sentences = {
        "Data": _data(indicator),
        "Design": _design(record, table),
        "Model": list(model.sentences),
        "Covariates": _covariates(record),
        "Sampling variances": _variances(record, table),
        "Safeguard": _guard(record),
        "Benchmarking": _benchmarking(record),
        "Intervals": _intervals(record, table),
        "Fitness to publish": _fitness(table, caution, suppress),
    }
    paragraphs = {name: " ".join(filter(None, lines)) for name, lines in sentences.items() if lines}
    return MethodNote(paragraphs, _references(record, model))
