"""The scheme `vt`: two classic codes that correct a single deletion.

`VarshamovTenengolts` is the VT code for bits. It corrects one deletion or one insertion. The *VT checksum* of a word of
N bits is the sum of the positions of its ones, counted from 1, mod (N + 1). Every codeword has the VT checksum 0.

`Tenengolts` is for DNA bases and bytes, which are symbols with q = 4 or 256 values. It follows Tenengolts, "Nonbinary
codes, correcting single deletion or insertion" (1984). The sum of the symbols mod q gives the value of the deleted
symbol. The *signature* of a word is a bit string with a 1 wherever a symbol is at least as large as the symbol before
it. Deleting a symbol deletes one bit of the signature. So a VT checksum of the signature, taken mod the number of
symbols, shows where the symbol was deleted.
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
    """Returns the VT checksum of `word` for codewords of `length` bits: the sum of the positions of its ones.

    Positions count from 1, and the sum is taken mod (`length` + 1). A codeword has the checksum 0.
    """
    return (sum_indices(word) + word.count()) % (length + 1)


def repair(received: bitarray, length: int) -> bitarray | None:
    """Returns the VT codeword of `length` bits that is at most one deletion or insertion from `received`, or None.

    This is Levenshtein's decoder. Inserting a 0 raises the checksum by the number of ones to its right. Inserting a 1
    raises it by the number of all ones in `received`, plus the number of zeros to its left, plus 1. So the amount that
    the checksum lacks tells whether a 0 or a 1 was deleted, and from which run of equal bits. An inserted bit is found
    in the same way, from the amount by which the checksum is too large.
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
    """The binary VT code with a systematic encoder. It corrects one deletion or one insertion.

    Counted from 1, the positions 1, 2, 4, 8, ... hold check bits, and the other positions hold the message unchanged.
    """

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
        # The check bits were read as the binary number `deficit`. A word can have checksum 0 although that number is
        # above `length`, but the encoder never writes such a word.
        return word if deficit <= length else None


def checksums(symbols: Sequence[int], q: int) -> tuple[int, int]:
    """Returns the two checksums of Tenengolts's code: (the VT checksum of the signature, the sum of the symbols mod q).

    The first is the sum of all i from 1 to len(symbols) - 1 for which symbols[i] >= symbols[i - 1], taken mod
    len(symbols).

    >>> checksums([1, 3, 0, 0, 2], 4)
    (3, 2)
    """
    return sum(i for i, (a, b) in enumerate(pairwise(symbols), 1) if b >= a) % len(symbols), sum(symbols) % q


def repair_symbols(received: Sequence[int], q: int, signature_checksum: int, symbol_sum: int) -> list[int] | None:
    """Returns `received` with one symbol inserted so that its `checksums` are (`signature_checksum`, `symbol_sum`).

    Symbols are numbers from 0 to q - 1. `symbol_sum` gives the value of the missing symbol. Every position for it is
    then tried, each in constant time. Returns None if no position gives the right `signature_checksum`.
    """
    lost, length = (symbol_sum - sum(received)) % q, len(received) + 1
    rises = [0, *(b >= a for a, b in pairwise(received)), 0]
    # Prefix sums of the signature's checksum: as received, and with every bit moved one position to the right.
    before = list(accumulate((i * rise for i, rise in enumerate(rises)), initial=0))
    shifted = list(accumulate(((i + 1) * rise for i, rise in enumerate(rises)), initial=0))
    for position in range(length):
        checksum = before[position] + shifted[-1] - shifted[position + 1]
        if position > 0 and lost >= received[position - 1]:
            checksum += position
        if position < len(received) and received[position] >= lost:
            checksum += position + 1
        if checksum % length == signature_checksum:
            return [*received[:position], lost, *received[position:]]
    return None


class Tenengolts(DeletionCode):
    """Tenengolts's code, which corrects one deleted base or byte.

    A codeword is the message, a separator, and the message's two `checksums`. The separator is two equal symbols that
    differ from the last symbol of the message. If the message has lost a symbol, the separator arrives one position
    early, and the decoder repairs the message with the checksums, which the single deletion cannot have hit as well.
    Otherwise the message itself is intact.
    """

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
        """The number of bases or bytes in a message. If n bits do not fill the last one, it is padded with zeros."""
        return ceil_div(self.n, self.unit_bits)

    @property
    def parts(self) -> dict[str, int]:
        width = self.unit_bits
        signature = width * max(1, ceil_div((self.symbols - 1).bit_length(), width))
        return {"padding": -self.n % width, "separator": 2 * width, "signature": signature, "sum": width}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        word, width = message + zeros(self.parts["padding"]), self.unit_bits
        symbols = self._split(word)
        signature_checksum, symbol_sum = checksums(symbols, 1 << width)
        trace.update(signature_checksum=signature_checksum, symbol_sum=symbol_sum)
        separator = from_int((symbols[-1] + 1) % (1 << width), width)
        return (
            word + 2 * separator + from_int(signature_checksum, self.parts["signature"]) + from_int(symbol_sum, width)
        )

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        got, count, width = self._split(received), self.symbols, self.unit_bits
        symbols: list[int] | None = got[:count]
        if got[count - 1] == got[count]:  # The separator begins one position early, so the message has lost a symbol.
            signature_checksum = to_int(received[-width - self.parts["signature"] : -width])
            symbols = repair_symbols(got[: count - 1], 1 << width, signature_checksum, got[-1])
        if symbols is None:
            return None
        message = bitarray("".join(f"{symbol:0{width}b}" for symbol in symbols))[: self.n]
        return message if is_subsequence(got, self._split(self._encode(message, trace))) else None

    def _split(self, bits: bitarray) -> list[int]:
        """Returns the value of each base or byte in `bits`."""
        return [to_int(bits[at : at + self.unit_bits]) for at in range(0, len(bits), self.unit_bits)]

    def _failure_message(self) -> str:
        return "found no vt codeword within one deletion"
