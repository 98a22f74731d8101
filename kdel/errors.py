"""kdel's exceptions, and the way in which commands report failures.

An error's message says what is wrong and, where possible, what to do about it. A message puts the name of a Python
argument between backticks, so that the command line can show the matching flag in its place.

A command that handles many files reports an `Outcome` for each. `attempt` turns the failure of one file into such an
outcome, so that the remaining files are still processed.
"""

import copy
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

E = TypeVar("E", bound="KdelError")
T = TypeVar("T")

_ARGUMENT = re.compile(r"`(\w+)`")


class KdelError(Exception):
    """The base class of kdel's own errors, such as `DecodeError` and `InputError`."""

    arguments: tuple[str, ...] = ()
    """The names of the Python arguments that stand between backticks in the message, and that `worded` replaces.

    `naming` and `adding` fill this in. The constructor leaves it empty, whatever the message contains.
    """

    @classmethod
    def naming(cls: type[E], message: str, *texts: str) -> E:
        """Returns an error with this `message`, whose `arguments` are the names that stand between backticks in it.

        The `texts` replace the {} placeholders in the message, and are not searched for names. Pass the user's own
        text, such as a file name, in this way, so that backticks in it are not mistaken for arguments.

        >>> error = InputError.naming("`every` needs a count")
        >>> error.arguments, error.worded(str.upper)
        (('every',), 'EVERY needs a count')
        """
        error = cls(message.format(*texts) if texts else message)
        error.arguments = tuple(dict.fromkeys(_ARGUMENT.findall(message)))
        return error

    def worded(self, spell: Callable[[str], str]) -> str:
        """Returns the message with each name in `arguments`, and the backticks around it, replaced by `spell(name)`.

        Other backticks, such as those in a file name, are left unchanged.
        """
        return _ARGUMENT.sub(lambda found: spell(found[1]) if found[1] in self.arguments else found[0], str(self))

    def within(self: E, place: str) -> E:
        """Returns a copy of this error whose message is prefixed with `place`, such as a file name or "line 3"."""
        error = copy.copy(self)
        error.args = (f"{place}: {self}",)
        return error

    def adding(self: E, more: str, *texts: str) -> E:
        """Returns a copy of this error whose message is the old message, a semicolon and then `more`.

        As in `naming`, the `texts` replace the {} placeholders in `more`. Names between backticks in `more` are added
        to the copy's `arguments`.
        """
        addition = KdelError.naming(more, *texts)
        error = copy.copy(self)
        error.args = (f"{self}; {addition}",)
        error.arguments = self.arguments + addition.arguments
        return error


class DecodeError(KdelError):
    """The data is damaged beyond repair, is truncated, or was never encoded by kdel.

    `fault` is None, or an object from which a program can read details of the failure, such as the offset of lost data.
    """

    partial = b""
    """If `Decoder.finish` raised this error, the data that it had decoded but could not return. Otherwise empty."""

    rows: Sequence[int] = ()
    """If many received words were decoded in one call, the indices (from 0) of the words that failed."""
    decoded: Sequence[Any] = ()
    """If many received words were decoded in one call, the message of each word, or None where decoding failed."""

    def __init__(self, message: str, fault: object = None) -> None:
        # Unpickling calls the class with `args` and then restores the attributes, so `fault` need not be in `args`.
        super().__init__(message)
        self.fault = fault


class FileDiffers(KdelError):
    """A file differs from the version that its recovery file (sidecar) was made for.

    The user must choose whether to restore that version or to accept the change.
    """


class Terminated(BaseException):
    """The process received a signal, such as SIGTERM, that asks it to exit.

    It is not a SystemExit, because C code that prints a SystemExit ends the process without any cleanup.
    """


class Interrupted(Terminated):
    """The user pressed Ctrl-C. The command raises this in place of KeyboardInterrupt, for which click exits with 1."""


class InputError(KdelError, ValueError):
    """An argument or an input cannot be used, because its value is invalid or exceeds a documented limit."""


REPORTED = (KdelError, OSError, MemoryError)
"""The exceptions that are shown to the user as a one-line message. Any other exception is a bug in kdel."""


def describe(error: BaseException, spell: Callable[[str], str] = "`{}`".format) -> str:
    """Returns a one-line message for `error`.

    In a KdelError's message, each argument name is written as `spell(name)`. By default it stays between backticks.
    """
    if isinstance(error, KdelError):
        return error.worded(spell)
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def count(number: int, noun: str) -> str:
    """Returns `number` followed by `noun`, which gets an "s" unless the number is 1: "1 frame", "1,024 frames"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


Row = dict[str, Any]
"""One row of a command's output, as a mapping from keys to values. It is printed as a table row, CSV or JSON."""
Notice = str | KdelError
"""A warning for the user, as a string or as a KdelError that is not raised.

A warning that names a Python argument is a KdelError, so that the command line can show the matching flag in its place.
"""


class Outcome(NamedTuple):
    """What a command reports about one file: an output row, and possibly an error and warnings."""

    row: Row
    error: BaseException | None = None
    """The failure, if any. It makes the command's exit code non-zero, and `attempt` adds its message to the row."""
    warnings: tuple[Notice, ...] = ()


def attempt(name: str, work: Callable[[T], Iterable[Outcome]], subject: T, keys: tuple[str, ...]) -> Iterator[Outcome]:
    """Yields the outcomes of `work(subject)`, and turns a failure of `work` into one last outcome.

    Each row that is yielded begins with all the `keys`, in order, with None for those that it lacked. If an outcome has
    an error, its row gets the error's message under the key "error".

    If `work` raises one of the `REPORTED` exceptions, the last outcome has that error, and its row has `name` as its
    "file" and "failed" as its "status". So one bad file does not stop the others. BrokenPipeError is not caught.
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
