"""The map T2 of Proposition 5, which removes all runs from a short block and makes the block one bit shorter.

A *run* is ceil(log k) + 5 consecutive ones. The second step of T, in `dense`, applies T2 where runs are too close
together to form synchronization patterns.
"""

from bitarray import bitarray

from kdel.bits import ceil_log2, from_int, ones, to_int, zeros
from kdel.codes.sima_bruck.constants import run_length
from kdel.errors import DecodeError, InputError


def strip_runs(block: bitarray, k: int) -> bitarray:
    """Returns T2(block), which has no run and is one bit shorter than `block`.

    `block` must have the length of a synchronization pattern, 3k + ceil(log k) + 4 bits, and must contain a run. Each
    run is cut out, and a record of its position is appended. The first record is one bit shorter than a run and ends in
    0. Each later record is as long as a run and ends in 1. The records form no new run, because a position has at most
    ceil(log k) + 2 bits, and zeros separate the positions from each other and from the bits that are kept.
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

    Raises DecodeError if no record ends in 0, as the first record of every output of T2 does.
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
