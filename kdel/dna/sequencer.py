"""A model of synthesis and sequencing. The encoder designs for it, and `dna sequence` runs it."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import add
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.design import edited
from kdel.codes.soft.drift import Bytes, Ints
from kdel.dna.chemistry import numbers, reverse_complement
from kdel.errors import InputError
from kdel.rates import Rates

MAX_ERRORS, MAX_READS = 0.2, 1000
_DELETE, _INSERT, _SUBSTITUTE = 1, 2, 3
_SAME_KIND = 0.6
"""The chance that an edit which follows another is of its kind."""
_BATCH = 1 << 13
_AMPLIFICATION_SHAPE = 8.0
"""PCR favours some strands. Their factors have a gamma distribution of this shape."""

Script = list[tuple[int, int, int]]
"""The edits of one real read: position, kind and base."""


class Synthesis(NamedTuple):
    """What is wrong with a pool before it is read."""

    rates: Rates
    """The edits in each molecule, from its making and the first amplification. All its reads share them."""
    spread: float
    """The sigma of the log-normal distribution of the strands' abundance."""


SYNTHESES = {
    "deposition": Synthesis(Rates(0.0006, 0.0001, 0.0005), spread=0.3),
    "electrochemical": Synthesis(Rates(0.0156, 0.001, 0.003), spread=1.0),
    "photolithographic": Synthesis(Rates(0.068, 0.014, 0.021), spread=0.44),
}
"""After Gimpel and others' measurements of such pools. See docs/dna.md."""


