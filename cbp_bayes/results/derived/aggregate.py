"""Sum areas into larger regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import ndtri, stdtrit

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.tables.area_codes import area_codes
from cbp_bayes.data.transforms import scale_of
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import keys
from cbp_bayes.messages import counted
from cbp_bayes.record import Record, annotated, record_of
from cbp_bayes.results.container import Result
from cbp_bayes.results.draws import level_of, theta_draws
from cbp_bayes.results.parts.keyed_values import KeyedValues
from cbp_bayes.results.parts.split import Part, over_parts
from cbp_bayes.results.quantiles import limits_around, summarise

#: With a bias counted this many times or more, a normal interval keeps its level for every bias.
_LEAST_MULTIPLIER = 1.96
#: Degrees of freedom are read from a table of t quantiles at these values of their inverse.
_INVERSE_DF = np.linspace(1e-9, 1, 2001)


@dataclass(frozen=True)
class Regions:
    """The regions of one fit."""

    names: np.ndarray
    member: Index  # each area's region
    matrix: sparse.csr_array  # (regions, areas), with no entry where an area's weight is zero


class Weighting:
    """Each area's region and weight, in every group and period of a result."""

    def __init__(self, result: Result, by: Any, weights: Any, total: bool) -> None:
        for name, values in (("by", by), ("weights", weights)):
            if isinstance(values, str):
                raise InputError(f"{name} takes values and not a name. Pass table[{values!r}].")
        self.by = KeyedValues("all" if by is None else by, result, "by")
        self.weights = KeyedValues(1.0 if weights is None else weights, result, "weights")
        self.total = total
        self.by_population = weights is None and not total

    def _weights(self, part: Part) -> Array:
        if not (self.by_population and "population_size" in part.estimates):
            return self.weights.numbers(part, least=0)
        sizes = part.estimates["population_size"].to_numpy()
        if (gaps := np.isnan(sizes)).any():
            areas = counted(part.estimates["area"].to_numpy()[gaps])
            raise InputError(f"there is no size for {areas}. Give every area one, or pass weights.")
        return sizes

    def regions(self, part: Part) -> Regions:
        """The checked regions of one group and period."""
        area = part.estimates["area"].to_numpy()
        labels = self.by.values(part, area)
        if (gaps := (labels.isna() | labels.eq("")).to_numpy()).any():
            raise InputError(f"there is no region for {counted(area[gaps])}. Give every area one.")
        codes = area_codes(labels, "by", unique=False)
        member = pd.factorize(keys(codes))[0]
        names = codes[np.unique(member, return_index=True)[1]]
        weight = self._weights(part)
        if (gaps := (weight > 0) & np.isnan(part.estimates["theta"].to_numpy())).any():
            raise InputError(
                f"there is no estimate for {counted(area[gaps])}. Give them a weight of 0 to leave "
                "them out."
            )
        sums = np.bincount(member, weight)
        if not sums.all():
            empty = counted(names[sums == 0], "region")
            raise InputError(f"weights are all zero in {empty}. Correct the weights.")
        used = np.flatnonzero(weight)
        if not self.total:
            weight = weight / sums[member]
        entries = weight[used], (member[used], used)
        return Regions(names, member, sparse.csr_array(entries, shape=(len(names), len(area))))


def aggregate(
    result: Result,
    by: Any = None,
    weights: Any = None,
    *,
    total: bool = False,
    ci_prob: float | None = None,
) -> xr.Dataset:
    """Weighted means or totals for larger regions, with intervals if the result has draws.

    Args:
        result: Any result with estimates by area. Each group and period is summed apart.
        by: Each area's region, as a Series or dict keyed by area code, or an array in the areas'
            order. The default is one region, `all`. With groups or periods it may also be a
            column of the fitted table, or be keyed by group, period and area.
        weights: Each area's weight, such as its population, in the same forms. A mean's default is
            the table's `size`, if it had one. Otherwise it is 1.
        total: Give the weighted sum, and not the weighted mean.
        ci_prob: Level of the intervals. The default is the result's own.

    Returns:
        A Dataset by `region` with `theta`, `rmse`, `lower`, `upper` and the count `areas`.
    """
    weighting = Weighting(result, by, weights, total)
    return over_parts(result, lambda part: _summed(part, weighting, ci_prob))


def _summed(part: Part, weighting: Weighting, ci_prob: float | None) -> xr.Dataset:
    estimates = part.estimates
    record = record_of(estimates)
    regions = weighting.regions(part)
    level = level_of(estimates, ci_prob)
    theta = regions.matrix @ estimates["theta"].to_numpy()
    sums = {"theta": theta}
    if record.method == "direct" and "lower" in estimates:
        sums |= _of_direct(estimates, regions.matrix, theta, level)
        if not weighting.total:
            for end in ("lower", "upper"):
                sums[end] = np.clip(sums[end], *scale_of(record).bounds)
    elif (draws := theta_draws(part.groups)) is not None:
        sums |= limits_around(theta, summarise(regions.matrix @ draws, theta, level))
    sums["areas"] = np.bincount(regions.member)
    variables = {name: ("region", values) for name, values in sums.items()}
    dataset = xr.Dataset(variables, {"region": regions.names})
    return annotated(dataset, Record(ci_prob=level)) if "lower" in sums else dataset


def _of_direct(estimates: xr.Dataset, W: Any, sums: Array, level: float) -> dict[str, Array]:
    """Sums of independent survey estimates, with no draws: t with 2 df or fewer has no variance.

    The distances to the areas' limits add in quadrature, with Satterthwaite's degrees of freedom,
    so that a region of one area gets that area's own interval.
    """
    theta = estimates["theta"].to_numpy()
    fitted_level = level_of(estimates)
    # A shift by benchmarking is common to the areas and does not average out, so it is set apart.
    shift = theta - np.asarray(estimates.get("unbenchmarked", theta))
    variance = np.maximum(estimates["rmse"].to_numpy() ** 2 - shift**2, 0)
    distance = {}
    for end in ("lower", "upper"):
        squared = (estimates[end].to_numpy() - theta) ** 2 - allowance(shift, fitted_level) ** 2
        distance[end] = np.sqrt(np.maximum(squared, 0))
    squares = W.power(2)
    region_variance = squares @ variance
    region_shift = W @ shift
    # Each area's degrees of freedom are those that its own interval implies.
    quantiles = stdtrit(1 / _INVERSE_DF, (1 + fitted_level) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        implied = np.nan_to_num((distance["lower"] + distance["upper"]) / 2 / np.sqrt(variance))
        multiplier = np.clip(implied, quantiles[0], quantiles[-1])
        inverse_df = np.interp(multiplier, quantiles, _INVERSE_DF)
        df = np.fmax(region_variance**2 / (W.power(4) @ (variance**2 * inverse_df)), 1)
    summaries = {"rmse": np.sqrt(region_variance + region_shift**2)}
    for end, sign in (("lower", -1), ("upper", 1)):
        half = stdtrit(df, (1 + level) / 2) * np.sqrt(squares @ (distance[end] / multiplier) ** 2)
        summaries[end] = sums + sign * np.hypot(half, allowance(region_shift, level))
    return summaries


def allowance(shift: Array, level: float) -> Array:
    """What a bias of `shift` adds, in quadrature, to the distance from an estimate to a limit."""
    return max(_LEAST_MULTIPLIER, ndtri((1 + level) / 2)) * np.abs(shift)
