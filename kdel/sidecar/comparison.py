"""The one comparison of a file or folder with its sidecar, which protect, verify and repair all act on.

What is left of the protected files, end to end: the one damaged string on which the decoder works.
"""

import os
from bisect import bisect_left, bisect_right
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from itertools import accumulate
from typing import IO

from kdel.errors import REPORTED, DecodeError, E, FileDiffers
from kdel.io.atomic import is_same_time
from kdel.io.chunks import CHUNK
from kdel.io.inputs import read_at
from kdel.sidecar import matching, streams
from kdel.sidecar.decoder import GONE, Recovery, Subject, TooDamaged, Whereabouts
from kdel.sidecar.format import (
    BLANK,
    FILE,
    FOLDER,
    ROOT,
    SPECIAL,
    Item,
    StoredSidecar,
    checked,
    lineage,
    load_sidecar,
    parent_of,
)
from kdel.sidecar.matching import Match, match_all, match_in_place
from kdel.sidecar.scanning import Scan, add_hashes, scan
from kdel.sidecar.streams import Content
from kdel.sidecar.targets import SIDECAR_SUFFIX, Options, Target, quoted
from kdel.stream import STREAM_SUFFIX

_SMALL_FILE = 1 << 16
_CACHE_SIZE = 1 << 25
_CACHE_OVERHEAD = 256


class Reader:
    """Reads pieces of the scanned files. The search returns to the same small files often, so those are cached."""

    def __init__(self, now: Scan) -> None:
        self._now = now
        self._new_names = dict[str, str]()
        self._cache, self._cached_bytes = OrderedDict[str, bytes](), 0
        self._open: tuple[str, IO[bytes]] | None = None

    def follow(self, path: str, new_name: str) -> None:
        """Records that a repair has given a file or folder another name, under which its bytes are still needed."""
        self._new_names[path] = new_name

    def name_of(self, path: str) -> str:
        for above in lineage(path) if self._new_names else ():
            if above in self._new_names:
                return self._new_names[above] + path[len(above) :]
        return self._now.target.name_of(path)

    def chunks(self, path: str, size: int) -> Iterator[bytes]:
        """Yields the first `size` bytes of a file."""
        for offset in range(0, size, CHUNK):
            yield self._read_from_disk(path, offset, min(CHUNK, size - offset))

    def read(self, path: str, offset: int, size: int) -> bytes:
        """Returns a piece of a file. If the file cannot be read the piece is zeros, which no hash will accept."""
        whole = self._now.items[path].size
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
        """Closes the file that was read last. Windows does not replace a file that is open."""
        if self._open:
            self._open[1].close()
            self._open = None

    def _read_from_disk(self, path: str, offset: int, size: int) -> bytes:
        if not self._open or self._open[0] != path:
            self.close()
            self._open = path, self._now.open(path, self.name_of(path))
        return read_at(self._open[1], offset, size, self._now.bad_sectors.get(path, set()))


class Concatenation:
    """Has each file in its listed place: with its protected bytes if some file has them, and otherwise as it is now."""

    def __init__(self, matches: Sequence[Match], now: Scan, reader: Reader) -> None:
        self._reader, self._paths, sizes = reader, list[str | None](), list[int]()
        self._unknown, self._gone = list[int](), list[int]()
        """The numbers of the files whose protected bytes are not at hand, and of those of which nothing is left."""
        self._old_starts = [0]
        """The offset of each file in the protected data. `_starts` has its offset in the concatenation."""
        for match in (match for match in matches if match.item.size):
            path = next((path for path in (match.source, match.relative, match.place) if path is not None), None)
            present = now.items[path] if path is not None and now.items[path].kind == FILE else None
            size = match.item.size if match.is_known else present.size if present else 0
            self._unknown += [len(sizes)] * (not match.is_known)
            self._gone += [len(sizes)] * (not size)
            self._paths.append(path if present else None)
            self._old_starts.append(self._old_starts[-1] + match.item.size)
            sizes.append(size)
        self._starts = list(accumulate(sizes, initial=0))

    @property
    def subject(self) -> Subject:
        return Subject(self._starts[-1], self._fetch)

    @property
    def whereabouts(self) -> Whereabouts:
        spans = (range(8 * self._starts[number], 8 * self._starts[number + 1]) for number in self._unknown)
        return Whereabouts(self._place_of, [span for span in spans if span])

    def _place_of(self, offset: int, size: int) -> int | None:
        first, stop = bisect_right(self._old_starts, offset) - 1, bisect_left(self._old_starts, offset + size)
        if bisect_left(self._gone, first) < bisect_left(self._gone, stop):
            return GONE
        if bisect_left(self._unknown, first) < bisect_left(self._unknown, stop):
            return None
        return 8 * (self._starts[first] + offset - self._old_starts[first])

    def _fetch(self, offset: int, size: int) -> bytes:
        pieces, stop, starts = [], offset + size, self._starts
        for number in range(bisect_right(starts, offset) - 1, bisect_left(starts, stop)):
            start, path = max(offset, starts[number]), self._paths[number]
            if length := min(stop, starts[number + 1]) - start:
                pieces.append(
                    bytes(length) if path is None else self._reader.read(path, start - starts[number], length)
                )
        return b"".join(pieces)


