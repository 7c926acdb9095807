"""The correlation of an area's sampling errors between periods, from the options or the labels."""

from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.time.overlap import (
    seem_to_overlap,
    shared_years,
    window_of_labels,
    years_covered,
)
from cbp_bayes.data.time.periods import read_timeline
from cbp_bayes.errors import InputError, warn
from cbp_bayes.messages import Message, arg, listing, phrase

#: A correlation matrix with an eigenvalue below this is singular, or nearly so.
_LEAST_EIGENVALUE = 1e-6
#: A window within this share of the labels' own agrees with them, as it may have been rounded.
_WINDOW_TOLERANCE = 0.05


def _stated_correlation(given: Any, lags: Array) -> Array:
    """From one number that decays with the lag, from one for each lag, or from a whole matrix."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not values.size or not (np.abs(values) <= 1).all():
        raise InputError(
            arg("error_correlation") + f" must hold numbers from -1 to 1; got {given!r}."
        )
    if values.ndim == 0:
        if values < 0 and (lags % 1).any():
            raise InputError(
                phrase("{error_correlation=} cannot be negative at these uneven steps.")
            )
        return values**lags
    if values.ndim == 1:
        return np.interp(lags, np.arange(len(values) + 2), [1, *values, 0])
    if values.shape != lags.shape or not np.allclose(values.diagonal(), 1):
        raise InputError(
            phrase("as a matrix, {error_correlation=} must be ")
            + f"{len(lags)} by {len(lags)}, with the "
            "periods in order and ones on its diagonal."
        )
    if not np.allclose(values, values.T):
        raise InputError(phrase("as a matrix, {error_correlation=} must be symmetric."))
    return (values + values.T) / 2


def _window_times(names: list[str], positions: Array) -> Array:
    """The periods' times in a window's units: the calendar's, if the labels are dated."""
    if years := years_covered(names):
        return np.mean(years, axis=0)
    line = read_timeline(names)
    if line and line.unit != "period" and (np.diff(line.positions) > 0).all():
        return line.positions
    return positions


def _as_option(window: float) -> Message:
    return arg("window", int(window) if window % 1 == 0 else round(window, 2))


def _warn_of_unread_overlap(names: list[str], times: Array) -> None:
    """Name the window if the labels give it. Otherwise no one window may be right."""
    if window := window_of_labels(names, times):
        remedy = phrase("pass {window}, in the units of {time_order=}", window=_as_option(window))
    else:
        remedy = phrase(
            "pass {error_correlation=} or, if the periods are evenly spaced, set {window=} to the "
            "number of steps that each estimate pools"
        )
    message = phrase(
        "periods such as {first} seem to overlap, but their sampling errors are taken to be "
        "independent. If they share respondents, {remedy}.",
        first=names[0],
        remedy=remedy,
    )
    warn(message, "coverage")


def _check_window(names: list[str], times: Array, window: float) -> None:
    """Warn if overlapping labels imply another window, as when it was meant in other units."""
    implied: float | None
    if years := years_covered(names):
        separate = window == 1  # That is how to say that these spans share no respondents.
        overlap = np.triu(shared_years(*years), 1).any()
        lengths = np.unique(years[1] - years[0] + 1)
        implied = lengths[0] if overlap and len(lengths) == 1 and not separate else None
    else:
        implied = window_of_labels(names, times)
    if implied is None or abs(window / implied - 1) < _WINDOW_TOLERANCE:
        return
    message = phrase(
        "{given} does not match periods such as {first}. For these labels it counts {unit}, so "
        "each estimate pools about {implied}. Pass that, or {separate} for separate samples.",
        separate=arg("error_correlation", 0),
        given=_as_option(window),
        first=names[0],
        unit=phrase("years") if years else phrase("the steps of {time_order=}"),
        implied=f"{implied:.3g}",
    )
    warn(message, "coverage")


def _overlap_of_labels(names: list[str], positions: Array) -> Array | None:
    """The correlations that labels such as 2015-2019 imply, with a warning, if any overlap."""
    years = years_covered(names)
    if years is None:
        if seem_to_overlap(names):
            _warn_of_unread_overlap(names, _window_times(names, positions))
        return None
    matrix = shared_years(*years)
    overlapping = np.flatnonzero(np.triu(matrix, 1).any(axis=1))
    if not len(overlapping):
        return None
    if np.linalg.eigvalsh(matrix)[0] < _LEAST_EIGENVALUE:
        raise InputError(
            f"some of the periods ({listing(names)}) are made up of the others' years. "
            + phrase("Keep spans of one length, or give {error_correlation=}.")
        )
    lengths = np.unique(years[1] - years[0] + 1)
    if len(lengths) == 1:
        rule = phrase("as with {assumed}", assumed=arg("window", int(lengths[0])))
        remedy = arg("window", 1)
    else:
        rule = phrase("by the years that they share")
        remedy = arg("error_correlation", 0)
    message = phrase(
        "periods such as {first} overlap, so their sampling errors are taken to be correlated, "
        "{rule}. Pass {remedy} if the samples are separate.",
        first=names[overlapping[0]],
        rule=rule,
        remedy=remedy,
    )
    warn(message, "data")
    return matrix


def correlation_of_errors(
    names: list[str], positions: Array, lags: Array, window: float | None, given: Any
) -> Array | None:
    """The errors' correlations between periods, which are in order, if options or labels say."""
    if window is not None and given is not None:
        raise InputError(phrase("give {window=} or {error_correlation=}, not both."))
    if given is not None:
        matrix = _stated_correlation(given, lags)
    elif window is not None:
        times = _window_times(names, positions)
        _check_window(names, times, window)
        matrix = np.maximum(1 - np.abs(times[:, None] - times) / window, 0)
    else:
        return _overlap_of_labels(names, positions)
    if np.linalg.eigvalsh(matrix)[0] < _LEAST_EIGENVALUE:
        raise InputError(
            phrase(
                "no sampling errors can have the correlations that {option} gives. Lower them, or "
                "give {error_correlation=} as one number below 1, which then fades with the lag.",
                option=arg("window" if given is None else "error_correlation"),
            )
        )
    return matrix
