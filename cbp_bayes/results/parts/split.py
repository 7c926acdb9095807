"""Take a result apart by group and period, so that what follows from it is written for one fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError, holding_warnings, pass_on
from cbp_bayes.files.columns import key
from cbp_bayes.messages import listing
from cbp_bayes.record import record_of
from cbp_bayes.record.groups import with_own_record
from cbp_bayes.results.container import Groups, Result, estimates_of, unpack
from cbp_bayes.results.parts.combine import stack

#: The groups of a result that have its dimensions.
_BY_LAYER = ("estimates", "posterior", "constant_data", "regions", "changes")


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


def group_dim(estimates: xr.Dataset) -> str | None:
    """The dimension along which separate fits are stacked, if there is one."""
    dims = [str(dim) for dim in estimates["theta"].dims if dim != "area"]
    return next((dim for dim in dims if dim != "time" or record_of(estimates).time is None), None)


def is_stacked(result: Result) -> bool:
    """Whether the result holds a fit for each of several groups."""
    return group_dim(estimates_of(result, stacked=True)) is not None


def columns_of(estimates: xr.Dataset, dim: str) -> list[str]:
    """The coordinates that name a dimension's entries: one for each column of `by`."""
    record = record_of(estimates)
    return record.by_columns if dim == record.by and record.by_columns else [dim]


def _keys(estimates: xr.Dataset, dim: str) -> list[dict[str, str]]:
    if dim != group_dim(estimates):
        column = str(record_of(estimates).time)
        return [{column: p} for p in period_names(estimates[dim].to_numpy())]
    columns = columns_of(estimates, dim)
    labels = zip(*(estimates[name].to_numpy() for name in columns), strict=True)
    return [dict(zip(columns, map(key, own), strict=True)) for own in labels]


def layers_of(estimates: xr.Dataset) -> list[str]:
    """The names in the key of each part of these estimates."""
    dims = [str(dim) for dim in estimates["theta"].dims if dim != "area"]
    return [name for dim in dims for name in _keys(estimates.isel({dim: [0]}), dim)[0]]


def _picked(mask: Any) -> Any:
    """An indexer, which is a slice where it can be, so that draws are not copied."""
    at = np.flatnonzero(mask)
    return slice(at[0], at[-1] + 1) if len(at) and at[-1] - at[0] == len(at) - 1 else at


def _own(groups: Groups) -> Groups | None:
    """Without the areas, periods, coefficients and regions that only other parts have."""
    estimates, kept = groups["estimates"], {}
    if "row" in estimates:
        held = estimates["row"].to_numpy() >= 0
        if not held.any():
            return None
        for axis, dim in enumerate(estimates["row"].dims):
            kept[dim] = _picked(held.any(tuple(a for a in range(held.ndim) if a != axis)))
    for name, variable, dim in (("estimates", "beta", "coef"), ("regions", "theta", "region")):
        if variable in groups.get(name, ()) and dim in (values := groups[name][variable]).dims:
            kept[dim] = _picked(values.notnull().any([d for d in values.dims if d != dim]))
    found = {
        name: group.isel(kept, missing_dims="ignore") if name in _BY_LAYER else group
        for name, group in groups.items()
    }
    return found | {"estimates": found["estimates"].compute()}


def _split(whole: Part, dim: str) -> Iterator[Part | None]:
    """Each entry along the dimension, or None where nothing was fitted."""
    estimates = whole.estimates
    fits = dim == group_dim(estimates)
    groups = {name: group for name, group in whole.groups.items() if name in _BY_LAYER}
    if fits:
        named = columns_of(estimates, dim)
        groups = {
            name: group.drop_vars([n for n in {dim, *named} if n in group.coords])
            for name, group in groups.items()
        }
    for at, own in enumerate(_keys(estimates, dim)):
        picked = {name: g.isel({dim: at}, missing_dims="ignore") for name, g in groups.items()}
        if (found := _own(picked)) is not None and fits:
            found["estimates"] = with_own_record(found["estimates"], Part({}, own).name)
        yield None if found is None else Part(found, whole.key | own)


