"""Helberg and Ferreira's code, as an example of a code of your own. Try it with

kdel simulate -n 3 -k 2 --scheme examples/helberg.py:Helberg --exhaustive
"""

from functools import cached_property
from itertools import count, product

from bitarray import bitarray

import kdel


class Helberg(kdel.Code):
    """The words whose weighted sum is one residue, with weights that grow like the k-step Fibonacci numbers."""

    @cached_property
    def book(self) -> list[tuple[int, ...]]:
        """2^n words of the fullest residue, at the first length that has so many."""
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
        return bitarray(self.book[int(message.to01(), 2)])

    def _decode(self, received: bitarray, trace: object) -> bitarray | None:
        for number, word in enumerate(self.book):
            # `bit in rest` consumes the iterator, so this tests whether `received` is a subsequence of the codeword.
            rest = iter(word)
            if len(word) - len(received) <= self.k and all(bit in rest for bit in received):
                return bitarray(f"{number:0{self.n}b}")
        return None
