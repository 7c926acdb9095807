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
from cbp_bayes.files.formats.archives import TYPED, open_file
from cbp_bayes.files.formats.csv_json import as_utf8
from cbp_bayes.files.geo.shapes import feature_codes, read_features
from cbp_bayes.files.read_table import read_rows, read_table
from cbp_bayes.messages import counted, listing, phrase

T = TypeVar("T")

GEOJSON = (".geojson", ".json")
GIS = (".shp", ".gpkg", ".fgb")
_POLYGONS = (-1, 3, 6, 7)  # Shapely's numbers for no shape, polygons and collections
_GAP = 1e-9  # shapes this close, as a share of the map's width, are apart only by rounding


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
        at, codes = keys([*first, *second, *listed]).factorize()
        count = len(first)
        return cls(codes, at[:count], at[count : 2 * count], weights)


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
    if encoding is None:
        return read(None)
    for name in ("utf-8", encoding):
        with suppress(InputError):
            return read(name)
    return read(None)


def _lines(path: Path, encoding: str | None) -> list[list[str]]:
    text = _decoded(partial(as_utf8, open_file(path).data, str(path)), encoding).decode()
    return [line.split() for line in text.splitlines() if line.strip()]


def read_gal(path: Path, encoding: str | None = None) -> Links:
    """GeoDa's and spdep's lists. Codes stay text, where libpysal's reader drops leading zeros."""
    head, *lines = _lines(path, encoding) or [[]]
    stated = head[min(1, len(head) - 1)] if head else ""
    words, at = [word for line in lines for word in line], 0
    listed, first, second = [], [], []
    while at < len(words):
        code, count = [*words[at : at + 2], ""][:2]
        if not count.isdecimal() or len(count) > 9 or at + 2 + int(count) > len(words):
            raise InputError(
                f"cannot read {path} as a GAL file at the entry for {code!r}. Each area needs a "
                "line with its code and number of neighbours, then a line with their codes."
            )
        listed.append(code)
        first += [code] * int(count)
        second += words[at + 2 : at + 2 + int(count)]
        at += 2 + int(count)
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


def _grid(path: Path, encoding: str | None) -> list[list[str]]:
    """The cells, without the guards that keep a spreadsheet from evaluating a code."""
    guards = re.compile(r"""^'(?=[=+\-@])|^="(.*)"$""")
    rows = _decoded(partial(read_rows, path), encoding)
    return [
        [key(guards.sub(r"\1", cell) if cell[:1] in "'=" else cell) for cell in row] for row in rows
    ]


def read_pairs(path: Path, area: pd.Index, encoding: str | None = None) -> pd.DataFrame:
    """A table of pairs, as text, without its titles and notes.

    It has no column of numbers to show where it starts, so the areas' codes show that.
    """
    if path.suffix.lower() in TYPED:
        return read_table(path, text=True)
    known = set(area)

    def is_data(row: list[str]) -> bool:
        filled = [cell for cell in row if cell]
        if not filled or filled[0] in known:
            return bool(filled)
        return not (filled[0].startswith("#") or (len(filled) == 1 and " " in filled[0]))

    rows = list(filter(is_data, _grid(path, encoding)))
    wide = [at for at, row in enumerate(rows) if len(row) - row.count("") > 1]
    if not wide:
        raise InputError(f"{path} holds no pairs. It needs two columns of area codes.")
    hits = [len(known.intersection(rows[at])) for at in wide]
    first = next((at for at, count in zip(wide, hits, strict=True) if count), wide[0] + 1)
    uses = Counter(cell for row in rows for cell in row)
    names = [at for at in wide if at < first and all(uses[c] == 1 for c in rows[at] if c)]
    top = max(names, default=wide[0])
    heading = rows[top]
    is_matrix = len(heading) > 3 and {*heading[1:]} == {row[0] for row in rows[top + 1 :]}
    bare = not (names or is_matrix or heading == ["0", "1"])  # 0 and 1 are pandas's own names
    if bare and len(known.intersection(heading)) < 2 and len(wide) > 1:
        bare = any(uses[cell] > 1 or cell in known for cell in heading[:2])
    if bare and known.issuperset(heading[:2]):
        warn(
            f"{path}: the column names ({listing(heading[:2])}) are area codes, so that row is "
            "used as a pair. If it is none, give the columns other names.",
            "reading",
        )
    frame = pd.DataFrame(rows[top if bare else top + 1 :], dtype=object).replace({"": None})
    heading = [] if bare else heading
    frame.columns = [
        heading[at] if at < len(heading) and heading[at] else f"column {at + 1}" for at in frame
    ]
    return frame.loc[:, frame.notna().any().to_numpy() | (frame.columns.isin(heading))]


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
    except Exception as error:  # each driver has errors of its own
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
        table = table.assign(
            **{n: source.index.get_level_values(n) for n in source.index.names if n}
        )
        records = table.to_dict("records") or [{}] * len(table)
        features = [{"id": i, "properties": r} for i, r in zip(source.index, records, strict=True)]
        return _codes(features, field, area), np.asarray(source.geometry)
    features = read_features(source)
    codes, shapes, broken = _codes(features, field, area), [], []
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
    codes, shapes = codes[drawn], shapes[drawn]
    bounds = shapely.bounds(shapes)
    if not drawn.any() or not np.isfinite(bounds).all():
        raise InputError("the map has no shapes with finite coordinates. Export it again.")
    gap = _GAP * (bounds[:, 2:].max(axis=0) - bounds[:, :2].min(axis=0)).max()
    first, second = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=gap)
    at, unique = codes.factorize()
    return Links(unique, at[first], at[second], from_map=True)
