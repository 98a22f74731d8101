"""The map T of Lemma 4 in Sima and Bruck's paper, which rewrites a message so that it has frequent sync patterns.

The paper is "Optimal k-Deletion Correcting Codes". A message has n bits, and k is the number of deletions to correct. T
is invertible, and adds 3k + 3 ceil(log2 k) + 15 bits.

A *run* is ceil(log2 k) + 5 consecutive ones. A synchronization *pattern* is 3k - 1 bits in which no run begins,
followed by a run. A word's *sync vector* has a 1 wherever the run of a pattern begins. The word is *k-dense* if that
vector has at most L = B + R consecutive zeros. B and R are `run_gap` and `quiet_gap` of `Constants`. T ensures two
properties:

- Property 1: every B consecutive bits contain a run. The first step of T, the map T1 in the module `frequent_runs`,
  provides this.
- Property 2: every R consecutive bits contain a stretch that is as long as a pattern and has no run. The second step of
  T provides this, with the help of the map T2 in the module `run_free`. T2 takes a block of bits that is as long as a
  pattern and contains a run, and rewrites it without runs and one bit shorter.

The first run after such a stretch ends a pattern. So a word with both properties is k-dense (Proposition 3).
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
    preserves Property 1. The blocks between them are cut out, and a *record* that is as long as those blocks together
    is appended to the word. The record holds a 0, T2 of each block, the position from which the blocks were cut, a run,
    and a 0. T2 saves one bit in each block, and the saved bits make room for the rest of the record.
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
    """Returns the message that `make_dense` turned into `word`.

    It removes the records that `make_dense` appended, from last to first, and puts the blocks that each holds back in
    their place. The word ends in 0 as long as a record is left. Once it ends in 1, the function removes the 3k zeros
    and the run that `make_dense` appended, and undoes T1. If `word` is not a result of `make_dense`, this may raise
    DecodeError or return a meaningless message.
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
