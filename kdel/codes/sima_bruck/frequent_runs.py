"""T1 and phi (Proposition 4): every B bits of the result hold a run of ceil(log k) + 5 ones."""

from bitarray import bitarray

from kdel.bits import from_int, ones, to_int, zeros
from kdel.codes.sima_bruck.constants import Constants, run_length
from kdel.codes.sima_bruck.sync import find_stretch, run_starts
from kdel.errors import DecodeError


def phi(stretch: bitarray, constants: Constants) -> bitarray:
    """B bits without a run of ones, in fewer bits: no piece is all ones, so it is a digit in base 2^run - 1."""
    run, value = run_length(constants.k), 0
    for at in range(0, len(stretch), run):
        value = value * (2**run - 1) + to_int(stretch[at : at + run])
    return from_int(value, _phi_bits(constants))


def phi_inverse(packed: bitarray, constants: Constants) -> bitarray:
    run, value, digits = run_length(constants.k), to_int(packed), []
    for _ in range(constants.run_gap // run):
        value, digit = divmod(value, 2**run - 1)
        digits.append(format(digit, f"0{run}b"))
    return bitarray("".join(reversed(digits)))


def add_runs(message: bitarray, constants: Constants) -> bitarray:
    """T1(c). A stretch without a run is cut out, and put at the end in a form that leaves room for one."""
    run, gap = run_length(constants.k), constants.run_gap
    word, kept = message + ones(2 * run), len(message)
    # The paper's step 1 tests c here; it has to test the word as rewritten so far.
    while (at := find_stretch(~run_starts(word, constants.k)[:kept], gap - run + 1)) is not None:
        stretch = word[at : min(at + gap, kept)]
        padding = gap - len(stretch)
        del word[at : at + len(stretch)]
        word += from_int(at + 1, constants.log_n) + phi(stretch + zeros(padding), constants)
        word += zeros(1) + ones(2 * run - padding) + zeros(1)
        kept -= len(stretch)
    return word


def remove_runs(word: bitarray, constants: Constants) -> bitarray:
    """The inverse of T1."""
    run, gap, word = run_length(constants.k), constants.run_gap, word.copy()
    for _ in range(len(word) // (gap - run) + 1):
        if word[-1]:
            return word[: constants.n]
        padding = 2 * run - (len(word) - 2 - word.find(0, 0, -1, right=True))
        if not 0 <= padding < run or gap - padding > len(word):
            break
        record = word[padding - gap :]
        at, packed = to_int(record[: constants.log_n]) - 1, record[constants.log_n :][: _phi_bits(constants)]
        del word[padding - gap :]
        word[at:at] = phi_inverse(packed, constants)[: gap - padding]
    raise DecodeError("the word is not a value of T1")


def _phi_bits(constants: Constants) -> int:
    return constants.run_gap - constants.log_n - 2 * run_length(constants.k) - 2
