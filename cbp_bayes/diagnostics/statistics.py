"""The statistics behind `diagnose`, each with its p-value under a correct model."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.core.fay_herriot.variance_smoothing import fit_prior
from cbp_bayes.diagnostics.residuals import LINKS, Counts, Evidence, Residuals

UNTESTED = (np.nan, np.nan)
#: The most areas whose tail chances are worked out in full.
_CLOSELY = 1000


def _added(y: Array, Q: Array, term: Array) -> tuple[float, float]:
    """The t statistic and p-value of a term that is added to orthonormal regressors."""
    spare, size = len(y) - Q.shape[1] - 1, np.linalg.norm(term)
    y, term = y - Q @ (Q.T @ y), term - Q @ (Q.T @ term)
    if spare < 3 or not np.linalg.norm(term) > 1e-6 * size:
        return UNTESTED
    term = term / np.linalg.norm(term)
    score = term @ y
    t = score / (np.linalg.norm(y - score * term) / np.sqrt(spare) or np.inf)
    return float(t), float(2 * stats.t.sf(abs(t), spare))


def noise_measures(evidence: Evidence) -> list[Array]:
    """Logs of how noisy each area is, in forms that its own sampling error may not enter.

    An estimated standard error moves with that error, so the sample size stands in for it. Under a
    transform either the error or its transform may be the fixed one, and both are given.
    """
    record = evidence.record
    table = evidence.table
    if evidence.counts is not None:
        return [-np.log(evidence.counts.size)]
    size = evidence.column("effective_n", "n")
    if size is not None and size.min() > 0 and record.variances != "known":
        return [-np.log(size)]
    if evidence.scale.name == "none" or not (table["direct_se"] > 0).all():
        return [np.log(evidence.variance)]
    return [np.log(evidence.variance), 2 * np.log(table["direct_se"].to_numpy())]


def mean_trend(fit: Residuals, noise: Array) -> tuple[float, float]:
    """Whether noisier areas lie above or below the regression."""
    if np.ptp(noise) < 1e-6:
        return UNTESTED
    sd = np.sqrt(fit.total)
    return _added(fit.gap / sd, fit.basis, (noise - noise.mean()) / sd)


def _unsure_variances(evidence: Evidence) -> tuple[Array, Array] | None:
    """If they are estimates, the scale and degrees of freedom of each variance's posterior."""
    record = evidence.record
    table = evidence.table
    size, df = evidence.column("effective_n", "n"), evidence.column("df")
    if size is None or df is None or record.variances in ("known", "pooled", "pool"):
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        unit = size * (table["direct_se"] * evidence.scale.slope(table["direct"])).to_numpy() ** 2
    # Variances on a degree of freedom or two, as in small clusters, say too little to be fitted.
    usable = np.isfinite(unit) & (unit > 0) & (df > 0)
    if usable.sum() < 2 or np.median(df) < 3:
        return None
    prior, df = fit_prior(unit[usable], df[usable]), np.where(usable, df, 0)
    return prior.update(unit, df) / size, np.minimum(prior.df + df, 1000)


def with_kurtosis(evidence: Evidence, fit: Residuals) -> tuple[Residuals, Array]:
    """The fit at the sampling errors' expected variances, and its gaps' excess kurtosis.

    Small counts, and errors of uncertain variance, have heavier tails than normal ones.
    """
    excess = np.zeros(len(fit.gap))
    if (counts := evidence.counts) is not None:
        mean = LINKS[fit.link][1](fit.fitted)
        excess = 1 / (counts.size * mean * (1 if counts.poisson else 1 - mean))
    elif (unsure := _unsure_variances(evidence)) is not None:
        scale, df = unsure
        variance = fit.variance - evidence.variance + scale / (1 - 2 / np.maximum(df, 4))
        fit, excess = replace(fit, variance=variance).stepped(), 6 / np.maximum(df - 4, 1)
    return fit, excess * (fit.variance / fit.total) ** 2


def spread_trend(fit: Residuals, kurtosis: Array, noise: Array) -> tuple[float, float]:
    """Whether noisier areas scatter more or less than expected: Koenker's test, given tau."""
    if np.ptp(noise) < 1e-6 or len(noise) - fit.basis.shape[1] < 4:
        return UNTESTED
    room = fit.room
    trust = (room > 1e-6) / np.sqrt(1 + kurtosis / 2)
    squares, by_tau = fit.gap**2 / fit.total / room, trust * room * fit.shape / fit.total
    # With tau at zero, all the areas may scatter less than their errors, which is no trend.
    at_zero = fit.tau2 < fit.variance.min() / 100
    excess = squares - (min(np.average(squares, weights=trust), 1) if at_zero else 1)
    centred = noise - np.average(noise, weights=trust * by_tau)
    return _added(trust * excess, (by_tau / np.linalg.norm(by_tau))[:, None], trust * centred)


def curvature(fit: Residuals) -> tuple[float, float]:
    """Whether the data bend away from the regression at its ends: Ramsey's test."""
    centred, sd = fit.fitted - fit.fitted.mean(), np.sqrt(fit.total)
    if np.ptp(centred) <= 1e-7 * sd.min():
        return UNTESTED
    return _added(fit.gap / sd, fit.basis, centred**2 / sd)


