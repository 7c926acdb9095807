"""Rates that come from counts: events in n trials, or in an exposure.

The plain square root or arcsine of a rate is too low, and varies too little, when few events are
expected. With half an event to an area, estimates would be half of the truth. `with_offset` and
`unbiased_root` correct that.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.direct.error_columns import (
    ERROR_COLUMNS,
    Columns,
    RawEstimates,
    check_range,
    marked,
    notes_of,
    refuse,
    report_marks,
)
from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.data.transforms import Transform
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.cells.suppression_marks import ABSENT, CENSORED, FLAGGED
from cbp_bayes.messages import Text, arg, named_areas, phrase

#: The scales for each column of sizes. The first makes the variance the same at every rate.
_SCALES = {"n": ("arcsine", "logit"), "exposure": ("sqrt", "log")}
#: The expected counts at which the correction of the root is tabulated. It has all but reached its
#: limit at the last, where a count beyond `_POISSON_COUNTS` has no chance to speak of.
_POISSON_MEANS = np.geomspace(1e-4, 30, 60)
_POISSON_COUNTS = np.arange(100)
#: The plain root gets a warning if the median area expects fewer events than this, and there are
#: this many areas to judge from.
_RARE_EVENTS = 1.5
_FEWEST_AREAS = 10


@dataclass(frozen=True)
class Counts:
    """The events behind a rate. Under a survey design they are effective counts, so not whole."""

    kind: str  # "binomial" or "poisson"
    events: Array  # NaN if unsampled
    size: Array  # trials or exposure
    added: Array | None = None  # to each count before its root was taken

    @classmethod
    def of_shares(cls, share: Array, size: Array) -> "Counts | None":
        """The counts that give these shares of `size` trials, if they are all proportions."""
        return None if ((share < 0) | (share > 1)).any() else cls("binomial", share * size, size)

    def root(self, successes: Array | float, trials: Array | float) -> Array:
        """The arcsine or the square root of the rate, after adding to each count."""
        if self.kind == "poisson":
            return np.sqrt(np.maximum(self.events + successes, 0) / self.size)
        return np.arcsin(np.sqrt(np.clip((self.events + successes) / (self.size + trials), 0, 1)))

    @property
    def rate(self) -> float:
        """The rate of all areas together."""
        return float(np.nansum(self.events) / (np.nansum(self.size) or 1))

    def variance(self, transform: str) -> Array:
        """The sampling variance of the rate on one of the scales for counts."""
        if transform in ("arcsine", "sqrt"):
            return 1 / (4 * self.size)
        with np.errstate(divide="ignore"):
            return 1 / self.events + (1 / (self.size - self.events) if transform == "logit" else 0)


def count_transform(columns: Columns, transform: str | None, percent: bool) -> str | None:
    """The scale for these columns: the user's, or the one that suits a count."""
    errors = [role for role in ERROR_COLUMNS if role in columns]
    if "events" not in columns:
        if "exposure" in columns:
            raise InputError(phrase("{exposure=} needs {events=}, the column of counts. Add it."))
        return transform or ("arcsine" if percent and "n" in columns and not errors else None)
    bases = [role for role in _SCALES if role in columns]
    if errors or "df" in columns:
        fault = phrase(
            "{events=} gives the variances itself, so {other} has no use. Leave one out.",
            other=arg(errors[0] if errors else "df"),
        )
    elif len(bases) != 1:
        fault = phrase(
            "{events=} needs exactly one of {n=}, the number of trials, and {exposure=}, such as "
            "person-years; got {bases}.",
            bases="both" if bases else "neither",
        )
    elif percent and "exposure" in columns:
        fault = phrase(
            "{percent=True} is for shares of {n=}. For a rate per 100, give {exposure=} in "
            "hundreds."
        )
    elif transform not in (None, *_SCALES[bases[0]]):
        fault = phrase(
            "{events=} with {base} is fitted on the {scales} scale; got {transform}. Leave it out.",
            base=arg(bases[0]),
            scales=" or ".join(_SCALES[bases[0]]),
            transform=arg("transform", transform),
        )
    else:
        return transform or _SCALES[bases[0]][0]
    raise InputError(fault)


