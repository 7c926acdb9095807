"""Array types, and the helpers that keep work on large arrays within the cache."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Index: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

#: Numbers in one block of work. Results depend on it only through rounding.
BLOCK = 2**17


def blocks(stop: int, width: int, start: int = 0, least: int = 1) -> Iterator[slice]:
    """Cut rows of `width` numbers into slices that hold about `BLOCK` numbers each.

    A caller counts its temporary arrays in `width`. A slice has at least `least` rows, the last
    one aside, so that wide rows are not handled a few at a time.
    """
    rows = max(least, BLOCK // max(width, 1))
    for first in range(start, stop, rows):
        yield slice(first, min(first + rows, stop))


def triangular_factor(X: Array) -> Array:
    """R of the QR decomposition of a tall matrix, without forming Q."""
    count, width = X.shape
    parts = [np.linalg.qr(X[rows], mode="r") for rows in blocks(count, 16 * width, least=8 * width)]
    return np.asarray(parts[0] if len(parts) == 1 else np.linalg.qr(np.vstack(parts), mode="r"))


def root_diagonal(gram: Array) -> Array:
    """Square roots of the diagonals of a stack of matrices, as columns to scale them by."""
    return np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1))[..., None]


def inverse_root(gram: Array) -> Array:
    """Inverse Cholesky factors of a stack of matrices whose rows may differ widely in scale."""
    scale = root_diagonal(gram).mT
    return np.linalg.inv(np.linalg.cholesky(gram / scale / scale.mT)) / scale


def row_forms(X: Array, matrix: Array) -> Array:
    """x' matrix x for each row x of X."""
    parts = (X[rows] for rows in blocks(len(X), 4 * X.shape[1], least=512))
    return np.concatenate([np.einsum("kp,kp->k", part @ matrix, part) for part in parts])


def row_products(X: Array) -> Array:
    """x x' for each row x of X, flattened into a row."""
    return (X[:, :, None] * X[:, None]).reshape(len(X), -1)
