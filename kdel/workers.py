"""Runs a function over many items, in batches or on several cores, in order and in bounded memory."""

import os
import signal
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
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
        self.jobs, self._threads, self._executor = jobs, threads, executor

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Generator[R, None, None]:
        if self.jobs == 1 and self._executor is None:
            yield from map(function, items)
            return
        self._executor = self._executor or self._start()
        running: deque[Future[R]] = deque()
        try:
            for item in items:
                running.append(self._executor.submit(function, item))
                while running and (len(running) > 2 * self.jobs or running[0].done()):
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            for future in running:
                future.cancel()

    def _start(self) -> "Executor":
        from concurrent import futures

        if self._threads:
            return futures.ThreadPoolExecutor(self.jobs)
        return futures.ProcessPoolExecutor(self.jobs, initializer=_leave_signals_to_parent)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, where: TracebackType | None
    ) -> None:
        if self._executor is not None:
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


def _leave_signals_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
