"""The area-level model with independent effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cbp_bayes.core.arrays import Array, row_forms
from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.fit import Fits, Problem, refit_simulated
from cbp_bayes.core.fay_herriot.mse import HAS_MSE, eblup_mse
from cbp_bayes.core.optimise import Effort
from cbp_bayes.core.risk import compromise_weights
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.estimates import sampled_rows
from cbp_bayes.models.fay_herriot.draws import conditional_draws
from cbp_bayes.models.fay_herriot.near_exact import lifted_variances, pins_of
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.protocol import Prediction, Regression, Settings
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.randomness import Streams
from cbp_bayes.results.draws import Replicates

# The tau to simulate from need not be precise.
_ROUGH = Effort(step=0.25, cells=64, tolerance=0.01)
# Refits that give only beta need one scan, as beta moves little between its nodes.
_FOR_BETA = Effort(step=0.6, cells=2, tolerance=0.6, alphas=8)


def pose(areas: AreaData, variance: Array, noise: Array | None = None) -> Problem:
    """Pool the sampled areas."""
    y, X, variance = (sampled_rows(areas, values) for values in (areas.y, areas.X, variance))
    noise = None if noise is None else sampled_rows(areas, noise)
    return Problem.of(make_design(X, variance, noise), y)


@dataclass(frozen=True)
class Refits:
    """Each replicate's parameters."""

    fits: Fits
    misfit: float = 0.0  # variance to add to the effects of unsampled areas
    naive: bool = False  # whether even the sampling variances are taken as known
    sized: tuple[SizeModel, Array, Array, Any] | None = None  # and what its `replicates` takes


