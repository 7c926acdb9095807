"""Read estimates and their errors in the forms that publishers give them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.tables.numbers import Marks, read_numbers
from cbp_bayes.data.transforms import SHARES, Transform
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.cells.suppression_marks import ABSENT, CENSORED, EXACT, FLAGGED
from cbp_bayes.messages import Text, arg, counted, joined, named_areas, phrase

#: The ways to give an error. `lower` comes with `upper`.
ROLES = ("se", "var", "moe", "lower", "cv", "rse")
ERROR_COLUMNS = (*ROLES, "upper")
#: A table's columns, by role.
Columns = Mapping[str, pd.Series]

#: Another scale is suggested only from this many intervals, if their asymmetry on the model's
#: scale is at least this, and if the other scale divides it by this factor.
_FEWEST_INTERVALS = 3
_LEAST_ASYMMETRY = 0.03
_ASYMMETRY_FACTOR = 3
#: Errors pass for upper limits only if there are this many, correlated above this with the
#: estimates. Fewer, or less closely, could happen by chance.
_FEWEST_ERRORS = 5
_LIMIT_CORRELATION = 0.9


@dataclass(frozen=True)
class OutcomeOptions:
    """The arguments that say how to take a table's estimates and errors."""

    transform: str | None
    percent: bool
    bounds: Any
    zero_variance: str | None
    missing_error: str | None
    moe_level: float = 0.9
    limits_level: float = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class RawEstimates:
    """Estimates and standard errors as numbers, before their variances are settled."""

    direct: Array
    se: Array  # on the user's scale; NaN if there is none
    model_se: Array
    outcome: Any  # the columns' names, for messages
    error: Any = None  # None if the variance follows from a count
    sampled: Mask
    censored: Mask
    exact: Mask
    notes: dict[int, str] = field(default_factory=dict)


def refuse(bad: Mask, area: Any, name: Any, fault: str, remedy: Text) -> None:
    """Refuse a column that is at fault in any area."""
    if bad.any():
        raise InputError(f"column {name!r} is {fault} for {counted(area[bad])}. " + remedy)


def marked(kind: str, count: int, *columns: Marks) -> Mask:
    """Which of `count` rows have a mark of this kind in any of the columns."""
    mask = np.zeros(count, dtype=bool)
    mask[[row for marks in columns for row, mark in marks.items() if mark[0] == kind]] = True
    return mask


def normal_quantile(level: float) -> float:
    """How many standard errors make a margin of error at this level."""
    return float(ndtri((1 + level) / 2))


def on_model_scale(se: Array, y: Array, scale: Transform) -> Array:
    """Standard errors by the delta method. Zero stays zero, even where the slope is infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(se == 0, 0, se * scale.slope(y))


def check_range(y: Array, area: Any, name: Any, scale: Transform) -> None:
    """Refuse estimates that the outcome's range or the model's scale does not allow."""
    low, high = scale.bounds
    remedy: Text
    if scale.name == "log":
        refuse(y < 0, area, name, "negative", "The log scale has no such values: use no transform.")
    if scale.name in SHARES and scale.bounds == (0, 1):
        remedy = f"The {scale.name} scale is for proportions: "
        remedy += phrase("for percentages pass {percent=True}, and divide counts by their base.")
    elif scale.bounds == scale.domain and scale.name == "sqrt":
        remedy = "The square root needs values of 0 or more: use no transform."
    else:
        remedy = phrase("Correct these values, or the range that {percent=} or {bounds=} gives.")
    fault = f"outside {low:g} to {high:g}"
    if np.isinf(high - low):
        fault = f"below {low:g}" if np.isfinite(low) else f"above {high:g}"
    refuse((y < low) | (y > high), area, name, fault, remedy)


def _error_role(columns: Columns, scale: Transform) -> str | None:
    """Which kind of error was given, or None if the sample size stands in for one."""
    if ("lower" in columns) != ("upper" in columns):
        raise InputError(
            phrase("{lower=} and {upper=} go together. Give both limits, or a margin as {moe=}.")
        )
    roles = [role for role in ROLES if role in columns]
    if len(roles) == 1:
        return roles[0]
    if not roles and "n" in columns and scale.name in SHARES:
        return None
    text = phrase(
        "give exactly one of {se=}, {var=}, {moe=}, {cv=}, {rse=}, {lower=} with {upper=}, and "
        "{events=}; got {roles}. Only proportions on the arcsine or logit scale, and percentages, "
        "can do with {n=} alone.",
        roles=joined(" and ", map(arg, roles)) or "none",
    )
    raise InputError(text)


def _suggest_scale(scale: Transform, y: Array, lower: Array, upper: Array) -> None:
    """Warn if the limits are symmetric on another scale than the model's."""
    wide = upper > lower
    if wide.sum() < _FEWEST_INTERVALS:
        return
    percent = scale.percent or bool(upper[wide].max() > scale.span[1])
    names = ["none"] if y[wide].min() <= 0 else ["none", "log", "logit"]

    def asymmetry(other: Transform) -> float:
        """How far the typical estimate is from the middle of its limits, from 0 to 1."""
        with np.errstate(all="ignore"):
            low, middle, high = (other.forward(values[wide]) for values in (lower, y, upper))
            offset = np.abs(high + low - 2 * middle) / (high - low)
        return float(np.median(np.where(np.isfinite(offset), offset, 1)))

    best = min((Transform(name, percent, scale.limits) for name in names), key=asymmetry)
    current = asymmetry(scale)
    if current < _LEAST_ASYMMETRY or asymmetry(best) > current / _ASYMMETRY_FACTOR:
        return
    if best.name == "none":
        where = "original"
        advice = phrase("leave {transform=} out")
    else:
        where = best.name
        advice = "pass " + arg("transform", best.name)
    if best.name == "logit" and percent and not scale.percent:
        advice += phrase(" and {percent=True}")
    text = (
        f"the limits are symmetric on the {where} scale and not on the model's, so the "
        "publisher probably worked there. To do the same, "
    )
    warn(text + advice + ".", "data")


