"""Finds the pools in some reads: each one's header, and the primers with which its reads begin and end.

A header's address is so long that one exact match shows that a start is right. So each candidate for the front primer
is tested by counting such matches behind it, and so is the lack of one.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from kdel.codes.align import first_fit
from kdel.codes.soft.drift import Ints
from kdel.pool.chemistry import MAX_LENGTH, UNKNOWN, Primers, reverse_complement
from kdel.pool.evidence import MOST_READS, OVERHANG, Channel, Decoded, decode_word
from kdel.pool.header import HEADERS, NAME_SHIFT, Header, header_strands, read_header
from kdel.pool.primers import SLACK, is_another
from kdel.pool.reads import (
    MOST_EDITS,
    Placed,
    Starts,
    bases_from,
    find_starts,
    first_few,
    is_remnant,
    recognise,
)
from kdel.pool.store import Batch, Store
from kdel.rates import Rates

_GUESSES = (Rates(0.02, 0.01, 0.02), Rates(0.06, 0.02, 0.07), Rates(0.01, 0.15, 0.02), Rates(0.15, 0.01, 0.02))
"""The rates with which a header is tried, in turn."""
_OVERSHOOT = 14
"""In version 1, and in a pool that is mostly header, most strands begin alike. That passes for the primer's end."""
REMNANTS = [bytes([UNKNOWN]) * size for size in range(12)]
"""What a read may begin with if its primer was trimmed off, wholly or in part."""
LONG_REMNANTS = [bytes([UNKNOWN]) * size for size in range(12, 41)]
"""Longer prefixes that differ from read to read, such as a unique molecular identifier."""
_ENOUGH = 8
"""With fewer reads of a header in a sample, another pool could have been missed by chance."""
_EXPLAINED = 0.6
"""If the pools in a sample account for this share of it, none that was missed is larger than they are."""
_MATE_START = 110
_WIDTH = MAX_LENGTH * 5 // 4 + 40 + _MATE_START
_RAREST_LEAD = 32
"""A candidate for the front primer is tried unless another one has this many times its matches."""
_HARD_LOOK = 8
"""The batches that are searched for addresses with many edits."""


class Sighting(NamedTuple):
    header: Header
    primers: Primers
    """As they stand in the reads. One that the reads lack, or that was not recognised, is empty."""
    has_other_primers: bool
    """Whether the reads show something at either end of the strands that is none of the candidates."""
    header_reads: int
    word: Decoded
    other_primers: tuple[Primers, ...] = ()
    """What surrounds the strands in this pool's other reads, as when one run was trimmed and another was not."""

    @property
    def header_share(self) -> float:
        """About the share of the pool's strands that are its header's."""
        header, strands = self.header, self.header.words * self.header.rows
        own = header_strands(header.layout.message_bits / (2 * header.length * header.rows), strands)
        return own / (own + strands)

    @property
    def reads(self) -> float:
        """About how many reads the whole pool has among those that were looked at."""
        return self.header_reads / self.header_share


class Survey(NamedTuple):
    pools: list[Sighting]
    """The one with the most reads first."""
    header_reads: int
    """How many reads have exactly the address of some header's strand."""
    header_length: int = 0
    """The median number of bases that those reads have from there on."""


class _Lead(NamedTuple):
    front: bytes
    version: int


def survey(store: Store, primers: Sequence[bytes], are_guessed: bool = False) -> Survey:
    """Looks for pools that have any of these as their front primer. Their reverse complements may be the back.

    A large pool's header is a small share of its reads, so a sample is enough only if its pools explain most of it.
    """
    backs = [reverse_complement(primer) for primer in primers if not is_remnant(primer)]
    for batches, size in store.looks():
        is_all = size == store.count
        hits, lengths = _exact_matches(batches, primers, are_guessed)
        leads = [lead for lead, count in hits.most_common() if _RAREST_LEAD * count >= max(hits.values())]
        pools = _pools(batches, leads, 2, backs)
        if is_all and not pools:
            leads = leads or [_Lead(front, version) for front in primers if UNKNOWN not in front for version in HEADERS]
            pools = _pools(list(islice(batches, _HARD_LOOK)), leads, MOST_EDITS, backs)
        is_shown = any(pool.header_reads >= _ENOUGH and (are_guessed or not pool.has_other_primers) for pool in pools)
        if is_shown and sum(pool.reads for pool in pools) >= _EXPLAINED * size:
            break
    return Survey(pools, hits.total(), int(np.median(lengths or [0])))


def _exact_matches(
    batches: Iterable[Batch], primers: Sequence[bytes], may_overshoot: bool
) -> tuple[Counter[_Lead], list[int]]:
    hits, lengths = Counter[_Lead](), list[int]()
    for batch in batches:
        for front in primers:
            starts = find_starts(batch, front)
            for version, layout in HEADERS.items():
                for trim in range(max(1, min(_OVERSHOOT, len(front) - 11)) if may_overshoot else 1):
                    found, _ = recognise(batch, Starts(starts.places - trim, starts.reads), layout.addresses, 0, 0)
                    hits[_Lead(front[: len(front) - trim], version)] += len(found.places)
                    lengths += (batch.spans[found.reads, 1] - found.places)[: 1000 - len(lengths)].tolist()
    return +hits, lengths


