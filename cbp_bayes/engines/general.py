"""`fit_general`: the CBP for any linear mixed model, as in section 2.4 of the paper."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cbp_bayes import limits
from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp import general
from cbp_bayes.core.cbp.compression import rough_fit, stable_basis
from cbp_bayes.core.cbp.fit import tau2_ceiling
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError, check_choice, collecting_warnings, warn
from cbp_bayes.record import STAMP, to_attrs

#: Each method's alpha. The CBP chooses its own.
_ALPHA = {"cbp": None, "obp": 0.0, "eblup-reml": 1.0}
#: Rounding may leave a correlation matrix asymmetric, or an eigenvalue negative, by this much.
_ROUNDING = 1e-7
#: To count as positive definite, it needs eigenvalues of at least this.
_DEFINITE = 1e-12
#: The search of a range that is not negative is e to this power times closer at its lower end.
_LOG_STRETCH = 9


def _matrix(name: str, values: Any, rows: int, columns: int | None = None) -> Array:
    try:
        matrix = np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a matrix of numbers.") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.shape != (rows, columns or matrix.shape[1]):
        raise InputError(
            f"{name} must have shape ({rows}, {columns or 'any'}); got {matrix.shape}."
        )
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} has missing or infinite entries. Correct them.")
    return matrix


def _covariance(name: str, values: Any, size: int, definite: bool = False) -> Array:
    matrix = _matrix(name, np.diag(values) if np.ndim(values) == 1 else values, size, size)
    sd = np.sqrt(np.abs(np.diag(matrix)))
    sd[sd == 0] = 1
    correlation = matrix / np.outer(sd, sd)
    symmetric = np.allclose(correlation, correlation.T, atol=_ROUNDING)
    least = _DEFINITE if definite else -_ROUNDING
    if not symmetric or np.linalg.eigvalsh(correlation)[0] < least:
        kind = "definite" if definite else "semi-definite"
        raise InputError(f"{name} must be a covariance matrix: symmetric and positive {kind}.")
    return matrix


def _to_box(bounds: Any) -> Callable[[Array], Array]:
    """From the unit cube to the box. A range from 0 or above is searched most closely there."""
    box = np.atleast_2d(np.asarray(np.nan if bounds is None else bounds, dtype=float))
    if box.shape[1:] != (2,) or not np.isfinite(box).all() or (box[:, 0] > box[:, 1]).any():
        raise InputError(
            "a function G needs bounds=, a finite (lowest, highest) pair for each parameter, or "
            f"fixed values in lam=; got bounds={bounds!r}."
        )
    low, high = box.T

    def to_box(point: Array) -> Array:
        stretched = np.expm1(_LOG_STRETCH * point) / np.expm1(_LOG_STRETCH)
        return low + (high - low) * np.where(low >= 0, stretched, point)

    return to_box


def fit_general(
    y: ArrayLike,
    X: ArrayLike | None = None,
    *,
    Sigma: ArrayLike,
    G: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    bounds: ArrayLike | None = None,
    lam: ArrayLike | None = None,
    Z: ArrayLike | None = None,
    A: ArrayLike | None = None,
    R: ArrayLike | None = None,
    method: str = "cbp",
) -> xr.Dataset:
    """Predict A'mu + R'v in the mixed model y = mu + Z v + e, with mu modelled as X beta.

    The work is in dense matrices, which suits up to about a thousand observations. Unless
    R = Z'A, the risk estimate is unbiased only at the true parameters of G, so these come from
    `lam` or, with a warning, from REML.

    Args:
        y: The K observations.
        X: Covariates, used as given. The default is an intercept.
        Sigma: The known covariance of e, or its diagonal.
        G: The covariance of v, as a function of a vector of parameters. A matrix C stands for
            tau^2 C, whose one parameter is tau. The default is tau^2 I.
        bounds: A (lowest, highest) pair for each parameter of a function `G`.
        lam: Values at which to hold the parameters.
        Z: K rows, and a column for each effect. The default is the identity.
        A: K rows, and a column for each target. The default is the identity.
        R: A row for each effect and a column for each target. The default is Z'A.
        method: `cbp`, `obp` or `eblup-reml`.

    Returns:
        A Dataset with `theta` by `area` (by `target` if `A` is given), `beta`, `alpha`, `lam`,
        `sure` and, unless `G` is a function, `tau`.
    """
    check_choice("method", method, _ALPHA)
    count = len(np.atleast_1d(y))
    if count > limits.DENSE_AREAS:
        raise InputError(
            f"fit_general takes at most {limits.DENSE_AREAS:,} observations; got {count:,}. "
            "Use cb.fit if the effects and errors are independent."
        )
    Sigma = _covariance("Sigma", Sigma, count, definite=True)
    areas = AreaData.from_arrays(_matrix("y", y, count, 1)[:, 0], X, var=np.diag(Sigma))
    dim = "area" if A is None else "target"
    Z = np.eye(count) if Z is None else _matrix("Z", Z, count)
    A = np.eye(count) if A is None else _matrix("A", A, count)
    natural_R = Z.T @ A
    R = natural_R if R is None else _matrix("R", R, *natural_R.shape)
    basis, to_beta = stable_basis(areas.X, areas.variance)
    rough = rough_fit(basis, areas.variance, areas.y)
    model = general.MixedModel(areas.y - basis @ rough, basis, Sigma, Z, A, R)
    effects = Z.shape[1]
    C = np.eye(effects) if G is None or callable(G) else _covariance("G", G, effects)

    def covariance(lam: Array) -> Array:
        return _matrix("G", G(lam), effects, effects) if callable(G) else lam[0] ** 2 * C

    def to_tau(point: Array) -> Array:
        """From [0, 1] to the range that `fit` searches, in terms of the mean variance of Z v."""
        floor = areas.variance.min()
        top = np.log1p(tau2_ceiling(areas.y, basis, areas.variance, method) / floor)
        return np.sqrt(floor * np.expm1(top * point) / (np.sum(Z * (Z @ C)) / count or 1))

    by_reml = method == "eblup-reml"
    # R counts as Z'A if they differ only by rounding.
    unnatural = np.abs(R - natural_R).max() > 1e-9 * np.abs(natural_R).max()
    with collecting_warnings() as notices:
        if lam is None and not by_reml and unnatural:
            by_reml = True
            warn(
                "R is not Z'A, so the risk estimate cannot choose the parameters of G, and REML "
                "chose them. Pass lam= to set them yourself."
            )
    if lam is None:
        to_lam = _to_box(bounds) if callable(G) or bounds is not None else to_tau

        def criterion(point: Array) -> float:
            try:
                trial = covariance(to_lam(point))
                if by_reml:
                    return general.deviance(model, trial)
                return general.solve(model, trial, _ALPHA[method]).criterion
            except np.linalg.LinAlgError:
                return np.inf

        lam = to_lam(general.search_cube(criterion, dimension=len(to_lam(np.zeros(1)))))
    lam = np.atleast_1d(np.asarray(lam, dtype=float))
    fit = general.solve(model, _covariance(f"G at {lam}", covariance(lam), effects), _ALPHA[method])
    variables = {
        "theta": (dim, fit.eta + A.T @ (basis @ rough)),
        "beta": ("coef", to_beta @ (rough + fit.beta)),
        "lam": ("parameter", lam),
        "alpha": fit.alpha,
        "sure": fit.sure,
    }
    if not callable(G):
        variables["tau"] = lam[0]
    coords = {dim: np.arange(A.shape[1]), "coef": np.array(areas.coef, dtype=object)}
    record = replace(STAMP, method=method, warnings=tuple(notices))
    return xr.Dataset(variables, coords, to_attrs(record))
