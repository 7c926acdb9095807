"""Settle each direct estimate's variance, and carry both to the model's scale."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.direct.counts import (
    Counts,
    count_transform,
    effective_counts,
    offset,
    read_counts,
    unbiased_root,
    warn_of_rare_events,
)
from cbp_bayes.data.direct.error_columns import ROLES, Columns, Reading, read_estimates, refuse
from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.data.transforms import Transform, make_scale
from cbp_bayes.errors import InputError
from cbp_bayes.messages import Text, arg, phrase
from cbp_bayes.record import Record

#: A standard error this many times below the median counts as zero; above it, as no information.
_SE_RANGE = 1e6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Direct:
    """Checked direct estimates. Arrays have one entry for each area, in input order."""

    area: np.ndarray
    direct: Array  # as given
    direct_se: Array
    y: Array  # on the model's scale; NaN unless sampled
    variance: Array  # of y; 0 if exact; NaN if unsampled or still to be modelled
    n: Array | None
    df: Array | None
    effective_n: Array | None  # variance times this is comparable across areas; None if known
    sampled: Mask
    exact: Mask
    censored: Mask  # set aside, with no estimate at all
    notes: dict[int, str]
    transform: str
    percent: bool = False
    bounds: tuple[float, float] = (-np.inf, np.inf)  # as given; `scale.bounds` is the whole range
    counts: Counts | None = None
    #: Text by area that results carry as coordinates: `label`, and the parts of a compound code.
    names: dict[str, np.ndarray] = field(default_factory=dict)
    #: Numbers by area that results carry as variables, such as a design's `deff`.
    extras: dict[str, Array] = field(default_factory=dict)
    #: Facts about the data that results record.
    record: Record = field(default_factory=Record)

    @property
    def scale(self) -> Transform:
        """The map between the user's scale and the model's."""
        return Transform(self.transform, self.percent, self.bounds)

    @property
    def from_counts(self) -> bool:
        """Whether the variances follow from the counts' sizes alone, whatever the rates."""
        kind = self.counts.kind if self.counts else None
        return (kind, self.transform) in (("binomial", "arcsine"), ("poisson", "sqrt"))


@dataclass(frozen=True)
class Sizes:
    """How much data stand behind each estimate, as far as that is known."""

    n: Array | None = None
    df: Array | None = None
    effective: Array | None = None  # the default is n, or else df + 1
    counts: Counts | None = None


def _read_sizes(columns: Columns, area: Any, reading: Reading, scale: Transform) -> Sizes:
    found = {}
    for role, least in (("n", 1), ("df", 0)):
        if role in columns:
            found[role] = read_numbers(columns[role], area)[0]
            bad = reading.sampled & ~(found[role] >= least)
            remedy = "Correct it, or empty the estimate if the area has no sample."
            refuse(bad, area, columns[role].name, f"missing or below {least}", remedy)
    if (n := found.get("n")) is None:
        return Sizes(df=found.get("df"))
    return Sizes(n, found.get("df", n - 1), counts=effective_counts(reading, scale, n))


def _refuse_unusable(area: Any, reading: Reading, zero: Mask) -> None:
    """With no sample sizes, nothing can stand in for an error that is zero or missing."""
    remedy = phrase(
        "If these come from tiny samples, pass {n=} so that their variances are "
        'modelled; if they are census counts, pass {zero_variance="exact"}.'
    )
    refuse(zero, area, reading.error, "zero, or next to zero beside the others,", remedy)
    remedy = phrase(
        'If these estimates have no sampling error, pass {missing_error="exact"};'
        ' to predict them from the other areas, pass {missing_error="unsampled"};'
        " or pass {n=} to model their errors."
    )
    refuse(reading.sampled & np.isnan(reading.se), area, reading.error, "missing", remedy)


