"""Pool any number of areas into a few dozen, with the same sums at every tau.

Each sum that a fit needs has the form sum_k f(variance_k, tau) z_k, where z is a product of
covariates and outcomes and f is smooth in the log of the variance. Areas are sorted into panels
of similar variance, and f is replaced by its polynomial through a panel's Chebyshev nodes. One
pass then moves every z onto the nodes, and no later step touches the areas again. A panel with
few distinct variances uses those as its nodes, which is exact.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from cbp_bayes.core.arrays import Array, Index, blocks, triangular_factor
from cbp_bayes.core.cbp.sums import Weighted
from cbp_bayes.core.risk import shrinkage

# With these two, each area's weight is reproduced to about 1e-10 relative at any tau.
_PANEL_WIDTH = 2.0
_NODES = 14
_POINTS = chebpts1(_NODES)
_TO_LAGRANGE = np.linalg.inv(chebvander(_POINTS, _NODES - 1)).T


@dataclass(frozen=True)
class _Panel:
    areas: slice
    nodes: Array
    span: tuple[float, float] | None  # centre and half-width of log variance; None if exact

    def shares(self, variance: Array) -> Array:
        """How much of each area goes to each node, as (nodes, areas)."""
        if self.span is None:
            return (self.nodes[:, None] == variance).astype(float)
        centre, half = self.span
        return _TO_LAGRANGE @ chebvander((np.log(variance) - centre) / half, _NODES - 1).T


def _panels(variance: Array) -> Iterator[_Panel]:
    start = 0
    while start < len(variance):
        stop = int(np.searchsorted(variance, variance[start] * np.exp(_PANEL_WIDTH)))
        members = variance[start:stop]
        steps = np.flatnonzero(np.diff(members))
        if len(steps) < _NODES:
            yield _Panel(slice(start, stop), np.append(members[steps], members[-1]), None)
        else:
            low, high = np.log(members[[0, -1]])
            centre, half = (low + high) / 2, max((high - low) / 2, 1e-6)
            yield _Panel(slice(start, stop), np.exp(centre + half * _POINTS), (centre, half))
        start = stop


def stable_basis(X: Array, variance: Array) -> tuple[Array, Array]:
    """Orthonormal columns Q = X T, and T.

    The columns are turned so that the noisiest areas load on the first ones only. The BPE
    weights can span sixteen orders of magnitude, and in this basis their Gram matrix is graded,
    so its small entries survive rounding.
    """
    to_beta = np.linalg.inv(triangular_factor(X))
    Q = X @ to_beta
    turn = np.linalg.svd(triangular_factor(Q * (variance / variance.max())[:, None]))[2].T
    return Q @ turn, to_beta @ turn


@dataclass(frozen=True)
class Design:
    """All that does not depend on y. Its areas are sorted by variance."""

    order: Index
    variance: Array
    basis: Array
    to_beta: Array
    panels: tuple[_Panel, ...]
    nodes: Array  # (M,)
    count: Array  # (M,)
    gram: Array  # (M, p, p)
    noise_count: Array  # the last two again, with each area times its noise variance
    noise_gram: Array


def _spread(
    panels: tuple[_Panel, ...], variance: Array, basis: Array, width: int
) -> Iterator[tuple[slice, slice, Array, Array]]:
    """Blocks of areas, with their nodes, their shares, and their shares times the basis."""
    first, p = 0, basis.shape[1]
    for panel in panels:
        nodes = slice(first, first + len(panel.nodes))
        first = nodes.stop
        for rows in blocks(panel.areas.stop, width + _NODES * p, panel.areas.start, least=128):
            shares = panel.shares(variance[rows])
            loads = shares[:, None, :] * np.ascontiguousarray(basis[rows].T)
            yield rows, nodes, shares, loads.reshape(-1, shares.shape[1])


def make_design(X: Array, variance: Array, noise: Array | None = None) -> Design:
    """Prepare covariates and variances for any number of fits.

    `noise` is the sampling variance that the risk estimate uses, where it differs from the
    working `variance` that sets the weights.
    """
    order = np.argsort(variance, kind="stable")
    variance = variance[order]
    basis, to_beta = stable_basis(X.take(order, axis=0), variance)
    panels = tuple(_panels(variance))
    nodes = np.concatenate([panel.nodes for panel in panels])

    def moments(factor: Array | None) -> tuple[Array, Array]:
        p = basis.shape[1]
        count, gram = np.zeros(len(nodes)), np.zeros((len(nodes), p, p))
        for rows, at, shares, loads in _spread(panels, variance, basis, p):
            if factor is not None:
                shares, loads = shares * factor[rows], loads * factor[rows]
            count[at] += shares.sum(axis=1)
            gram[at] += (loads @ basis[rows]).reshape(-1, p, p)
        return count, gram

    count, gram = moments(None)
    noisy = (count * nodes, gram * nodes[:, None, None]) if noise is None else moments(noise[order])
    return Design(order, variance, basis, to_beta, panels, nodes, count, gram, *noisy)


@dataclass(frozen=True)
class Pooled:
    """Outcomes pooled on a design's nodes: the `Source` of the independent-effects model."""

    design: Design
    cross: Array  # (M, p, R)
    square: Array  # (M, R)

    @property
    def shape(self) -> tuple[int, int, int]:
        return (*self.design.basis.shape, self.square.shape[1])

    @property
    def floor(self) -> float:
        return float(self.design.variance[0])

    def mle(self, tau2: Array, columns: Index) -> Weighted:
        return self._weighted(1 / (self.design.nodes + tau2[:, None]), tau2, columns)

    def bpe(self, tau2: Array, columns: Index) -> Weighted:
        return self._weighted(shrinkage(self.design.nodes, tau2[:, None]) ** 2, tau2, columns)

    def log_determinant(self, tau2: Array) -> Array:
        return np.log1p(tau2[:, None] / self.design.nodes) @ self.design.count

    def shrunk_noise(self, tau2: Array) -> Array:
        return shrinkage(self.design.nodes, tau2[:, None]) @ self.design.noise_count

    def _weighted(self, weights: Array, tau2: Array, columns: Index) -> Weighted:
        design = self.design
        return Weighted(
            gram=combine(weights, design.gram),
            cross=combine(weights, self.cross.take(columns, axis=2)),
            square=weights @ self.square.take(columns, axis=1),
            noise=combine(weights * shrinkage(design.nodes, tau2[:, None]), design.noise_gram),
            total=weights @ design.count,
        )


