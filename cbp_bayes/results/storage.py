"""Save and load results as netCDF, and write any file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from cbp_bayes.errors import InputError
from cbp_bayes.results.container import Result, pack, unpack
from cbp_bayes.results.shape import FORMAT_VERSION

StrPath = str | os.PathLike[str]


def check_writable(path: StrPath) -> Path:
    """The path with links followed, if a file can be put there."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a file. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist. Create it first.")
    return target


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Give a scratch file that takes the path's place only if the block succeeds."""
    target = check_writable(path)
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{Path(path).suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def save(result: Result, path: StrPath) -> None:
    """Write any result of this package to a netCDF file, which every later release can open.

    An existing file is replaced only once the new one is complete.
    """
    groups = {name: group.drop_encoding() for name, group in unpack(result).items()}
    if "estimates" not in groups:
        raise InputError("this result has no estimates group. Save it with its own to_netcdf.")
    lone = list(groups) == ["estimates"]
    root = {"format_version": FORMAT_VERSION, "container": "dataset" if lone else "groups"}
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=groups["estimates"].attrs | root), **groups}
    )
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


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
    try:
        with xr.open_datatree(file, engine="h5netcdf", decode_timedelta=False) as tree:
            root, found = tree.attrs, tree.attrs.get("format_version")
            known = isinstance(found, int | np.integer) and found <= FORMAT_VERSION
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
        raise InputError(f"{path} was not written by cb.save. Open it with xarray or ArviZ.")
    groups = {name: _restore(group) for name, group in groups.items()}
    return groups["estimates"] if root.get("container") == "dataset" else pack(groups)
