"""Experiments with codes: channel models, simulation, redundancy reports, planning and checks of codebooks.

The package's functions return their results and print nothing. This module has the helpers for a sweep, which is a run
over every combination of several lists of parameters, such as message lengths and schemes (families of codes). A
combination that cannot run raises an InputError, called a refusal. The sweep skips it, and reports all refusals in one
warning.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVar

from kdel.errors import InputError

if TYPE_CHECKING:
    from kdel.codes.base import Code

K = TypeVar("K")
T = TypeVar("T")
OnWarning = Callable[[InputError], None]
"""A callback for a warning.

The warning is passed as an InputError, which is not raised. Unlike a string, an InputError records the Python arguments
that its message names, so the command line can show the matching flags in their place.
"""

_MAX_REASONS_SHOWN = 3


def scheme_name(scheme: "str | type[Code]") -> str:
    """Returns the name of a scheme that is given either as a name or as a subclass of `Code`."""
    return str(scheme) if isinstance(scheme, str) else scheme.scheme


def results_and_refusals(attempts: Iterable[tuple[K, Callable[[], T]]]) -> tuple[list[T], list[tuple[K, InputError]]]:
    """Calls the function of each (key, function) pair in `attempts`.

    Returns (results, refusals). `results` lists the return values of the calls that succeeded. `refusals` has a pair
    (key, error) for each call that raised an InputError. Several calls may have the same key.
    """
    results, refusals = [], []
    for key, attempt in attempts:
        try:
            results.append(attempt())
        except InputError as refusal:
            refusals.append((key, refusal))
    return results, refusals


def attempt_each(attempts: Iterable[tuple[str, Callable[[], T]]], on_warning: OnWarning) -> list[T]:
    """Calls the function of each (name, function) pair, and returns the results of those that raise no InputError.

    The refusals are passed to `on_warning` as one warning. If every call is refused, an InputError is raised instead.
    """
    results, refusals = results_and_refusals(attempts)
    if not results and len({str(refusal) for _, refusal in refusals}) == 1:
        raise refusals[0][1]
    if not results:
        raise summarise_refusals(refusals).within("none of these combinations can run")
    if refusals:
        on_warning(summarise_refusals(refusals))
    return results


def summarise_refusals(refusals: Sequence[tuple[str, InputError]]) -> InputError:
    """Combines `refusals`, which pairs the name of each skipped combination with its error, into one InputError.

    The message gives the first three distinct reasons (error messages). For each it names the first combination that
    was skipped for that reason, and counts the others. Combinations with further reasons are only counted.
    """
    names_by_reason: dict[str, list[str]] = {}
    for name, refusal in refusals:
        names_by_reason.setdefault(str(refusal), []).append(name)
    parts, not_shown = [], len(refusals)
    for reason, names in list(names_by_reason.items())[:_MAX_REASONS_SHOWN]:
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        parts.append(f"{names[0]}{others}: {reason}")
        not_shown -= len(names)
    if not_shown:
        parts.append(f"{not_shown} more")
    message = InputError("skipped " + ". Also ".join(parts))
    message.arguments = tuple(argument for _, refusal in refusals for argument in refusal.arguments)
    return message
