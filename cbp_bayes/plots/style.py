"""What all plots share: colours that colour-blind readers can tell apart, fonts and axes."""

from collections.abc import Sequence
from functools import cache
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError, warn
from cbp_bayes.messages import counted
from cbp_bayes.record import record_of

#: Okabe and Ito's palette, with grey for its yellow, which is faint on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
BLUE, RED, GREEN = PALETTE[:3]
GREY = "#777777"
MARKERS = "os^Dv<>P"
#: The legend's name for the marks of values that an axis leaves out.
OFF_SCALE = "Off the scale"
#: More marks than this are drawn as an image, which keeps a PDF or an SVG small.
MOST_VECTORS = 2000
#: An axis is logarithmic if its values differ by more than this factor.
WIDE_RATIO = 30
#: An axis reaches at most this many times the range of the middle 80% beyond that range.
_REACH = 1.5
#: With fewer values than this, none can be told to be extreme.
_LEAST_VALUES = 5
#: The options of a Matplotlib text that choose its font.
Font = dict[str, Any]


@cache
def _letters(font_file: str) -> frozenset[str]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(map(chr, FT2Font(font_file).get_charmap()))
    except (OSError, RuntimeError):
        return frozenset()


def lettering(texts: Sequence[str], substitutes: Sequence[str] = ()) -> tuple[list[str], Font]:
    """The texts, and a font that draws them.

    A text that no installed font can draw gets a warning, and gives way to its substitute.
    """
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    missing = set("".join([*texts, *substitutes]))
    for family in families:
        missing -= _letters(font_manager.findfont(font_manager.FontProperties(family=[family])))
    if not missing:
        return list(texts), {}
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        regular = font.style == "normal" and font.weight in (400, "normal")
        # The last resort has a box for every letter, and TeX's fonts misplace theirs.
        usable = regular and not font.name.startswith(("Last Resort", "cm", "STIX"))
        if missing and usable and missing & _letters(font.fname):
            missing -= _letters(font.fname)
            families.append(font.name)
    if lost := [text for text in texts if missing.intersection(text)]:
        warn(
            f"no installed font can draw {counted(lost, 'label')}, so the plot has codes or boxes "
            "in their place. Install a font for that script, such as Noto Sans.",
            "display",
        )
    pairs = zip(texts, substitutes or texts, strict=True)
    return [other if text in lost else text for text, other in pairs], {"fontfamily": families}


def plain(text: Any, most: int = 60) -> str:
    """Text that Matplotlib shows as it is, shortened in the middle if it is long."""
    text = " ".join(str(text).split())
    if len(text) > most:
        text = f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
    return text.replace("$", r"\$")


def area_lettering(names: pd.Series, most: int = 28) -> tuple[list[str], Font]:
    """The `lettering` of names that are indexed by code, with the codes as their substitutes."""
    return lettering([plain(n, most) for n in names], [plain(code, most) for code in names.index])


def new_figure(size: tuple[float, float]) -> Any:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def add_axes(figure: Any, count: int, columns: int) -> np.ndarray:
    """Fill a figure with `count` axes, row by row."""
    rows = ceil(count / columns)
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])


def new_axes(ax: Any, count: int = 1, size: tuple[float, float] = (6.5, 4.2)) -> np.ndarray:
    """The axes that the user gave, or `count` new ones of this size each, two to a row."""
    if ax is None:
        columns = min(count, 2)
        return add_axes(new_figure((size[0] * columns, size[1] * ceil(count / 2))), count, columns)
    if np.size(ax) != count:
        raise InputError(f"this plot needs {count} axes in ax=; got {np.size(ax)}.")
    return np.ravel(ax)


def tidy_axes(ax: Any) -> Any:
    """Remove the frame's top and right, and add a faint grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8e8e8", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def dot_style(count: int) -> dict[str, Any]:
    """Scatter options that keep this many points legible."""
    root = np.sqrt(max(count, 1))
    size = np.clip(260 / root, 4, 40)
    alpha = np.clip(25 / root, 0.3, 0.9)
    return {"s": size, "alpha": alpha, "linewidths": 0, "rasterized": count > MOST_VECTORS}


def separate_thousands(axis: Any, largest: float) -> None:
    """Write an axis's large numbers in full, with separators."""
    low, high = axis.get_view_interval()
    if 1e4 <= abs(largest) < 1e10 and abs(high - low) > 50:
        axis.set_major_formatter("{x:,.0f}")
        if axis.axis_name == "x" and axis.get_scale() == "linear":
            axis.get_major_locator().set_params(nbins=6 if abs(largest) < 1e6 else 3)


