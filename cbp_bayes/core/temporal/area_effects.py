"""The lasting effects: independent, or a simultaneous autoregression over neighbours.

They are v = S w, with S diagonal and w of precision Q: the identity, or (I - rho W)'(I - rho W).
Data that give v the precisions d give w the precision N = Q + S^2 d, which stays finite at S = 0.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.spatial.sparse_factor import SMALL, Factor, Pattern, factorise


@dataclass(frozen=True)
class Neighbourhood:
    """Row-standardised weights."""

    weights: sparse.csc_array
    _determinants: dict[float, float] = field(default_factory=dict, repr=False)

    @cached_property
    def pattern(self) -> Pattern:
        W, size = self.weights, self.weights.shape[0]
        return Pattern.of([sparse.eye_array(size), -W - W.T, W.T @ W], np.ones(size))

    def filter(self, rho: float) -> Any:
        """The factors of I - rho W."""
        return factorise(sparse.eye_array(self.weights.shape[0], format="csc") - rho * self.weights)

    def log_determinant(self, rho: float) -> float:
        """log |Q|."""
        if rho not in self._determinants:
            self._determinants[rho] = 2 * np.log(self.filter(rho).U.diagonal()).sum()
        return self._determinants[rho]


@dataclass(frozen=True)
class Apart:
    """Independent lasting effects, for which N is diagonal. Rows hold one value for each area."""

    added: Array  # S^2 d

    def solve(self, rows: Array) -> Array:
        """N^-1 times each row."""
        return rows / (1 + self.added)

    def shocks(self, rows: Array) -> Array:
        """The independent shocks that give these w."""
        return rows

    def spread(self, rows: Array) -> Array:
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
class Linked:
    """Spatial lasting effects, for which N is sparse. Its methods are those of `Apart`."""

    added: Array
    neighbourhood: Neighbourhood
    rho: float

    @cached_property
    def _factor(self) -> Factor:
        return self.neighbourhood.pattern.factor(self.rho ** np.arange(3), self.added)

    def solve(self, rows: Array) -> Array:
        return np.ascontiguousarray(self._factor.solve(rows.T).T)

    def shocks(self, rows: Array) -> Array:
        return rows - self.rho * (self.neighbourhood.weights @ rows.T).T

    def spread(self, rows: Array) -> Array:
        return np.ascontiguousarray(self.neighbourhood.filter(self.rho).solve(rows.T).T)

    def log_determinant(self) -> float:
        return self._factor.log_determinant() - self.neighbourhood.log_determinant(self.rho)

    def trace(self, weights: Array) -> float:
        if len(weights) <= SMALL:
            return float(self.diagonals(weights)[0] @ weights)
        largest = float(weights.max()) or 1.0
        pattern = replace(self.neighbourhood.pattern, marked=weights / largest)
        return largest * pattern.factor(self.rho ** np.arange(3), self.added, True).trace()

    def diagonals(self, middle: Array) -> tuple[Array, Array]:
        return self._factor.diagonals(middle)

    def prior_variance(self) -> Array:
        nothing = np.zeros(len(self.added))
        return replace(self, added=nothing).diagonals(nothing)[0]
