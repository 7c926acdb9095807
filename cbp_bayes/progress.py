"""A progress bar that appears only on a terminal, and only when a run turns out to be long."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock, Timer
from time import monotonic
from typing import Any

#: Seconds before a bar appears.
_DELAY = 1.0
_in_use = Lock()
_open: ContextVar[Any] = ContextVar("open", default=None)


@contextmanager
def _bar() -> Iterator[Any]:
    """This thread's display, which the outermost task opens; None if there is to be none."""
    if _open.get() or not (sys.stderr and sys.stderr.isatty()) or not _in_use.acquire(False):
        yield _open.get()
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn

    columns = (SpinnerColumn(), *Progress.get_default_columns())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    token = _open.set(bar)
    timer = Timer(_DELAY, bar.start)
    timer.start()
    try:
        yield bar
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
        _open.reset(token)
        _in_use.release()


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Give a function that reports more of `total` as done. Long inner tasks get a line too."""
    with _bar() as bar:
        if bar is None:
            yield lambda _: None
            return
        task = bar.add_task(label, total=total, visible=not bar.tasks)
        start = monotonic()

        def advance(done: float) -> None:
            bar.update(task, advance=done, visible=monotonic() - start > _DELAY or None)

        try:
            yield advance
        finally:
            bar.remove_task(task)
