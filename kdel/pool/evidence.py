"""Decodes one word from all the reads of its strands. There is no consensus: the reads' ratios are added."""

from typing import NamedTuple

import numpy as np

from kdel.codes.soft.cancellation import Ints
from kdel.codes.soft.climb import Climb
from kdel.codes.soft.drift import Bytes, Floats, Reads
from kdel.codes.soft.rates import Rates
from kdel.codes.soft.ruler import to_bits, to_units
from kdel.pool.layout import Layout
from kdel.pool.reads import Placed

_KINDS = ((0.5, 0.66), (2.0, 0.33))
"""Good reads and poor ones: their factor on the rates, and their share. The rest are taken for strays."""
_STRAYS = 1 - sum(share for _, share in _KINDS)
_FOREIGN = 0.2
"""Starts that are no strand's, for each one that is."""
_SUREST = 7.0
"""The largest ratio that one read may give. Real edits come in runs, which the drift's model does not know."""
_MOST_READS = 24
"""Of one strand. More would add time, and nothing else."""
_ANCHOR = 8
"""Bases of the back primer that hold a read's end in place."""
_LEAST_RATE = 0.001


class Evidence:
    """The reads of one word. Each counts as far as it fits all that is known of its strand so far."""

    def __init__(
        self, layout: Layout, placed: Placed, rates: Rates, back_primer: bytes = b"", rows: Ints | None = None
    ) -> None:
        """A read belongs to the row that its address says, unless `rows` are given."""
        self.layout, indices = layout, placed.values % (1 << layout.addresses.index_bits)
        rows = indices // layout.words % layout.rows if rows is None else rows
        order = np.argsort(rows, kind="stable")
        order = order[np.arange(len(rows)) - np.searchsorted(rows[order], rows[order]) < _MOST_READS]
        placed, self.owners = placed.only(order), rows[order]
        values, strand_of = np.unique(placed.values, return_inverse=True)
        anchor = (
            to_bits(np.frombuffer(back_primer[:_ANCHOR], np.uint8)[None], 2)
            if back_primer
            else np.empty((1, 0), np.uint8)
        )
        blank = np.hstack([layout.blanks(values)[strand_of], np.tile(anchor, (len(order), 1))])
        span, units = slice(2 * layout.addresses.length, blank.shape[1] - anchor.size), blank.shape[1] // 2
        spans = np.minimum(placed.spans, [len(placed.text), units + 32])
        self.rates = Rates(*(max(rate, _LEAST_RATE) for rate in rates))
        self.climbs = [
            Climb(
                Reads(placed.text, spans, units, 2),
                blank,
                span,
                layout.ruler,
                Rates(*(min(0.3, factor * r) for r in self.rates)),
            )
            for factor, _ in _KINDS
        ]
        # A read of another strand has the primer too, and nearly the address. A foreign one fits by chance alone, but
        # had all addresses to choose from.
        around = np.full(units, 3, np.uint8)
        around[span.start // 2 : span.stop // 2] = 0
        fits = [climb.reads.fit(to_units(blank, 2), around, climb.rates, 32) for climb in self.climbs]
        as_foreign = np.log(_FOREIGN * 2**layout.addresses.bits)
        self.as_stray = np.logaddexp(np.logaddexp.reduce(fits) + np.log(_STRAYS / 2), as_foreign)
        self.trust = np.ones(len(order))
        """The chance that each read is its strand's."""

    def weigh(self, level: slice) -> Floats:
        """By row, log(P(0) / P(1)) of the level's bits. A row without reads gets zeros."""
        leanings = [np.tanh(climb.weigh(level) / 2) for climb in self.climbs]
        fits = [climb.reads.fits[:, 0] + np.log(share) for climb, (_, share) in zip(self.climbs, _KINDS, strict=True)]
        weights = np.exp(fits - np.logaddexp.reduce([*fits, self.as_stray])).astype(np.float32)
        self.trust = weights.sum(axis=0)
        leaning = sum(weight[:, None] * each for weight, each in zip(weights, leanings, strict=True))
        ratios = 2 * np.arctanh(np.clip(leaning, -np.tanh(_SUREST / 2), np.tanh(_SUREST / 2)))
        total = np.zeros((self.layout.rows, ratios.shape[1]), np.float32)
        seen, firsts = np.unique(self.owners, return_index=True)
        if len(seen):
            total[seen] = np.add.reduceat(ratios, firsts)
        return total

    def settle(self, level: slice, rows: Bytes | None) -> None:
        for climb in self.climbs:
            climb.settle(level, None if rows is None else rows[self.owners])

    def measured_rates(self) -> Rates:
        """Once all levels are settled, from a sample of the reads that are trusted."""
        climb, chosen = self.climbs[0], np.flatnonzero(self.trust > 0.5)[:2000]
        sent, rates = to_units(climb.sent[chosen], 2), self.rates
        reads = Reads(climb.reads.text, climb.reads.spans[chosen], sent.shape[1], 2)
        for _ in range(3 if len(chosen) else 0):
            rates = Rates(*(reads.edits(sent, rates).sum(axis=0) / sent.size).tolist())
        return rates


class Decoded(NamedTuple):
    message: Bytes
    reads: int
    """That were trusted."""
    margin: float
    """The share of the redundancy that the reads' doubt left unused."""
    rates: Rates


def decode_word(layout: Layout, rates: Rates, back_primer: bytes, placed: Placed) -> Decoded | None:
    """Only a checksum can say that the message is right."""
    evidence, parts, doubt, redundancy = Evidence(layout, placed, rates, back_primer), [], 0.0, 0
    for level, code in zip(layout.ruler.levels, layout.codes, strict=True):
        if not code.room:
            evidence.settle(level, None)
            continue
        ratios = evidence.weigh(level).ravel()
        found = code.decode(ratios)
        if found is None:
            # The reads of a strand may all be wrong together: it was made with an error, or they are another's and
            # happen to fit its address. So now they count for no more than one.
            ratios = np.clip(ratios, -_SUREST, _SUREST)
            found = code.decode(ratios)
        if found is None:
            return None
        parts.append(found[0])
        doubt += float(np.logaddexp(0, np.where(found[1], ratios, -ratios)).sum() / np.log(2))
        redundancy += code.size - code.room
        evidence.settle(level, found[1].reshape(layout.rows, -1))
    margin = 1 - doubt / max(1, redundancy)
    return Decoded(np.concatenate(parts), int((evidence.trust > 0.5).sum()), margin, evidence.measured_rates())
