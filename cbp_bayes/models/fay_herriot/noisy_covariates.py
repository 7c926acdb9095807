"""Area-level models whose covariates have sampling errors of their own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.core.cbp.added_variance import Unequal, pilot
from cbp_bayes.core.cbp.fit import Fits
from cbp_bayes.core.fay_herriot.mse import HAS_MSE, eblup_mse
from cbp_bayes.core.measurement_error.calibration import Calibration, calibrate
from cbp_bayes.core.measurement_error.ybarra_lohr import Moments, jackknife_mse, ybarra_lohr
from cbp_bayes.core.optimise import FULL, Effort, replicate_effort
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import warn
from cbp_bayes.models.fay_herriot.draws import conditional_draws
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.protocol import Prediction, Regression, Settings
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.randomness import Streams
from cbp_bayes.record import Record
from cbp_bayes.results.draws import Replicates

_ROUGH = Effort(step=0.25, cells=64, tolerance=0.01)
#: The bootstrap publishes the covariates afresh this many times, and shares each among replicates.
_BATCHES = 10


@dataclass(frozen=True)
class Batch:
    """Draws of the parameters that share their covariates, and theta's prior under each."""

    X: Array
    coefficients: Array  # (columns of X, draws)
    effect: Callable[[slice], Array]  # the variance of a block of areas, as (areas, draws)
    parameters: dict[str, Array]  # draws along the first axis


@dataclass(frozen=True)
class Refits:
    """Every replicate's parameters."""

    batches: list[Batch]
    naive: bool = False  # whether even the sampling variances are taken as known


def _errors(areas: AreaData) -> Array:
    assert areas.covariate_se is not None
    return areas.covariate_se


def _record(areas: AreaData) -> Record:
    return Record(noisy_covariates=", ".join(np.array(areas.coef)[_errors(areas).any(axis=0)]))


def _pose(
    areas: AreaData, variance: Array, calibration: Calibration, y: Array
) -> tuple[Unequal, Array]:
    """The sums for the sampled areas' y, and the pilot slopes of its first data set."""
    X, variance = calibration.X[areas.sampled], variance[areas.sampled]
    slopes = pilot(y.reshape(len(y), -1)[:, 0], X, variance)
    return Unequal.of(y, X, variance, calibration.added(slopes)[areas.sampled]), slopes


def noisy_surface(areas: AreaData, variance: Array, alpha: Array, tau2: Array) -> Array:
    """The risk estimate at each pair of alpha and tau^2."""
    calibration = calibrate(areas.X, _errors(areas))
    sums = _pose(areas, variance, calibration, areas.y[areas.sampled])[0]
    return np.array([sums.sure(*pair) for pair in zip(alpha, tau2, strict=True)])


def _fitted_batch(X: Array, added: Array, fits: Fits) -> Batch:
    parameters = {"beta": fits.beta.T, "tau": np.sqrt(fits.tau2), "alpha": fits.alpha}
    return Batch(X, fits.beta, lambda rows: added[rows, None] + fits.tau2, parameters)


def _draw(areas: AreaData, variances: Variances, refits: Refits, random: Streams) -> Replicates:
    batches = refits.batches
    # Mixed, so that any run of draws stands for them all.
    order = random.simulation.permutation(sum(b.coefficients.shape[1] for b in batches))
    draw = conditional_draws(
        areas,
        replace(variances, sampler=None) if refits.naive else variances,
        len(order),
        lambda rows: np.hstack([b.X[rows] @ b.coefficients for b in batches]).take(order, axis=1),
        lambda rows: np.hstack([b.effect(rows) for b in batches]).take(order, axis=1),
        random,
    )
    names = batches[0].parameters
    parameters = {name: np.concatenate([b.parameters[name] for b in batches]) for name in names}
    return Replicates(len(order), draw, {name: v[order] for name, v in parameters.items()})


