"""Chooses the parameters of the multilevel polar code for a channel with given error rates.

A unit is what the channel deletes, inserts or flips (substitutes), and `unit` is its size in bits. An edit is one such
error, and an indel is a deletion or an insertion. The drift is the number of units received so far minus the number
sent.

A partition divides the bits of a codeword into markers and levels. Every `period`-th bit is a marker, whose value the
decoder knows. The other bits form log2(period) sets, called steps. The first step is the bits halfway between the
markers, and each further step is the bits halfway between all the earlier ones. Each step is split into 1, 2 or 4
levels, and the bits of a level form one polar codeword. The decoder makes one pass over the received units for each
level, to get the level's log-likelihood ratios (LLRs). In its first pass, only the markers show the drift. A `Profile`
is a partition together with a rule for the number of redundant bits in each level.

The redundancy that a level needs follows, by a fitted formula (`redundancy_needed`), from three statistics of its LLRs.
The statistics are interpolated from the tables in tables.npz, which hold them for a grid of error rates. `design`
applies the formula to every candidate partition, and picks the best. The last part of this file is the channel
simulation with which `make tables` measures the tables.

The encoder stores the chosen profile with the data, so a change to this file does not affect the decoding of old data.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product
from math import asin, log, prod, sqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kdel.codes.soft.drift import Bytes, Flags, Floats, Ints, Reads
from kdel.codes.soft.levels import SHARE_SCALE, Partition, Profile, to_units
from kdel.codes.soft.multistage import Detector
from kdel.io.workers import Workers, available_cores
from kdel.rates import FLIPS, MAX_INDELS, Rates

DEFAULT_SAFETY = 9.0
"""The usual value of the argument `safety` of `design`: a level's redundancy exceeds its typical need by at least this
many standard deviations of that need."""
_SAFETY_FOR_FLIPS, _MANY_FLIPS = 4.0, 0.02
"""Two constants for the extra safety margin that `design` adds for flips.

The extra margin is 4 * f^1.5 / (1 + (flip rate / 0.02)^3) standard deviations, where f is the fraction of the edits
that are flips. So it is largest if flips are rare and are the only errors. `redundancy_needed` is too optimistic for
such channels.
"""
_SAFETY_FOR_BYTES = 1.5
"""The standard deviations that `design` adds to the safety margin if the unit is a byte, as an edit then hits 8
bits."""
_COST_OF_LEVEL = 4e-4
"""The penalty that `design` subtracts from a partition's code rate for each level, since a level costs decoding
time."""


class LevelStatistics(NamedTuple):
    """Three statistics of a level's LLRs, from which `redundancy_needed` computes the level's redundancy.

    They describe the LLRs that the decoder gets when it knows the markers and all earlier levels.
    """

    entropy: float
    """The mean conditional entropy of a bit given its LLR, in bits. It is a lower bound on the redundancy per bit."""
    bhattacharyya: float
    """The mean Bhattacharyya parameter of a bit. It equals `entropy` on an erasure channel, and is larger on a channel
    that flips bits."""
    dispersion: float
    """A measure of how much the uncertain bits cluster: roughly the number of bits that one edit makes uncertain.

    The level is cut into segments of equal length, and the entropies of the bits are summed within each segment. The
    dispersion is the variance of these sums divided by their mean.
    """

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
        """Computes the statistics from the LLRs of bits that were all sent as zero.

        Each row of `segments` holds the LLRs of one segment of the level. The entropy is measured as the cross-entropy
        with the true bits, which penalises overconfident LLRs, and is capped at 1. The Bhattacharyya parameter is that
        of `from_magnitudes`, but at least the entropy. If `segments` is empty, the result describes a level about which
        nothing is known: entropy 1, Bhattacharyya parameter 1 and dispersion 0.
        """
        if not segments.size:
            return cls(1, 1, 0)
        entropy = np.logaddexp(0, -segments.astype(float)).sum(axis=1) / np.log(2) + 1e-9
        mean = min(1, float(entropy.mean() / segments.shape[1]))
        bhattacharyya = min(1, max(mean, cls.from_magnitudes(segments).bhattacharyya))
        return cls(mean, bhattacharyya, float(entropy.var() / entropy.mean()))


def design(unit: int, rates: Rates, sizes: Sequence[int], safety: float, targets: Sequence[int]) -> Profile:
    """Returns the profile (the partition, and the redundancy of its levels) for a channel with the error `rates`.

    `sizes` are the codeword lengths, in bits, for which the profile will be used. At each of them, every level gets a
    margin of at least `safety` standard deviations, or else consists wholly of redundancy. `targets` are those of the
    `sizes` at which the code rate is optimised.

    Every partition is tried that has 1, 2 or 4 levels per step, and whose period is a power of two from 2 up to a
    limit. The limit is the smallest `_period_at` of the grid points around `rates`. The partition with the highest mean
    code rate at the `targets`, after a small penalty for each level, is chosen.
    """
    fraction_of_flips = rates.flip / max(sum(rates), 1e-12)
    safety += _SAFETY_FOR_FLIPS * fraction_of_flips**1.5 / (1 + (rates.flip / _MANY_FLIPS) ** 3)
    safety += _SAFETY_FOR_BYTES if unit == 8 else 0

    def requirements(partition: Partition, lengths: Sequence[int]) -> tuple[Floats, Floats]:
        """Returns two arrays, both in bits: the size of each level, and the redundancy that it needs.

        Each has a row for each level of the `partition`, and a column for each of the codeword `lengths`.
        """
        level_sizes = np.array([partition.sizes(bits) for bits in lengths], float).T
        statistics = LevelStatistics(*np.array(_interpolated_statistics(unit, rates, partition)).T[:, :, None])
        return level_sizes, redundancy_needed(level_sizes, statistics, safety)

    def net_rate(partition: Partition) -> float:
        """Returns the partition's mean code rate at the target lengths, minus a penalty for each of its levels."""
        level_sizes, redundancy = requirements(partition, targets)
        # Besides decoding time, a level costs about three bits per codeword, because its parameters take three bytes in
        # a header that is sent repeatedly among the codewords.
        cost = len(level_sizes) * (_COST_OF_LEVEL + 3 / max(targets))
        return float(((level_sizes - redundancy).sum(axis=0) / targets).mean()) - cost

    longest_period = min(_period_at(unit, *index) for index, _ in _surrounding_points(unit, rates))
    periods = [1 << steps for steps in range(1, longest_period.bit_length())]
    partition = max((Partition(period, split) for period in periods for split in (1, 2, 4)), key=net_rate)
    weights = np.isin(sizes, targets) / np.array(sizes)
    levels = zip(*requirements(partition, sizes), strict=True)
    return Profile(partition, tuple(_fit_share_and_spare(*level, weights) for level in levels))


