"""The risk estimate as a function of alpha, at O(p) for each value.

In the basis that makes both Gram matrices diagonal, coefficient j moves from its BPE value to
its MLE value by the fraction t_j = alpha ratio_j / (alpha ratio_j + 1 - alpha), and

    risk = base + sum_j (gap_j t_j)^2 + slope_j t_j.

Adding the summed variances gives `risk.sure` at the weights `risk.compromise_weights`, which is
the plain form. It costs O(K p^2) for each alpha, and the tests hold the two equal.
"""

from dataclasses import dataclass

import numpy as np

from cbp_bayes.core.arrays import Array, Index, blocks, inverse_root
from cbp_bayes.core.cbp.sums import Weighted
from cbp_bayes.core.optimise import Effort, Scanned

#: The relative rounding error of a risk. Two values of alpha that differ by less are tied.
ROUNDING = 3e-14
#: An exact fit looks again about the best alpha of its grid, on this many intervals.
_FINE_CELLS = 64


@dataclass(frozen=True)
class RiskTerms:
    """The risk estimate's terms at T values of tau, for R data sets."""

    ratio: Array  # (T, p), falling
    axes: Array  # (T, p, p), from this basis to the source's
    beta_bpe: Array  # (T, p, R)
    gap: Array  # (T, p, R), the MLE's coefficients less the BPE's
    slope: Array  # (T, p, R) or (T, p, 1)
    base: Array  # (T, R), the risk at alpha = 0 less the summed variances
    rounding: Array  # (T,), differences in risk below this mean nothing


def diagonalise(mle: Weighted, bpe: Weighted, shrunk_noise: Array) -> RiskTerms:
    """The risk's terms in the basis V that solves G_mle V = G_bpe V diag(singular^2).

    That is `scipy.linalg.eigh(G_mle, G_bpe)`. Singular values are used because the ratios can span
    more than a double resolves.
    """
    white_mle, white_bpe = inverse_root(np.stack([mle.gram, bpe.gram]))
    left, singular, right = np.linalg.svd(white_bpe @ mle.gram @ white_mle.mT)
    # Each of these is V', scaled so that it turns one of the Gram matrices into the identity.
    to_mle = right @ white_mle
    to_bpe = left.mT @ white_bpe
    # The covariance penalty, 2 sum B variance leverage, splits by axis for either pure regression.
    noise_mle = np.einsum("tij,tij->ti", to_mle @ mle.noise, to_mle)
    noise_bpe = np.einsum("tij,tij->ti", to_bpe @ bpe.noise, to_bpe)
    penalty = 2 * (noise_bpe.sum(axis=1) - shrunk_noise)
    # The BPE's Gram matrix is now the identity, so its coefficients are its scores, and
    # sum (B residual)^2 is y'B'By less their squares.
    beta_bpe = to_bpe @ bpe.cross
    return RiskTerms(
        ratio=singular**2 * (bpe.total / mle.total)[:, None],
        axes=to_bpe.mT,
        beta_bpe=beta_bpe,
        gap=(to_mle / singular[..., None]) @ mle.cross - beta_bpe,
        slope=2 * (noise_mle - noise_bpe)[..., None],
        base=bpe.square - np.einsum("tpr,tpr->tr", beta_bpe, beta_bpe) + penalty[:, None],
        rounding=ROUNDING * np.abs(noise_bpe).sum(axis=1),
    )


def mixing(position: Array, length: Array | float) -> tuple[Array, Array]:
    """Unnormalised alpha and 1 - alpha for positions in [0, 1].

    Even steps in position are even steps in logit alpha, over a range that grows with `length`,
    and yet they reach both ends. They are squared hyperbolic sines, from one exponential.
    """
    up = np.exp(length * position)
    down = np.exp(length) / up
    return (up - 1 / up) ** 2, (down - 1 / down) ** 2


def to_alpha(position: Array, length: float) -> Array:
    """Alpha at these positions on the scale of `mixing`."""
    mle, bpe = mixing(position, length)
    return mle / (mle + bpe)


def to_position(alpha: Array, length: float) -> Array:
    """The inverse of `to_alpha`."""
    mle, bpe = np.sqrt([alpha, 1 - alpha])
    odds = (bpe + mle * np.exp(length)) / (bpe + mle * np.exp(-length))
    return np.clip(np.log(odds) / (2 * length), 0, 1)


