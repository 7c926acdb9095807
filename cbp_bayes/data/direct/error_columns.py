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
Columns = Mapping[str, pd.Series]


@dataclass(frozen=True, eq=False, kw_only=True)
class Reading:
    """Estimates and standard errors as numbers, and what became of each area."""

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


def marked(marks: Marks, kind: str, count: int) -> Mask:
    """The rows that have a mark of this kind."""
    mask = np.zeros(count, dtype=bool)
    mask[[row for row, mark in marks.items() if mark[0] == kind]] = True
    return mask


def check_range(y: Array, area: Any, name: Any, scale: Transform) -> None:
    """Refuse estimates that the outcome's range or the model's scale does not allow."""
    low, high = scale.bounds
    remedy: Text
    if scale.name == "log":
        remedy = "The log scale needs positive values: use no transform, or arcsine for shares."
        refuse(y <= 0, area, name, "zero or negative", remedy)
    if scale.name in SHARES and scale.bounds == (0, 1):
        remedy = phrase(
            "The {scale} scale is for proportions: for percentages pass "
            "{percent=True}, and divide counts by their base.",
            scale=scale.name,
        )
    elif scale.bounds == scale.domain and scale.name == "sqrt":
        remedy = "The square root needs values of 0 or more: use no transform."
    else:
        remedy = phrase("Correct these values, or the range that {percent=} or {bounds=} gives.")
    fault = f"outside {low:g} to {high:g}"
    if np.isinf(high - low):
        fault = f"below {low:g}" if np.isfinite(low) else f"above {high:g}"
    refuse((y < low) | (y > high), area, name, fault, remedy)
    if scale.name == "logit":
        low, high = scale.span
        remedy = phrase('The logit is infinite there: use {transform="arcsine"} with {n=}.')
        refuse((y == low) | (y == high), area, name, f"exactly {low:g} or {high:g}", remedy)


def error_role(columns: Columns, scale: Transform) -> str | None:
    """Which kind of error was given, or None if the sample size stands in for one."""
    if ("lower" in columns) != ("upper" in columns):
        raise InputError(
            phrase("{lower=} and {upper=} go together. Give both limits, or a margin as {moe=}.")
        )
    given = [role for role in ROLES if role in columns]
    if not given and "n" in columns and scale.name in SHARES:
        return None
    if len(given) != 1:
        got = joined(" and ", map(arg, given)) or "none"
        raise InputError(
            phrase(
                "give exactly one of {se=}, {var=}, {moe=}, {cv=}, {rse=}, {lower=} with "
                "{upper=}, and {events=}; got {got}. Only proportions on the arcsine or "
                "logit scale, and percentages, can do with {n=} alone.",
                got=got,
            )
        )
    return given[0]


def _lopsided(scale: Transform, y: Array, lower: Array, upper: Array) -> float:
    """How far the typical estimate is from the middle of its limits on a scale, from 0 to 1."""
    with np.errstate(all="ignore"):
        low, middle, high = (scale.forward(values) for values in (lower, y, upper))
        off = np.abs(high + low - 2 * middle) / (high - low)
    return float(np.median(np.where(np.isfinite(off), off, 1)))


def _suggest_scale(scale: Transform, y: Array, lower: Array, upper: Array) -> None:
    wide = upper > lower
    if wide.sum() < 3:
        return
    limits = y[wide], lower[wide], upper[wide]
    percent = scale.percent or bool(upper[wide].max() > scale.span[1])
    others = [Transform(name, percent, scale.limits) for name in ("none", "log", "logit")]
    if y[wide].min() <= 0:
        others = others[:1]
    own, off = _lopsided(scale, *limits), [_lopsided(other, *limits) for other in others]
    if own < 0.03 or min(off) > own / 3:
        return
    best = others[int(np.argmin(off))]
    if best.name == "none":
        where, advice = "original", phrase("leave {transform=} out")
    else:
        where, advice = best.name, phrase("pass {transform}", transform=arg("transform", best.name))
        if best.name == "logit" and percent and not scale.percent:
            advice += phrase(" and {percent=True}")
    warn(
        f"the limits are symmetric on the {where} scale and not on the model's, so the "
        "publisher probably worked there. To do the same, " + advice + ".",
        "data",
    )


def _half_width(scale: Transform, y: Array, lower: Array, upper: Array) -> Array:
    """Half the distance between the limits on the model's scale.

    A limit that lies on an end of the range may have been cut off there, so the other side counts
    alone. One beyond the scale's domain was a margin on the user's scale.
    """
    with np.errstate(all="ignore"):
        middle = scale.forward(y)
        below, above = middle - scale.forward(lower), scale.forward(upper) - middle
        margin = (upper - lower) / 2 * scale.slope(y)
    cut_below = (lower == scale.bounds[0]) & ((below < above) | np.isinf(below))
    cut_above = (upper == scale.bounds[1]) & ((above < below) | np.isinf(above))
    half = np.where(cut_below, above, np.where(cut_above, below, (below + above) / 2))
    return np.where(np.isfinite(half), half, margin)


def _from_limits(
    columns: Columns, values: dict[str, Array], area: Any, y: Array, scale: Transform
) -> tuple[Array, Array]:
    """Half-widths on the user's scale and on the model's."""
    lower, upper, name = values["lower"], values["upper"], columns["lower"].name
    remedy = phrase(
        "Check that {lower=} and {upper=} name the limits of this estimate, in this order."
    )
    refuse(lower > upper, area, name, f"above column {columns['upper'].name!r}", remedy)
    slack = 1e-6 * np.abs(y)
    outside = (y < lower - slack) | (y > upper + slack)
    refuse(outside, area, columns["y"].name, "outside its limits", remedy)
    half = _half_width(scale, y, lower, upper)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = scale.slope(y)
        return np.where(np.isfinite(slope), half / slope, (upper - lower) / 2), half


