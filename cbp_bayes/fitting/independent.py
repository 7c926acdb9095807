"""Fit the area-level model with independent effects."""

from dataclasses import dataclass

import numpy as np

from cbp_bayes.core.arrays import Array, row_forms
from cbp_bayes.core.estimators import Fits, Problem
from cbp_bayes.core.mse import HAS_MSE, eblup_mse
from cbp_bayes.core.pooling import make_design
from cbp_bayes.core.risk import compromise_weights
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.transforms import TRANSFORMS
from cbp_bayes.fitting.variances import Variances
from cbp_bayes.results.shape import Estimates


@dataclass(frozen=True)
class IndependentFit:
    """A fitted model, with what a bootstrap needs to refit it."""

    areas: AreaData
    method: str
    variances: Variances
    problem: Problem
    fits: Fits
    estimates: Estimates


def sampled_rows(areas: AreaData, values: Array) -> Array:
    """The rows of the sampled areas, with no copy if that is all of them."""
    return values if areas.sampled.all() else values[areas.sampled]


def pose(areas: AreaData, variance: Array, noise: Array | None = None) -> Problem:
    """Pool the sampled areas."""
    y, X, variance = (sampled_rows(areas, values) for values in (areas.y, areas.X, variance))
    noise = None if noise is None else sampled_rows(areas, noise)
    return Problem.of(make_design(X, variance, noise), y)


def influence(areas: AreaData, Q: Array, weights: Array, sd: Array, fitted: Array) -> dict:
    """Each sampled area's weight, leverage and standardised residual in a weighted regression.

    `Q` is a well-scaled basis of the sampled rows of X, and `sd` is that of y about the regression.
    """
    inverse = np.linalg.inv((Q.T * weights) @ Q)
    leverage = weights * row_forms(Q, inverse)
    error = row_forms(Q, inverse @ ((Q.T * (weights * sd) ** 2) @ Q) @ inverse)
    spread = sd**2 * (1 - 2 * leverage) + error
    spread[leverage > 1 - 1e-7] = np.nan
    residual = sampled_rows(areas, areas.y - fitted) / np.sqrt(np.abs(spread))
    found = {}
    for name, values in (("weight", weights), ("leverage", leverage), ("residual", residual)):
        found[name] = np.full(len(areas), np.nan)
        found[name][areas.sampled] = values
    return found


def fit_independent(
    areas: AreaData, method: str, variances: Variances, noise: Array | None = None
) -> IndependentFit:
    """Fit one method."""
    problem = pose(areas, variances.value, noise)
    return describe(areas, method, variances, problem, problem.fit(method))


def describe(
    areas: AreaData, method: str, variances: Variances, problem: Problem, fits: Fits
) -> IndependentFit:
    """Predict every area from fitted parameters."""
    alpha, tau2, beta = float(fits.alpha[0]), float(fits.tau2[0]), fits.beta[:, 0]
    variance = np.where(areas.sampled, variances.value, np.inf)
    B, synthetic = 1 / (1 + tau2 / variance), areas.X @ beta
    theta = np.where(areas.sampled, areas.y - B * (areas.y - synthetic), synthetic)

    scale, basis = TRANSFORMS[areas.transform], areas.X @ problem.pooled.design.to_beta
    needs_mse = method in HAS_MSE or scale.name == "log"
    mse = eblup_mse(method, basis, variance, tau2) if needs_mse else B * tau2
    by_area = {"theta": scale.mean(theta, mse if scale.name == "log" else B * tau2)}
    if method in HAS_MSE:
        by_area["rmse"] = _user_rmse(scale.name, by_area["theta"], mse)
    by_area |= {"synthetic": scale.back(synthetic), "shrinkage": B}
    by_area["model_se"] = np.sqrt(variances.value)
    seen = sampled_rows(areas, variance)
    weights = compromise_weights(seen, alpha, fits.tau2_mle[0], fits.tau2_bpe[0])
    by_area |= influence(
        areas, sampled_rows(areas, basis), weights, np.sqrt(seen + tau2), synthetic
    )

    scalars = {"alpha": alpha, "tau": np.sqrt(tau2), "sure": problem.sure(fits)[0]}
    if method in ("cbp-plugin", "cbp-multitau"):
        scalars |= {"tau_mle": np.sqrt(fits.tau2_mle[0]), "tau_bpe": np.sqrt(fits.tau2_bpe[0])}
    attrs = {"method": method, "variances": variances.label}
    estimates = Estimates(by_area, beta, scalars | variances.scalars, attrs)
    return IndependentFit(areas, method, variances, problem, fits, estimates)


def _user_rmse(transform: str, theta: Array, mse: Array) -> Array:
    """The delta method, at the estimate on the user's scale."""
    with np.errstate(divide="ignore"):
        return np.sqrt(mse) / TRANSFORMS[transform].slope(theta)
