"""Encodes a file as a pool, which is a set of DNA strands.

strand     a sequence of bases (A, C, G and T, two bits each): a primer, an address, a payload and another primer
primer     a short fixed sequence that a laboratory needs to copy the pool; it is optional, and carries no data
codeword   the file becomes one or more codewords of the multilevel polar code
level      a subset of a codeword's bits that forms one polar codeword, and has its own amount of redundancy
row        one of the equally long parts into which a codeword is cut; each data strand carries one row
address    the bases at a strand's start, after the primer, that encode the strand's index and a salt
payload    the bases after the address: the row, XORed with a pseudo-random mask
salt       a number that the encoder chooses for each strand; it changes both the address and the mask
header     the pool's parameters (`Header`), stored as a small codeword in header strands of its own
name       a pseudo-random identifier of the pool, stored in the header, from which the addresses are derived
limits     the strands' length and primers, and rules on runs of equal bases, the share of G and C, and banned sequences
machine    a model (`Sequencer`) of the reads, the noisy copies of strands that sequencing gives
paired-end a kind of sequencing that gives two reads of a fixed length, one from each end of a strand
dropout    the loss of whole strands, of which there is then no read

`design` chooses the pool's parameters by simulating its reads. The decoder gets the parameters from the header, so the
way in which they are chosen can change freely. `plan_pool` calls `design`, and adds the pool's name. `write_pool` then
produces the strands.

For each data strand, the encoder tries salts until the strand meets the limits. If no salt works, the strand is omitted
from the pool, and the decoder corrects that like any dropout. So every strand that is written meets the limits.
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
    MAX_LEVEL_BITS,
    MAX_SPLIT_STEPS,
    MAX_STRANDS,
    NAME_SHIFT,
    OVERHEAD,
    SHARE_SCALE,
    Header,
    check_size,
    header_strands,
    pack_file,
)
from kdel.dna.placement import PlacedReads, bases_from, edit_limit, find_starts, match_addresses
from kdel.dna.sequencer import Sequencer
from kdel.dna.store import Batch
from kdel.dna.word_decoder import LLR_SCALES, MAX_COVERAGE, OVERHANG, Channel, decoder_for
from kdel.errors import InputError

Statistics = tuple[LevelStatistics, ...]
"""For each level of a codeword, the statistics of its log-likelihood ratios (LLRs), which determine its redundancy."""

DEFAULT_DROPOUT = 0.05
"""The fraction of strands that the encoder assumes to drop out, unless the user gives another."""
_MAX_OMITTED = 0.03
"""The largest expected fraction of omitted strands that `_choose_salt_bits` accepts. A strand is omitted if no salt
makes it meet the limits."""
_SALT_BITS = range(2, 10)
"""The candidate sizes of the salt, in bits. The salt determines the first bases of an address. It has at least 2 bits
even if the limits need none, so that the strands do not all begin with the same base."""
_ADDRESS_SHAPES = ((0, 3), (1, 3), (2, 3), (3, 4), (5, 6), (15, 8))
"""The candidate pairs (slack, tail) for the data strands' addresses, from the shortest to the most error-tolerant.

Both are numbers of bases. An address needs at least one base for every two bits that it encodes. It spreads the bits
over up to `slack` more bases than that, and then has `tail` bases of pure redundancy.
"""
_SIMULATED_STRANDS, _SIMULATED_READS = 1 << 12, 24_000
"""The most strands that `simulate` uses by default, and the most reads that it expects them to give. If its argument
`max_strands` differs from the first number, the second is scaled by the same factor."""
_FOREIGN_READS = 0.05
"""The ratio of junk reads to real reads in `simulate`. A junk read has the forward primer, but no strand after it."""
_SIMULATED_PRIMER = numbers("CGATACTCGGTACAGCTAGT")
"""An arbitrary forward primer that `simulate` puts before its strands. A simulated read is then lost, like a real one,
if its primer has too many errors to be found."""
_POLAR_SAFETY, _COVERAGE_SAFETY = 10.0, 4.0
"""The two safety margins of `redundancy_shares`, in standard deviations. The first covers the random variation in how
much redundancy the polar decoder needs. The second covers the variation in which strands are read, and how well. Both
are increased for a pool with more than one codeword."""
_MIN_DENSITY = 0.05
"""The lowest supported storage density, in bits of the file per base, not counting primers."""
_MAX_NAMES = 128
"""The number of names that `plan_pool` tries before it gives up."""
_FILLER_ATTEMPTS = (2, 16, 128)
"""How many fillers `_header_strands` tries with each salt in its first, second and third round for a row.

