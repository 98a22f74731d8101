"""From raw reads to the places where a strand may begin, from those to addresses, and to the bases that follow."""

from math import comb
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kdel.codes.align import first_fit
from kdel.codes.soft.drift import Bytes, Flags, Ints
from kdel.dna.chemistry import UNKNOWN, Primers, reverse_complement
from kdel.dna.format import NO_ADDRESS, WINDOW, Addresses
from kdel.dna.store import Batch

MOST_EDITS = 4
"""The most edits with which a read's address is ever recognised."""
_SHORTEST = 30
"""The fewest bases after a primer that are worth keeping. Fewer hold little more than an address."""
_STRETCH = 1 << 10
_ADAPTERS = 100
"""About the most bases that a read of one strand has besides it and its primers."""


class Starts(NamedTuple):
    """The places in a batch's text where a strand may begin, and the read, or reverse complement, that each is in."""

    places: Ints
    reads: Ints


class Placed(NamedTuple):
    """Reads from the start of their strands on, each filled up with unknown bases, and the values of their
    addresses."""

    rows: Bytes
    values: Ints

    def only(self, chosen: Ints | Flags) -> "Placed":
        return Placed(self.rows[chosen], self.values[chosen])

    @classmethod
    def joined(cls, parts: "list[Placed]", width: int) -> "Placed":
        return cls(
            np.vstack([np.empty((0, width), np.uint8), *(part.rows for part in parts)]),
            np.concatenate([np.empty(0, np.int64), *(part.values for part in parts)]),
        )


def end_of_primer(primer: bytes, bases: bytes) -> int | None:
    """Where the first approximate match of a primer ends."""
    fit = first_fit(bases, primer, len(primer) // 4)
    return fit and fit[0]


def is_remnant(primer: bytes) -> bool:
    return not primer.strip(bytes([UNKNOWN]))


def find_starts(batch: Batch, front: bytes) -> Starts:
    """A strand may begin after each approximate match of the front primer, or without one where a read begins.

    A primer of unknown bases stands for a remnant, which is too short to be searched for.
    """
    if is_remnant(front):
        return Starts(batch.spans[:, 0] + len(front), np.arange(len(batch.spans)))
    text, ends, at, limit = batch.text.tobytes(), [], 0, len(front) // 4
    while at < len(text):
        fit = first_fit(text[at : at + _STRETCH], front, limit)
        if fit and fit[0] < _STRETCH - limit:
            at += fit[0]
            ends.append(at)
        else:
            at += _STRETCH - 2 * len(front)
    places = np.array(ends, np.int64)
    reads = np.searchsorted(batch.spans[:, 0], places, side="right") - 1
    is_inside = (reads >= 0) & (places + _SHORTEST <= batch.spans[reads, 1])
    return Starts(places[is_inside], reads[is_inside])


def edits_for(addresses: Addresses) -> int:
    """The most edits for which a random word still lies that close to some address less often than not."""
    near = [comb(addresses.length, edits) * 6**edits * addresses.density for edits in range(MOST_EDITS + 1)]
    return max(0, sum(chance < 1.5 for chance in near) - 1)


def recognise(batch: Batch, starts: Starts, addresses: Addresses, most_edits: int, span: int) -> tuple[Starts, Ints]:
    """The starts whose addresses are recognised, the best fits first, and the values of those addresses.

    It searches with no edits, then one, and so on, so that each start gets its nearest address. A tie leaves it out. A
    read that is too short for two strands of `span` bases is done with once one of its starts has an address.
    """
    molecules = np.minimum(starts.reads, len(batch.spans) - 1 - starts.reads)
    is_long = np.diff(batch.spans[starts.reads]).ravel() > 2 * span - _SHORTEST + _ADAPTERS
    rivals = np.where(is_long, len(batch.spans) + np.arange(len(molecules)), molecules)
    waiting: Ints = np.arange(len(rivals))
    chosen, values, windows = [], [], sliding_window_view(batch.text, WINDOW)
    for limit in range(most_edits + 1):
        found = addresses.find(windows[np.minimum(starts.places[waiting], len(windows) - 1)], limit)
        chosen.append(waiting[found >= 0])
        values.append(found[found >= 0])
        waiting = waiting[~np.isin(rivals[waiting], rivals[waiting[found != NO_ADDRESS]])]
    order = np.concatenate(chosen)
    return Starts(starts.places[order], starts.reads[order]), np.concatenate(values)


def bases_from(batch: Batch, starts: Starts, width: int) -> Bytes:
    """A row of `width` bases from each start on."""
    rows = sliding_window_view(np.append(batch.text, np.zeros(width, np.uint8)), width)[starts.places]
    rows[np.arange(width) >= (batch.spans[starts.reads, 1] - starts.places)[:, None]] = UNKNOWN
    return rows


def add_mates(rows: Bytes, chosen: Ints, batch: Batch, starts: Starts, length: int, primers: Primers) -> None:
    """Completes, in place, the `chosen` rows that end before their strand of `length` bases does, from their mates.

    Such mates were not seen to overlap, so the second is put where it belongs if the molecule has its full length.
    """
    reached = batch.spans[starts.reads, 1] - starts.places
    other_primer, remnant = reverse_complement(primers.back), len(primers.front) * is_remnant(primers.front)
    for row in chosen[reached[chosen] < length].tolist() if batch.has_mate.any() else ():
        mate = batch.mate_of(int(starts.reads[row]))
        skipped = end_of_primer(other_primer, mate) if other_primer and mate else remnant
        if skipped is not None:
            end = reverse_complement(mate[skipped : skipped + length - reached[row]])
            rows[row, length - len(end) : length] = np.frombuffer(end, np.uint8)


def first_few(keys: Ints, most: int, taken: Ints | None = None) -> Ints:
    """The indices of the first few items with each key, in the order of the keys.

    `taken` counts for each key the items that earlier calls have let through, and is brought up to date.
    """
    order = np.argsort(keys, kind="stable")
    ranks = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    order = order[ranks + (0 if taken is None else taken[keys[order]]) < most]
    if taken is not None:
        np.add.at(taken, keys[order], 1)
    return order
