"""The received bits, addressed from the start of the input, of which only a window is kept."""

from collections.abc import Iterable
from itertools import chain

from bitarray import bitarray

from kdel.bits import zeros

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

    def cut(self, start: int, stop: int) -> bitarray:
        """Bits `start` to `stop`. Those past the end, before the start or released read as zero."""
        if self.reaches(stop) and start >= self._base:
            return self._bits[start - self._base : stop - self._base]
        bits = zeros(max(0, min(self._base, stop) - start))
        bits += self._bits[max(0, start - self._base) : max(0, stop - self._base)]
        return bits + zeros(stop - start - len(bits))

    def next_one(self, start: int, limit: int | None = None) -> int | None:
        """The first 1 from `start` on. Without a limit to stop at, the zeros passed on the way are released."""
        while self.reaches(start + 1):
            found = self._bits.find(1, max(0, start - self._base))
            if found >= 0:
                return self._base + found
            start = self.end
            if limit is None:
                self.release(start)
            elif start >= limit:
                break
        return None

    def find(self, pattern: bitarray, start: int, keep: int, limit: int | None = None) -> int | None:
        """The first `pattern` that begins from `start` up to `limit`. It holds on to the last `keep` bits."""
        while self.reaches(start + len(pattern)) and (limit is None or start < limit):
            self.release(start - keep)
            stop = self.end if limit is None else limit + len(pattern) - 1
            found = self._bits.find(pattern, max(0, start - self._base), max(0, stop - self._base))
            if found >= 0:
                return self._base + found
            start = self.end - len(pattern) + 1
        return None

    def release(self, position: int) -> None:
        """Nothing before `position` is needed again. It is dropped once that is worth the copy."""
        spare = (min(position, self.end) - self._base) // 8 * 8
        if spare > max(1 << 22, len(self._bits) // 2):
            del self._bits[:spare]
            self._base += spare