def disagreement(evidence: Evidence) -> tuple[float, float]:
    """Brown, Chambers, Heady and Heasman's Wald test, which only a gross misfit fails."""
    table, scale = evidence.table, evidence.scale
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.asarray(table.get("rmse", 0.0)) * scale.slope(table["theta"].to_numpy())
        squares = (evidence.y - evidence.on_model_scale("theta")) ** 2 / (
            evidence.variance + error**2
        )
    squares = squares[np.isfinite(squares)]
    return float(squares.sum()), float(stats.chi2.sf(squares.sum(), max(len(squares), 1)))


def _tau_without(fit: Residuals, rows: Index) -> tuple[Array, Array]:
    """Values of tau^2, and their chances by row and value given the other areas alone."""
    offset, room = 1 / np.mean(1 / fit.total) - fit.tau2, fit.room
    offset, width = max(offset, 1e-6 * fit.tau2), np.sqrt(2 / len(room))
    centre = np.log(fit.tau2 + offset)
    ends = np.arcsinh(np.array([np.log(offset) - centre, 1 + 8 * width]) / width)
    steps = ends[0] + (np.arange(48) + 0.5) / 48 * np.ptp(ends)
    tau2 = np.exp(centre + width * np.sinh(steps)) - offset
    own = np.empty((len(rows), len(tau2)))
    for at, value in enumerate(tau2):
        total = fit.variance + value * fit.shape
        logs, squares = np.log(total), fit.gap**2 / total
        own[:, at] = (logs[rows] + squares[rows] / room[rows] - room @ logs - squares.sum()) / 2
    return tau2, special.softmax(own + np.log(np.cosh(steps)), axis=1)


def _variance_nodes(evidence: Evidence, fit: Residuals, rows: Index) -> tuple[Array, Array]:
    """Values that each row's sampling variance may have, and their chances."""
    if (unsure := _unsure_variances(evidence)) is None:
        return fit.variance[rows, None], np.ones((len(rows), 1))
    scale, half = unsure[0][rows, None], unsure[1][rows, None] / 2
    logs, further = np.linspace(-5, 9, 29) / np.sqrt(half), fit.variance - evidence.variance
    chances = special.softmax(-half * (logs + np.exp(-logs)), axis=1)
    return scale * np.exp(logs) + further[rows, None], chances


def _count_roots(fit: Residuals, counts: Counts, rows: Index, effect: Array) -> Array:
    """Roots of the least joint deviance of a count and its effect, which are nearly normal."""
    link, back, _ = LINKS[fit.link]
    rate, size = counts.rate[rows, None, None], counts.size[rows, None, None]
    centre, effect = fit.fitted[rows, None, None], effect[..., None]
    poisson = counts.poisson
    if fit.link in ("log", "logit"):  # from the mean and variance of a skewed rate to its link's
        skew = np.ones_like(centre) if poisson else 1 - 2 * back(centre)
        effect = np.log1p(effect * (skew**2 + 1e-9)) / (skew**2 + 1e-9)
        centre = centre - skew * effect / 2
    edge = np.minimum(0.05 / size, back(centre) / 2)
    seen = link(np.clip(rate, edge, None if poisson else 1 - np.minimum(edge, 0.01)))
    moves = (seen - centre) * np.sin(np.linspace(0, np.pi / 2, 41)) ** 2
    mean = back(centre + moves)
    deviance = special.kl_div(rate, mean) + (0 if poisson else special.kl_div(1 - rate, 1 - mean))
    return np.sqrt(np.min(2 * size * deviance + moves**2 / effect, axis=-1))


def tail_chances(evidence: Evidence, fit: Residuals) -> tuple[Array, Array]:
    """Each area's standardised gap, and the chance of one as large, with tau and sigma unsure."""
    room = fit.room
    gap = np.where(room > 1e-6, np.abs(fit.gap) / np.sqrt(room), 0)
    score = gap / np.sqrt(fit.total)
    order = np.argsort(-score)
    rows = order[: np.clip((score > 2.5).sum(), 5, _CLOSELY)]
    tau2, weights = _tau_without(fit, rows)
    effect = np.maximum(tau2, 1e-12 * fit.variance.min()) * fit.shape[rows, None]
    if evidence.counts is not None:
        roots = _count_roots(fit, evidence.counts, rows, effect)
        tails = special.ndtr(-roots / np.sqrt(np.maximum(room[rows, None], 0.25)))
    else:
        variance, chances = _variance_nodes(evidence, fit, rows)
        sd = np.sqrt(effect[..., None] + variance[:, None])
        tails = (special.ndtr(-gap[rows, None, None] / sd) * chances[:, None]).sum(axis=-1)
    found = 2 * special.ndtr(-score)
    found[rows] = 2 * (weights * tails).sum(axis=1)
    if "nu" in evidence.estimates:  # the model expects heavy tails
        nu = float(evidence.estimates["nu"])
        found = np.maximum(found, 2 * stats.t.sf(score * np.sqrt(nu / max(nu - 2, 1)), nu))
    return score, found
