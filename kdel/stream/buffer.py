"""The buffer of received bits, and the way in which a stage of the stream decoder waits for more of them.

A stage is a generator, which yields None when it cannot go on without more input. A search is a plain function that
reads the buffer, usually to find a record (one codeword of a stream) or a header (a record that describes the stream).
If it reads bits that have not arrived, the buffer raises NeedBits, and `BitBuffer.attempt` runs the search again when
they have. The result of a search therefore depends on the bits alone, and not on how the input was cut into chunks.

The input is closed once it has ended. It is paused while the sender is silent, but may still go on. It consists of
bytes with eight bits each, of text with one character 0 or 1 for each bit, or of soft symbols, which are a
demodulator's output and give a confidence for each bit.
"""

from collections.abc import Callable, Generator
from typing import TypeVar

from bitarray import bitarray

from kdel.bits import BitOrder, ones, zeros

T = TypeVar("T")
Waiting = Generator[None, None, T]
"""The type of a generator that yields None while it waits for input, and then returns a result."""

LOOK_BACK = 8 << 22
"""The number of bits (4 MiB) that a long search keeps behind its current position. When the search finds a header, the
records in those bits can still be decoded. A stream's headers are closer together than this, unless a very long run of
parity records lies between two of them."""
MARGIN = 1 << 12
"""The number of bits before `BitBuffer.floor` that can still be read, although they have been released. A search may
read a little before the position at which it expects a record, but never this far."""
ONE = ones(1)


class NeedBits(Exception):
    """Interrupts a search that has read past the bits received. Its argument is the position that the input must
    reach."""


