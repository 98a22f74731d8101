"""The error-correcting codes, which turn an n-bit message into a codeword that survives k deletions.

A *scheme* is the name of a family of codes, such as "ladder". A *unit* is what the channel deletes: a bit, a DNA base
or a byte. This module finds the class of a scheme and builds its code for a given n, k and unit. The codes work in
memory; streams and files are handled by other packages.
"""

from functools import lru_cache
from importlib import import_module

from kdel.arguments import Scheme, Unit, text, whole
from kdel.codes.base import MAX_BITS, Code, DeletionCode, Repetition, Uncoded, check_k
from kdel.errors import InputError

SCHEMES = {
    "ladder": "kdel.codes.ladder:Ladder",
    "compact": "kdel.codes.compact:Compact",
    "vt": "kdel.codes.vt:VarshamovTenengolts",
    "sima-bruck": "kdel.codes.sima_bruck:SimaBruck",
    "bisect": "kdel.codes.bisect:Bisect",
}
"""The main schemes, each with the location of its class as MODULE:CLASS.

Most of these modules import numpy, which is slow, so each is imported on first use.
"""
CLASSICS = {
    "helberg": "kdel.codes.classics:Helberg",
    "guess-check": "kdel.codes.classics:GuessAndCheck",
}
"""Published codes that are included for comparison. They encode single codewords, but not streams.

A third such code, that of Tenengolts, is selected by the scheme `vt` with the unit base or byte.
"""

BASELINES = {"repetition": Repetition, "none": Uncoded}
"""The trivial codes that any real code should beat, by scheme name."""

_AUTO_COMPACT_BITS = {2: 1024, 3: 128}
"""For each k, the longest message, in bits, for which the scheme auto chooses the compact code."""


def auto_scheme(n: int, k: int, unit: str) -> str:
    """Returns the scheme that "auto" stands for at this message length, k and unit.

    It is the code with the least redundancy among those that have a proved guarantee and take at most a second or two
    for one codeword. A codeword does not record its scheme, so changing this choice would make stored codewords
    undecodable.
    """
    if unit == "bit" and k == 1:
        return "vt"
    if unit == "bit" and n <= _AUTO_COMPACT_BITS.get(k, 0):
        return "compact"
    return "ladder"


def usual_schemes(unit: str) -> tuple[str, ...]:
    """Returns the schemes that are compared by default: all main schemes for bits, and the ladder for other units."""
    return tuple(SCHEMES) if unit == "bit" else ("ladder",)


def find_scheme(name: str, unit: str = "bit") -> type[DeletionCode]:
    """Imports and returns the class of the scheme `name` for this unit. Raises InputError if the name is unknown."""
    locations = SCHEMES | CLASSICS | ({} if unit == "bit" else {"vt": "kdel.codes.vt:Tenengolts"})
    if name not in locations:
        raise InputError(f"unknown scheme {name!r}: choose from auto, {', '.join(locations)}")
    module, _, class_name = locations[name].partition(":")
    found: type[DeletionCode] = getattr(import_module(module), class_name)
    return found


@lru_cache(maxsize=64)
def build(n: int, k: int, scheme: str, unit: str) -> DeletionCode:
    """Returns the code with these parameters, even if it is too large to run, so that its length can be reported.

    Codes are cached, so the tables that a code computes on first use are shared by all its users.
    """
    return find_scheme(scheme, unit)(n, k, unit)


def code(n: int, k: int, scheme: Scheme = "auto", unit: Unit = "bit") -> DeletionCode:
    """Returns a code for n-bit messages that corrects any k deleted units ("bit", "base" or "byte").

    >>> from bitarray import bitarray
    >>> c = code(n=8, k=2)
    >>> word = c.encode(bitarray("10110010"))
    >>> c.decode(word[1:-1])
    bitarray('10110010')
    """
    return _runnable_code(whole("n", n), whole("k", k), text("scheme", scheme), text("unit", unit))


def _runnable_code(n: int, k: int, scheme: str, unit: str) -> DeletionCode:
    """Returns the built-in code with these parameters, or raises InputError if the scheme cannot run at this size."""
    check_k(k)
    scheme = auto_scheme(n, k, unit) if scheme == "auto" else scheme
    instead = "use the ladder scheme"
    if n > MAX_BITS:
        instead += " on shorter messages" if unit == "base" else " in a stream, which takes any length"
    limit = find_scheme(scheme).max_bits(k)
    if not limit:
        raise InputError(f"{scheme} cannot run at k = {k}; {instead}")
    if n > limit:
        raise InputError(f"{scheme} takes messages of at most {limit} bits at k = {k}; {instead}")
    return build(n, k, scheme, unit)


def any_code(n: int, k: int, scheme: str | type[Code], unit: str) -> Code:
    """Returns a code like `code` does, but also accepts the schemes that carry no guarantee from kdel.

    So `scheme` may also be the name of a baseline, a subclass of Code, or the name of a user's class in the form
    FILE.py:CLASS or MODULE:CLASS.
    """
    if not isinstance(scheme, str):
        return _cached_instance(scheme, n, k, unit)
    if ":" in scheme:
        from kdel.codes.own import own_code

        return own_code(scheme, n, k, unit)
    if scheme == "soft":
        raise InputError(
            "the soft scheme is designed for a link's error rates, so it works in streams and simulations, "
            "but not on single codewords"
        )
    return (
        _cached_instance(BASELINES[scheme], n, k, unit) if scheme in BASELINES else _runnable_code(n, k, scheme, unit)
    )


@lru_cache(maxsize=64)
def _cached_instance(kind: type[Code], n: int, k: int, unit: str) -> Code:
    return kind(n, k, unit)


def name_in_rows(scheme: str | type[Code], chosen: Code) -> str:
    """Returns the name under which the code `chosen` appears in result rows, given the `scheme` that selected it.

    That is normally `scheme` as the user typed it. It is `chosen.scheme` if the user passed a class, or named a class
    of their own that sets its `scheme` attribute.
    """
    has_own_name = ":" in str(scheme) and chosen.scheme.partition("(")[0] != type(chosen).__name__
    return str(scheme) if isinstance(scheme, str) and not has_own_name else chosen.scheme
