"""Assigns raw reads to strands, by finding the forward primer in a read and then the address that follows it.

base       one letter of DNA: A, C, G or T; in a read, N stands for a base that is unknown
primer     a short fixed sequence; all strands share a forward primer and a reverse primer
strand     a designed DNA sequence: a forward primer, an address, data, and the reverse complement of a reverse primer
read       a noisy copy of a strand, in either orientation: the strand itself or its reverse complement
mates      the two reads that paired-end sequencing gives of one molecule, one from each end
address    the bases that identify a strand; they encode a number, its value, which contains the strand's index
start      a position in a read, right after a forward primer, where an address may begin
wildcard   n Ns (n >= 0) that stand in for the forward primer if the reads lack it; it matches a read's first n bases
edit       a deletion, an insertion or a substitution of one base
batch      many reads and their reverse complements in one array, `Batch.text`; `Batch.spans` has the range of each

The reverse complement of a sequence is the sequence reversed, with A and T exchanged, and C and G exchanged. So the
reverse complement of a strand begins with the reverse primer.

`find_starts` finds the starts, and `match_addresses` decodes the address at each start to its value. `bases_from` cuts
out the bases from each start on, and `add_mates` completes short reads from their mates.
"""

from math import comb
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kdel.codes.align import first_fit
from kdel.codes.soft.drift import Bytes, Flags, Ints
from kdel.dna.chemistry import UNKNOWN, Primers, reverse_complement
from kdel.dna.format import NO_ADDRESS, WINDOW, Addresses
from kdel.dna.store import Batch

MAX_ADDRESS_EDITS = 4
"""The largest number of edits that is ever allowed when an address is matched to a read."""
_MIN_BASES = 30
"""The fewest bases that a read must have after a match of the forward primer for `find_starts` to return that start.
Fewer would hold little more than an address."""
_SEARCH_CHUNK = 1 << 10
"""The number of bases in which one call of `first_fit` searches for the forward primer."""
_ADAPTER_BASES = 100
"""A rough upper bound on the number of bases in a read that belong to no strand, such as the fixed sequences (adapters)
that the laboratory attaches for sequencing. `match_addresses` uses it to judge whether a read is long enough to hold
two strands."""


class Starts(NamedTuple):
    """Positions in a batch of reads at which a strand's address may begin."""

    positions: Ints
    """The index of each start in `Batch.text`."""
    reads: Ints
    """For each start, the index in `Batch.spans` of the read, or reverse complement of a read, that contains it."""


class PlacedReads(NamedTuple):
    """Reads that have been assigned to strands."""

    rows: Bytes
    """The bases of each read from the start of its address on, cut or padded with N to a common length."""
    values: Ints
    """The value of each read's address."""

    def select(self, chosen: Ints | Flags) -> "PlacedReads":
        """Returns the reads that `chosen`, an array of indices or a boolean mask, selects."""
        return PlacedReads(self.rows[chosen], self.values[chosen])

    @classmethod
    def concatenate(cls, parts: "list[PlacedReads]", width: int) -> "PlacedReads":
        """Returns the reads of all the `parts`, whose rows have `width` bases. The list may be empty."""
        return cls(
            np.vstack([np.empty((0, width), np.uint8), *(part.rows for part in parts)]),
            np.concatenate([np.empty(0, np.int64), *(part.values for part in parts)]),
        )


def is_wildcard(primer: bytes) -> bool:
    """Returns whether `primer` is a wildcard, that is, empty or all N, rather than a real primer."""
    return not primer.strip(bytes([UNKNOWN]))


