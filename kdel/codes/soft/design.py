"""Chooses a profile for a link. The choice travels with the data, so none of this is part of a format."""

from collections.abc import Sequence

import numpy as np

from kdel.codes.soft.doubt import Doubt
from kdel.codes.soft.drift import Floats
from kdel.codes.soft.profile import WHOLE, Profile
from kdel.codes.soft.rates import Rates
from kdel.codes.soft.ruler import Ruler
from kdel.codes.soft.tables import doubts, longest_period

USUAL_SAFETY = 9.0
_COST_OF_LEVEL = 4e-4
"""Of the rate. Each level takes a pass of the decoder, and three bytes of every beacon."""


def needed(size: Floats, doubt: Doubt, safety: float) -> Floats:
    """The redundancy of a level of that many bits: what it usually takes, and `safety` times the spread of that.

    The constants were fitted to the upper quantiles of the least redundancy that decoded, over 40,000 levels of random
    links and sizes. Each further unit of safety about halves the failures.
    """
    entropy, overlap, clump = doubt
    beyond = np.maximum(overlap - entropy, 1e-9)
    usual = size * (entropy + 0.62 * beyond * entropy**0.23)
    by_chance = size * entropy * (1 - entropy) * (1.1 + 0.07 * clump) + 0.4 * size * beyond * np.maximum(1, clump)
    by_flips = 0.008 * size**1.04 * beyond**0.12 * entropy**0.31
    spread = np.sqrt(by_chance + by_flips**2) + 0.05 + 0.085 * np.sqrt(clump)
    return np.asarray(np.minimum(size, np.ceil(usual + safety * spread)))


def design(unit: int, rates: Rates, sizes: Sequence[int], safety: float, weighty: Sequence[int]) -> Profile:
    """A profile that is safe for words of all the `sizes`, with as much room as can be in the `weighty` ones."""

    def wanted(ruler: Ruler, words: Sequence[int]) -> tuple[Floats, Floats]:
        """By level and word: the level's size, and its redundancy."""
        lengths = np.array([ruler.sizes(bits) for bits in words], float).T
        return lengths, needed(lengths, Doubt(*np.array(doubts(unit, rates, ruler)).T[:, :, None]), safety)

    def rate(ruler: Ruler) -> float:
        lengths, redundancy = wanted(ruler, weighty)
        cost = len(lengths) * (_COST_OF_LEVEL + 3 / max(weighty))
        return float(((lengths - redundancy).sum(axis=0) / weighty).mean()) - cost

    periods = [1 << steps for steps in range(1, longest_period(unit, rates).bit_length())]
    ruler = max((Ruler(period, split) for period in periods for split in (1, 2, 4)), key=rate)
    weights = np.isin(sizes, weighty) / np.array(sizes)
    return Profile(ruler, tuple(_cover(*level, weights) for level in zip(*wanted(ruler, sizes), strict=True)))


def _cover(sizes: Floats, wanted: Floats, weights: Floats) -> tuple[int, int]:
    """The share and the spare that give at least the wanted redundancy at each size, at the least weighted cost."""
    spares = np.floor(np.sqrt(np.arange(256)[:, None] ** 2 * sizes) / 8)
    shares = np.ceil((np.maximum(wanted - spares, 0) * WHOLE / np.maximum(sizes, 1)).max(axis=1, keepdims=True))
    spare = int(np.argmin((np.minimum(sizes, shares * sizes / WHOLE + spares) * weights).sum(axis=1)))
    return int(shares[spare, 0]), spare