def best_alpha(risk: RiskTerms, effort: Effort) -> Scanned:
    """The risk minimised over alpha as (T, R), and a `Pick` of alpha and the coefficients.

    The risk is the least on a grid of alpha. An exact search refines it at every tau, and any
    other only at the tau that is picked.
    """
    # The scale of alpha is centred on the ratios, and is longer the further apart they lie.
    largest, smallest = risk.ratio.T[[0, -1]]
    centre = np.sqrt(largest * smallest)
    length = 1 + np.log(largest / smallest) / 4
    ratio = risk.ratio / centre[:, None]
    # The risk is linear in (t^2, t), so one product gives it for every alpha and data set.
    taus, p, data_sets = risk.gap.shape
    terms = np.empty((taus, 2 * p, data_sets))
    np.square(risk.gap, out=terms[:, :p])
    terms[:, p:] = risk.slope

    def powers(position: Array, rows: Index | slice = slice(None)) -> Array:
        """What multiplies the terms, t^2 and then t, as (rows, 2 p, positions)."""
        mle, bpe = mixing(position, length[rows, None])
        t = ratio[rows, :, None] * mle[:, None]
        t /= t + bpe[:, None]
        return np.concatenate([t * t, t], axis=1)

    grid = np.linspace(0, 1, int(length.max() * effort.alphas) + 2)
    on_grid = powers(grid)

    def refine(rows: Index, columns: Index) -> tuple[Array, Array]:
        """The best position and its risk: the grid, a finer grid if exact, then a parabola."""
        chosen = terms[rows, None, :, columns]
        start, step = grid[:2]
        values = (chosen @ on_grid[rows])[:, 0]
        if effort.exact:
            start = step * np.clip(values.argmin(axis=1) - 1, 0, len(grid) - 3)
            step *= 2 / _FINE_CELLS
            fine_grid = start[:, None] + step * np.arange(_FINE_CELLS + 1)
            values = (chosen @ powers(fine_grid, rows))[:, 0]
        lowest, node, offset = _vertex(values)
        vertex = start + step * (node + offset)
        value = np.vecdot(chosen[:, 0], powers(vertex[:, None], rows)[..., 0])
        return np.where(value < lowest, vertex, start + step * node), np.minimum(value, lowest)

    def pick(rows: Index, columns: Index) -> Array:
        """Alpha, and the coefficients moved by t from the BPE's towards the MLE's."""
        position, value = refine(rows, columns)
        # Ties go to the edges, and to the MLE first.
        tied = value + risk.rounding[rows]
        position[tied >= 0] = 0.0
        position[terms[rows, :, columns].sum(axis=1) <= tied] = 1.0
        mle, bpe = mixing(position, length[rows])
        t = powers(position[:, None], rows)[:, p:, 0]
        moved = risk.beta_bpe[rows, :, columns] + t * risk.gap[rows, :, columns]
        beta = np.einsum("nij,nj->in", risk.axes[rows], moved)
        return np.vstack([mle / (mle + bpe * centre[rows]), beta])

    value = risk.base.copy()
    for part in blocks(taus, len(grid) * data_sets * (2 * p if effort.exact else 2)):
        if effort.exact:
            rows, columns = np.indices(value[part].shape).reshape(2, -1)
            value[part] += refine(part.start + rows, columns)[1].reshape(-1, data_sets)
        else:
            value[part] += (on_grid[part].mT @ terms[part]).min(axis=1)
    return value, pick


def _vertex(values: Array) -> tuple[Array, Index, Array]:
    """Each row's minimum, its place, and the steps from there to the vertex of its parabola.

    At an end of the row, where there is no parabola, the point to try is half a step inside.
    """
    size = values.shape[1]
    node = values.argmin(axis=1)
    has_left = node > 0
    has_right = node < size - 1
    flat_index = np.arange(0, values.size, size) + node
    lowest = values.take(flat_index)
    left = values.take(flat_index - has_left) - lowest
    right = values.take(flat_index + has_right) - lowest
    offset = (left - right) / (2 * (left + right) + np.finfo(float).tiny)
    return lowest, node, np.where(has_left & has_right, offset, -offset)
