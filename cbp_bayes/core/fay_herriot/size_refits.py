"""The size model's spread, refitted to many simulated data sets on one grid of nodes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, blocks, inverse_root, row_products
from cbp_bayes.core.fay_herriot.size_cbp import DataSets, SizeDesign, ridge
from cbp_bayes.core.fay_herriot.size_posterior import log_prior

#: The nodes lie one standard deviation of the fit's posterior apart, and reach far enough to hold
#: a replicate whose own posterior is centred 3.5 sd away.
_LATTICE = np.reshape(np.meshgrid(np.arange(-6.0, 7), np.arange(-6.0, 7)), (2, -1))
_STEPS = _LATTICE[:, np.hypot(*_LATTICE) < 7.5]
#: Below the centre they spread out, as log tau^2 has a long tail there. Each has its cell's width.
_BELOW = np.minimum(_STEPS[0], 0)
_OFFSETS = np.array([_STEPS[0] - _BELOW**2 / 6, _STEPS[1]])
_WIDTHS = 1 - _BELOW / 3
#: A pattern of weights over the nodes is dropped if its sum of squares is this share of the
#: largest. Weights then keep about six digits.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class SpreadGrid:
    """Nodes about a fitted spread, on which any replicate's posterior can be summed.

    The weights 1 / (sigma^2 + tau_k^2) change smoothly from node to node, so they are the product
    of `mixing` and a few `patterns`. A replicate's sums are taken once for each pattern.
    """

    design: SizeDesign
    nodes: Array  # (2, N)
    mixing: Array  # (N, M)
    patterns: Array  # (M, K)
    whitener: Array  # (N, p + 1, p + 1), the inverse Cholesky factor of Z'WZ with its ridge
    log_determinant: Array  # (N,), the terms of the restricted deviance that are free of y

    @classmethod
    def about(cls, design: SizeDesign, centre: Array, axes: Array) -> Self:
        """`axes` is a square root of the spread's posterior covariance."""
        nodes = centre[:, None] + axes @ _OFFSETS
        node_count = nodes.shape[1]
        count, width = design.Z.shape
        parts = list(blocks(count, max(node_count, width**2), least=64))
        central = design.total(centre[:, None])[0]
        gram = np.zeros((node_count, width**2))
        overlap = np.zeros((node_count, node_count))
        log_determinant = nodes[0].copy()  # The slope's prior variance goes as tau^2.
        for rows in parts:
            total = design.total(nodes, rows)
            log_determinant += np.log(total).sum(axis=1)
            gram += (1 / total) @ row_products(design.Z[rows])
            relative = central[rows] / total
            overlap += relative @ relative.T
        gram[:, -1] += ridge(nodes[0])
        whitener = inverse_root(gram.reshape(-1, width, width))
        log_determinant -= 2 * np.log(np.diagonal(whitener, axis1=1, axis2=2)).sum(axis=1)

        # The patterns are the leading singular vectors of the weights, relative to the centre's.
        length = np.sqrt(overlap.diagonal())[:, None]
        values, vectors = np.linalg.eigh(overlap / length / length.T)
        vectors = vectors[:, values > _NEGLIGIBLE * values[-1]]
        to_patterns = (vectors / length).T
        patterns = np.hstack([to_patterns @ (1 / design.total(nodes, rows)) for rows in parts])
        return cls(design, nodes, vectors * length, patterns, whitener, log_determinant)

    def _residual_squares(self, data: DataSets) -> Array:
        """The weighted squares about each node's regression, the ridge's included, as (N, R)."""
        y = data.y
        Z = self.design.Z
        pattern_count, count = self.patterns.shape
        width = Z.shape[1]
        cross = np.zeros((pattern_count * width, len(y)))
        square = np.zeros((pattern_count, len(y)))
        for rows in blocks(count, len(cross) + len(y), least=128):
            loadings = self.patterns[:, None, rows] * Z[rows].T
            cross += loadings.reshape(len(cross), -1) @ y[:, rows].T
            square += self.patterns[:, rows] @ (y[:, rows] ** 2).T
        cross = (self.mixing @ cross.reshape(pattern_count, -1)).reshape(-1, width, len(y))
        pull = np.outer(ridge(self.nodes[0]), data.slope_mean)
        cross[:, -1] += pull
        scores = self.whitener @ cross
        explained = np.einsum("npr,npr->nr", scores, scores)
        return self.mixing @ square + pull * data.slope_mean - explained

    def posterior_mean(self, data: DataSets) -> Array:
        """The spread of each data set, as (2, R)."""
        log_tau2, power = self.nodes[..., None]
        scatter = self.design.scatter(data.y)
        log_weight = log_prior(log_tau2, power, scatter, data.power_mean)
        log_weight -= (self.log_determinant[:, None] + self._residual_squares(data)) / 2
        weight = np.exp(log_weight - log_weight.max(axis=0)) * _WIDTHS[:, None]
        return self.nodes @ weight / weight.sum(axis=0)
