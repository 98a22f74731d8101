"""The entry point of the `kdel` command and of `python -m kdel`. It sets up the process, and handles its signals."""

import gc
import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable
from math import inf

from kdel.errors import Interrupted, Terminated

_CLEANUP_SECONDS = 1
"""The time after a signal during which further signals are ignored, so that they do not interrupt the cleanup.

Programs such as `timeout` send their signal twice.
"""


def run() -> None:
    """Imports and runs the command line, with less garbage collection and, by default, one thread for numpy's BLAS."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C during the imports needs no cleanup and no traceback
    # Nearly all objects that imports create live until the exit, so frequent garbage collection would waste time.
    gc.set_threshold(50_000)
    # kdel does no large matrix products, and the threads of numpy's BLAS would busy-wait for a while after starting.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from kdel.cli import main

    try:
        _SignalHandler().run(lambda: main(prog_name="kdel"))
    finally:
        gc.freeze()  # spares the interpreter a last garbage collection at the exit


class _SignalHandler:
    """Stops a command when Ctrl-C, SIGTERM or SIGHUP arrives, and exits with the code 128 + the signal's number.

    A signal's default action would leave half-written files behind, so the signal raises `Terminated` instead, which
    lets the command clean up. That exception can arise in any Python code, and some code does not pass it on. For
    example, Python drops all exceptions in finalizers, and each import runs one. So the exception is raised again if it
    is freed while the command still runs, and the exit code follows the signal whatever the command ends with.
    """

    def __init__(self) -> None:
        self._received, self._ignored_until = 0, -inf
        self._running_in: int | None = os.getpid()
        """The ID of the process that runs the command, or None once the command has ended."""

    def run(self, command: Callable[[], None]) -> None:
        """Calls `command`, and handles the signals. A signal that the parent process has set to be ignored stays so."""
        from kdel.cli.messages import silence
        from kdel.io import STOP_SIGNALS

        try:
            try:
                for number in STOP_SIGNALS:
                    if signal.getsignal(number) == signal.SIG_DFL:
                        signal.signal(number, self._on_signal)
                command()
            finally:
                self._running_in = None
        except BaseException:
            if not self._received:
                raise
        if self._received:
            gc.collect()  # finishes any context manager that the exception kept from starting its cleanup
            silence(2)  # otherwise the exit would wait for a stalled pipe to take an interrupted message
            sys.exit(128 + self._received)

    def _on_signal(self, number: int, frame: object) -> None:
        if time.monotonic() < self._ignored_until:
            return
        self._received, self._ignored_until = number, time.monotonic() + _CLEANUP_SECONDS
        if self._running_in != os.getpid():  # the command has ended, or this is a worker that is just starting
            os._exit(128 + number)
        # Python would print the exception wherever some code drops it.
        sys.excepthook, sys.unraisablehook = (lambda *_: None), (lambda _: None)
        raise self._new_exception()

    def _new_exception(self) -> Terminated:
        exception = Interrupted() if self._received == signal.SIGINT else Terminated()
        weakref.finalize(exception, self._on_exception_freed)
        return exception

    def _on_exception_freed(self) -> None:
        # A finalizer cannot raise an exception. So the hook for profilers raises it at the next call of a function.
        if self._running_in == os.getpid() and threading.current_thread() is threading.main_thread():
            sys.setprofile(self._on_profile_event)

    def _on_profile_event(self, frame: object, event: str, argument: object) -> None:
        if event == "call" and self._running_in:
            raise self._new_exception()  # this also makes Python remove the hook


if __name__ == "__main__":
    run()
