"""The size model: effects whose mean and spread may depend on how small an area's sample is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, Mask, blocks, row_products, triangular_factor
from cbp_bayes.core.cbp.compression import rough_fit
from cbp_bayes.core.fay_herriot import size_posterior
from cbp_bayes.core.fay_herriot.size_cbp import SizeDesign
from cbp_bayes.core.measurement_error.calibration import Calibration, calibrate
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.estimates import sampled_rows
from cbp_bayes.models.fay_herriot.draws import ThetaGivenY
from cbp_bayes.models.protocol import Prediction, Regression, Settings, noisy_names, spec_of
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.models.variances.base import very_precise
from cbp_bayes.models.variances.without_sizes import sample_sizes
from cbp_bayes.randomness import Streams
from cbp_bayes.record import Record
from cbp_bayes.results.draws import Replicates
from cbp_bayes.results.quantiles import MEDIAN_NOTE, tail_df, too_skewed

#: Log sizes are held within this many sd, so that no trend is carried far beyond the areas that
#: show it.
_FURTHEST_SD = 2.5


def telling_sizes(areas: AreaData) -> Array | None:
    """The populations, or else the sample sizes. One `df` for all areas does not show those."""
    if areas.size is not None:
        return areas.size
    size = sample_sizes(areas)
    if size is None or areas.n is not None or areas.counts is not None:
        return size
    return size if len(np.unique(size[areas.sampled & ~areas.exact])) > 1 else None


def has_size(areas: AreaData) -> Mask:
    """The areas whose z is known: the sampled ones, and any others that have a population."""
    return areas.sampled if areas.size is None else np.isfinite(areas.size)


def size_is_predictor(areas: AreaData, variances: Variances) -> bool:
    """Whether z may enter the regression.

    With no sample sizes z is the log variance. A published error is often a function of its own
    estimate, as a percentage's is, and as a predictor it would then fit the sampling error. So it
    enters only if the user has said that the variances are known.
    """
    if sample_sizes(areas) is None:
        return not variances.assumed
    return telling_sizes(areas) is not None


def size_trend(areas: AreaData, variances: Variances, z: Array) -> Array:
    """z as a predictor, with a standard deviation of 1; or zeros, if it may not be one."""
    if not size_is_predictor(areas, variances):
        return np.zeros(len(z))
    return z / (z[areas.sampled].std() or 1)


def shrunk_rows(areas: AreaData, variance: Array) -> Mask:
    """The sampled areas, less those that are exact or all but exact beside the others."""
    noisy = areas.sampled & ~areas.exact
    if not noisy.any():
        return areas.sampled
    noisy[noisy] = ~very_precise(variance[noisy])
    return noisy


def from_shrunk_mean(areas: AreaData, variances: Variances, z: Array) -> Array:
    """z as it enters the spread. Tau is the spread at 0, where its prior protects the intervals."""
    return z - z[shrunk_rows(areas, variances.value)].mean()


def log_sizes(areas: AreaData, variances: Variances) -> Array:
    """z: the log of 1 / size or else of the variance, centred, and 0 where it is not known."""
    size = telling_sizes(areas)
    if size is None:
        return log_variances(areas, variances)
    with np.errstate(divide="ignore"):
        return _centred_logs(areas, 1 / size, has_size(areas))


def log_variances(areas: AreaData, variances: Variances) -> Array:
    """z from the sampling variances, whether or not there are sample sizes."""
    return _centred_logs(areas, np.where(areas.exact, 0, variances.value), areas.sampled)


def _centred_logs(areas: AreaData, smallness: Array, known: Mask) -> Array:
    """A sampled area whose value has no log, as an exact one, counts as the largest of the rest."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(smallness)
    measured = areas.sampled & np.isfinite(logs)
    z = np.zeros(len(areas))
    if measured.any():
        furthest = _FURTHEST_SD * logs[measured].std()
        logs = np.clip(logs - logs[measured].mean(), -furthest, furthest)
        # Otherwise the sizes differ only by rounding.
        if logs[measured].std() > 1e-6:
            z[known] = logs[known] - logs[measured].mean()
            z[areas.sampled & ~measured] = z[measured].min()
    return z


