"""The encoder and decoder of one whole codeword of the multilevel polar code.

`SoftWord` is the code for a given length, partition and redundancy. kdel's stream format 2 cuts a file into packets,
and sends each as one such codeword. `Soft` wraps `SoftWord` in the interface `Code` for simulations, and chooses its
parameters from the channel's error rates.

A unit is what the channel deletes, inserts or flips (substitutes), here a bit or a byte, and `unit` is its size in
bits. An indel is a deletion or an insertion. The drift is the number of units received so far minus the number sent.

A partition divides the bits of a codeword into markers and levels. Markers are bits that the decoder knows in advance,
and there is one in every `period` bits. A level is a set of evenly spaced bits that form one polar codeword, with a CRC
of its own. The levels are decoded in turn, from log-likelihood ratios (LLRs) that a `Detector` computes by following
the drift.
"""

import hashlib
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
from kdel.codes.soft.design import DEFAULT_SAFETY, design
from kdel.codes.soft.drift import CERTAIN, Bytes, Flags, Reads
from kdel.codes.soft.levels import Partition, Profile, to_units
from kdel.codes.soft.multistage import SIGNIFICANT, Detector, MultistageDecoder
from kdel.codes.soft.polar import cached_polar
from kdel.errors import InputError
from kdel.rates import Rates

MAX_BITS = 1 << 17
"""The largest length of a codeword of `Soft`, in bits."""
_SAMPLE_MARKERS = 256
"""`likely_rates` compares error rates by their likelihood on only the start of a codeword, up to this many markers.
That is enough, because the rates that it compares are far apart: they differ by a factor of 8."""


class Copy(NamedTuple):
    """A received copy of a codeword, which may start a few units early or late, and run past the codeword's end."""

    units: Bytes
    """The received units, one per byte."""
    confidence: Bytes = CERTAIN
    """The reliability of each unit from 0 (an erasure) to 255, or an empty array if the units are hard decisions."""


class Outcome(NamedTuple):
    """The result of an attempt to decode one codeword."""

    message: Bytes | None
    """The decoded message bits, or None if some level failed its CRC."""
    units: int
    """The length of the codeword as it was received in the first `Copy`, in units: the number sent plus the estimated
    drift at the codeword's end. If decoding failed, it is just the number sent."""
    detector: Detector
    """The detector that was used, which knows the levels that were decoded. Its method `estimate_rates` works even if
    decoding failed."""


