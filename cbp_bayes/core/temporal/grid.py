"""The data and the parameters of the model

    y_kt = x_kt'beta + v_k + u_kt + e_kt,

with a lasting effect v, a moving effect u that is a stationary AR(1), and sampling errors e.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.temporal.area_effects import Neighbourhood


@dataclass(frozen=True)
class Parameters:
    """The variances are those of an area of typical size. A power scales them by exp(power z)."""

    lasting: float  # variance of v, or of its innovations if it is spatial
    moving: float  # stationary variance of u
    rho: float  # of u over one step
    rho_space: float = 0.0
    lasting_power: float = 0.0
    moving_power: float = 0.0
    period_power: float = 0.0  # of the period's spread, for both effects


@dataclass(frozen=True)
class Grid:
    """All that does not depend on y."""

    X: Array  # (T, p, K), well scaled; zero for absent cells
    noise: Array  # (T, K) sampling variances; zero for cells with no estimate
    positions: Array  # (T,) in steps
    correlation: Array | None  # (T, T) of the sampling errors, unless they are independent
    z: Array  # (K,) how small each area's samples are
    spread: Array  # (T,) how widely each period's respondents differ
    neighbourhood: Neighbourhood | None = None

    def scaled(self, power: float) -> tuple["Grid", Array]:
        """The grid in units in which every period's effects vary alike, and those as (T, 1, 1)."""
        units = np.exp(power / 2 * self.spread)[:, None, None]
        if not power:
            return self, units
        return replace(self, X=self.X / units, noise=self.noise / units[:, 0] ** 2), units

    @cached_property
    def seen(self) -> Mask:
        return self.noise > 0

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(self.noise)

    @cached_property
    def lags(self) -> Array:
        return np.abs(self.positions[:, None] - self.positions)

    @cached_property
    def noise_blocks(self) -> Array:
        """Each area's Sigma, as (K, T, T)."""
        shape = np.eye(len(self.noise)) if self.correlation is None else self.correlation
        return self.sd.T[:, :, None] * self.sd.T[:, None] * shape

    def times_noise(self, Z: Array) -> Array:
        """Sigma Z."""
        if self.correlation is None:
            return self.noise[:, None] * Z
        return self.sd[:, None] * across_periods(self.correlation, self.sd[:, None] * Z)

    def regression(self, beta: Array) -> Array:
        """X times each column of beta."""
        return beta.T @ self.X

    def errors(self, rng: np.random.Generator, count: int, sd: Array | None = None) -> Array:
        """Simulated sampling errors, at these standard deviations or else the grid's."""
        found: Array = rng.standard_normal((len(self.noise), count, len(self.z)))
        if self.correlation is not None:
            found = across_periods(np.linalg.cholesky(self.correlation), found)
        found *= (self.sd if sd is None else sd)[:, None]
        return found


def across_periods(matrix: Array, Z: Array) -> Array:
    """One T x T matrix times every area's series."""
    return (matrix @ Z.reshape(len(Z), -1)).reshape(Z.shape)


def inner(A: Array, B: Array) -> Array:
    """A'B: the products of their columns, summed over all cells."""
    return (A @ B.mT).sum(axis=0)
