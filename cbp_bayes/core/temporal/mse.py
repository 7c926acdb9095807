"""Each cell's variances and shrinkage, which a fit needs once. Arrays are (T, K)."""

from functools import cached_property

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.temporal.covariance import Covariance
from cbp_bayes.core.temporal.grid import across_periods, inner, squares_by_area


class CellMoments(Covariance):
    """A covariance that also gives the diagonals of its matrices.

    With a the solved loading, V^-1 is C^-1 less a N^-1 a', so its diagonal blocks need only the
    diagonal of N^-1.
    """

    @cached_property
    def _C_inverse(self) -> Array:
        """Each area's C^-1, as (T, T, K)."""
        periods, areas = self.grid.variance.shape
        identity = np.broadcast_to(np.eye(periods)[:, :, None], (periods, periods, areas))
        return self.ar1.back_solve(self.ar1.whiten(identity))

    @cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        """The diagonals of N^-1 and of N^-1 a'a N^-1."""
        return self.area_effects.diagonals(squares_by_area(self.solved_loading))

    @property
    def effect_variance(self) -> Array:
        """The variance of v + u in each area, before any data."""
        return self.ar1_variance + self.area_sd**2 * self.area_effects.prior_variance()

    @property
    def shrinkage(self) -> Array:
        """The diagonal of B: how much of a change in its own direct estimate a cell ignores."""
        a = self.solved_loading
        without_v = self.grid.times_sigma(self._C_inverse).diagonal().T
        B = without_v - (self.grid.times_sigma(a) * a)[:, 0] * self._diagonals[0]
        return np.where(self.grid.sampled, B, 1)

    @cached_property
    def conditional_variance(self) -> Array:
        """The variance of theta given y, at known parameters."""
        R = self.autocorrelation
        explained = np.einsum("tsk,ts->tk", across_periods(R, self._C_inverse), R)
        given_v = self.ar1_variance - self.ar1_variance**2 * explained
        slope_in_w = self.area_sd - self.ar1_variance * (R @ self.solved_loading[:, 0])
        return np.maximum(given_v + slope_in_w**2 * self._diagonals[0], 0)

    def regression_variance(self) -> Array:
        """What the error in the GLS beta adds."""
        X = self.grid.X
        BX = X - self.effects(X)
        return np.einsum("tpk,tpk->tk", np.linalg.inv(self.whiten(X).gram) @ BX, BX)

    def alpha(self, bpe_weight: float) -> float:
        """The paper's alpha for weights V^-1 + bpe_weight B'B: the first's share of the trace."""
        a = self.solved_loading
        w_variance, sandwich = self._diagonals
        B_without_v = self.grid.times_sigma(self._C_inverse)
        sigma_a = self.grid.times_sigma(a)
        mle = np.trace(self._C_inverse).sum() - squares_by_area(a) @ w_variance
        cross = np.einsum("tk,tsk,sk->k", sigma_a[:, 0], B_without_v, a[:, 0]) @ w_variance
        bpe = np.vdot(B_without_v, B_without_v) - 2 * cross + squares_by_area(sigma_a) @ sandwich
        return float(mle / (mle + bpe_weight * bpe))

    def _information(self, V_inverse: Array, slopes: list[Array]) -> Array:
        """The restricted likelihood's information, given the slopes of G in its parameters."""
        VX = self.solve(self.grid.X)
        covariance = np.linalg.inv(inner(VX, self.grid.X))
        SVX = [across_periods(slope, VX) for slope in slopes]
        VSVX = [self.solve(Z) for Z in SVX]
        VS = [V_inverse @ slope for slope in slopes]
        forms = [covariance @ inner(VX, Z) for Z in SVX]
        information = np.empty((len(slopes), len(slopes)))
        for i, j in np.ndindex(information.shape):
            traces = np.einsum("kst,kts->", VS[i], VS[j]) + np.vdot(forms[i], forms[j].T)
            information[i, j] = traces / 2 - np.vdot(covariance, inner(SVX[i], VSVX[j]))
        return information

    def parameter_variance(self, with_rho: bool) -> Array:
        """What the error in REML's variances and rho adds, for independent area effects.

        It is Prasad and Rao's third term: the gradient of the predictor, against the inverse of
        the restricted likelihood's information.
        """
        parameters = self.parameters
        a = self.solved_loading[:, 0].T
        correction = a[:, :, None] * a[:, None] * self._diagonals[0][:, None, None]
        V_inverse = self._C_inverse.transpose(2, 0, 1) - correction
        G = parameters.area_variance + parameters.ar1_variance * self.autocorrelation
        slopes = [np.ones(G.shape), self.autocorrelation]
        if with_rho and parameters.ar1_variance > 0:
            lags = self.grid.lags
            rho = parameters.rho or 1e-12  # a lag below 1 would give an infinite slope at 0
            slopes.append(lags * rho ** np.where(lags > 0, lags - 1, 0))
        information = self._information(V_inverse, slopes)
        scale = np.sqrt(np.abs(information.diagonal()))
        values, vectors = np.linalg.eigh(information / scale / scale[:, None])
        identified = values > 1e-12
        B = np.eye(len(G)) - G @ V_inverse
        variance = np.zeros(a.shape)
        for direction in (vectors[:, identified] / np.sqrt(values[identified]) / scale[:, None]).T:
            gradient = B @ np.tensordot(direction, slopes, 1)
            variance += np.einsum("kts,kts->kt", gradient @ V_inverse, gradient)
        return variance.T
