"""What is refused before any group is fitted, and how a failure is kept."""

import pytest

import cbp_bayes as cb
from cbp_bayes.batch.estimate_by import Attempt
from cbp_bayes.batch.workers import check_workers
from cbp_bayes.messages import phrase
from tests.literal import six


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (0, {}, "the table has no rows"),
        (6, {"rng": 1, "random_seed": 1}, "give rng= or random_seed=, not both"),
        (6, {"keep": ["x"]}, "keep= needs select=True"),
        (6, {"population": six(), "covariates": six()}, "se=, covariates= has no meaning"),
        (6, {"drows": 5}, "has no option 'drows'. Did you mean 'draws'"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.estimate_by("y ~ x", six(year=1)[:rows], by="year", area="area", se="se", **options)


def test_a_failure_is_one_line_and_keeps_both_wordings():
    error = Attempt.failed(cb.InputError(phrase("no sizes.\n  Pass {n=}."))).error
    assert str(error) == "no sizes. Pass n=."
    assert error.for_command() == "no sizes. Pass --n."


def test_an_error_with_no_words_is_known_by_its_kind():
    def fit():
        raise MemoryError

    assert str(Attempt.of(fit).error) == "MemoryError"


def test_two_ways_to_spread_the_work_are_refused():
    with pytest.raises(cb.InputError) as caught:
        check_workers(2, object())
    assert caught.value.message.for_command() == "give --workers or --scheduler, not both."
