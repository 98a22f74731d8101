"""The error rates of a channel that deletes, inserts and substitutes units (bits, DNA bases or bytes) at random.

A rate is a probability per unit. A substitution is called a *flip*, and an insertion or a deletion an *indel*. The
limits here are those of the multilevel polar code that kdel uses on such channels, which users know as the scheme
`soft`.
"""

from collections.abc import Iterable
from typing import NamedTuple

from kdel.errors import InputError

MAX_INDELS = 0.1
"""The highest indel rate (deletions plus insertions, per unit) that the multilevel polar code supports."""
FLIPS = {1: (0, 1e-4, 0.001, 0.004, 0.015, 0.05), 8: (0, 3e-4, 0.003, 0.015, 0.05, 0.15)}
"""Maps a unit's size in bits to the flip rates at which the multilevel polar code has been simulated in advance.

The code's parameters for other flip rates are interpolated from those results. The last rate of each tuple is the
highest that the code supports.
"""


class Rates(NamedTuple):
    """A channel's three error rates, each of which is a probability for one sent unit.

    `delete` is the probability that the unit is lost, `insert` that a random unit is inserted before it, and `flip`
    that it arrives with another value.
    """

    delete: float = 0.0
    insert: float = 0.0
    flip: float = 0.0

    @property
    def indels(self) -> float:
        """The sum of the deletion rate and the insertion rate."""
        return self.delete + self.insert

    def check(self, unit: int) -> None:
        """Raises InputError if a rate is negative or is too high for the multilevel polar code.

        `unit` is the size of a unit in bits, 1 or 8. The limits are `MAX_INDELS` and the last entry of `FLIPS[unit]`.
        """
        if min(self) < 0:
            raise InputError(f"an error rate cannot be negative, and one is {min(self):g}")
        if not self.indels <= MAX_INDELS * (1 + 1e-9):  # the factor allows for rounding in the sum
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
    """Formats a probability as a percentage, rounded to three decimals and then to two significant digits.

    >>> percent(0.0131), percent(0.000001), percent(0.996)
    ('1.3%', '0%', '100%')
    """
    return f"{float(f'{round(100 * rate, 3):.2g}'):g}%"


def typical(estimates: Iterable[Rates]) -> Rates | None:
    """Returns the median deletion, insertion and flip rates of the `estimates`, or None if there are no estimates."""
    columns = [sorted(column) for column in zip(*estimates, strict=True)]
    return Rates(*((each[len(each) // 2] + each[(len(each) - 1) // 2]) / 2 for each in columns)) if columns else None
