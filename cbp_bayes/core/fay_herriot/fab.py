"""FAB intervals (Yu and Hoff 2018; Burris and Hoff 2020): exact in each area, narrow on average."""

import numpy as np
from scipy.special import log_expit, ndtri_exp, stdtrit

from cbp_bayes.core.arrays import Array, inverse_root
from cbp_bayes.core.cbp.criteria import adjustment_power

#: The prior's variance is tau^2 times the sampling variance to one of these powers.
_POWERS = (0.0, 0.5, 1.0)
#: The handicap in deviance that a power above zero must overcome.
_HANDICAP = 1.0
#: The spacing of the lattice of log tau^2.
_STEP = 0.2
#: The lattice starts where the effects' variance is this many times below any sampling variance,
_LATTICE_BELOW = 100
#: and ends this many times above what the residuals could explain, which is past any optimum.
_LATTICE_ABOVE = 4


def leave_one_out_priors(y: Array, Q: Array, variance: Array, guess: Array) -> tuple[Array, Array]:
    """Each area's prior mean and variance, from a fit to the other areas alone.

    Removing an area is a rank-one change to a weighted regression, so one pass over a fixed
    lattice of tau gives every area's adjusted restricted likelihood. Only the lattice's length
    depends on y. `guess` is one of each area's sampling variance that does not use its data. An
    area that alone determines a coefficient gets an infinite prior variance.
    """
    count, p = Q.shape
    prior_mean = np.array(y)
    prior_variance, lowest = np.full((2, count), np.inf)
    if count - 1 <= p:
        return prior_mean, prior_variance
    adjustment = adjustment_power(count - 1 - p)
    deviation = y - Q @ (Q.T @ y)
    for power in _POWERS:
        shape = variance**power
        bottom = np.min(variance / shape) / _LATTICE_BELOW
        top = _LATTICE_ABOVE * (deviation @ deviation / shape.min() + np.max(variance / shape))
        for log_tau2 in np.arange(np.log(bottom), np.log(top) + _STEP, _STEP):
            total = variance + np.exp(log_tau2) * shape
            white = inverse_root((Q.T / total) @ Q)
            Z = Q @ white.T
            residual = deviation - Z @ (Z.T @ (deviation / total))
            fitted_variance = np.einsum("kp,kp->k", Z, Z)
            # Rounding could make this negative.
            one_minus_leverage = np.maximum(1 - fitted_variance / total, 1e-12)
            squares = residual**2 / total
            deviance = squares.sum() - squares / one_minus_leverage + np.log(total).sum()
            deviance += np.log(one_minus_leverage / total)
            deviance -= 2 * np.linalg.slogdet(white)[1]
            # The adjustment uses a typical area's effect variance, so that powers are comparable.
            deviance -= 2 * adjustment * (log_tau2 + np.log(shape).mean())
            if power > 0:
                deviance += _HANDICAP
            # An area whose leverage is 1 determines a coefficient alone.
            better = (deviance < lowest) & (one_minus_leverage > 1e-9)
            lowest[better] = deviance[better]
            prior_mean[better] = (y - residual / one_minus_leverage)[better]
            effect = np.exp(log_tau2) * guess**power
            prior_variance[better] = (effect + fitted_variance / one_minus_leverage)[better]
    return prior_mean, prior_variance


#: The bisection covers this far each side of 0, and halves that range until a double is spent.
_BRACKET = 50.0
_BISECTIONS = 64


def fab_interval(
    y_low: Array,
    y_high: Array,
    se: Array,
    df: Array,
    prior_mean: Array,
    prior_variance: Array,
    guess: Array,
    level: float,
) -> tuple[Array, Array]:
    """Bounds for y with standard error `se` on `df` degrees of freedom (infinite if known).

    `y_low` and `y_high` are both y, unless it is discrete and needs a continuity correction.
    The normal prior, with the `guess` of the sampling variance, decides only how the error rate
    is split between the two tails. A bad prior costs width, never coverage.
    """
    log_rate = np.log1p(-level)
    # A flat prior counts as a very wide one, so that its variance is finite.
    scale = np.minimum(prior_variance, 1e8 * guess) / (2 * np.sqrt(guess))
    estimated = ~np.isinf(df)

    def upper_bound(y: Array, mean: Array) -> Array:
        # Bisect on asinh(logit w): theta rises with the split w while the bound falls.
        high = np.full(len(y), _BRACKET)
        low = -high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            log_tail = log_rate + log_expit(np.sinh(middle))
            quantile = ndtri_exp(log_tail)
            theta = mean + scale * (quantile - ndtri_exp(log_rate + log_expit(-np.sinh(middle))))
            # Further out, the t quantile would not stay finite.
            tail = np.exp(np.maximum(log_tail[estimated], -100))
            quantile[estimated] = stdtrit(df[estimated], tail)
            inside = theta < y - se * quantile
            low = np.where(inside, middle, low)
            high = np.where(inside, high, middle)
        return theta

    return -upper_bound(-y_low, -prior_mean), upper_bound(y_high, prior_mean)
