"""The commands. Their work is imported when a command runs."""

import signal
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from inspect import Parameter, Signature, signature
from itertools import takewhile
from os.path import isfile
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from cbp_bayes.cli.messages import reporting
from cbp_bayes.messages import flag
from cbp_bayes.options.command import BARE, ENGINE, SEED, WORKERS, as_one_value, out
from cbp_bayes.options.declaration import Option
from cbp_bayes.options.panels import ESTIMATE, FITTING, Flags, Panels, by_name
from cbp_bayes.version import __version__


def _is_value(word: str) -> bool:
    return not word.startswith("--") and not isfile(word)


class WithBareFlags(TyperCommand):
    """Lets `--select` and `--change` stand with no value, and `--change` with two."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = []
        remaining = list(args)
        while remaining:
            word = remaining.pop(0)
            words.append(word)
            if word.startswith("--") and word[2:] in BARE:
                default, most = BARE[word[2:]]
                values = list(takewhile(_is_value, remaining[:most]))
                del remaining[: len(values)]
                words.append(as_one_value(values) or default)
        return super().parse_args(ctx, words)


def _parameter(option: Option, panel: str) -> Parameter:
    """The option as Typer reads it from a signature."""
    kind: Any = bool if option.metavar is None else option.kind
    if option.repeated:
        kind = list[kind]
    names = flag(option.name)
    if option.negatable:
        names += "/" + flag(f"no_{option.name}")
    shown = typer.Option(
        names, help=option.help, metavar=option.metavar or " ", rich_help_panel=panel
    )
    return Parameter(
        option.name,
        Parameter.KEYWORD_ONLY,
        default=Parameter.empty if option.required else None,
        annotation=Annotated[kind | None, shown],  # type: ignore[misc]
    )


def with_flags(panels: Panels) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Show Typer these options in place of a command's argument `flags`, and report its errors."""

    def decorate(run: Callable[..., None]) -> Callable[..., None]:
        declared = signature(run).parameters.values()
        arguments = [parameter for parameter in declared if parameter.name != "flags"]
        options = [_parameter(option, title) for title in panels for option in panels[title]]

        @wraps(run)
        def call(**values: Any) -> None:
            flags = {option.name: values.pop(option.name) for option in options}
            given = {name: value for name, value in flags.items() if value not in (None, [])}
            with reporting():
                run(flags=given, **values)

        parameters = arguments + options
        call.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return call

    return decorate


_EXAMPLE = """
\b
cbp-bayes demo --table schools.csv
cbp-bayes estimate schools.csv --formula "y ~ meals" --area area --se se --n n
"""

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"cbp-bayes {__version__}")
        raise typer.Exit


@app.callback(help=f"Small-area estimates with honest intervals. Try:\n{_EXAMPLE}")
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Take the options that come before a command."""


File = Annotated[
    Path,
    typer.Argument(help="CSV, Excel, JSON, Parquet, Stata, SPSS or SAS; also in a zip or gzip."),
]
_DATASET = out("A table, .nc, or a plot as .png, .svg or .pdf.")
_METHODS = (
    "A method of estimate, or an engine. Repeat it or use commas. The default is cbp, "
    "eblup-reml, obp, direct and the one that estimate would choose."
)
_COMPARISON = (
    Option("method", "NAME", _METHODS, repeated=True),
    replace(ENGINE, help="quadrature or pymc adds that model."),
    Option("truth", "COL", "True values, if known."),
    _DATASET,
)
_DEMO = (
    out("Write the county estimates, as in estimate."),
    Option("table", "PATH", "Only write the county data, to try the other commands on.", Path),
)
_INSPECT = (*FITTING["Read the file"], replace(by_name(FITTING)["area"], required=False))
_STUDY = (
    Option("replications", "N", "Data sets in each setting.", int),
    Option("method", "NAME", "Methods in place of the study's own.", repeated=True),
    SEED,
    *WORKERS,
    _DATASET,
)


@app.command()
@with_flags({"Output": _DEMO})
def demo(flags: Flags) -> None:
    """Estimate two bundled real surveys, and check one against its true values."""
    from cbp_bayes.cli.commands.demo import run_demo

    run_demo(flags)


@app.command()
@with_flags({"Read the file": _INSPECT})
def inspect(file: File, flags: Flags) -> None:
    """Show what a file holds, and propose a command."""
    from cbp_bayes.cli.inspect.command import run_inspect

    run_inspect({"file": file} | flags)


_ESTIMATE = "Give every area of a table an estimate and an interval."


@app.command(cls=WithBareFlags, short_help=_ESTIMATE, help=f"{_ESTIMATE} Try:\n{_EXAMPLE}")
@with_flags(ESTIMATE)
def estimate(file: File, flags: Flags) -> None:
    from cbp_bayes.cli.commands.estimate import run_estimate

    run_estimate({"file": file} | flags)


@app.command()
@with_flags({"Spread the work": WORKERS})
def run(
    recipe: Annotated[Path, typer.Argument(help="A TOML file whose keys are estimate's flags.")],
    flags: Flags,
) -> None:
    """Repeat a whole publication from a recipe."""
    from cbp_bayes.cli.commands.estimate import run_recipe

    run_recipe(recipe, flags)


@app.command(cls=WithBareFlags)
@with_flags(FITTING | {"Comparison": _COMPARISON})
def compare(file: File, flags: Flags) -> None:
    """Set several methods side by side on one table."""
    from cbp_bayes.cli.commands.compare_study import run_compare

    run_compare({"file": file} | flags)


@app.command()
@with_flags({"Study": _STUDY})
def study(
    flags: Flags,
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the studies.")] = None,
) -> None:
    """Run a built-in simulation study."""
    from cbp_bayes.cli.commands.compare_study import run_study

    run_study(name, flags)


def main() -> None:
    """The entry point."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    # Leaving by an exception removes scratch files and stops the workers.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    app(prog_name="cbp-bayes")
