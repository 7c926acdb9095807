"""Print tables, and write the files that `--out` names."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from rich.cells import cell_len
from rich.console import Console

from cbp_bayes.cli.messages import say
from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.files.write import check_writable, replacing, together
from cbp_bayes.report.tables.write_table import FORMATS, write_frame, write_table
from cbp_bayes.report.text import glossary
from cbp_bayes.results.container import Result, estimates_of, is_collection, unpack
from cbp_bayes.results.parts.split import groups_of
from cbp_bayes.results.storage import save
from cbp_bayes.results.table import further_tables, summary

RESULT_FORMATS = (*FORMATS, ".nc", ".html")
DATASET_FORMATS = (*FORMATS, ".nc", ".png", ".svg", ".pdf")
_PRINTED = ("theta", "lower", "upper", "direct", "direct_se", "shrinkage", "flag")
_DESIGN = ("n", "df", "deff", "effective_n")
_ADDED = ("rank", "rank_lower", "rank_upper", "exceedance")
_ROWS = 100


def files_for(path: Path, tables: Collection[str]) -> list[Path]:
    """The path and, where its format holds one table, a file beside it for each further one."""
    single = path.suffix.lower() in (".csv", ".tsv", ".parquet")
    return [path, *(path.with_stem(f"{path.stem}-{name}") for name in tables if single)]


def check_outputs(
    outputs: Iterable[tuple[Path, Collection[str]]], formats: Collection[str], inputs: list[Path]
) -> None:
    """Refuse, before any work, a file that cannot or must not be written.

    Each output is a path with the names of its further tables. Files are compared as the system
    finds them, so that `~`, `..` and links hide nothing.
    """
    claims: dict[Path, tuple[tuple[Path, str], str]] = {}
    for path, tables in outputs:
        check_choice(f"the ending of --out {path}", path.suffix.lower(), formats)
        # A path that is named twice is one output, with one set of side files.
        output = (check_writable(path), path.suffix.lower())
        for file in files_for(path, tables):
            named = f"--out {path}" if file == path else f"{file}, written beside --out {path},"
            target = check_not_input(file, inputs, named)
            first_output, first_named = claims.setdefault(target, (output, named))
            if first_output != output:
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
    """Print aligned columns of text. Nothing is cut or wrapped, whatever the terminal's width."""
    lines = [list(table.columns), *table.to_numpy(dtype=object).tolist()]
    cells = [
        ["".join(c if c.isprintable() else " " for c in str(cell)) for cell in line]
        for line in lines
    ]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def joined(line: list[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        pairs = enumerate(zip(line, gaps, strict=True))
        return "  ".join(c + gap if place < left else gap + c for place, (c, gap) in pairs).rstrip()

    Console(soft_wrap=True).out(joined(cells[0]), style="bold", highlight=False)
    print("\n".join(map(joined, cells[1:])), flush=True)


def _print_some(table: pd.DataFrame, most: int | None, left: int) -> None:
    """A table of numbers, or the first `most` rows of a long one."""
    cut = most is not None and len(table) > _ROWS
    rows = table.head(most) if cut else table
    # The errors set the precision, and the interval stands for them.
    text = glossary.shown(rows if "direct_se" in rows else rows.assign(direct_se=rows["rmse"]))
    text = text[[name for name in rows if name != "rmse"]]
    print_table(text.reset_index(), left + table.index.nlevels)
    if cut:
        say(f"... and {len(table) - len(text):,} more rows")


def print_estimates(result: Result, most: int | None, **flags: float) -> None:
    """The table, any regions and changes under it, and a line about the fit."""
    table = summary(result, **flags)
    names = list(table.columns[: list(table).index("theta")])
    wanted = ("rmse", *_PRINTED, *(_DESIGN if "deff" in table else ()), *_ADDED)
    _print_some(table[[*names, *(name for name in wanted if name in table)]], most, len(names))
    for name, further in further_tables(result).items():
        names = list(further.columns[: list(further).index("theta")])
        wanted = ("theta", "rmse", "lower", "upper", "areas", "prob_rise")
        print(f"\n{name}")
        _print_some(further.set_index(names)[[n for n in wanted if n in further]], most, 0)
    estimates = estimates_of(result, stacked=True)
    attrs = estimates.attrs
    for name, part in groups_of(result) if "criterion" in attrs else ():
        own = part["estimates"].attrs
        say(f"{name}: " * bool(name) + f"chosen by {own['criterion']}: {own['formula']}")
    scalars = [n for n in ("alpha", "tau", "rho") if n in estimates and not estimates[n].dims]
    parts = [f"{attrs['method']} with {100 * attrs['ci_prob']:g}% {attrs['interval']} intervals"]
    parts += [f"{name} {float(estimates[name]):.4g}" for name in scalars]
    say(", ".join([*parts, f"seed {attrs['seed']}"]))


@contextmanager
def writing() -> Iterator[list[Path]]:
    """No file changes until all are written. Those put in the list are then announced."""
    written: list[Path] = []
    with together():
        yield written
    for path in written:
        say(f"wrote {path}")


def write_result(result: Result, paths: list[Path], flags: dict, **page: Any) -> list[Path]:
    """Write a result, or a collection of them, to each path. Gives the files."""
    written = []
    with together():
        for path in dict.fromkeys(paths):
            if path.suffix.lower() == ".html":
                from cbp_bayes.report.html.page import write_report

                write_report(result, path, **flags, **page)
            elif path.suffix.lower() == ".nc":
                save(result, path)
            else:
                write_table(result, path, **flags)
            results = result.values() if is_collection(result) else [result]
            tables = [n for n in ("regions", "changes") if any(n in unpack(r) for r in results)]
            written += files_for(path, tables)
    return written


def write_dataset(
    dataset: xr.Dataset,
    sheets: dict[str, pd.DataFrame],
    plot: Callable[..., Any],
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
                import numpy as np

                if "matplotlib.pyplot" not in sys.modules:
                    matplotlib.use("agg")
                with replacing(path) as scratch:
                    np.ravel(plot(dataset))[0].figure.savefig(scratch, dpi=110)
            written.append(path)
