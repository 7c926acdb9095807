"""Each check of one fit, in words, with advice that suits the data and the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.spatial.moran import moran_test
from cbp_bayes.data.transforms import scale_of
from cbp_bayes.diagnostics import statistics
from cbp_bayes.diagnostics.residuals import Evidence, ReferenceFit
from cbp_bayes.diagnostics.total import totals
from cbp_bayes.engines.table import can_fit, methods, model_of
from cbp_bayes.messages import Message, Text, counted, phrase
from cbp_bayes.record import ModelSpec, Record, record_of
from cbp_bayes.results.labels import by_area, names_of

#: A model adds little if its typical gain is below this, which is like a tenth more sample.
USEFUL_GAIN = 1.05
#: The Wald test's level is divided by this, as the test is there only for gross faults.
_WALD_DIVISOR = 50
#: A leverage is high above this multiple of the mean one,
_LEVERAGE_MULTIPLE = 4
#: within these limits: the area must set most of its own fitted value, and leverages end at 1.
_LEVERAGE_LIMITS = (0.6, 0.99)
#: Residuals are tested only with at least this many areas.
_LEAST_AREAS = 4
#: What noisier areas do if a trend is positive, negative or absent.
_TRENDS = {
    "mean": (
        "lie above the regression",
        "lie below the regression",
        "lie neither above nor below the regression",
    ),
    "spread": (
        "scatter more than the model allows",
        "scatter less than the model expects",
        "scatter as much as the model expects",
    ),
}


class Finding(NamedTuple):
    check: str
    statistic: float
    p_value: float
    flagged: bool
    finding: str
    advice: Text = "No change is needed."


def _untested(check: str, text: str) -> Finding:
    return Finding(check, np.nan, np.nan, False, text)


def has_known_errors(estimates: xr.Dataset) -> bool:
    """Whether the model took the direct standard errors as they are."""
    return record_of(estimates).variances == "known" and "events" not in estimates


def gains(estimates: xr.Dataset) -> pd.Series:
    """Each sampled area's direct standard error over its `rmse`.

    Where variances are modelled, the direct error is the modelled one: an area's own is noise.
    """
    table = by_area(estimates)
    error = table["direct_se"]
    if "model_se" in table:
        with np.errstate(divide="ignore", invalid="ignore"):
            modelled = table["model_se"] / scale_of(record_of(estimates)).slope(table["theta"])
        error = error.where(error > 0, modelled) if has_known_errors(estimates) else modelled
    rmse = table.get("rmse", np.nan)
    return (error / rmse).where(table["sampled"] & (error > 0) & (rmse > 0))


def _p_text(p: float) -> str:
    if p < 0.001:
        return "p < 0.001"
    return f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def _plain_model(spec: ModelSpec) -> bool:
    """Whether only the effects' distribution is special, so that any engine could fit the data."""
    return spec.features.keys() <= {"heavy_tails", "spread", "size_spread", "size_trend"}


def _could_use_fab(record: Record) -> bool:
    """Whether `bootstrap` has those intervals for this method, or for its own default."""
    if not _plain_model(record.spec) or record.variances == "link":
        return False
    return record.method not in methods() or "fab" in model_of(record).intervals


def _fab(record: Record) -> Message:
    """How to ask for those intervals, which only the bootstrap has."""
    options = phrase('{interval="fab"}')
    if record.method == "cbp-sized":  # Left to `auto`, the method would change with the interval.
        options += phrase(' and {method="cbp-sized"}')
    return options if record.engine == "bootstrap" else phrase("{cb.bootstrap} with ") + options


def _could_take_logs(evidence: Evidence) -> bool:
    untransformed = evidence.scale.name == "none" and not evidence.record.spec.unit_level
    return untransformed and not evidence.counts and evidence.table["direct"].min() > 0


def gain(estimates: xr.Dataset) -> Finding:
    ratios = gains(estimates).dropna()
    if ratios.empty:
        text = "The gain in precision is not known."
        unit_level = record_of(estimates).spec.unit_level
        remedy = phrase("Pass {draws=} above 0.") if unit_level else phrase("Use {cb.bootstrap}.")
        return Finding("gain", np.nan, np.nan, False, text, remedy)
    ratio = ratios.median()
    text = f"The typical error is {1 / ratio:.0%} of the direct estimate's."
    advice = f"That is like a sample {ratio**2:.1f} times as large."
    if ratio < USEFUL_GAIN:
        advice = "The model adds little. Find better covariates, or publish the direct estimates."
    return Finding("gain", ratio, np.nan, ratio < USEFUL_GAIN, text, advice)


