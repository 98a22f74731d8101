"""Scans a file or folder as it is on the disk now, for comparison with its sidecar.

A sidecar is the file from which a protected file or folder can be repaired. It lists the protected items: files,
folders and symbolic links. `scan_target` records the kind, size, modification time and permissions of each item on the
disk, without reading any file. `add_hashes` then reads the files whose SHA-256 is needed.

The root is the protected file or folder itself, and a `Target` holds its name. A path is relative to the root, and the
root's own path is ROOT, the empty string. A name is a file name as the operating system takes it. A file's protected
bytes are the content that it had when the sidecar was made. A damaged version is a file NAME.damaged, which a repair
has kept of what it replaced. A sector is 4096 bytes.
"""

import os
import stat
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from typing import IO, NamedTuple

from kdel.errors import FileDiffers, InputError
from kdel.io import NO_LINK, path_errors
from kdel.io.access import Metadata
from kdel.io.atomic import is_temporary
from kdel.io.chunks import CHUNK
from kdel.io.inputs import SECTOR, read_at
from kdel.io.trees import walk
from kdel.io.workers import Workers
from kdel.sidecar.format import FILE, FOLDER, LINK, ROOT, SPECIAL, Item, lineage, shared_access, trailing_zeros
from kdel.sidecar.targets import (
    LOOKALIKE,
    OLD_SUFFIX,
    Target,
    exclusion_test,
    is_old_sidecar,
    is_sidecar,
    path_below,
    replaced_by_repair,
)

_BATCH_SIZE = 1 << 22
"""The approximate number of bytes in a batch of files, which one thread hashes as one task. Each file counts as one
sector larger than it is, to allow for the cost of opening it.
"""


@dataclass
class Scan:
    """The current state of a file or folder on the disk. Its collections identify items by their paths."""

    target: Target
    items: dict[str, Item] = field(default_factory=dict)
    """The items that were found, each folder before its contents. A file's `content` is empty until it is hashed."""
    failures: dict[str, OSError | InputError | FileDiffers] = field(default_factory=dict)
    """The error for each file or folder that could not be read, or that an update must not protect."""
    busy: set[str] = field(default_factory=set)
    """The files that changed while kdel was reading them, or that changed or vanished after the scan and before
    `updating.compute_sidecar` had read them.
    """
    appended: set[str] = field(default_factory=set)
    """The files that have only been appended to: they begin with all their protected bytes, and are longer."""
    bad_sectors: dict[str, set[int]] = field(default_factory=dict)
    """For each file with sectors that the disk cannot read, the numbers of those sectors within the file."""
    damaged_versions: list[str] = field(default_factory=list)
    """The damaged versions (NAME.damaged) that earlier repairs have kept. They are left out of `items`."""
    sidecars: list[str] = field(default_factory=list)
    """The files named *.kfix below the root, other than the target's own sidecar. They are left out of `items`."""
    temporaries: list[str] = field(default_factory=list)
    """The temporary files of other runs of kdel, whether running or killed. They are left out of `items`."""

    def failure_at(self, path: str) -> OSError | InputError | FileDiffers | None:
        """Returns the error that kept `path`, or a folder above it, from being read, or None if there was none."""
        failed = (self.failures[above] for above in lineage(path) if above in self.failures)
        return next(failed, None) if self.failures else None

    def open(self, path: str, name: str | None = None) -> IO[bytes]:
        """Opens the file at `path` for unbuffered reading. If it was renamed after the scan, `name` is its new name.

        If the file is a symbolic link, this raises OSError, since the link could lead out of the protected folder. The
        exception is the root, which may be a link and is followed.
        """
        # Both sets of flags include O_NONBLOCK, so that opening does not hang if the file has become a named pipe.
        flags = NO_LINK if path != ROOT else getattr(os, "O_NONBLOCK", 0)
        return open(name or self.target.name_of(path), "rb", 0, opener=lambda name, usual: os.open(name, usual | flags))

    def unreadable_bytes(self, path: str) -> int:
        """Returns the number of bytes of a file that lie in sectors which the disk cannot read."""
        return sum(min(SECTOR, self.items[path].size - SECTOR * sector) for sector in self.bad_sectors.get(path, ()))


