"""The statistics behind `diagnose`, each with its p-value under a correct model."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.core.fay_herriot.variance_smoothing import fit_prior
from cbp_bayes.diagnostics.residuals import LINKS, Evidence, ObservedRates, ReferenceFit

#: A test's statistic and its p-value.
TestResult = tuple[float, float]
UNTESTED = (np.nan, np.nan)
#: A relative difference below this is taken for rounding error.
_NEGLIGIBLE = 1e-6
#: A t test needs this many residual degrees of freedom.
_LEAST_TEST_DF = 3
#: Variances on fewer degrees of freedom, as in small clusters, say too little to be fitted.
_LEAST_VARIANCE_DF = 3
#: A variance on this many degrees of freedom is as good as known.
_MOST_VARIANCE_DF = 1000
#: Tail chances are costly, so they are integrated only for residuals above this many SDs,
_FAR = 2.5
#: and for at least and at most this many areas. The others get a normal tail.
_INTEGRATED_AREAS = (5, 1000)
#: The number of nodes for tau², which reach this many standard errors above its estimate.
_TAU_NODES = 48
_TAU_REACH = 8
#: Nodes for a log variance in standard deviations. Its posterior has a long right tail.
_VARIANCE_NODES = np.linspace(-5, 9, 29)
#: Shares of a count's residual that its effect may explain, which crowd towards both ends.
_EFFECT_SHARES = np.sin(np.linspace(0, np.pi / 2, 41)) ** 2


def _added_term_test(y: Array, Q: Array, term: Array) -> TestResult:
    """The t test of a term that is added to the orthonormal regressors Q."""
    df = len(y) - Q.shape[1] - 1
    y = y - Q @ (Q.T @ y)
    unexplained = term - Q @ (Q.T @ term)
    length = np.linalg.norm(unexplained)
    if df < _LEAST_TEST_DF or not length > _NEGLIGIBLE * np.linalg.norm(term):
        return UNTESTED
    direction = unexplained / length
    slope = direction @ y
    error = np.linalg.norm(y - slope * direction) / np.sqrt(df)
    t = slope / (error or np.inf)
    return float(t), 2 * stats.t.sf(abs(t), df)


def noise_measures(evidence: Evidence) -> list[Array]:
    """Logs of how noisy each area is, in forms that its own sampling error may not enter.

    An estimated standard error moves with that error, so the sample size stands in for it. Under a
    transform either the error or its transform may be the fixed one, and both are given.
    """
    if evidence.counts:
        return [-np.log(evidence.counts.size)]
    size = evidence.first_complete("effective_n", "n", "population_size")
    if size is not None and size.min() > 0 and evidence.record.variances != "known":
        return [-np.log(size)]
    measures = [np.log(evidence.variance)]
    if evidence.scale.name != "none" and (evidence["direct_se"] > 0).all():
        measures.append(2 * np.log(evidence["direct_se"]))
    return measures


def _trend_test(fit: ReferenceFit, covariate: Array) -> TestResult:
    """The t test of a covariate that is added to the fit's regression."""
    return _added_term_test(fit.residual / fit.sd, fit.basis, covariate / fit.sd)


def mean_trend(fit: ReferenceFit, noise: Array) -> TestResult:
    """Whether noisier areas lie above or below the regression."""
    return UNTESTED if np.ptp(noise) < _NEGLIGIBLE else _trend_test(fit, noise - noise.mean())


def curvature(fit: ReferenceFit) -> TestResult:
    """Whether the data bend away from the regression at its ends: Ramsey's test."""
    centred = fit.fitted - fit.fitted.mean()
    constant = np.ptp(centred) <= 1e-7 * fit.sd.min()
    return UNTESTED if constant else _trend_test(fit, centred**2)


