"""Bring every form of `neighbours=` to one: pairs of codes."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cbp_bayes.data.tables.area_codes import as_frame
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import are_row_numbers, keys, tidy
from cbp_bayes.files.geo import adjacency
from cbp_bayes.files.geo.adjacency import Links
from cbp_bayes.messages import counted, listing, subject

#: What a column of weights may be called.
_WEIGHTS = ("weight", "weights", "w", "wt", "wij")


def _weights(values: Any, what: str = "the neighbours' weights") -> np.ndarray:
    """Checked weights, which may be written with a decimal comma."""
    series = pd.Series(values)
    if series.dtype.kind not in "biuf":
        series = pd.to_numeric(series.astype(str).str.replace(",", "."), errors="coerce")
    weights = series.to_numpy(float, na_value=np.nan)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(
            f"{what} must be numbers, 0 or more, with none missing. Use 1 for neighbours and 0 for "
            "other pairs."
        )
    return weights


def _from_matrix(matrix: Any, codes: pd.Index) -> Links:
    if matrix.shape != (len(codes), len(codes)):
        raise InputError(
            f"a matrix of neighbours needs a row and a column for each of the {len(codes):,} "
            f"areas, in their order and with the unsampled ones; its shape is {matrix.shape}."
        )
    cells = sparse.coo_array(matrix)
    return Links(codes, cells.row, cells.col, _weights(cells.data))


def _from_lists(lists: Mapping[Any, Any], weights: Mapping[Any, Any] | None = None) -> Links:
    """From each area's neighbours: one code, several, or a dict of their weights."""
    first = []
    second = []
    values: list[Any] = []
    for code, given in lists.items():
        if isinstance(given, str) or not isinstance(given, Iterable):
            given = [] if pd.isna(given) else [given]
        others = list(given)
        first += [code] * len(others)
        second += others
        if weights is not None:
            values.extend(weights[code])
        else:
            values.extend(given.values() if isinstance(given, Mapping) else [1.0] * len(others))
    return Links.of(first, second, _weights(values), lists)


def _code_columns(frame: pd.DataFrame, area: pd.Index) -> list[int]:
    """The places of the two columns that hold the pairs."""
    places = [place for place, name in enumerate(frame.columns) if tidy(name) not in _WEIGHTS]
    if len(places) > 2:
        cells = {place: keys(frame.iloc[:, place]) for place in places}
        matched = {place: area.isin(cells[place]).sum() for place in places}
        best = sorted(places, key=lambda place: -matched[place])
        places = [p for p in best if p in best[:2] or 2 * matched[p] > matched[best[0]]]
        if len(places) > 2 and 0 in places and are_row_numbers(cells[0]):
            places.remove(0)
        if len(places) > 2:
            places = [place for place in places if cells[place].isin(area).all()]
    if len(places) != 2:
        raise InputError(
            "neighbours must have two columns of area codes, with one row for each pair; it has "
            f"{listing(frame.columns)}. Keep those two alone."
        )
    return sorted(places)


def _from_square(frame: pd.DataFrame) -> Links | None:
    """From a matrix with the same codes on both sides, in its index or in its first column."""
    for square in (frame, frame.set_index(frame.columns[0])):
        if len(square) != square.shape[1]:
            continue
        rows = keys(square.index)
        columns = keys(square.columns)
        if columns.is_unique and set(rows) == set(columns):
            cells = square.to_numpy()[:, columns.get_indexer(rows)]
            return _from_matrix(_weights(cells.ravel()).reshape(cells.shape), rows)
    return None


def _from_frame(frame: pd.DataFrame, area: pd.Index) -> Links:
    if frame.index.nlevels == 2:  # libpysal's adjacency
        frame = frame.reset_index()
    if frame.shape[1] > 2 and (links := _from_square(frame)):
        return links
    places = _code_columns(frame, area)
    first, second = (frame.iloc[:, place].to_numpy(object) for place in places)
    if (empty := pd.isna(first)).any():
        raise InputError(
            f"neighbours has no code in {counted(np.flatnonzero(empty) + 1, 'data row')}. Fill "
            "them in or remove those rows."
        )
    second = np.where(pd.isna(second), first, second)  # an island has no partner
    weights = None
    for place, (name, cells) in enumerate(frame.items()):
        if tidy(name) in _WEIGHTS:
            weights = _weights(cells, f"column {name!r} of the neighbours")
        elif place > places[0] and place not in places:
            numbers = pd.to_numeric(cells, errors="coerce")
            if numbers.notna().all() and numbers.nunique() > 1:
                warn(
                    f"column {name!r} of the neighbours is not used: every row counts as a pair, "
                    "and all pairs count equally.",
                    "reading",
                )
    links = Links.of(first, second, weights)
    names = keys(name for name in frame.columns[places] if isinstance(name, str))
    if len(names) == 2 and names.isin(area).all():
        ends = links.codes.get_indexer(names)
        if not (np.isin(links.first, ends) & np.isin(links.second, ends)).any():
            warn(
                f"the neighbours' column names ({listing(names)}) are area codes, and are not used "
                "as a pair. If they are one, add a first row of names such as 'from,to'.",
                "reading",
            )
    return links


