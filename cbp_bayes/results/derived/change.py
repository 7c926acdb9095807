"""`change`."""

from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError
from cbp_bayes.messages import (
    counted,
    phrase,
    verb,
)
from cbp_bayes.results.container import Result, estimates_of, unpack
from cbp_bayes.results.derived.ranks import check_draws_kept, level_of
from cbp_bayes.results.parts.split import (
    find_period,
    is_panel,
    is_stacked,
    names_by_area,
    over_groups,
)
from cbp_bayes.results.quantiles import summarise


def change(
    result: Result, start: Any, end: Any, *, relative: bool = False, ci_prob: float | None = None
) -> xr.Dataset:
    """Each area's change from one period to another, with an interval from the joint draws.

    Two periods' estimates share most of their information, so comparing their own intervals
    would miss real changes.

    Args:
        result: What `bootstrap` or `sample` gave for data with `time=`, with its draws.
        start: The earlier period, as the data write it.
        end: The later period, which may be a forecast.
        relative: Give the change as a share of the value at `start`: 0.05 for a rise of 5%.
        ci_prob: Level of the intervals. The default is the result's own.

    Returns:
        A Dataset by area. `theta` is the change, with its `rmse`, `lower` and `upper`, and
        `prob_rise` is the chance that it is above zero. `start` and `end` are the two estimates,
        and `direct` is the change in the direct ones. All are NaN for an area that lacks a row
        in either period.
    """
    estimates = estimates_of(result, stacked=True)
    if not is_panel(estimates):
        raise InputError(
            phrase("{cb.change} needs one model over all the periods. ")
            + phrase("Give the column of periods as {time=}.")
        )
    check_draws_kept(result, verb("cb.change"))
    first, last = find_period(estimates, start, "start"), find_period(estimates, end, "end")
    if first == last:
        raise InputError(f"start and end must be different periods; both are {start!r}.")
    names = np.array(period_names(estimates["time"].to_numpy()))[[first, last]].tolist()
    level = level_of(estimates, ci_prob)
    if is_stacked(result):
        found = over_groups(result, lambda part: _change(part, names, relative, level))
    else:
        found = _change(result, names, relative, level)
    attrs = {"start": names[0], "end": names[1], "time": estimates.attrs["time"], "ci_prob": level}
    return found.assign_attrs(attrs, change="relative" if relative else "absolute")


def _ends(variable: xr.DataArray, names: list[str]) -> list[Array]:
    """The values in each period, with the areas first. A group may not have that period."""
    own, values = period_names(variable["time"].to_numpy()), variable.transpose("time", "area", ...)
    blank = np.broadcast_to(np.nan, values.shape[1:])
    return [values[own.index(name)].to_numpy() if name in own else blank for name in names]


def _change(result: Result, names: list[str], relative: bool, level: float) -> xr.Dataset:
    estimates, posterior = (unpack(result)[group] for group in ("estimates", "posterior"))
    start, end = _ends(estimates["theta"], names)
    before, after = _ends(posterior["theta"], names)
    known = np.isfinite(start + end)
    if relative:
        lowest = np.quantile(before, (1 - level) / 2, axis=(1, 2), method="lower")
        if (low := known & (np.fmin(lowest, start) <= 0)).any():
            raise InputError(
                f"relative=True needs values that are clearly above zero in {names[0]}, and they "
                f"are not for {counted(estimates['area'].to_numpy()[low])}. "
                + phrase('Leave it out, or fit with {transform="log"}.')
            )

    def between(first: Array, last: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(first > 0, last / first - 1, np.inf) if relative else last - first

    found = {name: np.full(len(start), np.nan) for name in ("theta", "rmse", "lower", "upper")}
    found["theta"][known], rise = between(start, end)[known], np.full(len(start), np.nan)
    for block in blocks(int(known.sum()), before[0].size):
        rows = np.flatnonzero(known)[block]
        first, last = (draws[rows].reshape(len(rows), -1) for draws in (before, after))
        with np.errstate(invalid="ignore"):
            for name, values in summarise(
                between(first, last), found["theta"][rows], level
            ).items():
                found[name][rows] = values
        rise[rows] = (last > first).mean(axis=1)
    found["lower"] = np.minimum(found["lower"], found["theta"])
    found["upper"] = np.maximum(found["upper"], found["theta"])
    direct = between(*_ends(estimates["direct"], names))
    found |= {"prob_rise": rise, "direct": np.where(np.isfinite(direct), direct, np.nan)}
    found |= {"start": np.where(known, start, np.nan), "end": np.where(known, end, np.nan)}
    return xr.Dataset({n: ("area", v) for n, v in found.items()}, names_by_area(estimates))
