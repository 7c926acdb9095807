"""Plots of the estimates. Each takes Matplotlib axes, or makes its own, and returns them."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.diagnostics.findings import has_known_errors
from cbp_bayes.errors import InputError
from cbp_bayes.messages import phrase
from cbp_bayes.plots import style
from cbp_bayes.plots.style import BLUE, GREY, MARKERS, PALETTE, RED, plain
from cbp_bayes.results.container import Result
from cbp_bayes.results.derived.compare import compare
from cbp_bayes.results.labels import by_area, names_of, one_fit

#: With more areas than this, they are no longer named.
MOST_NAMED = 70
#: With more than this, evenly spaced areas stand for the rest, as all would be one blot.
_MOST_DRAWN = 1000
MODEL_SE = "Standard error used by the model"


def named_table(estimates: xr.Dataset) -> pd.DataFrame:
    """One fit's variables and each area's `name`, for the areas that have an estimate."""
    return by_area(estimates).assign(name=names_of(estimates)).dropna(subset="theta")


def row_axes(ax: Any, count: int, row_height: float = 0.17) -> Any:
    """The user's axes, or new ones that are tall enough for a row for each area."""
    height = 1.5 + row_height * max(count, 12) if count <= MOST_NAMED else 5.0
    return style.new_axes(ax, size=(6.5, height))[0]


def _label_rows(ax: Any, names: pd.Series, noun: str = "areas") -> None:
    """Name the rows or, if they are many, count them. Then add the legend."""
    count = len(names)
    style.tidy_axes(ax).set_ylim(-0.7 - count / 150, count - 0.3 + count / 150)
    if count <= MOST_NAMED:
        texts, font = style.area_lettering(names)
        ax.set_yticks(np.arange(count), texts, fontsize=8, **font)
    else:
        ax.set_ylabel(f"{count:,} {noun}, in order")
        style.separate_thousands(ax.yaxis, count)
    style.legend_above(ax, 4)


def draw_rows(ax: Any, table: pd.DataFrame, label: str, noun: str = "areas") -> None:
    """A row for each `name` with its `theta`, and any `lower`, `upper`, `direct` and `sampled`."""
    table = table.sort_values("theta", kind="stable")
    table = table.assign(y=np.arange(len(table)), sampled=table.get("sampled", True))
    few = len(table) <= MOST_NAMED
    every = ceil(len(table) / _MOST_DRAWN)
    drawn = table.iloc[::every]
    dots = style.dot_style(len(drawn))
    line = {"lw": 1.6, "alpha": 0.7} if few else {"lw": 0.6, "alpha": 0.5 * dots["alpha"]}
    kinds = [(True, BLUE, "o", "Estimate"), (False, RED, "s", "No sample")]
    for sampled, colour, marker, name in kinds:
        rows = drawn[drawn["sampled"] == sampled]
        if rows.empty:
            continue
        if "lower" in rows:
            ax.hlines(rows["y"], rows["lower"], rows["upper"], colour, **line)
        size = dots["s"] * (0.6 if few or sampled else 0.4)
        marks = {"marker": marker, "linewidths": 0, "zorder": 3, "label": name}
        ax.scatter(rows["theta"], rows["y"], s=size, c=colour, **marks)
    if "direct" in table:
        faint = dots | {"s": dots["s"] * 0.5, "linewidths": 1 if few else 0.4}
        ax.scatter(drawn["direct"], drawn["y"], c="#333333", marker="x", label="Direct", **faint)
    if every > 1:
        ax.plot(table["theta"], table["y"], color=BLUE, lw=1.5)
        label += f" (1 in {every:,} drawn)"
    low = table.get("lower", table["theta"])
    high = table.get("upper", table["theta"])
    style.limit_axis(ax, "x", low, high, table["y"], table.get("direct", ()))
    ax.set_xlabel(label)
    _label_rows(ax, table["name"], noun)


