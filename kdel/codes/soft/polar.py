"""The code of one level: a shortened, interleaved, CRC-aided polar code. All but its decoder is part of the formats.

The detector's errors come in clusters around each slip, and a polar code wants them independent. So the codeword is
shuffled. Shortening freezes the last inputs, which makes the last outputs zero, and those are not sent.

The polar transform, and successive cancellation list (SCL) decoding with min-sum LLRs. Bits are one to a byte.
"""

import hashlib
from binascii import crc_hqx
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from kdel.bits import ceil_div, ceil_log2
from kdel.codes.soft.drift import Bytes, Floats, Ints
from kdel.native import accelerated

MAX_LLR = 16383
"""LLRs are whole numbers here, and this one stands for certainty."""


@accelerated
def transform(rows: Bytes, size: int) -> None:
    """In place, for each row of `size` bits: T(a, b) = (T(a) XOR T(b), T(b)) for its halves. It is its own inverse."""
    half = 1
    while half < size:
        pairs = rows.reshape(-1, 2, half)
        pairs[:, 0] ^= pairs[:, 1]
        half *= 2


@accelerated
def list_decode(llrs: NDArray[np.int16], frozen: Bytes, list_size: int, threshold: int) -> bytes:
    """Up to `list_size` codewords whose frozen inputs are zero, the likeliest first, side by side.

    A path's metric is the sum of the magnitudes of the LLRs that it decides against, so the least is the best. A path
    that falls more than `threshold` behind the best is pruned, which keeps the list short where the LLRs are clear.
    """
    paths = _Paths(list_size, threshold)
    words, _ = paths.decode(np.clip(llrs, -MAX_LLR, MAX_LLR).astype(np.int64)[None], frozen)
    return words[np.argsort(paths.metrics, kind="stable")].tobytes()


class _Paths:
    def __init__(self, list_size: int, threshold: int) -> None:
        self.list_size, self.threshold, self.metrics = list_size, threshold, np.zeros(1, np.int64)

    def decode(self, llrs: Ints, frozen: Bytes) -> tuple[Bytes, Ints]:
        """Decodes one node of the code's tree, from a row of its LLRs for each path.

        Returns the node's codeword for each path that survives, and the index of the path that it grew from. A node
        that is all frozen needs no recursion, and neither does one with no frozen bit in which no fork could survive.
        """
        same = np.arange(len(llrs))
        if frozen.all():
            self.metrics = self.metrics - np.minimum(llrs, 0).sum(axis=1)
            return np.zeros(llrs.shape, np.uint8), same
        if not frozen.any() and (self.metrics + abs(llrs).min(axis=1) > self._worst_allowed()).all():
            return (llrs < 0).astype(np.uint8), same
        if len(frozen) == 1:
            return self._fork(llrs[:, 0])
        (a, b), (first, second) = np.split(llrs, 2, axis=1), np.split(frozen, 2)
        # The left child's codeword is the XOR of the two halves, so its LLR is the weaker one's (the f function). Once
        # it is known, both halves are observations of the right child's (the g function).
        left, of_left = self.decode(np.sign(a) * np.sign(b) * np.minimum(abs(a), abs(b)), first)
        right, of_right = self.decode(b[of_left] + np.where(left, -a[of_left], a[of_left]), second)
        return np.hstack([left[of_right] ^ right, right]), of_left[of_right]

    def _worst_allowed(self) -> int:
        """A fork with a greater metric cannot enter the list."""
        limit = self.metrics.min() + self.threshold
        return int(min(limit, self.metrics.max()) if len(self.metrics) == self.list_size else limit)

    def _fork(self, llrs: Ints) -> tuple[Bytes, Ints]:
        """At an information bit each path splits in two, and the best are kept."""
        metrics = np.concatenate([self.metrics, self.metrics + abs(llrs)])
        kept = np.argsort(metrics, kind="stable")[: self.list_size]
        kept = kept[metrics[kept] <= self._worst_allowed()]
        self.metrics = metrics[kept]
        return np.concatenate([llrs < 0, llrs >= 0]).astype(np.uint8)[kept, None], kept % len(llrs)


_CHECK_BITS = 16
_PER_NAT = 16
"""The steps into which an LLR of 1 is quantised for the list decoder."""
_QUICK, _THOROUGH = (4, 10 * _PER_NAT), (32, 22 * _PER_NAT)
"""List size and pruning threshold of the first try, and of the second."""


