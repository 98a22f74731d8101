"""Matches the protected items with what a scan has found: which are intact, moved, different or gone.

Decides whether a change is a plausible edit, and says in words how a file differs.

kdel cannot know what a file's owner intended. These rules apply only where the user has said that files are edited.
"""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from posixpath import basename, join
from typing import Literal, NamedTuple

from kdel.io.atomic import is_same_time
from kdel.io.inputs import SECTOR
from kdel.sidecar.format import BLANK, FILE, FOLDER, LINK, ROOT, SPECIAL, Item, lineage, parent_of
from kdel.sidecar.scanning import Scan

State = Literal["intact", "moved", "damaged", "changed", "replaced", "missing", "failed", "blank"]
"""A file that differs is damaged if it has its old time, and changed if it has a new one. An item is replaced if it, or
a folder above it, has become another kind of thing. It has failed if it cannot be read."""


class Match(NamedTuple):
    item: Item
    """The item as it was protected."""
    state: State
    place: str | None = None
    """The path of the item now, whatever its bytes."""
    source: str | None = None
    """The path of a file that begins with the protected bytes."""
    relative: str | None = None
    """The path of another file that may hold most of the protected bytes, so that the search should look there."""

    @property
    def differs(self) -> bool:
        return self.state in ("damaged", "changed", "replaced", "missing")

    @property
    def is_known(self) -> bool:
        """Whether the protected bytes can be had without the sidecar's code."""
        return self.source is not None or self.state == "blank" or not self.item.size


def match_all(listed: Mapping[str, Item], now: Scan, hash_files: Callable[[Sequence[str]], None]) -> list[Match]:
    """Returns a match for each listed item, in order. `hash_files` adds the hashes of some paths to the scan."""
    matches = match_in_place(list(listed.values()), now, hash_files)
    absent = [match.item for match in matches if match.differs]
    if not absent or listed[ROOT].kind == FILE:
        return matches
    sizes, times = {item.size for item in absent}, {item.time for item in absent}
    new = [item for path, item in now.items.items() if path not in listed or listed[path].kind == BLANK]
    hash_files([item.path for item in new if item.kind == FILE and (item.size in sizes or item.time in times)])
    # A file cannot count as moved to a place whose folder stands in the way of another protected file.
    unclaimed = {
        item.path
        for item in new
        if item.path in now.items
        and all(listed[above].kind in (FOLDER, BLANK) for above in lineage(item.path) if above in listed)
    }
    _find_by_hash(matches, now, unclaimed)
    _follow_folders(matches, now, unclaimed)
    _find_relatives(matches, now, unclaimed)
    return matches


def match_in_place(items: Sequence[Item], now: Scan, hash_files: Callable[[Sequence[str]], None]) -> list[Match]:
    """Compares each item with what has its path now."""
    hash_files(
        [item.path for item in items if item.path in now.items and now.items[item.path].kind == item.kind == FILE]
    )
    return [_compare(item, item.path, now) for item in items]


def _compare(item: Item, place: str, now: Scan) -> Match:
    present = now.items.get(place)
    if item.kind == BLANK:
        return Match(item, "blank")
    if now.failure_at(place):
        return Match(item, "failed")
    if present is None:
        nearest = next((now.items[above] for above in lineage(place) if above in now.items), None)
        return Match(item, "replaced" if nearest and nearest.kind != FOLDER else "missing")
    if present.kind != item.kind:
        return Match(item, "replaced", place)
    if present.content == item.content:
        return Match(item, "intact" if place == item.path else "moved", place, place)
    has_old_time = item.time is not None and present.time is not None and is_same_time(present.time, item.time)
    return Match(item, "damaged" if has_old_time else "changed", place, place if place in now.appended else None)


def _find_by_hash(matches: list[Match], now: Scan, unclaimed: set[str]) -> None:
    """Finds the files that have moved, and copies of those that differ. Empty files are all alike, and are left out."""
    wanted = {match.item.content for match in matches if match.differs and match.item.kind == FILE and match.item.size}
    copies, free = dict[bytes, str](), dict[tuple[bytes, str], list[str]]()
    for path, present in reversed(now.items.items()):
        if present.kind == FILE and present.content in wanted:
            copies[present.content] = path
            for name in (basename(path), "") if path in unclaimed else ():
                free.setdefault((present.content, name), []).append(path)
    # Among files with the same bytes, those that have kept their names are paired first.
    for by_name in (True, False):
        for number, (item, state, *_) in enumerate(matches):
            places = free.get((item.content, basename(item.path) * by_name), []) if state == "missing" else []
            while places and places[-1] not in unclaimed:
                places.pop()
            if places:
                unclaimed.remove(place := places.pop())
                matches[number] = Match(item, "moved", place, place)
    for number, match in enumerate(matches):
        if match.differs and not match.source and match.item.kind == FILE:
            matches[number] = match._replace(source=copies.get(match.item.content))


def _follow_folders(matches: list[Match], now: Scan, unclaimed: set[str]) -> None:
    """Looks for a missing item where its folder has gone. An item without bytes is also recognised by its time."""
    new_folders = dict[str, str]()
    for item, state, place, *_ in matches:
        old, new = item.path, place or ROOT
        while state == "moved" and basename(old) == basename(new) and parent_of(old) not in now.items:
            old, new = parent_of(old), parent_of(new)
            new_folders.setdefault(old, new)
    empty = (now.items[path] for path in sorted(unclaimed) if not now.items[path].size)
    lookalikes = {(item.kind, item.time, item.content): item.path for item in empty}
    for number, match in enumerate(matches):
        if match.state != "missing":
            continue
        item, folder = match.item, new_folders.get(parent_of(match.item.path))
        place = new_folders.get(item.path) or (None if folder is None else join(folder, basename(item.path)))
        if place not in unclaimed and not item.size:
            place = lookalikes.get((item.kind, item.time, item.content))
        if place not in unclaimed:
            continue
        there = _compare(item, place, now)
        if there.state == "moved" or (there.state == "damaged" and has_telling_time(item)):
            unclaimed.remove(place)
            matches[number] = there._replace(source=there.source or match.source)
            if item.kind == FOLDER:
                new_folders.setdefault(item.path, place)


