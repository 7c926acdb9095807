"""Each area's series without its lasting effect: u + e, whose covariance is C = L L'.

Both forms give L^-1 Z and its transpose, with zeros in the cells that have no estimate.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.temporal.grid import Grid


@dataclass(frozen=True)
class Markov:
    """With independent errors, a Kalman filter whitens all areas at once, in T steps."""

    grid: Grid
    decay: Array  # (T,) of u from each period to the next
    gain: Array  # (T, K)
    root: Array  # (T, K), one over the sd of each forecast's error

    @classmethod
    def of(cls, grid: Grid, moving: Array, rho: float) -> Self:
        decay = np.append(rho ** np.diff(grid.positions), 0)
        fresh, variance = (1 - decay**2)[:, None] * moving, np.empty(grid.noise.shape)
        noise = np.where(grid.seen, grid.noise, np.inf)
        precision, variance[0] = 1 / noise, moving
        for t, before in enumerate(variance[:-1]):
            variance[t + 1] = decay[t] ** 2 * before / (1 + before * precision[t]) + fresh[t]
        inverse = 1 / (variance + noise)
        return cls(grid, decay, decay[:, None] * variance * inverse, np.sqrt(inverse))

    def whiten(self, Z: Array) -> Array:
        found, forecast = np.empty(Z.shape), np.zeros(Z.shape[1:])
        for t, error in enumerate(found):
            np.subtract(Z[t], forecast, out=error)
            forecast *= self.decay[t]
            forecast += self.gain[t] * error
            error *= self.root[t]
        return found

    def back(self, white: Array) -> Array:
        found, later = white * self.root[:, None], np.zeros(white.shape[1:])
        for t in reversed(range(len(found))):
            found[t] -= self.gain[t] * later
            later *= self.decay[t]
            later += found[t]
        return found

    def log_determinant(self) -> float:
        return -2 * float(np.log(self.root[self.grid.seen]).sum())

    def shrunk_noise(self) -> float:
        """The trace of Sigma C^-1 Sigma."""
        inverse, kept = self.root**2, (self.decay[:, None] - self.gain) ** 2
        later = np.zeros(inverse.shape)
        for t in reversed(range(1, len(later))):
            later[t - 1] = inverse[t] + kept[t] * later[t]
        return float(np.vdot(inverse + self.gain**2 * later, self.grid.noise**2))


@dataclass(frozen=True)
class Dense:
    """With correlated errors, each area has its own T x T factor."""

    grid: Grid
    inverse: Array  # (K, T, T), L^-1

    @classmethod
    def of(cls, grid: Grid, moving: Array, rho: float) -> Self:
        seen, diagonal = grid.seen.T, np.arange(len(grid.noise))
        blocks = moving[:, None, None] * rho**grid.lags
        blocks += grid.noise_blocks
        if not seen.all():
            blocks *= seen[:, :, None] & seen[:, None]
            blocks[:, diagonal, diagonal] += ~seen
        root = np.ascontiguousarray(np.linalg.cholesky(blocks).transpose(1, 2, 0))
        inverse = np.zeros(root.shape)
        for t in diagonal:
            inverse[t, t] = 1 / root[t, t]
            inverse[t, :t] = np.einsum("sk,sjk->jk", root[t, :t], inverse[:t, :t]) / -root[t, t]
        inverse *= grid.seen[:, None]
        return cls(grid, np.ascontiguousarray(inverse.transpose(2, 0, 1)))

    def whiten(self, Z: Array) -> Array:
        return _by_area(self.inverse, Z)

    def back(self, white: Array) -> Array:
        return _by_area(self.inverse.mT, white)

    def log_determinant(self) -> float:
        return -2 * float(np.log(self.inverse.diagonal(0, 1, 2)[self.grid.seen.T]).sum())

    def shrunk_noise(self) -> float:
        half = self.inverse @ self.grid.noise_blocks
        return float(np.vdot(half, half))


def _by_area(blocks: Array, Z: Array) -> Array:
    series = np.ascontiguousarray(Z.transpose(2, 0, 1))
    return np.ascontiguousarray((blocks @ series).transpose(1, 2, 0))
