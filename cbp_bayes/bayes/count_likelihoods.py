"""Binomial counts with a logit link and Poisson counts with a log link. They need not be whole."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import betainc, expit, gammainc, gammaln, logit, logsumexp, ndtri, softmax

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError
from cbp_bayes.messages import arg, phrase

#: Gauss-Hermite quadrature about each mode, where the integrand is nearly normal.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
#: Newton's search for those modes stops once all are within 0.03 sd, the root of this tolerance,
#: which is near enough to centre the nodes.
_MODE_TOLERANCE = 1e-3
_MOST_MODE_STEPS = 50
#: Standard normal nodes for a count's tail probability. They are close together, since for a large
#: count it is nearly a step function of eta.
_GRID = np.linspace(-8, 8, 321)
#: A tail probability is held this far from 0 and 1, which bounds a normal score at 7.
_LEAST_TAIL = 1e-12
#: eta is capped here, far above any real rate, so that its exponential cannot overflow.
_LARGEST_ETA = 100
#: The working data only guide the sampler, so their fit takes a fixed number of steps.
_WORKING_STEPS = 25
#: In that fit eta stays this near the area's own, as covariates that separate the zeros from the
#: other counts would drive it to infinity.
_ETA_REACH = 15
#: The guess of tau^2 is at most this. Two sd then multiply a rate or its odds by 400.
_LARGEST_TAU2 = 9

_NEEDS = {
    "binomial": phrase("{events=} with {n=}, or proportions with {n=}"),
    "poisson": phrase("{events=} with {exposure=}"),
}


@dataclass(frozen=True)
class Family:
    """The counts of the sampled areas. `eta` is on the link's scale, with areas last."""

    binomial: bool
    events: Array
    size: Array

    @classmethod
    def of(cls, areas: AreaData, likelihood: str) -> "Family":
        counts = areas.counts
        if counts is None or counts.kind != likelihood:
            raise InputError(
                phrase(
                    "{asked} needs {needs}. Give those, or use {suited} for these data.",
                    asked=arg("likelihood", likelihood),
                    needs=_NEEDS[likelihood],
                    suited=arg("likelihood", counts.kind if counts else "normal"),
                )
            )
        sampled = areas.sampled
        return cls(likelihood == "binomial", counts.events[sampled], counts.size[sampled])

    @property
    def link(self) -> str:
        return "logit" if self.binomial else "log"

    def rate(self, eta: Array) -> Array:
        return expit(eta) if self.binomial else np.exp(np.minimum(eta, _LARGEST_ETA))

    def information(self, eta: Array) -> Array:
        """The precision that a count has as an estimate of eta."""
        return self.size * self.rate(eta) * (expit(-eta) if self.binomial else 1)

    @property
    def empirical(self) -> Array:
        """Each area's own eta, with half an event added so that it is finite."""
        if self.binomial:
            return logit((self.events + 0.5) / (self.size + 1))
        return np.log((self.events + 0.5) / self.size)

    def log_probability(self, eta: Any, events: Any, xp: Any = np) -> Any:
        """The log probability of the events. `xp` is NumPy or PyTensor."""
        log_gamma = gammaln if xp is np else xp.gammaln
        if not self.binomial:
            expected = self.size * xp.exp(eta)
            return events * (eta + np.log(self.size)) - expected - log_gamma(events + 1)
        ways = gammaln(self.size + 1) - log_gamma(events + 1) - log_gamma(self.size - events + 1)
        softplus = np.logaddexp(0, eta) if xp is np else xp.softplus(eta)
        return ways + events * eta - self.size * softplus

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        """New counts. A size that is not whole is rounded, and its count scaled back."""
        if not self.binomial:
            # NumPy cannot draw a Poisson count with a much larger mean.
            return rng.poisson(np.minimum(self.size * self.rate(eta), 1e18)).astype(float)
        trials = np.maximum(np.round(self.size), 1)
        return rng.binomial(trials.astype(np.int64), self.rate(eta)) * (self.size / trials)

    def marginal(self, mean: Array, variance: Array) -> Array:
        """Log probabilities with eta ~ N(mean, variance), by quadrature about each mode."""
        log_marginal = np.empty(mean.shape)
        empirical = self.empirical
        for block in blocks(len(mean), mean.shape[1] * len(_NODES)):
            centre = mean[block]
            precision = 1 / variance[block]
            mode = centre + (empirical - centre) / (1 + precision / self.information(empirical))
            for _ in range(_MOST_MODE_STEPS):
                curvature = self.information(mode) + precision
                score = self.events - self.size * self.rate(mode) - precision * (mode - centre)
                mode += np.clip(score / curvature, -1, 1)
                if (score**2 / curvature).max() < _MODE_TOLERANCE:
                    break
            eta = mode + _NODES[:, None, None] / np.sqrt(curvature)
            terms = self.log_probability(np.minimum(eta, _LARGEST_ETA), self.events)
            terms += (_NODES[:, None, None] ** 2 - precision * (eta - centre) ** 2) / 2
            log_marginal[block] = logsumexp(terms + np.log(_WEIGHTS)[:, None, None], axis=0)
            log_marginal[block] += np.log(precision / curvature / (2 * np.pi)) / 2
        return log_marginal

    def _chance_of_at_least(self, events: Array, rate: Array) -> Array:
        """The upper tail. The special functions need positive shapes, so 0 is taken as 1e-9."""
        shape = np.maximum(events, 1e-9)
        if self.binomial:
            return betainc(shape, np.maximum(self.size - events + 1, 1e-9), rate)
        return gammainc(shape, self.size * rate)

    def normal_scores(self, mean: Array, variance: Array) -> Array:
        """The normal quantile of each count's mid-p value, with eta ~ N(mean, variance)."""
        above = np.zeros(len(mean))
        for node, weight in zip(_GRID, softmax(-(_GRID**2) / 2), strict=True):
            rate = self.rate(mean + node * np.sqrt(variance))
            for events in (self.events, self.events + 1):
                above += weight * self._chance_of_at_least(events, rate) / 2
        return -ndtri(np.clip(above, _LEAST_TAIL, 1 - _LEAST_TAIL))

    def working(self, X: Array) -> tuple[Array, Array, float]:
        """Normal data that stand in for the counts, by penalised quasi-likelihood.

        They are y, its variance and a guess of tau^2, and serve to scale priors and guide the
        sampler. Half an event, shared among all areas, keeps the fit finite if there is none.
        """
        share = self.size / self.size.sum()
        size = self.size + share if self.binomial else self.size
        padded = replace(self, events=self.events + share / 2, size=size)
        basis = np.linalg.qr(X)[0]
        eta = self.empirical
        tau2 = 1.0
        for _ in range(_WORKING_STEPS):
            variance = 1 / padded.information(eta)
            y = eta + (padded.events - size * self.rate(eta)) * variance
            w = 1 / (variance + tau2)
            weighted = basis.T * w
            fitted = basis @ np.linalg.lstsq(weighted @ basis, weighted @ y)[0]
            step = np.clip(fitted + tau2 * w * (y - fitted) - eta, -1, 1)
            eta = np.clip(eta + step, self.empirical - _ETA_REACH, self.empirical + _ETA_REACH)
            # tau^2 goes halfway to its moment estimate, which is kept about one se above 0.
            excess = (y - fitted) ** 2 * len(y) / max(len(y) - X.shape[1], 1) - variance
            least = min(float(w @ w) ** -0.5, 1.0)
            tau2 = float(np.clip(w**2 @ excess / (w @ w), least, _LARGEST_TAU2) + tau2) / 2
        return y, variance, tau2
