"""The bisect code: any k deletions for about 3k log2 n bits, but for a chance of 2^-32. See docs/reference/bisect.md.

It is kdel's own, and not the paper's. Random parity checks on every second, fourth, eighth bit and so on let the
decoder halve the stretch in which each deletion can lie, for about k bits a level. Its promise is of its own kind:

- The word that was sent is always among the candidates.
- It is the only one, for all patterns of deletions at once, except with a chance of 2^-32 over the hash. That is for a
  message that nobody searched out against the hash. If there are two, the word is refused.
- The search has a cap on its work, past which the word is refused too.

How many checks each level has, and how long the tag is. This is part of the format, so it uses whole numbers only.

Count the bits of a word from 1. The probes of level v are the bits whose number is a multiple of 2^v.
"""

from fractions import Fraction
from functools import cached_property
from hashlib import shake_128
from math import ceil, comb
from typing import TYPE_CHECKING, NamedTuple

from bitarray import bitarray

from kdel.bits import ceil_div, ceil_log2, from_bytes
from kdel.codes.base import MAX_BITS, DeletionCode, Trace
from kdel.errors import DecodeError, InputError

SAFETY = 32
"""A message has a rival with a chance of at most 2^-SAFETY."""


class Sizes(NamedTuple):
    length: int
    """The bits of a word."""
    checks: tuple[int, ...]
    """The parity checks of each level, from level 0 up. The top level has as many as it has probes."""
    tag: int


def sizes_for(n: int, k: int) -> Sizes:
    """The word grows until it holds the message, its own checks and its own tag. Any bit to spare goes to the tag."""
    length = n + 4 * k
    while length < (needed := n + sum(checks := checks_of(length, k)) + tag_bits(length, k, checks)):
        length = needed
    return Sizes(length, checks, length - n - sum(checks))