@dataclass(frozen=True)
class Noisy:
    """The regression is on the covariates' expected true values, whose variance joins tau^2."""

    areas: AreaData  # with the expected true covariates as its X
    method: str
    variances: Variances
    calibration: Calibration
    added: Array  # to each effect's variance, by the covariates
    sums: Unequal
    fits: Fits

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        return cls.given(areas, settings.method, resolve(areas, settings.variances))

    @classmethod
    def given(cls, areas: AreaData, method: str, variances: Variances) -> Self:
        """Fit with these variances."""
        found = calibrate(areas.X, _errors(areas))
        sums, slopes = _pose(areas, variances.value, found, areas.y[areas.sampled])
        areas, fits = replace(areas, X=found.X), sums.fit(method, FULL)
        return cls(areas, method, variances, found, found.added(slopes), sums, fits)

    @cached_property
    def prediction(self) -> Prediction:
        areas, sums, fits, added = self.areas, self.sums, self.fits, self.added
        alpha, tau2, beta = float(fits.alpha[0]), float(fits.tau2[0]), fits.beta[:, 0]
        variance = np.where(areas.sampled, self.variances.value, np.inf)
        B, synthetic = 1 / (1 + (tau2 + added) / variance), areas.X @ beta

        def mse() -> Array:
            # The added variance could as well be counted as sampling error. That model's
            # shrinkage is B / share, and its errors from the parameters carry over in proportion.
            share, basis = 1 / (1 + added / variance), areas.X @ sums.to_beta
            return share * added + share**2 * eblup_mse(self.method, basis, variance + added, tau2)

        sd, weights = np.sqrt(sums.total + tau2), sums.weights(alpha, tau2)
        return Prediction(
            mean=np.where(areas.sampled, areas.y - B * (areas.y - synthetic), synthetic),
            shrinkage=B,
            variance=lambda: B * (tau2 + added),
            mse=mse,
            has_rmse=self.method in HAS_MSE,
            regression=Regression(beta, sd, weights, sums.basis),
            scalars={"alpha": alpha, "tau": np.sqrt(tau2), "sure": sums.sure(alpha, tau2)},
            record=_record(areas),
        )

    def world(self, interval: str) -> tuple[float, float]:
        """The tau^2 to simulate from and an unsampled area's misfit, as for exact covariates."""
        if interval == "laird-louis":
            return float(self.fits.tau2[0]), 0.0
        adjusted = self.sums.fit("eblup-adjusted", _ROUGH)
        apart = np.linalg.solve(self.sums.to_beta, self.fits.beta - adjusted.beta)
        return max(self.fits.tau2[0], adjusted.tau2[0]), np.sum(apart**2) / self.sums.shape[0]

    def _republished(
        self, draws: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Calibration, Array]]:
        """Simulate the covariates with new errors, for a batch of replicates at a time.

        Gives the batch's size, the refitted calibration, and the sampled areas' mean of y.
        """
        for members in np.array_split(np.arange(draws), min(draws, _BATCHES)):
            published = self.calibration.simulate(1, rng)[1][0]
            mean = self.calibration.given(published).X @ self.fits.beta[:, 0]
            yield len(members), calibrate(published, _errors(self.areas)), mean[self.areas.sampled]

    def _sized(self, draws: int, rng: np.random.Generator) -> Iterator[Batch]:
        """The size model's posterior, under each refit of the calibration and of the slopes."""
        areas, sd = self.areas, np.sqrt(self.sums.total + self.fits.tau2)
        for size, refitted, mean in self._republished(draws, rng):
            y = mean + sd * rng.standard_normal(len(sd))
            added = refitted.added(_pose(areas, self.variances.value, refitted, y)[1])
            X = refitted.given(self.calibration.published).X
            model = SizeModel.of(areas, self.variances, X, added)
            spread, beta, slope = model.parameters(size, rng)
            named = {"tau": np.exp(spread[0] / 2), "size_power": spread[1], "size_slope": slope}
            yield Batch(
                np.column_stack([X, model.trend]),
                np.vstack([beta, slope]),
                partial(model.effects, spread=spread, slope=slope),
                {"beta": beta.T} | named,
            )

    def _resampled(self, interval: str, draws: int, rng: np.random.Generator) -> Iterator[Batch]:
        areas, (tau2, misfit) = self.areas, self.world(interval)
        sd = np.sqrt(self.sums.total + tau2)
        effort = replicate_effort(self.sums.total, len(areas.coef))
        for size, refitted, mean in self._republished(draws, rng):
            X = refitted.given(self.calibration.published).X
            for part in blocks(size, len(sd) // 64, least=16):
                y = mean + sd * rng.standard_normal((part.stop - part.start, len(sd)))
                sums, slopes = _pose(areas, self.variances.value, refitted, y.T)
                added = refitted.added(slopes) + misfit * ~areas.sampled
                yield _fitted_batch(X, added, sums.fit(self.method, effort))

    def refit(self, interval: str, draws: int, random: Streams) -> Refits:
        if interval == "naive":
            same = Fits(*(np.repeat(v, draws, axis=-1) for v in vars(self.fits).values()))
            return Refits([_fitted_batch(self.areas.X, self.added, same)], naive=True)
        if interval == "sized":
            return Refits(list(self._sized(draws, random.simulation)))
        return Refits(list(self._resampled(interval, draws, random.simulation)))

    def draw(self, refits: Refits, random: Streams) -> Replicates:
        return _draw(self.areas, self.variances, refits, random)


@dataclass(frozen=True)
class YbarraLohr:
    """The regression is on the published covariates, with moments corrected for their errors."""

    areas: AreaData
    method: str
    variances: Variances
    found: Moments

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        variances, seen = resolve(areas, settings.variances), areas.sampled
        errors = _errors(areas)[seen] ** 2
        found = ybarra_lohr(areas.y[None, seen], areas.X[seen], errors, variances.value[seen])
        return cls(areas, settings.method, variances, found)

    @cached_property
    def prediction(self) -> Prediction:
        areas, found, errors = self.areas, self.found, _errors(self.areas) ** 2
        variance = np.where(areas.sampled, self.variances.value, np.inf)
        predicted = found.predict(areas.y, areas.X, errors, variance[:, None])
        mean, spread, B = (values[:, 0] for values in predicted)
        beta = found.beta[:, 0]
        record = _record(areas)
        total = (variance + found.tau2[0] + errors @ beta**2)[areas.sampled]
        basis = np.linalg.qr(areas.X[areas.sampled])[0]
        if found.drowned[0]:
            warn(
                f"the errors of {record.noisy_covariates} account for all the spread between areas "
                "in one direction, so the regression leaves that direction out. Check the errors, "
                "or remove the covariate.",
                "model",
            )
        return Prediction(
            mean=mean,
            shrinkage=B,
            variance=lambda: spread,
            mse=cache(partial(jackknife_mse, areas.y, areas.X, errors, variance, found)),
            has_rmse=True,
            regression=Regression(beta, np.sqrt(total), 1 / total / np.sum(1 / total), basis),
            scalars={"alpha": 1.0, "tau": np.sqrt(found.tau2[0])},
            record=record,
        )

    def _batch(self, found: Moments) -> Batch:
        se = _errors(self.areas)
        return Batch(
            self.areas.X,
            found.beta,
            lambda rows: found.tau2 + se[rows] ** 2 @ found.beta**2,
            {"beta": found.beta.T, "tau": np.sqrt(found.tau2)},
        )

    def refit(self, interval: str, draws: int, random: Streams) -> Refits:
        if interval == "naive":
            same = (np.repeat(values, draws, axis=-1) for values in vars(self.found).values())
            return Refits([self._batch(Moments(*same))], naive=True)
        areas, seen, rng = self.areas, self.areas.sampled, random.simulation
        # The published covariates vary more than the true ones, so they cannot stand in for them.
        model = Noisy.given(areas, "eblup-reml", self.variances)
        if interval == "sized":
            return model.refit(interval, draws, random)
        errors, variance = _errors(areas)[seen] ** 2, self.variances.value[seen]
        sd, parts = np.sqrt(variance + model.world(interval)[0]), []
        for part in blocks(draws, areas.X.size):
            true, X = (v[:, seen] for v in model.calibration.simulate(part.stop - part.start, rng))
            y = true @ model.fits.beta[:, 0] + sd * rng.standard_normal(X.shape[:2])
            parts.append(vars(ybarra_lohr(y, X, errors, variance, tolerance=0.02)).values())
        return Refits([self._batch(Moments(*map(np.hstack, zip(*parts, strict=True))))])

    def draw(self, refits: Refits, random: Streams) -> Replicates:
        return _draw(self.areas, self.variances, refits, random)
