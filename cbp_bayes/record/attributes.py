"""From a `Record` to a Dataset's attributes, and back."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import pandas as pd
import xarray as xr

from cbp_bayes.errors import InputError, Notice
from cbp_bayes.messages import Areas, Message, Term, listing, printable
from cbp_bayes.record import earlier_releases
from cbp_bayes.record.fields import ModelSpec, Record, merged

#: Facts that no release recorded before have a prefix, so that they meet no user's own attribute.
_PREFIXED = {name: f"cbp_{name}" for name in ("model", "model_spec", "respondents")}
#: The attribute that holds each field.
_ATTRIBUTES = {name: name for name in vars(Record())} | _PREFIXED
#: netCDF holds only text and numbers, so these are stored as JSON.
_AS_JSON = ("time_positions", "columns", "sampler_options", "group_attrs", "by_columns")
#: `warnings` has a line of text for each warning. This attribute has the same warnings as data.
NOTICES = "cbp_notices"
#: Attributes that a list of a result's options leaves out, as they serve only the program.
UNLISTED = (*_PREFIXED.values(), NOTICES, "group_attrs", "by_columns", "time_positions")


def _stored_part(part: str | Term | Areas) -> Any:
    if isinstance(part, Areas):
        return {"codes": list(map(printable, part.codes)), "more": part.more}
    if isinstance(part, Term):
        return {"python": printable(part.python), "command": printable(part.command)}
    return printable(part)


def _read_part(stored: Any) -> str | Term | Areas:
    if isinstance(stored, str):
        return stored
    return Areas(tuple(stored["codes"]), stored["more"]) if "codes" in stored else Term(**stored)


def _stored_notice(notice: Notice) -> dict[str, Any]:
    message = [_stored_part(part) for part in notice.message.parts if part]
    return {"kind": notice.kind, "parts": list(map(printable, notice.parts)), "message": message}


def _read_notice(stored: dict[str, Any]) -> Notice:
    message = Message(tuple(map(_read_part, stored["message"])))
    return Notice(message, stored["kind"], tuple(stored["parts"]))


def _lines(notices: tuple[Notice, ...], command: bool) -> str:
    return "\n".join(notice.render(command) for notice in notices)


@lru_cache(maxsize=8)  # a stack's record is read again for each of its groups
def _read_warnings(text: str, stored: str, command: bool) -> tuple[Notice, ...]:
    """The warnings as data, unless only their text was written or that has since been changed."""
    notices = tuple(map(_read_notice, json.loads(stored)))
    return notices if _lines(notices, command) == text else earlier_releases.notices(text)


def _read_spec(stored: str) -> ModelSpec:
    features = json.loads(stored)
    if unknown := sorted(features.keys() - vars(ModelSpec()).keys()):
        raise InputError(
            f"this result is from a later release, whose model has {listing(unknown)}. "
            "Upgrade cbp_bayes to read it."
        )
    return ModelSpec(**features)


def to_attrs(record: Record) -> dict[str, Any]:
    """The attributes that hold a record."""
    attrs = record.facts
    for name in attrs.keys() & _AS_JSON:
        attrs[name] = json.dumps(attrs[name])
    if record.model_spec is not None:
        attrs["model_spec"] = json.dumps(record.model_spec.features)
    if record.warnings is not None:
        stored = [_stored_notice(notice) for notice in dict.fromkeys(record.warnings)]
        attrs["warnings"] = _lines(tuple(map(_read_notice, stored)), record.command is not None)
        attrs[NOTICES] = json.dumps(stored)
    return {_PREFIXED.get(name, name): value for name, value in attrs.items()}


def from_attrs(attrs: Mapping[str, Any]) -> Record:
    """The record in some attributes. Any that a user has added are passed over."""
    facts = {name: attrs[key] for name, key in _ATTRIBUTES.items() if key in attrs}
    for name in facts.keys() & _AS_JSON:
        facts[name] = json.loads(facts[name])
    if "model_spec" in facts:
        facts["model_spec"] = _read_spec(facts["model_spec"])
    if "warnings" in facts:
        stored = attrs.get(NOTICES, "[]")
        facts["warnings"] = _read_warnings(str(facts["warnings"]), stored, "command" in facts)
    return Record(**facts)


def own_attrs(picked: xr.Dataset, varying: Mapping[str, str]) -> dict[str, Any]:
    """The attributes of one group of a stack, with the facts that the stack holds as variables."""
    attrs = {attr: value for attr, value in picked.attrs.items() if attr not in varying}
    for attr, variable in varying.items():
        value = picked[variable].item()
        # A blank stands for a fact that only other groups have. One chain has no R-hat.
        if attr == "max_rhat" or not (value == "" or pd.isna(value)):
            attrs[attr] = value
    return attrs


def record_of(dataset: xr.Dataset) -> Record:
    """A Dataset's record, whichever release made it. A group picked from a stack has its own."""
    record = from_attrs(dataset.attrs)
    varying = record.group_attrs or {}
    scalars = {name for name, variable in dataset.variables.items() if not variable.ndim}
    picked = scalars.issuperset(varying.values() or [record.by])
    if picked:
        record = from_attrs(own_attrs(dataset, varying))
    if record.method is not None and record.model_spec is None:
        record = earlier_releases.completed(record, dataset)
    return replace(record, by=None, group_attrs=None) if picked else record


def annotated(dataset: xr.Dataset, *records: Record) -> xr.Dataset:
    """The Dataset with these facts added to its record."""
    return dataset.assign_attrs(to_attrs(merged(record_of(dataset), *records)))


def listed(dataset: xr.Dataset) -> dict[str, Any]:
    """The attributes that mean something to a reader, a user's own included, as they are stored."""
    return {name: value for name, value in dataset.attrs.items() if name not in UNLISTED}