@dataclass(frozen=True)
class SizeModel:
    """The model laid out for some areas, and its posterior, which is what `integrate` gives."""

    areas: AreaData
    variances: Variances
    added: Array  # to each effect's variance, such as the error in its covariates
    z: Array
    trend: Array  # z as a predictor, with sd 1; or zeros
    to_beta: Array  # from the design's coefficients to those of X, less `rough`
    rough: Array
    design: SizeDesign
    #: If the covariates have errors. The areas' X are then their expected true values.
    calibration: Calibration | None = None
    method: str = "hierarchical"

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        variances = resolve(areas, settings.variances)
        if areas.covariate_se is None:
            return cls.of(areas, variances)
        return cls.of(areas, variances, calibrate(areas.X, areas.covariate_se))

    @classmethod
    def of(
        cls, areas: AreaData, variances: Variances, calibration: Calibration | None = None
    ) -> Self:
        sampled = areas.sampled
        y = areas.y[sampled]
        added: Array = np.zeros(len(areas))
        if calibration is not None:
            areas = replace(areas, X=calibration.X)
            added = calibration.added_at_pilot(y, variances.value, sampled)
        variances = variances.steadiest
        z = log_sizes(areas, variances)
        trend = size_trend(areas, variances, z)
        z = from_shrunk_mean(areas, variances, z)
        X = sampled_rows(areas, areas.X)
        factor = triangular_factor(X)
        # The factor's signs are fixed, so that a seed gives the same draws wherever it is run.
        to_beta = np.linalg.inv(factor) * np.sign(np.diag(factor))
        basis = X @ to_beta
        Z = np.column_stack([basis, trend[sampled]])
        typical = float(np.median((variances.value + added)[shrunk_rows(areas, variances.value)]))
        noise = variances.value[sampled], added[sampled], typical
        design = SizeDesign(Z, z[sampled], *noise, compromises=not areas.linked)
        rough = to_beta @ rough_fit(basis, design.variance + design.added, y)
        return cls(areas, variances, added, z, trend, to_beta, rough, design, calibration)

    @cached_property
    def residual(self) -> Array:
        """The sampled areas' y, less the rough regression."""
        return sampled_rows(self.areas, self.areas.y - self.areas.X @ self.rough)

    @cached_property
    def posterior(self) -> size_posterior.SizePosterior:
        return self.posterior_about(np.zeros(self.design.Z.shape[1]))

    def posterior_about(self, gap: Array) -> size_posterior.SizePosterior:
        """With the spread about a regression whose coefficients are `gap` from the likelihood's."""
        design = self.design
        basis = design.Z[:, :-1]
        trend = design.Z[:, -1]
        variance = design.variance + design.added
        y = self.residual
        scatter = float(design.scatter(y))
        return size_posterior.posterior(y, basis, trend, design.z, variance, scatter, gap)

    @property
    def record(self) -> Record:
        """What a result says of this model."""
        trend = size_is_predictor(self.areas, self.variances)
        return Record(
            model_spec=replace(spec_of(self.areas), size_spread=True, size_trend=trend),
            noisy_covariates=noisy_names(self.areas),
            variances_note=self.variances.note or None,
        )

    def effects(self, rows: slice, spread: Array, slope: Array) -> Array:
        """The effects' variances as (areas, columns of log tau^2 and the power).

        An area whose size is not known counts as one sd from the mean, on the side of more spread,
        and the trend that it would have there counts as spread too.
        """
        log_tau2, power = spread
        effect = self.z[rows, None] * power
        effect += log_tau2
        np.exp(effect, out=effect)
        unknown = self._unknown_size[rows]
        if unknown.any():
            effect[unknown] = effect[unknown] * np.exp(np.abs(power) * self._z_sd) + slope**2
        if self.added[rows].any():
            effect += self.added[rows, None]
        return effect

    @cached_property
    def _unknown_size(self) -> Mask:
        return ~has_size(self.areas)

    @cached_property
    def _z_sd(self) -> float:
        return float(self.z[self.areas.sampled].std())

    @cached_property
    def _X_and_trend(self) -> Array:
        return np.column_stack([self.areas.X, self.trend])

    @cached_property
    def typical(self) -> Array:
        """Each effect's variance at the posterior mean of log tau^2 and the power."""
        return self.effects(slice(None), self.posterior.mean_spread[:, None], np.zeros(1))[:, 0]

    def moments(self) -> Array:
        """Rows of each area's posterior mean and variance of theta, and its mean shrinkage."""
        posterior = self.posterior
        spread = posterior.spread
        weight = posterior.weight
        covariance = posterior.root @ posterior.root.mT
        slope = self._if_trend(np.sqrt(posterior.mean[:, -1] ** 2 + covariance[:, -1, -1]))
        y = np.where(self.areas.sampled, self.areas.y, self.areas.X @ self.rough)
        moments = np.empty((3, len(y)))
        for rows in blocks(len(y), len(weight) + covariance[0].size, least=16):
            Z = np.column_stack([self.areas.X[rows] @ self.to_beta, self.trend[rows]])
            effect = self.effects(rows, spread, slope)
            B = 1 / (1 + effect / self.variances.or_infinite[rows, None])
            # At each node, theta's mean less y, and its squared error about the overall mean.
            shift = B * (
                Z @ posterior.mean.T + (self.areas.X[rows] @ self.rough - y[rows])[:, None]
            )
            mean_shift = shift @ weight
            squares = B * effect + B**2 * (row_products(Z) @ covariance.reshape(len(weight), -1).T)
            squares += (shift - mean_shift[:, None]) ** 2
            moments[:, rows] = y[rows] + mean_shift, squares @ weight, B @ weight
        return moments

    def _if_trend(self, slope: Array) -> Array:
        """Where size is no predictor, the slope has only its prior, and counts as 0."""
        return slope if self.trend.any() else 0 * slope

    def parameters(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Draws of (log tau^2, power), of beta and of the slope, along the last axis."""
        spread, coefficients = self.posterior.draw(draws, rng)
        return spread, *self.beta_and_slope(coefficients)

    def beta_and_slope(self, coefficients: Array) -> tuple[Array, Array]:
        """From columns of the design's coefficients."""
        beta = self.rough[:, None] + self.to_beta @ coefficients[:-1]
        return beta, self._if_trend(coefficients[-1])

    def theta(self, spread: Array, beta: Array, slope: Array, **others: Array) -> ThetaGivenY:
        """Theta under each draw of the parameters. The `others` are only reported with them."""
        coefficients = np.vstack([beta, slope])
        sizes = {"tau": np.exp(spread[0] / 2), "size_power": spread[1], "size_slope": slope}
        return ThetaGivenY(
            self.areas,
            self.variances,
            mean=lambda rows: self._X_and_trend[rows] @ coefficients,
            effect=lambda rows: self.effects(rows, spread, slope),
            parameters={"beta": beta.T} | sizes | others,
            slope=self.variances.slope,
        )

    def for_means(self, variance: Array) -> tuple[Array, dict[int, str]]:
        """The variances by which estimates go back to the user's scale, and notes on any medians.

        On the log scale, an area with no stable mean gets a variance of 0, and so its median.
        """
        if self.areas.scale.name != "log":
            return variance, {}
        skewed = too_skewed(np.sqrt(variance), tail_df(self.areas, self.variances.df))
        notes = dict.fromkeys(np.flatnonzero(skewed).tolist(), MEDIAN_NOTE)
        return np.where(skewed, 0, variance), notes

    @cached_property
    def prediction(self) -> Prediction:
        areas = self.areas
        mean, variance, shrinkage = self.moments()
        variance, notes = self.for_means(variance)
        weight = self.posterior.weight
        *coefficients, slope = weight @ self.posterior.mean
        log_tau2, power = self.posterior.spread
        total = sampled_rows(areas, self.variances.value + self.typical)
        regression = Regression(
            beta=self.rough + self.to_beta @ coefficients,
            sd=np.sqrt(total),
            weights=1 / total / np.sum(1 / total),
            basis=sampled_rows(areas, areas.X) @ self.to_beta,
            offset=slope * self.trend,
        )
        tau = weight @ np.exp(log_tau2 / 2)
        return Prediction(
            mean,
            shrinkage,
            lambda: variance,
            regression=regression,
            scalars={"tau": tau, "size_power": weight @ power, "size_slope": slope},
            record=self.record,
            notes=notes,
        )

    def refit(self, interval: str, draws: int, random: Streams) -> ThetaGivenY:
        return self.theta(*self.parameters(draws, random.simulation))

    def draw(self, refits: ThetaGivenY, random: Streams) -> Replicates:
        return refits.draw(random)
