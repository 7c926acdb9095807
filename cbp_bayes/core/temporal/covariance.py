"""The model at one set of parameters, with no matrix larger than an area's block.

This is the paper's general model with Z = A = R = I. With G the covariance of v + u, and
V = G + Sigma, what the predictions leave of a residual r is B r = Sigma V^-1 r. The area effects
enter by Woodbury's identity, so every product costs one pass over the cells.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.temporal.ar1 import BlockCholesky, KalmanFilter
from cbp_bayes.core.temporal.area_effects import IndependentAreaEffects, SpatialAreaEffects
from cbp_bayes.core.temporal.grid import (
    PanelGrid,
    Parameters,
    across_periods,
    inner,
    squares_by_area,
)


@dataclass(frozen=True)
class Whitened:
    """Columns Z, split so that Z'V^-1 Z is a sum of squares and nothing in it cancels."""

    series: Array  # (T, C, K), L^-1 (Z - v)
    area_effects: Array  # (C, K), the predicted v
    shocks: Array  # (C, K), of that v

    @property
    def gram(self) -> Array:
        return inner(self.series, self.series) + self.shocks @ self.shocks.T


@dataclass(frozen=True)
class RiskCurve:
    """In a basis where X'V^-1 X is I and `scale` X'B'B X is diag(`values`), each alpha is O(p).

    Here alpha is the share of V^-1 against `scale` B'B, which only relabels the paper's.
    """

    values: Array
    mle_cross: Array
    bpe_cross: Array
    bpe_noise: Array
    constant: float
    scale: float

    def __call__(self, alpha: Array, with_fitting: bool = True) -> Array:
        """The risk estimate less tr Sigma. The OBP leaves out the cost of fitting beta."""
        mle = alpha[:, None]
        bpe = 1 - mle
        inverse = 1 / (mle + bpe * self.values)
        beta = (mle * self.mle_cross + bpe * self.bpe_cross) * inverse
        terms = beta * (self.values * beta - 2 * self.bpe_cross)
        if with_fitting:
            terms += 2 * (mle * self.values + bpe * self.bpe_noise) * inverse
        return self.constant + terms.sum(axis=1) / self.scale

    def bpe_weight(self, alpha: float) -> float:
        """The weight of B'B beside a weight of 1 on V^-1."""
        return self.scale * (1 - alpha) / alpha if alpha > 0 else np.inf


