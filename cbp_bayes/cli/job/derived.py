"""What the command adds to a fit: benchmarking, and then ranks, exceedance, regions and changes."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.cli.job.inputs import layer_columns, outcome_name, read_beside, weights_column
from cbp_bayes.cli.outputs import endings
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.data.tables.area_codes import area_codes
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import as_list, keys, tidy
from cbp_bayes.messages import counted, flag, listing, named_areas
from cbp_bayes.options.command import DERIVED
from cbp_bayes.options.data import one_or_many
from cbp_bayes.options.panels import Flags, arguments, only
from cbp_bayes.record import Record, annotated, record_of
from cbp_bayes.results.container import Groups
from cbp_bayes.results.derived.aggregate import aggregate
from cbp_bayes.results.derived.benchmark import benchmark
from cbp_bayes.results.derived.change import change
from cbp_bayes.results.derived.ranks import exceedance, ranks
from cbp_bayes.results.parts.keyed_values import FromEstimates
from cbp_bayes.results.parts.split import Part, find_period, over
from cbp_bayes.results.table import summary

#: Names that the column of figures in `--benchmark` often has, from the likeliest.
_FIGURE_NAMES = ("target", "benchmark", "value", "estimate", "total", "theta")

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
_REGIONS = FromEstimates(lambda estimates: estimates["region"])
#: An area with no estimate gets no weight.
_WEIGHTS = FromEstimates(
    lambda estimates: estimates["theta"].notnull() * estimates.get("region_weight", 1)
)
_HAS_ESTIMATE = "cb.summary(result)['theta'].notna().to_numpy(float)"


@dataclass(frozen=True)
class Targets:
    """The `target` of `benchmark`, and whether it is keyed by region."""

    values: Any
    regional: bool


def _figure_column(table: pd.DataFrame, others: list[Any], flags: Flags) -> Any:
    """The column of figures: the one with a telling name, or else the only one left."""
    outcome = outcome_name(flags)
    numeric = [name for name in others if table[name].dtype.kind in "iuf"]
    named = [
        name for usual in (outcome, *_FIGURE_NAMES) for name in others if tidy(name) == tidy(usual)
    ]
    if named or len(others) == 1 or len(numeric) == 1:
        return (named or numeric or others)[0]
    raise InputError(
        f"cannot tell which column of {flags['benchmark']} holds the figures. Call it 'target' or "
        f"{outcome!r}. Its columns are {listing(table.columns)}."
    )


def _nested(labels: list[tuple[str, ...]], figures: list[float]) -> dict[str, Any]:
    """The figures in dicts within dicts, a form that the rerun code can show."""
    nested: dict[str, Any] = {}
    for (*outer, last), figure in zip(labels, figures, strict=True):
        inner = nested
        for label in outer:
            inner = inner.setdefault(label, {})
        inner[last] = figure
    return nested


def _check_one_figure_each(names: pd.Index, flags: Flags) -> None:
    if len(names) and names.is_unique:
        return
    message = f"{flags['benchmark']} has {counted(names, 'figure')}, and needs one"
    if wanted := listing([*layer_columns(flags), *as_list(flags.get("regions"))]):
        message += f" for each value of {wanted}, in columns of those names"
    advice = "" if "regions" in flags else " For figures by region, add --regions."
    raise InputError(f"{message}.{advice}")


def read_targets(flags: Flags) -> Targets:
    """One figure, or a table with a column for each of `--by`, `--time` and `--regions`."""
    source = flags["benchmark"]
    if not isinstance(source, Path):
        if not np.isfinite(float(source)):
            raise InputError(f"--benchmark must be a number or a file; got {source!r}.")
        return Targets(float(source), regional=False)
    table = read_beside(flags, "benchmark")
    columns = {tidy(name): name for name in table.columns}
    layers = layer_columns(flags)
    key_columns = [columns[name] for name in map(tidy, layers) if name in columns]
    if 0 < len(key_columns) < len(layers):
        raise InputError(f"{source} needs a column for each of {listing(layers)}. Add the others.")
    others = [name for name in table.columns if name not in key_columns]
    region = None
    if "regions" in flags:
        # Where just two columns are left, the first is taken for the regions, whatever its name.
        unnamed = others[0] if len(others) == 2 else None
        region = columns.get(tidy(flags["regions"]), columns.get("region", unnamed))
        key_columns += as_list(region)
    figures = _figure_column(table, [name for name in others if name != region], flags)
    table = read_beside(flags, "benchmark", text=key_columns)
    codes = [
        keys(area_codes(table[name], f"column {name!r} of {source}", unique=False))
        for name in key_columns
    ]
    labels: list[Any] = list(zip(*codes, strict=True)) if codes else [("all",)] * len(table)
    names = pd.Index([", ".join(label) for label in labels])
    _check_one_figure_each(names, flags)
    where = f"column {figures!r} of {source}"
    numbers = numbers_by_area(np.asarray(table[figures]), names.to_numpy(), where).tolist()
    return Targets(_nested(labels, numbers) if codes else numbers[0], region is not None)


def check_companions(flags: Flags) -> None:
    """Refuse a flag that would be ignored."""
    for name, needed in _NEEDS.items():
        if name in flags and not only(flags, *needed):
            raise InputError(f"{flag(name)} needs {' or '.join(map(flag, needed))}. Add it.")


def _shows_change(flags: Flags) -> bool:
    """A panel's report or workbook has its latest change, even if that was not asked for."""
    for_readers = bool(endings(flags) & {".html", ".xlsx"})
    return "change" in flags or (for_readers and "time" in flags and "no_draws" not in flags)


