"""What follows from draws of the parameters: theta, new data and each area's likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from cbp_bayes.bayes.series import Series
from cbp_bayes.bayes.setup import Setup
from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.models.estimates import all_rows

#: Quadrature nodes for a Student-t effect's standardised log precision, from -33 to 6 and closest
#: about 0. Outliers need the long left tail.
_STEPS = np.linspace(-2.6, 1.0, 55)
_NODES = 5 * np.sinh(_STEPS)
_LOG_WIDTHS = np.log(np.cosh(_STEPS))


@dataclass(frozen=True)
class Conditionals:
    """On the model's scale. Means over the draws have one entry for each row."""

    theta: Array  # (draws, rows)
    regression: Array
    effect: Array  # the variance of theta about the regression
    variance: Array  # of y; infinite if unsampled
    shrinkage: Array
    log_likelihood: Array  # (draws, sampled rows), each given the other rows' effects
    replicates: Array  # (draws, sampled rows), of y or of the events


@dataclass(frozen=True)
class _ThetaPrior:
    """The parts of theta's mean and variance given the parameters, as (draws, rows)."""

    regression: Array
    effect: Array  # the variance of all the effects
    added: Array  # the variance that noisy covariates and an unknown size add
    unstructured: Array  # that of the area's independent effect, or its squared Student-t scale
    spatial: Array | float = 0.0  # the sampled spatial effect
    spatial_mean: Array | float = 0.0  # given the other areas' spatial effects
    spatial_variance: Array | float = 0.0  # likewise

    @classmethod
    def of(cls, setup: Setup, draws: dict[str, Array]) -> "_ThetaPrior":
        regression, effect, added = setup.effects.moments(draws, np)
        area_variance = effect * draws.get("lasting_share", 1)
        if setup.icar is None:
            return cls(regression, effect, added, area_variance)
        share = draws["spatial_share"]
        sd = np.sqrt(area_variance * share)
        spatial = sd * draws["spatial"][:, setup.area_of]
        mean = sd * setup.icar.conditional_mean(draws["spatial"])[:, setup.area_of]
        variance = sd**2 / setup.icar.precision[setup.area_of]
        return cls(regression, effect, added, area_variance * (1 - share), spatial, mean, variance)

    def means(self) -> tuple[Array, Array]:
        """The regression and the variance about it, averaged over the draws."""
        return self.regression.mean(axis=0), (self.effect + self.added).mean(axis=0)


def _log_normal(squares: Array, variance: Array) -> Array:
    return -(squares / variance + np.log(2 * np.pi * variance)) / 2


def _log_student(squares: Array, scale2: Array, variance: Array, nu: Array) -> Array:
    """The log density of a Student-t variable plus a normal one."""
    log_precision: Array = _NODES / np.sqrt(nu / 2)
    log_weights = nu / 2 * (log_precision - np.exp(log_precision)) + _LOG_WIDTHS
    log_weights -= logsumexp(log_weights, axis=1, keepdims=True)
    log_density = np.empty_like(squares)
    for block in blocks(len(squares), squares.shape[1] * len(_NODES)):
        effect = scale2[block, :, None] * np.exp(-log_precision[block, None])
        terms = _log_normal(squares[block, :, None], effect + variance[block, :, None])
        terms += log_weights[block, None]
        top = terms.max(axis=2)
        log_density[block] = top + np.log(np.exp(terms - top[..., None]).sum(axis=2))
    return log_density


def _sampling_variances(setup: Setup, draws: dict[str, Array]) -> Array:
    """As (draws, rows), and infinite for unsampled rows."""
    sampled = setup.areas.sampled
    variance = np.full((len(draws["tau"]), len(sampled)), np.inf)
    variance[:, sampled] = draws.get("sigma2", setup.variances.value[sampled])
    return variance


def _normal(
    setup: Setup, prior: _ThetaPrior, draws: dict[str, Array], rng: np.random.Generator
) -> Conditionals:
    sampled = setup.areas.sampled
    variance = _sampling_variances(setup, draws)
    y = np.where(sampled, setup.areas.y, 0)
    independent = prior.unstructured / draws.get("precision", 1) + prior.added
    B = 1 / (1 + independent / variance)
    theta = y + B * (prior.regression + prior.spatial - y)
    theta += np.sqrt(B * independent) * rng.standard_normal(B.shape)
    shrinkage = (1 / (1 + (independent + prior.spatial_variance) / variance)).mean(axis=0)

    # The likelihood and the new data leave out what is known of the area's own effects.
    mean = (prior.regression + prior.spatial_mean)[:, sampled]
    scale2 = prior.unstructured[:, sampled]
    rest = (variance + prior.added + prior.spatial_variance)[:, sampled]
    squares = (y[sampled] - mean) ** 2
    if setup.spec.heavy_tails:
        log_likelihood = _log_student(squares, scale2, rest, draws["nu"])
        scale2 = scale2 * draws["nu"] / rng.chisquare(draws["nu"], scale2.shape)
    else:
        log_likelihood = _log_normal(squares, scale2 + rest)
    new_y = mean + np.sqrt(scale2 + rest) * rng.standard_normal(mean.shape)
    return Conditionals(theta, *prior.means(), variance.mean(0), shrinkage, log_likelihood, new_y)


