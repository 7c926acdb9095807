"""The options of `AreaData`.

A function `_parse_*` turns a flag's text into the argument, and `_check_*` refuses a bad argument.
"""

from collections.abc import Collection, Mapping
from fractions import Fraction
from math import inf
from numbers import Real
from typing import Any

from cbp_bayes.errors import InputError, check_probability, check_switch
from cbp_bayes.messages import arg
from cbp_bayes.options.declaration import Option


def one_or_many(values: list[Any]) -> Any:
    """The list, or its value if it has only one."""
    return values[0] if len(values) == 1 else values


def must_be(name: str, wanted: str, got: str) -> InputError:
    """The error for an argument that is not what is wanted."""
    return InputError(arg(name) + f" must be {wanted}; got {got}.")


def _parse_bounds(text: str) -> tuple[float | None, float | None]:
    ends = [end.strip() for end in text.strip("()[] ").replace(":", ",").split(",")]
    try:
        low, high = (None if end.casefold() in ("", "none") else float(end) for end in ends)
    except ValueError:
        raise InputError(
            arg("bounds")
            + f" takes LOW,HIGH, such as '0,10', or '0,' for no upper end; got {text!r}."
        ) from None
    return low, high


def _check_bounds(name: str, value: Any) -> None:
    pair = list(value) if isinstance(value, Collection) and getattr(value, "ndim", 1) > 0 else []
    ends = [end for end in pair if end is not None]
    numeric = all(isinstance(end, Real) and end == end for end in ends)  # NaN differs from itself
    if len(pair) != 2 or not numeric or (len(ends) == 2 and ends[0] >= ends[1]):
        wanted = (
            "a lower and a higher number, with None for an open end, as in (0, 10) or (0, None)"
        )
        raise must_be(name, wanted, repr(value))


def _parse_pairs(items: list[str]) -> dict[str, str]:
    pairs = [item.partition("=") for item in items]
    columns = {covariate.strip(): column.strip() for covariate, _, column in pairs}
    if not all([*columns, *columns.values()]) or len(columns) < len(pairs):
        raise InputError(
            f"give each covariate once, with its column of errors, as 'x=x_se'; got {items!r}."
        )
    return columns


def _check_pairs(name: str, value: Any) -> None:
    if not isinstance(value, Mapping) or not all(
        isinstance(text, str) for pair in value.items() for text in pair
    ):
        wanted = "a dict from each covariate to its column of errors, as in {'x': 'x_se'}"
        raise must_be(name, wanted, f"a {type(value).__name__}")


def _covariate_errors(name: str, help: str) -> Option:
    return Option(name, "X=COL", help, check=_check_pairs, parse=_parse_pairs, repeated=True)


def _parse_names(text: str) -> str | list[str]:
    """A list of names or a pattern. A comma in a pattern's braces separates nothing."""
    is_list = "," in text and "{" not in text
    return [name.strip() for name in text.split(",")] if is_list else text


def _check_names(name: str, value: Any) -> None:
    if not isinstance(value, Collection) or getattr(value, "ndim", 1) != 1:
        raise must_be(name, "a pattern or a list of column names", f"a {type(value).__name__}")


