"""Brings the items of one sidecar back to the disk. Nothing is written through a link below the protected folder."""

import os
from contextlib import suppress

from kdel.errors import InputError
from kdel.sidecar.comparison import Comparison
from kdel.sidecar.listing import FILE, FOLDER, LINK, ROOT, Item, lineage, parent_of
from kdel.sidecar.matching import Match
from kdel.sidecar.names import DAMAGED_SUFFIX
from kdel.sidecar.replacing import Replacer, make_folder
from kdel.sidecar.streams import Content
from kdel.system.access import Metadata
from kdel.system.atomic import atomic_write, fill, move_aside, set_times
from kdel.system.changes import FileChanged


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
