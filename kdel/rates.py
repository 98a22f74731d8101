"""The error rates of a channel that deletes, inserts and substitutes units (bits, bases or bytes) at random.

A substitution is called a flip. The limits here are those of the scheme `soft`, the multilevel polar code that kdel
uses on such channels.
"""

from collections.abc import Iterable
from typing import NamedTuple

from kdel.errors import InputError

MAX_INDELS = 0.1
"""The highest indel rate (deletions plus insertions, per unit) that the multilevel polar code supports."""
FLIPS = {1: (0, 1e-4, 0.001, 0.004, 0.015, 0.05), 8: (0, 3e-4, 0.003, 0.015, 0.05, 0.15)}
"""Maps a unit's size in bits to the flip rates at which the multilevel polar code's design tables are computed.

The last rate of each tuple is the highest that the code supports.
"""


class Rates(NamedTuple):
    """The independent probabilities that a unit is deleted, is preceded by a random inserted unit, and is flipped."""

    delete: float = 0.0
    insert: float = 0.0
    flip: float = 0.0

    @property
    def indels(self) -> float:
        """The sum of the deletion and insertion rates. Both kinds of edit shift all later units."""
        return self.delete + self.insert

    def check(self, unit: int) -> None:
        """Raises InputError if the multilevel polar code does not support these rates for units of `unit` bits."""
        if min(self) < 0 or not self.indels <= MAX_INDELS * (1 + 1e-9):  # the factor allows for rounding in the sum
            limit = f"{MAX_INDELS:.0%} of deletions and insertions together"
            raise InputError(f"the soft scheme takes up to {limit}, not {100 * self.indels:.12g}%")
        if not self.flip <= FLIPS[unit][-1]:
            limits = f"{FLIPS[1][-1]:.0%} of flipped bits or {FLIPS[8][-1]:.0%} of changed bytes"
            raise InputError(f"the soft scheme takes up to {limits}, not {100 * self.flip:.12g}%")

    def for_bases(self) -> str:
        """Returns the same text as `str`, but with "substitutions", the usual term for DNA, in place of "flips"."""
        return str(self).replace("flips", "substitutions")

    def __str__(self) -> str:
        """Returns the three rates as percentages, for use in a message.

        >>> print(Rates(0.0131, 0, 0.002))
        1.3% deletions, 0% insertions and 0.2% flips
        """
        delete, insert, flip = map(percent, self)
        return f"{delete} deletions, {insert} insertions and {flip} flips"


def percent(rate: float) -> str:
    """Formats a probability as a percentage with at most two significant digits."""
    return f"{round(100 * rate, 3):.2g}%"


def typical(estimates: Iterable[Rates]) -> Rates | None:
    """Returns the median deletion, insertion and flip rate of the `estimates`, or None if there are none."""
    columns = [sorted(column) for column in zip(*estimates, strict=True)]
    return Rates(*((each[len(each) // 2] + each[(len(each) - 1) // 2]) / 2 for each in columns)) if columns else None
