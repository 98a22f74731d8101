"""The bisect code, which has about 3k log2 n redundant bits and corrects any k deletions with very high probability.

The design is kdel's own, and n is the length of a message in bits.

Count the bits of a codeword from 1. The *probes* of *level* v are the bits whose number is a multiple of 2^v. So level
0 has all bits, and the highest level, the *top*, has only a few. Each level has a few pseudo-random parity *checks* on
its probes, and the codeword holds one check bit for each check.

The decoder works down from the top level. A *guess* assigns a value to every probe of a level. Each probe is copied
from the received word, except for at most k probes that get the opposite value. Each of those stands for one deletion,
so the probes after it are copied from one bit further left. On each level, the decoder keeps the guesses that pass the
checks and agree with a guess of the level above. Each level halves the stretch in which each deletion can lie, and
costs about k check bits. The guesses that pass level 0 are whole words, the *candidates*. A codeword also holds a hash
of its message, the *tag*, and the decoder picks the candidate whose tag is valid.

After at most k deletions, decoding never gives a wrong message, but it can fail. In detail:

- The sent codeword is always among the candidates.
- With probability at least 1 - 2^-32 over the hash function, no pattern of k deletions lets another candidate have a
  valid tag. This assumes that the message was not chosen by searching against the hash. If two candidates are valid,
  decoding fails.
- The decoder's work has a cap, and decoding fails if the search reaches it.

This module has the code's class, and computes the number of checks and the length of the tag. Those sizes are part of
the format, so they are computed exactly, without floating point. The module `search` has the checks and the decoder's
search, and docs/reference/bisect.md has the proofs.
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

if TYPE_CHECKING:
    from kdel.codes.bisect.search import Checks

FAILURE_EXPONENT = 32
"""The tag's safety margin: it has at least this many bits more than log2 of the expected number of false candidates.

A false candidate is another word that passes all checks and that k deletions can confuse with a given codeword. So the
probability, over the hash function, that any of them also has a valid tag is at most 2^-FAILURE_EXPONENT.
"""
MAX_DELETIONS = 8
"""The largest supported k. In the worst case a level has about (log n)^k guesses, so a larger k would be too slow."""
CAP = 1 << 32
"""The most work that decoding one word may take. If it would take more, the decoder raises a DecodeError.

Work is a weighted count of the decoder's operations, which stands in for time. The cheapest operation counts 1: listing
the left or the right part of one guess, which the module `search` calls a half path. `_TAG_WORK` here, and `STEP_WORK`
and `GUESS_WORK` in `search`, give the weights of the others.
"""
_MAX_DEFINED_BITS = 1 << 64
"""The longest message, in bits, for which the code's sizes are defined."""
_TAG_WORK = 1 << 14
"""Testing the tag of one candidate counts this much work towards CAP, plus 1 for each bit of the candidate."""


class Sizes(NamedTuple):
    """The sizes of the parts of a bisect codeword."""

    length: int
    """The length of a codeword, in bits."""
    checks: tuple[int, ...]
    """The number of parity checks on each level, from level 0 up. The top level has one check for each probe."""
    tag: int
    """The length of the tag, in bits."""


def sizes_for(n: int, k: int) -> Sizes:
    """Returns the sizes of a codeword for n-bit messages and k deletions.

    The number of checks and the length of the tag depend on the codeword's length. So that length is increased until
    the message, the checks and the tag all fit. Any bits left over go to the tag.
    """
    length = n + 4 * k
    while True:
        checks = checks_of(length, k)
        needed = n + sum(checks) + tag_bits(length, k, checks)
        if length >= needed:
            return Sizes(length, checks, length - n - sum(checks))
        length = needed


