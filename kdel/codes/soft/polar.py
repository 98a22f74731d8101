"""The code of one level: a shortened, shuffled polar code with a check. All but its decoder is part of the formats."""

import hashlib
from binascii import crc_hqx
from functools import lru_cache

import numpy as np

from kdel.bits import ceil_div, ceil_log2
from kdel.codes.soft.cancellation import SURE, Ints, list_decode, transform
from kdel.codes.soft.drift import Bytes, Floats

_CHECK_BITS = 16
_PER_NAT = 16
"""Ratios are decoded as whole numbers."""
_LISTS = ((4, 10 * _PER_NAT), (32, 22 * _PER_NAT))
"""The room and the reach of a quick try, and of a thorough one."""


class Polar:
    """`size` bits, of which `redundancy` carry no message. Arrays have a row for each word, and one bit in each byte.

    >>> code = Polar(100, 60)
    >>> word = code.encode(np.ones((1, 40), np.uint8))
    >>> ratios = 3 - 6.0 * word[0]
    >>> ratios[:10] = 0
    >>> int(code.decode(ratios)[0].sum())
    40
    """

    def __init__(self, size: int, redundancy: int) -> None:
        self.size, self.length, self.room = size, 1 << ceil_log2(max(size, 1)), size - redundancy
        self.check_bits = min(_CHECK_BITS, redundancy // 4) if self.room else 0
        self.free = np.sort(_worst_first(size, redundancy)[redundancy - self.check_bits :])
        """The inputs that hold the message, and then its check."""
        self.frozen = np.ones(self.length, np.uint8)
        self.frozen[self.free] = 0
        self.shuffle = _shuffle(size)
        """Bit j of the level is this bit of the polar codeword."""
        self._unshuffle = np.argsort(self.shuffle)
        self._sources = np.full(self.length, len(self.free))
        self._sources[self.free] = np.arange(len(self.free))

    def encode(self, messages: Bytes) -> Bytes:
        padded = np.hstack([messages, self._checks(messages), np.zeros((len(messages), 1), np.uint8)])
        words = padded.take(self._sources, axis=1)
        transform(words, self.length)
        return words.take(self.shuffle, axis=1)

    def peek(self, words: Bytes) -> tuple[Bytes, Bytes]:
        """The message of each word, and the OR of its frozen inputs. Each bit of a byte may be another word's."""
        inputs = np.zeros((len(words), self.length), np.uint8)
        inputs[:, : self.size] = words.take(self._unshuffle, axis=1)
        transform(inputs, self.length)
        return inputs.take(self.free[: self.room], axis=1), np.bitwise_or.reduce(inputs * self.frozen, axis=1)

    def decode(self, ratios: Floats) -> tuple[Bytes, Bytes] | None:
        """From log(P(0) / P(1)) of each bit: the likeliest message that passes its check, and its word."""
        whole = np.full(self.length, SURE, np.int16)
        whole[: self.size] = np.rint(np.clip(ratios * _PER_NAT, -SURE, SURE)).take(self._unshuffle)
        # A short check would let too many of the quick try's mistakes pass.
        for room, reach in _LISTS[self.check_bits < _CHECK_BITS :]:
            words = np.frombuffer(list_decode(whole, self.frozen, room, reach), np.uint8).reshape(-1, self.length)
            for word in words:
                inputs = word.copy()
                transform(inputs, self.length)
                bits = inputs.take(self.free)[None]
                if self._checks(bits[:, : self.room]).tobytes() == bits[:, self.room :].tobytes():
                    return bits[0, : self.room], word.take(self.shuffle)
        return None

    def _checks(self, messages: Bytes) -> Bytes:
        sums = np.array([crc_hqx(row.tobytes(), 0) for row in np.packbits(messages, axis=1)], ">u2")
        return np.unpackbits(sums.view(np.uint8).reshape(-1, 2), axis=1)[:, : self.check_bits]


polar = lru_cache(maxsize=256)(Polar)


def _worst_first(size: int, redundancy: int) -> Ints:
    """The inputs by an estimate of their Bhattacharyya parameter, on a channel that suits the rate.

    Slips act like erasures, and flips like a symmetric channel, so the worse half of each step takes the mean of those
    two cases. Each operation is exactly rounded in doubles, so the order is the same on every machine.
    """
    doubt = np.zeros((1, 1 << ceil_log2(max(size, 1))))
    doubt[0, :size] = 6 * redundancy / max(1, 5 * size + redundancy)
    while doubt.shape[1] > 1:
        a, b = np.split(doubt, 2, axis=1)
        both = a * b
        worse = ((a + b - both) + np.sqrt(a * a + b * b - both * both)) / 2
        doubt = np.stack([worse, both], axis=1).reshape(-1, a.shape[1])
    return np.argsort(-doubt[:size, 0], kind="stable")


@lru_cache(maxsize=64)
def _shuffle(size: int) -> Ints:
    return np.argsort(np.frombuffer(hashlib.shake_128(b"kdel shuffle").digest(8 * size), ">u8"), kind="stable")


def random_bits(seed: bytes, count: int) -> Bytes:
    return np.unpackbits(np.frombuffer(hashlib.shake_128(seed).digest(ceil_div(count, 8)), np.uint8), count=count)
