"""The first stage of decoding, which turns the input's bytes into bits, and the loop that drives all later stages.

The input has one of three forms. Packed bytes hold eight bits each, and a stream in that form is called binary. Text
has one character 0 or 1 for each bit. Soft symbols are a demodulator's output, with one value for each bit.

The input arrives in chunks of bytes. It is paused while the sender is silent, and closed once it has ended. A header is
the part of a stream that describes it, and by which it is recognised.
"""

import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from typing import Generic, TypeVar

from bitarray import bitarray

from kdel.bits import BitOrder
from kdel.io.chunks import CHUNK, PAUSE, SILENCE, Wait, unwatched_wait
from kdel.stream.buffer import BitBuffer

T = TypeVar("T")

SAMPLE = 1 << 14
"""The number of bytes at the start of some data that are examined to tell whether it begins with a stream. Any header
fits in them, even if each of its bits takes a whole byte."""
_SNIFFED = 4096
"""The most bytes at the start of the input that are examined to decide whether it is text or binary."""
_SPACING = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"
"""The bytes that are skipped in a text: white space, and the bytes that byte order marks and UTF-16 add."""
_BITS = bytes(byte != ord("0") for byte in range(256))
"""A translation table from characters to bits, in which "0" becomes 0 and anything else becomes 1. If other characters
than "0" and "1" were dropped instead, a whole binary stream inside a text could go unnoticed."""
_BINARY_START = re.compile(b"\xff[^\xfe\0]")
"""Matches the byte 0xff, with which a binary stream begins in either bit order, and the byte after it. That second byte
must not be 0xfe or 0, so that the byte order marks of UTF-16 do not match."""


class BitSource:
    """Fills a BitBuffer from soft symbols, from packed bytes, or from the characters 0 and 1.

    `symbols` names the format of soft symbols. Without it, the first bytes decide whether the input is text or packed
    bytes, and packed bytes are read in `bit_order`. With `is_live`, soft symbols are converted in smaller batches, for
    less delay.
    """

    def __init__(self, symbols: str | None = None, is_live: bool = False, bit_order: BitOrder = "msb") -> None:
        self.buffer, self._demodulator = BitBuffer(), None
        self.buffer.bit_order = "msb" if symbols else bit_order
        self.is_packed = not symbols
        """Whether the input has eight bits in each byte, so that it may be in either bit order."""
        self.binary_at: int | None = None
        """In a text, the position in the buffer, in bits, of the first bytes that look like the start of a binary
        stream. None if there are no such bytes."""
        self.binary_sample = b""
        """Up to SAMPLE raw bytes of the input from `binary_at` on. While `binary_at` is None, this is the byte 0xff if
        the latest chunk ended with it, so that _BINARY_START can match across two chunks, and otherwise empty."""
        self._unsniffed: bytearray | None = None if symbols else bytearray()
        """The bytes that are held back until it is known whether the input is text, and None after that."""
        if symbols:
            from kdel.stream.symbols import Demodulator

            self._demodulator = Demodulator(symbols, is_live)

    def add(self, chunk: bytes) -> None:
        """Converts `chunk`, the next bytes of the input, to bits, and appends those to the buffer.

        Some bytes may be held back, until the form of the input or the polarity of soft symbols is known, or until a
        batch of symbols is full. To get all the rest, mark the buffer as paused and closed, and add an empty chunk. A
        pause alone releases as much as can be converted yet.
        """
        buffer = self.buffer
        if self._unsniffed is not None:
            self._unsniffed += chunk
            if (is_text := self._sniff(bytes(self._unsniffed[:_SNIFFED]))) is None:
                return
            chunk, self._unsniffed = bytes(self._unsniffed), None
            buffer.is_text, self.is_packed = is_text, not is_text
            buffer.bit_order = "msb" if is_text else buffer.bit_order
        if self._demodulator:
            buffer.extend(*self._demodulator.add(chunk, buffer.is_paused, buffer.is_closed))
        elif buffer.is_text:
            self._watch_for_binary(chunk)
            (bits := bitarray(endian="big")).pack(chunk.translate(_BITS, _SPACING))
            buffer.extend(bits)
        else:
            buffer.extend(chunk)

    def _sniff(self, sample: bytes) -> bool | None:
        """Returns whether the input that begins with `sample` is text, or None if more bytes are needed to decide.

        The input is text if its first two bytes do not match _BINARY_START, and more than three quarters of the
        sample's bytes, not counting those in _SPACING, are the characters 0 and 1. The decision normally waits for
        _SNIFFED bytes or the end of the input, but a pause or clearly binary bytes bring it forward.
        """
        letters = sample.translate(None, _SPACING)
        others = len(letters.translate(None, b"01"))
        if 4 * others >= _SNIFFED or _BINARY_START.match(sample):
            return False
        # At a pause a whole short stream may have arrived, and must not be held back. So 256 bytes are enough to
        # decide, or 32 bytes that are clearly binary: no stream is shorter than that as text and in binary,
        # respectively.
        is_clear = len(sample) >= 256 or (len(sample) >= 32 and 4 * others > 3 * len(letters))
        is_enough = len(sample) == _SNIFFED or self.buffer.is_closed or (self.buffer.is_paused and is_clear)
        return 4 * others < len(letters) if is_enough else None

    def _watch_for_binary(self, chunk: bytes) -> None:
        """Looks for the start of a binary stream in a chunk of text, and updates `binary_at` and `binary_sample`."""
        text = self.binary_sample + chunk
        if self.binary_at is not None:
            self.binary_sample = text[:SAMPLE]
        elif found := _BINARY_START.search(text):
            self.binary_at = self.buffer.end + len(text[: found.start()].translate(None, _SPACING))
            self.binary_sample = text[found.start() :][:SAMPLE]
        else:
            self.binary_sample = b"\xff" if text.endswith(b"\xff") else b""


