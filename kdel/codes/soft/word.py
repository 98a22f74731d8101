"""One soft word, for a link that delivers one copy of it."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from kdel.bits import ceil_div
from kdel.codes.soft.climb import CLEARLY, Climb
from kdel.codes.soft.drift import Bytes, Flags, Reads
from kdel.codes.soft.polar import polar, random_bits
from kdel.codes.soft.rates import Rates
from kdel.codes.soft.ruler import Ruler, to_units

_GLANCE_MARKERS = 256
"""Enough to tell a link that is as bad as was assumed from a far better one."""


class Outcome(NamedTuple):
    message: Bytes | None
    units: int
    """How many of those received the word takes."""
    climb: Climb
    """As far as it got."""


class SoftWord:
    """A known `prefix`, and then `bits` bits on the ruler. Arrays have one bit in each byte, or one unit."""

    def __init__(self, bits: int, unit: int, ruler: Ruler, redundancy: Sequence[int], prefix: bytes = b"") -> None:
        self.unit, self.ruler, self.span = unit, ruler, slice(len(prefix), None)
        self.codes = [polar(*level) for level in zip(ruler.sizes(bits), redundancy, strict=True)]
        self.room = sum(code.room for code in self.codes)
        self.mask = np.concatenate([np.frombuffer(prefix, np.uint8), random_bits(b"kdel mask", bits)])
        self.units = len(self.mask) // unit

    def encode(self, messages: Bytes) -> Bytes:
        """A row of `room` bits becomes a row of the prefix and the word."""
        words, at = np.zeros((len(messages), len(self.mask)), np.uint8), 0
        for level, code in zip(self.ruler.levels, self.codes, strict=True):
            words[:, self.span][:, level] = code.encode(messages[:, at : at + code.room])
            at += code.room
        words ^= self.mask
        return words

    def peek(self, words: Bytes) -> tuple[Bytes, Flags]:
        """The message of each row if it is intact, and whether its prefix, markers and frozen bits say that it is."""
        # Every step treats the bits of a byte alike, so eight words go through at the cost of one.
        places = [(i // 8, np.uint8(1 << i % 8)) for i in range(len(words))]
        plain = np.zeros((ceil_div(len(words), 8), len(self.mask)), np.uint8)
        for word, (row, bit) in zip(words, places, strict=True):
            plain[row] |= (word ^ self.mask) * bit
        prefix, rest = plain[:, : self.span.start], plain[:, self.span]
        parts, faults = zip(
            *(code.peek(rest[:, level]) for level, code in zip(self.ruler.levels, self.codes, strict=True)), strict=True
        )
        messages = np.hstack(parts)
        faulty = np.bitwise_or.reduce(np.hstack([prefix, rest[:, self.ruler.markers], np.transpose(faults)]), axis=1)
        unpacked = np.array([messages[row] & bit != 0 for row, bit in places]).view(np.uint8)
        return unpacked, np.array([not faulty[row] & bit for row, bit in places])

    def decode(self, got: Bytes, rates: Rates, is_thorough: bool = False) -> Outcome:
        """Only a checksum can say that the message is right."""
        climb, parts = self._climb(got, rates).widen() if is_thorough else self._climb(got, rates), []
        for level, code in zip(self.ruler.levels, self.codes, strict=True):
            if not code.room:
                climb.settle(level, None)
                continue
            found = code.decode(climb.weigh(level)[0])
            if found is None:
                return Outcome(None, self.units, climb)
            parts.append(found[0])
            climb.settle(level, found[1])
        return Outcome(np.concatenate(parts), self.units + int(climb.reads.paths[0, -1]), climb)

    def glance(self, got: Bytes, assumed: Rates) -> Rates:
        """The assumed rates, unless the word's start clearly shows fewer slips. A decoder that expects far too many
        would lose the track."""
        options = [(rate, rate / 8) if rate * self.ruler.period / self.unit > 0.05 else (rate,) for rate in assumed[:2]]
        choices = [Rates(delete, insert, assumed.flip) for delete, insert in product(*options)]
        if len(choices) == 1:
            return assumed
        climb, units = self._climb(got, assumed), _GLANCE_MARKERS * self.ruler.period // self.unit
        return max(choices, key=lambda rates: climb.fit(rates, units) + CLEARLY * (rates == assumed))

    def edits(self, got: Bytes, message: Bytes, guess: Rates) -> Rates:
        """How many of each kind the link has made, as far as can be told from what came."""
        sent, reads = to_units(self.encode(message[None]), self.unit), Reads.single(got, self.units, self.unit)
        for _ in range(3):  # each count gives better rates for the next
            counts = reads.edits(sent, guess)[0]
            guess = Rates(*(counts / self.units))
        return Rates(*counts.tolist())

    def _climb(self, got: Bytes, rates: Rates) -> Climb:
        return Climb(Reads.single(got, self.units, self.unit), self.mask[None], self.span, self.ruler, rates)
