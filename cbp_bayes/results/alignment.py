"""Match a result's groups by label, as a user may have sorted or cut one of them alone."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.errors import warn

#: The groups of a result that have the dimensions of its estimates.
BY_ROW = ("estimates", "posterior", "constant_data", "regions", "changes")
#: ArviZ's dimensions of the draws themselves.
_OF_DRAWS = ("chain", "draw", "sample")


def _labels(data: xr.Dataset | xr.DataArray, dim: Hashable) -> pd.Index | None:
    """The labels along a dimension, or the one that was picked from it, if there are any."""
    if dim in data.indexes:
        return data.indexes[dim]
    if dim in data.coords and data[dim].dims in ((), (dim,)):
        return pd.Index(np.atleast_1d(data[dim]))
    return None


def _following(estimates: xr.Dataset, group: xr.Dataset) -> xr.Dataset:
    """The group with the estimates' labels, along each dimension where it has them all."""
    for dim in [dim for dim in group.dims if dim != "coef"]:
        held = _labels(group, dim)
        wanted = _labels(estimates, dim)
        if held is None or wanted is None or (dim in estimates.dims and held.equals(wanted)):
            continue
        if held.is_unique and ((positions := held.get_indexer(wanted)) >= 0).all():
            group = group.isel({dim: positions if dim in estimates.dims else positions[0]})
    return group


def _none_moved(held: pd.Index | None, wanted: pd.Index | None) -> bool:
    """Whether every label that both have stands in the same place."""
    return held is None or wanted is None or bool(((held == wanted) | ~wanted.isin(held)).all())


def _draws_suit(theta: xr.DataArray, draws: xr.DataArray) -> bool:
    """Whether the draws can serve these estimates. Any doubt gets a warning."""
    picked = [name for name in theta.coords if name in draws.coords and not theta[name].ndim]
    for dim in dict.fromkeys([*theta.dims, *draws.dims, *picked]):
        held = _labels(draws, dim)
        wanted = _labels(theta, dim)
        same_size = theta.sizes.get(dim) == draws.sizes.get(dim)
        same_labels = wanted is None if held is None else held.equals(wanted)
        if dim in _OF_DRAWS or (same_size and same_labels):
            continue
        opening = f"this result's estimates and posterior differ in {dim}, so "
        if not (same_size and dim in theta.dims and _none_moved(held, wanted)):
            warn(opening + "the draws are not used. Select from the whole result.", "data")
            return False
        doubt = "That is wrong if either was sorted. Give both the same labels."
        warn(opening + f"they are matched by position. {doubt}", "data")
    return True


def lined_up(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups with the areas, periods and groups of `estimates`, in its order."""
    if "theta" not in groups.get("estimates", ()):
        return groups
    estimates = groups["estimates"]
    others = [name for name in BY_ROW[1:] if name in groups]
    lined = groups | {name: _following(estimates, groups[name]) for name in others}
    has_draws = "theta" in lined.get("posterior", ())
    if has_draws and not _draws_suit(estimates["theta"], lined["posterior"]["theta"]):
        del lined["posterior"]
    return lined
