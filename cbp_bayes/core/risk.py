"""Shrinkage, regression weights and the unbiased risk estimate, area by area."""

import numpy as np

from cbp_bayes.core.arrays import Array


def shrinkage(variance: Array, tau2: float | Array) -> Array:
    """Weight that each area puts on the regression: B in the paper."""
    return variance / (variance + tau2)


def mix_weights(alpha: float | Array, mle: Array, bpe: Array) -> Array:
    """Scale two sets of weights to sum to 1, and give a share `alpha` to the MLE's."""
    return alpha * mle / mle.sum(-1, keepdims=True) + (1 - alpha) * bpe / bpe.sum(-1, keepdims=True)


def compromise_weights(
    variance: Array, alpha: float | Array, tau2_mle: float | Array, tau2_bpe: float | Array
) -> Array:
    """Regression weights with a share `alpha` on the MLE side. Areas are the last axis."""
    mle = 1 / (variance + tau2_mle)
    bpe = shrinkage(variance, tau2_bpe) ** 2
    return mix_weights(alpha, mle, bpe)


def sure(y: Array, X: Array, variance: Array, weights: Array, B: Array) -> float:
    """Unbiased estimate of the summed squared error, for any fixed weights and shrinkage B."""
    root = np.sqrt(weights)
    Q, R = np.linalg.qr(X * root[:, None])
    residual = y - X @ np.linalg.solve(R, Q.T @ (root * y))
    leverage = (Q**2).sum(axis=1)
    return float(np.sum((B * residual) ** 2 + variance * (1 - 2 * B * (1 - leverage))))
