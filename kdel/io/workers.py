"""Applies a function to many items on several cores, and returns the results in order and in bounded memory.

`Workers` takes its items from an iterable, and `Tasks` is given them one at a time. A task is one call of the function,
on one item. `jobs` is the number of workers, that is, of tasks that can run at the same time.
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
"""The seconds of work that `Tasks` does in the calling thread before it starts worker threads.

It applies only if `jobs` is None and `threads` is set, and spares a small job the cost of starting threads.
"""
_MAX_DEFAULT_JOBS = 8
"""The most cores to use by default. With more, reading and writing become the bottleneck."""


class Workers:
    """A pool of `jobs` workers, to be used as a context manager. Its workers are processes by default.

    They are threads if `threads` is set, which suits work that releases the GIL. If `jobs` is 1, no worker is started,
    and all work runs in the calling thread. If an `executor` is given, such as a cluster's, it runs all the work,
    whatever `jobs` and `threads` are.
    """

    def __init__(self, jobs: int = 1, threads: bool = False, executor: "Executor | None" = None) -> None:
        self.jobs, self._threads, self._executor = jobs, threads, executor
        self._processes: Processes | None = None

    def map(self, function: Callable[[T], R], items: Iterable[T], deadline: float | None = None) -> Iterator[R]:
        """Yields `function(item)` for each item, in order. Only a few items are read ahead of the results.

        `deadline` is a value of `time.monotonic`. It is checked each time that a result has been awaited in vain for
        `_CHECK_SECONDS`. If it has passed by then, the iteration ends without that result and all later ones. The
        deadline does not apply to the first item, nor to work that runs in the calling thread. Raises ChildProcessError
        if a worker process dies.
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

        The futures wait in a queue. After each submission, the oldest one is removed and yielded as long as it is done
        or the queue has more than `2 * jobs` futures. The rest are yielded when the items run out. So a yielded future
        may still be running.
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
        process and waits for the result. If the system refuses to start the threads, the result is an executor that
        runs each task in the thread that submits it.
        """
        from concurrent.futures import ThreadPoolExecutor

        if not self._threads:
            from kdel.io.processes import Processes

            self._processes = Processes(self.jobs)
        # Start all threads now, with dummy tasks. `submit` queues a task before it starts a thread, so if starting the
        # thread failed for a real task, that task would be left in the queue.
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

    If `jobs` is None and `threads` is set, the work starts in the calling thread, and moves to `default_cores()`
    threads once it has taken `_SMALL_WORK` seconds in total. Without `threads`, None means one job.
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
        """Yields the results that are ready, in order. With `all_of_them`, it waits for the results of all added items.

        Otherwise it waits for a worker only while more than `2 * jobs` tasks are outstanding. Items that were added
        while `jobs` was 1 are always computed here, in the calling thread.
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
        """Forgets the tasks that were submitted to workers, so that `results` will not yield theirs.

        Those that have not started are cancelled. Items that wait to run in the calling thread are kept.
        """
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
    """Returns the number of cores to use if the user has not given one: all available, up to `_MAX_DEFAULT_JOBS`."""
    return min(available_cores(), _MAX_DEFAULT_JOBS)


def cores_for(jobs: int) -> int:
    """Returns the number of cores to use for the user's `jobs` argument: `jobs` itself, or all available cores for 0.

    Raises InputError if `jobs` is negative.
    """
    if (jobs := whole("jobs", jobs)) < 0:
        raise InputError.naming(f"`jobs` must be at least 1, or 0 for all cores, not {jobs}")
    return jobs or available_cores()
