"""The Laird-Louis bootstrap for spatially correlated effects."""

import numpy as np

from cbp_bayes.core import spatial
from cbp_bayes.core.arrays import Array
from cbp_bayes.core.estimators import tau2_ceiling
from cbp_bayes.fitting.spatial import SpatialFit
from cbp_bayes.randomness import streams
from cbp_bayes.resampling.draws import Replicates


def _refits(model: SpatialFit, interval: str, draws: int, rng: np.random.Generator) -> Array:
    """Rows of rho, tau^2 and alpha, for each replicate."""
    lattice, rho, tau2 = model.lattice, model.rho, model.tau2
    if interval == "naive":
        return np.repeat([[rho], [tau2], [model.alpha]], draws, axis=1)
    ceiling = tau2_ceiling(model.residual, lattice.basis, lattice.variance, "eblup-adjusted")
    if interval == "adjusted":
        # Rho and tau trade off, so the two fits are compared by their effects' scatter.
        adjusted = spatial.fit_rho(lattice, model.residual, "eblup-adjusted", ceiling)
        candidates = [(rho, tau2), (adjusted[0], adjusted[1])]
        rho, tau2 = max(candidates, key=lambda c: c[1] * lattice.scatter(lattice.covariance(c[0])))
    effects = lattice.spread(rho, np.sqrt(tau2) * rng.standard_normal((len(model.areas), draws)))
    errors = np.sqrt(lattice.variance)[:, None] * rng.standard_normal(
        (len(lattice.variance), draws)
    )
    return spatial.refit_rho(lattice, effects[lattice.sampled] + errors, model.method, ceiling)[:3]


def replicates(
    model: SpatialFit, interval: str, draws: int, rng: np.random.Generator
) -> Replicates:
    """Refit on simulated data, and draw all areas jointly given each refit and the observed y."""
    areas, lattice, sampler = model.areas, model.lattice, model.variances.sampler
    simulation, normals, scales = streams(rng, 3)
    rho, tau2, alpha = _refits(model, interval, draws, simulation)

    drawn, variance = {}, lattice.variance[:, None]
    if sampler and interval != "naive":
        drawn["sigma2"] = sampler(scales, draws)(slice(0, len(areas)))
        variance = np.where(areas.exact[:, None], 0, drawn["sigma2"])[areas.sampled]
    # A draw from the prior, moved by the prediction from what it leaves unexplained, is a draw
    # from the conditional distribution. Beta is fitted within that prediction: its error depends
    # so much on rho that a refit's own beta, simulated at another rho, would not suit the draw.
    shocks = np.sqrt(tau2) * normals.standard_normal((len(areas), draws))
    errors = np.sqrt(variance) * normals.standard_normal((len(variance), draws))
    theta, change = np.empty(shocks.shape), np.zeros((len(model.beta), draws))
    for value in np.unique(rho):
        at, rotation = rho == value, spatial.Rotation.at(lattice, value)
        effects = lattice.spread(value, shocks[:, at])
        gap = model.residual[:, None] - effects[areas.sampled] - errors[:, at]
        if interval != "naive":
            change[:, at] = spatial.coefficients(rotation, gap, alpha[at], tau2[at])
        theta[:, at] = effects + rotation.effects(tau2[at], gap - lattice.basis @ change[:, at])
    beta = model.beta[:, None] + model.to_beta @ change
    drawn["theta"] = theta + areas.X @ beta
    parameters = {"beta": beta.T, "tau": np.sqrt(tau2), "alpha": alpha, "rho": rho}
    return Replicates(draws, lambda rows: {k: v[rows] for k, v in drawn.items()}, parameters)
