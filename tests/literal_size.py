"""The default method as docs/methods.md states it, in K x K matrices and without the package."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar


class Fit(NamedTuple):
    tau2: float
    gamma: float
    alpha: float
    coefficients: np.ndarray  # beta, and then delta
    effect: np.ndarray
    sure: float
    hat: np.ndarray
    weighted_sure: float


def log_smallness(n):
    z = np.log(n).mean() - np.log(n)
    z = np.clip(z, -2.5 * z.std(), 2.5 * z.std())
    return z - z.mean()


def posterior_mean(y, X, variance, z, delta0=0.0, gamma0=0.5, gap=None):
    """Of log tau^2 and gamma, on a wide and fine grid, with delta in the covariance of y."""
    u = z / z.std()
    residual = y - X @ np.linalg.lstsq(X, y)[0]
    s2 = residual @ residual / (len(y) - X.shape[1]) + np.median(variance)
    axes = np.log(s2) + np.linspace(-10, 3, 53), gamma0 + np.linspace(-3, 3, 25)
    log_tau2, gamma = (values.reshape(-1, 1) for values in np.meshgrid(*axes))
    tau2 = np.exp(log_tau2)
    V = (variance + tau2 * np.exp(gamma * z))[:, None] * np.eye(len(y))
    V = V + tau2[:, None] / 4 * np.outer(u, u)
    precision = np.linalg.inv(V)
    gram = X.T @ precision @ X
    P = precision - precision @ X @ np.linalg.solve(gram, X.T @ precision)
    centred = y - delta0 * u
    deviance = np.linalg.slogdet(V)[1] + np.linalg.slogdet(gram)[1] + P @ centred @ centred
    if gap is not None:
        misfit = np.column_stack([X, u]) @ gap
        deviance += (misfit**2 / (variance + tau2 * np.exp(gamma * z))).sum(axis=1)
        deviance += 4 * gap[-1] ** 2 / tau2[:, 0]
    # The density of tau is tau^2 / (1 + tau^2 / s^2)^2, and d tau / d log tau^2 is tau / 2.
    prior = tau2**1.5 / (1 + tau2 / s2) ** 2 * np.exp(-(((gamma - gamma0) / 0.6) ** 2) / 2)
    weight = prior[:, 0] * np.exp((deviance.min() - deviance) / 2)
    return weight @ np.hstack([log_tau2, gamma]) / weight.sum()


def at_alpha(y, X, variance, z, tau2, gamma, alpha, delta0=0.0, added=0.0):
    Z = np.column_stack([X, z / z.std()])
    effect = tau2 * np.exp(gamma * z) + added
    m = 1 / (variance + effect)
    B = np.diag(variance * m)
    A = np.diag(1 / (1 + variance / (10 * np.median(variance + added))))
    W = alpha * np.diag(m) + (1 - alpha) * B @ A @ B * m.sum() / np.trace(B @ A @ B)
    ridge = np.diag([0] * X.shape[1] + [4 / tau2])
    inverse = np.linalg.inv(Z.T @ W @ Z + ridge)
    coefficients = inverse @ (Z.T @ W @ y + ridge[-1] * delta0)
    hat = Z @ inverse @ Z.T @ W
    move = B @ (y - Z @ coefficients)
    Sigma = np.diag(variance)
    risks = np.outer(move, move) + 2 * B @ (hat - np.eye(len(y))) @ Sigma + Sigma
    return Fit(tau2, gamma, alpha, coefficients, effect, np.trace(risks), hat, np.trace(A @ risks))


def at_spread(y, X, variance, z, tau2, gamma, **more):
    def fitted(alpha):
        return at_alpha(y, X, variance, z, tau2, gamma, alpha, **more)

    best = min(np.linspace(0.05, 1, 20), key=lambda alpha: fitted(alpha).weighted_sure)
    bounds = max(best - 0.05, 0.05), min(best + 0.05, 1)
    options = {"bounds": bounds, "options": {"xatol": 1e-8}}
    inner = minimize_scalar(lambda alpha: fitted(alpha).weighted_sure, **options).x
    return min(fitted(best), fitted(inner), key=lambda fit: fit.weighted_sure)


def fit(y, X, variance, z, delta0=0.0, gamma0=0.5):
    log_tau2, gamma = posterior_mean(y, X, variance, z, delta0, gamma0)
    return at_spread(y, X, variance, z, np.exp(log_tau2), gamma, delta0=delta0)


def regression(fit, X, z):
    return np.column_stack([X, z / z.std()]) @ fit.coefficients


def conditional(fit, y, X, variance, z):
    """The mean and sd of theta given y."""
    B = variance / (variance + fit.effect)
    return y - B * (y - regression(fit, X, z)), np.sqrt(B * fit.effect)


def to_simulate(fit, y, X, variance, z):
    """The fit, with the spread of its effects measured about its own regression."""
    gap = fit.coefficients - at_alpha(y, X, variance, z, fit.tau2, fit.gamma, 1).coefficients
    log_tau2, gamma = posterior_mean(y, X, variance, z, gap=gap)
    return fit._replace(tau2=np.exp(log_tau2), gamma=gamma, effect=np.exp(log_tau2 + gamma * z))
