"""`compare`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import keys
from cbp_bayes.messages import (
    listing,
    named_areas,
    phrase,
)
from cbp_bayes.record import STAMP, annotated
from cbp_bayes.results.container import Result, elpd_loo, estimates_of, unpack
from cbp_bayes.results.parts.keyed_values import Given
from cbp_bayes.results.parts.split import Part, over_parts, parts_of

_BY_AREA = ("theta", "rmse", "lower", "upper", "shrinkage")


def _aligned(results: Mapping[str, Result]) -> tuple[np.ndarray, dict[str, xr.Dataset]]:
    """Every area that any result has, and each result's estimates on those areas."""
    tables = {str(name): estimates_of(result) for name, result in results.items()}
    codes = {name: keys(table["area"].to_numpy()) for name, table in tables.items()}
    area = next(iter(tables.values()))["area"].to_numpy()
    union = pd.Index(np.concatenate(list(codes.values())), dtype=object).unique()
    for name, own in codes.items():
        if not own.isin(union[: len(area)]).any():
            raise InputError(
                f"{name!r} has no area in common with {next(iter(codes))!r}: its codes are "
                f"{listing(own, 4)}. Build both from the same area column."
            )
        if len(lacking := union[~union.isin(own)]):
            warn(
                f"{name!r} has no "
                + named_areas(lacking)
                + ". Summaries use the areas that all share.",
                "areas",
            )
    aligned = {n: t.assign_coords(area=codes[n]).reindex(area=union) for n, t in tables.items()}
    return (area if len(union) == len(area) else union.to_numpy()), aligned


def _predictive(results: Mapping[str, Result]) -> dict[str, tuple[float, float]]:
    """Leave-one-out scores, if the results with a likelihood can be set against each other."""
    scored = {str(n): g for n, r in results.items() if "log_likelihood" in (g := unpack(r))}
    marks = {}
    for name, groups in scored.items():
        y = groups["observed_data"]["y"]
        labels = [
            keys(y[dim].to_numpy()) for dim in ("time", "area") if dim in y.coords and y[dim].ndim
        ]
        data = dict(zip(zip(*labels, strict=True), y.to_numpy().tolist(), strict=True))
        marks[name] = data, groups["log_likelihood"].attrs.get("scale")
    if odd := [repr(n) for n, mark in marks.items() if mark != next(iter(marks.values()))]:
        warn(
            f"the likelihood of {listing(odd)} is for other data or on another scale than that of "
            f"{next(iter(marks))!r}, so elpd_loo is left out. Do not use az.compare on them.",
            "model",
        )
        return {}
    return {str(name): elpd_loo(r) for name, r in results.items() if str(name) in scored}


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
    first = next(iter(results.values()))
    others = {
        name: {tuple(part.key.values()): part.estimates for part in parts_of(result)}
        for name, result in results.items()
    }
    truths = None if truth is None else Given(truth, first, "truth")

    def side_by_side(part: Part) -> xr.Dataset:
        at = tuple(part.key.values())
        if lacking := [repr(name) for name, own in others.items() if at not in own]:
            raise InputError(
                f"the groups or periods of {listing(lacking)} are not those of "
                f"{next(iter(results))!r}. Fit them all to one table, or pick one with .sel."
            )
        return _compared({name: own[at] for name, own in others.items()}, part, truths)

    found = over_parts(first, side_by_side)
    levels = [estimates_of(r, stacked=True).attrs.get("ci_prob", np.nan) for r in results.values()]
    found["ci_prob"] = "method", levels
    if len(distinct := {level for level in levels if not np.isnan(level)}) > 1:
        warn(
            f"the intervals have different levels ({listing(sorted(distinct))}). "
            + phrase("Use one {ci_prob=}."),
            "model",
        )
    if scores := _predictive(results):
        values = np.array([scores.get(str(name), (np.nan, np.nan)) for name in results])
        found["elpd_loo"], found["elpd_se"] = ("method", values[:, 0]), ("method", values[:, 1])
    return annotated(found, STAMP)


def _compared(results: Mapping[str, Result], first: Part, truths: Given | None) -> xr.Dataset:
    area, tables = _aligned(results)
    found, blank = (
        xr.Dataset(coords={"method": list(tables), "area": area}),
        np.full(len(area), np.nan),
    )
    for name in _BY_AREA:
        rows = [t[name].to_numpy() if name in t else blank for t in tables.values()]
        found[name] = ("method", "area"), np.array(rows)
    for name in ("direct", "direct_se"):
        found[name] = "area", next(iter(tables.values()))[name].to_numpy()
    shared = found["theta"].notnull().all("method")

    def average(values: xr.DataArray) -> xr.DataArray:
        return values.where(shared).sum("area", min_count=1) / values.where(shared).count("area")

    found["width"] = found["upper"] - found["lower"]
    found["mean_width"] = average(found["width"])
    if truths is not None:
        found["truth"] = "area", read_numbers(truths.values(first, area), area)[0]
        found["error"] = found["theta"] - found["truth"]
        inside = (found["lower"] <= found["truth"]) & (found["upper"] >= found["truth"])
        found["covered"] = inside.where(found["width"].notnull() & found["truth"].notnull())
        found["mse"], found["coverage"] = average(found["error"] ** 2), average(found["covered"])
    return found
