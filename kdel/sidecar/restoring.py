"""Brings the items of one sidecar back to the disk. Nothing is written through a link below the protected folder.

Puts restored bytes in a file's place. At every moment the name has the old file or the new one.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from kdel.errors import InputError, count
from kdel.io.access import Access, Metadata
from kdel.io.atomic import (
    FileChanged,
    Writers,
    atomic_write,
    fill,
    free_temporary_name,
    has_changed,
    is_sparse,
    keep_aside,
    move_aside,
    remove_if_abandoned,
    set_times,
    temporary_name,
)
from kdel.sidecar.comparison import Comparison
from kdel.sidecar.format import FILE, FOLDER, LINK, ROOT, Item, lineage, parent_of
from kdel.sidecar.matching import Match
from kdel.sidecar.scanning import Scan
from kdel.sidecar.streams import Content
from kdel.sidecar.targets import DAMAGED_SUFFIX, OLD_SUFFIX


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


class Restorer:
    """Restores items one by one. `finish` must be called at the end."""

    def __init__(self, comparison: Comparison, replacer: Replacer) -> None:
        self._comparison, self._replacer = comparison, replacer
        self._name_of, self._now = comparison.target.name_of, comparison.now
        self._made = list[Item]()
        self._checked_folders = set[str]()

    def restore(self, match: Match, content: Content, path: str) -> str | None:
        """Gives `path` the protected item, and returns the name under which whatever it replaces is kept."""
        item, name = match.item, self._name_of(path)
        if item.kind == FOLDER:
            return self._make_folders(path)
        if item.kind == FILE and path != ROOT and not os.path.isdir(os.path.dirname(name) or os.curdir):
            for _ in content():  # so that no folder is made for a file that cannot be had
                pass
        kept = self._make_folders(parent_of(path)) if path != ROOT else None
        if item.kind == LINK:
            kept = self._move_aside(path) or kept
            os.symlink(item.content, os.fsencode(name))
            with suppress(OSError, NotImplementedError):
                os.utime(name, ns=(item.time or 0, item.time or 0), follow_symlinks=False)
        elif path == match.place and (
            match.state == "damaged" or (match.state == "changed" and not os.path.islink(name))
        ):
            # A link is followed only to a file that has the protected time. Any other may be an unrelated file.
            old, seen = Metadata.of(name), self._now.items[path]
            if (old.status.st_size, old.status.st_mtime_ns) != (seen.size, seen.time) or (
                path and os.path.islink(name)
            ):
                raise FileChanged
            kept = self._replacer.replace(name, content, old, item.time, item.content)
            self._comparison.reader.follow(path, kept)
        else:
            kept = self._move_aside(path) or kept
            self.create(name, item, content)
        return kept

    def create(self, name: str, item: Item, content: Content) -> None:
        """Writes a file under a name that is free, with the rights and the time of its item."""
        like = self.metadata_for(item)
        with atomic_write(name, False, like.access, like.times) as descriptor:
            fill(descriptor, content())

    def move_back(self, match: Match) -> None:
        """Renames an item that has moved to the name under which it was protected."""
        old_name, new_name = self._comparison.name_of(match), self._comparison.new_name_of(match)
        assert new_name
        if match.item.path != ROOT:
            self._make_folders(parent_of(match.item.path))
        if os.path.lexists(old_name):
            raise InputError("something else has taken its place; move that away, and repair again")
        os.rename(new_name, old_name)

    def metadata_for(self, item: Item) -> Metadata:
        """Returns the rights and times for a file that is gone. Where the list has none, the sidecar's are taken."""
        like = Metadata.of(self._comparison.target.sidecar or "")
        return Metadata(like.status, item.access or like.access, like.times if item.time is None else (item.time,) * 2)

    def finish(self) -> None:
        """Gives the folders that were brought back their times and exact modes, which may forbid writing."""
        for item in reversed(self._made):
            if item.time is not None:
                set_times(self._name_of(item.path), (item.time, item.time))
            if item.access:
                item.access.give_to(self._name_of(item.path))

    def _move_aside(self, path: str) -> str | None:
        """Makes room at a path. Only what the comparison saw there is moved; anything newer is the user's."""
        if not os.path.lexists(name := self._name_of(path)):
            return None
        if path not in self._now.items:
            raise FileChanged
        self._comparison.reader.follow(path, kept := move_aside(name.rstrip(os.sep), DAMAGED_SUFFIX))
        return kept

    def _make_folders(self, path: str) -> str | None:
        """Makes a folder and those above it. Returns the new name of something else that stood in the place of one."""
        kept = None
        for folder in reversed([above for above in lineage(path) if above not in self._checked_folders]):
            name = self._name_of(folder)
            if not os.path.isdir(name) or (folder != ROOT and os.path.islink(name)):
                kept = self._move_aside(folder)
                item = self._comparison.listed.get(folder, Item(folder, FOLDER))
                make_folder(name, item.access)
                self._made.append(item)
            self._checked_folders.add(folder)
        return kept
