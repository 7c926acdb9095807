"""Sampling variances as a fit uses them, and those that are taken as known."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError
from cbp_bayes.messages import counted

#: An exact area enters a fit with this share of the median variance, which keeps tau = 0 finite.
_EXACT = 1e-8

#: Given a generator and a number of draws, a function from a block of areas to their variances.
Sampler = Callable[[np.random.Generator, int], Callable[[slice], Array]]


@dataclass(frozen=True)
class Variances:
    """Sampling variances of y for every area; NaN for unsampled ones."""

    label: str
    value: Array
    df: Array | float = np.inf
    sampler: Sampler | None = None
    guess: Array | None = None  # what the other areas suggest, without the area's own data
    scalars: dict[str, float] = field(default_factory=dict)
    slope: float = 0.0  # relative change of a variance for each unit of the area's own level
    note: str = ""  # what was done and why, for the report
    #: Where errors that came with no sample sizes look estimated: steadier ones for the intervals.
    detached: Array | None = None
    skewed: bool = False  # whether such errors follow the estimates
    assumed: bool = False  # whether they were taken as known only for want of sample sizes


def informative(areas: AreaData) -> Mask:
    """Areas whose own variance estimate says something. A zero shows only that answers tied."""
    return (areas.variance > 0) & (True if areas.df is None else areas.df > 0)


def floored(areas: AreaData, value: Array) -> Array:
    """The variances with NaN for unsampled areas, and next to zero for exact ones."""
    value = np.where(areas.sampled, value, np.nan)
    if areas.exact.any():
        noisy = value[areas.sampled & ~areas.exact]
        value[areas.exact] = _EXACT * (np.median(noisy) if len(noisy) else np.nanvar(areas.y) or 1)
    return value


def known(areas: AreaData) -> Variances:
    gaps = areas.sampled & np.isnan(areas.variance)
    if gaps.any():
        raise InputError(
            f"the standard error is zero or missing for {counted(areas.area[gaps])}, so it cannot "
            "be taken as known. Leave variances= out to model it. In a table of areas, "
            'zero_variance="exact" marks census counts.'
        )
    return Variances("known", floored(areas, areas.variance))


def sample_sizes(areas: AreaData, label: str) -> tuple[Array, Array]:
    """Each area's effective sample size, NaN if it is unsampled, and degrees of freedom."""
    if areas.effective_n is None or areas.df is None:
        raise InputError(
            f'variances="{label}" needs estimated standard errors with their sample sizes. Give n= '
            'or df=, or use variances="known". The variance of a proportion that follows from the '
            "sample size is known already."
        )
    return np.where(areas.sampled, areas.effective_n, np.nan), areas.df