def settle(
    area: np.ndarray, reading: Reading, scale: Transform, sizes: Sizes, zero_is_exact: bool = False
) -> Direct:
    """Decide which variances are known, exact or still to be modelled."""
    sampled, model_se, se, counts = reading.sampled, reading.model_se, reading.se, sizes.counts
    y = np.where(sampled, reading.direct, np.nan)
    positive = model_se[(model_se > 0) & np.isfinite(model_se)]
    typical = np.median(positive) if len(positive) else 1.0
    zero = model_se <= typical / _SE_RANGE
    exact, effective = reading.exact | (zero & zero_is_exact), None
    remedy: Text
    if counts is not None and (scale.name == "arcsine" or reading.error is None):
        variance = counts.variance(scale.name)
        if reading.error is None and counts.kind == "binomial":
            se = np.sqrt((y - scale.span[0]) * (scale.span[1] - y) / counts.size)
    else:
        if scale.name == "sqrt":
            fault, remedy = (
                "zero",
                phrase("Give the counts as {events=} with {exposure=}, or use no transform."),
            )
        else:
            fault = "exactly {:g} or {:g}".format(*scale.span)
            remedy = phrase("Pass {n=} so that the variance follows from the sample size.")
        refuse(np.isinf(model_se), area, reading.outcome, fault, remedy)
        remedy = "Such an estimate says nothing: empty it to treat the area as unsampled."
        vast = model_se > typical * _SE_RANGE
        refuse(vast, area, reading.error, "over a million times the median", remedy)
        variance = np.where(zero, np.nan, model_se**2)
        if sizes.df is None:
            _refuse_unusable(area, reading, zero & ~exact)
        else:
            effective = next(v for v in (sizes.effective, sizes.n, sizes.df + 1) if v is not None)
    direct = Direct(
        area=area,
        direct=reading.direct,
        direct_se=se,
        y=scale.forward(y),
        variance=np.where(exact, 0, np.where(sampled, variance, np.nan)),
        n=sizes.n,
        df=sizes.df,
        effective_n=effective,
        sampled=sampled,
        exact=exact,
        censored=reading.censored,
        notes=reading.notes,
        transform=scale.name,
        percent=scale.percent,
        bounds=scale.limits,
        counts=counts,
    )
    if counts is None or not direct.from_counts:
        return direct
    if counts.added is None:
        warn_of_rare_events(counts)
        return direct
    y = np.where(exact, direct.y, unbiased_root(counts, counts.added))
    return replace(direct, y=y, extras={"adjusted": scale.back(y)})


def check_direct(
    area: np.ndarray,
    columns: Columns,
    *,
    transform: str | None = None,
    percent: bool = False,
    bounds: Any = None,
    level: float = 0.9,
    zero_variance: str | None = None,
    missing_error: str | None = None,
) -> Direct:
    """Validate a table's columns, which are keyed by role: y and its error, or events."""
    scale = make_scale(count_transform(columns, transform, percent), percent, bounds)
    for name, value in (("zero_variance", zero_variance), ("missing_error", missing_error)):
        # Released programs may pass zero_variance with n alone.
        if value and ("events" in columns or name == "missing_error") and not {*ROLES} & {*columns}:
            raise InputError(
                phrase(
                    "{name} is about a column of errors, and there is none. Leave it out.",
                    name=arg(name),
                )
            )
    if "events" in columns:
        reading, counts = read_counts(area, columns, scale)
        counts = offset(counts) if transform is None else counts
        n = read_numbers(columns["n"], area)[0] if "n" in columns else None
        sizes = Sizes(n, None if n is None else np.maximum(n - 1, 0), counts=counts)
        extras = {"events": counts.events, "n" if "n" in columns else "exposure": counts.size}
        direct = settle(area, reading, scale, sizes)
        return replace(direct, extras=extras | direct.extras, record=Record(counts=counts.kind))
    reading = read_estimates(area, columns, scale, level, missing_error)
    sizes = _read_sizes(columns, area, reading, scale)
    return settle(area, reading, scale, sizes, zero_variance == "exact")
