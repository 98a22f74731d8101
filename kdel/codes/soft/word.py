"""One soft word: its encoder, a quick reading for words that are intact, and its decoder.

The soft ladder as a bare word, for the laboratory. It has no checksum, and its bits may change with the tables.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from kdel.bits import ceil_div
from kdel.codes.base import Code, Trace
from kdel.codes.soft.design import USUAL_SAFETY, design
from kdel.codes.soft.drift import CERTAIN, Bytes, Flags, Reads
from kdel.codes.soft.levels import Partition, Profile, to_units
from kdel.codes.soft.multistage import SIGNIFICANT, Detector, MultistageDecoder
from kdel.codes.soft.polar import polar, random_bits
from kdel.errors import InputError
from kdel.rates import Rates

_SAMPLE_MARKERS = 256
"""So many markers are enough to tell a channel that is as bad as was assumed from a far better one."""


class Copy(NamedTuple):
    """Received units that begin with a word, give or take a few, and may go on past its end."""

    units: Bytes
    confidence: Bytes = CERTAIN


class Outcome(NamedTuple):
    message: Bytes | None
    """None if some level failed its check."""
    units: int
    """How many of the first copy's units belong to the word."""
    detector: Detector
    """It knows the levels that were decoded, so after a failure it can still estimate the channel's rates."""


