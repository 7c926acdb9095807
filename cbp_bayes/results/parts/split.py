"""Take a result apart by group and period, so that what follows from it is written for one fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.core.arrays import Index
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError, holding_warnings, pass_on
from cbp_bayes.files.columns import key
from cbp_bayes.messages import listing
from cbp_bayes.record import record_of
from cbp_bayes.record.groups import with_own_record
from cbp_bayes.results.alignment import BY_ROW
from cbp_bayes.results.container import Groups, Result, estimates_of, outer_dims, unpack
from cbp_bayes.results.parts.combine import stack
from cbp_bayes.results.parts.rows import RowIndex


@dataclass(frozen=True)
class Part:
    """Some of a result, with the text of the group and the period that it stands for."""

    groups: Groups
    key: dict[str, str] = field(default_factory=dict)

    @property
    def estimates(self) -> xr.Dataset:
        return self.groups["estimates"]

    @property
    def name(self) -> str:
        """For example, 'sex F, year 2020'."""
        return ", ".join(f"{column} {value}" for column, value in self.key.items())


def is_panel(estimates: xr.Dataset) -> bool:
    """Whether these estimates come from one model over several periods."""
    return "time" in estimates.dims and record_of(estimates).time is not None


def _holds_periods(estimates: xr.Dataset, dim: str) -> bool:
    """Whether a dimension is a panel's. Separate fits may be stacked along `time` too."""
    return dim == "time" and is_panel(estimates)


def _group_dim(estimates: xr.Dataset) -> str | None:
    """The dimension along which separate fits are stacked, if there is one."""
    return next((dim for dim in outer_dims(estimates) if not _holds_periods(estimates, dim)), None)


def is_stacked(result: Result) -> bool:
    """Whether the result holds a fit for each of several groups."""
    return _group_dim(estimates_of(result, stacked=True)) is not None


def columns_of(estimates: xr.Dataset, dim: str) -> list[str]:
    """The coordinates that name a dimension's entries: one for each column of `by`."""
    record = record_of(estimates)
    return record.by_columns if dim == record.by and record.by_columns else [dim]


def key_columns(estimates: xr.Dataset) -> dict[str, str]:
    """The names in the key of each part, by the coordinate that holds their values."""
    names = [name for dim in outer_dims(estimates) for name in columns_of(estimates, dim)]
    columns = {name: name for name in names}
    if is_panel(estimates):
        columns["time"] = str(record_of(estimates).time)
    return columns


def _keys(estimates: xr.Dataset, dim: str) -> list[dict[str, str]]:
    """What each entry along the dimension adds to a part's key."""
    if _holds_periods(estimates, dim):
        column = str(record_of(estimates).time)
        return [{column: period} for period in period_names(estimates[dim].to_numpy())]
    columns = columns_of(estimates, dim)
    labels = zip(*(estimates[name].to_numpy() for name in columns), strict=True)
    return [dict(zip(columns, map(key, entry), strict=True)) for entry in labels]


def _indexer(positions: Index) -> slice | Index:
    """Sorted positions as a slice where they can be one, so that draws are not copied."""
    if len(positions) and positions[-1] - positions[0] == len(positions) - 1:
        return slice(positions[0], positions[-1] + 1)
    return positions


def _trimmed(groups: Groups) -> Groups:
    """Without the areas, periods, coefficients and regions that only other parts have.

    A part with no rows, as one that was not fitted, has no groups left.
    """
    estimates = groups["estimates"]
    kept = {}
    if "row" in estimates:
        for dim, positions in RowIndex.of(estimates).positions.items():
            if not len(positions):
                return {}
            kept[dim] = _indexer(np.flatnonzero(np.bincount(positions)))
    for name, variable, dim in (("estimates", "beta", "coef"), ("regions", "theta", "region")):
        if variable in groups.get(name, ()) and dim in (values := groups[name][variable]).dims:
            filled = values.notnull().any([other for other in values.dims if other != dim])
            kept[dim] = _indexer(np.flatnonzero(filled))
    trimmed = {
        name: group.isel(kept, missing_dims="ignore") if name in BY_ROW else group
        for name, group in groups.items()
    }
    return trimmed | {"estimates": trimmed["estimates"].compute()}


