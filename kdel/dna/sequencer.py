"""A statistical model of DNA synthesis and sequencing.

A strand is a designed sequence of bases (A, C, G and T, stored as the numbers 0 to 3, one per byte), and a pool is the
set of strands that stores one file. Synthesis makes physical copies of each strand, called molecules, which may have
errors. The laboratory amplifies (copies) the molecules, and sequences a sample of them. That gives reads: copies of
molecules with further errors. The coverage is the number of reads per strand.

A read shows either a molecule or its reverse complement, which is the sequence reversed, with A and T exchanged, and C
and G exchanged. In paired-end sequencing, a molecule gives two reads, called mates: the start of the molecule, and the
start of its reverse complement. An edit is a deletion, an insertion or a substitution of one base, and a burst is a
series of edits at consecutive bases.

kdel's encoder simulates the model to choose a pool's redundancy, and `kdel dna sequence` runs it to produce test reads.
Instead of drawing sequencing errors at random, `sequence` can replay the edits that were observed in real reads.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import add
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.design import apply_edits
from kdel.codes.soft.drift import Bytes, Ints
from kdel.dna.chemistry import numbers, reverse_complement
from kdel.errors import InputError
from kdel.rates import Rates

MAX_ERRORS = 0.2
"""The highest supported error rate per base, summed over all kinds of edit in synthesis and sequencing."""
MAX_READS = 1000
"""The highest supported mean coverage, in reads per strand."""
_DELETE, _INSERT, _SUBSTITUTE = 1, 2, 3
_SAME_KIND = 0.6
"""The probability that the next edit in a burst repeats the previous edit's kind. Otherwise its kind is redrawn."""
_BATCH = 1 << 13
"""The largest number of reads that are simulated at once."""
_AMPLIFICATION_SHAPE = 8.0
"""The shape parameter of a gamma distribution with mean 1, which models that amplification copies some strands more
often than others. In a model with a `synthesis`, each strand's mean coverage is multiplied by a factor that is drawn
from it."""
_COPY_BITS = 36
"""`Sequencer.sample` identifies a molecule by one integer. This many low bits say which copy of its strand the molecule
is, and the higher bits hold the strand's index."""

Script = list[tuple[int, int, int]]
"""The edits of one real read, as tuples (position, kind, base) sorted by position.

The position is an index, from 0, into the strand that was read, and an inserted base goes before that position. The
kind is _DELETE, _INSERT or _SUBSTITUTE. The base is the one that was inserted or substituted, and is ignored for a
deletion.
"""


class Synthesis(NamedTuple):
    """The errors and the uneven abundance that a synthesis method leaves in a pool before it is sequenced."""

    rates: Rates
    """The rates per base of the errors that a molecule gets when it is made and first copied. All reads of one molecule
    share these errors."""
    spread: float
    """How unevenly the strands are synthesised: the standard deviation of the natural logarithm of a strand's expected
    number of molecules, which has a log-normal distribution."""


SYNTHESES = {
    "deposition": Synthesis(Rates(0.0006, 0.0001, 0.0005), spread=0.3),
    "electrochemical": Synthesis(Rates(0.0156, 0.001, 0.003), spread=1.0),
    "photolithographic": Synthesis(Rates(0.068, 0.014, 0.021), spread=0.44),
}
"""Maps the name of each of three methods of making DNA to its model.

The numbers are measurements by Gimpel and others, taken from their simulator dt4dds. The error rates of the
electrochemical method are rounded up.
"""


