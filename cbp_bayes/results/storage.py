"""Save and load results as netCDF."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.errors import InputError
from cbp_bayes.files.write import StrPath, replacing
from cbp_bayes.record import FORMAT_VERSION
from cbp_bayes.results.container import Groups, Result, pack, unpack_as_held
from cbp_bayes.results.parts.ragged import padded, padded_along
from cbp_bayes.results.parts.rows import RowIndex

#: Ends the name of the group in which a file holds another group's padded variables.
_CELLS = "_cells"


class _ErrorDeferringFile(io.FileIO):
    """A file that notes a failed write and goes on, as HDF5 crashes if it is told of one."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _compacted(groups: Groups) -> Groups:
    """Padded variables move to a group of their own, with one entry for each cell that is held."""
    estimates = groups["estimates"]
    compact = dict(groups)
    for name, group in groups.items():
        dims = {n: dim for n, v in group.variables.items() if (dim := padded_along(v))}
        if not dims or "row" not in estimates:
            continue
        dim = next(iter(dims.values()))
        # `row` says which cells are held only if the group is in the order of the estimates.
        if not all(group[d].variable.equals(estimates.variables.get(d)) for d in (dim, "area")):
            continue
        positions = RowIndex.of(estimates).positions
        cells = np.unique(positions[dim] * estimates.sizes["area"] + positions["area"])
        layer, area = np.divmod(cells, group.sizes["area"])
        index = RowIndex({dim: layer, "area": area})
        held = xr.Dataset(coords={"_cell": cells}, attrs={"by": dim})
        for variable_name in dims:
            variable = group.variables[variable_name]
            others = [d for d in variable.dims if d not in index.positions]
            attrs = variable.attrs | {"dims": json.dumps(variable.dims)}
            held[variable_name] = ("_cell", *others), index.take(variable), attrs
        compact[name] = group.drop_vars(dims)
        compact[name + _CELLS] = held
    return compact


def _expanded(groups: Groups) -> Groups:
    """The reverse of `_compacted`."""
    expanded = {name: group for name, group in groups.items() if not name.endswith(_CELLS)}
    for name, group in expanded.items():
        held = groups.get(name + _CELLS, xr.Dataset())
        for variable_name, values in held.items():
            sizes = {dim: group.sizes[dim] for dim in json.loads(values.attrs.pop("dims"))}
            cells = held["_cell"].to_numpy()
            group[variable_name] = padded(sizes, held.attrs["by"], cells, values.data, values.attrs)
    return expanded


def save(result: Result, path: StrPath) -> None:
    """Write any result of this package to a netCDF file, which every later release can open.

    An existing file is replaced only once the new one is complete.
    """
    groups = unpack_as_held(result)
    if "estimates" not in groups:
        raise InputError("this result has no estimates group. Save it with its own to_netcdf.")
    container = "dataset" if len(groups) == 1 else "groups"
    attrs = groups["estimates"].attrs | {"format_version": FORMAT_VERSION, "container": container}
    groups = {name: group.drop_encoding() for name, group in _compacted(groups).items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    with replacing(path) as scratch, _ErrorDeferringFile(scratch, "w+") as file:
        tree.to_netcdf(file, engine="h5netcdf")
        if file.failure:
            raise file.failure


def _restore(group: xr.Dataset) -> xr.Dataset:
    """Text as Python strings and attributes as Python numbers, as they were before saving."""
    text = {name: v.astype(object) for name, v in group.variables.items() if v.dtype.kind in "UT"}
    group = group.assign_coords({name: v for name, v in text.items() if name in group.coords})
    group = group.assign({name: v for name, v in text.items() if name in group.data_vars})
    group.attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in group.attrs.items()}
    return group.drop_encoding()


def load(path: StrPath) -> Result:
    """Read a file written by `save` into memory, in the installed stack's container."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"there is no file {path}. Check the path.")
    foreign = InputError(f"{path} was not written by cb.save. Open it with xarray or ArviZ.")
    with file.open("rb") as opened:
        if opened.read(3) == b"CDF":  # netCDF 3
            raise foreign
    try:
        with xr.open_datatree(file, engine="h5netcdf", decode_timedelta=False) as tree:
            container = tree.attrs.get("container")
            version = tree.attrs.get("format_version")
            # Other programs have a format_version too.
            ours = container is not None and isinstance(version, int | np.integer)
            newer = ours and tree.attrs["format_version"] > FORMAT_VERSION
            groups = unpack_as_held(tree.load()) if ours and not newer else {}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a netCDF file ({error}). "
            "Copy it again, or rerun the analysis."
        ) from None
    if newer:
        raise InputError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that "
            "this release reads. Upgrade cbp_bayes."
        )
    if "estimates" not in groups:
        raise foreign
    groups = _expanded({name: _restore(group) for name, group in groups.items()})
    return groups["estimates"] if container == "dataset" else pack(groups)
