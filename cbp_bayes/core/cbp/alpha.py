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
from cbp_bayes.core.optimise import Effort, Pick

_CELLS = 64  # of an exact fit's second look at alpha


@dataclass(frozen=True)
class Pencil:
    """The risk estimate's terms at T values of tau, for R data sets."""

    ratio: Array  # (T, p), falling
    axes: Array  # (T, p, p), from this basis to the source's
    start: Array  # (T, p, R), the BPE coefficients
    gap: Array  # (T, p, R), MLE less BPE
    slope: Array  # (T, p, R) or (T, p, 1)
    base: Array  # (T, R), the risk at alpha = 0 less the summed variances
    rounding: Array  # (T,), differences in risk below this mean nothing


def _common_axes(mle: Array, bpe: Array) -> tuple[Array, Array, Array]:
    """The solution of G_mle V = G_bpe V diag(s^2): V' scaled to whiten either matrix, and s.

    It equals `scipy.linalg.eigh(G_mle, G_bpe)`. Singular values are used because the ratios can
    span more than a double resolves.
    """
    white_mle, white_bpe = inverse_root(np.stack([mle, bpe]))
    left, singular, right = np.linalg.svd(white_bpe @ mle @ white_mle.mT)
    return right @ white_mle, left.mT @ white_bpe, singular


def make_pencil(mle: Weighted, bpe: Weighted, shrunk_noise: Array) -> Pencil:
    """Diagonalise the two regressions together."""
    to_mle, to_bpe, singular = _common_axes(mle.gram, bpe.gram)
    # The covariance penalty, 2 sum B variance leverage, split by axis for either pure regression.
    noise_mle = np.einsum("tij,tij->ti", to_mle @ mle.noise, to_mle)
    noise_bpe = np.einsum("tij,tij->ti", to_bpe @ bpe.noise, to_bpe)
    # The BPE's Gram matrix is now the identity, so its coefficients are its scores, and
    # sum (B residual)^2 is y'B'By less their squares.
    start = to_bpe @ bpe.cross
    constant = 2 * (noise_bpe.sum(axis=1) - shrunk_noise)
    return Pencil(
        ratio=singular**2 * (bpe.total / mle.total)[:, None],
        axes=to_bpe.mT,
        start=start,
        gap=(to_mle / singular[..., None]) @ mle.cross - start,
        slope=2 * (noise_mle - noise_bpe)[..., None],
        base=bpe.square - np.einsum("tpr,tpr->tr", start, start) + constant[:, None],
        rounding=3e-14 * np.abs(noise_bpe).sum(axis=1),
    )


def mixing(position: Array, length: Array | float) -> tuple[Array, Array]:
    """Unnormalised alpha and 1 - alpha for positions in [0, 1].

    Even steps in position are even steps in logit alpha, over a range that grows with `length`,
    and yet they reach both ends. They are squared hyperbolic sines, from one exponential.
    """
    up = np.exp(length * position)
    down = np.exp(length) / up
    return (up - 1 / up) ** 2, (down - 1 / down) ** 2


def best_alpha(pencil: Pencil, effort: Effort) -> tuple[Array, Pick]:
    """The risk minimised over alpha as (T, R), and a `Pick` of alpha and the coefficients.

    The risk is the least on a grid of alpha. An exact search refines it at every tau, and any
    other only at the tau that is picked.
    """
    # The risk is linear in (t^2, t), so one product gives it for every alpha and data set.
    top, bottom = pencil.ratio[:, 0], pencil.ratio[:, -1]
    middle, length = np.sqrt(top * bottom), 1 + np.log(top / bottom) / 4
    ratio, (count, p, width) = pencil.ratio / middle[:, None], pencil.gap.shape
    terms = np.empty((count, 2 * p, width))
    np.square(pencil.gap, out=terms[:, :p])
    terms[:, p:] = pencil.slope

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
        own, start, step = terms[rows, None, :, columns], 0.0, grid[1]
        tried = (own @ on_grid[rows])[:, 0]
        if effort.exact:
            start = step * np.clip(tried.argmin(axis=1) - 1, 0, len(grid) - 3)
            step *= 2 / _CELLS
            tried = (own @ powers(start[:, None] + step * np.arange(_CELLS + 1), rows))[:, 0]
        low, nearest, offset = _vertex(tried)
        trial = start + step * (nearest + offset)
        value = np.vecdot(own[:, 0], powers(trial[:, None], rows)[..., 0])
        return np.where(value < low, trial, start + step * nearest), np.minimum(value, low)

    def pick(rows: Index, columns: Index) -> Array:
        """Alpha, and the coefficients moved by t from the BPE's towards the MLE's."""
        best, value = refine(rows, columns)
        # Ties go to the edges, and to the MLE first.
        tied = value + pencil.rounding[rows]
        best[tied >= 0] = 0.0
        best[terms[rows, :, columns].sum(axis=1) <= tied] = 1.0
        mle, bpe = mixing(best, length[rows])
        t = powers(best[:, None], rows)[:, p:, 0]
        moved = pencil.start[rows, :, columns] + t * pencil.gap[rows, :, columns]
        beta = np.einsum("nij,nj->in", pencil.axes[rows], moved)
        return np.vstack([mle / (mle + bpe * middle[rows]), beta])

    value = pencil.base.copy()
    for part in blocks(count, len(grid) * width * (2 * p if effort.exact else 2)):
        if effort.exact:
            rows, columns = np.indices(value[part].shape).reshape(2, -1)
            value[part] += refine(part.start + rows, columns)[1].reshape(-1, width)
        else:
            value[part] += (on_grid[part].mT @ terms[part]).min(axis=1)
    return value, pick


def _vertex(values: Array) -> tuple[Array, Index, Array]:
    """Each row's minimum, its place, and the steps from there to the vertex of its parabola.

    At an end of the row, where there is no parabola, the point to try is half a step inside.
    """
    nearest, size = values.argmin(axis=1), values.shape[1]
    at, inner, outer = np.arange(0, values.size, size) + nearest, nearest > 0, nearest < size - 1
    low = values.take(at)
    left, right = values.take(at - inner) - low, values.take(at + outer) - low
    offset = (left - right) / (2 * (left + right) + np.finfo(float).tiny)
    return low, nearest, np.where(inner & outer, offset, -offset)
