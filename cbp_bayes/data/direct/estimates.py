"""Settle each direct estimate's variance, and carry both to the model's scale."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.direct.counts import (
    Counts,
    count_transform,
    effective_counts,
    read_counts,
    unbiased_root,
    warn_of_rare_events,
    with_offset,
)
from cbp_bayes.data.direct.error_columns import (
    ROLES,
    Columns,
    OutcomeOptions,
    RawEstimates,
    read_estimates,
    refuse,
)
from cbp_bayes.data.direct.stand_ins import StandIn
from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.data.transforms import Transform, make_scale
from cbp_bayes.errors import InputError, warn
from cbp_bayes.messages import arg, named_areas, phrase
from cbp_bayes.record import Record

#: A standard error this many times below the median counts as zero; above it, as no information.
_SE_RANGE = 1e6

_IF_ZERO = phrase(
    "If these come from tiny samples, pass {n=}, or each area's population as {size=}, so that "
    'their variances are modelled; if they are census counts, pass {zero_variance="exact"}.'
)
_IF_AT_END = phrase(
    "Such estimates are data, and the others are too high without them. To fit them, pass {n=}, "
    "each area's population as {size=}, or for a share {percent=True} or {bounds=(0, 1)}; two "
    'other areas must then have an error. For census counts, pass {zero_variance="exact"}.'
)
_ROUGH_LINK = phrase(
    "on the log scale, zeros with populations and no sample sizes can get intervals that cover too "
    "little, and a total that is too low. Leave {transform=} out. For a share of yes-or-no "
    "answers, {percent=True} or {bounds=(0, 1)} mends that too."
)
_IF_MISSING = phrase(
    'If these estimates have no sampling error, pass {missing_error="exact"}; to predict them '
    'from the other areas, pass {missing_error="unsampled"}; or pass {n=} to model their errors.'
)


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
    size: Array | None = None  # each area's population; NaN if an unsampled area has none
    infers_n: bool = False  # whether shares or populations stand in for the sample sizes
    stand_in: StandIn | None = None  # what they give
    linked: bool = False  # whether `y` and `variance` are a link's, since some log is infinite
    incomplete: "Direct | None" = None  # before those two, which depend on the covariates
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
class SampleSizes:
    """How much data stand behind each estimate, as far as that is known."""

    n: Array | None = None
    df: Array | None = None
    effective_n: Array | None = None  # None if the variances cannot be modelled
    counts: Counts | None = None
    population: Array | None = None


def _read_population(columns: Columns, area: Any, raw: RawEstimates) -> Array | None:
    """The areas' populations. One with no estimate may lack it, or have nobody in it."""
    if "size" not in columns:
        return None
    size = read_numbers(columns["size"], area)[0]
    bad = (size < 0) | (raw.sampled & ~(size > 0))
    remedy = phrase("Give each area's population, or leave {size=} out.")
    refuse(bad, area, columns["size"].name, "missing, zero or negative", remedy)
    return size


def _read_sizes(columns: Columns, area: Any, raw: RawEstimates, scale: Transform) -> SampleSizes:
    def read(role: str, least: int) -> Array | None:
        if role not in columns:
            return None
        sizes = read_numbers(columns[role], area)[0]
        bad = raw.sampled & ~(sizes >= least)
        remedy = "Correct it, or empty the estimate if the area has no sample."
        refuse(bad, area, columns[role].name, f"missing or below {least}", remedy)
        return sizes

    n = read("n", 1)
    df = read("df", 0)
    if n is None:
        return SampleSizes() if df is None else SampleSizes(df=df, effective_n=df + 1)
    return SampleSizes(n, n - 1 if df is None else df, n, effective_counts(raw, raw.se, scale, n))


def _can_infer_n(
    area: Any, raw: RawEstimates, scale: Transform, has_size: bool, exact: Mask, zero: Mask
) -> bool:
    """Whether anything stands in for the sample sizes. If not, errors of 0 are refused."""
    at_end = raw.sampled & ~exact & scale.at_end(raw.direct)
    measured = raw.sampled & ~exact & ~zero & np.isfinite(raw.model_se)
    can = (scale.is_share or has_size) and bool(np.sum(measured & ~at_end) >= 2)
    missing = raw.sampled & ~at_end & np.isnan(raw.se)
    unexplained = zero & ~exact & ~at_end
    if not can:
        fault = "at an end of its range, with no error on the model's scale,"
        refuse(at_end & ~measured, area, raw.outcome, fault, _IF_AT_END)
        refuse(unexplained, area, raw.error, "zero, or next to zero beside the others,", _IF_ZERO)
        refuse(missing, area, raw.error, "missing", _IF_MISSING)
    if missing.any():
        message = phrase(
            "column {name} is missing for {areas}, so their variances are modelled. If they have "
            'no sampling error, pass {missing_error="exact"}.',
            name=repr(raw.error),
            areas=named_areas(area[missing]),
        )
        warn(message, "data")
    if unexplained.any():
        message = phrase(
            "column {name} is zero for {areas}. That is taken for a sample whose answers all tied, "
            'and the variance is modelled. For census counts, pass {zero_variance="exact"}.{hint}',
            name=repr(raw.error),
            areas=named_areas(area[unexplained]),
            hint="" if has_size else phrase(" If large areas' errors round to 0, pass {size=}."),
        )
        warn(message, "data")
    return can


def _warn_of_roots(y: Array, scale: Transform) -> None:
    """Warn if estimates at an end go to the root or arcsine scale as they are, not as counts."""
    links = {"sqrt": "log", "arcsine": "logit"}
    if scale.name in links and np.isin(y, scale.domain).any():
        message = phrase(
            "on the {name} scale an estimate at an end of its range lies too far out, so intervals "
            "cover too little. Leave {transform=} out, or pass {link}, which allows for zeros.",
            name=scale.name,
            link=arg("transform", links[scale.name]),
        )
        warn(message, "coverage")


