"""The map T of Lemma 4, which turns any message into a k-dense word at a cost of 3k + 3 ceil(log k) + 15 bits.

A *run* is ceil(log k) + 5 consecutive ones, and a synchronization pattern is a run with no other run beginning in the
3k - 1 bits before it. A word is *k-dense* if its patterns are never far apart. T ensures two properties:

- Property 1: every B consecutive bits contain a run. T1, in `frequent_runs`, provides this.
- Property 2: every R consecutive bits contain a run-free stretch of the length of a pattern.

The first run after such a stretch ends a pattern. So a word with both properties has a pattern at least every L = B + R
bits, and is k-dense (Proposition 3). `Constants` has B, R and L.
"""

from itertools import pairwise

from bitarray import bitarray

from kdel.bits import from_int, ones, to_int, zeros
from kdel.codes.sima_bruck.constants import Constants, pattern_length, run_length
from kdel.codes.sima_bruck.frequent_runs import add_runs, remove_runs
from kdel.codes.sima_bruck.run_free import restore_runs, strip_runs
from kdel.codes.sima_bruck.sync import find_stretch, positions_of, run_starts, sync_vector
from kdel.errors import DecodeError


def is_dense(word: bitarray, constants: Constants) -> bool:
    """Returns whether `word` is k-dense, which means that its sync vector has at most L consecutive zeros."""
    marks = [0, *positions_of(sync_vector(word, constants.k)), len(word) + 1]
    return all(b - a <= constants.longest_block + 1 for a, b in pairwise(marks))


def make_dense(message: bitarray, constants: Constants) -> bitarray:
    """Returns T(message), a k-dense word of `constants.dense_length` bits, for a message of n bits.

    T applies T1, and appends 3k zeros and a run. Then it repairs each stretch of R bits that violates Property 2. The
    stretch is cut into blocks as long as a pattern, each of which contains a run. The first and last block stay, which
    preserves Property 1. The other blocks are cut out, and a record of equal length is appended: a 0, T2 of each block,
    the position of the blocks, a run, and a 0. T2 removes the runs from a block and saves one bit, and the saved bits
    make room for the rest of the record.
    """
    k, gap = constants.k, constants.quiet_gap
    run, block = run_length(k), pattern_length(k)
    word = add_runs(message, constants)
    kept = len(word)  # The number of bits of T1(message) that have not been cut out, which is the paper's n'.
    word += zeros(3 * k) + ones(run)
    while (at := find_stretch(_windows_with_run(word, k)[:kept], gap - block + 1)) is not None:
        start, stop = at + block, at + gap - block
        word.append(0)
        for inner in range(start, stop, block):
            word += strip_runs(word[inner : inner + block], k)
        word += from_int(start + 1, constants.log_n) + ones(run) + zeros(1)
        del word[start:stop]
        kept -= stop - start
    return word


def undo_dense(word: bitarray, constants: Constants) -> bitarray:
    """Returns the message that `make_dense` turned into `word`, by undoing its records from last to first, and then T1.

    The word ends in 0 as long as a record is left, and in 1 after that. Raises DecodeError if a record is malformed.
    """
    k, word = constants.k, word.copy()
    run, block = run_length(k), pattern_length(k)
    record_length = constants.quiet_gap - 2 * block
    for _ in range(len(word) // record_length):
        if word[-1]:
            break
        record = word[-record_length:]
        del word[-record_length:]
        index_at = record_length - 1 - run - constants.log_n
        start = to_int(record[index_at : index_at + constants.log_n]) - 1
        restored = zeros(0)
        for at in range(1, index_at, block - 1):
            restored += restore_runs(record[at : at + block - 1], k)
        word[start:start] = restored
    if not word[-1]:
        raise DecodeError("the word is not a value of T")
    return remove_runs(word[: -3 * k - run], constants)


def _windows_with_run(word: bitarray, k: int) -> bitarray:
    """Returns a vector with a 1 at each position j for which a run begins at one of the 3k positions from j on.

    Equivalently, the stretch of `word` that begins at j and is as long as a pattern contains a run.
    """
    starts = run_starts(word, k)
    windows = starts.copy()
    for shift in range(1, 3 * k):
        windows |= starts << shift
    return windows
