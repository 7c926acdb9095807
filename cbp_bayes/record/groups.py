"""The record of a stack of groups. Facts in which the groups differ become variables."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.record.attributes import (
    NOTICES,
    annotated,
    from_attrs,
    own_attrs,
    record_of,
    to_attrs,
)
from cbp_bayes.record.fields import ModelSpec, Record

#: The stack itself records the sum or the worst of these.
_OVERALL: dict[str, Callable[[list[Any]], Any]] = {
    "divergences": np.sum,
    "neighbour_pairs": np.sum,
    "max_rhat": np.fmax.reduce,
    "min_ess": np.fmin.reduce,
}
#: Every result has these facts, so a stack says of them that they vary.
_ALWAYS = ("formula", "variances")
#: These are variables even where the groups agree.
_EACH = ("divergences", "max_rhat", "min_ess", "selected")
#: The stack has its own, which its maker states.
_RESTATED = ("code", "seed")


def _common(specs: list[ModelSpec]) -> ModelSpec:
    """The features that every group's model has."""
    shared = set.intersection(*(set(spec.features.items()) for spec in specs))
    return ModelSpec(**dict(shared))


def with_group_records(
    stacked: xr.Dataset, records: Sequence[Record | None], dim: str
) -> xr.Dataset:
    """The stack with its groups' records, less their warnings. A group that failed has None."""
    by_group = [record and to_attrs(replace(record, warnings=None)) for record in records]
    fitted = [attrs for attrs in by_group if attrs]
    shared: dict[str, Any] = {}
    variables = {}
    sources = {}
    for name in dict.fromkeys(name for attrs in fitted for name in attrs):
        values = [attrs.get(name) for attrs in fitted]
        alike = len({repr(value) for value in values}) == 1
        if name in _RESTATED or (alike and name not in _EACH):
            shared[name] = values[0]
            continue
        if all(isinstance(value, int | float | np.number | None) for value in values):
            cells = np.array([(attrs or {}).get(name, np.nan) for attrs in by_group])
        else:
            cells = np.array([str((attrs or {}).get(name, "")) for attrs in by_group], dtype=object)
        sources[name] = f"group_{name}" if name in stacked.variables else name
        variables[sources[name]] = dim, cells
        if name in _OVERALL:
            shared[name] = _OVERALL[name]([value for value in values if value is not None]).item()
        elif name in _ALWAYS:
            shared[name] = "varies by group"
    if "formula" in sources and "candidates" in shared:
        shared["formula"] = shared["candidates"]
    spec = _common([record.spec for record in records if record])
    record = replace(from_attrs(shared), model_spec=spec, group_attrs=sources or None, by=dim)
    stacked = stacked.assign(variables)
    stacked.attrs = to_attrs(record)
    return stacked


def shared_record(stacked: xr.Dataset) -> Record:
    """The facts that hold for every group of a stack, and the features that all models have."""
    record = record_of(stacked)
    varying = record.group_attrs or {}
    return Record(**{name: fact for name, fact in record.facts.items() if name not in varying})


def with_own_record(estimates: xr.Dataset, name: str) -> xr.Dataset:
    """One group's estimates, picked from a stack, with the record that they had before."""
    whole = from_attrs(estimates.attrs)
    varying = whole.group_attrs or {}
    dropped = ("by", "by_columns", "group_attrs", "warnings", NOTICES)
    attrs = {k: value for k, value in own_attrs(estimates, varying).items() if k not in dropped}
    if "seed" in estimates:
        attrs["seed"] = int(estimates["seed"])
    group = estimates.drop_vars([*varying.values(), "error", "seed"], errors="ignore")
    group.attrs = attrs
    warnings = tuple(
        replace(notice, parts=notice.parts[1:])
        for notice in whole.warnings or ()
        if notice.parts[:1] == (name,)
    )
    return annotated(group, Record(warnings=warnings))
