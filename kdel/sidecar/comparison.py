"""Compares a file or folder with its sidecar, the small file from which it can be repaired.

The commands verify and repair act on this comparison, and so does an update: a run of protect that brings an existing
sidecar up to date. A `Comparison` scans the disk and holds a `Match` for each protected item, which says what has
become of it. It also words the messages about items that differ, and supplies a file's protected bytes. If no file on
the disk has those bytes, they are decoded from the sidecar and from what is left of all the files, which
`Concatenation` presents to the decoder as one string. The decoder searches that string for blocks of the protected data
by their hashes, and computes the blocks that it does not find from Reed-Solomon syndromes.

Terms:

item             a file, folder or symbolic link; it is listed if the sidecar has an entry for it
target, root     the root is the protected file or folder itself, and a `Target` is a root with its sidecar
path             an item's path relative to the root
name             a file name as the operating system takes it
protected bytes  the content that a file had when it was protected
protected data   the protected bytes of all files, concatenated in the sidecar's order
blank            the entry for a file that changed or was unreadable while the sidecar was made; it counts as zeros
replaced         said of an item if it, or a folder above it, has become another kind of item
selected         covered by the user's arguments, which may name only some files of a protected folder
plausible edit   a change that the user may have made on purpose: the file has a new modification time, and shows no
                 sign of a fault such as having been emptied (see `matching.why_not_an_edit`)
mass change      a change to most files at once, or to their modification times, as after a ransomware attack or a copy
                 (see `matching.is_mass_change`); it never counts as a plausible edit
kdel stream      a file that `kdel encode` wrote, which has error correction of its own
"""

import os
from bisect import bisect_left, bisect_right
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from itertools import accumulate
from posixpath import join
from typing import IO

from kdel.errors import REPORTED, DecodeError, E, FileDiffers
from kdel.io import quoted
from kdel.io.atomic import is_same_time
from kdel.io.chunks import CHUNK
from kdel.io.inputs import read_at
from kdel.sidecar import matching, streams
from kdel.sidecar.decoder import GONE, DamagedData, Hints, Recovery, TooDamaged
from kdel.sidecar.format import (
    BLANK,
    FILE,
    FOLDER,
    ROOT,
    SPECIAL,
    Item,
    StoredSidecar,
    hash_checked,
    lineage,
    load_sidecar,
    parent_of,
)
from kdel.sidecar.matching import Match, match_all, match_in_place
from kdel.sidecar.scanning import Scan, add_hashes, scan_target
from kdel.sidecar.streams import Content
from kdel.sidecar.targets import LOOKALIKE, OLD_SUFFIX, SIDECAR_SUFFIX, Options, Target, sidecar_name
from kdel.stream import STREAM_SUFFIX

_SMALL_FILE = 1 << 16
"""The size in bytes up to which `Reader` caches a whole file."""
_CACHE_SIZE = 1 << 25
"""The most bytes that the cache of a `Reader` may take."""
_CACHE_OVERHEAD = 256
"""The bytes that each cached file is assumed to take in addition to its content."""

_MOST_NAMED = 5
"""The most file names in the command that an error suggests for giving up the files that cannot be rebuilt.

If there are more such files, the suggested command names none of them, and accepts every change in the folder.
"""
MassChangeTest = Callable[[], bool]
"""A function that returns whether there is a mass change among the single files that a command works on.

A single file is one with a sidecar of its own. That sidecar lists no other file, so a comparison with it cannot see a
mass change by itself.
"""


