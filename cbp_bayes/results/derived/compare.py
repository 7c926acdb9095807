"""`compare`: several results side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import keys
from cbp_bayes.messages import listing, named_areas, phrase
from cbp_bayes.record import STAMP, annotated, record_of
from cbp_bayes.results.container import Result, elpd_loo, estimates_of, unpack
from cbp_bayes.results.parts.keyed_values import KeyedValues
from cbp_bayes.results.parts.split import Part, over_parts, parts_of
from cbp_bayes.results.quantiles import HEADLINE


def _aligned(fits: dict[str, xr.Dataset]) -> tuple[np.ndarray, list[xr.Dataset]]:
    """Every area that any result has, and each result's estimates on those areas."""
    codes = {name: keys(fit["area"].to_numpy()) for name, fit in fits.items()}
    first = next(iter(fits))
    union = pd.Index(np.concatenate(list(codes.values())), dtype=object).unique()
    for name, areas in codes.items():
        if not areas.isin(codes[first]).any():
            raise InputError(
                f"{name!r} has no area in common with {first!r}: its codes are "
                f"{listing(areas, 4)}. Build both from the same area column."
            )
        if len(lacking := union[~union.isin(areas)]):
            problem = f"{name!r} has no " + named_areas(lacking)
            warn(problem + ". Summaries use the areas that all share.", "areas")
    aligned = [t.assign_coords(area=codes[n]).reindex(area=union) for n, t in fits.items()]
    area = fits[first]["area"] if len(union) == len(codes[first]) else union
    return area.to_numpy(), aligned


def _likelihood_data(result: Result) -> tuple[dict[Any, float], str | None]:
    """The observations, by their period and area, and the scale that a likelihood is for."""
    groups = unpack(result)
    y = groups["observed_data"]["y"]
    labels = [
        keys(y[dim].to_numpy()) for dim in ("time", "area") if dim in y.coords and y[dim].ndim
    ]
    observations = dict(zip(zip(*labels, strict=True), y.to_numpy().tolist(), strict=True))
    return observations, record_of(groups["log_likelihood"]).scale


def _loo_scores(results: dict[str, Result]) -> dict[str, tuple[float, float]]:
    """Leave-one-out scores, if the results with a likelihood can be set against each other."""
    data = {n: _likelihood_data(r) for n, r in results.items() if "log_likelihood" in unpack(r)}
    first = next(iter(data), "")
    if differing := [repr(name) for name in data if data[name] != data[first]]:
        warn(
            f"the likelihood of {listing(differing)} is for other data or on another scale than "
            f"that of {first!r}, so elpd_loo is left out. Do not use az.compare on them.",
            "model",
        )
        return {}
    return {name: elpd_loo(results[name]) for name in data}


def compare(results: Mapping[str, Result], truth: Any = None) -> xr.Dataset:
    """Put any mix of point, bootstrap and PyMC results side by side, aligned by area code.

    Args:
        results: A dict from names to results.
        truth: True values, as a Series or dict keyed by area code, or an array in the first
            result's order.

    Returns:
        A Dataset. By `method` and `area`: `theta`, `rmse`, `lower`, `upper`, `width`, `shrinkage`
        and, given the truth, `error` and `covered`. By `method`: `mean_width`, `ci_prob`, and
        `mse` and `coverage` given the truth, all over the areas that every result estimates; and
        `elpd_loo` with `elpd_se` for PyMC results. What a result lacks is NaN. Pick a method
        with `.sel({"method": name})`: xarray reads `.sel(method=name)` as an option of its own.
        Groups and periods are compared apart, and keep their dimensions.
    """
    if not isinstance(results, dict) or not results:
        raise InputError("compare needs a dict of results, as in {'cbp': boot, 'bayes': post}.")
    first_name, first = next(iter(results.items()))
    by_key = {
        name: {tuple(part.key.values()): part.estimates for part in parts_of(result)}
        for name, result in results.items()
    }
    truths = None if truth is None else KeyedValues(truth, first, "truth")

    def side_by_side(part: Part) -> xr.Dataset:
        key = tuple(part.key.values())
        if lacking := [repr(name) for name in results if key not in by_key[name]]:
            raise InputError(
                f"the groups or periods of {listing(lacking)} are not those of "
                f"{first_name!r}. Fit them all to one table, or pick one with .sel."
            )
        return _compared({str(name): by_key[name][key] for name in results}, part, truths)

    comparison = over_parts(first, side_by_side)
    levels = [record_of(estimates_of(r, stacked=True)).ci_prob for r in results.values()]
    comparison["ci_prob"] = "method", np.array(levels, dtype=float)
    if len(distinct := set(filter(None, levels))) > 1:
        problem = f"the intervals have different levels ({listing(sorted(distinct))}). "
        warn(problem + phrase("Use one {ci_prob=}."), "model")
    if scores := _loo_scores({str(name): result for name, result in results.items()}):
        elpd, se = np.transpose([scores.get(str(name), (np.nan, np.nan)) for name in results])
        comparison = comparison.assign(elpd_loo=("method", elpd), elpd_se=("method", se))
    return annotated(comparison, STAMP)


def _compared(fits: dict[str, xr.Dataset], part: Part, truths: KeyedValues | None) -> xr.Dataset:
    """The comparison within one group and period."""
    area, aligned = _aligned(fits)
    table = xr.Dataset(coords={"method": list(fits), "area": area})
    blank = np.full(len(area), np.nan)
    for name in (*HEADLINE, "shrinkage"):
        table[name] = ("method", "area"), np.array([fit.get(name, blank) for fit in aligned])
    for name in ("direct", "direct_se"):
        table[name] = "area", aligned[0][name].to_numpy()
    shared = table["theta"].notnull().all("method")

    def average(values: xr.DataArray) -> xr.DataArray:
        values = values.where(shared)
        return values.sum("area", min_count=1) / values.count("area")

    table["width"] = table["upper"] - table["lower"]
    table["mean_width"] = average(table["width"])
    if truths is not None:
        table["truth"] = "area", read_numbers(truths.values(part, area), area)[0]
        table["error"] = table["theta"] - table["truth"]
        inside = (table["lower"] <= table["truth"]) & (table["upper"] >= table["truth"])
        table["covered"] = inside.where(table["width"].notnull() & table["truth"].notnull())
        table["mse"] = average(table["error"] ** 2)
        table["coverage"] = average(table["covered"])
    return table
