"""Applies a function to many items on several cores, and returns the results in order and in bounded memory.

`Workers` takes its items from an iterable, and `Tasks` is given them one at a time. A task is one call of the function,
on one item. `jobs` is the number of workers, that is, of tasks that can run at the same time.

This module does not use `concurrent.futures`, because that library takes and releases its locks in Python code. If
Ctrl-C interrupts that code, a lock can stay taken, and the workers and the program then hang. Here the workers get
their tasks from a queue that is written in C, and never wait for another lock of the calling thread.
"""

import atexit
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from math import inf
from queue import Empty, SimpleQueue
from types import TracebackType
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from kdel.arguments import whole
from kdel.errors import InputError
from kdel.io import STOP_SIGNALS, signals_blocked

if TYPE_CHECKING:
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


class Future(Generic[R]):
    """The result of calling `work`, which one thread computes with `run` and another thread waits for."""

    def __init__(self, work: Callable[[], R]) -> None:
        self.is_done = False
        self._work = work
        self._value: R
        self._error: BaseException | None = None
        self._while_pending = threading.Lock()
        self._while_pending.acquire()

    def run(self) -> None:
        """Calls `work`, and stores its result or its exception."""
        try:
            self._value = self._work()
        except BaseException as error:
            self._error = error
        del self._work  # frees the task's input
        self.is_done = True
        self._while_pending.release()

    def cancel(self) -> None:
        """Skips the work, if it has not started yet. `result` then raises RuntimeError."""
        self._work = _refuse_cancelled

    def wait(self, seconds: float = -1) -> bool:
        """Waits until the task is done, for at most `seconds` unless they are -1, and returns whether it is done."""
        return self.is_done or self._while_pending.acquire(timeout=seconds)

    def result(self) -> R:
        """Waits until the task is done, and returns its result or raises its exception."""
        self.wait()
        if self._error is not None:
            raise self._error
        return self._value


def _refuse_cancelled() -> Any:
    raise RuntimeError("the task was cancelled")


class _Threads:
    """Up to `count` threads that run futures. They end at `close`, or when this object is freed or Python exits."""

    def __init__(self, count: int) -> None:
        self._queue = SimpleQueue[Future[Any] | None]()
        self._threads = list[threading.Thread]()
        # The finalizer must not wait for the threads, as the garbage collector may call it while it holds any lock.
        weakref.finalize(self, self._queue.put, None).atexit = False
        _OPEN_THREADS.add(self)
        # Starting a thread takes locks too, so a signal must wait. RuntimeError means that no more threads are allowed.
        with signals_blocked(STOP_SIGNALS), suppress(RuntimeError):
            for _ in range(count):
                thread = threading.Thread(target=_run_futures, args=(self._queue,), daemon=True)
                thread.start()
                self._threads.append(thread)

    def submit(self, work: Callable[[], R]) -> Future[R]:
        """Queues `work` for the threads. If there are none, it calls `work` at once, and lets its exceptions pass."""
        if self._threads and self in _OPEN_THREADS:
            self._queue.put(future := Future(work))
        else:
            value = work()
            (future := Future(lambda: value)).run()
        return future

    def cancel_queued(self) -> None:
        """Cancels the futures that no thread has started."""
        with suppress(Empty):
            while self in _OPEN_THREADS and (future := self._queue.get_nowait()):
                future.cancel()
                future.run()

    def close(self) -> None:
        """Ends the threads once they have run all futures, and waits for that. Only the first call does anything."""
        if self not in _OPEN_THREADS:
            return
        _OPEN_THREADS.remove(self)
        self._queue.put(None)
        for thread in self._threads:
            if thread is not threading.current_thread():  # the garbage collector can close a generator in any thread
                thread.join()


_OPEN_THREADS = weakref.WeakSet[_Threads]()


@atexit.register
def _close_all_threads() -> None:
    """Ends the threads before Python shuts down, because after that it could no longer wait for them."""
    for threads in list(_OPEN_THREADS):
        threads.close()


