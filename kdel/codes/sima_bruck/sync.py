"""The synchronization vector, and the moments f and M that protect it (Lemma 1).

As in the paper, positions count from 1.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate

from bitarray import bitarray

from kdel.bits import zeros
from kdel.codes.sima_bruck.constants import run_length


def run_starts(word: bitarray, k: int) -> bitarray:
    """Marks each position at which ceil(log k) + 5 ones begin."""
    starts = word.copy()
    for shift in range(1, run_length(k)):
        starts &= word << shift
    return starts


def find_stretch(marks: bitarray, length: int) -> int | None:
    """The index, from 0, at which `length` marks in a row first begin."""
    start = marks.find(1)
    while 0 <= start <= len(marks) - length:
        hole = marks.find(0, start, start + length)
        if hole < 0:
            return start
        start = marks.find(1, hole)
    return None


def sync_vector(word: bitarray, k: int) -> bitarray:
    """1_sync(c): a run of ones begins here, and none began at the 3k - 1 positions before."""
    starts = run_starts(word, k)
    sync = starts.copy()
    for shift in range(1, 3 * k):
        sync &= ~(starts >> shift)
    sync[: 3 * k - 1] = 0
    return sync


def positions_of(vector: bitarray) -> list[int]:
    return [i + 1 for i in vector.search(1)]


def vector_of(positions: Iterable[int], length: int) -> bitarray:
    vector = zeros(length)
    vector[[t - 1 for t in positions]] = 1
    return vector


@lru_cache(maxsize=4)
def power_sums(length: int, k: int) -> list[tuple[int, ...]]:
    """For each position i from 0, the entries m^(e)_i = 1^e + ... + i^e for e = 0 to 6k."""
    rows = [accumulate([i**e for i in range(1, length + 1)], initial=0) for e in range(6 * k + 1)]
    return list(zip(*rows, strict=True))


def moduli(length: int, k: int) -> list[int]:
    return [3 * k * length ** (e + 1) for e in range(6 * k + 1)]


def moments(sync: bitarray, k: int) -> tuple[int, ...]:
    """The higher-order VT checks f(sync), equation (2) of the paper."""
    table = power_sums(len(sync), k)
    rows = [table[t] for t in positions_of(sync)]
    return tuple(sum(row[e] for row in rows) % modulus for e, modulus in enumerate(moduli(len(sync), k)))


def merge_moments(values: Sequence[int], length: int, k: int) -> int:
    """M(v), equation (3): the moments as the digits of one number, each in the base of its modulus."""
    merged = 0
    for value, modulus in zip(reversed(values), reversed(moduli(length, k)), strict=True):
        merged = merged * modulus + value
    return merged


def signature(sync: bitarray, k: int) -> int:
    """M(f(sync))."""
    return merge_moments(moments(sync, k), len(sync), k)
