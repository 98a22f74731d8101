"""T2 (Proposition 5): a block of a pattern's length that holds a run of ones, in one bit less and without one."""

from bitarray import bitarray

from kdel.bits import ceil_log2, from_int, ones, to_int, zeros
from kdel.codes.sima_bruck.constants import run_length
from kdel.errors import DecodeError, InputError


def strip_runs(block: bitarray, k: int) -> bitarray:
    """T2(c). Each run is cut out, and its position is noted at the end."""
    run, index_bits = ones(run_length(k)), ceil_log2(3 * k)
    at = block.find(run)
    if at < 0:
        raise InputError(f"T2 needs a block with {len(run)} ones in a row")
    kept = block[:at] + block[at + len(run) :]
    notes = zeros(1) + from_int(at + 1, index_bits) + zeros(len(run) - 2 - index_bits)
    while (at := kept.find(run)) >= 0:
        del kept[at : at + len(run)]
        # The paper pads with one zero more, which would make the note longer than the run that it replaces.
        notes += from_int(at + 1, index_bits) + zeros(len(run) - 1 - index_bits) + ones(1)
    return kept + notes


def restore_runs(stripped: bitarray, k: int) -> bitarray:
    """The inverse of T2."""
    run, index_bits, block = ones(run_length(k)), ceil_log2(3 * k), stripped.copy()
    for _ in range(len(block) // len(run) + 1):
        is_first = not block[-1]
        note = len(block) - len(run) + is_first
        at = to_int(block[note + is_first :][:index_bits]) - 1
        del block[note:]
        block[at:at] = run
        if is_first:
            return block
    raise DecodeError("the block is not a value of T2")
