"""Plans the update of a sidecar, and computes and saves sidecars, both new and updated ones.

A sidecar is a small file from which a file or folder can be repaired. It holds a listing of the protected items (files,
folders and symbolic links), and a code: the block hashes and Reed-Solomon syndromes of the files' bytes. `Plan` decides
which differences between the disk and the old sidecar an update accepts, and builds the new listing. `compute_sidecar`
then reads the files and computes the code. It reads each file once for both its SHA-256 and the code, so that the two
cannot describe different bytes.

Terms:

root         the protected file or folder itself; the paths of items are relative to it
accepted     said of a change if the new sidecar is to protect the item's current state instead of the old one
held         said of an item that differs or cannot be read, and whose earlier version stays protected
busy         said of a file that changed while kdel was reading it
blank        an item that stands for a file which changed or could not be read, and counts as zeros in the code
budget       the sidecar size that the user asks for: a number of errors to repair, or a percentage of the data
shape        the parameters of the code, which follow from the budget and the size of the data
mass change  a change to most files at once, or to their modification times (see `matching.is_mass_change`)
"""

import os
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from hashlib import sha256

from kdel.errors import InputError
from kdel.io import path_errors
from kdel.io.access import Access, Metadata
from kdel.io.atomic import FileChanged, wait_for_the_clock
from kdel.io.outputs import open_output
from kdel.sidecar.comparison import Comparison
from kdel.sidecar.encoder import PIECE, Read, choose_shape, compute_code
from kdel.sidecar.format import (
    BLANK,
    FILE,
    FOLDER,
    LINK,
    ROOT,
    SPECIAL,
    Item,
    Listing,
    Sidecar,
    lineage,
    parent_of,
    trailing_zeros,
)
from kdel.sidecar.matching import Match, damaged_copy
from kdel.sidecar.scanning import Scan, is_as_scanned
from kdel.sidecar.streams import Content
from kdel.sidecar.targets import Options, exclusion_test, path_below