Census = Callable[[], bool]
"""Returns whether most of the files of a call that have sidecars of their own have changed at once."""


def read_stored(target: Target) -> StoredSidecar:
    """Reads a target's sidecar. If it is damaged beyond repair, the DecodeError says what can be done."""
    assert target.sidecar
    try:
        return load_sidecar(target.sidecar)
    except DecodeError as error:
        if not os.path.lexists(target.root):
            raise error.adding("its file is gone too, so it can be deleted") from None
        error = error.adding("if {} is sound, protect `force` writes a new one", target.root)
        if target.root.endswith(STREAM_SUFFIX):
            error = error.adding("without the sidecar, the stream is judged by its own code")
        raise error from None


def census_of(targets: Sequence[Target], options: Options) -> Census:
    """Returns a census that is taken at its first use, since it reads every sidecar and each file with a new time."""

    @cache
    def is_mass_change() -> bool:
        singles = [each for each in targets if each.sidecar and not (each.selection or os.path.isdir(each.root))]
        changed = 0
        for target in singles if len(singles) >= matching.FEWEST_IN_MASS_CHANGE else ():
            with suppress(*REPORTED):
                stored = read_stored(target)
                if not os.path.lexists(target.root):
                    changed += options.forget_missing
                elif stored.sidecar.listing.items[0].time != os.stat(target.root).st_mtime_ns:
                    changed += Comparison(target, stored, Options()).matches[0].state == "changed"
        return matching.is_mass_change(changed, len(singles))

    return is_mass_change


