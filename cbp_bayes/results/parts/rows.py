"""One index of a result's rows, whether it has periods, groups, both or neither."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.core.arrays import Index
from cbp_bayes.results.parts.ragged import padded_along


@dataclass(frozen=True)
class RowIndex:
    """Where each row stands along each dimension. It never expands a padded variable whole."""

    positions: dict[str, Index]

    @classmethod
    def of(cls, estimates: xr.Dataset) -> Self:
        """The rows of the table that was fitted, in its order. With no `row`, every cell is one."""
        theta = estimates.variables["theta"]
        row = estimates.variables.get("row")
        if row is None:
            row = xr.Variable(theta.dims, np.arange(theta.size).reshape(theta.shape))
        dims = list(map(str, row.dims))
        if (dim := padded_along(row)) is None:
            cells = np.argwhere(row.to_numpy() >= 0)
        else:
            layers = (row.isel({dim: group}).to_numpy() for group in range(row.sizes[dim]))
            by_group = [
                np.insert(np.argwhere(layer >= 0), dims.index(dim), group, axis=1)
                for group, layer in enumerate(layers)
            ]
            cells = np.concatenate(by_group)
        unordered = cls(dict(zip(dims, cells.T, strict=True)))
        order = np.argsort(unordered.take(row), kind="stable")
        return cls(dict(zip(dims, cells[order].T, strict=True)))

    def take(self, variable: xr.Variable) -> np.ndarray:
        """A variable's values, with rows first and then any dimension that is not in the index."""
        positions = {dim: p for dim, p in self.positions.items() if dim in variable.dims}
        if (dim := padded_along(variable)) is None:
            axes = variable.get_axis_num(positions)
            values = np.moveaxis(variable.to_numpy(), axes, range(len(axes)))
            return values[tuple(positions.values())]
        groups = positions.pop(dim)
        others = [size for name, size in variable.sizes.items() if name not in self.positions]
        values = np.empty((len(groups), *others), variable.dtype)
        for group, rows in pd.Series(groups).groupby(groups).indices.items():
            within = {name: p[rows] for name, p in positions.items()}
            areas, within["area"] = np.unique(within["area"], return_inverse=True)
            values[rows] = RowIndex(within).take(variable.isel({dim: group, "area": areas}))
        return values
