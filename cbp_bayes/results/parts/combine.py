"""Stack the Datasets of several groups or periods along a new dimension."""

from collections.abc import Collection, Mapping, Sequence
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.core.arrays import Index
from cbp_bayes.data.time.panel import blank_of
from cbp_bayes.errors import warn
from cbp_bayes.files.columns import keys
from cbp_bayes.record import record_of
from cbp_bayes.record.groups import with_group_records
from cbp_bayes.results.container import Groups, names_by_area
from cbp_bayes.results.parts.ragged import padded, worth_padding

#: ArviZ expects these dimensions first, so the stack's comes after them.
_SAMPLE_DIMS = ("chain", "draw")
#: Names that a result, or its table, has or may be given later.
_RESERVED = ("error", "seed", "row", "cv", "flag", "rank", "exceedance", "unbenchmarked")


def _comparable(labels: np.ndarray) -> pd.Index:
    return keys(labels) if labels.dtype.kind in "OU" else pd.Index(labels)


def _union(dim: str, by_part: list[np.ndarray]) -> np.ndarray:
    """All labels in order of first appearance, and periods in an order that suits every part."""
    joined = np.concatenate(by_part)
    labels = joined[~_comparable(joined).duplicated()]
    if dim != "time" or all(len(periods) == len(labels) for periods in by_part):
        return labels
    if labels.dtype.kind != "O":
        return np.sort(labels)
    order: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(keys(labels), ()))
    for periods in by_part:
        for earlier, later in pairwise(keys(periods)):
            order.add(later, earlier)
    return labels[keys(labels).get_indexer(list(order.static_order()))]


def _places(labels: np.ndarray, by_part: dict[int, np.ndarray]) -> dict[int, Index]:
    """Where each part's labels stand among all."""
    index = _comparable(labels)
    text = labels.dtype.kind in "OU"
    return {layer: index.get_indexer(keys(v) if text else v) for layer, v in by_part.items()}


def _stacked_variable(
    by_part: dict[int, xr.Variable],
    dim: str,
    sizes: dict[str, int],
    places: dict[str, dict[int, Index]],
) -> xr.Variable:
    """One variable from those of the parts that have it, padded if that saves much memory."""
    first = next(iter(by_part.values()))
    inner = list(map(str, first.dims))
    dtype = np.result_type(*{variable.dtype for variable in by_part.values()})
    dims = sorted([dim, *inner], key=lambda name: name not in _SAMPLE_DIMS)
    shape = {name: sizes[name] for name in dims}
    count = sum(variable.sizes.get("area", 0) for variable in by_part.values())
    if dim == "time" or "area" not in dims or not worth_padding(shape, dim, count):
        values = np.full(list(shape.values()), blank_of(dtype), dtype)
        layers = np.moveaxis(values, dims.index(dim), 0)
        for layer, variable in by_part.items():
            layers[layer, ...][np.ix_(*(places[name][layer] for name in inner))] = variable.values
        return xr.Variable(dims, values, first.attrs)
    others = [name for name in inner if name != "area"]
    values = np.full([count, *(sizes[name] for name in others)], blank_of(dtype), dtype)
    part_cells = {layer: layer * sizes["area"] + places["area"][layer] for layer in by_part}
    cells = np.sort(np.concatenate(list(part_cells.values())))
    for layer, variable in by_part.items():
        rows = np.searchsorted(cells, part_cells[layer])
        where = np.ix_(rows, *(places[name][layer] for name in others))
        values[where] = variable.transpose("area", ...).to_numpy()
    return padded(shape, dim, cells, values, first.attrs)


def _shared_names(
    by_part: dict[int, xr.Variable], places: dict[int, Index], count: int
) -> np.ndarray | None:
    """A text coordinate by area, unless the parts disagree about it."""
    shared = np.full(count, "", dtype=object)
    for layer, variable in by_part.items():
        names = variable.to_numpy()
        earlier = shared[places[layer]]
        if ((earlier != "") & (names != "") & (earlier != names)).any():
            return None
        shared[places[layer]] = np.where(names == "", earlier, names)
    return shared


def stack(
    parts: Sequence[xr.Dataset | None], dim: str, labels: Mapping[str, np.ndarray]
) -> xr.Dataset:
    """The parts along `dim`, whose `labels` are given. Others default to the union of the parts'.

    A missing part, and a label that a part lacks, are blank.
    """
    present = {layer: part for layer, part in enumerate(parts) if part is not None}

    def by_part(name: Any) -> dict[int, xr.Variable]:
        return {layer: part.variables[name] for layer, part in present.items() if name in part}

    axes = {}
    places = {}
    for axis in dict.fromkeys(str(axis) for part in present.values() for axis in part.dims):
        part_labels = {n: part[axis].to_numpy() for n, part in present.items() if axis in part.dims}
        axes[axis] = labels[axis] if axis in labels else _union(axis, list(part_labels.values()))
        places[axis] = _places(axes[axis], part_labels)
    axes[dim] = labels[dim]
    sizes = {axis: len(values) for axis, values in axes.items()}
    coords: dict[str, Any] = {axis: pd.Index(v, dtype=v.dtype) for axis, v in axes.items()}
    names = dict.fromkeys(name for part in present.values() for name in part.data_vars)
    texts = (name for part in present.values() for name in names_by_area(part) if name != "area")
    for name in dict.fromkeys(texts):
        shared = _shared_names(by_part(name), places["area"], sizes["area"])
        if shared is None:
            names[name] = None
        else:
            coords[name] = "area", shared
    variables = {name: _stacked_variable(by_part(name), dim, sizes, places) for name in names}
    return xr.Dataset(variables, coords, next(iter(present.values())).attrs)


def names_for(columns: Sequence[str], taken: Collection[str]) -> tuple[str, list[str]]:
    """The stack's dimension, and a coordinate for each column, with a warning for each new name."""
    several = len(columns) > 1
    names = []
    for name in columns:
        if name in (*taken, *_RESERVED) or (several and name == "group"):
            fault = "is a name that the result uses"
        elif "/" in name or not name.strip("."):
            fault = "cannot be a name in a netCDF file"
        else:
            names.append(name)
            continue
        names.append(f"by_{name.replace('/', '_')}" if several else "group")
        warn(f"{name!r} {fault}, so that column is called {names[-1]!r}.", "reading")
    return "group" if several else names[0], names


def combine(fits: Sequence[Groups], dim: str, labels: np.ndarray) -> Groups:
    """Several results as one, along a new dimension. One that failed is empty.

    The fits' warnings are left to the caller, who knows what to call each.
    """
    groups = {
        name: stack([fit.get(name) for fit in fits], dim, {dim: labels})
        for name in next(filter(None, fits))
    }
    records = [record_of(fit["estimates"]) if fit else None for fit in fits]
    return groups | {"estimates": with_group_records(groups["estimates"], records, dim)}
