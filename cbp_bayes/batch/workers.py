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
from cbp_bayes.messages import phrase
from cbp_bayes.progress import progress

Item = TypeVar("Item")
Output = TypeVar("Output")
#: Seconds without a Dask worker before a warning, so that the wait is not taken for a hang.
_WARN_AFTER = 2
#: Seconds without a Dask worker before giving up on an address. A user's own Client is waited
#: for without end.
_GIVE_UP_AFTER = 60
#: Seconds to wait for a connection to the scheduler, and then for each of its answers.
_CONNECT_TIMEOUT = 10
_ANSWER_TIMEOUT = 5
#: Seconds between looks at the scheduler while no task ends.
_POLL_EVERY = 0.5


@dataclass(frozen=True)
class _Lost:
    """Stands for the output of a task that no worker finished."""

    reason: str


_DIED = _Lost("its worker was killed each time, perhaps for want of memory. Use fewer workers.")
_CUT_OFF = _Lost("the connection to the Dask scheduler was lost. Run it again.")


@cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded(task: Callable[[Item], Output], item: Item) -> Output:
    """The task's output with one BLAS thread, since the number of threads changes the rounding."""
    with _threads().limit(limits=1):
        return task(item)


@contextmanager
def _deferring_interrupts() -> Iterator[None]:
    """Put Ctrl-C off while workers start. They inherit the block, and are stopped from here."""
    if not hasattr(signal, "pthread_sigmask") or threading.current_thread().name != "MainThread":
        yield
        return
    from multiprocessing import resource_tracker

    from joblib.externals.loky.backend import resource_tracker as loky_tracker

    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        resource_tracker.ensure_running()  # Each tracker would lift the block when it starts.
        loky_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        signal.signal(signal.SIGINT, handler)
    if pressed:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _stopping_quietly() -> Iterator[None]:
    """Hide the traceback of joblib's thread, which may look up a task that Ctrl-C has cancelled.

    By then it has stopped the workers.
    """
    usual = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        of_joblib = failure.thread is not None and failure.thread.name == "ExecutorManagerThread"
        if not (of_joblib and failure.exc_type is KeyError):
            usual(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = usual


def _numbered(task: Callable, row: int, item: Any) -> tuple[int, Any]:
    return row, task(item)


def _on_processes(task: Callable, items: Sequence, workers: int) -> Iterator[tuple[int, Any]]:
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    pending = dict(enumerate(items))

    def attempt(rows: list[int]) -> Iterator[tuple[int, Any]]:
        """As many of these tasks as end before a worker dies."""
        parallel = Parallel(workers, return_as="generator_unordered", batch_size=1)
        with suppress(TerminatedWorkerError), _stopping_quietly(), ExitStack() as stack:
            with _deferring_interrupts():
                outputs = parallel(delayed(_numbered)(task, row, items[row]) for row in rows)
                stack.callback(_abandon, outputs)
            for row, output in outputs:
                del pending[row]
                yield row, output

    while pending:
        yield from attempt(list(pending))
        # One of the earliest tasks left was running on the worker that died. Each now runs alone.
        for row in list(pending)[:workers]:
            yield from attempt([row])
            if row in pending:
                del pending[row]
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
            f"a scheduler needs Dask ({error}). "
            + phrase("Install the dask extra, or use {workers=}.")
        ) from error
    if isinstance(scheduler, Client):
        return scheduler
    for name in ("distributed", "asyncio", "tornado"):  # These log a lost connection at length.
        logger = logging.getLogger(name)
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False)
        return stack.enter_context(client)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler} ({error}). "
            + phrase("Check the address, or use {workers=}.")
        ) from None


def _on_dask(task: Callable, items: Sequence, scheduler: Any) -> Iterator[tuple[int, Any]]:
    with ExitStack() as stack:
        client = _client(scheduler, stack)
        from distributed import KilledWorker

        ended = SimpleQueue[int]()
        pending = {}
        for row, item in enumerate(items):
            # Each item travels inside its function, where Dask does not look for keys or tasks.
            pending[row] = client.submit(partial(task, item), pure=False)
            pending[row].add_done_callback(lambda _, row=row: ended.put(row))
        stack.callback(lambda: [future.release() for future in pending.values()])
        last_worker_seen = time.monotonic()
        warned = False
        loss = _CUT_OFF
        while pending and client.status == "running":
            try:
                row = ended.get(timeout=_POLL_EVERY)
                output = pending[row].result()
            except KilledWorker:
                output = _DIED
            except (CancelledError, OSError):
                break
            except Empty:
                if _has_workers(client):
                    last_worker_seen = time.monotonic()
                waited = time.monotonic() - last_worker_seen
                if waited > _WARN_AFTER and not warned:
                    warn("the Dask scheduler has no workers. Waiting for one.")
                    warned = True
                if waited > _GIVE_UP_AFTER and client is not scheduler:
                    loss = _Lost(f"the Dask scheduler had no workers for {_GIVE_UP_AFTER} seconds.")
                    break
                continue
            del pending[row]
            yield row, output
        yield from ((row, loss) for row in pending)


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.sync(client.scheduler.ncores, callback_timeout=_ANSWER_TIMEOUT))
    except (OSError, AttributeError):  # The scheduler is gone, which the client's status will say.
        return True


def check_workers(workers: int, scheduler: Any) -> None:
    """Refuse two ways to spread the work."""
    check_count("workers", workers, 1)
    if workers > 1 and scheduler is not None:
        raise InputError(phrase("give {workers=} or {scheduler=}, not both."))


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
    task = partial(single_threaded, task)
    if scheduler is not None:
        stream = _on_dask(task, items, scheduler)
    elif (processes := min(workers, len(items))) > 1:
        stream = _on_processes(task, items, processes)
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
