"""The page's plots, as images with their captions."""

import base64
import io
import warnings
from math import ceil
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from cbp_bayes.plots.estimates import (
    MOST_NAMED,
    draw_rows,
    named_table,
    plot_intervals,
    plot_shrinkage,
)
from cbp_bayes.plots.maps import MAPS, Outlines, draw_map
from cbp_bayes.plots.model import plot_residuals, plot_sure, plot_weights
from cbp_bayes.plots.style import OFF_SCALE
from cbp_bayes.plots.time import fill_with_trends, one_panel, plot_change, typical_areas
from cbp_bayes.record import record_of

_DPI = 150
_MAP_CAPTIONS = {
    "theta": "The estimates. Hatched areas have none. A pointed end of the scale takes in all "
    "values beyond it.",
    "rmse": "Their typical errors. Darker areas are less certain.",
}
_MODEL_CAPTIONS: dict[Any, str] = {
    plot_shrinkage: "Noisy direct estimates move furthest towards what the other areas suggest.",
    plot_residuals: "Each area's distance from the regression. About 19 in 20 should lie between "
    "the dotted lines.",
    plot_weights: "How much each area counts when the regression is fitted.",
    plot_sure: "The CBP takes the weights (α) and the spread of areas (τ) of least estimated "
    "error.",
}


class Picture(NamedTuple):
    source: str  # a data URL
    width: int
    height: int
    caption: str
    wide: bool


def _figure(width: float, height: float) -> Any:
    """A figure that is made apart from pyplot, so that no window opens."""
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def _row_axes(count: int) -> Any:
    height = 1.1 + 0.17 * max(count, 6) if count <= MOST_NAMED else 4.4
    return _figure(7.0, height).subplots()


def _picture(figure: Any, caption: str, wide: bool = True) -> Picture:
    png = io.BytesIO()
    with warnings.catch_warnings():
        # `lettering` has warned already of any name that no font can draw.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    labels = [label for ax in figure.axes for label in ax.get_legend_handles_labels()[1]]
    if any(label.startswith(OFF_SCALE) for label in labels):
        caption += " A black triangle at the edge marks a value that is off the scale."
    width, height = (round(_DPI * inches) for inches in figure.get_size_inches())
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return Picture(source, width, height, caption, wide)


def intervals(estimates: xr.Dataset) -> Picture:
    caption = "The areas, in order of their estimates."
    if "lower" in estimates:
        caption += " Each line is the range in which the true value probably lies."
    ax = plot_intervals(estimates, ax=_row_axes(int(estimates["theta"].count())))
    return _picture(ax.figure, caption)


def regions(table: pd.DataFrame, label: str, caption: str) -> Picture:
    named = table.assign(name=table["region"].astype(str)).set_index("region")
    ax = _row_axes(len(table))
    draw_rows(ax, named, label, "regions")
    return _picture(ax.figure, caption)


def ranks(estimates: xr.Dataset) -> Picture:
    names = {"rank": "theta", "rank_lower": "lower", "rank_upper": "upper"}
    table = named_table(estimates)[["name", "sampled", *names]].rename(columns=names)
    label = f"Rank and its interval (1 is the {record_of(estimates).ranks or 'lowest'} value)"
    ax = _row_axes(len(table))
    draw_rows(ax, table, label)
    ax.invert_yaxis()
    return _picture(ax.figure, "The ranks that each area could plausibly hold.")


def trends(estimates: xr.Dataset) -> Picture:
    panel = one_panel(estimates)
    chosen = typical_areas(panel)
    count = len(chosen)
    figure = _figure(8.2, 0.5 + 2 * ceil(count / 3))
    fill_with_trends(figure, panel, chosen, columns=min(count, 3))
    which = "The areas" if count == panel["sampled"].any("time").sum() else f"{count} of the areas"
    caption = f"{which}, from the most precise to the noisiest. Each has its own vertical scale."
    return _picture(figure, caption)


def changes(change: xr.Dataset) -> Picture:
    caption = "Where a line crosses zero, the data do not show whether the area rose or fell."
    ax = plot_change(change, ax=_row_axes(int(change["theta"].count())))
    return _picture(ax.figure, caption)


def one_map(
    outlines: Outlines, data: xr.DataArray, label: str, cmap: str, caption: str, **options: bool
) -> Picture:
    figure = _figure(5.2, min(max(4.9 * outlines.height, 2), 5.5) + 1)
    draw_map(figure.subplots(), outlines, data, label, cmap, **options)
    return _picture(figure, caption, wide=False)


def maps(estimates: xr.Dataset, outlines: Outlines) -> list[Picture]:
    names = [name for name in MAPS if name in estimates]
    return [one_map(outlines, estimates[name], *MAPS[name], _MAP_CAPTIONS[name]) for name in names]


def model_plots(estimates: xr.Dataset) -> list[Picture]:
    """The plots that show how the model behaved."""
    if not (estimates["model_se"] > 0).any():
        return []
    record = record_of(estimates)
    plots: list[Any] = [plot_shrinkage, plot_residuals]
    if "weight" in estimates and not record.spec.temporal:
        plots.append(plot_weights)
    if record.method == "cbp" and not record.spec.features and "X" in estimates:
        plots.append(plot_sure)
    pictures = []
    for plot in plots:
        ax = plot(estimates, ax=_figure(5.2, 3.7).subplots())
        pictures.append(_picture(ax.figure, _MODEL_CAPTIONS[plot], wide=False))
    return pictures
