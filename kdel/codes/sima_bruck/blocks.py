"""Hash_k (Lemma 3): with its sync vector known, a k-dense word is recovered block by block.

All of kdel's use of reedsolo.

Its field tables are global, and any codec that anyone makes replaces them. So each call here sets the field
under a lock, and puts back what it found. RSCodec is avoided, because it splits long messages in silence.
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
_GLOBALS = ("gf_exp", "gf_log", "field_charac", "_bytearray")


@contextmanager
def _field(width: int) -> Iterator[None]:
    with _LOCK:
        found = {name: getattr(reedsolo, name) for name in _GLOBALS}
        try:
            reedsolo.init_tables(prim=POLYNOMIALS[width], generator=2, c_exp=width)
            yield
        finally:
            vars(reedsolo).update(found)


def rs_parities(messages: Sequence[list[int]], count: int, width: int) -> list[list[int]]:
    """`count` parity symbols over GF(2^width) for each message."""
    with _field(width):
        generator = reedsolo.rs_generator_poly(count)
        return [
            list(reedsolo.rs_encode_msg(message, count, gen=generator)[-count:]) if any(message) else [0] * count
            for message in messages
        ]


def correct(words: Sequence[list[int]], count: int, width: int) -> list[list[int]]:
    """The message of each word, which ends in `count` parities and has at most count / 2 wrong symbols."""
    with _field(width):
        try:
            return [list(reedsolo.rs_correct_msg(word, count)[0]) if any(word) else word[:-count] for word in words]
        except (reedsolo.ReedSolomonError, ZeroDivisionError) as error:
            raise DecodeError("more than 2k blocks are spoiled") from error


class Recovery(NamedTuple):
    word: bitarray
    guesses: list[bitarray | None]
    """Each block as it was read, or None if the received word had no sync patterns around it."""
    corrected: list[int]
    """The blocks whose hash Reed-Solomon had to correct."""
    stretches: Sequence[bitarray] = ()
    """For each block, the received bits b_j that are sure to be a subsequence of it."""


def split_blocks(word: bitarray, sync: bitarray) -> list[bitarray]:
    """a_0 to a_J: what lies between the sync positions."""
    return [word[a : b - 1] for a, b in pairwise([0, *positions_of(sync), len(word) + 1])]


def block_hash(word: bitarray, constants: Constants) -> bitarray:
    """Hash_k(c): the 4k Reed-Solomon parities of H(a_0), ..., H(a_J), lane after lane."""
    lanes = lanes_of(split_blocks(word, sync_vector(word, constants.k)), constants)
    parities = rs_parities(lanes, 4 * constants.k, constants.lane_bits)
    return _join([symbol for lane in parities for symbol in lane], constants.lane_bits)


def read_blocks(received: bitarray, sync: bitarray, k: int) -> list[bitarray | None]:
    """Steps 1 and 2: a'_j, if the received word has sync patterns within k bits before both its ends."""
    seen = set(positions_of(sync_vector(received, k)))
    # The two sentinels are pinned: at large k a true sync position can come within k of the last one.
    ends = [0, *(next((i for i in range(t - k, t + 1) if i in seen), None) for t in positions_of(sync))]
    ends.append(len(received) + 1)
    return [None if a is None or b is None else received[a : b - 1] for a, b in pairwise(ends)]


def recover_blocks(received: bitarray, sync: bitarray, hashed: bitarray, constants: Constants) -> Recovery:
    """The word, from a subsequence exactly k bits short, its sync vector and Hash_k of it."""
    k, width = constants.k, constants.lane_bits
    guesses = read_blocks(received, sync, k)

    # Step 3: at most 2k of the guesses are wrong.
    read, parities = lanes_of(guesses, constants), _split(hashed, width)
    words = [lane + parities[4 * k * i : 4 * k * (i + 1)] for i, lane in enumerate(read)]
    read_symbols = zip(*read, strict=True)
    symbols = list(zip(*correct(words, 4 * k, width), strict=True))

    # Step 4: each block comes from its hash and the stretch b_j, which is a subsequence of it.
    word, stretches = zeros(0), []
    for (a, b), symbol in zip(pairwise([0, *positions_of(sync), len(sync) + 1]), symbols, strict=True):
        size = b - a - 1
        own_hash = _join(symbol[: ceil_div(constants.hash_bits(size), width)], width)
        stretches.append(received[a : max(a, b - 1 - k)])
        word += recover_from_hash(stretches[-1], own_hash, size, constants) + ones(1)
    return Recovery(
        word[:-1],
        guesses,
        [j for j, (before, after) in enumerate(zip(read_symbols, symbols, strict=True)) if before != after],
        stretches,
    )


def lanes_of(blocks: Sequence[bitarray | None], constants: Constants) -> list[list[int]]:
    """Lane i holds piece i of each block's hash. Hashes are filled up with zeros; a missing one is zero."""
    lanes = [[0] * len(blocks) for _ in range(constants.lanes)]
    for j, block in enumerate(blocks):
        pieces = _split(short_hash(block, constants), constants.lane_bits) if block else []
        for lane, piece in zip(lanes, pieces, strict=False):
            lane[j] = piece
    return lanes


def _split(bits: bitarray, width: int) -> list[int]:
    padded = bits + zeros(-len(bits) % width)
    return [to_int(padded[at : at + width]) for at in range(0, len(padded), width)]


def _join(symbols: Sequence[int], width: int) -> bitarray:
    return bitarray("".join(format(symbol, f"0{width}b") for symbol in symbols))
