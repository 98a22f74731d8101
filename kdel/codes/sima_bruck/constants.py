"""The lengths and widths in Sima and Bruck's code for n-bit messages and k deletions.

"The paper", and the numbers of lemmas and equations, refer to their "Optimal k-Deletion Correcting Codes". It gives
some of these sizes only asymptotically, but here all are exact integers. Logarithms are to base 2. The terms are:

- A *run* is ceil(log k) + 5 consecutive ones. A *synchronization pattern* is 3k - 1 bits in which no run begins,
  followed by a run.
- The *sync vector* of a word has a 1 at each *sync position*, where the run of a pattern begins. The sync positions cut
  the word into *blocks*.
- T(c) is the message c, rewritten to be *k-dense*, which means that no block is longer than a bound L.
- M is a large integer that packs 6k + 1 checksums of the sync vector of T(c). The codeword holds a prime p, and the
  *residue* M mod p.
- H is a hash from which a word can be recovered after k deletions. It cuts the word into *chunks* of ceil(log n) bits,
  and replaces each with a number, its *colour*. Chunks that k deletions can confuse have different colours.
- Hash_k is the Reed-Solomon parity of the hashes H of the blocks of T(c).

A codeword has three parts: T(c), then R', which holds the residue, p and Hash_k, and then R'', which protects R'.
"""

from dataclasses import dataclass
from decimal import Decimal, localcontext
from functools import cached_property
from math import comb

from kdel.bits import ceil_div, ceil_log2


def ball_size(length: int, k: int) -> int:
    """Returns an upper bound on the number of words in the ball of a word c of `length` bits.

    The *ball* of c holds the words of that length that share a subsequence of `length` - k bits with c. The bound is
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
    """The sizes that the construction uses for messages of n bits and k deletions, where n must be greater than k.

    All lengths and widths are in bits.
    """

    n: int
    k: int

    @property
    def log_n(self) -> int:
        """ceil(log n), which is the width of a chunk of H, and of a number that gives a position in the message."""
        return ceil_log2(self.n)

    @property
    def run_gap(self) -> int:
        """The paper's B. T(c) has a run in every B consecutive bits, which the paper calls Property 1."""
        return run_length(self.k) * (1 << (ceil_log2(self.k) + 9)) * self.log_n

    @property
    def quiet_gap(self) -> int:
        """The paper's R, which is unrelated to the parts R' and R''.

        Every R consecutive bits of T(c) contain a stretch that is as long as a pattern and has no run. The paper calls
        this Property 2.
        """
        return pattern_length(self.k) * (self.log_n + 9 + ceil_log2(self.k))

    @property
    def longest_block(self) -> int:
        """The paper's L = B + R, the most bits that a block of a k-dense word can have."""
        return self.run_gap + self.quiet_gap

    @property
    def dense_length(self) -> int:
        """N, the length of T(c), which is the message after its transformation into a k-dense word (Lemma 4)."""
        return self.n + 3 * self.k + 3 * ceil_log2(self.k) + 15

    @cached_property
    def moment_bits(self) -> int:
        """The number of bits that are needed to write any value of M (equation 3).

        M is less than (3k)^(6k+1) * N^((3k+1)(6k+1)), where N is `dense_length`. That bound can be a huge number, so
        only its logarithm is computed, to 80 decimal digits. The 400 leading bits of N are enough for this precision.
        """
        count = 6 * self.k + 1
        dropped = max(0, self.dense_length.bit_length() - 400)
        with localcontext() as context:
            context.prec = 80
            log_length = Decimal(self.dense_length >> dropped).ln() / Decimal(2).ln() + dropped
            return int(count * (Decimal(3 * self.k).ln() / Decimal(2).ln() + (3 * self.k + 1) * log_length)) + 1

    @cached_property
    def p_bits(self) -> int:
        """The number of bits in which a codeword stores the prime p of Lemma 2. The residue M mod p gets as many bits.

        It is the bit length of `ball_size(dense_length, k) * moment_bits + 1`. p must be a prime for which the residue
        identifies the sync vector after k deletions. docs/reference/sima-bruck.md proves that such a prime of at most
        this width always exists.
        """
        return (ball_size(self.dense_length, self.k) * self.moment_bits + 1).bit_length()

    @cached_property
    def colour_bits(self) -> int:
        """The width of a colour, which is the hash value that H gives to one chunk of ceil(log n) bits (Lemma 5).

        The colours are assigned greedily. So their number is at most `ball_size` for a chunk, and also at most
        2^ceil(log n), the number of possible chunks. The width follows from the smaller bound.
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

        It is the smallest w for which a Reed-Solomon codeword over GF(2^w), with its up to 2^w - 1 symbols, has room
        for one symbol for each of `most_blocks` blocks and for 4k parity symbols.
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
        """The main constants, for display among the intermediate values of an encoding or decoding.

        Each key is the paper's letter for the constant, or else a short description.
        """
        lengths = {"N": self.dense_length, "B": self.run_gap, "R": self.quiet_gap, "L": self.longest_block}
        pattern = {"ones in a pattern": run_length(self.k), "bits of p": self.p_bits}
        hashes = {"chunk of H": self.log_n, "colour": self.colour_bits, "lanes": self.lanes, "lane": self.lane_bits}
        return lengths | pattern | hashes
