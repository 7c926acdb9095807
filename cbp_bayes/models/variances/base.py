"""Sampling variances as a fit uses them, and those that are taken as known."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError
from cbp_bayes.messages import counted, phrase

#: An exact area enters a fit with this share of the median variance, which keeps tau = 0 finite.
_EXACT_SHARE = 1e-8
#: An area is very precise if the median variance is over this many times its own, so that its
#: standard error is under a tenth of the median one.
_PRECISE_RATIO = 100

#: Given a generator and a number of draws, a function from a block of areas to their variances.
Sampler = Callable[[np.random.Generator, int], Callable[[slice], Array]]


@dataclass(frozen=True)
class Variances:
    """Sampling variances of y for every area; NaN for unsampled ones."""

    label: str
    value: Array
    df: Array | float = np.inf
    sampler: Sampler | None = None
    predicted: Array | None = None  # from the other areas, without the area's own data
    scalars: dict[str, float] = field(default_factory=dict)
    slope: float = 0.0  # relative change of a variance for each unit of the area's own level
    note: str = ""  # what was done and why, for the report
    #: For errors with no sample sizes: steadier ones, which the size model takes in their place.
    smoothed: "Variances | None" = None
    evened: bool = False  # whether these are such errors, evened out with nothing to stand in for n
    skewed: bool = False  # whether such errors follow the estimates
    assumed: bool = False  # whether they rest on errors alone, with no word that those are known

    @property
    def steadiest(self) -> "Variances":
        """The variances of the size model, and so of `sized` intervals."""
        return self.smoothed or self

    @cached_property
    def or_infinite(self) -> Array:
        """The variances, with infinite ones for unsampled areas."""
        return np.where(np.isnan(self.value), np.inf, self.value)


def with_stand_ins(areas: AreaData) -> AreaData:
    """The areas as the models of variances see them: with any stand-ins for sample sizes."""
    stand_in = areas.stand_in
    if stand_in is None:
        return areas
    variance = np.where(areas.exact, 0, areas.variance * stand_in.factor)
    # A zero's answers all tied, even if its error is missing.
    tied = areas.scale.at_end(areas.direct) & np.isnan(areas.direct_se)
    se = np.where(tied, 0, areas.direct_se)
    return replace(areas, effective_n=stand_in.n, df=stand_in.df, variance=variance, direct_se=se)


def informative(areas: AreaData) -> Mask:
    """Areas whose own variance estimate says something. A zero shows only that answers tied."""
    return (areas.variance > 0) & (areas.df is None or areas.df > 0)


def very_precise(variance: Array) -> Mask:
    """Areas with next to no sampling error, compared with the others."""
    return variance < np.nanmedian(variance) / _PRECISE_RATIO


def floored(areas: AreaData, value: Array) -> Array:
    """The variances with NaN for unsampled areas, and next to zero for exact ones."""
    value = np.where(areas.sampled, value, np.nan)
    if areas.exact.any():
        noisy = value[areas.sampled & ~areas.exact]
        typical = np.median(noisy) if len(noisy) else np.nanvar(areas.y) or 1
        value[areas.exact] = _EXACT_SHARE * typical
    return value


def common_factor(value: Array, df: float) -> Sampler:
    """Draws of variances whose only error is that of their common level, on `df` degrees."""

    def sampler(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        factor = df / np.maximum(rng.chisquare(df, draws), 1e-100)
        return lambda rows: value[rows, None] * factor

    return sampler


def known(areas: AreaData) -> Variances:
    """The variances as they were given."""
    missing = areas.sampled & np.isnan(areas.variance)
    if missing.any():
        raise InputError(
            phrase(
                "the standard error is zero or missing for {areas}, so it cannot be taken as "
                "known. Leave {variances=} out to model it. In a table of areas, "
                '{zero_variance="exact"} marks census counts.',
                areas=counted(areas.area[missing]),
            )
        )
    return Variances("known", floored(areas, areas.variance))
