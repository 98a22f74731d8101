"""A process pool whose workers exit with their parent, and which does not hang if a worker is killed.

The standard library's pool sends all results through one pipe, and waits for ever if a worker is killed while it writes
there. Here each worker has its own pipe, and end-of-file on that pipe shows that the worker has died.

The library loky is not used because its workers (as of loky 3.7), both idle and busy, keep running after their parent
is killed with SIGKILL. Here a thread in each worker watches the parent.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import traceback
import weakref
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import TypeVar

from kdel.io import STOP_SIGNALS, signals_blocked

T = TypeVar("T")
R = TypeVar("R")

_TERMINAL_SIGNALS = set(STOP_SIGNALS) - {signal.SIGTERM}
"""The signals that a terminal sends to a whole process group. Workers ignore them, and only the parent reacts."""


class Processes:
    """A pool of `count` worker processes. Up to `count` threads may call `run` at the same time.

    If the pool is freed without a call of `kill`, its workers are killed then.
    """

    def __init__(self, count: int) -> None:
        self._workers: list[_Worker] = []
        self._idle: SimpleQueue[_Worker] = SimpleQueue()
        # When Python exits, multiprocessing itself ends the workers.
        weakref.finalize(self, _kill_unless_forked, self._workers, os.getpid()).atexit = False
        try:
            for _ in range(count):
                # Ctrl-C must not kill a worker while it starts up, before `_serve` has made it ignore the signal.
                with signals_blocked(_TERMINAL_SIGNALS):
                    self._workers.append(_Worker())
                self._idle.put(self._workers[-1])
        except BaseException:
            self.kill()
            self.close()
            raise

    def run(self, function: Callable[[T], R], item: T) -> R:
        """Returns `function(item)`, computed in an idle worker, or re-raises the exception that the function raised.

        Raises ChildProcessError if the worker has died.
        """
        worker = self._idle.get()
        try:
            return worker.run(function, item)
        finally:
            self._idle.put(worker)

    def kill(self) -> None:
        """Kills all workers. Any `run` call in progress raises ChildProcessError."""
        for worker in self._workers:
            worker.process.kill()

    def close(self) -> None:
        """Reaps the workers and closes their pipes. Call it after `kill`, once no `run` call is in progress."""
        for worker in self._workers:
            worker.process.join()
            worker.pipe.close()


class _Worker:
    """One worker process, and the parent's end of the pipe to it."""

    def __init__(self) -> None:
        self.pipe, far_end = multiprocessing.Pipe()
        with far_end:
            self.process = multiprocessing.Process(target=_serve, args=(far_end,), daemon=True)
            self.process.start()

    def run(self, function: Callable[[T], R], item: T) -> R:
        """Sends a task to the process and returns its result, or re-raises the exception that the task raised."""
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
        """Returns how the process ended, as a phrase that completes "a worker process ..."."""
        self.process.join(1)
        status = self.process.exitcode
        if status is None or status >= 0:
            return "ended before its work was done"
        hint = ", perhaps for lack of memory" if -status == signal.SIGKILL else ""
        return f"was killed by signal {-status}{hint}"


def _kill_unless_forked(workers: list[_Worker], owner: int) -> None:
    """Kills the `workers`, unless this process is only a fork of `owner`, the process that started them."""
    if os.getpid() == owner:
        for worker in workers:
            worker.process.kill()


def _send(pipe: Connection, message: object) -> None:
    """Pickles `message` and sends it through `pipe`.

    `pipe.send` would do the same, but it sends a memoryview of a BytesIO. If it fails, the traceback keeps that view
    alive, and Python prints an error at exit when it frees the BytesIO.
    """
    pipe.send_bytes(pickle.dumps(message))


def _serve(pipe: Connection) -> None:
    """Runs a worker's main loop: receives (function, item), and replies with (result, exception, traceback text)."""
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
    """Waits for the parent process to end, and then ends this worker immediately, even in the middle of a task.

    A parent that is killed cannot stop its workers, and a task could otherwise run on for minutes.
    """
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