def agreement(evidence: Evidence, fit: ReferenceFit, level: float) -> Finding:
    wald, wald_p = statistics.disagreement(evidence)
    _, curvature_p = statistics.curvature(fit)
    wald_p = min(_WALD_DIVISOR * wald_p, 1)
    p = np.fmin(curvature_p, wald_p)
    if p >= level:
        text = "The estimates agree with the direct ones, from the lowest values to the highest."
        return Finding("agreement", wald, p, False, text)
    advice: Text
    if wald_p < level:
        text = "The estimates differ from the direct ones by more than their errors explain."
        advice = phrase('Check the standard errors, and compare with {method="eblup-reml"}.')
    else:
        text = f"The direct estimates follow a curve that the regression misses ({_p_text(p)})."
        advice = "Add the square or the log of the main covariate to the formula"
        advice += phrase(', or try {transform="log"}.') if _could_take_logs(evidence) else "."
    return Finding("agreement", wald, p, True, text, advice)


def outliers(evidence: Evidence, fit: ReferenceFit, level: float) -> Finding:
    score, chance = statistics.tail_chances(evidence, fit)
    p = np.minimum(len(chance) * chance, 1)  # Bonferroni's bound
    if p.min() >= level:
        text = "No area lies further from the regression than chance explains."
        return Finding("outliers", score.max(), p.min(), False, text)
    order = np.argsort(chance)
    far = order[p[order] < level]
    names = names_of(evidence.estimates).to_numpy()[evidence.used]
    text = f"Far from the regression: {counted(names[far])}."
    advice: Text = "Check their data, and look for a covariate that sets them apart."
    if _could_take_logs(evidence) and (fit.residual[far] > 0).all():
        advice += phrase(' All lie above it, so try {transform="log"}.')
    if _could_use_fab(evidence.record) and evidence.record.interval != "fab":
        advice += " The intervals of " + _fab(evidence.record) + " hold for such areas too."
    return Finding("outliers", score.max(), p.min(), True, text, advice)


def leverage(estimates: xr.Dataset) -> Finding:
    values = pd.Series(estimates["leverage"].to_numpy(), names_of(estimates).to_numpy()).dropna()
    limit = np.clip(_LEVERAGE_MULTIPLE * values.mean(), *_LEVERAGE_LIMITS)
    high = values[values > limit].sort_values(ascending=False)
    if high.empty:
        return Finding("leverage", values.max(), np.nan, False, "No area dominates the regression.")
    text = f"The regression leans heavily on {counted(high.index)}."
    advice = "Check their covariates, and see whether a simpler formula changes the estimates."
    return Finding("leverage", values.max(), np.nan, True, text, advice)


def _size_term(evidence: Evidence) -> str:
    """A covariate for the areas' size. Never their standard errors, which may be estimates."""
    columns = evidence.record.columns or {}
    name = columns.get("size") or columns.get("n") or columns.get("exposure")
    if isinstance(name, str) and evidence.estimates["sampled"].all():
        return f"log({name})" if name.isidentifier() else f"log(`{name}`)"
    return "a measure of the areas' size, such as the log of their population,"


def _trend_advice(evidence: Evidence, moment: str, t: float) -> Text:
    record = evidence.record
    advice: Text
    if moment == "mean":
        # Without sample sizes `integrate` holds its trend at 0, and would change nothing.
        has_sizes = (
            evidence.first_complete("population_size", "effective_n", "n", "exposure") is not None
        )
        could_integrate = has_sizes and _plain_model(record.spec) and not record.spec.size_trend
        advice = f"Add {_size_term(evidence)} to the formula"
        if could_integrate:
            advice += phrase(", or use {cb.integrate}, which allows for size")
        advice += "."
    elif record.interval == "fab":
        advice = "The intervals in use hold all the same."
    else:
        advice = "Intervals may cover small and large areas unevenly."
        if _could_use_fab(record):
            advice += " Use " + _fab(record) + ", which holds for each area."
        else:
            advice += " Look for a covariate that explains the wider spread."
    if t > 0 and record.variances == "known" and _could_take_logs(evidence):
        advice += phrase(' If the errors grow with the values, use {transform="log"} first.')
    return advice


