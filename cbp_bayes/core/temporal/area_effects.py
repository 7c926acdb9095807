"""The area effects: independent, or a simultaneous autoregression over neighbours.

They are v = S w, with S diagonal and w of precision Q: the identity, or (I - rho W)'(I - rho W).
Data that give v the precisions d give w the precision N = Q + S^2 d, which stays finite at S = 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.spatial.sar import Autoregression
from cbp_bayes.core.spatial.sparse_factor import LARGEST_DENSE, Factor
from cbp_bayes.core.temporal.grid import PanelGrid


@dataclass(frozen=True)
class IndependentAreaEffects:
    """N is diagonal. Rows hold one value for each area."""

    added: Array  # S^2 d

    def solve(self, rows: Array) -> Array:
        """N^-1 times each row."""
        return rows / (1 + self.added)

    def to_shocks(self, rows: Array) -> Array:
        """The independent shocks that give these w."""
        return rows

    def from_shocks(self, rows: Array) -> Array:
        """The w that these shocks give."""
        return rows

    def log_determinant(self) -> float:
        """log |N| less log |Q|."""
        return float(np.log1p(self.added).sum())

    def trace(self, weights: Array) -> float:
        """The weighted sum of the diagonal of N^-1."""
        return float(self.solve(weights).sum())

    def diagonals(self, middle: Array) -> tuple[Array, Array]:
        """The diagonals of N^-1 and of N^-1 diag(middle) N^-1."""
        return 1 / (1 + self.added), middle / (1 + self.added) ** 2

    def prior_variance(self) -> Array:
        """The diagonal of Q^-1."""
        return np.ones(len(self.added))


@dataclass(frozen=True)
class SpatialAreaEffects:
    """N is sparse. The methods are those of `IndependentAreaEffects`."""

    added: Array
    autoregression: Autoregression
    rho: float

    @cached_property
    def _factor(self) -> Factor:
        return self.autoregression.factor(self.rho, self.added)

    def solve(self, rows: Array) -> Array:
        return np.ascontiguousarray(self._factor.solve(rows.T).T)

    def to_shocks(self, rows: Array) -> Array:
        return rows - self.rho * (self.autoregression.weights @ rows.T).T

    def from_shocks(self, rows: Array) -> Array:
        return np.ascontiguousarray(self.autoregression.spread(self.rho, rows.T).T)

    def log_determinant(self) -> float:
        return self._factor.log_determinant() - self.autoregression.log_determinant(self.rho)

    def trace(self, weights: Array) -> float:
        if len(weights) <= LARGEST_DENSE:
            return float(self.diagonals(weights)[0] @ weights)
        # A complex step must stay tiny, so the weights are scaled to at most 1.
        largest = float(weights.max()) or 1.0
        return largest * self.autoregression.factor(self.rho, self.added, weights / largest).trace()

    def diagonals(self, middle: Array) -> tuple[Array, Array]:
        return self._factor.diagonals(middle)

    def prior_variance(self) -> Array:
        zeros = np.zeros(len(self.added))
        return self.autoregression.factor(self.rho, zeros).diagonals(zeros)[0]


def joined_variance(grid: PanelGrid, rho: float) -> float:
    """The expected variance of w among the areas that have neighbours, before any data.

    It is taken about their own mean. As rho nears 1 that mean varies without bound, but an
    intercept absorbs it.
    """
    joined = (~grid.islands).astype(float)
    count = joined.sum()
    if grid.autoregression is None or count < 2:
        return 1.0
    prior = SpatialAreaEffects(np.zeros(len(joined)), grid.autoregression, rho)
    of_mean = prior.solve(joined[None])[0] @ joined / count
    return float((prior.trace(joined) - of_mean) / (count - 1))
