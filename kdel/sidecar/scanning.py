"""Finds out what a protected file or folder holds now, and hashes its files."""

import os
import stat
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from typing import IO, NamedTuple

from kdel.errors import InputError
from kdel.io import NO_LINK, blaming
from kdel.io.access import Metadata
from kdel.io.atomic import is_temporary
from kdel.io.chunks import CHUNK
from kdel.io.inputs import SECTOR, read_at
from kdel.io.trees import walk
from kdel.io.workers import Workers
from kdel.sidecar.format import FILE, FOLDER, LINK, ROOT, SPECIAL, Item, lineage, plain_access, trailing_zeros
from kdel.sidecar.targets import (
    OLD_SUFFIX,
    Target,
    exclusion_test,
    is_old_sidecar,
    is_sidecar,
    path_below,
    replaced_by_repair,
)

_BATCH = 1 << 22
"""The bytes that one job hashes at a time. Each file counts for one sector more than its size."""


@dataclass
class Scan:
    """A file or folder as it is now. All the collections hold paths below the root."""

    target: Target
    items: dict[str, Item] = field(default_factory=dict)
    """Each folder comes before what it holds. A file has no `content` until it is hashed."""
    failures: dict[str, OSError | InputError] = field(default_factory=dict)
    """The files and folders that could not be read."""
    busy: set[str] = field(default_factory=set)
    """The files that were written to while they were read."""
    appended: set[str] = field(default_factory=set)
    """The files that begin with their protected bytes, and go on after them."""
    bad_sectors: dict[str, set[int]] = field(default_factory=dict)
    damaged_versions: list[str] = field(default_factory=list)
    """What earlier repairs replaced. These files are left out of `items`."""
    temporaries: list[str] = field(default_factory=list)
    """The temporary files of other runs of kdel, which are left out too."""

    def failure_at(self, path: str) -> OSError | InputError | None:
        """Returns the failure of the path or of a folder above it."""
        failed = (self.failures[above] for above in lineage(path) if above in self.failures)
        return next(failed, None) if self.failures else None

    def open(self, path: str, name: str | None = None) -> IO[bytes]:
        """Opens a file, under another `name` if it has been renamed. Only the root may be a link."""
        flags = NO_LINK if path != ROOT else getattr(os, "O_NONBLOCK", 0)
        return open(name or self.target.name_of(path), "rb", 0, opener=lambda name, usual: os.open(name, usual | flags))

    def unreadable_bytes(self, path: str) -> int:
        return sum(min(SECTOR, self.items[path].size - SECTOR * sector) for sector in self.bad_sectors.get(path, ()))


def scan(target: Target, sidecar: str, exclusions: Sequence[str], listed: Container[str], descends: bool) -> Scan:
    """Lists the target's root and, if it `descends`, all below it. Links below the root are not followed.

    kdel's own files and the `exclusions` are left out, unless they are `listed` as protected.
    """
    now, is_excluded = Scan(target), exclusion_test(exclusions)
    with blaming(target.root), suppress(FileNotFoundError, NotADirectoryError):
        is_dangling = os.path.islink(target.root) and not os.path.exists(target.root)
        now.items[ROOT] = _item(ROOT, target.root, is_dangling)
    if not (descends and ROOT in now.items and now.items[ROOT].kind == FOLDER):
        return now
    own = path_below(target.root, sidecar)

    def is_left_out(path: str, child: os.DirEntry[str]) -> bool:
        is_folder = child.is_dir(follow_symlinks=False)
        if is_temporary(child.name):
            now.temporaries.append(path)
        elif replaced_by_repair(child.path):
            now.damaged_versions.append(path)
        elif is_folder or not (is_sidecar(child.name) or is_old_sidecar(child.name)):
            return is_excluded(path, is_folder) or (own is not None and path in (own, own + OLD_SUFFIX))
        return True

    for folder, children in walk(target.root, lambda path: path in now.items):
        if isinstance(children, OSError):
            if folder == ROOT:
                raise children
            now.failures[folder] = children
            continue
        for child in children:
            path = f"{folder}/{child.name}" if folder else child.name
            try:
                if path in listed or not is_left_out(path, child):
                    now.items[path] = _item(path, child.path, child.is_symlink())
            except FileNotFoundError:
                continue
            except OSError as error:
                now.failures[path] = error
    return now


