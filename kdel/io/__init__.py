"""Input and output: files, directory trees, serial ports, text formats and worker processes.

Nothing in this package depends on the error-correcting codes. This module has the `os.open` flags and the helpers that
several modules of the package share.
"""

import errno
import os
import shlex
import signal
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from kdel.errors import InputError

BINARY = getattr(os, "O_BINARY", 0)
"""The `os.open` flag that stops Windows from translating line endings. It is 0 on other systems."""
NO_TERMINAL = getattr(os, "O_NOCTTY", 0)
"""The `os.open` flag that stops a serial port from becoming the controlling terminal, whose hang-up would kill kdel."""
NO_LINK = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
"""The `os.open` flags with which opening a path neither follows a symbolic link nor blocks on a named pipe.

They are for a path that should be a regular file, but that another program may just have replaced.
"""
STOP_SIGNALS = [signal.Signals[name] for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
"""The signals that ask kdel to stop, as far as the system has them."""

_BAD_PATH_ERRORS = (errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP)


@contextmanager
def path_errors(name: str, hint: str = "") -> Iterator[None]:
    """Catches any OSError in the `with` block, and raises an error that mentions the path `name`.

    An error that means a bad path (such as a missing file, or a directory in place of a file) is the user's mistake. It
    becomes an InputError, with `hint` appended to its message. Any other OSError is re-raised with `name` as its file
    name.
    """
    try:
        yield
    except OSError as error:
        if error.errno in _BAD_PATH_ERRORS:
            raise InputError.naming("{}: {}" + hint, name, str(error.strerror)) from error
        error.filename = name
        raise


def quoted(name: str) -> str:
    """Returns a file's name quoted for a shell, so that a command in a message can be copied and run.

    A name that begins with a hyphen gets "./" in front, so that it is not taken for a flag.

    >>> quoted("-my file")
    "'./-my file'"
    """
    name = os.path.join(os.curdir, name) if name.startswith("-") else name
    if name.isprintable():
        return shlex.quote(name)
    plain = (chr(byte) if 32 <= byte < 127 and byte not in b"'\\" else f"\\x{byte:02x}" for byte in os.fsencode(name))
    return f"$'{''.join(plain)}'"


def wait_for(descriptor: int, writing: bool) -> None:
    """Blocks until `descriptor` is ready for writing, or for reading if `writing` is false.

    This is needed when another program has put a shared pipe into non-blocking mode.
    """
    import select

    select.select([] if writing else [descriptor], [descriptor] if writing else [], [])


@contextmanager
def signals_blocked(signals: Iterable[int]) -> Iterator[None]:
    """Blocks the `signals` in this thread, so that they arrive only after the `with` block.

    Threads and processes that are started in the block inherit the signal mask. It does nothing on Windows.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, signals)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
