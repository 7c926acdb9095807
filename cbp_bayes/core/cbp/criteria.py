"""The methods that have one tau: what each minimises, and the search over tau."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from cbp_bayes.core.arrays import Array, Index, blocks, inverse_root
from cbp_bayes.core.cbp.alpha import best_alpha, diagonalise
from cbp_bayes.core.cbp.sums import SumsSource, Weighted
from cbp_bayes.core.optimise import Effort, Pick, Scanned, minimise

#: Gives its values as (tau, data set), and a `Pick` of alpha followed by the coefficients.
Criterion: TypeAlias = Callable[[SumsSource, Array, Index, Effort], Scanned]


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


def _cbp(source: SumsSource, tau2: Array, columns: Index, effort: Effort) -> Scanned:
    """The risk estimate at the best alpha."""
    mle = source.mle(tau2, columns)
    risk = diagonalise(mle, source.bpe(tau2, columns), source.shrunk_noise(tau2))
    return best_alpha(risk, effort)


def _ure(source: SumsSource, tau2: Array, columns: Index, effort: Effort) -> Scanned:
    """The risk estimate at alpha = 1."""
    mle = source.mle(tau2, columns)
    risk = diagonalise(mle, source.bpe(tau2, columns), source.shrunk_noise(tau2))
    _, _, pick = _regression(mle, alpha=1)
    return risk.base + (risk.gap**2 + risk.slope).sum(axis=1), pick


def _obp(source: SumsSource, tau2: Array, columns: Index, effort: Effort) -> Scanned:
    """The observed prediction error at alpha = 0, which leaves out the cost of fitting beta."""
    squares, _, pick = _regression(source.bpe(tau2, columns), alpha=0)
    return squares - 2 * source.shrunk_noise(tau2)[:, None], pick


def _moments(source: SumsSource, tau2: Array, columns: Index, effort: Effort) -> Scanned:
    """Fay and Herriot's equation, squared: the weighted squares should sum to K - p."""
    count, p, _ = source.shape
    squares, _, pick = _regression(source.mle(tau2, columns), alpha=1)
    return (squares - (count - p)) ** 2, pick


def _deviance(
    source: SumsSource,
    tau2: Array,
    columns: Index,
    effort: Effort,
    restricted: bool = True,
    adjusted: bool = False,
) -> Scanned:
    """Minus twice the log-likelihood, up to a constant."""
    squares, white, pick = _regression(source.mle(tau2, columns), alpha=1)
    penalty = source.log_determinant(tau2)
    if restricted:
        penalty = penalty - 2 * np.linalg.slogdet(white)[1]
    if adjusted:
        count, p, _ = source.shape
        # tau^2 is kept above 0, as it needs a logarithm.
        log_tau2 = np.log(np.maximum(tau2, 1e-9 * source.floor))
        penalty = penalty - 2 * adjustment_power(count - p) * log_tau2
    return squares + penalty[:, None], pick


CRITERIA: dict[str, Criterion] = {
    "cbp": _cbp,
    "obp": _obp,
    "eblup-reml": _deviance,
    "eblup-ml": partial(_deviance, restricted=False),
    "eblup-ure": _ure,
    "eblup-fh": _moments,
    "eblup-adjusted": partial(_deviance, adjusted=True),
}


def tau_nodes(floor: float, ceiling: float, effort: Effort) -> Array:
    """Even steps in log(1 + tau^2 / floor), from tau^2 = 0 to the ceiling."""
    top = np.log1p(ceiling / floor)
    return np.linspace(0, top, int(top / effort.step) + 2)


def search_tau(
    source: SumsSource, criterion: Criterion, ceiling: float, effort: Effort
) -> tuple[Array, Array]:
    """Minimise over tau^2 in [0, ceiling]: the values, and rows of tau^2, alpha and beta."""

    def scan(nodes: Array, members: Index) -> Scanned:
        tau2 = source.floor * np.expm1(nodes)
        parts = list(blocks(len(members), len(nodes) * 2, least=256))
        scans = [criterion(source, tau2, members[part], effort) for part in parts]

        def pick(rows: Index, columns: Index) -> Array:
            picked = []
            for part, (_, pick_part) in zip(parts, scans, strict=True):
                inside = (columns >= part.start) & (columns < part.stop)
                picked.append(pick_part(rows[inside], columns[inside] - part.start))
            return np.vstack([tau2[rows], np.hstack(picked)])

        return np.hstack([values for values, _ in scans]), pick

    _, p, data_sets = source.shape
    nodes = tau_nodes(source.floor, ceiling, effort)
    # The CBP's alpha can jump from one tau to the next, so it is never interpolated.
    smooth = criterion is not _cbp and not effort.exact
    minima = [
        minimise(scan, nodes, np.arange(part.start, part.stop), effort, smooth)
        for part in blocks(data_sets, p, least=2048)
    ]
    values, parameters = zip(*minima, strict=True)
    return np.hstack(values), np.hstack(parameters)
