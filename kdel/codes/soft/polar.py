"""A shortened, interleaved, CRC-aided polar code, and its list decoder.

A codeword of kdel's multilevel code consists of several codewords of this code, which are called its levels.

The inputs are the bits that enter the polar transform, and the outputs are the bits that it produces. A frozen input is
fixed to zero, and the other inputs hold the message and its CRC. The transform's length is a power of two. To get a
shorter code, the last inputs are frozen. That makes the last outputs zero, so they need not be sent.

The log-likelihood ratios (LLRs), log(P(0) / P(1)), that reach the decoder are unreliable in a burst around each
insertion or deletion, while a polar code works best on independent errors. The outputs are therefore interleaved by a
pseudo-random permutation.

`Polar` is the code. It uses `transform`, the polar transform, and `list_decode`, which is successive cancellation list
(SCL) decoding with the min-sum approximation. Stored data depends on every detail of the encoding, which
docs/reference/format-2.md specifies, so only the decoder may change. Arrays of bits hold one bit per byte.
"""

import hashlib
from binascii import crc_hqx
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from kdel.bits import ceil_log2
from kdel.codes.soft.drift import Bytes, Floats, Ints
from kdel.native import accelerated

MAX_LLR = 16383
"""The largest magnitude of the list decoder's integer LLRs. It stands for a bit that is known for certain."""
_LLR_SCALE = 16
"""The factor by which LLRs are multiplied before they are rounded to integers for the list decoder."""
_QUICK, _THOROUGH = (4, 10 * _LLR_SCALE), (32, 22 * _LLR_SCALE)
"""The arguments (list_size, threshold) of `list_decode` for the two attempts of `Polar.decode`: a quick one, and a
thorough one that follows if the quick one fails or is skipped."""
_CHECK_BITS = 16
"""The full length of the CRC in bits. A code with r < 64 redundant bits keeps only the CRC's first r // 4 bits, and a
code without message bits has no CRC."""


