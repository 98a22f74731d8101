"""Bases, primers, and the limits that a strand must meet to be synthesised and sequenced reliably.

A strand of DNA is a sequence of bases: A, C, G and T. It is synthesised (made) to store data, and sequenced (read) to
get the data back. The reverse complement of a sequence is the sequence reversed, with A and T exchanged, and C and G
exchanged. A piece of DNA binds (sticks) to its reverse complement.

A pool is the set of strands that stores one file. A laboratory copies a pool with two short pieces of DNA called
primers: each binds to a strand's end and is then extended into a copy. For that, all the strands begin with the same
forward primer (FWD), and end with the reverse complement of the same reverse primer (REV). A strand's body is the part
between these two.

The limits concern runs, GC content and motifs. A run is a stretch of identical bases. The GC content is the percentage
of bases that are G or C. A motif is a short sequence that the user forbids.

A sequence is stored with one base per byte, as the numbers 0 to 4 for A, C, G, T and N.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Bytes, Flags
from kdel.errors import InputError

MIN_LENGTH, MAX_LENGTH = 80, 500
"""The shortest and the longest allowed strand, in bases, not counting the primers."""
PRIMER_LENGTHS = range(12, 101)
"""The allowed lengths of a primer, in bases."""
UNKNOWN = 4
"""The number for N: a base that could not be identified when a strand was read, or that was not read at all."""
_NUMBERS = bytes.maketrans(b"ACGTN", bytes(range(5)))
_LETTERS = bytes.maketrans(bytes(range(5)), b"ACGTN")
_COMPLEMENTS = bytes.maketrans(bytes(range(4)), bytes([3, 2, 1, 0]))


def numbers(letters: str) -> bytes:
    """Converts a string of the letters A, C, G, T and N to the numbers 0 to 4."""
    return letters.encode().translate(_NUMBERS)


def letters(bases: bytes) -> str:
    """Converts the numbers 0 to 4 to a string of the letters A, C, G, T and N."""
    return bases.translate(_LETTERS).decode()


def reverse_complement(bases: bytes) -> bytes:
    """Returns the reverse complement of a sequence of numbers. N stays N.

    >>> letters(reverse_complement(numbers("AACG")))
    'CGTT'
    """
    return bases[::-1].translate(_COMPLEMENTS)


class Primers(NamedTuple):
    """The two primer sequences as they appear in a strand. Both are empty for a pool without primers."""

    front: bytes = b""
    """The forward primer, with which a strand begins."""
    back: bytes = b""
    """The reverse complement of the reverse primer, with which a strand ends."""

    @classmethod
    def of(cls, text: str | None) -> "Primers":
        """Parses `text` of the form "FWD,REV". None gives empty primers.

        FWD becomes `front` as it is, and the reverse complement of REV becomes `back`. Case and white space are
        ignored. Raises InputError unless each primer has 12 to 100 bases of A, C, G and T.
        """
        if text is None:
            return cls()
        pair = ["".join(primer.split()).upper() for primer in text.split(",")]
        if len(pair) != 2 or any(primer.strip("ACGT") or len(primer) not in PRIMER_LENGTHS for primer in pair):
            raise InputError.naming(
                "`primers` must be two sequences separated by a comma, each of 12 to 100 bases (A, C, G and T)"
            )
        return cls(numbers(pair[0]), reverse_complement(numbers(pair[1])))

    def __str__(self) -> str:
        return f"{letters(self.front)},{letters(reverse_complement(self.back))}"

    def dimers(self) -> Iterator[str]:
        """Yields a warning for each pair of primers that may bind to each other, which is called a primer dimer.

        The laboratory could then end up copying the dimer instead of the pool. The pairs are FWD with FWD, FWD with
        REV, and REV with REV. A pair is reported if one primer contains the reverse complement of any 8 consecutive
        bases of the other. It is also reported if one contains the reverse complement of the other's last 5 bases,
        because copying starts from that end of a primer.
        """
        primers = {"FWD": self.front, "REV": reverse_complement(self.back)}
        for (name, primer), (other_name, other) in combinations_with_replacement(primers.items(), 2):
            if not (primer and other):
                continue
            sites = [*(primer[at : at + 8] for at in range(len(primer) - 7)), primer[-5:]]
            binding = [site for site in sites if reverse_complement(site) in other]
            if reverse_complement(other[-5:]) in primer:
                binding.append(other[-5:])
            if binding:
                partner = "itself" if name == other_name else other_name
                yield f"the primer {name} can bind {partner} at {letters(binding[0])}, and may form a primer dimer"

    def around(self, bodies: Bytes) -> Bytes:
        """Returns the complete strands: each row of `bodies` with the primer sequences added at its two ends."""
        front, back = (np.tile(np.frombuffer(primer, np.uint8), (len(bodies), 1)) for primer in self)
        return np.hstack([front, bodies, back])


@dataclass(frozen=True)
class Limits:
    """The length, the primers and the sequence constraints that apply to every strand of a pool."""

    length: int = 150
    """The length of a strand in bases, not counting its primers."""
    max_run: int = 4
    """The largest number of identical bases that a strand may have in a row."""
    gc: tuple[float, ...] = (40, 60)
    """The lowest and the highest allowed percentage of bases that are G or C, both inclusive. The body alone must be in
    this range, and so must the whole strand with its primers."""
    primers: Primers = Primers()  # noqa: RUF009
    avoid: tuple[bytes, ...] = ()
    """The motifs that no strand may contain, either as given or as their reverse complements."""

    def __post_init__(self) -> None:
        if not MIN_LENGTH <= self.length <= MAX_LENGTH:
            raise InputError.naming(f"`length` must be from {MIN_LENGTH} to {MAX_LENGTH} bases, not {self.length}")
        if len(self.gc) != 2 or not 0 <= self.gc[0] <= self.gc[1] <= 100:
            raise InputError.naming("`gc` must be a lower and an upper percentage, such as 40,60")
        if self.max_run < 1:
            raise InputError.naming(f"`max_run` must be at least 1, not {self.max_run}")
        for motif in self.motifs:
            if any(motif in primer for primer in self.primers):
                raise InputError.naming(f"a primer contains {letters(motif)}, so no strand can satisfy `avoid`")
        if any(bytes([base]) * (self.max_run + 1) in primer for primer in self.primers for base in range(4)):
            raise InputError.naming(
                f"a primer has a run of more than {self.max_run} identical bases, so no strand can satisfy `max_run`"
            )

    @property
    def motifs(self) -> list[bytes]:
        """Returns the motifs in `avoid` together with their reverse complements."""
        return sorted({*self.avoid, *map(reverse_complement, self.avoid)})

    def are_met(self, bodies: Bytes) -> Flags:
        """Returns for each row of `bodies` whether its strand meets the limits on runs, GC content and motifs.

        The primers are added to each body first, so a run or a motif that extends into a primer counts too.
        """
        strands = self.primers.around(bodies)
        starts_long_run = repeats = strands[:, 1:] == strands[:, :-1]
        for step in range(1, min(self.max_run, strands.shape[1])):
            starts_long_run = starts_long_run[:, :-1] & repeats[:, step:]
        met = np.asarray(~starts_long_run.any(axis=1))
        for rows in (bodies, strands):
            gc_percent = 100 * ((rows == 1) | (rows == 2)).sum(axis=1) / rows.shape[1]
            met &= (self.gc[0] <= gc_percent) & (gc_percent <= self.gc[1])
        for motif in (motif for motif in self.motifs if len(motif) <= strands.shape[1]):
            positions = strands.shape[1] - len(motif) + 1
            matches = np.logical_and.reduce([strands[:, at : at + positions] == base for at, base in enumerate(motif)])
            met &= ~matches.any(axis=1)
        return met


def parse_motifs(texts: Iterable[str]) -> tuple[bytes, ...]:
    """Converts each of the motifs in `texts`, such as "GAATTC", to numbers, for use as `Limits.avoid`.

    Case and surrounding white space are ignored. Raises InputError if a motif is empty, or has a character other than
    A, C, G and T.
    """
    motifs = [text.strip().upper() for text in texts]
    if any(not motif or motif.strip("ACGT") for motif in motifs):
        raise InputError.naming("`avoid` takes motifs of A, C, G and T, such as GAATTC,GGATCC")
    return tuple(map(numbers, motifs))
