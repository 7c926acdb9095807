"""Solves, determinants and the inverse's diagonal, for sparse positive definite matrices.

SuperLU factorises, in an order that is found once for all matrices of one pattern. Traces and
derivatives come from complex steps: for a tiny h, f(x + ih) is f(x) + ih f'(x) to full precision.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from cbp_bayes.core.arrays import Array, Index

#: Up to this size a whole inverse is quicker than a sparse factor.
SMALL = 200
_STEP = 1e-30
_LEAF, _WIDEST = 32, 192  # columns in the blocks of `_inverse_diagonal`
_COMPLEX_SOLVES = 32  # beyond this many, a second factor in real numbers pays for itself


def factorise(matrix: sparse.sparray, order: str = "MMD_AT_PLUS_A") -> Any:
    """SuperLU's factors of a matrix with a symmetric pattern, that needs no pivoting."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), order, 0, relax=4, panel_size=8, options=options)


class Factor(Protocol):
    """A factorised matrix N. Traces and diagonals are over the rows that `Pattern` marks."""

    def solve(self, right: Array) -> Array:
        """N^-1 times the columns."""

    def log_determinant(self) -> float:
        """log |N|."""

    def trace(self) -> float:
        """The sum of the marked diagonal entries of N^-1."""

    def diagonals(self, middle: Array) -> tuple[Array, Array]:
        """The whole diagonals of N^-1 and of N^-1 diag(middle) N^-1."""


@dataclass(frozen=True)
class Pattern:
    """The matrices sum_j c_j terms_j + diag(d), which share their cells and their ordering."""

    order: Index
    parent: Index  # of each column in the elimination tree; the size, for a root
    cells: sparse.csc_array
    terms: Array  # (terms, cells)
    diagonal: Index  # among the cells
    marked: Array

    @classmethod
    def of(cls, terms: list[sparse.sparray], marked: Array) -> "Pattern":
        size = len(marked)
        union = sparse.csr_array(sum(map(abs, terms)) + sparse.eye_array(size))
        order, parent = (np.arange(size), np.full(size, size)) if size <= SMALL else _order(union)
        cells = sparse.csc_array(union[order][:, order])
        cells.sort_indices()
        rows, columns = order[cells.indices], order.repeat(np.diff(cells.indptr))
        values = np.array([sparse.csr_array(term)[rows, columns] for term in terms])
        return cls(order, parent, cells, values, np.flatnonzero(rows == columns), marked)

    @cached_property
    def restore(self) -> Index:
        return np.argsort(self.order)

    @cached_property
    def _whole_terms(self) -> Array:
        return np.array([self._matrix(term).toarray().ravel() for term in self.terms])

    def _matrix(self, values: Array) -> sparse.csc_array:
        return sparse.csc_array((values, self.cells.indices, self.cells.indptr), self.cells.shape)

    def matrix(self, shares: Array, added: Any) -> sparse.csc_array:
        """The matrix with these c and d, in the order of elimination."""
        values = (shares @ self.terms).astype(added.dtype)
        values[self.diagonal] += added[self.order]
        return self._matrix(values)

    def factor(self, shares: Array, added: Array, trace: bool = False) -> Factor:
        """Its factor. Saying that the `trace` will be wanted can save a second factorisation."""
        if len(self.order) > SMALL:
            return _Sparse(self, shares, added, trace)
        return _Whole(
            (shares @ self._whole_terms).reshape(-1, len(added)) + np.diag(added), self.marked
        )


def _order(union: sparse.csr_array) -> tuple[Index, Index]:
    """Minimum degree, arranged so that each subtree of the elimination tree is consecutive."""
    size, links = union.shape[0], (union > 0).astype(float)
    # A Laplacian's factor has no cancellation and hardly decays, so it shows every filled cell.
    found = factorise(sparse.diags_array(links.sum(axis=1) + 1e-6) - links)
    below = sparse.csc_array(sparse.tril(found.L, -1))
    below.sort_indices()
    parent, filled = np.full(size, size), np.diff(below.indptr) > 0
    parent[filled] = below.indices[below.indptr[:-1][filled]]
    tree = sparse.csr_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
    visit = depth_first_order(tree, size, return_predecessors=False)[::-1]
    return np.argsort(found.perm_c)[visit[:-1]], np.argsort(visit)[parent[visit[:-1]]]


