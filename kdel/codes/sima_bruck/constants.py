"""The paper's constants, and the widths that it leaves open. Exact integers at any n."""

from dataclasses import dataclass
from decimal import Decimal, localcontext
from functools import cached_property
from math import comb

from kdel.bits import ceil_div, ceil_log2


def ball_size(length: int, k: int) -> int:
    """A bound on |B_k(c)|: ways to delete k bits, times the supersequences of what is left."""
    return comb(length, k) * sum(comb(length, i) for i in range(k + 1))


def run_length(k: int) -> int:
    """The ones that end a synchronization pattern: ceil(log k) + 5."""
    return ceil_log2(k) + 5


def pattern_length(k: int) -> int:
    """3k + ceil(log k) + 4."""
    return 3 * k + run_length(k) - 1


@dataclass(frozen=True)
class Constants:
    """For messages of n bits and k deletions, with n > k. Lengths are in bits."""

    n: int
    k: int

    @property
    def log_n(self) -> int:
        return ceil_log2(self.n)

    @property
    def run_gap(self) -> int:
        """B: every stretch this long must hold a run of ones (Property 1)."""
        return run_length(self.k) * (1 << (ceil_log2(self.k) + 9)) * self.log_n

    @property
    def quiet_gap(self) -> int:
        """R: every stretch this long must hold a pattern's length without such a run (Property 2)."""
        return pattern_length(self.k) * (self.log_n + 9 + ceil_log2(self.k))

    @property
    def longest_block(self) -> int:
        """L: the longest run of zeros in the sync vector of a k-dense word."""
        return self.run_gap + self.quiet_gap

    @property
    def dense_length(self) -> int:
        """N = |T(c)|."""
        return self.n + 3 * self.k + 3 * ceil_log2(self.k) + 15

    @cached_property
    def moment_bits(self) -> int:
        """The bit length of the largest M, which is (3k)^(6k+1) N^((3k+1)(6k+1)) - 1.

        That number can have billions of bits, so this takes its logarithm, to 80 digits.
        """
        count, dropped = 6 * self.k + 1, max(0, self.dense_length.bit_length() - 400)
        with localcontext() as context:
            context.prec = 80
            log_length = Decimal(self.dense_length >> dropped).ln() / Decimal(2).ln() + dropped
            return int(count * (Decimal(3 * self.k).ln() / Decimal(2).ln() + (3 * self.k + 1) * log_length)) + 1

    @cached_property
    def p_bits(self) -> int:
        """The width of p and of the residue. docs/reference/sima-bruck.md shows that a prime of this size exists."""
        return (ball_size(self.dense_length, self.k) * self.moment_bits + 1).bit_length()

    @cached_property
    def colour_bits(self) -> int:
        """What H keeps of each chunk of ceil(log n) bits."""
        return self.log_n if self.log_n <= self.k else min(self.log_n, ceil_log2(ball_size(self.log_n, self.k)))

    def hash_bits(self, length: int) -> int:
        """|H(c)| for a word of this length."""
        return ceil_div(length, self.log_n) * self.colour_bits

    @property
    def most_blocks(self) -> int:
        """Sync positions are 3k apart, and also more than a run of ones apart."""
        return self.dense_length // max(3 * self.k, run_length(self.k) + 1) + 1

    @property
    def lane_bits(self) -> int:
        """Hash_k cuts its symbols into lanes over the least field that holds all blocks and 4k parities."""
        return (self.most_blocks + 4 * self.k).bit_length()

    @property
    def lanes(self) -> int:
        return ceil_div(self.hash_bits(min(self.longest_block, self.dense_length)), self.lane_bits)

    @property
    def block_hash_bits(self) -> int:
        """|Hash_k(T(c))|."""
        return 4 * self.k * self.lanes * self.lane_bits

    @property
    def inner_bits(self) -> int:
        """|R'|."""
        return 2 * self.p_bits + self.block_hash_bits

    @property
    def outer_bits(self) -> int:
        """|R''|."""
        return (self.k + 1) * self.hash_bits(self.inner_bits)

    @property
    def by_name(self) -> dict[str, int]:
        """What a reader needs to redo a step, under the paper's letters where it has any."""
        lengths = {"N": self.dense_length, "B": self.run_gap, "R": self.quiet_gap, "L": self.longest_block}
        pattern = {"ones in a pattern": run_length(self.k), "bits of p": self.p_bits}
        hashes = {"chunk of H": self.log_n, "colour": self.colour_bits, "lanes": self.lanes, "lane": self.lane_bits}
        return lengths | pattern | hashes
