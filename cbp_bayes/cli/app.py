"""The commands, their exit codes and their messages. The work is imported when a command runs."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from cbp_bayes.cli.options import (
    Data,
    Estimate,
    Model,
    Scheduler,
    Seed,
    Workers,
    flattened,
    outputs,
)
from cbp_bayes.errors import CbpWarning, InputError
from cbp_bayes.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def say(text: str) -> None:
    """A message on standard error, without any control characters that a file brought."""
    print("".join(c if c.isprintable() or c == "\n" else " " for c in text), file=sys.stderr)


@contextmanager
def _messages() -> Iterator[None]:
    """Warnings as plain lines, and bad input as exit code 2 with no traceback."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", CbpWarning)
        warnings.showwarning = show
        try:
            yield
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (InputError, OSError) as error:
            say(f"error: {error}")
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            say("interrupted")
            raise typer.Exit(130) from None


def _version(wanted: bool) -> None:
    if wanted:
        print(f"cbp-bayes {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Small-area estimates with honest intervals."""


@app.command()
def demo(
    out: Annotated[
        list[Path] | None, outputs("Write the county estimates, as in estimate.")
    ] = None,
) -> None:
    """Estimate two bundled real surveys, and check one against its true values."""
    with _messages():
        from cbp_bayes.cli.showcase import run_demo

        run_demo(out or [])


@app.command()
@flattened
def estimate(data: Data, model: Model, run: Estimate) -> None:
    """Give every area of a table an estimate and an interval."""
    with _messages():
        from cbp_bayes.cli.commands import run_estimate

        run_estimate(data, model, run)


@app.command()
@flattened
def compare(
    data: Data,
    model: Model,
    method: Annotated[
        list[str] | None,
        typer.Option(
            help="A method of estimate, or pymc. Repeat it or use commas. The default is cbp, "
            "eblup-reml, obp and direct.",
            metavar="NAME",
        ),
    ] = None,
    engine: Annotated[
        str, typer.Option(help="pymc adds the PyMC model.", metavar="NAME")
    ] = "bootstrap",
    truth: Annotated[str | None, typer.Option(help="True values, if known.", metavar="COL")] = None,
    out: Annotated[
        list[Path] | None, outputs("A table, .nc, or a plot as .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Set several methods side by side on one table."""
    with _messages():
        from cbp_bayes.cli.commands import run_compare

        run_compare(data, model, method or [], engine, truth, out or [])


@app.command()
def study(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the studies.")] = None,
    replications: Annotated[
        int | None, typer.Option(help="Data sets in each setting.", metavar="N")
    ] = None,
    method: Annotated[
        list[str] | None, typer.Option(help="Methods in place of the study's own.", metavar="NAME")
    ] = None,
    seed: Seed = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    out: Annotated[
        list[Path] | None, outputs("A table, .nc, or a plot as .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Run a built-in simulation study."""
    with _messages():
        from cbp_bayes.cli.commands import run_study

        options = {"replications": replications, "workers": workers, "scheduler": scheduler}
        run_study(name, method or [], options | {"rng": seed}, out or [])


def main() -> None:
    """The entry point."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    app(prog_name="cbp-bayes")
