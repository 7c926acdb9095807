"""The method note: how a result was made, in words that an office can publish."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cbp_bayes.report.text.glossary import METHODS, extent, outcome_of, promise

Attrs = Mapping[str, Any]

_REFERENCES = {
    "fay": "Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places: an "
    "application of James–Stein procedures to census data. Journal of the American Statistical "
    "Association 74, 269–277.",
    "battese": "Battese, G. E., Harter, R. M. and Fuller, W. A. (1988). An error-components model "
    "for prediction of county crop areas using survey and satellite data. Journal of the American "
    "Statistical Association 83, 28–36.",
    "cbp": "Henderson, N. C., Varadhan, R. and Louis, T. A. (2023). Improved small domain "
    "estimation via compromise regression weights. Journal of the American Statistical "
    "Association 118, 2793–2809.",
    "obp": "Jiang, J., Nguyen, T. and Rao, J. S. (2011). Best predictive small area estimation. "
    "Journal of the American Statistical Association 106, 732–745.",
    "laird": "Laird, N. M. and Louis, T. A. (1987). Empirical Bayes confidence intervals based on "
    "bootstrap samples. Journal of the American Statistical Association 82, 739–750.",
    "fab": "Burris, K. C. and Hoff, P. D. (2020). Exact adaptive confidence intervals for small "
    "areas. Journal of Survey Statistics and Methodology 8, 206–230.",
    "sar": "Pratesi, M. and Salvati, N. (2008). Small area estimation: the EBLUP estimator based "
    "on spatially correlated random area effects. Statistical Methods and Applications 17, "
    "113–141.",
    "bym": "Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian "
    "spatial model for disease mapping that accounts for scaling. Statistical Methods in Medical "
    "Research 25, 1145–1165.",
    "time": "Rao, J. N. K. and Yu, M. (1994). Small-area estimation by combining time-series and "
    "cross-sectional data. Canadian Journal of Statistics 22, 511–528.",
    "noisy": "Ybarra, L. M. R. and Lohr, S. L. (2008). Small area estimation when auxiliary "
    "information is measured with error. Biometrika 95, 919–931.",
    "book": "Rao, J. N. K. and Molina, I. (2015). Small Area Estimation, second edition. Wiley.",
}
_SCALES = {
    "log": "logarithms",
    "logit": "log odds",
    "arcsine": "arcsine roots",
    "sqrt": "square roots",
}
_VARIANCES = {
    "known": "The sampling variances were taken as known. If they are estimates from small "
    "samples, the intervals are too narrow; sample sizes would let the model allow for that.",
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
_SIZES = {
    "n": ("sample size", "{:,.0f}"),
    "effective_n": ("effective sample size", "{:,.0f}"),
    "deff": ("design effect", "{:.1f}"),
    "df": ("degrees of freedom", "{:,.0f}"),
}


@dataclass(frozen=True)
class Note:
    """Paragraphs by heading, and the references that they call for."""

    paragraphs: dict[str, str]
    references: list[str]


def _data(attrs: Attrs, table: pd.DataFrame) -> list[str]:
    sampled, known = table["sampled"], table["theta"].notna()
    lines = [f"The outcome is {outcome_of(attrs)} for {extent(attrs, table)}."]
    lines += [f"Source: {str(attrs['source']).rstrip('.')}."] if attrs.get("source") else []
    lines.append(f"Direct estimates, which use an area's own sample alone: {sampled.sum():,}.")
    if count := (known & ~sampled).sum():
        lines.append(f"Predicted by the model with no usable sample: {count:,}.")
    if count := (~known).sum():
        lines.append(f"Set aside with no estimate: {count:,}.")
    return lines


def _design(attrs: Attrs, table: pd.DataFrame) -> list[str]:
    columns = json.loads(attrs.get("columns", "{}"))
    if attrs.get("survey"):
        lines = [attrs["survey"]]
    elif "design" in attrs:
        drawn = "fixed" if attrs["design"] == "fixed" else "random (Bernoulli sampling)"
        lines = [f"The data are respondent records, and the sample sizes were taken as {drawn}."]
    elif "counts" in attrs:
        kind = "Poisson" if attrs["counts"] == "poisson" else "binomial"
        lines = [f"The data are counts of events, taken as {kind}, with no design effect."]
    elif "from_units" in attrs.get("code", ""):
        lines = ["The direct estimates and their variances were computed from respondent records."]
    else:
        lines = ["The direct estimates were supplied, and reflect the design of their survey."]
        if "moe" in columns:
            level = 100 * columns.get("moe_level", 0.9)
            lines.append(f"Their margins of error were read as {level:g}% margins.")
    for name, (words, form) in _SIZES.items():
        wanted = name in table and (name == "n" or "counts" not in attrs)
        if wanted and len(values := table.loc[table["sampled"], name].dropna()):
            low, middle, high = (form.format(v) for v in values.quantile([0, 0.5, 1]))
            lines.append(f"{words.capitalize()}: median {middle}, from {low} to {high}.")
    return lines


def _model(attrs: Attrs) -> list[str]:
    method = attrs.get("method", "")
    if method == "direct":
        return ["No model was used: each estimate is the area's own direct estimate."]
    family = "nested-error model" if "design" in attrs else "Fay–Herriot model"
    family = "Rao–Yu model" if "time" in attrs else family
    if (likelihood := attrs.get("likelihood", "normal")) != "normal":
        family = f"{'Poisson' if likelihood == 'poisson' else likelihood} model with area effects"
    formula = (
        f"the formula {attrs['formula']}" if "formula" in attrs else "each group's own formula"
    )
    lines = [
        "Each estimate weighs the area's own sample against a prediction from all the areas, and "
        "leans more on the prediction where the sample is small.",
        f"This is a {family} with {formula}.",
        f"The estimator is {METHODS.get(method, method)}.",
    ]
    if method.startswith("cbp"):
        lines.append(
            "It weights the regression so as to make an unbiased estimate of the total squared "
            "error as small as possible, which protects the estimates if the regression is wrong."
        )
    if (scale := attrs.get("transform")) in _SCALES and likelihood == "normal":
        lines.append(f"It was fitted to {_SCALES[scale]}, and results are in the original units.")
    if "neighbour_pairs" in attrs:
        lines.append("Areas also borrow from their neighbours on the map.")
    if "time" in attrs:
        errors = attrs.get("sampling_errors", "independent")
        lines.append(
            "Each area has a lasting effect and one that fades from period to period. Its sampling "
            f"errors in different periods were taken as {errors}."
        )
    if attrs.get("period_levels") == "added":
        lines.append("Each period was given a level of its own.")
    if attrs.get("effects") == "student-t":
        lines.append("The area effects have heavy tails, so unusual areas are shrunk less.")
    if attrs.get("spread"):
        lines.append(f"The spread of the area effects follows {attrs['spread']}.")
    if attrs.get("engine") == "quadrature":
        lines.append("The level and the spread of the area effects may both depend on sample size.")
    if attrs.get("engine") == "pymc":
        lines.append(
            f"The posterior was sampled with PyMC, in {attrs.get('chains')} chains of "
            f"{attrs.get('draws', 0):,} draws."
        )
    if "by" in attrs:
        lines.append("Each group was fitted apart, and its section says what is particular to it.")
    return lines


def _covariates(attrs: Attrs) -> list[str]:
    lines = [attrs["selection"]] if attrs.get("selection") else []
    if not lines and attrs.get("candidates"):
        lines.append(
            f"Each group's covariates were chosen from {attrs['candidates']} by "
            f"{str(attrs.get('criterion')).upper()}, under "
            f"{attrs.get('selected_under', 'independent area effects')}."
        )
    if noisy := attrs.get("noisy_covariates"):
        lines.append(f"Some are survey estimates ({noisy}), and the model allows for their errors.")
    return lines


def _variances(attrs: Attrs, table: pd.DataFrame) -> list[str]:
    if attrs.get("likelihood", "normal") != "normal":
        return ["The counts were modelled as they are, so no variance had to be estimated."]
    if attrs.get("variances_note"):
        return [attrs["variances_note"]]
    shares = attrs.get("transform") in ("arcsine", "logit") and "n" in table
    if attrs.get("variances") == "known" and ("counts" in attrs or shares):
        return ["The sampling variances of the rates follow from their sample sizes."]
    return [_VARIANCES[kind]] if (kind := attrs.get("variances")) in _VARIANCES else []


def _guard(attrs: Attrs) -> list[str]:
    if not (count := attrs.get("guarded")):
        return []
    return [
        f"For {count:,.0f} of the estimates the compromise regression lay implausibly far from the "
        "area's own data, so the likelihood's (REML) estimate was used. The table notes them."
    ]


def _intervals(attrs: Attrs, table: pd.DataFrame) -> list[str]:
    if "lower" not in table:
        return ["No intervals were computed."]
    how = _INTERVALS.get(attrs.get("interval", ""), "").format(draws=attrs.get("draws", 0))
    return [
        promise(attrs),
        how,
        "They do not allow for bias in the survey, such as from non-response or the wording of "
        "questions, nor for areas with no sample being unlike those with one. Two intervals that "
        "overlap do not show that the areas are alike.",
    ]


def _references(attrs: Attrs) -> list[str]:
    method, sampler = attrs.get("method", ""), attrs.get("engine") == "pymc"
    wanted = {
        "fay": method != "direct" and "design" not in attrs,
        "battese": "design" in attrs,
        "cbp": method.startswith("cbp"),
        "obp": method == "obp" or method.startswith("cbp"),
        "laird": attrs.get("interval") in ("adjusted", "laird-louis"),
        "fab": attrs.get("interval") == "fab",
        "sar": "neighbour_pairs" in attrs and not sampler,
        "bym": "neighbour_pairs" in attrs and sampler,
        "time": "time" in attrs and method != "direct",
        "noisy": "noisy_covariates" in attrs,
        "book": True,
    }
    return sorted(_REFERENCES[name] for name, used in wanted.items() if used)


def particulars(attrs: Attrs, shared: Attrs) -> list[str]:
    """What the note for a whole stack, with the `shared` attributes, leaves unsaid of one group."""
    own = [name for name in ("selection", "variances_note") if name in attrs and name not in shared]
    return [attrs[name] for name in own] + ([] if "guarded" in shared else _guard(attrs))


def method_note(attrs: Attrs, table: pd.DataFrame, caution: float, suppress: float) -> Note:
    """The note for a result with these attributes and this `summary`."""
    benchmark = [
        f"The estimates were adjusted to agree with published figures ({attrs.get('benchmark')} "
        "method).",
        attrs.get("benchmark_note", ""),
    ]
    flags = [
        "An estimate's relative error (CV) is its root mean squared error over its size. Above "
        f"{100 * caution:g}% it is marked caution, and above {100 * suppress:g}% suppress. These "
        "marks concern precision only. They are no check of confidentiality."
    ]
    parts = {
        "Data": _data(attrs, table),
        "Design": _design(attrs, table),
        "Model": _model(attrs),
        "Covariates": _covariates(attrs),
        "Sampling variances": _variances(attrs, table),
        "Safeguard": _guard(attrs),
        "Benchmarking": benchmark * ("benchmark" in attrs),
        "Intervals": _intervals(attrs, table),
        "Fitness to publish": flags * ("flag" in table),
    }
    paragraphs = {name: " ".join(filter(None, lines)) for name, lines in parts.items() if lines}
    return Note(paragraphs, _references(attrs))