def _run_futures(queue: SimpleQueue[Future[Any] | None]) -> None:
    """Runs the futures from `queue` until it gets None, which it puts back for the next thread."""
    while future := queue.get():
        future.run()
        del future  # an idle thread must not keep the result in memory
    queue.put(None)


class Workers:
    """A pool of `jobs` workers, to be used as a context manager. Its workers are processes by default.

    They are threads if `threads` is set, which suits work that releases the GIL. If `jobs` is 1, no worker is started,
    and all work runs in the calling thread. Leaving the `with` block waits for tasks that are running in threads, so a
    long task should give up once `is_closed` is true.
    """

    def __init__(self, jobs: int = 1, threads: bool = False) -> None:
        self.jobs, self._uses_processes = jobs, not threads
        self.is_closed = False
        self._threads: _Threads | None = None
        self._processes: Processes | None = None

    def map(self, function: Callable[[T], R], items: Iterable[T], deadline: float | None = None) -> Iterator[R]:
        """Yields `function(item)` for each item, in order. Only a few items are read ahead of the results.

        `deadline` is a value of `time.monotonic`. It is checked each time that a result has been awaited in vain for
        `_CHECK_SECONDS`. If it has passed by then, the iteration ends without that result and all later ones. The
        deadline does not apply to the first item, nor to work that runs in the calling thread. Raises ChildProcessError
        if a worker process dies.
        """
        if self._works_in_calling_thread():
            yield from map(function, items)
            return
        for number, future in enumerate(self._submit_ahead(function, items)):
            while not future.wait(_CHECK_SECONDS):
                overdue = deadline is not None and time.monotonic() >= deadline
                self._check(overdue)
                if overdue and number:
                    return
            yield self._result(future)

    def _works_in_calling_thread(self) -> bool:
        return self.jobs == 1

    def _submit_ahead(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[Future[R]]:
        """Submits a task for each item, and yields their futures in order.

        The futures wait in a queue. After each submission, the oldest one is removed and yielded as long as it is done
        or the queue has more than `2 * jobs` futures. The rest are yielded when the items run out. So a yielded future
        may still be running.
        """
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(self._submit(function, item))
            while running and (len(running) > 2 * self.jobs or running[0].is_done):
                yield running.popleft()
        while running:
            yield running.popleft()

    def _submit(self, function: Callable[[T], R], item: T) -> Future[R]:
        """Submits one task, after starting the workers if it is the first.

        There are threads even if the workers are processes. Each thread then only passes a task to a process and waits
        for the result.
        """
        if self.is_closed:
            raise RuntimeError("the workers are closed")
        if self._threads is None:
            if self._uses_processes:
                from kdel.io.processes import Processes

                self._processes = Processes(self.jobs)
            self._threads = _Threads(self.jobs)
        call = partial(self._processes.run, function) if self._processes else function
        return self._threads.submit(partial(call, item))

    def _result(self, future: Future[R]) -> R:
        """Returns the result of a finished task. A subclass overrides this method to translate errors."""
        return future.result()

    def _check(self, overdue: bool) -> None:
        """Does nothing here. A subclass whose workers can disappear silently overrides it to raise an error.

        It is called periodically while a result is awaited. `overdue` says whether the deadline has passed.
        """

    def __enter__(self: W) -> W:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, where: TracebackType | None
    ) -> None:
        self.is_closed = True
        if self._processes:
            self._processes.kill()  # nobody will read the results of tasks that are still running
        if self._threads:
            self._threads.cancel_queued()
            self._threads.close()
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
        while self._running and (all_of_them or len(self._running) > 2 * self.jobs or self._running[0].is_done):
            yield self._running.popleft().result()

    def discard(self) -> None:
        """Forgets the tasks that were submitted to workers, so that `results` will not yield theirs.

        Those that have not started are cancelled. Items that wait to run in the calling thread are kept.
        """
        while self._running:
            self._running.pop().cancel()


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
