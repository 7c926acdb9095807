"""An autoregression in which islands vary as much as the areas that have neighbours.

In a plain autoregression an island's effect is its own shock, of variance tau^2, while a joined
area's gathers the shocks of all around it. At a high rho the island would be shrunk far too much.
Here its variance is tau^2 times the joined areas' gain at that rho, as in the scaling of BYM2.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.core.spatial.sar import Lattice
from cbp_bayes.core.spatial.sparse_factor import Factor

#: The areas of a smaller component count as islands. Each of them has so few others to average over
#: that the autoregression makes them far more alike than neighbours on a map are.
SMALLEST_COMPONENT = 5


@dataclass(frozen=True)
class IslandLattice(Lattice):
    """A lattice whose islands' shocks have their variances multiplied by `gain`."""

    _gains: dict[float, float] = field(default_factory=dict, init=False)

    @cached_property
    def islands(self) -> Mask:
        return self.weights.sum(axis=1) == 0

    @cached_property
    def _joined_basis(self) -> Array:
        """An orthonormal basis of the regression in the joined sampled areas, and 0 elsewhere."""
        return orth(self.all_rows(self.basis) * ~self.islands[:, None], rcond=1e-8)

    def gain(self, rho: float) -> float:
        """The joined sampled areas' variance about their regression, over its value at rho = 0."""
        joined = self.sampled & ~self.islands
        basis = self._joined_basis
        if joined.sum() <= basis.shape[1]:
            return 1.0
        if rho not in self._gains:
            factor = super().factor(rho, np.zeros(len(joined)), joined, traced=True)
            total = factor.trace() - np.sum(basis * factor.solve(basis))
            one_minus_leverage = joined - np.sum(basis**2, axis=1)
            self._gains[rho] = total / np.sum(one_minus_leverage / self.shock_precision)
        return self._gains[rho]

    def shock_precision_at(self, rho: float) -> Array:
        return self.shock_precision / np.where(self.islands, self.gain(rho), 1)

    def factor(
        self, rho: float, added: Array, trace_weights: Any = None, traced: bool = False
    ) -> Factor:
        # An island's row of Q holds only its shock's precision, on the diagonal.
        change = self.shock_precision_at(rho) - self.shock_precision
        return super().factor(rho, added + change, trace_weights, traced)

    def spread(self, rho: float, shocks: Array) -> Array:
        effects = super().spread(rho, shocks)
        effects[self.islands] *= np.sqrt(self.gain(rho))
        return effects

    def log_determinant(self, rho: float) -> float:
        return super().log_determinant(rho) - self.islands.sum() * np.log(self.gain(rho))


def without_small_components(
    weights: sparse.csc_array, component: Index, sampled: Mask
) -> sparse.csc_array:
    """The weights, with the areas of small components made islands.

    Where those hold most of the sampled areas that have neighbours, it is they that determine rho,
    and they stay as they are.
    """
    size = np.bincount(component)[component]
    joined = size >= SMALLEST_COMPONENT
    if 2 * np.sum(sampled & joined) < np.sum(sampled & (size > 1)):
        return weights
    return sparse.csc_array(sparse.diags_array(joined.astype(float)) @ weights)


def with_islands(lattice: Lattice, component: Index) -> Lattice:
    """The lattice with its islands scaled, if it has any."""
    weights = without_small_components(lattice.weights, component, lattice.sampled)
    if weights.sum(axis=1).all():
        return lattice
    rows = lattice.sampled, lattice.basis, lattice.variance
    return IslandLattice(weights, *rows, shock_variance=lattice.shock_variance)
