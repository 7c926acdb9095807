"""Recipes: the flags of many runs of `estimate`, in one TOML file."""

import json
import os
import re
import shlex
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import tidy
from cbp_bayes.messages import flag, printable, suggestion
from cbp_bayes.options.command import BARE, WRITE_RECIPE
from cbp_bayes.options.declaration import Option
from cbp_bayes.options.panels import ESTIMATE, Flags, by_name

_KEYS = {"file": Option("file", "FILE", "", Path, required=True)} | by_name(ESTIMATE)
del _KEYS[WRITE_RECIPE.name]
_KINDS = {int: "a whole number", float: "a number", str: "text", Path: "a path in quotes"}
_MOST_BYTES = 2**20


def figure_or_file(text: str) -> str | Path:
    """What `--benchmark` was given."""
    try:
        float(text)
    except ValueError:
        return Path(text)
    return text


def _item(option: Option, value: Any, folder: Path) -> Any:
    """One value, as the command line would give it."""
    accepted = {int: (int,), float: (int, float), Path: (str,)}.get(option.kind)
    if type(value) not in (accepted or (str, int, float, date)) or "\0" in str(value):
        raise InputError(f"{option.name!r} must be {_KINDS[option.kind]}; got {value!r}.")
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
        items = [str(_item(option, item, folder)) for item in value]
        return (";" if any("," in item for item in items) else ",").join(items)
    return _item(option, value, folder)


def _flags(table: dict[str, Any], folder: Path) -> Flags:
    found: Flags = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        opposite = _KEYS.get(name.removeprefix("no_"))
        if opposite and opposite.negatable and name not in _KEYS and isinstance(value, bool):
            name, value = opposite.name, not value
        if name not in _KEYS:
            raise InputError(f"there is no key {key!r}.{suggestion(name, [*_KEYS, 'estimate'])}")
        if name in found:
            raise InputError(f"the key {name!r} stands twice. Remove one.")
        found[name] = _value(_KEYS[name], value, folder)
    return found


def _merged(top: Flags, own: Flags) -> Flags:
    """An estimate's keys replace the top's, but add to its outputs and its other conditions."""

    def column(condition: str) -> str:
        return tidy(re.split(r"!=|=|~", condition)[0])

    found = top | own
    if own.get("out") and top.get("out"):
        found["out"] = own["out"] + top["out"]
    if own.get("where") and top.get("where"):
        replaced = {column(c) for c in own["where"] if "!=" not in c}
        kept = [c for c in top["where"] if "!=" in c or column(c) not in replaced]
        found["where"] = kept + own["where"]
    found = {name: value for name, value in found.items() if value is not None}
    for name in (name for name, option in _KEYS.items() if option.required and name not in found):
        raise InputError(f"the key {name!r} is missing. Give it here or at the top.")
    return found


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
    table, place = _parsed(path), str(path)
    tables = table.pop("estimate", [{}])
    if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
        raise InputError(f"{path}: start each indicator with the line [[estimate]].")
    estimates: dict[str, Flags] = {}
    try:
        top = _flags(table, path.parent)
        for number, entry in enumerate(tables, 1):
            place = f"{path}, estimate {number}"
            own = _flags(entry, path.parent)
            flags = _merged(top, own)
            name = own.get("title") or flags["formula"].partition("~")[0].strip(" `")
            estimates[f"{name} ({number})" if name in estimates else name] = flags
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    return Recipe(top, estimates)


def _given(flags: Flags, folder: Path | None, also: str = "") -> Iterator[tuple[Option, list[Any]]]:
    """The options that bear on the result, with their values, and paths as seen from `folder`."""

    def plain(value: Any) -> Any:
        if isinstance(value, Path) and folder is not None:
            value = Path(os.path.relpath(os.path.abspath(value), os.path.realpath(folder)))
        if isinstance(value, Path):
            value = value.as_posix()
        return printable(value) if isinstance(value, str) else value

    for name, option in _KEYS.items():
        if name in flags and (option.recorded or name == also):
            yield option, [plain(v) for v in (flags[name] if option.repeated else [flags[name]])]


def command_line(flags: Flags, folder: Path | None = None) -> str:
    """The command that repeats the run."""
    words = ["cbp-bayes", "estimate"]
    for option, values in _given(flags, folder):
        for value in values:
            if option.metavar is None:
                words.append(flag(option.name if value else f"no_{option.name}"))
            else:
                words += [option.flag] * (option.name != "file") + [str(value)]
    return shlex.join(words)


def _toml(value: Any) -> str:
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return repr(value)


def recipe_text(flags: Flags, folder: Path | None = None, outputs: bool = False) -> str:
    """The recipe that repeats the run."""
    top, own = list[str](), list[str]()
    for option, values in _given(flags, folder, "out" * outputs):
        text = ", ".join(map(_toml, values))
        line = f"{option.name} = {text if len(values) == 1 else f'[{text}]'}"
        (top if option.name in ("file", "area", "seed") else own).append(line)
    return "\n".join([*top, "", "[[estimate]]", *own, ""])
