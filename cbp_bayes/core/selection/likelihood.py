"""Maximise the likelihood of many regressions that share their areas and draw on the same columns.

The plain form fits each subset S of the columns apart, minimising over tau^2

    deviance = log |V| + the residual sum of squares on S, weighted by V^-1,

where V, the covariance of y, is diag(variance + tau^2) unless an area's periods share an effect.

Here one Gram matrix of all the columns and y is formed at each of a few dozen values of tau, and
no later step touches the areas. Eliminating S from it leaves the sum of squares. Its logarithm is
smooth in log(tau^2 + c), so a Chebyshev series gives it between those values.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebval, chebvander
from scipy.sparse import csr_array

from cbp_bayes.core.arrays import Array, Index, Mask, blocks
from cbp_bayes.core.cbp.criteria import adjustment_power
from cbp_bayes.core.optimise import zoom

#: tau^2 is searched up to this multiple of the scatter of y, so tau up to 10 sd, as for the CBP.
_TAU2_REACH = 100
#: The sums are analytic within pi of the real line, so the series' error falls geometrically. It is
#: taken down to exp(-25), which gives 11 digits.
_LOG_ACCURACY = 25
#: The first grid's step in log(tau^2 + c), a tenth of the scale on which the sums change.
_GRID_STEP = 0.1


def _eliminate(gram: Array, lengths: Array) -> tuple[Array, Array, Mask]:
    """Regress the later columns on the first ones, whose sums of squares were once `lengths`.

    `gram` is (columns, columns, ..., tau) and is overwritten. Returns what is left of it, the
    log determinant of the first block, and whether that block has full rank.
    """
    log_det = np.zeros(gram.shape[2:])
    full_rank = np.ones(gram.shape[2:-1], dtype=bool)
    for length in lengths:
        pivot = gram[0, 0]
        # A collinear column leaves only rounding. At the largest tau the weights are nearly equal.
        full_rank &= pivot[..., -1] > 1e-11 * length[..., -1]
        pivot = np.where(full_rank[..., None], np.maximum(pivot, 1e-16 * length), np.inf)
        log_det += np.log(np.where(full_rank[..., None], pivot, 1))
        gram[1:, 1:] -= gram[1:, :1] * (gram[0, 1:] / pivot)
        gram = gram[1:, 1:]
    return gram, log_det, full_rank


@dataclass(frozen=True)
class Noise:
    """The covariance of y about a regression, at any tau^2.

    Over time, a `share` of tau^2 belongs to an effect that the rows of an area have in common.
    An unsampled row has an infinite variance.
    """

    variance: Array
    member: Index | None = None  # each row's area
    share: float = 0.0

    def rows(self, picked: Mask) -> "Noise":
        member = None if self.member is None else self.member[picked]
        return Noise(self.variance[picked], member, self.share)

    def weights(self, tau2: float) -> Array:
        """The precision of each row, given its area's common effect."""
        return 1 / (self.variance + (1 - self.share) * tau2)

    def sums(self, values: Array, tau2: float) -> Array:
        """For each row, the weighted sums of the columns over its area."""
        assert self.member is not None
        adding = csr_array((self.weights(tau2), (self.member, np.arange(len(values)))))
        return (adding @ values)[self.member]

    def whiten(self, values: Array, tau2: float) -> tuple[Array, float]:
        """V^-1/2 values and log |V|, for sampled rows."""
        weights = self.weights(tau2)
        log_det = -float(np.log(weights).sum())
        if self.share and self.member is not None:
            area_weight = np.bincount(self.member, weights)
            gain = 1 + self.share * tau2 * area_weight
            taken = (1 - gain[self.member] ** -0.5) / area_weight[self.member]
            values = values - taken[:, None] * self.sums(values, tau2)
            log_det += float(np.log(gain).sum())
        return values * np.sqrt(weights)[:, None], log_det


