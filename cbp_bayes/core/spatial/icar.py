"""The intrinsic conditional autoregression of the BYM2 model, in sparse form.

Each connected part of the map sums to zero, and is scaled so that the geometric mean of its areas'
variances is 1. An island is N(0, 1). That is the advice of Freni-Sterrantino, Ventrucci and Rue.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from cbp_bayes.core.arrays import Array, Index, blocks

#: A larger part is scaled by the variances of this many of its areas, evenly spaced. Each takes
#: a sparse solve.
_MEASURED = 4000


def _pseudo_inverse(links: sparse.csr_array, component: Index) -> Callable[[Array], Array]:
    """Multiplication of columns by the generalised inverse of the graph's Laplacian.

    Each part is tied down at one area, which makes the matrix regular, and is centred afterwards.
    """
    share = 1 / np.bincount(component)[component]
    means = sparse.csr_array((share, (component, np.arange(len(component)))))
    tied = np.zeros(len(component))
    tied[np.unique(component, return_index=True)[1]] = 1
    factor = splu(
        sparse.csc_array(laplacian(links) + sparse.diags_array(tied)),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )

    def solve(columns: Array) -> Array:
        solution = factor.solve(columns - (means @ columns)[component])
        return solution - (means @ solution)[component]

    return solve


def _scales(links: sparse.csr_array, component: Index) -> Array:
    """The geometric mean of the unscaled variances in each part."""
    sizes = np.bincount(component)
    measured = np.minimum(sizes, _MEASURED)
    order = np.argsort(component, kind="stable")
    starts = np.cumsum(sizes) - sizes
    solve = _pseudo_inverse(links, component)
    total = np.zeros(len(sizes))
    # Parts do not touch, so one column serves an area of each.
    for turns in blocks(int(measured.max()), len(component), least=8):
        part, column = np.nonzero(np.arange(turns.start, turns.stop) < measured[:, None])
        area = order[starts[part] + (turns.start + column) * sizes[part] // measured[part]]
        units = np.zeros((len(component), turns.stop - turns.start))
        units[area, column] = 1
        variance = np.where(sizes[part] > 1, solve(units)[area, column], 1)
        np.add.at(total, part, np.log(variance))
    return np.exp(total / measured)


@dataclass(frozen=True)
class Icar:
    """A raw variable whose parts each have a N(0, 1 / size) mean. The effect leaves that out."""

    first: Index  # of each pair
    second: Index
    weight: Array  # each pair's precision
    component: Index

    @classmethod
    def of(cls, links: sparse.csr_array, component: Index) -> "Icar":
        first, second = sparse.triu(links).nonzero()
        return cls(first, second, _scales(links, component)[component[first]], component)

    @property
    def sizes(self) -> Index:
        return np.bincount(self.component)

    @property
    def links(self) -> sparse.csr_array:
        shape = (len(self.component),) * 2
        upper = sparse.csr_array((self.weight, (self.first, self.second)), shape=shape)
        return sparse.csr_array(upper + upper.T)

    @property
    def precision(self) -> Array:
        """Of each area's effect, given all the others."""
        return self.links.sum(axis=1) + (self.sizes == 1)[self.component]

    def conditional_mean(self, effect: Array) -> Array:
        """The mean of each area's effect given all the others, for (draws, areas)."""
        return effect @ self.links / self.precision

    def simulate(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the raw variable, as (count, areas)."""
        steps = np.sqrt(self.weight)[:, None] * rng.standard_normal((len(self.weight), count))
        net_steps = np.zeros((len(self.component), count))
        np.add.at(net_steps, self.first, steps)
        np.add.at(net_steps, self.second, -steps)
        means = rng.standard_normal((len(self.sizes), count)) / np.sqrt(self.sizes)[:, None]
        solve = _pseudo_inverse(self.links, self.component)
        return (solve(net_steps) + means[self.component]).T
