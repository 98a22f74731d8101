"""The encoder's check that the matcher cannot be kept behind for long. The proof is in docs/ladder.md.

On each coded level, cost[l] is the least (deletions spent - probes entered) of a stretch in which the
matcher stays behind and now has lag l, for l = 1 to k:

    entering a probe    cost[l] = min(cost[l], l) - 1
    at its unit i       cost'[l] = min(cost[l] if c[i] = c[i + l],  cost[l + 1],  cost'[l - 1] + 1)

with cost[k + 1] = cost[k] + 1 and zeros after the word. Leaving a probe with cost[1] = 0 is a violation.

Neighbouring costs differ by 0 or 1, so they fit one integer, `steps`, whose bit l - 1 is
cost[l + 1] - cost[l]; one unit is then one addition, as in bit-parallel longest common subsequence.
"""

import numpy as np
from numpy.typing import NDArray

from kdel.algebra.field import Ints
from kdel.codes.ladder.geometry import Geometry

Masks = NDArray[np.uint64]

_FRESH = ~np.uint64(0)
_ONE = np.uint64(1)


def certified(shape: Geometry, word: Ints, is_mirrored: bool = False) -> bool:
    """Returns whether no d deletions keep the matcher behind across d probes, on any level.

    If it `is_mirrored`, the word and its layout are read from the end to the start.
    """
    chains = [np.arange(2 << v, shape.layout.symbols + 1, 2 << v) - 1 for v in range(len(shape.codes))]
    starts = shape.starts
    if is_mirrored:
        word, starts, chains = word[::-1], shape.length - starts - shape.sizes, [chain[::-1] for chain in chains]
    probes = np.concatenate(chains)
    has_next = np.ones(len(probes), bool)
    has_next[np.cumsum([len(chain) for chain in chains]) - 1] = False
    match = matches(word, shape.k)

    # Every probe is first crossed from a fresh state. Few hand anything on, and only those are followed.
    entering = np.full(len(probes), _FRESH)
    todo = np.arange(len(probes))
    while len(todo):
        leaving = cross(match, starts[probes[todo]], shape.sizes[probes[todo]], entering[todo], shape.k)
        if leaving is None:
            return False
        todo, leaving = todo[has_next[todo]] + 1, leaving[has_next[todo]]
        changed = entering[todo] != leaving
        entering[todo] = leaving
        todo = todo[changed]
    return True


def matches(word: Ints, k: int) -> Masks:
    """For each position i, the lags l with c[i] = c[i + l], as bit l - 1."""
    padded = np.concatenate([word, np.zeros(k, np.int64)])
    match = np.zeros(len(word), np.uint64)
    for lag in range(1, k + 1):
        match |= (word == padded[lag : lag + len(word)]).astype(np.uint64) << np.uint64(lag - 1)
    return match


def cross(match: Masks, starts: Ints, sizes: Ints, steps: Masks, k: int) -> Masks | None:
    """Take each state through its probe, to the start of the next one. None on a violation."""
    top = _FRESH << np.uint64(k - 1)
    cost = np.zeros(len(steps), np.uint64)
    for offset in range(sizes.max()):
        inside = offset < sizes
        kept = steps & match.take(starts + offset, mode="clip")
        moved = (steps + kept) | (steps - kept)
        cost += moved & inside
        steps = np.where(inside, (moved >> _ONE) | top, steps)
    if not cost.all():
        return None
    # min(cost[l], l) brings cost[1] down to 1, and so raises the lowest cost[1] - 1 flat steps.
    for level in range(1, int(cost.max())):
        steps = np.where(cost > level, steps | (steps + _ONE), steps)
    return steps