class Reader:
    """A reader of the scanned files. It caches small files, because the decoder's search often rereads them."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._new_names = dict[str, str]()
        self._cache, self._cached_bytes = OrderedDict[str, bytes](), 0
        self._open: tuple[str, IO[bytes]] | None = None

    def follow(self, path: str, new_name: str) -> None:
        """Records that a repair has renamed the file or folder at `path` to `new_name`, so that it is read from there.

        A damaged file that was moved aside may still be needed to decode other files.
        """
        self._new_names[path] = new_name

    def name_of(self, path: str) -> str:
        """Returns the name under which the scanned item at `path` is found now, after any renaming by a repair."""
        for above in lineage(path) if self._new_names else ():
            if above in self._new_names:
                return self._new_names[above] + path[len(above) :]
        return self._scan.target.name_of(path)

    def chunks(self, path: str, size: int) -> Iterator[bytes]:
        """Yields the first `size` bytes of the file at `path`, in chunks."""
        for offset in range(0, size, CHUNK):
            yield self._read_from_disk(path, offset, min(CHUNK, size - offset))

    def read(self, path: str, offset: int, size: int) -> bytes:
        """Returns `size` bytes from `offset` of the file at `path`, or zeros if the file cannot be read.

        The zeros are safe: they act as further damage, and whatever is rebuilt is checked against its SHA-256.
        """
        whole = self._scan.items[path].size
        try:
            if whole > _SMALL_FILE:
                return self._read_from_disk(path, offset, size)
            if path not in self._cache:
                self._cache[path] = self._read_from_disk(path, 0, whole)
                self._cached_bytes += whole + _CACHE_OVERHEAD
                while self._cached_bytes > _CACHE_SIZE:
                    self._cached_bytes -= len(self._cache.popitem(last=False)[1]) + _CACHE_OVERHEAD
            return self._cache[path][offset : offset + size]
        except OSError:
            return bytes(size)

    def close(self) -> None:
        """Closes the file that was read last, which is otherwise kept open. Windows cannot replace an open file."""
        if self._open:
            self._open[1].close()
            self._open = None

    def _read_from_disk(self, path: str, offset: int, size: int) -> bytes:
        """Returns a piece of a file, with zeros for unreadable sectors. The file stays open for the next call."""
        if not self._open or self._open[0] != path:
            self.close()
            self._open = path, self._scan.open(path, self.name_of(path))
        return read_at(self._open[1], offset, size, self._scan.bad_sectors.get(path, set()))


class Concatenation:
    """What is left of the protected files, joined in their listed order: the damaged data that the decoder searches.

    A blank is represented by zeros. Any other file is represented by the first of these that exists:

    1. Its protected bytes, if some file on the disk has them.
    2. The current bytes of another file that may be this one, renamed and altered (`Match.similar_path`).
    3. Its own current bytes.
    4. No bytes at all.
    """

    def __init__(self, matches: Sequence[Match], scan: Scan, reader: Reader) -> None:
        self._reader = reader
        self._paths = list[str | None]()
        """For each listed file or blank that is not empty, the path of the file on the disk that represents it.

        The entry is None for a blank, and for a file that no regular file on the disk represents.
        """
        self._unavailable = list[int]()
        """The indices into `_paths` of the files whose protected bytes no file on the disk has."""
        self._gone = list[int]()
        """The indices into `_paths` of the files that contribute no bytes to the concatenation, because they are now
        missing, replaced, unreadable or empty.
        """
        self._protected_starts = [0]
        """For each entry of `_paths`, the file's byte offset in the protected data, and at the end the total size.

        `_starts` has the corresponding offsets in this concatenation.
        """
        sizes = list[int]()
        for match in (match for match in matches if match.item.size):
            path = next(
                (path for path in (match.source, match.similar_path, match.current_path) if path is not None), None
            )
            present = scan.items[path] if path is not None and scan.items[path].kind == FILE else None
            size = match.item.size if match.is_available else present.size if present else 0
            if not match.is_available:
                self._unavailable.append(len(sizes))
            if not size:
                self._gone.append(len(sizes))
            self._paths.append(path if present else None)
            self._protected_starts.append(self._protected_starts[-1] + match.item.size)
            sizes.append(size)
        self._starts = list(accumulate(sizes, initial=0))

    @property
    def damaged_data(self) -> DamagedData:
        return DamagedData(self._starts[-1], self._fetch)

    @property
    def hints(self) -> Hints:
        """Hints that shorten the decoder's search: where the blocks of intact files lie in the concatenation, and which
        ranges of its bits hold the remains of the other files.
        """
        spans = (range(8 * self._starts[number], 8 * self._starts[number + 1]) for number in self._unavailable)
        return Hints(self._position_of, [span for span in spans if span])

    def _position_of(self, offset: int, size: int) -> int | None:
        """Returns the bit position in the concatenation of the `size` bytes at `offset` of the protected data.

        That position is known only if the bytes lie wholly in intact files. If they overlap a file of which nothing is
        left, the result is GONE. If they overlap a file that differs, but of which something is left, the result is
        None, which tells the decoder to search for them.
        """
        first, stop = (
            bisect_right(self._protected_starts, offset) - 1,
            bisect_left(self._protected_starts, offset + size),
        )
        if bisect_left(self._gone, first) < bisect_left(self._gone, stop):
            return GONE
        if bisect_left(self._unavailable, first) < bisect_left(self._unavailable, stop):
            return None
        return 8 * (self._starts[first] + offset - self._protected_starts[first])

    def _fetch(self, offset: int, size: int) -> bytes:
        """Returns `size` bytes from `offset` of the concatenation, which may span several files."""
        pieces, stop, starts = [], offset + size, self._starts
        for number in range(bisect_right(starts, offset) - 1, bisect_left(starts, stop)):
            start, path = max(offset, starts[number]), self._paths[number]
            if length := min(stop, starts[number + 1]) - start:
                pieces.append(
                    bytes(length) if path is None else self._reader.read(path, start - starts[number], length)
                )
        return b"".join(pieces)


def read_stored(target: Target) -> StoredSidecar:
    """Reads and returns a target's sidecar. If it cannot be decoded, raises a DecodeError with advice for the user."""
    assert target.sidecar
    try:
        return load_sidecar(target.sidecar)
    except DecodeError as error:
        if not os.path.lexists(target.root):
            raise error.adding("the file that it protected is gone too, so the sidecar can be deleted") from None
        error = error.adding("if {} is undamaged, protect `force` writes a new one", target.root)
        if target.root.endswith(STREAM_SUFFIX):
            error = error.adding("without the sidecar, the stream would be checked by its own checksums alone")
        raise error from None