class Covariance:
    """V, and what follows from it. An area's loading is its sd of v, repeated in every period."""

    def __init__(self, grid: PanelGrid, parameters: Parameters) -> None:
        self.grid = grid
        self.parameters = parameters
        by_size = np.exp(parameters.area_power / 2 * grid.z)
        self.area_sd = np.sqrt(parameters.area_variance) * by_size
        self.area_sd[grid.islands] *= np.sqrt(parameters.island_ratio)
        self.ar1_variance = parameters.ar1_variance * np.exp(parameters.ar1_power * grid.noise)
        kind = KalmanFilter if grid.correlation is None else BlockCholesky
        self.ar1 = kind(grid, self.ar1_variance, parameters.rho)
        loading = np.broadcast_to(self.area_sd, (len(grid.positions), 1, len(grid.z)))
        self._white_loading = self.ar1.whiten(loading)

    @cached_property
    def autocorrelation(self) -> Array:
        """The correlation of u, period by period."""
        return self.parameters.rho**self.grid.lags

    @cached_property
    def autocorrelation_root(self) -> Array:
        """Its Cholesky factor."""
        innovation_sd = np.sqrt(1 - np.append(0, self.autocorrelation.diagonal(1)) ** 2)
        return np.tril(self.autocorrelation) * innovation_sd

    @cached_property
    def solved_loading(self) -> Array:
        """C^-1 times the loading."""
        return self.ar1.back_solve(self._white_loading)

    @cached_property
    def area_effects(self) -> IndependentAreaEffects | SpatialAreaEffects:
        added = np.einsum("tck,tck->k", self._white_loading, self._white_loading)
        if self.grid.autoregression is None:
            return IndependentAreaEffects(added)
        return SpatialAreaEffects(added, self.grid.autoregression, self.parameters.rho_space)

    def whiten(self, Z: Array) -> Whitened:
        series = self.ar1.whiten(Z)
        w = self.area_effects.solve(np.einsum("tck,tk->ck", series, self._white_loading[:, 0]))
        for period, loading in zip(series, self._white_loading, strict=True):
            period -= loading * w
        return Whitened(series, w * self.area_sd, self.area_effects.to_shocks(w))

    def solve(self, Z: Array) -> Array:
        """V^-1 Z."""
        return self.ar1.back_solve(self.whiten(Z).series)

    def effects(self, residual: Array) -> Array:
        """The best predictions of v + u in every cell, from each column of residuals."""
        white = self.whiten(residual)
        effects = across_periods(self.autocorrelation, self.ar1.back_solve(white.series))
        effects *= self.ar1_variance
        effects += white.area_effects
        return effects

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        """Columns of v + u."""
        periods, areas = self.grid.variance.shape
        shocks = rng.standard_normal((periods + 1, count, areas))
        effects = across_periods(self.autocorrelation_root, shocks[1:])
        effects *= np.sqrt(self.ar1_variance)
        effects += self.area_sd * self.area_effects.from_shocks(shocks[0])
        return effects

    def shrunk_noise(self) -> float:
        """The trace of B Sigma."""
        weights = squares_by_area(self.grid.times_sigma(self.solved_loading))
        return self.ar1.shrunk_noise() - self.area_effects.trace(weights)

    def log_determinant(self) -> float:
        """log |V|."""
        return self.ar1.log_determinant() + self.area_effects.log_determinant()

    def likelihood(self, columns: Array) -> tuple[float, Array, Array]:
        """The restricted deviance, the GLS beta and its precision's root, for columns [X, y]."""
        root = np.linalg.cholesky(self.whiten(columns).gram)
        pivots = root.diagonal()
        deviance = self.log_determinant()
        deviance += 2 * np.log(pivots[:-1]).sum() + pivots[-1] ** 2
        return deviance, np.linalg.solve(root[:-1, :-1].T, root[-1, :-1]), root[:-1, :-1]

    def risk(self, columns: Array) -> RiskCurve:
        """The risk estimate as a function of the regression weights, for columns [X, y]."""
        white = self.whiten(columns)
        shrunk = self.grid.times_sigma(self.ar1.back_solve(white.series))
        mle = white.gram
        bpe = inner(shrunk, shrunk)
        noise = self.whiten(self.grid.times_sigma(shrunk[:, :-1])).gram
        scale = np.trace(mle[:-1, :-1]) / np.trace(bpe[:-1, :-1])
        values, basis = linalg.eigh(scale * bpe[:-1, :-1], mle[:-1, :-1], check_finite=False)
        return RiskCurve(
            values=np.maximum(values, 1e-14 * values[-1]),
            mle_cross=basis.T @ mle[:-1, -1],
            bpe_cross=scale * basis.T @ bpe[:-1, -1],
            bpe_noise=scale**2 * np.einsum("pj,pj->j", basis, noise @ basis),
            constant=bpe[-1, -1] - 2 * self.shrunk_noise(),
            scale=scale,
        )

    def regression_weights(self, bpe_weight: float) -> Array:
        """The A for which beta is A'y, under V^-1 + bpe_weight B'B. At infinity that is B'B."""
        grid = self.grid
        weighted = self.solve(grid.X)
        if bpe_weight > 0:
            predictive = self.solve(grid.times_sigma(grid.times_sigma(weighted)))
            weighted = predictive + weighted / bpe_weight
        return np.linalg.inv(inner(weighted, grid.X)) @ weighted
