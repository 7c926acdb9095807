"""Save and load results as netCDF."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.errors import InputError
from cbp_bayes.files.write import StrPath, check_writable, replacing
from cbp_bayes.record import FORMAT_VERSION
from cbp_bayes.results.container import Groups, Result, pack, unpack
from cbp_bayes.results.parts.ragged import held_cells, held_values, padded, padded_along

__all__ = ["StrPath", "check_writable", "load", "replacing", "save"]
_CELLS = "_cells"


class _Patient(io.FileIO):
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


def _gathered(groups: Groups) -> Groups:
    """Padded variables move to a group of their own, with one entry for each cell that is held."""
    found, row = dict(groups), groups["estimates"].variables.get("row")
    for name, group in groups.items() if row is not None else ():
        dims = {n: dim for n, v in group.variables.items() if (dim := padded_along(v))}
        if row is None or not dims:
            continue
        dim = next(iter(dims.values()))
        cells, variables = held_cells(row, dim), {}
        for n in dims:
            variable = group.variables[n]
            others = [d for d in variable.dims if d not in (dim, "area")]
            attrs = variable.attrs | {"dims": json.dumps(variable.dims)}
            variables[n] = ("_cell", *others), held_values(variable, dim, cells), attrs
        found[name] = group.drop_vars(dims)
        found[name + _CELLS] = xr.Dataset(variables, {"_cell": cells}, {"by": dim})
    return found


def _scattered(groups: Groups) -> Groups:
    """The reverse of `_gathered`."""
    found = {name: group for name, group in groups.items() if not name.endswith(_CELLS)}
    for name in [name for name in found if name + _CELLS in groups]:
        held = groups[name + _CELLS]
        for n, values in held.items():
            sizes = {dim: found[name].sizes[dim] for dim in json.loads(values.attrs.pop("dims"))}
            variable = padded(sizes, held.attrs["by"], held["_cell"].to_numpy(), values.to_numpy())
            variable.attrs = values.attrs
            found[name][n] = variable
    return found


def save(result: Result, path: StrPath) -> None:
    """Write any result of this package to a netCDF file, which every later release can open.

    An existing file is replaced only once the new one is complete.
    """
    groups = unpack(result)
    if "estimates" not in groups:
        raise InputError("this result has no estimates group. Save it with its own to_netcdf.")
    lone = list(groups) == ["estimates"]
    root = {"format_version": FORMAT_VERSION, "container": "dataset" if lone else "groups"}
    groups = {name: group.drop_encoding() for name, group in _gathered(groups).items()}
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=groups["estimates"].attrs | root), **groups}
    )
    with replacing(path) as scratch, _Patient(scratch, "w+") as file:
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
            root = tree.attrs
            # Other programs have a format_version too.
            ours = "container" in root and isinstance(root.get("format_version"), int | np.integer)
            found = root.get("format_version") if ours else None
            known = found is not None and found <= FORMAT_VERSION
            groups = unpack(tree.load()) if known else {}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a netCDF file ({error}). "
            "Copy it again, or rerun the analysis."
        ) from None
    if found is not None and not known:
        raise InputError(
            f"{path} has format version {found}, newer than the version {FORMAT_VERSION} that "
            "this release reads. Upgrade cbp_bayes."
        )
    if "estimates" not in groups:
        raise foreign
    groups = _scattered({name: _restore(group) for name, group in groups.items()})
    return groups["estimates"] if root.get("container") == "dataset" else pack(groups)