class Polar:
    """A polar code whose codewords have `size` bits, of which `size - redundancy` carry the message.

    The `redundancy` counts both the frozen inputs and the bits of the CRC. With `for_erasures`, the frozen inputs are
    chosen for an erasure channel, and otherwise for a mix of erasures and flipped bits.

    >>> code = Polar(100, 60)
    >>> word = code.encode(np.ones((1, 40), np.uint8))
    >>> llrs = 3 - 6.0 * word[0]
    >>> llrs[:10] = 0
    >>> int(code.decode(llrs)[0].sum())
    40
    """

    def __init__(self, size: int, redundancy: int, for_erasures: bool = False) -> None:
        self.size = size
        self.length = 1 << ceil_log2(max(size, 1))
        """The length of the code before shortening, which is a power of two."""
        self.message_bits = size - redundancy
        self.check_bits = min(_CHECK_BITS, redundancy // 4) if self.message_bits else 0
        ranking = _least_reliable_first(size, redundancy, for_erasures)
        self.information = np.sort(ranking[redundancy - self.check_bits :])
        """The information set: the ascending indices of the inputs that are not frozen. These inputs hold the message
        and then its CRC."""
        self.frozen = np.ones(self.length, np.uint8)
        self.frozen[self.information] = 0
        self.interleaver = _interleaver(size)
        """The permutation of the outputs: bit j of the codeword is output `interleaver[j]` of the transform."""
        self._deinterleaver = np.argsort(self.interleaver)
        # `encode` builds an array of the message, its CRC and one zero. This table gives each input the index of its
        # bit in that array, and gives every frozen input the index of the zero.
        self._sources = np.full(self.length, len(self.information))
        self._sources[self.information] = np.arange(len(self.information))

    def encode(self, messages: Bytes) -> Bytes:
        """Returns the codeword of each row of `messages`."""
        padded = np.hstack([messages, self._crcs(messages), np.zeros((len(messages), 1), np.uint8)])
        codewords = padded.take(self._sources, axis=1)
        transform(codewords, self.length)
        return codewords.take(self.interleaver, axis=1)

    def peek(self, words: Bytes) -> tuple[Bytes, Bytes]:
        """Inverts `encode` for each row of `words`, without correcting errors or checking the CRC.

        Returns two arrays. The first has the message of each word. The second has, for each word, the OR of the values
        that its frozen inputs turn out to have, which is 0 if the word has no errors.

        Only bitwise operations and permutations are used. So a caller may put eight words into one row, with word j in
        bit j of every byte, and gets the results packed in the same way.
        """
        inputs = np.zeros((len(words), self.length), np.uint8)
        inputs[:, : self.size] = words.take(self._deinterleaver, axis=1)
        transform(inputs, self.length)
        messages = inputs.take(self.information[: self.message_bits], axis=1)
        return messages, np.bitwise_or.reduce(inputs * self.frozen, axis=1)

    def decode(self, llrs: Floats) -> tuple[Bytes, Bytes] | None:
        """Decodes one received word, given the LLR of each of its bits.

        List decoding gives candidates, and the message and the codeword of the likeliest one that passes its CRC are
        returned. If the CRC has its full 16 bits, a list of 4 is tried first, and a list of 32 only if that fails.
        Otherwise only the list of 32 is tried. Returns None if no candidate passes.
        """
        quantised = np.full(self.length, MAX_LLR, np.int16)
        quantised[: self.size] = np.rint(np.clip(llrs * _LLR_SCALE, -MAX_LLR, MAX_LLR)).take(self._deinterleaver)
        # The quick attempt is more often wrong than the thorough one, and a CRC of fewer than 16 bits would let too
        # many of its wrong results pass. So with such a CRC, only the thorough attempt is made.
        for list_size, threshold in [_QUICK, _THOROUGH] if self.check_bits == _CHECK_BITS else [_THOROUGH]:
            candidates = np.frombuffer(list_decode(quantised, self.frozen, list_size, threshold), np.uint8)
            for candidate in candidates.reshape(-1, self.length):
                inputs = candidate.copy()
                transform(inputs, self.length)
                bits = inputs.take(self.information)[None]
                if self._crcs(bits[:, : self.message_bits]).tobytes() == bits[:, self.message_bits :].tobytes():
                    return bits[0, : self.message_bits], candidate.take(self.interleaver)
        return None

    def _crcs(self, messages: Bytes) -> Bytes:
        """Returns the first `check_bits` bits of the CRC-16 of each row of `messages`."""
        crcs = np.array([crc_hqx(row.tobytes(), 0) for row in np.packbits(messages, axis=1)], ">u2")
        return np.unpackbits(crcs.view(np.uint8).reshape(-1, 2), axis=1)[:, : self.check_bits]


cached_polar = lru_cache(maxsize=256)(Polar)
"""The constructor of `Polar` with a cache of the 256 most recently used codes, so that they need not be built again."""


def _least_reliable_first(size: int, redundancy: int, for_erasures: bool) -> Ints:
    """Returns the indices 0 to `size` - 1 of a polar code's inputs, sorted from the least to the most reliable.

    An input is less reliable the larger its estimated Bhattacharyya parameter z is. The estimate starts from a channel
    about as noisy as the code's `redundancy` can correct. Each polarisation step turns two channels into a better and a
    worse one. The worse one's z has one formula for erasure channels, and another for binary symmetric channels. The
    mean of the two is used, because insertions and deletions act like erasures, and flipped bits like a binary
    symmetric channel. With `for_erasures`, only the formula for erasure channels is used.

    Every operation is correctly rounded in double precision, so the order is the same on every machine.
    """
    z = np.zeros((1, 1 << ceil_log2(max(size, 1))))
    if for_erasures:
        z[0, :size] = 13 * redundancy / max(1, 16 * size)
    else:
        # The channel's z is set a little above redundancy / size. On a channel that flips bits, z exceeds the fraction
        # of a codeword that must be redundant.
        z[0, :size] = 6 * redundancy / max(1, 5 * size + redundancy)
    while z.shape[1] > 1:
        a, b = np.split(z, 2, axis=1)
        better = a * b
        worse = a + b - better if for_erasures else ((a + b - better) + np.sqrt(a * a + b * b - better * better)) / 2
        z = np.stack([worse, better], axis=1).reshape(-1, a.shape[1])
    return np.argsort(-z[:size, 0], kind="stable")


@lru_cache(maxsize=64)
def _interleaver(size: int) -> Ints:
    """Returns a pseudo-random permutation of 0 to `size` - 1, which depends only on `size`."""
    return np.argsort(np.frombuffer(hashlib.shake_128(b"kdel shuffle").digest(8 * size), ">u8"), kind="stable")


@accelerated
def transform(rows: Bytes, size: int) -> None:
    """Applies the polar transform T in place to each row of `size` bits in `rows`. `size` must be a power of two.

    T leaves a single bit unchanged. For a row with the halves a and b, T(a, b) = (T(a) XOR T(b), T(b)). The transform
    is its own inverse.
    """
    half = 1
    while half < size:
        pairs = rows.reshape(-1, 2, half)
        pairs[:, 0] ^= pairs[:, 1]
        half *= 2


@accelerated
def list_decode(llrs: NDArray[np.int16], frozen: Bytes, list_size: int, threshold: int) -> bytes:
    """Returns up to `list_size` candidate codewords, concatenated with one bit per byte, the likeliest first.

    `llrs` has an LLR for each output of the transform. A candidate has a bit for each output, in the same order, so it
    is neither shortened nor interleaved. No CRC is checked. `frozen` is 1 for each frozen input, and 0 for the others.

    A path is one sequence of decisions on the inputs so far. Its metric is the sum of the magnitudes of the LLRs that
    its decisions contradict, so a smaller metric is better. Whenever the paths fork, those whose metric exceeds the
    best by more than `threshold` are dropped, which keeps the list short where the LLRs are reliable.
    """
    decoder = _ListDecoder(list_size, threshold)
    codewords, _ = decoder.decode(np.clip(llrs, -MAX_LLR, MAX_LLR).astype(np.int64)[None], frozen)
    return codewords[np.argsort(decoder.metrics, kind="stable")].tobytes()


class _ListDecoder:
    """The state of one run of `list_decode`. `metrics` holds the metric of each surviving path."""

    def __init__(self, list_size: int, threshold: int) -> None:
        self.list_size = list_size
        self.threshold = threshold
        self.metrics = np.zeros(1, np.int64)

    def decode(self, llrs: Ints, frozen: Bytes) -> tuple[Bytes, Ints]:
        """Decodes one node of the decoding tree, that is, the shorter polar code on a range of consecutive inputs.

        `llrs` has a row for each current path, with the LLRs of the node's outputs. `frozen` marks the node's frozen
        inputs. Returns two arrays with an entry for each surviving path: the node's codeword, and the index of the row
        of `llrs` from which the path descends. `metrics` is updated to match.

        Two kinds of node need no recursion. If all inputs are frozen, the codeword is zero. If no input is frozen, each
        path's codeword is given by the signs of its LLRs, provided that contradicting even its weakest LLR would put
        every path's metric above `_metric_limit`.
        """
        unchanged = np.arange(len(llrs))
        if frozen.all():
            self.metrics = self.metrics - np.minimum(llrs, 0).sum(axis=1)
            return np.zeros(llrs.shape, np.uint8), unchanged
        if not frozen.any() and (self.metrics + abs(llrs).min(axis=1) > self._metric_limit()).all():
            return (llrs < 0).astype(np.uint8), unchanged
        if len(frozen) == 1:
            return self._fork(llrs[:, 0])
        a, b = np.split(llrs, 2, axis=1)
        left_frozen, right_frozen = np.split(frozen, 2)
        # The left child's codeword is the XOR of the two halves, so its LLR has the smaller of their magnitudes (the f
        # function). Once it is known, both halves are observations of the right child's codeword (the g function).
        left, left_parents = self.decode(np.sign(a) * np.sign(b) * np.minimum(abs(a), abs(b)), left_frozen)
        a, b = a[left_parents], b[left_parents]
        right, right_parents = self.decode(b + np.where(left, -a, a), right_frozen)
        return np.hstack([left[right_parents] ^ right, right]), left_parents[right_parents]

    def _metric_limit(self) -> int:
        """Returns the largest metric with which a new path can still enter the list.

        That is the best metric plus `threshold`, but if the list is full, at most the worst metric in the list.
        """
        limit = self.metrics.min() + self.threshold
        return int(min(limit, self.metrics.max()) if len(self.metrics) == self.list_size else limit)

    def _fork(self, llrs: Ints) -> tuple[Bytes, Ints]:
        """Extends each path by both values of an information bit, and keeps the best of the resulting paths.

        `llrs` has the bit's LLR for each path. Returns the bit of each new path, and the index of its parent path.
        """
        metrics = np.concatenate([self.metrics, self.metrics + abs(llrs)])
        kept = np.argsort(metrics, kind="stable")[: self.list_size]
        kept = kept[metrics[kept] <= self._metric_limit()]
        self.metrics = metrics[kept]
        return np.concatenate([llrs < 0, llrs >= 0]).astype(np.uint8)[kept, None], kept % len(llrs)
