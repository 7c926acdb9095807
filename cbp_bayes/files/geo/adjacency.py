"""Read who borders whom: from GAL and GWT files, tables of pairs, and the shapes of a map."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cbp_bayes import limits
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import key, keys
from cbp_bayes.files.formats.archives import open_file
from cbp_bayes.files.formats.encodings import as_utf8
from cbp_bayes.files.formats.table import TYPED
from cbp_bayes.files.geo.shapes import feature_codes, read_features
from cbp_bayes.files.read_table import read_rows, read_table
from cbp_bayes.messages import counted, listing, phrase

T = TypeVar("T")

GEOJSON = (".geojson", ".json")
GIS = (".shp", ".gpkg", ".fgb")
#: Shapely's numbers for no shape, polygons and collections.
_POLYGONS = (-1, 3, 6, 7)
#: Shapes this close, as a share of the map's width, are apart only by rounding.
_GAP = 1e-9
#: What keeps a spreadsheet from evaluating a code.
_GUARDS = re.compile(r"""^'(?=[=+\-@])|^="(.*)"$""")


@dataclass(frozen=True)
class Links:
    """Pairs of codes, as positions in `codes`, which may also hold areas that are in no pair."""

    codes: pd.Index
    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray | None = None
    from_map: bool = False

    @classmethod
    def of(cls, first: Any, second: Any, weights: Any = None, listed: Any = ()) -> "Links":
        """From two equally long lists of codes, and any further codes."""
        places, codes = keys([*first, *second, *listed]).factorize()
        count = len(first)
        return cls(codes, places[:count], places[count : 2 * count], weights)


def check_file(path: Path) -> None:
    """Refuse a path that cannot hold neighbours."""
    if not path.is_file():
        raise InputError(
            f"there is no file {path}. " + phrase("Check the path given as {neighbours=}.")
        )
    if path.stat().st_size > limits.FILE_BYTES:
        raise InputError(
            f"{path} is over the limit of {limits.FILE_BYTES / 2**30:g} GiB. Simplify the shapes, "
            "or give the neighbours as pairs of codes."
        )


def _decoded(read: Callable[[str | None], T], encoding: str | None) -> T:
    """An encoding is named for the main table, so it applies here only where UTF-8 fails."""
    if encoding is not None:
        for name in ("utf-8", encoding):
            with suppress(InputError):
                return read(name)
    return read(None)


def _lines(path: Path, encoding: str | None) -> list[list[str]]:
    text = _decoded(partial(as_utf8, open_file(path).data, str(path)), encoding).decode()
    return [line.split() for line in text.splitlines() if line.strip()]


def read_gal(path: Path, encoding: str | None = None) -> Links:
    """GeoDa's and spdep's lists. Codes stay text, where libpysal's reader drops leading zeros."""
    head, *lines = _lines(path, encoding) or [[""]]
    stated = head[1] if len(head) > 1 else head[0]
    words = [word for line in lines for word in line]
    listed = []
    first = []
    second = []
    position = 0
    while position < len(words):
        code = words[position]
        count = words[position + 1] if position + 1 < len(words) else ""
        position += 2
        if not count.isdecimal() or len(count) > 9 or position + int(count) > len(words):
            raise InputError(
                f"cannot read {path} as a GAL file at the entry for {code!r}. Each area needs a "
                "line with its code and number of neighbours, then a line with their codes."
            )
        listed.append(code)
        first += [code] * int(count)
        second += words[position : position + int(count)]
        position += int(count)
    if stated != str(len(listed)):
        raise InputError(
            f"the first line of {path} should give its number of areas, {len(listed):,}, and has "
            f"{stated!r}. If the file was cut short, export it again."
        )
    return Links.of(first, second, listed=listed)


