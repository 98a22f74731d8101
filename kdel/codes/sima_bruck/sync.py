"""The sync vector of a word, and the checksums that protect it from k deletions: the moments f and the integer M.

"The paper", and the numbers of lemmas, propositions and equations, refer to Sima and Bruck's "Optimal k-Deletion
Correcting Codes". As there, positions count from 1. An *index* counts from 0.

A *run* is ceil(log2 k) + 5 consecutive ones, so a longer string of ones holds several overlapping runs. A
*synchronization pattern* is 3k - 1 bits in which no run begins, followed by a run. The *sync vector* of a word is as
long as the word, and has a 1 wherever the run of a pattern begins. Those positions are the *sync positions*.

The *moments* f of a sync vector are 6k + 1 weighted sums over its sync positions, each reduced by its own modulus. M
packs the moments into one integer.

The *ball* of a word holds the words of the same length that k deletions can confuse with it, which means that both
words can give the same subsequence. Lemma 1 states that two words in each other's ball have the same sync vector if
their sync vectors have the same moments.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate

from bitarray import bitarray

from kdel.bits import zeros
from kdel.codes.sima_bruck.constants import run_length


def run_starts(word: bitarray, k: int) -> bitarray:
    """Returns a vector as long as `word`, with a 1 at each position where ceil(log2 k) + 5 consecutive ones begin."""
    starts = word.copy()
    for shift in range(1, run_length(k)):
        starts &= word << shift
    return starts


def find_stretch(marks: bitarray, length: int) -> int | None:
    """Returns the first index, from 0, at which `marks` has `length` consecutive ones, or None if there is none."""
    start = marks.find(1)
    while 0 <= start <= len(marks) - length:
        hole = marks.find(0, start, start + length)
        if hole < 0:
            return start
        start = marks.find(1, hole)
    return None


def sync_vector(word: bitarray, k: int) -> bitarray:
    """Returns the sync vector of `word`: a 1 wherever a run begins and no run began at the 3k - 1 positions before.

    The paper calls it 1_sync(word). Its first 3k - 1 entries are 0, because a pattern needs 3k - 1 bits before its run.
    Two facts make the vector easy to protect. Its ones are at least 3k apart. And one deletion from the word destroys
    at most one pattern and creates at most one. So if k deletions can confuse two words, then 3k deletions can confuse
    their sync vectors (Proposition 1).
    """
    starts = run_starts(word, k)
    sync = starts.copy()
    for shift in range(1, 3 * k):
        sync &= ~(starts >> shift)
    sync[: 3 * k - 1] = 0
    return sync


def positions_of(vector: bitarray) -> list[int]:
    """Returns the positions of the ones in `vector`, in ascending order and counted from 1."""
    return [i + 1 for i in vector.search(1)]


def vector_of(positions: Iterable[int], length: int) -> bitarray:
    """Returns the vector of `length` bits with ones at `positions`, which count from 1."""
    vector = zeros(length)
    vector[[t - 1 for t in positions]] = 1
    return vector


@lru_cache(maxsize=4)
def power_sums(length: int, k: int) -> list[tuple[int, ...]]:
    """Returns the weights of the moments, as a table whose entry [i][e] is 1^e + 2^e + ... + i^e.

    The position i runs from 0 to `length`, and the order e from 0 to 6k. Moment e of a vector is the sum of the entries
    [i][e] over the positions i of its ones.

    Proposition 2 shows that these 6k + 1 sums tell apart any two vectors whose ones are at least 3k apart and that 3k
    deletions can confuse. Let s_i be the difference between the two vectors' numbers of ones from position i on. Their
    moments of order e then differ by the sum over i of s_i * i^e. The sequence s changes sign at most 6k times, so some
    polynomial Q of degree at most 6k has the sign of s wherever s is not 0. If all 6k + 1 moments are equal, the sum of
    s_i * Q(i) is 0. None of its terms is negative, so s is 0 throughout, and the vectors are equal.
    """
    rows = [accumulate([i**e for i in range(1, length + 1)], initial=0) for e in range(6 * k + 1)]
    return list(zip(*rows, strict=True))


def moduli(length: int, k: int) -> list[int]:
    """Returns the modulus 3k * length^(e + 1) of each moment e from 0 to 6k, for a vector of `length` bits."""
    return [3 * k * length ** (e + 1) for e in range(6 * k + 1)]


def moments(sync: bitarray, k: int) -> tuple[int, ...]:
    """Returns the 6k + 1 moments of the sync vector `sync`, which are f(sync) of equation (2).

    Moment e is the sum of 1^e + 2^e + ... + t^e over all sync positions t, reduced by entry e of `moduli`.

    For two words in each other's ball, the unreduced moments of the sync vectors differ by less than the moduli. So the
    reduced moments are equal only if the unreduced moments are, and then Propositions 1 and 2 make the two sync vectors
    equal. This is Lemma 1.
    """
    table = power_sums(len(sync), k)
    rows = [table[t] for t in positions_of(sync)]
    return tuple(sum(row[e] for row in rows) % modulus for e, modulus in enumerate(moduli(len(sync), k)))


def merge_moments(values: Sequence[int], length: int, k: int) -> int:
    """Returns M(values) of equation (3): the moments of a vector of `length` bits, packed into one integer.

    The result is a mixed-radix number. Each moment is one digit, and that digit's base is the moment's modulus. Moment
    0 is the least significant digit. M is linear in `values`, and it is one-to-one if every value is below its modulus.
    """
    merged = 0
    for value, modulus in zip(reversed(values), reversed(moduli(length, k)), strict=True):
        merged = merged * modulus + value
    return merged


def signature(sync: bitarray, k: int) -> int:
    """Returns M(f(sync)): the moments of the sync vector `sync`, packed into one integer.

    If `sync` is the sync vector of a word, no other sync vector in that word's ball gives the same integer.
    """
    return merge_moments(moments(sync, k), len(sync), k)
