"""Warnings and errors on standard error, and the exit codes."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import typer

from cbp_bayes.errors import CbpWarning, InputError
from cbp_bayes.messages import printable

_BAD_INPUT = 2
_INTERRUPTED = 130  # as a shell reports Ctrl-C


def visible(text: str) -> str:
    """The text with a space for each control character, which a file may have brought."""
    return "".join(character if character.isprintable() else " " for character in text)


def say(text: str) -> None:
    """Print a message on standard error."""
    print(*map(visible, printable(text).split("\n")), sep="\n", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    text = message.notice.render(command=True) if hasattr(message, "notice") else message
    say(f"warning: {text}")


def _stop(text: str, code: int = _BAD_INPUT) -> NoReturn:
    say(text)
    raise typer.Exit(code) from None


@contextmanager
def reporting() -> Iterator[None]:
    """Show warnings as plain lines, and end on bad input with no traceback."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", CbpWarning)
        warnings.showwarning = _show_warning
        try:
            yield
        except BrokenPipeError:
            # The reader, such as `head`, has had enough. Python would complain as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except InputError as error:
            _stop(f"error: {error.message.for_command()}")
        except OSError as error:
            _stop(f"error: {error}")
        except MemoryError:
            _stop(
                "error: memory ran out. Lower --draws, or fit fewer rows. Existing files are whole."
            )
        except KeyboardInterrupt:
            _stop("interrupted; existing files are whole", _INTERRUPTED)
