"""What a command has to report about one file: a row, and perhaps warnings and an error."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from kdel.errors import REPORTED, KdelError, describe

T = TypeVar("T")

Row = dict[str, Any]
Notice = str | KdelError
"""A warning. One that names an argument is a KdelError, so that the command line can spell that as a flag."""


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
