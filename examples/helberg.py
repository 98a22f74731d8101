"""Implements Helberg and Ferreira's code, as an example of how to write your own code. Try it with

    kdel simulate -n 3 -k 2 --scheme examples/helberg.py:Helberg --exhaustive

A subclass of `kdel.Code` needs only `_encode` and `_decode`. `self.n` is the length of the message in bits, and
`self.k` is the number of deletions to correct. This example searches by brute force, so it suits only very small n.
"""

from functools import cached_property
from itertools import count, product

from bitarray import bitarray

import kdel


class Helberg(kdel.Code):
    """A code whose codewords all have the same weighted sum of bits, modulo the next weight in the sequence.

    Each weight is 1 plus the sum of the previous k weights, so the weights grow like the k-step Fibonacci numbers.
    """

    @cached_property
    def book(self) -> list[tuple[int, ...]]:
        """The codebook: 2^n words from the largest residue class, at the shortest length where it has that many."""
        weights = [1]
        for length in count(1):
            weights.append(1 + sum(weights[-self.k :]))
            residues: dict[int, list[tuple[int, ...]]] = {}
            for word in product((0, 1), repeat=length):
                residues.setdefault(sum(map(int.__mul__, word, weights)) % weights[-1], []).append(word)
            if len(fullest := max(residues.values(), key=len)) >= 2**self.n:
                break
        return fullest[: 2**self.n]

    def _encode(self, message: bitarray, trace: object) -> bitarray:
        """Returns the codeword whose index in the codebook is `message`, read as a binary number."""
        return bitarray(self.book[int(message.to01(), 2)])

    def _decode(self, received: bitarray, trace: object) -> bitarray | None:
        """Returns the message whose codeword becomes `received` by at most k deletions, or None if there is none."""
        for number, word in enumerate(self.book):
            # `bit in rest` consumes the iterator, so this tests whether `received` is a subsequence of the codeword.
            rest = iter(word)
            if len(word) - len(received) <= self.k and all(bit in rest for bit in received):
                return bitarray(f"{number:0{self.n}b}")
        return None
