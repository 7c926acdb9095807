"""Each area's series without its area effect: u + e, whose covariance is C = L L'.

Both forms multiply by L^-1 and by its transpose, with zeros in the cells that have no estimate.
"""

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.temporal.grid import PanelGrid


class KalmanFilter:
    """With independent errors, a Kalman filter whitens all areas at once, in T steps."""

    def __init__(self, grid: PanelGrid, ar1_variance: Array, rho: float) -> None:
        decay = np.append(rho ** np.diff(grid.positions), 0)
        innovation = (1 - decay**2)[:, None] * ar1_variance
        sigma2 = np.where(grid.sampled, grid.variance, np.inf)
        precision = 1 / sigma2
        # The variance of u in each period, given the periods before it.
        variance = np.empty(sigma2.shape)
        variance[0] = ar1_variance
        for t, before in enumerate(variance[:-1]):
            variance[t + 1] = decay[t] ** 2 * before / (1 + before * precision[t]) + innovation[t]
        forecast_precision = 1 / (variance + sigma2)
        self.grid = grid
        self.decay = decay  # (T,) of u from each period to the next
        self.gain = decay[:, None] * variance * forecast_precision  # (T, K)
        self.inverse_sd = np.sqrt(forecast_precision)  # (T, K) of each forecast's error

    def whiten(self, Z: Array) -> Array:
        """L^-1 Z."""
        white = np.empty(Z.shape)
        forecast = np.zeros(Z.shape[1:])
        for t, error in enumerate(white):
            np.subtract(Z[t], forecast, out=error)
            forecast *= self.decay[t]
            forecast += self.gain[t] * error
            error *= self.inverse_sd[t]
        return white

    def back_solve(self, white: Array) -> Array:
        """L^-T times the whitened columns, so that this after `whiten` gives C^-1 Z."""
        solved = white * self.inverse_sd[:, None]
        later = np.zeros(white.shape[1:])
        for t in reversed(range(len(solved))):
            solved[t] -= self.gain[t] * later
            later *= self.decay[t]
            later += solved[t]
        return solved

    def log_determinant(self) -> float:
        """log |C|."""
        return -2 * float(np.log(self.inverse_sd[self.grid.sampled]).sum())

    def shrunk_noise(self) -> float:
        """The trace of Sigma C^-1 Sigma."""
        precision = self.inverse_sd**2
        carried = (self.decay[:, None] - self.gain) ** 2
        later = np.zeros(precision.shape)
        for t in reversed(range(1, len(later))):
            later[t - 1] = precision[t] + carried[t] * later[t]
        return float(np.vdot(precision + self.gain**2 * later, self.grid.variance**2))


class BlockCholesky:
    """With correlated errors, each area has its own T x T factor. The methods are the filter's."""

    def __init__(self, grid: PanelGrid, ar1_variance: Array, rho: float) -> None:
        sampled = grid.sampled.T
        periods = np.arange(len(grid.positions))
        C = ar1_variance[:, None, None] * rho**grid.lags
        C += grid.sigma_blocks
        if not sampled.all():
            C *= sampled[:, :, None] & sampled[:, None]
            C[:, periods, periods] += ~sampled
        # Forward substitution, for all areas at once.
        L = np.ascontiguousarray(np.linalg.cholesky(C).transpose(1, 2, 0))
        inverse = np.zeros(L.shape)
        for t in periods:
            inverse[t, t] = 1 / L[t, t]
            inverse[t, :t] = np.einsum("sk,sjk->jk", L[t, :t], inverse[:t, :t]) / -L[t, t]
        inverse *= grid.sampled[:, None]
        self.grid = grid
        self.inverse = np.ascontiguousarray(inverse.transpose(2, 0, 1))  # (K, T, T), L^-1

    def whiten(self, Z: Array) -> Array:
        return _by_area(self.inverse, Z)

    def back_solve(self, white: Array) -> Array:
        return _by_area(self.inverse.mT, white)

    def log_determinant(self) -> float:
        return -2 * float(np.log(self.inverse.diagonal(0, 1, 2)[self.grid.sampled.T]).sum())

    def shrunk_noise(self) -> float:
        white = self.inverse @ self.grid.sigma_blocks
        return float(np.vdot(white, white))


def _by_area(blocks: Array, Z: Array) -> Array:
    """Each area's own T x T block times its series."""
    series = np.ascontiguousarray(Z.transpose(2, 0, 1))
    return np.ascontiguousarray((blocks @ series).transpose(1, 2, 0))
