"""Match a result's groups by label, as a user may have sorted or cut one of them alone."""

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.errors import InputError
from cbp_bayes.messages import listing

#: The groups of a result that have the dimensions of its estimates.
BY_ROW = ("estimates", "posterior", "constant_data", "regions", "changes")


def _only_renamed(held: pd.Index, positions: np.ndarray) -> bool:
    """Whether the labels are as many as those held, and none of those has moved."""
    in_place = positions == np.arange(len(positions))
    return len(held) == len(positions) and bool((in_place | (positions < 0)).all())


def _following(estimates: xr.Dataset, name: str, group: xr.Dataset) -> xr.Dataset:
    for dim, held in group.indexes.items():
        if dim == "coef" or dim not in estimates.coords or not held.is_unique:
            continue
        picked = estimates[dim].ndim == 0
        wanted = pd.Index(np.atleast_1d(estimates[dim])) if picked else estimates.get_index(dim)
        if not picked and held.equals(wanted):
            continue
        positions = held.get_indexer(wanted)
        if (positions >= 0).all():
            group = group.isel({dim: positions[0] if picked else positions})
        elif name == "posterior" and not _only_renamed(held, positions):
            raise InputError(
                f"this result's posterior lacks entries of {dim} that its estimates have "
                f"({listing(wanted[positions < 0])}). Select from the whole result, or rename "
                "them in both groups."
            )
    return group


def lined_up(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups with the areas, periods and groups of `estimates`, in its order."""
    if "estimates" not in groups:
        return groups
    others = [name for name in BY_ROW[1:] if name in groups]
    return groups | {name: _following(groups["estimates"], name, groups[name]) for name in others}