def tables_wanted(flags: Flags) -> list[str]:
    """The tables that the result will have beside the areas'."""
    wanted = {"regions": "regions" in flags, "changes": _shows_change(flags)}
    return [name for name in wanted if wanted[name]]


def needs_draws(flags: Flags) -> bool:
    return any(name in flags for name in _FROM_DRAWS) or _shows_change(flags)


def _column_code(name: str, flags: Flags, table: pd.DataFrame) -> str:
    """The expression for a column in the rerun code."""
    if "by" in flags and "covariates" in flags and tidy(name) not in map(tidy, table):
        return f"COVARIATES.set_index({one_or_many(flags['area'])!r})[{name!r}]"
    return f"POPULATION[{name!r}]" if "population" in flags else f"TABLE[{name!r}]"


def _benchmarked(groups: Groups, flags: Flags, targets: Targets, table: pd.DataFrame) -> Groups:
    regions = None
    if targets.regional:
        regions = replace(_REGIONS, code=_column_code(flags["regions"], flags, table))
    elif "regions" in flags:
        warn(
            "the benchmark is one figure for all areas, so the regions are not held to it.", "model"
        )
    factors = []
    if weights := weights_column(flags):
        factors.append(_column_code(weights, flags, table))
    if len(_without_estimate(groups)):
        factors.append(_HAS_ESTIMATE)
    return benchmark(
        groups,
        targets.values,
        replace(_WEIGHTS, code=" * ".join(factors) or "None"),
        by=regions,
        method=flags.get("benchmark_method", "additive"),
        total="region_totals" in flags,
        exact="benchmark_exact" in flags,
    )


def _regions(part: Part, total: bool) -> Groups:
    """The regions of one fit, over the areas that have an estimate."""
    groups = only(part.groups, "estimates", "posterior")
    known = np.isfinite(part.estimates["theta"].to_numpy())
    if not known.all():
        groups = {name: groups[name].isel(area=known, missing_dims="ignore") for name in groups}
    return {"regions": aggregate(groups, _REGIONS, _WEIGHTS, total=total)}


def _changes(groups: Groups, flags: Flags) -> Groups:
    """The changes between the periods of `--change`, or else the last two that have a sample."""
    asked = "change" in flags
    periods = arguments(flags, *DERIVED).get("change", [])
    estimates = groups["estimates"]
    for period in periods:
        find_period(estimates, period, "each period of --change")
    if not periods:
        sampled = estimates["sampled"]
        has_sample = sampled.any([dim for dim in sampled.dims if dim != "time"]).to_numpy()
        periods = period_names(estimates["time"].to_numpy()[has_sample])[-2:]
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
            warn("there is no table of changes: " + error.message, "model")
            return {}

    return over(groups, between, periods=False)


def _without_estimate(groups: Groups) -> pd.Index:
    """The areas, such as censored ones, that have no estimate in some group or period."""
    theta = summary(groups)["theta"]
    return theta.index[theta.isna()].get_level_values("area").unique()


def _warn_of_weights(groups: Groups, flags: Flags) -> None:
    if weights_column(flags) is None and "region_totals" not in flags:
        warn(
            "all areas weigh the same in means over them. Give --region-weights, such as their "
            "populations.",
            "model",
        )
    if len(gaps := _without_estimate(groups)):
        opening = "means and totals over areas leave out "
        warn(opening + named_areas(gaps) + " with no estimate.", "areas")


def with_derived(
    groups: Groups, flags: Flags, targets: Targets | None, table: pd.DataFrame
) -> Groups:
    """The result of fitting the table, with all that the flags ask for."""
    if "regions" in flags or "benchmark" in flags:
        _warn_of_weights(groups, flags)
    if targets is not None:
        groups = _benchmarked(groups, flags, targets, table)
    facts = only(flags, "exceeds", "regions")
    if weights := weights_column(flags):
        facts["region_weights"] = weights
    if "region_totals" in flags:
        facts["region_totals"] = 1
    variables = {}
    if "ranks" in flags:
        ranked = ranks(groups, descending="descending" in flags)
        variables["rank"] = ranked["rank"].variable
        variables["rank_lower"] = ranked["lower"].variable
        variables["rank_upper"] = ranked["upper"].variable
        facts["ranks"] = record_of(ranked).first
    if "exceeds" in flags:
        variables["exceedance"] = exceedance(groups, flags["exceeds"]).variable
    if "regions" in flags:
        groups |= over(groups, lambda part: _regions(part, "region_totals" in flags))
    if _shows_change(flags):
        groups |= _changes(groups, flags)
    return groups | {"estimates": annotated(groups["estimates"].assign(variables), Record(**facts))}
