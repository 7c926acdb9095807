"""The page's plots, as images with their captions."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from cbp_bayes.plots.estimates import NAMED, draw_rows, plot_intervals, plot_shrinkage, plotted
from cbp_bayes.plots.maps import PANELS, Outlines, paint
from cbp_bayes.plots.model import plot_residuals, plot_sure, plot_weights
from cbp_bayes.plots.style import say_period
from cbp_bayes.plots.time import plot_change, plot_trends
from cbp_bayes.record import record_of

_SMALL = (5.2, 3.7)
_CUT = " A black triangle at the edge marks a value that is off the scale."


@dataclass(frozen=True)
class Picture:
    source: str  # a data URL
    width: int
    height: int
    caption: str
    wide: bool


def picture(
    draw: Callable[[Any], Any], size: tuple[float, float], caption: str, wide: bool = False
) -> Picture:
    """What `draw` puts on a figure. It is made apart from pyplot, so no window opens."""
    from matplotlib.figure import Figure

    figure, data = Figure(size, layout="constrained"), io.BytesIO()
    draw(figure)
    with warnings.catch_warnings():
        # `lettering` has warned already of any name that no font can draw.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(data, format="png", dpi=150, metadata={"Software": None})
    labels = [label for ax in figure.axes for label in ax.get_legend_handles_labels()[1]]
    caption += _CUT * any(label.startswith("Off the scale") for label in labels)
    width, height = (round(150 * inches) for inches in figure.get_size_inches())
    source = "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
    return Picture(source, width, height, caption, wide)


def _on_axes(plot: Callable[..., Any], *arguments: Any) -> Callable[[Any], Any]:
    return lambda figure: plot(*arguments, ax=figure.subplots())


def _rows_size(count: int) -> tuple[float, float]:
    return 7.0, 1.1 + 0.17 * max(count, 6) if count <= NAMED else 4.4


def intervals(estimates: xr.Dataset) -> Picture:
    caption = "The areas, in order of their estimates."
    if "lower" in estimates:
        caption += " Each line is the range in which the true value probably lies."
    size = _rows_size(int(estimates["theta"].count()))
    return picture(_on_axes(plot_intervals, estimates), size, caption, True)


def regions(table: pd.DataFrame, label: str, caption: str) -> Picture:
    named = table.assign(name=table["region"].astype(str)).set_index("region")

    def draw(figure: Any) -> None:
        draw_rows(figure.subplots(), named, label, "regions")

    return picture(draw, _rows_size(len(table)), caption, True)


def ranks(estimates: xr.Dataset) -> Picture:
    names = {"rank": "theta", "rank_lower": "lower", "rank_upper": "upper"}
    table = plotted(estimates)[["name", "sampled", *names]].rename(columns=names)
    label = f"Rank and its interval (1 is the {record_of(estimates).ranks or 'lowest'} value)"

    def draw(figure: Any) -> None:
        ax = figure.subplots()
        draw_rows(ax, table, label)
        ax.invert_yaxis()

    caption = "The ranks that each area could plausibly hold."
    return picture(draw, _rows_size(len(table)), caption, True)


def trends(estimates: xr.Dataset) -> Picture:
    sampled = int(estimates["sampled"].any("time").sum())
    count = min(sampled, 9)
    height = -(-count // 3)

    def draw(figure: Any) -> None:
        axes = [figure.add_subplot(height, min(count, 3), at + 1) for at in range(count)]
        plot_trends(estimates, ax=axes)
        legend = axes[0].get_legend()
        texts = [text.get_text() for text in legend.get_texts()]
        look = {"loc": "outside upper left", "ncols": 3, "frameon": False, "fontsize": 9}
        figure.legend(legend.legend_handles, texts, **look)
        legend.remove()

    which = "The areas" if count == sampled else f"{count} of the areas"
    caption = f"{which}, from the most precise to the noisiest. Each has its own vertical scale."
    return picture(draw, (8.2, 0.5 + 2 * height), caption, True)


def changes(change: xr.Dataset) -> Picture:
    caption = "Where a line crosses zero, the data do not show whether the area rose or fell."
    size = _rows_size(int(change["theta"].count()))
    return picture(_on_axes(plot_change, change), size, caption, True)


def one_map(
    outlines: Outlines,
    values: xr.DataArray,
    label: str,
    colours: str,
    caption: str,
    centred: bool = False,
) -> Picture:
    def draw(figure: Any) -> None:
        ax = figure.subplots()
        paint(ax, outlines, values.to_series(), label, colours, centred)
        say_period(ax, values.to_dataset(name="values"))

    return picture(draw, (5.2, min(max(4.9 * outlines.height, 2), 5.5) + 1), caption)


def maps(estimates: xr.Dataset, outlines: Outlines) -> list[Picture]:
    captions = {
        "theta": "The estimates. Hatched areas have none. A pointed end of the scale takes in all "
        "values beyond it.",
        "rmse": "Their typical errors. Darker areas are less certain.",
    }
    wanted = [name for name in PANELS if name in estimates]
    return [one_map(outlines, estimates[name], *PANELS[name], captions[name]) for name in wanted]


def workings(estimates: xr.Dataset) -> list[Picture]:
    """The plots that show how the model behaved."""
    if not (estimates["model_se"] > 0).any():
        return []
    record = record_of(estimates)
    plots: list[tuple[bool, Callable[..., Any], str]] = [
        (
            True,
            plot_shrinkage,
            "Noisy direct estimates move furthest towards what the other areas suggest.",
        ),
        (
            True,
            plot_residuals,
            "Each area's distance from the regression. About 19 in 20 should lie between the "
            "dotted lines.",
        ),
        (
            "weight" in estimates and not record.spec.temporal,
            plot_weights,
            "How much each area counts when the regression is fitted.",
        ),
        (
            record.method == "cbp" and not record.spec.features and "X" in estimates,
            plot_sure,
            "The CBP takes the weights (α) and the spread of areas (τ) of least estimated error.",
        ),
    ]
    return [
        picture(_on_axes(plot, estimates), _SMALL, caption)
        for wanted, plot, caption in plots
        if wanted
    ]
