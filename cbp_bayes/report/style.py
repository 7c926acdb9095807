"""What all plots share: colours that colour-blind readers can tell apart, and axes."""

from typing import Any

import numpy as np

from cbp_bayes.errors import InputError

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
    size, alpha = np.clip(260 / np.sqrt(count), 4, 40), np.clip(25 / np.sqrt(count), 0.3, 0.9)
    return {"s": size, "alpha": alpha, "linewidths": 0, "rasterized": count > 2000}
