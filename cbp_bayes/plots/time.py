"""Plots of a result over time."""

from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import key, keys
from cbp_bayes.messages import counted, phrase, suggestion
from cbp_bayes.plots import style
from cbp_bayes.plots.estimates import draw_rows, named_table, row_axes
from cbp_bayes.plots.style import BLUE, RED, plain
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Result, estimates_of
from cbp_bayes.results.labels import labels_of, names_of
from cbp_bayes.results.parts.split import is_panel, is_stacked, parts_of

#: Unless areas are named, this many are shown, which fill three rows of three.
_DEFAULT_AREAS = 9
#: One figure has room for this many.
_MOST_AREAS = 60
_LEGEND = {"frameon": False, "fontsize": 9}


def one_panel(result: Result) -> xr.Dataset:
    """The estimates of a single fit over time, by period and area."""
    estimates = estimates_of(result, stacked=not is_stacked(result))
    if not is_panel(estimates):
        raise InputError(
            phrase("plot_trends needs a result over time. Give the periods as {time=}.")
        )
    return next(parts_of(estimates, periods=False)).estimates.transpose("time", "area", ...)


def typical_areas(panel: xr.Dataset) -> list[int]:
    """The positions of some sampled areas, from the most precise to the noisiest."""
    sampled = panel["sampled"].to_numpy()
    errors = np.where(sampled, np.nan_to_num(panel["direct_se"].to_numpy()), 0)
    usable = np.flatnonzero(sampled.any(axis=0))
    order = usable[np.argsort(errors.sum(axis=0)[usable] / sampled.sum(axis=0)[usable])]
    ranks = np.linspace(0, len(order) - 1, min(_DEFAULT_AREAS, len(order)))
    return order[ranks.astype(int)].tolist()


def _find_areas(panel: xr.Dataset, areas: Any) -> list[int]:
    """The positions of areas that are given by code or by label."""
    wanted = [key(area) for area in ([areas] if np.ndim(areas) == 0 else areas)]
    if not 1 <= len(wanted) <= _MOST_AREAS:
        raise InputError(f"areas= must name from 1 to {_MOST_AREAS} areas; got {len(wanted):,}.")
    spellings = (names_of(panel), labels_of(panel), keys(panel["area"].to_numpy()))
    places = {text: place for texts in spellings for place, text in enumerate(texts)}
    if unknown := [area for area in wanted if area not in places]:
        raise InputError(f"the result lacks {counted(unknown)}.{suggestion(unknown[0], places)}")
    return [places[area] for area in wanted]


def _period_positions(panel: xr.Dataset) -> np.ndarray:
    """Where the periods stand, or even steps if the result does not say."""
    positions = record_of(panel).time_positions or {}
    names = period_names(panel["time"].to_numpy())
    if all(name in positions for name in names):
        return np.array([positions[name] for name in names], dtype=float)
    return np.arange(len(names), dtype=float)


def _ticks(x: np.ndarray, most: int) -> list[int]:
    """Periods that are far enough apart to be named, back from the last."""
    ticks = [len(x) - 1]
    for period in reversed(range(len(x) - 1)):
        if x[ticks[-1]] - x[period] >= np.ptp(x) / most:
            ticks.append(period)
    return ticks[::-1]


def _draw_series(ax: Any, x: np.ndarray, area: xr.Dataset) -> None:
    theta = area["theta"].to_numpy()
    estimated = np.isfinite(theta)
    if "lower" in area:
        ax.fill_between(x, area["lower"], area["upper"], color=BLUE, alpha=0.18, lw=0)
        # The band has no width at a period with no estimate on either side, which gets a bar.
        padded = np.pad(estimated, 1)
        alone = estimated & ~padded[:-2] & ~padded[2:]
        ax.vlines(x[alone], area["lower"][alone], area["upper"][alone], BLUE, alpha=0.3, lw=4)
    label = style.with_interval("Estimate", area)
    ax.plot(x, theta, color=BLUE, marker="o", ms=3, lw=1.5, label=label)
    predicted = estimated & ~area["sampled"].to_numpy()
    if predicted.any():
        ax.plot(x[predicted], theta[predicted], "s", color=RED, ms=4.5, label="No sample")
    ax.plot(x, area["direct"], "x", color="#333333", ms=4, label="Direct")
    style.tidy_axes(ax).tick_params(labelsize=8)
    ax.set_xlim(x[0] - 0.04 * np.ptp(x) - 0.01, x[-1] + 0.04 * np.ptp(x) + 0.01)
    style.separate_thousands(ax.yaxis, np.abs(ax.get_ylim()).max())


