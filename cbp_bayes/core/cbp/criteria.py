"""The methods that have one tau: what each minimises, and the search over tau."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from cbp_bayes.core.arrays import Array, Index, blocks, inverse_root
from cbp_bayes.core.cbp.alpha import best_alpha, make_pencil
from cbp_bayes.core.cbp.sums import Source, Weighted
from cbp_bayes.core.optimise import Effort, Pick, minimise

#: Values as (tau, data set), and a `Pick` of alpha followed by the coefficients.
Criterion: TypeAlias = Callable[[Source, Array, Index, Effort], tuple[Array, Pick]]


def adjustment_power(spare: int) -> float:
    """Power of tau^2 that multiplies the restricted likelihood, given K - p.

    Li and Lahiri's power of 1 has a maximum only if K - p > 2. A lower one always has.
    """
    return min(1.0, spare / 3)


def _regression(sums: Weighted, alpha: float) -> tuple[Array, Array, Pick]:
    """Residual sums of squares, the Gram matrices' inverse roots, and the solution."""
    white = inverse_root(sums.gram)
    scores = white @ sums.cross

    def pick(rows: Index, columns: Index) -> Array:
        beta = np.einsum("nji,nj->in", white[rows], scores[rows, :, columns])
        return np.vstack([np.full(len(rows), alpha), beta])

    return sums.square - np.einsum("tpr,tpr->tr", scores, scores), white, pick


def _cbp(source: Source, tau2: Array, columns: Index, effort: Effort) -> tuple[Array, Pick]:
    mle, bpe = source.mle(tau2, columns), source.bpe(tau2, columns)
    return best_alpha(make_pencil(mle, bpe, source.shrunk_noise(tau2)), effort)


def _ure(source: Source, tau2: Array, columns: Index, _: Effort) -> tuple[Array, Pick]:
    mle = source.mle(tau2, columns)
    pencil = make_pencil(mle, source.bpe(tau2, columns), source.shrunk_noise(tau2))
    return pencil.base + (pencil.gap**2 + pencil.slope).sum(axis=1), _regression(mle, 1)[2]


def _obp(source: Source, tau2: Array, columns: Index, _: Effort) -> tuple[Array, Pick]:
    squares, _white, pick = _regression(source.bpe(tau2, columns), 0)
    return squares - 2 * source.shrunk_noise(tau2)[:, None], pick


def _moments(source: Source, tau2: Array, columns: Index, _: Effort) -> tuple[Array, Pick]:
    squares, _white, pick = _regression(source.mle(tau2, columns), 1)
    return (squares - (source.shape[0] - source.shape[1])) ** 2, pick


def _deviance(
    source: Source, tau2: Array, columns: Index, _: Effort, *, restricted: bool, adjusted: bool
) -> tuple[Array, Pick]:
    squares, white, pick = _regression(source.mle(tau2, columns), 1)
    penalty = source.log_determinant(tau2)
    if restricted:
        penalty = penalty - 2 * np.linalg.slogdet(white)[1]
    if adjusted:
        power = adjustment_power(source.shape[0] - source.shape[1])
        penalty = penalty - 2 * power * np.log(np.maximum(tau2, 1e-9 * source.floor))
    return squares + penalty[:, None], pick


CRITERIA: dict[str, Criterion] = {
    "cbp": _cbp,
    "obp": _obp,
    "eblup-reml": partial(_deviance, restricted=True, adjusted=False),
    "eblup-ml": partial(_deviance, restricted=False, adjusted=False),
    "eblup-ure": _ure,
    "eblup-fh": _moments,
    "eblup-adjusted": partial(_deviance, restricted=True, adjusted=True),
}


def search_tau(
    source: Source,
    criterion: Criterion,
    ceiling: float,
    effort: Effort,
    columns: Index | None = None,
) -> tuple[Array, Array]:
    """Minimise over tau^2 in [0, ceiling]: the values, and rows of tau^2, alpha and beta."""

    def scan(nodes: Array, members: Index) -> tuple[Array, Pick]:
        tau2 = source.floor * np.expm1(nodes)
        parts = [
            (part, *criterion(source, tau2, members[part], effort))
            for part in blocks(len(members), len(nodes) * 2, least=256)
        ]

        def pick(rows: Index, at: Index) -> Array:
            picked = []
            for part, _, pick_part in parts:
                inside = (at >= part.start) & (at < part.stop)
                picked.append(pick_part(rows[inside], at[inside] - part.start))
            return np.vstack([tau2[rows], np.hstack(picked)])

        return np.hstack([values for _, values, _ in parts]), pick

    if columns is None:
        columns = np.arange(source.shape[2])
    top = np.log1p(ceiling / source.floor)
    nodes = np.linspace(0, top, int(top / effort.step) + 2)
    chunks = blocks(len(columns), source.shape[1], least=2048)
    # The CBP's alpha can jump from one tau to the next, so it is never interpolated.
    smooth = criterion is not _cbp and not effort.exact
    found = [minimise(scan, nodes, columns[chunk], effort, smooth) for chunk in chunks]
    return np.hstack([value for value, _ in found]), np.hstack([rest for _, rest in found])
