"""Whether a file has been written to: what its times show, and who has it open."""

import os
import time
from contextlib import suppress
from functools import lru_cache
from glob import iglob

from kdel.errors import InputError
from kdel.system.atomic import temporary_name

_SECOND = 10**9
_TICKS = (1, 100, 1000, _SECOND // 100, _SECOND, 2 * _SECOND)
"""The steps in which file systems keep time, in nanoseconds: from ext4 over NTFS and exFAT to FAT."""
_CLOCK_TICK = _SECOND // 50
"""More than the step of the coarse clock by which a system stamps its files."""


class FileChanged(InputError):
    """A file did not stay as it was while kdel worked on it."""

    def __init__(self, message: str = "the file changed while it was read; try again when it is at rest") -> None:
        super().__init__(message)


def is_same_time(kept: int, given: int) -> bool:
    """Whether a file that was `given` a time could show it as `kept`, on a file system that rounds times down."""
    return any(kept == given // tick * tick for tick in _TICKS)


def has_time_of(output: str, model: int) -> bool:
    """Whether an output still has the time that it took from its input, whose time is now `model`.

    A time that looks rounded may also be exact, with the input edited a moment later. So the file system is asked.
    """
    kept = os.stat(output).st_mtime_ns
    if kept == model or not is_same_time(kept, model):
        return kept == model
    tick = _tick_of(os.path.dirname(os.path.realpath(output)))
    return kept == model // tick * tick


@lru_cache(maxsize=1)
def _tick_of(directory: str) -> int:
    """The step in which times are kept there, found by giving an empty file the last nanosecond of the longest step."""
    probe, given = temporary_name(os.path.join(directory, ""), is_random=True), 10**9 * _SECOND - 1
    with open(probe, "xb"):
        pass
    try:
        os.utime(probe, ns=(given, given))
        return max(1, given + 1 - os.stat(probe).st_mtime_ns)
    finally:
        os.unlink(probe)


def wait_for_the_clock(modified: int) -> None:
    """Waits, if a file was `modified` a moment ago, until a further write would give it another time."""
    tick = _CLOCK_TICK + (0 if modified % _SECOND else 2 * _SECOND)
    if 0 <= (age := time.time_ns() - modified) < tick:
        time.sleep((tick - age) / _SECOND)


def has_changed(name: str, before: os.stat_result) -> bool:
    """Whether the name now leads to another file or to none, or the file has another size or time."""
    try:
        now = os.stat(name)
    except FileNotFoundError:
        return True
    return not os.path.samestat(before, now) or (before.st_size, before.st_mtime_ns) != (now.st_size, now.st_mtime_ns)


class Writers:
    """The processes that have files open for writing. Seeing them takes Linux, and the right to look."""

    def __init__(self) -> None:
        self._by_path = dict[str, int]()
        self._valid_until = 0.0

    def of(self, name: str) -> int | None:
        """Returns the number of a process that has the file open for writing, if one can be seen."""
        if (start := time.monotonic()) >= self._valid_until:
            self._by_path = {}
            for link in iglob("/proc/[0-9]*/fd/*"):
                with suppress(OSError):
                    if os.lstat(link).st_mode & 0o200:
                        self._by_path[os.readlink(link)] = int(link.split("/")[2])
            # A look at all processes is reused for ten times as long as it took, or it would dominate a large repair.
            self._valid_until = start + 10 * (time.monotonic() - start)
        return self._by_path.get(os.path.realpath(name))
