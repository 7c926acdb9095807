"""Recipes: the flags of many runs of `estimate`, in one TOML file."""

import json
import os
import re
import shlex
import tomllib
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from cbp_bayes.cli.job.inputs import outcome_name
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import tidy
from cbp_bayes.messages import arg, printable, suggestion
from cbp_bayes.options.command import BARE, as_one_value
from cbp_bayes.options.data import one_or_many
from cbp_bayes.options.declaration import Option
from cbp_bayes.options.panels import ESTIMATE, Flags, by_name, only, without

_KEYS = {"file": Option("file", "FILE", "", Path, required=True)} | by_name(ESTIMATE)
del _KEYS["write_recipe"]
#: A written recipe has these keys at the top, where further estimates can share them.
_AT_TOP = ("file", "area", "seed")
#: For each kind of option, what an error calls it and the TOML values that it accepts.
_KINDS: dict[type, tuple[str, tuple[type, ...]]] = {
    int: ("a whole number", (int,)),
    float: ("a number", (int, float)),
    str: ("text", (str, int, float, date)),
    Path: ("a path in quotes", (str,)),
}
#: A larger file is surely a table that was named by mistake.
_MOST_BYTES = 2**20


def figure_or_file(text: str) -> str | Path:
    """The value of `--benchmark`, as a path unless it is a number."""
    try:
        float(text)
    except ValueError:
        return Path(text)
    return text


def _item(option: Option, value: Any, folder: Path) -> Any:
    """One value, as the command line would give it."""
    wanted, accepted = _KINDS[option.kind]
    if type(value) not in accepted or "\0" in str(value):
        raise InputError(f"{option.name!r} must be {wanted}; got {value!r}.")
    value = figure_or_file(str(value)) if option.name == "benchmark" else option.kind(value)
    return folder / os.path.expanduser(value) if isinstance(value, Path) else value


def _value(option: Option, value: Any, folder: Path) -> Any:
    """A key's value. None takes back a key of the top."""
    if value is False and not option.negatable:
        return None
    if option.metavar is None:
        if not isinstance(value, bool):
            raise InputError(f"{option.name!r} must be true or false; got {value!r}.")
        return value
    if value is True and option.name in BARE:
        return BARE[option.name][0]
    if option.repeated:
        if isinstance(value, dict) and "=" in option.metavar:
            value = [f"{name}={item}" for name, item in value.items()]
        items = value if isinstance(value, list) else [value]
        return [_item(option, item, folder) for item in items] or None
    if isinstance(value, list) and option.parse:
        return as_one_value([_item(option, item, folder) for item in value])
    return _item(option, value, folder)


def _flags(table: dict[str, Any], folder: Path) -> Flags:
    """The flags that a TOML table stands for."""
    flags: Flags = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        opposite = _KEYS.get(name.removeprefix("no_"))
        if opposite and opposite.negatable and name not in _KEYS and isinstance(value, bool):
            name = opposite.name
            value = not value
        if name not in _KEYS:
            raise InputError(f"there is no key {key!r}.{suggestion(name, [*_KEYS, 'estimate'])}")
        if name in flags:
            raise InputError(f"the key {name!r} stands twice. Remove one.")
        flags[name] = _value(_KEYS[name], value, folder)
    return flags


def _column_of(condition: str) -> str:
    return tidy(re.split(r"!=|=|~", condition)[0])


def _merged(top: Flags, entry: Flags) -> Flags:
    """An estimate's keys replace the top's, but add to its outputs and its other conditions."""
    flags = top | entry
    if entry.get("out") and top.get("out"):
        flags["out"] = entry["out"] + top["out"]
    if entry.get("where") and top.get("where"):
        replaced = {_column_of(text) for text in entry["where"] if "!=" not in text}
        kept = [text for text in top["where"] if "!=" in text or _column_of(text) not in replaced]
        flags["where"] = kept + entry["where"]
    for name, option in _KEYS.items():
        if option.required and flags.get(name) is None:
            raise InputError(f"the key {name!r} is missing. Give it here or at the top.")
    return {name: value for name, value in flags.items() if value is not None}


@dataclass(frozen=True)
class Recipe:
    """The keys at the top, and each estimate's flags by the name of its indicator."""

    top: Flags
    estimates: dict[str, Flags]


def _parsed(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"there is no file {path}. Check the path.")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is over 1 MB, and so is no recipe. Name the .toml file.")
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a recipe in TOML and UTF-8: {error}.") from None


def read_recipe(path: Path) -> Recipe:
    """A recipe whose keys and values are all of the right kind. Paths are relative to it."""
    table = _parsed(path)
    entries = table.pop("estimate", [{}])
    if not (isinstance(entries, list) and set(map(type, entries)) == {dict}):
        raise InputError(f"{path}: start each indicator with the line [[estimate]].")
    estimates: dict[str, Flags] = {}
    place = str(path)
    try:
        top = _flags(table, path.parent)
        for number, keys in enumerate(entries, 1):
            place = f"{path}, estimate {number}"
            entry = _flags(keys, path.parent)
            flags = _merged(top, entry)
            name = entry.get("title") or outcome_name(flags)
            estimates[f"{name} ({number})" if name in estimates else name] = flags
    except InputError as error:
        raise InputError(f"{place}: " + error.message) from None
    return Recipe(top, estimates)


def _plain(value: Any, folder: Path | None) -> Any:
    """A value that can be written out, with any path as seen from `folder`."""
    if isinstance(value, list):
        return one_or_many([_plain(item, folder) for item in value])
    if isinstance(value, Path):
        if folder is not None:
            value = Path(os.path.relpath(os.path.abspath(value), os.path.realpath(folder)))
        value = value.as_posix()
    return printable(value) if isinstance(value, str) else value


def _recorded(flags: Flags, folder: Path | None, *also: str) -> Flags:
    """The flags that bear on the result, and `also` those named, in the order of `--help`."""
    names = [name for name, option in _KEYS.items() if option.recorded or name in also]
    return {name: _plain(value, folder) for name, value in only(flags, *names).items()}


def command_line(flags: Flags, folder: Path | None) -> str:
    """The command that repeats the run."""
    return typed_command(_recorded(flags, folder))


def typed_command(flags: Flags) -> str:
    """The `estimate` command with these flags, as it would be typed."""
    typed = [arg(name, value).for_command() for name, value in without(flags, "file").items()]
    return " ".join(["cbp-bayes estimate", shlex.quote(flags["file"]), *typed])


def _toml(value: Any) -> str:
    if isinstance(value, str | bool | list):
        # TOML spells these as JSON does, except that it wants the character DEL escaped too.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return repr(value)


def recipe_text(flags: Flags, folder: Path | None, *also: str) -> str:
    """The recipe that repeats the run, with `also` the flags named, such as `out`."""
    recorded = _recorded(flags, folder, *also)
    lines = {name: f"{name} = {_toml(value)}" for name, value in recorded.items()}
    top = only(lines, *_AT_TOP).values()
    entry = without(lines, *_AT_TOP).values()
    return "\n".join([*top, "", "[[estimate]]", *entry, ""])
