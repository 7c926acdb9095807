"""Write a file whole or not at all, and several files together."""

import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from cbp_bayes.errors import InputError

StrPath = str | os.PathLike[str]

#: Scratch files that wait, each with its target.
_waiting: ContextVar[dict[Path, Path] | None] = ContextVar("waiting", default=None)


def check_writable(path: StrPath) -> Path:
    """The path with links followed, if a file can be put there."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    with _explaining_failure(path):
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a file. Give a file name.")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: its folder does not exist. Create it first.")
        with suppress(FileNotFoundError):
            target.stat()  # This refuses a name that is too long.
        trial = _scratch(target, "")
        trial.touch()
        trial.unlink()
    return target


def _scratch(target: Path, suffix: str) -> Path:
    return target.with_name(f".{uuid.uuid4().hex[:12]}{suffix}")


class WriteError(InputError, OSError):
    """The system refused a write."""


@contextmanager
def _explaining_failure(path: StrPath) -> Iterator[None]:
    """Give the system's errors in one line, with the user's name for the file."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error).partition("\n")[0]
        raise WriteError(
            f"cannot write {path}: {reason[:1].lower()}{reason[1:]}. Existing files are whole."
        ) from None


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C for the moment that renaming takes, so that no run is half written."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if in_main_thread else None
    try:
        yield
    finally:
        if handler is not None:
            signal.signal(signal.SIGINT, handler)


@contextmanager
def together() -> Iterator[dict[Path, Path]]:
    """No file that `replacing` writes in this block takes its place until the block succeeds."""
    outer = _waiting.get()
    waiting: dict[Path, Path] = {}
    token = _waiting.set(waiting)
    try:
        yield waiting
        if outer is not None:
            outer |= waiting
            waiting.clear()
        with _uninterrupted():
            for scratch, target in waiting.items():
                with _explaining_failure(target):
                    scratch.replace(target)
    finally:
        _waiting.reset(token)
        for scratch in waiting:
            scratch.unlink(missing_ok=True)


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Give a scratch file that takes the path's place only if the block succeeds."""
    target = check_writable(path)
    scratch = _scratch(target, Path(path).suffix)
    with together() as waiting, _explaining_failure(path):
        waiting[scratch] = target
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
