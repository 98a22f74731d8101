"""Bases, primers, and the limits that a strand must meet to be made and read well."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Bytes, Flags
from kdel.errors import InputError

MIN_LENGTH, MAX_LENGTH = 80, 500
PRIMER_LENGTHS = range(12, 101)
UNKNOWN = 4
"""The number of a base that the sequencer could not call, or that a read does not reach."""
_NUMBERS = bytes.maketrans(b"ACGTN", bytes(range(5)))
_LETTERS = bytes.maketrans(bytes(range(5)), b"ACGTN")
_COMPLEMENTS = bytes.maketrans(bytes(range(4)), bytes([3, 2, 1, 0]))


def numbers(letters: str) -> bytes:
    return letters.encode().translate(_NUMBERS)


def letters(bases: bytes) -> str:
    return bases.translate(_LETTERS).decode()


def reverse_complement(bases: bytes) -> bytes:
    """
    >>> letters(reverse_complement(numbers("AACG")))
    'CGTT'
    """
    return bases[::-1].translate(_COMPLEMENTS)


class Primers(NamedTuple):
    """What a strand begins and ends with."""

    front: bytes = b""
    back: bytes = b""

    @classmethod
    def of(cls, text: str | None) -> "Primers":
        """From FWD,REV. Both are written as they are ordered, so a strand ends with the reverse complement of REV."""
        if text is None:
            return cls()
        pair = ["".join(primer.split()).upper() for primer in text.split(",")]
        if len(pair) != 2 or any(primer.strip("ACGT") or len(primer) not in PRIMER_LENGTHS for primer in pair):
            raise InputError.naming(
                "`primers` are two of 12 to 100 bases, each of A, C, G and T, with a comma between them"
            )
        return cls(numbers(pair[0]), reverse_complement(numbers(pair[1])))

    def __str__(self) -> str:
        return f"{letters(self.front)},{letters(reverse_complement(self.back))}"

    def dimers(self) -> Iterator[str]:
        """Warnings about primers that can bind each other or themselves, and so be amplified in the pool's place.

        That takes 8 bases that pair up anywhere, or 5 at the 3' end, from which a polymerase would go on.
        """
        ordered = {"FWD": self.front, "REV": reverse_complement(self.back)}
        for (name, primer), (other_name, other) in combinations_with_replacement(ordered.items(), 2):
            pieces = [primer[at : at + 8] for at in range(len(primer) - 7)] + [primer[-5:]] * bool(primer)
            pairing = [piece for piece in pieces if reverse_complement(piece) in other]
            pairing += [other[-5:]] if other and reverse_complement(other[-5:]) in primer else []
            if pairing:
                partner = "itself" if name == other_name else other_name
                yield f"the primer {name} can bind {partner}, by {letters(pairing[0])}"

    def around(self, bodies: Bytes) -> Bytes:
        front, back = (np.tile(np.frombuffer(primer, np.uint8), (len(bodies), 1)) for primer in self)
        return np.hstack([front, bodies, back])


@dataclass(frozen=True)
class Limits:
    length: int = 150
    """The bases of a strand without its primers."""
    max_run: int = 4
    gc: tuple[float, ...] = (40, 60)
    """In percent. It holds with the primers and without."""
    primers: Primers = Primers()  # noqa: RUF009
    avoid: tuple[bytes, ...] = ()
    """Motifs that no strand may hold, in either direction."""

    def __post_init__(self) -> None:
        if not MIN_LENGTH <= self.length <= MAX_LENGTH:
            raise InputError.naming(f"`length` is from {MIN_LENGTH} to {MAX_LENGTH} bases, not {self.length}")
        if len(self.gc) != 2 or not 0 <= self.gc[0] <= self.gc[1] <= 100:
            raise InputError.naming("`gc` is a lower and an upper percentage, such as 40,60")
        if self.max_run < 1:
            raise InputError.naming(f"`max_run` is at least 1, not {self.max_run}")
        for motif in self.motifs:
            if any(motif in primer for primer in self.primers):
                raise InputError.naming(f"a primer holds {letters(motif)}, so no strand can meet `avoid`")
        if any(bytes([base]) * (self.max_run + 1) in primer for primer in self.primers for base in range(4)):
            raise InputError.naming(f"a primer has a run of more than {self.max_run}, so no strand can meet `max_run`")

    @property
    def motifs(self) -> list[bytes]:
        return sorted({*self.avoid, *map(reverse_complement, self.avoid)})

    def are_met(self, bodies: Bytes) -> Flags:
        """For each row of `length` bases."""
        strands = self.primers.around(bodies)
        in_run = repeats = strands[:, 1:] == strands[:, :-1]
        for step in range(1, min(self.max_run, strands.shape[1])):
            in_run = in_run[:, :-1] & repeats[:, step:]
        met = np.asarray(~in_run.any(axis=1))
        for rows in (bodies, strands):
            percent = 100 * ((rows == 1) | (rows == 2)).sum(axis=1) / rows.shape[1]
            met &= (self.gc[0] <= percent) & (percent <= self.gc[1])
        for motif in (motif for motif in self.motifs if len(motif) <= strands.shape[1]):
            places = strands.shape[1] - len(motif) + 1
            is_here = np.logical_and.reduce([strands[:, at : at + places] == base for at, base in enumerate(motif)])
            met &= ~is_here.any(axis=1)
        return met


def motifs_of(texts: Iterable[str]) -> tuple[bytes, ...]:
    motifs = [text.strip().upper() for text in texts]
    if any(not motif or motif.strip("ACGT") for motif in motifs):
        raise InputError.naming("`avoid` takes motifs of A, C, G and T, such as GAATTC,GGATCC")
    return tuple(map(numbers, motifs))