class Polar:
    """`size` bits, of which `redundancy` carry no message. Arrays have a row for each word, and one bit in each byte.

    >>> code = Polar(100, 60)
    >>> word = code.encode(np.ones((1, 40), np.uint8))
    >>> llrs = 3 - 6.0 * word[0]
    >>> llrs[:10] = 0
    >>> int(code.decode(llrs)[0].sum())
    40
    """

    def __init__(self, size: int, redundancy: int, for_erasures: bool = False) -> None:
        self.size, self.length, self.message_bits = size, 1 << ceil_log2(max(size, 1)), size - redundancy
        self.check_bits = min(_CHECK_BITS, redundancy // 4) if self.message_bits else 0
        self.information = np.sort(
            _least_reliable_first(size, redundancy, for_erasures)[redundancy - self.check_bits :]
        )
        """The information set: the inputs that hold the message, and then its CRC."""
        self.frozen = np.ones(self.length, np.uint8)
        self.frozen[self.information] = 0
        self.shuffle = _shuffle(size)
        """Bit j of the level is this bit of the polar codeword."""
        self._unshuffle = np.argsort(self.shuffle)
        self._sources = np.full(self.length, len(self.information))
        self._sources[self.information] = np.arange(len(self.information))

    def encode(self, messages: Bytes) -> Bytes:
        padded = np.hstack([messages, self._checks(messages), np.zeros((len(messages), 1), np.uint8)])
        words = padded.take(self._sources, axis=1)
        transform(words, self.length)
        return words.take(self.shuffle, axis=1)

    def peek(self, words: Bytes) -> tuple[Bytes, Bytes]:
        """Undoes `encode`: the message of each word, and the OR of its frozen inputs, which is 0 for a codeword.

        Only XORs and permutations are used, so each of the eight bits of a byte may belong to another word.
        """
        inputs = np.zeros((len(words), self.length), np.uint8)
        inputs[:, : self.size] = words.take(self._unshuffle, axis=1)
        transform(inputs, self.length)
        return inputs.take(self.information[: self.message_bits], axis=1), np.bitwise_or.reduce(
            inputs * self.frozen, axis=1
        )

    def decode(self, llrs: Floats) -> tuple[Bytes, Bytes] | None:
        """From the LLR of each bit: the likeliest message that passes its CRC, and its codeword. None if none does."""
        whole = np.full(self.length, MAX_LLR, np.int16)
        whole[: self.size] = np.rint(np.clip(llrs * _PER_NAT, -MAX_LLR, MAX_LLR)).take(self._unshuffle)
        # A short CRC would let too many of the quick try's mistakes pass.
        for list_size, threshold in [_QUICK, _THOROUGH] if self.check_bits == _CHECK_BITS else [_THOROUGH]:
            words = np.frombuffer(list_decode(whole, self.frozen, list_size, threshold), np.uint8).reshape(
                -1, self.length
            )
            for word in words:
                inputs = word.copy()
                transform(inputs, self.length)
                bits = inputs.take(self.information)[None]
                if self._checks(bits[:, : self.message_bits]).tobytes() == bits[:, self.message_bits :].tobytes():
                    return bits[0, : self.message_bits], word.take(self.shuffle)
        return None

    def _checks(self, messages: Bytes) -> Bytes:
        sums = np.array([crc_hqx(row.tobytes(), 0) for row in np.packbits(messages, axis=1)], ">u2")
        return np.unpackbits(sums.view(np.uint8).reshape(-1, 2), axis=1)[:, : self.check_bits]


polar = lru_cache(maxsize=256)(Polar)


def _least_reliable_first(size: int, redundancy: int, for_erasures: bool) -> Ints:
    """The inputs in falling order of an estimate of their Bhattacharyya parameter z, on a channel that suits the rate.

    Slips act like erasures, and flips like a symmetric channel, so the worse half of each step takes the mean of those
    two cases. A code `for_erasures` takes the first alone, which is exact for them.

    Each operation is exactly rounded in doubles, so the order is the same on every machine.
    """
    z = np.zeros((1, 1 << ceil_log2(max(size, 1))))
    # The channel's own z is taken to be a little more than the share of redundancy, as it is where flips occur.
    z[0, :size] = 6 * redundancy / max(1, 5 * size + redundancy)
    if for_erasures:
        z[0, :size] = 13 * redundancy / max(1, 16 * size)
    while z.shape[1] > 1:
        a, b = np.split(z, 2, axis=1)
        both = a * b
        worse = a + b - both if for_erasures else ((a + b - both) + np.sqrt(a * a + b * b - both * both)) / 2
        z = np.stack([worse, both], axis=1).reshape(-1, a.shape[1])
    return np.argsort(-z[:size, 0], kind="stable")


@lru_cache(maxsize=64)
def _shuffle(size: int) -> Ints:
    return np.argsort(np.frombuffer(hashlib.shake_128(b"kdel shuffle").digest(8 * size), ">u8"), kind="stable")


def random_bits(seed: bytes, count: int) -> Bytes:
    return np.unpackbits(np.frombuffer(hashlib.shake_128(seed).digest(ceil_div(count, 8)), np.uint8), count=count)
