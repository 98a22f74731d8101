"""H (Lemma 5): a hash that gives a word back from k deletions, by colouring its short chunks greedily."""

from functools import lru_cache, reduce
from operator import or_

from bitarray import bitarray

from kdel.bits import from_int, to_int, zeros
from kdel.codes.sima_bruck.constants import Constants
from kdel.errors import DecodeError


@lru_cache(maxsize=8)
def colours(width: int, k: int) -> list[int]:
    """H': in ascending order, each chunk takes the least colour that nothing in its ball has taken."""
    taken = [0] * (1 << max(0, width - k))
    result = []
    for chunk in range(1 << width):
        subsequences = {chunk}
        for length in range(width, max(0, width - k), -1):
            # Delete bit i: the bits above it move down, and those below it stay.
            subsequences = {((s >> (i + 1)) << i) | (s & ((1 << i) - 1)) for s in subsequences for i in range(length)}
        used = reduce(or_, (taken[s] for s in subsequences))
        free = ~used & (used + 1)  # The lowest bit that is not set.
        for s in subsequences:
            taken[s] |= free
        result.append(free.bit_length() - 1)
    return result


@lru_cache(maxsize=1 << 17)
def _chunk_from(width: int, k: int, subsequence: int, colour: int) -> int:
    chunks, table = {subsequence}, colours(width, k)
    for length in range(max(0, width - k), width):
        # Insert a bit above the lowest i.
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
    """H(c): the colours of the chunks of ceil(log n) bits, the last one filled up with zeros."""
    width, table = constants.log_n, colours(constants.log_n, constants.k)
    padded, hashed = word + zeros(-len(word) % width), zeros(0)
    for at in range(0, len(padded), width):
        hashed += from_int(table[to_int(padded[at : at + width])], constants.colour_bits)
    return hashed


def recover_from_hash(subsequence: bitarray, hashed: bitarray, length: int, constants: Constants) -> bitarray:
    """The word of this length, from H of it and a subsequence that is at most k bits short."""
    width, k, colour_bits = constants.log_n, constants.k, constants.colour_bits
    padded, word = subsequence + zeros(-length % width), zeros(0)
    for chunk, at in enumerate(range(0, length, width)):
        colour = to_int(hashed[chunk * colour_bits : (chunk + 1) * colour_bits])
        word += from_int(_chunk_from(width, k, to_int(padded[at : at + max(0, width - k)]), colour), width)
    return word[:length]
