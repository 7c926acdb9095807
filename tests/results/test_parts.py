"""The index of rows, the stacking of parts, and values that are keyed by part."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.errors import holding_warnings
from cbp_bayes.results.container import estimates_of
from cbp_bayes.results.parts import ragged
from cbp_bayes.results.parts.combine import names_for, stack
from cbp_bayes.results.parts.keyed_values import FromEstimates
from cbp_bayes.results.parts.rows import RowIndex
from tests.literal import six

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")


def text(*values):
    return np.array(values, dtype=object)


def part(rows, time, area, label):
    rows = np.array(rows)
    variables = {"theta": (("time", "area"), rows + 0.5), "row": (("time", "area"), rows)}
    return xr.Dataset(variables, {"time": time, "area": area, "label": ("area", label)})


@pytest.mark.parametrize("padding", [False, True])
def test_rows_come_in_input_order(padding, monkeypatch):
    if padding:
        monkeypatch.setattr(ragged, "_WORTHWHILE", 0)
        monkeypatch.setattr(ragged, "_LEAST_SAVING", 0)
    women = part([[4, -1], [0, 2]], text("mid", "late"), text("a", "b"), text("A", "B"))
    men = part([[3], [1]], text("early", "mid"), text("b"), text("Bee"))
    stacked = stack([women, None, men], "sex", {"sex": text("F", "X", "M")})
    assert list(stacked["time"]) == ["early", "mid", "late"]
    assert bool(ragged.padded_along(stacked.variables["label"])) is padding
    rows = RowIndex.of(stacked)
    assert list(rows.take(stacked.variables["sex"])) == list("FMFMF")
    table = cb.summary(stacked)
    assert list(table["theta"]) == [0.5, 1.5, 2.5, 3.5, 4.5]
    assert list(table["label"]) == ["A", "Bee", "B", "Bee", "A"]
    assert list(table.index.get_level_values("time")) == ["late", "mid", "late", "early", "mid"]


def test_columns_that_cannot_name_a_dimension():
    with holding_warnings() as notices:
        assert names_for(["theta"], {"theta"}) == ("group", ["group"])
        assert names_for(["a/b", "group", "sex"], ()) == ("group", ["by_a_b", "by_group", "sex"])
    assert [str(notice.message) for notice in notices[:2]] == [
        "'theta' is a name that the result uses, so that column is called 'group'.",
        "'a/b' cannot be a name in a netCDF file, so that column is called 'by_a_b'.",
    ]


@pytest.fixture(scope="module")
def by_sex():
    table = pd.concat([six().assign(sex="F"), six().assign(sex="M")], ignore_index=True)
    return cb.estimate_by("y ~ 1", table, by="sex", area="area", se="se", engine="point")


def test_weights_in_every_form(by_sex):
    weights = np.arange(1.0, 7)
    array = xr.DataArray(weights, {"area": list("abcdef")})[::-1]
    expected = np.average(by_sex["theta"], axis=1, weights=weights)
    for given in (weights, array, array.expand_dims(sex=["M", "F"]), np.tile(weights, 2)):
        np.testing.assert_allclose(cb.aggregate(by_sex, weights=given)["theta"][:, 0], expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": {"F": {"a": 1}, "b": 1}}, "all with the same number of parts"),
        ({"weights": {("F", 1, "a"): 1}}, "keyed by sex, area or region; its keys have 3 parts"),
        ({"weights": {"F": dict.fromkeys("abcdef", 1)}}, "^sex M: weights has no entries"),
        ({"weights": [1, 2]}, "one value for each of the 6 areas"),
        ({"weights": [1, 1, -1, 1, 1, 1]}, r"missing or below 0 for 1 area \(c\)"),
        ({"weights": 0}, r"all zero in 1 region \(all\)"),
        ({"by": "zone"}, r"Pass table\['zone'\]"),
        ({"by": ["N", None, *"NNSS"]}, r"no region for 1 area \(b\)"),
    ],
)
def test_bad_regions_and_weights(by_sex, arguments, message):
    with pytest.raises(cb.InputError, match=message):
        cb.aggregate(by_sex, **arguments)


def test_values_from_the_estimates_show_their_code(by_sex):
    def ones(estimates):
        return xr.ones_like(estimates["theta"])

    assert "weights=WEIGHTS," in cb.benchmark(by_sex, 5, FromEstimates(ones)).attrs["code"]
    assert (
        "weights=TABLE['n'],"
        in cb.benchmark(by_sex, 5, FromEstimates(ones, "TABLE['n']")).attrs["code"]
    )


def test_targets_that_match_nothing_give_no_warnings(by_sex):
    with holding_warnings() as notices, pytest.raises(cb.InputError, match="match no sex"):
        cb.benchmark(by_sex, {"X": 5})
    assert not notices


def test_what_is_not_one_fit(by_sex):
    with pytest.raises(cb.InputError, match="got a list"):
        cb.summary([])
    with pytest.raises(cb.InputError, match="no estimates by area"):
        cb.summary(cb.aggregate(by_sex))
    with pytest.raises(cb.InputError, match=r"\.isel\(method=0\)"):
        estimates_of(by_sex.rename(sex="method"))
    with pytest.raises(cb.InputError, match=r"\.sel\(\*\*\{'by sex': 'F'\}\)"):
        estimates_of(by_sex.rename(sex="by sex"))
