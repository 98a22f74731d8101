"""Codes that turn n bits into a word that survives k deletions. Nothing here reads or writes a file."""

import operator
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module

from kdel.codes.base import MAX_BITS, Code, check_k
from kdel.errors import InputError


@dataclass(frozen=True)
class Scheme:
    number: int
    """Its name in a stream's header."""
    module: str
    class_name: str
    stream_k: int
    stream_frame: int
    """The defaults of a stream."""
    caveat: str = ""
    """Why it makes a poor stream, if it does."""

    def load(self) -> type[Code]:
        """Imported on first use, because most schemes bring in numpy."""
        found: type[Code] = getattr(import_module(f"kdel.codes.{self.module}"), self.class_name)
        return found


SCHEMES = {
    "ladder": Scheme(0, "ladder", "Ladder", stream_k=8, stream_frame=8192),
    "compact": Scheme(1, "compact", "Compact", stream_k=2, stream_frame=16, caveat="is meant for short words"),
    "vt": Scheme(2, "vt", "VarshamovTenengolts", stream_k=1, stream_frame=8192),
    "sima-bruck": Scheme(
        3, "sima_bruck", "SimaBruck", stream_k=2, stream_frame=32, caveat="is the paper's construction"
    ),
}

_AUTO_COMPACT_BITS = {2: 1024, 3: 128}


def auto_scheme(n: int, k: int, unit: str) -> str:
    """The shortest code that is fast at this size. Words do not name their scheme, so this never changes."""
    if unit == "bit" and k == 1:
        return "vt"
    if unit == "bit" and n <= _AUTO_COMPACT_BITS.get(k, 0):
        return "compact"
    return "ladder"


def find_scheme(name: str) -> Scheme:
    if name not in SCHEMES:
        raise InputError(f"unknown scheme {name!r}: choose from auto, {', '.join(SCHEMES)}")
    return SCHEMES[name]


@lru_cache(maxsize=64)
def build(n: int, k: int, scheme: str, unit: str) -> Code:
    """The code of that size, whether or not it can be run. Codes are cached, and their tables with them."""
    return find_scheme(scheme).load()(n, k, unit)


def code(n: int, k: int, scheme: str = "auto", unit: str = "bit") -> Code:
    """A code for n-bit messages that corrects any k deleted units ("bit", "base" or "byte").

    >>> from bitarray import bitarray
    >>> c = code(n=8, k=2)
    >>> word = c.encode(bitarray("10110010"))
    >>> c.decode(word[1:-1])
    bitarray('10110010')
    """
    n, k = operator.index(n), operator.index(k)
    check_k(k)
    scheme = auto_scheme(n, k, unit) if scheme == "auto" else scheme
    instead = "use the ladder scheme in a stream, which takes any length" if n > MAX_BITS else "use the ladder scheme"
    limit = find_scheme(scheme).load().max_bits(k)
    if not limit:
        raise InputError(f"{scheme} cannot run at k = {k}; {instead}")
    if n > limit:
        raise InputError(f"{scheme} takes words of at most {limit} bits at k = {k}; {instead}")
    return build(n, k, scheme, unit)