A filler is the pseudo-random bases that pad a header strand to the full length. The next round is run only if the
strands that meet the limits are fewer than the copies of the row that are needed.
"""


class Design(NamedTuple):
    """The encoder's choices for a pool: its header, and the number of strands in which the header is stored."""

    header: Header
    header_strands: int
    omitted: float = 0
    """The expected fraction of data strands that are omitted, because no salt makes them meet the limits."""


def design(size: int, machine: Sequencer, limits: Limits, density: float | None = None) -> Design:
    """Returns the design of a pool that stores a file of `size` bytes. The name in its header is left as zeros.

    Without a `density`, the pool gets about the fewest strands with which it can be decoded, with a safety margin, from
    reads as `machine` describes them. A `density`, in bits of the file per base without primers, fixes the number of
    strands instead. The room that the file leaves in them becomes redundancy, and is distributed among the levels
    according to their needs, even if it is too little for such reads.

    Raises InputError if `density` is out of range, if paired-end reads would not cover a strand, if too few strands
    would meet the `limits`, or if the file does not fit.
    """
    if density is not None and not _MIN_DENSITY <= density < 2:
        raise InputError.naming(f"`density` must be from {_MIN_DENSITY} to below 2 bits per base, not {density:g}")
    full_length = limits.length + sum(map(len, limits.primers))
    if machine.read_length and 2 * machine.read_length < full_length:
        raise InputError.naming(
            f"paired-end reads with a `read_length` of {machine.read_length} cannot cover {full_length} bases, the "
            "length of a strand with its primers; give a smaller `length`"
        )
    salt_bits, omitted = _choose_salt_bits(limits)
    machine = replace(machine, dropout=1 - (1 - machine.dropout) * (1 - omitted))
    packed_size = size + OVERHEAD
    estimated_strands = max(64, int(8 * size / limits.length / (density or 1.4)))
    template = Header(bytes(3), limits.length, 1, 1, salt_bits, slack=0, tail=0, split_steps=0, for_erasures=False)
    template, statistics = _choose_structure(template, estimated_strands, machine)
    rate = _code_rate(_with_strands(template, max(estimated_strands, 800)), statistics)
    rate = min((density or 2) / 2, max(_MIN_DENSITY / 2, rate))
    header_count = header_strands(rate, estimated_strands)

    def header_for(strands: int, margin_scale: float = 1) -> Header:
        header = _with_strands(template, strands)
        return header._replace(shares=redundancy_shares(header, statistics, margin_scale))

    def holds_file(header: Header) -> bool:
        return header.layout.message_bits // 8 * header.words >= packed_size

    if density:
        strands = min(int((8 * size / density / limits.length - header_count) / (1 - omitted)), MAX_STRANDS // 2)
        # Find the largest factor on the safety margin that leaves room for the file. The factor may be negative.
        scales = np.sinh(np.linspace(8, -8, 1 << 12)).tolist()
        best = bisect_left(range(len(scales)), True, key=lambda i: holds_file(header_for(max(1, strands), scales[i])))
        if strands < 1 or best == len(scales):
            raise InputError.naming(
                f"a `density` of {density:g} leaves no room for addresses, header and redundancy at this file size"
            )
        return Design(header_for(strands, scales[best]), header_count, omitted)
    most = min(MAX_STRANDS // 2, 500 + int(8 * packed_size / _MIN_DENSITY / limits.length))
    header = header_for(bisect_left(range(most), True, 1, key=lambda strands: holds_file(header_for(strands))))
    if not holds_file(header):
        raise InputError(f"such reads carry too little information to store this file: {machine}")
    return Design(header, header_count, omitted)


def _choose_salt_bits(limits: Limits) -> tuple[int, float]:
    """Returns the best size of the salt in bits, and the expected fraction of strands that are then omitted.

    A larger salt omits fewer strands, but each of its bits takes up to one base of every strand. Among the _SALT_BITS
    that omit at most _MAX_OMITTED, the best minimises bits / `limits.length` + omitted / 4. Omitted strands get the
    small weight because they are never manufactured, and cost only some safety margin. Raises InputError if even the
    largest salt would omit more than _MAX_OMITTED.
    """
    passing = limits.are_met(np.random.default_rng(0).integers(0, 4, (20_000, limits.length), np.uint8)).mean()
    options = [(bits, float((1 - passing) ** (1 << bits))) for bits in _SALT_BITS]
    if options := [(bits, omitted) for bits, omitted in options if omitted <= _MAX_OMITTED]:
        return min(options, key=lambda option: option[0] / limits.length + option[1] / 4)
    names = "`max_run`, `gc` and `avoid`" if limits.avoid else "`max_run` and `gc`"
    raise InputError.naming(
        f"{names} cannot be met: fewer than 1 in 150 random strands of {limits.length} bases satisfy them"
    )


def _choose_structure(template: Header, strands: int, machine: Sequencer) -> tuple[Header, Statistics]:
    """Chooses the length of the addresses, the number of levels and the kind of polar code for `machine`'s reads.

    Returns a header and the simulated statistics of its levels. The header is `template`, resized to about `strands`
    data strands, with the fields `slack`, `tail`, `split_steps` and `for_erasures` chosen. The statistics depend little
    on the number of strands, so the caller can use them for other sizes too.

    With a longer address, fewer reads are lost or assigned to the wrong strand, but the payload is shorter. The search
    starts from a guess among _ADDRESS_SHAPES. It moves to longer and then to shorter addresses, for as long as that
    increases the number of message bits per strand.

    The partition gets extra levels (`split_steps`) if the deletion and insertion rates add up to more than 0.002.
    `for_erasures` is set if the simulated LLRs look like those of an erasure channel.
    """
    split_steps = MAX_SPLIT_STEPS if machine.total_rates.indels > 0.002 else 0
    template = _with_strands(template._replace(split_steps=split_steps), strands)
    candidates = [template._replace(slack=slack, tail=tail) for slack, tail in _ADDRESS_SHAPES]

    @lru_cache
    def message_bases(which: int) -> float:
        """Returns the payload's length in bases times its code rate, for the header `candidates[which]`."""
        header = candidates[which]
        payload = header.length - header.addresses.length
        return payload * _code_rate(header, simulate(header, machine, _SIMULATED_STRANDS // 4))

    best = min(len(candidates) - 1, int(60 * sum(machine.total_rates) / machine.reads**0.25))
    for step in (1, -1):
        while 0 <= best + step < len(candidates) and message_bases(best + step) > message_bases(best):
            best += step
    statistics = simulate(candidates[best], machine)
    entropy, bhattacharyya, _ = np.average(statistics, axis=0, weights=candidates[best].level_sizes)
    # The entropy and the Bhattacharyya parameter are equal on an erasure channel. If they are close, then dropout is
    # the main damage, and polar codes that are designed for erasures are chosen.
    return candidates[best]._replace(for_erasures=bool(bhattacharyya < 1.25 * entropy)), statistics


def _with_strands(header: Header, strands: int) -> Header:
    """Returns `header` with `words` (codewords) and `rows` (per codeword) set for at least `strands` data strands.

    It uses the fewest codewords for which no level exceeds MAX_LEVEL_BITS, assuming an address of only 8 bases.
    """
    # The address's length depends on the number of strands, so it is not known yet. Assuming only 8 bases errs towards
    # a longer payload, and so towards larger levels.
    max_rows = MAX_LEVEL_BITS // max(header.partition.sizes(2 * (header.length - 8)))
    words = ceil_div(strands, max_rows)
    return header._replace(words=words, rows=ceil_div(strands, words))


def _code_rate(header: Header, statistics: Statistics) -> float:
    """Returns the fraction of all levels' bits that are message bits, with the redundancy from `redundancy_shares`."""
    return 1 - float(np.average(redundancy_shares(header, statistics), weights=header.level_sizes)) / SHARE_SCALE


def redundancy_shares(header: Header, statistics: Statistics, margin_scale: float = 1) -> tuple[int, ...]:
    """Returns for each level of the pool with this `header` the fraction of its bits that must be redundant.

    The fractions are whole numbers from 1 to 255, in units of 1/255. A level needs the typical redundancy for its
    `statistics`, plus a safety margin that is multiplied by `margin_scale`. With a negative `margin_scale`, the typical
    redundancy is divided by 1 + |margin_scale| / 4 instead.

    The safety margin is the root of the sum of the squares of two parts. One is the margin that `redundancy_needed`
    gives for independent errors. The other covers the variation between strands, whose bits are good or bad together: a
    strand that drops out loses all its bits at once.
    """
    sizes = np.maximum(1, np.array(header.level_sizes, float))
    entropy, bhattacharyya, dispersion = np.array(statistics).T
    # The file is lost if any of its codewords is, so the margins grow with the number of codewords.
    growth = 1 + log2(header.words) / 14
    typical, safe = (
        redundancy_needed(sizes, LevelStatistics(entropy, bhattacharyya, np.ones_like(dispersion)), safety)
        for safety in (0, _POLAR_SAFETY * growth)
    )
    strand_margin = _COVERAGE_SAFETY * growth * np.sqrt(sizes * entropy * dispersion) + dispersion
    margin = np.hypot(np.where(safe < sizes, safe - typical, sizes), strand_margin)
    needed = typical + margin_scale * margin if margin_scale >= 0 else typical / (1 - margin_scale / 4)
    return tuple(np.clip(np.ceil(SHARE_SCALE * needed / sizes), 1, SHARE_SCALE).astype(int).tolist())


@lru_cache(maxsize=64)
def simulate(header: Header, machine: Sequencer, max_strands: int = _SIMULATED_STRANDS) -> Statistics:
    """Simulates `machine`'s reads of a small pool with the structure of `header`, and returns each level's statistics.

    The simulated pool has one codeword of at most `max_strands` rows, which are all zero. After masking, its strands
    look like any others, and an LLR is right exactly if it is positive. The addresses have the same length as in the
    real pool, and the same fraction of all sequences are valid addresses. So reads are assigned to the wrong strand
    about as often as in the real pool.
    """
    rng = np.random.default_rng(0)
    real = header.addresses
    machine = replace(machine, reads=min(machine.reads, 1.5 * MAX_COVERAGE))
    affordable = min(max_strands, max_strands * _SIMULATED_READS / _SIMULATED_STRANDS / machine.reads)
    index_bits = min(real.bits, int(log2(affordable)))
    rows = ceil_div(real.strands << index_bits, 1 << real.index_bits)
    addresses = real._replace(strands=rows, index_bits=index_bits)
    layout = header._replace(shares=(0,) * len(header.level_sizes)).layout
    layout = layout._replace(addresses=addresses, words=1, rows=rows)
    salts = rng.integers(1 << real.bits - index_bits, size=rows)
    strands = to_units(layout.blank_strands(salts << index_bits | np.arange(rows)), 2)

    strand_of_molecule, molecule_of_read = machine.sample(rows, rng, is_uneven=True)
    molecules = machine.synthesise([_SIMULATED_PRIMER + strands[index].tobytes() for index in strand_of_molecule], rng)
    reads = machine.read([molecules[molecule] for molecule in rng.permutation(molecule_of_read)], rng)
    # Drop some reads, because more real reads are unusable than the error model predicts, especially if errors come in
    # bursts. The two constants were fitted to nanopore reads.
    is_lost = rng.random(len(reads)) < 0.015 + 4.5 * machine.burst * sum(machine.total_rates)
    reads = [read for read, lost in zip(reads, is_lost, strict=True) if not lost]
    reads += [_SIMULATED_PRIMER + reverse_complement(read) for read in reads[: int(_FOREIGN_READS * len(reads))]]

    batch = Batch.of(reads)
    starts = find_starts(batch, _SIMULATED_PRIMER)
    starts, values = match_addresses(batch, starts, addresses, edit_limit(addresses), header.length)
    placed = PlacedReads(bases_from(batch, starts, header.length + OVERHANG), values)
    decoder = decoder_for(layout, placed, Channel(machine.total_rates))
    statistics = []
    for level in layout.partition.levels:
        statistics.append(_statistics_at_best_scale(next(decoder.llrs(level))))
        decoder.set_known(level, None)
    return tuple(statistics)


def _statistics_at_best_scale(llrs: Floats) -> LevelStatistics:
    """Returns the statistics of the `llrs` of an all-zero level, after multiplying the LLRs by the best of LLR_SCALES.

    The best factor is the one that gives the lowest cross-entropy with the true bits. The polar decoder is insensitive
    to a common factor on its LLRs, so LLRs that are merely too large or too small must not count as worse.
    """
    return min(LevelStatistics.from_zero_codeword(scale * llrs) for scale in LLR_SCALES)


def plan_pool(data: bytes, machine: Sequencer, limits: Limits, density: float | None = None) -> Design:
    """Returns the complete design of the pool for `data`: the result of `design`, with a suitable name in its header.

    The name determines the first bases of all addresses, and a long run of equal bases there would rule out many
    strands at once. So names are tried until one meets these conditions, where E is the expected number of omitted
    strands in a codeword:

    - Every row of the header has a strand that meets the `limits`.
    - The first codeword has at most E + sqrt(E) + 1 omitted strands.
    - If a `density` is given, the first codeword also has at least floor(E) omitted strands. With fewer, the pool would
      have more strands than the density allows.

    Raises InputError if none of _MAX_NAMES names does. The names are hashes of the file and the design, so pools that
    store the same file with different designs get different names.
    """
    check_size(len(data))
    chosen = design(len(data), machine, limits, density)
    packed = pack_file(data)
    seed = packed[:OVERHEAD] + chosen.header.as_bits().tobytes()
    rows = _encode_codeword(chosen.header, 0, packed)
    expected = chosen.omitted * chosen.header.rows
    for attempt in range(_MAX_NAMES):
        header = chosen.header._replace(name=shake_128(seed + bytes([attempt])).digest(3))
        omitted = np.count_nonzero(~_data_strands(header, 0, rows, limits)[1])
        is_as_expected = (int(expected) if density else 0) <= omitted <= 1 + expected + sqrt(expected)
        if is_as_expected and len(_header_strands(header, chosen.header_strands, limits)):
            return chosen._replace(header=header)
    raise InputError.naming("`max_run`, `gc` and `avoid` cannot be met: too few of the pool's strands satisfy them")


def write_pool(
    data: bytes, chosen: Design, limits: Limits, on_progress: Callable[[float], None] = lambda done: None
) -> Bytes:
    """Encodes `data` with the `chosen` design, and returns a 2-D array with the bases of each strand, without primers.

    Consecutive data strands belong to the codewords in turn, and the header strands are spread evenly among them. So
    the loss of many consecutive strands, such as one part of the order from the manufacturer, is shared evenly among
    the codewords and the header. `on_progress` is called after each codeword, with the approximate fraction of the work
    that is done.
    """
    header, packed = chosen.header, pack_file(data)
    bodies: Bytes = np.empty((header.rows, header.words, limits.length), np.uint8)
    is_valid = np.empty(bodies.shape[:2], bool)
    for word in range(header.words):
        rows = _encode_codeword(header, word, packed)
        bodies[:, word], is_valid[:, word] = _data_strands(header, word, rows, limits)
        on_progress(word / header.words)
    bodies = bodies[is_valid]
    header_bodies = _header_strands(header, chosen.header_strands, limits)
    positions = (2 * np.arange(len(header_bodies)) + 1) * len(bodies) // (2 * len(header_bodies))
    return np.insert(bodies, positions, header_bodies, axis=0)


def _encode_codeword(header: Header, word: int, packed: bytes) -> Bytes:
    """Encodes codeword number `word`, and returns the bits of each of its rows, not yet masked.

    `packed` is the file with its length and hash, from `pack_file`. It is cut into consecutive pieces of as many whole
    bytes as a codeword's message holds. Piece number `word`, padded with zeros, is the message.
    """
    layout = header.layout
    size = layout.message_bits // 8
    piece = packed[word * size : (word + 1) * size].ljust(size, b"\0")
    return layout.encode(np.unpackbits(np.frombuffer(piece, np.uint8), count=layout.message_bits))


def _data_strands(header: Header, word: int, rows: Bytes, limits: Limits) -> tuple[Bytes, Flags]:
    """Turns each of the `rows` of codeword number `word` into a strand, trying salts until it meets the `limits`.

    Returns the strands without primers, and for each strand whether some salt made it meet the limits. The caller must
    omit the others. Successive rows begin their search at successive salts. The salt determines a strand's first bases,
    so this keeps the strands from all beginning alike.
    """
    layout = header.layout
    pending: Ints = np.arange(layout.rows)
    bodies = np.zeros((layout.rows, limits.length), np.uint8)
    for attempt in range(1 << header.salt_bits):
        salts = (pending + word + attempt) % (1 << header.salt_bits)
        indices = pending * layout.words + word
        bodies[pending] = layout.bodies(salts << layout.addresses.index_bits | indices, rows[pending])
        pending = pending[~limits.are_met(bodies[pending])]
        if not len(pending):
            break
    return bodies, ~np.isin(np.arange(layout.rows), pending)


def _header_strands(header: Header, count: int, limits: Limits) -> Bytes:
    """Returns `count` header strands without primers, or an empty array if some row has no strand within the `limits`.

    Strand i carries row i % 16 of the header's codeword. A header strand's address and payload take 80 bases, and
    pseudo-random bases, the filler, pad it to `limits.length`. Each copy of a row takes the next combination of a salt
    and a filler that meets the limits. If there are too few such combinations, they are used again.
    """
    layout = HEADERS[2]
    rows = layout.encode(header.as_bits())
    copies = ceil_div(count, layout.rows)
    # The address values of row 0, one for each salt.
    values = header.name[0] << NAME_SHIFT | np.arange(0, 1 << NAME_SHIFT, layout.rows)
    filler_length = limits.length - layout.addresses.length - layout.payload
    strands = np.empty((copies, layout.rows, limits.length), np.uint8)
    for index, row in enumerate(rows):
        salted = layout.bodies(np.roll(values, 4 * index) | index, row)
        noise = shake_128(header.name + bytes([index]))
        for attempts in _FILLER_ATTEMPTS:
            filler = np.frombuffer(noise.digest(attempts * len(salted) * filler_length), np.uint8) % 4
            bodies = np.hstack([np.tile(salted, (attempts, 1)), filler.reshape(attempts * len(salted), filler_length)])
            if len(valid := bodies[limits.are_met(bodies)]) >= copies:
                break
        if not len(valid):
            return valid
        strands[:, index] = valid[np.arange(copies) % len(valid)]
    return strands.reshape(-1, limits.length)[:count]
