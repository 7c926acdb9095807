"""The plug-in and multi-tau CBPs, whose two sets of weights each have their own tau."""

import numpy as np

from cbp_bayes.core.arrays import Array, Index, blocks
from cbp_bayes.core.cbp.alpha import mixing
from cbp_bayes.core.cbp.compression import Pooled, combine
from cbp_bayes.core.optimise import Effort, descend, zoom
from cbp_bayes.core.risk import shrinkage


def mixed_risk(
    pooled: Pooled, alpha: Array, tau2_mle: Array, tau2_bpe: Array, columns: Index
) -> tuple[Array, Array]:
    """The risk estimate less the summed variances, and the coefficients.

    The parameters broadcast to (data sets, trials); coefficients are a further last axis.
    """
    design = pooled.design
    parameters = np.stack(np.broadcast_arrays(alpha, tau2_mle, tau2_bpe))[..., None]
    count, trials = parameters.shape[1:3]
    size, p = design.gram.shape[:2]
    risk, coefficients = np.empty((count, trials)), np.empty((count, trials, p))
    width = 2 * (size + p * p)
    for part in blocks(trials, width):
        for rows in blocks(count, width * trials):
            share, tau2_m, tau2_b = parameters[:, rows, part]
            mle, bpe = 1 / (design.nodes + tau2_m), shrinkage(design.nodes, tau2_b) ** 2
            weights = mle * (share / (mle @ design.count)[..., None])
            weights += bpe * ((1 - share) / (bpe @ design.count)[..., None])
            B = shrinkage(design.nodes, share * tau2_m + (1 - share) * tau2_b)
            B2 = B * B
            cross = pooled.cross.take(columns[rows], axis=2).transpose(2, 0, 1).copy()
            gram = combine(weights, design.gram)
            scale = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1))[..., None]
            outer = scale * scale.mT
            inverse = np.linalg.inv(gram / outer) / outer
            beta = np.einsum("...ij,...j->...i", inverse, weights @ cross)
            fitted = np.einsum("...ij,...j->...i", combine(B2, design.gram), beta)
            noise = combine(weights * B, design.noise_gram)
            coefficients[rows, part] = beta
            risk[rows, part] = (
                np.einsum("ntm,mn->nt", B2, pooled.square[:, columns[rows]])
                + np.einsum("...i,...i->...", beta, fitted - 2 * B2 @ cross)
                + 2 * (np.einsum("...ij,...ij->...", inverse, noise) - B @ design.noise_count)
            )
    return risk, coefficients


def _length(pooled: Pooled) -> float:
    """Range of alpha's scale: the more unequal the variances, the nearer its ends it matters."""
    variance = pooled.design.variance
    return float(1 + np.log(variance[-1] / variance[0]) / 4)


def _alpha(position: Array, length: float) -> Array:
    mle, bpe = mixing(position, length)
    return mle / (mle + bpe)


def _position(alpha: Array, length: float) -> Array:
    """Inverse of `_alpha`."""
    mle, bpe = np.sqrt(alpha), np.sqrt(1 - alpha)
    odds = (bpe + mle * np.exp(length)) / (bpe + mle * np.exp(-length))
    return np.clip(np.log(odds) / (2 * length), 0, 1)


def plugin_alpha(pooled: Pooled, tau2_mle: Array, tau2_bpe: Array, exact: bool) -> Array:
    """The alpha of least risk, given each data set's two values of tau^2."""
    length, columns = _length(pooled), np.arange(len(tau2_mle))

    def risk(position: Array) -> Array:
        alpha = _alpha(position, length)
        return mixed_risk(pooled, alpha, tau2_mle[:, None], tau2_bpe[:, None], columns)[0]

    grid = np.linspace(0, 1, int(length * (100 if exact else 10)) + 2)
    values = risk(grid[None, :])
    rounds, cells = (5, 16) if exact else (3, 4)
    position, value = zoom(risk, grid[values.argmin(axis=1)], grid[1], rounds, cells)
    tied = value + 1e-14 * pooled.design.noise_count.sum()
    position = np.where(values[:, -1] <= tied, 1.0, np.where(values[:, 0] <= tied, 0.0, position))
    return _alpha(position, length)


def multitau(pooled: Pooled, known: Array, ceiling: float, effort: Effort) -> Array:
    """Rows of alpha, MLE tau^2 and BPE tau^2 that minimise the risk together.

    `known` holds good solutions as (3, solutions, data sets), the CBP's first. They are among the
    starts, so the answer is never worse than they are.
    """
    length, floor = _length(pooled), pooled.floor
    top = np.log1p(ceiling / floor)
    count, exact, thorough = known.shape[2], effort.exact, effort.thorough
    scale = pooled.design.noise_count.sum()

    def to_cube(alpha: Array, tau2_mle: Array, tau2_bpe: Array) -> Array:
        taus = (np.minimum(np.log1p(tau2 / floor) / top, 1) for tau2 in (tau2_mle, tau2_bpe))
        return np.stack(np.broadcast_arrays(_position(alpha, length), *taus), axis=-1)

    def from_cube(points: Array) -> tuple[Array, Array, Array]:
        tau2 = floor * np.expm1(top * points[..., 1:])
        return _alpha(points[..., 0], length), tau2[..., 0], tau2[..., 1]

    def risk(points: Array, columns: Index) -> Array:
        return mixed_risk(pooled, *from_cube(points), columns)[0]

    # The risk has a valley along which the shrinkage's tau^2 stays near the CBP's. For each way
    # of splitting that tau^2 between the two sides, start from the best alpha.
    starts = [to_cube(*known.transpose(0, 2, 1))]
    alpha = _alpha(np.linspace(0.03, 0.97, 24 if exact else 10), length)
    every = np.arange(count)
    for stretch in (0.1, 0.3, 1, 3, 10, 100) if exact else (0.2, 1, 8) if thorough else (1,):
        tau2 = stretch * (known[1, 0, :, None] + 0.02 * floor)
        for split in (0, 0.1, 0.5, 0.9, 1) if exact else (0, 0.5, 1) if thorough else (0, 1):
            line = to_cube(alpha, split * tau2 / alpha, (1 - split) * tau2 / (1 - alpha))
            starts.append(line[every, risk(line, every).argmin(axis=1), None])
    flat = np.concatenate(starts, axis=1).reshape(-1, 3)
    owner = np.repeat(every, len(flat) // count)
    tolerance, steps = (1e-13, 400) if exact else (5e-7, 60)
    tolerance *= float(scale)
    points, values = descend(lambda at, rows: risk(at, owner[rows]), flat, tolerance, steps)
    values = values.reshape(count, -1)
    best = points.reshape(count, -1, 3)[every, values.argmin(axis=1)]
    cbp_alpha, cbp_tau2, _ = known[:, 0, :, None]
    cbp_risk = mixed_risk(pooled, cbp_alpha, cbp_tau2, cbp_tau2, every)[0][:, 0]
    gained = values.min(axis=1) < cbp_risk - 1e-12 * scale
    return np.where(gained, np.stack(from_cube(best)), known[:, 0])