class SoftWord:
    """A known `prefix`, and then `bits` bits that the ruler deals out to markers and levels.

    The word is XORed with a fixed pseudo-random mask, so that the markers and the unknown bits look random to the
    detector whatever the message is. Arrays have one bit in each byte, or one unit if they are received.
    """

    def __init__(
        self, bits: int, unit: int, partition: Partition, redundancy: Sequence[int], prefix: bytes = b""
    ) -> None:
        self.unit, self.partition, self.span = unit, partition, slice(len(prefix), None)
        self.codes = [polar(*level) for level in zip(partition.sizes(bits), redundancy, strict=True)]
        self.message_bits = sum(code.message_bits for code in self.codes)
        self.mask = np.concatenate([np.frombuffer(prefix, np.uint8), random_bits(b"kdel mask", bits)])
        self.units = len(self.mask) // unit

    def encode(self, messages: Bytes) -> Bytes:
        """Each row of `message_bits` bits becomes a row of the prefix and the word."""
        words, at = np.zeros((len(messages), len(self.mask)), np.uint8), 0
        for level, code in zip(self.partition.levels, self.codes, strict=True):
            words[:, self.span][:, level] = code.encode(messages[:, at : at + code.message_bits])
            at += code.message_bits
        words ^= self.mask
        return words

    def peek(self, words: Bytes) -> tuple[Bytes, Flags]:
        """Undoes `encode` for each row, as if it had no errors.

        Returns the messages, and for each whether its prefix, markers and frozen bits are as they must be.
        """
        # Every step treats the bits of a byte alike, so eight words go through at the cost of one.
        places = [(i // 8, np.uint8(1 << i % 8)) for i in range(len(words))]
        plain = np.zeros((ceil_div(len(words), 8), len(self.mask)), np.uint8)
        for word, (row, bit) in zip(words, places, strict=True):
            plain[row] |= (word ^ self.mask) * bit
        prefix, rest = plain[:, : self.span.start], plain[:, self.span]
        parts, faults = zip(
            *(code.peek(rest[:, level]) for level, code in zip(self.partition.levels, self.codes, strict=True)),
            strict=True,
        )
        messages = np.hstack(parts)
        faulty = np.bitwise_or.reduce(
            np.hstack([prefix, rest[:, self.partition.markers], np.transpose(faults)]), axis=1
        )
        unpacked = np.array([messages[row] & bit != 0 for row, bit in places]).view(np.uint8)
        return unpacked, np.array([not faulty[row] & bit for row, bit in places])

    def decode(self, copies: Sequence[Copy], rates: Rates, is_thorough: bool = False) -> Outcome:
        """The copies have met independent damage, so their evidence adds up."""
        detector = self._detector(copies, rates, is_thorough)
        stages = MultistageDecoder(detector, np.zeros(len(copies), np.int64)).decode(self.partition, self.codes)
        if stages is None:
            return Outcome(None, self.units, detector)
        final_drift = int(detector.reads.paths[0, -1])
        return Outcome(np.concatenate([stage.message for stage in stages]), self.units + final_drift, detector)

    def likely_rates(self, got: Copy, assumed: Rates) -> Rates:
        """The assumed rates, unless the word's first markers clearly show fewer slips.

        A detector that expects far too many slips between two markers lets the drift wander off the true one.
        """
        options = [
            (rate, rate / 8) if rate * self.partition.period / self.unit > 0.05 else (rate,) for rate in assumed[:2]
        ]
        choices = [Rates(delete, insert, assumed.flip) for delete, insert in product(*options)]
        if len(choices) == 1:
            return assumed
        detector, units = self._detector([got], assumed), _SAMPLE_MARKERS * self.partition.period // self.unit
        return max(choices, key=lambda rates: detector.log_likelihood(rates, units) + SIGNIFICANT * (rates == assumed))

    def count_edits(self, got: Bytes, message: Bytes, guess: Rates) -> Rates:
        """The expected number of edits of each kind, given the message and what was received.

        The counts depend a little on the rates, so both are refined in turn: three steps of expectation maximisation.
        """
        sent, reads = to_units(self.encode(message[None]), self.unit), Reads.single(got, self.units, self.unit)
        for _ in range(3):
            counts = reads.expected_edits(sent, guess)[0]
            guess = Rates(*(counts / self.units))
        return Rates(*counts.tolist())

    def _detector(self, copies: Sequence[Copy], rates: Rates, is_thorough: bool = False) -> Detector:
        text, confidence = (np.concatenate(arrays) for arrays in zip(*copies, strict=True))
        lengths = np.array([len(copy.units) for copy in copies])
        spans = np.stack([np.cumsum(lengths) - lengths, lengths], axis=1)
        reads = Reads(text, spans, self.units, self.unit, confidence if len(confidence) == len(text) else CERTAIN)
        blank = np.broadcast_to(self.mask, (len(copies), len(self.mask)))
        return Detector(reads, blank, self.span, self.partition, rates, is_thorough)


MAX_BITS = 1 << 17
"""The length of the longest word."""


@dataclass(frozen=True)
class Soft(Code):
    rates: Rates = field(default_factory=Rates)

    scheme = "soft"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.unit == "base":
            raise InputError("the soft ladder's words are of bits or bytes; for bases there is a pool")
        self.rates.check(self.unit_bits)

    @cached_property
    def word(self) -> SoftWord:
        """About the shortest word that holds the message."""

        def profile(bits: int) -> Profile:
            return design(self.unit_bits, self.rates, [bits], USUAL_SAFETY, [bits])

        sizes = range(8, MAX_BITS + 1, 8)
        fitting = bisect_left(sizes, self.n, key=lambda bits: profile(bits).message_bits(bits))
        if fitting == len(sizes):
            raise InputError(f"a soft word has at most {MAX_BITS} bits, which is too few for {self.n} on this link")
        bits = sizes[fitting]
        return SoftWord(bits, self.unit_bits, profile(bits).partition, profile(bits).redundancy(bits))

    @property
    def parts(self) -> dict[str, int]:
        word = self.word
        parity = sum(code.size - code.message_bits for code in word.codes)
        return {
            "parity": parity,
            "markers": len(word.mask) - word.message_bits - parity,
            "padding": word.message_bits - self.n,
        }

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        padded = np.frombuffer(message.unpack().ljust(self.word.message_bits, b"\0"), np.uint8)
        return bitarray(self.word.encode(padded[None])[0].tolist())

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        got = to_units(np.frombuffer(received.unpack(), np.uint8), self.unit_bits)
        message = self.word.decode([Copy(got)], self.rates, is_thorough=True).message
        return None if message is None else bitarray(message[: self.n].tolist())
