"""Model estimated sampling variances: Smyth's (2004) shrinkage, and variance functions.

A unit variance is that of one respondent: an area's sampling variance times its sample size.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, expit, gammaln, polygamma

from cbp_bayes.core.arrays import Array

#: The degrees of freedom that `likelihood_prior` averages over. They run from 500, where all areas
#: share one variance in effect, down to 1.
_PRIOR_DF = 1 / np.geomspace(0.002, 1, 16)[:, None]
#: The rate of the exponential prior of 1 / df, whose mean is thus 0.2.
_INVERSE_DF_RATE = 5
#: Steps of the iterations for the prior's scale, for a quick tau^2 and for the gamma regression.
#: Their number is fixed, so that no stopping rule makes a result jump as the data change.
_SCALE_STEPS = 12
_TAU_STEPS = 3
_GAMMA_STEPS = 8
#: A quick tau^2 starts at no less than the mean variance over the first number, and stays above
#: the mean over the second. Otherwise the most precise areas could take all the weight.
_START_DIVISOR = 10
_FLOOR_DIVISOR = 50
#: The prior sd of the correlation between variances and residuals, if there is any.
_LINK_SD = 0.3
#: Among many areas even a slight correlation is certain, so one well below this is let pass.
_SLIGHT_LINK = 0.25
#: The prior sd of a variance function's slopes, for each standard deviation of a covariate.
_SLOPE_SD = 0.2
#: Its covariates are held within this many sd, so that it is not extrapolated to an unusual area.
_COVARIATE_REACH = 3


@dataclass(frozen=True)
class VariancePrior:
    """A scaled inverse chi-square prior for the unit variances."""

    df: float  # infinite if the variances differ no more than chance would make them
    scale: float
    log_scale_se: float  # standard error of log(scale)

    def update(self, unit: Array, df: Array) -> Array:
        """The posterior's scale, given unit variances on `df` degrees of freedom (0 if unseen)."""
        weight = df / (df + self.df)
        return self.scale + weight * (np.where(df > 0, unit, self.scale) - self.scale)


def fit_prior(unit: Array, df: Array) -> VariancePrior:
    """Match the mean and variance of log(unit), for two or more positive unit variances."""
    centred = np.log(unit) - digamma(df / 2) + np.log(df / 2)
    total = centred.var(ddof=1)
    by_chance = polygamma(1, df / 2).mean()
    error = float(np.sqrt(max(total, by_chance) / len(unit)))
    excess = total - by_chance
    if excess <= 1e-12:  # The bracket below holds the root for any larger excess.
        return VariancePrior(np.inf, float(np.average(unit, weights=df)), error)
    log_half_df = brentq(lambda x: polygamma(1, np.exp(x)) - excess, -10, 30, xtol=1e-13)
    half_df = float(np.exp(log_half_df))
    scale = np.exp(centred.mean() + digamma(half_df) - log_half_df)
    return VariancePrior(2 * half_df, float(scale), error)


def likelihood_prior(unit: Array, df: Array) -> VariancePrior:
    """As `fit_prior`, by the F likelihood, on which a tiny variance from two answers has no pull.

    It gives the posterior means of 1 / df and of log(scale), over a grid of df.
    """
    scale = np.full(_PRIOR_DF.shape, np.average(unit, weights=df))
    for _ in range(_SCALE_STEPS):
        weight = df * (_PRIOR_DF + df) / (_PRIOR_DF + df * unit / scale)
        scale = (weight @ unit / df.sum())[:, None]
    ratio = df * unit / (_PRIOR_DF * scale)
    shape = (_PRIOR_DF + df) / 2
    log_constant = gammaln(shape) - gammaln(_PRIOR_DF / 2)
    log_density = log_constant + df / 2 * np.log(ratio) - shape * np.log1p(ratio)
    penalty = _INVERSE_DF_RATE / _PRIOR_DF + np.log(_PRIOR_DF)
    log_weight = log_density.sum(axis=1) - penalty[:, 0]
    weight = np.exp(log_weight - log_weight.max())
    inverse_df, log_scale = weight @ np.hstack([1 / _PRIOR_DF, np.log(scale)]) / weight.sum()
    error = np.sqrt(2 / np.sum(df / (1 + inverse_df * df)))
    return VariancePrior(float(1 / inverse_df), float(np.exp(log_scale)), float(error))


