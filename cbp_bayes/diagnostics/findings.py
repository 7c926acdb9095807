"""Each check of one fit, in words, with advice that suits the data and the model."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.core.spatial.moran import moran_test
from cbp_bayes.data.transforms import scale_of
from cbp_bayes.diagnostics import statistics
from cbp_bayes.diagnostics.residuals import Evidence, Residuals
from cbp_bayes.engines.table import methods, model_of
from cbp_bayes.messages import counted
from cbp_bayes.record import ModelSpec, Record, record_of
from cbp_bayes.results.labels import by_area, names_of

FINE = "No change is needed."


class Finding(NamedTuple):
    check: str
    statistic: float
    p_value: float
    flagged: bool
    finding: str
    advice: str = FINE


def gains(estimates: xr.Dataset) -> pd.Series:
    """Each sampled area's direct standard error over its `rmse`.

    Where variances are modelled, the direct error is the modelled one: an area's own is noise.
    """
    table = by_area(estimates)
    error = table["direct_se"]
    if "model_se" in table:
        with np.errstate(divide="ignore", invalid="ignore"):
            modelled = table["model_se"] / scale_of(record_of(estimates)).slope(table["theta"])
        trusted = record_of(estimates).variances == "known" and "events" not in table
        error = error.where(error > 0, modelled) if trusted else modelled
    rmse = table["rmse"] if "rmse" in table else pd.Series(np.nan, table.index)
    return (error / rmse).where(table["sampled"] & (error > 0) & (rmse > 0))


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def _plain_model(spec: ModelSpec) -> bool:
    """Whether only the effects' distribution is special, so that any engine could fit the data."""
    return spec.features.keys() <= {"heavy_tails", "spread", "size_spread", "size_trend"}


def _could_use_fab(record: Record) -> bool:
    """Whether `bootstrap` has those intervals for this method, or for its own default."""
    own_method = record.method in methods()
    return _plain_model(record.spec) and (not own_method or "fab" in model_of(record).intervals)


def _could_take_logs(evidence: Evidence) -> bool:
    untransformed = evidence.scale.name == "none" and not evidence.record.spec.unit_level
    return untransformed and evidence.counts is None and evidence.table["direct"].min() > 0


def gain(estimates: xr.Dataset) -> Finding:
    known = gains(estimates).dropna()
    if known.empty:
        text = "The gain in precision is not known."
        return Finding("gain", np.nan, np.nan, False, text, "Use cb.bootstrap.")
    ratio = float(known.median())
    text = f"The typical error is {1 / ratio:.0%} of the direct estimate's."
    advice = f"That is like a sample {ratio**2:.1f} times as large."
    if ratio < 1.05:
        advice = "The model adds little. Find better covariates, or publish the direct estimates."
    return Finding("gain", ratio, np.nan, ratio < 1.05, text, advice)


def agreement(evidence: Evidence, fit: Residuals, level: float) -> Finding:
    (wald, gross), (_, bent) = statistics.disagreement(evidence), statistics.curvature(fit)
    # The Wald test gets a fiftieth of the level, as it is there for gross faults.
    p = float(np.fmin(bent, min(50 * gross, 1)))
    if p >= level:
        text = "The estimates agree with the direct ones, from the lowest values to the highest."
        return Finding("agreement", wald, p, False, text)
    if 50 * gross < level:
        text = "The estimates differ from the direct ones by more than their errors explain."
        advice = 'Check the standard errors, and compare with method="eblup-reml".'
    else:
        text = f"The direct estimates follow a curve that the regression misses ({_p(p)})."
        advice = "Add the square or the log of the main covariate to the formula"
        advice += ', or try transform="log".' if _could_take_logs(evidence) else "."
    return Finding("agreement", wald, p, True, text, advice)


def outliers(evidence: Evidence, fit: Residuals, level: float) -> Finding:
    score, chance = statistics.tail_chances(evidence, fit)
    p, order = np.minimum(len(chance) * chance, 1), np.argsort(chance)
    if p.min() >= level:
        text = "No area lies further from the regression than chance explains."
        return Finding("outliers", score.max(), p.min(), False, text)
    names = names_of(evidence.estimates).to_numpy()[evidence.used][order][p[order] < level]
    advice = "Check their data, and look for a covariate that sets them apart."
    if _could_take_logs(evidence) and (fit.gap[p < level] > 0).all():
        advice += ' All lie above it, so try transform="log".'
    if _could_use_fab(evidence.record) and evidence.record.interval != "fab":
        advice += ' The intervals of interval="fab" hold for such areas too.'
    text = f"Far from the regression: {counted(names)}."
    return Finding("outliers", score.max(), p.min(), True, text, advice)


def leverage(estimates: xr.Dataset) -> Finding:
    values = pd.Series(estimates["leverage"].to_numpy(), names_of(estimates).to_numpy()).dropna()
    high = values[values > min(max(4 * values.mean(), 0.6), 0.99)].sort_values(ascending=False)
    if high.empty:
        return Finding("leverage", values.max(), np.nan, False, "No area dominates the regression.")
    text = f"The regression leans heavily on {counted(high.index)}."
    advice = "Check their covariates, and see whether a simpler formula changes the estimates."
    return Finding("leverage", values.max(), np.nan, True, text, advice)