def _check_link(area: Any, raw: RawEstimates, scale: Transform, exact: Mask, ends: Mask) -> None:
    """Refuse what a link cannot fit: an end that is exact, or too few estimates off the ends."""
    remedy = f"The {scale.name} is infinite there: " + phrase("leave {transform=} out.")
    refuse(ends & exact, area, raw.outcome, "exact, and at an end of its range,", remedy)
    inside = raw.sampled & ~exact & ~ends
    if np.sum(inside & ((raw.se > 0) | (raw.error is None))) < 2:
        remedy = phrase(
            "Fewer than two others have an error, too few for this scale: leave {transform=} out."
        )
        refuse(ends, area, raw.outcome, "at an end of its range", remedy)


def settle(
    area: np.ndarray,
    raw: RawEstimates,
    scale: Transform,
    sizes: SampleSizes,
    zero_is_exact: bool = False,
) -> Direct:
    """Decide which variances are known, exact or still to be modelled.

    Any stand-in for n, and a link's `y` and `variance`, are left to `completion.completed`.
    """
    y = np.where(raw.sampled, raw.direct, np.nan)
    with np.errstate(divide="ignore"):
        model_y = scale.forward(y)
    positive = raw.model_se[(raw.model_se > 0) & np.isfinite(raw.model_se)]
    median_se = np.median(positive) if len(positive) else 1.0
    zero = (raw.model_se <= median_se / _SE_RANGE) | (raw.se == 0)
    exact = raw.exact | (zero & zero_is_exact)
    linked = bool(np.isinf(model_y).any())
    se = raw.se
    counts = sizes.counts
    infers_n = False
    if counts is not None and (scale.name == "arcsine" or raw.error is None):
        variance = counts.variance(scale.name)
        effective_n = None
        if raw.error is None and counts.kind == "binomial":
            se = np.sqrt((y - scale.span[0]) * (scale.span[1] - y) / counts.size)
    else:
        # At an end of the scale the delta method gives no variance.
        infinite = np.isinf(raw.model_se)
        vast = (raw.model_se > median_se * _SE_RANGE) & ~infinite
        remedy = "Such an estimate says nothing: empty it to treat the area as unsampled."
        refuse(vast, area, raw.error, "over a million times the median", remedy)
        variance = np.where(zero | infinite, np.nan, raw.model_se**2)
        # A link must know how large a zero's sample was, and df need not tell that.
        effective_n = None if linked and sizes.n is None else sizes.effective_n
        if effective_n is None:
            infers_n = _can_infer_n(area, raw, scale, sizes.population is not None, exact, zero)
        else:
            _warn_of_roots(y[~exact], scale)
    if linked:
        _check_link(area, raw, scale, exact, np.isinf(model_y))
        if infers_n and not scale.is_share:
            warn(_ROUGH_LINK, "coverage")
    direct = Direct(
        area=area,
        direct=raw.direct,
        direct_se=se,
        y=model_y,
        variance=np.where(exact, 0, np.where(raw.sampled, variance, np.nan)),
        n=sizes.n,
        df=sizes.df,
        effective_n=effective_n,
        sampled=raw.sampled,
        exact=exact,
        censored=raw.censored,
        notes=raw.notes,
        transform=scale.name,
        percent=scale.percent,
        bounds=scale.limits,
        counts=counts,
        size=sizes.population,
        infers_n=infers_n,
        linked=linked,
    )
    if counts is None or not direct.from_counts:
        return direct
    if counts.added is None:
        warn_of_rare_events(counts)
        return direct
    return with_unbiased_root(direct, counts)


def with_unbiased_root(direct: Direct, counts: Counts) -> Direct:
    """The estimates as the corrected roots of these counts, which have their offset."""
    assert counts.added is not None
    y = np.where(direct.exact, direct.y, unbiased_root(counts, counts.added))
    extras = direct.extras | {"adjusted": direct.scale.back(y)}
    return replace(direct, y=y, counts=counts, extras=extras)


def read_direct(area: np.ndarray, columns: Columns, options: OutcomeOptions) -> Direct:
    """The checked direct estimates, from columns of estimates and their errors, or of events."""
    transform = count_transform(columns, options.transform, options.percent)
    scale = make_scale(transform, options.percent, options.bounds)
    if columns.keys().isdisjoint(ROLES):
        no_errors = " is about a column of errors, and there is none. Leave it out."
        # Released programs may pass zero_variance with n alone.
        if options.zero_variance and "events" in columns:
            raise InputError(arg("zero_variance") + no_errors)
        if options.missing_error:
            raise InputError(arg("missing_error") + no_errors)
    if "events" not in columns:
        raw = read_estimates(area, columns, scale, options)
        sizes = _read_sizes(columns, area, raw, scale)
        sizes = replace(sizes, population=_read_population(columns, area, raw))
        return settle(area, raw, scale, sizes, options.zero_variance == "exact")
    raw, counts = read_counts(area, columns, scale)
    counts = with_offset(counts) if options.transform is None else counts
    sizes = SampleSizes(counts=counts, population=_read_population(columns, area, raw))
    if "n" in columns:
        n = read_numbers(columns["n"], area)[0]
        sizes = replace(sizes, n=n, df=np.maximum(n - 1, 0))
    direct = settle(area, raw, scale, sizes)
    extras = {"events": counts.events, "n" if "n" in columns else "exposure": counts.size}
    return replace(direct, extras=extras | direct.extras, record=Record(counts=counts.kind))
