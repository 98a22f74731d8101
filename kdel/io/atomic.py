"""Replaces files safely: atomic writes, backups, and detection of changes by other programs.

An atomic write goes to a temporary file, which is renamed to its target (the path of the output) only when it is
complete. The writer holds a lock on the temporary file until the rename. A temporary file without a lock was therefore
abandoned by a process that was killed, and a later run removes it. A hole is a stretch of zeros that a sparse file does
not store on the disk, and a sector is a block of 4,096 bytes.

`keep_aside` and `move_aside` keep a backup of a file that is about to be replaced. The last part of the module tells
whether a file has been written to, from its modification time and from the processes that have it open.
"""

import errno
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from glob import iglob
from hashlib import sha256
from itertools import count

from kdel.errors import InputError
from kdel.io import BINARY, NO_LINK, STOP_SIGNALS, path_errors, signals_blocked
from kdel.io.access import Access, Metadata
from kdel.io.inputs import SECTOR, read_around

if sys.platform != "win32":
    import fcntl

_TEMPORARY_NAME = re.compile(r"\.kdel-[0-9a-f]{12}\.part")
_EMPTY_SECTOR = bytes(SECTOR)

_SECOND = 10**9
"""One second, in nanoseconds."""
_TIME_RESOLUTIONS = (1, 100, 1000, _SECOND // 100, _SECOND, 2 * _SECOND)
"""The timestamp resolutions of file systems, in nanoseconds: from 1 ns (ext4) through NTFS and exFAT to 2 s (FAT)."""
_CLOCK_TICK = _SECOND // 50
"""An upper bound, in nanoseconds, on the tick of the coarse clock from which the system takes file timestamps."""


def is_temporary(name: str) -> bool:
    """Returns whether `name`, a file name without its directory, has the form of kdel's temporary files."""
    return bool(_TEMPORARY_NAME.fullmatch(name))


def temporary_name(target: str, is_random: bool = False) -> str:
    """Returns the path of a hidden temporary file in the directory of `target`.

    Unless `is_random` is set, the temporary file's name is made from a hash of the target's base name. The next writer
    of the same target can thus find an abandoned temporary file without listing a directory that may hold millions of
    files.
    """
    directory, name = os.path.split(target)
    tag = os.urandom(6) if is_random else sha256(os.fsencode(name)).digest()[:6]
    return os.path.join(directory, f".kdel-{tag.hex()}.part")


def remove_if_abandoned(temporary: str) -> None:
    """Removes a temporary file or an empty temporary directory, ignoring any error.

    A file is left alone if its writer is still running, that is, if it is locked or, on Windows, open.
    """
    with suppress(OSError):
        if os.path.isdir(temporary):
            os.rmdir(temporary)
        elif sys.platform == "win32":
            os.unlink(temporary)  # Windows refuses this while the writer has the file open
        else:
            # NFS grants an exclusive lock only on a file that is open for writing.
            descriptor = os.open(temporary, (os.O_RDWR if os.access(temporary, os.W_OK) else os.O_RDONLY) | NO_LINK)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if _still_has_name(descriptor, temporary):
                    os.unlink(temporary)
            finally:
                os.close(descriptor)


def free_temporary_name(target: str) -> str:
    """Returns an unused temporary path for `target`.

    That is normally `temporary_name(target)`, and an abandoned file with that path is removed first. If the path is
    still taken after that, a path with a random name is returned.
    """
    if os.path.lexists(name := temporary_name(target)):
        remove_if_abandoned(name)
        return temporary_name(target, is_random=os.path.lexists(name))
    return name


@contextmanager
def atomic_write(
    name: str,
    force: bool,
    access: Access | None = None,
    times: tuple[int, int] | None = None,
    before_rename: Callable[[], None] = lambda: None,
) -> Iterator[int]:
    """Yields the descriptor of a temporary file, which is renamed to `name` if the block ends without an error.

    If `name` exists, InputError is raised unless `force` is set. If it is a symbolic link, the file that it points to
    is replaced. If `access` is given, the file has the mode 0600 while it is written, and gets the permissions and
    owner of `access` at the end. Otherwise the umask determines its mode. `times` are the access and modification times
    to set, in nanoseconds. `before_rename` is called after all data is written, and may raise to cancel the write.
    """

    def refuse_to_overwrite() -> None:
        if not force and os.path.lexists(name):
            raise InputError.naming("{} exists; `force` replaces it", name)

    refuse_to_overwrite()
    if not os.path.basename(name):
        raise InputError.naming("{} is not a file name; for a directory use `output_dir`", repr(name))
    target = os.path.realpath(name) if os.path.islink(name) else name
    with ExitStack() as stack:
        # A signal must not arrive between the creation of the file and the moment at which `stack` knows of it.
        with path_errors(name), signals_blocked(STOP_SIGNALS):
            temporary, descriptor = _create_temporary(target, 0o600 if access else 0o666, stack)
        try:
            yield descriptor
            # Use the descriptor where the system allows it, because the name may meanwhile refer to another file.
            handle = descriptor if os.name == "posix" else temporary
            if times:
                set_times(handle, times)
            if access:
                access.give_to(handle)
            if force and os.path.exists(target):
                # Without a sync, a power cut could replace a good file with data that never reached the disk.
                with path_errors(name):
                    _sync(descriptor)
        finally:
            with path_errors(name):
                os.close(descriptor)
        before_rename()
        refuse_to_overwrite()
        with path_errors(name):
            os.replace(temporary, target)


def _create_temporary(target: str, mode: int, stack: ExitStack) -> tuple[str, int]:
    """Creates a temporary file for `target` with the permission bits `mode`, and returns its path and descriptor.

    When `stack` closes, the file is removed unless it has been renamed. Until then it is locked, on systems other than
    Windows. The caller must close the returned descriptor.
    """
    name, is_random = free_temporary_name(target), False
    while True:
        with suppress(FileExistsError):
            descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL | BINARY, mode)
            if sys.platform == "win32":
                stack.callback(remove_if_abandoned, name)
                return name, descriptor
            # The first descriptor is closed before the rename, because `close` can report a failed write. A duplicate
            # keeps the file locked after that.
            stack.callback(_release, lock := os.dup(descriptor), name)
            with suppress(OSError):  # some file systems have no locks, and then nothing counts as abandoned
                fcntl.flock(lock, fcntl.LOCK_EX)
            # Another process may have removed the file as abandoned just before it was locked.
            if is_random or _still_has_name(lock, name):
                return name, descriptor
            os.close(descriptor)
        name, is_random = temporary_name(target, is_random=True), True


