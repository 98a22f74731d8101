"""Decides whether a change is a plausible edit, and says in words how a file differs.

kdel cannot know what a file's owner intended. These rules apply only where the user has said that files are edited.
"""

import os
import re
from collections.abc import Callable

from kdel.sidecar.listing import FILE, FOLDER, LINK, SPECIAL, Item, lineage
from kdel.sidecar.matching import Match, has_telling_time
from kdel.sidecar.scanning import Scan
from kdel.system.sectors import SECTOR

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
