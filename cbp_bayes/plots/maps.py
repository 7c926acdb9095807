"""`plot_map`."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.tables.join import positions
from cbp_bayes.errors import warn
from cbp_bayes.files.columns import keys
from cbp_bayes.files.geo.shapes import feature_codes, feature_rings, read_features
from cbp_bayes.messages import named_areas, phrase
from cbp_bayes.plots import style
from cbp_bayes.results.container import Result
from cbp_bayes.results.labels import one_fit

#: The variables that are mapped, with their labels and colour maps.
MAPS = {
    "theta": ("Estimate", "viridis"),
    "rmse": ("Uncertainty (root mean squared error)", "magma_r"),
}
#: An empty stretch of this many degrees of longitude is wide enough to cut the world at.
_WIDE_GAP = 60
#: The aspect is that of no latitude above this, as it grows without limit towards the poles.
_HIGHEST_LATITUDE = 80
#: From this many shapes on they get no borders, which would hide their colours.
_MOST_BORDERS = 5000
#: With more values than this, the scale leaves out the highest and the lowest 1%.
_MANY_VALUES = 200


@dataclass(frozen=True)
class Outlines:
    """Shapes that are ready to draw, so that a page with many maps reads them once."""

    codes: pd.Index
    paths: list[Any]
    low: Array  # the least x and y
    high: Array
    aspect: float
    matched: dict[str, Any]  # the areas' own shapes as GeoJSON, whose one field is their code

    @property
    def height(self) -> float:
        """Of a map whose width is 1."""
        width, height = self.high - self.low
        return float(self.aspect * height / width) if width else 1.0


def _unwrapped(ring: Array) -> Array:
    """A ring that steps over the antimeridian, in one piece. One round a pole stays as it is."""
    if np.ptp(ring[:, 0]) <= 180:
        return ring
    x = np.unwrap(ring[:, 0], period=360)
    return np.column_stack([x, ring[:, 1]]) if x[0] == x[-1] and np.ptp(x) > 0 else ring


def _compact(polygons: list[list[Array]]) -> list[list[Array]]:
    """Longitudes counted from the widest empty stretch, so that Fiji or Alaska is in one piece."""
    polygons = [list(map(_unwrapped, rings)) for rings in polygons]
    longitudes = [ring[:, 0] for rings in polygons for ring in rings]
    spans = sorted(((x.min() + 180) % 360 - 180, np.ptp(x)) for x in longitudes)
    west, width = np.transpose(spans)
    east = np.maximum.accumulate(west + width)
    gaps = np.append(west[0] + 360 - east[-1], west[1:] - east[:-1])
    start = west[gaps.argmax()] if gaps.max() > _WIDE_GAP else -180

    def shifted(ring: Array) -> Array:
        turns = (ring[:, 0].min() - start + 1e-9) // 360
        return ring - (360 * turns, 0)

    return [list(map(shifted, rings)) for rings in polygons]


def _points(polygons: list[list[Array]]) -> Array:
    return np.vstack([ring for rings in polygons for ring in rings])


def _path(rings: list[Array]) -> Any:
    from matplotlib.path import Path

    paths = [Path(ring, closed=True) for ring in rings]
    return paths[0] if len(paths) == 1 else Path.make_compound_path(*paths)


def outlines_of(shapes: Any, key: str | None, areas: Any) -> Outlines:
    """Read the shapes and match them to the areas, with a warning for areas that have none."""
    features = read_features(shapes)
    areas = keys(areas).unique()
    codes = feature_codes(features, key, areas)
    if not areas.isin(codes).any():  # This raises an error that names any near matches.
        positions(areas, codes.unique(), "the map", phrase("Name the field of codes with {key=}."))
    polygons = feature_rings(features, codes)
    drawable = np.array([bool(rings) for rings in polygons])
    matched = [
        {"type": "Feature", "properties": {"code": codes[i]}, "geometry": features[i]["geometry"]}
        for i in np.flatnonzero(drawable & codes.isin(areas))
    ]
    codes = codes[drawable]
    polygons = [rings for rings in polygons if rings]
    if len(missing := areas[~areas.isin(codes)]):
        remedy = ", so they are not shown. Check their codes and their geometry."
        warn("the map has no shape for " + named_areas(missing) + remedy, "display")
    points = _points(polygons)
    reach = np.abs(points).max(axis=0)
    if (reach <= (180.001, 90)).all() and np.ptp(points[:, 0]) > 180:
        polygons = _compact(polygons)
        points = _points(polygons)
    low = points.min(axis=0)
    high = points.max(axis=0)
    in_degrees = (reach <= (360, 90)).all()
    latitude = min(abs(low[1] + high[1]) / 2, _HIGHEST_LATITUDE) if in_degrees else 0
    aspect = 1 / np.cos(np.radians(latitude))
    geojson = {"type": "FeatureCollection", "features": matched}
    return Outlines(codes, list(map(_path, polygons)), low, high, aspect, geojson)


def _colour_limits(values: Array, centred: bool) -> tuple[float, float, str]:
    """The ends of the colour scale, and Matplotlib's word for those that values go beyond."""
    if not len(values):
        values = np.array([0.0, 1.0])
    if len(values) > _MANY_VALUES:
        low, high = np.quantile(values, (0.01, 0.99))
    else:
        low, high = style.readable_range(values, values)
    if centred:
        high = max(-low, high)
        low = -high
    if values.min() < low:
        return low, high, "both" if values.max() > high else "min"
    return low, high, "max" if values.max() > high else "neither"


def draw_map(
    ax: Any, outlines: Outlines, values: xr.DataArray, label: str, cmap: str, centred: bool = False
) -> None:
    """One map of values by area. A pointed end of the scale stands for all beyond it."""
    from matplotlib.collections import PathCollection

    by_code = pd.Series(values.to_numpy(), keys(values["area"].to_index()), dtype=float)
    by_shape = by_code.reindex(outlines.codes).to_numpy()
    known = np.isfinite(by_shape)
    count = len(known)
    bordered = count < _MOST_BORDERS

    def shapes(wanted: Mask, **look: Any) -> Any:
        paths = list(compress(outlines.paths, wanted))
        width = min(0.5, 60 / count) if bordered else 0
        drawn = PathCollection(paths, linewidths=width, **look)
        drawn.set_rasterized(count > style.MOST_VECTORS)
        return ax.add_collection(drawn, autolim=False)

    shapes(~known, facecolors="white", edgecolors="#999999", hatch="////")
    filled = shapes(known, cmap=cmap, edgecolors="#555555", antialiaseds=bordered)
    low, high, pointed = _colour_limits(by_shape[known], centred)
    filled.set_array(by_shape[known])
    filled.set_clim(low, high)
    xlim, ylim = zip(outlines.low, outlines.high, strict=True)
    ax.set(xlim=xlim, ylim=ylim, aspect=outlines.aspect)
    ax.set_axis_off()
    bar = ax.figure.colorbar(filled, label=label, location="bottom", shrink=0.9, extend=pointed)
    bar.ax.locator_params(nbins=5)
    style.separate_thousands(bar.ax.xaxis, high)
    style.label_period(ax, values)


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
    names = [name for name in MAPS if name in estimates]
    axes = style.new_axes(ax, len(names), (4.6, np.clip(4.2 * outlines.height, 2, 6) + 1))
    for panel, name in zip(axes, names, strict=True):
        draw_map(panel, outlines, estimates[name], *MAPS[name])
    return axes
