"""A result whose estimates alone were sorted or cut gives what the whole, so treated, gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.record import record_of
from cbp_bayes.results.container import pack, unpack, unpack_as_held
from cbp_bayes.results.parts import ragged

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")

CODES = list("abcdefgh")
REGIONS = dict(zip(CODES, "NNNNSSSS", strict=True))
CELLS = pd.MultiIndex.from_product([["f", "m"], [1, 2, 3], CODES], names=["sex", "year", "area"])
TABLE = CELLS.to_frame(index=False).assign(y=np.random.default_rng(1).normal(20, 4, 48), se=1.0)
OPTIONS = {"by": "sex", "area": "area", "se": "se", "draws": 60, "rng": 1}
PICKS = {
    "sorted areas": {"area": list("hcafbged")},
    "fewer areas": {"area": list("gab")},
    "sorted groups": {"sex": ["m", "f"]},
    "one group": {"sex": "m"},
    "later periods": {"time": [2, 3]},
}
VERBS = {
    "aggregate": lambda result: cb.aggregate(result, REGIONS),
    "benchmark": lambda result: cb.benchmark(result, 21)["estimates"]["lower"],
    "change": lambda result: cb.change(result, 2, 3),
}


@pytest.fixture(scope="module")
def groups():
    return unpack_as_held(cb.estimate_by("y ~ 1", TABLE, time="year", **OPTIONS))


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("pick", PICKS)
def test_the_draws_follow_the_estimates(groups, pick, verb):
    whole = {name: groups[name].sel(PICKS[pick]) for name in ("estimates", "posterior")}
    alone = groups | {"estimates": whole["estimates"]}
    xr.testing.assert_equal(VERBS[verb](pack(alone)), VERBS[verb](pack(whole)))


def test_a_regions_limits_are_those_of_its_own_areas_draws(groups):
    one = {name: groups[name].sel(sex="m", time=3) for name in ("estimates", "posterior")}
    north = one["posterior"]["theta"].sel(area=list("abcd")).mean("area")
    found = cb.aggregate(pack(one | {"estimates": one["estimates"].sortby("theta")}), REGIONS)
    limits = [float(found[name].sel(region="N")) for name in ("lower", "upper")]
    assert limits == pytest.approx(np.quantile(north, [0.025, 0.975], method="weibull"))


@pytest.mark.parametrize(
    ("name", "pick"),
    [("posterior", {"area": CODES[:6]}), ("estimates", {"sex": "m", "drop": True})],
)
def test_draws_that_cannot_be_matched_are_not_used(groups, name, pick, tmp_path):
    cut = groups | {name: groups[name].sel(**pick)}
    with pytest.warns(cb.CbpWarning, match="so the draws are not used"):
        cb.write_table(cut, tmp_path / "a.csv")
    assert len(pd.read_csv(tmp_path / "a.csv")) == cut["estimates"]["theta"].size
    with pytest.raises(cb.InputError, match="needs draws"):
        cb.change(cut, 2, 3)


def test_renamed_areas_keep_their_draws_with_a_warning(groups):
    renamed = groups["estimates"].assign_coords(area=np.array(list("AbCdEfGh"), dtype=object))
    with pytest.warns(cb.CbpWarning, match="area, so they are matched by position"):
        found = cb.aggregate(groups | {"estimates": renamed})
    xr.testing.assert_equal(found, cb.aggregate(groups))


@pytest.mark.parametrize("dim", ["area", "sex", "time"])
def test_labels_need_no_index_and_their_loss_gets_a_warning(groups, dim):
    backwards = groups["estimates"].isel({dim: slice(None, None, -1)})
    found = cb.aggregate(groups | {"estimates": backwards.drop_indexes(dim)}, REGIONS)
    xr.testing.assert_equal(found, cb.aggregate(groups | {"estimates": backwards}, REGIONS))
    with pytest.warns(cb.CbpWarning, match=f"{dim}, so they are matched by position"):
        unpack(groups | {"estimates": backwards.drop_vars(dim)})


@pytest.mark.parametrize("pick", [{"sex": "m"}, {}])
def test_one_groups_draws_serve_no_other(groups, pick):
    women = groups["posterior"].sel(sex="f")
    with pytest.warns(cb.CbpWarning, match="sex, so the draws are not used"):
        found = cb.aggregate({"estimates": groups["estimates"].sel(pick), "posterior": women})
    assert "lower" not in found


def test_a_coordinate_may_share_its_name_with_another_groups_dimension(groups):
    regions = cb.aggregate(groups, REGIONS)
    labelled = groups["estimates"].assign_coords(region=("area", list(REGIONS.values())))
    found = cb.aggregate(groups | {"estimates": labelled, "regions": regions}, REGIONS)
    xr.testing.assert_equal(found, regions)


def test_a_picked_group_is_no_stack_though_all_groups_are_alike(groups):
    assert record_of(groups["estimates"]).by == "sex"
    assert record_of(groups["estimates"].sel(sex="m")).by is None


@pytest.mark.parametrize("pick", [{"area": slice(None, 4, -1)}, {"sex": [1, 0]}, {"sex": 1}])
def test_a_file_keeps_every_draw(pick, tmp_path, monkeypatch):
    monkeypatch.setattr(ragged, "_WORTHWHILE", 0)
    monkeypatch.setattr(ragged, "_LEAST_SAVING", 0)
    table = TABLE.query("year == 1").assign(area=lambda t: t["sex"] + t["area"])
    groups = unpack_as_held(cb.estimate_by("y ~ 1", table, **OPTIONS))
    cb.save(pack(groups | {"estimates": groups["estimates"].isel(pick)}), tmp_path / "a.nc")
    xr.testing.assert_equal(
        unpack_as_held(cb.load(tmp_path / "a.nc"))["posterior"], groups["posterior"]
    )


def test_a_report_needs_no_index_of_areas(milk, tmp_path):
    result = cb.fit(milk, method="direct")
    cb.write_report(result, tmp_path / "a.html")
    cb.write_report(result.drop_indexes("area"), tmp_path / "b.html")
    rows = [(tmp_path / name).read_text("utf-8").count("<tr") for name in ("a.html", "b.html")]
    assert rows[0] == rows[1] > len(milk)
