"""Whether a list of words corrects k deletions: it does if no two of them have a common subsequence k shorter."""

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
"""The limit on the subsequences of all words together, if they fit a machine word. For longer ones it is less."""

Array = NDArray[Any]


def check_book(words: Iterable[Word], k: int) -> Row:
    """`corrects` is the largest k, or None if a word is there twice. Past the given k it goes on only within the limit,
    and `is_largest` says whether it came to the end."""
    values, length, unit = _read_codebook(words, k)
    width = UNIT_BITS[unit]
    owners: Array = np.arange(len(values), dtype=np.int32)
    # Each round tests the subsequences after `corrects + 1` deletions. `owners` has the codeword of each subsequence.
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
    """The words as numbers, their length, and their unit. It refuses a book as soon as that is too large."""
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
    return MAX_SUBSEQUENCES if bits < 64 else MAX_SUBSEQUENCES // (16 + bits // 64)


def _single_deletions(words: Array, owners: Array, length: int, width: int) -> tuple[Array, Array]:
    """All that one deletion makes of each word. Any within a run gives the same, so only its last is made."""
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
