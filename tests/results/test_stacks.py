"""What follows from a stack of panels is what follows from each of its periods."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.results.container import estimates_of

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
KEYS = ["sex", "year", "area"]


@pytest.fixture(scope="module")
def table():
    """Men lack the first year and an area, and the rows are in no order."""
    rng = np.random.default_rng(1)
    cells = pd.MultiIndex.from_product([["M", "F"], [2019, 2020, 2021, 2022], list("abcdefgh")])
    found = cells.to_frame(index=False, name=KEYS).query(
        "sex == 'F' or year > 2019 and area != 'c'"
    )
    found = found.assign(y=rng.normal(10, 2, len(found)), pop=rng.integers(1, 9, len(found)), se=1)
    found["zone"] = np.where(found["area"] < "e", "N", "S")
    return found.sample(frac=1, random_state=1).drop(index=60).reset_index(drop=True)


@pytest.fixture(scope="module")
def stack(table):
    return cb.estimate_by(
        "y ~ 1", table, by="sex", time="year", area="area", se="se", draws=100, rng=1
    )


def test_summary_ranks_and_exceedance(stack, table):
    found, draws = cb.summary(stack), stack["posterior"]["theta"]
    assert list(stack["estimates"]["time"]) == [2019, 2020, 2021, 2022]
    assert list(found.index) == list(table.set_index(KEYS).index)
    np.testing.assert_array_equal(found["direct"], table["y"])
    places = draws.to_series().dropna().groupby(["draw", "sex", "time"]).rank()
    expected = places.groupby(["sex", "time", "area"]).mean()
    np.testing.assert_allclose(cb.ranks(stack)["rank"].to_series()[expected.index], expected)
    above = (draws > 10).mean(("chain", "draw")).where(stack["estimates"]["row"] >= 0)
    np.testing.assert_allclose(cb.exceedance(stack, 10), above)


def test_regions_and_benchmarks(stack, table, tmp_path):
    groups = table.groupby(["sex", "year", "zone"])
    target = groups["y"].mean()
    by_key = table.set_index(KEYS)["pop"].reorder_levels(["area", "year", "sex"])
    for weights in (table["pop"], by_key):
        moved = cb.benchmark(stack, target.swaplevel(0, 1)[::-1], weights, by=table["zone"])
        weighted = table.assign(y=cb.summary(moved)["theta"].to_numpy() * table["pop"])
        means = weighted.groupby(target.index.names)["y"].sum() / groups["pop"].sum()
        np.testing.assert_allclose(means, target)
    zones = {area: "NS"[area >= "e"] for area in "abcdefgh"}
    regions = cb.aggregate(moved, zones, table["pop"])
    np.testing.assert_allclose(regions["theta"].to_series().dropna().sort_index(), target)
    cb.save(moved, tmp_path / "a.nc")
    assert cb.load(tmp_path / "a.nc")["posterior"].identical(moved["posterior"])


def test_a_period_with_no_target_is_left_alone(stack):
    with pytest.warns(cb.CbpWarning, match="there is no target"):
        moved = cb.benchmark(stack, {"F": {2020: 3.0}})["estimates"]
    changed = (abs(moved["theta"] - stack["estimates"]["theta"]) > 0).any("area").to_series()
    assert list(changed[changed].index) == [("F", 2020)]
    with pytest.raises(cb.InputError, match="match no sex and year"):
        cb.benchmark(stack, {"X": {2020: 3.0}})


def test_a_panel_compares_with_fits_year_by_year(stack, table):
    yearly = cb.estimate_by(
        "y ~ 1", table, by=["sex", "year"], area="area", se="se", engine="point"
    )
    found = cb.compare({"panel": stack, "yearly": yearly}, truth=table["pop"])
    error = (cb.summary(yearly)["theta"] - table["pop"].to_numpy()) ** 2
    mse = found["mse"].sel({"method": "yearly"}).to_series().dropna().sort_index()
    np.testing.assert_allclose(mse, error.groupby(["sex", "year"]).mean())


def test_the_advice_runs(stack):
    with pytest.raises(cb.InputError, match="Pick one") as caught:
        estimates_of(stack)
    picked = eval("stack" + re.search(r"with (.*)\.$", str(caught.value))[1])
    assert estimates_of(picked)["theta"].dims == ("area",)
    men = stack.sel(sex="M").sel(time=2020)
    assert cb.benchmark(men, 5)["estimates"]["theta"].mean() == pytest.approx(5)


def test_results_stacked_by_hand_need_no_coordinate(milk):
    fits = [cb.fit(milk), cb.fit(milk, method="obp")]
    table = cb.summary(xr.concat(fits, "m"))
    np.testing.assert_array_equal(table.loc[1, "theta"], fits[1]["theta"])
    assert list(cb.summary(fits[0].drop_vars("area")).index) == list(range(len(milk)))


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_a_group_that_lacks_a_period_can_be_benchmarked_alone():
    cells = [list("abcdefgh"), [2019, 2020, 2021, 2022], ["f", "m"]]
    table = pd.MultiIndex.from_product(cells, names=["area", "year", "sex"]).to_frame(index=False)
    table = table.assign(y=np.random.default_rng(1).normal(20, 2, len(table)), se=1.0)
    table = table.query("sex == 'f' or year < 2022")
    stack = cb.estimate_by(
        "y ~ 1", table, by="sex", engine="point", area="area", se="se", time="year"
    )
    men = cb.benchmark(stack.sel(sex="m"), 21)
    assert men["theta"].mean("area").to_series().to_dict() == pytest.approx(
        {2019: 21, 2020: 21, 2021: 21}
    )