def _pools(batches: Iterable[Batch], leads: Sequence[_Lead], most_edits: int, backs: Sequence[bytes]) -> list[Sighting]:
    """Each pool once, under the lead that shows the most of it."""
    found = [pool for lead in leads for pool in _behind(lead, batches, most_edits, backs)]
    by_header = dict[Header, list[Sighting]]()
    for pool in sorted(found, key=lambda pool: -pool.reads):
        by_header.setdefault(pool.header, []).append(pool)
    return [
        best._replace(other_primers=tuple(each.primers for each in others if _RAREST_LEAD * each.reads >= best.reads))
        for best, *others in by_header.values()
    ]


def _behind(lead: _Lead, batches: Iterable[Batch], most_edits: int, backs: Sequence[bytes]) -> Iterator[Sighting]:
    layout, parts, fronts, reach = HEADERS[lead.version], [], [], len(lead.front) + SLACK
    counts, taken = np.zeros(256, np.int64), np.zeros(256 * layout.rows, np.int64)
    for batch in batches:
        starts, values = recognise(batch, find_starts(batch, lead.front), layout.addresses, most_edits, 0)
        counts += np.bincount(values >> NAME_SHIFT, minlength=256)
        kept = first_few((values >> NAME_SHIFT) * layout.rows + values % layout.rows, MOST_READS, taken)
        starts = Starts(starts.places[kept], starts.reads[kept])
        rows = bases_from(batch, starts, _WIDTH)
        # A mate begins with the other primer, so the start of that tells which it is, wherever the read ends.
        for row, read in zip(rows, starts.reads.tolist(), strict=True):
            end = reverse_complement(batch.mate_of(read)[:_MATE_START])
            row[_WIDTH - len(end) :] = np.frombuffer(end, np.uint8)
        parts.append(Placed(rows, values[kept]))
        backwards = Starts(len(batch.text) - starts.places, len(batch.spans) - 1 - starts.reads)
        fronts.append(Placed(bases_from(batch, backwards, reach), values[kept]))
    every, before = Placed.joined(parts, _WIDTH), Placed.joined(fronts, reach)
    for name in np.argsort(-counts, kind="stable")[:8]:
        if counts[name] < max(3, 2 * np.median(counts)):
            break
        chosen = np.flatnonzero(every.values >> NAME_SHIFT == name)
        for header, word, own in _headers_in(every.only(chosen), lead.version):
            length = round(header.length * (1 - word.rates.delete))
            back, has_other = _back_primer(every.only(chosen[own]), length, backs)
            copies = [row.tobytes() for row in before.rows[chosen[own]]]
            has_other |= is_another(reverse_complement(lead.front), copies)
            yield Sighting(
                header, Primers(lead.front, back), has_other, round(counts[name] * len(own) / len(chosen)), word
            )


def _headers_in(placed: Placed, version: int) -> list[tuple[Header, Decoded, Ints]]:
    """Each header, with its word and the indices of its reads.

    Two pools may have the same header addresses. The reads that do not fit the first header then hold the second.
    """
    if not (first := _header_in(placed, version)):
        return []
    strangers = first[1].strangers
    found = [(*first, np.delete(np.arange(len(placed.values)), strangers))]
    if len(strangers) >= _ENOUGH and (second := _header_in(placed.only(strangers), version)):
        found.append((*second, np.delete(strangers, second[1].strangers)))
    return found


def _header_in(placed: Placed, version: int) -> tuple[Header, Decoded] | None:
    layout = HEADERS[version]
    short = Placed(placed.rows[:, : layout.addresses.length + layout.payload + OVERHANG], placed.values)
    for rates in _GUESSES:
        word = decode_word(layout, short, Channel(rates), finds_strangers=True)
        if word and (header := read_header(word.message, version)):
            return header, word
    return None


def _back_primer(placed: Placed, length: int, backs: Sequence[bytes]) -> tuple[bytes, bool]:
    """The candidate that follows these strands soonest, if any does. Else whether they go on with something else."""
    ends = [
        row[-_MATE_START:]
        if row[-1] != UNKNOWN and row[length + 14] == UNKNOWN
        else row[length - 16 :][: 60 + length // 4]
        for row in placed.rows[:64]
    ]
    reaching = [end.tobytes() for end in ends if (end[30:36] != UNKNOWN).any()]
    starts = dict[bytes, float]()
    for back in backs:
        # A short candidate must fit closely, or it would do so by chance.
        fits = [(end, fit[0]) for end in reaching if (fit := first_fit(end, back[:20], (len(back[:20]) - 5) // 3))]
        copies = [end[max(0, stop - len(back[:20]) - SLACK // 2) :] for end, stop in fits]
        if 4 * len(fits) > len(reaching) and not is_another(back, copies):
            starts[back] = float(np.median([stop for _, stop in fits])) - len(back[:20])
    if starts:
        return min(starts, key=starts.__getitem__), False
    return b"", len(reaching) >= max(4, len(ends) / 2)