def _check_fay(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise must_be(name, "from 0 to below 1, such as 0.5", repr(value))


def _parse_scales(text: str) -> Any:
    """Numbers or fractions, such as 4/80. Other text is left for the check to refuse."""
    try:
        return one_or_many([float(Fraction(part)) for part in text.split(",")])
    except (ValueError, ZeroDivisionError):
        return text


def _check_scales(name: str, value: Any) -> None:
    scales = [value] if isinstance(value, Real) else value
    if not isinstance(scales, Collection) or not (
        all(isinstance(scale, Real) and 0 <= float(scale) < inf for scale in scales) and any(scales)
    ):
        raise must_be(name, "a positive number, or one for each replicate", f"{value!r:.80}")


def _check_window(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 1 <= float(value) < inf:
        raise must_be(name, "1 or more, such as 5 for five-year estimates", repr(value))


def _parse_periods(text: str) -> list[str]:
    """Labels between commas, or between semicolons if the labels hold commas."""
    return [label.strip() for label in text.split(";" if ";" in text else ",")]


def _parse_correlations(text: str) -> Any:
    try:
        return one_or_many([float(part) for part in text.split(",")])
    except ValueError:
        wanted = "a number, or one for each lag as in 0.5,0.2"
        raise must_be("error_correlation", wanted, repr(text)) from None


_SCALES = ("log", "logit", "arcsine", "sqrt")

AREA = Option("area", "COL", "Area codes.", required=True)
#: For any table.
OUTCOME = (
    Option("formula", "F", "Estimates and covariates: 'y ~ x + C(zone)'.", required=True),
    AREA,
    Option("label", "COL", "Area names. An obvious column is used unasked."),
    Option("transform", "NAME", "log, logit, arcsine or sqrt.", choices=_SCALES),
    Option("percent", None, "The outcome is a percentage, from 0 to 100.", check=check_switch),
    Option(
        "bounds", "LOW,HIGH", "The outcome's range; '0,' has no upper end.",
        check=_check_bounds, parse=_parse_bounds,
    ),
    Option("size", "COL", "Each area's population. It stands in for --n, if there is none."),
    _covariate_errors("covariate_se", "A covariate's standard errors. May be repeated."),
    _covariate_errors("covariate_moe", "A covariate's margins of error. May be repeated."),
    Option("moe_level", "P", "Level of the margins (0.9).", float, check=check_probability),
)  # fmt: skip

#: For a table with one row for each area.
ERRORS = (
    Option("se", "COL", "Standard errors."),
    Option("var", "COL", "Sampling variances."),
    Option("moe", "COL", "Margins of error."),
    Option("lower", "COL", "Lower confidence limits."),
    Option("upper", "COL", "Upper confidence limits."),
    Option("limits_level", "P", "Level of the limits (0.95).", float, check=check_probability),
    Option("cv", "COL", "Standard errors as a fraction of the estimate."),
    Option("rse", "COL", "Standard errors in per cent of the estimate."),
    Option("n", "COL", "Sample sizes, to model the variances; or the events' trials."),
    Option("df", "COL", "The variances' degrees of freedom."),
    Option("events", "COL", "Counts, with --n or --exposure."),
    Option("exposure", "COL", "Person-years or expected counts behind the events."),
    Option("zero_variance", "exact", "Zero errors are census counts.", choices=("exact",)),
    Option(
        "missing_error", "WHAT", "An estimate with no error is exact, or unsampled.",
        choices=("unsampled", "exact"),
    ),
)  # fmt: skip

#: For a table with one row for each respondent.
DESIGN = (
    Option("weights", "COL", "With --population: survey weights."),
    Option("strata", "COL", "The design's strata."),
    Option(
        "psu", "COL", "Its clusters. Repeat it for each stage.", parse=one_or_many, repeated=True
    ),
    Option(
        "fpc", "COL", "Sampling units in the population, for each stage.",
        parse=one_or_many, repeated=True,
    ),
    Option(
        "lonely_psu", "RULE",
        "For strata with one PSU: adjust (default), average, remove or certainty.",
        choices=("adjust", "average", "remove", "certainty"),
    ),
    Option(
        "replicates", "PATTERN", "Replicate weights, as in 'PWGTP[0-9]+' or 'r1,r2,r3'.",
        check=_check_names, parse=_parse_names,
    ),
    Option(
        "replicate_method", "NAME", "jk1, jkn, brr, fay, bootstrap or acs.",
        choices=("jk1", "jkn", "brr", "fay", "bootstrap", "acs"),
    ),
    Option("fay", "RHO", "Fay's coefficient.", float, check=_check_fay),
    Option(
        "replicate_scale", "C", "Multiplies each squared deviation; or C1,C2,... by replicate.",
        check=_check_scales, parse=_parse_scales,
    ),
    Option(
        "replicate_centre", "NAME", "Deviations are from the replicates' mean or the estimate.",
        choices=("mean", "estimate"),
    ),
    Option(
        "replicate_factors", None, "The replicates multiply the main weight.", check=check_switch
    ),
)  # fmt: skip

#: For a table with several periods.
PANEL = (
    Option("time", "COL", "Periods, to borrow strength over time."),
    Option("time_order", "A,B,C", "The periods from first to last.", parse=_parse_periods),
    Option(
        "window", "N", "Years, quarters, months or else steps that each estimate pools.", float,
        check=_check_window,
    ),
    Option(
        "error_correlation", "R", "Of sampling errors one step apart, or R1,R2,... by lag.",
        parse=_parse_correlations,
    ),
)  # fmt: skip
