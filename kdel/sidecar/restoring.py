"""Writes restored files, folders and symbolic links (items) to the disk, for the command `repair`.

The items come from a sidecar, the file that records their content, path, permissions and modification time as they were
when protected. The scan is the record of what was on the disk when the repair began. `Restorer` restores the items of
one sidecar, and uses a `Replacer` to replace damaged regular files. They keep these rules, so that a repair cannot
destroy anything:

- A file is written under a temporary name and then renamed. When a damaged file is replaced, its name therefore leads
  to the complete old file or the complete new one at every moment, even if kdel is killed.
- Whatever is replaced is kept as NAME.damaged, since it may have been the user's own work. If that name is taken, a
  number is appended.
- A file that changes during the repair is left alone.
- Nothing is written through a symbolic link below the protected folder, since the link could lead anywhere.

A path is relative to the root, which is the protected file or folder itself. A name is a file name as the operating
system takes it. An argument `content` is a function that returns an iterator over a file's bytes, in chunks.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from kdel.errors import InputError, count
from kdel.io.access import Access, Metadata, copy_user_attributes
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


def clear_temporaries(scan: Scan, sidecar: str) -> None:
    """Removes the temporary files that killed runs of kdel have left behind.

    These are the ones that the scan found inside the root, and those from writing the root itself, the file `sidecar`,
    or its previous version (`sidecar` + ".old"). A temporary file that a running process is still writing stays.
    """
    beside = [temporary_name(os.path.realpath(name)) for name in (scan.target.root, sidecar, sidecar + OLD_SUFFIX)]
    for name in (*map(scan.target.name_of, scan.temporaries), *filter(os.path.lexists, beside)):
        remove_if_abandoned(name)


@dataclass
class _Inode:
    """The record of a damaged file that has several hard links, at least one of which has been repaired."""

    name: str
    """The name of the first hard link that was repaired. Later ones become hard links to this repaired file."""
    digest: bytes | None
    """The SHA-256 of the repaired file, or None if it is unknown."""
    links_left: int
    """The number of hard links that still lead to the damaged file, not counting the kept NAME.damaged."""


class Replacer:
    """Replaces damaged regular files. One object serves a whole `repair` command.

    It remembers what it has replaced, so that several hard links to one damaged file become hard links to one repaired
    file.
    """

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
        """Replaces the regular file `name` by `content`, and returns the name under which the old file is kept.

        `old` is the file's metadata from when it was examined. Raises FileChanged if the file has changed since, and
        InputError if a process is seen to have it open for writing. The new file gets the old one's permissions and
        user attributes. Its modification time is `time`, in nanoseconds since 1970, or the old file's if that is None.

        `digest` is the SHA-256 of `content`, or None if it is unknown. If another hard link to the old file was already
        repaired to content with that digest, `name` becomes a hard link to that repaired file where the system allows
        it. `before_rename` is called just before the new file takes the name.
        """
        kept = name

        def keep_the_old_file() -> None:
            """Checks that the old file is not in use, calls `before_rename`, and then keeps the old file as
            NAME.damaged.
            """
            nonlocal kept
            self._check_not_in_use(name, old)
            before_rename()
            kept = keep_aside(name, DAMAGED_SUFFIX)

        inode = self._inodes.get(key := (old.status.st_dev, old.status.st_ino))
        if not (inode and digest and inode.digest == digest and _replace_by_link(inode.name, name, keep_the_old_file)):
            times = old.times if time is None else (old.times[0], time)
            with atomic_write(name, True, old.access, times, keep_the_old_file) as descriptor:
                fill(descriptor, content(), with_holes=is_sparse(old.status))
                copy_user_attributes(name, descriptor)
        if old.status.st_nlink > 1:
            # `links` is the number of hard links that the damaged file had before this call. If NAME.damaged is a hard
            # link to it, that has taken the place of `name`, so the current count is right. If the file system could
            # only make a copy, use the count in `old`.
            links = os.stat(kept).st_nlink if os.path.samestat(os.stat(kept), old.status) else old.status.st_nlink
            self._inodes.setdefault(key, _Inode(name, digest, links)).links_left -= 1
        return kept

    @property
    def has_links(self) -> bool:
        """Whether any file that was replaced had several hard links."""
        return bool(self._inodes)

    def link_warnings(self) -> list[str]:
        """Returns a warning for each repaired file whose other hard links still lead to the damaged content."""
        return [
            f"{inode.name}: it had {count(inode.links_left, 'other hard link')}, where the file is still damaged"
            for inode in self._inodes.values()
            if inode.links_left > 0
        ]

    def _check_not_in_use(self, name: str, old: Metadata) -> None:
        """Raises FileChanged if the file has changed since `old` was taken, and InputError if it is open for writing.

        A program that has the file open would go on writing to the old version, and its data would end up in
        NAME.damaged.
        """
        if has_changed(name, old.status):
            raise FileChanged
        if writer := self._writers.of(name):
            raise InputError(
                f"process {writer} has the file open for writing, so it is left alone; try again once it is closed"
            )


def _replace_by_link(source: str, name: str, before_rename: Callable[[], None]) -> bool:
    """Atomically replaces `name` by a hard link to `source`. Returns False if the system does not allow the link.

    `before_rename` is called just before the replacement, and can cancel it by raising.
    """
    target = os.path.realpath(name)
    temporary = free_temporary_name(target)
    try:
        try:
            os.link(os.path.realpath(source), temporary)
        except OSError:
            return False
        before_rename()
        os.replace(temporary, target)
    finally:
        with suppress(OSError):
            if os.path.samefile(source, temporary):
                os.unlink(temporary)
    return True


def make_folder(name: str, access: Access | None) -> None:
    """Creates the folder `name` with the owner, group and mode in `access`, or with the mode 0o700 if that is None.

    The owner always gets read, write and execute permission, so that the folder can be filled. `Restorer.finish` sets
    the exact mode later. The folder is prepared under a temporary name, so that it never appears under `name` with
    other permissions.
    """
    temporary = free_temporary_name(name := name.rstrip(os.sep))
    try:
        os.mkdir(temporary, 0o700)
        if access:
            access._replace(mode=access.mode | 0o700).give_to(temporary)
        os.rename(temporary, name)
    except BaseException:
        remove_if_abandoned(temporary)
        raise


class Restorer:
    """A writer of the restored items of one sidecar. `finish` must be called after the last item."""

    def __init__(self, comparison: Comparison, replacer: Replacer) -> None:
        self._comparison, self._replacer = comparison, replacer
        self._name_of, self._scan = comparison.target.name_of, comparison.scan
        self._created_folders = list[Item]()
        self._checked_folders = set[str]()

    def restore(self, match: Match, content: Content, path: str) -> str | None:
        """Writes the protected item of `match` at `path`, and creates any missing folders above it.

        `content` supplies a file's bytes. Returns the name under which whatever was in the way is kept, or None if
        nothing was. Raises FileChanged if a file has appeared at `path` since the scan, or if the file that is to be
        replaced has changed.
        """
        item, name = match.item, self._name_of(path)
        if item.kind == FOLDER:
            return self._make_folders(path)
        if item.kind == FILE and path != ROOT and not os.path.isdir(os.path.dirname(name) or os.curdir):
            for _ in content():  # check the hash first, so that no folder is created for a file that cannot be restored
                pass
        kept = self._make_folders(parent_of(path)) if path != ROOT else None
        if item.kind == LINK:
            kept = self._move_aside(path) or kept
            os.symlink(item.content, os.fsencode(name))
            with suppress(OSError, NotImplementedError):
                os.utime(name, ns=(item.time or 0, item.time or 0), follow_symlinks=False)
        elif path == match.current_path and (
            match.state == "damaged" or (match.state == "changed" and not os.path.islink(name))
        ):
            # Replace the file where it is. If the root is a symbolic link, this follows it, but only in the state
            # "damaged", where the file that it leads to has the protected modification time. A file with another time
            # may be unrelated, so for that case the `else` branch moves the link aside instead.
            old, scanned = Metadata.of(name), self._scan.items[path]
            if (old.status.st_size, old.status.st_mtime_ns) != (scanned.size, scanned.time) or (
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
        """Writes `content` to a new file `name`, with the permissions and modification time of `item`.

        Raises InputError if something already has that name.
        """
        like = self.metadata_for(item)
        with atomic_write(name, False, like.access, like.times) as descriptor:
            fill(descriptor, content())

    def move_back(self, match: Match) -> None:
        """Gives an item that has moved its protected name again. Raises InputError if that name is in use."""
        old_name, new_name = self._comparison.name_of(match), self._comparison.new_name_of(match)
        assert new_name
        if match.item.path != ROOT:
            self._make_folders(parent_of(match.item.path))
        if os.path.lexists(old_name):
            raise InputError(
                "it cannot be moved back, as something else has its old name; move that away, and repair again"
            )
        os.rename(new_name, old_name)

    def metadata_for(self, item: Item) -> Metadata:
        """Returns the permissions and times for a file that is created from `item`.

        Where the item does not record them, those of the sidecar's own file are used.
        """
        like = Metadata.of(self._comparison.target.sidecar or "")
        return Metadata(like.status, item.access or like.access, like.times if item.time is None else (item.time,) * 2)

    def finish(self) -> None:
        """Gives the folders that were created their protected modification times and permissions.

        This must follow all other writing, because writing into a folder changes its modification time, and because its
        protected permissions may forbid writing.
        """
        for item in reversed(self._created_folders):
            if item.time is not None:
                set_times(self._name_of(item.path), (item.time, item.time))
            if item.access:
                item.access.give_to(self._name_of(item.path))

    def _move_aside(self, path: str) -> str | None:
        """Renames whatever is at `path` to NAME.damaged, and returns that name, or None if nothing is there.

        Raises FileChanged if the scan saw nothing at that path, because what has appeared since is the user's new work.
        """
        if not os.path.lexists(name := self._name_of(path)):
            return None
        if path not in self._scan.items:
            raise FileChanged
        self._comparison.reader.follow(path, kept := move_aside(name.rstrip(os.sep), DAMAGED_SUFFIX))
        return kept

    def _make_folders(self, path: str) -> str | None:
        """Makes sure that `path` and every path above it is a folder, and creates those that are missing.

        A file or symbolic link in the way is moved aside, so that nothing is written through a link below the root.
        Returns the name under which it is kept, or None.
        """
        kept = None
        for folder in reversed([above for above in lineage(path) if above not in self._checked_folders]):
            name = self._name_of(folder)
            if not os.path.isdir(name) or (folder != ROOT and os.path.islink(name)):
                kept = self._move_aside(folder)
                item = self._comparison.listed.get(folder, Item(folder, FOLDER))
                make_folder(name, item.access)
                self._created_folders.append(item)
            self._checked_folders.add(folder)
        return kept
