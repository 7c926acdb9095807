"""`change`: how far each area has moved from one period to another."""

from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError
from cbp_bayes.messages import counted, phrase, verb
from cbp_bayes.record import Record, annotated, record_of
from cbp_bayes.results.container import Groups, Result, estimates_of, names_by_area, unpack
from cbp_bayes.results.draws import check_draws_kept, level_of
from cbp_bayes.results.parts.split import find_period, is_panel, is_stacked, over_parts
from cbp_bayes.results.quantiles import HEADLINE, limits_around, summarise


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
    first = find_period(estimates, start, "start")
    last = find_period(estimates, end, "end")
    if first == last:
        raise InputError(f"start and end must be different periods; both are {start!r}.")
    names = period_names(estimates["time"].to_numpy())
    periods = [names[first], names[last]]
    level = level_of(estimates, ci_prob)
    if is_stacked(result):
        changes = over_parts(
            result, lambda part: _change(part.groups, periods, relative, level), periods=False
        )
    else:
        changes = _change(unpack(result), periods, relative, level)
    kind = "relative" if relative else "absolute"
    time = record_of(estimates).time
    record = Record(start=periods[0], end=periods[1], time=time, ci_prob=level, change=kind)
    return annotated(changes, record)


def _in_periods(variable: xr.DataArray, periods: list[str]) -> list[Array]:
    """The values in each period, with the areas first. A group may not have that period."""
    names = period_names(variable["time"].to_numpy())
    values = variable.transpose("time", "area", ...)
    blank = np.broadcast_to(np.nan, values.shape[1:])
    return [values[names.index(name)].to_numpy() if name in names else blank for name in periods]


def _change(groups: Groups, periods: list[str], relative: bool, level: float) -> xr.Dataset:
    """The changes in one panel."""
    estimates = groups["estimates"]
    start, end = _in_periods(estimates["theta"], periods)
    start_draws, end_draws = _in_periods(groups["posterior"]["theta"], periods)
    known = np.isfinite(start + end)
    if relative:
        lowest = np.quantile(start_draws, (1 - level) / 2, axis=(1, 2), method="lower")
        if (low := known & (np.fmin(lowest, start) <= 0)).any():
            raise InputError(
                f"relative=True needs values that are clearly above zero in {periods[0]}, and they "
                f"are not for {counted(estimates['area'].to_numpy()[low])}. "
                + phrase('Leave it out, or fit with {transform="log"}.')
            )

    @np.errstate(divide="ignore", invalid="ignore")
    def between(before: Array, after: Array) -> Array:
        return np.where(before > 0, after / before - 1, np.inf) if relative else after - before

    changes = {name: np.full(len(start), np.nan) for name in (*HEADLINE, "prob_rise")}
    changes["theta"][known] = between(start, end)[known]
    for block in blocks(int(known.sum()), start_draws[0].size):
        rows = np.flatnonzero(known)[block]
        before = start_draws[rows].reshape(len(rows), -1)
        after = end_draws[rows].reshape(len(rows), -1)
        with np.errstate(invalid="ignore"):
            summaries = summarise(between(before, after), changes["theta"][rows], level)
        summaries["prob_rise"] = (after > before).mean(axis=1)
        for name, values in summaries.items():
            changes[name][rows] = values
    changes = limits_around(changes["theta"], changes)
    direct = between(*_in_periods(estimates["direct"], periods))
    changes["direct"] = np.where(np.isfinite(direct), direct, np.nan)
    changes["start"] = np.where(known, start, np.nan)
    changes["end"] = np.where(known, end, np.nan)
    return xr.Dataset({n: ("area", v) for n, v in changes.items()}, names_by_area(estimates))
