"""Section 2.4: y = mu + Z v + e with targets A'mu + R'v, in dense matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.stats import qmc

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp.alpha import to_alpha
from cbp_bayes.core.optimise import dips, zoom

#: With few targets the predictive weights alone do not determine beta, though they do the targets.
#: The likelihood's weights then keep this share.
_LEAST_ALPHA = 1e-9
#: The length of alpha's scale in `to_alpha`, and the intervals of the first scan along it.
_ALPHA_LENGTH = 6
_ALPHA_CELLS = 200
#: One parameter of G is first scanned at this many points.
_LINE_POINTS = 97
#: Several get at most 2 to this power of Sobol points, of which the best few start local searches.
_MOST_SOBOL_POWER = 10
_LOCAL_SEARCHES = 3
#: The side of a local search's first simplex, in radians.
_SIMPLEX_SIDE = 0.1


class MixedModel(NamedTuple):
    """The data and the known matrices. X should be well scaled, and y near its regression."""

    y: Array
    X: Array
    Sigma: Array
    Z: Array
    A: Array
    R: Array


@dataclass(frozen=True)
class MixedFit:
    """One method's answer at one G."""

    criterion: float
    alpha: float
    beta: Array
    eta: Array  # the predicted targets
    sure: float


def deviance(model: MixedModel, G: Array) -> float:
    """Minus twice the restricted log-likelihood, up to a constant."""
    root = linalg.cholesky(model.Z @ G @ model.Z.T + model.Sigma, lower=True)
    white = linalg.solve_triangular(root, np.column_stack([model.X, model.y]), lower=True)
    pivots = np.abs(np.diag(np.linalg.qr(white, mode="r")))
    return float(2 * np.log(np.diag(root)).sum() + 2 * np.log(pivots[:-1]).sum() + pivots[-1] ** 2)


def solve(model: MixedModel, G: Array, alpha: float | None) -> MixedFit:
    """Predict at this G and alpha, or at the alpha of least risk if that is None.

    At a given alpha of 0 the criterion is the OBP's, which leaves out the cost of fitting beta.
    """
    y, X, Sigma, Z, A, R = model
    p = X.shape[1]
    precision = linalg.inv(Z @ G @ Z.T + Sigma)
    excess = Z.T @ A - R
    D = Sigma @ A + Z @ G @ excess  # V A - Z G R
    Gamma = D.T @ precision  # A' - R'G Z'V^-1
    constant = np.sum(A * (Sigma @ A)) + np.sum(excess * (G @ excess)) - 2 * np.sum(Gamma * D.T)
    Gamma_X = Gamma @ X
    Gamma_y = Gamma @ y
    # Each side's weights W are scaled to trace 1. X'W times these columns gives the score, the
    # Gram matrix and the cost of fitting beta.
    columns = np.column_stack([y, X, D @ Gamma_X])
    mle = X.T @ precision @ columns / np.trace(precision)
    bpe = Gamma_X.T @ Gamma @ columns / (np.sum(Gamma**2) or 1)
    least = 0 if np.linalg.matrix_rank(Gamma_X) == p else _LEAST_ALPHA

    def regress(alphas: Array) -> tuple[Array, Array, Array]:
        """The risk estimate, the OBP's criterion and beta, for each alpha."""
        shares = np.maximum(alphas, least)[:, None, None]
        sums = shares * mle + (1 - shares) * bpe
        solved = np.linalg.solve(sums[:, :, 1 : p + 1], sums)
        beta = solved[:, :, 0]
        squares = ((Gamma_y - beta @ Gamma_X.T) ** 2).sum(axis=1) + constant
        return squares + 2 * np.trace(solved[:, :, p + 1 :], axis1=1, axis2=2), squares, beta

    def risk(positions: Array) -> Array:
        return regress(to_alpha(positions.ravel(), _ALPHA_LENGTH))[0].reshape(positions.shape)

    is_obp = alpha == 0
    if alpha is None:
        grid = np.linspace(1, 0, _ALPHA_CELLS + 1)
        values = risk(grid)
        position, value = zoom(risk, grid[[values.argmin()]], 1 / _ALPHA_CELLS, rounds=5)
        # Alpha = 1 is preferred if its risk is the least but for rounding.
        tied = values[0] <= value[0] + 1e-13 * np.abs(constant)
        alpha = 1.0 if tied else to_alpha(position, _ALPHA_LENGTH).item()
    (sure,), (squares,), (beta,) = regress(np.array([alpha]))
    eta = A.T @ y - Gamma_y + Gamma_X @ beta
    return MixedFit(squares if is_obp else sure, alpha, beta, eta, sure)


def _search_line(f: Callable[[Array], float]) -> Array:
    grid = np.linspace(0, 1, _LINE_POINTS)
    values = np.array([f(point) for point in grid[:, None]])
    tried = dict(zip(grid, values, strict=True))
    finite = np.isfinite(values)
    capped = np.minimum(values, values[finite].max(initial=0))
    for row in np.flatnonzero(dips(capped) & finite):
        ends = grid.take([row - 1, row + 1], mode="clip")
        minimum = optimize.minimize_scalar(
            lambda point: f(np.array([point])), bounds=ends, options={"xatol": 1e-9}
        )
        tried[minimum.x] = minimum.fun
    return np.array([min(tried, key=tried.__getitem__)])


def search_cube(f: Callable[[Array], float], dimension: int) -> Array:
    """A global minimum of f on the unit cube: a wide scan, then local searches from its best."""
    if dimension == 1:
        return _search_line(f)
    sobol = qmc.Sobol(dimension, scramble=False)
    points = sobol.random_base2(min(5 + dimension, _MOST_SOBOL_POWER))
    best_points = points[np.argsort([f(point) for point in points])[:_LOCAL_SEARCHES]]
    simplex = _SIMPLEX_SIDE * np.eye(dimension + 1, dimension, k=-1)
    # Folding the cube with a sine lets the simplex reach a face without collapsing on it.
    minima = [
        optimize.minimize(
            lambda angle: f(np.sin(angle) ** 2),
            start,
            method="Nelder-Mead",
            options={"xatol": 1e-7, "fatol": np.inf, "initial_simplex": start + simplex},
        )
        for start in np.arcsin(np.sqrt(best_points))
    ]
    return np.sin(min(minima, key=lambda minimum: minimum.fun).x) ** 2