@dataclass(frozen=True)
class Sequencer:
    """A model of the whole path from strands to reads: synthesis, sampling of molecules, and sequencing."""

    rates: Rates
    """The mean sequencing error rates per base: deletions, insertions and substitutions."""
    reads: float = 3
    """The mean number of reads per strand, before `dropout` is applied."""
    even: bool = False
    """Whether every strand that is read at all gets exactly `reads` reads. Otherwise its number of reads is drawn from
    a Poisson distribution."""
    dropout: float = 0
    """The fraction of strands that are never read, however high the coverage is."""
    burst: float = 0
    """The probability that a sequencing error causes another at the next base."""
    quality_shape: float = 0
    """The shape parameter of a gamma distribution with mean 1, from which each read draws a factor for its error rates.
    With 0, all reads have the same error rates."""
    coverage_shape: float = 0
    """The shape parameter of a gamma distribution with mean 1 that makes the coverage uneven, or 0 for none.

    Each strand's mean coverage is multiplied by a factor from this distribution, but only if `sample` is called with
    `is_uneven`. The encoder does so, and `sequence` does not. It has no effect in a model with `even` or a `synthesis`.
    """
    synthesis: Synthesis | None = None
    """The synthesis method, or None if every strand is available without errors and in unlimited copies."""
    copies: float = 50
    """The mean number of molecules per strand in the sample that is sequenced. It applies only with a `synthesis`."""
    read_length: int | None = None
    """The length of each mate in paired-end sequencing, or None for single reads that cover a whole molecule."""

    @property
    def total_rates(self) -> Rates:
        """Returns the error rates of a read compared with its strand: sequencing errors plus synthesis errors."""
        return Rates(*map(add, self.rates, self.synthesis.rates if self.synthesis else Rates()))

    def __post_init__(self) -> None:
        total = sum(self.total_rates)
        if not (min(self.rates) >= 0 and total <= MAX_ERRORS + 1e-9):
            raise InputError(f"a pool supports a total error rate of up to {MAX_ERRORS:.0%}, not {100 * total:.12g}%")
        if not (0 < self.reads <= MAX_READS and 0 <= self.dropout < 1) or (self.even and self.reads % 1):
            raise InputError.naming(
                f"`reads` must be above 0 and at most {MAX_READS}, and a whole number with `even`; "
                "`dropout` must be from 0 to below 1"
            )
        if not 0 < self.copies <= 1e9 or (self.read_length is not None and self.read_length < 1):
            raise InputError.naming("`copies` must be above 0 and at most 1e9, and `read_length` must be at least 1")

    def __str__(self) -> str:
        noun = "read" if self.reads == 1 else "reads"
        coverage = f"{'exactly' if self.even else 'a mean of'} {self.reads:.3g} {noun} per strand"
        lost = f", and {100 * self.dropout:.2g}% of the strands lost" if self.dropout else ""
        copies = f" from {self.copies:.3g} copies" if self.synthesis else ""
        return f"{self.total_rates.for_bases()}, {coverage}{copies}{lost}"

    def sample(self, strands: int, rng: np.random.Generator, is_uneven: bool = False) -> tuple[Ints, Ints]:
        """Draws which molecules are read, and how often, from a pool of `strands` strands.

        Returns two arrays. The first has an entry for each molecule that is read at least once: the index of its
        strand, in ascending order. The second has an entry for each read: the index of its molecule in the first array.
        Without a `synthesis`, all reads of a strand come from one molecule. `coverage_shape` is ignored unless
        `is_uneven` is set.
        """
        abundance = _gamma_factors(self.coverage_shape if is_uneven else 0, strands, rng)
        copies: Ints = np.ones(strands, np.int64)
        if self.synthesis:
            spread = self.synthesis.spread
            copies = rng.poisson(self.copies * rng.lognormal(-spread * spread / 2, spread, strands))
            abundance = copies / self.copies * _gamma_factors(_AMPLIFICATION_SHAPE, strands, rng)
        coverage = np.full(strands, int(self.reads)) if self.even else rng.poisson(self.reads * abundance)
        is_present = (rng.random(strands) >= self.dropout) & (copies > 0)
        strand_of_read = np.repeat(np.arange(strands), np.where(is_present, coverage, 0))
        copy_of_read = rng.integers(copies[strand_of_read]) if self.synthesis else 0
        molecules, molecule_of_read = np.unique(strand_of_read << _COPY_BITS | copy_of_read, return_inverse=True)
        return molecules >> _COPY_BITS, molecule_of_read

    def synthesise(self, strands: Sequence[bytes], rng: np.random.Generator) -> list[bytes]:
        """Returns one molecule for each of the `strands`, with random synthesis errors if the model has any."""
        return Sequencer(self.synthesis.rates).read(strands, rng) if self.synthesis else list(strands)

    def read(self, molecules: Sequence[bytes], rng: np.random.Generator) -> list[bytes]:
        """Returns one full-length read of each of the `molecules`, with random sequencing errors."""
        reads = [b""] * len(molecules)
        by_length = dict[int, list[int]]()
        for i, molecule in enumerate(molecules):
            by_length.setdefault(len(molecule), []).append(i)
        for length in sorted(by_length.keys() - {0}):
            for at in range(0, len(by_length[length]), _BATCH):
                batch = by_length[length][at : at + _BATCH]
                rows = np.frombuffer(b"".join(molecules[i] for i in batch), np.uint8).reshape(-1, length)
                text, spans = self._add_errors(rows % 4, rng)
                for i, (start, size) in zip(batch, spans.tolist(), strict=True):
                    reads[i] = text[start : start + size].tobytes()
        return reads

    def _add_errors(self, rows: Bytes, rng: np.random.Generator) -> tuple[Bytes, Ints]:
        """Applies random sequencing errors, with bursts, to each row of bases.

        Returns the resulting reads concatenated in one array, and the start and the length of each read in that array.
        """
        total, shape = sum(self.rates), rows.shape
        # A burst has a mean of 1 / (1 - burst) edits, so bursts must start less often to give the same total rate.
        p_start = total * (1 - self.burst) * _gamma_factors(self.quality_shape, len(rows), rng)
        drawn = rng.choice(np.arange(1, 4, dtype=np.uint8), shape, p=np.array(self.rates) / total if total else None)
        # `kinds` has the kind of edit at each base, or 0 for none. Each round extends some bursts by one base.
        kinds = newest = drawn * (rng.random(shape, np.float32) < p_start[:, None])
        while self.burst and newest.any():
            previous = np.roll(newest, 1, axis=1)
            uniform = rng.random(shape, np.float32) / self.burst
            is_extended = (previous > 0) & (uniform < 1) & (kinds == 0)
            newest = np.where(uniform < _SAME_KIND, previous, drawn) * is_extended
            kinds = kinds + newest
        return apply_edits(rows, kinds == _DELETE, kinds == _INSERT, kinds == _SUBSTITUTE, 2, rng)


