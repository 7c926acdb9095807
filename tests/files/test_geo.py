"""Files of neighbours and maps that cannot be used as they are."""

import json
import sys

import pandas as pd
import pytest

import cbp_bayes as cb
from cbp_bayes import limits
from cbp_bayes.files.geo import adjacency, shapes

AREA = pd.Index(["a", "b"], dtype=object)
SQUARE = {"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]]}


def features(geometry, **fields):
    records = pd.DataFrame(fields or {"code": AREA}).to_dict("records")
    return {"features": [{"properties": record, "geometry": geometry} for record in records]}


def test_a_missing_or_huge_file_is_refused(saved, tmp_path, monkeypatch):
    with pytest.raises(cb.InputError, match="given as neighbours="):
        adjacency.check_file(tmp_path / "none.gal")
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    path = saved(json.dumps(features(SQUARE)), "map.geojson")
    with pytest.raises(cb.InputError, match="Simplify the shapes"):
        adjacency.check_file(path)
    with pytest.raises(cb.InputError, match="Simplify its outlines"):
        shapes.read_features(path)


@pytest.mark.parametrize("written", ["utf-8", "cp1250"])
def test_the_main_tables_encoding_applies_only_where_utf8_fails(saved, written):
    path = saved("2\nŁódź 1\nb\nb 1\nŁódź\n".encode(written), "map.gal")
    assert list(adjacency.read_gal(path, "cp1250").codes) == ["Łódź", "b"]


def test_files_without_pairs_are_refused(saved):
    with pytest.raises(cb.InputError, match="two codes and a weight"):
        adjacency.read_gwt(saved("2\na b\n", "map.gwt"))
    with pytest.raises(cb.InputError, match="holds no pairs"):
        adjacency.read_pairs(saved("a\nb\n"), AREA)


def test_pairs_in_parquet_need_its_ending(tmp_path):
    pd.DataFrame({"from": [1], "to": [2]}).to_parquet(tmp_path / "a.parquet")
    assert adjacency.read_pairs(tmp_path / "a.parquet", AREA).to_numpy().tolist() == [["1", "2"]]
    with pytest.raises(cb.InputError, match="is not a text table"):
        adjacency.read_pairs((tmp_path / "a.parquet").rename(tmp_path / "a.csv"), AREA)


def test_maps_need_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(cb.InputError, match=r"a \.shp file need the maps extra"):
        adjacency.read_gis(tmp_path / "map.shp")
    with pytest.raises(cb.InputError, match="a map need the maps extra"):
        adjacency.contiguity(features(SQUARE), AREA)


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        ({"type": "Polygon", "coordinates": [[[0, 0]]]}, r"invalid coordinates for 2 shapes"),
        ({"type": "Point", "coordinates": [0, 0]}, r"points or lines for 2 shapes \(a, b\)"),
        (None, "no shapes with finite coordinates"),
    ],
)
def test_neighbours_need_polygons(geometry, message):
    pytest.importorskip("shapely")
    with pytest.raises(cb.InputError, match=message):
        adjacency.contiguity(features(geometry), AREA)


def test_two_fields_of_codes_are_refused_in_both_wordings():
    pytest.importorskip("shapely")
    with pytest.raises(cb.InputError, match=r"with key=\. For neighbours") as refusal:
        adjacency.contiguity(features(SQUARE, one=["a", "b"], other=["b", "a"]), AREA)
    assert "with --map-key." in refusal.value.message.for_command()


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "as GeoJSON"), ("[" * 10**5, "nested too deeply"), ("{}", "shapes must be")],
    ids=["cut", "deep", "empty"],
)
def test_bad_geojson_is_refused(saved, text, message):
    with pytest.raises(cb.InputError, match=message):
        shapes.read_features(saved(text, "map.geojson"))
