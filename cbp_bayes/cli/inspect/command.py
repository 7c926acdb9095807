"""`inspect`: show what a file holds, and propose an `estimate` command."""

import re
import shlex
from collections import Counter
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_bayes.cli.inspect import columns as roles
from cbp_bayes.cli.inspect.columns import Pair, Profile
from cbp_bayes.cli.inspect.proposal import (
    Plan,
    formula,
    offered_pairs,
    plan_for,
    refusal,
    splitting,
)
from cbp_bayes.cli.job.tables import read_main
from cbp_bayes.cli.outputs import print_table
from cbp_bayes.data.tables.join_keys import texts
from cbp_bayes.errors import InputError, holding_warnings
from cbp_bayes.files.columns import as_list, find_column
from cbp_bayes.files.formats.archives import choose, open_file, table_members
from cbp_bayes.files.formats.workbooks import sheet_names
from cbp_bayes.files.read_table import Reading, file_kind, read
from cbp_bayes.messages import flag, listing, printable
from cbp_bayes.options.panels import Flags, arguments
from cbp_bayes.options.reading import READING
from cbp_bayes.options.spelling import as_flags

_COLUMNS, _PAIRS, _TRIES = 40, 8, 4


def _show(text: str = "") -> None:
    """A line on standard output, without any control characters that a file brought."""
    print("".join(c if c.isprintable() else " " for c in text))


def _quoted(names: Any, most: int = 20) -> str:
    return listing([repr(str(name)) for name in names], most)


def _error_kind(name: str) -> str | None:
    """What a sheet or file holds, if its name says that it holds errors."""
    kinds = ("rse", "cv", "moe", "se")
    return next((kind for kind in kinds if roles.ERROR_WORDS[kind].search(name)), None)


def _pick(noun: str, names: list[str], tables: list[str], flags: Flags) -> str | None:
    """Choose a member or sheet, and any twin that holds its errors. Gives the errors' kind."""
    _show(f"{noun.capitalize()}s: {_quoted(names)}")
    if len(tables) < 2:
        return None
    errors = [name for name in tables if _error_kind(name)]
    if noun in flags:
        chosen = choose(names, flags[noun], noun, printable(flags["file"]))
    else:
        chosen = flags[noun] = next((name for name in tables if name not in errors), tables[0])
    _show(as_flags(f"  Showing {chosen!r}; {noun}= picks another."))
    if not errors or chosen in errors:
        return None
    twin = max(errors, key=lambda name: SequenceMatcher(None, chosen, name).ratio())
    flags[f"errors_{noun}"] = twin
    return _error_kind(twin)


def _open(flags: Flags) -> tuple[Reading, str | None]:
    """Read the likeliest table, and say where it stood."""
    kind = None
    if members := table_members(flags["file"]):
        kind = _pick("member", members, members, flags)
    with holding_warnings():
        opened = open_file(flags["file"], flags.get("member"))
    if file_kind(opened) == "a workbook":
        kind = _pick("sheet", *sheet_names(opened), flags) or kind
    del opened
    options = arguments(flags, *READING)
    for option in READING:
        if option.name in options:
            option.refuse_bad(option.name, options[option.name])
    with holding_warnings() as held:
        reading = read(flags["file"], options | {"area": as_list(flags.get("area"))})
    rows, width = reading.frame.shape
    _show(f"Read as {reading.kind}: {rows:,} rows and {width:,} columns.")
    for title in reading.titles[:6]:
        _show(f"  Title: {' '.join(title.split())[:150]}")
    if reading.header:
        _show(f"  Header: row{'s' * (len(reading.header) > 1)} {listing(reading.header)}")
    for message in held:
        said = as_flags(str(message).removeprefix("reading: "))
        _show("  " + re.sub(rf"^.*?{re.escape(printable(flags['file']))}: ", "", said))
    return reading, kind


def _profiles(frame: pd.DataFrame) -> list[Profile]:
    labels = frame.attrs.get("labels", {})
    return [roles.profile(name, values, labels.get(name, "")) for name, values in frame.items()]


def _tally(counts: Counter[str], most: int) -> str:
    return listing([f"{text[:30]!r} ({count:,})" for text, count in counts.most_common()], most)


def _show_columns(frame: pd.DataFrame, columns: list[Profile]) -> None:
    lines = []
    for c in columns[:_COLUMNS]:
        filled = frame[c.name].dropna()
        first = filled.iloc[0] if len(filled) else ""
        example = f"{first:.10g}" if isinstance(first, float) else " ".join(str(first).split())
        counts = f"{c.distinct:,}", f"{len(frame) - len(filled):,}"
        lines.append((c.name, c.kind, example[:30], *counts))
    _show()
    print_table(pd.DataFrame(lines, columns=["column", "kind", "example", "distinct", "empty"]), 3)
    if len(columns) > _COLUMNS:
        _show(f"... and {len(columns) - _COLUMNS:,} more, up to {columns[-1].name!r}")
    _show()
    marks = sum((c.marks for c in columns), Counter[str]())
    _show(f"Marks: {_tally(marks, 12) or 'none'}")
    if words := sum((c.words for c in columns), Counter[str]()):
        _show(f"Other text among the numbers: {_tally(words, 6)}")