def checks_of(length: int, k: int) -> tuple[int, ...]:
    """Each level gets the bits by which its guesses outnumber those of the level above, and a spare.

    Level 0 gets more, since each word that it lets through costs a hash of the whole message.
    """
    counts, probes = [3 * k + 8], length // 2
    while probes > k + _spare(probes, k):
        more, fewer = guesses(probes, k), guesses(probes // 2, k)
        growth = ((2 * more * more // (fewer * fewer)).bit_length() - 1) // 2  # log2(more / fewer), rounded
        counts.append(min(probes - probes // 2, growth + _spare(probes, k)))
        probes //= 2
    return (*counts, probes)


def guesses(probes: int, k: int) -> int:
    """How many ways so many probes can read, given a received word that lacks k bits."""
    return sum(comb(probes, catches) for catches in range(k + 1))


def _spare(probes: int, k: int) -> int:
    """The checks that keep the search short. More probes give each deletion a longer stretch to hide in."""
    return ceil_div(k * k * min(probes.bit_length(), 20), 100)


def tag_bits(length: int, k: int, checks: tuple[int, ...]) -> int:
    """Enough to bring the expected number of rivals that pass everything down to 2^-SAFETY."""
    return SAFETY + ceil_log2(max(1, ceil(expected_rivals(length, k, checks))))


def expected_rivals(length: int, k: int, checks: tuple[int, ...]) -> Fraction:
    """A bound on the expected number of other words that pass all checks, and that k deletions can confuse with a word.

    Those whose highest differing level is v pass the checks of the levels up to v by chance. None differs on the top
    level, all of whose probes are check bits. docs/reference/bisect.md has the proof.
    """
    return sum(
        (Fraction(neighbours(length, k, level), 1 << sum(checks[: level + 1])) for level in range(len(checks) - 1)),
        Fraction(),
    )


def neighbours(length: int, k: int, level: int) -> int:
    """A bound on the expected number of words that share a subsequence of `length` - k bits with a random word, and
    agree with it on all the probes above this level."""
    reach = 4 << level
    by_scripts = sum(_walks(k, free) * comb(length, free) * reach ** (2 * k - free) for free in range(1, k + 1))
    return min(by_scripts, guesses(length, k) ** 2)


def _walks(k: int, returns: int) -> int:
    """The orders of k steps up and k steps down that come back to 0 exactly so many times.

    >>> [_walks(3, returns) for returns in (1, 2, 3)]
    [4, 8, 8]
    """
    return (returns << returns) * comb(2 * k - returns, k) // (2 * k - returns)


if TYPE_CHECKING:
    from kdel.codes.bisect.search import Checks

MOST_DELETIONS = 8
"""Deletions can be placed where a level has about (log n)^k ways to read, which sets this limit."""
CAP = 1 << 32
"""The most work that one word may take."""
_LONGEST = 1 << 64
_TAG_WORK = 1 << 14
"""The work that is charged for testing a candidate's tag, besides 1 for each of its bits."""


class Bisect(DeletionCode):
    """Beside its check bits, a word holds a tag, which is a hash of the message, and the message XOR a keystream that
    the tag selects. So every word looks random, and nobody can choose one without trying about 2^tag hashes."""

    scheme = "bisect"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k > MOST_DELETIONS:
            raise InputError(f"bisect corrects up to {MOST_DELETIONS} deletions, not {self.k}; use the ladder scheme")
        if self.n > _LONGEST:
            raise InputError("bisect is defined for messages of up to 2^64 bits")

    @classmethod
    def guarantee(cls, k: int) -> str:
        return f"{super().guarantee(k)}, but for 2^-32"

    @classmethod
    def max_bits(cls, k: int) -> int:
        return MAX_BITS if k <= MOST_DELETIONS else 0

    @cached_property
    def sizes(self) -> Sizes:
        return sizes_for(self.n, self.k)

    @cached_property
    def checks(self) -> "Checks":
        from kdel.codes.bisect.search import Checks

        return Checks(self.sizes.length, self.sizes.checks)

    @property
    def parts(self) -> dict[str, int]:
        return {"checks": sum(self.sizes.checks), "tag": self.sizes.tag}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        tag = self._hash(b"tag", message, self.sizes.tag)
        scrambled = message ^ self._hash(b"key", tag, self.n)
        word = self.checks.word_of(tag + scrambled)
        trace.update(tag=tag, scrambled=scrambled, checks_by_level=list(self.sizes.checks))
        trace.update(check_places=self.checks.places[:])
        return word

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        return self.decode_within(CAP, received, trace)

    def decode_within(self, cap: int, received: bitarray, trace: Trace) -> bitarray | None:
        """The one message whose word holds what was received, or None if there is none.

        Raises DecodeError if there are several, or if to find out would take more work than `cap`.
        """
        if len(received) > self.length:
            raise DecodeError(f"bisect corrects deletions only, and this word is longer than its {self.length} bits")
        guesses, passed, work = self.checks.list_words(received, cap)
        work += len(guesses or ()) * (_TAG_WORK + self.length)
        if guesses is None or work > cap:
            raise DecodeError(
                "the search reached its cap, which is far above what any bisect codeword is known to take"
            )
        trace.update(lost=self.length - len(received), guesses_by_level=passed, work=work)
        found = [(catches, message) for catches in guesses if (message := self._message(received, catches))]
        if len(found) > 1:
            raise DecodeError(f"{len(found)} bisect codewords explain this word, so none is taken")
        if not found:
            return None
        trace.update(catches=list(found[0][0]))
        return found[0][1]

    def _message(self, received: bitarray, catches: tuple[int, ...]) -> bitarray | None:
        """The message of a candidate, if that has the candidate's tag."""
        content = self.checks.content_of(self.checks.restored(received, catches))
        tag = content[: self.sizes.tag]
        message = content[self.sizes.tag :] ^ self._hash(b"key", tag, self.n)
        return message if self._hash(b"tag", message, self.sizes.tag) == tag else None

    def _hash(self, purpose: bytes, bits: bitarray, length: int) -> bitarray:
        seed = b"kdel bisect " + purpose + self.n.to_bytes(8, "big") + bytes([self.k]) + bits.tobytes()
        return from_bytes(shake_128(seed).digest(ceil_div(length, 8)), length)

    def _refusal(self) -> str:
        return f"found no bisect codeword within k = {self.k} deletions"
