"""Stack the Datasets of several groups or periods along a new dimension."""

from collections.abc import Collection, Mapping, Sequence
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.core.arrays import Index
from cbp_bayes.errors import warn
from cbp_bayes.files.columns import keys
from cbp_bayes.record import record_of
from cbp_bayes.record.groups import with_group_records
from cbp_bayes.results.container import Groups
from cbp_bayes.results.parts.ragged import blank, padded, worth_padding

Parts = Sequence[xr.Dataset | None]
_FIRST = ("chain", "draw")


def _matched(labels: np.ndarray) -> pd.Index:
    return keys(labels) if labels.dtype.kind in "OU" else pd.Index(labels)


def _union(axis: str, own: list[np.ndarray]) -> np.ndarray:
    """All labels in order of first appearance, and periods in an order that suits every part."""
    joined = np.concatenate(own)
    labels = joined[~_matched(joined).duplicated()]
    if axis != "time" or all(len(periods) == len(labels) for periods in own):
        return labels
    if labels.dtype.kind != "O":
        return np.sort(labels)
    order: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(keys(labels), ()))
    for periods in own:
        for earlier, later in pairwise(keys(periods)):
            order.add(later, earlier)
    return labels[keys(labels).get_indexer(list(order.static_order()))]


def _places(labels: np.ndarray, axis: str, parts: Parts) -> list[Index | None]:
    """Where each part's labels stand among all."""
    text = labels.dtype.kind in "OU"
    index = _matched(labels)
    own = [None if p is None or axis not in p.dims else p[axis].to_numpy() for p in parts]
    return [None if v is None else index.get_indexer(keys(v) if text else v) for v in own]


def _variable(
    name: str, parts: Parts, dim: str, sizes: dict[str, int], places: dict[str, list[Any]]
) -> xr.Variable:
    own = {at: p.variables[name] for at, p in enumerate(parts) if p is not None and name in p}
    like = next(iter(own.values()))
    inner, dtype = list(map(str, like.dims)), np.result_type(*{v.dtype for v in own.values()})
    dims = [*(d for d in inner if d in _FIRST), dim, *(d for d in inner if d not in _FIRST)]
    shape = {d: sizes[d] for d in dims}
    counts = [variable.sizes.get("area", 0) for variable in own.values()]
    if dim == "time" or "area" not in dims or not worth_padding(shape, dim, sum(counts)):
        values = np.full(list(shape.values()), blank(dtype), dtype)
        layers = np.moveaxis(values, dims.index(dim), 0)
        for at, variable in own.items():
            layers[(at, *np.ix_(*(places[d][at] for d in inner)))] = variable.to_numpy()
        return xr.Variable(dims, values, like.attrs)
    others = [d for d in inner if d != "area"]
    values = np.full([sum(counts), *(sizes[d] for d in others)], blank(dtype), dtype)
    cells = np.sort(np.concatenate([at * sizes["area"] + places["area"][at] for at in own]))
    for at, variable in own.items():
        rows = np.searchsorted(cells, at * sizes["area"] + places["area"][at])
        where = np.ix_(rows, *(places[d][at] for d in others))
        values[where] = variable.transpose("area", ...).to_numpy()
    found = padded(shape, dim, cells, values)
    found.attrs = like.attrs
    return found


def _shared_names(name: str, parts: Parts, places: list[Any], count: int) -> np.ndarray | None:
    """A text coordinate by area, unless the parts disagree about it."""
    names = np.full(count, "", dtype=object)
    for part, at in zip(parts, places, strict=True):
        if part is not None and name in part.coords:
            own, known = part[name].to_numpy(), names[at]
            if ((known != "") & (own != "") & (known != own)).any():
                return None
            names[at] = np.where(own == "", known, own)
    return names


def stack(
    parts: Parts, dim: str, names: np.ndarray, labels: Mapping[str, np.ndarray] | None = None
) -> xr.Dataset:
    """The parts on the given `labels` of their dimensions, or else on the union of their own.

    A missing part, and a label that a part lacks, are blank.
    """
    present = [part for part in parts if part is not None]
    axes = {}
    for axis in dict.fromkeys(str(axis) for part in present for axis in part.dims):
        given = (labels or {}).get(axis)
        own = [part[axis].to_numpy() for part in present if axis in part.dims]
        axes[axis] = _union(axis, own) if given is None else given
    places = {axis: _places(values, axis, parts) for axis, values in axes.items()}
    axes[dim] = names
    sizes = {axis: len(values) for axis, values in axes.items()}
    coords: dict[str, Any] = {axis: pd.Index(v, dtype=v.dtype) for axis, v in axes.items()}
    variables = dict.fromkeys(str(name) for part in present for name in part.data_vars)
    texts = (n for p in present for n, v in p.coords.items() if v.dims == ("area",) and n != "area")
    for name in dict.fromkeys(map(str, texts)):
        if (shared := _shared_names(name, parts, places["area"], sizes["area"])) is None:
            variables[name] = None
        else:
            coords[name] = "area", shared
    stacked = {name: _variable(name, parts, dim, sizes, places) for name in variables}
    return xr.Dataset(stacked, coords, present[0].attrs)


#: Names that a result, or its table, has or may be given later.
_RESERVED = ("error", "seed", "row", "cv", "flag", "rank", "exceedance", "unbenchmarked")


def names_for(columns: Sequence[str], taken: Collection[str]) -> tuple[str, list[str]]:
    """The stack's dimension, and a coordinate for each column, with a warning for each new name."""
    names = []
    for name in columns:
        usable = name not in (*taken, *_RESERVED, *["group"] * (len(columns) > 1))
        if usable and "/" not in name and name.strip("."):
            names.append(name)
            continue
        names.append("group" if len(columns) == 1 else f"by_{name.replace('/', '_')}")
        why = "cannot be a name in a netCDF file" if usable else "is a name that the result uses"
        warn(f"{name!r} {why}, so that column is called {names[-1]!r}.", "reading")
    return names[0] if len(names) == 1 else "group", names


def combine(fits: Sequence[Groups], dim: str, labels: np.ndarray) -> Groups:
    """Several results as one, along a new dimension. One that failed is empty.

    The fits' warnings are left to the caller, who knows what to call each.
    """
    groups = {
        name: stack([fit.get(name) for fit in fits], dim, labels)
        for name in next(filter(None, fits))
    }
    records = [record_of(fit["estimates"]) if fit else None for fit in fits]
    return groups | {"estimates": with_group_records(groups["estimates"], records, dim)}
