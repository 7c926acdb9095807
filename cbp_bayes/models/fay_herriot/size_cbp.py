"""The CBP under the size model, and its Laird-Louis bootstrap, which gives all `sized` intervals.

The fit takes log tau^2 and the power at their posterior mean, and then alpha by SURE. The bootstrap
simulates y from that fit, does the same to each replicate, and draws theta at the observed y.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, blocks, row_forms
from cbp_bayes.core.fay_herriot.size_cbp import (
    FIT_SCANS,
    REFIT_SCANS,
    DataSets,
    SizeFits,
    compromise,
    ridge,
)
from cbp_bayes.core.fay_herriot.size_posterior import SizePosterior
from cbp_bayes.core.fay_herriot.size_refits import SpreadGrid
from cbp_bayes.core.risk import mix_weights
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.estimates import all_rows, sampled_rows
from cbp_bayes.models.fay_herriot.draws import ThetaGivenY, naive, shuffled
from cbp_bayes.models.fay_herriot.republished import republished
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.protocol import Prediction, Regression, Settings
from cbp_bayes.models.variances import Variances
from cbp_bayes.randomness import Streams
from cbp_bayes.results.draws import Replicates

METHOD = "cbp-sized"
#: Replicates are simulated and refitted at least this many at a time.
_LEAST_BATCH = 64


@dataclass(frozen=True)
class SizeCBP:
    """Compromise weights, with effects whose spread and mean depend on sample size."""

    model: SizeModel
    fits: SizeFits
    method: str = METHOD

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        return cls.of(SizeModel.fit(areas, settings))

    @classmethod
    def of(cls, model: SizeModel) -> Self:
        spread = model.posterior.mean_spread[:, None]
        data = DataSets.observed(model.residual)
        return cls(model, compromise(model.design, data, spread, FIT_SCANS))

    @property
    def areas(self) -> AreaData:
        return self.model.areas

    @property
    def variances(self) -> Variances:
        return self.model.variances

    @cached_property
    def _total(self) -> Array:
        """The variance of each sampled area's y about the regression."""
        return self.model.design.total(self.fits.spread)[0]

    @cached_property
    def prediction(self) -> Prediction:
        model = self.model
        areas = self.areas
        Z = model.design.Z
        noise = model.design.variance
        total = self._total
        log_tau2, power = self.fits.spread[:, 0]
        alpha = self.fits.alpha.item()
        beta, slope = model.beta_and_slope(self.fits.coefficients)

        effect = model.effects(slice(None), self.fits.spread, slope)[:, 0]
        B = 1 / (1 + effect / self.variances.or_infinite)
        offset = slope * model.trend
        synthetic = areas.X @ beta[:, 0] + offset
        mean = np.where(areas.sampled, areas.y - B * (areas.y - synthetic), synthetic)

        # The weights sum to 1, so the ridge is divided by the sum of the likelihood's.
        sampled_B = sampled_rows(areas, B)
        weights = mix_weights(alpha, 1 / total, model.design.importance * sampled_B**2)
        penalty = np.diag([0] * (Z.shape[1] - 1) + [ridge(log_tau2) / np.sum(1 / total)])
        inverse = np.linalg.inv((Z.T * weights) @ Z + penalty)
        leverage = weights * row_forms(Z, inverse)
        move = sampled_rows(areas, areas.y - mean)
        sure = np.sum(move**2 + noise * (1 - 2 * sampled_B * (1 - leverage)))

        covariance = inverse @ ((Z.T * weights**2 * total) @ Z) @ inverse
        all_Z = np.column_stack([areas.X @ model.to_beta, model.trend])
        mse, notes = model.for_means(B * effect + B**2 * row_forms(all_Z, covariance))
        return Prediction(
            mean=mean,
            shrinkage=B,
            variance=lambda: B * effect,
            mse=lambda: mse,
            regression=Regression(beta[:, 0], np.sqrt(total), weights, Z, offset, penalty),
            scalars={
                "alpha": alpha,
                "tau": np.exp(log_tau2 / 2),
                "sure": sure,
                "size_power": power,
                "size_slope": slope.item(),
            },
            record=model.record,
            notes=notes,
        )

    @cached_property
    def _to_simulate(self) -> SizePosterior:
        """The posterior of the effects' spread about the compromise regression.

        The fit's own spread is about the likelihood's regression. If the formula is wrong, the
        precise areas lie further than that from the one that they are shrunk towards.
        """
        if self.fits.alpha.item() == 1:
            return self.model.posterior
        return self.model.posterior_about(self.fits.gap[:, 0])

    @cached_property
    def _simulated_sd(self) -> Array:
        return np.sqrt(self.model.design.total(self._to_simulate.mean_spread[:, None])[0])

    def _refits(
        self, model: SizeModel, mean: Array, draws: int, rng: np.random.Generator
    ) -> SizeFits:
        """Simulate the sampled areas' y about `mean`, and refit each under `model`'s design."""
        design = model.design
        count, width = design.Z.shape
        spread = self._to_simulate.mean_spread
        slope = self.fits.coefficients[-1, 0]
        mean = mean - sampled_rows(model.areas, model.areas.X @ model.rough)
        grid = SpreadGrid.about(design, spread, self._to_simulate.axes)
        refits = []
        for part in blocks(draws, count // 8 + 32 * width, least=_LEAST_BATCH):
            normals = rng.standard_normal((part.stop - part.start, count + 2))
            data = DataSets.simulated(mean, self._simulated_sd, spread, slope, normals)
            refits.append(compromise(design, data, grid.posterior_mean(data), REFIT_SCANS))
        return SizeFits(*map(np.hstack, zip(*refits, strict=True)))

    def bootstrap(self, draws: int, rng: np.random.Generator) -> ThetaGivenY:
        """Theta under each of so many refits."""
        if self.model.calibration is not None:
            return shuffled(list(self._with_new_covariates(draws, rng)), rng)
        beta, slope = self.model.beta_and_slope(self.fits.coefficients)
        mean = sampled_rows(self.areas, self.areas.X @ beta[:, 0] + slope * self.model.trend)
        return _theta(self.model, self._refits(self.model, mean, draws, rng))

    def _with_new_covariates(self, draws: int, rng: np.random.Generator) -> Iterator[ThetaGivenY]:
        """The refits in batches, each with covariates that have new errors."""
        areas = self.areas
        calibration = self.model.calibration
        assert calibration is not None
        beta, slope = self.model.beta_and_slope(self.fits.coefficients)
        trend = sampled_rows(areas, slope * self.model.trend)
        for size, refitted, X, mean in republished(areas, calibration, beta[:, 0], draws, rng):
            # One data set gives the batch the pilot slopes, by which the covariates add variance.
            y = mean + trend + self._simulated_sd * rng.standard_normal(len(mean))
            model = SizeModel.of(replace(areas, y=all_rows(areas, y)), self.variances, refitted)
            refits = self._refits(model, mean + trend, size, rng)
            yield _theta(replace(model, areas=replace(areas, X=X)), refits)

    def refit(self, interval: str, draws: int, random: Streams) -> ThetaGivenY:
        """The fit has Li and Lahiri's factor already, so `adjusted` has the same refits."""
        if interval == "naive":
            theta = naive(lambda fits: _theta(self.model, fits), self.fits, draws)
        else:
            theta = self.bootstrap(draws, random.simulation)
        return theta if interval == "sized" else replace(theta, slope=0.0)

    def draw(self, refits: ThetaGivenY, random: Streams) -> Replicates:
        return refits.draw(random)


def _theta(model: SizeModel, fits: SizeFits) -> ThetaGivenY:
    """Theta given the observed y, under each of the fits."""
    return model.theta(fits.spread, *model.beta_and_slope(fits.coefficients), alpha=fits.alpha)
