"""`inspect`: show what a file holds, and propose an `estimate` command."""

from collections import Counter
from difflib import SequenceMatcher
from typing import Any

import pandas as pd

from cbp_bayes.cli.inspect import columns as roles
from cbp_bayes.cli.inspect.columns import Pair, Profile
from cbp_bayes.cli.inspect.proposal import (
    Inspection,
    Proposal,
    in_formula,
    proportion_pairs,
    splitting,
    twin_pairs,
)
from cbp_bayes.cli.job.inputs import read_main
from cbp_bayes.cli.job.recipes import typed_command
from cbp_bayes.cli.messages import visible
from cbp_bayes.cli.outputs import print_table
from cbp_bayes.data.tables.join_keys import texts
from cbp_bayes.errors import InputError, holding_warnings
from cbp_bayes.files.columns import find_column
from cbp_bayes.files.formats.archives import open_file, table_members
from cbp_bayes.files.formats.opened import choose
from cbp_bayes.files.formats.table import format_of
from cbp_bayes.files.formats.workbooks import sheet_names
from cbp_bayes.files.read_table import Reading, read
from cbp_bayes.messages import flag, listing, printable
from cbp_bayes.options.panels import Flags, arguments, check_flags, only, without
from cbp_bayes.options.reading import READING

#: So many columns and pairs are shown, and the rest are counted.
_COLUMNS = 40
_PAIRS = 8
#: The kinds of error that a sheet or a file of their own may hold.
_TWIN_ERRORS = ("rse", "cv", "moe", "se")


def _show(text: str = "") -> None:
    print(visible(text))


def _quoted(names: Any, most: int = 20) -> str:
    return listing([repr(str(name)) for name in names], most)


def _pick(noun: str, names: list[str], tables: list[str], flags: Flags) -> str | None:
    """Add a member or sheet to the flags, with any twin that holds its errors. Gives their kind."""
    _show(f"{noun.capitalize()}s: {_quoted(names)}")
    if len(tables) < 2:
        return None
    errors = [name for name in tables if roles.error_kind(name, _TWIN_ERRORS)]
    if noun in flags:
        chosen = choose(names, flags[noun], noun, printable(flags["file"]))
    else:
        chosen = flags[noun] = next((name for name in tables if name not in errors), tables[0])
    _show(f"  Showing {chosen!r}; {flag(noun)} picks another.")
    if not errors or chosen in errors:
        return None
    twin = max(errors, key=lambda name: SequenceMatcher(None, chosen, name).ratio())
    flags[f"errors_{noun}"] = twin
    return roles.error_kind(twin, _TWIN_ERRORS)


def _pick_table(flags: Flags) -> str | None:
    """Add the likeliest member and sheet to the flags. Gives the kind of a twin's errors."""
    kind = None
    if members := table_members(flags["file"]):
        kind = _pick("member", members, members, flags)
    with holding_warnings():
        opened = open_file(flags["file"], flags.get("member"))
    if format_of(opened).family == "workbook":
        kind = _pick("sheet", *sheet_names(opened), flags) or kind
    return kind


def _read(flags: Flags) -> Reading:
    """Read the table, and show where it stood."""
    check_flags(flags, *READING)
    with holding_warnings() as notices:
        reading = read(flags["file"], arguments(flags, *READING) | only(flags, "area"))
    rows, width = reading.frame.shape
    _show(f"Read as {reading.kind}: {rows:,} rows and {width:,} columns.")
    for title in reading.titles[:6]:
        _show(f"  Title: {' '.join(title.split())[:150]}")
    if reading.header:
        noun = "rows" if len(reading.header) > 1 else "row"
        _show(f"  Header: {noun} {listing(reading.header)}")
    for notice in notices:
        _show("  " + notice.message.for_command())
    return reading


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
        empty = len(frame) - len(filled)
        lines.append((c.name, c.kind, example[:30], f"{c.distinct:,}", f"{empty:,}"))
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


