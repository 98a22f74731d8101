"""Hash_k of Lemma 3 in Sima and Bruck's paper, which recovers a word from k deletions once its sync vector is known.

The paper is "Optimal k-Deletion Correcting Codes". A *pattern* is a run of ceil(log2 k) + 5 ones, after 3k - 1 bits in
which no such run begins. A word's *sync vector* has a 1 at each *sync position*, where the run of a pattern begins.
Positions count from 1. The sync positions cut the word into the *blocks* a_0 to a_J. The word must be *k-dense*, which
means that no block has more than `Constants.longest_block` bits.

Each block has a hash H(a_j), from the module `colouring`. The block can be recovered from this hash and from any
subsequence that is at most k bits shorter. Hash_k is the Reed-Solomon parity of the hashes of all blocks. One deletion
makes the decoder misread at most two blocks, so 4k parity symbols are enough to correct all hashes.

The paper treats a whole hash as one symbol of a huge field. Here each hash is cut into small symbols, and *lane* i is a
separate Reed-Solomon codeword made of symbol i of every hash. A wrong hash is at most one wrong symbol in each lane.

This is the only module that uses the library reedsolo. It avoids that library's class `RSCodec`, which silently splits
long messages.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import reedsolo
from bitarray import bitarray

from kdel.bits import ceil_div, ones, to_int, zeros
from kdel.codes.algebra import POLYNOMIALS
from kdel.codes.sima_bruck.colouring import recover_from_hash, short_hash
from kdel.codes.sima_bruck.constants import Constants
from kdel.codes.sima_bruck.sync import positions_of, sync_vector
from kdel.errors import DecodeError

_LOCK = threading.Lock()
_REEDSOLO_GLOBALS = ("gf_exp", "gf_log", "field_charac", "_bytearray")
"""The global variables in which reedsolo keeps its current field."""


@contextmanager
def _reedsolo_field(width: int) -> Iterator[None]:
    """Switches reedsolo to GF(2^width) for the duration of a `with` block, and then restores its previous field.

    reedsolo's field tables are global, and any other user in the process may rely on them or replace them. The lock
    keeps kdel's own threads from switching the field at the same time.
    """
    with _LOCK:
        saved = {name: getattr(reedsolo, name) for name in _REEDSOLO_GLOBALS}
        try:
            reedsolo.init_tables(prim=POLYNOMIALS[width], generator=2, c_exp=width)
            yield
        finally:
            vars(reedsolo).update(saved)


def rs_parities(messages: Sequence[list[int]], count: int, width: int) -> list[list[int]]:
    """Returns `count` Reed-Solomon parity symbols over GF(2^width) for each message, which is a list of symbols."""
    with _reedsolo_field(width):
        generator = reedsolo.rs_generator_poly(count)
        return [
            list(reedsolo.rs_encode_msg(message, count, gen=generator)[-count:]) if any(message) else [0] * count
            for message in messages
        ]


def rs_correct(words: Sequence[list[int]], count: int, width: int) -> list[list[int]]:
    """Returns the corrected message of each Reed-Solomon word over GF(2^width), without its `count` parity symbols.

    Up to count / 2 wrong symbols in each word are corrected. With more, this raises DecodeError if reedsolo notices,
    and otherwise returns a wrong message.
    """
    with _reedsolo_field(width):
        try:
            return [list(reedsolo.rs_correct_msg(word, count)[0]) if any(word) else word[:-count] for word in words]
        except (reedsolo.ReedSolomonError, ZeroDivisionError) as error:
            raise DecodeError("more than 2k blocks are corrupted") from error


class Recovery(NamedTuple):
    """The result of `recover_blocks`: the recovered word, and intermediate values that can be shown to the user."""

    word: bitarray
    guesses: list[bitarray | None]
    """Each block as read from the received word, or None if the pattern at either end was not found."""
    corrected: list[int]
    """The indices of the blocks whose hash the Reed-Solomon decoder had to correct."""
    stretches: Sequence[bitarray] = ()
    """For each block, a slice of the received word that is certain to be a subsequence of that block.

    For a block that was sent at the positions a to b, it is the received bits at the positions a to (b - k). These come
    from the block no matter which k bits were deleted. The slice is empty if the block has at most k bits.
    """


def split_blocks(word: bitarray, sync: bitarray) -> list[bitarray]:
    """Returns the blocks of `word`: its pieces before, between and after the ones of `sync`, its sync vector.

    The bits at the sync positions belong to no block. They are always 1, so they need no protection.
    """
    return [word[a : b - 1] for a, b in pairwise([0, *positions_of(sync), len(word) + 1])]


def block_hash(word: bitarray, constants: Constants) -> bitarray:
    """Returns Hash_k(word): the 4k Reed-Solomon parity symbols of lane 0, then those of lane 1, and so on.

    `word` must be k-dense, so that the hash of every block fits in the lanes.
    """
    lanes = lanes_of(split_blocks(word, sync_vector(word, constants.k)), constants)
    parities = rs_parities(lanes, 4 * constants.k, constants.lane_bits)
    return _join([symbol for lane in parities for symbol in lane], constants.lane_bits)


def read_blocks(received: bitarray, sync: bitarray, k: int) -> list[bitarray | None]:
    """Returns a guess at each block of the sent word, read from `received`, or None if the block is not found.

    This is steps 1 and 2 in the proof of Lemma 3. `sync` is the sync vector of the sent word. Each of its sync
    positions t is matched with the first sync position of `received` from t - k to t. The guess at a block is the
    received bits between the matches of its two ends, and is None if either end has no match. The first block begins at
    the start of `received`, and the last block stops at its end. One deletion changes one block, and can also destroy
    the pattern between two blocks, so at most 2k guesses are wrong or missing.
    """
    seen = set(positions_of(sync_vector(received, k)))
    # The paper treats both ends of the word as sync positions too. Here they are fixed instead of searched for,
    # because at large k a real sync position can lie within k bits of the end.
    ends = [0, *(next((i for i in range(t - k, t + 1) if i in seen), None) for t in positions_of(sync))]
    ends.append(len(received) + 1)
    return [None if a is None or b is None else received[a : b - 1] for a, b in pairwise(ends)]


def recover_blocks(received: bitarray, sync: bitarray, hashed: bitarray, constants: Constants) -> Recovery:
    """Recovers a k-dense word from a subsequence `received` that is exactly k bits shorter (Lemma 3).

    `sync` is the word's sync vector and `hashed` is its Hash_k. Returns a Recovery, which holds the word and the
    intermediate values. Raises DecodeError if the blocks' hashes cannot be corrected, or if no block fits a corrected
    hash and the received bits.
    """
    k, width = constants.k, constants.lane_bits
    guesses = read_blocks(received, sync, k)

    # Step 3 of the proof: at most 2k guesses are wrong, so Reed-Solomon decoding gives the true hash of every block.
    read, parities = lanes_of(guesses, constants), _split(hashed, width)
    words = [lane + parities[4 * k * i : 4 * k * (i + 1)] for i, lane in enumerate(read)]
    read_symbols = zip(*read, strict=True)
    symbols = list(zip(*rs_correct(words, 4 * k, width), strict=True))

    # Step 4: recover each block from its hash and from the received bits that are certain to come from that block.
    word, stretches = zeros(0), []
    for (a, b), symbol in zip(pairwise([0, *positions_of(sync), len(sync) + 1]), symbols, strict=True):
        size = b - a - 1
        own_hash = _join(symbol[: ceil_div(constants.hash_bits(size), width)], width)
        stretches.append(received[a : max(a, b - 1 - k)])
        word += recover_from_hash(stretches[-1], own_hash, size, constants) + ones(1)
    corrected = [j for j, (before, after) in enumerate(zip(read_symbols, symbols, strict=True)) if before != after]
    # Each block was followed by the 1 of a sync position, but no sync position follows the last block.
    return Recovery(word[:-1], guesses, corrected, stretches)


def lanes_of(blocks: Sequence[bitarray | None], constants: Constants) -> list[list[int]]:
    """Returns the Reed-Solomon message of each lane: entry [i][j] is symbol i of the hash H of block j.

    A symbol has `constants.lane_bits` bits, and there are `constants.lanes` lanes. A hash with fewer symbols than that
    is padded with zeros, and a hash with more loses its last symbols. For a block that is None, every symbol is 0.
    """
    lanes = [[0] * len(blocks) for _ in range(constants.lanes)]
    for j, block in enumerate(blocks):
        pieces = _split(short_hash(block, constants), constants.lane_bits) if block else []
        for lane, piece in zip(lanes, pieces, strict=False):
            lane[j] = piece
    return lanes


def _split(bits: bitarray, width: int) -> list[int]:
    """Returns `bits` as integers of `width` bits each, the last of which is padded with zeros."""
    padded = bits + zeros(-len(bits) % width)
    return [to_int(padded[at : at + width]) for at in range(0, len(padded), width)]


def _join(symbols: Sequence[int], width: int) -> bitarray:
    """Returns the concatenation of `symbols`, each written in `width` bits."""
    return bitarray("".join(format(symbol, f"0{width}b") for symbol in symbols))
