"""Converts a demodulator's soft symbols to bits with a confidence each, whatever the symbols' scale and polarity.

A soft symbol is one number for each bit that was sent. It is modelled as an amplitude with a positive or negative sign,
plus Gaussian noise. The polarity is which of the two signs stands for a 1. A confidence is a byte from 0, for no
information, to 255, for certainty.

The ratio of the symbols' mean magnitude to their root mean square determines the signal-to-noise ratio, which is
estimated anew every 256 symbols. The bits of a stretch with a weak signal therefore get a low confidence, and act as
erasures.

The polarity is learned from the kdel stream that the bits carry. A stream of format 1 shows it by its headers, the
codewords that describe the stream. A stream of format 2 shows it by the fixed sync word that begins each of its
packets. Format 2 has six variants, called framings. Each has its own sync word, and a unit, which is what the channel
deletes or inserts: a bit or a byte.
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
"""For each format of symbols, its numpy type and the threshold between a 0 and a 1."""
_STEP, _LIVE_STEP = 1 << 16, 1 << 12
"""The number of symbols that are processed in one step, normally and for input that must be decoded with little delay.
A fixed count makes the result independent of how the input is cut into chunks, as long as it does not pause."""
_BLOCK = 256
"""The number of symbols that share one estimate of the scale and of the signal-to-noise ratio."""
_SILENT_RUN = 64
"""A run of at least this many equal symbols is taken to come from a muted receiver, and carries no information."""
_AMPLITUDES = np.linspace(0.3, 4, 75)
"""The signal amplitudes for which _RATIOS is tabulated, in standard deviations of the noise."""
_RATIOS = [(sqrt(2 / pi) * exp(-a * a / 2) + a * erf(a / sqrt(2))) / sqrt(1 + a * a) for a in _AMPLITUDES]
"""For each of the _AMPLITUDES, the expected ratio of the symbols' mean magnitude to their root mean square."""
_OUTLIER = 4
"""Each symbol's magnitude is clipped at this multiple of the median magnitude in its block, so that impulse noise does
not distort the estimates."""
_INFINITY_CONFIDENCE = 200
"""The confidence, out of 255, of an infinite symbol. It is less than full, because infinity can mean that the
demodulator is certain or that it is faulty."""
_TOLERANCES = {32: 0, 64: 5, 256: 36}
"""Maps the length of a sync word in bits to the most insertions, deletions and flips with which a match may decide the
polarity. These limits are stricter than those for finding packets, because a false match would invert a whole packet.
They apply if the unit is the bit: otherwise the match must be exact."""
_MOST_HELD = 1 << 22
"""The most symbols that are held back while the polarity is unknown."""
_LONGEST_HEADER = 1 << 13
"""An upper bound on the length of a header of format 1, in bits."""
_INVERT = bytes.maketrans(b"\0\1", b"\1\0")
"""A translation table that inverts bits which are stored one in each byte."""


class Demodulator:
    """Converts soft symbols to bits and confidences.

    `kind` is the format of the symbols, a key of _TYPES. With `is_live`, they are processed in smaller steps, for less
    delay.
    """

    def __init__(self, kind: str, is_live: bool) -> None:
        self._kind, self._polarity = kind, _Polarity()
        self._held = bytearray()
        """The input that has not been processed yet."""
        self._before = np.empty(0)
        """The latest symbols that were processed, up to three blocks. They take part in estimating the noise of the
        next ones."""
        self._size = np.dtype(_TYPES[kind][0]).itemsize
        self._step = self._size * (_LIVE_STEP if is_live else _STEP)

    def add(self, chunk: bytes, is_paused: bool, is_last: bool) -> tuple[bytes, bytes]:
        """Takes `chunk`, the next bytes of symbols, and returns the bits that are ready and their confidence.

        The bits are packed eight to a byte, and the confidence has one byte for each bit. Symbols are normally held
        until a whole step has arrived. `is_paused` says that the sender is silent, and has the held symbols processed
        too. `is_last` says that the input has ended, and must come with `is_paused`. An incomplete last symbol is
        dropped. Even at a pause, bits are held back while the polarity is unknown, as `_Polarity.take` describes.
        """
        dtype, middle = _TYPES[self._kind]
        held, settled = self._held, []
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
    """Returns the symbols with each run of at least _SILENT_RUN equal values replaced by zeros."""
    lengths = np.diff(np.flatnonzero(symbols[1:] != symbols[:-1]), prepend=-1, append=len(symbols) - 1)
    return np.where(np.repeat(lengths >= _SILENT_RUN, lengths), 0, symbols)