def _half_widths(scale: Transform, y: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Half the distance between the limits, on the user's scale and on the model's.

    A limit that lies on an end of the range may have been cut off there, so the other side counts
    alone. One beyond the scale's domain was a margin on the user's scale.
    """
    with np.errstate(all="ignore"):
        margin = (upper - lower) / 2
        slope = scale.slope(y)
        below = scale.forward(y) - scale.forward(lower)
        above = scale.forward(upper) - scale.forward(y)
        cut_below = (lower == scale.bounds[0]) & ((below < above) | np.isinf(below))
        cut_above = (upper == scale.bounds[1]) & ((above < below) | np.isinf(above))
        half = np.select([cut_below, cut_above], [above, below], (below + above) / 2)
        half = np.where(np.isfinite(half), half, margin * slope)
        return np.where(np.isfinite(slope), half / slope, margin), half


def _check_limits(columns: Columns, area: Any, y: Array, lower: Array, upper: Array) -> None:
    remedy = phrase(
        "Check that {lower=} and {upper=} name the limits of this estimate, in this order."
    )
    fault = f"above column {columns['upper'].name!r}"
    refuse(lower > upper, area, columns["lower"].name, fault, remedy)
    slack = 1e-6 * np.abs(y)  # for rounding
    outside = (y < lower - slack) | (y > upper + slack)
    refuse(outside, area, columns["y"].name, "outside its limits", remedy)


def _like_upper_limits(error: Array, y: Array) -> bool:
    if len(y) < _FEWEST_ERRORS or not ((error >= y) & (y > 0)).all():
        return False
    return bool(np.ptp(error) * np.ptp(y) > 0 and np.corrcoef(error, y)[0, 1] > _LIMIT_CORRELATION)


def _warn_of_wrong_role(role: str | None, name: Any, error: Array, y: Array) -> None:
    """Warn of errors that look like upper limits, or as if they were in another unit."""
    positive = error[error > 0]
    if role in ("se", "moe") and _like_upper_limits(positive, y[error > 0]):
        sign = phrase(
            "as large as every estimate and rises with them, as an upper limit would. "
            "If it is one, give {lower=} and {upper=}."
        )
    elif role == "cv" and len(positive) and np.median(positive) > 1:
        sign = phrase("mostly above 1, and {cv=} is a fraction. For per cent, use {rse=}.")
    elif role == "rse" and len(positive) and positive.max() < 1:
        sign = phrase("below 1, and {rse=} is in per cent. For a fraction, use {cv=}.")
    else:
        return
    warn(f"column {name!r} is " + sign, "data")


def _standard_errors(role: str | None, error: Array, y: Array, moe_level: float) -> Array:
    """One column of errors as standard errors, on the user's scale."""
    if role == "var":
        return np.sqrt(error)
    if role == "moe":
        return error / normal_quantile(moe_level)
    if role == "cv":
        return error * np.abs(y)
    if role == "rse":
        return error / 100 * np.abs(y)
    return error


def report_marks(notes: dict[int, str], groups: dict[str, Mask], area: Any) -> None:
    """Give one warning that says what the marks did, with an example of each kind."""
    parts = [
        named_areas(area[rows]) + f": {effect} (for example, {notes[int(rows.argmax())]})."
        for effect, rows in groups.items()
        if rows.any()
    ]
    if parts:
        warn(joined(" ", parts) + " Each has a note in the result.", "areas")


def notes_of(*columns: Marks) -> dict[int, str]:
    """Each area's note. A mark in one column hides those in later ones, and a flag does not."""
    notes: dict[int, str] = {}
    settled: set[int] = set()
    for marks in columns:
        for row, (kind, words) in marks.items():
            if row not in settled:
                notes[row] = f"{notes[row]}; {words}" if row in notes else words
            if kind != FLAGGED:
                settled.add(row)
    return notes


def _read_errors(columns: Columns, area: Any) -> tuple[dict[str, Array], list[Marks]]:
    """The numbers of each column of errors by its role, and the marks of each."""
    errors = {}
    marks = {}
    for role in ERROR_COLUMNS:
        if role in columns:
            errors[role], marks[role] = read_numbers(columns[role], area)
    for role in errors:
        # A count is its own Poisson variance.
        if role != "var" and columns[role].name == columns["y"].name:
            raise InputError(
                arg(role) + f" names column {columns[role].name!r}, which holds the estimates "
                "themselves. Name the column of their errors."
            )
    return errors, list(marks.values())


def _warn_of_lost_zeros(codes: np.ndarray) -> None:
    if len(codes):
        message = phrase(
            "estimates of 0 or 100% were set aside for want of an error, in {areas}. That biases "
            "all the others. To fit them, pass {n=} or {size=} and no {missing_error=}, or give "
            "them an error of 0.",
            areas=named_areas(codes),
        )
        warn(message, "data")


def read_estimates(
    area: np.ndarray, columns: Columns, scale: Transform, options: OutcomeOptions
) -> RawEstimates:
    """Read the estimates and their errors, and act on the publisher's marks."""
    count = len(area)
    role = _error_role(columns, scale)
    name = columns[role].name if role else None
    direct, y_marks = read_numbers(columns["y"], area)
    errors, by_column = _read_errors(columns, area)
    notes = notes_of(y_marks, *by_column)

    # Where both limits have a mark other than a flag, the upper one's counts.
    error_marks = {
        row: mark for marks in by_column for row, mark in marks.items() if mark[0] != FLAGGED
    }
    censored = marked(CENSORED, count, y_marks, error_marks)
    unusable = marked(ABSENT, count, y_marks, error_marks) & ~censored
    if "n" in columns or "df" in columns:
        # An estimate whose error is withheld can have that error modelled.
        unusable &= np.isnan(direct) | (options.missing_error == "unsampled")
    elif options.missing_error is None and "size" in columns:
        # So can that of a zero, which publishers often withhold.
        unusable &= ~scale.at_end(direct)
    sampled = ~(np.isnan(direct) | censored | unusable)
    exact = marked(EXACT, count, error_marks) & sampled
    if options.missing_error:
        blank = np.isnan(sum(errors.values())) & ~marked(ABSENT, count, error_marks)
        blank &= sampled & ~exact
        for row in np.flatnonzero(blank).tolist():
            notes[row] = "; ".join(filter(None, (notes.get(row), f"{name} is empty")))
        if options.missing_error == "exact":
            exact |= blank
        else:
            unusable |= blank
            sampled &= ~blank

    _warn_of_lost_zeros(area[unusable & scale.at_end(direct)])

    y = np.where(sampled, direct, np.nan)
    check_range(y, area, columns["y"].name, scale)
    errors = {key: np.where(sampled & ~exact, values, np.nan) for key, values in errors.items()}
    if role == "lower":
        _check_limits(columns, area, y, **errors)
        z = normal_quantile(options.limits_level)
        se, model_se = (half / z for half in _half_widths(scale, y, **errors))
        _suggest_scale(scale, y, **errors)
    else:
        error = errors[role] if role else np.full(count, np.nan)
        remedy = "Correct it, or empty the estimate to treat the area as unsampled."
        refuse(error < 0, area, name, "negative", remedy)
        se = _standard_errors(role, error, y, options.moe_level)
        model_se = on_model_scale(se, y, scale)
        _warn_of_wrong_role(role, name, error, y)
    flagged = marked(FLAGGED, count, y_marks, *by_column)
    groups = {
        "no usable direct estimate, so predicted from the regression": unusable,
        "censored, so set aside with no estimate": censored,
        "exact, so kept as published": exact,
        "flagged by the publisher, and used": flagged & sampled & ~exact,
    }
    report_marks(notes, groups, area)
    return RawEstimates(
        direct=np.where(censored, np.nan, direct),
        se=np.where(exact, 0, se),
        model_se=np.where(exact, 0, model_se),
        outcome=columns["y"].name,
        error=name,
        sampled=sampled,
        censored=censored,
        exact=exact,
        notes=notes,
    )