class BitBuffer:
    """A sliding window over the bits of the input. All positions count bits from the start of the input."""

    def __init__(self, whole_input: bytes | None = None) -> None:
        """Makes an empty buffer or, if `whole_input` is given, a closed buffer that holds those bytes."""
        self._bits, self._confidence = zeros(0), bytearray()
        self._base = 0
        """The position of the first bit that is still stored."""
        self.floor = 0
        """The position before which the bits have been declared unneeded with `release`. All but the last MARGIN of
        those bits may be dropped."""
        self.bit_order: BitOrder = "msb"
        """The order in which the bits of each byte are read."""
        self.is_text = False
        """Whether the input is text, in which each bit is the character 0 or 1."""
        self.is_paused = False
        """Whether the caller has said that more input may be long in coming."""
        self.is_closed = whole_input is not None
        """Whether the input has ended."""
        self.is_provisional = False
        """Whether the input is being treated as closed for the duration of one search. See `provisionally`."""
        self.extend(whole_input or b"")

    @property
    def end(self) -> int:
        """The position after the last bit that has arrived."""
        return self._base + len(self._bits)

    def extend(self, bits: bytes | bitarray, confidence: bytes = b"") -> None:
        """Appends bits. If they come from soft symbols, `confidence` has one byte for each bit, from 0 to 255."""
        if isinstance(bits, bitarray):
            self._bits += bits
        else:
            self._bits.frombytes(bits)
        self._confidence += confidence

    def offset(self, position: int) -> int:
        """Converts a bit position to the offset that messages report.

        For text, that is the number of characters before the position, not counting white space. Otherwise it is the
        position divided by 8, which for ordinary bytes is the byte offset in the input.
        """
        return position if self.is_text else position // 8

    def reaches(self, position: int) -> bool:
        """Returns whether the input has at least `position` bits. Raises NeedBits if it has fewer so far and more may
        come."""
        if position > self.end and not (self.is_closed or self.is_provisional):
            raise NeedBits(position)
        return position <= self.end

    def clamp(self, position: int) -> int:
        """Returns the smaller of `position` and `end` if the input is closed, or is treated as closed, and otherwise
        `position`."""
        return min(position, self.end) if self.is_closed or self.is_provisional else position

    def holds(self, position: int) -> bool:
        """Returns whether the bits from `position` on are safe from being dropped, which is so if it is at most MARGIN
        bits before `floor`. They need not have arrived yet."""
        return max(position, 0) >= self.floor - MARGIN

    def cut(self, start: int, stop: int) -> bitarray:
        """Returns the bits from `start` to `stop`, with zeros for any before the start or after the end of the input.

        Raises NeedBits if some of them have not arrived and still may.
        """
        self.reaches(stop)
        return self.peek(start, stop)

    def peek(self, start: int, stop: int) -> bitarray:
        """Returns the bits from `start` to `stop` without waiting. Bits that have not arrived read as zeros."""
        assert self.holds(start), "these bits were released"
        bits = self._in_order()[max(0, start - self._base) : max(0, stop - self._base)]
        if self.bit_order == "lsb":
            bits = bitarray(bits, endian="big")
        if start < 0:
            bits = zeros(min(0, stop) - start) + bits
        return bits if len(bits) >= stop - start else bits + zeros(stop - start - len(bits))

    def peek_bytes(self, start: int, stop: int) -> bytes:
        """Returns the same bits as `peek`, packed into bytes. This is usually faster than packing the result of `peek`.

        `start` must be a multiple of 8. If `stop` is not, the last byte may hold further bits of the input.
        """
        if self.bit_order == "lsb" or start < self._base or self.is_text:
            return self.peek(start, stop).tobytes()
        with memoryview(self._bits) as view:
            size = (stop - start + 7) // 8
            parts = view[(start - self._base) // 8 :][:size]
            with parts:
                return b"".join([parts, bytes(size - len(parts))])

    def confidence(self, start: int, stop: int) -> bytes:
        """Returns one byte of confidence for each bit from `start` to `stop`, with 0 for a bit that has not arrived.

        Returns b"" if the input is not soft symbols.
        """
        known = bytes(max(0, -start)) + self._confidence[max(0, start - self._base) : max(0, stop - self._base)]
        return known.ljust(stop - start, b"\0") if self._confidence else b""

    def find(self, pattern: bitarray, start: int, limit: int) -> int | None:
        """Returns the first position from `start` up to but excluding `limit` at which `pattern` begins, or None.

        Raises NeedBits if there is no match so far, but bits that may still arrive could give one.
        """
        stop = limit + len(pattern) - 1
        found = self._in_order().find(pattern, max(0, start - self._base), max(0, stop - self._base))
        if found < 0 and stop > self.end:
            self.reaches(self.end + 1)
        return self._base + found if found >= 0 else None

    def release(self, position: int) -> None:
        """Declares that no bit before `position` is needed again.

        The memory is freed only when enough bits have been released to justify moving the rest.
        """
        self.floor = max(self.floor, min(position, self.end))
        spare = (self.floor - MARGIN - self._base) // 8 * 8
        if spare > max(1 << 22, len(self._bits) // 2):
            del self._bits[:spare], self._confidence[:spare]
            self._base += spare

    def _in_order(self) -> bitarray:
        """Returns all the stored bits in the current bit order, without copying them.

        For the order "lsb" the result is a view of the same memory. Do not keep it: the buffer cannot grow while it
        exists.
        """
        return self._bits if self.bit_order == "msb" else bitarray(buffer=self._bits, endian="little")

    @property
    def state(self) -> tuple[int, bool, bool]:
        """A value that changes whenever input arrives, or the input pauses or ends."""
        return self.end, self.is_paused, self.is_closed

    def wait_for(self, position: int) -> Waiting[None]:
        """Waits until the input has reached `position`, has paused, or has ended."""
        while self.end < position and not (self.is_closed or self.is_paused):
            yield None

    def skip_zeros(self, position: int) -> Waiting[int | None]:
        """Waits for the first 1 at or after `position` and returns its position, or None if the input ends first.

        As the search advances, it releases the bits that lie more than LOOK_BACK behind it, so that a long run of zeros
        takes bounded memory.
        """
        while (found := self.find(ONE, position, self.end)) is None and not self.is_closed:
            position = max(position, self.end)
            self.release(position - LOOK_BACK)
            yield None
        self.release((self.end if found is None else found) - LOOK_BACK)
        return found

    def attempt(self, search: Callable[[], T], insists: bool = True) -> Waiting[T]:
        """Runs `search` and returns its result. Whenever it raises NeedBits, waits for more input and runs it again.

        If it raises NeedBits while the input is paused, it is also run as if the input ended there, so that a record
        which has already arrived is not delayed. If that run finds something (its result is truthy), the result is
        returned. If it finds nothing and `insists` is true, the waiting goes on. If it finds nothing and `insists` is
        false, its empty result is returned.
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
        """Runs `search` as if the input ended with the bits that have arrived, and returns its result."""
        self.is_provisional = True
        try:
            return search()
        finally:
            self.is_provisional = False


class WorkBudget:
    """A token bucket that keeps the work spent on bad input proportional to the input's length.

    The caller gives each piece of work a price in tokens. The bucket gains one token for each bit by which the caller's
    position in the input advances. The bucket is full at the position `start`, and holds at most `reserve` tokens. Work
    is permitted whenever the balance is not negative.
    """

    def __init__(self, start: int, reserve: int) -> None:
        self.reserve = reserve
        self.next_at = start - reserve
        """The position from which more work is permitted."""

    def permits(self, position: int) -> bool:
        return position >= self.next_at

    def charge(self, position: int, price: int) -> int:
        """Deducts `price` tokens for work done at `position`, even if that makes the balance negative.

        Returns the first position, at or after `position`, at which more work is permitted.
        """
        self.next_at = max(self.next_at, position - self.reserve) + price
        return max(position, self.next_at)
