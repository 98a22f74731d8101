"""Chooses the partition, and the redundancy of each level, for a channel with given error rates.

The redundancy that a level needs follows, by a fitted formula (`redundancy_needed`), from three statistics of its
log-likelihood ratios (LLRs). The statistics are interpolated from tables.npz, which holds them for a grid of channels.
`design` applies the formula to every candidate partition, and picks the best. The last part of this file is the channel
simulation with which `make tables` measures the tables.

The encoder stores its choice with the data, so nothing in this file is part of a stored format.

A unit is what the channel deletes or inserts, and `unit` is its size in bits. A partition has a marker every `period`
bits. Its other bits form log2(period) steps, from the most widely spaced bits to every second bit, and each step is
split into 1, 2 or 4 levels.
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
from kdel.codes.soft.levels import SHARE_SCALE, Partition, Profile, to_units
from kdel.codes.soft.multistage import Detector
from kdel.io.workers import Workers, available_cores
from kdel.rates import FLIPS, MAX_INDELS, Rates

DEFAULT_SAFETY = 9.0
"""The default safety margin of a level's redundancy, in standard deviations. See `redundancy_needed`."""
_SAFETY_FOR_FLIPS, _MANY_FLIPS = 4.0, 0.02
"""The largest extra safety margin for a channel whose errors are mostly flips, and the flip rate at which the extra
margin is halved. The fitted formula is too optimistic where flips are rare but are still the main kind of error."""
_SAFETY_FOR_BYTES = 1.5
"""The extra safety margin for a channel whose unit is the byte, where one edit affects eight bits at once."""
_COST_OF_LEVEL = 4e-4
"""The gain in code rate that an additional level must bring to justify the decoder's additional pass."""


class LevelStatistics(NamedTuple):
    """The three statistics of a level's LLRs that determine its redundancy, given that earlier levels are known."""

    entropy: float
    """The mean conditional entropy of a bit given its LLR, in bits. It is a lower bound on the redundancy per bit."""
    bhattacharyya: float
    """The mean Bhattacharyya parameter of a bit. It equals the entropy for erasures, and is far larger for flips."""
    dispersion: float
    """The variance of the total entropy of a long segment, divided by its mean. This is roughly the number of bits
    that one edit makes uncertain."""

    @classmethod
    def from_magnitudes(cls, segments: Floats) -> "LevelStatistics":
        """Computes the statistics from the magnitudes of LLRs, assuming that the LLRs are correctly calibrated.

        Each row of `segments` holds the LLRs of one segment, and the rows must be nearly independent of each other.
        """
        magnitude = abs(segments).astype(float)
        p_wrong = 1 / (1 + np.exp(np.minimum(magnitude, 100)))
        entropy = ((np.log1p(p_wrong / (1 - p_wrong)) + p_wrong * magnitude) / np.log(2)).sum(axis=1) + 1e-9
        bhattacharyya = 2 * np.sqrt(p_wrong * (1 - p_wrong)).mean()
        mean = float(entropy.mean() / magnitude.shape[1])
        return cls(mean, float(bhattacharyya), float(entropy.var() / entropy.mean()))

    @classmethod
    def from_zero_codeword(cls, segments: Floats) -> "LevelStatistics":
        """Computes the statistics from the LLRs of bits that are known to be zero, with one row for each segment.

        The entropy is measured as the cross-entropy with the true bits, which penalises overconfident LLRs.
        """
        if not segments.size:
            return cls(1, 1, 0)
        entropy = np.logaddexp(0, -segments.astype(float)).sum(axis=1) / np.log(2) + 1e-9
        mean = min(1, float(entropy.mean() / segments.shape[1]))
        bhattacharyya = min(1, max(mean, cls.from_magnitudes(segments).bhattacharyya))
        return cls(mean, bhattacharyya, float(entropy.var() / entropy.mean()))


