"""Appendix C: fit the nested-error model to respondent rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core import nested_error
from cbp_bayes.core.arrays import Array, row_forms
from cbp_bayes.core.optimise import FULL
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.direct.error_columns import check_range
from cbp_bayes.data.direct.estimates import Direct
from cbp_bayes.data.formula.design_matrix import check_rank
from cbp_bayes.data.surveys.units import Units, unit_design, weighted_means
from cbp_bayes.data.transforms import Transform
from cbp_bayes.errors import InputError
from cbp_bayes.models.fay_herriot.model import Independent
from cbp_bayes.models.variances import Variances, floored
from cbp_bayes.options.declaration import Call
from cbp_bayes.record import Record
from cbp_bayes.results.build import Estimates


@dataclass(frozen=True)
class UnitFit:
    """The REML fit. Coefficients are in an orthonormal basis of the respondents' covariates."""

    units: Units
    areas: AreaData
    stats: nested_error.Statistics
    to_beta: Array
    x_mean: Array  # of each area's sample; zero if it has none
    beta: Array
    tau2: float
    sigma2: float
    residual: Array  # of each respondent, from the regression

    def predict(self, beta: Array, tau2: Array, sigma2: Array) -> tuple[Array, Array, Array]:
        """Each area's conditional mean, variance and shrinkage, for columns of parameters."""
        n, size = self.units.n[:, None], self.units.size[:, None]
        B, unseen = sigma2 / (sigma2 + n * tau2), 1 - n / size
        gap = np.nan_to_num(self.areas.direct)[:, None] - self.x_mean @ beta
        mean = self.areas.X @ self.to_beta @ beta + (1 - unseen * B) * gap
        return mean, unseen**2 * B * tau2 + unseen * sigma2 / size, unseen * B


def _areas(
    units: Units, X: Array, names: tuple[str, ...], call: Call | None, scale: Transform
) -> AreaData:
    mean, variance, _ = weighted_means(units)
    check_range(mean, units.area, units.outcome, scale)
    direct = Direct(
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
    )
    formula = f"{units.outcome} ~ {units.terms}"
    return AreaData(
        **vars(direct), X=X, coef=names, formula=formula, frame=units.population, call=call
    )


def fit_units(units: Units, call: Call | None, scale: Transform | None = None) -> UnitFit:
    """Fit the Battese-Harter-Fuller model by REML."""
    X, means, names = unit_design(units)
    Q, R = np.linalg.qr(X)
    rough, count, seen = Q.T @ units.y, np.maximum(units.n, 1), units.n > 0
    y = units.y - Q @ rough
    x_mean = np.column_stack([units.total(values) / count for values in Q.T])
    y_mean = units.total(y) / count
    dx, dy = Q - x_mean[units.member], (y - y_mean[units.member])[:, None]
    stats = nested_error.Statistics(
        units.n[seen], x_mean[seen], dx.T @ dx, y_mean[seen, None], dx.T @ dy, (dy**2).sum(axis=0)
    )
    unexplained = dy - dx @ np.linalg.lstsq(dx, dy)[0]
    if stats.within_df < 1 or np.abs(unexplained).max() <= 1e-12 * np.abs(units.y).max():
        raise InputError(
            f"column {units.outcome!r} has no variation within areas that the covariates leave "
            "over. The nested-error model needs areas with several respondents: add some, or use "
            "AreaData.from_frame with known standard errors."
        )
    if seen.sum() + stats.within_axes.shape[1] <= len(names):
        raise InputError(
            f"{seen.sum()} sampled areas are too few to tell their effects from the covariates. "
            "Remove terms or add areas."
        )
    tau2, sigma2, change = nested_error.reml(stats, FULL)
    areas, beta = _areas(units, means, names, call, scale or Transform()), rough + change[:, 0]
    to_beta, residual = np.linalg.inv(R), units.y - Q @ beta
    adjusted = np.where(seen, means @ to_beta @ beta + units.total(residual) / count, np.nan)
    areas = replace(areas, extras={"adjusted": adjusted})
    return UnitFit(units, areas, stats, to_beta, x_mean, beta, tau2[0], sigma2[0], residual)


def _residuals(fit: UnitFit) -> Array:
    """Each sampled area's mean residual, over its standard deviation under the model."""
    stats, seen = fit.stats, fit.areas.sampled
    total = fit.tau2 + fit.sigma2 / stats.n
    information = stats.gram / fit.sigma2 + (stats.x_mean.T / total) @ stats.x_mean
    spread = total - row_forms(stats.x_mean, np.linalg.inv(information))
    spread[spread < 1e-7 * total] = np.nan
    found = np.full(len(seen), np.nan)
    found[seen] = fit.units.total(fit.residual)[seen] / stats.n / np.sqrt(spread)
    return found


def eblup_estimates(fit: UnitFit) -> Estimates:
    """The finite-population predictor, or without sizes the model's area mean."""
    theta, _, B = fit.predict(fit.beta[:, None], np.array([fit.tau2]), np.array([fit.sigma2]))
    beta = fit.to_beta @ fit.beta
    clip, sampled = fit.areas.scale.clip, fit.areas.sampled
    by_area = {
        "theta": clip(theta[:, 0]),
        "synthetic": clip(fit.areas.X @ beta),
        "shrinkage": B[:, 0],
        "model_se": np.where(sampled, np.sqrt(fixed_design(fit)[1]), np.nan),
        "residual": _residuals(fit),
    }
    scalars = {"alpha": 1.0, "tau": np.sqrt(fit.tau2), "sigma": np.sqrt(fit.sigma2)}
    record = Record(method="eblup-reml", variances="pooled", design="fixed")
    return Estimates(by_area, beta, scalars, record)


def fixed_design(fit: UnitFit) -> tuple[Array, Array, Array]:
    """Regression-adjusted sample means, their working variances, and unbiased variances."""
    units = fit.units
    own = weighted_means(replace(units, y=fit.residual))[1]
    working = fit.sigma2 * (1 / np.maximum(units.n, 1) - 1 / units.size)
    return fit.areas.extras["adjusted"], working, np.where(units.n > 1, own, working)


def bernoulli_design(fit: UnitFit, expected: Array) -> tuple[Array, Array, Array]:
    """As `fixed_design`, for totals divided by the expected sample size."""
    units = fit.units
    count = np.where(expected > 0, expected, np.nan)
    factor, floor = 1 / count - 1 / units.size, fit.sigma2 / units.size
    working = np.mean(units.y**2) * factor + floor
    return units.total(units.y) / count, working, units.total(units.y**2) / count * factor + floor


def fit_means(fit: UnitFit, method: str, expected: Array | None) -> Independent:
    """A compromise fit to the area means, with the design's own risk estimate."""
    y, working, noise = fixed_design(fit) if expected is None else bernoulli_design(fit, expected)
    areas = replace(fit.areas, y=y, sampled=~np.isnan(y), extras={"adjusted": y})
    if expected is not None:
        areas = replace(areas, direct=y, direct_se=np.sqrt(noise), exact=np.zeros(len(y), bool))
    check_rank(areas.X, areas.coef, areas.sampled, areas.area)
    value, df = floored(areas, working), fit.stats.within_df

    def sampler(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        factor = df / rng.chisquare(df, draws)
        return lambda rows: value[rows, None] * factor

    variances = Variances("pooled", value, df, sampler, scalars={"sigma": np.sqrt(fit.sigma2)})
    return Independent.given(areas, method, variances, noise)