class SoftWord:
    """The code whose codewords are a known `prefix` followed by `bits` bits of markers and levels.

    `prefix` has one bit per byte, and `redundancy` gives the redundant bits of each level of the `partition`. The bits
    after the prefix are XORed with a fixed pseudo-random mask, so that they look random to the detector whatever the
    message is. Messages and codewords have one bit per byte, and received copies have one unit per byte.
    """

    def __init__(
        self, bits: int, unit: int, partition: Partition, redundancy: Sequence[int], prefix: bytes = b""
    ) -> None:
        self.unit = unit
        self.partition = partition
        self.span = slice(len(prefix), None)
        """The positions after the prefix, to which the partition applies."""
        self.codes = [cached_polar(*level) for level in zip(partition.sizes(bits), redundancy, strict=True)]
        self.message_bits = sum(code.message_bits for code in self.codes)
        mask = np.frombuffer(hashlib.shake_128(b"kdel mask").digest(ceil_div(bits, 8)), np.uint8)
        self.mask = np.concatenate([np.frombuffer(prefix, np.uint8), np.unpackbits(mask, count=bits)])
        """The prefix followed by the pseudo-random mask. These bits are sent if all levels are zero."""
        self.units = len(self.mask) // unit
        """The length of a codeword in units, including the prefix."""

    def encode(self, messages: Bytes) -> Bytes:
        """Returns the codeword, including the prefix, for each row of `message_bits` bits in `messages`."""
        codewords = np.zeros((len(messages), len(self.mask)), np.uint8)
        at = 0
        for level, code in zip(self.partition.levels, self.codes, strict=True):
            codewords[:, self.span][:, level] = code.encode(messages[:, at : at + code.message_bits])
            at += code.message_bits
        codewords ^= self.mask
        return codewords

    def peek(self, words: Bytes) -> tuple[Bytes, Flags]:
        """Inverts `encode` for each row of `words`, without correcting errors. This is much faster than `decode`.

        Returns two arrays. The first has the message of each word. The second says for each word whether its prefix,
        its markers and the frozen bits of its polar codes all have the right values. The CRCs are not checked.
        """
        # All operations are bitwise, so eight words are processed together: word i goes into bit i % 8 of every byte of
        # row i // 8.
        planes = [(i // 8, np.uint8(1 << i % 8)) for i in range(len(words))]
        unmasked = np.zeros((ceil_div(len(words), 8), len(self.mask)), np.uint8)
        for word, (row, bit) in zip(words, planes, strict=True):
            unmasked[row] |= (word ^ self.mask) * bit
        prefix, rest = unmasked[:, : self.span.start], unmasked[:, self.span]
        levels = [code.peek(rest[:, level]) for level, code in zip(self.partition.levels, self.codes, strict=True)]
        parts, frozen_bits = zip(*levels, strict=True)
        messages = np.hstack(parts)
        must_be_zero = np.hstack([prefix, rest[:, self.partition.markers], np.transpose(frozen_bits)])
        has_errors = np.bitwise_or.reduce(must_be_zero, axis=1)
        unpacked = np.array([messages[row] & bit != 0 for row, bit in planes]).view(np.uint8)
        return unpacked, np.array([not has_errors[row] & bit for row, bit in planes])

    def decode(self, copies: Sequence[Copy], rates: Rates, is_thorough: bool = False) -> Outcome:
        """Decodes one codeword from one or more received `copies` of it, assuming the error `rates`.

        The copies must have independent errors, because their log-likelihood ratios are added. With `is_thorough`,
        the detector follows a wider range of drifts, which is slower and fails less often.
        """
        detector = self._detector(copies, rates, is_thorough)
        levels = MultistageDecoder(detector, np.zeros(len(copies), np.int64)).decode(self.partition, self.codes)
        if levels is None:
            return Outcome(None, self.units, detector)
        final_drift = int(detector.reads.paths[0, -1])
        return Outcome(np.concatenate([level.message for level in levels]), self.units + final_drift, detector)

    def likely_rates(self, received: Copy, assumed: Rates) -> Rates:
        """Returns the error rates with which to decode `received`: the `assumed` rates, or lower ones that fit better.

        A detector that expects far too many indels between two markers loses track of the true drift. So if the
        `assumed` rates predict more than 0.05 deletions from one marker to the next, an eighth of the deletion rate is
        tried too. The same is done for insertions, and all combinations are compared. The likeliest one replaces
        `assumed` if its log-likelihood on the first 256 markers is higher by more than SIGNIFICANT. The flip rate is
        never changed.
        """
        options = [
            (rate, rate / 8) if rate * self.partition.period / self.unit > 0.05 else (rate,)
            for rate in (assumed.delete, assumed.insert)
        ]
        choices = [Rates(delete, insert, assumed.flip) for delete, insert in product(*options)]
        if len(choices) == 1:
            return assumed
        detector = self._detector([received], assumed)
        units = _SAMPLE_MARKERS * self.partition.period // self.unit
        return max(
            choices, key=lambda rates: detector.log_likelihood(rates, units) + (SIGNIFICANT if rates == assumed else 0)
        )

    def count_edits(self, received: Bytes, message: Bytes, guess: Rates) -> Rates:
        """Returns the expected numbers of deletions, insertions and flips in `received`, a copy of a known codeword.

        The codeword is that of `message`, and `received` has one unit per byte. The result holds counts, although its
        type is `Rates`. The counts depend a little on the assumed error rates. So they are computed three times: first
        with the rates `guess`, and then each time with the rates that the previous counts imply.
        """
        sent = to_units(self.encode(message[None]), self.unit)
        reads = Reads.single(received, self.units, self.unit)
        for _ in range(3):
            counts = reads.expected_edits(sent, guess)[0]
            guess = Rates(*(counts / self.units))
        return Rates(*counts.tolist())

    def _detector(self, copies: Sequence[Copy], rates: Rates, is_thorough: bool = False) -> Detector:
        """Returns a new detector for the `copies`. Their confidences are used only if every copy has them."""
        text, confidence = (np.concatenate(arrays) for arrays in zip(*copies, strict=True))
        lengths = np.array([len(copy.units) for copy in copies])
        spans = np.stack([np.cumsum(lengths) - lengths, lengths], axis=1)
        reads = Reads(text, spans, self.units, self.unit, confidence if len(confidence) == len(text) else CERTAIN)
        masks = np.broadcast_to(self.mask, (len(copies), len(self.mask)))
        return Detector(reads, masks, self.span, self.partition, rates, is_thorough)


@dataclass(frozen=True)
class Soft(Code):
    """The multilevel polar code for messages of `n` bits on a channel with the error `rates`, for use in simulations.

    Only the levels have CRCs, and these are short, so a decoded message can be wrong. The codewords are not meant to be
    stored: the code's parameters come from the measured tables in `kdel.codes.soft.design`, and may change with them.
    """

    rates: Rates = field(default_factory=Rates)

    scheme = "soft"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.unit == "base":
            raise InputError("the scheme soft works on bits or bytes; to store data in bases, use kdel dna")
        self.rates.check(self.unit_bits)

    @cached_property
    def word(self) -> SoftWord:
        """Returns a `SoftWord` for these `rates` that holds `n` message bits, and is about as short as possible.

        Its length is a multiple of 8 bits, and is found by bisection. Raises InputError if MAX_BITS is too short.
        """

        def profile(bits: int) -> Profile:
            return design(self.unit_bits, self.rates, [bits], DEFAULT_SAFETY, [bits])

        sizes = range(8, MAX_BITS + 1, 8)
        fitting = bisect_left(sizes, self.n, key=lambda bits: profile(bits).message_bits(bits))
        if fitting == len(sizes):
            raise InputError(
                f"a codeword of the scheme soft has at most {MAX_BITS} bits, which is too few for a message of "
                f"{self.n} bits at these error rates"
            )
        bits = sizes[fitting]
        chosen = profile(bits)
        return SoftWord(bits, self.unit_bits, chosen.partition, chosen.redundancy(bits))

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
        units = to_units(np.frombuffer(received.unpack(), np.uint8), self.unit_bits)
        message = self.word.decode([Copy(units)], self.rates, is_thorough=True).message
        return None if message is None else bitarray(message[: self.n].tolist())
