"""Codes that turn n bits into a word that survives k deletions. Nothing here reads or writes a file."""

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
"""The codes that are made for any k deletions, and where each class is. Most load numpy, so they load on first use."""
CLASSICS = {
    "helberg": "kdel.codes.classics:Helberg",
    "guess-check": "kdel.codes.classics:GuessAndCheck",
}
"""Published codes to compare with, which make bare words only. The third is `vt` over bases or bytes."""

BASELINES = {"repetition": Repetition, "none": Uncoded}

_AUTO_COMPACT_BITS = {2: 1024, 3: 128}


def auto_scheme(n: int, k: int, unit: str) -> str:
    """Returns the shortest proved code that takes at most a second or two for a word of this size.

    Bare words do not name their scheme, so this choice never changes.
    """
    if unit == "bit" and k == 1:
        return "vt"
    if unit == "bit" and n <= _AUTO_COMPACT_BITS.get(k, 0):
        return "compact"
    return "ladder"


def usual_schemes(unit: str) -> tuple[str, ...]:
    return tuple(SCHEMES) if unit == "bit" else ("ladder",)


def find_scheme(name: str, unit: str = "bit") -> type[DeletionCode]:
    places = SCHEMES | CLASSICS | ({} if unit == "bit" else {"vt": "kdel.codes.vt:Tenengolts"})
    if name not in places:
        raise InputError(f"unknown scheme {name!r}: choose from auto, {', '.join(places)}")
    module, _, class_name = places[name].partition(":")
    found: type[DeletionCode] = getattr(import_module(module), class_name)
    return found


@lru_cache(maxsize=64)
def build(n: int, k: int, scheme: str, unit: str) -> DeletionCode:
    """The code of that size, whether or not it can be run. Codes are cached, and their tables with them."""
    return find_scheme(scheme, unit)(n, k, unit)


def code(n: int, k: int, scheme: Scheme = "auto", unit: Unit = "bit") -> DeletionCode:
    """A code for n-bit messages that corrects any k deleted units ("bit", "base" or "byte").

    >>> from bitarray import bitarray
    >>> c = code(n=8, k=2)
    >>> word = c.encode(bitarray("10110010"))
    >>> c.decode(word[1:-1])
    bitarray('10110010')
    """
    return _runnable(whole("n", n), whole("k", k), text("scheme", scheme), text("unit", unit))


def _runnable(n: int, k: int, scheme: str, unit: str) -> DeletionCode:
    check_k(k)
    scheme = auto_scheme(n, k, unit) if scheme == "auto" else scheme
    instead = "use the ladder scheme"
    if n > MAX_BITS:
        instead += " on shorter words" if unit == "base" else " in a stream, which takes any length"
    limit = find_scheme(scheme).max_bits(k)
    if not limit:
        raise InputError(f"{scheme} cannot run at k = {k}; {instead}")
    if n > limit:
        raise InputError(f"{scheme} takes words of at most {limit} bits at k = {k}; {instead}")
    return build(n, k, scheme, unit)


def any_code(n: int, k: int, scheme: str | type[Code], unit: str) -> Code:
    """Also one with no guarantee: a baseline, a subclass of Code, or FILE.py:CLASS or MODULE:CLASS."""
    if not isinstance(scheme, str):
        return _made(scheme, n, k, unit)
    if ":" in scheme:
        from kdel.codes.own import own_code

        return own_code(scheme, n, k, unit)
    if scheme == "soft":
        raise InputError(
            "the soft ladder is built for a link's rates, so it has streams and simulations, but no bare words"
        )
    return _made(BASELINES[scheme], n, k, unit) if scheme in BASELINES else _runnable(n, k, scheme, unit)


@lru_cache(maxsize=64)
def _made(kind: type[Code], n: int, k: int, unit: str) -> Code:
    return kind(n, k, unit)


def name_in_rows(scheme: str | type[Code], chosen: Code) -> str:
    """Returns the scheme as the user gave it, unless it is a class, or a code of the user's that names itself."""
    names_itself = ":" in str(scheme) and chosen.scheme.partition("(")[0] != type(chosen).__name__
    return str(scheme) if isinstance(scheme, str) and not names_itself else chosen.scheme
