"""Redundancy, simulation, planning and lists of words. These return their results, and print nothing.

A sweep goes on past the combinations that cannot run, and tells of them in one warning.

Damage: what to do to a word, and doing it. It knows nothing of codes.

The Python calls that need more than one layer. `kdel` imports each module on first use.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from kdel.errors import InputError

Row = dict[str, Any]


T = TypeVar("T")
OnWarning = Callable[[InputError], None]
"""Takes a warning. It is an error in form, so that the command line can spell the arguments that it names as flags."""

_NAMED = 3


def attempt_each(attempts: Iterable[tuple[str, Callable[[], T]]], on_warning: OnWarning) -> list[T]:
    """Calls each named function, and returns the results of those that are not refused. Raises if all of them are."""
    results, refusals = [], {}
    for name, attempt in attempts:
        try:
            results.append(attempt())
        except InputError as refusal:
            refusals[name] = refusal
    if not results and len(set(map(str, refusals.values()))) == 1:
        raise refusals.popitem()[1]
    if not results:
        raise skipped(refusals).within("none of these combinations can run")
    if refusals:
        on_warning(skipped(refusals))
    return results


def skipped(refusals: Mapping[str, InputError]) -> InputError:
    """Returns one message that gives the first few reasons, each with the first combination that it ruled out."""
    names: dict[str, list[str]] = {}
    for name, refusal in refusals.items():
        names.setdefault(str(refusal), []).append(name)
    told = list(names.items())[:_NAMED]
    parts = [f"{alike[0]}{f' and {len(alike) - 1} more' * (len(alike) > 1)}: {reason}" for reason, alike in told]
    untold = len(refusals) - sum(len(alike) for _, alike in told)
    message = InputError("skipped " + ". Also ".join(parts + [f"{untold} more"] * bool(untold)))
    message.arguments = tuple(argument for refusal in refusals.values() for argument in refusal.arguments)
    return message
