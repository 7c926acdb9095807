"""`plot_map`."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from cbp_bayes.data.columns import find_column, keys
from cbp_bayes.data.joining import positions
from cbp_bayes.errors import InputError, counted, warn
from cbp_bayes.report.style import new_axes
from cbp_bayes.results.container import Result, estimates_of


def _features(shapes: Any) -> list[dict[str, Any]]:
    if isinstance(shapes, str | os.PathLike):
        try:
            shapes = json.loads(Path(shapes).read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot read {shapes} as GeoJSON ({error}). Open other formats with GeoPandas."
            ) from None
    collection = getattr(shapes, "__geo_interface__", shapes)
    features = collection.get("features") if isinstance(collection, dict) else None
    if not features or not all(isinstance(feature, dict) for feature in features):
        raise InputError("shapes must be a GeoDataFrame, or GeoJSON with a list of features.")
    return features


def _codes(features: list[dict[str, Any]], key: str | None, area: Any) -> Any:
    """The shapes' codes, from the named property or else the one that matches most areas."""
    names = dict.fromkeys(name for f in features for name in f.get("properties") or ())
    options = {
        name: keys((f.get("properties") or {}).get(name) for f in features) for name in names
    }
    options.setdefault("id", keys(feature.get("id") for feature in features))
    if key is not None:
        return options[find_column(options, key, "the map")]
    matches = {name: int(area.isin(codes).sum()) for name, codes in options.items()}
    best = [name for name in options if matches[name] == max(matches.values())]
    best = [name for name in best if name in names] or best  # row numbers often pass as ids
    if any(not options[name].equals(options[best[0]]) for name in best):
        raise InputError(
            f"the area codes could be in any of {counted(best, 'field')} of the map. Name one with "
            "key= (--map-key)."
        )
    return options[best[0]]


def _rings(geometry: dict[str, Any] | None) -> list[np.ndarray]:
    """Outlines anticlockwise and holes clockwise, so that holes stay empty."""
    if not geometry:
        return []
    if geometry["type"] == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _rings(part)]
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise InputError(f"the map must hold polygons; it has a {geometry['type']}.")
    rings = []
    polygons = geometry["coordinates"]
    for polygon in [polygons] if geometry["type"] == "Polygon" else polygons:
        for place, points in enumerate(polygon):
            ring = np.array(points, dtype=float)[:, :2]
            if not np.isfinite(ring).all():
                raise ValueError("a coordinate is not finite")
            x, y = (ring - ring[0]).T
            anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
            rings.append(ring if anticlockwise == (place == 0) else ring[::-1])
    return rings


def _all_rings(features: list[dict[str, Any]], codes: Any) -> list[list[np.ndarray]]:
    rings, broken = [], []
    for code, feature in zip(codes, features, strict=True):
        try:
            rings.append(_rings(feature.get("geometry")))
        except InputError:
            raise
        except (ValueError, TypeError, LookupError):
            broken.append(code)
    if broken or not any(rings):
        raise InputError(
            f"the map has missing or invalid coordinates for {counted(broken or codes, 'shape')}. "
            "Export it again, or remove those shapes."
        )
    return rings


def plot_map(result: Result, shapes: Any, *, key: str | None = None, ax: Any = None) -> Any:
    """Two maps: the estimates, and their uncertainty. Shapes with no estimate are hatched.

    Args:
        result: Any result with estimates by area. Without an `rmse` there is one map.
        shapes: A GeoDataFrame, GeoJSON as a dict, or the path of a GeoJSON file.
        key: The shapes' field with the area codes. The default is the one that matches them.
        ax: Axes for each map.

    Returns:
        The axes, as an array.
    """
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path as Outline

    estimates, features = estimates_of(result), _features(shapes)
    area = keys(estimates["area"].to_numpy())
    codes = _codes(features, key, area)
    if not area.isin(codes).any():
        positions(area, codes.unique(), "the map", "Name the field of codes with key= (--map-key).")
    if len(lost := area[~area.isin(codes)]):
        warn(f"the map has no shape for {counted(lost)}, so they are not shown.")
    rings, at = _all_rings(features, codes), area.get_indexer(codes)
    outlines = [
        Outline.make_compound_path(*(Outline(r, closed=True) for r in own)) for own in rings
    ]
    points = np.vstack([ring for own in rings for ring in own])
    low, high = points.min(axis=0), points.max(axis=0)
    degrees = (np.abs(points).max(axis=0) <= (360, 90)).all()
    aspect = 1 / np.cos(np.radians((low[1] + high[1]) / 2)) if degrees else 1.0
    panels = [
        ("theta", "Estimate", "viridis"),
        ("rmse", "Uncertainty (root mean squared error)", "magma_r"),
    ]
    panels = [panel for panel in panels if panel[0] in estimates]
    height = np.clip(4.2 * aspect * (high - low)[1] / (high - low)[0], 2, 6) + 1
    axes = new_axes(ax, len(panels), (4.6, height))
    edge = {"linewidths": min(0.5, 30 / len(outlines)), "rasterized": len(outlines) > 2000}
    for panel, (name, label, colours) in zip(axes, panels, strict=True):
        values = np.where(at >= 0, estimates[name].to_numpy()[at], np.nan)
        shown, blank = np.flatnonzero(~np.isnan(values)), np.flatnonzero(np.isnan(values))
        filled = PathCollection(
            [outlines[i] for i in shown], cmap=colours, edgecolors="#555555", **edge
        )
        filled.set_array(values[shown])
        # Among many areas, a few extreme ones would take up the whole scale.
        clipped = len(shown) > 200
        filled.set_clim(*np.quantile(values[shown], (0.01, 0.99) if clipped else (0, 1)))
        hatched = {"facecolors": "white", "edgecolors": "#999999", "hatch": "////"}
        panel.add_collection(
            PathCollection([outlines[i] for i in blank], **hatched, **edge), autolim=False
        )
        panel.add_collection(filled, autolim=False)
        panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=aspect)
        panel.set_axis_off()
        bar = {"location": "bottom", "shrink": 0.85, "extend": "both" if clipped else "neither"}
        panel.figure.colorbar(filled, ax=panel, label=label, **bar).ax.locator_params(nbins=5)
    return axes
