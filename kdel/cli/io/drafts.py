"""A file is written under another name, and gets its own only when it is whole."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count

from kdel.cli.io.system import BINARY, blaming
from kdel.errors import InputError
from kdel.sectors import read_around

_DRAFT = re.compile(r"\.kdel-[0-9a-f]{12}\.part")
_SECOND = 10**9
_TICKS = (1, 100, 1000, _SECOND // 100, _SECOND, 2 * _SECOND)
"""The steps in which file systems keep time, in nanoseconds: from ext4 over NTFS and exFAT to FAT."""


def is_draft(name: str) -> bool:
    return bool(_DRAFT.fullmatch(name))


@contextmanager
def drafting(name: str, force: bool, replaced: os.stat_result | None, like: os.stat_result | None) -> Iterator[int]:
    """A descriptor whose file becomes `name` if the block ends without an error.

    It has the times of `like`, and the mode and owner of the file that it replaces, or else those of `like`.
    """

    def check() -> None:
        if not force and os.path.lexists(name):
            raise InputError(f"{name} exists; -f replaces it")

    check()
    if not os.path.basename(name):
        raise InputError(f"{name!r} is not a file's name; for a directory use --output-dir")
    target = os.path.realpath(name) if os.path.islink(name) else name
    draft = os.path.join(os.path.dirname(target), f".kdel-{os.urandom(6).hex()}.part")
    model = replaced or like
    try:
        with blaming(name):
            descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL | BINARY, 0o600 if model else 0o666)
        try:
            yield descriptor
            # By descriptor where the system can, as the name could by now lead to another file.
            handle = descriptor if os.name == "posix" else draft
            if like:
                copy_times(like, handle)
            if model:
                copy_access(model, handle)
            if replaced:
                # Or a power cut could leave the new name on data that never reached the disk.
                with blaming(name):
                    os.fsync(descriptor)
        finally:
            with blaming(name):
                os.close(descriptor)
        check()
        with blaming(name):
            os.replace(draft, target)
    except BaseException:
        with suppress(OSError):
            os.unlink(draft)
        raise


def copy_access(model: os.stat_result, file: int | str) -> None:
    """Owner, group and permissions, as far as the user and the file system allow. Never set-user-ID or the like."""
    mode = model.st_mode & 0o777
    if os.name == "posix":
        with suppress(OSError):
            os.chown(file, -1, model.st_gid)
        if os.stat(file).st_gid != model.st_gid:
            # The group's rights were meant for another group. This one gets no more than everybody has.
            mode &= 0o707 | ((mode & 0o007) << 3)
    with suppress(OSError):
        os.chmod(file, mode)
    if os.name == "posix":
        with suppress(OSError):
            os.chown(file, model.st_uid, -1)


def copy_times(model: os.stat_result, file: int | str) -> None:
    with suppress(OSError):
        os.utime(file, ns=(model.st_atime_ns, model.st_mtime_ns))


def has_time_of(output: os.stat_result, model: os.stat_result) -> bool:
    """Whether `copy_times` would have left this time, on a file system that may round it down."""
    return is_same_time(output.st_mtime_ns, model.st_mtime_ns)


def is_same_time(kept: int, given: int) -> bool:
    return any(kept == given // tick * tick for tick in _TICKS)


def keep_aside(name: str, suffix: str) -> str:
    """Gives a file a second name that is free, so that its bytes outlive a replacement."""
    for number in count(1):
        kept = name + suffix + (f".{number}" if number > 1 else "")
        try:
            os.link(os.path.realpath(name), kept)
        except FileExistsError:
            continue
        except OSError:  # a file system without hard links
            if os.path.lexists(kept):
                continue
            with open(name, "rb", 0) as old, drafting(kept, False, None, os.fstat(old.fileno())) as descriptor:
                with open(descriptor, "wb", closefd=False) as new:
                    new.writelines(read_around(old, []))
                os.fsync(descriptor)
        break
    return kept
