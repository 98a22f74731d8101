"""p (Lemma 2): a modulus under which a word's sync vector differs from every other one in its ball."""

from collections.abc import Iterator
from functools import lru_cache

from bitarray import bitarray, frozenbitarray

from kdel.codes.sima_bruck.paths import SyncBall
from kdel.codes.sima_bruck.sync import signature, sync_vector
from kdel.errors import DecodeError, InputError

_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)


def find_modulus(word: bitarray, k: int, width: int) -> int:
    """p(c): the largest prime of `width` bits that separates the word's sync vector from the others.

    The paper asks this of every other word in the ball, but words that share a sync vector share its moments.
    """
    return _modulus(frozenbitarray(word), k, width)


@lru_cache(maxsize=8)
def _modulus(frozen: frozenbitarray, k: int, width: int) -> int:
    """Cached, as the decoder asks too, and an experiment decodes one word many times."""
    word = bitarray(frozen)
    ball, own = SyncBall(word, k, deletions=k, insertions=k), sync_vector(word, k)
    merged = signature(own, k)
    for p in primes_below(1 << width):
        if all(vector == own for vector in ball.with_residue(merged % p, p)):
            return p
    raise InputError(f"no prime of {width} bits separates this word from its ball")


def recover_sync(received: bitarray, k: int, residue: int, p: int) -> bitarray:
    """The sync vector of a word, from a subsequence exactly k bits short and M(f(sync)) mod p."""
    if residue < p:
        for vector in SyncBall(received, k, deletions=0, insertions=k).with_residue(residue, p):
            return vector
    raise DecodeError("no sync vector within k insertions has this residue")


def primes_below(bound: int) -> Iterator[int]:
    """Largest first."""
    return (p for p in range(bound - 1, 1, -1) if _is_prime(p))


def _is_prime(n: int) -> bool:
    """Miller and Rabin's test. Correctness does not rest on it: find_modulus checks each p that it takes."""
    if any(n % witness == 0 for witness in _WITNESSES):
        return n in _WITNESSES
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    odd = (n - 1) >> twos
    return all(
        pow(witness, odd, n) == 1 or any(pow(witness, odd << i, n) == n - 1 for i in range(twos))
        for witness in _WITNESSES
    )
