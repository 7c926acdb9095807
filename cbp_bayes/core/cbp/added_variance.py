"""Fit a model in which each area's effect has the variance tau^2 + added, for a known `added`.

Calibrated covariates give such a model. The shrinkage is B = variance / (variance + added + tau^2),
and the risk estimate keeps its form.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, Index, blocks
from cbp_bayes.core.cbp.compression import rough_fit, stable_basis
from cbp_bayes.core.cbp.criteria import CRITERIA, search_tau
from cbp_bayes.core.cbp.fit import Fits, tau2_ceiling
from cbp_bayes.core.cbp.sums import Weighted
from cbp_bayes.core.optimise import Effort


def pilot(y: Array, X: Array, variance: Array) -> Array:
    """Coefficients by weighted least squares, with weights that do not depend on y."""
    basis, to_beta = stable_basis(X, variance)
    return to_beta @ rough_fit(basis, variance, y)


@dataclass(frozen=True)
class Unequal:
    """Data sets that share X and their variances: a `Source` that sums over the areas plainly."""

    basis: Array
    to_beta: Array
    variance: Array
    total: Array  # variance + added
    rough: Array  # (p, R)
    residual: Array  # (K, R), from the rough fit
    ceiling: float

    @classmethod
    def of(cls, y: Array, X: Array, variance: Array, added: Array) -> Self:
        """y is one data set, or has one in each column."""
        y, total = y.reshape(len(y), -1), variance + added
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
        return np.array([np.log1p(t / self.total).sum() for t in tau2])

    def shrunk_noise(self, tau2: Array) -> Array:
        return np.array([self.variance @ (self.variance / (self.total + t)) for t in tau2])

    def _weighted(self, tau2: Array, columns: Index, best_predictive: bool) -> Weighted:
        count, p = len(tau2), self.basis.shape[1]
        gram, noise = np.zeros((2, count, p, p))
        cross, square = np.zeros((count, p, len(columns))), np.zeros((count, len(columns)))
        total = np.zeros(count)
        for rows in blocks(len(self.basis), count * p, least=64):
            Q, variance, y = self.basis[rows], self.variance[rows], self.residual[rows][:, columns]
            precision = 1 / (self.total[rows] + tau2[:, None])
            B = variance * precision
            weights = B**2 if best_predictive else precision
            loads = weights[:, None] * np.ascontiguousarray(Q.T)
            gram += loads @ Q
            noise += (loads * (B * variance)[:, None]) @ Q
            cross += (loads.reshape(count * p, -1) @ y).reshape(cross.shape)
            square += weights @ y**2
            total += weights.sum(axis=1)
        return Weighted(gram=gram, cross=cross, square=square, noise=noise, total=total)

    def fit(self, method: str, effort: Effort) -> Fits:
        """Fit every data set, with coefficients for the columns of X."""
        found = search_tau(self, CRITERIA[method], self.ceiling, effort)[1]
        return Fits(found[1], found[0], found[0], self.to_beta @ (self.rough + found[2:]))

    def weights(self, alpha: float, tau2: float) -> Array:
        """The compromise between the likelihood's weights and the best predictive ones."""
        mle = 1 / (self.total + tau2)
        bpe = (self.variance * mle) ** 2
        return alpha * mle / mle.sum() + (1 - alpha) * bpe / bpe.sum()

    def sure(self, alpha: float, tau2: float) -> float:
        """The first data set's unbiased estimate of the summed squared error."""
        root, y = np.sqrt(self.weights(alpha, tau2)), self.residual[:, 0]
        Q, R = np.linalg.qr(self.basis * root[:, None])
        residual = y - self.basis @ np.linalg.solve(R, Q.T @ (root * y))
        B, leverage = self.variance / (self.total + tau2), (Q**2).sum(axis=1)
        return float(np.sum((B * residual) ** 2 + self.variance * (1 - 2 * B * (1 - leverage))))
