"""The Rao-Yu model's normal density, with one block of periods for each area.

An area's estimates have the covariance a 11' + b R + S C S, where a is its `area_variance` and b
its `ar1_variance`. R is the correlation of an AR(1) process, S holds the standard errors, and C is
their errors' correlation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.data.time.panel import Panel


def _outer(rows: Array) -> Array:
    """Each row's outer product with itself."""
    return rows[:, :, None] * rows[:, None]


@dataclass(frozen=True, eq=False)
class Series:
    """Where a panel's rows lie. Vectors of estimates and errors are for the sampled rows."""

    panel: Panel
    sampled: Mask

    @cached_property
    def cells(self) -> tuple[Index, Index]:
        """The area and the period of each sampled row."""
        return self.panel.area_index[self.sampled], self.panel.period_index[self.sampled]

    @cached_property
    def first(self) -> Index:
        """One row of each area."""
        return np.unique(self.panel.area_index, return_index=True)[1]

    @cached_property
    def _lags(self) -> Array:
        return self.panel.lags

    @cached_property
    def _pairs(self) -> Array:
        """For each area, 1 for each pair of periods that both have estimates."""
        return _outer(self.grid(np.ones(len(self.cells[0]))))

    @cached_property
    def _padding(self) -> Array:
        """For each area, 1 on the diagonal for each period that has no estimate."""
        return (1 - self._pairs) * np.eye(len(self._lags))

    @property
    def least_rho(self) -> float:
        """A negative correlation has no fractional power."""
        return -1.0 if self.panel.whole_steps else 0.0

    def grid(self, values: Array) -> Array:
        """Values of the sampled rows by area and period, with 0 elsewhere."""
        by_period = np.zeros((*self.panel.shape[::-1], *values.shape[1:]))
        by_period[self.cells] = values
        return by_period

    def correlation(self, rho: float) -> Array:
        """R, the correlation of the AR(1) process."""
        return rho**self._lags

    def effects(self, area_variance: Array, ar1_variance: Array, rho: float) -> Array:
        """The covariance of each area's effects, as (areas, periods, periods)."""
        return area_variance[:, None, None] + ar1_variance[:, None, None] * self.correlation(rho)

    def covariance(self, se: Array, *parameters: Any) -> Array:
        """That of its estimates, given the `parameters` of `effects`.

        A period with no estimate is a row of the identity.
        """
        effects = self.effects(*parameters) * self._pairs + self._padding
        return effects + _outer(self.grid(se)) * self.panel.correlation

    def density(
        self, residual: Array, se: Array, area_variance: Array, ar1_variance: Array, rho: float
    ) -> tuple[Array, ...]:
        """The log density, and its derivatives by each argument."""
        covariance = self.covariance(se, area_variance, ar1_variance, rho)
        try:
            diagonal = np.linalg.cholesky(covariance).diagonal(axis1=1, axis2=2)
            inverse = np.linalg.inv(covariance)
        except np.linalg.LinAlgError:
            arguments = residual, se, area_variance, ar1_variance, rho
            return np.array(-np.inf), *(np.zeros_like(argument) for argument in arguments)
        score = (inverse @ self.grid(residual)[..., None])[..., 0]
        squares = score[self.cells] @ residual + len(se) * np.log(2 * np.pi)
        by_covariance = (_outer(score) - inverse) * self._pairs / 2
        by_se = 2 * (by_covariance * self.panel.correlation) @ self.grid(se)[..., None]
        by_covariance = by_covariance.reshape(len(by_covariance), -1)
        lags = self._lags.ravel()
        correlation_by_rho = lags * rho ** np.where(lags > 0, lags - 1, 0)
        return (
            np.array(-squares / 2 - np.log(diagonal).sum()),
            -score[self.cells],
            by_se[..., 0][self.cells],
            by_covariance.sum(axis=1),
            by_covariance @ rho**lags,
            np.array(ar1_variance @ by_covariance @ correlation_by_rho),
        )

    def simulate(
        self, se: Array, area_variance: Array, ar1_variance: Array, rho: float, rng: Generator
    ) -> tuple[Array, Array]:
        """New effects by area and period, and new errors of the sampled rows."""
        ar1, errors = rng.standard_normal((2, *self.panel.shape[::-1]))
        for period, carried in enumerate(rho ** np.diff(self.panel.positions), start=1):
            ar1[:, period] = carried * ar1[:, period - 1] + np.sqrt(1 - carried**2) * ar1[:, period]
        level = np.sqrt(area_variance) * rng.standard_normal(len(area_variance))
        errors = errors @ np.linalg.cholesky(self.panel.correlation).T
        return level[:, None] + np.sqrt(ar1_variance)[:, None] * ar1, se * errors[self.cells]
