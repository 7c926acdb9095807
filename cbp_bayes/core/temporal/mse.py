"""Each cell's variances and shrinkage, which a fit needs once. Arrays are (T, K)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.temporal.covariance import Covariance
from cbp_bayes.core.temporal.grid import across_periods, inner


@dataclass(frozen=True)
class Errors:
    """V^-1 is C^-1 less pull N^-1 pull', so its diagonal blocks need only the diagonal of N^-1."""

    at: Covariance

    @cached_property
    def _inverse(self) -> Array:
        """Each area's C^-1, as (T, T, K)."""
        periods, areas = self.at.grid.noise.shape
        identity = np.broadcast_to(np.eye(periods)[:, :, None], (periods, periods, areas))
        return self.at.chain.back(self.at.chain.whiten(identity))

    @cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        return self.at.lasting.diagonals((self.at.pull**2).sum(axis=(0, 1)))

    @property
    def effect_variance(self) -> Array:
        """Of v + u in each area, before any data."""
        return self.at.moving + self.at.lasting_sd**2 * self.at.lasting.prior_variance()

    @property
    def shrinkage(self) -> Array:
        """The diagonal of B: how much of a change in its own direct estimate a cell ignores."""
        grid, pull = self.at.grid, self.at.pull
        own = grid.times_noise(self._inverse).diagonal().T
        found = own - (grid.times_noise(pull) * pull)[:, 0] * self._diagonals[0]
        return np.where(grid.seen, found, 1)

    @cached_property
    def conditional_variance(self) -> Array:
        """Of theta given y, at known parameters."""
        at = self.at
        explained = np.einsum("tsk,ts->tk", across_periods(at.decay, self._inverse), at.decay)
        reach = at.lasting_sd - at.moving * (at.decay @ at.pull[:, 0])
        found = at.moving - at.moving**2 * explained + reach**2 * self._diagonals[0]
        return np.maximum(found, 0)

    def regression_variance(self) -> Array:
        """What the error in the GLS beta adds."""
        X = self.at.grid.X
        left = X - self.at.effects(X)
        return np.einsum("tpk,tpk->tk", np.linalg.inv(self.at.whiten(X).gram) @ left, left)

    def alpha(self, bpe: float) -> float:
        """The paper's alpha for weights V^-1 + bpe B'B: the first one's share of the trace."""
        grid, pull, (variance, twice) = self.at.grid, self.at.pull, self._diagonals
        left, through = grid.times_noise(self._inverse), grid.times_noise(pull)
        mle = np.trace(self._inverse).sum() - (pull**2).sum(axis=(0, 1)) @ variance
        cross = np.einsum("tk,tsk,sk->k", through[:, 0], left, pull[:, 0]) @ variance
        squares = np.vdot(left, left) - 2 * cross + (through**2).sum(axis=(0, 1)) @ twice
        return float(mle / (mle + bpe * squares))

    def parameter_variance(self, with_rho: bool) -> Array:
        """What the error in REML's variances and rho adds, for independent lasting effects.

        It is Prasad and Rao's third term: the gradient of the predictor, against the inverse of
        the restricted likelihood's information.
        """
        at, grid, pull = self.at, self.at.grid, self.at.pull[:, 0].T
        inverse = self._inverse.transpose(2, 0, 1)
        inverse = inverse - pull[:, :, None] * pull[:, None] * self._diagonals[0][:, None, None]
        G = at.parameters.lasting + at.parameters.moving * at.decay
        slopes = [np.ones(G.shape), at.decay]
        if with_rho and at.parameters.moving > 0:
            rho = at.parameters.rho or 1e-12
            slopes.append(grid.lags * rho ** np.where(grid.lags > 0, grid.lags - 1, 0))
        VX = at.solve(grid.X)
        covariance = np.linalg.inv(inner(VX, grid.X))
        moved = [across_periods(slope, VX) for slope in slopes]
        forms, solved = [covariance @ inner(VX, m) for m in moved], [at.solve(m) for m in moved]
        turned, pairs = [inverse @ slope for slope in slopes], np.ndindex(len(slopes), len(slopes))
        information = np.empty((len(slopes), len(slopes)))
        for i, j in pairs:
            total = np.einsum("kst,kts->", turned[i], turned[j]) + np.vdot(forms[i], forms[j].T)
            information[i, j] = total / 2 - np.vdot(covariance, inner(moved[i], solved[j]))
        scale = np.sqrt(np.abs(information.diagonal()))
        values, vectors = np.linalg.eigh(information / scale / scale[:, None])
        kept = values > 1e-12
        left, found = np.eye(len(G)) - G @ inverse, np.zeros(pull.shape)
        for direction in (vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]).T:
            gradient = left @ np.tensordot(direction, slopes, 1)
            found += np.einsum("kts,kts->kt", gradient @ inverse, gradient)
        return found.T
