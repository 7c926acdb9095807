"""Solves, determinants and the inverse's diagonal, for sparse positive definite matrices.

SuperLU factorises, in an order that is found once for all matrices of one pattern. Traces and
derivatives come from complex steps: for a tiny h, f(x + ih) is f(x) + ih f'(x) to full precision.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import SuperLU, splu

from cbp_bayes.core.arrays import Array, Index

#: Up to this size a whole inverse is quicker than a sparse factor.
LARGEST_DENSE = 200
#: Beyond this many columns to solve for, a second factor in real numbers pays for itself.
MOST_COMPLEX_SOLVES = 32
#: The h of a complex step. Its square is lost in rounding.
_COMPLEX_STEP = 1e-30
#: The most columns in a dense block of `_inverse_diagonal`, if it is a subtree or if it is a chain.
#: Larger blocks take fewer steps in Python, and multiply more zeros.
_LARGEST_SUBTREE = 32
_LONGEST_CHAIN = 192


def factorise(matrix: sparse.sparray, order: str = "MMD_AT_PLUS_A") -> SuperLU:
    """SuperLU's factors of a matrix that has a symmetric pattern and needs no pivoting."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), order, 0, relax=4, panel_size=8, options=options)


@dataclass(frozen=True)
class DenseFactor:
    """A small matrix N, which is inverted whole."""

    matrix: Array
    trace_weights: Any

    @cached_property
    def root(self) -> Array:
        return np.linalg.cholesky(self.matrix)

    @cached_property
    def inverse(self) -> Array:
        inverse_root = linalg.lapack.dtrtri(self.root, lower=True)[0]
        return inverse_root.T @ inverse_root

    def solve(self, columns: Array) -> Array:
        """N^-1 times the columns."""
        return self.inverse @ columns

    def log_determinant(self) -> float:
        return float(2 * np.log(self.root.diagonal()).sum())

    def trace(self) -> float:
        """The sum of the diagonal of N^-1, weighted by `trace_weights`."""
        return float(self.inverse.diagonal() @ self.trace_weights)

    def diagonals(self, middle: Array) -> tuple[Array, Array]:
        """The diagonals of N^-1 and of N^-1 diag(middle) N^-1."""
        return self.inverse.diagonal(), self.inverse**2 @ middle


@dataclass(frozen=True)
class SparseFactor:
    """A large matrix N of a `Pattern`. Its methods are those of `DenseFactor`."""

    pattern: "Pattern"
    coefficients: Array
    added: Array
    trace_weights: Any
    traced: bool

    def _factorise(self, added: Any) -> SuperLU:
        values = (self.coefficients @ self.pattern.terms).astype(added.dtype)
        values[self.pattern.diagonal] += added[self.pattern.order]
        return factorise(self.pattern.matrix(values), "NATURAL")

    @cached_property
    def real(self) -> SuperLU:
        return self._factorise(self.added)

    @cached_property
    def stepped(self) -> SuperLU:
        return self._factorise(self.added + 1j * _COMPLEX_STEP * self.trace_weights)

    def solve(self, columns: Array) -> Array:
        use_stepped = self.traced and columns.shape[1] <= MOST_COMPLEX_SOLVES
        factors = self.stepped if use_stepped else self.real
        return factors.solve(columns[self.pattern.order]).real[self.pattern.inverse_order]

    def log_determinant(self) -> float:
        return float(np.log(self.real.U.diagonal()).sum())

    def trace(self) -> float:
        """It is the slope of log |N + h diag(trace_weights)| in h."""
        pivots = self.stepped.U.diagonal()
        return float((pivots.imag / pivots.real).sum() / _COMPLEX_STEP)

    def diagonals(self, middle: Array) -> tuple[Array, Array]:
        step = _COMPLEX_STEP / max(middle.max(), 1)
        factors = self._factorise(self.added + 1j * step * middle)
        lower = factors.L
        pivots = factors.U.diagonal()
        del factors  # to free its memory before the recursion
        diagonal = _inverse_diagonal(lower, pivots, self.pattern.parent)[self.pattern.inverse_order]
        return diagonal.real, -diagonal.imag / step


Factor = DenseFactor | SparseFactor