def plot_intervals(result: Result, *, ax: Any = None, direct: bool = True) -> Any:
    """Each area's estimate and interval, in order of the estimates, with the `direct` ones.

    Values that would flatten the rest are cut off, and marked at the edge. Of a panel, this and
    the other plots show the last period that has a sample.
    """
    estimates = one_fit(result)
    table = named_table(estimates).drop(columns=[] if direct else "direct")
    ax = row_axes(ax, len(table))
    draw_rows(ax, table, style.with_interval("Estimate", estimates))
    style.label_period(ax, estimates)
    return ax


def plot_shrinkage(result: Result, *, ax: Any = None) -> Any:
    """How far each direct estimate moved, against its standard error."""
    estimates = one_fit(result)
    table = named_table(estimates).query("sampled")
    column = "direct_se"
    label = "Standard error of the direct estimate"
    # An area with one respondent has no standard error but the model's.
    if "model_se" in table and not has_known_errors(estimates):
        column = "model_se"
        label = MODEL_SE
    drawn = table
    every = ceil(len(table) / (2 * _MOST_DRAWN))
    if every > 1:
        drawn = table.sort_values(column).iloc[::every]
        label += f" (1 in {every:,} drawn)"
    error = drawn[column]
    dots = style.dot_style(len(drawn))
    hollow = dots | {"linewidths": 0.8 if len(drawn) < 500 else 0.3, "zorder": 2}
    ax = style.new_axes(ax)[0]
    ax.vlines(error, drawn["direct"], drawn["theta"], GREY, lw=0.8, alpha=dots["alpha"] ** 3)
    ax.scatter(error, drawn["direct"], fc="white", ec=GREY, label="Direct", **hollow)
    ax.scatter(error, drawn["theta"], c=BLUE, label="Estimate", zorder=3, **dots)
    style.error_axis(ax, error, label)
    ends = table[["direct", "theta"]]
    style.limit_axis(ax, "y", ends.min(axis=1), ends.max(axis=1), table[column])
    ax.set_ylabel("Value")
    style.legend_above(ax)
    style.label_period(ax, estimates)
    return ax


def plot_compare(comparison: Any, *, ax: Any = None) -> Any:
    """Several methods' estimates and intervals by area, from `compare` or a dict of results.

    With too many areas to name, it shows each method's difference from the first.
    """
    if isinstance(comparison, dict):
        comparison = compare(comparison)
    if not isinstance(comparison, xr.Dataset) or "method" not in comparison.dims:
        raise InputError(
            phrase("plot_compare needs a result of {cb.compare}, or a dict of results.")
        )
    if "time" in comparison["theta"].dims:
        comparison = comparison.isel(time=-1)
    comparison = comparison.sortby(comparison["theta"].isel(method=0, drop=True))
    methods = comparison["method"].to_numpy()
    rows = np.arange(comparison.sizes["area"])
    few = len(rows) <= MOST_NAMED
    theta = comparison["theta"]
    if few:
        low = comparison["lower"].fillna(theta)
        high = comparison["upper"].fillna(theta)
    else:
        low = high = theta = theta - theta.isel(method=0, drop=True)
    ax = row_axes(ax, len(rows), 0.08 + 0.06 * len(methods))
    dots = style.dot_style(len(rows))
    dots["s"] /= 2
    for index, method in enumerate(methods):
        colour = PALETTE[index % len(PALETTE)]
        y = rows
        if few:  # The methods stand side by side within each row.
            y = rows - (0.7 * (index + 0.5) / len(methods) - 0.35)
            interval = comparison.isel(method=index)
            ax.hlines(y, interval["lower"], interval["upper"], colour, lw=1.2)
        marks = {"c": colour, "marker": MARKERS[index % len(MARKERS)], "label": plain(method)}
        ax.scatter(theta.isel(method=index), y, zorder=3, **marks, **dots)
    if few and "truth" in comparison:
        truth = comparison["truth"]
        ax.scatter(truth, rows, s=90, c="black", marker="|", lw=1.4, label="Truth", zorder=4)
    ax.set_xlabel("Estimate and interval" if few else f"Estimate less that of {plain(methods[0])}")
    style.limit_axis(ax, "x", low.min("method"), high.max("method"), rows)
    _label_rows(ax, names_of(comparison))
    style.label_period(ax, comparison)
    return ax