def _show_rows(frame: pd.DataFrame, splits: list[str], proposal: Proposal) -> None:
    _show(f"Columns that split the table:{'' if splits else ' none'}")
    for name in splits:
        ways = "--where, --by or --time" if roles.TIME.search(name) else "--where or --by"
        _show(f"  {name!r}, for {ways}: {_quoted(texts(frame[name]).unique(), 5)}")
    _show(f"Rows that look like totals:{'' if proposal.totals else ' none'}")
    for totals in proposal.totals:
        _show(f"  {totals.message.for_command()}")


def _show_command(flags: Flags) -> None:
    file = str(flags["file"])
    if file.startswith("-"):  # It would be taken for a flag.
        file = f"./{file}"
    _show(typed_command(only(flags, "formula", "area") | flags | {"file": file}))


def _with_errors(flags: Flags) -> pd.DataFrame | None:
    """The table beside its twin of errors, if they can be joined."""
    try:
        with holding_warnings():
            return read_main(flags)
    except InputError as error:
        _show(f"The table that may hold the errors does not fit: {error.message.for_command()}")
        return None


def _as_covariates(columns: list[Profile], flags: Flags) -> Flags:
    """The flags of a command in which the file gives the covariates."""
    numeric = [c.name for c in columns if c.kind == "numbers" and c.name not in flags["area"]]
    term = next((in_formula(name) for name in numeric if not roles.TIME.search(name)), "1")
    picking = only(flags, "area", "member", "sheet", "where")
    blanks = {"file": "ESTIMATES", "formula": f"Y ~ {term}", "area": "CODE", "se": "SE"}
    renamed = {f"covariates_{name}": value for name, value in picking.items()}
    return blanks | {"covariates": flags["file"]} | renamed


def run_inspect(flags: Flags) -> None:
    """Describe the file. The last line is a command to paste."""
    twin_kind = _pick_table(flags)
    reading = _read(flags)
    frame = reading.frame
    # A name that is already text stays as it is, with its aliases.
    frame.columns = pd.Index([c if isinstance(c, str) else str(c) for c in frame], dtype=object)
    columns = _profiles(frame)
    _show_columns(frame, columns)
    pairs = list(roles.pairs(columns))
    taken = {c.name for pair in pairs for c in (pair.estimate, *pair.errors.values())}
    named = [find_column(frame.columns, name) for name in flags.get("area", ())]
    area = flags["area"] = named or roles.area_columns(frame, columns, taken)
    if not area:
        raise InputError("no column looks like area codes. Name it with --area.")
    _show(f"Likely codes: {_quoted(area)}")
    label = roles.name_column(columns, area)
    _show(f"Likely names: {'none' if label is None else repr(label)}")
    if label:
        flags["label"] = label
    splits = splitting(frame, [c for c in columns if c.name not in taken], area)
    if twin_kind and not pairs and (joined := _with_errors(flags)) is not None:
        frame = joined
        columns = _profiles(frame)
        pairs = list(twin_pairs(frame, columns, twin_kind))
    else:
        flags = without(flags, "errors_member", "errors_sheet")
        pairs = pairs or proportion_pairs(columns)
    pairs.sort(key=roles.priority, reverse=True)
    proposal = Inspection(frame, columns, reading.titles, splits, flags).proposal(pairs)
    _show_pairs(pairs, frame)
    _show_rows(frame, splits, proposal)
    _show()
    if not pairs:
        _show("No column is named like an error. If one is, give it to --se, --moe or --lower and")
        _show("--upper. Otherwise the file can give covariates; fill in the words in capitals:")
        _show_command(_as_covariates(columns, proposal.flags))
        return
    for check in proposal.checks:
        _show(check)
    if proposal.refusal:
        _show(f"The command below still needs a change: {proposal.refusal}")
    _show("This is a guess from names. Check what the columns mean, and put covariates for the 1:")
    _show_command(proposal.flags)
