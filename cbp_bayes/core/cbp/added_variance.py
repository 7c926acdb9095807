"""Fit a model in which each area's effect has the variance tau^2 + added, for a known `added`.

Calibrated covariates give such a model. The shrinkage is B = variance / (variance + added + tau^2),
and the risk estimate keeps its form. B depends on two numbers of an area, so the areas cannot be
compressed as they are in `fit`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cbp_bayes.core import risk
from cbp_bayes.core.arrays import Array, Index, blocks
from cbp_bayes.core.cbp.compression import rough_fit, stable_basis
from cbp_bayes.core.cbp.criteria import CRITERIA
from cbp_bayes.core.cbp.fit import Fits, fit_one_tau, tau2_ceiling
from cbp_bayes.core.cbp.sums import Weighted
from cbp_bayes.core.optimise import Effort


def pilot(y: Array, X: Array, variance: Array) -> Array:
    """Coefficients by weighted least squares, with weights that do not depend on y."""
    basis, to_beta = stable_basis(X, variance)
    return to_beta @ rough_fit(basis, variance, y)


@dataclass(frozen=True)
class AddedVariance:
    """Data sets that share X and their variances: a `SumsSource` that sums over the areas."""

    basis: Array
    to_beta: Array
    variance: Array
    total: Array  # variance + added
    rough: Array  # (p, R)
    residual: Array  # (K, R), from the rough fit
    ceiling: float

    @classmethod
    def of(cls, y: Array, X: Array, variance: Array, added: Array) -> Self:
        """Prepare y, which is one data set or has one in each column."""
        y = y.reshape(len(y), -1)
        total = variance + added
        basis, to_beta = stable_basis(X, variance / np.sqrt(total))
        rough = rough_fit(basis, total, y)
        ceiling = tau2_ceiling(y, basis, total, "eblup-adjusted")
        return cls(basis, to_beta, variance, total, rough, y - basis @ rough, ceiling)

    @property
    def shape(self) -> tuple[int, int, int]:
        return (*self.basis.shape, self.residual.shape[1])

    @property
    def floor(self) -> float:
        return float(self.total.min())

    def mle(self, tau2: Array, columns: Index) -> Weighted:
        return self._weighted(tau2, columns, best_predictive=False)

    def bpe(self, tau2: Array, columns: Index) -> Weighted:
        return self._weighted(tau2, columns, best_predictive=True)

    def log_determinant(self, tau2: Array) -> Array:
        return np.array([np.log1p(value / self.total).sum() for value in tau2])

    def shrunk_noise(self, tau2: Array) -> Array:
        return np.array([self.variance @ (self.variance / (self.total + value)) for value in tau2])

    def _weighted(self, tau2: Array, columns: Index, best_predictive: bool) -> Weighted:
        count, p = self.basis.shape
        taus = len(tau2)
        gram, noise = np.zeros((2, taus, p, p))
        cross = np.zeros((taus, p, len(columns)))
        square = np.zeros((taus, len(columns)))
        total = np.zeros(taus)
        for rows in blocks(count, taus * p, least=64):
            Q = self.basis[rows]
            y = self.residual[rows][:, columns]
            precision = 1 / (self.total[rows] + tau2[:, None])
            B = self.variance[rows] * precision
            weights = B**2 if best_predictive else precision
            weighted = weights[:, None] * np.ascontiguousarray(Q.T)
            gram += weighted @ Q
            noise += (weighted * (B * self.variance[rows])[:, None]) @ Q
            cross += (weighted.reshape(taus * p, -1) @ y).reshape(cross.shape)
            square += weights @ y**2
            total += weights.sum(axis=1)
        return Weighted(gram, cross, square, noise, total)

    def fit(self, method: str, effort: Effort) -> Fits:
        """Fit every data set, with coefficients for the columns of X."""
        fits = fit_one_tau(self, CRITERIA[method], self.ceiling, effort)
        return fits.restored(self.rough, self.to_beta)

    def weights(self, alpha: float, tau2: float) -> Array:
        """The compromise between the likelihood's weights and the best predictive ones."""
        precision = 1 / (self.total + tau2)
        return risk.mix_weights(alpha, precision, (self.variance * precision) ** 2)

    def sure(self, alpha: float, tau2: float) -> float:
        """The first data set's unbiased estimate of the summed squared error."""
        B = self.variance / (self.total + tau2)
        weights = self.weights(alpha, tau2)
        return risk.sure(self.residual[:, 0], self.basis, self.variance, weights, B)