@dataclass(frozen=True)
class Sequencer:
    rates: Rates
    reads: float = 3
    """The reads of each strand: the mean of a Poisson distribution, or with `even` their exact number."""
    even: bool = False
    dropout: float = 0
    """The share of the strands that are lost whatever the reads."""
    follow: float = 0
    """The chance that an edit draws another after it."""
    quality_shape: float = 0
    """Each read has a factor on the rates from a gamma distribution of this shape; 0 if all reads are alike."""
    coverage_shape: float = 0
    """The same for a strand's own factor on the reads. Only the encoder's design reckons with it."""
    synthesis: Synthesis | None = None
    """Without one, all strands are made perfectly and in plenty."""
    copies: float = 50
    """With a synthesis, the mean number of molecules of each strand that are kept, and from which the reads come."""
    read_length: int | None = None
    """If it is given, each read is a pair of that length, from the two ends of a molecule."""

    @property
    def errors(self) -> Rates:
        """The rates of all edits in a read, its molecule's included."""
        return Rates(*map(add, self.rates, self.synthesis.rates if self.synthesis else Rates()))

    def __post_init__(self) -> None:
        if not (min(self.rates) >= 0 and sum(self.errors) <= MAX_ERRORS + 1e-9):
            raise InputError(
                f"a pool takes up to {MAX_ERRORS:.0%} of errors in all, not {100 * sum(self.errors):.12g}%"
            )
        if not (0 < self.reads <= MAX_READS and 0 <= self.dropout < 1) or (self.even and self.reads % 1):
            raise InputError.naming(
                f"`reads` is above 0 and up to {MAX_READS}, and whole with `even`; `dropout` is below 1"
            )
        if not 0 < self.copies <= 1e9 or (self.read_length is not None and self.read_length < 1):
            raise InputError.naming("`copies` is above 0 and up to 1e9, and `read_length` is at least 1")

    def __str__(self) -> str:
        reads = (
            f"{'exactly' if self.even else 'a mean of'} {self.reads:.3g} read{'' if self.reads == 1 else 's'} a strand"
        )
        lost = f", and {100 * self.dropout:.2g}% of the strands lost" if self.dropout else ""
        copies = f" from {self.copies:.3g} copies" if self.synthesis else ""
        return f"{self.errors.for_bases()}, {reads}{copies}{lost}"

    def draw(self, strands: int, rng: np.random.Generator, is_uneven: bool = False) -> tuple[Ints, Ints]:
        """The strand of each molecule that is read, in order, and the molecule of each read."""
        factors, copies = _factors(self.coverage_shape * is_uneven, strands, rng), np.ones(strands, np.int64)
        if self.synthesis:
            spread = self.synthesis.spread
            copies = rng.poisson(self.copies * rng.lognormal(-spread * spread / 2, spread, strands))
            factors = copies / self.copies * _factors(_AMPLIFICATION_SHAPE, strands, rng)
        counts = np.full(strands, int(self.reads)) if self.even else rng.poisson(self.reads * factors)
        owners = np.repeat(np.arange(strands), counts * (rng.random(strands) >= self.dropout) * (copies > 0))
        which = rng.integers(copies[owners]) if self.synthesis else 0
        molecules, of_reads = np.unique(owners << 36 | which, return_inverse=True)
        return molecules >> 36, of_reads

    def made(self, strands: Sequence[bytes], rng: np.random.Generator) -> list[bytes]:
        """One molecule of each of these strands."""
        return Sequencer(self.synthesis.rates).read(strands, rng) if self.synthesis else list(strands)

    def read(self, molecules: Sequence[bytes], rng: np.random.Generator) -> list[bytes]:
        """One read of each of these molecules, from end to end."""
        reads, by_length = [b""] * len(molecules), dict[int, list[int]]()
        for i, molecule in enumerate(molecules):
            by_length.setdefault(len(molecule), []).append(i)
        for length in sorted(by_length.keys() - {0}):
            for at in range(0, len(by_length[length]), _BATCH):
                alike = by_length[length][at : at + _BATCH]
                rows = np.frombuffer(b"".join(molecules[i] for i in alike), np.uint8).reshape(-1, length)
                text, spans = self._edited(rows % 4, rng)
                for i, (start, size) in zip(alike, spans.tolist(), strict=True):
                    reads[i] = text[start : start + size].tobytes()
        return reads

    def _edited(self, rows: Bytes, rng: np.random.Generator) -> tuple[Bytes, Ints]:
        total, shape = sum(self.rates), rows.shape
        chance = total * (1 - self.follow) * _factors(self.quality_shape, len(rows), rng)
        fresh = rng.choice(np.arange(1, 4, dtype=np.uint8), shape, p=np.array(self.rates) / total if total else None)
        kinds = newest = fresh * (rng.random(shape, np.float32) < chance[:, None])
        while self.follow and newest.any():
            after = np.roll(newest, 1, axis=1)
            luck = rng.random(shape, np.float32) / self.follow
            newest = np.where(luck < _SAME_KIND, after, fresh) * ((after > 0) & (luck < 1) & (kinds == 0))
            kinds = kinds + newest
        return edited(rows, kinds == _DELETE, kinds == _INSERT, kinds == _SUBSTITUTE, 2, rng)


MACHINES = {
    "nanopore": Sequencer(Rates(0.020, 0.010, 0.013), follow=0.25, quality_shape=2.2),
    "illumina": Sequencer(Rates(0.0014, 0.0001, 0.0012), follow=0.3, quality_shape=0.3, coverage_shape=3.5),
}
"""Fitted to public reads of a MinION R9.4.1 and of an Illumina machine. See docs/dna.md."""


def _factors(shape: float, count: int, rng: np.random.Generator) -> "np.typing.NDArray[np.float64]":
    return rng.gamma(shape, 1 / shape, count) if shape else np.ones(count)


