"""Two published codes for k deleted bits, which are included for comparison with kdel's other codes.

They encode one n-bit message as one codeword, and cannot be used in kdel's stream format for longer data.
docs/reference/classics.md describes both.

`Helberg` is from Helberg and Ferreira, "On multiple insertion/deletion correcting codes" (2002). Bit i of a word has
the *weight* v_i = 1 + v_(i-1) + ... + v_(i-k), where i counts from 1 and the weights before v_1 are 0. The word's
*moment* is the sum of the weights of its ones. The words of N bits whose moments have the same residue mod v_(N+1) form
a code that corrects any k deletions.

`GuessAndCheck` is from Kas Hanna and El Rouayheb, "Guess & Check codes for deletions, insertions, and synchronization"
(2018). The message is cut into *blocks* of about log2 n bits. These are the data symbols of a Reed-Solomon code with
k + 1 parity symbols. The decoder guesses which blocks lost bits, solves for those blocks as erasures, and checks the
guess against the remaining parity symbols.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, combinations_with_replacement, islice
from math import comb, isqrt
from operator import mul, xor

from bitarray import bitarray

from kdel.bits import ceil_div, ceil_log2, from_int, ones, to_int, zeros
from kdel.codes.algebra.field import Field
from kdel.codes.align import is_subsequence
from kdel.codes.base import DeletionCode, Repetition, Trace
from kdel.errors import DecodeError


def weights(k: int) -> Iterator[int]:
    """Yields Helberg's weights v_1, v_2, ... without end. Each is 1 more than the sum of the k weights before it.

    >>> list(islice(weights(2), 7))
    [1, 2, 4, 7, 12, 20, 33]
    """
    latest = [0] * k
    while True:
        latest = [*latest[1:], 1 + sum(latest)]
        yield latest[-1]


def repair(received: bitarray, v: Sequence[int], residue: int) -> bitarray | None:
    """Returns the word of a Helberg code from which up to k deletions give `received`, or None if none is found.

    The code consists of the words of len(v) - 1 bits whose moment is `residue` mod v[-1]. `v` is the start of
    `weights(k)`: the weight of each bit, followed by that modulus. Up to k deletions lower the moment by less than the
    modulus, so `residue` and the moment of `received` together give the word's exact moment. The word is then built
    from its end by depth-first search: each bit is either the last unused received bit or a deleted bit. A branch is
    dropped as soon as the remaining bits cannot have the remaining moment.
    """
    length, bits = len(v) - 1, received.tolist()
    received_moment = list(accumulate(map(mul, bits, v), initial=0))  # The moment of each prefix of `received`.
    weight_sum = list(accumulate(v, initial=0))
    # An entry (i, j, moment, suffix) says that the word's first i bits must contain the first j received bits and have
    # this moment. `suffix` holds the bits after those, with the leftmost in its lowest bit.
    stack = [(length, len(bits), received_moment[-1] + (residue - received_moment[-1]) % v[-1], 0)]
    while stack:
        i, j, moment, suffix = stack.pop()
        # Extending j bits to i bits gives the smallest moment if zeros are appended, and the largest if ones are.
        if not received_moment[j] <= moment <= received_moment[j] + weight_sum[i] - weight_sum[j]:
            continue
        if i == j:
            return received[:j] + bitarray([suffix >> index & 1 for index in range(length - j)])
        choices = [(bits[j - 1], j - 1), (1 - bits[j - 1], j)] if j else [(0, 0), (1, 0)]
        stack += [(i - 1, unused, moment - bit * v[i - 1], suffix << 1 | bit) for bit, unused in choices]
    return None


class Helberg(DeletionCode):
    """Helberg and Ferreira's code, which corrects any k deletions, with an encoder of kdel's own.

    Their paper gives no encoder. This one sends a message bit 1 as k zeros and a one, and a message bit 0 as k ones and
    a zero. By the definition of the weights, the bits for a 0 add exactly 1 less to the moment than the bits for a 1
    would add in the same place. The codeword begins with check bits that make up for this: the weights of their ones
    add up to the number of zeros in the message. So all codewords have the same moment.
    """

    scheme = "helberg"

    @classmethod
    def max_bits(cls, k: int) -> int:
        return 1024 if k <= 3 else 256 if k <= 8 else 0

    @cached_property
    def checks(self) -> int:
        """The number of check bits at the start of a codeword.

        It is the smallest c for which each number from 0 to n is the sum of some of the weights v_1 to v_c.
        """
        if self.k == 1:  # The weights are 1, 2, 3, ..., and counting them would be slow for a huge n.
            return (isqrt(8 * self.n - 7) + 1) // 2
        return next(count for count, total in enumerate(accumulate(weights(self.k)), 1) if total >= self.n)

    @property
    def parts(self) -> dict[str, int]:
        return {"blocks": self.k * self.n, "checks": self.checks}

    @cached_property
    def v(self) -> list[int]:
        """The weight of each bit of a codeword, followed by the modulus, which is the next weight."""
        return list(islice(weights(self.k), self.length + 1))

    @cached_property
    def residue(self) -> int:
        """The moment that all codewords share, reduced by the modulus v[-1].

        It is computed for the message of all ones, whose check bits are all zero.
        """
        return sum(self.v[self.checks + self.k : self.length : self.k + 1]) % self.v[-1]

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        word, deficit = zeros(self.checks), message.count(0)
        for index in reversed(range(self.checks)):
            if self.v[index] <= deficit:
                word[index] = 1
                deficit -= self.v[index]
        for bit in message:
            word += zeros(self.k) + ones(1) if bit else ones(self.k) + zeros(1)
        trace.update(weights=self.v[:-1], modulus=self.v[-1], helberg_residue=self.residue)
        return word

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        word = repair(received, self.v, self.residue) if len(received) <= self.length else None
        if word is None:
            return None
        message = word[self.checks + self.k :: self.k + 1]
        return message if self._encode(message, trace) == word else None

    def _failure_message(self) -> str:
        return f"found no helberg codeword within k = {self.k} deletions"


_MAX_GUESSES = 60_000
"""A limit on the number of guesses that the Guess & Check decoder tries for one word, which keeps it fast.

