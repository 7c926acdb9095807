"""The area-level model with independent effects: the paper's estimator and its bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.cbp.added_variance import AddedVariance
from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.fit import TWO_TAU_METHODS, Fits, Problem
from cbp_bayes.core.fay_herriot.mse import HAS_MSE, eblup_mse
from cbp_bayes.core.optimise import ROUGH
from cbp_bayes.core.risk import compromise_weights
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.estimates import sampled_rows
from cbp_bayes.models.fay_herriot.draws import ThetaGivenY, naive
from cbp_bayes.models.fay_herriot.size_cbp import SizeCBP
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.near_exact import lifted_variances, near_exact_areas, needs_lifting
from cbp_bayes.models.protocol import Prediction, Regression, Settings
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.randomness import Streams
from cbp_bayes.results.draws import Replicates


def pose(areas: AreaData, variance: Array, noise: Array | None = None) -> Problem:
    """Prepare the sampled areas for any method. `noise` is as in `make_design`."""
    sampled = partial(sampled_rows, areas)
    noise = None if noise is None else sampled(noise)
    return Problem.of(make_design(sampled(areas.X), sampled(variance), noise), sampled(areas.y))


@dataclass(frozen=True)
class FayHerriot:
    """The steps that are the same whether the covariates are exact or noisy."""

    areas: AreaData
    method: str
    variances: Variances
    problem: Problem | AddedVariance
    fits: Fits

    def _predict(
        self, effect: Array | float, regression: Regression, mse: Callable[[], Array], sure: float
    ) -> Prediction:
        """Shrink y towards the regression, about which the effects have the variance `effect`."""
        areas = self.areas
        fits = self.fits
        B = 1 / (1 + effect / self.variances.or_infinite)
        synthetic = areas.X @ regression.beta
        scalars = {"alpha": fits.alpha.item(), "tau": np.sqrt(fits.tau2[0]), "sure": sure}
        if self.method in TWO_TAU_METHODS:
            scalars |= {"tau_mle": np.sqrt(fits.tau2_mle[0]), "tau_bpe": np.sqrt(fits.tau2_bpe[0])}
        return Prediction(
            mean=np.where(areas.sampled, areas.y - B * (areas.y - synthetic), synthetic),
            shrinkage=B,
            variance=lambda: B * effect,
            mse=mse,
            has_rmse=self.method in HAS_MSE,
            regression=regression,
            scalars=scalars,
        )

    def _to_simulate(self, interval: str) -> tuple[float, Array]:
        """The tau^2 to simulate from, and the variance to add to each area's effect for misfit.

        Laird and Louis take the fitted tau^2, and the adjusted interval the larger of that and Li
        and Lahiri's. Theirs is the spread about the likelihood's regression. An unsampled area is
        predicted from this method's, so the mean squared distance between the two is its misfit.
        """
        tau2 = self.fits.tau2.item()
        if interval == "laird-louis":
            return tau2, np.zeros(len(self.areas))
        adjusted = self.problem.fit("eblup-adjusted", ROUGH)
        distance = np.linalg.solve(self.problem.to_beta, self.fits.beta - adjusted.beta)
        misfit = np.sum(distance**2) / self.areas.sampled.sum()
        return max(tau2, adjusted.tau2.item()), np.where(self.areas.sampled, 0, misfit)

    def _theta(self, X: Array, added: Array, fits: Fits) -> ThetaGivenY:
        """Theta under each of the fits, with the variance `added` to each area's effect."""
        tau2 = fits.tau2

        def effect(rows: slice) -> Array:
            if added[rows].any():
                return added[rows, None] + tau2
            return np.broadcast_to(tau2, (len(added[rows]), len(tau2)))

        parameters = {"beta": fits.beta.T, "tau": np.sqrt(tau2), "alpha": fits.alpha}
        return ThetaGivenY(
            self.areas, self.variances, lambda rows: X[rows] @ fits.beta, effect, parameters
        )


@dataclass(frozen=True)
class Independent(FayHerriot):
    """Fay and Herriot's model, fitted by any of the paper's methods."""

    problem: Problem
    lifted: bool = False  # whether the fit raised the variances of the near-exact areas

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        return cls.given(areas, settings.method, resolve(areas, settings.variances))

    @classmethod
    def given(
        cls, areas: AreaData, method: str, variances: Variances, noise: Array | None = None
    ) -> Self:
        """Fit with these variances. `noise` is as in `make_design`."""
        problem = pose(areas, variances.value, noise)
        model = cls(areas, method, variances, problem, problem.fit(method))
        if not needs_lifting(model.fits.tau2[0], variances.value, model._near_exact):
            return model
        problem = pose(areas, lifted_variances(variances.value, model._near_exact), noise)
        return replace(model, problem=problem, fits=problem.fit(method), lifted=True)

    @cached_property
    def _near_exact(self) -> Mask:
        return near_exact_areas(self.areas, self.variances.value, self.method)

    @cached_property
    def prediction(self) -> Prediction:
        areas = self.areas
        tau2 = self.fits.tau2.item()
        lifted = lifted_variances(self.variances.or_infinite, self._near_exact)
        variance = sampled_rows(areas, lifted if self.lifted else self.variances.value)
        # A lifted area's effect varies at least as much as its lifted error, so it stays near y.
        effect = np.where(self._near_exact, np.maximum(tau2, lifted), tau2) if self.lifted else tau2
        basis = areas.X @ self.problem.to_beta
        regression = Regression(
            beta=self.fits.beta[:, 0],
            sd=np.sqrt(variance + tau2),
            weights=compromise_weights(variance, *self.fits.tuning),
            basis=sampled_rows(areas, basis),
        )

        def mse() -> Array:
            usual = eblup_mse(self.method, basis, lifted, tau2)
            return np.where(self._near_exact, self.variances.value, usual)

        return self._predict(effect, regression, mse, self.problem.sure(self.fits)[0])

    def refit(self, interval: str, draws: int, random: Streams) -> ThetaGivenY:
        if interval == "naive":
            nothing_added = np.zeros(len(self.areas))
            return naive(partial(self._theta, self.areas.X, nothing_added), self.fits, draws)
        if interval == "sized":
            model = SizeCBP.of(SizeModel.of(self.areas, self.variances))
            return model.bootstrap(draws, random.simulation)
        tau2, misfit = self._to_simulate(interval)
        refits = self.problem.refit_simulated(self.method, tau2, draws, random.simulation)
        return self._theta(self.areas.X, misfit, refits._replace(beta=self.fits.beta + refits.beta))

    def draw(self, refits: ThetaGivenY, random: Streams) -> Replicates:
        return refits.draw(random)
