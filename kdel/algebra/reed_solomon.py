"""Reed-Solomon words over GF(2^w): symbols s_j whose k syndromes S_t = sum_j s_j a^(j t) are all zero.

Such a word makes up for e erased symbols and f wrong ones as long as e + 2f <= k.
"""

from collections.abc import Sequence

import numpy as np

from kdel.algebra.field import Field, Ints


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
