"""The entry point of the `kdel` command and of `python -m kdel`. It sets up the process, and handles its signals."""

import gc
import os
import signal
import sys
import time
from collections.abc import Callable
from math import inf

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
        _run_until_signal(lambda: main(prog_name="kdel"))
    finally:
        gc.freeze()  # spares the interpreter a last garbage collection at the exit


def _run_until_signal(command: Callable[[], None]) -> None:
    """Calls `command`. If Ctrl-C, SIGTERM or SIGHUP arrives, it stops the command and exits with 128 + the signal.

    A signal's default action would leave half-written files behind, so the signal raises an exception instead, which
    lets the command clean up. A signal that the parent process has set to be ignored stays ignored.

    The exception can arise in any Python code, and some code does not pass it on unchanged. So the exit code is taken
    from the signal itself, whatever the command ends with.
    """
    from kdel.errors import Interrupted, Terminated
    from kdel.io import STOP_SIGNALS

    received, ignored_until, is_running = 0, -inf, True

    def stop(number: int, frame: object) -> None:
        nonlocal received, ignored_until
        if time.monotonic() < ignored_until:
            return
        received, ignored_until = number, time.monotonic() + _CLEANUP_SECONDS
        if not is_running:
            os._exit(128 + number)
        raise (Interrupted if number == signal.SIGINT else Terminated)(128 + number)

    def raise_again_if_dropped(dropped: "sys.UnraisableHookArgs") -> None:
        # Python drops any exception that arises in a finalizer, and each import runs one.
        if isinstance(dropped.exc_value, Terminated):
            _raise_at_next_call(type(dropped.exc_value)(dropped.exc_value.code))
        else:
            sys.__unraisablehook__(dropped)

    sys.unraisablehook = raise_again_if_dropped
    try:
        for number in STOP_SIGNALS:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, stop)
        command()
    except BaseException:
        if not received:
            raise
    finally:
        is_running = False
    if received:
        gc.collect()  # finishes any context manager that the exception kept from starting its cleanup
        sys.exit(128 + received)


def _raise_at_next_call(error: BaseException) -> None:
    """Raises `error` as soon as this thread next calls a Python function.

    It uses the hook for profilers, which Python removes again when the hook raises an exception.
    """

    def on_event(frame: object, event: str, argument: object) -> None:
        if event == "call":
            raise error

    sys.setprofile(on_event)


if __name__ == "__main__":
    run()
