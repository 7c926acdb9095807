"""What follows from draws of the parameters in closed form: theta, predictions and likelihoods."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from cbp_bayes.bayes.setup import Setup
from cbp_bayes.core.arrays import Array, blocks

# Nodes for a standardised log precision. Outliers need the long left tail.
_STEPS = np.linspace(-2.6, 1.0, 55)
_NODES, _LOG_WIDTHS = 5 * np.sinh(_STEPS), np.log(np.cosh(_STEPS))


@dataclass(frozen=True)
class Conditionals:
    """Arrays of (draws, areas) on the model's scale. Unsampled areas have an infinite variance."""

    y: Array
    mean: Array
    effect: Array  # variance of a normal effect, or squared scale of a Student-t one
    variance: Array
    precision: Array | float  # the Student-t's latent multiplier
    nu: Array | None  # (draws, 1)

    @classmethod
    def of(cls, setup: Setup, draws: dict[str, Array]) -> "Conditionals":
        """From the parameters' draws, which lie along the first axis."""
        areas, mean = setup.areas, draws["beta"] @ setup.areas.X.T
        effect = draws["tau"][:, None] ** 2
        if setup.spread:
            effect = effect * np.exp(2 * draws["gamma"] @ setup.spread.Z.T)
        variance = np.full(mean.shape, np.inf)
        variance[:, areas.sampled] = draws.get("sigma2", setup.variances.value[areas.sampled])
        nu = draws["nu"][:, None] if setup.student else None
        y, effect = np.where(areas.sampled, areas.y, 0), np.broadcast_to(effect, mean.shape)
        return cls(y, mean, effect, variance, draws.get("precision", 1.0), nu)

    @property
    def shrinkage(self) -> Array:
        return 1 / (1 + self.effect / self.precision / self.variance)

    def theta(self, rng: np.random.Generator) -> Array:
        """One draw of all areas for each draw of the parameters."""
        B = self.shrinkage
        sd = np.sqrt(B * self.effect / self.precision)
        return self.y + B * (self.mean - self.y) + sd * rng.standard_normal(B.shape)

    def replicate(self, rows: np.ndarray, rng: np.random.Generator) -> Array:
        """New direct estimates for these areas, with new effects."""
        effect = self.effect[:, rows]
        if self.nu is not None:
            effect = effect * self.nu / rng.chisquare(self.nu, effect.shape)
        noise = np.sqrt(effect + self.variance[:, rows]) * rng.standard_normal(effect.shape)
        return self.mean[:, rows] + noise

    def log_likelihood(self, rows: np.ndarray) -> Array:
        """The density of each y with its area's effect integrated out."""
        squares = (self.y[rows] - self.mean[:, rows]) ** 2
        effect, variance = self.effect[:, rows], self.variance[:, rows]
        if self.nu is None:
            return _log_normal(squares, effect + variance)
        log_precision = _NODES / np.sqrt(self.nu / 2)
        weights = self.nu / 2 * (log_precision - np.exp(log_precision)) + _LOG_WIDTHS
        weights -= logsumexp(weights, axis=1, keepdims=True)
        found = np.empty(squares.shape)
        for at in blocks(len(found), found.shape[1] * len(_NODES)):
            total = effect[at, :, None] * np.exp(-log_precision[at, None]) + variance[at, :, None]
            terms = _log_normal(squares[at, :, None], total) + weights[at, None]
            top = terms.max(axis=2)
            found[at] = top + np.log(np.exp(terms - top[..., None]).sum(axis=2))
        return found


def _log_normal(squares: Array, variance: Array) -> Array:
    return -(squares / variance + np.log(2 * np.pi * variance)) / 2
