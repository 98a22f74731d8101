"""The failures that kdel reports. Each says what is wrong and, where it can, what to do.

What a command has to report about one file: a row, and perhaps warnings and an error.
"""

import copy
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

E = TypeVar("E", bound="KdelError")
T = TypeVar("T")

_ARGUMENT = re.compile(r"`(\w+)`")


class KdelError(Exception):
    """Base of every error that kdel raises on purpose."""

    arguments: tuple[str, ...] = ()
    """The arguments that the message names. Each stands in it between backticks."""

    @classmethod
    def naming(cls: type[E], message: str, *texts: str) -> E:
        """An error in whose message each word between backticks is an argument, which a front end may spell its way.

        The `texts` take the places of {} in the message. They are the user's own, such as file names, and name nothing.

        >>> error = InputError.naming("`every` needs a count")
        >>> error.arguments, error.worded(str.upper)
        (('every',), 'EVERY needs a count')
        """
        error = cls(message.format(*texts) if texts else message)
        error.arguments = tuple(dict.fromkeys(_ARGUMENT.findall(message)))
        return error

    def worded(self, spell: Callable[[str], str]) -> str:
        """The message, with `spell(name)` for each of its arguments. Other backticks, as in a file's name, stay."""
        return _ARGUMENT.sub(lambda found: spell(found[1]) if found[1] in self.arguments else found[0], str(self))

    def within(self: E, place: str) -> E:
        """A copy with the same facts, whose message begins with where it happened."""
        error = copy.copy(self)
        error.args = (f"{place}: {self}",)
        return error

    def adding(self: E, more: str, *texts: str) -> E:
        """A copy with the same facts, whose message goes on with `more`, which is read as by `naming`."""
        addition = KdelError.naming(more, *texts)
        error = copy.copy(self)
        error.args = (f"{self}; {addition}",)
        error.arguments = self.arguments + addition.arguments
        return error


class DecodeError(KdelError):
    """The data is damaged beyond repair, cut short, or was never encoded by kdel.

    `fault` is a typed record of the facts, such as the frame, offset and size of a loss, or None.
    """

    partial = b""
    """The last data before the loss, if `Decoder.finish` could not return it."""

    rows: Sequence[int] = ()
    """If many words were decoded in one call, the numbers of those that failed, from 0."""
    decoded: Sequence[Any] = ()
    """If many words were decoded in one call, the message of each, or None for one that failed."""

    def __init__(self, message: str, fault: object = None) -> None:
        # Unpickling calls the class with `args` and then restores the attributes, so `fault` need not be in `args`.
        super().__init__(message)
        self.fault = fault


class FileDiffers(KdelError):
    """A protected file lacks its protected bytes, and the user has to choose between restoring and accepting it."""


class Terminated(SystemExit):
    """A signal has asked the process to end."""


class InputError(KdelError, ValueError):
    """A call or an input cannot be used: a wrong value, or one past a stated limit."""


REPORTED = (KdelError, OSError, MemoryError)
"""The failures that a user is told of in one line. Any other is a fault in kdel."""


def describe(error: BaseException, spell: Callable[[str], str] = "`{}`".format) -> str:
    """The failure in one line, with `spell(name)` for each argument that it names."""
    if isinstance(error, KdelError):
        return error.worded(spell)
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def count(number: int, noun: str) -> str:
    """A number with its noun, for a message."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


Row = dict[str, Any]
Notice = str | KdelError


class Outcome(NamedTuple):
    row: Row
    error: BaseException | None = None
    """What makes a command's exit code other than 0. The row has its text."""
    warnings: tuple[Notice, ...] = ()


def attempt(name: str, work: Callable[[T], Iterable[Outcome]], subject: T, keys: tuple[str, ...]) -> Iterator[Outcome]:
    """Yields the outcomes of `work(subject)`, each with all the `keys` in its row, in their order.

    If the work fails, the failure becomes a last row for the file `name`, with the status failed. One bad file thus
    does not stop the others.
    """

    def completed(outcome: Outcome) -> Outcome:
        error_text = {"error": describe(outcome.error)} if outcome.error else {}
        return Outcome({**dict.fromkeys(keys), **outcome.row, **error_text}, outcome.error, outcome.warnings)

    try:
        yield from map(completed, work(subject))
    except BrokenPipeError:
        raise
    except REPORTED as error:
        yield completed(Outcome({"file": name, "status": "failed"}, error))
