"""Input that `select` and `fit_nested` cannot use."""

import numpy as np
import pytest

import cbp_bayes as cb
from tests.models.test_nested import ROWS, TABLE, fit
from tests.models.test_selection import build, table


def test_keep_takes_only_terms():
    with pytest.raises(cb.InputError, match=r"as in keep=\['x'\]; got 3") as refusal:
        cb.select(build("x0 + x1"), keep=[3])
    command = refusal.value.message.for_command()
    assert command == "--keep takes terms of the formula, as in --keep x; got 3."


def test_keep_takes_a_column_for_its_one_term():
    assert "exp(x3)" in cb.select(build("x0 + exp(x3)"), keep="x3").terms


def test_a_choice_is_made_once():
    with pytest.raises(cb.InputError, match="come from select already"):
        cb.select(cb.select(build("x0 + x1")).areas)


def test_some_model_must_be_possible():
    areas = build("0 + x0", table().assign(x0=0.0), candidates=True)
    with (
        pytest.warns(cb.CbpWarning, match="'x0' could not be chosen"),
        pytest.raises(cb.InputError, match="Add an intercept"),
    ):
        cb.select(areas)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"expected": "n"}, "expected= belongs to"),
        ({"design": "bernoulli", "size": None}, "needs size="),
        ({"design": "bernoulli", "expected": "too_many"}, "above the population size"),
    ],
)
def test_expected_sizes_must_suit_the_design(options, message):
    with pytest.raises(cb.InputError, match=message):
        fit(ROWS, TABLE.assign(too_many=41), draws=0, **options)


def test_realised_sizes_stand_in_for_expected_ones():
    with pytest.warns(cb.CbpWarning, match="realised sample sizes stand in"):
        realised = fit(ROWS, TABLE, design="bernoulli", draws=0)
    expected = fit(ROWS, TABLE, design="bernoulli", expected="n", draws=0)
    np.testing.assert_allclose(realised["theta"], expected["theta"])


def test_the_nested_error_model_needs_both_kinds_of_variation():
    with pytest.raises(cb.InputError, match="no variation within areas"):
        fit(ROWS.drop_duplicates("area"), TABLE)
    with pytest.raises(cb.InputError, match="1 sampled areas are too few"):
        fit(ROWS[ROWS["area"] == 3], TABLE)


def test_an_unknown_keyword_is_a_type_error():
    with pytest.raises(TypeError, match="unexpected keyword argument 'weight'"):
        fit(ROWS, TABLE, weight="x")
