"""Read a map's shapes and their area codes from GeoJSON or a GeoDataFrame."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes import limits
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import are_row_numbers, find_column, keys
from cbp_bayes.messages import counted, phrase, subject

#: The names that mapping programs give to the row numbers that they add.
_COUNTER = re.compile(r"(objectid|oid|fid|ogc_fid|gid|cartodb_id|index|rowid)_?\d*", re.IGNORECASE)
#: Leading zeros, and the prefix of the Census Bureau's GEO_ID.
_PADDING = re.compile(r"^(\d{3}[0-9A-Z]{4}US)?0*(?=\d+$)")
#: Collections of geometries nested deeper than this are refused, well before Python's stack ends.
_DEEPEST = 20
#: Row numbers match small codes by chance, so a field with this share of their matches is a rival.
_RIVAL_SHARE = 0.5


def _open(path: Any) -> Any:
    file = Path(path).expanduser()
    try:
        if file.stat().st_size <= limits.FILE_BYTES:
            return json.loads(file.read_bytes())
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be GeoJSON. Export it again.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read {path} as GeoJSON ({error}). Open other formats with GeoPandas."
        ) from None
    raise InputError(f"{path} is over {limits.FILE_BYTES / 2**30:g} GiB. Simplify its outlines.")


def read_features(shapes: Any) -> list[dict[str, Any]]:
    """The features of a GeoJSON file, of GeoJSON as a dict, or of a GeoDataFrame."""
    if isinstance(shapes, str | os.PathLike):
        shapes = _open(shapes)
    collection = getattr(shapes, "__geo_interface__", shapes)
    features = collection.get("features") if isinstance(collection, dict) else None
    usable = isinstance(features, list | tuple) and all(
        isinstance(feature, dict) and isinstance(feature.get("properties") or {}, dict)
        for feature in features
    )
    if not features or not usable:
        raise InputError(
            subject("shapes") + " must be a GeoDataFrame, or GeoJSON with a list of features."
        )
    return list(features)


def _texts(values: Any) -> pd.Index:
    return keys("" if v is None or isinstance(v, list | dict) else v for v in values)


def _as_areas(codes: pd.Index, area: pd.Index) -> pd.Index:
    """The codes in the areas' spelling, where only leading zeros or a Census prefix differ."""
    if area.isin(codes).all():
        return codes

    def by_unpadded(values: pd.Index) -> dict[str, str]:
        unpadded = {_PADDING.sub("", value): value for value in values}
        return unpadded if len(unpadded) == len(values) else {}

    in_table = by_unpadded(area.unique())
    in_map = by_unpadded(codes.unique())
    spelling = {code: in_table[text] for text, code in in_map.items() if text in in_table}
    return pd.Index([spelling.get(code, code) for code in codes], dtype=object)


def _choose(fields: dict[str, pd.Index], area: pd.Index, counters: set[str]) -> str:
    """The field that holds the codes. Row numbers match small codes by chance, so count less."""
    matches = {name: int(area.isin(codes).sum()) for name, codes in fields.items()}
    best = max(fields, key=lambda name: (matches[name], name not in counters))
    matched = fields[best].where(fields[best].isin(area), "")
    by_chance = are_row_numbers(fields[best]) or best in counters
    enough = matches[best] * _RIVAL_SHARE if by_chance else matches[best]
    rivals = [
        name
        for name, codes in fields.items()
        if (name not in counters or best in counters)
        and matches[name] >= max(enough, 1)
        and (matches[name] == matches[best] or 2 * codes.nunique() > len(codes))
        and (codes.isin(area) & (codes != matched)).any()
    ]
    if rivals:
        raise InputError(
            f"the area codes could be in any of {counted([best, *rivals], 'field')} of the map. "
            + phrase("Name one with {key=}.")
        )
    if matches[best] and _COUNTER.fullmatch(str(best)):
        warn(
            f"the areas were matched to the map by its field {best!r}, which may only number its "
            + phrase("rows. Name the right field with {key=}."),
            "display",
        )
    return best


def feature_codes(features: list[dict[str, Any]], key: str | None, area: Any) -> Any:
    """The shapes' codes, from the named property or else the one that matches the areas."""
    properties = [feature.get("properties") or {} for feature in features]
    names = list(dict.fromkeys(name for fields in properties for name in fields))

    def field(name: str) -> pd.Index:
        source = properties if name in names else features
        return _as_areas(_texts(record.get(name) for record in source), area)

    candidates = names if "id" in names else [*names, "id"]
    if key is not None:
        return field(find_column(candidates, key, "the map"))
    fields = {name: field(name) for name in candidates}
    counters = {name for name in candidates if name not in names or _COUNTER.fullmatch(str(name))}
    return fields[_choose(fields, area, counters)]


def _rings(geometry: dict[str, Any] | None, depth: int = 0) -> list[np.ndarray]:
    """Outlines anticlockwise and holes clockwise, so that holes stay empty."""
    if not geometry:
        return []
    if depth > _DEEPEST:
        raise InputError("the map's geometry is nested too deeply. Export it again as polygons.")
    if geometry["type"] == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _rings(part, depth + 1)]
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise InputError(f"the map must hold polygons; it has a {geometry['type']!s:.40}.")
    rings = []
    polygons = geometry["coordinates"]
    if geometry["type"] == "Polygon":
        polygons = [polygons]
    for polygon in polygons:
        for place, points in enumerate(polygon):
            ring = np.array(points, dtype=float)[:, :2]
            if ring.shape[1:] != (2,) or not np.isfinite(ring).all():
                raise ValueError("a coordinate is not a pair of finite numbers")
            x, y = (ring - ring[0]).T
            anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
            rings.append(ring if anticlockwise == (place == 0) else ring[::-1])
    return rings


def feature_rings(features: list[dict[str, Any]], codes: Any) -> list[list[np.ndarray]]:
    """Each feature's rings of points. One with no geometry has none."""
    rings = []
    broken = []
    for code, feature in zip(codes, features, strict=True):
        try:
            rings.append(_rings(feature.get("geometry")))
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
            broken.append(code)
    if broken or not any(rings):
        raise InputError(
            f"the map has missing or invalid coordinates for {counted(broken or codes, 'shape')}. "
            "Export it again, or remove those shapes."
        )
    return rings
