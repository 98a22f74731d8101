"""Matches each protected item with what is on the disk now, and decides whether a change looks deliberate.

An item is a file, folder or symbolic link. The sidecar, the file from which they can be repaired, lists the protected
items, and a `Scan` has the current ones. An item's protected bytes, content, path or time is what it had when the
sidecar was made, and a time is always a modification time. Paths are relative to the root, which is the protected file
or folder itself. A blank is the sidecar's entry for a file that changed or was unreadable while the sidecar was made.

`match_all` finds out which items are intact, moved, different or missing. While it looks for moved items, the set
`unclaimed` has the paths of the new items on the disk that no protected item has been matched with yet.

The second half of the file holds the rules for a plausible edit: a change that the file's owner could well have made on
purpose. In this file an edit is always such a change by the owner. kdel cannot know what the owner intended, so a
plausible edit is accepted only if the user has said that these files get edited (the option `keep_edits`).
`why_not_an_edit` applies the rules, and its wording is also used in messages that say how a file differs.
"""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import PurePath
from posixpath import basename, join
from typing import Literal, NamedTuple

from kdel.io.atomic import is_same_time
from kdel.io.inputs import SECTOR
from kdel.sidecar.format import BLANK, FILE, FOLDER, LINK, ROOT, SPECIAL, Item, lineage, parent_of
from kdel.sidecar.scanning import Scan
from kdel.sidecar.targets import LOOKALIKE
from kdel.stream import STREAM_SUFFIX

_MIN_CHANGED_FILES = 20
"""The fewest changed files that can count as a mass change, in which over half of all files have changed at once."""
_MIN_INTACT_FILES = 3
"""The fewest intact files with new modification times that can show that a folder was copied without its times."""
_KIND_NAMES = {FILE: "a file", FOLDER: "a folder", LINK: "a link", SPECIAL: "a pipe or a device"}
_JOURNAL = re.compile(r"-(wal|shm|journal)\Z")
"""Matches the suffix that SQLite adds to a database's name for its journal files."""
_CONVERTED_SUFFIXES = {".gz", ".bz2", ".xz", ".lzma", ".lz", ".lz4", ".zst", ".br", ".tgz", ".txz", STREAM_SUFFIX}
"""The suffixes that compressors and `kdel encode` add to a file's name."""
_SMALLEST_BLOCK = 512
"""The size in bytes of the smallest disk block. A crash can leave whole blocks of zeros at the end of a file, so
`_has_new_zeros` compares the number of zeros there with this size.
"""
_MIN_NEW_ZEROS = 16
"""The fewest zero bytes that a file must gain at its end to suggest a crash, unless it is now nothing but zeros."""

State = Literal["intact", "moved", "damaged", "changed", "replaced", "missing", "failed", "blank"]
"""What has become of a protected item:

intact    It has its protected content at its protected path.
moved     It has its protected content at another path.
damaged   Its content differs although its modification time is the same, which an ordinary edit would have changed.
changed   Its content differs, and its modification time is new (or the sidecar has none to compare with).
replaced  It, or a folder above it, has become another kind of item, for example a file has become a link.
missing   It was not found.
failed    It cannot be read.
blank     It changed or was unreadable while the sidecar was made, so there is nothing to compare it with.
"""


class Match(NamedTuple):
    """A protected item, with what has become of it on the disk."""

    item: Item
    """The item as it was protected."""
    state: State
    current_path: str | None = None
    """The path at which the item is now, whether or not its content differs.

    In the state "replaced", it is the item's own path if another kind of item is there, and None if a folder above it
    was replaced. It is also None in the states "missing", "failed" and "blank".
    """
    source: str | None = None
    """The path of a file from which the protected bytes can be copied, or None if none was found.

    That file has exactly those bytes, or begins with them. It may be the item itself or a duplicate. For an intact or
    moved folder or link, this is the same as `current_path`.
    """
    similar_path: str | None = None
    """The path of another file that may be this one, renamed and altered, or None.

    When the protected bytes are rebuilt from the sidecar, that file is searched for surviving pieces of them.
    """

    @property
    def differs(self) -> bool:
        return self.state in ("damaged", "changed", "replaced", "missing")

    @property
    def is_available(self) -> bool:
        """Whether nothing has to be rebuilt from the sidecar: the item has a `source`, or is a blank, or has the size
        0.
        """
        return self.source is not None or self.state == "blank" or not self.item.size


