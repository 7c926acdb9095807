"""Less usual ways to give the same data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.record import record_of

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")

RNG = np.random.default_rng(0)
CODES = list("abcdefghij")
TABLE = pd.DataFrame({"code": CODES, "x": RNG.normal(size=10), "se": 1.0})
TABLE["y"] = RNG.normal(10, 2, 10)


def areas_of(table=TABLE, formula="y ~ x", **options):
    return cb.AreaData.from_frame(formula, table, **{"area": "code", "se": "se"} | options)


def panel_of(periods):
    noise = np.random.default_rng(1).normal(size=(len(periods), 10))
    parts = zip(periods, noise, strict=True)
    return pd.concat([TABLE.assign(t=t, y=TABLE["y"] + e) for t, e in parts], ignore_index=True)


def test_how_data_and_selections_print():
    table = TABLE.assign(y=TABLE["y"].mask(TABLE["code"] == "c"))
    expected = "<AreaData 'y ~ x': 10 areas, 9 sampled, 2 coefficients, transform log>"
    assert repr(areas_of(table, transform="log")) == expected
    assert "10 areas by 3 periods, 30 sampled" in repr(areas_of(panel_of([1, 2, 3]), time="t"))
    chosen = cb.select(areas_of(TABLE.assign(y=TABLE["y"] + 20 * TABLE["x"])), criterion="bic")
    assert repr(chosen) == "<Selection by bic of 2 models: 'y ~ x'>"


@pytest.mark.parametrize(("transform", "base"), [("log", "exposure"), ("logit", "n")])
def test_counts_have_the_delta_methods_variance(transform, base):
    events = np.arange(3.0, 13)
    table = TABLE.assign(k=events, size=40)
    areas = areas_of(table, "rate ~ x", se=None, events="k", transform=transform, **{base: "size"})
    p = events / 40
    expected = 1 / (40 * p) if transform == "log" else 1 / (40 * p * (1 - p))
    np.testing.assert_allclose(areas.variance, expected)


def test_limits_of_two_areas():
    table = TABLE[:2].assign(low=lambda t: t["y"] - 1.959964, high=lambda t: t["y"] + 1.959964)
    areas = areas_of(table, "y ~ 1", se=None, lower="low", upper="high")
    np.testing.assert_allclose(areas.variance, 1, rtol=1e-6)


def test_blank_cells_among_numbers_as_text():
    areas = areas_of(TABLE.assign(y=["", None, *map(str, TABLE["y"][2:])]))
    np.testing.assert_allclose(areas.direct, [np.nan, np.nan, *TABLE["y"][2:]])


def test_a_column_quoted_with_q():
    areas = areas_of(TABLE.rename(columns={"x": "a b"}), "y ~ Q('a b')")
    np.testing.assert_array_equal(areas.X[:, 1], TABLE["x"])


def test_levels_that_are_signs_are_told_apart():
    areas = areas_of(TABLE.assign(mark=list("?!" * 5)), "y ~ mark")
    assert len(areas.coef) == 2
    assert not areas.warnings


@pytest.mark.parametrize("form", ["column", "dict", "DataArray", "in order", "reversed"])
def test_the_truth_is_matched_by_code(form):
    table = TABLE.assign(code=range(1, 11), truth=10 + TABLE["x"])
    by_code = pd.Series(table["truth"].to_numpy(), list(table["code"]))
    truth = {
        "column": "truth",
        "dict": by_code[::-1].to_dict(),
        "DataArray": xr.DataArray(by_code[::-1].rename_axis("area")),
        "in order": by_code,
        "reversed": by_code[::-1],
    }[form]
    best = cb.oracle(areas_of(table), truth)
    errors = best["theta"].to_numpy() - table["truth"]
    assert float(best["loss"]) == pytest.approx(errors @ errors)


def test_covariates_whose_value_labels_are_the_codes():
    covariates = pd.DataFrame({"code": range(10), "code_label": CODES[::-1], "z": range(10)})
    joined = cb.join_covariates(TABLE, covariates, area="code")
    assert joined["z"].tolist() == list(range(9, -1, -1))


def test_a_column_that_both_tables_have_reaches_the_unsampled_areas():
    joined = cb.join_covariates(TABLE[:8], TABLE[["code", "x"]], area="code")
    assert joined["x"].tolist() == TABLE["x"].tolist()


@pytest.mark.parametrize(
    "neighbours",
    [
        dict(zip(CODES, [*CODES[1:], None], strict=True)),
        {"a": CODES[:-1], "b": CODES[1:]},
        pd.DataFrame({"row": range(9), "from": range(9), "to": range(1, 10)}),
    ],
    ids=["one code each", "columns named like codes", "row numbers"],
)
def test_forms_of_a_chain_of_neighbours(neighbours):
    codes = CODES if isinstance(neighbours, dict) else list(range(10))
    areas = areas_of(TABLE.assign(code=codes))
    pairs = [(codes[i], codes[i + 1]) for i in range(9)]
    found, expected = (cb.diagnose(cb.fit(areas), neighbours=n) for n in (neighbours, pairs))
    pd.testing.assert_frame_equal(found.findings, expected.findings)


@pytest.mark.parametrize(
    ("periods", "gaps"),
    [
        (pd.date_range("2020-01-01", periods=3, freq="MS", tz="Asia/Tokyo"), [1, 1]),
        # Days 60, 182 and 121 of their years.
        (["2017-03-01", "2018-07-01", "2019-05-01"], [16, 10]),
        (["2017-03-01", "2018-07-25", "2019-05-11"], [365 + 206 - 60, 365 + 131 - 206]),
    ],
    ids=["a time zone", "months", "uneven dates"],
)
def test_dates_keep_their_spacing(periods, gaps):
    result = cb.fit(areas_of(panel_of(periods), time="t"), method="direct")
    steps = np.diff(list(record_of(result).time_positions.values()))
    assert steps[0] / steps[1] == pytest.approx(gaps[0] / gaps[1], rel=1e-4)


def test_a_renamed_area_has_its_latest_name():
    table = panel_of([2020, 2021, 2022])
    table["name"] = "Old " + table["code"]
    table.loc[[10, 21], "name"] = ["New a", "New b"]
    table = table.drop(index=20)
    result = cb.fit(areas_of(table, time="t", label="name"), method="direct")
    assert result["label"].to_numpy().tolist()[:3] == ["New a", "New b", "Old c"]


def test_sampling_fractions_stand_for_population_sizes():
    pytest.importorskip("svy")
    units = TABLE.loc[TABLE.index.repeat(5), ["code"]].assign(share=0.2)
    units["y"] = np.random.default_rng(2).normal(size=50)
    areas = cb.AreaData.from_units(
        "y ~ x", units, area="code", population=TABLE[["code", "x"]], strata="code", fpc="share"
    )
    np.testing.assert_allclose(areas.direct_se**2, 0.8 * units.groupby("code")["y"].var() / 5)


def test_a_far_more_precise_row_whose_code_starts_the_others_is_taken_for_a_total():
    codes = ["12", *(f"12{i}" for i in range(110, 350, 10))]
    table = pd.DataFrame({"code": codes, "y": 20.0 + np.arange(25) % 7, "se": [0.2] + [2.0] * 24})
    (warning,) = areas_of(table, "y ~ 1").warnings
    assert "code!=12" in warning