def _draw_trends(axes: np.ndarray, panel: xr.Dataset, chosen: list[int]) -> dict[str, Any]:
    """Draw one chosen area on each of the axes. Gives the legend's handles by label."""
    x = _period_positions(panel)
    titles, font = style.area_lettering(names_of(panel).iloc[chosen], 32)
    periods, period_font = style.lettering([plain(p, 16) for p in period_names(panel["time"])])
    letters_across = 30 if len(chosen) > 1 else 70
    ticks = _ticks(x, max(2, letters_across // (max(map(len, periods)) + 2)))
    legend: dict[str, Any] = {}
    for ax, area, title in zip(axes, chosen, titles, strict=True):
        _draw_series(ax, x, panel.isel(area=area))
        ax.set_xticks(x[ticks], [periods[tick] for tick in ticks], **period_font)
        ax.set_title(title, loc="left", fontsize=10, **font)
        handles, labels = ax.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    return legend


def fill_with_trends(figure: Any, panel: xr.Dataset, chosen: list[int], columns: int) -> np.ndarray:
    """Give an empty figure axes for each chosen area, under one legend."""
    axes = style.add_axes(figure, len(chosen), columns)
    legend = _draw_trends(axes, panel, chosen)
    figure.legend(legend.values(), legend, loc="outside upper left", ncols=3, **_LEGEND)
    return axes


def plot_trends(result: Result, areas: Any = None, *, ax: Any = None) -> np.ndarray:
    """Estimates, intervals and direct estimates over time, with one of the axes for each area.

    `areas` lists codes or labels. The default is nine areas, from the most precise to the
    noisiest. Each has its own vertical scale.
    """
    panel = one_panel(result)
    chosen = typical_areas(panel) if areas is None else _find_areas(panel, areas)
    count = len(chosen)
    if ax is not None:
        axes = style.new_axes(ax, count)
        legend = _draw_trends(axes, panel, chosen)
        axes[0].legend(legend.values(), legend, **_LEGEND)
        return axes
    columns = 2 if count == 4 else min(count, 3)
    row_height = 2.2 if count > 1 else 3.6
    figure = style.new_figure((max(3.2 * columns, 6.5), 0.5 + row_height * ceil(count / columns)))
    return fill_with_trends(figure, panel, chosen, columns)


def plot_change(change: xr.Dataset, *, ax: Any = None) -> Any:
    """What `change` gave: each area's change and interval, in order, against a line at zero."""
    if not isinstance(change, xr.Dataset) or "prob_rise" not in change:
        raise InputError(phrase("plot_change takes what {cb.change} gives."))
    table = named_table(estimates_of(change))
    if table.empty:
        raise InputError("no area has a row in both periods, so there is no change to plot.")
    record = record_of(change)
    (start, end), font = style.lettering([plain(record.start, 16), plain(record.end, 16)])
    ax = row_axes(ax, len(table))
    draw_rows(ax, table, style.with_interval(f"Change from {start} to {end},", change))
    ax.xaxis.label.set(**font)
    if ax.get_xscale() == "linear":
        low, high = ax.get_xlim()
        margin = 0.03 * (high - low)
        ax.set_xlim(min(low, -margin), max(high, margin))
        ax.axvline(0, color="black", lw=0.8)
    if record.change == "relative":
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:,.4g}%")
    return ax