def match_all(listed: Mapping[str, Item], scan: Scan, hash_files: Callable[[Sequence[str]], None]) -> list[Match]:
    """Returns a match for each protected item, in the order of `listed`. Items that have moved are looked for too.

    `listed` maps the paths of the protected items to those items. `hash_files` is called with the paths of the files
    whose hashes are needed, and must add those hashes to the scan.
    """
    matches = match_in_place(list(listed.values()), scan, hash_files)
    absent = [match.item for match in matches if match.differs]
    if LOOKALIKE in scan.items:
        return [matches[0]._replace(similar_path=LOOKALIKE)]
    if not absent or listed[ROOT].kind == FILE:
        return matches
    # Hash only the new files that have the size or the time of an item that differs, since they may be that item.
    sizes, times = {item.size for item in absent}, {item.time for item in absent}
    new = [item for path, item in scan.items.items() if path not in listed or listed[path].kind == BLANK]
    hash_files([item.path for item in new if item.kind == FILE and (item.size in sizes or item.time in times)])
    # An item cannot count as moved into a folder that has taken the path of a protected file or link, because restoring
    # that file or link would move the folder away.
    unclaimed = {
        item.path
        for item in new
        if item.path in scan.items
        and all(listed[above].kind in (FOLDER, BLANK) for above in lineage(item.path) if above in listed)
    }
    _find_by_hash(matches, scan, unclaimed)
    _follow_folders(matches, scan, unclaimed)
    _find_similar_files(matches, scan, unclaimed)
    return matches


def match_in_place(items: Sequence[Item], scan: Scan, hash_files: Callable[[Sequence[str]], None]) -> list[Match]:
    """Returns a match for each item by comparing it with what is at the same path now. Moves are not looked for.

    `hash_files` is called with the paths of the files whose hashes are needed, and must add those hashes to the scan.
    """
    hash_files(
        [item.path for item in items if item.path in scan.items and scan.items[item.path].kind == item.kind == FILE]
    )
    return [_compare(item, item.path, scan) for item in items]


def _compare(item: Item, current_path: str, scan: Scan) -> Match:
    """Returns the match of a protected item with whatever the scan found at `current_path`."""
    present = scan.items.get(current_path)
    if item.kind == BLANK:
        return Match(item, "blank")
    if scan.failure_at(current_path):
        return Match(item, "failed")
    if present is None:
        nearest = nearest_present(current_path, scan)
        return Match(item, "replaced" if nearest and nearest.kind != FOLDER else "missing")
    if present.kind != item.kind:
        return Match(item, "replaced", current_path)
    if present.content == item.content:
        return Match(item, "intact" if current_path == item.path else "moved", current_path, current_path)
    has_old_time = item.time is not None and present.time is not None and is_same_time(present.time, item.time)
    return Match(
        item,
        "damaged" if has_old_time else "changed",
        current_path,
        current_path if current_path in scan.appended else None,
    )


def nearest_present(path: str, scan: Scan) -> Item | None:
    """Returns what the scan found at `path`, or else at the nearest path above it, or None if even the root is gone."""
    return next((scan.items[above] for above in lineage(path) if above in scan.items), None)


def _find_by_hash(matches: list[Match], scan: Scan, unclaimed: set[str]) -> None:
    """Updates `matches` by the files' hashes: marks missing files as moved, and gives differing files a `source`.

    A missing file has moved if an unclaimed file has its hash, and that path is then removed from `unclaimed`. Any file
    with the right hash can be a source. Empty files are skipped, because they all have the same hash.
    """
    wanted = {match.item.content for match in matches if match.differs and match.item.kind == FILE and match.item.size}
    copies = dict[bytes, str]()
    free = dict[tuple[bytes, str], list[str]]()  # the unclaimed paths, by (hash, base name) and by (hash, "")
    for path, present in reversed(scan.items.items()):
        if present.kind == FILE and present.content in wanted:
            copies[present.content] = path
            for name in (basename(path), "") if path in unclaimed else ():
                free.setdefault((present.content, name), []).append(path)
    # Among files with the same bytes, those that have kept their names are paired first.
    for by_name in (True, False):
        for number, (item, state, *_) in enumerate(matches):
            name = basename(item.path) if by_name else ""
            candidates = free.get((item.content, name), []) if state == "missing" else []
            while candidates and candidates[-1] not in unclaimed:
                candidates.pop()
            if candidates:
                unclaimed.remove(current_path := candidates.pop())
                matches[number] = Match(item, "moved", current_path, current_path)
    for number, match in enumerate(matches):
        if match.differs and not match.source and match.item.kind == FILE:
            matches[number] = match._replace(source=copies.get(match.item.content))