def _release(lock: int, name: str) -> None:
    """Removes the temporary file `name` unless it has been renamed, and closes `lock`, the descriptor that locks it."""
    with suppress(OSError):
        if _still_has_name(lock, name):
            os.unlink(name)
    with suppress(OSError):
        os.close(lock)


def _still_has_name(descriptor: int, name: str) -> bool:
    """Returns whether the path `name` still refers to the file that is open as `descriptor`."""
    try:
        return os.path.samestat(os.fstat(descriptor), os.lstat(name))
    except FileNotFoundError:
        return False


def _sync(descriptor: int) -> None:
    """Waits until a file's data is on the disk. macOS needs F_FULLFSYNC, as its fsync stops at the drive's cache."""
    if sys.platform == "darwin":
        with suppress(OSError):  # network file systems refuse it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def set_times(file: int | str, times: tuple[int, int]) -> None:
    """Sets a file's access and modification times, in nanoseconds. A failure is ignored, as the data is unharmed."""
    with suppress(OSError):
        os.utime(file, ns=times)


def fill(descriptor: int, chunks: Iterable[bytes], with_holes: bool = False) -> None:
    """Writes `chunks` to the empty file that is open as `descriptor`.

    If `with_holes` is set, it seeks past each sector of zeros instead of writing it, which leaves a hole.
    """
    with open(descriptor, "wb", closefd=False) as file:
        if not with_holes:
            file.writelines(chunks)
            return
        rest = b""
        for chunk in chunks:
            data = rest + chunk
            whole = len(data) - len(data) % SECTOR
            for sector in (data[at : at + SECTOR] for at in range(0, whole, SECTOR)):
                if sector == _EMPTY_SECTOR:
                    file.seek(SECTOR, os.SEEK_CUR)
                else:
                    file.write(sector)
            rest = data[whole:]
        file.write(rest)
        file.truncate()


def is_sparse(status: os.stat_result) -> bool:
    """Returns whether a file occupies less disk space than its size, which suggests that it has holes."""
    return 512 * getattr(status, "st_blocks", status.st_size) < status.st_size  # st_blocks counts 512-byte blocks


def keep_aside(name: str, suffix: str) -> str:
    """Makes a backup of the file `name`, as a hard link or else as a copy, and returns the backup's path.

    The path is `name` plus `suffix`, followed by ".2", ".3" and so on if another file has that path. If the path would
    be too long, the end of `name` is cut off. If the path is already a hard link to the file, it serves as the backup.
    """
    for kept in _backup_names(name, suffix):
        if not os.path.lexists(kept):
            try:
                os.link(os.path.realpath(name), kept)
            except OSError:  # for example, the file system has no hard links
                copy_file(name, kept)
            break
        if os.path.samestat(os.lstat(kept), os.stat(name)):
            break  # an earlier run made this hard link, and was killed before it replaced the file
    return kept


def move_aside(name: str, suffix: str) -> str:
    """Renames a file, link or directory to an unused backup name, formed as in `keep_aside`, and returns that name."""
    kept = next(kept for kept in _backup_names(name, suffix) if not os.path.lexists(kept))
    os.rename(name, kept)
    return kept


def _backup_names(name: str, suffix: str) -> Iterator[str]:
    """Yields `name + suffix`, then the same with ".2", ".3" and so on appended.

    Where a path would be too long for the file system, characters are removed from the end of `name`.
    """
    for number in count(1):
        stem, ending = name, suffix if number == 1 else f"{suffix}.{number}"
        while _is_too_long(stem + ending) and len(os.path.basename(stem)) > 1:
            stem = stem[:-1]
        yield stem + ending


