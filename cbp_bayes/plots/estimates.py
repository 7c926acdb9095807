"""Plots of the estimates. Each takes Matplotlib axes, or makes its own, and returns them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.errors import InputError
from cbp_bayes.plots.style import (
    BLUE,
    GREY,
    MARKERS,
    PALETTE,
    RED,
    dots,
    frame,
    lettering,
    new_axes,
    plain,
    say_period,
    thousands,
    tidy_axes,
)
from cbp_bayes.results.container import Result
from cbp_bayes.results.derived.compare import compare
from cbp_bayes.results.labels import by_area, names_of, one_fit

#: With more areas than this, they are no longer named.
NAMED = 70
#: With more than this, evenly spaced areas stand for the rest, as all would be one blot.
_DRAWN = 1000
_ENDS = ("lower", "upper")
MODEL_SE = "Standard error used by the model"


def plotted(estimates: xr.Dataset) -> pd.DataFrame:
    """One fit's variables and each area's `name`, for the areas that have an estimate."""
    return by_area(estimates).assign(name=names_of(estimates)).dropna(subset="theta")


def rows_size(count: int, each: float = 0.17) -> tuple[float, float]:
    """The size of a figure with a row for each area."""
    return 6.5, 1.5 + each * max(count, 12) if count <= NAMED else 5.0


def _label_rows(ax: Any, names: pd.Series, noun: str = "areas") -> None:
    count = len(names)
    tidy_axes(ax).set_ylim(-0.7 - count / 150, count - 0.3 + count / 150)
    if count <= NAMED:
        texts, font = lettering(*([plain(t, 28) for t in own] for own in (names, names.index)))
        ax.set_yticks(np.arange(count), texts, fontsize=8, **font)
    else:
        ax.set_ylabel(f"{count:,} {noun}, in order")
        thousands(ax.yaxis, count)


def legend_above(ax: Any, columns: int = 3) -> None:
    """A legend that covers no data, with markers of one size."""
    where = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    close = {"columnspacing": 1.0, "handletextpad": 0.3, "handlelength": 1.5}
    font = lettering(ax.get_legend_handles_labels()[1])[1]
    prop = {"size": 9} | ({"family": font["fontfamily"]} if font else {})
    legend = ax.legend(ncols=columns, frameon=False, prop=prop, **close, **where)
    for handle in legend.legend_handles:
        handle.set_alpha(1)
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([110 if handle.get_sizes().max() > 100 else 28])


def draw_rows(ax: Any, table: pd.DataFrame, label: str, noun: str = "areas") -> None:
    """A row for each `name` with its `theta`, and any `lower`, `upper`, `direct` and `sampled`."""
    table = table.sort_values("theta", kind="stable").assign(at=np.arange(len(table)))
    every = -(-len(table) // _DRAWN)
    drawn, few = table.iloc[::every], len(table) <= NAMED
    look = dots(len(drawn))
    for sampled, colour, marker, name in (
        (True, BLUE, "o", "Estimate"),
        (False, RED, "s", "No sample"),
    ):
        part = drawn[drawn.get("sampled", pd.Series(True, drawn.index)) == sampled]
        if len(part) and "lower" in part:
            line = {"lw": 1.6 if few else 0.6, "alpha": 0.7 if few else 0.5 * look["alpha"]}
            ax.hlines(part["at"], part["lower"], part["upper"], colour, **line)
        if len(part):
            size = look["s"] * (0.6 if few or sampled else 0.4)
            marks = {"marker": marker, "linewidths": 0, "zorder": 3, "label": name}
            ax.scatter(part["theta"], part["at"], s=size, c=colour, **marks)
    if "direct" in table:
        faint = look | {"s": look["s"] * 0.5, "linewidths": 1 if few else 0.4}
        ax.scatter(drawn["direct"], drawn["at"], c="#333333", marker="x", label="Direct", **faint)
    if every > 1:
        ax.plot(table["theta"], table["at"], color=BLUE, lw=1.5)
        label += f" (1 in {every:,} drawn)"
    low, high = (table.get(end, table["theta"]) for end in _ENDS)
    frame(ax, "x", low, high, table["at"], table.get("direct", ()))
    ax.set_xlabel(label)
    _label_rows(ax, table["name"], noun)
    legend_above(ax, 4)


def with_interval(word: str, estimates: xr.Dataset) -> str:
    """For example, 'Estimate and 95% interval'."""
    level = estimates.attrs.get("ci_prob", 0.95)
    return f"{word} and {100 * level:g}% interval" if "lower" in estimates else word


def plot_intervals(result: Result, *, ax: Any = None, direct: bool = True) -> Any:
    """Each area's estimate and interval, in order of the estimates, with the `direct` ones.

    Values that would flatten the rest are cut off, and marked at the edge. Of a panel, this and
    the other plots show the last period that has a sample.
    """
    estimates = one_fit(result)
    table = plotted(estimates).drop(columns=[] if direct else "direct")
    ax = new_axes(ax, size=rows_size(len(table)))[0]
    draw_rows(ax, table, with_interval("Estimate", estimates))
    say_period(ax, estimates)
    return ax


def plot_shrinkage(result: Result, *, ax: Any = None) -> Any:
    """How far each direct estimate moved, against its standard error."""
    estimates = one_fit(result)
    table, label = plotted(estimates).query("sampled"), "Standard error of the direct estimate"
    # An area with one respondent has no standard error but the model's.
    known = estimates.attrs.get("variances") == "known" and "events" not in table
    modelled = "model_se" in table and not known
    column, label = ("model_se", MODEL_SE) if modelled else ("direct_se", label)
    ends, across = table[["direct", "theta"]], table[column]
    if (every := -(-len(table) // (2 * _DRAWN))) > 1:
        table, label = table.sort_values(column).iloc[::every], f"{label} (1 in {every:,} drawn)"
    ax, look, error = new_axes(ax)[0], dots(len(table)), table[column]
    ax.vlines(error, table["direct"], table["theta"], GREY, lw=0.8, alpha=look["alpha"] ** 3)
    hollow = look | {"linewidths": 0.8 if len(table) < 500 else 0.3, "zorder": 2}
    ax.scatter(error, table["direct"], fc="white", ec=GREY, label="Direct", **hollow)
    ax.scatter(error, table["theta"], c=BLUE, label="Estimate", zorder=3, **look)
    error_axis(ax, error, label)
    frame(ax, "y", ends.min(axis=1), ends.max(axis=1), across)
    ax.set_ylabel("Value")
    legend_above(ax)
    say_period(ax, estimates)
    return ax


def error_axis(ax: Any, error: pd.Series, label: str) -> None:
    """Label the x axis of standard errors, which is logarithmic if they span a wide range."""
    positive = error[error > 0]
    if len(positive) and positive.max() > min(30 * positive.min(), 8 * positive.median()):
        if (error == 0).any():
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
        else:
            ax.set_xscale("log")
        ax.xaxis.set_minor_formatter("")
        ax.xaxis.set_major_formatter("{x:,.10g}")
    else:
        thousands(ax.xaxis, error.max())
    tidy_axes(ax).set_xlabel(label)


def plot_compare(comparison: Any, *, ax: Any = None) -> Any:
    """Several methods' estimates and intervals by area, from `compare` or a dict of results.

    With too many areas to name, it shows each method's difference from the first.
    """
    found = compare(comparison) if isinstance(comparison, dict) else comparison
    if not isinstance(found, xr.Dataset) or "method" not in found.dims:
        raise InputError("plot_compare needs a result of cb.compare, or a dict of results.")
    if "time" in found["theta"].dims:
        found = found.isel(time=-1)
    found = found.sortby(found["theta"].isel(method=0, drop=True))
    count, methods = found.sizes["area"], found["method"].to_numpy()
    ax = new_axes(ax, size=rows_size(count, 0.08 + 0.06 * len(methods)))[0]
    few, rows, look = count <= NAMED, np.arange(count), dots(count)
    base = 0 if few else found["theta"].isel(method=0).to_numpy()
    for place, method in enumerate(methods):
        one, colour = found.isel(method=place), PALETTE[place % 8]
        at = rows - few * (0.7 * (place + 0.5) / len(methods) - 0.35)
        if few:
            ax.hlines(at, one["lower"], one["upper"], colour, lw=1.2)
        marks = look | {"s": look["s"] / 2, "marker": MARKERS[place % 8], "zorder": 3}
        ax.scatter(one["theta"] - base, at, c=colour, label=plain(method), **marks)
    if "truth" in found and few:
        ax.scatter(
            found["truth"], rows, s=90, c="black", marker="|", lw=1.4, label="Truth", zorder=4
        )
    ax.set_xlabel("Estimate and interval" if few else f"Estimate less that of {plain(methods[0])}")
    ends = [found[end].fillna(found["theta"]) if few else found["theta"] for end in _ENDS]
    frame(ax, "x", ends[0].min("method") - base, ends[1].max("method") - base, rows)
    _label_rows(ax, names_of(found))
    legend_above(ax, 4)
    say_period(ax, found)
    return ax
