"""Compress any number of areas into a few dozen nodes, with the same sums at every tau.

Each sum that a fit needs has the form sum_k f(variance_k, tau) z_k, where z is a product of
covariates and outcomes and f is smooth in the log of the variance. Areas are sorted into bands
of similar variance, and f is replaced by its polynomial through a band's Chebyshev nodes. One
pass then moves every z onto the nodes, and no later step touches the areas again. A band with
few distinct variances uses those as its nodes, which is exact.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from cbp_bayes.core.arrays import Array, Index, blocks, triangular_factor
from cbp_bayes.core.cbp.sums import Weighted
from cbp_bayes.core.risk import shrinkage

#: A band's width in log variance, and its number of nodes. With these two, each area's weight is
#: reproduced to about 1e-10 relative at any tau.
_BAND_WIDTH = 2.0
_NODES = 14
_POINTS = chebpts1(_NODES)
_TO_LAGRANGE = np.linalg.inv(chebvander(_POINTS, _NODES - 1)).T


@dataclass(frozen=True)
class _Band:
    areas: slice
    nodes: Array
    span: tuple[float, float] | None  # centre and half-width of log variance; None if exact

    def shares(self, variance: Array) -> Array:
        """How much of each area goes to each node, as (nodes, areas)."""
        if self.span is None:
            return (self.nodes[:, None] == variance).astype(float)
        centre, half = self.span
        return _TO_LAGRANGE @ chebvander((np.log(variance) - centre) / half, _NODES - 1).T


def _bands(variance: Array) -> Iterator[_Band]:
    """Cut sorted variances into bands."""
    start = 0
    while start < len(variance):
        stop = int(np.searchsorted(variance, variance[start] * np.exp(_BAND_WIDTH)))
        members = variance[start:stop]
        steps = np.flatnonzero(np.diff(members))
        if len(steps) < _NODES:
            yield _Band(slice(start, stop), np.append(members[steps], members[-1]), None)
        else:
            low, high = np.log(members[[0, -1]])
            centre = (low + high) / 2
            # The nodes are kept apart when the variances differ only by rounding.
            half = max((high - low) / 2, 1e-6)
            yield _Band(slice(start, stop), np.exp(centre + half * _POINTS), (centre, half))
        start = stop


def _shares_by_block(
    bands: tuple[_Band, ...], variance: Array, basis: Array, width: int
) -> Iterator[tuple[slice, slice, Array, Array]]:
    """Blocks of areas, with their nodes, their shares, and their shares times the basis."""
    nodes = slice(0, 0)
    for band in bands:
        nodes = slice(nodes.stop, nodes.stop + len(band.nodes))
        for rows in blocks(band.areas.stop, width + _NODES * basis.shape[1], band.areas.start, 128):
            shares = band.shares(variance[rows])
            loadings = shares[:, None, :] * np.ascontiguousarray(basis[rows].T)
            yield rows, nodes, shares, loadings.reshape(-1, shares.shape[1])


def stable_basis(X: Array, variance: Array) -> tuple[Array, Array]:
    """Orthonormal columns Q = X T, and T.

    The columns are rotated so that the noisiest areas load on the first ones only. The BPE
    weights can span sixteen orders of magnitude, and in this basis their Gram matrix is graded,
    so its small entries survive rounding.
    """
    to_beta = np.linalg.inv(triangular_factor(X))
    Q = X @ to_beta
    rotation = np.linalg.svd(triangular_factor(Q * (variance / variance.max())[:, None])).Vh.T
    return Q @ rotation, to_beta @ rotation


def rough_fit(basis: Array, variance: Array, y: Array) -> Array:
    """Coefficients close enough to every method's for the residuals to be small."""
    weighted = basis.T / (variance + np.median(variance))
    return np.linalg.solve(weighted @ basis, weighted @ y)


@dataclass(frozen=True)
class Design:
    """All that does not depend on y. Its areas are sorted by variance, and it has M nodes."""

    order: Index
    variance: Array
    basis: Array
    to_beta: Array  # from the coefficients of the basis to those of X
    bands: tuple[_Band, ...]
    nodes: Array  # (M,), variances
    count: Array  # (M,), the areas at each node
    gram: Array  # (M, p, p), their x x'
    noise_count: Array  # the last two again, with each area times its noise variance
    noise_gram: Array


