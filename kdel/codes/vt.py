"""The Varshamov-Tenengolts code, equation (1) of the paper: words with sum i c_i = 0 mod N + 1.

Tenengolts, "Nonbinary codes, correcting single deletion or insertion" (1984), for bases and bytes.

The sum of the symbols modulo q says which was deleted. The *signature* has a 1 wherever a symbol is at least the one
before it. A deletion takes one bit from that too, so its Varshamov-Tenengolts checksum says where.

A word is the message, two equal symbols that differ from its last, and then those two checksums.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from bitarray import bitarray
from bitarray.util import count_n, sum_indices

from kdel.bits import ceil_div, from_int, to_int, zeros
from kdel.codes.align import is_subsequence
from kdel.codes.base import MAX_BITS, DeletionCode, Trace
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
    corrects_insertions = True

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


def checksums(symbols: Sequence[int], q: int) -> tuple[int, int]:
    """That of the signature, and the sum.

    >>> checksums([1, 3, 0, 0, 2], 4)
    (3, 2)
    """
    return sum(i for i, (a, b) in enumerate(pairwise(symbols), 1) if b >= a) % len(symbols), sum(symbols) % q


def repair_symbols(received: Sequence[int], q: int, of_signature: int, total: int) -> list[int] | None:
    """The word with these checksums that is one symbol longer. Every place for that symbol is tried."""
    lost, length = (total - sum(received)) % q, len(received) + 1
    rises = [0, *(b >= a for a, b in pairwise(received)), 0]
    before = list(accumulate((i * rise for i, rise in enumerate(rises)), initial=0))
    moved = list(accumulate(((i + 1) * rise for i, rise in enumerate(rises)), initial=0))
    for place in range(length):
        into = place * (place > 0 and lost >= received[place - 1])
        out_of = (place + 1) * (place < len(received) and received[place] >= lost)
        if (before[place] + into + out_of + moved[-1] - moved[place + 1]) % length == of_signature:
            return [*received[:place], lost, *received[place:]]
    return None


class Tenengolts(DeletionCode):
    scheme = "vt"
    units = ("base", "byte")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k != 1:
            raise InputError(f"vt corrects one deletion, not {self.k}; use the ladder scheme")

    @classmethod
    def max_bits(cls, k: int) -> int:
        return MAX_BITS if k == 1 else 0

    @property
    def symbols(self) -> int:
        return ceil_div(self.n, self.unit_bits)

    @property
    def parts(self) -> dict[str, int]:
        width = self.unit_bits
        signature = width * max(1, ceil_div((self.symbols - 1).bit_length(), width))
        return {"padding": -self.n % width, "separator": 2 * width, "signature": signature, "sum": width}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        word, width = message + zeros(self.parts["padding"]), self.unit_bits
        symbols = self._split(word)
        of_signature, total = checksums(symbols, 1 << width)
        trace.update(signature_checksum=of_signature, symbol_sum=total)
        separator = from_int((symbols[-1] + 1) % (1 << width), width)
        return word + 2 * separator + from_int(of_signature, self.parts["signature"]) + from_int(total, width)

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        got, count, width = self._split(received), self.symbols, self.unit_bits
        symbols: list[int] | None = got[:count]
        if got[count - 1] == got[count]:  # the separator has come early, so the message lacks a symbol
            of_signature = to_int(received[-width - self.parts["signature"] : -width])
            symbols = repair_symbols(got[: count - 1], 1 << width, of_signature, got[-1])
        if symbols is None:
            return None
        message = bitarray("".join(f"{symbol:0{width}b}" for symbol in symbols))[: self.n]
        return message if is_subsequence(got, self._split(self._encode(message, trace))) else None

    def _split(self, bits: bitarray) -> list[int]:
        return [to_int(bits[at : at + self.unit_bits]) for at in range(0, len(bits), self.unit_bits)]

    def _refusal(self) -> str:
        return "found no vt codeword within one deletion"
