"""Run tasks in this process, on local processes or on Dask, with the same numbers each way."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from cbp_bayes.errors import InputError, check_count, warn
from cbp_bayes.progress import progress

Item = TypeVar("Item")
Output = TypeVar("Output")
#: Seconds without a Dask worker before a warning, and before giving up on an address.
_NOTICE, _PATIENCE = 2, 60


@dataclass(frozen=True)
class _Lost:
    reason: str


_DIED = _Lost("its worker was killed each time, perhaps for want of memory. Use fewer workers.")
_CUT_OFF = _Lost("the connection to the Dask scheduler was lost. Run it again.")


@cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


def alone(task: Callable[[Item], Output], item: Item) -> Output:
    """The number of BLAS threads changes the rounding, so it is one wherever a task runs."""
    with _threads().limit(limits=1):
        return task(item)


@contextmanager
def _starting() -> Iterator[None]:
    """Put Ctrl-C off while workers start. They inherit the block, and are stopped from here."""
    if not hasattr(signal, "pthread_sigmask") or threading.current_thread().name != "MainThread":
        yield
        return
    from multiprocessing import resource_tracker

    from joblib.externals.loky.backend import resource_tracker as loky_tracker

    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        resource_tracker.ensure_running()  # each lifts the block when it starts
        loky_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        signal.signal(signal.SIGINT, handler)
    if pressed:
        signal.raise_signal(signal.SIGINT)


def _numbered(task: Callable, row: int, item: Any) -> tuple[int, Any]:
    return row, task(item)


def _on_processes(task: Callable, items: Sequence, workers: int) -> Iterator[tuple[int, Any]]:
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    left = dict(enumerate(items))

    def attempt(rows: list[int]) -> Iterator[tuple[int, Any]]:
        """As many of these tasks as end before a worker dies."""
        parallel = Parallel(workers, return_as="generator_unordered", batch_size=1)
        with suppress(TerminatedWorkerError), ExitStack() as stack:
            with _starting():
                outputs = parallel(delayed(_numbered)(task, row, items[row]) for row in rows)
                stack.callback(_abandon, outputs)
            for row, output in outputs:
                del left[row]
                yield row, output

    while left:
        yield from attempt(list(left))
        # One of the earliest tasks left was running on the worker that died. Each now runs alone.
        for row in list(left)[:workers]:
            yield from attempt([row])
            if row in left:
                del left[row]
                yield row, _DIED


def _abandon(outputs: Generator[Any, None, None]) -> None:
    """Stop the workers, as joblib does on Ctrl-C: closing its generator would give a warning."""
    with suppress(KeyboardInterrupt):
        outputs.throw(KeyboardInterrupt)


def _client(scheduler: Any, stack: ExitStack) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            f"a scheduler needs Dask ({error}). Install the dask extra, or use workers=."
        ) from error
    if isinstance(scheduler, Client):
        return scheduler
    for name in ("distributed", "asyncio", "tornado"):  # which log a lost connection at length
        logger = logging.getLogger(name)
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)
    try:
        return stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler} ({error}). Check the address, "
            "or use workers=."
        ) from None


def _on_dask(task: Callable, items: Sequence, scheduler: Any) -> Iterator[tuple[int, Any]]:
    with ExitStack() as stack:
        client, ended = _client(scheduler, stack), SimpleQueue[int]()
        from distributed import KilledWorker

        # Each item travels inside its function, where Dask does not look for keys or tasks.
        left = {row: client.submit(_Call(task, item), pure=False) for row, item in enumerate(items)}
        for row, future in left.items():
            future.add_done_callback(lambda _, row=row: ended.put(row))
        stack.callback(lambda: [future.release() for future in left.values()])
        staffed, told, reason = time.monotonic(), False, _CUT_OFF
        while left and client.status == "running":
            try:
                row = ended.get(timeout=0.5)
                output = left[row].result()
            except KilledWorker:
                output = _DIED
            except (CancelledError, OSError):
                break
            except Empty:
                staffed = time.monotonic() if _has_workers(client) else staffed
                if time.monotonic() - staffed > _NOTICE and not told:
                    warn("the Dask scheduler has no workers. Waiting for one.")
                    told = True
                if time.monotonic() - staffed > _PATIENCE and client is not scheduler:
                    reason = _Lost(f"the Dask scheduler had no workers for {_PATIENCE} seconds.")
                    break
                continue
            del left[row]
            yield row, output
        yield from ((row, reason) for row in left)


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.sync(client.scheduler.ncores, callback_timeout=5))
    except (OSError, AttributeError):  # the scheduler is gone, which the client's status will say
        return True


class _Call:
    def __init__(self, task: Callable, item: Any) -> None:
        self.task, self.item = task, item

    def __call__(self) -> Any:
        return self.task(self.item)


def check_workers(workers: int, scheduler: Any) -> None:
    """Refuse two ways to spread the work."""
    check_count("workers", workers, 1)
    if workers > 1 and scheduler is not None:
        raise InputError("give workers= or scheduler=, not both.")


def run_tasks(
    task: Callable[[Item], Output],
    items: Sequence[Item],
    label: str,
    workers: int,
    scheduler: Any,
    lost: Callable[[str], Output] | None = None,
) -> list[Output]:
    """The task's output for each item, in order. An interrupt cancels what is left.

    `lost` makes the output of a task that no worker finished, from the reason. Without it, such a
    task is an error.
    """
    check_workers(workers, scheduler)
    task = partial(alone, task)
    if scheduler is not None:
        stream = _on_dask(task, items, scheduler)
    elif min(workers, len(items)) > 1:
        stream = _on_processes(task, items, min(workers, len(items)))
    else:
        stream = ((row, task(item)) for row, item in enumerate(items))
    outputs: dict[int, Output] = {}
    with progress(label, len(items)) as advance, closing(stream):  # type: ignore[type-var]
        for row, output in stream:
            if not isinstance(output, _Lost):
                outputs[row] = output
            elif lost is None:
                raise InputError(f"a task was not finished: {output.reason}")
            else:
                outputs[row] = lost(output.reason)
            advance(1)
    return [outputs[row] for row in range(len(items))]
