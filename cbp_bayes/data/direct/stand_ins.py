"""What stands in for the sample sizes of a table that gives errors and no n.

A stand-in serves the variances alone. It is computed from the errors, which may follow the
estimates, so it must never predict an area's level.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.fay_herriot.reliability import error_df
from cbp_bayes.core.fay_herriot.variance_smoothing import likelihood_prior, quick_fit

#: A share has an error only if it rests on two answers or more.
_LEAST_SAMPLE = 2
#: The other areas' sample sizes are summarised by these quantiles.
_QUANTILES = (np.arange(100) + 0.5) / 100
#: A predicted share is held at least this part of the overall share's distance from each end.
_LEAST_DISTANCE = 1 / 3
#: Among fewer positive variances, those that the cap made equal could fit any power of size.
_FEWEST_TO_CAP = 4
#: A score within this of 0 counts as 0, so that rounding does not choose among its roots.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class StandIn:
    """Each area's variance, times its `factor`, is taken for one of `n` answers on `df` degrees."""

    n: Array
    df: Array
    factor: Array

    def at_rows(self, rows: Mask) -> "StandIn":
        """These values in the chosen rows, and NaN in the others."""
        values = np.full((3, len(rows)), np.nan)
        values[:, rows] = self.n, self.df, self.factor
        return StandIn(*values)


def relative_sizes(variance: Array, size: Array) -> Array:
    """(size / median)^b, for the b from 0 to 1 of the gamma regression of variances on log size.

    Variances of 0 count, and those that are not finite do not. The one that lies furthest above
    the curve counts as the next one does, so that no single wild error sets b.
    """
    measured = np.isfinite(variance)
    log_size = np.log(size[measured])
    centred = log_size - log_size.mean()

    def score(b: float) -> float:
        unit_variance = variance[measured] * np.exp(b * centred)
        if np.count_nonzero(unit_variance) >= _FEWEST_TO_CAP:
            unit_variance = np.minimum(unit_variance, np.partition(unit_variance, -2)[-2])
        return unit_variance @ centred / unit_variance.sum()

    b = 0 if score(0) > -_ROUNDING else 1 if score(1) < _ROUNDING else brentq(score, 0, 1)
    return (size / np.median(size)) ** b


def sizes_from_variances(y: Array, variance: Array, size: Array) -> Array:
    """Relative sample sizes, which grow with the population as fast as the variances fall with it.

    Under a rare outcome most small areas have an estimate and an error of 0, which hide that fall.
    It is then read from the other areas' variances over their estimates, as for a count.
    """
    if y.min() == 0 and np.sum(variance[y > 0] > 0) >= 2:
        variance = variance / np.where(y > 0, y, np.nan)
    return relative_sizes(variance, size)


def from_population(y: Array, X: Array, variance: Array, size: Array) -> StandIn:
    """Sample sizes that follow the populations, on the df that the residuals bear out."""
    relative_size = sizes_from_variances(y, variance, size)
    level = np.nanmean(variance * relative_size)
    ratio = np.nan_to_num(variance * relative_size / level)
    df = error_df(y, X, ratio, level / relative_size, relative_size)
    return StandIn((np.median(df) + 1) * relative_size, df, np.ones(len(y)))


def _binomial_sizes(share: Array, se: Array, size: Array | None) -> Array:
    """The size of the simple random sample that would give each share its error.

    One event gives a share that equals its own error. A share that lies nearer to an end than that,
    as a published 0 with a margin does, counts as lying one error from it.
    """
    measured = se > 0
    held = np.minimum(np.maximum(np.minimum(share, 1 - share), se), 0.5)
    n = np.full(len(share), np.nan)
    n[measured] = (held * (1 - held))[measured] / se[measured] ** 2 + 1

    # An area with no error is like the others of its population, but a small sample is likelier to
    # have ended with all its answers alike.
    expected = np.zeros(len(n)) if size is None else np.log(relative_sizes(1 / n, size))
    candidates = expected[~measured, None] + np.quantile(
        (np.log(n) - expected)[measured], _QUANTILES
    )
    overall = share.mean()
    log_chance = np.select([share == 0, share == 1], np.log([1 - overall, overall]), 0.0)
    weight = softmax(log_chance[~measured, None] * np.exp(candidates), axis=1)
    n[~measured] = np.exp(np.vecdot(weight, candidates))
    return np.maximum(n, _LEAST_SAMPLE)


def from_shares(share: Array, X: Array, se: Array, size: Array | None) -> StandIn:
    """The shares' own sample sizes, shrunk as far as their errors seem to be noisy themselves.

    That they are under clustering, where an error rests on few clusters however many the answers.
    """
    own = _binomial_sizes(share, se, size)
    relative_size = np.ones(len(own)) if size is None else relative_sizes(1 / own, size)
    smooth = np.mean(relative_size / own) / relative_size
    ratio = 1 / (own * smooth)

    overall = share.mean()
    predicted = quick_fit(share, X, overall * (1 - overall) / own)[0]
    predicted = np.clip(predicted, _LEAST_DISTANCE * overall, 1 - _LEAST_DISTANCE * (1 - overall))
    variance = smooth * predicted * (1 - predicted)
    df = error_df(share, X, ratio, variance, relative_size)
    n = 1 / (smooth * likelihood_prior(ratio, df).update(ratio, df))
    return StandIn(n, np.maximum(n - 1, 1), own / n)
