"""The model at one set of parameters, with no matrix larger than an area's block.

This is the paper's general model with Z = A = R = I. With G the covariance of v + u, and
V = G + Sigma, what the predictions leave of a residual r is B r = Sigma V^-1 r. The lasting effects
enter by Woodbury's identity, so every product costs one pass over the cells.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.temporal.ar1 import Dense, Markov
from cbp_bayes.core.temporal.area_effects import Apart, Linked
from cbp_bayes.core.temporal.grid import Grid, Parameters, across_periods, inner


@dataclass(frozen=True)
class Whitened:
    """Columns Z, split so that Z'V^-1 Z is a sum of squares and nothing in it cancels."""

    rest: Array  # (T, C, K), L^-1 (Z - v)
    lasting: Array  # (C, K), the predicted v
    shocks: Array  # (C, K), of that v

    @property
    def gram(self) -> Array:
        return inner(self.rest, self.rest) + self.shocks @ self.shocks.T


@dataclass(frozen=True)
class Covariance:
    """V, and what follows from it."""

    grid: Grid
    parameters: Parameters

    @cached_property
    def lasting_sd(self) -> Array:
        at = self.parameters
        return np.sqrt(at.lasting) * np.exp(at.lasting_power / 2 * self.grid.z)

    @cached_property
    def moving(self) -> Array:
        """Each area's variance of u."""
        return self.parameters.moving * np.exp(self.parameters.moving_power * self.grid.z)

    @cached_property
    def decay(self) -> Array:
        """The correlation of u, period by period."""
        return self.parameters.rho**self.grid.lags

    @cached_property
    def chain(self) -> Markov | Dense:
        kind = Markov if self.grid.correlation is None else Dense
        return kind.of(self.grid, self.moving, self.parameters.rho)

    @cached_property
    def _ones(self) -> Array:
        """L^-1 times a lasting effect of one sd."""
        periods, areas = self.grid.noise.shape
        return self.chain.whiten(np.broadcast_to(self.lasting_sd, (periods, 1, areas)))

    @cached_property
    def pull(self) -> Array:
        """C^-1 times a lasting effect of one sd."""
        return self.chain.back(self._ones)

    @cached_property
    def lasting(self) -> Apart | Linked:
        added, neighbourhood = np.einsum("tck,tck->k", *[self._ones] * 2), self.grid.neighbourhood
        if neighbourhood is None:
            return Apart(added)
        return Linked(added, neighbourhood, self.parameters.rho_space)

    def whiten(self, Z: Array) -> Whitened:
        rest = self.chain.whiten(Z)
        standard = self.lasting.solve(np.einsum("tck,tk->ck", rest, self._ones[:, 0]))
        for series, ones in zip(rest, self._ones, strict=True):
            series -= ones * standard
        return Whitened(rest, standard * self.lasting_sd, self.lasting.shocks(standard))

    def solve(self, Z: Array) -> Array:
        """V^-1 Z."""
        return self.chain.back(self.whiten(Z).rest)

    def effects(self, residual: Array) -> Array:
        """The best predictions of v + u in every cell, from each column of residuals."""
        white = self.whiten(residual)
        found = across_periods(self.decay, self.chain.back(white.rest))
        found *= self.moving
        found += white.lasting
        return found

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        """Columns of v + u."""
        periods, areas = self.grid.noise.shape
        fresh = np.sqrt(1 - np.append(0, self.decay.diagonal(1)) ** 2)
        shocks = rng.standard_normal((periods + 1, count, areas))
        found = across_periods(np.tril(self.decay) * fresh, shocks[1:])
        found *= np.sqrt(self.moving)
        found += self.lasting_sd * self.lasting.spread(shocks[0])
        return found

    def shrunk_noise(self) -> float:
        """The trace of B Sigma."""
        through = (self.grid.times_noise(self.pull) ** 2).sum(axis=(0, 1))
        return self.chain.shrunk_noise() - self.lasting.trace(through)

    def likelihood(self, columns: Array) -> tuple[float, Array, Array]:
        """The restricted deviance, the GLS beta and its precision's root, for columns [X, y]."""
        root = np.linalg.cholesky(self.whiten(columns).gram)
        pivots = root.diagonal()
        value = self.chain.log_determinant() + self.lasting.log_determinant()
        value += 2 * np.log(pivots[:-1]).sum() + pivots[-1] ** 2
        return value, np.linalg.solve(root[:-1, :-1].T, root[-1, :-1]), root[:-1, :-1]

    def risk(self, columns: Array) -> "Risk":
        """The risk estimate as a function of the regression weights, for columns [X, y]."""
        white = self.whiten(columns)
        left = self.grid.times_noise(self.chain.back(white.rest))
        mle, bpe = white.gram, inner(left, left)
        noise = self.whiten(self.grid.times_noise(left[:, :-1])).gram
        scale = np.trace(mle[:-1, :-1]) / np.trace(bpe[:-1, :-1])
        values, basis = linalg.eigh(scale * bpe[:-1, :-1], mle[:-1, :-1], check_finite=False)
        values = np.maximum(values, 1e-14 * values[-1])
        crosses = basis.T @ mle[:-1, -1], scale * basis.T @ bpe[:-1, -1]
        extra = scale**2 * np.einsum("pj,pj->j", basis, noise @ basis)
        constant = bpe[-1, -1] - 2 * self.shrunk_noise()
        return Risk(values, *crosses, extra, constant, scale)

    def regression_weights(self, bpe: float) -> Array:
        """The A for which beta is A'y, with weights V^-1 + bpe B'B, or B'B if `bpe` is infinite."""
        grid = self.grid
        weighted = self.solve(grid.X)
        if bpe > 0:
            predictive = self.solve(grid.times_noise(grid.times_noise(weighted)))
            weighted = predictive + weighted / bpe
        return np.linalg.inv(inner(weighted, grid.X)) @ weighted


@dataclass(frozen=True)
class Risk:
    """In a basis where X'V^-1 X is I and `scale` X'B'B X is diag(`values`), each alpha is O(p).

    Here alpha is the share of V^-1 against `scale` B'B, which only relabels the paper's.
    """

    values: Array
    mle_cross: Array
    bpe_cross: Array
    bpe_noise: Array
    constant: float
    scale: float

    def at(self, alpha: Array, fitting: bool = True) -> Array:
        """The risk estimate less tr Sigma. The OBP leaves out the cost of `fitting` beta."""
        share, rest = alpha[:, None], 1 - alpha[:, None]
        inverse = 1 / (share + rest * self.values)
        beta = (share * self.mle_cross + rest * self.bpe_cross) * inverse
        terms = beta * (self.values * beta - 2 * self.bpe_cross)
        if fitting:
            terms += 2 * (share * self.values + rest * self.bpe_noise) * inverse
        return self.constant + terms.sum(axis=1) / self.scale

    def bpe(self, alpha: float) -> float:
        """The weight of B'B beside a weight of 1 on V^-1."""
        return self.scale * (1 - alpha) / alpha if alpha > 0 else np.inf