def design(unit: int, rates: Rates, sizes: Sequence[int], safety: float, targets: Sequence[int]) -> Profile:
    """Returns the partition and the redundancy of its levels for a channel with the error `rates`.

    The profile has enough redundancy for codewords of each length in `sizes`, in bits, with a margin of at least
    `safety` standard deviations. Its code rate is optimised for the lengths in `targets`, a subset of `sizes`. The
    candidates are all partitions whose markers are close enough for the decoder's first pass to follow the drift.
    """
    fraction_of_flips = rates.flip / max(sum(rates), 1e-12)
    safety += _SAFETY_FOR_FLIPS * fraction_of_flips**1.5 / (1 + (rates.flip / _MANY_FLIPS) ** 3)
    safety += _SAFETY_FOR_BYTES if unit == 8 else 0

    def requirements(partition: Partition, lengths: Sequence[int]) -> tuple[Floats, Floats]:
        """Returns the levels' sizes and the redundancy that they need, each indexed by level and codeword length."""
        level_sizes = np.array([partition.sizes(bits) for bits in lengths], float).T
        statistics = LevelStatistics(*np.array(_interpolated_statistics(unit, rates, partition)).T[:, :, None])
        return level_sizes, redundancy_needed(level_sizes, statistics, safety)

    def net_rate(partition: Partition) -> float:
        """Returns the partition's mean code rate at the target lengths, minus a penalty for each of its levels."""
        level_sizes, redundancy = requirements(partition, targets)
        # A level also takes three bytes in each of a stream's repeated headers, which is about three bits per packet.
        cost = len(level_sizes) * (_COST_OF_LEVEL + 3 / max(targets))
        return float(((level_sizes - redundancy).sum(axis=0) / targets).mean()) - cost

    longest_period = min(_period_at(unit, *index) for index, _ in _surrounding_points(unit, rates))
    periods = [1 << steps for steps in range(1, longest_period.bit_length())]
    partition = max((Partition(period, split) for period in periods for split in (1, 2, 4)), key=net_rate)
    weights = np.isin(sizes, targets) / np.array(sizes)
    levels = zip(*requirements(partition, sizes), strict=True)
    return Profile(partition, tuple(_fit_share_and_spare(*level, weights) for level in levels))


def redundancy_needed(size: Floats, level: LevelStatistics, safety: float) -> Floats:
    """Returns the redundant bits for a level of `size` bits: the typical need plus `safety` standard deviations.

    The formula has the form of the normal approximation at finite length: the entropy, plus the polar code's gap to
    capacity, plus a multiple of the standard deviation. The gap grows the more the channel differs from an erasure
    channel, which is measured by the excess of the Bhattacharyya parameter over the entropy.

    The constants were fitted to the upper quantiles of the smallest redundancy with which decoding succeeded, over
    40,000 levels of random channels and sizes. Adding 1 to `safety` roughly halves the failure rate.
    """
    entropy, bhattacharyya, dispersion = level
    excess = np.maximum(bhattacharyya - entropy, 1e-9)
    typical = size * (entropy + 0.62 * excess * entropy**0.23)
    variance_of_erasures = size * entropy * (1 - entropy) * (1.1 + 0.07 * dispersion)
    variance = variance_of_erasures + 0.4 * size * excess * np.maximum(1, dispersion)
    deviation_of_flips = 0.008 * size**1.04 * excess**0.12 * entropy**0.31
    deviation = np.sqrt(variance + deviation_of_flips**2) + 0.05 + 0.085 * np.sqrt(dispersion)
    return np.asarray(np.minimum(size, np.ceil(typical + safety * deviation)))


def _fit_share_and_spare(sizes: Floats, needed: Floats, weights: Floats) -> tuple[int, int]:
    """Returns the parameters (share, spare) that a `Profile` stores for one level.

    They give the level at least the `needed` redundancy at each of its `sizes`. Among such pairs, the result has the
    smallest sum of redundancies, weighted by `weights`. All 256 values of spare are tried.
    """
    spares = np.floor(np.sqrt(np.arange(256)[:, None] ** 2 * sizes) / 8)
    shares = np.ceil((np.maximum(needed - spares, 0) * SHARE_SCALE / np.maximum(sizes, 1)).max(axis=1, keepdims=True))
    spare = int(np.argmin((np.minimum(sizes, shares * sizes / SHARE_SCALE + spares) * weights).sum(axis=1)))
    return int(shares[spare, 0]), spare


# The tables, and their interpolation. The grid's three axes are _INDEL_RATES, _INSERTION_FRACTIONS and FLIPS[unit].

