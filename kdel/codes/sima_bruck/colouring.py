"""The hash H of Lemma 5 in Sima and Bruck's paper, which lets a decoder recover a word from k deletions.

The paper is "Optimal k-Deletion Correcting Codes". n is the length in bits of the code's messages, and a hashed word
may have any length.

H cuts the word into *chunks* of ceil(log2 n) bits, and replaces each chunk with a number, its *colour*. The colours are
a greedy graph colouring of all possible chunks, in which two chunks get different colours if k deletions can confuse
them. A chunk is therefore determined by its colour and by any subsequence that is k bits shorter.
"""

from functools import lru_cache, reduce
from operator import or_

from bitarray import bitarray

from kdel.bits import from_int, to_int, zeros
from kdel.codes.sima_bruck.constants import Constants
from kdel.errors import DecodeError


@lru_cache(maxsize=8)
def colours(width: int, k: int) -> list[int]:
    """Returns the colour of every possible chunk of `width` bits, in a list that is indexed by the chunk's value.

    This table is the paper's H'. Two chunks conflict if they share a subsequence of `width` - k bits, and all chunks
    conflict if `width` <= k. The chunks are coloured in ascending order, and each gets the smallest colour, from 0,
    that no earlier conflicting chunk has.
    """
    # For each subsequence, a bit mask of the colours of the chunks so far that contain it.
    taken = [0] * (1 << max(0, width - k))
    result = []
    for chunk in range(1 << width):
        subsequences = {chunk}
        for length in range(width, max(0, width - k), -1):
            # Delete bit i: the higher bits move down by one, and the lower bits stay.
            subsequences = {((s >> (i + 1)) << i) | (s & ((1 << i) - 1)) for s in subsequences for i in range(length)}
        used = reduce(or_, (taken[s] for s in subsequences))
        free = ~used & (used + 1)  # The lowest bit that is not set.
        for s in subsequences:
            taken[s] |= free
        result.append(free.bit_length() - 1)
    return result


@lru_cache(maxsize=1 << 17)
def _chunk_from(width: int, k: int, subsequence: int, colour: int) -> int:
    """Returns the only chunk of `width` bits that has this colour and contains `subsequence`, which is k bits shorter.

    The chunk and the subsequence are given as integers, with the first bit the most significant. If `width` <= k, the
    subsequence is empty and is given as 0. Raises DecodeError if no chunk fits.
    """
    chunks, table = {subsequence}, colours(width, k)
    for length in range(max(0, width - k), width):
        # Insert `bit` just above the lowest i bits.
        chunks = {
            ((((s >> i) << 1) | bit) << i) | (s & ((1 << i) - 1))
            for s in chunks
            for i in range(length + 1)
            for bit in (0, 1)
        }
    for chunk in chunks:
        if table[chunk] == colour:
            return chunk
    raise DecodeError("no chunk has this hash and this subsequence")


def short_hash(word: bitarray, constants: Constants) -> bitarray:
    """Returns H(word): the colours of its chunks, in order, each in `constants.colour_bits` bits.

    The last chunk is padded with zeros to ceil(log2 n) bits.
    """
    width, table = constants.log_n, colours(constants.log_n, constants.k)
    padded, hashed = word + zeros(-len(word) % width), zeros(0)
    for at in range(0, len(padded), width):
        hashed += from_int(table[to_int(padded[at : at + width])], constants.colour_bits)
    return hashed


def recover_from_hash(subsequence: bitarray, hashed: bitarray, length: int, constants: Constants) -> bitarray:
    """Returns the word of `length` bits whose hash H is `hashed`, given a subsequence that is at most k bits shorter.

    Deletions move a bit at most k positions to the left. So if a chunk lies at the positions a to b of the word, the
    bits of `subsequence` at the positions a to (b - k) all come from that chunk. Those bits and the chunk's colour
    determine the chunk. Raises DecodeError if, at some place, no chunk has both that colour and those bits.
    """
    width, k, colour_bits = constants.log_n, constants.k, constants.colour_bits
    padded, word = subsequence + zeros(-length % width), zeros(0)
    for chunk, at in enumerate(range(0, length, width)):
        colour = to_int(hashed[chunk * colour_bits : (chunk + 1) * colour_bits])
        remnant = to_int(padded[at : at + max(0, width - k)])
        word += from_int(_chunk_from(width, k, remnant, colour), width)
    return word[:length]
