"""A result needs no variable but theta, and may be stacked along any dimension."""

import numpy as np
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.record import Record, to_attrs
from cbp_bayes.results.container import unpack
from cbp_bayes.results.parts.combine import combine

AREAS = np.array(list("abc"), dtype=object)
NAMES = np.array(["headcount", "gap"], dtype=object)
THETA = np.array([[0.1, 0.3, 0.2], [0.9, 0.5, 0.7]])
NOISE = np.linspace(-0.01, 0.01, 41)


def bare(theta):
    attrs = to_attrs(Record(method="ebp", ci_prob=0.9))
    draws = (("chain", "draw", "area"), theta + NOISE[None, :, None])
    return {
        "estimates": xr.Dataset({"theta": ("area", theta)}, {"area": AREAS}, attrs),
        "posterior": xr.Dataset({"theta": draws}, {"area": AREAS}),
    }


@pytest.fixture(scope="module")
def result():
    return combine([bare(theta) for theta in THETA], "indicator", NAMES)


def test_summary(result):
    table = cb.summary(result)
    assert list(table.index) == [(name, area) for name in NAMES for area in AREAS]
    assert table.to_dict("list") == {"theta": THETA.ravel().tolist()}
    assert list(cb.summary(bare(THETA[0]))["theta"]) == list(THETA[0])


def test_ranks(result):
    ranks = cb.ranks(result)
    assert ranks["rank"].dims == ("indicator", "area")
    np.testing.assert_array_equal(ranks["rank"], [[1, 3, 2], [3, 1, 2]])


def test_regions_with_weights_for_each_indicator(result):
    weights = {"gap": {"a": 1, "b": 3, "c": 1}, "headcount": dict.fromkeys("abc", 1)}
    regions = cb.aggregate(result, ["N", "N", "S"], weights)
    np.testing.assert_allclose(regions["theta"], [[0.2, 0.2], [0.6, 0.7]])
    np.testing.assert_allclose(regions["rmse"], NOISE.std())
    assert regions.attrs == {"ci_prob": 0.9}


def test_save(result, tmp_path):
    cb.save(result, tmp_path / "a.nc")
    loaded = unpack(cb.load(tmp_path / "a.nc"))
    assert all(loaded[name].identical(group) for name, group in result.items())