def _variance_posterior(evidence: Evidence) -> tuple[Array, Array] | None:
    """If they are estimates, the scale and degrees of freedom of each variance's posterior."""
    size = evidence.first_complete("effective_n", "n")
    df = evidence.first_complete("df")
    if size is None or df is None or evidence.record.variances in ("known", "pooled", "pool"):
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        se = evidence["direct_se"] * evidence.scale.slope(evidence["direct"])
        unit_variance = size * se**2
    usable = np.isfinite(unit_variance) & (unit_variance > 0) & (df > 0)
    if usable.sum() < 2 or np.median(df) < _LEAST_VARIANCE_DF:
        return None
    prior = fit_prior(unit_variance[usable], df[usable])
    df = np.where(usable, df, 0)
    return prior.update(unit_variance, df) / size, np.minimum(prior.df + df, _MOST_VARIANCE_DF)


def with_kurtosis(evidence: Evidence, fit: ReferenceFit) -> tuple[ReferenceFit, Array]:
    """The fit at the sampling errors' expected variances, and its residuals' excess kurtosis.

    Small counts, and errors of uncertain variance, have heavier tails than normal ones.
    """
    excess: Array | float = 0.0
    if counts := evidence.counts:
        mean = LINKS[fit.link].inverse(fit.fitted)
        excess = 1 / (counts.size * mean * (1 if counts.poisson else 1 - mean))
    elif posterior := _variance_posterior(evidence):
        # The errors follow Student's t, whose moments are kept finite here.
        scale, df = posterior
        variance = fit.variance - evidence.variance + scale / (1 - 2 / np.maximum(df, 4))
        fit = replace(fit, variance=variance).stepped()
        excess = 6 / np.maximum(df - 4, 1)
    return fit, excess * (fit.variance / fit.total) ** 2


def spread_trend(fit: ReferenceFit, kurtosis: Array, noise: Array) -> TestResult:
    """Whether noisier areas scatter more or less than expected: Koenker's test, given tau."""
    if np.ptp(noise) < _NEGLIGIBLE or len(noise) - fit.basis.shape[1] <= _LEAST_TEST_DF:
        return UNTESTED
    one_minus_leverage = fit.one_minus_leverage
    weights = np.where(one_minus_leverage > _NEGLIGIBLE, 1 / np.sqrt(1 + kurtosis / 2), 0)
    squares = fit.residual**2 / fit.total / one_minus_leverage
    expected = 1.0
    # With tau at zero, all the areas may scatter less than their errors, which is no trend.
    if fit.tau2 < fit.variance.min() / 100:
        expected = min(np.average(squares, weights=weights), 1)
    tau_term = weights * one_minus_leverage * fit.shape / fit.total
    centred = noise - np.average(noise, weights=weights * tau_term)
    basis = tau_term[:, None] / np.linalg.norm(tau_term)
    return _added_term_test(weights * (squares - expected), basis, weights * centred)


def disagreement(evidence: Evidence) -> TestResult:
    """Brown, Chambers, Heady and Heasman's Wald test, which only a gross misfit fails."""
    rmse = evidence["rmse"] if "rmse" in evidence.table else 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        error = rmse * evidence.scale.slope(evidence["theta"])
        difference = evidence.y - evidence.on_model_scale("theta")
        squares = difference**2 / (evidence.variance + error**2)
    squares = squares[np.isfinite(squares)]
    return squares.sum(), stats.chi2.sf(squares.sum(), max(len(squares), 1))


def _tau_nodes(fit: ReferenceFit, rows: Index) -> tuple[Array, Array]:
    """Values of tau², and their chances by row and value given the other areas alone.

    The nodes are in log(tau² + a typical sampling variance), and crowd near its estimate.
    """
    one_minus_leverage = fit.one_minus_leverage
    offset = max(1 / np.mean(1 / fit.total) - fit.tau2, _NEGLIGIBLE * fit.tau2)
    centre = np.log(fit.tau2 + offset)
    error = np.sqrt(2 / len(fit.total))
    ends = np.arcsinh(np.array([np.log(offset) - centre, 1 + _TAU_REACH * error]) / error)
    nodes = ends[0] + (np.arange(_TAU_NODES) + 0.5) / _TAU_NODES * np.ptp(ends)
    tau2 = np.exp(centre + error * np.sinh(nodes)) - offset
    log_likelihoods = []
    for value in tau2:
        total = fit.variance + value * fit.shape
        logs = np.log(total)
        squares = fit.residual**2 / total
        left_out = logs[rows] + squares[rows] / one_minus_leverage[rows]
        log_likelihoods.append((left_out - one_minus_leverage @ logs - squares.sum()) / 2)
    return tau2, special.softmax(np.column_stack(log_likelihoods) + np.log(np.cosh(nodes)), axis=1)


