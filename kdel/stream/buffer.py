"""The received bits, and the way in which a stage of the decoder waits for more of them.

A stage is a generator, and yields None when it cannot go on without more input. A search is a plain function. If it
reads bits that have not arrived, the buffer raises NeedBits, and `attempt` runs the search again when they have. What a
search finds therefore depends on the bits alone, and not on how the input was cut into pieces.
"""

from collections.abc import Callable, Generator
from typing import TypeVar

from bitarray import bitarray

from kdel.bits import BitOrder, ones, zeros

T = TypeVar("T")
Waiting = Generator[None, None, T]
"""A step that yields None while it waits for input, and then returns its result."""

LOOK_BACK = 8 << 22
"""The bits that are kept behind a search, to be decoded once a later record has said what they are. Beacons are closer
together than this, except around the parity frames of very large groups."""
MARGIN = 1 << 12
"""The bits before the floor that can still be read. This exceeds the slack with which any record is searched for."""
ONE = ones(1)


class NeedBits(Exception):
    """Interrupts a search. Its argument is the position up to which the bits are needed."""


class BitBuffer:
    """A window of the input's bits. Positions count from the start of the input."""

    def __init__(self, whole_input: bytes | None = None) -> None:
        self._bits, self._confidence, self._base = zeros(0), bytearray(), 0
        self.floor = 0
        """The bits before this position have been released."""
        self.bit_order: BitOrder = "msb"
        """The order in which the bits of each byte are read."""
        self.is_text = False
        """Whether each bit came as one character."""
        self.is_paused = False
        """Whether the caller has said that more input may be long in coming."""
        self.is_closed = whole_input is not None
        self.is_provisional = False
        """Whether the input is treated as closed for the length of one search."""
        self.extend(whole_input or b"")

    @property
    def end(self) -> int:
        return self._base + len(self._bits)

    def extend(self, bits: bytes | bitarray, confidence: bytes = b"") -> None:
        """Appends bits. Those from soft symbols come with a confidence each, from 0 to 255."""
        if isinstance(bits, bitarray):
            self._bits += bits
        else:
            self._bits.frombytes(bits)
        self._confidence += confidence

    def offset(self, position: int) -> int:
        """Converts a position to bytes of the input. In a text, white space is not counted."""
        return position if self.is_text else position // 8

    def reaches(self, position: int) -> bool:
        """Returns whether the input is at least this long, or raises NeedBits if that is not known yet."""
        if position > self.end and not (self.is_closed or self.is_provisional):
            raise NeedBits(position)
        return position <= self.end

    def clamp(self, position: int) -> int:
        """Returns the position, or the end of the input if that is known to come first."""
        return min(position, self.end) if self.is_closed or self.is_provisional else position

    def holds(self, position: int) -> bool:
        return max(position, 0) >= self.floor - MARGIN

    def cut(self, start: int, stop: int) -> bitarray:
        """Returns the bits from `start` to `stop`, with zeros for those outside the input. May raise NeedBits."""
        self.reaches(stop)
        return self.peek(start, stop)

    def peek(self, start: int, stop: int) -> bitarray:
        """Like `cut`, but bits that have not arrived yet read as zeros too."""
        assert self.holds(start), "these bits were released"
        bits = self._in_order()[max(0, start - self._base) : max(0, stop - self._base)]
        if self.bit_order == "lsb":
            bits = bitarray(bits, endian="big")
        if start < 0:
            bits = zeros(min(0, stop) - start) + bits
        return bits if len(bits) >= stop - start else bits + zeros(stop - start - len(bits))

    def peek_bytes(self, start: int, stop: int) -> bytes:
        """Like `peek` for a `start` on the edge of a byte, and with one copy where that is possible."""
        if self.bit_order == "lsb" or start < self._base or self.is_text:
            return self.peek(start, stop).tobytes()
        with memoryview(self._bits) as view:
            size = (stop - start + 7) // 8
            parts = view[(start - self._base) // 8 :][:size]
            with parts:
                return b"".join([parts, bytes(size - len(parts))])

    def confidence(self, start: int, stop: int) -> bytes:
        """Returns the confidence of some bits, or nothing unless they came from soft symbols."""
        known = bytes(max(0, -start)) + self._confidence[max(0, start - self._base) : max(0, stop - self._base)]
        return known.ljust(stop - start, b"\0") if self._confidence else b""

    def find(self, pattern: bitarray, start: int, limit: int) -> int | None:
        """Returns the first place of `pattern` that is at least `start` and below `limit`. May raise NeedBits."""
        stop = limit + len(pattern) - 1
        found = self._in_order().find(pattern, max(0, start - self._base), max(0, stop - self._base))
        if found < 0 and stop > self.end:
            self.reaches(self.end + 1)
        return self._base + found if found >= 0 else None

    def release(self, position: int) -> None:
        """Declares that no bit before `position` is needed again. They are dropped once that is worth the copy."""
        self.floor = max(self.floor, min(position, self.end))
        spare = (self.floor - MARGIN - self._base) // 8 * 8
        if spare > max(1 << 22, len(self._bits) // 2):
            del self._bits[:spare], self._confidence[:spare]
            self._base += spare

    def _in_order(self) -> bitarray:
        """The view in the other order shares the memory, which cannot grow while anybody keeps that view."""
        return self._bits if self.bit_order == "msb" else bitarray(buffer=self._bits, endian="little")

    def wait_for(self, position: int) -> Waiting[None]:
        """Waits until the input has come this far, has paused, or has ended."""
        while self.end < position and not (self.is_closed or self.is_paused):
            yield None

    def skip_zeros(self, position: int) -> Waiting[int | None]:
        """Waits for the first 1 from `position` on and returns its place, or None if the input ends before one."""
        while (found := self.find(ONE, position, self.end)) is None and not self.is_closed:
            position = max(position, self.end)
            self.release(position - LOOK_BACK)
            yield None
        self.release((self.end if found is None else found) - LOOK_BACK)
        return found

    def attempt(self, search: Callable[[], T], insists: bool = True) -> Waiting[T]:
        """Returns the result of a search, and waits for the bits that it reads.

        At a pause, the search is run as if the input ended there, so that no record is held back. If it then finds
        nothing and the caller `insists`, the waiting goes on.
        """
        delay = 8
        while True:
            try:
                return search()
            except NeedBits as need:
                # The wait doubles, so that an input in tiny pieces does not repeat a long search too often.
                wanted, delay = max(need.args[0], self.end + delay), min(2 * delay, 1 << 19)
            if self.is_paused and ((result := self.provisionally(search)) or not insists):
                return result
            yield None
            yield from self.wait_for(wanted)

    def provisionally(self, search: Callable[[], T]) -> T:
        """Runs a search as if the input ended with what has arrived."""
        self.is_provisional = True
        try:
            return search()
        finally:
            self.is_provisional = False


class Allowance:
    """A token bucket that keeps the work on bad input in proportion to the input's length.

    Work is priced in bits of input. `reserve` of them can be spent at once, and after that only what has been passed.
    """

    def __init__(self, start: int, reserve: int) -> None:
        self.reserve = reserve
        self.next_at = start - reserve
        """The position from which more work is permitted."""

    def permits(self, position: int) -> bool:
        return position >= self.next_at

    def charge(self, position: int, price: int) -> int:
        """Books work at this position, permitted or not. Returns the position from which a search may go on."""
        self.next_at = max(self.next_at, position - self.reserve) + price
        return max(position, self.next_at)
