"""The first stage of decoding, which turns the input's bytes into bits, and the loop that drives all later stages."""

import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from typing import Generic, TypeVar

from bitarray import bitarray

from kdel.bits import BitOrder
from kdel.io.chunks import CHUNK, PAUSE, SILENCE, Wait, no_more_soon
from kdel.stream.buffer import BitBuffer

T = TypeVar("T")

SAMPLE = 1 << 14
"""So many bytes are enough to tell what some input is. They hold any beacon, even at one bit in each byte."""
_SNIFFED = 4096
_SPACING = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"
"""White space, and what byte order marks and UTF-16 add to it."""
_BITS = bytes(byte != ord("0") for byte in range(256))
"""A stray character reads as a 1. If it were dropped, a whole binary stream could vanish inside a text."""
_BINARY_START = re.compile(b"\xff[^\xfe\0]")
"""The ones that begin a binary stream, in either bit order, but no byte order mark."""


class BitSource:
    """Fills a buffer from soft symbols, from packed bytes, or from the characters 0 and 1."""

    def __init__(self, symbols: str | None = None, is_live: bool = False, bit_order: BitOrder = "msb") -> None:
        self.buffer, self._demodulator = BitBuffer(), None
        self.buffer.bit_order = "msb" if symbols else bit_order
        self.is_packed = not symbols
        """Whether the bits came in bytes, so that their order is open."""
        self.binary_at: int | None = None
        self.binary_sample = b""
        """In a text, the position and the bytes of the first thing that begins like a binary stream."""
        self._unsniffed: bytearray | None = None if symbols else bytearray()
        if symbols:
            from kdel.stream.symbols import Demodulator

            self._demodulator = Demodulator(symbols, is_live)

    def add(self, chunk: bytes) -> None:
        """Takes the next bytes. At a pause or at the end, an empty chunk makes it give up what it holds."""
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
        """Returns whether the input that begins with these bytes is text, or None if that is still open."""
        letters = sample.translate(None, _SPACING)
        others = len(letters.translate(None, b"01"))
        if 4 * others >= _SNIFFED or _BINARY_START.match(sample):
            return False
        # Any text stream has 256 characters. A binary stream can be shorter, but has at least 32 bytes.
        is_plain = len(sample) >= 256 or (len(sample) >= 32 and 4 * others > 3 * len(letters))
        is_enough = len(sample) == _SNIFFED or self.buffer.is_closed or (self.buffer.is_paused and is_plain)
        return 4 * others < len(letters) if is_enough else None

    def _watch_for_binary(self, chunk: bytes) -> None:
        text = self.binary_sample + chunk
        if self.binary_at is not None:
            self.binary_sample = text[:SAMPLE]
        elif found := _BINARY_START.search(text):
            self.binary_at = self.buffer.end + len(text[: found.start()].translate(None, _SPACING))
            self.binary_sample = text[found.start() :][:SAMPLE]
        else:
            self.binary_sample = b"\xff" * text.endswith(b"\xff")


class Pipeline(Generic[T]):
    """Runs the stages that read a source's buffer. Each method yields what the last stage gives until it must wait."""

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
        self, chunks: Iterable[bytes], wait: Wait = no_more_soon, may_end: Callable[[], bool] = bool
    ) -> Iterator[T]:
        """Feeds a whole input, in which an empty chunk says that nothing more is ready.

        A long silence counts as the end of the input if the caller says that it `may_end`.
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
        if self.is_finished:
            return
        self._source.buffer.is_paused = is_paused
        self._source.add(chunk)
        for item in self._stages:
            if item is None:
                return
            yield item
        self.is_finished = True
