"""Rates that come from counts: events in n trials, or in an exposure."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.direct.error_columns import (
    ROLES,
    Columns,
    Reading,
    check_range,
    marked,
    refuse,
    report_marks,
)
from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.data.transforms import Transform
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.cells.suppression_marks import ABSENT, CENSORED, FLAGGED
from cbp_bayes.messages import Text, arg, named_areas, phrase

#: The scales for each column of sizes. The first makes the variance the same at every rate.
SCALES = {"n": ("arcsine", "logit"), "exposure": ("sqrt", "log")}


@dataclass(frozen=True)
class Counts:
    """The events behind a rate. Under a survey design they are effective counts, so not whole."""

    kind: str  # "binomial" or "poisson"
    events: Array  # NaN if unsampled
    size: Array  # trials or exposure
    added: Array | None = None  # to each count before its root was taken

    def root(self, successes: Array | float, trials: Array | float) -> Array:
        """The arcsine or the square root of the rate, after adding to each count."""
        if self.kind == "poisson":
            return np.sqrt(np.maximum(self.events + successes, 0) / self.size)
        return np.arcsin(np.sqrt(np.clip((self.events + successes) / (self.size + trials), 0, 1)))

    @property
    def rate(self) -> float:
        """Of all areas together."""
        return float(np.nansum(self.events) / (np.nansum(self.size) or 1))

    def variance(self, transform: str) -> Array:
        """The sampling variance of the rate on one of `SCALES`."""
        if transform in ("arcsine", "sqrt"):
            return 1 / (4 * self.size)
        return 1 / self.events + (1 / (self.size - self.events) if transform == "logit" else 0)


def count_transform(given: Any, transform: str | None, percent: bool) -> str | None:
    """The scale for these roles of columns: the user's, or the one that suits a count."""
    errors = [role for role in (*ROLES, "upper") if role in given]
    if "events" not in given:
        if "exposure" in given:
            raise InputError(phrase("{exposure=} needs {events=}, the column of counts. Add it."))
        return transform or ("arcsine" if percent and "n" in given and not errors else None)
    if clash := [role for role in (*errors, "df") if role in given]:
        raise InputError(
            phrase(
                "{events=} gives the variances itself, so {clash} has no use. Leave one out.",
                clash=arg(clash[0]),
            )
        )
    if len(sizes := [role for role in SCALES if role in given]) != 1:
        raise InputError(
            phrase(
                "{events=} needs exactly one of {n=}, the number of trials, and "
                "{exposure=}, such as person-years; got {both}.",
                both="both" if sizes else "neither",
            )
        )
    if percent and sizes == ["exposure"]:
        raise InputError(
            phrase(
                "{percent=True} is for shares of {n=}. For a rate per 100, give "
                "{exposure=} in hundreds."
            )
        )
    allowed = SCALES[sizes[0]]
    if transform not in (None, *allowed):
        raise InputError(
            phrase(
                "{events=} with {sizes} is fitted on the {scales} scale; got {transform}."
                " Leave it out.",
                sizes=arg(sizes[0]),
                scales=" or ".join(allowed),
                transform=arg("transform", transform),
            )
        )
    return transform or allowed[0]


def read_counts(area: np.ndarray, columns: Columns, scale: Transform) -> tuple[Reading, Counts]:
    """The rate that the events give. An area with no count, or with no trials, is unsampled."""
    binomial = "n" in columns
    name, sizes = columns["events"].name, columns["n" if binomial else "exposure"]
    if name == sizes.name:
        raise InputError(f"column {name!r} cannot be both the events and their base. Name two.")
    (events, marks), size = read_numbers(columns["events"], area), read_numbers(sizes, area)[0]
    refuse(events < 0, area, name, "negative", "Correct it, or empty it if there is no count.")
    sampled = ~np.isnan(events) & ~((events == 0) & (size == 0))
    remedy: Text = "Correct it, or empty the events if the area has no sample."
    refuse(sampled & ~(size > 0), area, sizes.name, "missing, zero or negative", remedy)
    if binomial:
        remedy = phrase(
            "{n=} is the number of trials. For person-years or expected counts, use {exposure=}."
        )
        refuse(sampled & (events > size), area, name, f"above column {sizes.name!r}", remedy)
    if scale.name in ("log", "logit"):
        ends = sampled & ((events == 0) | (binomial & (events == size)))
        remedy = phrase("The {scale} is infinite there: leave {transform=} out.", scale=scale.name)
        refuse(ends, area, name, "zero, or all of the trials," if binomial else "zero", remedy)
    counts = Counts(
        "binomial" if binomial else "poisson",
        np.where(sampled, events, np.nan),
        np.where(sampled, size, np.nan),
    )
    rate = counts.events / counts.size
    se = np.sqrt(rate * (1 - rate if binomial else 1) / counts.size)
    if binomial:
        low, high = scale.span
        rate, se = low + (high - low) * rate, (high - low) * se
    check_range(rate, area, f"{name} / {sizes.name}", scale)
    notes, censored = (
        {row: mark[1] for row, mark in marks.items()},
        marked(marks, CENSORED, len(se)),
    )
    groups = {
        "no count, so predicted from the regression": marked(marks, ABSENT, len(se)),
        "censored, so set aside with no estimate": censored,
        "flagged by the publisher, and used": marked(marks, FLAGGED, len(se)),
    }
    report_marks(notes, groups, area)
    if (broken := sampled & (np.abs(events - np.round(events)) > 1e-6)).any():
        text = (
            f"column {name!r} is not a whole number for "
            + named_areas(area[broken])
            + ", and is taken as "
            "an effective count. A rate or a weighted total would give wrong errors."
        )
        warn(text, "data")
    reading = Reading(
        direct=rate,
        se=se,
        model_se=np.sqrt(counts.variance(scale.name)),
        outcome=name,
        sampled=sampled,
        censored=censored,
        exact=np.zeros(len(se), dtype=bool),
        notes=notes,
    )
    return reading, counts


