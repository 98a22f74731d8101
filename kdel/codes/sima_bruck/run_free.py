"""The map T2 of Proposition 5 in Sima and Bruck's paper, which removes all runs from a short block of bits.

The paper is "Optimal k-Deletion Correcting Codes", k is the number of deletions to correct, and logarithms are to base
2. A *run* is ceil(log k) + 5 consecutive ones. T2 is invertible, and makes the block one bit shorter.

The code needs frequent *synchronization patterns*, each of which is 3k - 1 bits in which no run begins, followed by a
run. The module `dense` applies T2 where runs are too close together to form such patterns.
"""

from bitarray import bitarray

from kdel.bits import ceil_log2, from_int, ones, to_int, zeros
from kdel.codes.sima_bruck.constants import run_length
from kdel.errors import DecodeError, InputError


def strip_runs(block: bitarray, k: int) -> bitarray:
    """Returns T2(block), which has no run and is one bit shorter than `block`.

    `block` must have the length of a synchronization pattern, 3k + ceil(log k) + 4 bits, and must contain a run. As
    long as the remaining bits contain a run, the leftmost run is cut out, and a *record* is made of its position among
    those bits, counted from 1. The result is the bits that remain in the end, followed by the records in the order in
    which they were made.

    The first record is one bit shorter than a run and ends in 0. Each later record is as long as a run and ends in 1.
    The records form no new run, because a position has at most ceil(log k) + 2 bits, and zeros separate the positions
    from each other and from the bits that are kept.
    """
    run, index_bits = ones(run_length(k)), ceil_log2(3 * k)
    at = block.find(run)
    if at < 0:
        raise InputError(f"T2 needs a block with {len(run)} ones in a row")
    kept = block[:at] + block[at + len(run) :]
    records = zeros(1) + from_int(at + 1, index_bits) + zeros(len(run) - 2 - index_bits)
    while (at := kept.find(run)) >= 0:
        del kept[at : at + len(run)]
        # The paper pads with one zero more, which would make the record longer than the run that it replaces.
        records += from_int(at + 1, index_bits) + zeros(len(run) - 1 - index_bits) + ones(1)
    return kept + records


def restore_runs(stripped: bitarray, k: int) -> bitarray:
    """Returns the block that `strip_runs` turned into `stripped`, by undoing its records from last to first.

    The record that `strip_runs` wrote first ends in 0 and all others end in 1, so a final 0 marks the last record to
    undo. Raises DecodeError if no such record is reached.
    """
    run, index_bits = ones(run_length(k)), ceil_log2(3 * k)
    block = stripped.copy()
    for _ in range(len(block) // len(run) + 1):
        is_first = not block[-1]
        record_start = index_start = len(block) - len(run)
        if is_first:
            # The first record is one bit shorter, and has a 0 before the position.
            record_start += 1
            index_start += 2
        at = to_int(block[index_start:][:index_bits]) - 1
        del block[record_start:]
        block[at:at] = run
        if is_first:
            return block
    raise DecodeError("the block is not a value of T2")
