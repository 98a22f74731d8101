"""Options that belong together reach a command as one small typed object.

To add an option to a group, declare it on the command and give the group a field of the same name.
"""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

from kdel.arguments import Symbols
from kdel.bits import BitOrder
from kdel.errors import InputError

if TYPE_CHECKING:
    from kdel.stream.formats import AnySettings


def grouped(**groups: type) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Decorates a command: each keyword names one of its parameters, and the class that it is made of.

    A class takes the options that are named like its fields. One that has no value, or that the command does not
    offer, is left to the field's default. Options of no group are passed on as they are.

    >>> grouped(words=WordOptions)(lambda words, jobs: print(words, jobs))(bits=True, fasta=None, jobs=2)
    WordOptions(bits=True, fasta=False, explain=False, label=False) 2
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def call(**values: Any) -> None:
            made = {}
            for parameter, group in groups.items():
                # These stay in the order in which they were typed, which is the order of a sweep's rows.
                own = {name: values.pop(name) for name in list(values) if name in group.__annotations__}
                made[parameter] = group(**{name: value for name, value in own.items() if value is not None})
            command(**values, **made)

        return call

    return decorate


class CodeOptions(NamedTuple):
    """One code. What was not given is None, because streams and words have different defaults."""

    n: int | None = None
    k: int | None = None
    scheme: str | None = None
    unit: str | None = None


class CodeLists(NamedTuple):
    """Codes to run in every combination."""

    n: tuple[int, ...] = ()
    k: tuple[int, ...] = ()
    scheme: tuple[str, ...] = ()
    unit: str | None = None


class Shape(NamedTuple):
    """How a stream is laid out."""

    frame: int | None = None
    parity: int | None = None
    text: bool = False
    rate: float | None = None
    insert_rate: float | None = None
    flip_rate: float | None = None
    live: bool = False
    bit_order: BitOrder | None = None

    def settings(self, scheme: str | None, k: int | None, unit: str | None) -> "AnySettings":
        """The settings of a stream of this shape, with the defaults for what was not given."""
        from kdel.stream.formats import choose

        if unit == "base":
            raise InputError("a stream's unit is bit or byte, not 'base'; bases are for words (--bits)")
        rates = self.rate, self.insert_rate, self.flip_rate
        return choose(scheme or "auto", k, unit or "bit", self.frame, self.parity, rates, self.live)


class Receiver(NamedTuple):
    """How a stream is received."""

    salvage: bool = False
    skip_junk: bool = False
    once: bool = False
    live: bool = False
    combine: bool = False
    symbols: Symbols | None = None


class WordOptions(NamedTuple):
    """Whether the input is bare words, and how they are shown."""

    bits: bool = False
    fasta: bool = False
    explain: bool = False
    label: bool = False


class DamageOptions(TypedDict, total=False):
    """The arguments of `Damage` that were given. A given 0 is not the same as none."""

    delete: int
    insert: int
    flip: int
    edits: int
    every: int
    burst: int
    rate: float
    insert_rate: float
    flip_rate: float
    at: tuple[int, ...]
    gilbert: tuple[float, ...]


class DamageLists(TypedDict, total=False):
    """The same, with the values to sweep. `at` and `gilbert` are each one value."""

    delete: tuple[int, ...]
    insert: tuple[int, ...]
    flip: tuple[int, ...]
    edits: tuple[int, ...]
    every: tuple[int, ...]
    burst: tuple[int, ...]
    rate: tuple[float, ...]
    insert_rate: tuple[float, ...]
    flip_rate: tuple[float, ...]
    at: tuple[int, ...]
    gilbert: tuple[float, ...]