@dataclass(frozen=True)
class Pattern:
    """The matrices sum_j c_j terms_j + diag(d), which share their cells and their ordering."""

    order: Index  # of elimination
    parent: Index  # of each column in the elimination tree; the size, for a root
    cells: sparse.csc_array
    terms: Array  # (terms, cells)
    diagonal: Index  # among the cells

    @classmethod
    def of(cls, terms: list[sparse.sparray]) -> Self:
        size = terms[0].shape[0]
        union = sparse.csr_array(sum(map(abs, terms)) + sparse.eye_array(size))
        order: Index = np.arange(size)
        parent: Index = np.full(size, size)
        if size > LARGEST_DENSE:
            order, parent = _elimination_order(union)
        cells = sparse.csc_array(union[order][:, order])
        cells.sort_indices()
        rows = order[cells.indices]
        columns = order.repeat(np.diff(cells.indptr))
        values = np.array([sparse.csr_array(term)[rows, columns] for term in terms])
        return cls(order, parent, cells, values, np.flatnonzero(rows == columns))

    @cached_property
    def inverse_order(self) -> Index:
        return np.argsort(self.order)

    @cached_property
    def _dense_terms(self) -> Array:
        return np.array([self.matrix(term).toarray().ravel() for term in self.terms])

    def matrix(self, values: Array) -> sparse.csc_array:
        """The matrix with these values in its cells, in the order of elimination."""
        return sparse.csc_array((values, self.cells.indices, self.cells.indptr), self.cells.shape)

    def factor(self, coefficients: Array, added: Array, trace_weights: Any, traced: bool) -> Factor:
        """The factor with these c and d.

        `traced` says that the trace will be wanted, which can save a second factorisation.
        """
        if len(self.order) > LARGEST_DENSE:
            return SparseFactor(self, coefficients, added, trace_weights, traced)
        matrix = (coefficients @ self._dense_terms).reshape(self.cells.shape)
        return DenseFactor(matrix + np.diag(added), trace_weights)


def _elimination_order(union: sparse.csr_array) -> tuple[Index, Index]:
    """An order of minimum degree in which each subtree is consecutive, and the columns' parents."""
    size = union.shape[0]
    links = (union > 0).astype(float)
    # A Laplacian's factor has no cancellation and hardly decays, so it shows every filled cell.
    factors = factorise(sparse.diags_array(links.sum(axis=1) + 1e-6) - links)
    below = sparse.csc_array(sparse.tril(factors.L, -1))
    below.sort_indices()
    has_parent = np.diff(below.indptr) > 0
    parent = np.full(size, size)
    parent[has_parent] = below.indices[below.indptr[:-1][has_parent]]
    tree = sparse.csr_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
    postorder = depth_first_order(tree, size, return_predecessors=False)[::-1]
    columns = postorder[:-1]
    return np.argsort(factors.perm_c)[columns], np.argsort(postorder)[parent[columns]]


def _block_starts(parent: Index) -> Index:
    """Where blocks of columns start: each is a small subtree, or a stretch of a chain above."""
    size = len(parent)
    subtree_size = [1] * (size + 1)
    for column, above in enumerate(parent.tolist()):
        subtree_size[above] += subtree_size[column]
    starts = [size]
    while starts[-1] > 0:
        top = starts[-1] - 1
        width = subtree_size[top]
        if width > _LARGEST_SUBTREE:
            width = 1
            while (
                width < _LONGEST_CHAIN
                and parent[top - width] == top - width + 1
                and subtree_size[top - width] > _LARGEST_SUBTREE
            ):
                width += 1
        starts.append(starts[-1] - width)
    return np.array(starts[::-1])


def _inverse_diagonal(lower: sparse.csc_array, pivots: Any, parent: Index) -> Any:
    """The diagonal of Z = (L D L')^-1, by Takahashi's recursion from the last columns.

    For a block J of columns with entries in the later rows I, and H = L_IJ L_JJ^-1,
    Z_IJ = -Z_II H and Z_JJ = L_JJ^-T D^-1 L_JJ^-1 - H' Z_IJ. The block that holds I's first row
    has already met all of Z_II, so nothing outside the factor's own pattern is ever formed.
    """
    starts = _block_starts(parent)
    later_rows: list[Index] = []
    children: list[list[int]] = [[] for _ in starts[1:]]
    for block, (first, last) in enumerate(pairwise(starts)):
        filled = np.zeros(len(pivots) - last, bool)
        inherited = (later_rows[child] for child in children[block])
        for rows in (lower.indices[lower.indptr[first] : lower.indptr[last]], *inherited):
            filled[rows[rows >= last] - last] = True
        later_rows.append(last + np.flatnonzero(filled))
        if filled.any():
            children[np.searchsorted(starts, later_rows[-1][0], "right") - 1].append(block)
    diagonal = np.empty_like(pivots)
    waiting: dict[int, Any] = {}
    for block in reversed(range(len(later_rows))):
        first, last = starts[block : block + 2]
        width = last - first
        cells = slice(lower.indptr[first], lower.indptr[last])
        rows = np.append(np.arange(first, last), later_rows[block])
        columns = np.arange(width).repeat(np.diff(lower.indptr[first : last + 1]))
        L = np.zeros((len(rows), width), pivots.dtype)
        L[np.searchsorted(rows, lower.indices[cells]), columns] = lower.data[cells]
        inverse = linalg.solve_triangular(L[:width], np.eye(width), lower=True, check_finite=False)
        H = L[width:] @ inverse
        Z_II = waiting.pop(block, np.empty((0, 0)))
        Z_IJ = -(Z_II @ H)
        Z_JJ = (inverse.T / pivots[first:last]) @ inverse - H.T @ Z_IJ
        diagonal[first:last] = Z_JJ.diagonal()
        if children[block]:
            Z = np.block([[Z_JJ, Z_IJ.T], [Z_IJ, Z_II]])
            for child in children[block]:
                needed = np.searchsorted(rows, later_rows[child])
                waiting[child] = Z[np.ix_(needed, needed)]
    return diagonal