@dataclass(frozen=True)
class _Whole:
    matrix: Array
    marked: Array

    @cached_property
    def root(self) -> Array:
        return np.linalg.cholesky(self.matrix)

    @cached_property
    def inverse(self) -> Array:
        half = linalg.lapack.dtrtri(self.root, lower=True)[0]
        return half.T @ half

    def solve(self, right: Array) -> Array:
        return self.inverse @ right

    def log_determinant(self) -> float:
        return float(2 * np.log(self.root.diagonal()).sum())

    def trace(self) -> float:
        return float(self.inverse.diagonal() @ self.marked)

    def diagonals(self, middle: Array) -> tuple[Array, Array]:
        return self.inverse.diagonal(), self.inverse**2 @ middle


@dataclass(frozen=True)
class _Sparse:
    pattern: Pattern
    shares: Array
    added: Array
    with_trace: bool

    def _factors(self, added: Any) -> Any:
        return factorise(self.pattern.matrix(self.shares, added), "NATURAL")

    @cached_property
    def real(self) -> Any:
        return self._factors(self.added)

    @cached_property
    def stepped(self) -> Any:
        return self._factors(self.added + 1j * _STEP * self.pattern.marked)

    def solve(self, right: Array) -> Array:
        stepped = self.with_trace and right.shape[1] <= _COMPLEX_SOLVES
        found = (self.stepped if stepped else self.real).solve(right[self.pattern.order])
        return found.real[self.pattern.restore]

    def log_determinant(self) -> float:
        return float(np.log(self.real.U.diagonal()).sum())

    def trace(self) -> float:
        pivots = self.stepped.U.diagonal()  # the trace is the slope of log |N + e marked| in e
        return float((pivots.imag / pivots.real).sum() / _STEP)

    def diagonals(self, middle: Array) -> tuple[Array, Array]:
        step = _STEP / max(middle.max(), 1)
        factors = self._factors(self.added + 1j * step * middle)
        lower, pivots = factors.L, factors.U.diagonal()
        del factors
        found = _inverse_diagonal(lower, pivots, self.pattern.parent)[self.pattern.restore]
        return found.real, -found.imag / step


def _cuts(parent: Index) -> Index:
    """Where blocks of columns start: each is a small subtree, or a stretch of a chain above."""
    size = len(parent)
    below = [1] * (size + 1)
    for column, above in enumerate(parent.tolist()):
        below[above] += below[column]
    cuts, column = [size], size - 1
    while column >= 0:
        top = column
        if below[column] <= _LEAF:
            column -= below[column]
        else:
            column -= 1
            while top - column < _WIDEST and parent[column] == column + 1 and below[column] > _LEAF:
                column -= 1
        cuts.append(column + 1)
    return np.array(cuts[::-1])


def _inverse_diagonal(lower: sparse.csc_array, pivots: Any, parent: Index) -> Any:
    """The diagonal of Z = (L D L')^-1, by Takahashi's recursion from the last columns.

    For a block J of columns with entries in the later rows I, and H = L_IJ L_JJ^-1,
    Z_IJ = -Z_II H and Z_JJ = L_JJ^-T D^-1 L_JJ^-1 - H' Z_IJ. The block that holds I's first row
    has already met all of Z_II, so nothing outside the factor's own pattern is ever formed.
    """
    cuts, start, indices = _cuts(parent), lower.indptr, lower.indices
    rows: list[Index] = []
    children: list[list[int]] = [[] for _ in cuts[1:]]
    for block, (first, last) in enumerate(pairwise(cuts)):
        met = np.zeros(len(pivots) - last, bool)
        for part in (indices[start[first] : start[last]], *(rows[c] for c in children[block])):
            met[part[part >= last] - last] = True
        rows.append(last + np.flatnonzero(met))
        if met.any():
            children[np.searchsorted(cuts, rows[-1][0], "right") - 1].append(block)
    found, waiting = np.empty_like(pivots), dict[int, Any]()
    for block in reversed(range(len(rows))):
        first, last = cuts[block : block + 2]
        width, cells = last - first, slice(start[first], start[last])
        front = np.append(np.arange(first, last), rows[block])
        panel = np.zeros((len(front), width), pivots.dtype)
        columns = np.arange(width).repeat(np.diff(start[first : last + 1]))
        panel[np.searchsorted(front, indices[cells]), columns] = lower.data[cells]
        undo = linalg.solve_triangular(panel[:width], np.eye(width), lower=True, check_finite=False)
        H, later = panel[width:] @ undo, waiting.pop(block, np.empty((0, 0)))
        across = -(later @ H)
        own = (undo.T / pivots[first:last]) @ undo - H.T @ across
        found[first:last] = own.diagonal()
        if children[block]:
            Z = np.block([[own, across.T], [across, later]])
            for child in children[block]:
                at = np.searchsorted(front, rows[child])
                waiting[child] = Z[np.ix_(at, at)]
    return found
