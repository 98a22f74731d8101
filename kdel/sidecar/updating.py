"""Plans an update: which differences it takes in, and which files keep the protection of their earlier bytes.

Computes and saves a sidecar. Each file is read once, so that its hash and the code are of the same bytes.
"""

import os
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from hashlib import sha256

from kdel.errors import InputError
from kdel.io import blaming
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
    """Sorts the matches of a comparison by what an update does with them, and builds the new list.

    `busy` has the files that changed during an earlier try to write the sidecar.
    """

    def __init__(self, comparison: Comparison, busy: Collection[str]) -> None:
        self.comparison, options, now = comparison, comparison.options, comparison.now
        self.edited, self.forgotten, self.excluded = list[Match](), list[Match](), list[Match]()
        self.held = list[Match]()
        """The items that differ or cannot be read, and keep their entries. Their bytes have to be rebuilt."""
        self.postponed = set[str]()
        """The paths of the held files whose edits would have been taken in, had they not been busy."""
        exclusions = _with_added(comparison.listing.exclusions, tuple(options.exclude))
        self._is_excluded = exclusion_test(exclusions)
        self.accepted = self._accepted_paths()
        parents = {parent_of(path) for path in comparison.listed if path != ROOT}
        doubted = (match for match in comparison.matches if match.relative and not self._takes(match))
        self._damaged_copies = {damaged_copy(match, now) for match in doubted} - {None}
        """Files that look like a held one, renamed and damaged. They are not taken in while that is unsettled."""
        for match in comparison.matches:
            item, is_busy = match.item, match.place in now.busy or (match.place is not None and match.place in busy)
            if item.kind == BLANK or (item.kind == FOLDER and match.state == "missing" and item.path in parents):
                continue  # a missing folder stays in the list exactly if something in it does
            if exclusions and self._is_or_lies_in_excluded(item):
                self.excluded.append(match)
            elif (
                match.state == "failed"
                or (match.differs and not self._takes(match))
                or (match.differs and item.path in self._damaged_copies)
            ):
                self.held.append(match)
            elif match.differs and is_busy:
                self.held.append(match)
                self.postponed.add(item.path)
            elif match.differs:
                (self.forgotten if match.state in ("missing", "replaced") else self.edited).append(match)
        budget = options.budget if options.budget.is_given else comparison.listing.budget
        self.listing = Listing(budget, self._items(busy, bool(exclusions)), exclusions)

    @property
    def gives_up_bytes(self) -> bool:
        """Whether the new sidecar no longer protects something that the old one does."""
        return any(match.item.kind != FOLDER for match in (*self.edited, *self.forgotten, *self.excluded))

    def is_needless(self) -> bool:
        """Returns whether the old sidecar says all that the new one would."""
        old, new = self.comparison.listing, self.listing
        if (old.budget, old.exclusions, len(old.items)) != (new.budget, new.exclusions, len(new.items)):
            return self._has_same_shape_in_version_1() and _says_the_same(old.items[0], new.items[0])
        listed = self.comparison.listed
        return all(item.path in listed and _says_the_same(listed[item.path], item) for item in new.items)

    def with_old_code(self) -> Sidecar | None:
        """Returns the new sidecar if the protected data is the same as before, so that no code need be computed."""
        old = self.comparison.stored.sidecar
        before, after = ([(i.size, i.content) for i in each.items if i.size] for each in (old.listing, self.listing))
        has_all_hashes = all(item.content for item in self.listing.items if item.kind == FILE)
        is_same = has_all_hashes and before == after and old.listing.budget == self.listing.budget
        return old._replace(listing=self.listing) if is_same else None

    def _has_same_shape_in_version_1(self) -> bool:
        """Version 1 records no budget, so one that the user gives counts as the same if it leads to the same shape."""
        shape, listing = self.comparison.stored.sidecar.shape, self.comparison.listing
        return (
            listing.items[0].access is None
            and not listing.is_folder
            and shape == choose_shape(shape.size, *self.listing.budget)
        )

    def _takes(self, match: Match) -> bool:
        comparison, paths = self.comparison, {match.item.path, match.place or match.item.path}
        if any(above in self.accepted for path in paths for above in lineage(path)):
            return True
        return comparison.selects(match) and comparison.is_meant(match)

    def _accepted_paths(self) -> set[str]:
        target, options = self.comparison.target, self.comparison.options
        if options.force:
            return set(target.selection) or {ROOT}
        paths = {name: path_below(target.root, name) for name in options.accept}
        above = {ROOT for name, path in paths.items() if path is None and path_below(name, target.root) is not None}
        return above | {path for path in paths.values() if path is not None}

    def _is_or_lies_in_excluded(self, item: Item) -> bool:
        return any(self._is_excluded(above, above != item.path or item.kind == FOLDER) for above in lineage(item.path))

    def _held_item(self, match: Match) -> Item:
        """A mass change is remembered, since the new files that come with it would soon make it less than half."""
        is_part = match.state in ("changed", "missing") and match.item.kind == FILE and self.comparison.is_mass_change
        return match.item._replace(path=path_in_new_list(match), in_mass_change=match.item.in_mass_change or is_part)

    def _items(self, busy: Collection[str], has_exclusions: bool) -> list[Item]:
        """Returns the held items and their folders, and all that is on the disk and does not stand in their way."""
        now, listed = self.comparison.now, self.comparison.listed
        held = {item.path: item for item in map(self._held_item, self.held)}
        for path in list(held):
            for above in lineage(path):
                if above not in held and not (above in now.items and now.items[above].kind == FOLDER):
                    held[above] = listed[above]
        intact = {match.place for match in self.comparison.matches if match.state in ("intact", "moved")}
        unsettled = {*busy, *now.busy, *now.failures, *self._damaged_copies} - intact
        items = dict[str, Item]()
        for path, item in now.items.items():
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
    """A held file that has moved along with its folder is listed under its new path."""
    return match.item.path if match.place is None else match.place


