"""What a stream's header says: the scheme, the strength and the sizes, each within its limits."""

import operator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

from kdel import native
from kdel.codes import find_scheme
from kdel.codes.guarantee import MAX_BITS, check_k
from kdel.errors import DecodeError, InputError, count
from kdel.stream import MAX_FRAME
from kdel.stream.format1.schemes import CARRIED

VERSION = 1
SETTINGS_BYTES, BEACON_BYTES = 6, 26
TRAILER_BYTES = 24
"""What a frame carries beside its data: its place, the link and the tag."""

_UNITS = ("bit", "byte")
"""In the order of their numbers in a header."""


@dataclass(frozen=True)
class Settings:
    version: ClassVar[int] = VERSION
    noun: ClassVar[str] = "frame"
    live: ClassVar[bool] = False

    scheme: str
    k: int
    unit: str
    frame: int
    """Bytes of data in a full frame."""
    parity: int
    """Parity frames for each 100 frames of data."""

    def __post_init__(self) -> None:
        if self.unit not in _UNITS:
            raise InputError(f"a stream's unit is bit or byte, not {self.unit!r}; bases are for words")
        if not 0 <= self.parity <= 100:
            raise InputError(f"parity is a percentage from 0 to 100, not {self.parity}")
        if not 1 <= self.frame <= MAX_FRAME:
            raise InputError(f"a frame holds 1 to {MAX_FRAME} bytes (128K), not {self.frame}")
        if self.frame > (largest := largest_frame(self.scheme, self.k)):
            raise InputError(
                f"{self.scheme} takes frames of at most {largest} bytes at k = {self.k}; use the ladder scheme"
            )
        find_scheme(self.scheme)(8 * (self.frame + TRAILER_BYTES), self.k, self.unit)

    def __hash__(self) -> int:
        return hash(self.packed)

    @cached_property
    def packed(self) -> bytes:
        shape = CARRIED[self.scheme].number << 20 | _UNITS.index(self.unit) << 17 | (self.frame - 1)
        return bytes([VERSION, self.k, self.parity]) + shape.to_bytes(3, "big")

    @property
    def promise(self) -> str:
        chance = ", but for a chance of 2^-32 a frame and a cap on the search" if self.scheme == "bisect" else ""
        return f"k = {self.k} {self.unit}s in each frame of {count(self.frame, 'byte')}{chance}"

    @property
    def caveat(self) -> str:
        """Why the scheme makes a poor stream, if it does."""
        return CARRIED[self.scheme].caveat

    @property
    def is_systematic(self) -> bool:
        return CARRIED[self.scheme].is_systematic

    @property
    def threads(self) -> bool:
        """Whether threads speed the stream up: only the kernel works without the GIL."""
        return self.scheme == "ladder" and native.COMPILED

    @property
    def batch(self) -> int:
        """Frames to work on at once: enough to spread the cost of a call, few enough to stay in cache."""
        return max(1, min(256, (1 << 19) // self.frame)) if self.threads else 2


@lru_cache(maxsize=64)
def unpack_settings(packed: bytes) -> Settings:
    """The settings of a beacon that passed its checksum."""
    if packed[0] != VERSION:
        raise DecodeError(
            f"this stream has format version {packed[0]}, and this kdel reads versions 1 and 2; install a later kdel"
        )
    shape = int.from_bytes(packed[3:], "big")
    names = {scheme.number: name for name, scheme in CARRIED.items()}
    scheme, unit, frame = shape >> 20, (shape >> 17) & 7, shape % MAX_FRAME + 1
    if scheme not in names or unit >= len(_UNITS):
        raise DecodeError("this stream uses a scheme or unit that this kdel does not know; install a later kdel")
    try:
        return Settings(names[scheme], packed[1], _UNITS[unit], frame, packed[2])
    except InputError as error:
        raise DecodeError(f"the stream's header asks for the impossible: {error}") from error


def choose_settings(
    scheme: str = "auto", k: int | None = None, unit: str = "bit", frame: int | None = None, parity: int = 0
) -> Settings:
    """Settings with the scheme's defaults for what was left open."""
    scheme = "ladder" if scheme == "auto" else scheme
    find_scheme(scheme)
    defaults = CARRIED[scheme]
    k = defaults.k if k is None else operator.index(k)
    frame = min(defaults.frame, largest_frame(scheme, k)) if frame is None else operator.index(frame)
    return Settings(scheme, k, unit, frame, operator.index(parity))


def largest_frame(scheme: str, k: int) -> int:
    check_k(k)
    bits = find_scheme(scheme).max_bits(k)
    largest = MAX_FRAME if bits == MAX_BITS else bits // 8 - TRAILER_BYTES
    if largest < 1:
        raise InputError(f"{scheme} cannot carry a stream at k = {k}; use the ladder scheme")
    return largest