class Plan:
    """The plan for one update: what it does with each protected item, and the `listing` of the new sidecar.

    The matches of the protected items are sorted into four lists. An item is in `edited` if its new content is
    accepted, in `forgotten` if its deletion (or its replacement by another kind of item) is accepted, in `excluded` if
    an exclusion pattern now matches it, and in `held` if it keeps its old entry. Other items are in no list: intact and
    moved ones, blanks, and missing folders that had contents.

    The argument `busy` has the paths of the files that changed or could not be read during an earlier attempt at this
    update.
    """

    def __init__(self, comparison: Comparison, busy: Collection[str]) -> None:
        self.comparison = comparison
        options, scan = comparison.options, comparison.scan
        self.edited, self.forgotten, self.excluded = list[Match](), list[Match](), list[Match]()
        self.held = list[Match]()
        """The items that differ or cannot be read, and keep their old entries. To compute the new code, their protected
        bytes have to be recovered with the old sidecar.
        """
        self.postponed = set[str]()
        """The paths of the held files whose changes would have been accepted if the files had not been busy."""
        exclusions = _with_added(comparison.listing.exclusions, tuple(options.exclude))
        self._is_excluded = exclusion_test(exclusions)
        self.accepted = self._accepted_paths()
        parents = {parent_of(path) for path in comparison.listed if path != ROOT}
        unaccepted = (match for match in comparison.matches if match.similar_path and not self._accepts(match))
        self._damaged_copies = {damaged_copy(match, scan) for match in unaccepted} - {None}
        """The paths of files that seem to be a held file, renamed and damaged. Their content is not protected until the
        user restores or accepts the held file, so that the damage does not become a protected version.
        """
        for match in comparison.matches:
            item = match.item
            is_busy = match.current_path in scan.busy or (match.current_path is not None and match.current_path in busy)
            if item.kind == BLANK or (item.kind == FOLDER and match.state == "missing" and item.path in parents):
                continue  # a blank protects nothing, and a missing folder stays listed only if something in it does
            if exclusions and self._is_or_lies_in_excluded(item):
                self.excluded.append(match)
            elif (
                match.state == "failed"
                or (match.differs and not self._accepts(match))
                or (match.differs and item.path in self._damaged_copies)
            ):
                self.held.append(match)
            elif match.differs and is_busy:
                self.held.append(match)
                self.postponed.add(item.path)
            elif match.state in ("missing", "replaced"):
                self.forgotten.append(match)
            elif match.differs:
                self.edited.append(match)
        budget = options.budget if options.budget.is_given else comparison.listing.budget
        self.listing = Listing(budget, self._items(busy, bool(exclusions)), exclusions)

    @property
    def drops_protection(self) -> bool:
        """Whether the old sidecar protects some version of a file or link that the new sidecar will not protect."""
        return any(match.item.kind != FOLDER for match in (*self.edited, *self.forgotten, *self.excluded))

    def changes_nothing(self) -> bool:
        """Returns whether the new sidecar would record the same as the old one, so that it need not be written.

        The budget, the exclusion patterns and the items are compared, the items by `_is_same_entry`. A sidecar in
        version 1 of the format records no budget, so its shape is compared instead.
        """
        old, new = self.comparison.listing, self.listing
        if (old.budget, old.exclusions, len(old.items)) != (new.budget, new.exclusions, len(new.items)):
            return self._has_same_shape_in_version_1() and _is_same_entry(old.items[0], new.items[0])
        listed = self.comparison.listed
        return all(item.path in listed and _is_same_entry(listed[item.path], item) for item in new.items)

    def with_old_code(self) -> Sidecar | None:
        """Returns the new sidecar made from the old code and the new listing, or None if the code has to be recomputed.

        The old code can be reused if the budget is the same, all files of the new listing have been hashed, and the
        non-empty ones have the same sizes and hashes as before, in the same order.
        """
        old = self.comparison.stored.sidecar
        before, after = ([(i.size, i.content) for i in each.items if i.size] for each in (old.listing, self.listing))
        has_all_hashes = all(item.content for item in self.listing.items if item.kind == FILE)
        is_same = has_all_hashes and before == after and old.listing.budget == self.listing.budget
        return old._replace(listing=self.listing) if is_same else None

    def _has_same_shape_in_version_1(self) -> bool:
        """Returns whether the old sidecar is in version 1 of the format, and the new budget would give its code the
        same shape.

        Version 1 records no budget, so a budget that the user gives counts as unchanged if it leads to the same shape.
        A sidecar is taken to be of version 1 if it protects a single file and does not record that file's permissions.
        """
        shape, listing = self.comparison.stored.sidecar.shape, self.comparison.listing
        return (
            listing.items[0].access is None
            and not listing.is_folder
            and shape == choose_shape(shape.size, *self.listing.budget)
        )

    def _accepts(self, match: Match) -> bool:
        """Returns whether the update accepts the change to an item that differs.

        It does if the item's old or current path is in `self.accepted`, or lies below a path there. It also does if the
        user's arguments cover the item, and an option declares the change intended: `keep_edits` for a file that looks
        modified on purpose, or `forget_missing` for one that is gone.
        """
        comparison, paths = self.comparison, {match.item.path, match.current_path or match.item.path}
        if any(above in self.accepted for path in paths for above in lineage(path)):
            return True
        return comparison.selects(match) and comparison.is_intended(match)

    def _accepted_paths(self) -> set[str]:
        """Returns the paths at and below which every change is accepted.

        With the option `force`, these are the parts of the folder that the user named, or the root if the user named no
        parts. Otherwise they are the paths of the names in the option `accept`. A name there that is a folder above the
        root stands for the root, and other names outside the root are ignored.
        """
        target, options = self.comparison.target, self.comparison.options
        if options.force:
            return set(target.selection) or {ROOT}
        paths = {name: path_below(target.root, name) for name in options.accept}
        above = {ROOT for name, path in paths.items() if path is None and path_below(name, target.root) is not None}
        return above | {path for path in paths.values() if path is not None}

    def _is_or_lies_in_excluded(self, item: Item) -> bool:
        return any(self._is_excluded(above, above != item.path or item.kind == FOLDER) for above in lineage(item.path))

    def _held_item(self, match: Match) -> Item:
        """Returns the new listing's entry for a held item: its old entry, with the path from `path_in_new_list`.

        The entry's flag `is_suspect` keeps later updates from taking the change for a deliberate one. It stays set if
        it was set before, and is newly set for a file in two cases, whose evidence may be gone by the next update:

        - The file differs but has its old modification time, which suggests damage. Copying the file to another disk
          may give it a new time.
        - There is a mass change, and the file is missing or differs with a new time. The update records the new
          times of the intact files, and once new files such as ransom notes are protected, the changed files may be
          fewer than half of all.
        """
        is_part = match.state in ("changed", "missing") and self.comparison.is_mass_change
        is_suspect = match.item.kind == FILE and (match.state == "damaged" or is_part)
        return match.item._replace(path=path_in_new_list(match), is_suspect=match.item.is_suspect or is_suspect)

    def _items(self, busy: Collection[str], has_exclusions: bool) -> list[Item]:
        """Returns the items of the new listing, each folder before its contents.

        These are the held items with the folders above them, and the items on the disk, except for the following:

        - An item whose path a held item has taken, or whose parent is not a folder in the new listing.
        - Special files (such as pipes), and excluded items. `has_exclusions` says whether there are any patterns.
        - Files that are busy (now, or according to `busy`), unreadable, or in `_damaged_copies`. Such a file is listed
          after all if it was found to have its protected content.
        """
        scan, listed = self.comparison.scan, self.comparison.listed
        held = {item.path: item for item in map(self._held_item, self.held)}
        for path in list(held):
            for above in lineage(path):
                if above not in held and not (above in scan.items and scan.items[above].kind == FOLDER):
                    held[above] = listed[above]
        intact = {match.current_path for match in self.comparison.matches if match.state in ("intact", "moved")}
        unsettled = {*busy, *scan.busy, *scan.failures, *self._damaged_copies} - intact
        items = dict[str, Item]()
        for path, item in scan.items.items():
            is_unsettled = item.kind == FILE and path in unsettled
            folder = held.get(parent_of(path)) or items.get(parent_of(path))
            is_reachable = path == ROOT or (folder is not None and folder.kind == FOLDER)
            is_excluded = has_exclusions and self._is_excluded(path, item.kind == FOLDER)
            if is_reachable and not (path in held or item.kind == SPECIAL or is_unsettled or is_excluded):
                items[path] = item
        if not held:
            return list(items.values())
        return sorted((items | held).values(), key=lambda item: (item.path.split("/")[:-1], item.path))