def checks_of(length: int, k: int) -> tuple[int, ...]:
    """Returns the number of parity checks on each level, from level 0 up, for a codeword of `length` bits.

    Level 0 gets 3k + 8 checks. That is generous, because each wrong word that passes level 0 costs a hash of the whole
    message. The top level is the first above level 0 with at most k + `_spare_checks` probes, and gets one check for
    each probe.

    A level in between gets g + `_spare_checks` checks. To get g, divide the level's `guess_count` by that of the level
    above, take log2, and round to the nearest integer. But it never gets more checks than it has probes that the level
    above lacks.
    """
    counts, probes = [3 * k + 8], length // 2
    while probes > k + _spare_checks(probes, k):
        here, above = guess_count(probes, k), guess_count(probes // 2, k)
        growth = ((2 * here * here // (above * above)).bit_length() - 1) // 2  # log2(here / above), rounded
        counts.append(min(probes - probes // 2, growth + _spare_checks(probes, k)))
        probes //= 2
    return (*counts, probes)


def guess_count(probes: int, k: int) -> int:
    """Returns the number of possible guesses at a level with this many probes, when k bits have been deleted.

    The decoder compares the probes of a guess with the received bits from left to right, and takes each mismatch as one
    more deletion. A guess is determined by the set of probes that mismatch, so this counts the sets of at most k
    probes.
    """
    return sum(comb(probes, catches) for catches in range(k + 1))


def _spare_checks(probes: int, k: int) -> int:
    """Returns the number of spare checks for a level with this many probes.

    A level that has 2^g times as many possible guesses as the level above needs about g checks, so that the number of
    wrong guesses that pass does not grow. `checks_of` adds the spare checks to those, to reject more wrong guesses and
    keep the search fast.

    The result is k^2 * b / 100, rounded up, where b is the bit length of `probes` but at most 20. It grows with b
    because, among more probes, more in a row can match the received bits by chance after a deletion.
    """
    return ceil_div(k * k * min(probes.bit_length(), 20), 100)


def tag_bits(length: int, k: int, checks: tuple[int, ...]) -> int:
    """Returns the fewest bits that the tag may have in a codeword of `length` bits with `checks[v]` checks on level v.

    With this length, the expected number of false candidates (see `expected_false_candidates`) that have a valid tag is
    at most 2^-32.
    """
    return FAILURE_EXPONENT + ceil_log2(max(1, ceil(expected_false_candidates(length, k, checks))))


def expected_false_candidates(length: int, k: int, checks: tuple[int, ...]) -> Fraction:
    """Returns an upper bound on the expected number of false candidates of a codeword.

    The codeword has `length` bits, and `checks[v]` checks on level v. A false candidate is another word that passes all
    checks and that some pattern of k deletions can confuse with the codeword. If v is the highest level on which the
    two differ, the other word passes all c checks of the levels 0 to v with probability at most 1 / 2^c. A false
    candidate cannot differ on the top level, whose probes are all fixed by checks. docs/reference/bisect.md has the
    proof.
    """
    return sum(
        (Fraction(neighbours(length, k, level), 1 << sum(checks[: level + 1])) for level in range(len(checks) - 1)),
        Fraction(),
    )


def neighbours(length: int, k: int, level: int) -> int:
    """Returns an upper bound on the expected number of neighbours of a random word that agree with it above `level`.

    A neighbour is another word of `length` bits that shares a subsequence of `length` - k bits with the random word. A
    neighbour is counted only if it equals the random word at every probe of the levels above `level`. The result is B_v
    of docs/reference/bisect.md, which derives it.
    """
    reach = 4 << level
    by_scripts = sum(
        _walks(k, returns) * comb(length, returns) * reach ** (2 * k - returns) for returns in range(1, k + 1)
    )
    return min(by_scripts, guess_count(length, k) ** 2)


def _walks(k: int, returns: int) -> int:
    """Returns the number of walks from 0, with k steps up and k steps down, that return to 0 exactly `returns` times.

    A walk may go below 0, and its last step counts as a return.

    >>> [_walks(3, returns) for returns in (1, 2, 3)]
    [4, 8, 8]
    """
    return (returns << returns) * comb(2 * k - returns, k) // (2 * k - returns)


class Bisect(DeletionCode):
    """The bisect code for n-bit messages and up to 8 deletions. It does not correct insertions or flips.

    Apart from its check bits, a codeword holds the tag, which is a hash of the message, and then the message XOR a
    keystream that is seeded by the tag. So every codeword looks random, which the decoder needs in order to be fast. An
    adversary who wants particular bits after the tag can pick a tag, and XOR those bits with its keystream to get a
    message. But that gives a codeword only if the message happens to hash to this tag. For a tag of t bits, this takes
    about 2^t tries.
    """

    scheme = "bisect"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k > MAX_DELETIONS:
            raise InputError(f"bisect corrects up to {MAX_DELETIONS} deletions, not {self.k}; use the ladder scheme")
        if self.n > _MAX_DEFINED_BITS:
            raise InputError("bisect is defined for messages of up to 2^64 bits")

    @classmethod
    def guarantee(cls, k: int) -> str:
        return f"{super().guarantee(k)} (fails 2^-32)"

    @classmethod
    def max_bits(cls, k: int) -> int:
        return MAX_BITS if k <= MAX_DELETIONS else 0

    @cached_property
    def sizes(self) -> Sizes:
        return sizes_for(self.n, self.k)

    @cached_property
    def checks(self) -> "Checks":
        """The parity checks of all levels. They need numpy, so they are imported and built on first use."""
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
        """Returns the message of the only codeword that has `received` as a subsequence, or None if there is none.

        Raises DecodeError if several codewords fit, if `received` is longer than a codeword, or if the search gives up.
        It gives up if decoding would take more work than `cap` (in the units of CAP), or if it would exceed MAX_STEPS
        or MAX_PATHS, the limits on memory in the module `search`.
        """
        if len(received) > self.length:
            raise DecodeError(f"bisect corrects deletions only, and this word is longer than its {self.length} bits")
        guesses, passed, work = self.checks.list_words(received, cap)
        work += len(guesses or ()) * (_TAG_WORK + self.length)
        if guesses is None or work > cap:
            raise DecodeError(
                "the search reached its cap on work, which is far above what any known bisect codeword needs"
            )
        trace.update(lost=self.length - len(received), guesses_by_level=passed, work=work)
        found = [(catches, message) for catches in guesses if (message := self._verified_message(received, catches))]
        if len(found) > 1:
            raise DecodeError(f"{len(found)} bisect codewords match this word, so it cannot be decoded")
        if not found:
            return None
        trace.update(catches=list(found[0][0]))
        return found[0][1]

    def _verified_message(self, received: bitarray, catches: tuple[int, ...]) -> bitarray | None:
        """Returns the message in a candidate, or None if the candidate's tag is not the hash of that message.

        To make the candidate, `received` is padded with zeros, one bit is inserted for each entry of `catches`, and the
        result is cut to a codeword's length. The entries are the positions of the inserted bits in the candidate, from
        0. Each inserted bit is the opposite of the bit before which it is inserted.
        """
        content = self.checks.content_of(self.checks.restored(received, catches))
        tag = content[: self.sizes.tag]
        message = content[self.sizes.tag :] ^ self._hash(b"key", tag, self.n)
        return message if self._hash(b"tag", message, self.sizes.tag) == tag else None

    def _hash(self, purpose: bytes, bits: bitarray, length: int) -> bitarray:
        """Returns `length` bits of the SHAKE-128 hash of `purpose`, n, k and `bits`.

        The tag and the keystream use different values of `purpose`, which makes them independent.
        """
        seed = b"kdel bisect " + purpose + self.n.to_bytes(8, "big") + bytes([self.k]) + bits.tobytes()
        return from_bytes(shake_128(seed).digest(ceil_div(length, 8)), length)

    def _failure_message(self) -> str:
        return f"found no bisect codeword within k = {self.k} deletions"