def sequence(
    strands: Sequence[bytes], machine: Sequencer, seed: int, scripts: Sequence[tuple[int, Script]] = ()
) -> Iterator[bytes | tuple[bytes, bytes]]:
    """Reads or pairs in a random order, half of them from the other end. `scripts` take the place of the rates."""
    rng = np.random.default_rng(seed)
    owners, of_reads = machine.draw(len(strands), rng)
    molecules, order = machine.made([strands[owner] for owner in owners.tolist()], rng), rng.permutation(of_reads)

    def read(chosen: list[bytes]) -> list[bytes]:
        return [_replayed(each, scripts, rng) for each in chosen] if scripts else machine.read(chosen, rng)

    for at in range(0, len(order), _BATCH):
        chosen = [molecules[molecule] for molecule in order[at : at + _BATCH].tolist()]
        reads, size = read(chosen), machine.read_length
        mates = read([reverse_complement(each) for each in chosen]) if size else map(reverse_complement, reads)
        for first, second, is_turned in zip(reads, mates, rng.random(len(reads)) < 0.5, strict=True):
            first, second = (second, first) if is_turned else (first, second)
            yield (first[:size], second[:size]) if size else first


def described(
    machine: str | None = None,
    rate: float | None = None,
    insert_rate: float | None = None,
    flip_rate: float | None = None,
    reads: float | None = None,
    even: bool = False,
    dropout: float | None = None,
    synthesis: str | None = None,
    copies: float | None = None,
    read_length: int | None = None,
) -> Sequencer:
    """The model for a user's arguments. What is left open is taken to be nanopore reads, and few of them."""
    for name, value, choices in (("machine", machine, MACHINES), ("synthesis", synthesis, SYNTHESES)):
        if value is not None and value not in choices:
            raise InputError.naming(f"`{name}` is one of {', '.join(choices)}, not {{}}", repr(value))
    model, rates = MACHINES[machine or "nanopore"], (rate, insert_rate, flip_rate)
    if rates != (None, None, None):
        if machine:
            raise InputError.naming("`machine` has rates of its own; give it or the rates")
        model = Sequencer(Rates(*(each or 0.0 for each in rates)))
    return replace(
        model,
        reads=model.reads if reads is None else reads,
        even=even,
        dropout=dropout or 0,
        synthesis=SYNTHESES[synthesis or "deposition"] if synthesis or copies is not None else None,
        copies=model.copies if copies is None else copies,
        read_length=read_length,
    )


def _replayed(strand: bytes, scripts: Sequence[tuple[int, Script]], rng: np.random.Generator) -> bytes:
    """A strand that is longer than the real one gets the edits of several reads, one after the other."""
    read, done = bytearray(), 0
    while done < len(strand):
        length, script = scripts[int(rng.integers(len(scripts)))]
        piece = bytearray(strand[done : done + length])
        size = len(piece)
        for position, kind, base in reversed(script):
            if kind == _INSERT and position <= size:
                piece.insert(position, base)
            elif position < size:
                # The real base may be the one that is here, and then another takes its place.
                other = base if base != strand[done + position] else (base + 1) % 4
                piece[position : position + 1] = b"" if kind == _DELETE else bytes([other])
        read += piece
        done += length
    return bytes(read)


def read_scripts(lines: Iterable[str]) -> list[tuple[int, Script]]:
    """The length and the edits of each read, from a line of JSON for each strand."""
    kinds, scripts = {"del": _DELETE, "ins": _INSERT, "sub": _SUBSTITUTE}, []
    for number, line in enumerate(lines, 1):
        try:
            row = json.loads(line) if line.strip() else {"reads": []}
            for read in row["reads"]:
                script = [(at, kinds[kind], numbers(base[0])[0] if base else 0) for kind, at, *base in read]
                if not (type(row["len"]) is int and row["len"] > 0) or any(
                    type(at) is not int or at < 0 or base > 3 for at, _, base in script
                ):
                    raise ValueError
                scripts.append((row["len"], sorted(script, key=lambda edit: (edit[0], edit[1] != _INSERT))))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f'line {number} is not edits such as {{"len": 140, "reads": [[["del", 3], ["sub", 9, "T"]]]}}'
            ) from None
    if not scripts:
        raise InputError("the file of edits has no reads")
    return scripts
