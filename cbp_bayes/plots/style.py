"""What all plots share: colours that colour-blind readers can tell apart, and axes."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError, warn
from cbp_bayes.messages import counted
from cbp_bayes.results.labels import names_of as names_of


@cache
def _letters(file: str) -> frozenset[str]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(map(chr, FT2Font(file).get_charmap()))
    except (OSError, RuntimeError):
        return frozenset()


def lettering(
    texts: Sequence[str], spare: Sequence[str] | None = None
) -> tuple[list[str], dict[str, Any]]:
    """The texts, and the options of a Matplotlib text that draw them.

    A text that no installed font can draw gets a warning, and gives way to its `spare`.
    """
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    missing = set("".join([*texts, *(spare or ())]))
    for family in families:
        missing -= _letters(font_manager.findfont(font_manager.FontProperties(family=[family])))
    if not missing:
        return list(texts), {}
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        # The last resort has a box for every letter, and TeX's fonts misplace theirs.
        regular = font.style == "normal" and font.weight in (400, "normal")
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
    pairs = zip(texts, spare or texts, strict=True)
    return [other if text in lost else text for text, other in pairs], {"fontfamily": families}


# Okabe and Ito's palette, with grey for its yellow, which is faint on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
BLUE, RED, GREY = PALETTE[0], PALETTE[1], "#777777"
MARKERS = "os^Dv<>P"


def plain(text: Any, most: int = 60) -> str:
    """Text that Matplotlib shows as it is, shortened in the middle if it is long."""
    text = " ".join(str(text).split())
    if len(text) > most:
        text = f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
    return text.replace("$", r"\$")


def new_axes(ax: Any, count: int = 1, size: tuple[float, float] = (6.5, 4.2)) -> np.ndarray:
    """The axes that the user gave, or `count` new ones of this size each, two to a row."""
    if ax is not None:
        if np.size(ax) != count:
            raise InputError(f"this plot needs {count} axes in ax=; got {np.size(ax)}.")
        return np.ravel(ax)
    import matplotlib.pyplot as plt

    columns, rows = min(count, 2), (count + 1) // 2
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])


def tidy_axes(ax: Any) -> Any:
    """Remove the frame's top and right, and add a faint grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8e8e8", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def dots(count: int) -> dict[str, Any]:
    """Scatter options that keep this many points legible."""
    count = max(count, 1)
    size, alpha = np.clip(260 / np.sqrt(count), 4, 40), np.clip(25 / np.sqrt(count), 0.3, 0.9)
    return {"s": size, "alpha": alpha, "linewidths": 0, "rasterized": count > 2000}


def thousands(axis: Any, largest: float) -> None:
    """Write an axis's large numbers in full, with separators."""
    low, high = axis.get_view_interval()
    if 1e4 <= abs(largest) < 1e10 and abs(high - low) > 50:
        axis.set_major_formatter("{x:,.0f}")
        if axis.axis_name == "x" and axis.get_scale() == "linear":
            axis.get_major_locator().set_params(nbins=6 if abs(largest) < 1e6 else 3)


def readable_range(low: Any, high: Any = None) -> tuple[float, float]:
    """From the least of `low` to the most of `high`, without values that would flatten the rest."""
    low, high = (np.asarray(v, dtype=float) for v in (low, low if high is None else high))
    low, high = low[np.isfinite(low)], high[np.isfinite(high)]
    if not len(low) or not len(high):
        return 0.0, 1.0
    bottom, top = np.quantile(low, 0.1, method="higher"), np.quantile(high, 0.9, method="lower")
    reach = 1.5 * (top - bottom) if top > bottom and len(low) > 4 else np.inf
    return float(low[low >= bottom - reach].min()), float(high[high <= top + reach].max())


def frame(ax: Any, axis: str, low: Any, high: Any, across: Any, also: Any = ()) -> None:
    """Limit the `axis`, "x" or "y", to a readable range, and mark what lies beyond it.

    Each area runs from `low` to `high`, and stands at `across` on the other axis. Its value in
    `also` gets room if that costs little.
    """
    low, high, across, also = (np.asarray(v, dtype=float) for v in (low, high, across, also))
    seen = low[np.isfinite(low)]
    spread = len(seen) > 4 and seen.min() > 0 and np.ptp(np.log(np.percentile(seen, (10, 90))))
    logged = spread > np.log(30)
    forward, back = (np.log, np.exp) if logged else (np.positive, np.positive)
    with np.errstate(divide="ignore", invalid="ignore"):
        bottom, top = readable_range(forward(low), forward(high))
        near = forward(also)
    near = near[np.abs(near - (bottom + top) / 2) <= 1.25 * (top - bottom)]
    bottom, top = near.min(initial=bottom), near.max(initial=top)
    margin = 0.04 * (top - bottom) or 0.04 * abs(top) or 1
    bottom, top = back(bottom - margin), back(top + margin)
    ax.set(**{f"{axis}scale": "log" if logged else "linear", f"{axis}lim": (bottom, top)})
    thousands(getattr(ax, f"{axis}axis"), max(abs(bottom), abs(top)))
    if len(also):
        low, high = np.fmin(low, also), np.fmax(high, also)
    below, above = low < bottom, high > top
    label = f"Off the scale ({(below | above).sum():,})"
    markers = "<>" if axis == "x" else "v^"
    for cut, edge, marker in zip((below, above), (bottom, top), markers, strict=True):
        if cut.any():
            points = (np.full(cut.sum(), edge), across[cut])[:: 1 if axis == "x" else -1]
            look = {"s": 26, "c": "black", "linewidths": 0, "clip_on": False, "zorder": 5}
            ax.scatter(*points, marker=marker, label=label, **look)
            label = "_"


def say_period(ax: Any, estimates: xr.Dataset) -> None:
    """Name the period, if the estimates are those of one period of a panel."""
    if "time" in estimates.coords:
        texts, font = lettering([plain(period_names(estimates["time"])[0], 24)])
        ax.set_title(texts[0], loc="right", fontsize=10, color="#444444", **font)
