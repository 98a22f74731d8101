"""The constants of Sima and Bruck's paper, and the bit widths that the paper gives only asymptotically.

All values are exact integers at any n, and logarithms are to base 2. A *run* is ceil(log k) + 5 consecutive ones. A
*synchronization pattern* is 3k - 1 bits followed by a run, where no other run begins in those 3k - 1 bits. The *sync
vector* of a word has a 1 at each *sync position*, where the run of a pattern begins.
"""

from dataclasses import dataclass
from decimal import Decimal, localcontext
from functools import cached_property
from math import comb

from kdel.bits import ceil_div, ceil_log2


def ball_size(length: int, k: int) -> int:
    """Returns an upper bound on |B_k(c)| for a word c of `length` bits.

    The ball B_k(c) holds the words of that length that share a subsequence of `length` - k bits with c. The bound is
    the number of ways to delete k bits, times the number of words that k insertions can make of the remaining bits.
    """
    return comb(length, k) * sum(comb(length, i) for i in range(k + 1))


def run_length(k: int) -> int:
    """Returns the number of ones that end a synchronization pattern: ceil(log k) + 5."""
    return ceil_log2(k) + 5


def pattern_length(k: int) -> int:
    """Returns the number of bits in a synchronization pattern: 3k + ceil(log k) + 4."""
    return 3 * k + run_length(k) - 1


@dataclass(frozen=True)
class Constants:
    """The lengths, in bits, that the construction uses for messages of n bits and k deletions. It needs n > k."""

    n: int
    k: int

    @property
    def log_n(self) -> int:
        """ceil(log n): the width of a stored position, and of the chunks into which the hash H cuts a word."""
        return ceil_log2(self.n)

    @property
    def run_gap(self) -> int:
        """The paper's B. Property 1 requires a run in every B consecutive bits."""
        return run_length(self.k) * (1 << (ceil_log2(self.k) + 9)) * self.log_n

    @property
    def quiet_gap(self) -> int:
        """The paper's R. Property 2 requires a run-free stretch of a pattern's length in every R consecutive bits."""
        return pattern_length(self.k) * (self.log_n + 9 + ceil_log2(self.k))

    @property
    def longest_block(self) -> int:
        """The paper's L = B + R. A word is k-dense if its sync vector has at most L consecutive zeros."""
        return self.run_gap + self.quiet_gap

    @property
    def dense_length(self) -> int:
        """N, the length of T(c), which is the message after its transformation into a k-dense word (Lemma 4)."""
        return self.n + 3 * self.k + 3 * ceil_log2(self.k) + 15

    @cached_property
    def moment_bits(self) -> int:
        """The bit length of the largest value of M (equation 3), which is (3k)^(6k+1) N^((3k+1)(6k+1)) - 1.

        That value can have billions of bits, so only its logarithm is computed, to 80 decimal digits. The 400 leading
        bits of N are enough for this precision.
        """
        count = 6 * self.k + 1
        dropped = max(0, self.dense_length.bit_length() - 400)
        with localcontext() as context:
            context.prec = 80
            log_length = Decimal(self.dense_length >> dropped).ln() / Decimal(2).ln() + dropped
            return int(count * (Decimal(3 * self.k).ln() / Decimal(2).ln() + (3 * self.k + 1) * log_length)) + 1

    @cached_property
    def p_bits(self) -> int:
        """The width of the modulus p of Lemma 2, and also of the residue mod p.

        docs/reference/sima-bruck.md proves that a suitable prime of at most this width always exists.
        """
        return (ball_size(self.dense_length, self.k) * self.moment_bits + 1).bit_length()

    @cached_property
    def colour_bits(self) -> int:
        """The width of a colour, which is the hash value that H gives to one chunk of ceil(log n) bits (Lemma 5).

        Greedy colouring needs no more colours than a chunk's ball has words, and no more than there are chunks.
        """
        return self.log_n if self.log_n <= self.k else min(self.log_n, ceil_log2(ball_size(self.log_n, self.k)))

    def hash_bits(self, length: int) -> int:
        """Returns the length of the hash H of a word of `length` bits: one colour for each chunk."""
        return ceil_div(length, self.log_n) * self.colour_bits

    @property
    def most_blocks(self) -> int:
        """An upper bound on the number of blocks into which the sync positions cut T(c).

        Two sync positions are at least 3k apart, and also more than the length of a run apart.
        """
        return self.dense_length // max(3 * self.k, run_length(self.k) + 1) + 1

    @property
    def lane_bits(self) -> int:
        """The width of a Reed-Solomon symbol in Hash_k (Lemma 3).

        The field is the smallest whose codewords can have one symbol for each block and 4k parity symbols.
        """
        return (self.most_blocks + 4 * self.k).bit_length()

    @property
    def lanes(self) -> int:
        """The number of lanes, which are the separate Reed-Solomon codewords of Hash_k.

        The hash of each block is cut into symbols of `lane_bits`, and lane i takes symbol i of every block. So there
        are as many lanes as the hash of the longest possible block has symbols.
        """
        return ceil_div(self.hash_bits(min(self.longest_block, self.dense_length)), self.lane_bits)

    @property
    def block_hash_bits(self) -> int:
        """The length of Hash_k(T(c)): 4k parity symbols for each lane."""
        return 4 * self.k * self.lanes * self.lane_bits

    @property
    def inner_bits(self) -> int:
        """The length of R', the second part of a codeword, which holds the residue, p and Hash_k."""
        return 2 * self.p_bits + self.block_hash_bits

    @property
    def outer_bits(self) -> int:
        """The length of R'', the last part of a codeword, which holds each bit of H(R') k + 1 times."""
        return (self.k + 1) * self.hash_bits(self.inner_bits)

    @property
    def by_name(self) -> dict[str, int]:
        """The constants that a trace records, keyed by the paper's letter or else by a short description."""
        lengths = {"N": self.dense_length, "B": self.run_gap, "R": self.quiet_gap, "L": self.longest_block}
        pattern = {"ones in a pattern": run_length(self.k), "bits of p": self.p_bits}
        hashes = {"chunk of H": self.log_n, "colour": self.colour_bits, "lanes": self.lanes, "lane": self.lane_bits}
        return lengths | pattern | hashes
