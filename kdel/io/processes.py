"""A pool of processes that outlives none of its callers, and that the death of a member cannot hang.

The standard library's pool has one pipe for all results, and waits for ever if a process is killed while it writes
there. Here each process has a pipe of its own, whose end is the news of its death, so any may be killed at any time.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_TERMINAL_SIGNALS = {getattr(signal, name) for name in ("SIGINT", "SIGHUP") if hasattr(signal, name)}
"""These reach a whole process group. The parent alone acts on them."""


class Processes:
    """Up to `count` threads may call `run` at once."""

    def __init__(self, count: int) -> None:
        self._workers: list[_Worker] = []
        self._idle: SimpleQueue[_Worker] = SimpleQueue()
        try:
            for _ in range(count):
                with _terminal_signals_blocked():
                    self._workers.append(_Worker())
                self._idle.put(self._workers[-1])
        except BaseException:
            self.kill()
            self.close()
            raise

    def run(self, function: Callable[[T], R], item: T) -> R:
        """`function(item)` in an idle process. Raises ChildProcessError if that process has died."""
        worker = self._idle.get()
        try:
            return worker.run(function, item)
        finally:
            self._idle.put(worker)

    def kill(self) -> None:
        """Calls under way end at once, with an error."""
        for worker in self._workers:
            worker.process.kill()

    def close(self) -> None:
        """After `kill`, once no call is under way."""
        for worker in self._workers:
            worker.process.join()
            worker.pipe.close()


class _Worker:
    def __init__(self) -> None:
        self.pipe, far_end = multiprocessing.Pipe()
        with far_end:
            self.process = multiprocessing.Process(target=_serve, args=(far_end,), daemon=True)
            self.process.start()

    def run(self, function: Callable[[T], R], item: T) -> R:
        result: R
        try:
            _send(self.pipe, (function, item))
            result, error, remote_traceback = self.pipe.recv()
        except (EOFError, OSError) as broken:
            raise ChildProcessError(f"a worker process {self._describe_exit()}") from broken
        if error is not None:
            raise error from RuntimeError(f"in a worker process:\n{remote_traceback}")
        return result

    def _describe_exit(self) -> str:
        self.process.join(1)
        status = self.process.exitcode
        if status is None or status >= 0:
            return "ended before its work was done"
        hint = ", perhaps for lack of memory" if -status == signal.SIGKILL else ""
        return f"was killed by signal {-status}{hint}"


def _send(pipe: Connection, message: object) -> None:
    """Not `pipe.send`: when that fails, the traceback keeps a view of its buffer, of which Python complains at exit."""
    pipe.send_bytes(pickle.dumps(message))


@contextmanager
def _terminal_signals_blocked() -> Iterator[None]:
    """A process that starts here inherits the block, which covers it until it can ignore them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _TERMINAL_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(pipe: Connection) -> None:
    reply: tuple[object, Exception | None, str]
    for number in _TERMINAL_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            function, item = pipe.recv()
            try:
                reply = function(item), None, ""
            except Exception as error:
                reply = None, error, traceback.format_exc()
            _send(pipe, reply)


def _end_with_parent() -> None:
    """A parent that is killed cannot clean up, and a task may go on for minutes."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
