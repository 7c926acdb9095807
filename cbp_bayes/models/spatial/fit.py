"""The spatial model's fitted parameters, and what its estimates and its draws both need."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.cbp.compression import make_design, rough_fit, stable_basis
from cbp_bayes.core.cbp.fit import Problem, tau2_ceiling
from cbp_bayes.core.spatial.sar import Lattice, Levels
from cbp_bayes.core.spatial.search import SHOCK_ADJUSTED, fit_rho
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import Graph
from cbp_bayes.progress import progress


def search(lattice: Lattice, y: Array, method: str) -> tuple[float, float, float, Array]:
    """Rho, tau^2, alpha, and the coefficients of the lattice's basis."""
    basis, variance = lattice.basis, lattice.variance
    alike = "eblup-adjusted" if method == SHOCK_ADJUSTED else method
    rough, ceiling = rough_fit(basis, variance, y), tau2_ceiling(y, basis, variance, alike)
    plain = float(Problem.of(make_design(basis, variance), y).fit(alike).tau2[0])
    with progress("Fitting the spatial model", total=1) as advance:
        found = fit_rho(lattice, y - basis @ rough, method, ceiling, plain, advance)
    return found[0], found[1], found[2], rough + found[3:]


@dataclass(frozen=True)
class SpatialFit:
    """One method's parameters for one data set."""

    areas: AreaData
    method: str
    graph: Graph
    lattice: Lattice
    to_beta: Array
    beta: Array
    alpha: float  # as in `System.sums`
    rho: float
    tau2: float

    @classmethod
    def of(cls, areas: AreaData, method: str, graph: Graph, variance: Array) -> Self:
        seen = areas.sampled
        basis, to_beta = stable_basis(areas.X[seen], variance[seen])
        lattice = Lattice(graph.weights, seen, basis, variance[seen])
        rho, tau2, alpha, found = search(lattice, areas.y[seen], method)
        return cls(areas, method, graph, lattice, to_beta, to_beta @ found, alpha, rho, tau2)

    @cached_property
    def residual(self) -> Array:
        """Of the sampled areas, from the fitted regression."""
        return self.lattice.seen(self.areas.y - self.areas.X @ self.beta)

    @cached_property
    def basis(self) -> Array:
        """The lattice's basis, for all the areas."""
        return self.areas.X @ self.to_beta

    @cached_property
    def cut_off(self) -> Mask:
        """The areas that no chain of neighbours joins to a sampled one."""
        return ~np.isin(self.graph.component, self.graph.component[self.areas.sampled])

    @cached_property
    def levels(self) -> Levels:
        return Levels.of(self.lattice, self.basis)

    @cached_property
    def ran_away(self) -> bool:
        return self.levels.ran_away(self.lattice, self.rho, self.residual)

    @property
    def scatter(self) -> float:
        """The effects' average variance about the regression."""
        return self.tau2 * self.lattice.scatter(self.rho)