def _confidence(symbols: Floats) -> Bytes:
    """Returns the confidence of each symbol, which is about 255 tanh(|LLR| / 2) for its log-likelihood ratio LLR.

    The symbols are divided into blocks of _BLOCK, counted from the end of the array, where the new symbols are. Each
    block is scaled by its median magnitude, and its signal-to-noise ratio is estimated from itself and the two blocks
    on each side. A zero or a NaN gets the confidence 0, and an infinity gets _INFINITY_CONFIDENCE.
    """
    sizes = np.abs(np.nan_to_num(symbols, posinf=0, neginf=0))
    blocks = np.pad(sizes, (-len(sizes) % _BLOCK, 0)).reshape(-1, _BLOCK)
    # A zero carries no information. It is left out of the estimates, where it would count as a weak signal.
    counts = np.count_nonzero(blocks, axis=1)
    medians = np.sort(blocks, axis=1)[np.arange(len(blocks)), np.minimum(_BLOCK - 1, _BLOCK - (counts + 1) // 2)]
    blocks = np.minimum(blocks / np.where(counts, medians, 1)[:, None], _OUTLIER)
    count, total, power = (
        np.convolve(each, np.ones(5))[2:-2] + 1e-9 for each in (counts, blocks.sum(axis=1), (blocks**2).sum(axis=1))
    )
    amplitude = np.interp(total / np.sqrt(power * count), _RATIOS, _AMPLITUDES)
    gain = amplitude * np.sqrt((1 + amplitude**2) * count / power)
    confidence = (255.5 * np.tanh(gain[:, None] * blocks, dtype=np.float32)).astype(np.uint8).ravel()[-len(sizes) :]
    confidence[np.isinf(symbols)] = _INFINITY_CONFIDENCE
    return np.asarray(confidence)


class _Polarity:
    """Holds bits back until it is known whether they are inverted, and then passes them on with the right polarity.

    In format 1, the first header that can be decoded settles the polarity for good. In format 2 every sync word shows
    it, so it may change between transmissions, or when the receiver's carrier loop slips by half a cycle. If the unit
    of a stream of format 2 is the byte, bits are also inserted so that each sync word lies on byte boundaries. The
    attribute `bits` holds one bit in each byte.
    """

    def __init__(self) -> None:
        self.bits, self.confidence = b"", b""
        self.taken = 0
        """The number of bits at the start of `bits` that `take` has already returned. It is a multiple of 8."""
        self.searched = 0
        """The number of bits at the start of `bits` that have been searched for sync words and headers."""
        self.version: int | None = None
        """The stream's format, 1 or 2, or None until a header or a sync word has shown the format and the polarity."""
        self.is_inverted = False
        """Whether the incoming bits are being inverted."""

    def add(self, bits: bytes, confidence: bytes) -> None:
        """Appends bits and their confidence, and searches the new bits for evidence of the polarity."""
        self.bits += bits.translate(_INVERT) if self.is_inverted else bits
        self.confidence += confidence
        if self.version != 1:
            self._follow_sync_words()
        if self.version is None:
            self._look_for_format_1()
        self.searched = len(self.bits)

    def take(self, is_paused: bool, is_last: bool = False) -> tuple[bytes, bytes]:
        """Returns the next bits that can be passed on, packed into whole bytes, and one byte of confidence for each
        bit.

        While the polarity is unknown, the latest _MOST_HELD bits are held back, even at a pause. Once it is known, only
        the latest OVERLAP (384) bits are held, since a sync word may have begun in them, and `is_paused` releases those
        too. With `is_last` everything is released, and the last byte is padded with zeros.
        """
        if is_last:
            self.bits, self.confidence = self.bits + bytes(7), self.confidence + bytes(7)
            held = 0
        elif self.version is None:
            held = _MOST_HELD
        else:
            held = 0 if is_paused else OVERLAP
        stop = max(self.taken, (len(self.bits) - held) // 8 * 8)
        taken = _packed(self.bits[self.taken : stop]), self.confidence[self.taken : stop]
        dropped = max(0, stop - OVERLAP)
        self.bits, self.confidence = self.bits[dropped:], self.confidence[dropped:]
        self.taken, self.searched = stop - dropped, self.searched - dropped
        return taken

    def _look_for_format_1(self) -> None:
        """Searches the new bits for a header of format 1 in both polarities, and settles the polarity if there is
        one."""
        recent, is_start = self.bits[max(0, self.searched - _LONGEST_HEADER) :], self.searched <= _LONGEST_HEADER
        if has_header(RecordDecoder(BitBuffer(_packed(recent))), is_start):
            self.version = 1
        elif has_header(RecordDecoder(BitBuffer(_packed(recent.translate(_INVERT)))), is_start):
            self.version = 1
            self._invert_from(0)

    def _follow_sync_words(self) -> None:
        """Searches the new bits for sync words of format 2, and corrects the polarity and the byte alignment at each.

        At an inverted sync word, the bits are inverted from the start of that word on. If it is the first sync word,
        and the bits before it hold an inverted header of format 1, those are inverted as well. If a sync word's unit is
        the byte and it is off the byte boundaries, up to seven bits of zero confidence are inserted before it, unless
        it has already been passed on.
        """
        start = max(0, self.searched - OVERLAP)
        while found := [fit for each in FRAMINGS for fit in self._notable_syncs(each, start)]:
            start, is_inverted, framing = min(found)
            at, is_first, self.version = max(0, start - framing.sync_bits), self.version is None, 2
            if is_inverted:
                earlier = _packed(self.bits[:at].translate(_INVERT)) if is_first and at > OVERLAP else b""
                self._invert_from(0 if has_header(RecordDecoder(BitBuffer(earlier)), is_start=False) else at)
            if at >= self.taken:
                filler = bytes(-start % framing.unit)
                self.bits, self.confidence = (row[:at] + filler + row[at:] for row in (self.bits, self.confidence))
                start += len(filler)

    def _notable_syncs(self, framing: Framing, start: int) -> Iterator[tuple[int, bool, Framing]]:
        """Yields up to two sync words of `framing`, from the index `start` in `bits` on, that `_follow_sync_words` must
        act on.

        Each is yielded as a tuple: the index just after its end, whether it is inverted, and `framing`. The two are:

        - The first inverted sync word.
        - While the format is unknown, the first sync word that is not inverted. Once the format is known, the first one
          that is not inverted and does not end on a byte boundary, but only if the framing's unit is the byte.
        """
        sync, tolerance = framing.sync.unpack(), _TOLERANCES[framing.sync_bits] if framing.unit == 1 else 0
        if end := _end_of(sync.translate(_INVERT), tolerance, self.bits, start):
            yield end, True, framing
        if self.version is None or framing.unit > 1:
            end = _end_of(sync, tolerance, self.bits, start)
            while end and self.version and end % framing.unit == 0:
                end = _end_of(sync, tolerance, self.bits, end)
            if end:
                yield end, False, framing

    def _invert_from(self, start: int) -> None:
        """Inverts the stored bits from the index `start` on, and toggles whether the bits that arrive later are
        inverted."""
        self.bits, self.is_inverted = self.bits[:start] + self.bits[start:].translate(_INVERT), not self.is_inverted


def _end_of(pattern: bytes, tolerance: int, bits: bytes, start: int) -> int | None:
    """Returns the index in `bits` just after the first match of `pattern` from the index `start` on, or None if there
    is none.

    Both hold one bit in each byte. A match may have up to `tolerance` insertions, deletions and flips. A match that
    lacks the pattern's last bits counts too, so the result may be up to `tolerance` bits too early.
    """
    if not tolerance:
        return at + len(pattern) if (at := bits.find(pattern, start)) >= 0 else None
    fit = first_fit(bits[start:], pattern, tolerance)
    return fit and start + fit[0]


def _packed(bits: bytes) -> bytes:
    """Packs bits that are stored one in each byte into eight in each byte."""
    packed = bitarray(endian="big")
    packed.pack(bits)
    return packed.tobytes()
