"""Match a result's groups by label, as a user may have sorted or cut one of them alone."""

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.errors import warn
from cbp_bayes.messages import listing

#: The groups of a result that have the dimensions of its estimates.
BY_ROW = ("estimates", "posterior", "constant_data", "regions", "changes")


def _following(estimates: xr.Dataset, group: xr.Dataset) -> xr.Dataset:
    """The group with the estimates' labels, along each dimension where it has them all."""
    for dim, held in group.indexes.items():
        if dim == "coef" or dim not in estimates.coords or not held.is_unique:
            continue
        if estimates[dim].ndim == 0:
            (position,) = held.get_indexer(pd.Index(np.atleast_1d(estimates[dim])))
            group = group.isel({dim: position}) if position >= 0 else group
        elif dim in estimates.indexes and not held.equals(estimates.indexes[dim]):
            positions = held.get_indexer(estimates.indexes[dim])
            group = group.isel({dim: positions}) if (positions >= 0).all() else group
    return group


def _only_renamed(held: pd.Index, wanted: pd.Index) -> bool:
    """Whether the labels are as many as those held, and none of those has moved."""
    return len(held) == len(wanted) and bool(((held == wanted) | ~wanted.isin(held)).all())


def _draws_suit(theta: xr.DataArray, draws: xr.DataArray) -> bool:
    """Whether the draws can serve these estimates. Any doubt gets a warning."""
    for dim, held in draws.indexes.items():
        wanted = theta.indexes.get(dim)
        if dim in ("chain", "draw") or (wanted is None and dim in theta.dims):
            continue
        if wanted is not None and held.equals(wanted):
            continue
        opening = f"this result's estimates and posterior differ in {dim}"
        if wanted is None or not _only_renamed(held, wanted):
            warn(f"{opening}, so the draws are not used. Select from the whole result.", "data")
            return False
        warn(
            f"{opening} ({listing(wanted[held != wanted])}), so they are matched by position. "
            "That is wrong if either was sorted. Rename them in both.",
            "data",
        )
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
