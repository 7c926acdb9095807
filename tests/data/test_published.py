"""Errors, ranges, counts and codes in the forms that publishers give them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

import cbp_bayes as cb
from cbp_bayes.data.checks.outcome_range import warn_of_crossing
from cbp_bayes.data.transforms import make_scale, scale_of
from cbp_bayes.record import record_of

Z = 1.959963984540054
Y, SE = np.array([12.0, 31, 18, 44, 9, 25]), np.array([2.0, 3, 1.5, 4, 2.5, 3])
TABLE = pd.DataFrame({"area": list("abcdef"), "y": Y, "se": SE, "x": [1, 3, 2, 2, 5, 4]})
LIMITS = {"lower": "lo", "upper": "hi"}


def read(columns=None, formula="y ~ 1", **options):
    table = TABLE.assign(**columns or {})
    return cb.AreaData.from_frame(formula, table, **{"area": "area"} | options)


def estimates(areas, verb=cb.bootstrap):
    return verb(areas, draws=400, rng=1)["estimates"]


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"lo": Y - Z * SE, "hi": Y + Z * SE}, LIMITS),
        ({"lo": Y - 1.6448536 * SE, "hi": Y + 1.6448536 * SE}, LIMITS | {"limits_level": 0.9}),
        ({"c": SE / Y}, {"cv": "c"}),
        ({"c": SE / Y, "y": -Y}, {"cv": "c"}),
        ({"c": 100 * SE / Y}, {"rse": "c"}),
        ({"c": [f"±{Z * se}" for se in SE]}, {"moe": "c", "moe_level": 0.95}),
    ],
)
def test_every_form_of_error_gives_the_standard_error(columns, options):
    areas = read(columns, **options)
    np.testing.assert_allclose(areas.direct_se, SE)
    assert not areas.warnings


@pytest.mark.parametrize(
    ("forward", "back", "options"),
    [
        (np.log, np.exp, {"transform": "log"}),
        (
            lambda y: logit(y / 100),
            lambda z: 100 * expit(z),
            {"transform": "logit", "percent": True},
        ),
    ],
)
def test_lopsided_limits_are_converted_on_the_models_scale(forward, back, options):
    limits = {"lo": back(forward(Y) - Z * SE / 10), "hi": back(forward(Y) + Z * SE / 10)}
    np.testing.assert_allclose(read(limits, **LIMITS, **options).variance, (SE / 10) ** 2)
    with pytest.warns(cb.CbpWarning, match=f'transform="{options["transform"]}"'):
        read(limits, **LIMITS)


def test_a_limit_that_was_cut_off_at_a_bound_is_not_used():
    limits = {"lo": np.maximum(Y - Z * 3 * SE, 0), "hi": Y + Z * 3 * SE}
    np.testing.assert_allclose(read(limits, **LIMITS, bounds=(0, None)).direct_se, 3 * SE)


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_an_estimate_with_no_error_is_what_the_user_says():
    gap = {"se": [np.nan, *SE[1:]]}
    with pytest.raises(cb.InputError, match=r"'se' is missing.*\(a\).*missing_error"):
        read(gap, se="se")
    exact = estimates(read(gap, se="se", missing_error="exact")).sel(area="a")
    assert exact["lower"] == exact["upper"] == 12
    assert exact["note"] == "se is empty"
    unsampled, blank = read(gap, se="se", missing_error="unsampled"), {"y": [np.nan, *Y[1:]]}
    np.testing.assert_allclose(cb.fit(unsampled)["theta"], cb.fit(read(blank, se="se"))["theta"])


def test_a_flagged_number_is_used_and_hides_no_mark_on_its_error():
    with pytest.warns(cb.CbpWarning, match=r"\(a\): flagged"):
        areas = read({"y": ["12E", "31E", *Y[2:]], "se": [2, "**", *SE[2:]]}, se="se")
    assert (areas.y[0], *areas.sampled[:2]) == (12, True, False)
    assert "'12E'" in areas.notes[0]


def test_errors_that_cannot_be_errors():
    with pytest.raises(cb.InputError, match=r"moe= names column 'y'"):
        read(moe="y")
    with pytest.warns(cb.CbpWarning) as caught:
        read({"y": Y + 200, "hi": Y + 200 + Z * SE}, moe="hi")
    assert all(any(words in str(w.message) for w in caught) for words in ("scatter", "upper limit"))


COUNTS = {"k": [0, 3, 12, 4, 1, 2], "n": [9, 10, 12, 8, 5, 7]}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"lower": "se"}, "go together"),
        ({"lo": Y + 1, "hi": Y - 1}, LIMITS, "'lo' is above column 'hi'"),
        ({"lo": Y + 1, "hi": Y + 2}, LIMITS, "'y' is outside its limits"),
        ({}, {"se": "se", "limits_level": 0.9}, "limits_level= has no meaning"),
        ({}, {"se": "se", "window": 5}, "window= has no meaning without time="),
        ({}, {"se": "se", "bounds": (10, 40)}, r"outside 10 to 40 for 2 areas \(d, e\)"),
        ({}, {"se": "se", "bounds": (1, 0)}, "a lower and a higher"),
        ({}, {"se": "se", "transform": "logit"}, "percent=True"),
        (COUNTS, {"events": "k"}, "neither"),
        (COUNTS, {"events": "n", "n": "k"}, r"'k' is missing, zero.*\(a\)"),
        (COUNTS, {"events": "k", "n": "x"}, r"'k' is above column 'x'.*\(c, d\)"),
        (COUNTS, {"events": "k", "n": "n", "se": "se"}, "se= has no use"),
        ({}, {"se": "se", "covariate_se": {"x": "se"}}, "not a term"),
        ({}, {"se": "se", "covariate_se": {"x": "se"}, "formula": "y ~ log(x)"}, "plain numeric"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(cb.InputError, match=message):
        read(columns, **options)


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_covariate_errors_take_the_shape_of_the_design():
    areas = read(formula="y ~ x", se="se", covariate_moe={"x": "se"}, moe_level=0.95)
    np.testing.assert_allclose(areas.covariate_se, np.c_[np.zeros(6), SE / Z])
    assert read({"z": 0}, "y ~ x", se="se", covariate_se={"x": "z"}).covariate_se is None


@pytest.mark.parametrize("transform", ["logit", "arcsine"])
def test_percentages_are_proportions_times_100(transform):
    options = {"se": "se", "n": "n", "transform": transform}
    percent = estimates(read({"n": 200}, **options, percent=True))
    share = estimates(read({"n": 200, "y": Y / 100, "se": SE / 100}, **options))
    for name in ("theta", "lower", "upper", "rmse"):
        np.testing.assert_allclose(percent[name], 100 * share[name], rtol=1e-5)
    assert scale_of(record_of(percent)).bounds == (0, 100)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.sampled_from([None, "log", "sqrt", "logit", "arcsine"]),
    st.booleans(),
    st.sampled_from([None, (0, None), (0.1, 0.9), (0, 10)]),
    st.floats(0.15, 0.85),
    st.floats(-30, 30),
)
def test_a_scale_goes_there_and_back_within_its_range(name, percent, bounds, y, z):
    scale, y = make_scale(name, percent, bounds), np.array([y])
    np.testing.assert_allclose(scale.back(scale.forward(y)), y)
    step = (scale.forward(y + 1e-6) - scale.forward(y - 1e-6)) / 2e-6
    np.testing.assert_allclose(scale.slope(y), step, rtol=1e-5)
    assert scale.bounds[0] <= scale.back(np.array([z]))[0] <= scale.bounds[1]
    assert scale_of(scale.record) == scale


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
@pytest.mark.parametrize("verb", [cb.bootstrap, cb.integrate])
def test_a_bound_cuts_off_only_what_the_truth_cannot_be(verb):
    columns = {"y": [0, 0, 35, 120, 60, np.nan], "se": 7, "x": [0, 0.2, 1, 3, 2, -9]}
    free = estimates(read(columns, "y ~ x", se="se"), verb)
    result = verb(read(columns, "y ~ x", se="se", bounds=(0, None)), draws=400, rng=1)
    found = result["estimates"]
    assert free["upper"][-1] < 0 == result["posterior"]["theta"].min() == found["theta"].min()
    assert (found["lower"] <= np.maximum(free["lower"], 0) + 1e-9).all()
    assert (found["upper"] >= np.maximum(free["upper"], 1) - 1e-9).all()
    assert "bounds=(0, None)" in free.attrs["warnings"]
    assert "bounds=" not in found.attrs["warnings"]


def test_only_an_evident_bound_is_named():
    near_top, wide = read({"y": Y + 55}, se="se"), np.full(6, 101.0)
    with pytest.warns(cb.CbpWarning, match="percent=True"):
        warn_of_crossing(near_top, Y, wide)
    assert not warn_of_crossing(read(se="se"), Y, wide)
    assert not warn_of_crossing(read({"y": Y - 10}, se="se"), Y - 20, Y)


@pytest.mark.parametrize(("base", "top"), [("n", 1), ("exposure", np.inf)])
def test_none_and_all_get_a_real_interval(base, top):
    areas = read(COUNTS, "rate ~ 1", events="k", **{base: "n"})
    found = estimates(areas)
    np.testing.assert_allclose(areas.direct, np.divide(COUNTS["k"], COUNTS["n"]))
    assert ((found["lower"] >= 0) & (found["upper"] <= top)).all()
    assert (found["upper"] - found["lower"] > 0.1).all()


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
@pytest.mark.parametrize("base", ["n", "exposure"])
def test_rare_events_are_not_understated(base):
    rng, size = np.random.default_rng(1), np.tile([10, 20, 45], 500)
    truth = 0.02 * rng.lognormal(0, 0.4, len(size))
    table = {
        "k": rng.binomial(size, truth) if base == "n" else rng.poisson(size * truth),
        "n": size,
    }
    found = estimates(cb.AreaData.from_frame("rate ~ 1", table, events="k", **{base: "n"}))
    assert found["theta"].mean() == pytest.approx(table["k"].sum() / size.sum(), rel=0.08)
    assert np.mean((found["lower"] <= truth) & (truth <= found["upper"])) > 0.94


def test_rare_proportions_are_pointed_to_events():
    with pytest.warns(cb.CbpWarning, match="events="):
        cb.AreaData.from_arrays(np.tile([0, 0, 0.1], 5), n=10, transform="arcsine")


def test_proportions_have_effective_counts():
    p = Y / 100
    areas = read({"y": p, "n": 51, "se": np.sqrt(3 * p * (1 - p) / 50)}, se="se", n="n")
    np.testing.assert_allclose([areas.counts.size, areas.counts.events], [np.full(6, 17), 17 * p])
    assert read({"n": 51}, se="se", n="n").counts is None


def test_a_compound_code_keeps_its_parts_and_an_obvious_name():
    columns = {"county": ["001"] * 3 + ["003"] * 3, "tract": ["01", "02", "03"] * 2}
    areas = read(columns | {"NAME": [*"ABCDE", None]}, area=["county", "tract"], se="se")
    found = cb.summary(cb.fit(areas))
    assert list(found.iloc[3][["county", "tract", "label"]]) == ["003", "01", "D"]
    assert areas.area[-1] == areas.names["label"][-1] == "003_03"
    assert not read({"name": "income"}, se="se").names
    assert not read({"NAME": [*"ABCDEF"]}, se="se", label=False).names


def test_repeated_areas_name_the_columns_that_tell_them_apart():
    groups = pd.DataFrame({"year": [2019, 2019, 2020, 2020], "sex": list("FMFM"), "unit": "%"})
    table = TABLE.merge(groups, how="cross").assign(count=np.arange(24) % 19)
    with pytest.raises(cb.InputError, match=r'where="year=2019" and where="sex=F" in.*by=.*time='):
        cb.AreaData.from_frame("y ~ 1", table, area="area", se="se")
    with pytest.raises(cb.InputError, match=r"a in 2019.*differ in 'sex' \(F, M\)\."):
        cb.AreaData.from_frame("y ~ 1", table, area="area", se="se", time="year")
