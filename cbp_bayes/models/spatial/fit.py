"""The spatial model's fitted parameters, and what its estimates and its draws both need."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import eigh, norm

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.cbp.compression import make_design, rough_fit, stable_basis
from cbp_bayes.core.cbp.fit import Problem, tau2_ceiling
from cbp_bayes.core.spatial.sar import Lattice
from cbp_bayes.core.spatial.search import SHOCK_ADJUSTED, fit_rho
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import Graph
from cbp_bayes.progress import progress

#: The intercept counts as confounded with the effects if rho is above this,
_HIGH_RHO = 0.75
#: and the regression's level is this many residual standard deviations from the data's.
_FAR_LEVEL = 0.5


def fit_parameters(lattice: Lattice, y: Array, method: str) -> tuple[float, float, float, Array]:
    """Rho, tau^2, alpha, and the coefficients of the lattice's basis."""
    basis = lattice.basis
    variance = lattice.variance
    plain_method = "eblup-adjusted" if method == SHOCK_ADJUSTED else method
    plain_tau2 = Problem.of(make_design(basis, variance), y).fit(plain_method).tau2[0]
    ceiling = tau2_ceiling(y, basis, variance, plain_method)
    rough = rough_fit(basis, variance, y)
    with progress("Fitting the spatial model", total=1) as advance:
        best = fit_rho(lattice, y - basis @ rough, method, ceiling, plain_tau2, advance)
    return best[0], best[1], best[2], rough + best[3:]


@dataclass(frozen=True)
class SpatialFit:
    """One method's parameters for one data set."""

    areas: AreaData
    method: str
    graph: Graph
    lattice: Lattice
    to_beta: Array  # from the coefficients of the lattice's basis to those of X
    beta: Array
    alpha: float  # as in `System.sums`
    rho: float
    tau2: float

    @classmethod
    def of(cls, areas: AreaData, method: str, graph: Graph, variance: Array) -> Self:
        sampled = areas.sampled
        basis, to_beta = stable_basis(areas.X[sampled], variance[sampled])
        lattice = Lattice(graph.weights, sampled, basis, variance[sampled])
        rho, tau2, alpha, coefficients = fit_parameters(lattice, areas.y[sampled], method)
        return cls(areas, method, graph, lattice, to_beta, to_beta @ coefficients, alpha, rho, tau2)

    @cached_property
    def residual(self) -> Array:
        """The sampled areas' residuals from the fitted regression."""
        return self.lattice.sampled_rows(self.areas.y - self.areas.X @ self.beta)

    @cached_property
    def basis(self) -> Array:
        """The lattice's basis, for all the areas."""
        return self.areas.X @ self.to_beta

    @cached_property
    def cut_off(self) -> Mask:
        """The areas that no chain of neighbours joins to a sampled one."""
        return ~np.isin(self.graph.component, self.graph.component[self.areas.sampled])

    @cached_property
    def level_directions(self) -> Array:
        """The orthonormal directions of the regression that are constant in each connected region.

        As rho nears 1, a constant added to all the effects of a region costs almost nothing, so
        along these directions the coefficients are confounded with the effects.
        """
        W = self.lattice.weights
        differences = (self.basis - W @ self.basis)[W.sum(axis=1) > 0]
        values, directions = eigh(differences.T @ differences)
        return directions[:, values < 1e-12]

    def level(self, effects: Array) -> Array:
        """The change in the coefficients that takes the level out of the sampled areas' effects."""
        columns = self.lattice.basis @ self.level_directions
        return self.level_directions @ (columns.T @ effects)

    @cached_property
    def intercept_confounded(self) -> bool:
        """Whether a high rho has let the regression leave the data, and the effects make up for it.

        Areas that are joined to a sample do not notice. One that is cut off has only the
        regression, and would.
        """
        distance = norm(self.level(self.residual))
        spread = norm(self.lattice.ols_residual(self.residual))
        return self.rho > _HIGH_RHO and distance > _FAR_LEVEL * spread

    @property
    def effect_variance(self) -> float:
        """The effects' average variance about the regression."""
        return self.tau2 * self.lattice.effect_variance(self.rho)
