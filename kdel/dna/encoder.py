"""From a file to the strands of its pool. Every strand meets the limits, as one that does not is left out.

Chooses a pool's sizes by simulating its reads. The header says what was chosen, so none of this is format.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from hashlib import shake_128
from math import log2, sqrt
from typing import NamedTuple

import numpy as np

from kdel.bits import ceil_div
from kdel.codes.soft.design import LevelStatistics, redundancy_needed
from kdel.codes.soft.drift import Bytes, Flags, Floats, Ints
from kdel.codes.soft.levels import to_units
from kdel.dna.chemistry import Limits, numbers, reverse_complement
from kdel.dna.format import (
    HEADERS,
    LONGEST_LEVEL,
    MAX_STRANDS,
    MOST_SPLIT_STEPS,
    NAME_SHIFT,
    OVERHEAD,
    WHOLE,
    Header,
    check_size,
    header_strands,
    pack_file,
)
from kdel.dna.placement import Placed, bases_from, edits_for, find_starts, recognise
from kdel.dna.sequencer import Sequencer
from kdel.dna.store import Batch
from kdel.dna.word_decoder import MOST_READS, OVERHANG, Channel, decoder_for
from kdel.errors import InputError

Statistics = tuple[LevelStatistics, ...]

USUAL_DROPOUT = 0.05
"""The share of strands that a pool can lose outright, unless its maker says otherwise."""
_LEFT_OUT = 0.03
"""The largest share of strands that may meet the limits under no salt. They are not made, and count as lost."""
_SALT_BITS = range(2, 10)
"""Even where fewer would do, four salts let the strands begin with different bases."""
_ADDRESSES = ((0, 3), (1, 3), (2, 3), (3, 4), (5, 6), (15, 8))
"""The slack and the tail of the addresses that are tried, from the shortest up."""
_SAMPLE_ROWS, _SAMPLE_READS = 1 << 12, 24_000
_FOREIGN_READS = 0.05
_PRIMER = numbers("CGATACTCGGTACAGCTAGT")
"""Stands for any front primer, which some reads have too many edits to show."""
_SAFETY, _SIGMAS = 10.0, 4.0
"""The margins in a pool of one word: for the polar decoder, and for chance in the strands and reads that are seen."""
_LEAST_DENSITY = 0.05
"""In bits a base."""


class Design(NamedTuple):
    header: Header
    header_strands: int
    left_out: float = 0
    """The share of the strands that is expected to meet the limits under no salt."""


def design(size: int, machine: Sequencer, limits: Limits, density: float | None = None) -> Design:
    """The pool with the fewest strands that holds a file of `size` bytes, and whose redundancy suits this machine.

    A `density` in bits a base sets the count of strands outright. The redundancy that it leaves is then shared among
    the levels as they need it.
    """
    if density is not None and not _LEAST_DENSITY <= density < 2:
        raise InputError.naming(f"`density` is from {_LEAST_DENSITY} to below 2 bits a base, not {density:g}")
    whole_length = limits.length + sum(map(len, limits.primers))
    if machine.read_length and 2 * machine.read_length < whole_length:
        raise InputError.naming(
            f"a pair with a `read_length` of {machine.read_length} cannot cover {whole_length} bases, primers "
            "included; give a smaller `length`"
        )
    salt_bits, left_out = _salts(limits)
    machine = replace(machine, dropout=1 - (1 - machine.dropout) * (1 - left_out))
    content, guess = size + OVERHEAD, max(64, int(8 * size / limits.length / (density or 1.4)))
    draft, statistics = _best_shape(Header(bytes(3), limits.length, 1, 1, salt_bits, 0, 0, 0, False), guess, machine)
    rate = min((density or 2) / 2, max(_LEAST_DENSITY / 2, _rate(_with_strands(draft, max(guess, 800)), statistics)))
    copies = header_strands(rate, guess)

    def shaped(strands: int, care: float = 1) -> Header:
        header = _with_strands(draft, strands)
        return header._replace(shares=shares_for(header, statistics, care))

    def holds(header: Header) -> bool:
        return header.layout.message_bits // 8 * header.words >= content

    if density:
        strands = min(int((8 * size / density / limits.length - copies) / (1 - left_out)), MAX_STRANDS // 2)
        cares = np.sinh(np.linspace(8, -8, 1 << 12)).tolist()
        fitting = bisect_left(range(len(cares)), True, key=lambda i: holds(shaped(max(1, strands), cares[i])))
        if strands < 1 or fitting == len(cares):
            raise InputError.naming(
                f"a `density` of {density:g} leaves no room for addresses, header and redundancy at this size"
            )
        return Design(shaped(strands, cares[fitting]), copies, left_out)
    most = min(MAX_STRANDS // 2, 500 + int(8 * content / _LEAST_DENSITY / limits.length))
    header = shaped(bisect_left(range(most), True, 1, key=lambda strands: holds(shaped(strands))))
    if not holds(header):
        raise InputError(f"these reads carry too little for this file: {machine}")
    return Design(header, copies, left_out)


def _best_shape(draft: Header, strands: int, machine: Sequencer) -> tuple[Header, Statistics]:
    """The addresses, the levels and the kind of polar code that suit the reads, and the statistics of those levels.

    A longer address loses and misplaces fewer reads, and takes more of each strand. From a guess at the best, the
    search goes on in either direction for as long as that pays. The statistics depend little on the pool's size.
    """
    indels = machine.errors.indels
    draft = _with_strands(draft._replace(split_steps=MOST_SPLIT_STEPS if indels > 0.002 else 0), strands)
    shapes = [draft._replace(slack=slack, tail=tail) for slack, tail in _ADDRESSES]

    @lru_cache
    def worth(which: int) -> float:
        shape = shapes[which]
        return (shape.length - shape.addresses.length) * _rate(shape, simulate(shape, machine, _SAMPLE_ROWS // 4))

    best = min(len(shapes) - 1, int(60 * sum(machine.errors) / machine.reads**0.25))
    for step in (1, -1):
        while 0 <= best + step < len(shapes) and worth(best + step) > worth(best):
            best += step
    statistics = simulate(shapes[best], machine)
    entropy, bhattacharyya, _ = np.average(statistics, axis=0, weights=shapes[best].level_sizes)
    return shapes[best]._replace(for_erasures=bool(bhattacharyya < 1.25 * entropy)), statistics


def _rate(header: Header, statistics: Statistics) -> float:
    """The share of the payload that would be message."""
    return 1 - float(np.average(shares_for(header, statistics), weights=header.level_sizes)) / WHOLE


def shares_for(header: Header, statistics: Statistics, care: float = 1) -> tuple[int, ...]:
    """The redundancy of each level, in 255ths. `care` scales the margin beyond what usually suffices.

    A lost strand erases all its bits at once, which the rule for streams does not reckon with. So the spread between
    strands gets a term of its own, and the two margins add as independent deviations do.
    """
    sizes = np.maximum(1, np.array(header.level_sizes, float))
    entropy, bhattacharyya, dispersion = np.array(statistics).T
    more = 1 + log2(header.words) / 14  # as the file is lost with any of its words
    usual, safe = (
        redundancy_needed(sizes, LevelStatistics(entropy, bhattacharyya, np.ones_like(dispersion)), safety)
        for safety in (0, _SAFETY * more)
    )
    by_strands = _SIGMAS * more * np.sqrt(sizes * entropy * dispersion) + dispersion
    margin = np.hypot(np.where(safe < sizes, safe - usual, sizes), by_strands)
    wanted = usual + care * margin if care >= 0 else usual / (1 - care / 4)
    return tuple(np.clip(np.ceil(WHOLE * wanted / sizes), 1, WHOLE).astype(int).tolist())


@lru_cache(maxsize=64)
def simulate(header: Header, machine: Sequencer, most_rows: int = _SAMPLE_ROWS) -> Statistics:
    """The statistics of each level, from simulated reads of a small pool whose rows are all zero.

    Under their masks those look like any other strands, and the sign of an LLR then shows whether it is right. The pool
    has addresses as long and as crowded as the real one's, so reads go astray as often.
    """
    rng, real = np.random.default_rng(0), header.addresses
    machine = replace(machine, reads=min(machine.reads, 1.5 * MOST_READS))
    index_bits = min(real.bits, int(log2(min(most_rows, most_rows * _SAMPLE_READS / _SAMPLE_ROWS / machine.reads))))
    rows = ceil_div(real.strands << index_bits, 1 << real.index_bits)
    addresses = real._replace(strands=rows, index_bits=index_bits)
    layout = header._replace(shares=(0,) * len(header.level_sizes)).layout
    layout = layout._replace(addresses=addresses, words=1, rows=rows)
    strands = to_units(
        layout.blanks(rng.integers(1 << real.bits - index_bits, size=rows) << index_bits | np.arange(rows)), 2
    )
    owners, of_reads = machine.draw(rows, rng, is_uneven=True)
    molecules = machine.made([_PRIMER + strands[owner].tobytes() for owner in owners], rng)
    reads = machine.read([molecules[molecule] for molecule in rng.permutation(of_reads)], rng)
    # Real reads are lost more often than the model's, the more so where edits come in runs. These figures were fitted
    # to nanopore reads.
    is_lost = rng.random(len(reads)) < 0.015 + 4.5 * machine.follow * sum(machine.errors)
    reads = [read for read, lost in zip(reads, is_lost, strict=True) if not lost]
    reads += [_PRIMER + reverse_complement(read) for read in reads[: int(_FOREIGN_READS * len(reads))]]
    batch = Batch.of(reads)
    starts, values = recognise(batch, find_starts(batch, _PRIMER), addresses, edits_for(addresses), header.length)
    placed = Placed(bases_from(batch, starts, header.length + OVERHANG), values)
    decoder, statistics = decoder_for(layout, placed, Channel(machine.errors)), []
    for level in layout.partition.levels:
        statistics.append(_at_best_scale(next(decoder.llrs(level))))
        decoder.fix(level, None)
    return tuple(statistics)


def _at_best_scale(llrs: Floats) -> LevelStatistics:
    """The polar decoder does not mind the scale of its LLRs, so the one with the least cross-entropy counts."""
    return min(LevelStatistics.observed(scale * llrs) for scale in (0.7, 1, 1.4))


def _with_strands(header: Header, strands: int) -> Header:
    words = ceil_div(strands, LONGEST_LEVEL // max(header.partition.sizes(2 * (header.length - 8))))
    return header._replace(words=words, rows=ceil_div(strands, words))


def _salts(limits: Limits) -> tuple[int, float]:
    """The bits of salt that cost the least, with the share of strands that they still leave out.

    A bit costs about a base. A strand that is left out is not paid for, so it costs only some margin.
    """
    passing = limits.are_met(np.random.default_rng(0).integers(0, 4, (20_000, limits.length), np.uint8)).mean()
    options = [(bits, float((1 - passing) ** (1 << bits))) for bits in _SALT_BITS]
    if options := [option for option in options if option[1] <= _LEFT_OUT]:
        return min(options, key=lambda option: option[0] / limits.length + option[1] / 4)
    names = "`max_run`, `gc` and `avoid`" if limits.avoid else "`max_run` and `gc`"
    raise InputError.naming(f"{names} cannot be met: fewer than 1 in 150 strands of {limits.length} bases do so")


_FILLINGS = (2, 16, 128)
"""How many fillings are tried under each salt of a header's strand: first a few, which are mostly enough."""
_NAMES = 128
"""The names that are tried for a pool."""


