"""Appendix C: the unit-level model of Battese, Harter and Fuller, and its bootstrap."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core import nested_error
from cbp_bayes.core.arrays import Array, row_forms
from cbp_bayes.core.optimise import FULL, Effort
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.direct.error_columns import check_range
from cbp_bayes.data.formula.rank import check_rank
from cbp_bayes.data.surveys.units import POPULATION, Units, unit_design, weighted_means
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.data.transforms import Transform
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import column
from cbp_bayes.messages import counted
from cbp_bayes.models.description import Description, shrinkage_model
from cbp_bayes.models.estimates import FULL_LEVERAGE_GAP, AreaFit, all_rows
from cbp_bayes.models.fay_herriot.model import Independent
from cbp_bayes.models.guard import guarded
from cbp_bayes.models.protocol import AreaModel, Draws, Fit, Request, Settings
from cbp_bayes.models.variances.base import Variances, common_factor, floored
from cbp_bayes.options.declaration import Call
from cbp_bayes.record import Record
from cbp_bayes.results.build import Estimates
from cbp_bayes.results.draws import Replicates

#: Refits search more coarsely than the fit itself, as their own scatter far exceeds the error.
_EFFORT = Effort(step=0.3, cells=16, tolerance=0.04)


@dataclass(frozen=True)
class UnitFit:
    """The REML fit, which is also the `Fit` of Battese, Harter and Fuller's predictor.

    Coefficients are in an orthonormal basis of the respondents' covariates.
    """

    units: Units
    areas: AreaData
    stats: nested_error.Statistics
    to_beta: Array
    x_mean: Array  # of each area's sample; zero if it has none
    beta: Array
    tau2: float
    sigma2: float
    residual: Array  # of each respondent, from the regression

    def predict(self, beta: Array, tau2: Array | float, sigma2: Array | float) -> tuple[Array, ...]:
        """Each area's conditional mean, variance and shrinkage, for columns of parameters."""
        n = self.units.n[:, None]
        size = self.units.size[:, None]
        B = sigma2 / (sigma2 + n * tau2)
        unseen = 1 - n / size  # the share of the area's population that is not in the sample
        residual = np.nan_to_num(self.areas.direct)[:, None] - self.x_mean @ beta
        mean = self.areas.X @ self.to_beta @ beta + (1 - unseen * B) * residual
        return mean, unseen**2 * B * tau2 + unseen * sigma2 / size, unseen * B

    def _residuals(self) -> Array:
        """Each sampled area's mean residual, over its standard deviation under the model."""
        stats = self.stats
        total = self.tau2 + self.sigma2 / stats.n
        information = stats.gram / self.sigma2 + (stats.x_mean.T / total) @ stats.x_mean
        variance = total - row_forms(stats.x_mean, np.linalg.inv(information))
        variance[variance < FULL_LEVERAGE_GAP * total] = np.nan
        mean = self.units.total(self.residual)[self.areas.sampled] / stats.n
        return all_rows(self.areas, mean / np.sqrt(variance))

    def estimates(self) -> Estimates:
        """The finite-population predictor, or without sizes the model's area mean."""
        theta, _, B = self.predict(self.beta[:, None], self.tau2, self.sigma2)
        beta = self.to_beta @ self.beta
        clip = self.areas.scale.clip
        by_area = {
            "theta": clip(theta[:, 0]),
            "synthetic": clip(self.areas.X @ beta),
            "shrinkage": B[:, 0],
            "model_se": np.where(self.areas.sampled, np.sqrt(fixed_design(self)[1]), np.nan),
            "residual": self._residuals(),
        }
        scalars = {"alpha": 1.0, "tau": np.sqrt(self.tau2), "sigma": np.sqrt(self.sigma2)}
        record = Record(method="eblup-reml", variances="pooled", design="fixed")
        return Estimates(by_area, beta, scalars, record)

    def refits(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """REML's tau^2, unit variance and change in beta, simulated at the adjusted tau."""
        adjusted = max(self.tau2, nested_error.reml(self.stats, _EFFORT, adjusted=True)[0][0])
        simulated = nested_error.simulate(self.stats, adjusted, self.sigma2, draws, rng)
        tau2, sigma2, change = nested_error.reml(simulated, _EFFORT)
        # A variance is a scale, so its error is reflected as a ratio. That gives t-like tails.
        stretch = (self.sigma2 / sigma2) ** 2
        return tau2, sigma2 * stretch, change

    def draws(self, request: Request) -> Draws:
        rng = request.random.parent
        tau2, sigma2, change = self.refits(request.draws, rng)
        beta = self.beta[:, None] + change
        mean, variance, _ = self.predict(beta, tau2, sigma2)
        theta = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        beta = (self.to_beta @ beta).T
        parameters = {"beta": beta, "tau": np.sqrt(tau2), "sigma": np.sqrt(sigma2)}
        return Draws(Replicates.whole({"theta": theta}, parameters))


def _areas(
    units: Units, X: Array, names: tuple[str, ...], call: Call | None, scale: Transform
) -> AreaData:
    """The sample means as direct estimates, with the covariates' population means as X."""
    mean, variance, _ = weighted_means(units)
    check_range(mean, units.area, units.outcome, scale)
    return AreaData(
        area=units.area,
        direct=mean,
        direct_se=np.sqrt(variance),
        y=mean,
        variance=variance,
        n=units.n,
        df=None,
        effective_n=None,
        sampled=units.n > 0,
        exact=units.n == units.size,
        censored=np.zeros(len(mean), dtype=bool),
        notes={},
        transform="none",
        percent=scale.percent,
        bounds=scale.limits,
        names=units.areas.names,
        X=X,
        coef=names,
        formula=f"{units.outcome} ~ {units.terms}",
        frame=units.population,
        call=call,
    )


def fit_units(units: Units, call: Call | None, scale: Transform | None = None) -> UnitFit:
    """Fit the Battese-Harter-Fuller model by REML."""
    X, means, names = unit_design(units)
    Q, R = np.linalg.qr(X)
    sampled = units.n > 0
    count = np.maximum(units.n, 1)
    # Taking the least-squares fit out first keeps the sums of squares from cancelling.
    least_squares = Q.T @ units.y
    y = units.y - Q @ least_squares
    x_mean = np.column_stack([units.total(values) / count for values in Q.T])
    y_mean = units.total(y) / count
    dx = Q - x_mean[units.member]
    dy = (y - y_mean[units.member])[:, None]
    squares = (dy**2).sum(axis=0)
    stats = nested_error.Statistics(
        units.n[sampled], x_mean[sampled], dx.T @ dx, y_mean[sampled, None], dx.T @ dy, squares
    )
    unexplained = dy - dx @ np.linalg.lstsq(dx, dy)[0]
    # Residuals that are all so small beside the largest y are only rounding.
    if stats.within_df < 1 or np.abs(unexplained).max() <= 1e-12 * np.abs(units.y).max():
        raise InputError(
            f"column {units.outcome!r} has no variation within areas that the covariates leave "
            "over. The nested-error model needs areas with several respondents: add some, or use "
            "AreaData.from_frame with known standard errors."
        )
    if sampled.sum() + stats.within_axes.shape[1] <= len(names):
        raise InputError(
            f"{sampled.sum()} sampled areas are too few to tell their effects from the covariates. "
            "Remove terms or add areas."
        )
    tau2, sigma2, change = nested_error.reml(stats, FULL)
    areas = _areas(units, means, names, call, scale or Transform())
    beta = least_squares + change[:, 0]
    to_beta = np.linalg.inv(R)
    residual = units.y - Q @ beta
    adjusted = np.where(sampled, means @ to_beta @ beta + units.total(residual) / count, np.nan)
    areas = replace(areas, extras={"adjusted": adjusted})
    return UnitFit(units, areas, stats, to_beta, x_mean, beta, tau2[0], sigma2[0], residual)


def fixed_design(fit: UnitFit) -> tuple[Array, Array, Array]:
    """Regression-adjusted sample means, their working variances, and unbiased variances."""
    units = fit.units
    unbiased = weighted_means(replace(units, y=fit.residual))[1]
    working = fit.sigma2 * (1 / np.maximum(units.n, 1) - 1 / units.size)
    return fit.areas.extras["adjusted"], working, np.where(units.n > 1, unbiased, working)


def bernoulli_design(fit: UnitFit, expected: Array) -> tuple[Array, Array, Array]:
    """As `fixed_design`, for totals divided by the expected sample size."""
    units = fit.units
    count = np.where(expected > 0, expected, np.nan)
    factor = 1 / count - 1 / units.size
    floor = fit.sigma2 / units.size
    working = np.mean(units.y**2) * factor + floor
    return units.total(units.y) / count, working, units.total(units.y**2) / count * factor + floor


def fit_means(fit: UnitFit, method: str, expected: Array | None) -> Independent:
    """A compromise fit to the area means, with the design's own risk estimate."""
    y, working, noise = fixed_design(fit) if expected is None else bernoulli_design(fit, expected)
    areas = replace(fit.areas, y=y, sampled=~np.isnan(y), extras={"adjusted": y})
    if expected is not None:
        areas = replace(areas, direct=y, direct_se=np.sqrt(noise), exact=np.zeros(len(y), bool))
    check_rank(areas.X, areas.coef, areas.sampled, areas.area)
    value = floored(areas, working)
    df = fit.stats.within_df
    scalars = {"sigma": np.sqrt(fit.sigma2)}
    variances = Variances("pooled", value, df, common_factor(value, df), scalars=scalars)
    return Independent.given(areas, method, variances, noise)


def _expected_sizes(units: Units, expected: str | None) -> Array:
    """Each area's expected sample size, from the population's column of that name."""
    if np.isinf(units.size).any():
        raise InputError('design="bernoulli" needs size=, the column of population sizes.')
    if expected is None:
        warn(
            "the realised sample sizes stand in for the expected ones, which overstates the "
            'noise. Pass expected=, or use design="fixed".',
            "design",
        )
        return units.n
    values = column(units.population, expected, POPULATION).to_numpy()
    sizes = numbers_by_area(values, units.area, f"column {expected!r}", least=0)
    impossible = (sizes > units.size) | ((sizes == 0) & (units.n > 0))
    if impossible.any():
        raise InputError(
            f"column {expected!r} is above the population size, or zero despite respondents, for "
            f"{counted(units.area[impossible])}. It must hold each area's expected sample size."
        )
    return sizes


@dataclass(frozen=True)
class Compromise(AreaFit):
    """An area-level fit to the areas' means, with the risk estimate of the sampling design."""

    fit: UnitFit
    design: str

    def estimates(self) -> Estimates:
        estimates = super().estimates()
        return replace(estimates, record=replace(estimates.record, design=self.design))

    def draws(self, request: Request) -> Draws:
        replicates = super().draws(request).replicates
        if self.design != "fixed":
            return Draws(replicates)
        # The means were adjusted with estimated slopes, so the draws get those slopes' error.
        fit = self.fit
        error = fit.refits(replicates.count, request.random.parent)[2]
        imbalance = fit.areas.X @ fit.to_beta - fit.x_mean
        lever = (1 - self.model.prediction.shrinkage)[:, None] * imbalance
        return Draws(replicates.changing_theta(lambda theta, rows: theta + lever[rows] @ error))


def fit_nested_error(fit: UnitFit, settings: Settings, design: str, expected: str | None) -> Fit:
    """The predictor that the method asks for, given the REML fit to the respondents."""
    if settings.method == "eblup-reml":
        return fit
    sizes = _expected_sizes(fit.units, expected) if design == "bernoulli" else None
    model: AreaModel = fit_means(fit, settings.method, sizes)
    if settings.guard:
        model = guarded(model, lambda: fit_means(fit, "eblup-reml", sizes))
    return Compromise(model.areas, model, fit, design)


def describe(record: Record) -> Description:
    return shrinkage_model(record, "nested-error model", "battese")