def _is_too_long(name: str) -> bool:
    try:
        os.lstat(name)
    except OSError as error:
        return error.errno == errno.ENAMETOOLONG
    return False


def copy_file(name: str, copy: str, force: bool = False) -> None:
    """Copies the file `name` to the path `copy` atomically, with its permissions, times and holes.

    Unreadable sectors become zeros. An existing `copy` is replaced only with `force`.
    """
    with open(name, "rb", 0) as file:
        old = Metadata.of(file.fileno())
        with atomic_write(copy, force, old.access, old.times) as descriptor:
            fill(descriptor, read_around(file, []), is_sparse(old.status))
            _sync(descriptor)


class FileChanged(InputError):
    """Another program changed a file while kdel was working on it."""

    def __init__(
        self, message: str = "the file changed while it was read; try again when nothing is writing to it"
    ) -> None:
        super().__init__(message)


def is_same_time(stored: int, given: int) -> bool:
    """Returns whether `stored` could be the timestamp `given` after a file system has stored it.

    That is so if rounding `given` down to a multiple of one of the `_TIME_RESOLUTIONS` gives `stored`. Both timestamps
    are in nanoseconds.
    """
    return any(stored == given // resolution * resolution for resolution in _TIME_RESOLUTIONS)


def has_time_of(output: str, input_time: int) -> bool:
    """Returns whether the modification time of the file `output` is a copy of `input_time`, in nanoseconds.

    kdel gives an output the modification time of its input, so True suggests that the input has not changed since the
    output was written. A time counts as a copy if it equals `input_time`, or equals `input_time` rounded down to the
    timestamp resolution of the output's file system. That resolution is measured with a temporary file, but only if the
    times differ and `is_same_time` says that rounding could be the reason.
    """
    stored = os.stat(output).st_mtime_ns
    if stored == input_time or not is_same_time(stored, input_time):
        return stored == input_time
    resolution = _time_resolution(os.path.dirname(os.path.realpath(output)))
    return stored == input_time // resolution * resolution


@lru_cache(maxsize=1)
def _time_resolution(directory: str) -> int:
    """Returns the timestamp resolution, in nanoseconds, of the file system that holds `directory`.

    It gives an empty file a time that is 1 ns short of a multiple of every possible resolution, and measures how far
    that time is rounded down.
    """
    probe = temporary_name(os.path.join(directory, ""), is_random=True)
    given = 10**9 * _SECOND - 1
    try:
        with open(probe, "xb"):
            pass
        os.utime(probe, ns=(given, given))
        return max(1, given + 1 - os.stat(probe).st_mtime_ns)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(probe)


def wait_for_the_clock(modified: int) -> None:
    """Sleeps until a new write to a file would get a later timestamp than `modified`, its current modification time.

    `modified` is in nanoseconds since the epoch. The sleep ends 20 ms after that time, or 2.02 s after it if it is a
    whole second. There is no sleep for a time in the future. Without the wait, a second write within the same clock
    tick would leave the modification time unchanged, and go unnoticed.
    """
    # A time in whole seconds suggests a file system such as FAT, whose resolution is as coarse as two seconds.
    delay = _CLOCK_TICK + (0 if modified % _SECOND else 2 * _SECOND)
    if 0 <= (age := time.time_ns() - modified) < delay:
        time.sleep((delay - age) / _SECOND)


def has_changed(name: str, before: os.stat_result) -> bool:
    """Returns whether the file `name` has been removed, replaced or modified since `stat` gave the result `before`.

    A file counts as modified if its size or its modification time differs.
    """
    try:
        now = os.stat(name)
    except FileNotFoundError:
        return True
    return not os.path.samestat(before, now) or (before.st_size, before.st_mtime_ns) != (now.st_size, now.st_mtime_ns)


class Writers:
    """Finds the processes that have a file open for writing.

    It scans /proc, so it works only on Linux, and sees only the processes that the user is allowed to inspect.
    """

    def __init__(self) -> None:
        self._by_path = dict[str, int]()
        self._valid_until = 0.0

    def of(self, name: str) -> int | None:
        """Returns the ID of a process that has the file `name` open for writing, or None if none is found.

        The answer may come from a recent scan of /proc, and so be slightly out of date.
        """
        if (start := time.monotonic()) >= self._valid_until:
            self._by_path = {}
            for link in iglob("/proc/[0-9]*/fd/*"):
                with suppress(OSError):
                    if os.lstat(link).st_mode & 0o200:  # the link is writable if the descriptor is
                        self._by_path[os.readlink(link)] = int(link.split("/")[2])
            # Reuse a scan for ten times its own duration, so that checking many files is not dominated by scans.
            self._valid_until = start + 10 * (time.monotonic() - start)
        return self._by_path.get(os.path.realpath(name))
