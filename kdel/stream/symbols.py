"""From a demodulator's soft symbols to bits with a confidence each, whatever their scale and polarity.

A symbol is taken to be +a or -a in Gaussian noise. The ratio of the symbols' mean size to their root mean square tells
the signal from the noise, and is measured anew every few hundred symbols. So a fade turns into erasures by itself.
"""

from collections.abc import Iterator
from math import erf, exp, pi, sqrt

import numpy as np
from bitarray import bitarray

from kdel.codes.align import first_fit
from kdel.codes.soft.drift import Bytes, Floats
from kdel.stream.buffer import BitBuffer
from kdel.stream.format1.resync import RecordDecoder, has_header
from kdel.stream.format2.framing import FRAMINGS, OVERLAP, Framing

_TYPES = {"f32": ("<f4", 0.0), "i8": ("i1", 0.0), "u8": ("u1", 128.0), "bits": ("u1", 0.5)}
"""For each kind of symbol, its type and the value between a 0 and a 1."""
_STEP, _LIVE_STEP = 1 << 16, 1 << 12
"""The symbols that are weighed at a time. A fixed count makes the result independent of how the input is cut."""
_BLOCK = 256
_SILENT_RUN = 64
"""So many equal symbols in a row are a muted receiver, whatever their value, and say nothing."""
_AMPLITUDES = np.linspace(0.3, 4, 75)
"""In units of the noise's deviation."""
_RATIOS = [(sqrt(2 / pi) * exp(-a * a / 2) + a * erf(a / sqrt(2))) / sqrt(1 + a * a) for a in _AMPLITUDES]
_OUTLIER = 4
"""A symbol of more than so many times the median size is an impulse, and counts as no larger."""
_OF_INFINITY = 200
"""Infinity may be a demodulator's certainty, or its fault."""
_TOLERANCES = {32: 0, 64: 5, 256: 36}
"""By its bits, the edits with which a sync word shows the polarity. A false find would turn a whole packet over."""
_HELD = 1 << 22
"""The most symbols that wait for the polarity to be found."""
_LONGEST_HEADER = 1 << 13
_TURNED = bytes.maketrans(b"\0\1", b"\1\0")


class Demodulator:
    def __init__(self, kind: str, is_live: bool) -> None:
        self._kind, self._held, self._before, self._polarity = kind, bytearray(), np.empty(0), _Polarity()
        self._size = np.dtype(_TYPES[kind][0]).itemsize
        self._step = self._size * (_LIVE_STEP if is_live else _STEP)

    def add(self, chunk: bytes, is_paused: bool, is_last: bool) -> tuple[bytes, bytes]:
        """Returns the bits that are settled, packed, and their confidence. A last symbol that is cut is dropped."""
        (dtype, middle), held, settled = _TYPES[self._kind], self._held, []
        held += chunk
        while len(held) >= (self._size if is_paused else self._step):
            values = np.frombuffer(held[: min(self._step, len(held) - len(held) % self._size)], dtype)
            del held[: values.nbytes]
            with np.errstate(invalid="ignore"):  # a signalling NaN
                centred = (values > 0 if self._kind == "bits" else values).astype(float) - middle
            symbols, new = np.concatenate([self._before, centred]), slice(len(self._before), None)
            self._before = symbols[-3 * _BLOCK :]
            self._polarity.add((centred > 0).tobytes(), _confidence(_without_silence(symbols))[new].tobytes())
            settled.append(self._polarity.take(is_paused=False))
        if is_paused:
            settled.append(self._polarity.take(is_paused, is_last))
        return b"".join(bits for bits, _ in settled), b"".join(confidence for _, confidence in settled)


def _without_silence(symbols: Floats) -> Floats:
    lengths = np.diff(np.flatnonzero(symbols[1:] != symbols[:-1]), prepend=-1, append=len(symbols) - 1)
    return np.where(np.repeat(lengths >= _SILENT_RUN, lengths), 0, symbols)


