"""The risk estimate as a function of alpha, at O(p) for each value.

In the basis that makes both Gram matrices diagonal, coefficient j moves from its BPE value to
its MLE value by the fraction t_j = alpha ratio_j / (alpha ratio_j + 1 - alpha), and

    risk = base + sum_j (gap_j t_j)^2 + slope_j t_j.
"""

from dataclasses import dataclass

import numpy as np

from cbp_bayes.core.arrays import Array, Index, inverse_root
from cbp_bayes.core.search import Effort, Pick, zoom
from cbp_bayes.core.sums import Weighted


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


def make_pencil(mle: Weighted, bpe: Weighted, shrunk_noise: Array) -> Pencil:
    """Diagonalise the two regressions together."""
    white_mle, white_bpe = inverse_root(mle.gram), inverse_root(bpe.gram)
    # Singular values rather than eigenvalues: the ratios can span more than a double resolves.
    left, singular, right = np.linalg.svd(white_bpe @ mle.gram @ white_mle.mT)
    to_mle, to_bpe = right @ white_mle, left.mT @ white_bpe
    noise_mle = np.einsum("tij,tij->ti", to_mle @ mle.noise, to_mle)
    noise_bpe = np.einsum("tij,tij->ti", to_bpe @ bpe.noise, to_bpe)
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
    and yet they reach both ends.
    """
    return np.sinh(length * position) ** 2, np.sinh(length * (1 - position)) ** 2


def best_alpha(pencil: Pencil, effort: Effort) -> tuple[Array, Pick]:
    """The risk minimised over alpha as (T, R), and a `Pick` of alpha and the coefficients."""
    top, bottom = pencil.ratio[:, 0], pencil.ratio[:, -1]
    middle, length = np.sqrt(top * bottom), 1 + np.log(top / bottom) / 4
    ratio = pencil.ratio / middle[:, None]
    gap2, slope = pencil.gap**2, np.broadcast_to(pencil.slope, pencil.gap.shape)

    def fractions(position: Array, rows: Index | slice = slice(None)) -> Array:
        mle, bpe = mixing(position, length[rows, None])
        weighted = ratio[rows, :, None] * mle[:, None]
        return weighted / (weighted + bpe[:, None])

    density = 60 if effort.exact else 28 if effort.thorough else 12
    grid = np.linspace(0, 1, int(length.max() * density) + 2)
    t = fractions(grid)
    values = np.concatenate([gap2, slope], axis=1).mT @ np.concatenate([t * t, t], axis=1)
    nearest = values.argmin(axis=2)
    if effort.exact:
        owner, column = np.indices(nearest.shape).reshape(2, -1)

        def risk(trial: Array) -> Array:
            t = fractions(trial, owner)
            return (gap2[owner, None, :, column] @ (t * t) + slope[owner, None, :, column] @ t)[
                :, 0
            ]

        found = zoom(risk, grid[nearest.ravel()], grid[1], rounds=5)
        position, value = (part.reshape(nearest.shape) for part in found)
    else:
        on_grid, offset = _vertex(values, nearest)
        t = fractions((nearest + offset) * grid[1])
        value = np.einsum("tpr,tpr->tr", gap2 * t + slope, t)
        position = (nearest + offset * (value < on_grid)) * grid[1]
        value = np.minimum(value, on_grid)

    def pick(rows: Index, columns: Index) -> Array:
        # Ties go to the edges, and to the MLE first.
        tied = value[rows, columns] + pencil.rounding[rows]
        best = np.where(tied >= 0, 0.0, position[rows, columns])
        best[values[rows, columns, -1] <= tied] = 1.0
        mle, bpe = mixing(best, length[rows])
        t = fractions(best[:, None], rows)[..., 0]
        moved = pencil.start[rows, :, columns] + t * pencil.gap[rows, :, columns]
        beta = np.einsum("nij,nj->in", pencil.axes[rows], moved)
        return np.vstack([mle / (mle + bpe * middle[rows]), beta])

    return pencil.base + value, pick


def _vertex(values: Array, nearest: Index) -> tuple[Array, Array]:
    """Each grid minimum, and how many steps from it the vertex of its parabola lies.

    At an end of the grid, where there is no parabola, the point to try is half a step inside.
    """
    size, flat = values.shape[-1], values.reshape(-1)
    at = np.arange(0, flat.size, size).reshape(nearest.shape) + nearest
    low = flat.take(at)
    left, right = flat.take(at - (nearest > 0)) - low, flat.take(at + (nearest < size - 1)) - low
    offset = (left - right) / (2 * (left + right) + np.finfo(float).tiny)
    return low, np.where((nearest > 0) & (nearest < size - 1), offset, -offset)
