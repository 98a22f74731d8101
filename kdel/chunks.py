"""Input as a sequence of byte strings, which also tells when a live source pauses.

An empty chunk is no data and not the end: it says that nothing more has arrived for now. So a consumer can pass on
what it holds before it waits. The first empty chunk comes at once, and two more as the silence goes on.
"""

import os
import select
import stat
from collections.abc import Iterator
from enum import IntEnum
from typing import IO

CHUNK = 1 << 18


class Silence(IntEnum):
    """What so many empty chunks in a row mean."""

    NONE = 0
    BEGUN = 1
    """The next read would have to wait."""
    BRIEF = 2
    """Longer than the gaps between the bytes of a busy serial port."""
    LONG = 3
    """The sender has probably finished."""
    ENDLESS = 4
    """Never reached: to wait for it is to wait for the end of the input."""


_WAITS = (0, 0.05, 2)
"""Seconds before each of the three empty chunks."""


def read_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """All that an unbuffered file, pipe or port holds, as it arrives."""
    descriptor = file.fileno()
    # A regular file never pauses, and Windows can only watch sockets.
    is_live = os.name == "posix" and not stat.S_ISREG(os.fstat(descriptor).st_mode)
    while True:
        if is_live:
            yield from _silence(descriptor)
        # Another program may have left a shared pipe non-blocking. Then no data yet is None, and not the end.
        chunk = file.read(CHUNK)
        if chunk == b"":
            return
        if chunk:
            yield chunk


def _silence(descriptor: int) -> Iterator[bytes]:
    """Ends as soon as there is something to read."""
    for seconds in _WAITS:
        if select.select([descriptor], [], [], seconds)[0]:
            return
        yield b""
    select.select([descriptor], [], [])
