"""Runs a function over many items, in batches or on several cores, in order and in bounded memory."""

import os
import signal
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from types import TracebackType
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")
R = TypeVar("R")


class Workers:
    """With one job, all runs in the calling thread. Threads suit work that releases the GIL; other work
    gets processes. An `executor` from elsewhere, such as a cluster's, takes the place of both."""

    def __init__(self, jobs: int = 1, threads: bool = False, executor: "Executor | None" = None) -> None:
        self.jobs, self._executor = jobs, executor
        self._processes = not threads and executor is None

    def map(self, function: Callable[[T], R], items: Iterable[T | None]) -> Iterator[R]:
        """A None among the items says that the next may be long in coming: all results so far are given first."""
        if self.jobs == 1 and self._executor is None:
            yield from (function(item) for item in items if item is not None)
            return
        self._executor = self._executor or self._start()
        task = partial(_Interrupts.run, function) if self._processes else function
        running: deque[Future[R]] = deque()
        for item in items:
            if item is None:
                while running:
                    yield running.popleft().result()
                continue
            # A process that starts here inherits the block, and lifts it once it has its own handler.
            _block_interrupts(self._processes)
            try:
                running.append(self._executor.submit(task, item))
            finally:
                _block_interrupts(False)
            while running and (len(running) > 2 * self.jobs or running[0].done()):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def _start(self) -> "Executor":
        from concurrent import futures

        if self._processes:
            return futures.ProcessPoolExecutor(self.jobs, initializer=_Interrupts.install)
        return futures.ThreadPoolExecutor(self.jobs)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, where: TracebackType | None
    ) -> None:
        if self._executor is None:
            return
        if self._processes:
            from multiprocessing import active_children

            # Whatever still runs is no longer wanted.
            for child in active_children():
                if child.pid:
                    os.kill(child.pid, signal.SIGINT)
        self._executor.shutdown()


def map_in_groups(function: Callable[[K, list[T]], Sequence[R]], keyed: Sequence[tuple[K, T]]) -> list[R]:
    """Call `function` once for all the items that share a key, and give the results in the items' order."""
    groups: dict[K, list[T]] = {}
    for key, item in keyed:
        groups.setdefault(key, []).append(item)
    results = {key: iter(function(key, items)) for key, items in groups.items()}
    return [next(results[key]) for key, _ in keyed]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _block_interrupts(blocked: bool) -> None:
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK if blocked else signal.SIG_UNBLOCK, {signal.SIGINT})


class _Interrupts:
    """In a worker process, SIGINT fails the task under way and all later ones. The process itself lives on
    until its pool is shut down, so that no pipe is left with half a message."""

    busy = stopped = False

    @classmethod
    def install(cls) -> None:
        signal.signal(signal.SIGINT, cls._stop)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        _block_interrupts(False)

    @classmethod
    def run(cls, function: Callable[[T], R], item: T) -> R:
        try:
            cls.busy = True
            if cls.stopped:
                raise KeyboardInterrupt
            return function(item)
        finally:
            cls.busy = False

    @classmethod
    def _stop(cls, *_: object) -> None:
        cls.stopped = True
        if cls.busy:
            cls.busy = False
            raise KeyboardInterrupt
