"""The map T1 of Proposition 4 in Sima and Bruck's paper, which rewrites a message so that it has frequent runs.

The paper is "Optimal k-Deletion Correcting Codes". A message has n bits, k is the number of deletions to correct, and
logarithms are to base 2. A *run* is ceil(log k) + 5 consecutive ones. After T1, every B consecutive bits contain a run,
where B is `Constants.run_gap`.

A stretch of B bits without a run can be compressed, by the paper's function phi. T1 cuts out each such stretch, and
appends a *record* of the same length to the word. The record holds the compressed stretch, and uses the saved bits for
the stretch's position and two runs.
"""

from bitarray import bitarray

from kdel.bits import from_int, ones, to_int, zeros
from kdel.codes.sima_bruck.constants import Constants, run_length
from kdel.codes.sima_bruck.sync import find_stretch, run_starts
from kdel.errors import DecodeError


def phi(stretch: bitarray, constants: Constants) -> bitarray:
    """Returns the compressed form of `stretch`, which must have B bits and no run.

    The stretch is cut into pieces of r bits, where r is the length of a run. No piece is all ones, so the pieces are
    the digits of a number in base 2^r - 1, and the result is that number in binary. There are 2^(r + 4) ceil(log n)
    pieces, and each saves more than 1/2^r bits. So the number fits in B - ceil(log n) - 2r - 2 bits.
    """
    run, value = run_length(constants.k), 0
    for at in range(0, len(stretch), run):
        value = value * (2**run - 1) + to_int(stretch[at : at + run])
    return from_int(value, _phi_bits(constants))


def phi_inverse(packed: bitarray, constants: Constants) -> bitarray:
    """Returns the stretch of B bits that `phi` compressed to `packed`."""
    run, value, digits = run_length(constants.k), to_int(packed), []
    for _ in range(constants.run_gap // run):
        value, digit = divmod(value, 2**run - 1)
        digits.append(format(digit, f"0{run}b"))
    return bitarray("".join(reversed(digits)))


def add_runs(message: bitarray, constants: Constants) -> bitarray:
    """Returns T1(message), which is two runs longer than the message and has a run in every B consecutive bits.

    Two runs are appended first. Then each stretch of B bits without a run is cut out, and a record of equal length is
    appended at the end of the word. The record holds the stretch's position (from 1), phi of the stretch, a 0, two
    runs, and a 0. So the result ends in 0 if it has a record, and in 1 otherwise.

    A stretch can extend d bits past the remaining message bits into the two appended runs, where d is less than the
    length of a run. Only its message bits are then cut out, and they are padded with d zeros for phi. The record's two
    runs are shortened by d ones, so that the record is still as long as what was cut out.
    """
    run, gap = run_length(constants.k), constants.run_gap
    word = message + ones(2 * run)
    kept = len(message)  # The number of message bits that have not been cut out, which is the paper's n'.
    # As printed, step 1 of the paper's procedure searches the original message for the next stretch. That does not
    # work, so this searches the word as rewritten so far.
    while (at := find_stretch(~run_starts(word, constants.k)[:kept], gap - run + 1)) is not None:
        stretch = word[at : min(at + gap, kept)]
        padding = gap - len(stretch)
        del word[at : at + len(stretch)]
        word += from_int(at + 1, constants.log_n) + phi(stretch + zeros(padding), constants)
        word += zeros(1) + ones(2 * run - padding) + zeros(1)
        kept -= len(stretch)
    return word


def remove_runs(word: bitarray, constants: Constants) -> bitarray:
    """Returns the message that `add_runs` turned into `word`, by undoing its records from last to first.

    A record can be a few bits shorter than B, and the number of ones before its final 0 shows by how many. Raises
    DecodeError if that number is impossible, or if there are more records than fit in the word. Other damage is not
    detected.
    """
    run, gap, word = run_length(constants.k), constants.run_gap, word.copy()
    for _ in range(len(word) // (gap - run) + 1):
        if word[-1]:
            return word[: constants.n]
        ones_in_record = len(word) - 2 - word.find(0, 0, -1, right=True)
        padding = 2 * run - ones_in_record
        if not 0 <= padding < run or gap - padding > len(word):
            break
        record = word[padding - gap :]
        at = to_int(record[: constants.log_n]) - 1
        packed = record[constants.log_n :][: _phi_bits(constants)]
        del word[padding - gap :]
        word[at:at] = phi_inverse(packed, constants)[: gap - padding]
    raise DecodeError("the word is not a value of T1")


def _phi_bits(constants: Constants) -> int:
    """Returns the length in bits of an output of `phi`.

    It is what a record of B bits has left after its other fields: a position of ceil(log n) bits, two runs and two
    zeros.
    """
    return constants.run_gap - constants.log_n - 2 * run_length(constants.k) - 2