def design_effect(share: Array, se: Array, n: Array) -> float:
    """Pooled ratio of the survey's variances to a simple random sample's, and at least 1."""
    usable = (se > 0) & (share > 0) & (share < 1) & (n > 1)
    if not usable.any():
        return 1.0
    share, se, n = share[usable], se[usable], n[usable]
    return max(1.0, float(np.sum(se**2 * (n - 1) ** 2) / np.sum(share * (1 - share) * (n - 1))))


def effective_counts(reading: Reading, scale: Transform, n: Array) -> Counts | None:
    """The counts that would give these proportions their precision, if they are proportions."""
    share = np.where(reading.sampled, scale.share(reading.direct), np.nan)
    if ((share < 0) | (share > 1)).any():
        return None
    effect = design_effect(share, reading.se / (scale.span[1] - scale.span[0]), n)
    size = np.where(reading.sampled, n / effect, np.nan)
    return Counts("binomial", share * size, size)


# Keep the root of a small count unbiased.
#
# The plain square root or arcsine is too low, and varies too little, when few events are expected.
# With half an event to an area, estimates would be half of the truth.


@cache
def _table() -> tuple[Array, Array, Array]:
    """Log m, c and d for a Poisson X with mean m.

    sqrt(X + c) has mean sqrt(m). Adding d where X > 0 makes the mean rise as fast as sqrt(m) does,
    but d is held to sqrt(m), so that one event never lies over two standard deviations out.
    """
    means, x = np.geomspace(1e-4, 30, 60), np.arange(100)
    chance = np.exp(np.log(means)[:, None] * x - means[:, None] - gammaln(x + 1))

    def bias(c: float, at: int) -> float:
        return float(chance[at] @ np.sqrt(x + c) - np.sqrt(means[at]))

    c = np.array([brentq(bias, 0, 1, args=(at,)) for at in range(len(means))])
    rise = np.sum(chance * (np.sqrt(x + 1 + c[:, None]) - np.sqrt(x + c[:, None])), axis=1)
    d = np.minimum.accumulate(np.maximum((0.5 / np.sqrt(means) - rise) / chance[:, 0], 0))
    return np.log(means), c, np.minimum(d, np.sqrt(means))


def _expected(counts: Counts) -> Array:
    """Each area's count of the rarer outcome, if all had the same rate."""
    rate = counts.rate if counts.kind == "poisson" else min(counts.rate, 1 - counts.rate)
    return np.maximum(counts.size * rate, 1e-9)


def offset(counts: Counts) -> Counts:
    """With what to add to each count: a quarter for common events, and less for rare ones."""
    return replace(counts, added=np.interp(np.log(_expected(counts)), *_table()[:2]))


def unbiased_root(counts: Counts, added: Array) -> Array:
    """The rate on the model's scale, whose mean and slope are right at the overall rate."""
    expected, (log_means, _, steps) = _expected(counts), _table()
    step = np.interp(np.log(expected), log_means, steps) / np.sqrt(counts.size)
    none, chance = counts.events == 0, np.exp(-expected)
    if counts.kind == "binomial":
        # The step fades towards a rate of a half, where there is no rarer outcome.
        rate = expected / counts.size
        step, chance = (
            step * (1 - 4 * rate**2) * np.sign(0.5 - counts.rate),
            (1 - rate) ** counts.size,
        )
        none = none if counts.rate < 0.5 else counts.events >= counts.size
    return counts.root(added, 2 * added) + step * (chance - none)


def warn_of_rare_events(counts: Counts) -> None:
    """Warn where the plain root pulls the estimates far towards an end."""
    expected = _expected(counts)[~np.isnan(counts.size)]
    ends = (counts.events == 0) | (counts.events == counts.size)
    if len(expected) < 10 or np.median(expected) >= 1.5 or not ends.any():
        return
    text = phrase(
        "a typical area expects only {number:.2g} cases of the rarer outcome, "
        "which the estimates understate on this scale. Give the counts as "
        "{events=} with no {transform=}, or use {likelihood} in {cb.sample}.",
        number=np.median(expected),
        likelihood=arg("likelihood", counts.kind),
    )
    warn(text, "model")