def quick_fit(y: Array, X: Array, variance: Array) -> tuple[Array, float]:
    """A moment estimate of tau^2, after the predictions that it gives. X may lack full rank."""
    X = X / np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    typical = variance.mean()
    tau2 = max(y.var() - typical, typical / _START_DIVISOR)
    for _ in range(_TAU_STEPS):
        w = 1 / (variance + tau2)
        weighted = X.T * w
        beta, _, rank, _ = np.linalg.lstsq(weighted @ X, weighted @ y, rcond=1e-12)
        fitted = X @ beta
        excess = (y - fitted) ** 2 * len(y) / max(len(y) - rank, 1) - variance
        tau2 = max(w**2 @ excess / (w @ w), typical / _FLOOR_DIVISOR)
    return fitted, tau2


def quick_regression(y: Array, X: Array, variance: Array) -> tuple[Array, Array]:
    """The predictions of `quick_fit`, and the residuals over their sd."""
    fitted, tau2 = quick_fit(y, X, variance)
    return fitted, (y - fitted) / np.sqrt(variance + tau2)


def _centred_ranks(values: Array) -> Array:
    """Mid-ranks about their mean. Values that are equal but for rounding tie."""
    rounded = np.round(values / (np.abs(values).max() or 1), 10)
    _, group, count = np.unique(rounded, return_inverse=True, return_counts=True)
    return (np.cumsum(count) - (count + len(values)) / 2)[group]


def rank_correlation(first: Array, second: Array) -> float:
    """Spearman's correlation, or 0 if either is constant."""
    a = _centred_ranks(first)
    b = _centred_ranks(second)
    return float(a @ b / (np.sqrt((a @ a) * (b @ b)) or 1))


def own_variance_share(link: float, count: int, sampling_link: float) -> float:
    """The weight of each area's own variance, given their correlation with the residuals.

    It is twice the chance that there is no such link, if beforehand a link is as likely as not.
    It is also near 1 if the link is slight, or if `sampling_link` is, which bounds the part of it
    that sampling can cause.
    """
    ratio = count * _LINK_SD**2
    log_bayes_factor = (link**2 * (count - 1) * ratio / (1 + ratio) - np.log1p(ratio)) / 2
    if_absent = 2 * expit(-log_bayes_factor)
    if_slight = 1 - (min(abs(link), sampling_link) / _SLIGHT_LINK) ** 2
    return float(min(1, max(if_absent, if_slight)))


def variance_function(unit: Array, df: Array, covariates: Array) -> tuple[Array, float]:
    """Each area's expected unit variance, log-linear in the covariates, and its level's log se.

    It is a gamma regression, so it is unbiased whatever the outcome's tails. Its slopes are shrunk
    towards 0, and with no covariates it is the pooled mean.
    """
    sd = covariates.std(axis=0)
    varies = sd > 1e-9 * np.abs(covariates).max(axis=0)
    scores = (covariates - df @ covariates / df.sum())[:, varies] / sd[varies]
    Z = np.column_stack([np.ones(len(unit)), np.clip(scores, -_COVARIATE_REACH, _COVARIATE_REACH)])
    penalty = np.diag([0, *np.full(varies.sum(), _SLOPE_SD**-2)])
    beta = np.zeros(Z.shape[1])
    beta[0] = np.log(df @ unit / df.sum())
    for _ in range(_GAMMA_STEPS if varies.any() else 1):
        excess = unit / np.exp(Z @ beta) - 1
        dispersion = max(df @ excess**2 / np.count_nonzero(df), 2)  # 2 if the outcome is normal
        w = df / dispersion
        step = np.linalg.solve((Z.T * w) @ Z + penalty, (Z.T * w) @ excess - penalty @ beta)
        beta += np.clip(step, -0.5, 0.5)
    return np.exp(Z @ beta), float(w.sum() ** -0.5)
