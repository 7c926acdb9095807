"""FAB intervals (Yu and Hoff 2018; Burris and Hoff 2020): exact in each area, narrow on average."""

import numpy as np
from scipy.special import log_expit, ndtri_exp, stdtrit

from cbp_bayes.core.arrays import Array, inverse_root
from cbp_bayes.core.cbp.criteria import adjustment_power

# The prior's variance is tau^2 times the sampling variance to one of these powers.
_POWERS = (0.0, 0.5, 1.0)
# The handicap in deviance that a power above zero must overcome.
_HANDICAP = 1.0
_STEP = 0.2


def leave_one_out_priors(y: Array, Q: Array, variance: Array, own: Array) -> tuple[Array, Array]:
    """Each area's prior mean and variance, from a fit to the other areas alone.

    Removing an area is a rank-one change to a weighted regression, so one pass over a fixed
    lattice of tau gives every area's adjusted restricted likelihood. `own` is a guess of each
    area's sampling variance that does not use its data. An area that alone determines a
    coefficient gets an infinite prior variance.
    """
    count, p = Q.shape
    mean, spread = np.array(y), np.full(count, np.inf)
    if count - 1 <= p:
        return mean, spread
    power = adjustment_power(count - 1 - p)
    fitted = Q @ (Q.T @ y)
    deviation, lowest = y - fitted, np.full(count, np.inf)
    for exponent in _POWERS:
        shape = variance**exponent
        # Only the lattice's length depends on y, and it reaches past any area's optimum.
        start = np.log(np.min(variance / shape) / 100)
        reach = 4 * (deviation @ deviation / shape.min() + np.max(variance / shape))
        for log_tau2 in np.arange(start, np.log(reach) + _STEP, _STEP):
            total = variance + np.exp(log_tau2) * shape
            white = inverse_root((Q.T / total) @ Q)
            Z = Q @ white.T
            residual = deviation - Z @ (Z.T @ (deviation / total))
            error = np.einsum("kp,kp->k", Z, Z)
            rest = np.maximum(1 - error / total, 1e-12)
            squares = residual**2 / total
            deviance = squares.sum() - squares / rest + np.log(total).sum() + np.log(rest / total)
            deviance -= 2 * np.linalg.slogdet(white)[1]
            # The adjustment uses a typical area's effect variance, so that powers are comparable.
            deviance -= 2 * power * (log_tau2 + np.log(shape).mean())
            deviance += _HANDICAP * (exponent > 0)
            better = (deviance < lowest) & (rest > 1e-9)
            lowest[better] = deviance[better]
            mean[better] = (y - residual / rest)[better]
            spread[better] = (np.exp(log_tau2) * own**exponent + error / rest)[better]
    return mean, spread


def fab_interval(
    y_low: Array,
    y_high: Array,
    se: Array,
    df: Array,
    mean: Array,
    spread: Array,
    own: Array,
    level: float,
) -> tuple[Array, Array]:
    """Bounds for y with standard error `se` on `df` degrees of freedom (infinite if known).

    `y_low` and `y_high` are both y, unless it is discrete and needs a continuity correction.
    The prior N(mean, spread), with the guess `own` of the sampling variance, decides only how the
    error rate is split between the two tails. A bad prior costs width, never coverage.
    """
    log_rate = np.log1p(-level)
    stretch = np.minimum(spread, 1e8 * own) / (2 * np.sqrt(own))
    known = np.isinf(df)

    def upper_bound(y: Array, mean: Array) -> Array:
        # Bisect on asinh(logit w): theta rises with the split w while the bound falls.
        low, high = np.full(len(y), -50.0), np.full(len(y), 50.0)
        for _ in range(64):
            middle = (low + high) / 2
            log_tail = log_rate + log_expit(np.sinh(middle))
            quantile = ndtri_exp(log_tail)
            theta = mean + stretch * (quantile - ndtri_exp(log_rate + log_expit(-np.sinh(middle))))
            quantile[~known] = stdtrit(df[~known], np.exp(np.maximum(log_tail[~known], -100)))
            inside = theta < y - se * quantile
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return theta

    return -upper_bound(-y_low, -mean), upper_bound(y_high, mean)