def _size_term(evidence: Evidence) -> str:
    """A covariate for the areas' size. Never their standard errors, which may be estimates."""
    columns = evidence.record.columns or {}
    name = columns.get("n") or columns.get("exposure")
    sampled = bool(evidence.estimates["sampled"].all())
    if isinstance(name, str) and sampled:
        return f"log({name})" if name.isidentifier() else f"log(`{name}`)"
    return "a measure of the areas' size, such as the log of their population,"


def _trend_advice(evidence: Evidence, name: str, t: float) -> str:
    record = evidence.record
    # Without sample sizes `integrate` holds its trend at 0, and would change nothing.
    has_sizes = evidence.column("effective_n", "n", "exposure") is not None
    others = has_sizes and _plain_model(record.spec) and not record.spec.size_trend
    if name == "mean":
        advice = f"Add {_size_term(evidence)} to the formula"
        advice += ", or use cb.integrate, which allows for size." if others else "."
    elif record.interval == "fab":
        advice = "The intervals in use hold all the same."
    else:
        advice = "Intervals may cover small and large areas unevenly."
        if _could_use_fab(record):
            advice += ' Use interval="fab", which holds for each area.'
        else:
            advice += " Look for a covariate that explains the wider spread."
    if t > 0 and record.variances == "known" and _could_take_logs(evidence):
        advice += ' If the errors grow with the values, use transform="log" first.'
    return advice


def trends(evidence: Evidence, fit: Residuals, level: float) -> list[Finding]:
    mean, found = partial(statistics.mean_trend, fit), []
    spread = partial(statistics.spread_trend, *statistics.with_kurtosis(evidence, fit))
    for name, test, up, down, none in (
        (
            "mean", mean, "lie above the regression", "lie below the regression",
            "lie neither above nor below the regression",
        ),
        (
            "spread", spread, "scatter more than the model allows",
            "scatter less than the model expects", "scatter as much as the model expects",
        ),
    ):  # fmt: skip
        results = [test(noise) for noise in statistics.noise_measures(evidence)]
        t, p = max(results, key=lambda result: np.nan_to_num(result[1], nan=2))
        text = f"Noisier areas {none if p >= level else up if t > 0 else down} ({_p(p)})."
        if np.isnan(p):
            text = (
                f"No trend in the residuals' {name} was tested: that takes more areas, with "
                "unequal errors that the formula does not already explain."
            )
        advice = _trend_advice(evidence, name, t) if p < level else FINE
        found.append(Finding(f"{name}_trend", t, p, p < level, text, advice))
    return found


def spatial(evidence: Evidence, fit: Residuals, links: Any, level: float) -> Finding:
    at = np.flatnonzero(evidence.used)
    found = moran_test(fit.gap, fit.X, np.sqrt(fit.total), links[at][:, at])
    size, p = f"Moran's I = {found.statistic:.2f}, {_p(found.p)}", found.p
    if np.isnan(p):
        text = "No spatial pattern was tested: too few sampled areas are neighbours."
        return Finding("spatial", np.nan, np.nan, False, text)
    if p >= level:
        text = f"Neighbours' residuals are no more alike than chance explains ({size})."
        return Finding(
            "spatial", found.statistic, p, False, text, "A spatial model is not worth it."
        )
    text = f"Neighbours' residuals are alike ({size})."
    if evidence.spatial:
        advice = "The spatial model in use allows for that, and is worth keeping."
        return Finding("spatial", found.statistic, p, False, text, advice)
    advice = "A spatial model is worth it: fit again with neighbours=."
    return Finding("spatial", found.statistic, p, True, text, advice)


def findings_of(estimates: xr.Dataset, links: Any, level: float) -> list[Finding]:
    """Every check that the fit allows, with tests at this level."""
    evidence = Evidence.of(estimates)
    leaning = [leverage(estimates)] if "leverage" in estimates else []
    enough = evidence.used.sum() >= 4 and evidence.table["direct"].nunique() > 1
    marginal = evidence.marginal() if enough else None
    if marginal is None or np.max(marginal.gap**2 / marginal.total) < 1e-12:
        text = "This was not tested: it takes more sampled areas that vary about the regression."
        names = ["agreement", "outliers", "mean_trend", "spread_trend"]
        names += ["spatial"] * (links is not None)
        untested = [Finding(name, np.nan, np.nan, False, text) for name in names]
        return [gain(estimates), *leaning, *untested]
    conditional = evidence.conditional(marginal)
    return [
        gain(estimates),
        agreement(evidence, conditional, level),
        outliers(evidence, marginal, level),
        *leaning,
        *trends(evidence, conditional, level),
        *([] if links is None else [spatial(evidence, marginal, links, level)]),
    ]
