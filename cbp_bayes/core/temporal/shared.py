"""The effects that all areas share in period t: w_t + s_t z_k / sd(z).

The shock w is a stationary AR(1) with its own sd and autocorrelation. The slope s on an area's
smallness z varies as one more area's v + u would, times the parameter `slope_ratio`.
Errors in either do not average out over the areas, so a national mean's interval needs both.

Both are coefficients with normal priors, and cost a column for each period. They are integrated
out exactly, and the shock's sd and autocorrelation on a grid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_softmax, logsumexp, softmax

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.temporal.covariance import Covariance
from cbp_bayes.core.temporal.grid import Parameters
from cbp_bayes.core.temporal.search import PanelProblem

#: The shock's sd, in units of the sd of all effects together, and its half-normal prior on the log
#: scale. Those effects include the shock, so a ratio far above 1 is not to be expected.
_SD = np.exp(np.arange(-9, 1.6, 0.1))
_LOG_PRIOR = log_softmax(np.log(_SD) - _SD**2 / 2)
#: Its autocorrelation over a typical gap, at equally likely points of the arcsine prior on (0, 1).
_RHO = np.sin(np.pi / 2 * (np.arange(6) + 0.5) / 6)


@dataclass(frozen=True)
class _Shocks:
    """The posterior of w. At each rho and sd it is `loadings` times independent normals."""

    log_weight: Array  # (rho, sd): the prior, times the likelihood's ratio to that with no shock
    loadings: Array  # (rho, T, T)
    mean: Array  # (rho, sd, T), of those normals
    variance: Array  # (rho, sd, T)

    @classmethod
    def given(cls, information: Array, score: Array, roots: Array, scale: float) -> "_Shocks":
        """In the basis in which both the prior and the data's information are diagonal."""
        values, vectors = np.linalg.eigh(roots.mT @ information @ roots)
        loadings = roots @ vectors
        scores = (score @ loadings)[:, None]
        prior_variance = (scale * _SD[:, None]) ** 2
        precision_ratio = 1 + prior_variance * np.maximum(values, 0)[:, None]
        variance = prior_variance / precision_ratio
        log_ratio = (variance * scores**2 - np.log(precision_ratio)).sum(axis=2) / 2
        log_weight = log_ratio + _LOG_PRIOR - np.log(len(_RHO))
        return cls(log_weight, loadings, variance * scores, variance)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Columns of w, each with its own sd and autocorrelation."""
        weight = softmax(self.log_weight)
        rho, sd = np.unravel_index(rng.choice(weight.size, count, p=weight.ravel()), weight.shape)
        normals = rng.normal(self.mean[rho, sd], np.sqrt(self.variance[rho, sd]))
        return np.einsum("nts,ns->tn", self.loadings[rho], normals)


@dataclass(frozen=True)
class SharedPosterior:
    """Given y and the parameters of v and u. The coefficients are beta's and then the slopes'."""

    deviance: float  # restricted, with the shared effects integrated out
    shocks: _Shocks | None
    root: Array  # of the coefficients' precision, given w
    explained: Array  # the inverse of that root, times their products with w's columns and y
    to_slopes: Array  # (T, coefficients)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Columns of w, and of s given those."""
        shocks: Array = np.zeros((len(self.to_slopes), count))
        scores = self.explained[:, -1:] + rng.standard_normal((len(self.root), count))
        if self.shocks:
            shocks = self.shocks.draw(rng, count)
            scores -= self.explained[:, :-1] @ shocks
        return shocks, self.to_slopes @ np.linalg.solve(self.root.T, scores)


@dataclass(frozen=True)
class SharedEffects:
    """A problem whose model has these effects too."""

    problem: PanelProblem
    trend: Array  # (K,) z / sd(z); or zeros, for no slopes
    shocked: bool  # not if the regression has every period's level, which would absorb the shocks

    @cached_property
    def _columns(self) -> Array:
        """X, any columns of s, any of w, and y."""
        grid = self.problem.grid
        periods = np.eye(len(grid.positions))[:, :, None]
        columns = [grid.X]
        if self.trend.any():
            columns.append(periods * self.trend)
        if self.shocked:
            columns.append(periods * np.ones(len(self.trend)))
        return np.concatenate([*columns, self.problem.y], axis=1)

    @cached_property
    def _shock_roots(self) -> Array:
        """For each rho, a root of the shocks' correlation."""
        grid = self.problem.grid
        return np.linalg.cholesky(_RHO[:, None, None] ** (grid.lags / grid.typical_gap))

    def _slope_root(self, covariance: Covariance) -> Array:
        """A root of the slopes' prior covariance."""
        parameters = covariance.parameters
        moving = np.sqrt(parameters.ar1_variance) * covariance.autocorrelation_root
        lasting = np.full(len(moving), np.sqrt(parameters.area_variance))
        return parameters.slope_ratio * np.column_stack([lasting, moving])

    def posterior(self, parameters: Parameters) -> SharedPosterior:
        problem = self.problem
        problem.advance()
        grid, units = problem.grid.scaled(parameters.period_power)
        periods, p, _ = grid.X.shape
        covariance = Covariance(grid, parameters)
        gram = covariance.whiten(self._columns / units).gram

        # Write the slopes as a root times coefficients whose prior is standard normal.
        to_slopes = np.zeros((periods, p))
        if self.trend.any():
            slope_root = units[:, 0] * self._slope_root(covariance)
            to_slopes = np.hstack([to_slopes, slope_root])
            change = block_diag(np.eye(p), slope_root, np.eye(len(gram) - p - periods))
            gram = change.T @ gram @ change
        count = to_slopes.shape[1]
        prior_precision = np.diag(np.arange(count) >= p)

        # Integrate the coefficients out, and then the shocks.
        root = np.linalg.cholesky(gram[:count, :count] + prior_precision)
        explained = np.linalg.solve(root, gram[:count, count:])
        left = gram[count:, count:] - explained.T @ explained
        deviance = covariance.log_determinant() + grid.log_jacobian(units)
        deviance += 2 * np.log(root.diagonal()).sum() + left[-1, -1]
        shocks = None
        if self.shocked:
            scale = np.sqrt(problem.rough_total)
            shocks = _Shocks.given(left[:-1, :-1], left[-1, :-1], self._shock_roots, scale)
            deviance -= 2 * logsumexp(shocks.log_weight)
        return SharedPosterior(deviance, shocks, root, explained, to_slopes)
