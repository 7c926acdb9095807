"""The Laird-Louis bootstrap for spatially correlated effects."""

import numpy as np

from cbp_bayes.core import spatial
from cbp_bayes.core.arrays import Array
from cbp_bayes.core.estimators import tau2_ceiling
from cbp_bayes.fitting.spatial import SpatialFit
from cbp_bayes.randomness import streams
from cbp_bayes.resampling.draws import Replicates


def _refits(model: SpatialFit, interval: str, draws: int, rng: np.random.Generator) -> Array:
    """Rows of rho, tau^2, alpha and the change in the coefficients, for each replicate."""
    lattice, rho, tau2 = model.lattice, model.rho, model.tau2
    if interval == "naive":
        fitted = np.append([rho, tau2, model.alpha], np.zeros(len(model.beta)))
        return np.repeat(fitted[:, None], draws, axis=1)
    ceiling = tau2_ceiling(model.residual, lattice.basis, lattice.variance, "eblup-adjusted")
    if interval == "adjusted":
        # Rho and tau trade off, so the two fits are compared by their effects' variance.
        adjusted = spatial.fit_rho(lattice, model.residual, "eblup-adjusted", ceiling)
        candidates = [(rho, tau2), (adjusted[0], adjusted[1])]
        rho, tau2 = max(candidates, key=lambda fit: fit[1] * np.trace(lattice.covariance(fit[0])))
    effects = lattice.spread(rho, np.sqrt(tau2) * rng.standard_normal((len(model.areas), draws)))
    errors = np.sqrt(lattice.variance)[:, None] * rng.standard_normal(
        (len(lattice.variance), draws)
    )
    return spatial.refit_rho(lattice, effects[lattice.sampled] + errors, model.method, ceiling)


def replicates(
    model: SpatialFit, interval: str, draws: int, rng: np.random.Generator
) -> Replicates:
    """Refit on simulated data, and draw all areas jointly given each refit and the observed y."""
    areas, lattice, sampler = model.areas, model.lattice, model.variances.sampler
    simulation, normals, scales = streams(rng, 3)
    found = _refits(model, interval, draws, simulation)
    (rho, tau2, alpha), change = found[:3], found[3:]
    beta = model.beta[:, None] + model.to_beta @ change

    drawn, variance = {}, lattice.variance[:, None]
    if sampler and interval != "naive":
        drawn["sigma2"] = sampler(scales, draws)(slice(0, len(areas)))
        variance = np.where(areas.exact[:, None], 0, drawn["sigma2"])[areas.sampled]
    # A draw from the prior, moved by the prediction from what it leaves unexplained, is a draw
    # from the conditional distribution.
    shocks = np.sqrt(tau2) * normals.standard_normal((len(areas), draws))
    errors = np.sqrt(variance) * normals.standard_normal((len(variance), draws))
    residual = model.residual[:, None] - lattice.basis @ change - errors
    theta = areas.X @ beta
    for value in np.unique(rho):
        at = rho == value
        effects = lattice.spread(value, shocks[:, at])
        unexplained = residual[:, at] - effects[areas.sampled]
        theta[:, at] += effects + spatial.Rotation.at(lattice, value).effects(tau2[at], unexplained)
    drawn["theta"] = theta
    parameters = {"beta": beta.T, "tau": np.sqrt(tau2), "alpha": alpha, "rho": rho}
    return Replicates(draws, lambda rows: {k: v[rows] for k, v in drawn.items()}, parameters)