_TABLES_FILE = Path(__file__).with_name("tables.npz")
_INDEL_RATES = (1e-4, 3e-4, 0.001, 0.003, 0.006, 0.0125, 0.025, 0.05, 0.075, MAX_INDELS)
"""The grid's values for the sum of the deletion rate and the insertion rate."""
_INSERTION_FRACTIONS = (0, 0.15, 0.5, 0.85, 1)
"""The grid's values for the fraction of the indels that are insertions."""
_PERIODS = {1: (256, 256, 256, 256, 128, 64, 32, 16, 8, 8), 8: (256, 256, 256, 256, 128, 128, 64, 32, 16, 16)}
"""For each size of unit and each of _INDEL_RATES, the longest marker period, in bits, with which the decoder's first
pass can still follow the drift."""
_MAX_STEPS = 8
"""The number of steps in a partition with the longest period, 256."""
_ENTRIES_OF_SPLIT = {1: slice(0, 1), 2: slice(1, 3), 4: slice(3, 7)}
"""For a step that is split into 1, 2 or 4 levels, which of the step's seven table entries describe those levels."""
_FIXED_POINT = 64
"""The factor by which the tables' values are multiplied before they are rounded and stored as integers."""


def _interpolated_statistics(unit: int, rates: Rates, partition: Partition) -> list[LevelStatistics]:
    """Returns the statistics of each level of the `partition` at the error `rates`, interpolated from the tables.

    The partition's period must not exceed `_period_at` for any of the surrounding grid points.
    """
    steps = partition.period.bit_length() - 1
    logs = sum(
        weight * _table(unit)[index][-steps:, _ENTRIES_OF_SPLIT[partition.split]]
        for index, weight in _surrounding_points(unit, rates)
    )
    return [
        LevelStatistics(entropy_odds / (1 + entropy_odds), bhattacharyya_odds / (1 + bhattacharyya_odds), dispersion)
        for entropy_odds, bhattacharyya_odds, dispersion in np.exp(logs).reshape(-1, 3).tolist()
    ]


def _period_at(unit: int, indel_index: int, insertion_index: int, flip_index: int) -> int:
    """Returns the longest usable marker period, in bits, at the grid point with these three indices."""
    return _PERIODS[unit][indel_index] // (2 if unit == 1 and FLIPS[unit][flip_index] > 0.02 else 1)


def _surrounding_points(unit: int, rates: Rates) -> Iterator[tuple[tuple[int, ...], float]]:
    """Yields the indices of each grid point next to the error `rates`, and the point's weight in the interpolation.

    Each axis is interpolated on a scale on which the tables are nearly linear.
    """
    insertion_fraction = rates.insert / rates.indels if rates.indels else 0
    axes = (
        _neighbours(_INDEL_RATES, max(rates.indels, _INDEL_RATES[0]), log),
        _neighbours(_INSERTION_FRACTIONS, insertion_fraction, lambda fraction: asin(sqrt(fraction))),
        _neighbours(FLIPS[unit], rates.flip, lambda flip: log(flip + 2e-5)),
    )
    for corner in product(*axes):
        yield tuple(index for index, _ in corner), prod(weight for _, weight in corner)


def _neighbours(points: Sequence[float], value: float, scale: Callable[[float], float]) -> list[tuple[int, float]]:
    """Returns the index and the weight of each of the two sorted `points` that enclose `value`.

    The weights interpolate linearly in `scale(value)`. A value on a point, or outside their range, gets a single point.
    """
    above = min(bisect_left(points, value * (1 - 1e-9)), len(points) - 1)
    if above == 0 or value >= points[above] * (1 - 1e-9):
        return [(above, 1.0)]
    weight = (scale(value) - scale(points[above - 1])) / (scale(points[above]) - scale(points[above - 1]))
    return [(above - 1, 1 - weight), (above, weight)]


@cache
def _table(unit: int) -> Floats:
    """Loads the table for units of `unit` bits. It is indexed by the grid's three axes, step, entry and statistic.

    The table holds log(x / (1 - x)) for the entropy and the Bhattacharyya parameter, and log(x) for the dispersion, so
    that interpolation keeps each statistic within its range.
    """
    with np.load(_TABLES_FILE) as tables:
        return np.asarray(tables[f"unit{unit}"] / _FIXED_POINT)


# The simulation that measures the tables.

_SIMULATED_BITS, _SEGMENT_BITS = 1 << 16, 1 << 12
"""The length of a simulated codeword, and of the segments over which the dispersion is measured, both in bits."""
_PREFIX_BITS = 16
"""The number of known bits before each simulated codeword."""