def _normal_series(
    setup: Setup, prior: _ThetaPrior, draws: dict[str, Array], rng: np.random.Generator
) -> Conditionals:
    """Draw theta and new data from the prior, then krige the gap between those data and y.

    Adding that to theta gives a draw from its posterior.
    """
    series = setup.series
    assert series
    sampled = series.sampled
    cells = series.cells
    variance = _sampling_variances(setup, draws)
    theta = prior.regression + prior.spatial
    area_variance = (prior.unstructured + prior.added)[:, series.first]
    ar1_variance = prior.effect[:, series.first] * (1 - draws["lasting_share"])
    log_likelihood, new_y = np.empty((2, len(theta), sampled.sum()))
    shrinkage = np.where(sampled, 0.0, 1.0)
    for draw, rho in enumerate(draws["rho_time"][:, 0]):
        se = np.sqrt(variance[draw, sampled])
        parameters = area_variance[draw], ar1_variance[draw], rho
        inverse = np.linalg.inv(series.covariance(se, *parameters))
        effects, errors = series.simulate(se, *parameters, rng)
        mean = theta[draw, sampled]
        new_y[draw] = mean + effects[cells] + errors
        gaps = setup.areas.y[sampled, None] - np.column_stack([new_y[draw], mean])
        scores = inverse @ series.grid(gaps)
        effects += (series.effects(*parameters) @ scores[..., :1])[..., 0]
        theta[draw] += effects[series.panel.area_index, series.panel.period_index]

        # Each estimate's variance and residual, given its area's other estimates.
        conditional_variance = 1 / inverse.diagonal(axis1=1, axis2=2)[cells]
        residual = scores[..., 1][cells] * conditional_variance
        log_likelihood[draw] = _log_normal(residual**2, conditional_variance)
        weights = (inverse * series.panel.correlation) @ series.grid(se)[..., None]
        shrinkage[sampled] += se * weights[..., 0][cells] / len(theta)
    return Conditionals(theta, *prior.means(), variance.mean(0), shrinkage, log_likelihood, new_y)


def _given_other_periods(
    series: Series, draws: dict[str, Array], effect: Array
) -> tuple[Array, Array]:
    """The mean and variance of each row's theta, given its area's other effects."""
    panel = series.panel
    precision = np.linalg.inv(draws["rho_time"][..., None] ** panel.lags)
    diagonal = precision.diagonal(axis1=1, axis2=2)[:, panel.period_index]
    ar1_variance = effect * (1 - draws["lasting_share"])
    residual = (draws["passing"] @ precision)[:, panel.area_index, panel.period_index] / diagonal
    return draws["theta"] - np.sqrt(ar1_variance) * residual, ar1_variance / diagonal


def _counts(
    setup: Setup, prior: _ThetaPrior, draws: dict[str, Array], rng: np.random.Generator
) -> Conditionals:
    """Here theta was sampled, and the rest is found as if the row's own count were left out."""
    family = setup.family
    assert family
    sampled = setup.areas.sampled
    if setup.series:
        mean, spread = _given_other_periods(setup.series, draws, prior.effect)
    else:
        mean = prior.regression + prior.spatial_mean
        independent = prior.unstructured / draws.get("precision", 1) + prior.added
        spread = independent + prior.spatial_variance
    regression, effect = prior.means()
    variance = all_rows(setup.areas, 1 / family.information(regression[sampled]), np.inf)
    shrinkage = (1 / (1 + spread / variance)).mean(axis=0)
    mean = mean[:, sampled]
    spread = spread[:, sampled]
    events = family.simulate(mean + np.sqrt(spread) * rng.standard_normal(mean.shape), rng)
    marginal = family.marginal(mean, spread)
    return Conditionals(draws["theta"], regression, effect, variance, shrinkage, marginal, events)


def conditionals(setup: Setup, draws: dict[str, Array], rng: np.random.Generator) -> Conditionals:
    """From the model's variables, whose draws lie along the first axis."""
    draws = {name: v[:, None] if v.ndim == 1 else v for name, v in draws.items()}
    prior = _ThetaPrior.of(setup, draws)
    if setup.family:
        return _counts(setup, prior, draws, rng)
    if setup.series:
        return _normal_series(setup, prior, draws, rng)
    return _normal(setup, prior, draws, rng)
