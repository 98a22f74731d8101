"""The rates of a channel that deletes, inserts and changes units at random."""

from collections.abc import Iterable
from typing import NamedTuple

from kdel.errors import InputError

MAX_INDELS = 0.1
FLIPS = {1: (0, 1e-4, 0.001, 0.004, 0.015, 0.05), 8: (0, 3e-4, 0.003, 0.015, 0.05, 0.15)}
"""By the bits of a unit, the flip rates that the soft ladder's tables hold. The last is the limit."""


class Rates(NamedTuple):
    """For each unit, the independent chances that it is lost, has a random unit put before it, and is changed."""

    delete: float = 0.0
    insert: float = 0.0
    flip: float = 0.0

    @property
    def indels(self) -> float:
        """Deletions and insertions together, as both shift all that follows."""
        return self.delete + self.insert

    def check(self, unit: int) -> None:
        """Refuses a link that there is no profile for."""
        if min(self) < 0 or not self.indels <= MAX_INDELS * (1 + 1e-9):  # the factor allows for rounding in the sum
            limit = f"{MAX_INDELS:.0%} of deletions and insertions together"
            raise InputError(f"the soft scheme takes up to {limit}, not {100 * self.indels:.12g}%")
        if not self.flip <= FLIPS[unit][-1]:
            limits = f"{FLIPS[1][-1]:.0%} of flipped bits or {FLIPS[8][-1]:.0%} of changed bytes"
            raise InputError(f"the soft scheme takes up to {limits}, not {100 * self.flip:.12g}%")

    def for_bases(self) -> str:
        return str(self).replace("flips", "substitutions")

    def __str__(self) -> str:
        """
        >>> print(Rates(0.0131, 0, 0.002))
        1.3% deletions, 0% insertions and 0.2% flips
        """
        delete, insert, flip = map(percent, self)
        return f"{delete} deletions, {insert} insertions and {flip} flips"


def percent(rate: float) -> str:
    return f"{round(100 * rate, 3):.2g}%"


def typical(estimates: Iterable[Rates]) -> Rates | None:
    """Returns the median of each kind of rate, or None if there is no estimate."""
    columns = [sorted(column) for column in zip(*estimates, strict=True)]
    return Rates(*((each[len(each) // 2] + each[(len(each) - 1) // 2]) / 2 for each in columns)) if columns else None
