"""The error-correcting codes, which turn an n-bit message into a codeword that survives k deletions.

A *scheme* is the name of a family of codes, such as "ladder". A *unit* is what the channel deletes: a bit, a DNA base
or a byte. A *code* is a scheme with a fixed n, k and unit. This module finds the class of a scheme and builds its
codes.

A code handles one message at a time, in memory. A *stream*, which carries data of any length as a series of codewords,
is the job of `kdel.stream`.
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

Some of these modules are slow to import, so `find_scheme` imports each only when its scheme is first used.
"""
CLASSICS = {
    "helberg": "kdel.codes.classics:Helberg",
    "guess-check": "kdel.codes.classics:GuessAndCheck",
}
"""Further schemes, each with the location of its class as MODULE:CLASS.

They are published codes that are included for comparison with the main schemes, and streams cannot use them.
Tenengolts's code needs no entry, because it is what the scheme "vt" means for bases and bytes.
"""

BASELINES = {"repetition": Repetition, "none": Uncoded}
"""The trivial codes that any real code should beat, by scheme name."""

_AUTO_COMPACT_BITS = {2: 1024, 3: 128}
"""For k = 2 and 3, the longest message, in bits, for which `auto_scheme` chooses the compact code."""


def auto_scheme(n: int, k: int, unit: str) -> str:
    """Returns the scheme that "auto" stands for at this message length, k and unit.

    If the unit is the bit, that is "vt" for k = 1, and "compact" for k = 2 with n up to 1024 and for k = 3 with n up to
    128. In every other case it is "ladder". The aim is the least redundancy among the codes that are proved correct and
    are quick enough. A codeword does not record its scheme, so changing this choice would make stored codewords
    undecodable.
    """
    if unit == "bit" and k == 1:
        return "vt"
    if unit == "bit" and n <= _AUTO_COMPACT_BITS.get(k, 0):
        return "compact"
    return "ladder"


def usual_schemes(unit: str) -> tuple[str, ...]:
    """Returns the schemes whose redundancy `kdel report` compares by default for this unit.

    For bits these are all of SCHEMES, and for bases and bytes only "ladder".
    """
    return tuple(SCHEMES) if unit == "bit" else ("ladder",)


def find_scheme(name: str, unit: str = "bit") -> type[DeletionCode]:
    """Imports and returns the class of the scheme `name`. Raises InputError if it is not in SCHEMES or CLASSICS.

    `unit` matters only for "vt", which has one class for bits and another for bases and bytes.
    """
    locations = SCHEMES | CLASSICS | ({} if unit == "bit" else {"vt": "kdel.codes.vt:Tenengolts"})
    if name not in locations:
        raise InputError(f"unknown scheme {name!r}: choose from auto, {', '.join(locations)}")
    module, _, class_name = locations[name].partition(":")
    found: type[DeletionCode] = getattr(import_module(module), class_name)
    return found


@lru_cache(maxsize=64)
def build(n: int, k: int, scheme: str, unit: str) -> DeletionCode:
    """Returns the code with these parameters, without checking that it can encode and decode in reasonable time.

    This lets a caller report the codeword length of a code that is too large to run. `scheme` must be in SCHEMES or
    CLASSICS.

    The 64 most recently used codes are cached, so that callers share the tables that a code computes on first use.
    """
    return find_scheme(scheme, unit)(n, k, unit)


def code(n: int, k: int, scheme: Scheme = "auto", unit: Unit = "bit") -> DeletionCode:
    """Returns a code for n-bit messages that corrects up to k deleted units ("bit", "base" or "byte").

    The scheme "auto" picks a code that is proved to correct every such pattern of deletions. The schemes "bisect" and
    "guess-check" can fail on some patterns, and then raise a DecodeError. This function raises InputError if the scheme
    does not support this n, k or unit.

    >>> from bitarray import bitarray
    >>> c = code(n=8, k=2)
    >>> word = c.encode(bitarray("10110010"))
    >>> c.decode(word[1:-1])
    bitarray('10110010')
    """
    return _runnable_code(whole("n", n), whole("k", k), text("scheme", scheme), text("unit", unit))


def _runnable_code(n: int, k: int, scheme: str, unit: str) -> DeletionCode:
    """Returns the code with these parameters, for "auto" or a scheme in SCHEMES or CLASSICS.

    Raises InputError if the parameters are invalid, or if n exceeds the scheme's `max_bits(k)`, the longest message
    that it handles in reasonable time.
    """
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
    """Returns a code as the function `code` does, but also accepts the BASELINES and codes that the user has written.

    So `scheme` may also be a key of BASELINES, a subclass of Code, or the name of a user's class in the form
    FILE.py:CLASS or MODULE:CLASS. The scheme "soft", which works only in streams and simulations, raises InputError.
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
    """Returns the name to show for the code `chosen` in a table of results. `scheme` is what the user asked for.

    The name is normally `scheme` itself. It is the attribute `chosen.scheme` in two cases: if `scheme` is a class, and
    if `scheme` has the form FILE.py:CLASS or MODULE:CLASS and that class sets the attribute to something other than its
    class name.
    """
    has_own_name = ":" in str(scheme) and chosen.scheme.partition("(")[0] != type(chosen).__name__
    return str(scheme) if isinstance(scheme, str) and not has_own_name else chosen.scheme
