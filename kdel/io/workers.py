"""Runs a function over many items, in batches or on several cores, in order and in bounded memory."""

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
_SMALL_WORK = 0.02
_MAX_DEFAULT_JOBS = 8


class Workers:
    """With one job, all runs in the calling thread. Threads suit work that releases the GIL; other work
    gets processes. An `executor` from elsewhere, such as a cluster's, takes the place of both."""

    def __init__(self, jobs: int = 1, threads: bool = False, executor: "Executor | None" = None) -> None:
        self.jobs, self._threads, self._executor = jobs, threads, executor
        self._processes: Processes | None = None

    def map(self, function: Callable[[T], R], items: Iterable[T], deadline: float | None = None) -> Iterator[R]:
        """The function's result for each item, in their order. Only a few items are taken ahead of the results.

        Past `deadline`, a value of `time.monotonic`, the results end rather than be waited for. The first one is
        always waited for. Raises ChildProcessError if a worker process dies.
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
        """Each task when it is done, or when no more should be started before it is."""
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
        return future.result()

    def _check(self, overdue: bool) -> None:
        """Called now and then while a result is awaited. Workers that can vanish in silence raise here."""

    def _start(self) -> "Executor":
        """With processes, each thread only hands a task to one of them and waits."""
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
    """Applies one function to items that the caller adds as they become known, and gives the results in order.

    If `jobs` is None, the work begins in the calling thread, and spreads over the cores once it has proved to be large.
    """

    def __init__(self, function: Callable[[T], R], jobs: int | None, threads: bool) -> None:
        super().__init__(jobs or 1, threads)
        self._seconds_left = _SMALL_WORK if jobs is None and threads else inf
        self._function = function
        self._waiting: deque[T] = deque()
        self._running: deque[Future[R]] = deque()

    def add(self, item: T) -> None:
        """The caller must ask for `results` after each item, which keeps the memory bounded."""
        if self.jobs == 1:
            self._waiting.append(item)
        else:
            self._running.append(self._submit(self._function, item))

    def results(self, all_of_them: bool) -> Iterator[R]:
        """Yields the results that are ready. It waits for others only if too many tasks run, or for `all_of_them`."""
        while self._waiting:
            start = time.perf_counter()
            result = self._function(self._waiting.popleft())
            self._seconds_left -= time.perf_counter() - start
            if self._seconds_left < 0:
                self.jobs = unasked_cores()
            yield result
        while self._running and (all_of_them or len(self._running) > 2 * self.jobs or self._running[0].done()):
            yield self._running.popleft().result()

    def discard(self) -> None:
        while self._running:
            self._running.pop().cancel()


def _inline_executor() -> "Executor":
    from concurrent.futures import Executor, Future

    class Immediate(Executor):
        def submit(self, function: Callable[..., R], /, *args: Any, **kwargs: Any) -> "Future[R]":
            future = Future[R]()
            future.set_result(function(*args, **kwargs))
            return future

    return Immediate()


def _ends_soon(future: "Future[R]") -> bool:
    from concurrent.futures import wait

    return future.done() or bool(wait([future], _CHECK_SECONDS).done)


def map_in_groups(function: Callable[[K, list[T]], Sequence[R]], keyed: Sequence[tuple[K, T]]) -> list[R]:
    """Call `function` once for all the items that share a key, and give the results in the items' order."""
    groups: dict[K, list[T]] = {}
    for key, item in keyed:
        groups.setdefault(key, []).append(item)
    results = {key: iter(function(key, items)) for key, items in groups.items()}
    return [next(results[key]) for key, _ in keyed]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def unasked_cores() -> int:
    """Returns the cores that large work gets if the user has not said how many."""
    return min(available_cores(), _MAX_DEFAULT_JOBS)


def cores_for(jobs: int) -> int:
    """The cores that a user's `jobs` asks for."""
    if (jobs := whole("jobs", jobs)) < 0:
        raise InputError.naming(f"`jobs` must be at least 1, or 0 for all cores, not {jobs}")
    return jobs or available_cores()
