"""Chooses the redundancy of each level for a channel.

The choice travels with the data, so none of this is part of a format.

Simulates a channel, and measures how reliable each level's LLRs are once the levels before it are known.

Each level's statistics for a grid of channels, which `make tables` measures, and their interpolation.

They only guide the encoder's choice of redundancy. A stream says what was chosen, so they are no part of a format.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product
from math import asin, log, prod, sqrt
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Bytes, Flags, Floats, Ints, Reads
from kdel.codes.soft.levels import WHOLE, Partition, Profile, to_units
from kdel.codes.soft.multistage import Detector
from kdel.io.workers import Workers, available_cores
from kdel.rates import FLIPS, MAX_INDELS, Rates


def damaged(rows: Bytes, rates: Rates, unit: int, rng: np.random.Generator) -> tuple[Bytes, Ints]:
    """Sends each row of units through the channel. Returns a text, and the start and length of each copy in it."""
    lost, added, changed = (rng.random(rows.shape, np.float32) < rate for rate in rates)
    return edited(rows, lost, added, changed, unit, rng)


def edited(
    rows: Bytes, lost: Flags, added: Flags, changed: Flags, unit: int, rng: np.random.Generator
) -> tuple[Bytes, Ints]:
    """The same for edits at the marked units. An insertion goes before its unit."""
    rows = rows ^ changed * rng.integers(1, 1 << unit, rows.shape, np.uint8)
    kept = np.stack([added, ~lost], axis=-1)
    lengths = kept.sum(axis=(1, 2))
    text = np.stack([rng.integers(0, 1 << unit, rows.shape, np.uint8), rows], axis=-1)[kept]
    return text, np.stack([np.cumsum(lengths) - lengths, lengths], axis=1)


def simulated_llrs(
    words: int, bits: int, unit: int, partition: Partition, rates: Rates, rng: np.random.Generator
) -> Iterator[Floats]:
    """For each level, a row of LLRs for each of some words whose levels are all zero, so a negative LLR is wrong.

    Each word has a random mask of its own, which makes it as typical as any other.
    """
    mask = rng.integers(0, 2, (words, 16 + bits), np.uint8)
    reads = Reads(*damaged(to_units(mask, unit), rates, unit, rng), mask.shape[1] // unit, unit)
    detector = Detector(reads, mask, slice(16, None), partition, rates, is_thorough=True)
    for level in partition.levels:
        yield detector.llrs(level)
        detector.fix(level, None)


class LevelStatistics(NamedTuple):
    """What the redundancy of a level depends on. Each is a mean over the level's bits."""

    entropy: float
    """The conditional entropy of a bit given its LLR, in bits. No code can do with less redundancy."""
    bhattacharyya: float
    """The Bhattacharyya parameter. It equals the entropy for erasures, and is far larger for flips."""
    dispersion: float
    """The variance of a long stretch's entropy, over its mean: about the bits that one edit makes uncertain."""

    @classmethod
    def of(cls, stretches: Floats) -> "LevelStatistics":
        """From LLRs that are taken at their word, in rows that are about independent of each other."""
        size = abs(stretches).astype(float)
        wrong = 1 / (1 + np.exp(np.minimum(size, 100)))
        entropy = ((np.log1p(wrong / (1 - wrong)) + wrong * size) / np.log(2)).sum(axis=1) + 1e-9
        bhattacharyya = 2 * np.sqrt(wrong * (1 - wrong)).mean()
        return cls(float(entropy.mean() / size.shape[1]), float(bhattacharyya), float(entropy.var() / entropy.mean()))

    @classmethod
    def observed(cls, stretches: Floats) -> "LevelStatistics":
        """The same for LLRs of bits that are all zero, by their cross-entropy, which charges for false confidence."""
        if not stretches.size:
            return cls(1, 1, 0)
        entropy = np.logaddexp(0, -stretches.astype(float)).sum(axis=1) / np.log(2) + 1e-9
        mean = min(1, float(entropy.mean() / stretches.shape[1]))
        return cls(mean, min(1, max(mean, cls.of(stretches).bhattacharyya)), float(entropy.var() / entropy.mean()))


