"""Arrays by group and area that store only the cells a group has.

Groups with their own areas fill a sliver of the grid of all groups by all areas. Such a variable
looks like any other, with blanks in the other cells, and is expanded only as far as it is read.
"""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from cbp_bayes.core.arrays import Index

_WORTHWHILE = 500_000


def blank(dtype: np.dtype) -> Any:
    """What stands in a cell that has no row."""
    return {"b": False, "O": "", "i": -1}.get(dtype.kind, np.nan)


class _Padded(BackendArray):
    """`values` has one entry for each of `cells`, the sorted group * areas + area."""

    def __init__(
        self, shape: tuple[int, ...], axes: tuple[int, int], cells: Index, values: np.ndarray
    ) -> None:
        self.shape, self.dtype = shape, values.dtype
        self.axes, self.cells, self.values = axes, cells, values

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [
            np.arange(*k.indices(size)) if isinstance(k, slice) else np.atleast_1d(k) % size
            for k, size in zip(key, self.shape, strict=True)
        ]
        group, area = (picks[axis] for axis in self.axes)
        wanted = group[:, None] * self.shape[self.axes[1]] + area
        at = np.minimum(np.searchsorted(self.cells, wanted), len(self.cells) - 1)
        held = self.cells[at] == wanted
        others = [pick for axis, pick in enumerate(picks) if axis not in self.axes]
        found = np.full([len(pick) for pick in picks], blank(self.dtype), self.dtype)
        np.moveaxis(found, self.axes, (0, 1))[held] = self.values[np.ix_(at[held], *others)]
        return found.squeeze(tuple(a for a, k in enumerate(key) if isinstance(k, int | np.integer)))


def worth_padding(sizes: dict[str, int], dim: str, cells: int) -> bool:
    """Whether a variable of these sizes is large, and mostly blank."""
    large = np.prod(list(sizes.values()), dtype=float) > _WORTHWHILE
    return bool(large and sizes[dim] * sizes["area"] >= 3 * cells)


def padded(sizes: dict[str, int], dim: str, cells: Index, values: np.ndarray) -> xr.Variable:
    """A variable from `values`, whose first axis stands for both `dim` and `area`."""
    dims = list(sizes)
    array = _Padded(tuple(sizes.values()), (dims.index(dim), dims.index("area")), cells, values)
    return xr.Variable(dims, indexing.LazilyIndexedArray(array), encoding={"padded": dim})


def padded_along(variable: xr.Variable) -> str | None:
    """The dimension of the groups, if the variable is padded."""
    dim = variable.encoding.get("padded")
    return dim if dim in variable.dims and "area" in variable.dims else None


def held_values(variable: xr.Variable, dim: str, cells: Index) -> np.ndarray:
    """The `values` that `padded` takes, read one group at a time."""
    group, area = np.divmod(cells, variable.sizes["area"])
    others = [name for name in variable.dims if name not in (dim, "area")]
    found = np.empty((len(cells), *(variable.sizes[name] for name in others)), variable.dtype)
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    for start, stop in zip(starts, [*starts[1:], len(cells)], strict=True):
        part = variable.isel({dim: group[start], "area": area[start:stop]})
        found[start:stop] = np.moveaxis(part.to_numpy(), part.get_axis_num("area"), 0)
    return found


def held_cells(row: xr.Variable, dim: str) -> Index:
    """The cells that have a row, in any period."""
    count = row.sizes["area"]
    rows = (row.isel({dim: at}).to_numpy().reshape(-1, count) for at in range(row.sizes[dim]))
    return np.concatenate(
        [at * count + np.flatnonzero((own >= 0).any(axis=0)) for at, own in enumerate(rows)]
    )
