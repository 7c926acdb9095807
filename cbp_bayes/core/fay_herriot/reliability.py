"""How many degrees of freedom published errors have, as far as the estimates show it.

Errors from a few respondents or clusters are often small by luck, and the areas that have such
errors then lie too far from the regression. Each candidate df gives other shrunk variances, and so
another likelihood for the residuals.
"""

import numpy as np
from scipy.special import betaln, softmax

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.fay_herriot.variance_smoothing import likelihood_prior, quick_fit

#: The candidates for an area of median size. They are equally far apart in logs.
_CANDIDATES = np.geomspace(1, 200, 9)
#: The lognormal prior of the df, which believes the errors until the residuals say otherwise.
_PRIOR_MEDIAN = 30
_PRIOR_LOG_SD = 1.5


def _t_log_density(residual: Array, scale2: Array, df: Array) -> Array:
    """Student's, written out because importing `scipy.stats` would slow the start of every fit."""
    kernel = (df + 1) * np.log1p(residual**2 / (df * scale2))
    return -betaln(0.5, df / 2) - (np.log(df * scale2) + kernel) / 2


def error_df(y: Array, X: Array, ratio: Array, smooth: Array, relative_size: Array) -> Array:
    """Each area's df, in proportion to its `relative_size`, at the posterior mean of 1 / df.

    An area's published variance is `ratio` times its `smooth` one. A ratio of 0 says nothing.
    """
    measured = ratio > 0
    log_posterior = -((np.log(_CANDIDATES / _PRIOR_MEDIAN) / _PRIOR_LOG_SD) ** 2) / 2
    for place, candidate in enumerate(_CANDIDATES):
        df = np.where(measured, np.maximum(candidate * relative_size, 1), 0)
        prior = likelihood_prior(ratio[measured], df[measured])
        variance = smooth * prior.update(ratio, df)
        fitted, tau2 = quick_fit(y, X, variance)
        total = variance + tau2
        total_df = (prior.df + df) * (total / variance) ** 2  # Satterthwaite's
        log_posterior[place] += _t_log_density(y - fitted, total, total_df).sum()
    typical = 1 / (softmax(log_posterior) @ (1 / _CANDIDATES))
    return np.maximum(typical * relative_size, 1)
