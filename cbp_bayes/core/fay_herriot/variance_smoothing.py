"""Model estimated sampling variances: Smyth's (2004) shrinkage, and variance functions."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, expit, gammaln, polygamma

from cbp_bayes.core.arrays import Array


@dataclass(frozen=True)
class VariancePrior:
    """A scaled inverse chi-square prior for the variance of one respondent."""

    df: float  # infinite if the variances differ no more than chance would make them
    scale: float
    log_scale_se: float  # standard error of log(scale)

    def update(self, unit: Array, df: Array) -> Array:
        """The posterior's scale, given unit variances on `df` degrees of freedom (0 if unseen)."""
        own = df / (df + self.df)
        return self.scale + own * (np.where(df > 0, unit, self.scale) - self.scale)


def fit_prior(unit: Array, df: Array) -> VariancePrior:
    """Match the mean and variance of log(unit), for two or more positive unit variances."""
    centred = np.log(unit) - digamma(df / 2) + np.log(df / 2)
    total, chance = centred.var(ddof=1), polygamma(1, df / 2).mean()
    error = float(np.sqrt(max(total, chance) / len(unit)))
    if total - chance <= 1e-12:
        return VariancePrior(np.inf, float(np.average(unit, weights=df)), error)
    log_half = brentq(lambda x: polygamma(1, np.exp(x)) - (total - chance), -10, 30, xtol=1e-13)
    scale = np.exp(centred.mean() + digamma(np.exp(log_half)) - log_half)
    return VariancePrior(2 * float(np.exp(log_half)), float(scale), error)


def likelihood_prior(unit: Array, df: Array) -> VariancePrior:
    """As `fit_prior`, by the F likelihood, on which a tiny variance from two answers has no pull.

    Its df is the posterior's mean of 1 / df on a grid, with an exponential prior of mean 0.2.
    """
    prior_df = 1 / np.geomspace(0.002, 1, 16)[:, None]
    scale = np.full(prior_df.shape, np.average(unit, weights=df))
    for _ in range(12):
        weight = df * (prior_df + df) / (prior_df + df * unit / scale)
        scale = (weight @ unit / df.sum())[:, None]
    ratio, total = df * unit / (prior_df * scale), (prior_df + df) / 2
    terms = (
        gammaln(total) - gammaln(prior_df / 2) + df / 2 * np.log(ratio) - total * np.log1p(ratio)
    )
    log_weight = terms.sum(axis=1) - (5 / prior_df + np.log(prior_df))[:, 0]
    weight = np.exp(log_weight - log_weight.max())
    found, level = weight @ np.hstack([1 / prior_df, np.log(scale)]) / weight.sum()
    error = np.sqrt(2 / np.sum(df / (1 + found * df)))
    return VariancePrior(float(1 / found), float(np.exp(level)), float(error))


def residuals(y: Array, X: Array, variance: Array) -> tuple[Array, Array]:
    """A quick regression's predictions, and the residuals over their sd. X may lack full rank."""
    X = X / np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    typical = float(variance.mean())
    tau2 = max(float(y.var()) - typical, typical / 10)
    for _ in range(3):
        w = 1 / (variance + tau2)
        beta, _, rank, _ = np.linalg.lstsq((X.T * w) @ X, (X.T * w) @ y, rcond=1e-12)
        fitted = X @ beta
        excess = (y - fitted) ** 2 * len(y) / max(len(y) - rank, 1) - variance
        tau2 = max(float(w**2 @ excess / (w @ w)), typical / 50)
    return fitted, (y - fitted) / np.sqrt(variance + tau2)


def rank_correlation(first: Array, second: Array) -> float:
    """Spearman's correlation, or 0 if either is constant. Values equal but for rounding tie."""

    def ranks(values: Array) -> Array:
        rounded = np.round(values / (np.abs(values).max() or 1), 10)
        _, at, count = np.unique(rounded, return_inverse=True, return_counts=True)
        return (np.cumsum(count) - (count + len(values)) / 2)[at]

    a, b = ranks(first), ranks(second)
    return float(a @ b / (np.sqrt((a @ a) * (b @ b)) or 1))


def trust(link: float, count: int, most: float = 1.0) -> float:
    """How far each area's own variance can be used, given its correlation with the residual.

    It is twice the chance that there is no such link, when no link and a correlation from
    N(0, 0.3^2) are equally likely beforehand. Among many areas even a slight link is certain, so
    one that is well below 0.25 is let pass too. `most` bounds the part due to sampling.
    """
    spread = count * 0.3**2
    evidence = (link**2 * (count - 1) * spread / (1 + spread) - np.log1p(spread)) / 2
    return float(min(1, max(2 * expit(-evidence), 1 - (min(abs(link), most) / 0.25) ** 2)))


def variance_function(unit: Array, df: Array, covariates: Array) -> tuple[Array, float]:
    """Each area's expected unit variance, log-linear in the covariates, and its level's log se.

    It is a gamma regression, so it is unbiased whatever the outcome's tails. Slopes are shrunk by
    a N(0, 0.2^2) prior for each standard deviation, and with no covariates it is the pooled mean.
    """
    sd = covariates.std(axis=0)
    varied = sd > 1e-9 * np.abs(covariates).max(axis=0)
    centred = (covariates - df @ covariates / df.sum())[:, varied] / sd[varied]
    Z = np.column_stack([np.ones(len(unit)), np.clip(centred, -3, 3)])
    penalty, beta = np.diag([0, *[0.2**-2] * varied.sum()]), np.zeros(Z.shape[1])
    beta[0] = np.log(df @ unit / df.sum())
    for _ in range(8 if varied.any() else 1):
        excess = unit / np.exp(Z @ beta) - 1
        w = df / max(df @ excess**2 / np.count_nonzero(df), 2)  # 2 if the outcome is normal
        step = np.linalg.solve((Z.T * w) @ Z + penalty, (Z.T * w) @ excess - penalty @ beta)
        beta += np.clip(step, -0.5, 0.5)
    return np.exp(Z @ beta), float(w.sum() ** -0.5)
