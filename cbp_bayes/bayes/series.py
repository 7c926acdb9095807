"""The Rao-Yu model's normal density, with one block of periods for each area.

An area's estimates have the covariance lasting 11' + passing R + S C S. R is the correlation of an
AR(1) process, S holds the standard errors, and C is their errors' correlation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.data.time.panel import Panel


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
        seen = self.grid(np.ones(len(self.cells[0])))
        return seen[:, :, None] * seen[:, None]

    @cached_property
    def _padding(self) -> Array:
        return (1 - self._pairs) * np.eye(len(self._lags))

    @property
    def least_rho(self) -> float:
        """A negative correlation has no fractional power."""
        return -1.0 if self.panel.whole_steps else 0.0

    def grid(self, values: Array) -> Array:
        """Values of the sampled rows by area and period, with 0 elsewhere."""
        found = np.zeros((*self.panel.shape[::-1], *values.shape[1:]))
        found[self.cells] = values
        return found

    def correlation(self, rho: float) -> Array:
        """R."""
        return rho**self._lags

    def effects(self, lasting: Array, passing: Array, rho: float) -> Array:
        """The covariance of each area's effects, as (areas, periods, periods)."""
        return lasting[:, None, None] + passing[:, None, None] * self.correlation(rho)

    def covariance(self, se: Array, lasting: Array, passing: Array, rho: float) -> Array:
        """That of its estimates. A period with none is a row of the identity."""
        sd = self.grid(se)
        found = self.effects(lasting, passing, rho) * self._pairs + self._padding
        return found + sd[:, :, None] * sd[:, None] * self.panel.correlation

    def density(
        self, residual: Array, se: Array, lasting: Array, passing: Array, rho: float
    ) -> tuple[Array, ...]:
        """The log density, and its derivatives by each argument."""
        covariance = self.covariance(se, lasting, passing, rho)
        try:
            diagonal = np.linalg.cholesky(covariance).diagonal(axis1=1, axis2=2)
            inverse = np.linalg.inv(covariance)
        except np.linalg.LinAlgError:
            flat = (np.zeros_like(given) for given in (residual, se, lasting, passing, rho))
            return np.array(-np.inf), *flat
        score = (inverse @ self.grid(residual)[..., None])[..., 0]
        squares = score[self.cells] @ residual + len(se) * np.log(2 * np.pi)
        slope = (score[:, :, None] * score[:, None] - inverse) * self._pairs / 2
        by_se = 2 * (slope * self.panel.correlation) @ self.grid(se)[..., None]
        slope, lags = slope.reshape(len(slope), -1), self._lags.ravel()
        by_rho = lags * rho ** np.where(lags > 0, lags - 1, 0)
        return (
            np.array(-squares / 2 - np.log(diagonal).sum()),
            -score[self.cells],
            by_se[..., 0][self.cells],
            slope.sum(axis=1),
            slope @ rho**lags,
            np.array(passing @ slope @ by_rho),
        )

    def simulate(
        self, se: Array, lasting: Array, passing: Array, rho: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """New effects by area and period, and new errors of the sampled rows."""
        steps, errors = rng.standard_normal((2, *self.panel.shape[::-1]))
        for period, kept in enumerate(rho ** np.diff(self.panel.positions), start=1):
            steps[:, period] = kept * steps[:, period - 1] + np.sqrt(1 - kept**2) * steps[:, period]
        level = np.sqrt(lasting) * rng.standard_normal(len(lasting))
        errors = errors @ np.linalg.cholesky(self.panel.correlation).T
        return level[:, None] + np.sqrt(passing)[:, None] * steps, se * errors[self.cells]