def path_in_new_list(match: Match) -> str:
    """Returns the path of a held item in the new listing: its current path if it was found, and else its old path.

    The two paths differ if the item has moved along with a renamed folder.
    """
    return match.item.path if match.current_path is None else match.current_path


def _with_added(old: tuple[str, ...], added: tuple[str, ...]) -> tuple[str, ...]:
    """Returns the `old` exclusion patterns followed by the `added` ones.

    A later pattern overrides an earlier one, so an old pattern that is given again moves to the end.
    """
    return (*(pattern for pattern in old if pattern not in added), *added)


def _is_same_entry(old: Item, new: Item) -> bool:
    """Returns whether the `old` and `new` entries for an item are so alike that the sidecar need not be rewritten.

    They must agree in kind, content (a hash or a link's target), `is_suspect`, modification time and permissions.
    But a folder's modification time is ignored, because every temporary file in the folder changes it. Permissions are
    ignored if the old entry has none, as in version 1 of the format.
    """
    is_same_time = old.time == new.time or old.kind == FOLDER
    is_same = (old.kind, old.content, old.is_suspect) == (new.kind, new.content, new.is_suspect)
    return is_same and is_same_time and old.access in (None, new.access)


def compute_sidecar(scan: Scan, listing: Listing, supplied: Mapping[str, Content], options: Options) -> Sidecar | None:
    """Reads the files of `listing`, and returns their sidecar, or None if the caller must plan and try again.

    `supplied` maps the paths of the files that are not to be read from the disk to functions that yield their bytes.
    The returned sidecar's listing has the files' hashes filled in.

    A file that changes or vanishes is added to `scan.busy`, and one that cannot be read to `scan.failures`. Such a file
    becomes a blank if it has no hash in `listing`, is not the root, and none of its bytes had been read. If any of
    those three conditions fails, the result is None.
    """
    items, needing_retry = list(listing.items), list[str]()
    size, times = sum(item.size for item in items), [item.time or 0 for item in items if item.kind == FILE]
    # File times come from a coarse clock. If a file were written again within the same tick, after it was read here, it
    # would differ but keep its modification time, and would later look damaged. So wait for that tick to end.
    wait_for_the_clock(max((moment for moment in times if moment <= time.time_ns()), default=0))
    # The key chooses the modulus of the code's finite field. It is needed before any file is read, so it is derived
    # from the sizes and modification times, and not from the contents.
    key = sha256(b"".join(b"%d %d " % (item.size, item.time or 0) for item in items)).digest()
    shape = choose_shape(size, *listing.budget, is_folder=listing.is_folder)

    def all_chunks() -> Iterator[bytes]:
        """Yields the bytes of all files in order, and stores their hashes in `items`.

        If a file changes or cannot be read, zeros are yielded for the rest of its size.
        """
        for number, item in enumerate(items):
            if item.kind != FILE:
                continue
            hasher, done, zeros = sha256(), 0, 0
            try:
                for chunk in supplied[item.path]() if item.path in supplied else _read_unchanged(scan, item):
                    hasher.update(chunk)
                    done, zeros = done + len(chunk), trailing_zeros(chunk, zeros)
                    yield chunk
                if item.content not in (b"", hasher.digest()):
                    raise FileChanged
                items[number] = item._replace(content=hasher.digest(), zeros=zeros)
            except (OSError, FileChanged) as error:
                if isinstance(error, FileChanged | FileNotFoundError):
                    scan.busy.add(item.path)
                else:
                    scan.failures[item.path] = error
                if done or item.content or item.path == ROOT:
                    needing_retry.append(item.path)
                items[number] = item._replace(kind=BLANK, content=b"")
                yield from (bytes(min(PIECE, item.size - offset)) for offset in range(done, item.size, PIECE))

    with options.progress(scan.target.root) as update:
        code = compute_code(
            shape, key, _sequential_reader(chunks := all_chunks(), size, update), options.jobs_for(size)
        )
        deque(chunks, 0)  # runs the generator to its end, which hashes the last file and any empty ones after it
    return None if needing_retry else Sidecar(shape, key, code, listing._replace(items=items))


