"""The received bits, addressed from the start of the input, of which only a window is kept."""

from collections.abc import Iterable
from itertools import chain

from bitarray import bitarray

from kdel.bits import ones, zeros

LOOK_BACK = 8 << 22
"""Bits that are kept behind a search, to be read once a later record has said what they are. Beacons are
closer together than this, except around the parity frames of very large groups."""

MARGIN = 1 << 12
"""Bits before the floor that can still be read: more than the slack with which any record is searched for."""

_ONE = ones(1)
_SAMPLE = 256
_BITS = bytes(byte != ord("0") for byte in range(256))
"""A stray character reads as a 1. Dropped instead, a whole binary stream could vanish inside a text."""
_SPACING = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"
"""White space, and what byte order marks and UTF-16 add to it."""


class Tape:
    """Reads a binary stream, or the 0 and 1 of a text stream, and tells the two apart by itself."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        chunks, sample = iter(chunks), b""
        while len(sample) < _SAMPLE and (chunk := next(chunks, None)) is not None:
            sample += chunk
        self._chunks = chain([sample], chunks)
        letters = sample[: 16 * _SAMPLE].translate(None, _SPACING)
        self.is_text = 4 * (letters.count(b"0") + letters.count(b"1")) > 3 * len(letters)
        self._bits, self._base = zeros(0), 0
        self.floor = 0
        """All before this is released. No record may be looked for there."""

    @property
    def end(self) -> int:
        """Of what has been read so far."""
        return self._base + len(self._bits)

    def reaches(self, position: int) -> bool:
        """Whether the input is at least this long. Reads as much as that takes."""
        while self.end < position:
            chunk = next(self._chunks, None)
            if chunk is None:
                return False
            if self.is_text:
                self._bits.pack(chunk.translate(_BITS, _SPACING))
            else:
                self._bits.frombytes(chunk)
        return True

    def holds(self, position: int) -> bool:
        """Whether the bits from here on can still be read."""
        return max(position, 0) >= self.floor - MARGIN

    def cut(self, start: int, stop: int) -> bitarray:
        """Bits `start` to `stop`. Those before the start of the input or past its end read as zero."""
        assert self.holds(start), "these bits were released"
        if self.reaches(stop) and start >= 0:
            return self._bits[start - self._base : stop - self._base]
        bits = zeros(max(0, min(0, stop) - start))
        bits += self._bits[max(0, start - self._base) : max(0, stop - self._base)]
        return bits + zeros(stop - start - len(bits))

    def next_one(self, start: int, limit: int | None = None) -> int | None:
        """The first 1 from `start` on, and before `limit`."""
        return self.find(_ONE, start, limit)

    def find(self, pattern: bitarray, start: int, limit: int | None = None) -> int | None:
        """The first `pattern` that begins from `start` up to `limit`. It releases all but LOOK_BACK bits behind it."""
        start = max(start, self._base)
        while (limit is None or start < limit) and self.reaches(start + len(pattern)):
            self.release(start - LOOK_BACK)
            stop = self.end if limit is None else limit + len(pattern) - 1
            found = self._bits.find(pattern, start - self._base, stop - self._base)
            if found >= 0:
                return self._base + found
            start = self.end - len(pattern) + 1
        return None

    def release(self, position: int) -> None:
        """Nothing before `position` is needed again. It is dropped once that is worth the copy."""
        self.floor = max(self.floor, min(position, self.end))
        spare = (self.floor - MARGIN - self._base) // 8 * 8
        if spare > max(1 << 22, len(self._bits) // 2):
            del self._bits[:spare]
            self._base += spare
