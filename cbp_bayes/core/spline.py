"""SciPy's cubic smoothing spline, for many data sets and with tied abscissae."""

import numpy as np
from scipy import sparse
from scipy.interpolate import make_smoothing_spline

from cbp_bayes.core.arrays import Array

#: With more distinct abscissae than this, neighbours are pooled as if they were tied.
_MOST = 200
_PENALTIES = 10.0 ** np.linspace(-9, 5, 141)
_REFERENCE = 1e-4


def smooth(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Fitted values for each row of y, and the penalties that generalised cross-validation chose.

    The penalty refers to x scaled to [0, 1] and weights with mean 1. SciPy's own search for it
    depends on the units, so only the smoother comes from SciPy: its eigenvectors are the same at
    every penalty. Fewer than five distinct x, which SciPy refuses, get a straight line.
    """
    weights = weights / weights.mean()
    x = (x - x.min()) / (np.ptp(x) or 1)
    distinct, group = np.unique(np.round(x, 5), return_inverse=True)
    if len(distinct) > _MOST:
        group = group * _MOST // len(distinct)
    mass = np.bincount(group, weights)
    average = sparse.csr_array((weights / mass[group], (group, np.arange(len(x)))))
    knots, means, root = average @ x, (average @ y.T).T, np.sqrt(mass)
    if len(knots) < 5:
        line = np.linalg.qr(np.vander(knots, min(len(knots), 2)) * root[:, None])[0]
        return (means * root @ line @ line.T / root)[:, group], np.full(len(y), np.inf)
    columns = [make_smoothing_spline(knots, e, mass, _REFERENCE)(knots) for e in np.eye(len(knots))]
    values, vectors = np.linalg.eigh(np.array(columns).T * root[:, None] / root)
    roughness = (1 / np.clip(values, 1e-14, 1) - 1) / _REFERENCE
    roughness[-2:] = 0  # straight lines
    kept = 1 / (1 + _PENALTIES[:, None] * roughness)
    scores = means * root @ vectors
    squares = scores**2 @ ((1 - kept) ** 2).T + ((y - means[:, group]) ** 2 @ weights)[:, None]
    best = (squares / (len(x) - kept.sum(axis=1)) ** 2).argmin(axis=1)
    return (scores * kept[best] @ vectors.T / root)[:, group], _PENALTIES[best]
