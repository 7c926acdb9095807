"""The plug-in and multi-tau CBPs, whose two sets of weights each have their own tau.

Their shrinkage takes tau^2 = alpha tau2_mle + (1 - alpha) tau2_bpe. It moves with alpha, so the
short form of the risk in `alpha` does not apply, and each trial needs its own regression.
"""

from typing import NamedTuple

import numpy as np

from cbp_bayes.core.arrays import Array, Index, blocks, root_diagonal
from cbp_bayes.core.cbp.alpha import to_alpha, to_position
from cbp_bayes.core.cbp.compression import Compressed, combine
from cbp_bayes.core.optimise import Effort, descend, zoom

#: The plug-in's density of alphas, and the rounds and cells of its `zoom`, in a fit and a refit.
_EXACT_ZOOM = 100, 5, 16
_QUICK_ZOOM = 10, 3, 4
#: Starts add this share of the least variance to the CBP's tau^2, so that they differ if it is 0.
_START_OFFSET = 0.02
#: Starts take alpha between these positions, as its ends would put one tau^2 at infinity.
_START_POSITIONS = 0.03, 0.97


def mixed_risk(
    sums: Compressed, alpha: Array, tau2_mle: Array, tau2_bpe: Array, columns: Index
) -> tuple[Array, Array]:
    """The risk estimate less the summed variances, and the coefficients.

    The parameters broadcast to (data sets, trials); coefficients are a further last axis.
    """
    design = sums.design
    parameters = np.stack(np.broadcast_arrays(alpha, tau2_mle, tau2_bpe))
    _, data_sets, trials = parameters.shape
    size, p, _ = design.gram.shape
    risk = np.empty((data_sets, trials))
    coefficients = np.empty((data_sets, trials, p))
    width = 2 * (size + p * p)
    for part in blocks(trials, width):
        for rows in blocks(data_sets, width * trials):
            alpha, tau2_mle, tau2_bpe = parameters[:, rows, part]
            mle = 1 / (design.nodes + tau2_mle[..., None])
            bpe = sums.shrinkage(tau2_bpe) ** 2
            weights = mle * (alpha / (mle @ design.count))[..., None]
            weights += bpe * ((1 - alpha) / (bpe @ design.count))[..., None]
            B = sums.shrinkage(alpha * tau2_mle + (1 - alpha) * tau2_bpe)
            B2 = B * B
            cross = sums.cross.take(columns[rows], axis=2).transpose(2, 0, 1).copy()
            gram = combine(weights, design.gram)
            scale = root_diagonal(gram)
            outer = scale * scale.mT
            inverse = np.linalg.inv(gram / outer) / outer
            beta = np.einsum("...ij,...j->...i", inverse, weights @ cross)
            fitted = np.einsum("...ij,...j->...i", combine(B2, design.gram), beta)
            squares = np.einsum("ntm,mn->nt", B2, sums.square[:, columns[rows]])
            squares += np.einsum("...i,...i->...", beta, fitted - 2 * B2 @ cross)
            noise = np.einsum("...ij,...ij->...", inverse, combine(weights * B, design.noise_gram))
            risk[rows, part] = squares + 2 * (noise - B @ design.noise_count)
            coefficients[rows, part] = beta
    return risk, coefficients


def risk_and_beta(
    sums: Compressed, alpha: Array, tau2_mle: Array, tau2_bpe: Array
) -> tuple[Array, Array]:
    """`mixed_risk` with one trial for each data set. The coefficients are (p, R)."""
    columns = np.arange(len(alpha))
    risk, beta = mixed_risk(sums, alpha[:, None], tau2_mle[:, None], tau2_bpe[:, None], columns)
    return risk[:, 0], beta[:, 0].T


def _scale_length(sums: Compressed) -> float:
    """Range of alpha's scale: the more unequal the variances, the nearer its ends it matters."""
    return float(1 + np.log(sums.design.variance[-1] / sums.floor) / 4)


