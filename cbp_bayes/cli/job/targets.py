"""Read the published figures that `--benchmark` names."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.cli.job.inputs import layer_columns, outcome_name
from cbp_bayes.cli.job.tables import read_beside
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.data.tables.area_codes import area_codes
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import as_list, keys, tidy
from cbp_bayes.messages import counted, listing
from cbp_bayes.options.panels import Flags

#: Names that a column of figures often has, from the likeliest.
_USUAL = ("target", "benchmark", "value", "estimate", "total", "theta")


@dataclass(frozen=True)
class Targets:
    """The `target` of `benchmark`, and whether it is keyed by region."""

    values: Any
    regional: bool


def _figure_column(table: pd.DataFrame, others: list[Any], flags: Flags) -> Any:
    """The column of figures: the one with a telling name, or else the only one left."""
    outcome = outcome_name(flags)
    numeric = [name for name in others if table[name].dtype.kind in "iuf"]
    named = [name for usual in (outcome, *_USUAL) for name in others if tidy(name) == tidy(usual)]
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
