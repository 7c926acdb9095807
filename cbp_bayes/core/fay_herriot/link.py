"""Normal data that stand for estimates under a log or logit link, zeros included.

The log of an estimate of 0 is infinite, but the log of the area's true value is not. So the model
is put on eta = log(theta) or logit(theta), and y gets the quasi-likelihood with mean theta and
variance V(theta) / weight. Expectation propagation (Minka 2001) then finds, for each area, the
normal observation of eta that gives the same posterior mean and variance as that likelihood does.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, exprel, logit, softmax

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.fay_herriot.variance_smoothing import (
    likelihood_prior,
    quick_fit,
    variance_function,
)

#: The prior of eta is refitted this many times. Newton's method takes so many steps to each
#: posterior's mode, of at most one unit each. Fixed numbers keep the result smooth in the data.
_ROUNDS = 6
_NEWTON_STEPS = 20
#: Gauss-Hermite nodes about that mode, in standard deviations.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
#: An area adds at least this share to its prior's precision, so that its variance is finite.
_LEAST_INFORMATION = 1e-6
#: A normal observation lies at most this far beyond both the area's own estimate and its posterior.
_OVERSHOOT = 1
#: A count's variance is in proportion to its mean. That of an amount with zeros rises faster
#: (Tweedie 1984). A sample's mean and variance err together, so a steeper slope is not believed.
_POWERS = (1, 1.5)


@dataclass(frozen=True)
class QuasiLikelihood:
    """V is theta (1 - theta) under the logit link, and theta^power under the log."""

    y: Array
    weight: Array
    power: float | None  # None for the logit

    def log_density(self, eta: Array) -> Array:
        """Up to a constant, with the areas along the last axis."""
        if self.power is None:
            return self.weight * (self.y * eta - np.logaddexp(0, eta))
        a = 1 - self.power
        return self.weight * (self.y * eta * exprel(a * eta) - np.exp((a + 1) * eta) / (a + 1))

    def score_and_curvature(self, eta: Array) -> tuple[Array, Array]:
        if self.power is None:
            theta = expit(eta)
            return self.weight * (self.y - theta), self.weight * theta * (1 - theta)
        theta = np.exp(eta)
        factor = self.weight * theta ** (1 - self.power)
        curvature = (2 - self.power) * theta + (self.power - 1) * self.y
        return factor * (self.y - theta), factor * curvature

    def start(self) -> Array:
        """Each area's own eta, after adding half an event so that it is finite."""
        if self.power is None:
            return logit((self.weight * self.y + 0.5) / (self.weight + 1))
        one_event = self.weight ** (1 / (self.power - 2))  # the theta whose CV is 1
        return np.log(self.y + one_event / 2)


def _power(y: Array, unit_variance: Array, n: Array) -> float:
    """The slope of the log variances on the log estimates, held within `_POWERS`."""
    x = np.log(y) - np.average(np.log(y), weights=n)
    slope = (n * x) @ np.log(unit_variance) / (n @ x**2 + 1e-9)
    return float(np.clip(slope, *_POWERS))


def quasi_likelihood(
    y: Array, se: Array, n: Array, error_df: Array, link: str, n_is_rough: bool = False
) -> QuasiLikelihood:
    """The likelihood in which one respondent's variance is an area's dispersion times V(theta).

    An area's own dispersion rests on about as many df as it has events, or on its error's own if
    those are fewer, so it is shrunk towards the others'. One with no events takes theirs.
    """
    measured = (y > 0) & (se > 0) & ((y < 1) | (link != "logit"))
    unit_variance = (n * se**2)[measured]
    n_measured = n[measured]
    power: float | None = None
    if link != "logit":
        # Errors in n would steepen the slope, as one event has both y and se near 1 / n.
        fitted = link == "log" and not n_is_rough
        power = _power(y[measured], unit_variance, n_measured) if fitted else 1
    V = (y * (1 - y) if power is None else y**power)[measured]

    own = np.zeros(len(y))
    events = np.zeros(len(y))
    df = np.zeros(len(y))
    own[measured] = unit_variance / V
    events[measured] = n_measured * V / np.average(own[measured], weights=n_measured * V)
    if power is not None:
        events[measured] *= y[measured] ** (2 - 2 * power)
    df[measured] = np.minimum(events, np.maximum(error_df, 1))[measured]
    level, _ = variance_function(own, events, np.log(n)[:, None])
    prior = likelihood_prior((own / level)[measured], df[measured])
    return QuasiLikelihood(y, n / (level * prior.update(own / level, df)), power)


def posterior_moments(likelihood: QuasiLikelihood, mean: Array, tau2: float) -> tuple[Array, Array]:
    """The mean and variance of each eta given its y, under a normal prior."""
    mode = likelihood.start()
    for _ in range(_NEWTON_STEPS):
        score, curvature = likelihood.score_and_curvature(mode)
        precision = curvature + 1 / tau2
        mode = mode + np.clip((score - (mode - mean) / tau2) / precision, -1, 1)
    steps = _NODES[:, None] / np.sqrt(precision)
    eta = mode + steps
    log_posterior = likelihood.log_density(eta) - (eta - mean) ** 2 / (2 * tau2)
    weight = softmax(log_posterior + (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None], axis=0)
    shift = np.sum(weight * steps, axis=0)
    return mode + shift, np.sum(weight * (steps - shift) ** 2, axis=0)


def normal_data(likelihood: QuasiLikelihood, X: Array) -> tuple[Array, Array]:
    """Each area's normal observation of eta and its variance, under a regression on X.

    One event where few were expected gives a vague observation far beyond the area's own estimate.
    A model with a wider prior than this one would believe it. So it is brought in, and made as much
    more precise as keeps the posterior mean.
    """
    y = own = likelihood.start()
    variance = 1 / likelihood.score_and_curvature(own)[1]
    for _ in range(_ROUNDS):
        fitted, tau2 = quick_fit(y, X, variance)
        mean, posterior_variance = posterior_moments(likelihood, fitted, tau2)
        variance = tau2 / np.maximum(tau2 / posterior_variance - 1, _LEAST_INFORMATION)
        score = (mean - fitted) / tau2
        reach = np.maximum((own - mean) * np.sign(score), 0) + _OVERSHOOT
        variance /= np.maximum(variance * np.abs(score) / reach, 1)
        y = mean + variance * score
    return y, variance
