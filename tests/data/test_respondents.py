"""Matching respondents to areas, and the rarer forms of a survey's design."""

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from cbp_bayes.data.rows import RowOptions
from cbp_bayes.data.surveys.units import match_respondents, unit_design
from cbp_bayes.errors import holding_warnings

RNG = np.random.default_rng(1)
PSU = np.repeat(np.arange(12), 4)
UNITS = pd.DataFrame({"area": PSU % 4, "stratum": PSU // 2, "psu": PSU, "w": 2.0, "N": 30})
UNITS = UNITS.assign(y=RNG.normal(size=48), x=RNG.normal(size=48), year=[2020, 2021] * 24)
# A jackknife that drops one PSU at a time.
UNITS = UNITS.join(pd.DataFrame(2 * 12 / 11 * (PSU[:, None] != np.arange(12))).add_prefix("r"))
POPULATION = pd.DataFrame({"area": range(4), "x": [0.1, 0.4, -0.2, 0.3], "size": 5})
JK1 = {"weights": "w", "replicates": "r", "replicate_method": "jk1"}


def read(options, population=POPULATION, **columns):
    if "replicates" in options or "psu" in options:
        pytest.importorskip("svy")
    units = UNITS.assign(**columns)
    with holding_warnings():
        return cb.AreaData.from_units("y ~ 1", units, area="area", population=population, **options)


@pytest.mark.parametrize(
    ("options", "columns", "wording"),
    [
        ({"domain": [1, 0]}, {}, "domain= must hold True or False for each of the 48"),
        ({"domain": [False] * 48}, {}, "the table of respondents has no rows"),
        ({"weights": "w"}, {"w": 0}, "no respondent has both an answer in 'y' and a weight"),
        ({"size": "size"}, {}, "'size' is missing or below the sample size for 4 areas"),
        ({"time": "year"}, {"year": [None, *UNITS["year"][1:]]}, "no period in 1 data row (1)"),
        ({"label": "nom"}, {}, "like the population table, has no column 'nom'"),
        ({"psu": "psu", "fpc": ["N"] * 3}, {}, "--fpc names 3 columns, one for each stage, and"),
        (JK1 | {"replicates": "r(1"}, {}, "--replicates 'r(1' matches no column"),
        (JK1 | {"replicates": ["r1"]}, {}, "two or more different columns; got 1 column (r1)"),
        (JK1 | {"replicates": ["r1", "area"]}, {}, "column 'area', which is given as --area."),
        (JK1 | {"replicate_factors": True}, {"w": 1}, "Leave --replicate-factors out if they"),
        (JK1 | {"replicate_scale": [1, 2]}, {}, "one for each of the 12 replicates; got 2."),
        (JK1 | {"fay": 0.5}, {}, "--fay goes with --replicate-method fay"),
        (JK1 | {"fpc": "N", "replicate_scale": 1}, {"N": 99}, "--fpc applies only to jackknife"),
        (JK1 | {"strata": "stratum", "fpc": "N"}, {}, "needs --replicate-method jkn."),
        (JK1 | {"psu": "psu", "fpc": ["N", "N"]}, {}, "--fpc for a second stage has no meaning"),
        (JK1 | {"psu": "psu", "lonely_psu": "remove"}, {}, "--lonely-psu has no meaning with --r"),
        (
            JK1 | {"replicate_method": "jkn"},
            {"r0": UNITS["r0"] * RNG.uniform(0.9, 1.1, 48)},
            "the weights in column 'r0' do not show the size of its stratum",
        ),
    ],
)
def test_refusals_name_the_flags(options, columns, wording):
    with pytest.raises(cb.InputError) as refusal:
        read(options, **columns)
    assert wording in refusal.value.message.for_command()


def test_a_population_with_periods_needs_every_sampled_cell():
    population = pd.concat([POPULATION.assign(year=2020), POPULATION[1:].assign(year=2021)])
    with pytest.raises(cb.InputError, match=r"has no row for 1 cell \(0 in 2021\)"):
        read({"time": "year"}, population)


def test_names_can_come_from_the_respondents():
    areas = read({"label": "county"}, county=np.array(list("ABCD"))[UNITS["area"]])
    assert list(areas.names["label"]) == list("ABCD")


def test_a_replicate_that_empties_an_area_is_dropped_for_it():
    # Area 0 lies within the first PSU, so every other replicate leaves its mean as it is.
    areas = read(JK1, area=np.where(PSU == 0, 0, 1 + PSU % 3))
    assert areas.direct_se[0] == 0
    assert (areas.direct_se[1:] > 0).all()


def test_replicates_may_be_written_as_text():
    as_text = read(JK1, r0=UNITS["r0"].astype(str))
    np.testing.assert_allclose(as_text.direct_se, read(JK1).direct_se)


def design(terms):
    return unit_design(match_respondents(f"y ~ {terms}", UNITS, POPULATION, RowOptions("area")))


def test_a_rescaled_terms_population_mean_follows_from_the_plain_one():
    wanted = (POPULATION["x"] - UNITS["x"].mean()) / UNITS["x"].std()
    np.testing.assert_allclose(design("scale(x)")[1][:, 1], wanted)


def test_any_other_term_needs_its_own_population_mean():
    with pytest.raises(cb.InputError, match=r"needs a column 'exp\(x\)' with each area's"):
        design("exp(x)")