def _doubts(role: str, name: Any, error: Array, y: Array) -> None:
    """Warn of errors that look like upper limits, or as if they were in another unit."""
    known, y = error[error > 0], y[error > 0]
    above = role in ("se", "moe") and len(y) > 4 and ((known >= y) & (y > 0)).all()
    if above and np.ptp(known) * np.ptp(y) > 0 and np.corrcoef(known, y)[0, 1] > 0.9:
        text = phrase(
            "column {name!r} is as large as every estimate and rises with them, as an"
            " upper limit would. If it is one, give {lower=} and {upper=}.",
            name=name,
        )
    elif role == "cv" and len(known) and np.median(known) > 1:
        text = phrase(
            "column {name!r} is mostly above 1, and {cv=} is a fraction. For per cent, use {rse=}.",
            name=name,
        )
    elif role == "rse" and len(known) and known.max() < 1:
        text = phrase(
            "column {name!r} is below 1, and {rse=} is in per cent. For a fraction, use {cv=}.",
            name=name,
        )
    else:
        return
    warn(text, "data")


def _refuse_own_column(columns: Columns) -> None:
    for role in (*ROLES, "upper"):
        # A count is its own Poisson variance.
        if role in columns and role != "var" and columns[role].name == columns["y"].name:
            raise InputError(
                phrase(
                    "{role} names column {columns!r}, which holds the estimates themselves. "
                    "Name the column of their errors.",
                    role=arg(role),
                    columns=columns[role].name,
                )
            )


def report_marks(notes: dict[int, str], groups: dict[str, Mask], area: Any) -> None:
    """One warning that says what the marks did, with an example of each kind."""
    parts = [
        named_areas(area[rows]) + f": {effect} (for example, {notes[int(rows.argmax())]})."
        for effect, rows in groups.items()
        if rows.any()
    ]
    if parts:
        warn(joined(" ", [*parts, "Each has a note in the result."]), "areas")


def _merged(*found: Marks) -> dict[int, str]:
    """Each area's note. A mark on the estimate outranks one on its error, and a flag does not."""
    notes: dict[int, str] = {}
    settled: set[int] = set()
    for marks in found:
        for row, (kind, words) in marks.items():
            if row not in settled:
                notes[row] = f"{notes[row]}; {words}" if row in notes else words
            if kind != FLAGGED:
                settled.add(row)
    return notes


def read_estimates(
    area: np.ndarray,
    columns: Columns,
    scale: Transform,
    level: float = 0.9,
    missing_error: str | None = None,
) -> Reading:
    """Read the columns, which are keyed by role. `level` is that of the margins or the limits."""
    count, role = len(area), error_role(columns, scale)
    direct, y_marks = read_numbers(columns["y"], area)
    read = {key: read_numbers(columns[key], area) for key in (*ROLES, "upper") if key in columns}
    values, all_marks = {key: v[0] for key, v in read.items()}, [v[1] for v in read.values()]
    _refuse_own_column(columns)
    name = columns[role].name if role else None

    marks = {row: mark for found in all_marks for row, mark in found.items() if mark[0] != FLAGGED}
    flagged = np.any([marked(found, FLAGGED, count) for found in (y_marks, *all_marks)], axis=0)
    censored = marked(y_marks, CENSORED, count) | marked(marks, CENSORED, count)
    aside = (marked(y_marks, ABSENT, count) | marked(marks, ABSENT, count)) & ~censored
    if "n" in columns or "df" in columns:
        aside &= np.isnan(direct) | (missing_error == "unsampled")
    sampled = ~(np.isnan(direct) | censored | aside)
    exact, notes = marked(marks, EXACT, count) & sampled, _merged(y_marks, *all_marks)
    if missing_error and role:
        blank = sampled & ~exact & np.isnan(sum(values.values())) & ~marked(marks, ABSENT, count)
        for row in np.flatnonzero(blank).tolist():
            notes[row] = "; ".join(filter(None, (notes.get(row), f"{name} is empty")))
        if missing_error == "exact":
            exact |= blank
        else:
            aside, sampled = aside | blank, sampled & ~blank

    y = np.where(sampled, direct, np.nan)
    check_range(y, area, columns["y"].name, scale)
    values = {key: np.where(sampled & ~exact, v, np.nan) for key, v in values.items()}
    z = float(ndtri((1 + level) / 2))
    if role == "lower":
        se, model_se = (half / z for half in _from_limits(columns, values, area, y, scale))
        _suggest_scale(scale, y, values["lower"], values["upper"])
    else:
        error = values[role] if role else np.full(count, np.nan)
        remedy = "Correct it, or empty the estimate to treat the area as unsampled."
        refuse(error < 0, area, name, "negative", remedy)
        factor = {"moe": z, "rse": 100}.get(role or "", 1)
        se = np.sqrt(error) if role == "var" else error / factor
        se = se * np.abs(y) if role in ("cv", "rse") else se
        with np.errstate(divide="ignore", invalid="ignore"):
            model_se = np.where(se == 0, 0, se * scale.slope(y))
        _doubts(role or "", name, error, y)
    groups = {
        "no usable direct estimate, so predicted from the regression": aside,
        "censored, so set aside with no estimate": censored,
        "exact, so kept as published": exact,
        "flagged by the publisher, and used": flagged & sampled & ~exact,
    }
    report_marks(notes, groups, area)
    return Reading(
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