def other_versions(
    scan: Scan, paths: Collection[str], above: Iterable[tuple[str, str, Mapping[str, Item]]]
) -> Iterator[tuple[Item, str]]:
    """Yields what sidecars other than the target's record about the scanned files at `paths`.

    Each result is a sidecar's entry for a file, changed to have the file's path in the scan, and that sidecar's name.
    The sidecars are those inside the scanned folder, and those in `above`, which are given in the form that
    `EnclosingFolders.listings_above` yields.
    """
    for sidecar, root_path, items in above:
        for path in paths:
            if (item := items.get(join(root_path, path).rstrip("/"))) and item.kind == FILE:
                yield item._replace(path=path), sidecar
    covering = {each + SIDECAR_SUFFIX for path in paths for each in lineage(path)} if scan.sidecars else set()
    for sidecar_path in filter(covering.__contains__, scan.sidecars):
        for item in listed_items(sidecar := scan.target.name_of(sidecar_path)).values():
            path = join(sidecar_path.removesuffix(SIDECAR_SUFFIX), item.path).rstrip("/")
            if path in paths and item.kind == FILE:
                yield item._replace(path=path), sidecar


def listed_items(sidecar: str) -> dict[str, Item]:
    """Returns the items of the sidecar file `sidecar` by their paths, or no items if it cannot be read."""
    with suppress(*REPORTED):
        return {item.path: item for item in load_sidecar(sidecar).sidecar.listing.items}
    return {}


def known_damage(name: str, new: Item, old: Item, sidecar: str, is_update: bool) -> FileDiffers | None:
    """Returns an error if the file `name`, which is about to be protected as `new`, is a damaged form of `old`.

    `old` is what another `sidecar` records about the file. The file counts as damaged if its content differs, and it
    is empty or its modification time is the same. Otherwise the result is None.
    """
    has_old_time = old.time is not None and is_same_time(new.time or 0, old.time)
    if new.content == old.content or (new.size and not has_old_time):
        return None
    option = "`accept` with its name" if is_update else "`force`"  # in an update, `force` would accept other files too
    message = "{} shows that {} is damaged; " + option + " protects it as it is; to try a repair, run: {}"
    return FileDiffers.naming(message, sidecar, name, f"kdel repair --sidecar {quoted(sidecar)} {quoted(name)}")


