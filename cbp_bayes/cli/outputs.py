"""Print tables, and write the files that `--out` names."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich.cells import cell_len
from rich.console import Console

from cbp_bayes.cli.messages import say, visible
from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.files.write import check_writable, replacing, together
from cbp_bayes.options.panels import Flags, only
from cbp_bayes.plots.numbers import shown
from cbp_bayes.record import record_of
from cbp_bayes.report.write_table import FORMATS, write_frame, write_table
from cbp_bayes.results.container import Result, estimates_of, is_collection, unpack
from cbp_bayes.results.parts.split import groups_of
from cbp_bayes.results.storage import save
from cbp_bayes.results.table import CAUTION, SUPPRESS, further_tables, summary

RESULT_FORMATS = (*FORMATS, ".nc", ".html")
DATASET_FORMATS = (*FORMATS, ".nc", ".png", ".svg", ".pdf")
_PRINTED = ("theta", "rmse", "lower", "upper", "direct", "direct_se", "shrinkage", "flag")
_DESIGN = ("n", "df", "deff", "effective_n")
_ADDED = ("rank", "rank_lower", "rank_upper", "exceedance")
_FURTHER = ("theta", "rmse", "lower", "upper", "areas", "prob_rise")
#: When a file has all the rows, a table longer than this is printed only in part.
_LONG_TABLE = 100
_FIRST_ROWS = 20


def endings(flags: Flags) -> set[str]:
    """The formats that `--out` asks for."""
    return {path.suffix.lower() for path in flags.get("out", ())}


def thresholds(flags: Flags) -> Flags:
    """The CVs above which an estimate is flagged."""
    return {"caution": CAUTION, "suppress": SUPPRESS} | only(flags, "caution", "suppress")


def files_for(path: Path, tables: Collection[str]) -> list[Path]:
    """The path and, where its format holds one table, a file beside it for each further one."""
    if path.suffix.lower() not in (".csv", ".tsv", ".parquet"):
        return [path]
    return [path, *(path.with_stem(f"{path.stem}-{name}") for name in tables)]


def check_outputs(
    outputs: Iterable[tuple[Path, Collection[str]]], formats: Collection[str], inputs: list[Path]
) -> None:
    """Refuse, before any work, a file that cannot or must not be written.

    Each output is a path with the names of its further tables. Files are compared as the system
    finds them, so that `~`, `..` and links hide nothing.
    """
    claims: dict[Path, tuple[tuple[Path, str, str], str]] = {}
    spellings: dict[tuple[Path, str], Path] = {}
    for path, tables in outputs:
        check_choice(f"the ending of --out {path}", path.suffix.lower(), formats)
        # A file that is named twice is one output, whose side files may take either name.
        output = (check_writable(path), path.suffix.lower())
        first_spelling = spellings.setdefault(output, path)
        files = [
            pair
            for spelling in (path, first_spelling)
            for pair in zip(("", *tables), files_for(spelling, tables), strict=False)
        ]
        for table, file in files:
            named = f"{file}, written beside --out {path}," if table else f"--out {path}"
            target = check_not_input(file, inputs, named)
            content = (*output, table)
            first_content, first_named = claims.setdefault(target, (content, named))
            if first_content != content:
                raise InputError(
                    f"{first_named} and {named} are the same file. Choose another name for one."
                )


def check_not_input(path: Path, inputs: list[Path], named: str) -> Path:
    """The file that writing to the path would replace, if the run does not read it."""
    target = check_writable(path)
    if target.exists() and any(file.exists() and target.samefile(file) for file in inputs):
        raise InputError(f"{named} would overwrite an input file. Choose another name.")
    return target


def print_table(table: pd.DataFrame, left: int = 1) -> None:
    """Print columns of text, of which the first `left` are aligned left and the others right.

    Nothing is cut or wrapped, whatever the terminal's width.
    """
    rows = [table.columns, *table.to_numpy(dtype=object)]
    cells = [[visible(str(cell)) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def aligned(row: list[str]) -> str:
        padded = []
        for place, cell in enumerate(row):
            gap = " " * (widths[place] - cell_len(cell))
            padded.append(cell + gap if place < left else gap + cell)
        return "  ".join(padded).rstrip()

    heading, *lines = map(aligned, cells)
    Console(soft_wrap=True).out(heading, style="bold", highlight=False)
    print("\n".join(lines), flush=True)


def _names_of_rows(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: list(table).index("theta")])


def _print_numbers(table: pd.DataFrame, names: int, shorten: bool) -> None:
    """Print a table of estimates, whose first few columns are `names`."""
    cut = shorten and len(table) > _LONG_TABLE
    rows = table.head(_FIRST_ROWS) if cut else table
    # The errors set the precision. The rmse is not printed, as the interval stands for it.
    text = shown(rows if "direct_se" in rows else rows.assign(direct_se=rows["rmse"]))
    text = text[[name for name in rows if name != "rmse"]]
    print_table(text.reset_index(), table.index.nlevels + names)
    if cut:
        say(f"... and {len(table) - len(text):,} more rows")


def print_estimates(result: Result, flags: Flags) -> None:
    """Print the table, any regions and changes under it, and a line about the fit."""
    shorten = "out" in flags
    table = summary(result, **thresholds(flags))
    names = _names_of_rows(table)
    design = _DESIGN if "deff" in table else ()
    _print_numbers(table.filter([*names, *_PRINTED, *design, *_ADDED]), len(names), shorten)
    for name, further in further_tables(result).items():
        print(f"\n{name}")
        _print_numbers(further.set_index(_names_of_rows(further)).filter(_FURTHER), 0, shorten)
    estimates = estimates_of(result, stacked=True)
    record = record_of(estimates)
    if record.criterion:
        for name, group in groups_of(result):
            chosen = record_of(group["estimates"])
            line = f"chosen by {chosen.criterion}: {chosen.formula}"
            say(f"{name}: {line}" if name else line)
    kind = "sized posterior" if record.sized_posterior else record.interval
    facts = [f"{record.method} with {100 * record.level:g}% {kind} intervals"]
    for name in ("alpha", "tau", "rho"):
        if name in estimates and not estimates[name].dims:
            facts.append(f"{name} {float(estimates[name]):.4g}")
    say(", ".join([*facts, f"seed {record.seed}"]))


@contextmanager
def writing() -> Iterator[list[Path]]:
    """Change no file until all are written, and then announce those that were put in the list."""
    written: list[Path] = []
    with together():
        yield written
    for path in written:
        say(f"wrote {path}")


def write_result(result: Result, paths: list[Path], flags: Flags) -> list[Path]:
    """Write a result, or a collection of them, to each path. Returns the files written.

    It is called within `writing`.
    """
    results = result.values() if is_collection(result) else [result]
    groups = {name for each in results for name in unpack(each)}
    tables = [name for name in ("regions", "changes") if name in groups]
    written = []
    for path in dict.fromkeys(paths):
        if path.suffix.lower() == ".html":
            from cbp_bayes.report.html.page import write_report

            page = only(flags, "title")
            if "map" in flags:
                page |= {"shapes": flags["map"], "key": flags.get("map_key")}
            write_report(result, path, **thresholds(flags), **page)
        elif path.suffix.lower() == ".nc":
            save(result, path)
        else:
            write_table(result, path, **thresholds(flags))
        written += files_for(path, tables)
    return written


def write_dataset(
    dataset: xr.Dataset,
    sheets: dict[str, pd.DataFrame],
    plot: Callable[[], Any],
    paths: list[Path],
) -> None:
    """Write a comparison or a study: itself, its first sheet as a table, or its plot."""
    with writing() as written:
        for path in paths:
            if path.suffix.lower() == ".nc":
                save(dataset, path)
            elif path.suffix.lower() in FORMATS:
                write_frame(next(iter(sheets.values())), path, sheets)
            else:
                import matplotlib

                if "matplotlib.pyplot" not in sys.modules:
                    matplotlib.use("agg")
                with replacing(path) as scratch:
                    np.ravel(plot())[0].figure.savefig(scratch, dpi=110)
            written.append(path)
