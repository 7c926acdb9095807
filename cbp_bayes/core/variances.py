"""Shrink estimated sampling variances towards each other, as in Smyth (2004)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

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
