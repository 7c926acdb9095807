"""Warnings and errors on standard error, and the exit codes."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from cbp_bayes.errors import CbpWarning, InputError
from cbp_bayes.options.spelling import as_flags


def say(text: str) -> None:
    """A message on standard error, without any control characters that a file brought."""
    from cbp_bayes.messages import printable

    print(
        "".join(c if c.isprintable() or c == "\n" else " " for c in printable(text)),
        file=sys.stderr,
    )


@contextmanager
def reporting() -> Iterator[None]:
    """Warnings as plain lines, and bad input as exit code 2 with no traceback."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        text = message.notice.render(command=True) if hasattr(message, "notice") else str(message)
        say(f"warning: {as_flags(text)}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", CbpWarning)
        warnings.showwarning = show
        try:
            yield
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (InputError, OSError) as error:
            say(f"error: {as_flags(str(error))}")
            raise typer.Exit(2) from None
        except MemoryError:
            say(
                "error: memory ran out. Lower --draws, or fit fewer rows. Existing files are whole."
            )
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            say("interrupted; existing files are whole")
            raise typer.Exit(130) from None
