"""Applies a function to many items on several cores, and returns the results in order and in bounded memory.

`Workers` takes its items from an iterable, and `Tasks` is given them one at a time.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from math import inf
from types import TracebackType
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from kdel.arguments import whole
from kdel.errors import InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

    from kdel.io.processes import Processes

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")
R = TypeVar("R")
W = TypeVar("W", bound="Workers")

_CHECK_SECONDS = 0.5
"""The interval, in seconds, at which the deadline and the workers' health are checked while a result is awaited."""
_SMALL_WORK = 0.02
"""The seconds of work that `Tasks` does in the calling thread before it is worth starting more threads."""
_MAX_DEFAULT_JOBS = 8
"""The most cores to use by default. With more, reading and writing become the bottleneck."""


class Workers:
    """A pool of `jobs` workers, to be used as a context manager. With one job, all work runs in the calling thread.

    The workers are processes, or threads if `threads` is set, which suits work that releases the GIL. If an `executor`
    is given, such as a cluster's, it runs the work instead.
    """

    def __init__(self, jobs: int = 1, threads: bool = False, executor: "Executor | None" = None) -> None:
        self.jobs, self._threads, self._executor = jobs, threads, executor
        self._processes: Processes | None = None

    def map(self, function: Callable[[T], R], items: Iterable[T], deadline: float | None = None) -> Iterator[R]:
        """Yields `function(item)` for each item, in order. Only a few items are read ahead of the results.

        Once the `deadline`, a value of `time.monotonic`, has passed, the iteration stops at a result that is not ready.
        The first result is always awaited. Raises ChildProcessError if a worker process dies.
        """
        if self.jobs == 1 and self._executor is None:
            yield from map(function, items)
            return
        for number, future in enumerate(self._submit_ahead(function, items)):
            while not _ends_soon(future):
                overdue = deadline is not None and time.monotonic() >= deadline
                self._check(overdue)
                if overdue and number:
                    return
            yield self._result(future)

    def _submit_ahead(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator["Future[R]"]:
        """Submits a task for each item, and yields their futures in order.

        The oldest future is yielded as soon as it is done, or when more than two tasks per worker are outstanding.
        """
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(self._submit(function, item))
            while running and (len(running) > 2 * self.jobs or running[0].done()):
                yield running.popleft()
        while running:
            yield running.popleft()

    def _submit(self, function: Callable[[T], R], item: T) -> "Future[R]":
        self._executor = self._executor or self._start()
        return self._executor.submit(partial(self._processes.run, function) if self._processes else function, item)

    def _result(self, future: "Future[R]") -> R:
        """Returns the result of a finished task. A subclass overrides this method to translate errors."""
        return future.result()

    def _check(self, overdue: bool) -> None:
        """Does nothing here. A subclass whose workers can disappear silently overrides it to raise an error.

        It is called periodically while a result is awaited. `overdue` says whether the deadline has passed.
        """

    def _start(self) -> "Executor":
        """Starts the workers, and returns the executor to submit tasks to.

        The executor is a thread pool even if the workers are processes. Each thread then only passes a task to a
        process and waits for the result.
        """
        from concurrent.futures import ThreadPoolExecutor

        if not self._threads:
            from kdel.io.processes import Processes

            self._processes = Processes(self.jobs)
        # Start all threads up front: if a thread failed to start for a real task, the task would stay in the queue.
        executor, all_started = ThreadPoolExecutor(self.jobs), threading.Event()
        try:
            for _ in range(self.jobs):
                executor.submit(all_started.wait)
        except RuntimeError:  # the system allows no more threads
            executor.shutdown(wait=False)
            return _inline_executor()
        finally:
            all_started.set()
        return executor

    def __enter__(self: W) -> W:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, where: TracebackType | None
    ) -> None:
        if self._processes:
            self._processes.kill()  # nobody will read the results of tasks that are still running
        if self._executor:
            self._executor.shutdown()
        if self._processes:
            self._processes.close()


class Tasks(Workers, Generic[T, R]):
    """Applies one function to items that the caller adds one at a time, and yields the results in order.

    If `jobs` is None and `threads` is set, the work starts in the calling thread, and is spread over several cores once
    it has taken `_SMALL_WORK` seconds.
    """

    def __init__(self, function: Callable[[T], R], jobs: int | None, threads: bool) -> None:
        super().__init__(jobs or 1, threads)
        self._seconds_left = _SMALL_WORK if jobs is None and threads else inf
        self._function = function
        self._waiting: deque[T] = deque()
        self._running: deque[Future[R]] = deque()

    def add(self, item: T) -> None:
        """Queues `item`. To keep memory bounded, the caller must consume `results` after each call."""
        if self.jobs == 1:
            self._waiting.append(item)
        else:
            self._running.append(self._submit(self._function, item))

    def results(self, all_of_them: bool) -> Iterator[R]:
        """Yields the results that are ready, in order.

        It waits for unfinished tasks only if too many are outstanding, or if `all_of_them` is set.
        """
        while self._waiting:
            start = time.perf_counter()
            result = self._function(self._waiting.popleft())
            self._seconds_left -= time.perf_counter() - start
            if self._seconds_left < 0:
                self.jobs = default_cores()
            yield result
        while self._running and (all_of_them or len(self._running) > 2 * self.jobs or self._running[0].done()):
            yield self._running.popleft().result()

    def discard(self) -> None:
        """Drops all tasks that were submitted to the workers, and cancels those that have not started."""
        while self._running:
            self._running.pop().cancel()


def _inline_executor() -> "Executor":
    """Returns an executor that runs each task immediately, in the thread that submits it."""
    from concurrent.futures import Executor, Future

    class Immediate(Executor):
        def submit(self, function: Callable[..., R], /, *args: Any, **kwargs: Any) -> "Future[R]":
            future = Future[R]()
            future.set_result(function(*args, **kwargs))
            return future

    return Immediate()


def _ends_soon(future: "Future[R]") -> bool:
    """Waits up to `_CHECK_SECONDS` for `future`, and returns whether it is done."""
    from concurrent.futures import wait

    return future.done() or bool(wait([future], _CHECK_SECONDS).done)


def map_in_groups(function: Callable[[K, list[T]], Sequence[R]], keyed: Sequence[tuple[K, T]]) -> list[R]:
    """Groups the (key, item) pairs by key, and calls `function(key, items)` once for each group.

    `function` must return one result per item. All results are returned in the original order of the pairs.
    """
    groups: dict[K, list[T]] = {}
    for key, item in keyed:
        groups.setdefault(key, []).append(item)
    results = {key: iter(function(key, items)) for key, items in groups.items()}
    return [next(results[key]) for key, _ in keyed]


def available_cores() -> int:
    """Returns the number of cores on which this process is allowed to run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_cores() -> int:
    """Returns the number of cores to use for a large job if the user has not given a number."""
    return min(available_cores(), _MAX_DEFAULT_JOBS)


def cores_for(jobs: int) -> int:
    """Validates the user's `jobs` argument, and returns the number of cores to use. 0 means all available cores."""
    if (jobs := whole("jobs", jobs)) < 0:
        raise InputError.naming(f"`jobs` must be at least 1, or 0 for all cores, not {jobs}")
    return jobs or available_cores()