def _from_file(file: Any, area: pd.Index, key: Any = None, encoding: Any = None) -> Links:
    path = Path(file).expanduser()
    adjacency.check_file(path)
    suffix = path.suffix.lower()
    if suffix in adjacency.GEOJSON:
        return adjacency.contiguity(path, area, key)
    if suffix in adjacency.GIS:
        return adjacency.contiguity(adjacency.read_gis(path), area, key)
    if suffix == ".gal":
        return adjacency.read_gal(path, encoding)
    if suffix == ".gwt":
        return _from_frame(adjacency.read_gwt(path, encoding), area)
    return _from_frame(adjacency.read_pairs(path, area, encoding), area)


def _holds_columns(given: Mapping[Any, Any], area: pd.Index) -> bool:
    """Whether a dict's keys name the columns of a table, and are not areas."""
    sizes = {len(v) if hasattr(v, "__len__") else -1 for v in given.values()}
    if len(given) not in (2, 3) or len(sizes) > 1 or sizes == {-1}:
        return False
    if not keys(given).isin(area).any():
        return True
    # Two long lists among many areas are a table too, though their names are codes.
    return len(given) == 2 and len(area) > 3 and min(sizes) > 2


def _from_mapping(given: Mapping[Any, Any], area: pd.Index) -> Links:
    """From a file's name and options, from GeoJSON, from a table's columns, or from lists."""
    if isinstance(given.get("file"), str | os.PathLike):
        if unknown := given.keys() - {"file", "key", "encoding"}:
            raise InputError(
                f"beside 'file', neighbours takes 'key' and 'encoding'; got {listing(unknown)}."
            )
        return _from_file(area=area, **given)
    if isinstance(given.get("type"), str):
        return adjacency.contiguity(given, area)
    if _holds_columns(given, area):
        return _from_frame(pd.DataFrame(given), area)
    return _from_lists(given)


def as_links(neighbours: Any, area: pd.Index) -> Links:
    """The pairs that `neighbours` holds. `area` has the keys of the data's areas, in order."""
    if isinstance(neighbours, Links):
        return neighbours
    if isinstance(neighbours, str | os.PathLike):
        return _from_file(neighbours, area)
    if isinstance(neighbours, Mapping):
        return _from_mapping(neighbours, area)
    if hasattr(type(neighbours), "__geo_interface__"):
        return adjacency.contiguity(neighbours, area)
    if isinstance(getattr(neighbours, "neighbors", None), dict):  # libpysal's Graph and W
        return _from_lists(neighbours.neighbors, getattr(neighbours, "weights", None))
    if sparse.issparse(neighbours):
        return _from_matrix(neighbours, area)
    if isinstance(neighbours, pd.Series):
        if neighbours.index.nlevels == 2:
            return _from_frame(neighbours.to_frame("weight"), area)
        return _from_lists(neighbours.explode().dropna().groupby(level=0).agg(list).to_dict())
    if isinstance(neighbours, list | tuple | set | np.ndarray):
        rows = list(neighbours) if isinstance(neighbours, set) else neighbours
        table = rows if isinstance(rows, np.ndarray) else np.array(rows, dtype=object)
        if table.ndim == 2 and table.shape[1] == 2:
            return _from_frame(pd.DataFrame(table), area)
        if table.ndim == 2:
            weights = _weights(table.ravel(), "a matrix of neighbours")
            return _from_matrix(weights.reshape(table.shape), area)
    try:
        frame = as_frame(neighbours, "neighbours")
    except InputError:
        raise InputError(
            subject("neighbours")
            + " must be a table of pairs of codes, a dict of lists, a map, a libpysal graph, a "
            "square matrix, or the path of a GeoJSON, GAL or CSV file; got a "
            f"{type(neighbours).__name__} that is none of these."
        ) from None
    return _from_frame(frame, area)
