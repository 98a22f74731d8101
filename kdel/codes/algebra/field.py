"""Arithmetic in GF(2^w). An element is an integer whose bit b is the coefficient of x^b, and a is the element x.

Multiplication is by shift and XOR, so a field needs no tables however wide it is.

Reed-Solomon words over GF(2^w): symbols s_j whose k syndromes S_t = sum_j s_j a^(j t) are all zero.

Such a word makes up for e erased symbols and f wrong ones as long as e + 2f <= k.
"""

from collections.abc import Sequence
from functools import reduce
from operator import xor

import numpy as np
from numpy.typing import NDArray

from kdel.codes.algebra import POLYNOMIALS

Ints = NDArray[np.int64]


class Field:
    """GF(2^width).

    >>> field = Field(8)
    >>> field.times(0x80, 2), field.times(7, field.inverse(7))
    (29, 1)
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self.polynomial = POLYNOMIALS[width]

    def times(self, a: int, b: int) -> int:
        product, top, polynomial = 0, 1 << self.width, self.polynomial
        while b:
            if b & 1:
                product ^= a
            a, b = a << 1, b >> 1
            if a & top:
                a ^= polynomial
        return product

    def inverse(self, a: int) -> int:
        """By Euclid's algorithm: u = g a and v = h a hold throughout."""
        u, v, g, h = a, self.polynomial, 1, 0
        while u > 1:
            shift = u.bit_length() - v.bit_length()
            if shift < 0:
                u, v, g, h, shift = v, u, h, g, -shift
            u, g = u ^ (v << shift), g ^ (h << shift)
        return g

    def dot(self, a: Sequence[int], b: Sequence[int]) -> int:
        return reduce(xor, map(self.times, a, b), 0)

    def times_x(self, values: Ints) -> Ints:
        product: Ints = (values << 1) ^ ((values >> (self.width - 1)) * self.polynomial)
        return product

    def combine(self, factors: Ints, rows: Ints) -> Ints:
        """sum_j factors[j] * rows[j], one bit of the factors at a time."""
        total = np.zeros(rows.shape[1], np.int64)
        for bit in reversed(range(self.width)):
            total = self.times_x(total) ^ np.bitwise_xor.reduce(rows[np.flatnonzero(factors >> bit & 1)])
        return total

    def powers(self, count: int) -> Ints:
        """a^0 to a^(count - 1)."""
        table: Ints = np.ones(1, np.int64)
        while len(table) < count:
            table = np.concatenate([table, self.combine(self.times_x(table[-1:]), table[None, :])])
        return table[:count]

    def vanishing(self, roots: Sequence[int]) -> list[int]:
        """The product of z + root, lowest power first."""
        product = [1]
        for root in roots:
            product = [self.times(a, root) ^ b for a, b in zip([*product, 0], [0, *product], strict=True)]
        return product


class ReedSolomon:
    """Words of `count` symbols with k checks. Symbol j has the locator X_j = a^j.

    >>> code = ReedSolomon(width=4, count=6, k=2)
    >>> word = np.array([1, 2, 3, 4, 0, 0])
    >>> word = code.fill(word, [4, 5], code.syndromes(word))
    >>> word[2] ^= 9
    >>> code.find_errors([], code.syndromes(word))
    [2]
    """

    def __init__(self, width: int, count: int, k: int) -> None:
        self.field = Field(width)
        order = (1 << width) - 1
        powers = self.field.powers(min(count * k, order))
        self.locators: list[int] = powers[:count].tolist()
        self.checks = powers[np.outer(np.arange(count), np.arange(k)) % order]

    def syndromes(self, symbols: Ints) -> list[int]:
        return [int(s) for s in self.field.combine(symbols, self.checks)]

    def fill(self, symbols: Ints, erased: Sequence[int], syndromes: Sequence[int]) -> Ints:
        """Change the symbols at `erased` so that the first len(erased) of their syndromes vanish."""
        field, filled = self.field, symbols.copy()
        product = field.vanishing([self.locators[j] for j in erased])
        for j in erased:
            # q is the product without j's own factor. It is zero at every other locator, so
            # sum_t q_t S_t is the error at j times q(X_j).
            x, q, q_at_x = self.locators[j], [1], 1
            for coefficient in product[-2:0:-1]:
                q.append(field.times(q[-1], x) ^ coefficient)
                q_at_x = field.times(q_at_x, x) ^ q[-1]
            filled[j] ^= field.times(field.dot(q[::-1], syndromes), field.inverse(q_at_x))
        return filled

    def find_errors(self, erased: Sequence[int], syndromes: Sequence[int]) -> list[int] | None:
        """The wrong symbols outside `erased`, at two syndromes each; None if there are too many."""
        field = self.field
        blind = field.vanishing([self.locators[j] for j in erased])
        rest = [field.dot(blind, syndromes[t:]) for t in range(len(syndromes) - len(erased))]
        recurrence = self._shortest_recurrence(rest)
        degree = len(recurrence) - 1
        if 2 * degree > len(rest):
            return None
        values = field.combine(np.array(recurrence[::-1]), self.checks.T[: degree + 1])
        errors = [int(j) for j in np.flatnonzero(values == 0) if j not in erased]
        return errors if len(errors) == degree else None

    def _shortest_recurrence(self, sequence: Sequence[int]) -> list[int]:
        """Berlekamp and Massey: the shortest c with c_0 = 1 and sum_i c_i s_(t-i) = 0 for all t."""
        field, current, previous = self.field, [1], [1]
        for t in range(len(sequence)):
            previous = [0, *previous]
            miss = field.dot(current, sequence[t::-1])
            if not miss:
                continue
            padded = current + [0] * (len(previous) - len(current))
            for i, coefficient in enumerate(previous):
                padded[i] ^= field.times(coefficient, miss)
            if len(padded) > len(current):
                scale = field.inverse(miss)
                previous = [field.times(coefficient, scale) for coefficient in current]
            current = padded
        return current
