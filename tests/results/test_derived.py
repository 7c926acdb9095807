import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbp_bayes as cb
from tests.literal import six

SCHOOLS = cb.datasets.schools().set_index("area")
HALF = pd.Series(np.where(SCHOOLS.index < "M", "A-L", "M-Z"), SCHOOLS.index)


@pytest.fixture(scope="module")
def normal():
    """Independent normal draws, whose summaries are known."""
    areas = cb.AreaData.from_frame("y ~ 1", six(), area="area", se="se")
    return cb.bootstrap(areas, method="direct", draws=40000, rng=1)


def test_ranks_and_exceedance(normal):
    y, se = six()["y"].to_numpy(), six()["se"].to_numpy()
    expected = 0.5 + stats.norm.cdf((y[:, None] - y) / np.hypot(se[:, None], se)).sum(axis=1)
    found = cb.ranks(normal)
    np.testing.assert_allclose(found["rank"], expected, atol=0.02)
    np.testing.assert_allclose(cb.ranks(normal, descending=True)["rank"], 7 - found["rank"])
    assert (found["lower"][5], found["upper"][5]) == (5, 6)
    np.testing.assert_allclose(cb.exceedance(normal, 12), stats.norm.sf(12, y, se), atol=0.01)


def test_totals_by_region(normal):
    found = cb.aggregate(
        normal, list("SSSNNN"), dict(zip("fedcba", range(1, 7), strict=True)), total=True
    )
    assert list(found["region"]) == ["S", "N"]
    south = found.sel(region="S")
    assert south["theta"] == 6 * 10 + 5 * 14 + 4 * 9
    assert south["upper"] - south["theta"] == pytest.approx(1.96 * np.sqrt(36 + 100 + 16), rel=0.03)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("method", ["additive", "ratio", "mse"])
def test_benchmarking_by_region(boot, method, exact):
    before, target = boot["estimates"]["theta"].copy(), {"M-Z": 690, "A-L": 610}
    moved = cb.benchmark(boot, target, SCHOOLS["size"][::-1], by=HALF, method=method, exact=exact)
    regions = cb.aggregate(moved, HALF, SCHOOLS["size"])
    np.testing.assert_allclose(regions["theta"], [610, 690])
    assert (regions["rmse"] < 1e-9).all() == exact
    after = moved["estimates"]
    assert ((after["lower"] < after["theta"]) & (after["theta"] < after["upper"])).all()
    np.testing.assert_array_equal(boot["estimates"]["theta"], before)
    step = (after["theta"] - before) / {
        "additive": 1,
        "ratio": before,
        "mse": boot["estimates"]["rmse"] ** 2,
    }[method]
    assert np.ptp(step.to_numpy()[HALF == "A-L"]) < 1e-9


def test_benchmarking_leaves_exact_areas():
    areas = cb.AreaData.from_frame(
        "y ~ 1", six(se=[1, 2, 0, 2, 1, 1]), se="se", zero_variance="exact"
    )
    moved = cb.benchmark(cb.fit(areas), 15)
    assert (moved["theta"][2], moved["theta"].mean()) == (9, pytest.approx(15))


def test_release_flags():
    areas = cb.AreaData.from_arrays([10, 10, -10, 0], se=[1.6, 1.7, 3.4, 1])
    found = cb.fit(areas, method="direct")
    assert list(cb.summary(found)["flag"]) == ["publish", "caution", "suppress", "suppress"]
    assert list(cb.summary(found, caution=0.2, suppress=0.4)["flag"][:3]) == [
        "publish",
        "publish",
        "caution",
    ]


def test_compare_aligns_by_code(schools, boot):
    back = cb.AreaData.from_frame("y ~ meals", SCHOOLS[::-1], se="se", n="n")
    found = cb.compare({"boot": boot, "point": cb.fit(back)}, truth=SCHOOLS["truth"][::-1])
    np.testing.assert_allclose(found["theta"][0], found["theta"][1])
    table = cb.summary(boot)
    assert found["mse"][0] == pytest.approx(((table["theta"] - SCHOOLS["truth"]) ** 2).mean())
    assert found["coverage"][0] == SCHOOLS["truth"].between(table["lower"], table["upper"]).mean()
    assert found["coverage"][1].isnull()
    with pytest.warns(cb.CbpWarning, match=r"'part' has no 1 area \(Alameda\)"):
        cb.compare({"all": boot, "part": cb.fit(schools).isel(area=slice(1, None))})
    with pytest.warns(cb.CbpWarning, match="different levels"):
        cb.compare({"95": boot, "80": cb.bootstrap(schools, ci_prob=0.8)})
