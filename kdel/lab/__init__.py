"""Redundancy, simulation, planning and lists of words. These return their results, and print nothing.

A sweep goes on past the combinations that cannot run, and tells of them in one warning.

Damage: what to do to a word, and doing it. It knows nothing of codes.

The Python calls that need more than one layer. `kdel` imports each module on first use.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, TypeVar

from kdel.errors import InputError
from kdel.errors import Row as Row

if TYPE_CHECKING:
    from kdel.codes.base import Code

K = TypeVar("K")
T = TypeVar("T")
OnWarning = Callable[[InputError], None]

_MAX_REASONS_SHOWN = 3


def scheme_name(scheme: "str | type[Code]") -> str:
    return str(scheme) if isinstance(scheme, str) else scheme.scheme


def results_and_refusals(attempts: Iterable[tuple[K, Callable[[], T]]]) -> tuple[list[T], dict[K, InputError]]:
    results, refusals = [], {}
    for key, attempt in attempts:
        try:
            results.append(attempt())
        except InputError as refusal:
            refusals[key] = refusal
    return results, refusals


def attempt_each(attempts: Iterable[tuple[str, Callable[[], T]]], on_warning: OnWarning) -> list[T]:
    results, refusals = results_and_refusals(attempts)
    if not results and len(set(map(str, refusals.values()))) == 1:
        raise refusals.popitem()[1]
    if not results:
        raise summarise_refusals(refusals).within("none of these combinations can run")
    if refusals:
        on_warning(summarise_refusals(refusals))
    return results


def summarise_refusals(refusals: Mapping[str, InputError]) -> InputError:
    names_by_reason: dict[str, list[str]] = {}
    for name, refusal in refusals.items():
        names_by_reason.setdefault(str(refusal), []).append(name)
    parts, not_shown = [], len(refusals)
    for reason, names in list(names_by_reason.items())[:_MAX_REASONS_SHOWN]:
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        parts.append(f"{names[0]}{others}: {reason}")
        not_shown -= len(names)
    if not_shown:
        parts.append(f"{not_shown} more")
    message = InputError("skipped " + ". Also ".join(parts))
    message.arguments = tuple(argument for refusal in refusals.values() for argument in refusal.arguments)
    return message