def _confidence(symbols: Floats) -> Bytes:
    """255 tanh(|LLR| / 2) for each. The blocks are counted from the end, where the new symbols are."""
    sizes = np.abs(np.nan_to_num(symbols, posinf=0, neginf=0))
    blocks = np.pad(sizes, (-len(sizes) % _BLOCK, 0)).reshape(-1, _BLOCK)
    # A zero says nothing, and must not count as a weak signal either.
    counts = np.count_nonzero(blocks, axis=1)
    medians = np.sort(blocks, axis=1)[np.arange(len(blocks)), np.minimum(_BLOCK - 1, _BLOCK - (counts + 1) // 2)]
    blocks = np.minimum(blocks / np.where(counts, medians, 1)[:, None], _OUTLIER)
    count, total, power = (
        np.convolve(each, np.ones(5))[2:-2] + 1e-9 for each in (counts, blocks.sum(axis=1), (blocks**2).sum(axis=1))
    )
    amplitude = np.interp(total / np.sqrt(power * count), _RATIOS, _AMPLITUDES)
    gain = amplitude * np.sqrt((1 + amplitude**2) * count / power)
    confidence = (255.5 * np.tanh(gain[:, None] * blocks, dtype=np.float32)).astype(np.uint8).ravel()[-len(sizes) :]
    confidence[np.isinf(symbols)] = _OF_INFINITY
    return np.asarray(confidence)


class _Polarity:
    """Holds bits back, one in each byte, until it is known which way up they are.

    Format 1 shows that by its first beacon. Format 2 shows it by every sync word, so there it may change from pass to
    pass, or when a carrier loop slips. A stream of bytes must also be brought back to the edges of bytes.
    """

    def __init__(self) -> None:
        self.bits, self.confidence = b"", b""
        self.taken = self.searched = 0
        """How many of them have been handed on, which is a multiple of 8, and how many have been searched."""
        self.version: int | None = None
        self.is_turned = False

    def add(self, bits: bytes, confidence: bytes) -> None:
        self.bits += bits.translate(_TURNED) if self.is_turned else bits
        self.confidence += confidence
        if self.version != 1:
            self._follow_sync_words()
        if self.version is None:
            self._look_for_format_1()
        self.searched = len(self.bits)

    def take(self, is_paused: bool, is_last: bool = False) -> tuple[bytes, bytes]:
        """Gives all but the last few bits, in which a sync word may have begun. At a pause they cannot wait."""
        if is_last:
            self.bits, self.confidence = self.bits + bytes(7), self.confidence + bytes(7)
        held = 0 if is_last else _HELD if self.version is None else 0 if is_paused else OVERLAP
        stop = max(self.taken, (len(self.bits) - held) // 8 * 8)
        taken, dropped = (
            (_packed(self.bits[self.taken : stop]), self.confidence[self.taken : stop]),
            max(0, stop - OVERLAP),
        )
        self.bits, self.confidence = self.bits[dropped:], self.confidence[dropped:]
        self.taken, self.searched = stop - dropped, self.searched - dropped
        return taken

    def _look_for_format_1(self) -> None:
        recent, is_start = self.bits[max(0, self.searched - _LONGEST_HEADER) :], self.searched <= _LONGEST_HEADER
        if has_header(RecordDecoder(BitBuffer(_packed(recent))), is_start):
            self.version = 1
        elif has_header(RecordDecoder(BitBuffer(_packed(recent.translate(_TURNED)))), is_start):
            self.version = 1
            self._turn(0)

    def _follow_sync_words(self) -> None:
        start = max(0, self.searched - OVERLAP)
        while found := [fit for each in FRAMINGS for fit in self._surprises(each, start)]:
            start, is_turned, framing = min(found)
            at, is_first, self.version = max(0, start - framing.sync_bits), self.version is None, 2
            if is_turned:
                earlier = _packed(self.bits[:at].translate(_TURNED)) if is_first and at > OVERLAP else b""
                self._turn(0 if has_header(RecordDecoder(BitBuffer(earlier)), is_start=False) else at)
            if at >= self.taken:
                filler = bytes(-start % framing.unit)
                self.bits, self.confidence = (row[:at] + filler + row[at:] for row in (self.bits, self.confidence))
                start += len(filler)

    def _surprises(self, framing: Framing, start: int) -> Iterator[tuple[int, bool, Framing]]:
        """The end of the next sync word that is upside down, and of the next upright one that calls for a change."""
        sync, tolerance = framing.sync.unpack(), _TOLERANCES[framing.sync_bits] if framing.unit == 1 else 0
        if end := _end_of(sync.translate(_TURNED), tolerance, self.bits, start):
            yield end, True, framing
        if self.version is None or framing.unit > 1:
            end = _end_of(sync, tolerance, self.bits, start)
            while end and self.version and end % framing.unit == 0:
                end = _end_of(sync, tolerance, self.bits, end)
            if end:
                yield end, False, framing

    def _turn(self, start: int) -> None:
        self.bits, self.is_turned = self.bits[:start] + self.bits[start:].translate(_TURNED), not self.is_turned


def _end_of(pattern: bytes, tolerance: int, bits: bytes, start: int) -> int | None:
    """Where the first match ends. The first that is within the tolerance may lack as many of the last bits."""
    if not tolerance:
        return at + len(pattern) if (at := bits.find(pattern, start)) >= 0 else None
    fit = first_fit(bits[start:], pattern, tolerance)
    return fit and start + fit[0]


def _packed(bits: bytes) -> bytes:
    packed = bitarray(endian="big")
    packed.pack(bits)
    return packed.tobytes()
