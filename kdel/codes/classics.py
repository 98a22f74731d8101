"""Codes that the paper's introduction names, to compare with. They make bare words only. See docs/reference/classics.md.

Helberg and Ferreira, "On multiple insertion/deletion correcting codes" (2002).

Bit i of a word has the weight v_i = 1 + v_(i-1) + ... + v_(i-k), and the word's *moment* is the sum of the weights of
its ones. The words of N bits whose moments have one residue modulo v_(N+1) correct any k deletions.

The paper has no encoder, so this one is kdel's. A one at place i has a moment that is just 1 more than that of ones at
the k places before it. So each message bit picks between those two, and a few check bits make up for the zeros.

Kas Hanna and El Rouayheb, "Guess & Check codes for deletions, insertions, and synchronization" (2018).

The message is cut into blocks of log n bits, which get k + 1 Reed-Solomon parities. Each bit of those is sent k + 1
times. The decoder guesses which blocks lost bits, solves them as erasures, and checks the guess with the parities that
are left. The message that was sent always passes. **Now and then another does too, and the word is then refused.**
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
    """
    >>> list(islice(weights(2), 7))
    [1, 2, 4, 7, 12, 20, 33]
    """
    latest = [0] * k
    while True:
        latest = [*latest[1:], 1 + sum(latest)]
        yield latest[-1]


def repair(received: bitarray, v: Sequence[int], residue: int) -> bitarray | None:
    """The word with that residue from which `received` comes by deletions. `v` is the weights, and then the modulus.

    Deletions lower the moment by less than the modulus, so the moment is known. The word is built from its end: each
    bit is the last received one, or else was deleted. A choice is dropped if the rest cannot have the moment left.
    """
    length, bits = len(v) - 1, received.tolist()
    own, total = (list(accumulate(terms, initial=0)) for terms in (map(mul, bits, v), v))
    waiting = [(length, len(bits), own[-1] + (residue - own[-1]) % v[-1], 0)]
    while waiting:
        i, j, moment, end = waiting.pop()
        # The first j received bits become i with the least moment by zeros at their end, and the most by ones.
        if not own[j] <= moment <= own[j] + total[i] - total[j]:
            continue
        if i == j:
            return received[:j] + bitarray([end >> place & 1 for place in range(length - j)])
        choices = [(bits[j - 1], j - 1), (1 - bits[j - 1], j)] if j else [(0, 0), (1, 0)]
        waiting += [(i - 1, left, moment - bit * v[i - 1], end << 1 | bit) for bit, left in choices]
    return None


class Helberg(DeletionCode):
    scheme = "helberg"

    @classmethod
    def max_bits(cls, k: int) -> int:
        return 1024 if k <= 3 else 256 if k <= 8 else 0

    @cached_property
    def checks(self) -> int:
        """So many bits can have any moment from 0 to n."""
        if self.k == 1:  # the weights are 1, 2, 3 and so on, and a great many may be needed
            return (isqrt(8 * self.n - 7) + 1) // 2
        return next(count for count, total in enumerate(accumulate(weights(self.k)), 1) if total >= self.n)

    @property
    def parts(self) -> dict[str, int]:
        return {"blocks": self.k * self.n, "checks": self.checks}

    @cached_property
    def v(self) -> list[int]:
        return list(islice(weights(self.k), self.length + 1))

    @cached_property
    def residue(self) -> int:
        """That of the message of all ones, whose check bits are zeros."""
        return sum(self.v[self.checks + self.k : self.length : self.k + 1]) % self.v[-1]

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        word, lacking = zeros(self.checks), message.count(0)
        for place in reversed(range(self.checks)):
            word[place] = self.v[place] <= lacking
            lacking -= word[place] * self.v[place]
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

    def _refusal(self) -> str:
        return f"found no helberg codeword within k = {self.k} deletions"


_MOST_GUESSES = 60_000


def _block_bits(n: int) -> int:
    return max(3, ceil_log2(n))


class GuessAndCheck(DeletionCode):
    scheme = "guess-check"

    @classmethod
    def guarantee(cls, k: int) -> str:
        return "no guarantee"

    @classmethod
    def max_bits(cls, k: int) -> int:
        """Each way to deal k deletions out to the blocks is one guess."""
        sizes = (1 << bits for bits in range(3, 17))
        return max((n for n in sizes if comb(ceil_div(n, _block_bits(n)) + k - 1, k) <= _MOST_GUESSES), default=0)

    @property
    def width(self) -> int:
        return _block_bits(self.n)

    @property
    def parts(self) -> dict[str, int]:
        return {"parities": (self.k + 1) * self.width, "repetition": self.k * (self.k + 1) * self.width}

    @cached_property
    def field(self) -> Field:
        return Field(self.width)

    @cached_property
    def powers(self) -> list[list[int]]:
        """For each block i, its factor a^(i j) in each parity j."""
        locators = self.field.powers(ceil_div(self.n, self.width)).tolist()
        return [list(accumulate([locator] * self.k, self.field.times, initial=1)) for locator in locators]

    @property
    def _repeated(self) -> Repetition:
        return Repetition(self.parts["parities"], self.k)

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        blocks, parities = self._blocks(message, 0), zeros(0)
        for factors in zip(*self.powers, strict=True):
            parities += from_int(self.field.dot(blocks, factors), self.width)
        trace.update(parities=parities)
        return message + self._repeated.encode(parities)

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        if len(received) > self.length:
            return None
        # Wherever the deletions fell, the two parts begin with these bits, and so lack at most k each.
        start, repeated = received[: max(0, self.n - self.k)], received[self.n : self.length - self.k]
        parities = self._repeated._decode(repeated, {})
        found = set[str]()
        for number in set(self._passing(start, to_int(parities))) if parities else ():
            message = from_int(number, self.n)
            if is_subsequence(received, self._encode(message, {})):
                found.add(message.to01())
        trace.update(parities=parities, candidates=[bitarray(message) for message in sorted(found)])
        if len(found) > 1:
            raise DecodeError(f"{len(found)} messages pass every check, so Guess & Check fails on this word")
        return bitarray(found.pop()) if found else None

    def _passing(self, start: bitarray, parities: int) -> Iterator[int]:
        """The message of each guess that satisfies all parities. Both are numbers, with their first bits highest."""
        lost, count, width = self.n - len(start), len(self.powers), self.width
        # After d deletions the blocks read as read[d], and those before block i add up to sums[d][i].
        read = [self._blocks(start, shift) for shift in range(lost + 1)]
        sums = [list(accumulate(map(self._terms, blocks, self.powers), xor, initial=0)) for blocks in read]
        whole = to_int(start + zeros(count * width - len(start)))
        for guess in combinations_with_replacement(range(count), lost):
            stretches = [(d, a + 1, b) for d, (a, b) in enumerate(zip((-1, *guess), (*guess, count), strict=True))]
            rest = parities
            for shift, first, stop in stretches:
                rest ^= sums[shift][stop] ^ sums[shift][first] if first < stop else 0
            syndromes = [rest >> width * j & (1 << width) - 1 for j in reversed(range(self.k + 1))]
            if solved := self._erasures(sorted(set(guess)), syndromes):
                padded = sum(block << width * (count - 1 - i) for i, block in solved.items())
                for shift, first, stop in stretches:
                    kept = (1 << width * (count - first)) - (1 << width * (count - stop))
                    padded |= whole >> shift & max(0, kept)
                yield padded >> count * width - self.n

    def _erasures(self, erased: Sequence[int], syndromes: Sequence[int]) -> dict[int, int] | None:
        """The erased blocks, if what they must add to the parities can come from them alone."""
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

    def _terms(self, block: int, factors: Sequence[int]) -> int:
        return sum(self.field.times(block, factor) << self.width * j for j, factor in enumerate(reversed(factors)))

    def _blocks(self, bits: bitarray, shift: int) -> list[int]:
        padded = zeros(shift) + bits + zeros(self.width + self.k)
        return [to_int(padded[at : at + self.width]) for at in range(0, self.n, self.width)]

    def _refusal(self) -> str:
        return f"no guess of k = {self.k} deletions passes the checks"
