"""What follows from draws of the parameters: theta, new data and each area's likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from cbp_bayes.bayes.count_likelihoods import Family
from cbp_bayes.bayes.series import Series
from cbp_bayes.bayes.setup import Setup
from cbp_bayes.core.arrays import Array, blocks

# Nodes for a standardised log precision. Outliers need the long left tail.
_STEPS = np.linspace(-2.6, 1.0, 55)
_NODES, _LOG_WIDTHS = 5 * np.sinh(_STEPS), np.log(np.cosh(_STEPS))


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
class _Prior:
    """Of theta, as (draws, rows)."""

    regression: Array
    effect: Array
    added: Array
    spatial: Array | float  # the sampled spatial effect
    suggested: Array | float  # its mean given the other areas'
    doubt: Array | float  # and its variance
    own: Array  # variance of the area's own lasting effect, or its squared Student-t scale

    @classmethod
    def of(cls, setup: Setup, given: dict[str, Array]) -> "_Prior":
        regression, effect, added = setup.effects.moments(given, np)
        level, share = effect * given.get("lasting_share", 1), given.get("spatial_share", 0)
        if setup.icar is None:
            return cls(regression, effect, added, 0.0, 0.0, 0.0, level)
        sd, area, icar = np.sqrt(level * share), setup.area_of, setup.icar
        spatial, suggested = given["spatial"][:, area], icar.suggested(given["spatial"])[:, area]
        parts = sd * spatial, sd * suggested, sd**2 / icar.precision[area]
        return cls(regression, effect, added, *parts, level * (1 - share))

    def means(self) -> tuple[Array, Array]:
        return self.regression.mean(axis=0), (self.effect + self.added).mean(axis=0)


def _log_normal(squares: Array, variance: Array) -> Array:
    return -(squares / variance + np.log(2 * np.pi * variance)) / 2


def _log_student(squares: Array, scale2: Array, variance: Array, nu: Array) -> Array:
    """The density of a Student-t variable plus a normal one."""
    log_precision: Array = _NODES / np.sqrt(nu / 2)
    weights = nu / 2 * (log_precision - np.exp(log_precision)) + _LOG_WIDTHS
    weights -= logsumexp(weights, axis=1, keepdims=True)
    found = np.empty_like(squares)
    for at in blocks(len(found), found.shape[1] * len(_NODES)):
        total = scale2[at, :, None] * np.exp(-log_precision[at, None]) + variance[at, :, None]
        terms = _log_normal(squares[at, :, None], total) + weights[at, None]
        top = terms.max(axis=2)
        found[at] = top + np.log(np.exp(terms - top[..., None]).sum(axis=2))
    return found


def _variances(setup: Setup, given: dict[str, Array]) -> Array:
    seen = setup.areas.sampled
    variance = np.full((len(given["tau"]), len(seen)), np.inf)
    variance[:, seen] = given.get("sigma2", setup.variances.value[seen])
    return variance


def _normal(setup: Setup, given: dict[str, Array], rng: np.random.Generator) -> Conditionals:
    prior, seen, variance = _Prior.of(setup, given), setup.areas.sampled, _variances(setup, given)
    y = np.where(seen, setup.areas.y, 0)
    own = prior.own / given.get("precision", 1) + prior.added
    B = 1 / (1 + own / variance)
    theta = y + B * (prior.regression + prior.spatial - y)
    theta += np.sqrt(B * own) * rng.standard_normal(B.shape)
    shrinkage = (1 / (1 + (own + prior.doubt) / variance)).mean(axis=0)

    mean, scale2 = (prior.regression + prior.suggested)[:, seen], prior.own[:, seen]
    rest, squares = (variance + prior.added + prior.doubt)[:, seen], (y[seen] - mean) ** 2
    if setup.spec.heavy_tails:
        log_likelihood = _log_student(squares, scale2, rest, given["nu"])
        scale2 = scale2 * given["nu"] / rng.chisquare(given["nu"], scale2.shape)
    else:
        log_likelihood = _log_normal(squares, scale2 + rest)
    new = mean + np.sqrt(scale2 + rest) * rng.standard_normal(mean.shape)
    return Conditionals(theta, *prior.means(), variance.mean(0), shrinkage, log_likelihood, new)


def _normal_series(
    setup: Setup, series: Series, given: dict[str, Array], rng: np.random.Generator
) -> Conditionals:
    """A draw from the prior, moved by the kriging of its own data's miss, is a posterior draw."""
    prior, seen, variance = _Prior.of(setup, given), series.sampled, _variances(setup, given)
    theta, panel, cells = prior.regression + prior.spatial, series.panel, series.cells
    lasting = (prior.own + prior.added)[:, series.first]
    passing = prior.effect[:, series.first] * (1 - given["lasting_share"])
    log_likelihood, new = np.empty((2, len(theta), seen.sum()))
    shrinkage = np.where(seen, 0.0, 1.0)
    for at, rho in enumerate(given["rho_time"][:, 0]):
        se, parts = np.sqrt(variance[at, seen]), (lasting[at], passing[at], rho)
        inverse = np.linalg.inv(series.covariance(se, *parts))
        effects, errors = series.simulate(se, *parts, rng)
        new[at] = theta[at, seen] + effects[cells] + errors
        misses = setup.areas.y[seen, None] - np.column_stack([new[at], theta[at, seen]])
        scores = inverse @ series.grid(misses)
        effects += (series.effects(*parts) @ scores[..., :1])[..., 0]
        theta[at] += effects[panel.area_index, panel.period_index]
        left = 1 / inverse.diagonal(axis1=1, axis2=2)[cells]
        log_likelihood[at] = _log_normal((scores[..., 1][cells] * left) ** 2, left)
        pulls = (inverse * panel.correlation) @ series.grid(se)[..., None]
        shrinkage[seen] += se * pulls[..., 0][cells] / len(theta)
    return Conditionals(theta, *prior.means(), variance.mean(0), shrinkage, log_likelihood, new)


