"""What the command adds to a fit: benchmarking, and then ranks, exceedance, regions and changes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.cli.job.targets import Targets
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError, warn
from cbp_bayes.messages import counted, flag
from cbp_bayes.options.command import DERIVED
from cbp_bayes.options.panels import Flags, arguments
from cbp_bayes.results.container import Groups
from cbp_bayes.results.derived.aggregate import aggregate
from cbp_bayes.results.derived.benchmark import benchmark
from cbp_bayes.results.derived.change import change
from cbp_bayes.results.derived.ranks import exceedance, ranks
from cbp_bayes.results.parts.keyed_values import Own
from cbp_bayes.results.parts.split import Part, find_period, over
from cbp_bayes.results.table import summary

#: Flags that mean nothing without one of these others.
_NEEDS = {
    "descending": ("ranks",),
    "change": ("time",),
    "region_weights": ("regions", "benchmark"),
    "region_totals": ("regions", "benchmark"),
    "benchmark_method": ("benchmark",),
    "benchmark_exact": ("benchmark",),
    "map_key": ("map", "neighbours"),
}
_FROM_DRAWS = ("ranks", "exceeds", "change", "regions", "benchmark_exact")
_REGIONS = Own(lambda estimates: estimates["region"])
_WEIGHTS = Own(lambda estimates: estimates["theta"].notnull() * estimates.get("region_weight", 1))


def check_companions(flags: Flags) -> None:
    """Refuse a flag that would be ignored."""
    for name, needed in _NEEDS.items():
        if name in flags and not flags.keys() & needed:
            raise InputError(f"{flag(name)} needs {' or '.join(map(flag, needed))}. Add it.")


def shows_change(flags: Flags) -> bool:
    """A panel's report or workbook has its latest change, even if that was not asked for."""
    endings = {path.suffix.lower() for path in flags.get("out", ())}
    unasked = "time" in flags and "no_draws" not in flags and bool(endings & {".html", ".xlsx"})
    return "change" in flags or unasked


def tables_wanted(flags: Flags) -> list[str]:
    """The tables that the result will have beside the areas'."""
    return ["regions"] * ("regions" in flags) + ["changes"] * shows_change(flags)


def needs_draws(flags: Flags) -> bool:
    return bool(flags.keys() & _FROM_DRAWS) or shows_change(flags)


def _benchmarked(groups: Groups, flags: Flags, targets: Targets) -> Groups:
    if "regions" in flags and not targets.regional:
        warn(
            "the benchmark is one figure for all areas, so the regions are not held to it.", "model"
        )
    found = benchmark(
        groups,
        targets.values,
        _WEIGHTS,
        by=_REGIONS if targets.regional else None,
        method=flags.get("benchmark_method", "additive"),
        total="region_totals" in flags,
        exact="benchmark_exact" in flags,
    )
    return dict(found)


def _regions(part: Part, total: bool) -> Groups:
    """The regions of one fit, over the areas that have an estimate."""
    estimates = part.estimates
    known = np.isfinite(estimates["theta"].to_numpy())
    kept = {"area": slice(None) if known.all() else known}
    groups = {
        n: g.isel(kept, missing_dims="ignore")
        for n, g in part.groups.items()
        if n in ("estimates", "posterior")
    }
    return {"regions": aggregate(groups, _REGIONS, _WEIGHTS, total=total)}


def _changes(groups: Groups, periods: list[str], asked: bool) -> Groups:
    estimates = groups["estimates"]
    for period in periods:
        find_period(estimates, period, "each period of --change")
    if not periods:
        sampled = estimates["sampled"]
        seen = sampled.any([dim for dim in sampled.dims if dim != "time"]).to_numpy()
        periods = list(period_names(estimates["time"].to_numpy()[seen])[-2:])
    if len(periods) < 2:
        if asked:
            raise InputError("--change needs two periods with estimates. Leave it out.")
        return {}

    def between(part: Part) -> Groups:
        try:
            return {"changes": change(part.groups, *periods)}
        except InputError as error:
            if asked and not part.key:
                raise
            warn(f"there is no table of changes: {error}", "model")
            return {}

    return over(groups, between, periods=False)


def _with(groups: Groups, variables: dict[str, xr.DataArray], **attrs: Any) -> Groups:
    own = {name: values.variable for name, values in variables.items()}
    return groups | {"estimates": groups["estimates"].assign(own).assign_attrs(attrs)}


def without_estimate(groups: Groups) -> pd.Index:
    """The areas, such as censored ones, that have no estimate in some group or period."""
    theta = summary(groups)["theta"]
    return theta.index[theta.isna()].get_level_values("area").unique()


def published(groups: Groups, flags: Flags, targets: Targets | None) -> Groups:
    """The result with all that the flags ask for."""
    if flags.keys() & {"regions", "benchmark"} and not flags.keys() & {
        "region_weights",
        "region_totals",
    }:
        warn(
            "all areas weigh the same in means over them. Give --region-weights, such as their "
            "populations.",
            "model",
        )
    if flags.keys() & {"regions", "benchmark"} and len(gaps := without_estimate(groups)):
        warn(f"means and totals over areas leave out {counted(gaps)} with no estimate.", "areas")
    if targets is not None:
        groups = _benchmarked(groups, flags, targets)
    if "ranks" in flags:
        found = ranks(groups, descending="descending" in flags)
        named = {"rank": found["rank"], "rank_lower": found["lower"], "rank_upper": found["upper"]}
        groups = _with(groups, named, ranks=found.attrs["first"])
    if "exceeds" in flags:
        chance = exceedance(groups, flags["exceeds"])
        groups = _with(groups, {"exceedance": chance}, exceeds=flags["exceeds"])
    if "regions" in flags:
        groups |= over(groups, lambda part: _regions(part, "region_totals" in flags))
    if shows_change(flags):
        groups |= _changes(groups, arguments(flags, *DERIVED).get("change", []), "change" in flags)
    record = {name: flags[name] for name in ("regions", "region_weights") if name in flags}
    return _with(groups, {}, **record, **({"region_totals": 1} if "region_totals" in flags else {}))