class Pipeline(Generic[T]):
    """Feeds input to a BitSource, and runs the generator `stages`, which reads the source's buffer.

    `stages` yields None to ask for more input. `feed` adds bytes, `flush` says that the input has paused, and `finish`
    says that it has ended. Each of the three yields the output of `stages` until that needs more input or ends.
    """

    def __init__(self, source: BitSource, stages: Generator[T | None, None, None]) -> None:
        self._source, self._stages, self.is_finished = source, stages, False

    def feed(self, data: bytes) -> Iterator[T]:
        for start in range(0, len(data), CHUNK):
            yield from self._run(data[start : start + CHUNK], is_paused=False)

    def flush(self) -> Iterator[T]:
        return self._run(b"", is_paused=True)

    def finish(self) -> Iterator[T]:
        self._source.buffer.is_closed = True
        return self._run(b"", is_paused=True)

    def pump(
        self, chunks: Iterable[bytes], wait: Wait = unwatched_wait, may_end: Callable[[], bool] = bool
    ) -> Iterator[T]:
        """Feeds the whole input in `chunks`, and yields all the output. It stops reading early if the stages end.

        An empty chunk means that no more input is ready. `wait(seconds)` then tells whether more arrives within that
        time. If none arrives for PAUSE seconds, the pipeline is flushed. If `may_end()` then returns true, a further
        SILENCE seconds without input are taken as the end of the input.
        """
        with closing(self._stages):
            for chunk in chunks:
                if chunk:
                    yield from self.feed(chunk)
                elif not wait(PAUSE):
                    yield from self.flush()
                    if not self.is_finished and may_end() and not wait(SILENCE):
                        break
                if self.is_finished:
                    return
            yield from self.finish()

    def _run(self, chunk: bytes, is_paused: bool) -> Iterator[T]:
        """Adds one chunk to the source, and yields the output of the stages until they need more input or end.

        Once the input has ended, the stages always run to their end, since their last output may report a loss.
        """
        if self.is_finished:
            return
        self._source.buffer.is_paused = is_paused
        self._source.add(chunk)
        for item in self._stages:
            if item is not None:
                yield item
            elif not self._source.buffer.is_closed:
                return
        self.is_finished = True