def _given_other_periods(
    series: Series, given: dict[str, Array], effect: Array
) -> tuple[Array, ...]:
    """The mean and variance of each row's theta, given its area's other effects."""
    area, period = series.panel.area_index, series.panel.period_index
    precision = np.linalg.inv(given["rho_time"][..., None] ** series.panel.lags)
    own = precision.diagonal(axis1=1, axis2=2)[:, period]
    passing = effect * (1 - given["lasting_share"])
    surprise = (given["passing"] @ precision)[:, area, period] / own
    return given["theta"] - np.sqrt(passing) * surprise, passing / own


def _counts(
    setup: Setup, family: Family, given: dict[str, Array], rng: np.random.Generator
) -> Conditionals:
    prior, seen = _Prior.of(setup, given), setup.areas.sampled
    if setup.series:
        mean, spread = _given_other_periods(setup.series, given, prior.effect)
    else:
        mean = prior.regression + prior.suggested
        spread = prior.own / given.get("precision", 1) + prior.added + prior.doubt
    (regression, effect), variance = prior.means(), np.full(len(seen), np.inf)
    variance[seen] = 1 / family.information(regression[seen])
    shrinkage = (1 / (1 + spread / variance)).mean(axis=0)
    mean, spread = mean[:, seen], spread[:, seen]
    new = family.simulate(mean + np.sqrt(spread) * rng.standard_normal(mean.shape), rng)
    found = variance, shrinkage, family.marginal(mean, spread), new
    return Conditionals(given["theta"], regression, effect, *found)


def conditionals(setup: Setup, draws: dict[str, Array], rng: np.random.Generator) -> Conditionals:
    """From the model's variables, whose draws lie along the first axis."""
    given = {
        name: values[:, None] if values.ndim == 1 else values for name, values in draws.items()
    }
    if setup.family:
        return _counts(setup, setup.family, given, rng)
    if setup.series:
        return _normal_series(setup, setup.series, given, rng)
    return _normal(setup, given, rng)
