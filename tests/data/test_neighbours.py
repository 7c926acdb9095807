import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import cbp_bayes as cb
from cbp_bayes.data.neighbours.graph import neighbour_graph
from cbp_bayes.errors import holding_warnings

# Two rows of three squares, which touch at their corners too, and an island.
CODES = np.array(["01", "02", "03", "04", "05", "06", "07"], dtype=object)
CORNERS = np.array([(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1), (9, 9)])
MATRIX = (np.abs(CORNERS[:, None] - CORNERS).max(axis=2) == 1).astype(float)
PAIRS = [(CODES[i], CODES[j]) for i, j in zip(*np.nonzero(np.triu(MATRIX)), strict=True)]
LISTS = {code: list(CODES[row > 0]) for code, row in zip(CODES, MATRIX, strict=True)}
ROWS = "".join(f"{a},{b}\n" for a, b in PAIRS)
GAL = "0 7 map code\n" + "".join(f"{c} {len(o)}\n{' '.join(o)}\n" for c, o in LISTS.items())


def square(x, y):
    x, y = 0.1 * x, 0.1 * y  # so that borders agree only up to rounding
    ring = [[x, y], [x + 0.1, y], [x + 0.1, y + 0.1], [x, y + 0.1], [x, y]]
    return {"type": "Polygon", "coordinates": [ring]}


MAP = {
    "type": "FeatureCollection",
    "features": [
        {"type": "Feature", "properties": {"name": "x", "code": code}, "geometry": square(*corner)}
        for code, corner in zip(CODES[::-1], CORNERS[::-1].tolist(), strict=True)
    ],
}


def links(neighbours, codes=CODES):
    with holding_warnings():
        return neighbour_graph(neighbours, codes).links.toarray()


