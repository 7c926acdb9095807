"""Plots of the estimates. Each takes Matplotlib axes, or makes its own, and returns them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.errors import InputError
from cbp_bayes.report.style import (
    BLUE,
    GREY,
    MARKERS,
    PALETTE,
    RED,
    dots,
    new_axes,
    plain,
    tidy_axes,
)
from cbp_bayes.results.comparison import compare
from cbp_bayes.results.container import Result, estimates_of

#: With more areas than this, they are no longer named.
NAMED = 70
MODEL_SE = "Standard error used by the model"


def by_area(result: Result) -> pd.DataFrame:
    """The variables by area, for the areas that have an estimate."""
    estimates = estimates_of(result)
    names = [name for name, values in estimates.items() if values.dims == ("area",)]
    return estimates[names].reset_coords(drop=True).to_dataframe().dropna(subset="theta")


def rows_size(count: int, each: float = 0.17) -> tuple[float, float]:
    """The size of a figure with a row for each area."""
    return 6.5, 1.5 + each * max(count, 12) if count <= NAMED else 5.0


def _label_rows(ax: Any, area: Any) -> None:
    tidy_axes(ax).set_ylim(-0.7 - len(area) / 150, len(area) - 0.3 + len(area) / 150)
    if len(area) <= NAMED:
        ax.set_yticks(np.arange(len(area)), [plain(code, 28) for code in area], fontsize=8)
    else:
        ax.set_ylabel(f"{len(area):,} areas, in order of their estimates")


def legend_above(ax: Any, columns: int = 3) -> None:
    """A legend that covers no data, with markers of one size."""
    where = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    legend = ax.legend(ncols=columns, frameon=False, fontsize=9, columnspacing=1.2, **where)
    for handle in legend.legend_handles:
        handle.set_alpha(1)
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([110 if handle.get_sizes().max() > 100 else 28])


def plot_intervals(result: Result, *, ax: Any = None, direct: bool = True) -> Any:
    """Each area's estimate and interval, in order of the estimates, with the `direct` ones."""
    table = by_area(result).sort_values("theta")
    ax, rows = new_axes(ax, size=rows_size(len(table)))[0], np.arange(len(table))
    few, look = len(table) <= NAMED, dots(len(table))
    level = estimates_of(result).attrs.get("ci_prob", 0.95)
    for sampled, colour, marker, label in (
        (True, BLUE, "o", "Estimate"),
        (False, RED, "s", "No sample"),
    ):
        part, at = table[table["sampled"] == sampled], rows[table["sampled"] == sampled]
        if len(part) and "lower" in part:
            line = {"lw": 1.6 if few else 0.6, "alpha": 0.7 if few else look["alpha"] ** 2}
            ax.hlines(
                at, part["lower"], part["upper"], colour, rasterized=look["rasterized"], **line
            )
        if len(part):
            size = look["s"] * (0.6 if few or sampled else 0.2)
            marks = {"marker": marker, "linewidths": 0, "zorder": 3, "label": label}
            ax.scatter(part["theta"], at, s=size, c=colour, **marks)
    if direct:
        faint = look | {"s": look["s"] * 0.5, "linewidths": 1 if few else 0.4}
        ax.scatter(table["direct"], rows, c="#333333", marker="x", label="Direct", **faint)
    ax.set_xlabel("Estimate" if "lower" not in table else f"Estimate and {100 * level:g}% interval")
    _label_rows(ax, table.index)
    legend_above(ax)
    return ax


def plot_shrinkage(result: Result, *, ax: Any = None) -> Any:
    """How far each direct estimate moved, against its standard error."""
    table = by_area(result).query("sampled")
    ax, look = new_axes(ax)[0], dots(len(table))
    # An area with one respondent has no standard error but the model's.
    modelled = "model_se" in table and estimates_of(result).attrs.get("variances") != "known"
    error = table["model_se" if modelled else "direct_se"]
    faint = {"alpha": look["alpha"] ** 2, "rasterized": look["rasterized"]}
    ax.vlines(error, table["direct"], table["theta"], GREY, lw=0.8, **faint)
    hollow = look | {"linewidths": 0.8 if len(table) < 500 else 0.3}
    ax.scatter(
        error,
        table["direct"],
        facecolors="white",
        edgecolors=GREY,
        label="Direct",
        zorder=2,
        **hollow,
    )
    ax.scatter(error, table["theta"], c=BLUE, label="Estimate", zorder=3, **look)
    error_axis(ax, error, MODEL_SE if modelled else "Standard error of the direct estimate")
    ax.set_ylabel("Value")
    legend_above(ax)
    return ax


def error_axis(ax: Any, error: pd.Series, label: str) -> None:
    """Label the x axis of standard errors, which is logarithmic if they span a wide range."""
    if len(error) and error.max() > 30 * error.min() > 0:
        ax.set_xscale("log")
    tidy_axes(ax).set_xlabel(label)


def plot_compare(comparison: Any, *, ax: Any = None) -> Any:
    """Several methods' estimates and intervals by area, from `compare` or a dict of results.

    With too many areas to name, it shows each method's difference from the first.
    """
    found = compare(comparison) if isinstance(comparison, dict) else comparison
    if not isinstance(found, xr.Dataset) or "method" not in found.dims:
        raise InputError("plot_compare needs a result of cb.compare, or a dict of results.")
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
    _label_rows(ax, found["area"].to_numpy())
    legend_above(ax, 4)
    return ax