def _with_added(old: tuple[str, ...], added: tuple[str, ...]) -> tuple[str, ...]:
    """A later pattern overrides an earlier one, so a pattern that is given again moves to the end."""
    return (*(pattern for pattern in old if pattern not in added), *added)


def _says_the_same(old: Item, new: Item) -> bool:
    """A folder's time changes with each temporary file in it, and the older formats lack some fields."""
    is_same_time = old.time == new.time or old.kind == FOLDER
    is_same = (old.kind, old.content, old.in_mass_change) == (new.kind, new.content, new.in_mass_change)
    return is_same and is_same_time and old.access in (None, new.access)


def compute_sidecar(now: Scan, listing: Listing, supplied: Mapping[str, Content], options: Options) -> Sidecar | None:
    """Returns the sidecar for a list of items, whose files are read from the disk unless their bytes are `supplied`.

    A file that changes or cannot be read is added to the scan's busy files or failures. It becomes a blank if it has no
    hash yet and none of it has entered the code. Otherwise the result is None, and the caller must try again.
    """
    items, spoiled = list(listing.items), list[str]()
    size, times = sum(item.size for item in items), [item.time or 0 for item in items if item.kind == FILE]
    wait_for_the_clock(max((moment for moment in times if moment <= time.time_ns()), default=0))
    key = sha256(b"".join(b"%d %d " % (item.size, item.time or 0) for item in items)).digest()
    shape = choose_shape(size, *listing.budget, of_tree=listing.is_folder)

    def all_chunks() -> Iterator[bytes]:
        for number, item in enumerate(items):
            if item.kind != FILE:
                continue
            hasher, done, zeros = sha256(), 0, 0
            try:
                for chunk in supplied[item.path]() if item.path in supplied else _chunks(now, item):
                    hasher.update(chunk)
                    done, zeros = done + len(chunk), trailing_zeros(chunk, zeros)
                    yield chunk
                if item.content not in (b"", hasher.digest()):
                    raise FileChanged
                items[number] = item._replace(content=hasher.digest(), zeros=zeros)
            except (OSError, FileChanged) as error:
                if isinstance(error, FileChanged | FileNotFoundError):
                    now.busy.add(item.path)
                else:
                    now.failures[item.path] = error
                if done or item.content or item.path == ROOT:
                    spoiled.append(item.path)
                items[number] = item._replace(kind=BLANK, content=b"")
                yield from (bytes(min(PIECE, item.size - offset)) for offset in range(done, item.size, PIECE))

    with options.progress(now.target.root) as update:
        code = compute_code(shape, key, _in_order(chunks := all_chunks(), size, update), options.jobs_for(size))
        deque(chunks, 0)  # this finishes the last file, and the empty ones after it
    return None if spoiled else Sidecar(shape, key, code, listing._replace(items=items))


def _chunks(now: Scan, item: Item) -> Iterator[bytes]:
    """Yields a file's bytes. If it has a hash already, that decides whether they are right, and it may have grown."""
    with now.open(item.path) as file:
        for offset in range(0, max(1, item.size), PIECE):
            chunk = file.read(wanted := min(PIECE, item.size - offset))
            if len(chunk) < wanted or not (item.content or is_as_scanned(file, item)):
                raise FileChanged
            yield chunk
        if not item.size and not item.content and file.read(1):
            raise FileChanged  # the files under /proc claim to be empty


def _in_order(chunks: Iterator[bytes], size: int, on_progress: Callable[[float], None]) -> Read:
    """Returns a function that reads the chunks from their start to their end, in pieces of any size."""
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


def privacy_of(root: str, items: Iterable[Item]) -> Metadata:
    """Returns the metadata for a new sidecar, which gives away names and bytes and is as private as any of its files.

    Its time is the present, because a program that copies only changed files must see that it has changed.
    """
    model, present = Metadata.of(root), (time.time_ns(),) * 2
    if not os.path.isdir(root):
        return model._replace(times=present)
    mode, top = 0o644, model.access.without_acl()
    for kind, access in {(FOLDER, top), *((item.kind, item.access) for item in items)}:
        rights = 0o777 if kind == LINK or access is None else access.in_group(top.group).mode
        mode &= 0o600 | (rights & rights << 2 if kind == FOLDER else rights)
    return model._replace(access=Access(mode, top.owner, top.group), times=present)


def save_sidecar(name: str, content: bytes, like: Metadata) -> None:
    """Replaces a sidecar. The new one is no more open than the old one, or than `like`."""
    with open_output(name, True, like=like, is_capped=True) as write:
        write(content)


def check_can_be_protected(now: Scan) -> None:
    """Raises InputError unless the root of the scan is a regular file or a folder."""
    with blaming(now.target.root):
        os.stat(now.target.root)
    if now.items[ROOT].kind not in (FILE, FOLDER):
        raise InputError("protect needs a regular file or a folder")