class Comparison:
    """Says which protected items differ and how, and supplies their protected bytes. It changes nothing on the disk.

    If only parts of a folder are selected and those are intact, the other files are not read, unless `options.update`.
    """

    def __init__(
        self, target: Target, stored: StoredSidecar, options: Options, census: Census = bool, now: Scan | None = None
    ) -> None:
        assert target.sidecar
        self.target, self.stored, self.options, self._census = target, stored, options, census
        self.listing = stored.sidecar.listing
        self.listed = {item.path: item for item in self.listing.items}
        exclusions = (*self.listing.exclusions, *options.exclude)
        self.now = now or scan(target, target.sidecar, exclusions, self.listed, self.listing.is_folder)
        self.reader = Reader(self.now)
        self.matches, self._is_partial = list[Match](), False
        if target.selection and not options.update:
            selected = [item for item in self.listing.items if target.selects(item.path)]
            self.matches = match_in_place(selected, self.now, self._hash)
            # A selected file that is not listed may be a listed one that has moved.
            may_have_moved = self.listed.keys() - self.now.items.keys() and target.selection.keys() - self.listed.keys()
            self._is_partial = not (may_have_moved or any(match.differs for match in self.matches))
        if not self._is_partial:
            self.matches = match_all(self.listed, self.now, self._hash)
        root = self.matches[0] if self.matches else None
        if root and root.differs and root.item.path == ROOT and not target.is_named and os.path.islink(target.root):
            # A link that a search has met may lead anywhere, so nothing is written through it or taken in from it.
            self.matches[0] = root._replace(state="replaced")

    def _hash(self, paths: Sequence[str]) -> None:
        with self.options.progress(self.target.root) as update:
            jobs = self.options.jobs_for(sum(self.now.items[path].size for path in paths))
            add_hashes(self.now, paths, self.listed, jobs, update)

    def reported(self) -> Iterator[Match]:
        """Yields the selected matches that get a row. A folder gets one only if it was empty and is now gone."""
        parents = {parent_of(path) for path in self.listed if path != ROOT}
        for match in self.matches:
            is_silent = match.item.kind == FOLDER and (not match.differs or match.item.path in parents)
            if not is_silent and match.state != "blank" and self.selects(match):
                yield match

    def selects(self, match: Match) -> bool:
        """Returns whether the user has named the item, under its protected name or under the one that it has now."""
        return self.target.selects(match.item.path) or (match.place is not None and self.target.selects(match.place))

    def new_items(self) -> Iterator[Item]:
        """Yields the selected files and links that are not protected."""
        moved_to = {match.place for match in self.matches if match.place != match.item.path}
        for path, item in self.now.items.items():
            is_new = (path not in self.listed or self.listed[path].kind == BLANK) and path not in moved_to
            if is_new and item.kind not in (FOLDER, SPECIAL) and self.target.selects(path):
                yield item

    def name_of(self, match: Match) -> str:
        """Returns the name under which an item was protected."""
        return self.target.moved_from or self.target.name_of(match.item.path)

    def new_name_of(self, match: Match) -> str | None:
        """Returns the name of an item that has moved."""
        has_moved = match.place not in (None, match.item.path) or self.target.moved_from
        return self.target.name_of(match.place or ROOT) if has_moved else None

    def has_new_time(self, match: Match) -> bool | None:
        """Returns None unless the item is a file that has a time both in the list and on the disk."""
        if match.place is None or match.item.kind != FILE or match.item.time is None:
            return None
        return not is_same_time(self.now.items[match.place].time or 0, match.item.time)

    def objection(self, match: Match) -> str | None:
        """Returns what speaks against taking the item's difference for an edit, or None if it is a plausible one."""
        return matching.objection(match, self.now, lambda: self.is_mass_change)

    def is_meant(self, match: Match) -> bool:
        """Returns whether the user's flags declare a difference to be intended."""
        if match.state in ("missing", "replaced"):
            is_suspect = self.options.keep_edits and (match.item.in_mass_change or self.is_mass_change)
            return self.options.forget_missing and not (is_suspect or matching.damaged_copy(match, self.now))
        return self.options.keep_edits and self.objection(match) is None

    def check_not_all_missing(self) -> None:
        """Raises DecodeError if `forget_missing` would give up a whole folder, as it would on an unmounted disk."""
        if self.options.forget_missing and self.listing.is_folder and not self.target.selection:
            states = {match.state for match in self.matches if match.item.size and match.state != "blank"}
            if states == {"missing"}:
                message = "all the data is missing, as on a disk that is not mounted; protect `force` starts afresh"
                raise DecodeError.naming(message)

    @cached_property
    def is_mass_change(self) -> bool:
        """Ransomware often renames what it encrypts. So if both would be taken in, deletions count along with edits."""
        if not self.listing.is_folder:
            return self.options.keep_edits and self._census()
        states = [match.state for match in self.matches if match.item.kind == FILE]
        missing = states.count("missing") * (self.options.keep_edits and self.options.forget_missing)
        return matching.is_mass_change(states.count("changed") + missing, len(states))

    def difference(self, match: Match) -> str:
        """Returns a sentence that says how an item differs."""
        noun = "file" if match.item.kind == FILE else "folder" if match.item.kind == FOLDER else "link"
        new_name = self.new_name_of(match)
        subject = f"the {noun}, which has moved to {new_name}," if new_name else f"the {noun}"
        return f"{subject} {self.objection(match) or 'has changed since it was protected'}"

    def differs_error(self, match: Match) -> FileDiffers:
        """Returns the error for an item that differs, with the commands that restore it and that accept it."""
        name, sidecar = quoted(self.name_of(match)), quoted(self.target.sidecar or "")
        if match.state == "missing" and matching.newer_database(match.item, self.name_of(match)):
            return self._with_ways_to_accept(FileDiffers(self.difference(match)), match)
        if self._is_found_by_name(match):
            restore = f"kdel repair {name}"
        elif self.target.has_usual_sidecar:
            restore = f"kdel repair --sidecar {sidecar} {name}"
        else:
            whole = f"--undo-edits {quoted(self.target.root)}"
            restore = f"kdel repair --sidecar {sidecar} {name if self.target.names_file(match.item.path) else whole}"
        return self._with_ways_to_accept(FileDiffers(f"{self.difference(match)}; to restore it, run: {restore}"), match)

    def _with_ways_to_accept(self, error: E, match: Match) -> E:
        if match.state == "missing" and self.options.forget_missing and not matching.damaged_copy(match, self.now):
            error = error.adding("most files have changed or gone at once, which `keep_edits` does not take in")
        elif match.state == "missing" and not matching.damaged_copy(match, self.now):
            error = error.adding("`forget_missing` allows deletions")
        elif match.state == "changed" and not self.objection(match):
            error = error.adding("`keep_edits` allows edits")
        command = f"kdel protect --update --accept {quoted(self.name_of(match))}"
        if not self.target.has_usual_sidecar:
            command += f" -o {quoted(self.target.sidecar or '')} {quoted(self.target.root)}"
        elif not self._is_found_by_name(match):
            command += f" {quoted(self.target.root)}"
        return error.adding("to accept just this change, run: {}", command)

    def _is_found_by_name(self, match: Match) -> bool:
        """Returns whether the item's name alone leads to this sidecar, and not to a nearer one."""
        nearer = (self.target.name_of(above) + SIDECAR_SUFFIX for above in lineage(match.item.path) if above != ROOT)
        return self.target.has_usual_sidecar and not any(map(os.path.isfile, nearer))

    @cached_property
    def margin(self) -> int | None:
        """The edits that the sidecar has to spare. Whatever differs uses up some, an edit as much as damage."""
        if self._is_partial:
            return None
        if all(match.is_known for match in self.matches):
            return self.stored.sidecar.shape.edits
        return self._recovery.margin and max(0, self._recovery.margin)

    def original(self, match: Match) -> Content:
        """Returns the protected bytes of a file, or raises DecodeError if they cannot be had."""
        item, source = match.item, match.source
        if source is not None or not item.size:
            return self._checked(lambda: self.reader.chunks(source or ROOT, item.size), item)
        start = self._offsets[item.path]
        try:
            self._recovery.read(start, start + item.size)
        except DecodeError as error:
            return self._from_own_code(match, error)
        finally:
            self.reader.close()
        return self._checked(lambda: self._recovery.read(start, start + item.size), item)

    def verified_original(self, match: Match) -> Content:
        """Like `original`, but the bytes are first rebuilt once and held against their hash."""
        content = self.original(match) if match.item.kind == FILE else lambda: iter(())
        deque(content(), 0)
        return content

    def _checked(self, content: Content, item: Item) -> Content:
        def chunks() -> Iterator[bytes]:
            try:
                yield from checked(content(), item.content)
            finally:
                self.reader.close()

        return chunks

    def _from_own_code(self, match: Match, error: DecodeError) -> Content:
        """A stream can undo damage that is too scattered for the sidecar, whose hash must still approve the result."""
        cause, place = str(error), match.place
        if self.listing.is_folder:
            cause = "the folder has lost or changed more than its sidecar can make up for"
        elif isinstance(error.fault, TooDamaged) and not (place is not None and self.now.items[place].size):
            cause = "its sidecar holds too little to rebuild a whole file"
        if (
            place is not None
            and self.now.items[place].kind == FILE
            and streams.is_stream_file(self.reader.name_of(place))
        ):
            statistics = streams.examine_file(name := self.reader.name_of(place), self.options).statistics
            if not (statistics.loss or statistics.junk):
                afresh = self._checked(streams.written_afresh(name, statistics.starts or ()), match.item)
                with suppress(DecodeError):
                    deque(afresh(), 0)
                    return afresh
                cause += "; as a stream the file decodes, but written afresh it is not what was protected"
        lost = DecodeError(f"{self.difference(match)}, and cannot be restored: {cause}", error.fault)
        raise self._with_ways_to_accept(lost, match) from error

    @cached_property
    def _offsets(self) -> dict[str, int]:
        """The offset in the protected data of each file whose bytes are not at hand."""
        offsets, offset = dict[str, int](), 0
        for match in self.matches:
            if not match.is_known:
                offsets[match.item.path] = offset
            offset += match.item.size
        return offsets

    @cached_property
    def _recovery(self) -> Recovery:
        shape, key, code, _ = self.stored.sidecar
        whole = Concatenation(self.matches, self.now, self.reader)
        subject, known = whole.subject, whole.whereabouts if self.listing.is_folder else None
        with self.options.progress(self.target.root) as update:
            report = [update]

            def fetch(offset: int, size: int) -> bytes:
                report[0](offset / subject.size)
                return subject.fetch(offset, size)

            try:
                return Recovery(subject._replace(fetch=fetch), shape, key, code, known)
            finally:
                report[0] = lambda done: None  # the recovery goes on reading after the progress bar has gone
                self.reader.close()