def _item(path: str, name: str, is_link: bool) -> Item:
    if is_link:
        return Item(path, LINK, time=os.lstat(name).st_mtime_ns, content=os.fsencode(os.readlink(name)))
    status, access, _ = Metadata.of(name)
    kind = FILE if stat.S_ISREG(status.st_mode) else FOLDER if stat.S_ISDIR(status.st_mode) else SPECIAL
    plain = plain_access(*(access.without_acl() if access.acl else access)[:3])
    return Item(path, kind, status.st_size if kind == FILE else 0, status.st_mtime_ns, plain)


def is_as_scanned(file: IO[bytes], item: Item) -> bool:
    """Returns whether an open file still has the size and the time of its item."""
    status = os.fstat(file.fileno())
    return (status.st_size, status.st_mtime_ns) == (item.size, item.time) and stat.S_ISREG(status.st_mode)


class _Reading(NamedTuple):
    item: Item
    is_busy: bool
    is_appended: bool
    bad_sectors: set[int]


def add_hashes(
    now: Scan, paths: Sequence[str], listed: Mapping[str, Item], jobs: int, on_progress: Callable[[float], None]
) -> None:
    """Reads those of the files that have no hash yet, and records in the scan what the reading shows."""

    def read_batch(batch: Sequence[str]) -> list[tuple[str, _Reading | OSError]]:
        readings = list[tuple[str, _Reading | OSError]]()
        for path in batch:
            try:
                readings.append((path, _read(now, now.items[path], listed.get(path))))
            except OSError as error:
                readings.append((path, error))
        return readings

    paths = [path for path in paths if not now.items[path].content and path not in now.failures]
    total, done = sum(now.items[path].size for path in paths), 0
    with Workers(jobs if len(paths) > 1 else 1, threads=True) as workers:
        for readings in workers.map(read_batch, _batches(now, paths)):
            for path, reading in readings:
                done += now.items[path].size
                _record(now, path, reading)
            on_progress(done / max(1, total))


def _record(now: Scan, path: str, reading: _Reading | OSError) -> None:
    if isinstance(reading, FileNotFoundError):
        del now.items[path]
    elif isinstance(reading, OSError):
        now.failures[path] = reading
    else:
        now.items[path] = reading.item
        if reading.is_busy:
            now.busy.add(path)
        if reading.is_appended:
            now.appended.add(path)
        if reading.bad_sectors:
            now.bad_sectors[path] = reading.bad_sectors


def _read(now: Scan, item: Item, listed: Item | None) -> _Reading:
    """Hashes a file as far as its size at the moment of opening. A file with bad sectors gets a hash that none has."""
    hasher, bad, zeros, is_appended = sha256(), set[int](), 0, False
    with now.open(item.path) as file:
        before = os.fstat(file.fileno())
        protected_size = listed.size if listed and 0 < listed.size < before.st_size else 0
        for start, stop in ((0, protected_size), (protected_size, before.st_size)):
            if start and listed:
                is_appended = hasher.digest() == listed.content and not bad
            for offset in range(start, stop, CHUNK):
                hasher.update(chunk := read_at(file, offset, min(CHUNK, stop - offset), bad))
                zeros = trailing_zeros(chunk, zeros)
        after = os.fstat(file.fileno())
    digest = bytes(32) if bad else hasher.digest()
    is_busy = (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns)
    # A write in mid-reading gives the file its new time, so that the torn bytes are not taken for damage.
    time = after.st_mtime_ns if listed and digest != listed.content else before.st_mtime_ns
    return _Reading(Item(item.path, FILE, before.st_size, time, item.access, digest, zeros), is_busy, is_appended, bad)


def _batches(now: Scan, paths: Sequence[str]) -> Iterator[Sequence[str]]:
    first = size = 0
    for stop, path in enumerate(paths, 1):
        size += now.items[path].size + SECTOR
        if size >= _BATCH or stop == len(paths):
            yield paths[first:stop]
            first, size = stop, 0
