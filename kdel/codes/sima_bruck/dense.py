"""T (Lemma 4): any word becomes k-dense, at a cost of 3k + 3 ceil(log k) + 15 bits."""

from itertools import pairwise

from bitarray import bitarray

from kdel.bits import from_int, ones, to_int, zeros
from kdel.codes.sima_bruck.constants import Constants, pattern_length, run_length
from kdel.codes.sima_bruck.frequent_runs import add_runs, remove_runs
from kdel.codes.sima_bruck.run_free import restore_runs, strip_runs
from kdel.codes.sima_bruck.sync import find_stretch, positions_of, run_starts, sync_vector
from kdel.errors import DecodeError


def is_dense(word: bitarray, constants: Constants) -> bool:
    """Whether no run of zeros in the word's sync vector is longer than L."""
    marks = [0, *positions_of(sync_vector(word, constants.k)), len(word) + 1]
    return all(b - a <= constants.longest_block + 1 for a, b in pairwise(marks))


def make_dense(message: bitarray, constants: Constants) -> bitarray:
    """T(c). After T1, each stretch of R bits that is crowded with runs has its inner blocks moved to the end,
    where T2 takes the runs out of them."""
    k, gap = constants.k, constants.quiet_gap
    run, block = run_length(k), pattern_length(k)
    word = add_runs(message, constants)
    kept = len(word)
    word += zeros(3 * k) + ones(run)
    while (at := find_stretch(_crowded(word, k)[:kept], gap - block + 1)) is not None:
        start, stop = at + block, at + gap - block
        word.append(0)
        for inner in range(start, stop, block):
            word += strip_runs(word[inner : inner + block], k)
        word += from_int(start + 1, constants.log_n) + ones(run) + zeros(1)
        del word[start:stop]
        kept -= stop - start
    return word


def undo_dense(word: bitarray, constants: Constants) -> bitarray:
    """The inverse of T."""
    k, word = constants.k, word.copy()
    run, block = run_length(k), pattern_length(k)
    moved = constants.quiet_gap - 2 * block
    for _ in range(len(word) // moved):
        if word[-1]:
            break
        record = word[-moved:]
        del word[-moved:]
        index_at = moved - 1 - run - constants.log_n
        start = to_int(record[index_at : index_at + constants.log_n]) - 1
        restored = zeros(0)
        for at in range(1, index_at, block - 1):
            restored += restore_runs(record[at : at + block - 1], k)
        word[start:start] = restored
    if not word[-1]:
        raise DecodeError("the word is not a value of T")
    return remove_runs(word[: -3 * k - run], constants)


def _crowded(word: bitarray, k: int) -> bitarray:
    """Marks each position from which a run of ones begins within 3k bits."""
    starts = run_starts(word, k)
    crowded = starts.copy()
    for shift in range(1, 3 * k):
        crowded |= starts << shift
    return crowded
