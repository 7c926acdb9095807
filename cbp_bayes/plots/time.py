"""Plots of a result over time."""

import json
from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import key, keys
from cbp_bayes.messages import counted, suggestion
from cbp_bayes.plots.estimates import draw_rows, plotted, rows_size, with_interval
from cbp_bayes.plots.style import BLUE, RED, lettering, new_axes, plain, thousands, tidy_axes
from cbp_bayes.results.container import Result, estimates_of
from cbp_bayes.results.labels import labels_of, names_of
from cbp_bayes.results.parts.split import is_panel, is_stacked, parts_of

_SHOWN, _MOST = 9, 60


def _panel(result: Result) -> xr.Dataset:
    estimates = estimates_of(result, stacked=not is_stacked(result))
    if not is_panel(estimates):
        raise InputError("plot_trends needs a result over time. Give the periods as time=.")
    return next(parts_of(estimates, periods=False)).estimates.transpose("time", "area", ...)


def _chosen(estimates: xr.Dataset, areas: Any) -> list[int]:
    """The areas asked for by code or label, or some from the most precise to the noisiest."""
    if areas is None:
        seen = estimates["sampled"].to_numpy()
        errors = np.where(seen, np.nan_to_num(estimates["direct_se"].to_numpy()), 0)
        usable = np.flatnonzero(seen.any(axis=0))
        order = usable[np.argsort(errors.sum(axis=0)[usable] / seen.sum(axis=0)[usable])]
        return order[np.linspace(0, len(order) - 1, min(_SHOWN, len(order))).astype(int)].tolist()
    wanted = [key(area) for area in ([areas] if np.ndim(areas) == 0 else areas)]
    if not 1 <= len(wanted) <= _MOST:
        raise InputError(f"areas= must name from 1 to {_MOST} areas; got {len(wanted):,}.")
    spellings = (names_of(estimates), labels_of(estimates), keys(estimates["area"].to_numpy()))
    places = {text: at for texts in spellings for at, text in enumerate(texts)}
    if unknown := [area for area in wanted if area not in places]:
        raise InputError(f"the result lacks {counted(unknown)}.{suggestion(unknown[0], places)}")
    return [places[area] for area in wanted]


def _positions(estimates: xr.Dataset) -> np.ndarray:
    """Where the periods stand, or even steps if the result does not say."""
    places = json.loads(estimates.attrs.get("time_positions", "{}"))
    names = period_names(estimates["time"].to_numpy())
    known = all(name in places for name in names)
    return np.array([places[name] for name in names] if known else range(len(names)), dtype=float)


def _ticks(x: np.ndarray, most: int) -> list[int]:
    """Periods that are far enough apart to be named, back from the last."""
    found = [len(x) - 1]
    for at in reversed(range(len(x) - 1)):
        if x[found[-1]] - x[at] >= np.ptp(x) / most:
            found.append(at)
    return found[::-1]


def _draw(ax: Any, x: np.ndarray, own: dict[str, np.ndarray], label: str) -> None:
    theta, outside = own["theta"], ~own["sampled"] & np.isfinite(own["theta"])
    if "lower" in own:
        ax.fill_between(x, own["lower"], own["upper"], color=BLUE, alpha=0.18, lw=0)
        present = np.pad(np.isfinite(theta), 1)
        alone = present[1:-1] & ~present[:-2] & ~present[2:]
        ax.vlines(x[alone], own["lower"][alone], own["upper"][alone], BLUE, alpha=0.3, lw=4)
    ax.plot(x, theta, color=BLUE, marker="o", ms=3, lw=1.5, label=label)
    if outside.any():
        ax.plot(x[outside], theta[outside], "s", color=RED, ms=4.5, label="No sample")
    ax.plot(x, own["direct"], "x", color="#333333", ms=4, label="Direct")
    tidy_axes(ax).tick_params(labelsize=8)
    ax.set_xlim(x[0] - 0.04 * np.ptp(x) - 0.01, x[-1] + 0.04 * np.ptp(x) + 0.01)
    thousands(ax.yaxis, max(map(abs, ax.get_ylim())))


def plot_trends(result: Result, areas: Any = None, *, ax: Any = None) -> np.ndarray:
    """Estimates, intervals and direct estimates over time, with one of the axes for each area.

    `areas` lists codes or labels. The default is nine areas, from the most precise to the
    noisiest. Each has its own vertical scale.
    """
    estimates = _panel(result)
    chosen, x = _chosen(estimates, areas), _positions(estimates)
    columns = min(len(chosen), 2 if len(chosen) == 4 else 3)
    if ax is None:
        import matplotlib.pyplot as plt

        rows = -(-len(chosen) // columns)
        size = (max(3.2 * columns, 6.5), 0.5 + (2.2 if columns > 1 else 3.6) * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        axes = np.array([figure.add_subplot(rows, columns, at + 1) for at in range(len(chosen))])
    else:
        axes = new_axes(ax, len(chosen))
    names = names_of(estimates).iloc[chosen]
    titles, font = lettering(*([plain(text, 32) for text in own] for own in (names, names.index)))
    periods, period_font = lettering([plain(p, 16) for p in period_names(estimates["time"])])
    ticks = _ticks(x, max(2, (30 if columns > 1 else 70) // (max(map(len, periods)) + 2)))
    shown = [n for n in ("theta", "lower", "upper", "direct", "sampled") if n in estimates]
    for axis, area, title in zip(axes, chosen, titles, strict=True):
        own = {name: estimates[name].to_numpy()[:, area] for name in shown}
        _draw(axis, x, own, with_interval("Estimate", estimates))
        axis.set_xticks(x[ticks], [periods[at] for at in ticks], **period_font)
        axis.set_title(title, loc="left", fontsize=10, **font)
    legend = {t: h for a in axes for h, t in zip(*a.get_legend_handles_labels(), strict=True)}
    look = {"frameon": False, "fontsize": 9}
    if ax is None:
        figure.legend(legend.values(), legend, loc="outside upper left", ncols=3, **look)
    else:
        axes[0].legend(legend.values(), legend, **look)
    return axes


def plot_change(change: xr.Dataset, *, ax: Any = None) -> Any:
    """What `change` gave: each area's change and interval, in order, against a line at zero."""
    if not isinstance(change, xr.Dataset) or "prob_rise" not in change:
        raise InputError("plot_change takes what cb.change gives.")
    table = plotted(estimates_of(change))
    if table.empty:
        raise InputError("no area has a row in both periods, so there is no change to plot.")
    relative = change.attrs["change"] == "relative"
    (start, end), font = lettering([plain(change.attrs[name], 16) for name in ("start", "end")])
    ax = new_axes(ax, size=rows_size(len(table)))[0]
    draw_rows(ax, table, with_interval(f"Change from {start} to {end},", change))
    ax.xaxis.label.set(**font)
    if ax.get_xscale() == "linear":
        low, high = ax.get_xlim()
        ax.set_xlim(min(low, -0.03 * (high - low)), max(high, 0.03 * (high - low)))
        ax.axvline(0, color="black", lw=0.8)
    if relative:
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:,.4g}%")
    return ax