def scan_target(
    target: Target, sidecar: str, exclusions: Sequence[str], listed: Container[str], descends: bool
) -> Scan:
    """Returns a scan of the target's root and, if `descends` is true, of everything below it. No file is hashed.

    If the root does not exist, the scan holds at most the target's `lookalike`. Symbolic links below the root are
    recorded but not followed. The scan leaves out whatever matches the .gitignore patterns in `exclusions`. It also
    leaves out kdel's own files: *.kfix and *.kfix.old (sidecars), the file named `sidecar` and its .old copy, damaged
    versions, and temporary files. But it never leaves out a path in `listed`, which has the protected paths, so that
    those are always checked.
    """
    scan, is_excluded = Scan(target), exclusion_test(exclusions)
    with path_errors(target.root), suppress(FileNotFoundError, NotADirectoryError):
        is_dangling = os.path.islink(target.root) and not os.path.exists(target.root)
        scan.items[ROOT] = _item_on_disk(ROOT, target.root, is_dangling)
    if target.lookalike and ROOT not in scan.items:
        with suppress(OSError):
            scan.items[LOOKALIKE] = _item_on_disk(LOOKALIKE, target.lookalike, is_link=False)
    if not (descends and ROOT in scan.items and scan.items[ROOT].kind == FOLDER):
        return scan
    sidecar_path = path_below(target.root, sidecar)

    def is_left_out(path: str, child: os.DirEntry[str]) -> bool:
        """Returns whether to leave an entry out of the scan, and records it if it is one of kdel's own files."""
        is_folder = child.is_dir(follow_symlinks=False)
        if is_temporary(child.name):
            scan.temporaries.append(path)
        elif replaced_by_repair(child.path):
            scan.damaged_versions.append(path)
        elif is_folder or not (is_sidecar(child.name) or is_old_sidecar(child.name)):
            return is_excluded(path, is_folder) or (
                sidecar_path is not None and path in (sidecar_path, sidecar_path + OLD_SUFFIX)
            )
        elif is_sidecar(child.name) and child.is_file() and path != sidecar_path:
            scan.sidecars.append(path)
        return True

    for folder, children in walk(target.root, lambda path: path in scan.items):
        if isinstance(children, OSError):
            if folder == ROOT:
                raise children
            scan.failures[folder] = children
            continue
        for child in children:
            path = f"{folder}/{child.name}" if folder else child.name
            try:
                if path in listed or not is_left_out(path, child):
                    scan.items[path] = _item_on_disk(path, child.path, child.is_symlink())
            except FileNotFoundError:
                continue
            except OSError as error:
                scan.failures[path] = error
    return scan


def _item_on_disk(path: str, name: str, is_link: bool) -> Item:
    """Returns an `Item` that describes what is on the disk under `name`, and has the path `path`. A file is not hashed.

    With `is_link`, the item is the symbolic link itself. Otherwise a link is followed.
    """
    if is_link:
        return Item(path, LINK, time=os.lstat(name).st_mtime_ns, content=os.fsencode(os.readlink(name)))
    status, access, _ = Metadata.of(name)
    kind = FILE if stat.S_ISREG(status.st_mode) else FOLDER if stat.S_ISDIR(status.st_mode) else SPECIAL
    plain = shared_access(*(access.without_acl() if access.acl else access)[:3])
    return Item(path, kind, status.st_size if kind == FILE else 0, status.st_mtime_ns, plain)


def is_as_scanned(file: IO[bytes], item: Item) -> bool:
    """Returns whether an open file is still a regular file with the size and modification time recorded in `item`."""
    status = os.fstat(file.fileno())
    return (status.st_size, status.st_mtime_ns) == (item.size, item.time) and stat.S_ISREG(status.st_mode)


