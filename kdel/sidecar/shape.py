"""The sizes of a sidecar's parts, and how they are chosen for a budget."""

from bisect import bisect_left, bisect_right
from math import ceil
from typing import NamedTuple

from kdel.algebra.wide_field import ELEMENT
from kdel.arguments import real, whole
from kdel.bits import ceil_div, ceil_log2
from kdel.errors import InputError
from kdel.system.sectors import SECTOR

MAX_K = 1000
MAX_LEAF = 1 << 16
_EDIT_LEAF = 64
"""The leaf of a budget in edits. That of a budget in percent is always larger."""
_USUAL_PERCENTAGES = (1, 5, 10, 2, 20, 25, 50, 100)
_FINEST = 10**6
"""The steps into which one percent is cut when a budget is worked out from a shape."""
_CHECKS = 24
"""In each interleave of a large budget. The time to protect a file grows with it, and so does the share of the budget
that scattered damage can use."""
_TREE_CHECKS, _TREE_WORK = 72, 1 << 35
"""A tree gets up to so many, as long as their product with its size stays below the second figure."""
_MOST_LEAVES = 1 << 19
"""For a budget in percent. In a larger file the leaves grow, which keeps the search short."""
_HOLE = 0.7
"""The least share of the percentage that one hole may take."""
_WRAPPING, _TREE_WRAPPING = 0.09, 0.04
"""About what the stream around the sidecar's content takes of the whole."""


class Budget(NamedTuple):
    """The size that a user asks of a sidecar. At most one of the two is given, and with neither it is 1 percent."""

    k: int | None = None
    """The number of edits that the sidecar must repair."""
    parity: float | None = None
    """The sidecar's size as a percentage of the data's."""

    @property
    def is_given(self) -> bool:
        return self != (None, None)


class Shape(NamedTuple):
    size: int
    """The size of the file. This and `leaf` are in bytes."""
    leaf: int
    interleaves: int
    checks: int
    """Syndromes in each interleave. With none, the sidecar is a copy of the file."""

    @property
    def syndromes(self) -> int:
        """The number of syndromes on each level."""
        return self.interleaves * self.checks

    @property
    def top(self) -> int:
        """The lowest level with no more blocks than syndromes."""
        return ceil_log2(ceil_div(self.blocks(0), self.syndromes))

    def blocks(self, level: int) -> int:
        return ceil_div(self.size, self.leaf << level)

    @property
    def code_size(self) -> int:
        """The bytes that the fingerprints and syndromes take, or the copy."""
        if not self.checks:
            return self.size
        return ELEMENT * self.blocks(self.top) + self.syndromes * (ELEMENT * self.top + self.leaf)

    @property
    def edits(self) -> int | None:
        """How many are sure to be repaired; None for any number. The file's ragged end takes one sum."""
        return self.checks - 1 if self.checks else None

    @property
    def hole(self) -> int:
        """The longest stretch of bytes whose loss is sure to be repaired."""
        return max(0, self.syndromes - self.interleaves - 1) * self.leaf if self.checks else self.size


def choose_shape(size: int, k: int | None = None, parity: float | None = None, of_tree: bool = False) -> Shape:
    if k is not None and parity is not None:
        raise InputError.naming("`k` and `parity` each set the sidecar's size; give one of them")
    shape = (
        _by_percent(size, 1 if parity is None else real("parity", parity), of_tree)
        if k is None
        else _by_edits(size, whole("k", k))
    )
    # At 100 percent a copy fits, and only a copy brings back data that is wholly gone.
    return shape if size and shape.code_size < size and parity != 100 else Shape(size, shape.leaf, 1, 0)


def budget_of(shape: Shape) -> Budget:
    """Returns a budget from which `choose_shape` gives this shape, for a sidecar of version 1, which records none.

    In a small file many budgets give the same shape. The result is then the default if that is among them, and else
    the roundest.
    """
    if shape.leaf == _EDIT_LEAF:
        enough = bisect_left(range(MAX_K), True, _CHECKS, key=lambda k: not choose_shape(shape.size, k).checks)
        return Budget(k=max(1, shape.checks - 1) if shape.checks else enough)

    def code_size(percent: float) -> int:
        return choose_shape(shape.size, parity=percent).code_size

    for percent in _USUAL_PERCENTAGES:
        if choose_shape(shape.size, parity=percent) == shape:
            return Budget(parity=percent)
    steps = range(1, 100 * _FINEST + 1)
    least = (1 + bisect_left(steps, shape.code_size, key=lambda step: code_size(step / _FINEST))) / _FINEST
    rounded_up = (min(100, ceil(least * 10**digits - 1e-9) / 10**digits) for digits in range(6))
    fitting = (percent for percent in rounded_up if code_size(percent) == shape.code_size)
    return Budget(parity=next(fitting, min(100, least)))


def _by_edits(size: int, k: int) -> Shape:
    if not 1 <= k <= MAX_K:
        raise InputError.naming(f"`k` is from 1 to {MAX_K} for a sidecar, not {k}; for more, give `parity`")
    return Shape(size, _EDIT_LEAF, 1, k + 1)


def _by_percent(size: int, percent: float, of_tree: bool) -> Shape:
    if not 0 < percent <= 100:
        raise InputError.naming(f"`parity` is a percentage above 0 and up to 100, not {percent}")
    leaf = min(MAX_LEAF, max(256, 1 << ceil_log2(max(1, ceil_div(size, _MOST_LEAVES)))))

    # Files that are lost fill the interleaves unevenly, and larger interleaves even that out.
    checks = min(_TREE_CHECKS, max(_CHECKS, _TREE_WORK // max(1, size))) if of_tree else _CHECKS

    def with_budget(budget: int) -> Shape:
        interleaves = max(1, budget // checks)
        return Shape(max(size, 1), leaf, interleaves, budget // interleaves)

    budgets = range(ceil_div(SECTOR, leaf) + 2, size // leaf + SECTOR)
    most = size * percent / 100 * (1 - (_TREE_WRAPPING if of_tree else _WRAPPING))
    fitting = bisect_right(budgets, most, key=lambda budget: with_budget(budget).code_size)
    # In a small file the fingerprints and the rounding weigh more, and the sidecar grows past its percentage.
    shapes = map(with_budget, budgets[max(0, fitting - 1) :])
    return next(shape for shape in shapes if shape.hole >= max(SECTOR, _HOLE * percent / 100 * size))