def read_counts(
    area: np.ndarray, columns: Columns, scale: Transform
) -> tuple[RawEstimates, Counts]:
    """The rate that the events give. An area with no count, or with no trials, is unsampled."""
    binomial = "n" in columns
    name = columns["events"].name
    base = columns["n" if binomial else "exposure"]
    if name == base.name:
        raise InputError(f"column {name!r} cannot be both the events and their base. Name two.")
    events, marks = read_numbers(columns["events"], area)
    size = read_numbers(base, area)[0]
    refuse(events < 0, area, name, "negative", "Correct it, or empty it if there is no count.")
    sampled = ~np.isnan(events) & ~((events == 0) & (size == 0))
    remedy: Text = "Correct it, or empty the events if the area has no sample."
    refuse(sampled & ~(size > 0), area, base.name, "missing, zero or negative", remedy)
    events = np.where(sampled, events, np.nan)
    size = np.where(sampled, size, np.nan)
    if binomial:
        remedy = phrase(
            "{n=} is the number of trials. For person-years or expected counts, use {exposure=}."
        )
        refuse(events > size, area, name, f"above column {base.name!r}", remedy)

    counts = Counts("binomial" if binomial else "poisson", events, size)
    rate = events / size
    if binomial:
        low, high = scale.span
        se = (high - low) * np.sqrt(rate * (1 - rate) / size)
        rate = low + (high - low) * rate
    else:
        se = np.sqrt(rate / size)
    check_range(rate, area, f"{name} / {base.name}", scale)

    notes = notes_of(marks)
    censored = marked(CENSORED, len(area), marks)
    groups = {
        "no count, so predicted from the regression": marked(ABSENT, len(area), marks),
        "censored, so set aside with no estimate": censored,
        "flagged by the publisher, and used": marked(FLAGGED, len(area), marks),
    }
    report_marks(notes, groups, area)
    fractional = np.abs(events - np.round(events)) > 1e-6  # beyond rounding
    if fractional.any():
        text = f"column {name!r} is not a whole number for " + named_areas(area[fractional])
        text += ", and is taken as an effective count. "
        warn(text + "A rate or a weighted total would give wrong errors.", "data")
    raw = RawEstimates(
        direct=rate,
        se=se,
        model_se=np.sqrt(counts.variance(scale.name)),
        outcome=name,
        sampled=sampled,
        censored=censored,
        exact=np.zeros(len(area), dtype=bool),
        notes=notes,
    )
    return raw, counts


def _design_effect(share: Array, se: Array, n: Array) -> float:
    """Pooled ratio of the survey's variances to a simple random sample's, and at least 1."""
    usable = (se > 0) & (share > 0) & (share < 1) & (n > 1)
    if not usable.any():
        return 1.0
    share, se, n = (values[usable] for values in (share, se, n))
    return max(1.0, float(np.sum(se**2 * (n - 1) ** 2) / np.sum(share * (1 - share) * (n - 1))))


def effective_counts(raw: RawEstimates, se: Array, scale: Transform, n: Array) -> Counts | None:
    """The counts that would give the estimates these errors, if they are proportions."""
    share = np.where(raw.sampled, scale.share(raw.direct), np.nan)
    effect = _design_effect(share, se / (scale.span[1] - scale.span[0]), n)
    return Counts.of_shares(share, np.where(raw.sampled, n / effect, np.nan))


@cache
def _root_corrections() -> tuple[Array, Array]:
    """The offset c and the step d for a Poisson X, at each mean m of `_POISSON_MEANS`.

    sqrt(X + c) has mean sqrt(m). Adding d where X > 0 makes the mean rise as fast as sqrt(m) does,
    but d is held to sqrt(m), so that one event never lies over two standard deviations out.
    """
    m = _POISSON_MEANS
    x = _POISSON_COUNTS
    chance = np.exp(np.log(m)[:, None] * x - m[:, None] - gammaln(x + 1))

    def bias(c: float, row: int) -> float:
        return float(chance[row] @ np.sqrt(x + c) - np.sqrt(m[row]))

    c = np.array([brentq(bias, 0, 1, args=(row,)) for row in range(len(m))])
    rise = np.sum(chance * (np.sqrt(x + 1 + c[:, None]) - np.sqrt(x + c[:, None])), axis=1)
    d = np.minimum.accumulate(np.maximum((0.5 / np.sqrt(m) - rise) / chance[:, 0], 0))
    return c, np.minimum(d, np.sqrt(m))


def _expected(counts: Counts) -> Array:
    """Each area's count of the rarer outcome, if all had the same rate."""
    rate = counts.rate if counts.kind == "poisson" else min(counts.rate, 1 - counts.rate)
    return np.maximum(counts.size * rate, 1e-9)  # so that its logarithm is finite


def with_offset(counts: Counts) -> Counts:
    """With what to add to each count: a quarter for common events, and less for rare ones."""
    offsets = _root_corrections()[0]
    added = np.interp(np.log(_expected(counts)), np.log(_POISSON_MEANS), offsets)
    return replace(counts, added=added)


def unbiased_root(counts: Counts, added: Array) -> Array:
    """The rate on the model's scale, whose mean and slope are right at the overall rate."""
    expected = _expected(counts)
    steps = _root_corrections()[1]
    step = np.interp(np.log(expected), np.log(_POISSON_MEANS), steps) / np.sqrt(counts.size)
    no_events = counts.events == 0
    chance_of_none = np.exp(-expected)
    if counts.kind == "binomial":
        # The step fades towards a rate of a half, where there is no rarer outcome.
        rate = expected / counts.size
        step = step * (1 - 4 * rate**2) * np.sign(0.5 - counts.rate)
        chance_of_none = (1 - rate) ** counts.size
        no_events = no_events if counts.rate < 0.5 else counts.events >= counts.size
    return counts.root(added, 2 * added) + step * (chance_of_none - no_events)


def warn_of_rare_events(counts: Counts) -> None:
    """Warn where the plain root pulls the estimates far towards an end."""
    expected = _expected(counts)[~np.isnan(counts.size)]
    ends = (counts.events == 0) | (counts.events == counts.size)
    if len(expected) < _FEWEST_AREAS or np.median(expected) >= _RARE_EVENTS or not ends.any():
        return
    text = phrase(
        "a typical area expects only {median:.2g} cases of the rarer outcome, which the estimates "
        "understate on this scale. Give the counts as {events=} with no {transform=}, or use "
        "{likelihood} in {cb.sample}.",
        median=np.median(expected),
        likelihood=arg("likelihood", counts.kind),
    )
    warn(text, "model")