The decoder does not count its guesses. Instead, `GuessAndCheck.max_bits` returns a message length at which it needs no
more than this.
"""


def _block_bits(n: int) -> int:
    """Returns the size of a Guess & Check block for an n-bit message: ceil(log2 n) bits, but at least 3."""
    return max(3, ceil_log2(n))


class GuessAndCheck(DeletionCode):
    """The Guess & Check code: the message, followed by k + 1 parity symbols whose bits are each sent k + 1 times.

    After up to k deletions, the sent message always passes the decoder's checks. Occasionally another message passes
    too, and the decoder then raises a DecodeError. So with at most k deletions, the decoder may fail, but it never
    returns a wrong message.
    """

    scheme = "guess-check"

    @classmethod
    def guarantee(cls, k: int) -> str:
        return "no guarantee"

    @classmethod
    def max_bits(cls, k: int) -> int:
        """Returns the largest n among 8, 16, 32, ..., 2^16 for which the decoder tries at most `_MAX_GUESSES` guesses.

        There is one guess for each way to distribute k deletions over the blocks. Returns 0 if every such n needs too
        many.
        """
        sizes = (1 << bits for bits in range(3, 17))
        return max((n for n in sizes if comb(ceil_div(n, _block_bits(n)) + k - 1, k) <= _MAX_GUESSES), default=0)

    @property
    def width(self) -> int:
        """The number of bits in a block, and in a parity symbol."""
        return _block_bits(self.n)

    @property
    def parts(self) -> dict[str, int]:
        return {"parities": (self.k + 1) * self.width, "repetition": self.k * (self.k + 1) * self.width}

    @cached_property
    def field(self) -> Field:
        return Field(self.width)

    @cached_property
    def powers(self) -> list[list[int]]:
        """The Reed-Solomon coefficients: entry [i][j] is alpha^(i * j), the factor of block i in parity symbol j.

        alpha is the primitive element of the field.
        """
        locators = self.field.powers(ceil_div(self.n, self.width)).tolist()
        return [list(accumulate([locator] * self.k, self.field.times, initial=1)) for locator in locators]

    @property
    def _parity_code(self) -> Repetition:
        """The repetition code that protects the bits of the parity symbols."""
        return Repetition(self.parts["parities"], self.k)

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        blocks, parities = self._blocks(message, 0), zeros(0)
        for factors in zip(*self.powers, strict=True):
            parities += from_int(self.field.dot(blocks, factors), self.width)
        trace.update(parities=parities)
        return message + self._parity_code.encode(parities)

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        if len(received) > self.length:
            return None
        # Wherever the deletions were, `start` is a subsequence of the message, and `repeated` is a subsequence of the
        # repeated parity bits. Each is k bits shorter than what was sent, or empty.
        start, repeated = received[: max(0, self.n - self.k)], received[self.n : self.length - self.k]
        parities = self._parity_code._decode(repeated, {})
        found = set[str]()
        for number in set(self._candidates(start, to_int(parities))) if parities else ():
            message = from_int(number, self.n)
            if is_subsequence(received, self._encode(message, {})):
                found.add(message.to01())
        trace.update(parities=parities, candidates=[bitarray(message) for message in sorted(found)])
        if len(found) > 1:
            raise DecodeError(f"{len(found)} messages pass every check, so Guess & Check fails on this word")
        return bitarray(found.pop()) if found else None

    def _candidates(self, start: bitarray, parities: int) -> Iterator[int]:
        """Tries every guess at which blocks lost bits, and yields the message of each guess that fits the parities.

        `start` is a subsequence of the message, and a guess assigns each bit that `start` lacks to a block. `parities`
        holds all k + 1 parity symbols in one integer, and each message is yielded as an integer too. In both integers,
        the first bit is the most significant. A message may be yielded more than once.
        """
        lost, count, width = self.n - len(start), len(self.powers), self.width
        # read[d][i] is the value of block i if exactly d bits were deleted before it. sums[d][i] is the contribution
        # of read[d][:i] to the parity symbols.
        read = [self._blocks(start, shift) for shift in range(lost + 1)]
        sums = [list(accumulate(map(self._parity_terms, blocks, self.powers), xor, initial=0)) for blocks in read]
        whole = to_int(start + zeros(count * width - len(start)))
        for guess in combinations_with_replacement(range(count), lost):
            # The stretches of intact blocks before, between and after the guessed blocks. Each is (the number of
            # deletions before it, its first block, the block after its last).
            stretches = [(d, a + 1, b) for d, (a, b) in enumerate(zip((-1, *guess), (*guess, count), strict=True))]
            rest = parities
            for shift, first, stop in stretches:
                rest ^= sums[shift][stop] ^ sums[shift][first] if first < stop else 0
            syndromes = [rest >> width * j & (1 << width) - 1 for j in reversed(range(self.k + 1))]
            if solved := self._solve_erasures(sorted(set(guess)), syndromes):
                padded = sum(block << width * (count - 1 - i) for i, block in solved.items())
                for shift, first, stop in stretches:
                    kept = (1 << width * (count - first)) - (1 << width * (count - stop))
                    padded |= whole >> shift & max(0, kept)
                yield padded >> count * width - self.n

    def _solve_erasures(self, erased: Sequence[int], syndromes: Sequence[int]) -> dict[int, int] | None:
        """Solves for the blocks whose indices are in `erased`, and returns a dict from each index to the block's value.

        `syndromes` holds the amount that the erased blocks together must contribute to each parity symbol. Returns None
        if no values of those blocks give all these amounts.
        """
        field, locators = self.field, [self.powers[i][1] for i in erased]
        vanishing = field.vanishing(locators)
        if any(field.dot(vanishing, syndromes[j:]) for j in range(len(syndromes) - len(erased))):
            return None
        solved = {}
        for block, locator in zip(erased, locators, strict=True):
            others = field.vanishing([each for each in locators if each != locator])
            scale = field.inverse(field.dot(others, self.powers[block]))
            solved[block] = field.times(field.dot(others, syndromes), scale)
        return solved

    def _parity_terms(self, block: int, factors: Sequence[int]) -> int:
        """Returns one block's contributions to the k + 1 parity symbols, concatenated into one integer.

        `block` is the block's value, and `factors` is its row of `powers`. Parity symbol 0 is in the highest bits.
        """
        return sum(self.field.times(block, factor) << self.width * j for j, factor in enumerate(reversed(factors)))

    def _blocks(self, bits: bitarray, shift: int) -> list[int]:
        """Puts `shift` zeros before `bits`, cuts the result into blocks, and returns the value of each block.

        There are as many blocks as an n-bit message has. Bits that are missing at the end are read as zeros.
        """
        padded = zeros(shift) + bits + zeros(self.width + self.k)
        return [to_int(padded[at : at + self.width]) for at in range(0, self.n, self.width)]

    def _failure_message(self) -> str:
        return f"no guess of k = {self.k} deletions passes the checks"
