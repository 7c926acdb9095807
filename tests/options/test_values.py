"""From a flag's text to its argument, and the values that a declaration refuses."""

import pytest

from cbp_bayes.errors import InputError
from cbp_bayes.options.panels import ESTIMATE, arguments, by_name, check_flags

OPTIONS = by_name(ESTIMATE)


@pytest.mark.parametrize(
    ("name", "text", "argument"),
    [
        ("bounds", "(0, None)", (0, None)),
        ("bounds", ":5", (None, 5)),
        ("covariate_se", ["x = a", "z=b"], {"x": "a", "z": "b"}),
        ("replicates", "r1, r2", ["r1", "r2"]),
        ("replicates", r"r\d{1,2}", r"r\d{1,2}"),
        ("replicate_scale", "4/80", 0.05),
        ("replicate_scale", "1,0.5", [1, 0.5]),
        ("time_order", "May, 2020; June, 2020", ["May, 2020", "June, 2020"]),
        ("error_correlation", "0.5", 0.5),
        ("error_correlation", "0.5,0.2", [0.5, 0.2]),
        ("header", "4", 4),
        ("header", "4, 5", [4, 5]),
        ("change", "2019:2023", ["2019", "2023"]),
        ("change", "last", []),
    ],
)
def test_text_becomes_an_argument(name, text, argument):
    check_flags({name: text}, OPTIONS[name])
    assert arguments({name: text}, OPTIONS[name]) == {name: argument}


@pytest.mark.parametrize(
    ("name", "text", "opening"),
    [
        ("bounds", "0", "--bounds takes LOW,HIGH"),
        ("bounds", "5,1", "--bounds must be a lower and a higher number"),
        ("covariate_se", ["x"], "give each covariate once"),
        ("covariate_se", ["x=a", "x=b"], "give each covariate once"),
        ("fay", 1.0, "--fay must be from 0 to below 1"),
        ("replicate_scale", "1/0", "--replicate-scale must be a positive number"),
        ("window", 0.5, "--window must be 1 or more"),
        ("error_correlation", "high", "--error-correlation must be a number"),
        ("header", "top", "--header must be a row's number"),
        ("header", "1,10", "--header must be a row's number"),
        ("change", "2019", "--change needs two periods"),
    ],
)
def test_a_bad_value_is_refused_under_its_flag(name, text, opening):
    with pytest.raises(InputError) as caught:
        check_flags({name: text}, OPTIONS[name])
    assert caught.value.message.for_command().startswith(opening)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("covariate_se", ["x"], "covariate_se= must be a dict .* got a list"),
        ("replicates", 80, "replicates= must be a pattern .* got a int"),
    ],
)
def test_a_bad_argument_is_refused_under_its_name(name, value, message):
    with pytest.raises(InputError, match=message):
        OPTIONS[name].refuse_bad(name, value)