def _split(whole: Part, dim: str) -> Iterator[Part | None]:
    """Each entry along the dimension, or None where nothing was fitted."""
    separate_fits = not _holds_periods(whole.estimates, dim)
    groups = {name: group for name, group in whole.groups.items() if name in BY_ROW}
    if separate_fits:
        labels = {dim, *columns_of(whole.estimates, dim)}
        groups = {name: g.drop_vars(labels.intersection(g.coords)) for name, g in groups.items()}
    for layer, layer_key in enumerate(_keys(whole.estimates, dim)):
        picked = {n: g.isel({dim: layer}, missing_dims="ignore") for n, g in groups.items()}
        picked = _trimmed(picked)
        if picked and separate_fits:
            picked["estimates"] = with_own_record(picked["estimates"], Part({}, layer_key).name)
        yield Part(picked, whole.key | layer_key) if picked else None


def _whole(result: Result) -> Part:
    """The result as a part. One that the user picked from a stack loses the others' areas."""
    if is_stacked(result) or "row" not in estimates_of(result, stacked=True):
        return Part(unpack(result))
    if not (groups := _trimmed(unpack(result))):
        raise InputError("this group was not fitted, as its variable `error` says. Pick another.")
    return Part(groups)


def _outermost(estimates: xr.Dataset, periods: bool) -> str | None:
    """The next dimension to split along. A panel stays whole unless its `periods` are wanted."""
    return _group_dim(estimates) or ("time" if periods and "time" in estimates.dims else None)


def parts_of(result: Result, periods: bool = True) -> Iterator[Part]:
    """Each fitted group, and each of its periods, with its own areas and attributes."""

    def leaves(part: Part) -> Iterator[Part]:
        if (dim := _outermost(part.estimates, periods)) is None:
            yield part
        else:
            for inner in filter(None, _split(part, dim)):
                yield from leaves(inner)

    return leaves(_whole(result))


def groups_of(result: Result) -> list[tuple[str, Groups]]:
    """Each fitted group by name. A result that is not stacked is one group with no name."""
    return [(part.name, part.groups) for part in parts_of(result, periods=False)]


def over(result: Result, work: Callable[[Part], Groups], periods: bool = True) -> Groups:
    """What `work` gives for each part, stacked as the result is."""

    def visit(part: Part) -> Groups:
        estimates = part.estimates
        if (dim := _outermost(estimates, periods)) is None:
            return _with_name(work, part)
        layers = [visit(inner) if inner else {} for inner in _split(part, dim)]
        labels = {str(name): estimates[name].to_numpy() for name in estimates["theta"].dims}
        coords = {n: estimates[n].variable for n in columns_of(estimates, dim) if n != dim}
        return {
            name: stack([layer.get(name) for layer in layers], dim, labels).assign_coords(coords)
            for name in dict.fromkeys(name for layer in layers for name in layer)
        }

    return visit(_whole(result))


def _with_name(work: Callable[[Part], Groups], part: Part) -> Groups:
    """The work, with the part's name before its errors and warnings."""
    try:
        with holding_warnings() as notices:
            groups = work(part)
    except InputError as error:
        prefix = f"{part.name}: " if part.name else ""
        raise InputError(prefix + error.message) from None
    pass_on(*(notice.about(part.name) for notice in notices))
    return groups


def over_parts(
    result: Result, work: Callable[[Part], xr.Dataset], periods: bool = True
) -> xr.Dataset:
    """`over`, for work that gives one Dataset."""
    return over(result, lambda part: {"": work(part)}, periods)[""]


def find_period(estimates: xr.Dataset, period: Any, option: str = "the period") -> int:
    """A period's place along `time`. 2019, 2019.0 and '2019' are the same."""
    names = period_names(estimates["time"].to_numpy())
    wanted = period_names(period)
    folded = [name.casefold() for name in names]
    if len(wanted) != 1 or wanted[0].casefold() not in folded:
        raise InputError(f"{option} must be one of {listing(names, 24)}; got {period!r}.")
    return names.index(wanted[0]) if wanted[0] in names else folded.index(wanted[0].casefold())