class _HashResult(NamedTuple):
    """The result of hashing one file.

    `item` has the hash filled in. The other fields go into `Scan.busy`, `Scan.appended` and `Scan.bad_sectors`.
    """

    item: Item
    is_busy: bool
    is_appended: bool
    bad_sectors: set[int]


def add_hashes(
    scan: Scan, paths: Sequence[str], listed: Mapping[str, Item], jobs: int, on_progress: Callable[[float], None]
) -> None:
    """Hashes those of the files at `paths` that have no hash yet, and records the results and any errors in `scan`.

    `listed` has the protected items by their paths. Up to `jobs` threads do the work, and `on_progress` is called with
    the fraction that is done.
    """

    def hash_batch(batch: Sequence[str]) -> list[tuple[str, _HashResult | OSError]]:
        results = list[tuple[str, _HashResult | OSError]]()
        for path in batch:
            try:
                results.append((path, _hash_file(scan, scan.items[path], listed.get(path), workers)))
            except OSError as error:
                results.append((path, error))
        return results

    paths = [path for path in paths if not scan.items[path].content and path not in scan.failures]
    total, done = sum(scan.items[path].size for path in paths), 0
    with Workers(jobs if len(paths) > 1 else 1, threads=True) as workers:
        for results in workers.map(hash_batch, _batches(scan, paths)):
            for path, result in results:
                done += scan.items[path].size
                _record(scan, path, result)
            on_progress(done / max(1, total))


def _record(scan: Scan, path: str, result: _HashResult | OSError) -> None:
    """Stores the result of hashing one file, or the error, in the scan. A file that has vanished is removed from it."""
    if isinstance(result, FileNotFoundError):
        del scan.items[path]
    elif isinstance(result, OSError):
        scan.failures[path] = result
    else:
        scan.items[path] = result.item
        if result.is_busy:
            scan.busy.add(path)
        if result.is_appended:
            scan.appended.add(path)
        if result.bad_sectors:
            scan.bad_sectors[path] = result.bad_sectors


def _hash_file(scan: Scan, item: Item, listed: Item | None, workers: Workers) -> _HashResult:
    """Hashes the scanned file `item`, up to the size that it has when it is opened.

    `listed` is the sidecar's entry for the same path, or None. A file with unreadable sectors gets 32 zero bytes in
    place of its SHA-256, so that it never counts as intact. Once the `workers` are closed, nobody waits for the result,
    and InterruptedError is raised.
    """
    hasher, bad, zeros, is_appended = sha256(), set[int](), 0, False
    with scan.open(item.path) as file:
        before = os.fstat(file.fileno())
        # A file that has grown is hashed in two stretches, to see whether the first is exactly its protected bytes.
        protected_size = listed.size if listed and 0 < listed.size < before.st_size else 0
        for start, stop in ((0, protected_size), (protected_size, before.st_size)):
            if start and listed:
                is_appended = hasher.digest() == listed.content and not bad
            for offset in range(start, stop, CHUNK):
                if workers.is_closed:
                    raise InterruptedError
                hasher.update(chunk := read_at(file, offset, min(CHUNK, stop - offset), bad))
                zeros = trailing_zeros(chunk, zeros)
        after = os.fstat(file.fileno())
    digest = bytes(32) if bad else hasher.digest()
    is_busy = (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns)
    # A file that differs but has its old modification time counts as damaged, and a repair may overwrite it. A write
    # during the reading must not look like that. So if the hash differs, record the time from after the reading.
    time = after.st_mtime_ns if listed and digest != listed.content else before.st_mtime_ns
    return _HashResult(
        Item(item.path, FILE, before.st_size, time, item.access, digest, zeros), is_busy, is_appended, bad
    )


def _batches(scan: Scan, paths: Sequence[str]) -> Iterator[Sequence[str]]:
    """Yields the paths in consecutive groups, each with about `_BATCH_SIZE` bytes to hash."""
    first = size = 0
    for stop, path in enumerate(paths, 1):
        size += scan.items[path].size + SECTOR
        if size >= _BATCH_SIZE or stop == len(paths):
            yield paths[first:stop]
            first, size = stop, 0
