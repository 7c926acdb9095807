"""Moran's test for spatial pattern in the residuals of a weighted regression.

With z the standardised outcomes, M the projection off the regression and A the symmetric part of
the row-standardised weights, the statistic is z'MAMz / z'Mz. Under independent normal errors it is
independent of its denominator, so its moments follow exactly from the traces of powers of MA.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, stats

from cbp_bayes.core.arrays import Array


@dataclass(frozen=True)
class Moran:
    """The test's outcome. All is NaN if the areas are too few, or none are neighbours."""

    statistic: float  # Moran's I
    expected: float  # its mean when there is no pattern
    z: float
    p: float  # one-sided: small when neighbours are more alike than chance allows


def _traces(A: sparse.csr_array, Q: Array) -> tuple[float, float, float]:
    """The traces of MA, (MA)^2 and (MA)^3, where M = I - QQ' and A has an empty diagonal."""
    AQ = A @ Q
    one, two, three = Q.T @ AQ, AQ.T @ AQ, AQ.T @ (A @ AQ)
    return (
        -np.trace(one),
        (A * A).sum() - 2 * np.trace(two) + np.sum(one * one),
        ((A @ A) * A).sum() - 3 * np.trace(three) + np.sum(one * (3 * two - one @ one)),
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
    links, untested = sparse.csr_array(links)[used][:, used], Moran(*[np.nan] * 4)
    counts = links.sum(axis=1)
    if not counts.any():
        return untested
    W = sparse.diags_array(1 / np.maximum(counts, 1)) @ links
    A = sparse.csr_array(W + W.T) * (len(used) / np.count_nonzero(counts) / 2)
    white = X[used] / sd[used, None]
    Q, z = linalg.orth(white / np.maximum(linalg.norm(white, axis=0), 1e-300)), (y / sd)[used]
    residual, spare = z - Q @ (Q.T @ z), len(used) - Q.shape[1]
    if spare < 4 or residual @ residual <= 1e-24 * (z @ z):
        return untested
    first, second, third = _traces(A, Q)
    mean = first / spare
    squares, cubes = second - mean * first, third - 3 * mean * second + 2 * mean**2 * first
    if squares <= 1e-10 * second:  # everyone borders everyone
        return untested
    variance = 2 * squares / spare / (spare + 2)
    skew = 8 * cubes / spare / (spare + 2) / (spare + 4) / variance**1.5
    statistic = residual @ (A @ residual) / (residual @ residual)
    score = (statistic - mean) / np.sqrt(variance)
    return Moran(float(statistic), float(mean), float(score), float(stats.pearson3.sf(score, skew)))
