"""Maximise the likelihood of many regressions that share their areas and draw on the same columns.

The plain form fits each subset S of the columns apart, minimising over tau^2

    deviance = log |V| + the residual sum of squares on S, weighted by V^-1,

where V, the covariance of y, is diag(variance + tau^2) unless some of each effect lasts.

Here one Gram matrix of all the columns and y is formed at each of a few dozen values of tau, and
no later step touches the areas. Eliminating S from it leaves the sum of squares. Its logarithm is
smooth in log(tau^2 + c), so a Chebyshev series gives it between those values.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebval, chebvander
from scipy.sparse import csr_array

from cbp_bayes.core.arrays import Array, Index, Mask, blocks
from cbp_bayes.core.cbp.criteria import adjustment_power
from cbp_bayes.core.optimise import zoom

#: A column is collinear with others if they leave less than this share of its sum of squares.
_COLLINEAR = 1e-11


def _eliminate(gram: Array, lengths: Array) -> tuple[Array, Array, Mask]:
    """Regress the later columns on the first ones, whose sums of squares were once `lengths`.

    `gram` is (columns, columns, ..., tau) and is overwritten. Returns what is left of it, the
    log determinant of the first block, and whether that block has full rank.
    """
    log_det, sound = np.zeros(gram.shape[2:]), np.ones(gram.shape[2:-1], dtype=bool)
    for length in lengths:
        pivot = gram[0, 0]
        # At the largest tau the weights are nearly equal.
        sound &= pivot[..., -1] > _COLLINEAR * length[..., -1]
        pivot = np.where(sound[..., None], np.maximum(pivot, 1e-16 * length), np.inf)
        log_det += np.log(np.where(sound[..., None], pivot, 1))
        gram[1:, 1:] -= gram[1:, :1] * (gram[0, 1:] / pivot)
        gram = gram[1:, 1:]
    return gram, log_det, sound


@dataclass(frozen=True)
class Noise:
    """The covariance of y about a regression, at any tau^2.

    Over time, a `share` of tau^2 belongs to a lasting effect that the rows of an area have in
    common. An unsampled row has an infinite variance.
    """

    variance: Array
    member: Index | None = None  # each row's area
    share: float = 0.0

    def rows(self, picked: Mask) -> "Noise":
        member = None if self.member is None else self.member[picked]
        return Noise(self.variance[picked], member, self.share)

    def weights(self, tau2: float) -> Array:
        """The precision of each row, given its area's lasting effect."""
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
            mass = np.bincount(self.member, weights)
            gain = 1 + self.share * tau2 * mass
            taken = (1 - gain[self.member] ** -0.5) / mass[self.member]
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
        both = np.column_stack([X, y])
        free, Q = np.append(~fixed, True), np.linalg.qr(X[:, fixed])[0]
        # Taking the fixed columns out first keeps the sums of squares from cancelling.
        before = np.linalg.norm(both, axis=0)
        both[:, free] -= Q @ (Q.T @ both[:, free])
        both[:, ~free] = Q
        after = np.linalg.norm(both, axis=0)
        alive = ~free | (after > 1e-9 * before)
        both[:, :-1] *= (alive / np.where(alive, after, 1))[:-1]

        # The floor is at most the least variance of any area's mean.
        variance, rows = noise.variance, 1 if noise.member is None else np.bincount(noise.member)
        floor = float(variance.min() / np.max(rows))
        top = float(np.log1p((100 * np.mean(both[:, -1] ** 2) + 100 * variance.mean()) / floor))
        # The sums are analytic within pi of the real line, so this many nodes give 11 digits.
        nodes = chebpts1(int(25 / np.arcsinh(2 * np.pi / top)) + 1)
        tau2 = floor * np.expm1(top * (nodes + 1) / 2)
        gram, log_det = np.zeros((len(tau2), len(free), len(free))), np.zeros(len(tau2))
        for at, value in enumerate(tau2):
            white, log_det[at] = noise.whiten(both, value)
            gram[at] = white.T @ white
        return cls(np.ascontiguousarray(np.moveaxis(gram, 0, -1)), log_det, len(y), floor, top)

    def _regress(self, subsets: Mask) -> tuple[Array, Array, Mask]:
        """Residual sums of squares and log |X'WX| as (subsets, tau), and which have full rank."""
        shared, lengths = subsets.all(axis=0), np.einsum("iit->it", self.gram)
        rest = np.flatnonzero(subsets.any(axis=0) & ~shared)
        order = np.r_[np.flatnonzero(shared), rest, subsets.shape[1]]
        gram, shared_det, whole = _eliminate(self.gram[np.ix_(order, order)], lengths[:-1][shared])
        own = np.column_stack([subsets[:, rest], np.ones(len(subsets), dtype=bool)])
        squares, log_det = np.empty((2, len(own), gram.shape[-1]))
        sound, sizes = np.empty(len(own), dtype=bool), own.sum(axis=1)
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            for part in blocks(len(members), size**2 * gram.shape[-1]):
                at = members[part]
                columns = np.nonzero(own[at])[1].reshape(len(at), size).T
                left, log_det[at], sound[at] = _eliminate(
                    gram[columns[:, None], columns], lengths[rest[columns[:-1]]]
                )
                squares[at] = left[0, 0]
        least = 1e-15 * lengths[-1] + np.finfo(float).tiny
        return np.maximum(squares, least), log_det + shared_det, sound & whole

    def fit(self, subsets: Mask, adjusted: bool = False) -> tuple[Array, Array]:
        """Each subset's least deviance, infinite if its columns are collinear, and its tau^2.

        `subsets` is (subsets, p). `adjusted` takes the likelihood of `eblup-adjusted`.
        """
        squares, gram_det, sound = self._regress(subsets)
        degree = len(self.log_det) - 1
        to_series = np.linalg.inv(chebvander(chebpts1(degree + 1), degree))
        log_squares = to_series @ np.log(squares).T
        log_det = to_series @ (self.log_det + gram_det if adjusted else self.log_det[None]).T
        spare = self.count - subsets.sum(axis=1)
        power = np.array([adjustment_power(k) for k in spare])[:, None] if adjusted else 0.0

        def adjustment(position: Array) -> Array:
            return -2 * power * np.log(np.maximum(np.expm1(self.top * position), 1e-9))

        def deviance(position: Array) -> Array:
            first, second = (
                chebval(2 * position - 1, series[..., None], tensor=False)
                for series in (log_det, log_squares)
            )
            return first + np.exp(second) + adjustment(position)

        grid = np.linspace(0, 1, int(self.top / 0.1) + 2)
        terms = chebvander(2 * grid - 1, degree).T
        coarse = log_det.T @ terms + np.exp(log_squares.T @ terms) + adjustment(grid)
        position, value = zoom(deviance, grid[coarse.argmin(axis=1)], grid[1], rounds=6, cells=8)
        value += self.count * np.log(2 * np.pi)
        return np.where(sound, value, np.inf), self.floor * np.expm1(self.top * position)
