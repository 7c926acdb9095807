"""Moran's test for spatial pattern in the residuals of a weighted regression.

With z the standardised outcomes, M the projection off the regression and A the symmetric part of
the row-standardised weights, the statistic is z'MAMz / z'Mz. Under independent normal errors it is
independent of its denominator, so its moments follow exactly from the traces of powers of MA.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, stats

from cbp_bayes.core.arrays import Array

#: With fewer residual degrees of freedom than this, no test is made.
_LEAST_DF = 4


@dataclass(frozen=True)
class Moran:
    """The test's outcome. All is NaN if the areas are too few, or none are neighbours."""

    statistic: float = np.nan  # Moran's I
    z: float = np.nan
    p: float = np.nan  # one-sided: small when neighbours are more alike than chance allows


def _traces(A: sparse.csr_array, Q: Array) -> tuple[float, float, float]:
    """The traces of MA, (MA)^2 and (MA)^3, where M = I - QQ' and A has an empty diagonal."""
    AQ = A @ Q
    QAQ = Q.T @ AQ
    QA2Q = AQ.T @ AQ
    QA3Q = AQ.T @ (A @ AQ)
    return (
        -np.trace(QAQ),
        (A * A).sum() - 2 * np.trace(QA2Q) + np.sum(QAQ * QAQ),
        ((A @ A) * A).sum() - 3 * np.trace(QA3Q) + np.sum(QAQ * (3 * QA2Q - QAQ @ QAQ)),
    )


def moran_test(y: Array, X: Array, sd: Array, links: sparse.sparray) -> Moran:
    """Test whether neighbours' residuals are alike.

    Args:
        y: Outcomes, or residuals from any regression on X. NaN marks an area to leave out.
        X: The covariates, with the intercept's column.
        sd: Each outcome's standard deviation about the regression, up to a common factor.
        links: The symmetric adjacency of all the areas.
    """
    used = np.flatnonzero(np.isfinite(y) & np.isfinite(sd) & (sd > 0))
    links = sparse.csr_array(links)[used][:, used]
    degree = links.sum(axis=1)
    if not degree.any():
        return Moran()
    W = sparse.diags_array(1 / np.maximum(degree, 1)) @ links
    A = sparse.csr_array(W + W.T) * (len(used) / np.count_nonzero(degree) / 2)
    white = X[used] / sd[used, None]
    Q = linalg.orth(white / np.maximum(linalg.norm(white, axis=0), 1e-300))
    z = (y / sd)[used]
    residual = z - Q @ (Q.T @ z)
    squares = residual @ residual
    df = len(used) - Q.shape[1]
    if df < _LEAST_DF or squares <= 1e-24 * (z @ z):  # the residuals are mere rounding
        return Moran()
    first, second, third = _traces(A, Q)
    mean = first / df
    central_second = second - mean * first
    central_third = third - 3 * mean * second + 2 * mean**2 * first
    if central_second <= 1e-10 * second:  # every area borders every other, so I is a constant
        return Moran()
    variance = 2 * central_second / df / (df + 2)
    skew = 8 * central_third / df / (df + 2) / (df + 4) / variance**1.5
    statistic = residual @ (A @ residual) / squares
    score = (statistic - mean) / np.sqrt(variance)
    return Moran(float(statistic), float(score), float(stats.pearson3.sf(score, skew)))
