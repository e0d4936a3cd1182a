"""Hand runs to local processes, an executor or a Dask cluster, and gather what comes back."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any

from ..errors import DiagramError
from ..run.library import load_loop
from .job import Job, Outcome, describe, load, objection, run
from .packing import pack
from .pool import Pool, WorkerError, cores

MOST_PENDING = 2000
CONNECT_SECONDS = 10


@dataclass
class Workers:
    """At most `window` runs are out at once, and `retry_window` of those that were lost."""

    submit: Callable[[Any, int], Any]
    window: int = MOST_PENDING
    retry_window: int = 1  # alone, so that a run that kills its worker takes no other with it

    def check(self, first: int, last: int) -> None:
        """Refuse what would fail every run. The builder is called in a worker, as it may crash."""
        for _, answer in self._gather(load, [first], 1):
            if isinstance(answer, BaseException):
                raise DiagramError(
                    f"The workers cannot load the sweep. {_lost(answer)} They need the same "
                    "Python, the same dremsim and every package that the builder imports."
                )
        objections = []
        for index in dict.fromkeys((first, last)):
            [(_, answer)] = self._gather(objection, [index], 1)
            if answer == "":
                return
            objections += [answer] if isinstance(answer, str) else []
        if objections:
            raise DiagramError(objections[0])

    def outcomes(self, indices: Iterable[int]) -> Generator[tuple[int, Outcome], None, None]:
        """In any order. A lost run gets a second try, in case it was not to blame."""
        lost = []
        for index, answer in self._gather(run, indices, self.window):
            if isinstance(answer, Outcome):
                yield index, answer
            else:
                lost.append(index)
        for index, answer in self._gather(run, sorted(lost), self.retry_window):
            failed = not isinstance(answer, Outcome)
            yield index, Outcome({}, _lost(answer), final=False) if failed else answer

    def _gather(self, task: Any, indices: Iterable[int], window: int) -> Iterator[tuple[int, Any]]:
        """Each index with its answer, or with the exception that came in its place."""
        pending: dict[int, Any] = {}
        done: SimpleQueue[int] = SimpleQueue()

        def collect(leave: int) -> Iterator[tuple[int, Any]]:
            while len(pending) > leave or not done.empty():
                try:
                    index = done.get(timeout=0.2)  # Windows sees Ctrl-C only between waits
                    answer = pending.pop(index).result()
                except Empty:
                    continue
                except Exception as error:
                    answer = error
                yield index, answer

        try:
            for index in indices:
                try:
                    pending[index] = future = self.submit(task, index)
                    future.add_done_callback(lambda _, index=index: done.put(index))
                except Exception as error:  # the executor is broken or shut down
                    pending.pop(index, None)
                    yield index, error
                yield from collect(window - 1)
            yield from collect(0)
        finally:
            for future in pending.values():
                if isinstance(future, Future):  # Dask drops its own when its client closes
                    future.cancel()


def check_choice(jobs: int | None, executor: Executor | None, scheduler: str | None) -> None:
    if sum(choice is not None for choice in (jobs, executor, scheduler)) > 1:
        raise DiagramError("jobs, executor and scheduler each say where to run. Give only one.")
    most = max(64, 4 * cores())
    if jobs is not None and not (isinstance(jobs, Integral) and 1 <= jobs <= most):
        raise DiagramError(f"jobs is {jobs!r}. Give a whole number from 1 to {most}.")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise DiagramError(f"{executor!r} is not an executor. Give a concurrent.futures one.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise DiagramError(f"scheduler is {scheduler!r}. Give an address, as in tcp://host:8786.")


@contextlib.contextmanager
def start(
    job: Job, runs: int, jobs: int | None, executor: Executor | None, scheduler: str | None
) -> Iterator[Workers]:
    packed: Any = job if isinstance(executor, ThreadPoolExecutor) else pack(job)
    if scheduler is not None:
        with _connect(scheduler) as client:
            shared = client.submit(bytes, packed, pure=False)  # sent once, and remade if lost
            yield Workers(lambda task, index: client.submit(task, shared, index, pure=False))
        return
    load_loop()  # or each worker would compile it
    if executor is not None:
        yield Workers(lambda task, index: executor.submit(task, packed, index))
        return
    count = min(jobs or cores(), runs)
    with contextlib.closing(Pool(count, packed)) as pool:
        yield Workers(pool.submit, 2 * count, 2 * count)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise DiagramError(
            "A sweep on a cluster needs Dask. Install it: pip install 'dremsim[cluster]'."
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise DiagramError(
            f"No Dask scheduler answers at {address} ({describe(error)}). Check the address, and "
            "that `dask scheduler` is running there."
        ) from None
    if not client.nthreads():
        warnings.warn(f"The cluster at {address} has no workers. Waiting for one.", stacklevel=2)
    return client


def _lost(error: BaseException) -> str:
    if isinstance(error, WorkerError):
        return str(error).rstrip(".") + "."
    if type(error).__name__ == "KilledWorker":  # its own text names an address
        return "The worker process died."
    if isinstance(error, CancelledError):
        return "The executor or the cluster dropped the run."
    return f"The executor failed: {describe(error).rstrip('.')}."