def _follow_folders(matches: list[Match], scan: Scan, unclaimed: set[str]) -> None:
    """Updates `matches` for missing items that have moved, but that `_find_by_hash` could not recognise.

    If files have moved and kept their base names, and their old folder is gone, that folder is taken to have been
    renamed. Its missing items are then looked for under the new folder. A missing item of size 0 (an empty file, a
    folder or a link) that is not there is also matched with any unclaimed item of the same kind, time and content. A
    matched path is removed from `unclaimed`.

    An item whose content differs is matched only if it still has the protected time, and `has_distinctive_time` holds.
    Otherwise it could be an unrelated file, such as a new version from a package, which a repair would overwrite.
    """
    new_folders = dict[str, str]()
    for item, state, current_path, *_ in matches:
        old, new = item.path, current_path or ROOT
        while state == "moved" and basename(old) == basename(new) and parent_of(old) not in scan.items:
            old, new = parent_of(old), parent_of(new)
            new_folders.setdefault(old, new)
    empty = (scan.items[path] for path in sorted(unclaimed) if not scan.items[path].size)
    lookalikes = {(item.kind, item.time, item.content): item.path for item in empty}
    for number, match in enumerate(matches):
        if match.state != "missing":
            continue
        item, folder = match.item, new_folders.get(parent_of(match.item.path))
        current_path = new_folders.get(item.path) or (None if folder is None else join(folder, basename(item.path)))
        if current_path not in unclaimed and not item.size:
            current_path = lookalikes.get((item.kind, item.time, item.content))
        if current_path not in unclaimed:
            continue
        candidate_match = _compare(item, current_path, scan)
        if candidate_match.state == "moved" or (candidate_match.state == "damaged" and has_distinctive_time(item)):
            unclaimed.remove(current_path)
            matches[number] = candidate_match._replace(source=candidate_match.source or match.source)
            if item.kind == FOLDER:
                new_folders.setdefault(item.path, current_path)


def _find_similar_files(matches: list[Match], scan: Scan, unclaimed: set[str]) -> None:
    """Sets `similar_path` for each missing or changed file that has no `source`, if it may have been renamed and
    altered.

    The candidates are the unclaimed files and the files in the state "changed", except those whose hash is that of a
    protected file. No candidate is given to two files. In order of preference, a candidate has:

    1. The file's protected time and size.
    2. The file's protected time, if `has_distinctive_time` holds.
    3. The file's base name, if the file is missing.
    """
    protected = {match.item.content for match in matches}
    changed = {match.item.path for match in matches if match.state == "changed"}
    candidates, taken = dict[object, str](), set[str]()
    for path in sorted(unclaimed | changed):
        if (present := scan.items[path]).kind == FILE and not (present.content and present.content in protected):
            candidates |= dict.fromkeys([present.time, (present.time, present.size), basename(path)], path)
    for number, match in enumerate(matches):
        if match.state in ("missing", "changed") and not match.is_available:
            item = match.item
            keys: list[object] = [(item.time, item.size)]
            if has_distinctive_time(item):
                keys.append(item.time)
            if match.state == "missing":
                keys.append(basename(item.path))
            found = (candidates[key] for key in keys if key in candidates)
            if similar_path := next((path for path in found if path != item.path and path not in taken), None):
                taken.add(similar_path)
                matches[number] = match._replace(similar_path=similar_path)


def has_distinctive_time(item: Item) -> bool:
    """Returns whether the item's modification time is unlikely to be shared by an unrelated file.

    That is so if the time has a fraction of a second. Unpacking a package gives many files the same whole second.
    """
    return item.time is not None and item.time % 10**9 != 0


def is_mass_change(files: int, changed: int, intact: int, intact_with_new_time: int) -> bool:
    """Returns whether so many of the `files` have changed at once that a new time does not suggest an edit.

    That is so in two cases. At least 20 files, and over half of all, have `changed`, as after a ransomware attack. Or
    at least 3 files, and over 90% of the `intact` ones, have only a new time, as in a copy that has not kept times.
    """
    has_lost_times = intact_with_new_time >= _MIN_INTACT_FILES and 10 * intact_with_new_time > 9 * intact
    return has_lost_times or (changed >= _MIN_CHANGED_FILES and 2 * changed > files)


def is_wiped(match: Match, scan: Scan) -> bool:
    """Returns whether a file is in the state "changed", and is now empty or has turned to zeros, wholly or at its end.

    A crash or a failed synchronisation leaves files like that, so it is no plausible edit. The result is False for a
    file that changed while it was being hashed, since it may only be unfinished.
    """
    if (
        match.state != "changed"
        or match.current_path is None
        or match.current_path in scan.busy
        or match.item.kind != FILE
    ):
        return False
    present = scan.items[match.current_path]
    return not present.size or _has_new_zeros(match.item, present)


def damaged_copy(match: Match, scan: Scan) -> str | None:
    """Returns the path of a file that appears to be the protected file, renamed and damaged, or None if there is none.

    That is `match.similar_path`, if `looks_like` holds for the file there.
    """
    if match.similar_path is None:
        return None
    name_of, similar = scan.target.name_of, scan.items[match.similar_path]
    is_alike = looks_like(match.item, name_of(match.item.path), similar, name_of(similar.path))
    return match.similar_path if is_alike else None


