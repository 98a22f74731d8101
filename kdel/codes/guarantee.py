"""Codes that undo any 0 to k deletions of whole units.

For `bisect` that holds but for a chance over its hash, and `guess-check` refuses some words. Neither is then wrong.
"""

from abc import abstractmethod
from typing import ClassVar

from kdel.codes.base import Code
from kdel.errors import DecodeError, InputError

MAX_K = 64
MAX_BITS = 1 << 20


class DeletionCode(Code):
    """`decode` gives the message of the one codeword within k edits, so `_decode` only meets lengths within k.

    Making one is cheap at any size and fails only where the scheme has no such code. `kdel.code` also
    refuses the sizes that are too large to run.
    """

    units: ClassVar[tuple[str, ...]] = ("bit",)
    """What the scheme can be made to correct."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_k(self.k)
        if self.unit not in self.units:
            raise InputError(f"{self.scheme} corrects lost bits only; for {self.unit}s use the ladder scheme")

    @classmethod
    @abstractmethod
    def max_bits(cls, k: int) -> int:
        """The longest message that runs in reasonable time; 0 if there is none."""

    def _check_length(self, units: int) -> None:
        sent = self.length // self.unit_bits
        if abs(units - sent) > self.k:
            raise DecodeError(
                f"{units} {self.unit}s is {abs(units - sent)} {'more' if units > sent else 'fewer'} than the "
                f"{sent} of a {self.scheme} codeword for n = {self.n}, and k is {self.k}"
            )

    def _refusal(self) -> str:
        if self.scheme in ("sima-bruck", "bisect", "helberg"):
            return f"found no {self.scheme} codeword within k = {self.k} deletions; it corrects no insertions or flips"
        return f"found no {self.scheme} codeword within k = {self.k} edits"


def check_k(k: int) -> None:
    if not 1 <= k <= MAX_K:
        raise InputError(f"k must be from 1 to {MAX_K}, not {k}")