def make_mass_change_test(targets: Sequence[Target], options: Options) -> MassChangeTest:
    """Returns a function that tells whether there is a mass change among the targets that are single protected files.

    A file counts as changed if both its content and its modification time differ from the protected ones. A missing
    file counts too if both `keep_edits` and `forget_missing` are set. The answer is computed at the first call and then
    cached, because computing it reads the sidecars of half of those targets or more, and every file with a new
    modification time. For an update it is computed at once, before any of the new times is recorded.
    """

    @cache
    def is_mass_change() -> bool:
        single_files = [each for each in targets if each.sidecar and not (each.selection or os.path.isdir(each.root))]
        changed = with_old_time = with_new_time = 0
        for target in single_files if len(single_files) > 1 else ():
            if 2 * with_old_time >= len(single_files):
                return False  # neither kind of mass change leaves half of the files untouched
            with suppress(*REPORTED):
                stored = read_stored(target)
                time = stored.sidecar.listing.items[0].time
                if not os.path.lexists(target.root):
                    changed += options.keep_edits and options.forget_missing
                elif time is not None and is_same_time(os.stat(target.root).st_mtime_ns, time):
                    with_old_time += 1
                else:
                    state = Comparison(target, stored, Options()).matches[0].state
                    changed += state == "changed"
                    with_new_time += state == "intact" and time is not None
        return matching.is_mass_change(len(single_files), changed, with_old_time + with_new_time, with_new_time)

    if options.update:
        is_mass_change()
    return is_mass_change


