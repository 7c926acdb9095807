"""What the published values of noisy covariates say about their true values.

The true covariates of an area are normal about a regression on its exact ones, with a covariance
S that all areas share. The published ones add independent errors with known variances C. Given
those, the true values are normal, with

    mean = published - C (S + C)^-1 (published - regression),    covariance = S (S + C)^-1 C.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.core.cbp.added_variance import pilot
from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.fit import Problem
from cbp_bayes.core.optimise import ROUGH


@dataclass(frozen=True)
class Calibration:
    """The true covariates, given the published ones. There are m noisy columns among p."""

    published: Array  # (K, p)
    noisy: Index  # (m,)
    errors: Array  # (K, m), the variances C
    regression: Array  # (K, m)
    spread: Array  # (m, m), S

    @cached_property
    def _shrinkage(self) -> Array:
        """The weight on the regression, (S + C)^-1 C, as (K, m, m)."""
        C = self.errors[:, :, None] * np.eye(len(self.noisy))
        return np.linalg.solve(self.spread + C, C)

    def expected(self, published: Array) -> Array:
        """The expected true covariates, given any published ones. Exact columns stay."""
        X = published.copy()
        residual = X[:, self.noisy] - self.regression
        X[:, self.noisy] -= np.einsum("ki,kij->kj", residual, self._shrinkage)
        return X

    @cached_property
    def X(self) -> Array:
        """The expected true covariates, given those to which the model was fitted."""
        return self.expected(self.published)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of each area's true noisy covariates, as (K, m, m)."""
        return self.spread @ self._shrinkage

    def added(self, beta: Array) -> Array:
        """The variance that the covariates add to each area's effect. `beta` is (p,) or (p, R)."""
        b = beta[self.noisy]
        return np.maximum(np.tensordot(self.covariance, b[:, None] * b, 2), 0)

    def added_at_pilot(self, y: Array, variance: Array, sampled: Mask) -> Array:
        """`added`, at pilot slopes for the sampled areas' y."""
        return self.added(pilot(y, self.X[sampled], variance[sampled]))

    def simulate(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws of the true covariates as (count, K, p), and the same with new errors.

        They differ from the expected ones by C (S + C)^-1 (a + u) - u, for a ~ N(0, S) and
        u ~ N(0, C). That has the right covariance, even where it is singular.
        """
        a, u, new = rng.standard_normal((3, count, *self.errors.shape))
        a = a @ np.linalg.cholesky(self.spread).T
        sd = np.sqrt(self.errors)
        true = np.repeat(self.X[None], count, axis=0)
        true[..., self.noisy] += np.einsum("rki,kij->rkj", a + sd * u, self._shrinkage) - sd * u
        published = true.copy()
        published[..., self.noisy] += sd * new
        return true, published


def _correlation(scores: Array, reliability: Array) -> Array:
    """The true covariates' correlations, from residuals in units of their true spread."""
    moments = (scores * reliability).T @ (scores * reliability) / (reliability.T @ reliability)
    np.fill_diagonal(moments, 1)
    values, axes = np.linalg.eigh(moments)
    # A correlation is not known to lie closer to 1 than its sampling error, and is never 1.
    least = max(1 - reliability.mean(), 1e-6) / len(scores) ** 0.5
    moments = (axes * np.maximum(values, least)) @ axes.T
    return moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))


def calibrate(X: Array, se: Array) -> Calibration:
    """Fit the model of the true covariates to all areas. `se` has the shape of X.

    Each noisy column gets a Fay-Herriot fit by the adjusted likelihood, whose variance is never 0.
    """
    is_noisy = se.any(axis=0)
    published = X[:, is_noisy]
    errors = se[:, is_noisy] ** 2
    exact = np.column_stack([np.ones(len(X)), X[:, ~is_noisy]])
    # Exact columns that are collinear but for rounding count as one.
    basis = orth(exact / np.linalg.norm(exact, axis=0), rcond=1e-11)
    regression = np.empty_like(published)
    variance = np.empty(published.shape[1])
    for j, (x, error) in enumerate(zip(published.T, errors.T, strict=True)):
        # An error of 0 enters as a tiny one, which keeps the weights finite.
        least = 1e-8 * (x.var() or error.max())
        design = make_design(basis, np.maximum(error, least))
        fits = Problem.of(design, x).fit("eblup-adjusted", ROUGH)
        regression[:, j] = basis @ fits.beta[:, 0]
        variance[j] = fits.tau2[0]
    sd = np.sqrt(variance)
    correlation = _correlation((published - regression) / sd, variance / (variance + errors))
    spread = correlation * np.outer(sd, sd)
    return Calibration(X, np.flatnonzero(is_noisy), errors, regression, spread)