_FILE = Path(__file__).with_name("tables.npz")
_INDELS = (1e-4, 3e-4, 0.001, 0.003, 0.006, 0.0125, 0.025, 0.05, 0.075, MAX_INDELS)
_INSERTED = (0, 0.15, 0.5, 0.85, 1)
"""The share of the slips that are insertions."""
_PERIODS = {1: (256, 256, 256, 256, 128, 64, 32, 16, 8, 8), 8: (256, 256, 256, 256, 128, 128, 64, 32, 16, 16)}
"""By unit and slips, the longest period of the markers with which the first pass still follows the drift."""
_SPLITS = {1: slice(0, 1), 2: slice(1, 3), 4: slice(3, 7)}
"""A table has seven entries for each step: its one, two and four levels under the three splits."""
_STEPS, _BITS, _STRETCH = 8, 1 << 16, 1 << 12


def longest_period(unit: int, rates: Rates) -> int:
    return min(_period(unit, *index) for index, _ in _around(unit, rates))


def statistics_for(unit: int, rates: Rates, partition: Partition) -> list[LevelStatistics]:
    """The statistics of each level of the ruler, whose period must be at most `longest_period`."""
    steps = partition.period.bit_length() - 1
    logs = sum(
        weight * _table(unit)[index][-steps:, _SPLITS[partition.split]] for index, weight in _around(unit, rates)
    )
    return [
        LevelStatistics(e / (1 + e), o / (1 + o), dispersion)
        for e, o, dispersion in np.exp(logs).reshape(-1, 3).tolist()
    ]


def _period(unit: int, indels: int, inserted: int, flips: int) -> int:
    return _PERIODS[unit][indels] // (2 if unit == 1 and FLIPS[unit][flips] > 0.02 else 1)


def _around(unit: int, rates: Rates) -> Iterator[tuple[tuple[int, ...], float]]:
    """The points of the grid around a link, each with its weight. On these scales the tables are nearly straight."""
    axes = (
        _between(_INDELS, max(rates.indels, _INDELS[0]), log),
        _between(_INSERTED, rates.insert / rates.indels if rates.indels else 0, lambda share: asin(sqrt(share))),
        _between(FLIPS[unit], rates.flip, lambda flip: log(flip + 2e-5)),
    )
    for corner in product(*axes):
        yield tuple(index for index, _ in corner), prod(weight for _, weight in corner)


def _between(points: Sequence[float], value: float, scale: Callable[[float], float]) -> list[tuple[int, float]]:
    above = min(bisect_left(points, value * (1 - 1e-9)), len(points) - 1)
    if above == 0 or value >= points[above] * (1 - 1e-9):
        return [(above, 1.0)]
    weight = (scale(value) - scale(points[above - 1])) / (scale(points[above]) - scale(points[above - 1]))
    return [(above - 1, 1 - weight), (above, weight)]


@cache
def _table(unit: int) -> Floats:
    """Indexed by slips, share inserted, flips, step and level. It holds the logs of the dispersion, and of the odds
    x / (1 - x) of the other two statistics, so that interpolation keeps each within its range."""
    with np.load(_FILE) as tables:
        return np.asarray(tables[f"unit{unit}"] / 64)