def regenerate() -> None:
    """Simulates every channel of the grid, and overwrites tables.npz with the results."""
    tables = {}
    with Workers(available_cores(), threads=True) as workers:
        for unit, flips in FLIPS.items():
            shape = len(_INDEL_RATES), len(_INSERTION_FRACTIONS), len(flips)
            points = np.array(list(workers.map(_measure, ((unit, *index) for index in np.ndindex(shape)))))
            tables[f"unit{unit}"] = np.rint(_FIXED_POINT * points).astype(np.int16).reshape(*shape, *points.shape[1:])
    np.savez_compressed(_TABLES_FILE, **tables)


def _measure(point: tuple[int, ...]) -> Floats:
    """Simulates one channel, and returns its part of `_table`. `point` is the unit's size and three grid indices."""
    unit, indel_index, insertion_index, flip_index = point
    indels, fraction = _INDEL_RATES[indel_index], _INSERTION_FRACTIONS[insertion_index]
    rates = Rates(indels * (1 - fraction), indels * fraction, FLIPS[unit][flip_index])
    period = _period_at(*point)
    steps = period.bit_length() - 1
    # The rarer the indels are, the more codewords are needed to observe enough of them.
    codewords = int(np.clip(0.004 * unit / indels, 6 if unit == 1 else 12, 16 if unit == 1 else 64))
    segments = codewords * _SIMULATED_BITS // _SEGMENT_BITS
    table = np.zeros((_MAX_STEPS, 7, 3))
    for split, entries in _ENTRIES_OF_SPLIT.items():
        rng = np.random.default_rng([*point, split])
        levels = _simulated_llrs(codewords, _SIMULATED_BITS, unit, Partition(period, split), rates, rng)
        measured = np.array([LevelStatistics.from_magnitudes(llrs.reshape(segments, -1)) for llrs in levels])
        measured[:, :2] /= 1 + 1e-6 - measured[:, :2]
        table[-steps:, entries] = np.log(measured + 1e-9).reshape(steps, split, 3)
    return table


def _simulated_llrs(
    codewords: int, bits: int, unit: int, partition: Partition, rates: Rates, rng: np.random.Generator
) -> Iterator[Floats]:
    """Sends `codewords` codewords of `bits` bits through the channel, and yields each level's LLRs, a row per codeword.

    All levels are zero, so a negative LLR is wrong. Each codeword has its own random mask, so the bits that are sent
    are as random as those of any other codeword. Each level's LLRs are computed with the earlier levels known.
    """
    masks = rng.integers(0, 2, (codewords, _PREFIX_BITS + bits), np.uint8)
    reads = Reads(*simulate_channel(to_units(masks, unit), rates, unit, rng), masks.shape[1] // unit, unit)
    detector = Detector(reads, masks, slice(_PREFIX_BITS, None), partition, rates, is_thorough=True)
    for level in partition.levels:
        yield detector.llrs(level)
        detector.set_known(level, None)


def simulate_channel(rows: Bytes, rates: Rates, unit: int, rng: np.random.Generator) -> tuple[Bytes, Ints]:
    """Applies independent random edits at these `rates` to each row of units. Returns what `apply_edits` does."""
    deleted, inserted, flipped = (rng.random(rows.shape, np.float32) < rate for rate in rates)
    return apply_edits(rows, deleted, inserted, flipped, unit, rng)


def apply_edits(
    rows: Bytes, deleted: Flags, inserted: Flags, flipped: Flags, unit: int, rng: np.random.Generator
) -> tuple[Bytes, Ints]:
    """Edits each row of units at the positions that the three boolean arrays mark.

    A unit marked in `inserted` gets a random unit before it, and one marked in `flipped` becomes a random other unit.
    Returns the edited rows concatenated in one array, and the start and the length of each row in that array.
    """
    rows = rows ^ flipped * rng.integers(1, 1 << unit, rows.shape, np.uint8)
    kept = np.stack([inserted, ~deleted], axis=-1)
    lengths = kept.sum(axis=(1, 2))
    text = np.stack([rng.integers(0, 1 << unit, rows.shape, np.uint8), rows], axis=-1)[kept]
    return text, np.stack([np.cumsum(lengths) - lengths, lengths], axis=1)
