"""Fit the area-level model with spatially correlated effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_bayes.core import spatial
from cbp_bayes.core.arrays import Array
from cbp_bayes.core.estimators import tau2_ceiling
from cbp_bayes.core.pooling import rough_fit, stable_basis
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours import spatial_weights
from cbp_bayes.data.transforms import TRANSFORMS
from cbp_bayes.errors import check_choice
from cbp_bayes.fitting.variances import Variances
from cbp_bayes.results.shape import Estimates


@dataclass(frozen=True)
class SpatialFit:
    """A fitted spatial model, with what a bootstrap needs to refit it."""

    areas: AreaData
    method: str
    variances: Variances
    lattice: spatial.Lattice
    to_beta: Array
    residual: Array  # of the sampled areas, from the fitted regression
    beta: Array
    alpha: float
    rho: float
    tau2: float
    estimates: Estimates


def fit_spatial(areas: AreaData, method: str, variances: Variances, neighbours: Any) -> SpatialFit:
    """Fit one method, and predict every area from its own data and its neighbours'."""
    check_choice("with neighbours, method", method, spatial.METHODS)
    weights, seen = spatial_weights(neighbours, areas.area), areas.sampled
    y, variance = areas.y[seen], variances.value[seen]
    basis, to_beta = stable_basis(areas.X[seen], variance)
    lattice = spatial.Lattice(weights, seen, basis, variance)
    rough = rough_fit(basis, variance, y)
    ceiling = tau2_ceiling(y, basis, variance, method)
    rho, tau2, alpha, *offset = spatial.fit_rho(lattice, y - basis @ rough, method, ceiling)
    beta = to_beta @ (rough + offset)
    synthetic = areas.X @ beta
    residual = y - synthetic[seen]

    rotation, scale = spatial.Rotation.at(lattice, rho), TRANSFORMS[areas.transform]
    theta = synthetic + rotation.effects(np.array([tau2]), residual[:, None])[:, 0]
    shrinkage, standardised = np.ones(len(areas)), np.full(len(areas), np.nan)
    shrinkage[seen] = rotation.U**2 @ (1 / (1 + tau2 * rotation.values))
    standardised[seen] = residual / np.sqrt(variance + tau2 * np.diag(rotation.covariance)[seen])
    by_area = {
        "theta": scale.mean(theta, rotation.conditional_variance(tau2)),
        "synthetic": scale.back(synthetic),
        "shrinkage": shrinkage,
        "model_se": np.sqrt(variances.value),
        "residual": standardised,
    }
    risk = spatial.risk_at(rotation, residual, alpha, tau2)
    scalars = {"alpha": alpha, "tau": np.sqrt(tau2), "rho": rho, "sure": risk} | variances.scalars
    attrs = {"method": method, "variances": variances.label, "neighbour_pairs": weights.nnz // 2}
    estimates = Estimates(by_area, beta, scalars, attrs)
    return SpatialFit(
        areas, method, variances, lattice, to_beta, residual, beta, alpha, rho, tau2, estimates
    )
