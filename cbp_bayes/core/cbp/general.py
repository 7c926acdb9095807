"""Section 2.4: y = mu + Z v + e with targets A'mu + R'v, in dense matrices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.stats import qmc

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp.alpha import mixing
from cbp_bayes.core.optimise import dips, zoom


@dataclass(frozen=True)
class Model:
    """The data and the known matrices. X should be well scaled, and y near its regression."""

    y: Array
    X: Array
    Sigma: Array
    Z: Array
    A: Array
    R: Array


@dataclass(frozen=True)
class Solution:
    """One method's answer at one G."""

    criterion: float
    alpha: float
    beta: Array
    eta: Array
    sure: float


def deviance(model: Model, G: Array) -> float:
    """Minus twice the restricted log-likelihood, up to a constant."""
    root = linalg.cholesky(model.Z @ G @ model.Z.T + model.Sigma, lower=True)
    white = linalg.solve_triangular(root, np.column_stack([model.X, model.y]), lower=True)
    pivots = np.abs(np.diag(np.linalg.qr(white, mode="r")))
    return float(2 * np.log(np.diag(root)).sum() + 2 * np.log(pivots[:-1]).sum() + pivots[-1] ** 2)


def solve(model: Model, G: Array, alpha: float | None) -> Solution:
    """Predict at this G and alpha, or at the alpha of least risk if that is None.

    At alpha = 0 the criterion is the OBP's, which leaves out the cost of fitting beta.
    """
    y, X, Sigma, Z, A, R = vars(model).values()
    precision = linalg.inv(Z @ G @ Z.T + Sigma)
    apart = Z.T @ A - R
    D = Sigma @ A + Z @ G @ apart  # V A - Z G R
    Gamma = D.T @ precision  # A' - R'G Z'V^-1
    constant = np.sum(A * (Sigma @ A)) + np.sum(apart * (G @ apart)) - 2 * np.sum(Gamma * D.T)
    GX, Gy = Gamma @ X, Gamma @ y
    right = np.column_stack([y, X, D @ GX])
    mle = X.T @ precision @ right / np.trace(precision)
    bpe = GX.T @ Gamma @ right / (np.sum(Gamma**2) or 1)
    p = X.shape[1]
    # With few targets the predictive weights alone do not determine beta, though they do eta.
    least = 0 if np.linalg.matrix_rank(GX) == p else 1e-9

    def at(alphas: Array) -> tuple[Array, Array, Array]:
        shares = np.maximum(alphas, least)[:, None, None]
        sums = shares * mle + (1 - shares) * bpe
        solved = np.linalg.solve(sums[:, :, 1 : p + 1], sums)
        squares = ((Gy - solved[:, :, 0] @ GX.T) ** 2).sum(axis=1) + constant
        return squares + 2 * np.trace(solved[:, :, p + 1 :], axis1=1, axis2=2), squares, solved

    def to_alpha(position: Array) -> Array:
        one, zero = mixing(position, 6)
        return one / (one + zero)

    if alpha is None:
        grid = np.linspace(1, 0, 201)
        risk = at(to_alpha(grid))[0]
        position, value = zoom(
            lambda points: at(to_alpha(points[0]))[0][None], grid[[risk.argmin()]], 0.005, rounds=5
        )
        tied = risk[0] <= value[0] + 1e-13 * np.abs(constant)
        alpha, obp = 1.0 if tied else float(to_alpha(position)[0]), False
    else:
        obp = alpha == 0
    risk, squares, solved = at(np.array([alpha]))
    beta = solved[0, :, 0]
    return Solution((squares if obp else risk)[0], alpha, beta, A.T @ y - Gy + GX @ beta, risk[0])


def search_cube(f: Callable[[Array], float], dimension: int) -> Array:
    """A global minimum of f on the unit cube: a wide scan, then local searches from its best."""
    if dimension == 1:
        grid = np.linspace(0, 1, 97)
        values = np.array([f(point) for point in grid[:, None]])
        tried = dict(zip(grid, values, strict=True))
        finite = np.minimum(values, values[np.isfinite(values)].max(initial=0))
        for row in np.flatnonzero(dips(finite) & np.isfinite(values)):
            ends = grid.take([row - 1, row + 1], mode="clip")
            found = optimize.minimize_scalar(
                lambda point: f(np.array([point])), bounds=ends, options={"xatol": 1e-9}
            )
            tried[found.x] = found.fun
        return np.array([min(tried, key=tried.__getitem__)])
    points = qmc.Sobol(dimension, scramble=False).random_base2(min(5 + dimension, 10))
    values = np.array([f(point) for point in points])

    def polish(start: Array) -> optimize.OptimizeResult:
        # Folding the cube with a sine lets the simplex reach a face without collapsing on it.
        angle = np.arcsin(np.sqrt(start))
        simplex = angle + 0.1 * np.vstack([np.zeros(dimension), np.eye(dimension)])
        options = {"xatol": 1e-7, "fatol": np.inf, "initial_simplex": simplex}
        return optimize.minimize(
            lambda a: f(np.sin(a) ** 2), angle, method="Nelder-Mead", options=options
        )

    best = min((polish(start) for start in points[values.argsort()[:3]]), key=lambda r: r.fun)
    return np.sin(best.x) ** 2