def _show_pairs(pairs: list[Pair], frame: pd.DataFrame) -> None:
    _show(f"Likely estimates and errors:{'' if pairs else ' none'}")
    for pair in pairs[:_PAIRS]:
        name = pair.estimate.name
        errors = " ".join(f"{flag(role)} {c.name!r}" for role, c in pair.errors.items())
        label = frame.attrs.get("labels", {}).get(name, "")
        _show(f"  {name!r} with {errors}" + (f"  ({label[:110]})" if label else ""))
    if len(pairs) > _PAIRS:
        _show(f"  ... and {len(pairs) - _PAIRS:,} more")


def _show_rows(frame: pd.DataFrame, splits: list[str], plan: Plan) -> None:
    _show(f"Columns that split the table:{'' if splits else ' none'}")
    for name in splits:
        ways = "where=, by= or time=" if roles.TIME.search(name) else "where= or by="
        _show(f"  {name!r}, for {as_flags(ways)}: {_quoted(texts(frame[name]).unique(), 5)}")
    _show(f"Rows that look like totals:{'' if plan.totals else ' none'}")
    for found in plan.totals:
        _show(f"  {found.message.for_command()}")


def command(flags: Flags) -> str:
    """The command as it would be typed."""
    file = str(flags["file"])
    words = ["cbp-bayes", "estimate", f"./{file}" if file.startswith("-") else file]
    first = [name for name in ("formula", "area") if name in flags]
    for name in dict.fromkeys([*first, *flags]):
        for value in as_list(flags[name]) if name != "file" else ():
            words += [flag(name)] if value is True else [flag(name), str(value)]
    return shlex.join(words)


def _with_errors(frame: pd.DataFrame, flags: Flags) -> pd.DataFrame | None:
    """The table beside its twin of errors, if they can be joined."""
    try:
        with holding_warnings():
            return read_main(flags)
    except InputError as error:
        _show(f"The table that may hold the errors does not fit: {as_flags(str(error))}")
        return None


def _without_errors(columns: list[Profile], plan: Plan) -> Flags:
    """A command in which the file gives the covariates."""
    area = plan.flags["area"]
    numeric = [c.name for c in columns if c.kind == "numbers" and c.name not in area]
    numeric = [name for name in numeric if not roles.TIME.search(name)]
    term = formula(numeric[0]).partition(" ~ ")[0] if numeric else "1"
    flags = {"file": "ESTIMATES", "formula": formula("Y", term), "area": "CODE", "se": "SE"}
    flags |= {"covariates": plan.flags["file"], "covariates_area": area}
    return flags | {
        f"covariates_{name}": plan.flags[name]
        for name in ("member", "sheet", "where")
        if name in plan.flags
    }


def run_inspect(file: Path, flags: Flags) -> None:
    """Describe the file. The last line is a command to paste."""
    flags = flags | {"file": file}
    reading, kind = _open(flags)
    frame = reading.frame
    frame.columns = pd.Index([c if isinstance(c, str) else str(c) for c in frame], dtype=object)
    columns = _profiles(frame)
    _show_columns(frame, columns)
    taken = {c.name for p in roles.pairs(columns) for c in (p.estimate, *p.errors.values())}
    area = [find_column(frame.columns, name) for name in as_list(flags.get("area"))]
    area = flags["area"] = area or roles.area_columns(frame, columns, taken)
    if not area:
        raise InputError("no column looks like area codes. Name it with area=.")
    _show(f"Likely codes: {_quoted(area)}")
    label = roles.name_column(columns, area)
    _show(f"Likely names: {'none' if label is None else repr(label)}")
    flags |= {"label": label} if label else {}
    splits = splitting(frame, [c for c in columns if c.name not in taken], area)
    if kind and not taken and (joined := _with_errors(frame, flags)) is not None:
        frame, columns = joined, _profiles(joined)
    else:
        kind, flags = None, {k: v for k, v in flags.items() if not k.startswith("errors_")}
    pairs = sorted(offered_pairs(frame, columns, kind), key=roles.promise, reverse=True)

    tried = []
    for pair in pairs[:_TRIES]:
        plan = plan_for(pair, frame, columns, reading.titles, flags, splits)
        tried.append((plan, refusal(plan.flags)))
        if not tried[-1][1]:
            break
    tried = tried or [(plan_for(None, frame, columns, reading.titles, flags, splits), "")]
    plan, refused = tried[0] if tried[-1][1] else tried[-1]
    _show_pairs(pairs, frame)
    _show_rows(frame, splits, plan)
    _show()
    if not pairs:
        _show("No column is named like an error. If one is, give it to --se, --moe or --lower and")
        _show("--upper. Otherwise the file can give covariates; fill in the words in capitals:")
        _show(command(_without_errors(columns, plan)))
        return
    for check in plan.checks:
        _show(as_flags(check))
    if refused:
        _show(f"The command below still needs a change: {as_flags(refused)}")
    _show("This is a guess from names. Check what the columns mean, and put covariates for the 1:")
    _show(command(plan.flags))
