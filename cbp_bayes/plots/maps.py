"""`plot_map`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.tables.join import positions
from cbp_bayes.errors import warn
from cbp_bayes.files.columns import keys
from cbp_bayes.files.geo.shapes import feature_codes, feature_rings, read_features
from cbp_bayes.messages import counted
from cbp_bayes.plots.style import new_axes, readable_range, say_period, thousands
from cbp_bayes.results.container import Result
from cbp_bayes.results.labels import one_fit

PANELS = {
    "theta": ("Estimate", "viridis"),
    "rmse": ("Uncertainty (root mean squared error)", "magma_r"),
}


@dataclass(frozen=True)
class Outlines:
    """Shapes that are ready to draw, so that a page with many maps reads them once."""

    codes: pd.Index
    paths: list[Any]
    low: Array
    high: Array
    aspect: float
    matched: dict[str, Any]  # the areas' own shapes as GeoJSON, whose one field is their code

    @property
    def height(self) -> float:
        """Of a map whose width is 1."""
        width, height = self.high - self.low
        return float(self.aspect * height / width) if width else 1.0


def _joined(ring: Array) -> Array:
    """A ring that steps over the antimeridian, in one piece. One round a pole stays as it is."""
    x = np.unwrap(ring[:, 0], period=360)
    return np.column_stack([x, ring[:, 1]]) if x[0] == x[-1] and np.ptp(x) > 0 else ring


def _compact(rings: list[list[Array]]) -> list[list[Array]]:
    """Longitudes counted from the widest empty stretch, so that Fiji or Alaska is in one piece."""
    rings = [[_joined(r) if np.ptp(r[:, 0]) > 180 else r for r in own] for own in rings]
    spans = np.array([(r[:, 0].min(), np.ptp(r[:, 0])) for own in rings for r in own])
    west = (spans[:, 0] + 180) % 360 - 180
    order = np.argsort(west)
    east = np.maximum.accumulate((west + spans[:, 1])[order])
    gaps = np.append(west[order][0] + 360 - east[-1], west[order][1:] - east[:-1])
    start = west[order][gaps.argmax()] if gaps.max() > 60 else -180
    return [[r - (360 * ((r[:, 0].min() - start + 1e-9) // 360), 0) for r in own] for own in rings]


def outlines_of(shapes: Any, key: str | None, area: Any) -> Outlines:
    """Read the shapes and match them to the areas, with a warning for areas that have none."""
    from matplotlib.path import Path

    features, area = read_features(shapes), keys(area).unique()
    codes = feature_codes(features, key, area)
    if not area.isin(codes).any():
        positions(area, codes.unique(), "the map", "Name the field of codes with key=.")
    rings = feature_rings(features, codes)
    own = [
        {"type": "Feature", "properties": {"code": code}, "geometry": feature["geometry"]}
        for code, feature, drawn, ours in zip(codes, features, rings, codes.isin(area), strict=True)
        if drawn and ours
    ]
    matched = {"type": "FeatureCollection", "features": own}
    codes, rings = codes[[bool(own) for own in rings]], [own for own in rings if own]
    if len(lost := area[~area.isin(codes)]):
        warn(
            f"the map has no shape for {counted(lost)}, so they are not shown. Check their codes "
            "and their geometry.",
            "display",
        )
    points = np.vstack([ring for own in rings for ring in own])
    reach = np.abs(points).max(axis=0)
    if (reach <= (180.001, 90)).all() and np.ptp(points[:, 0]) > 180:
        rings = _compact(rings)
        points = np.vstack([ring for own in rings for ring in own])
    low, high = points.min(axis=0), points.max(axis=0)
    latitude = min(abs(low[1] + high[1]) / 2, 80) if (reach <= (360, 90)).all() else 0
    paths = [
        Path(own[0], closed=True)
        if len(own) == 1
        else Path.make_compound_path(*(Path(ring, closed=True) for ring in own))
        for own in rings
    ]
    return Outlines(codes, paths, low, high, 1 / np.cos(np.radians(latitude)), matched)


def paint(
    ax: Any, outlines: Outlines, values: pd.Series, label: str, colours: str, centred: bool = False
) -> None:
    """One map of values by area code. A pointed end of the scale stands for all beyond it."""
    from matplotlib.collections import PathCollection

    paths, count = outlines.paths, len(outlines.paths)
    found = values.set_axis(keys(values.index)).reindex(outlines.codes).to_numpy(dtype=float)
    shown, blank = np.flatnonzero(np.isfinite(found)), np.flatnonzero(~np.isfinite(found))
    edge = {"linewidths": min(0.5, 60 / count) * (count < 5000), "rasterized": count > 2000}
    look: dict[str, Any] = {"cmap": colours, "edgecolors": "#555555", "antialiaseds": count < 5000}
    filled = PathCollection([paths[i] for i in shown], **look, **edge)
    filled.set_array(found[shown])
    seen = found[shown] if len(shown) else np.array([0.0, 1.0])
    low, high = np.quantile(seen, (0.01, 0.99)) if len(seen) > 200 else readable_range(seen)
    if centred:
        low, high = -max(-low, high), max(-low, high)
    filled.set_clim(low, high)
    hatched = {"facecolors": "white", "edgecolors": "#999999", "hatch": "////"}
    ax.add_collection(PathCollection([paths[i] for i in blank], **hatched, **edge), autolim=False)
    ax.add_collection(filled, autolim=False)
    (left, bottom), (right, top) = outlines.low, outlines.high
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect=outlines.aspect)
    ax.set_axis_off()
    ends = ("neither", "min", "max", "both")[int(seen.min() < low) + 2 * int(seen.max() > high)]
    bar = ax.figure.colorbar(filled, ax=ax, label=label, location="bottom", shrink=0.9, extend=ends)
    bar.ax.locator_params(nbins=5)
    thousands(bar.ax.xaxis, high)


def plot_map(result: Result, shapes: Any, *, key: str | None = None, ax: Any = None) -> Any:
    """Two maps: the estimates, and their uncertainty. Shapes with no estimate are hatched.

    Args:
        result: Any result with estimates by area. Without an `rmse` there is one map. Of a panel,
            the last period with data is shown.
        shapes: A GeoDataFrame, GeoJSON as a dict, or the path of a GeoJSON file.
        key: The shapes' field with the area codes. The default is the one that matches them.
        ax: Axes for each map.

    Returns:
        The axes, as an array.
    """
    estimates = one_fit(result)
    outlines = outlines_of(shapes, key, estimates["area"].to_numpy())
    names = [name for name in PANELS if name in estimates]
    axes = new_axes(ax, len(names), (4.6, np.clip(4.2 * outlines.height, 2, 6) + 1))
    for panel, name in zip(axes, names, strict=True):
        paint(panel, outlines, estimates[name].to_series(), *PANELS[name])
        say_period(panel, estimates)
    return axes
