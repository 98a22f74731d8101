"""What is left of the protected files, end to end: the one damaged string on which the decoder works."""

from bisect import bisect_left, bisect_right
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import IO

from kdel.sidecar.listing import FILE, lineage
from kdel.sidecar.matching import Match
from kdel.sidecar.recovery import GONE, Whereabouts
from kdel.sidecar.scanning import Scan
from kdel.sidecar.subject import Subject
from kdel.system.chunks import CHUNK
from kdel.system.sectors import read_at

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
