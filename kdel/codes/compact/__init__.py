"""The compact code: about 2k log2 n bits of redundancy, for short words. See docs/short-codes.md."""

import hashlib
from functools import cached_property
from math import comb

import numpy as np
from bitarray import bitarray

from kdel.bits import ceil_log2, from_bytes, from_int, zeros
from kdel.codes.base import Trace
from kdel.codes.compact.edits import Sums
from kdel.codes.compact.search import checksum, zero_sum_neighbours
from kdel.codes.guarantee import DeletionCode
from kdel.codes.scramble import scramble, unscramble
from kdel.errors import InputError

SALT_BITS = 6
_MAX_BITS = {1: 4096, 2: 1024, 3: 128, 4: 32}


def checksum_bits(n: int, k: int) -> int:
    """The least r for which 2^r is twice the neighbours that a word of n + salt + r bits has on average.

    A word has about C(N/2 + 1, k) subsequences, one for each choice of runs, and each of those about
    C(N, k) supersequences. At k = 1 that count has no slack, and twice is not enough for half the salts to pass.
    """
    r, margin = 2 * k, 4 if k == 1 else 2
    while True:
        length = n + SALT_BITS + r
        needed = ceil_log2(margin * comb(length // 2 + 1, k) * comb(length, k))
        if needed <= r:
            return r
        r = needed


class Compact(DeletionCode):
    """A codeword is the salt, the scrambled message, and r bits that make the checksum zero."""

    scheme = "compact"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n > 1 << 64:
            raise InputError("the compact code is planned for n up to 2^64")

    @classmethod
    def max_bits(cls, k: int) -> int:
        return _MAX_BITS.get(k, 0)

    @property
    def parts(self) -> dict[str, int]:
        return {"checksum": self.check_bits, "salt": SALT_BITS}

    @cached_property
    def check_bits(self) -> int:
        return checksum_bits(self.n, self.k)

    @cached_property
    def columns(self) -> Sums:
        """What a 1 at each position adds to the checksum. The last r are the identity."""
        r, free = self.check_bits, self.n + SALT_BITS
        drawn = np.frombuffer(hashlib.shake_128(b"kdel compact").digest(8 * free), ">u8") >> np.uint64(64 - r)
        identity = 1 << np.arange(r, dtype=np.uint64)[::-1]
        return np.array(np.concatenate([drawn, identity]), np.uint64)

    def candidate(self, message: bitarray, salt: int) -> bitarray:
        """The word of this message under this salt, certified or not."""
        [payload] = scramble([message.tobytes()], self.n, salt)
        word = from_bytes(payload, 8 + self.n)[8 - SALT_BITS :]
        return word + from_int(checksum(word, self.columns), self.check_bits)

    def certified(self, word: bitarray) -> bool:
        """Whether no other word with checksum zero shares a subsequence of length N - k with this one."""
        return not any(True for j in range(1, self.k + 1) for _ in zero_sum_neighbours(word, self.columns, j, j))

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        for salt in range(1 << SALT_BITS):
            word = self.candidate(message, salt)
            if self.certified(word):
                trace.update(salt=salt, checksum=word[self.n + SALT_BITS :])
                return word
        raise InputError("no salt gives this message a certified codeword; use the ladder scheme")

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        short = self.length - len(received)
        for edits in range(abs(short), self.k + 1, 2):
            insertions = (edits + short) // 2
            words = {w.to01() for w in zero_sum_neighbours(received, self.columns, insertions, edits - insertions)}
            if len(words) > 1:
                return None
            if words:
                payload = zeros(8 - SALT_BITS) + bitarray(words.pop()[: self.n + SALT_BITS])
                trace.update(salt=payload.tobytes()[0], edits=edits)
                return from_bytes(unscramble([payload.tobytes()], self.n)[0], self.n)
        return None