def _read_unchanged(scan: Scan, item: Item) -> Iterator[bytes]:
    """Yields the first `item.size` bytes of a file in chunks, and raises FileChanged if the file has become shorter.

    If the item has no hash yet, FileChanged is also raised unless the file keeps its scanned size and modification
    time. If it has a hash, the caller checks the bytes against that instead, so the file may have grown in the
    meantime.
    """
    with scan.open(item.path) as file:
        for offset in range(0, max(1, item.size), PIECE):
            chunk = file.read(wanted := min(PIECE, item.size - offset))
            if len(chunk) < wanted or not (item.content or is_as_scanned(file, item)):
                raise FileChanged
            yield chunk
        if not item.size and not item.content and file.read(1):
            raise FileChanged  # the file has content although its size is 0, like those under /proc


def _sequential_reader(chunks: Iterator[bytes], size: int, on_progress: Callable[[float], None]) -> Read:
    """Returns a function `read(offset, wanted)` that returns the next `wanted` bytes of `chunks`.

    After the last chunk it returns zeros. Each call continues where the last one stopped, whatever `offset` is. The
    offset serves only to call `on_progress` with the fraction `offset` / `size`, where `size` is the total number of
    bytes.
    """
    rest = b""

    def read(offset: int, wanted: int) -> bytes:
        nonlocal rest
        on_progress(min(1, offset / max(1, size)))
        pieces, length = [rest], len(rest)
        while length < wanted and (chunk := next(chunks, None)) is not None:
            pieces.append(chunk)
            length += len(chunk)
        kept = len(pieces[-1]) - max(0, length - wanted)
        pieces[-1], rest = pieces[-1][:kept], pieces[-1][kept:]
        return b"".join(pieces).ljust(wanted, b"\0")

    return read


def sidecar_metadata(root: str, items: Iterable[Item]) -> Metadata:
    """Returns the owner, permissions and times to give to the sidecar of `root`, which protects these `items`.

    A sidecar reveals the names and bytes of its files, so it must not be more readable than they are. A single file's
    sidecar gets that file's permissions. A folder's gets the mode 0o644, without the read permission for the group or
    for others if any item denies it to them. The times are the present, so that a backup program which copies only
    changed files sees that the sidecar has changed.
    """
    model, present = Metadata.of(root), (time.time_ns(),) * 2
    if not os.path.isdir(root):
        return model._replace(times=present)
    mode, top = 0o644, model.access.without_acl()
    for kind, access in {(FOLDER, top), *((item.kind, item.access) for item in items)}:
        rights = 0o777 if kind == LINK or access is None else access.in_group(top.group).mode
        # Reading what is in a folder takes both its read bit and its execute bit. The owner always keeps access.
        mode &= 0o600 | (rights & rights << 2 if kind == FOLDER else rights)
    return model._replace(access=Access(mode, top.owner, top.group), times=present)


def save_sidecar(name: str, content: bytes, like: Metadata) -> None:
    """Replaces the sidecar file `name` atomically by the bytes `content`.

    The new file gets the times in `like`, and only those permissions that both the old file and `like` grant.
    """
    with open_output(name, True, like=like, is_capped=True) as write:
        write(content)


def check_can_be_protected(scan: Scan) -> None:
    """Raises OSError if the scan's root does not exist, and InputError if it is neither a regular file nor a folder."""
    with path_errors(scan.target.root):
        os.stat(scan.target.root)
    if scan.items[ROOT].kind not in (FILE, FOLDER):
        raise InputError("protect needs a regular file or a folder")