def plan_pool(data: bytes, machine: Sequencer, limits: Limits, density: float | None = None) -> Design:
    """The name decides the first bases of all addresses, and a run there would cost many strands at once. So names are
    tried until the header has its strands, and the first word lacks no more than the design reckons with. To reach a
    `density` it must lack no fewer either.

    A name depends on the design too, so that two pools of one file can be told apart.
    """
    check_size(len(data))
    chosen, packed = design(len(data), machine, limits, density), pack_file(data)
    seed = packed[:OVERHEAD] + chosen.header.as_bits().tobytes()
    rows, expected = _rows(chosen.header, 0, packed), chosen.left_out * chosen.header.rows
    for attempt in range(_NAMES):
        header = chosen.header._replace(name=shake_128(seed + bytes([attempt])).digest(3))
        lacking = np.count_nonzero(~_strands(header, 0, rows, limits)[1])
        is_usual = (int(expected) if density else 0) <= lacking <= 1 + expected + sqrt(expected)
        if is_usual and len(_header_strands(header, chosen.header_strands, limits)):
            return chosen._replace(header=header)
    raise InputError.naming("`max_run`, `gc` and `avoid` cannot be met: too few of the pool's strands do so")


def write_pool(
    data: bytes, chosen: Design, limits: Limits, on_progress: Callable[[float], None] = lambda done: None
) -> Bytes:
    """A row of bases for each strand, without its primers.

    The words take turns, and the header's strands are spread evenly among theirs. So to lose a stretch of the order, as
    with one plate of it, is no worse than to lose as many strands at random.
    """
    header, packed = chosen.header, pack_file(data)
    bodies = np.empty((header.rows, header.words, limits.length), np.uint8)
    is_made = np.empty(bodies.shape[:2], bool)
    for word in range(header.words):
        bodies[:, word], is_made[:, word] = _strands(header, word, _rows(header, word, packed), limits)
        on_progress(word / header.words)
    bodies, extra = bodies[is_made], _header_strands(header, chosen.header_strands, limits)
    return np.insert(bodies, (2 * np.arange(len(extra)) + 1) * len(bodies) // (2 * len(extra)), extra, axis=0)


def _rows(header: Header, word: int, packed: bytes) -> Bytes:
    layout = header.layout
    size = layout.message_bits // 8
    piece = packed[word * size : (word + 1) * size].ljust(size, b"\0")
    return layout.encode(np.unpackbits(np.frombuffer(piece, np.uint8), count=layout.message_bits))


def _strands(header: Header, word: int, rows: Bytes, limits: Limits) -> tuple[Bytes, Flags]:
    """Each row under a salt that meets the limits, and whether there is one.

    The salt decides a strand's first bases, which should vary, so each row begins its search at another.
    """
    layout = header.layout
    waiting: Ints = np.arange(layout.rows)
    bodies = np.zeros((layout.rows, limits.length), np.uint8)
    for attempt in range(1 << header.salt_bits):
        salts = (waiting + word + attempt) % (1 << header.salt_bits)
        bodies[waiting] = layout.bodies(
            salts << layout.addresses.index_bits | waiting * layout.words + word, rows[waiting]
        )
        waiting = waiting[~limits.are_met(bodies[waiting])]
        if not len(waiting):
            break
    return bodies, ~np.isin(np.arange(layout.rows), waiting)


def _header_strands(header: Header, count: int, limits: Limits) -> Bytes:
    """The header's rows in turn, each copy under another salt as far as there are any. None if a row has no strand.

    Their payload is shorter than the others', so they are filled up with whatever meets the limits.
    """
    layout = HEADERS[2]
    rows, copies = layout.encode(header.as_bits()), ceil_div(count, layout.rows)
    salts = header.name[0] << NAME_SHIFT | np.arange(0, 1 << NAME_SHIFT, layout.rows)
    filler = limits.length - layout.addresses.length - layout.payload
    strands = np.empty((copies, layout.rows, limits.length), np.uint8)
    for index, row in enumerate(rows):
        own, noise = layout.bodies(np.roll(salts, 4 * index) | index, row), shake_128(header.name + bytes([index]))
        for fillings in _FILLINGS:
            filling = np.frombuffer(noise.digest(fillings * len(own) * filler), np.uint8) % 4
            bodies = np.hstack([np.tile(own, (fillings, 1)), filling.reshape(fillings * len(own), filler)])
            if len(good := bodies[limits.are_met(bodies)]) >= copies:
                break
        if not len(good):
            return good
        strands[:, index] = good[np.arange(copies) % len(good)]
    return strands.reshape(-1, limits.length)[:count]