def trend(
    evidence: Evidence, moment: str, test: Callable[[Array], statistics.TestResult], level: float
) -> Finding:
    """A trend in the residuals' "mean" or "spread", which every measure of noise must show."""
    check = f"{moment}_trend"
    outcomes = map(test, statistics.noise_measures(evidence))
    t, p = max(outcomes, key=lambda outcome: np.nan_to_num(outcome[1], nan=np.inf))
    if np.isnan(p):
        text = (
            f"No trend in the residuals' {moment} was tested: that takes more areas, with "
            "unequal errors that the formula does not already explain."
        )
        return _untested(check, text)
    positive, negative, absent = _TRENDS[moment]
    if p >= level:
        return Finding(check, t, p, False, f"Noisier areas {absent} ({_p_text(p)}).")
    text = f"Noisier areas {positive if t > 0 else negative} ({_p_text(p)})."
    return Finding(check, t, p, True, text, _trend_advice(evidence, moment, t))


def _spatial_advice(record: Record) -> Text:
    """The nearest spatial model that the table of models has."""
    spec = replace(record.spec, spatial=True)
    if can_fit(model_of(record).verbs[0], spec, record.method):
        ending = phrase(", and without {interval=}.") if record.interval == "fab" else "."
        return phrase("A spatial model is worth it: fit again with {neighbours=}") + ending
    if can_fit("bootstrap", replace(spec, size_spread=False, size_trend=False), "cbp"):
        return phrase(
            'A spatial model is worth it: use {cb.bootstrap} with {neighbours=} and {method="cbp"}.'
        )
    return "This model has no spatial form. Add a covariate, such as a region, for the pattern."


def spatial(evidence: Evidence, fit: ReferenceFit, links: Any, level: float) -> Finding:
    rows = np.flatnonzero(evidence.used)
    moran = moran_test(fit.residual, fit.X, fit.sd, links[rows][:, rows])
    if np.isnan(moran.p):
        text = "No spatial pattern was tested: too few sampled areas are neighbours."
        return _untested("spatial", text)
    figures = f"Moran's I = {moran.statistic:.2f}, {_p_text(moran.p)}"
    text = f"Neighbours' residuals are alike ({figures})."
    flagged = False
    advice: Text
    if moran.p >= level:
        text = f"Neighbours' residuals are no more alike than chance explains ({figures})."
        advice = "A spatial model is not worth it."
    elif evidence.record.spec.spatial:
        advice = "The spatial model in use allows for that, and is worth keeping."
    else:
        flagged = True
        advice = _spatial_advice(evidence.record)
    return Finding("spatial", moran.statistic, moran.p, flagged, text, advice)


def total(estimates: xr.Dataset, level: float) -> Finding:
    """Under a right model the gap varies less than the direct total errs, so few are flagged."""
    estimated, direct, se, weighting = totals(estimates)
    if not se > 0:
        return _untested("total", "The total was not tested: the direct one has no known error.")
    z = (estimated - direct) / se
    p = 2 * ndtr(-abs(z))
    text = f"Weighted {weighting}, the estimates' mean agrees with the direct mean."
    if p >= level:
        return Finding("total", z, p, False, text)
    side = "above" if z > 0 else "below"
    gap = f"{abs(estimated / direct - 1):.1%}" if direct > 10 * se else f"{abs(z * se):.3g}"
    text = f"Weighted {weighting}, the estimates' mean is {gap} {side} the direct mean"
    text += f" ({_p_text(p)})."
    if record_of(estimates).benchmark is not None:
        return Finding("total", z, p, False, text, "The estimates follow their benchmark.")
    advice = phrase(
        "Bring them to the survey's overall figure with {cb.benchmark}, weighted by population."
    )
    return Finding("total", z, p, True, text, advice)


def findings_of(estimates: xr.Dataset, links: Any, level: float) -> list[Finding]:
    """Every check that the fit allows, with tests at this level."""
    evidence = Evidence(estimates)
    influence = [leverage(estimates)] if "leverage" in estimates else []
    enough = evidence.used.sum() >= _LEAST_AREAS and evidence.table["direct"].nunique() > 1
    marginal = evidence.marginal() if enough else None
    if marginal is None or np.max(marginal.residual**2 / marginal.total) < 1e-12:
        text = "This was not tested: it takes more sampled areas that vary about the regression."
        checks = ["agreement", "outliers", "mean_trend", "spread_trend", "total"]
        if links is not None:
            checks.append("spatial")
        return [gain(estimates), *influence, *(_untested(check, text) for check in checks)]
    conditional = evidence.conditional(marginal)
    spread_test = partial(statistics.spread_trend, *statistics.with_kurtosis(evidence, conditional))
    findings = [
        gain(estimates),
        agreement(evidence, conditional, level),
        outliers(evidence, marginal, level),
        *influence,
        trend(evidence, "mean", partial(statistics.mean_trend, conditional), level),
        trend(evidence, "spread", spread_test, level),
        total(estimates, level),
    ]
    if links is not None:
        findings.append(spatial(evidence, marginal, links, level))
    return findings