@pytest.mark.parametrize(
    "form",
    [
        PAIRS,
        LISTS,
        pd.Series(LISTS),
        {code: dict.fromkeys(others, 0.5) for code, others in LISTS.items()},
        pd.DataFrame(PAIRS),
        pd.DataFrame(PAIRS, columns=["from", "to"]).to_dict("list"),
        pd.DataFrame(PAIRS, columns=["from", "to"]).assign(remark="seen").iloc[:, ::-1],
        pd.DataFrame(MATRIX, CODES, CODES).iloc[::-1],
        MATRIX,
        MATRIX > 0,
        sparse.csr_matrix(MATRIX / np.maximum(MATRIX.sum(axis=1, keepdims=True), 1)),
    ],
)
def test_forms_in_memory(form):
    np.testing.assert_array_equal(links(form), MATRIX)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("plain.csv", "from,to\n" + ROWS),
        ("bare.csv", ROWS),
        ("pandas.csv", "0,1\n" + ROWS),
        ("title.csv", "A report,\n,\nfrom,to\n" + ROWS + "Source: made up\n"),
        ("metadata.csv", "# Exported: 2015, August\nSource,Office\nfrom,to\n" + ROWS),
        ("extra.csv", "from,to,Remarks\n" + ROWS.replace("\n", ",checked\n")),
        ("island.csv", "from,to\n" + ROWS + "07,\n"),
        ("adjlist.csv", "focal,neighbor,weight\n" + ROWS.replace("\n", ",1.0\n") + "07,07,0.0\n"),
        ("zero.csv", "a;b;weight\n" + ROWS.replace(",", ";").replace("\n", ";0,5\n") + "01;07;0\n"),
        ("matrix.csv", pd.DataFrame(MATRIX, CODES, CODES).to_csv()),
        ("lists.gal", GAL),
        ("pairs.gwt", "0 7 map code\n" + ROWS.replace(",", " ").replace("\n", " 1\n")),
    ],
)
def test_files(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    np.testing.assert_array_equal(links(tmp_path / name), MATRIX)


def test_a_file_in_another_alphabet(tmp_path):
    codes, path = ["Москва", "Тверь", "Псков"], tmp_path / "pairs.csv"
    path.write_text("from,to\nМосква,Тверь\nТверь,Псков\n", encoding="cp1251")
    assert links({"file": path, "encoding": "cp1251"}, codes).sum() == 4


def test_maps_and_libpysal(tmp_path):
    geopandas, libpysal = pytest.importorskip("geopandas"), pytest.importorskip("libpysal")
    (path := tmp_path / "map.geojson").write_text(json.dumps(MAP))
    frame = geopandas.GeoDataFrame.from_features(MAP, crs=4326)
    frame.to_file(tmp_path / "map.gpkg")
    graph = libpysal.graph.Graph.from_dicts(LISTS)
    maps = [MAP, str(path), {"file": path, "key": "code"}, tmp_path / "map.gpkg", frame]
    maps += [frame.set_index("code"), frame.set_index("code").geometry]
    old = libpysal.weights.W(LISTS, silence_warnings=True)
    for form in (*maps, graph, graph.transform("r"), graph.adjacency, old):
        np.testing.assert_array_equal(links(form), MATRIX)
    kernel = libpysal.graph.Graph.build_kernel(CORNERS.astype(float), bandwidth=3.0)
    with pytest.raises(cb.InputError, match="unequal weights, such as a kernel's"):
        links(kernel, np.arange(7))
    assert links(kernel.transform("b"), np.arange(7)).any()


def test_a_wider_region_is_cut_to_the_data_and_a_misspelt_code_is_refused():
    pytest.importorskip("shapely")
    for form in (MAP, PAIRS):
        with holding_warnings() as said:
            found = neighbour_graph(form, CODES[:4])
        np.testing.assert_array_equal(found.links.toarray(), MATRIX[:4, :4])
        assert "with no row in the data" in str(said[0])
    np.testing.assert_array_equal(links(MAP, np.arange(1, 8)), MATRIX)  # zeros lost by a reader
    with pytest.raises(cb.InputError, match="has no entry for 4 areas"):
        links(MAP, [*CODES[:3], *"wxyz"])
    with pytest.raises(cb.InputError, match=r"\(O1\)"):
        links([*PAIRS, ("O1", "07")])


def test_islands_and_components_are_reported():
    with pytest.warns(cb.CbpWarning) as said:
        graph = neighbour_graph([("01", "02"), ("03", "04"), ("04", "05")], CODES)
    assert "2 areas (06, 07)" in str(said[0].message)
    assert "2 separate components (3 areas with 03, 2 areas with 01)" in str(said[1].message)
    assert graph.record.facts == {
        "neighbour_pairs": 3,
        "neighbour_islands": 2,
        "neighbour_components": 2,
    }


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (MATRIX[:6, :6], "each of the 7 areas"),
        (MATRIX * np.arange(7), "unequal weights"),
        (-MATRIX, "0 or more"),
        (pd.DataFrame({"a": CODES, "b": CODES[::-1], "c": CODES}), "two columns"),
        ("nowhere.gal", "no file"),
        (3, "must be a table of pairs"),
        ({}, "no pair"),
    ],
)
def test_refusals(form, message):
    with pytest.raises(cb.InputError, match=message):
        links(form)


@pytest.mark.parametrize("cut", [12, 30, -10])
def test_a_gal_file_that_was_cut_short_is_refused(tmp_path, cut):
    (tmp_path / "cut.gal").write_text(GAL[:cut])
    with pytest.raises(cb.InputError, match=r"cut\.gal"):
        links(tmp_path / "cut.gal")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6))), st.permutations(range(7)))
def test_any_pairs_give_their_symmetric_matrix_in_the_order_of_the_areas(pairs, order):
    pairs, expected = [*pairs, (0, 1)], np.zeros((7, 7))
    for first, second in pairs:
        expected[first, second] = expected[second, first] = first != second
    np.testing.assert_array_equal(links(pairs, order), expected[np.ix_(order, order)])