def redundancy_needed(size: Floats, level: LevelStatistics, safety: float) -> Floats:
    """Returns how many redundant bits a level of `size` bits needs, if its LLRs have the statistics `level`.

    The result is the typical need plus `safety` standard deviations, rounded up, but at most `size`. Arrays are
    processed element by element. As in the normal approximation for codes of finite length, the typical need is `size`
    times the entropy per bit, plus the polar code's gap to capacity. The gap grows with the excess of the Bhattacharyya
    parameter over the entropy, which is 0 on an erasure channel.

    The constants were fitted to simulations of 40,000 levels with random channels and sizes, namely to the upper
    quantiles of the smallest redundancy with which a level decoded. Adding 1 to `safety` roughly halves the failure
    rate.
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
    """Returns the pair (share, spare) that a `Profile` stores for one level.

    With this pair, a level of n bits gets share * n / 4096 + spare * sqrt(n) / 8 redundant bits. The three arrays have
    an entry for each codeword length: the level's size in bits, the redundant bits that it needs, and a weight. Each
    spare from 0 to 255 is tried with the smallest share that meets all the needs. The pair with the smallest weighted
    sum of redundant bits is returned.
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
"""Maps a unit's size in bits to the longest marker period, in bits, for each of _INDEL_RATES. With a longer period, the
markers would be too sparse for the decoder's first pass to follow the drift. `_period_at` halves these periods if bits
are flipped often."""
_MAX_STEPS = 8
"""The number of steps in a partition with the longest period, 256."""
_ENTRIES_OF_SPLIT = {1: slice(0, 1), 2: slice(1, 3), 4: slice(3, 7)}
"""Maps the number of levels per step (1, 2 or 4) to the positions of those levels among a step's table entries.

A table has 1 + 2 + 4 = 7 entries for each step: one for each level in each of the three ways to split the step.
"""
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
    """Returns the longest usable marker period, in bits, at the grid point with these three indices.

    It is the entry of _PERIODS, halved if the unit is a bit and the flip rate exceeds 0.02.
    """
    return _PERIODS[unit][indel_index] // (2 if unit == 1 and FLIPS[unit][flip_index] > 0.02 else 1)