def plugin_alpha(sums: Compressed, tau2_mle: Array, tau2_bpe: Array, exact: bool) -> Array:
    """The alpha of least risk, given each data set's two values of tau^2."""
    length = _scale_length(sums)
    columns = np.arange(len(tau2_mle))

    def risk(position: Array) -> Array:
        alpha = to_alpha(position, length)
        return mixed_risk(sums, alpha, tau2_mle[:, None], tau2_bpe[:, None], columns)[0]

    density, rounds, cells = _EXACT_ZOOM if exact else _QUICK_ZOOM
    grid = np.linspace(0, 1, int(length * density) + 2)
    values = risk(grid[None, :])
    position, value = zoom(risk, grid[values.argmin(axis=1)], grid[1], rounds, cells)
    # Ties, up to rounding, go to the edges, and to the MLE first.
    tied = value + 1e-14 * sums.design.noise_count.sum()
    position[values[:, 0] <= tied] = 0.0
    position[values[:, -1] <= tied] = 1.0
    return to_alpha(position, length)


class _Starts(NamedTuple):
    """Where the multi-tau search starts, and when it stops."""

    multiples: tuple[float, ...]  # of the CBP's tau^2
    mle_shares: tuple[float, ...]  # of that tau^2, the rest being the BPE side's
    alphas: int = 10  # the values of alpha among which each start is the best
    tolerance: float = 5e-7  # the least gain of a step, as a share of the summed variances
    steps: int = 60


#: The searches for a reported fit, for a refit on a surface with many dips, and for other refits.
_EXACT = _Starts((0.1, 0.3, 1, 3, 10, 100), (0, 0.1, 0.5, 0.9, 1), 24, 1e-13, 400)
_THOROUGH = _Starts((0.2, 1, 8), (0, 0.5, 1))
_QUICK = _Starts((1,), (0, 1))


def multitau(sums: Compressed, cbp: Array, plugin: Array, ceiling: float, effort: Effort) -> Array:
    """Rows of alpha, MLE tau^2 and BPE tau^2 that minimise the risk together.

    `cbp` and `plugin` hold those rows for two good solutions. They are among the starts, so the
    answer is never worse than they are.
    """
    plan = _THOROUGH if effort.thorough else _QUICK
    if effort.exact:
        plan = _EXACT
    length = _scale_length(sums)
    top = np.log1p(ceiling / sums.floor)
    columns = np.arange(cbp.shape[1])
    total_variance = sums.design.noise_count.sum()

    def to_cube(alpha: Array, *tau2: Array) -> Array:
        taus = np.minimum(np.log1p(np.divide(tau2, sums.floor)) / top, 1)
        return np.stack(np.broadcast_arrays(to_position(alpha, length), *taus), axis=-1)

    def from_cube(points: Array) -> tuple[Array, Array, Array]:
        tau2 = sums.floor * np.expm1(top * points[..., 1:])
        return to_alpha(points[..., 0], length), tau2[..., 0], tau2[..., 1]

    def risk(points: Array, columns: Index) -> Array:
        return mixed_risk(sums, *from_cube(points), columns)[0]

    # The risk has a valley along which the shrinkage's tau^2 stays near the CBP's. For each way
    # of splitting that tau^2 between the two sides, start from the best alpha.
    starts = [to_cube(*cbp), to_cube(*plugin)]
    alpha = to_alpha(np.linspace(*_START_POSITIONS, plan.alphas), length)
    for multiple in plan.multiples:
        tau2 = multiple * (cbp[1, :, None] + _START_OFFSET * sums.floor)
        for share in plan.mle_shares:
            line = to_cube(alpha, share * tau2 / alpha, (1 - share) * tau2 / (1 - alpha))
            starts.append(line[columns, risk(line, columns).argmin(axis=1)])
    data_set = np.repeat(columns, len(starts))
    points, values = descend(
        lambda points, rows: risk(points, data_set[rows]),
        np.stack(starts, axis=1).reshape(-1, 3),
        plan.tolerance * total_variance,
        plan.steps,
    )
    values = values.reshape(len(columns), -1)
    best = points.reshape(len(columns), -1, 3)[columns, values.argmin(axis=1)]
    cbp_risk, _ = risk_and_beta(sums, *cbp)
    # The fit stays at the CBP's unless it gains more than rounding.
    gained = values.min(axis=1) < cbp_risk - 1e-12 * total_variance
    return np.where(gained, from_cube(best), cbp)