def end_of_primer(primer: bytes, bases: bytes) -> int | None:
    """Returns the index in `bases` just after the first approximate match of `primer`, or None if there is none.

    A match may have up to len(primer) // 4 edits.
    """
    match = first_fit(bases, primer, len(primer) // 4)
    return match and match[0]


def find_starts(batch: Batch, forward_primer: bytes) -> Starts:
    """Returns the position after each approximate match of `forward_primer` in the reads and their reverse complements.

    A match may have up to len(forward_primer) // 4 edits, and is left out if fewer than _MIN_BASES bases follow it in
    its read. If the primer is a wildcard of n bases, nothing is searched for: every read and every reverse complement
    then has one start, n bases after its beginning.
    """
    if is_wildcard(forward_primer):
        return Starts(batch.spans[:, 0] + len(forward_primer), np.arange(len(batch.spans)))
    text = batch.text.tobytes()
    limit = len(forward_primer) // 4
    ends, at = [], 0
    while at < len(text):
        match = first_fit(text[at : at + _SEARCH_CHUNK], forward_primer, limit)
        if match and match[0] < _SEARCH_CHUNK - limit:
            at += match[0]
            ends.append(at)
        else:
            # The chunks overlap, so that a match at the end of this chunk lies wholly in the next.
            at += _SEARCH_CHUNK - 2 * len(forward_primer)
    positions = np.array(ends, np.int64)
    reads = np.searchsorted(batch.spans[:, 0], positions, side="right") - 1
    is_usable = (reads >= 0) & (positions + _MIN_BASES <= batch.spans[reads, 1])
    return Starts(positions[is_usable], reads[is_usable])


def edit_limit(addresses: Addresses) -> int:
    """Returns how many edits to allow when a read is matched against the `addresses`, from 0 to MAX_ADDRESS_EDITS.

    With too many edits, random bases would match some address. With e edits, random bases are estimated to match
    C(n, e) * 6^e * `addresses.density` addresses, where n is the length of an address. The result is the largest e for
    which that is below 1.5, or 0 if there is no such e.
    """
    # For each number of edits, a generous estimate of how many addresses match a random sequence with that many edits.
    nearby = [comb(addresses.length, edits) * 6**edits * addresses.density for edits in range(MAX_ADDRESS_EDITS + 1)]
    return max(0, sum(expected < 1.5 for expected in nearby) - 1)


def match_addresses(
    batch: Batch, starts: Starts, addresses: Addresses, max_edits: int, strand_length: int
) -> tuple[Starts, Ints]:
    """Returns those of the `starts` at which one of the `addresses` matches, and the value of the address at each.

    The search runs in rounds that allow no edits, then one, and so on up to `max_edits`. So each start gets its nearest
    address, and the result is sorted by the number of edits. A start with two equally near addresses is dropped.

    `strand_length` is the expected number of bases in a strand. A read of at most 2 * `strand_length` + 70 bases is
    assumed to hold only one strand. Once some address matches at any start of such a read, in either orientation, all
    its starts are left out of the later rounds. A longer read may hold several strands, so each of its starts is
    treated on its own.
    """
    unoriented_reads = np.minimum(starts.reads, len(batch.spans) - 1 - starts.reads)
    is_long = np.diff(batch.spans[starts.reads]).ravel() > 2 * strand_length - _MIN_BASES + _ADAPTER_BASES
    # A match ends the search for all starts in the same group. A group is either all the starts of a read that is not
    # long, in both orientations, or a single start in a long read.
    groups = np.where(is_long, len(batch.spans) + np.arange(len(unoriented_reads)), unoriented_reads)
    pending: Ints = np.arange(len(groups))
    windows = sliding_window_view(batch.text, WINDOW)
    matched, values = [], []
    for limit in range(max_edits + 1):
        found = addresses.find(windows[np.minimum(starts.positions[pending], len(windows) - 1)], limit)
        matched.append(pending[found >= 0])
        values.append(found[found >= 0])
        pending = pending[~np.isin(groups[pending], groups[pending[found != NO_ADDRESS]])]
    order = np.concatenate(matched)
    return Starts(starts.positions[order], starts.reads[order]), np.concatenate(values)


def bases_from(batch: Batch, starts: Starts, width: int) -> Bytes:
    """Returns a row with the `width` bases that follow each of the `starts`, padded with N after the read's end."""
    rows = sliding_window_view(np.append(batch.text, np.zeros(width, np.uint8)), width)[starts.positions]
    rows[np.arange(width) >= (batch.spans[starts.reads, 1] - starts.positions)[:, None]] = UNKNOWN
    return rows


def add_mates(rows: Bytes, chosen: Ints, batch: Batch, starts: Starts, length: int, primers: Primers) -> None:
    """Completes reads that end before their strand does, by filling in the strand's last bases from the read's mate.

    `rows` is the result of `bases_from` for these `starts`, and is changed in place. Only the rows with the indices
    `chosen` are considered. `length` is the number of bases between a strand's `primers`.

    The mate begins with the reverse primer. Its bases after that primer are reverse complemented, and are written so
    that they end at position `length` of the row. They never overwrite the read's own bases. This position is exact
    only if the molecule has no insertions or deletions. No better one is known, because mates that overlap were already
    merged into one read.

    A row stays as it is if its read has no mate, if its start is in the reverse complement of a read, or if the reverse
    primer is known but is not found in the mate.
    """
    if not batch.has_mate.any():
        return
    covered = batch.spans[starts.reads, 1] - starts.positions
    reverse_primer = reverse_complement(primers.back)
    # If the reverse primer is unknown, it cannot be searched for in a mate. Then as many bases are skipped at the
    # mate's start as the forward primer's wildcard has, or none if the forward primer is a real one.
    prefix_length = len(primers.front) if is_wildcard(primers.front) else 0
    for row in chosen[covered[chosen] < length].tolist():
        mate = batch.mate_of(int(starts.reads[row]))
        skipped = end_of_primer(reverse_primer, mate) if reverse_primer and mate else prefix_length
        if skipped is not None:
            end = reverse_complement(mate[skipped : skipped + length - covered[row]])
            rows[row, length - len(end) : length] = np.frombuffer(end, np.uint8)


def first_per_key(keys: Ints, limit: int, taken: Ints | None = None) -> Ints:
    """Returns the indices of the first `limit` occurrences of each value in `keys`, sorted by that value.

    To apply the limit across several calls, pass `taken`: an array that counts, for each key, the occurrences that have
    been returned so far. It is updated in place.
    """
    order = np.argsort(keys, kind="stable")
    ranks = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    order = order[ranks + (0 if taken is None else taken[keys[order]]) < limit]
    if taken is not None:
        np.add.at(taken, keys[order], 1)
    return order
