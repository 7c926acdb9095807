"""The data and the parameters of the model

    y_kt = x_kt'beta + v_k + u_kt + e_kt,

with an area effect v, an effect u that is a stationary AR(1), and sampling errors e.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.spatial.sar import Autoregression


@dataclass(frozen=True)
class Parameters:
    """The variances are a typical area's. Their powers are of the grid's `z` and `noise`."""

    area_variance: float  # variance of v, or of its shocks if it is spatial
    ar1_variance: float  # stationary variance of u
    rho: float  # autocorrelation of u over one step
    rho_space: float = 0.0
    area_power: float = 0.0
    ar1_power: float = 0.0
    period_power: float = 0.0  # of the period's spread, for both effects
    slope_ratio: float = 0.0  # the sd of a period's slope on size, over that of v + u
    island_ratio: float = 1.0  # what multiplies the variance of v in an area with no neighbours

    @classmethod
    def from_total(
        cls, total: float, decorrelation: float, one_minus_rho: float, *others: float
    ) -> Self:
        """From the variance of v + u, and 1 less its autocorrelation over one step."""
        ar1_share = min(decorrelation / one_minus_rho, 1.0)
        return cls(total * (1 - ar1_share), total * ar1_share, 1 - one_minus_rho, *others)

    @property
    def total_variance(self) -> float:
        return self.area_variance + self.ar1_variance

    @property
    def semivariance(self) -> float:
        """Half the variance of one step's change."""
        return self.ar1_variance * (1 - self.rho)


@dataclass(frozen=True)
class PanelGrid:
    """All that does not depend on y."""

    X: Array  # (T, p, K), well scaled; zero for absent cells
    variance: Array  # (T, K) of the sampling errors; zero for cells with no estimate
    positions: Array  # (T,) in steps
    correlation: Array | None  # (T, T) of the sampling errors, unless they are independent
    z: Array  # (K,) how small each area's samples are
    noise: Array  # (K,) the log of each area's typical sampling variance, centred
    spread: Array  # (T,) how widely each period's respondents differ
    autoregression: Autoregression | None  # of v, if it is spatial

    def scaled(self, power: float) -> tuple[Self, Array]:
        """The grid in units in which every period's effects vary alike, and those as (T, 1, 1)."""
        units = np.exp(power / 2 * self.spread)[:, None, None]
        if not power:
            return self, units
        return replace(self, X=self.X / units, variance=self.variance / units[:, 0] ** 2), units

    def log_jacobian(self, units: Array) -> float:
        """What a deviance in those units lacks."""
        return float(2 * self.sampled.sum(axis=1) @ np.log(units.ravel()))

    @cached_property
    def islands(self) -> Mask:
        """The areas that a spatial model gives no neighbours."""
        if self.autoregression is None:
            return np.zeros(len(self.z), dtype=bool)
        return self.autoregression.weights.sum(axis=1) == 0

    @cached_property
    def sampled(self) -> Mask:
        return self.variance > 0

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(self.variance)

    @cached_property
    def lags(self) -> Array:
        return np.abs(self.positions[:, None] - self.positions)

    @property
    def typical_gap(self) -> float:
        """The median number of steps from one period to the next."""
        return float(np.median(np.diff(self.positions)))

    @cached_property
    def sigma_blocks(self) -> Array:
        """Each area's Sigma, as (K, T, T), if the errors are correlated."""
        assert self.correlation is not None
        return self.sd.T[:, :, None] * self.sd.T[:, None] * self.correlation

    def times_sigma(self, Z: Array) -> Array:
        if self.correlation is None:
            return self.variance[:, None] * Z
        return self.sd[:, None] * across_periods(self.correlation, self.sd[:, None] * Z)

    def regression(self, beta: Array) -> Array:
        """X times each column of beta."""
        return beta.T @ self.X

    def simulate_errors(self, rng: np.random.Generator, count: int, sd: Array) -> Array:
        """Columns of sampling errors with these standard deviations."""
        errors: Array = rng.standard_normal((len(self.positions), count, len(self.z)))
        if self.correlation is not None:
            errors = across_periods(np.linalg.cholesky(self.correlation), errors)
        errors *= sd[:, None]
        return errors


def across_periods(matrix: Array, Z: Array) -> Array:
    """One T x T matrix times every area's series."""
    return (matrix @ Z.reshape(len(Z), -1)).reshape(Z.shape)


def inner(A: Array, B: Array) -> Array:
    """A'B: the products of their columns, summed over all cells."""
    return (A @ B.mT).sum(axis=0)


def squares_by_area(Z: Array) -> Array:
    return (Z**2).sum(axis=(0, 1))
