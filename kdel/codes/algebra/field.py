"""Arithmetic in GF(2^w), and Reed-Solomon decoding over that field.

An element is an integer whose bit b is the coefficient of x^b. The element x is primitive, and is written alpha below.
Multiplication uses shifts and XOR, so no logarithm tables are needed, which would be large for a large w.

A Reed-Solomon codeword is a sequence of elements s_0, s_1, ..., called *symbols*, whose k *syndromes* S_0 to S_(k-1)
are all zero. Syndrome t is S_t = sum_j s_j alpha^(j t). A codeword can be recovered from e *erased* symbols, whose
indices are known, and f wrong symbols at unknown indices, as long as e + 2f <= k.
"""

from collections.abc import Sequence
from functools import reduce
from operator import xor

import numpy as np
from numpy.typing import NDArray

from kdel.codes.algebra import POLYNOMIALS

Ints = NDArray[np.int64]


class Field:
    """The finite field GF(2^width). Its elements are integers, and addition is XOR.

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
        """Returns the multiplicative inverse of the nonzero element `a`.

        This is the extended Euclidean algorithm. The loop keeps u = g * a and v = h * a in the field, and ends when u
        is 1, so that g is the inverse.
        """
        u, v, g, h = a, self.polynomial, 1, 0
        while u > 1:
            shift = u.bit_length() - v.bit_length()
            if shift < 0:
                u, v, g, h, shift = v, u, h, g, -shift
            u, g = u ^ (v << shift), g ^ (h << shift)
        return g

    def dot(self, a: Sequence[int], b: Sequence[int]) -> int:
        """Returns the sum of a[i] * b[i]. If one sequence is longer, its extra elements are ignored."""
        return reduce(xor, map(self.times, a, b), 0)

    def times_x(self, values: Ints) -> Ints:
        """Returns each element of the array `values` multiplied by x."""
        product: Ints = (values << 1) ^ ((values >> (self.width - 1)) * self.polynomial)
        return product

    def combine(self, factors: Ints, rows: Ints) -> Ints:
        """Returns the linear combination sum_j factors[j] * rows[j] of the rows of a matrix.

        It uses Horner's rule on the bits of the factors, so that numpy needs only shifts and XOR.
        """
        total = np.zeros(rows.shape[1], np.int64)
        for bit in reversed(range(self.width)):
            total = self.times_x(total) ^ np.bitwise_xor.reduce(rows[np.flatnonzero(factors >> bit & 1)])
        return total

    def powers(self, count: int) -> Ints:
        """Returns the array of alpha^0 to alpha^(count - 1)."""
        table: Ints = np.ones(1, np.int64)
        while len(table) < count:
            table = np.concatenate([table, self.combine(self.times_x(table[-1:]), table[None, :])])
        return table[:count]

    def vanishing(self, roots: Sequence[int]) -> list[int]:
        """Returns the polynomial in z that is the product of (z + root) over all `roots`.

        The result lists its coefficients, lowest power first.
        """
        product = [1]
        for root in roots:
            product = [self.times(a, root) ^ b for a, b in zip([*product, 0], [0, *product], strict=True)]
        return product


class ReedSolomon:
    """The Reed-Solomon code over GF(2^width) with `count` symbols in a codeword, of which k are redundant.

    Symbol j has the *locator* X_j = alpha^j, and `checks[j][t]` is its weight X_j^t in syndrome t.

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
        """Returns the k syndromes of `symbols`, which are all zero exactly if the symbols are a codeword."""
        return [int(s) for s in self.field.combine(symbols, self.checks)]

    def fill(self, symbols: Ints, erased: Sequence[int], syndromes: Sequence[int]) -> Ints:
        """Returns a copy of `symbols` in which the symbols at the indices `erased` are replaced by solved values.

        `syndromes` must be the syndromes of `symbols`, with whatever values the erased symbols have there. The new
        values make the first len(erased) syndromes zero. So the result is the right codeword if all other symbols are
        correct.
        """
        field, filled = self.field, symbols.copy()
        product = field.vanishing([self.locators[j] for j in erased])
        for j in erased:
            # Synthetic division gives q(z) = product(z) / (z + X_j). It is zero at every other erased locator,
            # so sum_t q_t S_t is the error in symbol j times q(X_j).
            x, q, q_at_x = self.locators[j], [1], 1
            for coefficient in product[-2:0:-1]:
                q.append(field.times(q[-1], x) ^ coefficient)
                q_at_x = field.times(q_at_x, x) ^ q[-1]
            filled[j] ^= field.times(field.dot(q[::-1], syndromes), field.inverse(q_at_x))
        return filled

    def find_errors(self, erased: Sequence[int], syndromes: Sequence[int]) -> list[int] | None:
        """Returns the indices of the wrong symbols of a received word, other than those at the indices `erased`.

        `syndromes` are the word's k syndromes. The result is right if len(erased) plus twice the number of other wrong
        symbols is at most k. With more damage, the result is None if that is detected, and otherwise a wrong list.
        """
        field = self.field
        erasure_locator = field.vanishing([self.locators[j] for j in erased])
        # These combinations of the syndromes (Forney's modified syndromes) do not depend on the erased symbols.
        modified = [field.dot(erasure_locator, syndromes[t:]) for t in range(len(syndromes) - len(erased))]
        recurrence = self._shortest_recurrence(modified)
        degree = len(recurrence) - 1
        if 2 * degree > len(modified):
            return None
        values = field.combine(np.array(recurrence[::-1]), self.checks.T[: degree + 1])
        errors = [int(j) for j in np.flatnonzero(values == 0) if j not in erased]
        return errors if len(errors) == degree else None

    def _shortest_recurrence(self, sequence: Sequence[int]) -> list[int]:
        """Returns the coefficients c of the shortest linear recurrence of `sequence`, by Berlekamp-Massey.

        They satisfy c_0 = 1 and sum_i c_i sequence[t - i] = 0 for every t from len(c) - 1 on.
        """
        field, current, previous = self.field, [1], [1]
        for t in range(len(sequence)):
            previous = [0, *previous]
            discrepancy = field.dot(current, sequence[t::-1])
            if not discrepancy:
                continue
            padded = current + [0] * (len(previous) - len(current))
            for i, coefficient in enumerate(previous):
                padded[i] ^= field.times(coefficient, discrepancy)
            if len(padded) > len(current):
                scale = field.inverse(discrepancy)
                previous = [field.times(coefficient, scale) for coefficient in current]
            current = padded
        return current