def readable_range(low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    """From the least of `low` to the most of `high`, without values that would flatten the rest."""
    low = low[np.isfinite(low)]
    high = high[np.isfinite(high)]
    if not len(low) or not len(high):
        return 0.0, 1.0
    bottom = np.quantile(low, 0.1, method="higher")
    top = np.quantile(high, 0.9, method="lower")
    reach = _REACH * (top - bottom) if top > bottom and len(low) >= _LEAST_VALUES else np.inf
    return low[low >= bottom - reach].min(), high[high <= top + reach].max()


def _needs_log_scale(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    if len(values) < _LEAST_VALUES or values.min() <= 0:
        return False
    return np.ptp(np.log(np.percentile(values, (10, 90)))) > np.log(WIDE_RATIO)


def limit_axis(ax: Any, axis: str, low: Any, high: Any, across: Any, extra: Any = ()) -> None:
    """Limit the `axis`, "x" or "y", to a readable range, and mark what lies beyond it.

    Each area runs from `low` to `high`, and stands at `across` on the other axis. The range takes
    in its value in `extra` too, if that costs little.
    """
    low, high, across, extra = (np.asarray(v, dtype=float) for v in (low, high, across, extra))
    logarithmic = _needs_log_scale(low)
    forward = np.log if logarithmic else np.positive
    inverse = np.exp if logarithmic else np.positive
    with np.errstate(divide="ignore", invalid="ignore"):
        bottom, top = readable_range(forward(low), forward(high))
        near = forward(extra)
    near = near[np.abs(near - (bottom + top) / 2) <= 1.25 * (top - bottom)]
    bottom = near.min(initial=bottom)
    top = near.max(initial=top)
    margin = 0.04 * (top - bottom) or 0.04 * abs(top) or 1
    limits = (inverse(bottom - margin), inverse(top + margin))
    ax.set(**{f"{axis}scale": "log" if logarithmic else "linear", f"{axis}lim": limits})
    separate_thousands(getattr(ax, f"{axis}axis"), np.abs(limits).max())
    if len(extra):
        low = np.fmin(low, extra)
        high = np.fmax(high, extra)
    below = low < limits[0]
    above = high > limits[1]
    label = f"{OFF_SCALE} ({(below | above).sum():,})"
    markers = "<>" if axis == "x" else "v^"
    style = {"s": 26, "c": "black", "linewidths": 0, "clip_on": False, "zorder": 5}
    for beyond, limit, marker in zip((below, above), limits, markers, strict=True):
        if beyond.any():
            edge = np.full(beyond.sum(), limit)
            points = (edge, across[beyond]) if axis == "x" else (across[beyond], edge)
            ax.scatter(*points, marker=marker, label=label, **style)
            label = "_"  # The legend needs only one entry, and passes over this one.


def error_axis(ax: Any, error: pd.Series, label: str) -> None:
    """Label the x axis of standard errors, which is logarithmic if they span a wide range."""
    positive = error[error > 0]
    if positive.max() > min(WIDE_RATIO * positive.min(), 8 * positive.median()):
        if (error == 0).any():
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
        else:
            ax.set_xscale("log")
        ax.xaxis.set_minor_formatter("")
        ax.xaxis.set_major_formatter("{x:,.10g}")
    else:
        separate_thousands(ax.xaxis, error.max())
    tidy_axes(ax).set_xlabel(label)


def legend_above(ax: Any, columns: int = 3) -> None:
    """A legend that covers no data, with markers of one size."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    spacing = {"columnspacing": 1.0, "handletextpad": 0.3, "handlelength": 1.5}
    _, font = lettering(ax.get_legend_handles_labels()[1])
    prop = {"size": 9, "family": font.get("fontfamily")}
    legend = ax.legend(ncols=columns, frameon=False, prop=prop, **spacing, **place)
    for handle in legend.legend_handles:
        handle.set_alpha(1)
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([110 if handle.get_sizes().max() > 100 else 28])


def with_interval(words: str, estimates: xr.Dataset) -> str:
    """For example, 'Estimate and 95% interval'."""
    level = record_of(estimates).level
    return f"{words} and {100 * level:g}% interval" if "lower" in estimates else words


def label_period(ax: Any, estimates: xr.Dataset | xr.DataArray) -> None:
    """Name the period, if the estimates are those of one period of a panel."""
    if "time" in estimates.coords:
        texts, font = lettering([plain(period_names(estimates["time"])[0], 24)])
        ax.set_title(texts[0], loc="right", fontsize=10, color="#444444", **font)