def read_gwt(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """GeoDa's weighted pairs."""
    rows = _lines(path, encoding)[1:]
    if not rows or any(len(row) != 3 for row in rows):
        raise InputError(
            f"cannot read {path} as a GWT file: each line after the first needs two codes and a "
            "weight."
        )
    return pd.DataFrame(rows, columns=["from", "to", "weight"])


def _unguarded(cell: str) -> str:
    return key(_GUARDS.sub(r"\1", cell) if cell[:1] in "'=" else cell)


def _first_row(rows: list[list[str]], codes: set[str], path: Path) -> tuple[int, bool]:
    """The row at which a table of pairs begins, and whether that row holds the columns' names."""
    wide = [i for i, row in enumerate(rows) if len(row) - row.count("") > 1]
    if not wide:
        raise InputError(f"{path} holds no pairs. It needs two columns of area codes.")
    first_pair = next((i for i in wide if codes.intersection(rows[i])), wide[0] + 1)
    uses = Counter(cell for row in rows for cell in row)
    # A column's name stands nowhere else in the file.
    names = [i for i in wide if i < first_pair and all(uses[cell] == 1 for cell in rows[i] if cell)]
    top = max(names, default=wide[0])
    heading = rows[top]
    is_matrix = len(heading) > 3 and {*heading[1:]} == {row[0] for row in rows[top + 1 :]}
    if names or is_matrix or heading == ["0", "1"]:  # 0 and 1 are pandas's own names.
        return top, True
    if len(codes.intersection(heading)) < 2 and len(wide) > 1:
        return top, not any(uses[cell] > 1 or cell in codes for cell in heading[:2])
    return top, False


def read_pairs(path: Path, area: pd.Index, encoding: str | None = None) -> pd.DataFrame:
    """A table of pairs, as text, without its titles and notes.

    It has no column of numbers to show where it starts, so the areas' codes show that.
    """
    if path.suffix.lower() in TYPED:
        return read_table(path, text=True)
    codes = set(area)

    def is_data(row: list[str]) -> bool:
        filled = [cell for cell in row if cell]
        if not filled or filled[0] in codes:
            return bool(filled)
        return not (filled[0].startswith("#") or (len(filled) == 1 and " " in filled[0]))

    rows = [list(map(_unguarded, row)) for row in _decoded(partial(read_rows, path), encoding)]
    rows = list(filter(is_data, rows))
    top, has_names = _first_row(rows, codes, path)
    heading = rows.pop(top) if has_names else []
    if not has_names and codes.issuperset(rows[top][:2]):
        warn(
            f"{path}: the column names ({listing(rows[top][:2])}) are area codes, so that row is "
            "used as a pair. If it is none, give the columns other names.",
            "reading",
        )
    frame = pd.DataFrame(rows[top:], dtype=object).replace({"": None})
    names = dict(enumerate(heading))
    frame.columns = [names.get(place) or f"column {place + 1}" for place in frame]
    return frame.loc[:, frame.notna().any().to_numpy() | frame.columns.isin(heading)]


def _missing_extra(what: str, error: ImportError) -> InputError:
    return InputError(
        f"neighbours from {what} need the maps extra ({error}). Install it, or give pairs of codes "
        "or a GAL file."
    )


def read_gis(path: Path) -> Any:
    """A shapefile or GeoPackage, as a GeoDataFrame."""
    try:
        import geopandas
    except ImportError as error:
        raise _missing_extra(f"a {path.suffix} file", error) from None
    try:
        return geopandas.read_file(path)
    except Exception as error:  # Each driver has errors of its own.
        raise InputError(f"cannot read {path} as a map ({error}). Export it again.") from error


def _codes(features: list[dict[str, Any]], field: str | None, area: pd.Index) -> pd.Index:
    try:
        return keys(feature_codes(features, field, area))
    except InputError as error:
        if field is not None:
            raise
        raise InputError(
            error.message + " For neighbours in Python, keep that field alone in the map, or pass "
            '{"file": PATH, "key": FIELD}.'
        ) from None


def _shapes(source: Any, field: str | None, area: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Each shape's code, and its Shapely geometry."""
    import shapely

    if hasattr(source, "geometry") and hasattr(source, "index"):  # GeoPandas
        table = pd.DataFrame(source).drop(columns=source.geometry.name or 0)  # 0 if unnamed
        for name in filter(None, source.index.names):
            table[name] = source.index.get_level_values(name)
        records = table.to_dict("records") or [{}] * len(table)
        features = [
            {"id": label, "properties": record}
            for label, record in zip(source.index, records, strict=True)
        ]
        return _codes(features, field, area), np.asarray(source.geometry)
    features = read_features(source)
    codes = _codes(features, field, area)
    shapes = []
    broken = []
    for code, feature in zip(codes, features, strict=True):
        try:
            geometry = feature.get("geometry")
            shapes.append(shapely.geometry.shape(geometry) if geometry else None)
        except (ValueError, TypeError, LookupError, AttributeError, shapely.errors.ShapelyError):
            broken.append(code)
    if broken:
        raise InputError(
            f"the map has invalid coordinates for {counted(broken, 'shape')}. Export it again, or "
            "remove those shapes."
        )
    return codes, np.array(shapes, dtype=object)


def contiguity(source: Any, area: pd.Index, field: str | None = None) -> Links:
    """The shapes that share a border or a corner. Shapes with one code are one area."""
    try:
        import shapely
    except ImportError as error:
        raise _missing_extra("a map", error) from None
    codes, shapes = _shapes(source, field, area)
    if (flat := ~np.isin(shapely.get_type_id(shapes), _POLYGONS)).any():
        raise InputError(
            f"neighbours from a map need polygons, and it has points or lines for "
            f"{counted(codes[flat], 'shape')}. For points, pass a libpysal graph such as "
            "Graph.build_knn."
        )
    drawn = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    shapes = shapes[drawn]
    bounds = shapely.bounds(shapes)
    if not drawn.any() or not np.isfinite(bounds).all():
        raise InputError("the map has no shapes with finite coordinates. Export it again.")
    gap = _GAP * (bounds[:, 2:].max(axis=0) - bounds[:, :2].min(axis=0)).max()
    first, second = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=gap)
    places, unique = codes[drawn].factorize()
    return Links(unique, places[first], places[second], from_map=True)
