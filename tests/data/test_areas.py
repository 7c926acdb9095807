import numpy as np
import pandas as pd
import polars as pl
import pytest

import cbp_bayes as cb
from tests.literal import six

UNITS = pd.DataFrame(
    {
        "area": list("aaabbbbcc"),
        "y": [3, 5, 10, 2, 4, 4, 9, 7, 12],
        "w": [1, 2, 4, 3, 3, 1, 2, 5, 2],
    }
)
POPULATION = pd.DataFrame({"area": list("dcba"), "N": [5, 8, 20, 10]})


def test_se_var_and_moe_agree():
    table = six().assign(var=lambda t: t["se"] ** 2, moe=lambda t: 1.6448536 * t["se"])
    for role in ("se", "var", "moe"):
        np.testing.assert_allclose(
            cb.AreaData.from_frame("y ~ x", table, **{role: role}).variance, table["var"]
        )


def test_polars_arrays_and_pandas_agree():
    table = six()
    expected = cb.fit(cb.AreaData.from_frame("y ~ x", table, area="area", se="se"))
    assert cb.fit(
        cb.AreaData.from_frame("y ~ x", pl.from_pandas(table), area="area", se="se")
    ).equals(expected)
    arrays = cb.AreaData.from_arrays(table["y"], np.c_[np.ones(6), table["x"]], se=table["se"])
    np.testing.assert_allclose(cb.fit(arrays)["theta"], expected["theta"])


def test_the_data_cannot_change_afterwards():
    y = np.arange(6.0)
    areas = cb.AreaData.from_arrays(y, se=1)
    y[0] = 99
    assert areas.y[0] == 0
    with pytest.raises(ValueError, match="read-only"):
        areas.y[0] = 1


# survey 4.1-1: svyby(~y, ~area, svydesign(~1, strata = ~area, weights = ~w, fpc = ~N), svymean),
# and the same without fpc and without weights.
@pytest.mark.parametrize(
    ("options", "mean", "se"),
    [
        (
            {"weights": "w", "size": "N"},
            [7.57142857, 4.44444444, 8.42857143],
            [1.74262294, 1.35180018, 1.76739878],
        ),
        (
            {"weights": "w"},
            [7.57142857, 4.44444444, 8.42857143],
            [2.08283279, 1.51135854, 2.04081633],
        ),
        ({"size": "N"}, [6.0, 4.75, 9.5], [1.74164673, 1.33541504, 2.16506351]),
    ],
)
def test_direct_estimates_match_r_survey(options, mean, se):
    areas = cb.AreaData.from_units("y ~ 1", UNITS, area="area", population=POPULATION, **options)
    assert list(areas.area) == list("dcba")
    np.testing.assert_allclose(areas.direct[::-1], [*mean, np.nan])
    np.testing.assert_allclose(areas.direct_se[::-1], [*se, np.nan])
    np.testing.assert_array_equal(areas.df[1:], [1, 3, 2])


def test_an_area_sampled_in_full_is_exact():
    population = POPULATION.assign(N=[5, 2, 20, 10])
    areas = cb.AreaData.from_units("y ~ 1", UNITS, area="area", population=population, size="N")
    assert cb.fit(areas)["theta"].sel(area="c") == 9.5


def test_marks_are_interpreted_and_noted():
    table = pd.DataFrame(
        [
            ("plain1", 10, 1), ("plain2", 14, 2), ("plain3", 9, 1), ("few", "-", "**"),
            ("controlled", 12, "*****"), ("top", "250,000+", "***"), ("none", "(X)", "(X)"),
            ("api", -666666666, -222222222), ("api exact", 11, -555555555),
        ],
        columns=["area", "y", "moe"],
    )  # fmt: skip
    with pytest.warns(cb.CbpWarning, match=r"1 area \(top\): censored"):
        areas = cb.AreaData.from_frame("y ~ 1", table, area="area", moe="moe")
    found = cb.summary(cb.bootstrap(areas, rng=1))
    assert found.loc["top", ["theta", "lower", "synthetic"]].isna().all()
    assert list(found.loc[["controlled", "api exact"], "upper"]) == [12, 11]
    assert (found.loc[["few", "none", "api"], "shrinkage"] == 1).all()
    assert list(found["note"] != "") == [False] * 3 + [True] * 6


def test_covariates_join_by_code():
    covariates = pd.DataFrame({"area": ["g", "f", "e", "d", "c ", "b"], "z": [7, 6, 5, 4, 3, 2]})
    with pytest.raises(cb.InputError, match=r"1 area \(a\).*1 code \(g\)"):
        cb.join_covariates(six(), covariates, area="area")
    with pytest.warns(cb.CbpWarning, match=r"\(g\) with no sample"):
        joined = cb.join_covariates(six()[1:], covariates, area="area")
    areas = cb.AreaData.from_frame("y ~ z", joined, area="area", se="se")
    assert list(zip(areas.area, areas.X[:, 1], areas.sampled, strict=True))[1::4] == [
        ("c", 3, True),
        ("g", 7, False),
    ]


def test_bundled_data_are_credited_and_agree():
    schools, population = cb.datasets.schools(), cb.datasets.school_population()
    assert (len(cb.datasets.milk()), len(schools), schools["n"].sum()) == (43, 57, 200)
    assert "California" in schools.attrs["source"]
    np.testing.assert_allclose(
        population.groupby("area")["y"].mean()[schools["area"]], schools["truth"]
    )
