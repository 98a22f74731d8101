"""What kdel needs of the operating system: files, trees, ports and processes. It knows nothing of codes.

What inputs and outputs both need of the operating system.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

from kdel.errors import InputError

BINARY = getattr(os, "O_BINARY", 0)
"""Without it, Windows rewrites line ends."""
NO_TERMINAL = getattr(os, "O_NOCTTY", 0)
"""Without it, a serial port can become the controlling terminal, whose hang-up kills the process."""
NO_LINK = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
"""Without it, opening what was a file a moment ago could follow a link, or wait for the other end of a pipe."""

_BAD_PATH_ERRORS = (errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP)


@contextmanager
def blaming(name: str, hint: str = "") -> Iterator[None]:
    """A path that leads nowhere is a wrong call. Any other failure is the system's."""
    try:
        yield
    except OSError as error:
        if error.errno in _BAD_PATH_ERRORS:
            raise InputError.naming("{}: {}" + hint, name, str(error.strerror)) from error
        error.filename = name
        raise


def wait_for(descriptor: int, writing: bool) -> None:
    """Another program may have left a shared pipe non-blocking. No data yet is not the end of the data."""
    import select

    select.select([] if writing else [descriptor], [descriptor] if writing else [], [])
