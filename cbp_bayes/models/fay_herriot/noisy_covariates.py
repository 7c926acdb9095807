"""Area-level models whose covariates have sampling errors of their own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.core.cbp.added_variance import AddedVariance
from cbp_bayes.core.fay_herriot.mse import eblup_mse
from cbp_bayes.core.measurement_error.calibration import Calibration, calibrate
from cbp_bayes.core.measurement_error.ybarra_lohr import MomentFits, jackknife_mse, ybarra_lohr
from cbp_bayes.core.optimise import FULL, replicate_effort
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import warn
from cbp_bayes.messages import phrase
from cbp_bayes.models.fay_herriot.draws import ThetaGivenY, naive, shuffled
from cbp_bayes.models.fay_herriot.model import FayHerriot
from cbp_bayes.models.fay_herriot.republished import republished
from cbp_bayes.models.fay_herriot.size_cbp import SizeCBP
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.protocol import Prediction, Regression, Settings, noisy_names
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.randomness import Streams
from cbp_bayes.record import Record
from cbp_bayes.results.draws import Replicates

#: A replicate of Ybarra and Lohr's fit stops when no weight changes by more than this share.
_REPLICATE_TOLERANCE = 0.02


def _covariate_se(areas: AreaData) -> Array:
    assert areas.covariate_se is not None
    return areas.covariate_se


def _pose(
    areas: AreaData, variance: Array, calibration: Calibration, y: Array
) -> tuple[AddedVariance, Array]:
    """Prepare the sampled y, with a data set in each column. The first sets the added variance."""
    sampled = areas.sampled
    added = calibration.added_at_pilot(y[:, 0], variance, sampled)
    return AddedVariance.of(y, calibration.X[sampled], variance[sampled], added[sampled]), added


def noisy_surface(areas: AreaData, variance: Array, alpha: Array, tau2: Array) -> Array:
    """The risk estimate at each pair of alpha and tau^2."""
    calibration = calibrate(areas.X, _covariate_se(areas))
    problem, _ = _pose(areas, variance, calibration, areas.y[areas.sampled, None])
    return np.array([problem.sure(*pair) for pair in zip(alpha, tau2, strict=True)])


@dataclass(frozen=True)
class Noisy(FayHerriot):
    """The regression is on the covariates' expected true values, whose variance joins tau^2.

    Its `areas` have those values as their X.
    """

    problem: AddedVariance
    calibration: Calibration
    added: Array  # to each effect's variance, by the covariates

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        return cls.given(areas, settings.method, resolve(areas, settings.variances))

    @classmethod
    def given(cls, areas: AreaData, method: str, variances: Variances) -> Self:
        """Fit with these variances."""
        calibration = calibrate(areas.X, _covariate_se(areas))
        areas = replace(areas, X=calibration.X)
        problem, added = _pose(areas, variances.value, calibration, areas.y[areas.sampled, None])
        return cls(areas, method, variances, problem, problem.fit(method, FULL), calibration, added)

    @cached_property
    def prediction(self) -> Prediction:
        problem = self.problem
        alpha = self.fits.alpha.item()
        tau2 = self.fits.tau2.item()

        def mse() -> Array:
            # The added variance could as well be counted as sampling error. That model's
            # shrinkage is B / share, and its errors from the parameters carry over in proportion.
            variance = self.variances.or_infinite
            share = 1 / (1 + self.added / variance)
            basis = self.areas.X @ problem.to_beta
            as_error = eblup_mse(self.method, basis, variance + self.added, tau2)
            return share * self.added + share**2 * as_error

        sd = np.sqrt(problem.total + tau2)
        weights = problem.weights(alpha, tau2)
        regression = Regression(self.fits.beta[:, 0], sd, weights, problem.basis)
        prediction = self._predict(tau2 + self.added, regression, mse, problem.sure(alpha, tau2))
        return replace(prediction, record=Record(noisy_covariates=noisy_names(self.areas)))

    def _resampled(
        self, interval: str, draws: int, rng: np.random.Generator
    ) -> Iterator[ThetaGivenY]:
        """The method's refits to simulated covariates and outcomes."""
        tau2, misfit = self._to_simulate(interval)
        sd = np.sqrt(self.problem.total + tau2)
        effort = replicate_effort(self.problem.total, len(self.areas.coef))
        batches = republished(self.areas, self.calibration, self.fits.beta[:, 0], draws, rng)
        for size, refitted, X, mean in batches:
            for part in blocks(size, len(sd) // 64, least=16):
                y = mean + sd * rng.standard_normal((part.stop - part.start, len(sd)))
                problem, added = _pose(self.areas, self.variances.value, refitted, y.T)
                yield self._theta(X, added + misfit, problem.fit(self.method, effort))

    def refit(self, interval: str, draws: int, random: Streams) -> list[ThetaGivenY]:
        if interval == "naive":
            return [naive(partial(self._theta, self.areas.X, self.added), self.fits, draws)]
        if interval == "sized":
            model = SizeModel.of(self.areas, self.variances, self.calibration)
            return [SizeCBP.of(model).bootstrap(draws, random.simulation)]
        return list(self._resampled(interval, draws, random.simulation))

    def draw(self, refits: list[ThetaGivenY], random: Streams) -> Replicates:
        return shuffled(refits, random.simulation).draw(random)


@dataclass(frozen=True)
class YbarraLohr:
    """The regression is on the published covariates, with moments corrected for their errors."""

    areas: AreaData
    method: str
    variances: Variances
    errors: Array  # the covariates' error variances
    fits: MomentFits

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        variances = resolve(areas, settings.variances)
        errors = _covariate_se(areas) ** 2
        rows = areas.sampled
        fits = ybarra_lohr(areas.y[None, rows], areas.X[rows], errors[rows], variances.value[rows])
        return cls(areas, settings.method, variances, errors, fits)

    @cached_property
    def prediction(self) -> Prediction:
        areas = self.areas
        record = Record(noisy_covariates=noisy_names(areas))
        beta = self.fits.beta[:, 0]
        tau2 = self.fits.tau2[0]
        if self.fits.unidentified[0]:
            warn(
                f"the errors of {record.noisy_covariates} account for all the spread between areas "
                "in one direction, so the regression leaves that direction out. Check the errors, "
                "or remove the covariate.",
                "model",
            )
        if not self.fits.settled[0]:
            message = phrase(
                "Ybarra and Lohr's iteration did not converge, so the estimates do not solve its "
                "equations and may be far off. Leave {method=} out."
            )
            warn(message, "model")
        data = areas.y, areas.X, self.errors, self.variances.or_infinite
        mean, variance, B = (values[:, 0] for values in self.fits.predict(*data))
        total = (self.variances.value + tau2 + self.errors @ beta**2)[areas.sampled]
        basis = np.linalg.qr(areas.X[areas.sampled]).Q
        return Prediction(
            mean=mean,
            shrinkage=B,
            variance=lambda: variance,
            mse=cache(partial(jackknife_mse, *data, self.fits)),
            has_rmse=True,
            regression=Regression(beta, np.sqrt(total), 1 / total / np.sum(1 / total), basis),
            scalars={"alpha": 1.0, "tau": np.sqrt(tau2)},
            record=record,
        )

    def _moment_theta(self, fits: MomentFits) -> ThetaGivenY:
        return ThetaGivenY(
            self.areas,
            self.variances,
            mean=lambda rows: self.areas.X[rows] @ fits.beta,
            effect=lambda rows: fits.effect(self.errors[rows]),
            parameters={"beta": fits.beta.T, "tau": np.sqrt(fits.tau2)},
        )

    def refit(self, interval: str, draws: int, random: Streams) -> list[ThetaGivenY]:
        if interval == "naive":
            return [naive(self._moment_theta, self.fits, draws)]
        # The published covariates vary more than the true ones, so they cannot stand in for them.
        model = Noisy.given(self.areas, "eblup-reml", self.variances)
        if interval == "sized":
            return model.refit(interval, draws, random)
        rng = random.simulation
        sampled = self.areas.sampled
        errors = self.errors[sampled]
        variance = self.variances.value[sampled]
        tau2, _ = model._to_simulate(interval)
        refits = []
        for part in blocks(draws, self.areas.X.size):
            true, published = model.calibration.simulate(part.stop - part.start, rng)
            y = true[:, sampled] @ model.fits.beta[:, 0]
            y += np.sqrt(variance + tau2) * rng.standard_normal(y.shape)
            X = published[:, sampled]
            refits.append(ybarra_lohr(y, X, errors, variance, tolerance=_REPLICATE_TOLERANCE))
        return [self._moment_theta(MomentFits(*map(np.hstack, zip(*refits, strict=True))))]

    def draw(self, refits: list[ThetaGivenY], random: Streams) -> Replicates:
        return shuffled(refits, random.simulation).draw(random)
