"""Puts restored bytes in a file's place. At every moment the name has the old file or the new one."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from kdel.errors import InputError, count
from kdel.sidecar.names import DAMAGED_SUFFIX, OLD_SUFFIX
from kdel.sidecar.scanning import Scan
from kdel.sidecar.streams import Content
from kdel.system.access import Access, Metadata
from kdel.system.atomic import (
    atomic_write,
    fill,
    free_temporary_name,
    is_sparse,
    keep_aside,
    remove_if_abandoned,
    temporary_name,
)
from kdel.system.changes import FileChanged, Writers, has_changed


def clear_temporaries(now: Scan, sidecar: str) -> None:
    """Removes the temporary files that a killed run has left in a folder, or beside a file and its sidecars."""
    beside = [temporary_name(os.path.realpath(name)) for name in (now.target.root, sidecar, sidecar + OLD_SUFFIX)]
    for name in (*map(now.target.name_of, now.temporaries), *filter(os.path.lexists, beside)):
        remove_if_abandoned(name)


@dataclass
class _Inode:
    """A damaged file that has several hard links."""

    name: str
    """The first of its names that was repaired."""
    digest: bytes | None
    links_left: int


class Replacer:
    """Replaces the files of one call. Hard links to one damaged file become links to one repaired file."""

    def __init__(self) -> None:
        self._writers = Writers()
        self._inodes = dict[tuple[int, int], _Inode]()

    def replace(
        self,
        name: str,
        content: Content,
        old: Metadata,
        time: int | None,
        digest: bytes | None = None,
        before_rename: Callable[[], None] = lambda: None,
    ) -> str:
        """Replaces a regular file, unless it differs from `old` by now. Returns the name under which it is kept.

        The new file has the old one's rights, and the modification `time` if one is given.
        """
        kept = name

        def keep_the_old_file() -> None:
            nonlocal kept
            self._check_at_rest(name, old)
            before_rename()
            kept = keep_aside(name, DAMAGED_SUFFIX)

        inode = self._inodes.get(key := (old.status.st_dev, old.status.st_ino))
        if not (inode and digest and inode.digest == digest and _link(inode.name, name, keep_the_old_file)):
            times = old.times if time is None else (old.times[0], time)
            with atomic_write(name, True, old.access, times, keep_the_old_file) as descriptor:
                fill(descriptor, content(), with_holes=is_sparse(old.status))
        if old.status.st_nlink > 1:
            # The version that is kept is one of the links, unless the system made it a copy.
            links = os.stat(kept).st_nlink if os.path.samestat(os.stat(kept), old.status) else old.status.st_nlink
            self._inodes.setdefault(key, _Inode(name, digest, links)).links_left -= 1
        return kept

    @property
    def has_links(self) -> bool:
        """Whether any file that was replaced had several hard links."""
        return bool(self._inodes)

    def link_warnings(self) -> list[str]:
        """Names the files whose damage lives on under hard links that this call has not repaired."""
        return [
            f"{inode.name}: it had {count(inode.links_left, 'other hard link')}, and under those it is still damaged"
            for inode in self._inodes.values()
            if inode.links_left > 0
        ]

    def _check_at_rest(self, name: str, old: Metadata) -> None:
        """A program that writes to the file would go on writing to the version that is kept aside."""
        if has_changed(name, old.status):
            raise FileChanged
        if writer := self._writers.of(name):
            raise InputError(
                f"process {writer} has the file open for writing, so it is left alone; try again after that"
            )


def _link(source: str, name: str, before_rename: Callable[[], None]) -> bool:
    """Makes `name` a hard link to `source`, and returns False if the system does not allow one."""
    target = os.path.realpath(name)
    try:
        os.link(os.path.realpath(source), temporary := free_temporary_name(target))
    except OSError:
        return False
    try:
        before_rename()
        os.replace(temporary, target)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary)
    return True


def make_folder(name: str, access: Access | None) -> None:
    """Makes a folder that has its rights from its first moment, except that its owner can always write to it."""
    os.mkdir(temporary := free_temporary_name(name := name.rstrip(os.sep)), 0o700)
    if access:
        access._replace(mode=access.mode | 0o700).give_to(temporary)
    os.rename(temporary, name)
