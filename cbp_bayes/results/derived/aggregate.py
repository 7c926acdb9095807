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
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Result
from cbp_bayes.results.derived.ranks import level_of, theta_draws
from cbp_bayes.results.parts.keyed_values import Given
from cbp_bayes.results.parts.split import Part, over_parts
from cbp_bayes.results.quantiles import summarise


@dataclass(frozen=True)
class Regions:
    """The regions of one fit."""

    names: np.ndarray
    member: Index
    matrix: sparse.csr_array  # (regions, areas), with no entry where an area's weight is zero


def layout(result: Result, by: Any, weights: Any) -> tuple[Given, Given]:
    """Each area's region and weight, as `regions_of` takes them."""
    for name, values in (("by", by), ("weights", weights)):
        if isinstance(values, str):
            raise InputError(f"{name} takes values and not a name. Pass table[{values!r}].")
    return (
        Given("all" if by is None else by, result, "by"),
        Given(1.0 if weights is None else weights, result, "weights"),
    )


def regions_of(part: Part, by: Given, weights: Given, total: bool) -> Regions:
    """The checked regions of one group and period."""
    estimates = part.estimates
    area, labels = estimates["area"].to_numpy(), by.values(part)
    if (gaps := (labels.isna() | labels.eq("")).to_numpy()).any():
        raise InputError(f"there is no region for {counted(area[gaps])}. Give every area one.")
    codes = area_codes(labels, "by", unique=False)
    member = pd.factorize(keys(codes))[0]
    names = codes[np.unique(member, return_index=True)[1]]
    weight = weights.numbers(part, 0)
    if (gaps := (weight > 0) & np.isnan(estimates["theta"].to_numpy())).any():
        raise InputError(
            f"there is no estimate for {counted(area[gaps])}. Give them a weight of 0 to leave "
            "them out."
        )
    mass = np.bincount(member, weight)
    if not mass.all():
        raise InputError(
            f"weights are all zero in {counted(names[mass == 0], 'region')}. Correct the weights."
        )
    used = np.flatnonzero(weight)
    entries = (weight if total else weight / mass[member])[used], (member[used], used)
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
        weights: Each area's weight, such as its population, in the same forms.
        total: Give the weighted sum, and not the weighted mean.
        ci_prob: Level of the intervals. The default is the result's own.

    Returns:
        A Dataset by `region` with `theta`, `rmse`, `lower`, `upper` and the count `areas`.
    """
    given = layout(result, by, weights)
    return over_parts(result, lambda p: _summed(p, regions_of(p, *given, total), total, ci_prob))


def _summed(part: Part, regions: Regions, total: bool, ci_prob: float | None) -> xr.Dataset:
    estimates, draws = part.estimates, theta_draws(part.groups)
    theta, level = regions.matrix @ estimates["theta"].to_numpy(), level_of(estimates, ci_prob)
    found = {"theta": theta}
    if estimates.attrs.get("method") == "direct" and "lower" in estimates:
        found |= _of_direct(estimates, regions.matrix, theta, level)
        if not total:
            bounds = scale_of(record_of(estimates)).bounds
            found |= {name: np.clip(found[name], *bounds) for name in ("lower", "upper")}
    elif draws is not None:
        found |= summaries(regions.matrix @ draws, theta, level)
    found["areas"] = np.bincount(regions.member)
    variables = {name: ("region", values) for name, values in found.items()}
    attrs = {"ci_prob": level} if "lower" in found else {}
    return xr.Dataset(variables, {"region": regions.names}, attrs)


def summaries(draws: Array, theta: Array, level: float) -> dict[str, Array]:
    """`rmse`, and limits that hold the estimate."""
    found = summarise(draws, theta, level)
    lower, upper = np.minimum(found["lower"], theta), np.maximum(found["upper"], theta)
    return found | {"lower": lower, "upper": upper}


def _of_direct(estimates: xr.Dataset, W: Any, theta: Array, level: float) -> dict[str, Array]:
    """Sums of independent survey estimates, with no draws: t with 2 df or fewer has no variance.

    The distances to the areas' limits add in quadrature, with Satterthwaite's degrees of freedom,
    so that a region of one area gets that area's own interval.
    """
    own = {name: estimates[name].to_numpy() for name in ("theta", "rmse", "lower", "upper")}
    start = estimates["unbenchmarked"].to_numpy() if "unbenchmarked" in estimates else own["theta"]
    shift, squares, fitted = own["theta"] - start, W.power(2), level_of(estimates, None)
    moved = W @ shift  # by benchmarking, which is common to the areas and does not average out
    variance = np.maximum(own["rmse"] ** 2 - shift**2, 0)
    reach = {
        name: np.sqrt(
            np.maximum((own[name] - own["theta"]) ** 2 - allowance(shift, fitted) ** 2, 0)
        )
        for name in ("lower", "upper")
    }
    # Each area's degrees of freedom are those that its own interval implies.
    inverse_df = np.linspace(1e-9, 1, 2001)
    quantiles = stdtrit(1 / inverse_df, (1 + fitted) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        implied = np.nan_to_num((reach["lower"] + reach["upper"]) / 2 / np.sqrt(variance))
        multiplier = np.clip(implied, quantiles[0], quantiles[-1])
        doubt = W.power(4) @ (variance**2 * np.interp(multiplier, quantiles, inverse_df))
        df = np.fmax((squares @ variance) ** 2 / doubt, 1)
    found = {"rmse": np.sqrt(squares @ variance + moved**2)}
    for name, side in (("lower", -1), ("upper", 1)):
        half = stdtrit(df, (1 + level) / 2) * np.sqrt(squares @ (reach[name] / multiplier) ** 2)
        found[name] = theta + side * np.hypot(half, allowance(moved, level))
    return found


def allowance(shift: Array, level: float) -> Array:
    """What a bias of `shift` adds, in quadrature, to the distance from an estimate to a limit.

    With a multiplier of 1.96 or more, a normal interval keeps its level for every bias.
    """
    return np.asarray(max(1.96, ndtri((1 + level) / 2)) * np.abs(shift))