@dataclass(frozen=True)
class Subsets:
    """The sums from which the fit of any subset of the columns follows."""

    gram: Array  # (p + 1, p + 1, T), with y last
    log_det: Array  # (T,), of the covariance of y
    count: int
    floor: float  # tau^2 is floor * expm1(top * position), for positions from 0 to 1
    top: float

    @classmethod
    def of(cls, y: Array, X: Array, noise: Noise, fixed: Mask) -> Self:
        """Sum over the areas. The `fixed` columns have full rank, and are in every subset."""
        # Taking the fixed columns out first keeps the sums of squares from cancelling.
        Xy = np.column_stack([X, y])
        free = np.append(~fixed, True)
        Q = np.linalg.qr(X[:, fixed])[0]
        before = np.linalg.norm(Xy, axis=0)
        Xy[:, free] -= Q @ (Q.T @ Xy[:, free])
        Xy[:, ~free] = Q
        after = np.linalg.norm(Xy, axis=0)
        # Columns of X get the length 1, or 0 if the fixed ones leave only rounding of them.
        usable = ~free | (after > 1e-9 * before)
        Xy[:, :-1] *= 1 / np.where(usable, after, np.inf)[:-1]

        # The floor is at most the least variance of any area's mean.
        periods = 1 if noise.member is None else np.bincount(noise.member).max()
        floor = float(noise.variance.min() / periods)
        ceiling = _TAU2_REACH * np.mean(Xy[:, -1] ** 2) + _TAU2_REACH * noise.variance.mean()
        top = float(np.log1p(ceiling / floor))
        nodes = chebpts1(int(_LOG_ACCURACY / np.arcsinh(2 * np.pi / top)) + 1)
        gram = np.zeros((len(free), len(free), len(nodes)))
        log_det = np.zeros(len(nodes))
        for node, tau2 in enumerate(floor * np.expm1(top * (nodes + 1) / 2)):
            white, log_det[node] = noise.whiten(Xy, tau2)
            gram[..., node] = white.T @ white
        return cls(gram, log_det, len(y), floor, top)

    def _regress(self, subsets: Mask) -> tuple[Array, Array, Mask]:
        """Residual sums of squares and log |X'WX| as (subsets, tau), and which have full rank."""
        # The columns that all the subsets have are eliminated once.
        lengths = np.einsum("iit->it", self.gram)
        shared = subsets.all(axis=0)
        rest = np.flatnonzero(subsets.any(axis=0) & ~shared)
        order = np.r_[np.flatnonzero(shared), rest, subsets.shape[1]]
        gram, shared_det, shared_full_rank = _eliminate(
            self.gram[np.ix_(order, order)], lengths[:-1][shared]
        )

        # Subsets of one size are then taken together. Each has y as its last column.
        remaining = np.column_stack([subsets[:, rest], np.ones(len(subsets), dtype=bool)])
        sizes = remaining.sum(axis=1)
        squares, log_det = np.empty((2, len(subsets), gram.shape[-1]))
        full_rank = np.empty(len(subsets), dtype=bool)
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            for block in blocks(len(members), size**2 * gram.shape[-1]):
                batch = members[block]
                columns = np.nonzero(remaining[batch])[1].reshape(-1, size).T
                residual, log_det[batch], full_rank[batch] = _eliminate(
                    gram[columns[:, None], columns], lengths[rest[columns[:-1]]]
                )
                squares[batch] = residual[0, 0]
        rounding = 1e-15 * lengths[-1] + np.finfo(float).tiny
        return np.maximum(squares, rounding), log_det + shared_det, full_rank & shared_full_rank

    def fit(self, subsets: Mask, adjusted: bool = False) -> tuple[Array, Array]:
        """Each subset's least deviance, infinite if its columns are collinear, and its tau^2.

        `subsets` is (subsets, p). `adjusted` takes the likelihood of `eblup-adjusted`.
        """
        squares, gram_det, full_rank = self._regress(subsets)
        log_det = self.log_det[None]
        power: Array | float = 0.0
        if adjusted:
            log_det = log_det + gram_det
            power = np.array([[adjustment_power(df)] for df in self.count - subsets.sum(axis=1)])
        degree = len(self.log_det) - 1
        to_series = np.linalg.inv(chebvander(chebpts1(degree + 1), degree))
        squares_series = to_series @ np.log(squares).T
        det_series = to_series @ log_det.T

        def adjustment(position: Array) -> Array:
            return -2 * power * np.log(np.maximum(np.expm1(self.top * position), 1e-9))

        def deviance(position: Array) -> Array:
            value_of = partial(chebval, 2 * position - 1, tensor=False)
            squares = np.exp(value_of(squares_series[..., None]))
            return value_of(det_series[..., None]) + squares + adjustment(position)

        grid = np.linspace(0, 1, int(self.top / _GRID_STEP) + 2)
        terms = chebvander(2 * grid - 1, degree).T
        coarse = det_series.T @ terms + np.exp(squares_series.T @ terms) + adjustment(grid)
        position, value = zoom(deviance, grid[coarse.argmin(axis=1)], grid[1], rounds=6, cells=8)
        value += self.count * np.log(2 * np.pi)
        return np.where(full_rank, value, np.inf), self.floor * np.expm1(self.top * position)
