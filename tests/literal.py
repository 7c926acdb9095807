"""The paper's formulas in K x K matrices, and simulated data. Nothing here uses the package."""

import numpy as np
import pandas as pd


def weights(variance, alpha, tau2, tau2_bpe=None):
    mle = 1 / (variance + tau2)
    bpe = (variance / (variance + (tau2 if tau2_bpe is None else tau2_bpe))) ** 2
    return alpha * mle / mle.sum() + (1 - alpha) * bpe / bpe.sum()


def u_matrix(X, variance, w, tau2):
    """The predictor is y + U y."""
    root = np.sqrt(w)
    hat = X @ np.linalg.pinv(X * root[:, None], rcond=1e-15) * root
    return np.diag(variance / (variance + tau2)) @ (hat - np.eye(len(X)))


def sure(y, X, variance, alpha, tau2):
    U = u_matrix(X, variance, weights(variance, alpha, tau2), tau2)
    return y @ U.T @ U @ y + 2 * np.trace(U @ np.diag(variance)) + variance.sum()


def predict(y, X, variance, alpha, tau2):
    return y + u_matrix(X, variance, weights(variance, alpha, tau2), tau2) @ y


def general(y, X, Sigma, G, Z, A, R, alpha):
    """Section 2.4's predictor and risk estimate, with each part of W scaled to trace 1."""
    V = Z @ G @ Z.T + Sigma
    precision = np.linalg.inv(V)
    gamma = A.T - R.T @ G @ Z.T @ precision
    W = alpha * precision / np.trace(precision) + (1 - alpha) * gamma.T @ gamma / np.sum(gamma**2)
    L = -gamma @ (np.eye(len(y)) - X @ np.linalg.solve(X.T @ W @ X, X.T @ W))
    risk = y @ L.T @ L @ y + 2 * np.trace(L @ (V @ A - Z @ G @ R)) + np.trace(A.T @ V @ A)
    return (L + A.T) @ y, risk - 2 * np.trace(R.T @ G @ Z.T @ A) + np.trace(R.T @ G @ R)


def restricted_deviance(y, X, V):
    precision = np.linalg.inv(V)
    gram = X.T @ precision @ X
    residual = y - X @ np.linalg.solve(gram, X.T @ precision @ y)
    return np.linalg.slogdet(V)[1] + np.linalg.slogdet(gram)[1] + residual @ precision @ residual


def survey(seed, K=20, p=2, decades=1.5, tails=30):
    """y, X and variances, with a mean that the regression gets wrong."""
    rng = np.random.default_rng(seed)
    variance = 10 ** rng.uniform(-decades / 2, decades / 2, K)
    X = np.column_stack([np.ones(K), rng.standard_normal((K, p - 1))])
    theta = X.sum(axis=1) + 0.3 * np.log(variance) + rng.standard_t(tails, K)
    return theta + np.sqrt(variance) * rng.standard_normal(K), X, variance


def six(**changes):
    """A made-up table of six areas."""
    columns = {"area": list("abcdef"), "y": [10, 14, 9, 17, 12, 20], "se": [1, 2, 1, 2, 1, 1]}
    return pd.DataFrame(columns | {"x": range(1, 7)} | changes)
