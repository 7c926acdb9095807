"""What a table of areas is refused for or warned of, in Python's words and in the command's."""

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from cbp_bayes.errors import holding_warnings

K = 12
RNG = np.random.default_rng(1)
TABLE = pd.DataFrame({"area": list("abcdefghijkl"), "y": RNG.uniform(0.1, 0.6, K), "se": 0.02})
TABLE = TABLE.assign(x=RNG.normal(size=K), x_se=0.1, n=20, events=np.arange(K))
SE = {"se": "se"}
COUNTS = {"events": "events", "n": "n"}
LIMITS = {"lower": "low", "upper": "high"}


def read(options, formula="y ~ x", **columns):
    with holding_warnings():
        return cb.AreaData.from_frame(formula, TABLE.assign(**columns), area="area", **options)


def command_wording(function, *args, **keywords):
    with pytest.raises(cb.InputError) as refusal:
        function(*args, **keywords)
    return refusal.value.message.for_command()


@pytest.mark.parametrize(
    ("options", "wording"),
    [
        ({}, "and --events; got none. Only"),
        (SE | {"var": "se"}, "got --se and --var. Only"),
        (
            {"lower": "se"},
            "--lower and --upper go together. Give both limits, or a margin as --moe",
        ),
        ({"se": "y"}, "--se names column 'y', which holds the estimates"),
        (SE | {"moe_level": 0.8}, "--moe-level has no meaning without --moe or --covariate-moe."),
        (SE | {"window": 5}, "--window has no meaning without --time."),
        (SE | {"exposure": "n"}, "--exposure needs --events"),
        (COUNTS | {"df": "n"}, "--events gives the variances itself, so --df has no use"),
        (COUNTS | {"exposure": "n"}, "and --exposure, such as person-years; got both."),
        (COUNTS | {"transform": "log"}, "the arcsine or logit scale; got --transform log."),
        (COUNTS | {"zero_variance": "exact"}, "--zero-variance is about a column of errors"),
        (COUNTS | {"missing_error": "exact"}, "--missing-error is about a column of errors"),
        ({"events": "n", "n": "n"}, "cannot be both the events and their base"),
        ({"events": "n", "exposure": "x_se", "percent": True}, "--percent is for shares of --n."),
        (SE | {"percent": True, "bounds": (200, None)}, "--bounds 200, leaves no values that --p"),
        (SE | {"covariate_se": {"x": "x"}}, "--covariate-se gives column 'x' as its own error"),
        (SE | {"covariate_moe": {"z": "x_se"}}, "--covariate-moe gives errors for 'z', which is n"),
    ],
)
def test_options_that_clash_are_named_as_flags(options, wording):
    assert wording in command_wording(read, options)


@pytest.mark.parametrize(
    ("formula", "columns", "wording"),
    [
        ("y ~ x + y", {}, "column 'y' is on both sides"),
        ("y ~ 0", {}, "the model has no terms"),
        ("y ~ x | n", {}, "must be one list of terms"),
        ("y ~ x +", {}, "cannot read the formula 'x +'"),
        ("y ~ np.nothing(x)", {}, "cannot evaluate the formula"),
        ("y ~ x", {"x": [f"0{k}" for k in range(K)]}, "leading zeros"),
        ("y ~ x", {"x": ["(2)", *map(str, range(K - 1))]}, "a number in brackets"),
        ("y ~ x + z", {"z": 2 * TABLE["x"]}, "chosen by selection, pass --select."),
    ],
)
def test_a_formula_that_cannot_be_used_is_explained(formula, columns, wording):
    assert wording in command_wording(read, SE, formula, **columns)


def test_terms_that_only_selection_can_use_are_refused_in_both_wordings():
    areas = read(SE | {"candidates": True}, "y ~ x + z", z=2 * TABLE["x"])
    assert str(areas.unfit).endswith("To choose among the terms, use cb.select.")
    assert command_wording(cb.fit, areas).endswith("To choose among the terms, use --select.")


@pytest.mark.parametrize(("term", "advised"), [("C(year)", True), ("zone", False)])
def test_only_an_unsampled_level_of_the_period_gets_advice_on_forecasts(term, advised):
    year = np.repeat([2020, 2021, 2022], 4)
    columns = {"area": list("abcd") * 3, "year": year, "zone": np.where(year < 2022, "old", "new")}
    columns["y"] = TABLE["y"].where(year < 2022)
    wording = command_wording(read, SE | {"time": "year"}, f"y ~ {term}", **columns)
    assert wording.startswith("no sampled area informs level")
    assert wording.endswith("To forecast, use the period as a number.") == advised


def logit_limits(half_width):
    odds = TABLE["y"] / (1 - TABLE["y"])
    low, high = (100 / (1 + np.exp(-sign * half_width) / odds) for sign in (-1, 1))
    return {"y": 100 * TABLE["y"], "low": low, "high": high}


@pytest.mark.parametrize(
    ("options", "columns", "wording"),
    [
        ({"se": "high"}, {"high": 1.1 * TABLE["y"]}, "If it is one, give --lower and --upper."),
        ({"cv": "n"}, {}, "--cv is a fraction. For per cent, use --rse."),
        ({"rse": "se"}, {}, "--rse is in per cent. For a fraction, use --cv."),
        ({"se": "n"}, {}, "the estimates scatter about the regression only"),
        (LIMITS, logit_limits(0.8), "To do the same, pass --transform logit and --percent."),
        (
            LIMITS | {"transform": "log"},
            {"low": TABLE["y"] - 0.09, "high": TABLE["y"] + 0.09},
            "To do the same, leave --transform out.",
        ),
        (COUNTS, {"events": [0.5, *range(K - 1)]}, "not a whole number for 1 area (a), and is"),
        (
            COUNTS | {"transform": "arcsine"},
            {"events": [0, 1] * 6},
            "only 0.5 cases of the rarer outcome, which the estimates understate on this scale. "
            "Give the counts as --events with no --transform, or use --likelihood binomial",
        ),
    ],
)
def test_doubtful_columns_get_a_warning(options, columns, wording):
    notices = read(options, **columns).notices
    assert any(wording in notice.render(command=True) for notice in notices)


def test_a_warning_can_show_areas_by_name():
    (notice,) = read(SE, y=["..", *TABLE["y"][1:]]).notices
    assert notice.message.render(names={"a": "Avon"}).startswith("1 area (Avon): no usable")


@pytest.mark.parametrize(
    ("y", "X", "message"),
    [
        (np.ones((K, 2)), None, "y must have one dimension"),
        (TABLE["y"], TABLE["area"], "X must be numeric"),
        (TABLE["y"], np.ones(3), "X must have one row for each of the 12 areas"),
        (TABLE["y"], TABLE[["x"]][::-1], "X and y have their index in different orders"),
    ],
)
def test_arrays_must_line_up(y, X, message):
    with pytest.raises(cb.InputError, match=message):
        cb.AreaData.from_arrays(y, X, se=1)


def test_categories_go_by_their_value_labels():
    zone = pd.Categorical([1, 2] * 6)
    areas = read(SE, "y ~ zone", zone=zone, zone_label=["north", "south"] * 6)
    assert areas.coef == ("Intercept", "zone[T.south]")


def test_a_files_description_of_the_outcome_is_kept():
    table = TABLE.copy()
    table.attrs["labels"] = {"y": "Poverty rate"}
    assert cb.AreaData.from_frame("y ~ x", table, se="se").record.outcome_label == "Poverty rate"
