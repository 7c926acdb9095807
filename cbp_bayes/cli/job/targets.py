"""Read the published figures that `--benchmark` names."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.cli.job.tables import read_beside
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.data.tables.area_codes import area_codes
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import keys, tidy
from cbp_bayes.messages import counted, listing
from cbp_bayes.options.panels import Flags

_USUAL = ("target", "benchmark", "value", "estimate", "total", "theta")


@dataclass(frozen=True)
class Targets:
    """The `target` of `benchmark`, and whether it is keyed by region."""

    values: Any
    regional: bool


def _figures(table: pd.DataFrame, others: list[Any], flags: Flags) -> Any:
    """The column of figures: the only one left, or the one with a telling name."""
    numeric = [name for name in others if table[name].dtype.kind in "iuf"]
    outcome = flags["formula"].partition("~")[0].strip(" `")
    named = [n for wanted in (outcome, *_USUAL) for n in others if tidy(n) == tidy(wanted)]
    if named or len(others) == 1 or len(numeric) == 1:
        return (named or numeric or others)[0]
    raise InputError(
        f"cannot tell which column of {flags['benchmark']} holds the figures. Call it 'target' or "
        f"{outcome!r}. Its columns are {listing(table.columns)}."
    )


def _nested(labels: list[tuple[str, ...]], figures: list[float]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for (*outer, last), figure in zip(labels, figures, strict=True):
        inner = found
        for label in outer:
            inner = inner.setdefault(label, {})
        inner[last] = figure
    return found


def read_targets(flags: Flags) -> Targets:
    """One figure, or a table with a column for each of `--by`, `--time` and `--regions`."""
    if not isinstance(path := flags["benchmark"], Path):
        if not np.isfinite(float(path)):
            raise InputError(f"--benchmark must be a number or a file; got {path!r}.")
        return Targets(float(path), False)
    table = read_beside(flags, "benchmark")
    columns = {tidy(name): name for name in table.columns}
    layers = [*flags.get("by", ()), *([flags["time"]] if "time" in flags else [])]
    found = [columns[tidy(name)] for name in layers if tidy(name) in columns]
    if 0 < len(found) < len(layers):
        raise InputError(f"{path} needs a column for each of {listing(layers)}. Add the others.")
    others = [name for name in table.columns if name not in found]
    region = None
    if "regions" in flags:
        unnamed = others[0] if len(others) == 2 else None
        region = columns.get(tidy(flags["regions"]), columns.get("region", unnamed))
    found += [region] * (region is not None)
    figures = _figures(table, [name for name in others if name != region], flags)
    table = read_beside(flags, "benchmark", text=found)
    codes = [keys(area_codes(table[n], f"column {n!r} of {path}", unique=False)) for n in found]
    labels: list[Any] = list(zip(*codes, strict=True)) if found else [("all",)] * len(table)
    names = pd.Index([", ".join(label) for label in labels])
    if names.has_duplicates or not len(names):
        wanted = listing([*layers, *([flags["regions"]] if "regions" in flags else [])])
        raise InputError(
            f"{path} has {counted(names, 'figure')}, and needs one"
            + (f" for each value of {wanted}, in columns of those names." if wanted else ".")
            + " For figures by region, add --regions." * ("regions" not in flags)
        )
    where = f"column {figures!r} of {path}"
    numbers = numbers_by_area(np.asarray(table[figures]), names.to_numpy(), where).tolist()
    return Targets(_nested(labels, numbers) if found else numbers[0], region is not None)