@dataclass(frozen=True)
class Independent:
    """Fay and Herriot's model, fitted by any of the paper's methods."""

    areas: AreaData
    method: str
    variances: Variances
    problem: Problem
    fits: Fits
    lifted: bool = False  # whether the fit raised the variances of its pins

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        return cls.given(areas, settings.method, resolve(areas, settings.variances))

    @classmethod
    def given(
        cls, areas: AreaData, method: str, variances: Variances, noise: Array | None = None
    ) -> Self:
        """Fit with these variances. `noise` is as in `make_design`."""
        problem = pose(areas, variances.value, noise)
        fits = problem.fit(method)
        if method in HAS_MSE and (pins := pins_of(areas, variances.value)).any():
            lifted = lifted_variances(variances.value, pins)
            if fits.tau2[0] < np.nanmedian(lifted) / 25:
                problem = pose(areas, lifted, noise)
                return cls(areas, method, variances, problem, problem.fit(method), lifted=True)
        return cls(areas, method, variances, problem, fits)

    @cached_property
    def prediction(self) -> Prediction:
        areas, fits = self.areas, self.fits
        alpha, tau2, beta = float(fits.alpha[0]), float(fits.tau2[0]), fits.beta[:, 0]
        own = np.where(areas.sampled, self.variances.value, np.inf)
        pins = pins_of(areas, own) & (self.method in HAS_MSE)
        lifted = lifted_variances(own, pins)
        variance = lifted if self.lifted else own
        effect = np.where(pins, np.maximum(tau2, lifted), tau2) if self.lifted else tau2
        B, synthetic = 1 / (1 + effect / own), areas.X @ beta
        basis, seen = areas.X @ self.problem.pooled.design.to_beta, sampled_rows(areas, variance)
        weights = compromise_weights(seen, alpha, fits.tau2_mle[0], fits.tau2_bpe[0])
        scalars = {"alpha": alpha, "tau": np.sqrt(tau2), "sure": self.problem.sure(fits)[0]}
        if self.method in ("cbp-plugin", "cbp-multitau"):
            scalars |= {"tau_mle": np.sqrt(fits.tau2_mle[0]), "tau_bpe": np.sqrt(fits.tau2_bpe[0])}
        return Prediction(
            mean=np.where(areas.sampled, areas.y - B * (areas.y - synthetic), synthetic),
            shrinkage=B,
            variance=lambda: B * effect,
            mse=lambda: np.where(pins, own, eblup_mse(self.method, basis, lifted, tau2)),
            has_rmse=self.method in HAS_MSE,
            regression=Regression(beta, np.sqrt(seen + tau2), weights, sampled_rows(areas, basis)),
            scalars=scalars,
        )

    def refit(self, interval: str, draws: int, random: Streams) -> Refits:
        fits, problem = self.fits, self.problem
        if interval == "naive":
            same = (np.repeat(values, draws, axis=-1) for values in vars(fits).values())
            return Refits(Fits(*same), naive=True)
        if interval == "sized":
            return self._sized(draws, random.simulation)
        tau2, misfit = float(fits.tau2[0]), 0.0
        if interval != "laird-louis":
            adjusted = problem.fit("eblup-adjusted", _ROUGH)
            tau2 = max(tau2, float(adjusted.tau2[0]))
            # That tau is the spread about the likelihood's regression. An unsampled area is
            # predicted from this method's regression, which may lie elsewhere.
            apart = np.linalg.solve(problem.pooled.design.to_beta, fits.beta - adjusted.beta)
            misfit = float(np.sum(apart**2)) / problem.pooled.shape[0]
        beta = fits.beta[:, 0]
        found = refit_simulated(problem, self.method, beta, tau2, draws, random.simulation)
        return Refits(found, misfit)

    def _sized(self, draws: int, rng: np.random.Generator) -> Refits:
        """Draw the effects' spread and trend with size, and refit the regression under them."""
        areas, design = self.areas, self.problem.pooled.design
        model = SizeModel.of(areas, self.variances)
        spread, beta, slope = model.parameters(draws, rng)
        effect, trend = (sampled_rows(areas, v)[design.order] for v in (model.typical, model.trend))
        fits = refit_simulated(
            self.problem, self.method, np.zeros(len(beta)), effect, draws, rng, _FOR_BETA
        )
        instead = None
        if self.variances.detached is None:
            # The regression's error grows with a draw's tau, and it has absorbed some of the trend.
            stretch = np.exp(spread[0] - spread[0].mean()) - 1
            stretch = np.sqrt(1 + stretch * np.mean(effect / (effect + design.variance)))
            own = self.fits
            weights = compromise_weights(design.variance, own.alpha, own.tau2_mle, own.tau2_bpe)
            weighted = design.basis.T * weights
            absorbed = design.to_beta @ np.linalg.solve(weighted @ design.basis, weighted @ trend)
            refitted = own.beta + stretch * fits.beta - np.outer(absorbed, slope)
            # Either regression can be the one that is off, so the draws are shared between them,
            # but for areas where the method's errs by more than the area itself varies.
            error = row_forms(areas.X, fits.beta @ fits.beta.T / draws)
            beyond = np.flatnonzero(error > self.variances.value + model.typical)
            instead, beta = (beyond, beta), np.where(np.arange(draws) % 2, beta, refitted)
        return Refits(replace(fits, beta=beta), sized=(model, spread, slope, instead))

    def draw(self, refits: Refits, random: Streams) -> Replicates:
        areas, fits, tau2 = self.areas, refits.fits, refits.fits.tau2
        if refits.sized:
            model, spread, slope, instead = refits.sized
            return model.replicates(spread, fits.beta, slope, random, instead, alpha=fits.alpha)

        def effect(rows: slice) -> Array:
            outside = ~areas.sampled[rows, None]
            return tau2 + refits.misfit * outside if outside.any() else tau2

        variances = replace(self.variances, sampler=None) if refits.naive else self.variances
        draw = conditional_draws(
            areas, variances, len(tau2), lambda rows: areas.X[rows] @ fits.beta, effect, random
        )
        parameters = {"beta": fits.beta.T, "tau": np.sqrt(tau2), "alpha": fits.alpha}
        return Replicates(len(tau2), draw, parameters)