def _whole(result: Result) -> Part:
    estimates, groups = estimates_of(result, stacked=True), unpack(result)
    if group_dim(estimates) is not None or "row" not in estimates:
        return Part(groups)
    if (own := _own(groups)) is None:
        raise InputError("this group was not fitted, as its variable `error` says. Pick another.")
    return Part(own)


def _outermost(estimates: xr.Dataset, periods: bool) -> str | None:
    return group_dim(estimates) or ("time" if periods and "time" in estimates.dims else None)


def parts_of(result: Result, periods: bool = True) -> Iterator[Part]:
    """Each fitted group, and each of its periods, with its own areas and attributes."""

    def leaves(part: Part) -> Iterator[Part]:
        if (dim := _outermost(part.estimates, periods)) is None:
            yield part
        else:
            yield from (leaf for inner in _split(part, dim) if inner for leaf in leaves(inner))

    return leaves(_whole(result))


def groups_of(result: Result) -> list[tuple[str, Groups]]:
    """Each fitted group by name. A result that is not stacked is one group with no name."""
    return [(part.name, part.groups) for part in parts_of(result, periods=False)]


def over(result: Result, work: Callable[[Part], Groups], periods: bool = True) -> Groups:
    """What `work` gives for each part, stacked as the result is."""

    def visit(part: Part) -> Groups:
        estimates = part.estimates
        if (dim := _outermost(estimates, periods)) is None:
            return _named(work, part)
        done = [visit(inner) if inner else {} for inner in _split(part, dim)]
        labels = {str(d): estimates[d].to_numpy() for d in estimates["theta"].dims}
        names = {n: estimates[n].variable for n in columns_of(estimates, dim) if n != dim}
        return {
            name: stack([d.get(name) for d in done], dim, labels[dim], labels).assign_coords(names)
            for name in dict.fromkeys(name for groups in done for name in groups)
        }

    return visit(_whole(result))


def _named(work: Callable[[Part], Groups], part: Part) -> Groups:
    """The work, with the part's name before its errors and warnings."""
    try:
        with holding_warnings() as held:
            found = work(part)
    except InputError as error:
        raise InputError(f"{part.name}: " + error.message if part.name else error.message) from None
    pass_on(*(notice.about(part.name) for notice in held))
    return found


def over_parts(result: Result, work: Callable[[Part], xr.Dataset]) -> xr.Dataset:
    """`over`, for work that gives one Dataset."""
    return over(result, lambda part: {"": work(part)})[""]


def over_groups(result: Result, work: Callable[[Result], xr.Dataset]) -> xr.Dataset:
    """What `work` gives for each group's own result, stacked. Panels stay whole."""
    return over(result, lambda part: {"": work(part.groups)}, periods=False)[""]


def names_by_area(estimates: xr.Dataset) -> dict[str, Any]:
    """The coordinate `area`, with the areas' labels and the parts of their codes."""
    return {str(n): v.variable for n, v in estimates.coords.items() if v.dims == ("area",)}


def is_panel(estimates: xr.Dataset) -> bool:
    """Whether these estimates come from one model over several periods."""
    return "time" in estimates.dims and record_of(estimates).time is not None


def find_period(estimates: xr.Dataset, period: Any, option: str = "the period") -> int:
    """A period's place along `time`. 2019, 2019.0 and '2019' are the same."""
    names = period_names(estimates["time"].to_numpy())
    wanted = period_names(period)
    folded = [name.casefold() for name in names]
    if len(wanted) != 1 or wanted[0].casefold() not in folded:
        raise InputError(f"{option} must be one of {listing(names, 24)}; got {period!r}.")
    return names.index(wanted[0]) if wanted[0] in names else folded.index(wanted[0].casefold())
