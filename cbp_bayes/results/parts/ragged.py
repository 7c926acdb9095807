"""Arrays by group and area that store only the cells a group has.

Groups with their own areas fill a sliver of the grid of all groups by all areas. Such a variable
looks like any other, with blanks in the other cells, and is expanded only as far as it is read.
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from cbp_bayes.core.arrays import Index
from cbp_bayes.data.time.panel import blank_of

#: A variable is padded only if it has more entries than this, as a small one is quicker whole.
_WORTHWHILE = 500_000
#: Its grid must also be at least this many times the cells that are held.
_LEAST_SAVING = 3


@dataclass(eq=False, repr=False)
class _Padded(BackendArray):
    """An array that xarray reads as it would a file, one selection at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: tuple[int, int]  # of the groups and of the areas
    cells: Index  # those that are held, as the sorted group * areas + area
    values: np.ndarray  # with one entry for each of the cells

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [
            np.arange(*k.indices(size)) if isinstance(k, slice) else np.atleast_1d(k) % size
            for k, size in zip(key, self.shape, strict=True)
        ]
        group_axis, area_axis = self.axes
        wanted = picks[group_axis][:, None] * self.shape[area_axis] + picks[area_axis]
        entry = np.minimum(np.searchsorted(self.cells, wanted), len(self.cells) - 1)
        held = self.cells[entry] == wanted
        others = [pick for axis, pick in enumerate(picks) if axis not in self.axes]
        block = np.full([len(pick) for pick in picks], blank_of(self.dtype), self.dtype)
        np.moveaxis(block, self.axes, (0, 1))[held] = self.values[np.ix_(entry[held], *others)]
        return block.squeeze(tuple(a for a, k in enumerate(key) if isinstance(k, int | np.integer)))


def worth_padding(sizes: dict[str, int], dim: str, cells: int) -> bool:
    """Whether a variable of these sizes is large, and mostly blank."""
    large = prod(sizes.values()) > _WORTHWHILE
    return large and sizes[dim] * sizes["area"] >= _LEAST_SAVING * cells


def padded(
    sizes: dict[str, int], dim: str, cells: Index, values: np.ndarray, attrs: dict
) -> xr.Variable:
    """A variable from `values`, whose first axis stands for both `dim` and `area`."""
    dims = list(sizes)
    axes = dims.index(dim), dims.index("area")
    array = _Padded(tuple(sizes.values()), values.dtype, axes, cells, values)
    return xr.Variable(dims, indexing.LazilyIndexedArray(array), attrs, {"padded": dim})


def padded_along(variable: xr.Variable) -> str | None:
    """The dimension of the groups, if the variable is padded."""
    dim = variable.encoding.get("padded")
    return dim if dim in variable.dims and "area" in variable.dims else None