def combine(weights: Array, moments: Array) -> Array:
    """Weighted sums over the nodes: (..., M) and (M, a, b) give (..., a, b)."""
    flat = weights.reshape(-1, len(moments)) @ moments.reshape(len(moments), -1)
    return flat.reshape(weights.shape[:-1] + moments.shape[1:])


def pool(design: Design, outcomes: Callable[[slice], Array], columns: int) -> Pooled:
    """Pool data sets that are handed over block by block, in the design's order of areas.

    The outcomes should be residuals from a rough fit, or their sums of squares will cancel.
    """
    size, p = design.gram.shape[:2]
    cross, square = np.zeros((size, p, columns)), np.zeros((size, columns))
    for rows, at, shares, loads in _spread(design.panels, design.variance, design.basis, columns):
        y = outcomes(rows)
        cross[at] += (loads @ y).reshape(-1, p, columns)
        square[at] += shares @ (y * y)
    return Pooled(design, cross, square)


def rough_fit(basis: Array, variance: Array, y: Array) -> Array:
    """Coefficients close enough to every method's for the residuals to be small."""
    weighted = basis.T / (variance + np.median(variance))
    return np.linalg.solve(weighted @ basis, weighted @ y)


def pool_residuals(design: Design, y: Array) -> tuple[Pooled, Array]:
    """Pool the columns of y less a rough fit, and return that fit's coefficients too."""
    y = y.take(design.order, axis=0)
    rough = rough_fit(design.basis, design.variance, y)
    return pool(design, lambda rows: y[rows] - design.basis[rows] @ rough, y.shape[1]), rough
