"""The Laird-Louis bootstrap for independent effects: refit, then draw at the observed y."""

from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.estimators import Fits, refit_simulated
from cbp_bayes.core.search import Effort
from cbp_bayes.fitting.independent import IndependentFit
from cbp_bayes.randomness import streams
from cbp_bayes.resampling.draws import Replicates

# The tau to simulate from need not be precise.
_ROUGH = Effort(step=0.25, cells=64, tolerance=0.01)


def _refits(
    model: IndependentFit, interval: str, draws: int, rng: np.random.Generator
) -> tuple[Fits, float]:
    """Each replicate's parameters, and the variance to add to the effects of unsampled areas."""
    fits, problem = model.fits, model.problem
    if interval == "naive":
        return Fits(*(np.repeat(values, draws, axis=-1) for values in vars(fits).values())), 0.0
    tau2, misfit = float(fits.tau2[0]), 0.0
    if interval != "laird-louis":
        adjusted = problem.fit("eblup-adjusted", _ROUGH)
        tau2 = max(tau2, float(adjusted.tau2[0]))
        # That tau is the spread about the likelihood's regression. An unsampled area is
        # predicted from this method's regression, which may lie elsewhere.
        apart = np.linalg.solve(problem.pooled.design.to_beta, fits.beta - adjusted.beta)
        misfit = float(np.sum(apart**2)) / problem.pooled.shape[0]
    return refit_simulated(problem, model.method, fits.beta[:, 0], tau2, draws, rng), misfit


def replicates(
    model: IndependentFit, interval: str, draws: int, rng: np.random.Generator
) -> Replicates:
    """Refit on simulated data, and prepare to draw theta given each refit and the observed y."""
    areas, variances = model.areas, model.variances
    simulation, normals, scales = streams(rng, 3)
    fits, misfit = _refits(model, interval, draws, simulation)
    tau2 = fits.tau2
    if interval == "naive":
        variances = replace(variances, sampler=None)
    draw_variances = variances.sampler(scales, draws) if variances.sampler else None
    y = np.where(areas.sampled, areas.y, 0)[:, None]

    def draw(rows: slice) -> dict[str, Array]:
        variance = draw_variances(rows) if draw_variances else variances.value[rows, None]
        unsampled = ~areas.sampled[rows]
        B = variance + tau2
        np.divide(variance, B, out=B)
        B[unsampled] = 1
        theta = areas.X[rows] @ fits.beta
        theta -= y[rows]
        theta *= B
        theta += y[rows]
        B *= tau2
        B[unsampled] += misfit
        noise = normals.standard_normal(theta.shape)
        noise *= np.sqrt(B, out=B)
        theta += noise
        return {"theta": theta, "sigma2": variance} if draw_variances else {"theta": theta}

    parameters = {"beta": fits.beta.T, "tau": np.sqrt(tau2), "alpha": fits.alpha}
    return Replicates(draws, draw, parameters)