def make_design(X: Array, variance: Array, noise: Array | None = None) -> Design:
    """Prepare covariates and variances for any number of fits.

    `noise` is the sampling variance that the risk estimate uses, where it differs from the
    working `variance` that sets the weights.
    """
    order = np.argsort(variance, kind="stable")
    variance = variance[order]
    basis, to_beta = stable_basis(X.take(order, axis=0), variance)
    bands = tuple(_bands(variance))
    nodes = np.concatenate([band.nodes for band in bands])
    p = basis.shape[1]

    def moments(factor: Array | None) -> tuple[Array, Array]:
        count = np.zeros(len(nodes))
        gram = np.zeros((len(nodes), p, p))
        for rows, band_nodes, shares, loadings in _shares_by_block(bands, variance, basis, p):
            if factor is not None:
                shares *= factor[rows]
                loadings *= factor[rows]
            count[band_nodes] += shares.sum(axis=1)
            gram[band_nodes] += (loadings @ basis[rows]).reshape(-1, p, p)
        return count, gram

    count, gram = moments(None)
    noisy = (count * nodes, gram * nodes[:, None, None]) if noise is None else moments(noise[order])
    return Design(order, variance, basis, to_beta, bands, nodes, count, gram, *noisy)


@dataclass(frozen=True)
class Compressed:
    """Outcomes on a design's nodes: the `SumsSource` of the model with independent effects."""

    design: Design
    cross: Array  # (M, p, R), x y
    square: Array  # (M, R), y^2

    @property
    def shape(self) -> tuple[int, int, int]:
        return (*self.design.basis.shape, self.square.shape[1])

    @property
    def floor(self) -> float:
        return float(self.design.variance[0])

    def mle(self, tau2: Array, columns: Index) -> Weighted:
        return self._weighted(1 / (self.design.nodes + tau2[:, None]), tau2, columns)

    def bpe(self, tau2: Array, columns: Index) -> Weighted:
        return self._weighted(self.shrinkage(tau2) ** 2, tau2, columns)

    def log_determinant(self, tau2: Array) -> Array:
        return np.log1p(tau2[:, None] / self.design.nodes) @ self.design.count

    def shrunk_noise(self, tau2: Array) -> Array:
        return self.shrinkage(tau2) @ self.design.noise_count

    def shrinkage(self, tau2: Array) -> Array:
        """B at each tau^2, with the nodes as a last axis."""
        return shrinkage(self.design.nodes, tau2[..., None])

    def _weighted(self, weights: Array, tau2: Array, columns: Index) -> Weighted:
        return Weighted(
            gram=combine(weights, self.design.gram),
            cross=combine(weights, self.cross.take(columns, axis=2)),
            square=weights @ self.square.take(columns, axis=1),
            noise=combine(weights * self.shrinkage(tau2), self.design.noise_gram),
            total=weights @ self.design.count,
        )


def combine(weights: Array, moments: Array) -> Array:
    """Weighted sums over the nodes: (..., M) and (M, a, b) give (..., a, b)."""
    flat = weights.reshape(-1, len(moments)) @ moments.reshape(len(moments), -1)
    return flat.reshape(weights.shape[:-1] + moments.shape[1:])


def compress(design: Design, outcomes: Callable[[slice], Array], columns: int) -> Compressed:
    """Compress data sets that are handed over block by block, in the design's order of areas.

    The outcomes should be residuals from a rough fit, or their sums of squares will cancel.
    """
    size, p, _ = design.gram.shape
    cross = np.zeros((size, p, columns))
    square = np.zeros((size, columns))
    by_block = _shares_by_block(design.bands, design.variance, design.basis, columns)
    for rows, nodes, shares, loadings in by_block:
        y = outcomes(rows)
        cross[nodes] += (loadings @ y).reshape(-1, p, columns)
        square[nodes] += shares @ (y * y)
    return Compressed(design, cross, square)
