"""The Varshamov-Tenengolts code, equation (1) of the paper: words with sum i c_i = 0 mod N + 1."""

from bitarray import bitarray
from bitarray.util import count_n, sum_indices

from kdel.codes.base import Trace
from kdel.codes.guarantee import MAX_BITS, DeletionCode
from kdel.errors import InputError


def syndrome(word: bitarray, length: int) -> int:
    """sum i c_i mod length + 1, with positions counted from 1."""
    return (sum_indices(word) + word.count()) % (length + 1)


def repair(received: bitarray, length: int) -> bitarray | None:
    """Levenshtein's decoder: the word of VT_0(length) that is one deletion or insertion from `received`.

    Putting in a 0 adds the ones to its right to the sum. Putting in a 1 adds all the ones, the zeros to its
    left, and 1. Together these give each value from 0 to N once, so the syndrome names the edit.
    """
    word, weight, excess = received.copy(), received.count(), syndrome(received, length)
    if len(word) == length - 1:
        missing = -excess % (length + 1)
        if missing <= weight:
            word.insert(count_n(word, weight - missing), 0)
        else:
            word.insert(count_n(word, missing - weight - 1, 0), 1)
    elif len(word) == length + 1:
        if excess == 0:
            del word[-1]
        elif excess == weight:
            del word[0]
        else:
            at = count_n(word, weight - excess) if excess < weight else count_n(word, excess - weight, 0)
            del word[at : at + 1]
    return word if len(word) == length and syndrome(word, length) == 0 else None


class VarshamovTenengolts(DeletionCode):
    """Systematic: positions 1, 2, 4, 8, ... hold check bits, and the others hold the message as it is."""

    scheme = "vt"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k != 1:
            raise InputError(f"vt corrects one edit, not {self.k}; use the ladder scheme")

    @classmethod
    def max_bits(cls, k: int) -> int:
        return MAX_BITS if k == 1 else 0

    @property
    def parts(self) -> dict[str, int]:
        return {"checks": (self.n + self.n.bit_length()).bit_length()}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        word, checks = message.copy(), self.redundancy
        for bit in range(checks):
            word.insert((1 << bit) - 1, 0)
        deficit = -syndrome(word, len(word)) % (len(word) + 1)
        for bit in range(checks):
            word[(1 << bit) - 1] = deficit >> bit & 1
        trace.update(modulus=len(word) + 1, check_value=deficit)
        return word

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        length = self.length
        trace.update(modulus=length + 1, syndrome=syndrome(received, length), edits=abs(len(received) - length))
        word = repair(received, length)
        if word is None:
            return None
        deficit = 0
        for bit in reversed(range(length - self.n)):
            deficit = deficit << 1 | word.pop((1 << bit) - 1)
        # The encoder never writes a check value above N, though such words are in the set.
        return word if deficit <= length else None
