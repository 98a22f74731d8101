"""Checks by brute force how many deletions a codebook (a list of codewords of equal length) corrects.

Codewords of length n correct k deletions if and only if no two of them have a common subsequence of length n - k. A
symbol is a bit or a DNA base, and a run is a maximal stretch of equal symbols.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from bitarray import bitarray
from numpy.typing import NDArray

from kdel.bits import UNIT_BITS, from_int, to_int
from kdel.errors import InputError, Row
from kdel.io.word import Word, spell

MAX_SUBSEQUENCES = 1 << 25
"""The limit on the size of a codebook that can be checked, as a number of subsequences.

For each codeword, `_read_codebook` takes an upper bound on the number of distinct subsequences that k deletions make of
it. The codebook is refused if the sum of these bounds exceeds the limit. This value applies to codewords of fewer than
64 bits, and `_subsequence_limit` gives a smaller one for longer codewords.
"""

Array = NDArray[Any]


def check_codebook(words: Iterable[Word], k: int) -> Row:
    """Checks whether the codebook `words` corrects `k` deletions, and returns a row with these keys:

    - words, length, k: The number of codewords, their length in symbols, and the given `k`.
    - corrects: The most deletions that the codebook was shown to correct, or None if a codeword occurs twice.
    - is_largest: Whether `corrects` is known to be the true maximum. The search tries 0, 1, 2 and more deletions, even
      beyond `k`, until two codewords share a subsequence. This is False if it gave up before that, because the next
      step would have needed too much memory. It never gives up before it has checked `k` deletions.
    - redundancy: The length of a codeword in bits, minus log2 of the number of codewords.
    - witness: None if the codebook corrects `k` deletions. Otherwise it is three strings: two codewords, and a
      subsequence that both give after at most `k` deletions.
    """
    values, length, unit = _read_codebook(words, k)
    width = UNIT_BITS[unit]
    owners: Array = np.arange(len(values), dtype=np.int32)
    # In each round, `shorter` holds the subsequences after `corrects + 1` deletions, and `owners` holds the index of
    # the codeword that each came from. The round looks for a subsequence that two different codewords share.
    shorter = np.array(values, np.uint64 if length * width < 64 else object)
    corrects, witness = -1, None
    while len(values) > 1:
        order = np.argsort(shorter)
        shorter, owners = shorter[order], owners[order]
        is_repeat = shorter[1:] == shorter[:-1]
        if len(collisions := np.flatnonzero(is_repeat & (owners[1:] != owners[:-1]))):
            at = int(collisions[0])
            first, second = (from_int(values[owner], length * width) for owner in sorted(owners[at : at + 2]))
            common = from_int(int(shorter[at]), (length - corrects - 1) * width)
            witness = [spell(bits, unit) for bits in (first, second, common)]
            break
        corrects += 1
        is_first = np.append(True, ~is_repeat)
        if corrects >= k and is_first.sum() * (length - corrects) > 2 * _subsequence_limit(length * width):
            break
        shorter, owners = _single_deletions(shorter[is_first], owners[is_first], length - corrects, width)
    corrects = length if len(values) == 1 else corrects
    return {
        "words": len(values),
        "length": length,
        "k": k,
        "corrects": None if corrects < 0 else corrects,
        "redundancy": length * width - math.log2(len(values)),
        "witness": witness if corrects < k else None,
        "is_largest": witness is not None or len(values) == 1,
    }


def _read_codebook(words: Iterable[Word], k: int) -> tuple[list[int], int, str]:
    """Returns the codewords as integers, their length in symbols, and their unit ("bit" or "base").

    Raises InputError as soon as an upper bound on the number of subsequences that `k` deletions make of the codewords
    read so far exceeds `_subsequence_limit`. It also does so if there are no words, or if they differ in length,
    contain an N or are shorter than `k`.
    """
    values, length, unit, subsequences = list[int](), 0, "bit", 0
    for word in words:
        if not values:
            length, unit = len(word.symbols), "base" if word.is_bases else "bit"
        if len(word.symbols) != length or "N" in word.symbols:
            raise InputError(f"line {word.line}: all words must be equally long, here {length}, and have no N")
        bits: bitarray = word.bits()
        runs = 1 + sum(map(str.__ne__, word.symbols, word.symbols[1:]))
        # Levenshtein's bound on the distinct subsequences that k deletions make of a word with this many runs.
        subsequences += min(math.comb(runs + k - 1, k), 1 << len(bits))
        if subsequences > (limit := _subsequence_limit(len(bits))):
            raise InputError(f"by line {word.line}, the words exceed the limit of {limit:,} subsequences at k = {k}")
        values.append(to_int(bits))
    if not values:
        raise InputError("the codebook has no words")
    if k > length:
        raise InputError(f"words of {length} {unit}s cannot lose {k} {unit}s")
    return values, length, unit


def _subsequence_limit(bits: int) -> int:
    """Returns the limit on the total number of subsequences, for codewords of `bits` bits.

    The limit is lower from 64 bits on, where subsequences are stored as Python integers, which take far more memory
    than numpy's uint64.
    """
    return MAX_SUBSEQUENCES if bits < 64 else MAX_SUBSEQUENCES // (16 + bits // 64)


def _single_deletions(words: Array, owners: Array, length: int, width: int) -> tuple[Array, Array]:
    """Returns every distinct result of one deletion in each of the `words`, and a parallel array of their owners.

    Each word is an integer that packs `length` symbols of `width` bits. `owners[i]` is the index of the codeword from
    which `words[i]` was made, and every result of `words[i]` gets that same owner. Deleting any symbol of a run gives
    the same result, so a word has one result per run. Equal results of different words are all kept.
    """
    scalar = words.dtype.type
    shorter, their_owners = [], []
    for shift in range(0, length * width, width):
        high = words >> scalar(shift + width)
        unit_mask = scalar((1 << width) - 1)
        ends_run = (
            np.ones(len(words), bool)
            if shift == 0
            else (words >> scalar(shift) ^ words >> scalar(shift - width)) & unit_mask != 0
        )
        shorter.append((high << scalar(shift) | words & scalar((1 << shift) - 1))[ends_run])
        their_owners.append(owners[ends_run])
    return np.concatenate(shorter), np.concatenate(their_owners)