def _surrounding_points(unit: int, rates: Rates) -> Iterator[tuple[tuple[int, ...], float]]:
    """Yields (indices, weight) for each of the up to eight grid points that surround the error `rates`.

    `indices` has the point's index on each of the grid's three axes. The weights are those of trilinear interpolation,
    and sum to 1. Each axis is first transformed to a scale on which the tables are nearly linear.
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
    """Returns (index, weight) for each of the two neighbours of `value` among the ascending `points`.

    The weights are those of linear interpolation after the function `scale` has been applied to `value` and to both
    points. If `value` equals a point or lies outside the points' range, only the nearest point is returned, with the
    weight 1.
    """
    above = min(bisect_left(points, value * (1 - 1e-9)), len(points) - 1)
    if above == 0 or value >= points[above] * (1 - 1e-9):
        return [(above, 1.0)]
    weight = (scale(value) - scale(points[above - 1])) / (scale(points[above]) - scale(points[above - 1]))
    return [(above - 1, 1 - weight), (above, weight)]


@cache
def _table(unit: int) -> Floats:
    """Returns the table in tables.npz for units of `unit` bits.

    It has six axes: the indel rate, the fraction of insertions, the flip rate, the step, the entry within the step (see
    _ENTRIES_OF_SPLIT), and the field of `LevelStatistics`. A partition with s steps uses the last s positions on the
    axis of steps.

    The table holds log(x / (1 - x)) for the entropy and the Bhattacharyya parameter, and log(x) for the dispersion, so
    that interpolation keeps each statistic within its range.
    """
    with np.load(_TABLES_FILE) as tables:
        return np.asarray(tables[f"unit{unit}"] / _FIXED_POINT)


# The simulation that measures the tables.

_SIMULATED_BITS, _SEGMENT_BITS = 1 << 16, 1 << 12
"""The length of a simulated codeword, and of the segments over which the dispersion is measured, both in bits."""
_PREFIX_BITS = 16
"""The number of bits that are sent before each simulated codeword, and whose values the decoder knows."""


def regenerate() -> None:
    """Simulates every channel of the grid, and overwrites tables.npz with the results."""
    tables: dict[str, Any] = {}
    with Workers(available_cores(), threads=True) as workers:
        for unit, flips in FLIPS.items():
            shape = len(_INDEL_RATES), len(_INSERTION_FRACTIONS), len(flips)
            points = np.array(list(workers.map(_measure, ((unit, *index) for index in np.ndindex(shape)))))
            tables[f"unit{unit}"] = np.rint(_FIXED_POINT * points).astype(np.int16).reshape(*shape, *points.shape[1:])
    np.savez_compressed(_TABLES_FILE, **tables)


def _measure(point: tuple[int, ...]) -> Floats:
    """Simulates the channel at one grid point, and returns the values of `_table` there, by step, entry and statistic.

    `point` holds the unit's size in bits, and then the point's index on each of the grid's three axes.
    """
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
    """Simulates sending `codewords` codewords of `bits` bits each, and yields an array of LLRs for each level in turn.

    An array has a row for each codeword, and is computed with the earlier levels known. Every level is all zero, so a
    negative LLR is a wrong one. Before it is sent, each codeword is XORed with a random mask of its own, which the
    decoder knows. So the channel carries random bits, as it does for real data.
    """
    masks = rng.integers(0, 2, (codewords, _PREFIX_BITS + bits), np.uint8)
    reads = Reads(*simulate_channel(to_units(masks, unit), rates, unit, rng), masks.shape[1] // unit, unit)
    detector = Detector(reads, masks, slice(_PREFIX_BITS, None), partition, rates, is_thorough=True)
    for level in partition.levels:
        yield detector.llrs(level)
        detector.set_known(level, None)


def simulate_channel(rows: Bytes, rates: Rates, unit: int, rng: np.random.Generator) -> tuple[Bytes, Ints]:
    """Applies independent random edits at these `rates` to each of the `rows`, which hold one unit per element.

    Returns the edited rows concatenated in one array, and an array with the start and the length of each row in it.
    """
    deleted, inserted, flipped = (rng.random(rows.shape, np.float32) < rate for rate in rates)
    return apply_edits(rows, deleted, inserted, flipped, unit, rng)


def apply_edits(
    rows: Bytes, deleted: Flags, inserted: Flags, flipped: Flags, unit: int, rng: np.random.Generator
) -> tuple[Bytes, Ints]:
    """Returns the `rows` of units after the edits that three boolean arrays, each of the same shape as `rows`, mark.

    A unit marked in `deleted` is removed, one marked in `inserted` gets a random unit before it, and one marked in
    `flipped` is replaced by a random different unit. The result is a pair: the edited rows concatenated in one array,
    and an array with the start and the length of each row in it.
    """
    rows = rows ^ flipped * rng.integers(1, 1 << unit, rows.shape, np.uint8)
    kept = np.stack([inserted, ~deleted], axis=-1)
    lengths = kept.sum(axis=(1, 2))
    text = np.stack([rng.integers(0, 1 << unit, rows.shape, np.uint8), rows], axis=-1)[kept]
    return text, np.stack([np.cumsum(lengths) - lengths, lengths], axis=1)