class Comparison:
    """The comparison of a target with its sidecar: which items differ, how they differ, and their protected bytes.

    It changes nothing on the disk. If the user selected only parts of a folder, at first only those are read. The other
    files are compared too if a selected item differs or may have been moved from elsewhere, or if this is an update.
    """

    def __init__(
        self,
        target: Target,
        stored: StoredSidecar,
        options: Options,
        mass_change_test: MassChangeTest = lambda: False,
        scan: Scan | None = None,
    ) -> None:
        """Compares the target with its sidecar `stored`. The disk is scanned unless an existing `scan` is given.

        `mass_change_test` is used only if the sidecar protects a single file.
        """
        assert target.sidecar
        self.target, self.stored, self.options, self._mass_change_test = target, stored, options, mass_change_test
        self.listing = stored.sidecar.listing
        self.listed = {item.path: item for item in self.listing.items}
        exclusions = (*self.listing.exclusions, *options.exclude)
        self.scan = scan or scan_target(target, target.sidecar, exclusions, self.listed, self.listing.is_folder)
        self.reader = Reader(self.scan)
        self.matches = list[Match]()
        """A match for each protected item, in the sidecar's order. If `_is_selection_only` is true, the other files
        were not read, and only the selected items have a match.
        """
        self._is_selection_only = False
        if target.selection and not options.update:
            selected = [item for item in self.listing.items if target.selects(item.path)]
            self.matches = match_in_place(selected, self.scan, self._hash)
            # A selected file that is not listed may be a listed one that has moved.
            may_have_moved = (
                self.listed.keys() - self.scan.items.keys() and target.selection.keys() - self.listed.keys()
            )
            self._is_selection_only = not (may_have_moved or any(match.differs for match in self.matches))
        if not self._is_selection_only:
            self.matches = match_all(self.listed, self.scan, self._hash)
        root = self.matches[0] if self.matches else None
        if root and root.differs and root.item.path == ROOT and not target.is_named and os.path.islink(target.root):
            # The root differs, and is a symbolic link that the user did not name, so it may lead to an unrelated file.
            # Mark it as replaced. A repair then does not write through the link, and an update does not accept that
            # file's content as a plausible edit.
            self.matches[0] = root._replace(state="replaced")

    def _hash(self, paths: Sequence[str]) -> None:
        """Stores in the scan the SHA-256 of each file at `paths` that has none yet, and shows the progress."""
        with self.options.progress(self.target.root) as update:
            jobs = self.options.jobs_for(sum(self.scan.items[path].size for path in paths))
            add_hashes(self.scan, paths, self.listed, jobs, update)

    def reported(self) -> Iterator[Match]:
        """Yields the matches of the selected items that get a row in the command's output.

        Every file and link gets one, and no blank does. A folder gets a row only if it was empty when protected and is
        now missing or replaced. The loss of any other folder shows in the rows of its contents.
        """
        parents = {parent_of(path) for path in self.listed if path != ROOT}
        for match in self.matches:
            is_silent = match.item.kind == FOLDER and (not match.differs or match.item.path in parents)
            if not is_silent and match.state != "blank" and self.selects(match):
                yield match

    def selects(self, match: Match) -> bool:
        """Returns whether the user's arguments cover the item, by its protected path or by the path that it has now."""
        return self.target.selects(match.item.path) or (
            match.current_path is not None and self.target.selects(match.current_path)
        )

    def new_items(self) -> Iterator[Item]:
        """Yields the selected files and links on the disk that the sidecar does not protect.

        Their paths are not listed, or are listed only as blanks. A protected item that has moved to a new path is not
        new.
        """
        moved_to = {match.current_path for match in self.matches if match.current_path != match.item.path}
        for path, item in self.scan.items.items():
            is_new = (path not in self.listed or self.listed[path].kind == BLANK) and path not in moved_to
            if is_new and path != LOOKALIKE and item.kind not in (FOLDER, SPECIAL) and self.target.selects(path):
                yield item

    def name_of(self, match: Match) -> str:
        """Returns the name that an item had when it was protected, even if it has moved since."""
        return self.target.moved_from or self.target.name_of(match.item.path)

    def new_name_of(self, match: Match) -> str | None:
        """Returns the current name of an item that has moved, or None if it has not moved."""
        has_moved = match.current_path not in (None, match.item.path) or self.target.moved_from
        return self.target.name_of(match.current_path or ROOT) if has_moved else None

    def has_new_time(self, match: Match) -> bool | None:
        """Returns whether a file's modification time differs from the protected one, other than by being rounded down
        by a file system.

        Returns None if the item is not a file, is missing or unreadable, or has no time in the sidecar.
        """
        if match.current_path is None or match.item.kind != FILE or match.item.time is None:
            return None
        return not is_same_time(self.scan.items[match.current_path].time or 0, match.item.time)

    def why_not_an_edit(self, match: Match) -> str | None:
        """Returns None if an item that differs is a plausible edit, and otherwise the reason why it is not.

        The reason is worded to follow "the file", as in "has been emptied".
        """
        return matching.why_not_an_edit(match, self.scan, lambda: self.is_mass_change)

    def is_intended(self, match: Match) -> bool:
        """Returns whether the user's options say that the change to an item that differs was made on purpose.

        The option `keep_edits` says so for plausible edits. The option `forget_missing` says so for missing and
        replaced items, with two exceptions:

        - Another file seems to be this one, renamed and damaged.
        - `keep_edits` is set too, and either there is a mass change now, or an earlier update found the item damaged or
          part of a mass change (`Item.is_suspect`). Ransomware often renames the files that it encrypts, which makes
          them look deleted.
        """
        if match.state in ("missing", "replaced"):
            is_suspect = self.options.keep_edits and (match.item.is_suspect or self.is_mass_change)
            return self.options.forget_missing and not (is_suspect or matching.damaged_copy(match, self.scan))
        return self.options.keep_edits and self.why_not_an_edit(match) is None

    def check_not_all_missing(self) -> None:
        """Raises DecodeError if `forget_missing` is set and every non-empty file of a protected folder is missing.

        That is how an unmounted disk looks, and accepting it would drop the protection of the whole folder. The check
        is skipped if the user selected only parts of the folder.
        """
        if self.options.forget_missing and self.listing.is_folder and not self.target.selection:
            states = {match.state for match in self.matches if match.item.size and match.state != "blank"}
            if states == {"missing"}:
                message = (
                    "all the data is missing, as on a disk that is not mounted; "
                    "if it is really gone, protect `force` replaces the sidecar with a new one"
                )
                raise DecodeError.naming(message)

    @cached_property
    def is_mass_change(self) -> bool:
        """Whether there is a mass change among the folder's files, or for a single file, among the command's files.

        In a folder, a file counts as changed if both its content and its modification time differ. Missing files count
        too if both `keep_edits` and `forget_missing` are set, because ransomware often renames what it encrypts. For a
        single file, the answer comes from the slow `MassChangeTest`.
        """
        if not self.listing.is_folder:
            return self._mass_change_test()
        files = [match for match in self.matches if match.item.kind == FILE]
        states = Counter(match.state for match in files)
        missing = states["missing"] if self.options.keep_edits and self.options.forget_missing else 0
        are_times_new = [bool(self.has_new_time(match)) for match in files if match.state in ("intact", "moved")]
        return matching.is_mass_change(len(files), states["changed"] + missing, len(are_times_new), sum(are_times_new))

    def difference(self, match: Match) -> str:
        """Returns a clause for a message that says how an item differs, such as "the file has been emptied"."""
        noun = "file" if match.item.kind == FILE else "folder" if match.item.kind == FOLDER else "link"
        new_name = self.new_name_of(match)
        subject = f"the {noun}, which has moved to {new_name}," if new_name else f"the {noun}"
        return f"{subject} {self.why_not_an_edit(match) or 'has changed since it was protected'}"

    def differs_error(self, match: Match) -> FileDiffers:
        """Returns the error for an item that differs. Its message has one command to restore it and one to accept it.

        The command to restore is left out if the item is a missing SQLite journal whose database is newer than the
        journal was, because restoring the journal would undo the database's later changes. The command to accept is
        left out if the sidecar is NAME.kfix.old, the copy of an earlier sidecar.
        """
        name, sidecar = quoted(self.name_of(match)), quoted(self.target.sidecar or "")
        if match.state == "missing" and matching.newer_database(match.item, self.name_of(match)):
            return self._with_advice_to_accept(FileDiffers(self.difference(match)), match)
        if match.similar_path == LOOKALIKE:
            restore = f"kdel repair --sidecar {sidecar} {quoted(self.target.name_of(LOOKALIKE))} -o {name}"
        elif self._is_found_by_name(match):
            restore = f"kdel repair {name}"
        elif self.target.has_usual_sidecar or self._is_previous_sidecar:
            restore = f"kdel repair --sidecar {sidecar} {name}"
        else:
            whole = f"--undo-edits {quoted(self.target.root)}"
            restore = f"kdel repair --sidecar {sidecar} {name if self.target.names_file(match.item.path) else whole}"
        return self._with_advice_to_accept(
            FileDiffers(f"{self.difference(match)}; to restore it, run: {restore}"), match
        )

    def _with_advice_to_accept(self, error: E, match: Match, together: Sequence[Match] = ()) -> E:
        """Returns `error` with advice appended on how to make the item's current state the protected one.

        For a missing item or a plausible edit, the advice may begin with a remark on `forget_missing` or `keep_edits`,
        the options that accept such changes. It ends with a command that accepts this item's change.

        `together` is empty, or has all the files that cannot be rebuilt, and the command then names those instead. If
        they are more than `_MOST_NAMED`, it names none, and accepts every change in the folder.

        If the sidecar is NAME.kfix.old, `error` is returned unchanged. That is the copy of an earlier sidecar, and
        updating it would drop the earlier versions that it is kept for.
        """
        if self._is_previous_sidecar:
            return error
        if match.state == "missing" and not matching.damaged_copy(match, self.scan):
            if not self.options.forget_missing:
                error = error.adding("`forget_missing` allows deletions")
            elif self.options.keep_edits and self.is_mass_change:
                error = error.adding(
                    "with `keep_edits`, no deletion is accepted if most files are gone or have new modification times"
                )
            elif self.options.keep_edits:
                error = error.adding("the file looked damaged at an earlier update, so its deletion is not accepted")
        elif match.state == "changed" and not self.why_not_an_edit(match):
            error = error.adding("`keep_edits` allows edits")
        is_many = len(together) > _MOST_NAMED
        names = dict.fromkeys(map(self._name_in_advice, () if is_many else together or [match]))
        accepted = " ".join(f"--accept {quoted(name)}" for name in names)
        command = f"kdel protect --update {accepted or '-f'}"
        if not self.target.has_usual_sidecar:
            command += f" -o {quoted(self.target.sidecar or '')} {quoted(self.target.root)}"
        elif is_many or not self._is_found_by_name(match):
            command += f" {quoted(self.target.root)}"
        if is_many:
            return error.adding("once all else is repaired, to give up the lost files, run: {}", command)
        purpose = "to give up all the lost files" if len(together) > 1 else "to accept just this change"
        return error.adding(purpose + ", run: {}", command)

    def _name_in_advice(self, match: Match) -> str:
        """Returns the name by which a suggested command refers to an item.

        If a folder above the item was replaced, this is the name of that folder. The item's own name might lead out of
        the protected folder, through a symbolic link that has taken the folder's place.
        """
        if match.state != "replaced" or match.current_path is not None:
            return self.name_of(match)
        replacement = matching.nearest_present(match.item.path, self.scan)
        assert replacement is not None
        return self.target.name_of(replacement.path)

    @property
    def _is_previous_sidecar(self) -> bool:
        """Whether the sidecar's name is the root's name plus .kfix.old.

        The command protect keeps a replaced sidecar under that name, so that earlier versions can still be restored.
        """
        return self.target.sidecar == sidecar_name(self.target.root) + OLD_SUFFIX

    @cached_property
    def _lost_files(self) -> list[Match]:
        """The matches of the files whose protected bytes are in no file on the disk, and cannot be decoded either.

        All files of the sidecar count, whether or not they are selected, except those that cannot be read just now.
        """
        lost = []
        for match in self.matches:
            if match.state != "failed" and (start := self._offsets.get(match.item.path)) is not None:
                try:
                    self._recovery.read(start, start + match.item.size)
                except DecodeError:
                    lost.append(match)
        return lost

    def _is_found_by_name(self, match: Match) -> bool:
        """Returns whether a command that is given only the item's name would use this sidecar.

        It would not if the sidecar's name is other than the root's name plus .kfix. Nor would it if it found a nearer
        sidecar first: one of the item itself, or of a folder between the item and the root.
        """
        nearer = (self.target.name_of(above) + SIDECAR_SUFFIX for above in lineage(match.item.path) if above != ROOT)
        return self.target.has_usual_sidecar and not any(map(os.path.isfile, nearer))

    @cached_property
    def margin(self) -> int | None:
        """The number of further errors that the sidecar is guaranteed to repair, on top of the files' present damage.

        An error is one deleted, inserted or changed bit or byte. If no file has to be decoded, this is the sidecar's
        full capacity. Otherwise it is what decoding leaves unused, or 0 if decoding fails. A file that the user changed
        on purpose uses up capacity just as a damaged one does.

        It is None if the sidecar stores the whole data instead of syndromes, so that there is no limit. It is also None
        if only the selected files were compared, so that the damage to the others is unknown.
        """
        if self._is_selection_only:
            return None
        if all(match.is_available for match in self.matches):
            return self.stored.sidecar.shape.edits
        margin = self._recovery.margin
        return None if margin is None else max(0, margin)

    def original(self, match: Match) -> Content:
        """Returns a function that yields a file's protected bytes, or raises DecodeError if they cannot be recovered.

        The bytes are copied from a file on the disk that has them, or else decoded with the sidecar, or as a last
        resort obtained by `_original_by_reencoding`. They are checked against their SHA-256 only after the last chunk,
        so iterating can raise DecodeError too.
        """
        item, source = match.item, match.source
        if source is not None or not item.size:
            return self._hash_checked(lambda: self.reader.chunks(source or ROOT, item.size), item)
        start = self._offsets[item.path]
        try:
            self._recovery.read(start, start + item.size)  # raises at once if any of these bytes are lost
        except DecodeError as error:
            return self._original_by_reencoding(match, error)
        finally:
            self.reader.close()
        return self._hash_checked(lambda: self._recovery.read(start, start + item.size), item)

    def verified_original(self, match: Match) -> Content:
        """Returns `original(match)`, after running through its bytes once, so that a wrong SHA-256 raises DecodeError
        now.

        For an item that is not a file, the returned function yields nothing.
        """
        content = self.original(match) if match.item.kind == FILE else lambda: iter(())
        deque(content(), 0)
        return content

    def _hash_checked(self, content: Content, item: Item) -> Content:
        """Returns `content` wrapped so that it checks the item's SHA-256 at its end, and then closes the reader."""

        def chunks() -> Iterator[bytes]:
            try:
                yield from hash_checked(content(), item.content)
            finally:
                self.reader.close()

        return chunks

    def _original_by_reencoding(self, match: Match, error: DecodeError) -> Content:
        """Returns a function that yields a file's protected bytes, by decoding the file as a kdel stream and
        re-encoding it.

        This is the fallback when the sidecar's decoder has failed with `error`: a stream's own error correction can
        undo damage that is too scattered for the sidecar. It works only if the file is a stream, decodes completely,
        and has the protected SHA-256 once it is encoded again. If not, this raises a DecodeError that tells the user
        why the file cannot be restored.
        """
        cause, current_path = str(error), match.current_path
        if self.listing.is_folder:
            cause = "more of the folder is missing or changed than its sidecar can rebuild"
            if len(self._lost_files) > 1:
                cause += ", though putting some of the lost files back from a backup may make the others repairable"
        elif isinstance(error.fault, TooDamaged) and not (
            current_path is not None and self.scan.items[current_path].size
        ):
            cause = "its sidecar is too small to rebuild the whole file"
        if (
            current_path is not None
            and self.scan.items[current_path].kind == FILE
            and streams.is_stream_file(self.reader.name_of(current_path))
        ):
            statistics = streams.examine_file(name := self.reader.name_of(current_path), self.options).statistics
            if not (statistics.loss or statistics.junk):
                clean_content = self._hash_checked(streams.reencoded(name, statistics.starts or ()), match.item)
                with suppress(DecodeError):
                    deque(clean_content(), 0)
                    return clean_content
                cause += (
                    "; the file is a kdel stream that decodes, but encoding it again does not give what was protected"
                )
        lost = DecodeError(f"{self.difference(match)}, and cannot be restored: {cause}", error.fault)
        # An update fails while any file is lost and not accepted, so the advice must name them all.
        raise self._with_advice_to_accept(lost, match, self._lost_files) from error

    @cached_property
    def _offsets(self) -> dict[str, int]:
        """The byte offset in the protected data of each non-empty file whose protected bytes no file on the disk has.

        These are the files that have to be decoded. The keys are their listed paths.
        """
        offsets, offset = dict[str, int](), 0
        for match in self.matches:
            if not match.is_available:
                offsets[match.item.path] = offset
            offset += match.item.size
        return offsets

    @cached_property
    def _recovery(self) -> Recovery:
        """The decoder, after it has searched the `Concatenation` of all files. The protected data can be read from it.

        The search runs when this property is first used.
        """
        shape, key, code, _ = self.stored.sidecar
        whole = Concatenation(self.matches, self.scan, self.reader)
        damaged = whole.damaged_data
        hints = whole.hints if self.listing.is_folder else None
        with self.options.progress(self.target.root) as update:
            is_searching = True

            def fetch(offset: int, size: int) -> bytes:
                if is_searching:
                    update(offset / damaged.size)
                return damaged.fetch(offset, size)

            try:
                return Recovery(damaged._replace(fetch=fetch), shape, key, code, hints)
            finally:
                is_searching = False  # the recovery is read from later too, when the progress bar has gone
                self.reader.close()
