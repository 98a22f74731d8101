"""Measures how much doubt a link leaves on each level, if the levels before it are decoded rightly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.climb import Climb
from kdel.codes.soft.drift import Bytes, Floats, Reads
from kdel.codes.soft.rates import Rates
from kdel.codes.soft.ruler import Ruler, to_units

Marks = np.typing.NDArray[np.bool_]


def damaged(
    rows: Bytes, rates: Rates, unit: int, rng: np.random.Generator
) -> tuple[Bytes, np.typing.NDArray[np.int64]]:
    """What a link makes of each row of units: a text, and the start and length of each row's copy in it."""
    lost, added, changed = (rng.random(rows.shape, np.float32) < rate for rate in rates)
    return edited(rows, lost, added, changed, unit, rng)


def edited(
    rows: Bytes, lost: Marks, added: Marks, changed: Marks, unit: int, rng: np.random.Generator
) -> tuple[Bytes, np.typing.NDArray[np.int64]]:
    """The same for edits at the marked units. An insertion goes before its unit."""
    rows = rows ^ changed * rng.integers(1, 1 << unit, rows.shape, np.uint8)
    kept = np.stack([added, ~lost], axis=-1)
    lengths = kept.sum(axis=(1, 2))
    text = np.stack([rng.integers(0, 1 << unit, rows.shape, np.uint8), rows], axis=-1)[kept]
    return text, np.stack([np.cumsum(lengths) - lengths, lengths], axis=1)


def level_ratios(
    words: int, bits: int, unit: int, ruler: Ruler, rates: Rates, rng: np.random.Generator
) -> Iterator[Floats]:
    """For each level, a row of ratios for each of some random words. A negative ratio is wrong."""
    mask = rng.integers(0, 2, (words, 16 + bits), np.uint8)
    reads = Reads(*damaged(to_units(mask, unit), rates, unit, rng), mask.shape[1] // unit, unit)
    climb = Climb(reads, mask, slice(16, None), ruler, rates).widen()
    for level in ruler.levels:
        yield climb.weigh(level)
        climb.settle(level, None)


class Doubt(NamedTuple):
    """Of one level, for each of its bits."""

    entropy: float
    """In bits."""
    overlap: float
    """The Bhattacharyya parameter. It equals the entropy for erasures, and is far larger for flips."""
    clump: float
    """The variance of a long stretch's entropy, over its mean: about the bits that one edit puts in doubt."""

    @classmethod
    def of(cls, stretches: Floats) -> "Doubt":
        """From ratios, in rows that are about independent of each other."""
        size = abs(stretches).astype(float)
        wrong = 1 / (1 + np.exp(np.minimum(size, 100)))
        entropy = ((np.log1p(wrong / (1 - wrong)) + wrong * size) / np.log(2)).sum(axis=1) + 1e-9
        overlap = 2 * np.sqrt(wrong * (1 - wrong)).mean()
        return cls(float(entropy.mean() / size.shape[1]), float(overlap), float(entropy.var() / entropy.mean()))

    @classmethod
    def observed(cls, stretches: Floats) -> "Doubt":
        """The same for ratios that may be too sure of themselves, by how wrong they are: a negative one is."""
        if not stretches.size:
            return cls(1, 1, 0)
        entropy = np.logaddexp(0, -stretches.astype(float)).sum(axis=1) / np.log(2) + 1e-9
        mean = min(1, float(entropy.mean() / stretches.shape[1]))
        return cls(mean, min(1, max(mean, cls.of(stretches).overlap)), float(entropy.var() / entropy.mean()))
