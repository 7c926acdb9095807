"""Binomial counts with a logit link and Poisson counts with a log link. They need not be whole."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import betainc, expit, gammainc, gammaln, logit, logsumexp, ndtri, softmax

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_GRID = np.linspace(-8, 8, 321)
_NEEDS = {
    "binomial": "events= with n=, or proportions with n=",
    "poisson": "events= with exposure=",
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
            other = counts.kind if counts else "normal"
            raise InputError(
                f'likelihood="{likelihood}" needs {_NEEDS[likelihood]}. Give those, or use '
                f'likelihood="{other}" for these data.'
            )
        return cls(
            likelihood == "binomial", counts.events[areas.sampled], counts.size[areas.sampled]
        )

    @property
    def link(self) -> str:
        return "logit" if self.binomial else "log"

    def rate(self, eta: Array) -> Array:
        return expit(eta) if self.binomial else np.exp(np.minimum(eta, 100))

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
        """Of the events. `xp` is NumPy or PyTensor."""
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
            return rng.poisson(np.minimum(self.size * self.rate(eta), 1e18)).astype(float)
        trials = np.maximum(np.round(self.size), 1)
        return rng.binomial(trials.astype(np.int64), self.rate(eta)) * (self.size / trials)

    def marginal(self, mean: Array, variance: Array) -> Array:
        """Log probabilities with eta ~ N(mean, variance), by quadrature about each mode."""
        found, own = np.empty(mean.shape), self.empirical
        for at in blocks(len(mean), mean.shape[1] * len(_NODES)):
            prior, centre = 1 / variance[at], mean[at]
            eta = centre + (own - centre) / (1 + prior / self.information(own))
            for _ in range(50):
                curvature = self.information(eta) + prior
                score = self.events - self.size * self.rate(eta) - prior * (eta - centre)
                eta += np.clip(score / curvature, -1, 1)
                if (score**2 / curvature).max() < 1e-3:
                    break
            nodes = eta + _NODES[:, None, None] / np.sqrt(curvature)
            terms = self.log_probability(np.minimum(nodes, 100), self.events)
            terms += (_NODES[:, None, None] ** 2 - prior * (nodes - centre) ** 2) / 2
            found[at] = logsumexp(terms + np.log(_WEIGHTS)[:, None, None], axis=0)
            found[at] += np.log(prior / curvature / (2 * np.pi)) / 2
        return found

    def normal_scores(self, mean: Array, variance: Array) -> Array:
        """The normal quantile of each count's mid-p value, with eta ~ N(mean, variance)."""
        above = np.zeros(len(mean))
        for node, weight in zip(_GRID, softmax(-(_GRID**2) / 2), strict=True):
            rate = self.rate(mean + node * np.sqrt(variance))
            for least in (self.events, self.events + 1):
                rest = self.size - least + 1
                if self.binomial:
                    chance = betainc(np.maximum(least, 1e-9), np.maximum(rest, 1e-9), rate)
                else:
                    chance = gammainc(np.maximum(least, 1e-9), self.size * rate)
                above += weight * chance / 2
        return -ndtri(np.clip(above, 1e-12, 1 - 1e-12))

    def working(self, X: Array) -> tuple[Array, Array, float]:
        """Normal data that stand in for the counts, by penalised quasi-likelihood.

        They are y, its variance and a guess of tau^2, and serve to scale priors and guide the
        sampler. Half an event, shared among all areas, keeps the fit finite if there is none.
        """
        share = self.size / self.size.sum()
        padded = replace(
            self, events=self.events + share / 2, size=self.size + share * self.binomial
        )
        eta, basis, tau2 = self.empirical, np.linalg.qr(X)[0], 1.0
        for _ in range(25):
            variance = 1 / padded.information(eta)
            y = eta + (padded.events - padded.size * self.rate(eta)) * variance
            w = 1 / (variance + tau2)
            fitted = basis @ np.linalg.lstsq((basis.T * w) @ basis, (basis.T * w) @ y)[0]
            excess = (y - fitted) ** 2 * len(y) / max(len(y) - X.shape[1], 1) - variance
            step = np.clip(fitted + tau2 * w * (y - fitted) - eta, -1, 1)
            eta = np.clip(eta + step, self.empirical - 15, self.empirical + 15)
            tau2 = (
                float(np.clip(w**2 @ excess / (w @ w), min(float(w @ w) ** -0.5, 1.0), 9) + tau2)
                / 2
            )
        return y, variance, tau2