MACHINES = {
    "nanopore": Sequencer(Rates(0.020, 0.010, 0.013), burst=0.25, quality_shape=2.2),
    "illumina": Sequencer(Rates(0.0014, 0.0001, 0.0012), burst=0.3, quality_shape=0.3, coverage_shape=3.5),
}
"""Maps the name of each kind of sequencer to its model. The models were fitted to public reads: "nanopore" to those of
Oxford Nanopore's MinION machine (with the flow cell, or sensor, R9.4.1), and "illumina" to those of machines made by
Illumina."""


def _gamma_factors(shape: float, count: int, rng: np.random.Generator) -> "np.typing.NDArray[np.float64]":
    """Returns `count` random factors from the gamma distribution with mean 1 and this `shape`, or ones if it is 0."""
    return rng.gamma(shape, 1 / shape, count) if shape else np.ones(count)


def build_sequencer(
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
    """Returns the model that a user's arguments describe. None means that an argument was not given.

    `machine` is a key of MACHINES, and `synthesis` is a key of SYNTHESES. In place of a `machine`, the caller may give
    the deletion, insertion and substitution rates per base as `rate`, `insert_rate` and `flip_rate`. Any of these three
    that is left out is then 0, and the sequencing errors are independent, without bursts. The other arguments set the
    fields of `Sequencer` with the same names.

    The defaults are the machine "nanopore", 3 reads per strand, no dropout and no synthesis errors. Giving `copies`
    without `synthesis` selects "deposition". Raises InputError for an unknown name, for a value out of range, and for
    rates together with a `machine`.
    """
    for name, value, choices in (("machine", machine, MACHINES), ("synthesis", synthesis, SYNTHESES)):
        if value is not None and value not in choices:
            raise InputError.naming(f"`{name}` must be one of {', '.join(choices)}, not {{}}", repr(value))
    model = MACHINES[machine or "nanopore"]
    rates = (rate, insert_rate, flip_rate)
    if rates != (None, None, None):
        if machine:
            raise InputError.naming("`machine` has error rates of its own; give either a sequencer or rates, not both")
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


def sequence(
    strands: Sequence[bytes], machine: Sequencer, seed: int, scripts: Sequence[tuple[int, Script]] = ()
) -> Iterator[bytes | tuple[bytes, bytes]]:
    """Yields simulated reads of the `strands` in random order, or pairs of mates if `machine.read_length` is set.

    Each single read is reverse complemented with probability 1/2, and the two mates of each pair are swapped with
    probability 1/2.

    `scripts` is empty, or a result of `parse_edit_scripts`. In that case each read gets the edits of randomly chosen
    real reads, in place of the model's sequencing errors.
    """
    rng = np.random.default_rng(seed)
    strand_of_molecule, molecule_of_read = machine.sample(len(strands), rng)
    molecules = machine.synthesise([strands[index] for index in strand_of_molecule.tolist()], rng)
    order = rng.permutation(molecule_of_read)
    size = machine.read_length

    def read(chosen: list[bytes]) -> list[bytes]:
        return [_replay_edits(each, scripts, rng) for each in chosen] if scripts else machine.read(chosen, rng)

    for at in range(0, len(order), _BATCH):
        chosen = [molecules[molecule] for molecule in order[at : at + _BATCH].tolist()]
        forward = read(chosen)
        reverse = read([reverse_complement(each) for each in chosen]) if size else map(reverse_complement, forward)
        for first, second, is_swapped in zip(forward, reverse, rng.random(len(forward)) < 0.5, strict=True):
            if is_swapped:
                first, second = second, first
            yield (first[:size], second[:size]) if size else first


def _replay_edits(strand: bytes, scripts: Sequence[tuple[int, Script]], rng: np.random.Generator) -> bytes:
    """Returns `strand` with the edits of a real read, which is chosen at random from `scripts`.

    Each of the `scripts` is the length of the real strand that was read, and the read's edits. Edits beyond the end of
    `strand` are ignored. If `strand` is longer than the real strand, its remainder gets the edits of further real
    reads.
    """
    read, done = bytearray(), 0
    while done < len(strand):
        length, script = scripts[int(rng.integers(len(scripts)))]
        piece = bytearray(strand[done : done + length])
        size = len(piece)
        for position, kind, base in reversed(script):
            if kind == _INSERT and position <= size:
                piece.insert(position, base)
            elif position < size:
                # If the strand already has the recorded base here, another base is used so that it is still an error.
                substitute = base if base != strand[done + position] else (base + 1) % 4
                piece[position : position + 1] = b"" if kind == _DELETE else bytes([substitute])
        read += piece
        done += length
    return bytes(read)


def parse_edit_scripts(lines: Iterable[str]) -> list[tuple[int, Script]]:
    """Parses a file of real reads' edits, and returns for each read the length of its strand and its `Script`.

    Each line that is not blank is a JSON object for one strand, with the strand's length and a list of edits for each
    of its reads. In this example, the only read has a deletion at position 3 and a T substituted at position 9:

        {"len": 140, "reads": [[["del", 3], ["sub", 9, "T"]]]}

    An insertion has the kind "ins". Raises InputError if a line is malformed, or if the file has no reads.
    """
    kinds = {"del": _DELETE, "ins": _INSERT, "sub": _SUBSTITUTE}
    scripts = []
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
            example = '{"len": 140, "reads": [[["del", 3], ["sub", 9, "T"]]]}'
            raise InputError(f"line {number} of the file of edits is not of the form {example}") from None
    if not scripts:
        raise InputError("the file of edits has no reads")
    return scripts