def _variance_nodes(evidence: Evidence, fit: ReferenceFit, rows: Index) -> tuple[Array, Array]:
    """Values that each row's sampling variance may have, and their chances."""
    posterior = _variance_posterior(evidence)
    if posterior is None:
        return fit.variance[rows, None], np.ones((len(rows), 1))
    scale, df = posterior
    half_df = df[rows, None] / 2
    logs = _VARIANCE_NODES / np.sqrt(half_df)
    chances = special.softmax(-half_df * (logs + np.exp(-logs)), axis=1)
    from_covariates = fit.variance - evidence.variance
    return scale[rows, None] * np.exp(logs) + from_covariates[rows, None], chances


def _deviance_roots(fit: ReferenceFit, counts: ObservedRates, rows: Index, tau2: Array) -> Array:
    """Roots of the least joint deviance of a count and its effect, which are nearly normal.

    The effects' variances `tau2` are by row and node.
    """
    link = LINKS[fit.link]
    rate = counts.rate[rows, None, None]
    size = counts.size[rows, None, None]
    centre = fit.fitted[rows, None, None]
    tau2 = tau2[..., None]
    if fit.link in ("log", "logit"):  # Go from the mean and variance of a rate to its link's.
        skew = 1 if counts.poisson else 1 - 2 * link.inverse(centre)
        tau2 = np.log1p(tau2 * (skew**2 + 1e-9)) / (skew**2 + 1e-9)
        centre = centre - skew * tau2 / 2
    # A rate of 0 or 1 is moved in by at most a twentieth of an event, so that its link is finite.
    margin = np.minimum(0.05 / size, link.inverse(centre) / 2)
    highest = None if counts.poisson else 1 - np.minimum(margin, 0.01)
    effects = (link.forward(np.clip(rate, margin, highest)) - centre) * _EFFECT_SHARES
    mean = link.inverse(centre + effects)
    divergence = special.kl_div(rate, mean)
    if not counts.poisson:
        divergence += special.kl_div(1 - rate, 1 - mean)
    return np.sqrt(np.min(2 * size * divergence + effects**2 / tau2, axis=-1))


def tail_chances(evidence: Evidence, fit: ReferenceFit) -> tuple[Array, Array]:
    """Each standardised residual's size, and the chance of one as large, with variances unsure."""
    one_minus_leverage = fit.one_minus_leverage
    distance = np.abs(fit.residual) / np.sqrt(one_minus_leverage)
    distance = np.where(one_minus_leverage > _NEGLIGIBLE, distance, 0)
    score = distance / fit.sd
    rows = np.argsort(-score)[: np.clip((score > _FAR).sum(), *_INTEGRATED_AREAS)]
    tau2, tau_chances = _tau_nodes(fit, rows)
    effect_variance = np.maximum(tau2, 1e-12 * fit.variance.min()) * fit.shape[rows, None]
    if evidence.counts:
        roots = _deviance_roots(fit, evidence.counts, rows, effect_variance)
        # Allowing for leverage may at most double a root.
        tails = special.ndtr(-roots / np.sqrt(np.maximum(one_minus_leverage[rows, None], 0.25)))
    else:
        variance, chances = _variance_nodes(evidence, fit, rows)
        sd = np.sqrt(effect_variance[..., None] + variance[:, None])
        tails = (special.ndtr(-distance[rows, None, None] / sd) * chances[:, None]).sum(axis=-1)
    p = 2 * special.ndtr(-score)
    p[rows] = 2 * (tau_chances * tails).sum(axis=1)
    if "nu" in evidence.estimates:  # The model expects heavy tails.
        nu = float(evidence.estimates["nu"])
        p = np.maximum(p, 2 * stats.t.sf(score * np.sqrt(nu / max(nu - 2, 1)), nu))
    return score, p