def _find_relatives(matches: list[Match], now: Scan, unclaimed: set[str]) -> None:
    """Picks, for a file that may have been both moved and altered, another file that has its time or its name."""
    protected = {match.item.content for match in matches}
    changed = {match.item.path for match in matches if match.state == "changed"}
    candidates, taken = dict[object, str](), set[str]()
    for path in sorted(unclaimed | changed):
        if (present := now.items[path]).kind == FILE and not (present.content and present.content in protected):
            candidates |= dict.fromkeys([present.time, (present.time, present.size), basename(path)], path)
    for number, match in enumerate(matches):
        if match.state in ("missing", "changed") and not match.is_known:
            item = match.item
            keys: list[object] = [(item.time, item.size), *[item.time] * has_telling_time(item)]
            keys += [basename(item.path)] * (match.state == "missing")
            found = (candidates[key] for key in keys if key in candidates)
            if relative := next((path for path in found if path != item.path and path not in taken), None):
                taken.add(relative)
                matches[number] = match._replace(relative=relative)


def has_telling_time(item: Item) -> bool:
    """Returns whether an unrelated file is unlikely to get this time. Packages give one whole second to many files."""
    return item.time is not None and item.time % 10**9 != 0


FEWEST_IN_MASS_CHANGE = 20
_KINDS = {FILE: "a file", FOLDER: "a folder", LINK: "a link", SPECIAL: "a pipe or a device"}
_JOURNAL = re.compile(r"-(wal|shm|journal)\Z")
_SMALLEST_BLOCK, _FEWEST_ZEROS = 512, 16


def is_mass_change(changed: int, files: int) -> bool:
    """Returns whether so many files have changed at once that ransomware is likelier than their owner."""
    return changed >= FEWEST_IN_MASS_CHANGE and 2 * changed > files


def is_wiped(match: Match, now: Scan) -> bool:
    """Returns whether a changed file was emptied or turned to zeros, as happens after a crash or a failed sync."""
    if match.state != "changed" or match.place is None or match.place in now.busy or match.item.kind != FILE:
        return False
    present = now.items[match.place]
    return not present.size or _has_new_zeros(match.item, present)


def damaged_copy(match: Match, now: Scan) -> str | None:
    """Returns the path of a file that looks like the protected one, renamed and damaged, by its exact time."""
    has_time = match.relative is not None and now.items[match.relative].time == match.item.time
    return match.relative if has_time and has_telling_time(match.item) else None


def newer_database(item: Item, name: str) -> str | None:
    """Returns the database of which this item is a journal, if that was written to after the journal was protected."""
    database, is_journal = _JOURNAL.subn("", name)
    return (
        database
        if is_journal and os.path.isfile(database) and os.stat(database).st_mtime_ns > (item.time or 0)
        else None
    )


def objection(match: Match, now: Scan, is_among_many: Callable[[], bool]) -> str | None:
    """Returns what speaks against taking a difference for an edit, as the end of a sentence about the file, or None."""
    item, name_of = match.item, now.target.name_of
    if copy := damaged_copy(match, now):
        return f"looks moved and damaged, since {name_of(copy)} has its time and other bytes"
    if match.state == "failed":
        return "cannot be read"
    if match.state == "missing":
        if database := newer_database(item, name_of(item.path)):
            return f"is missing, and is a journal whose return would undo later changes to {database}"
        return "is missing"
    if match.state == "replaced":
        nearest = next(now.items[above] for above in lineage(item.path) if above in now.items)
        kind = _KINDS[LINK if nearest.kind == item.kind == FILE and nearest.path == item.path else nearest.kind]
        return (
            f"is now {kind}" if nearest.path == item.path else f"is gone, since {name_of(nearest.path)} is now {kind}"
        )
    assert match.place is not None
    if match.place in now.bad_sectors:
        return f"has {now.unreadable_bytes(match.place):,} bytes that the disk cannot read"
    if match.state == "damaged":
        return "has other bytes than were protected, although its time has not changed"
    if is_wiped(match, now):
        present = now.items[match.place]
        if not present.size:
            return "has been emptied"
        return "has been filled with zeros" if present.zeros == present.size else "now ends in a run of zeros"
    if item.time is None:
        return "has other bytes than were protected, and its sidecar holds no time by which to tell an edit"
    return "has changed at once with most of the other files" if item.in_mass_change or is_among_many() else None


def _has_new_zeros(old: Item, new: Item) -> bool:
    if new.zeros == new.size:
        return old.zeros < old.size
    if old.zeros >= _SMALLEST_BLOCK:
        # Formats such as tar pad their end with zeros, and the amount varies from one version to the next.
        return new.zeros - old.zeros >= (SECTOR if new.size == old.size else 4 * SECTOR)
    last_block = min(_SMALLEST_BLOCK, max(_FEWEST_ZEROS, new.size % SECTOR or SECTOR))
    return new.zeros >= last_block and new.zeros >= old.zeros + _FEWEST_ZEROS