def looks_like(old: Item, old_name: str, new: Item, new_name: str) -> bool:
    """Returns whether the file `new` appears to be the protected file `old`, whatever its content is.

    It must have exactly the protected modification time. To rule out a coincidence, that time must have a fraction of a
    second, or else the two files must have the same size of at least 4096 bytes (one sector). Compressors and
    `kdel encode` give their output the time of their input, so a file does not count if its size has changed and its
    name has gained or lost one of their suffixes.
    """
    before, after = (sum(each in _CONVERTED_SUFFIXES for each in PurePath(n).suffixes) for n in (old_name, new_name))
    if before != after and new.size != old.size:
        return False
    return new.time == old.time and (new.size == old.size >= SECTOR or has_distinctive_time(old))


def newer_database(item: Item, name: str) -> str | None:
    """Returns the file name of an SQLite database that restoring the protected `item` would harm, or else None.

    `name` is the item's file name. The result is DB if `name` is DB-wal, DB-shm or DB-journal, and the file DB was
    modified after the item's protected time. The item is then an outdated journal, and restoring it would undo the
    database's later changes.
    """
    database, is_journal = _JOURNAL.subn("", name)
    if is_journal and os.path.isfile(database) and os.stat(database).st_mtime_ns > (item.time or 0):
        return database
    return None


def why_not_an_edit(match: Match, scan: Scan, is_part_of_mass_change: Callable[[], bool]) -> str | None:
    """Returns None if an item that differs is a plausible edit, and otherwise the reason why it is not.

    The reason is worded to follow "the file", as in "has been emptied". It is the first of these that applies:

    - Another file seems to be this one, renamed and damaged.
    - The item is unreadable, missing or replaced, or has sectors that the disk cannot read.
    - It still has its protected time.
    - It has been emptied, or has turned to zeros wholly or at its end.
    - The sidecar has no time for it.
    - Most files have changed at once. The function `is_part_of_mass_change` tells that, and can be slow.
    - The sidecar records that the file was already seen damaged, or changed along with most files (`Item.is_suspect`).
    """
    item, name_of = match.item, scan.target.name_of
    if copy := damaged_copy(match, scan):
        return f"looks moved and damaged, since {name_of(copy)} has its modification time but different contents"
    if match.state == "failed":
        return "cannot be read"
    if match.state == "missing":
        if database := newer_database(item, name_of(item.path)):
            return f"is missing, but is a database journal, and restoring it would undo later changes to {database}"
        return "is missing"
    if match.state == "replaced":
        nearest = nearest_present(item.path, scan)
        assert nearest is not None
        # The scan follows a root that is a symbolic link, and records it as a file. So if a file was "replaced" by a
        # file at the same path, it has really become a link.
        kind = _KIND_NAMES[LINK if nearest.kind == item.kind == FILE and nearest.path == item.path else nearest.kind]
        if nearest.path == item.path:
            return f"is now {kind}"
        return f"is gone, since {name_of(nearest.path)} is now {kind}"
    assert match.current_path is not None
    if match.current_path in scan.bad_sectors:
        return f"has {scan.unreadable_bytes(match.current_path):,} bytes that the disk cannot read"
    if match.state == "damaged":
        return "differs from its protected version, although its modification time has not changed"
    if is_wiped(match, scan):
        present = scan.items[match.current_path]
        if not present.size:
            return "has been emptied"
        return "has been filled with zeros" if present.zeros == present.size else "now ends in a run of zeros"
    if item.time is None:
        return (
            "differs from its protected version, and its sidecar holds no modification time to tell an edit from damage"
        )
    if is_part_of_mass_change():
        return "has changed, which may be damage, since most of the other files have a new modification time too"
    if item.is_suspect:
        return "looked damaged at an earlier update, and has not been restored or accepted since"
    return None


def _has_new_zeros(old: Item, new: Item) -> bool:
    """Returns whether a file has gained enough zero bytes at its end to suggest a crash.

    `old` is the file as it was protected, and `new` is the file as it is now.
    """
    if new.zeros == new.size:
        return old.zeros < old.size
    if old.zeros >= _SMALLEST_BLOCK:
        # Formats such as tar pad their end with zeros, and the amount varies from one version of a file to the next. So
        # the zeros must have grown by a sector (4096 bytes), or by four sectors if the file's size has changed.
        return new.zeros - old.zeros >= (SECTOR if new.size == old.size else 4 * SECTOR)
    # The file must end in 512 zeros. If it has fewer bytes than that in its last sector, it is enough that those are
    # all zeros. In either case, it must have gained at least 16 zeros.
    last_block = min(_SMALLEST_BLOCK, max(_MIN_NEW_ZEROS, new.size % SECTOR or SECTOR))
    return new.zeros >= last_block and new.zeros >= old.zeros + _MIN_NEW_ZEROS