def _measure(point: tuple[int, ...]) -> Floats:
    unit, *index = point
    indels, share, period = _INDELS[index[0]], _INSERTED[index[1]], _period(*point)
    rates = Rates(indels * (1 - share), indels * share, FLIPS[unit][index[2]])
    words = int(np.clip(0.004 * unit / indels, 6 if unit == 1 else 12, 16 if unit == 1 else 64))
    table, steps = np.zeros((_STEPS, 7, 3)), period.bit_length() - 1
    for split, place in _SPLITS.items():
        levels = simulated_llrs(
            words, _BITS, unit, Partition(period, split), rates, np.random.default_rng([*point, split])
        )
        measured = np.array([LevelStatistics.of(llrs.reshape(words * _BITS // _STRETCH, -1)) for llrs in levels])
        measured[:, :2] /= 1 + 1e-6 - measured[:, :2]
        table[-steps:, place] = np.log(measured + 1e-9).reshape(steps, split, 3)
    return table


def regenerate() -> None:
    tables = {}
    with Workers(available_cores(), threads=True) as workers:
        for unit, flips in FLIPS.items():
            shape = len(_INDELS), len(_INSERTED), len(flips)
            points = np.array(list(workers.map(_measure, ((unit, *index) for index in np.ndindex(shape)))))
            tables[f"unit{unit}"] = np.rint(64 * points).astype(np.int16).reshape(*shape, *points.shape[1:])
    np.savez_compressed(_FILE, **tables)


USUAL_SAFETY = 9.0
_SAFETY_FOR_FLIPS, _MANY_FLIPS = 4.0, 0.02
"""The fitted rule is too bold where flips are rare and still the main damage, so such a link gets this much more."""
_SAFETY_FOR_BYTES = 1.5
"""The edit of a byte spoils eight bits at once, so a link that works on bytes gets this much more."""
_COST_OF_LEVEL = 4e-4
"""The code rate that a further level must gain to be worth its pass of the decoder."""


def redundancy_needed(size: Floats, level: LevelStatistics, safety: float) -> Floats:
    """The redundancy of a level of that many bits: what it usually takes, plus `safety` times the spread of that.

    This has the form of the normal approximation at finite length: the entropy, the gap that a polar code leaves, and
    a multiple of the standard deviation. The gap grows as the channel is less like erasures.

    The constants were fitted to the upper quantiles of the least redundancy that decoded, over 40,000 levels of random
    links and sizes. Each further unit of safety about halves the failures.
    """
    entropy, bhattacharyya, dispersion = level
    beyond = np.maximum(bhattacharyya - entropy, 1e-9)
    usual = size * (entropy + 0.62 * beyond * entropy**0.23)
    variance = size * entropy * (1 - entropy) * (1.1 + 0.07 * dispersion) + 0.4 * size * beyond * np.maximum(
        1, dispersion
    )
    deviation_of_flips = 0.008 * size**1.04 * beyond**0.12 * entropy**0.31
    spread = np.sqrt(variance + deviation_of_flips**2) + 0.05 + 0.085 * np.sqrt(dispersion)
    return np.asarray(np.minimum(size, np.ceil(usual + safety * spread)))


def design(unit: int, rates: Rates, sizes: Sequence[int], safety: float, targets: Sequence[int]) -> Profile:
    """A profile that is safe for words of all the `sizes`, and has the best rate at the `targets` among them.

    It tries every ruler whose markers are close enough for the first pass to follow the drift.
    """
    share_of_flips = rates.flip / max(sum(rates), 1e-12)
    safety += _SAFETY_FOR_FLIPS * share_of_flips**1.5 / (1 + (rates.flip / _MANY_FLIPS) ** 3)
    safety += _SAFETY_FOR_BYTES if unit == 8 else 0

    def wanted(partition: Partition, words: Sequence[int]) -> tuple[Floats, Floats]:
        """The size of each level in words of each of these lengths, and the redundancy that it needs."""
        lengths = np.array([partition.sizes(bits) for bits in words], float).T
        return lengths, redundancy_needed(
            lengths, LevelStatistics(*np.array(statistics_for(unit, rates, partition)).T[:, :, None]), safety
        )

    def rate(partition: Partition) -> float:
        lengths, redundancy = wanted(partition, targets)
        # A level also takes three bytes of every beacon, which is about three bits for each packet.
        cost = len(lengths) * (_COST_OF_LEVEL + 3 / max(targets))
        return float(((lengths - redundancy).sum(axis=0) / targets).mean()) - cost

    periods = [1 << steps for steps in range(1, longest_period(unit, rates).bit_length())]
    partition = max((Partition(period, split) for period in periods for split in (1, 2, 4)), key=rate)
    weights = np.isin(sizes, targets) / np.array(sizes)
    return Profile(partition, tuple(_cover(*level, weights) for level in zip(*wanted(partition, sizes), strict=True)))


def _cover(sizes: Floats, wanted: Floats, weights: Floats) -> tuple[int, int]:
    """The share and the spare that give at least the wanted redundancy at each size, at the least weighted cost."""
    spares = np.floor(np.sqrt(np.arange(256)[:, None] ** 2 * sizes) / 8)
    shares = np.ceil((np.maximum(wanted - spares, 0) * WHOLE / np.maximum(sizes, 1)).max(axis=1, keepdims=True))
    spare = int(np.argmin((np.minimum(sizes, shares * sizes / WHOLE + spares) * weights).sum(axis=1)))
    return int(shares[spare, 0]), spare
