"""Stores a file in a pool of DNA strands, and recovers it from raw sequencing reads.

The three functions correspond to the commands of `kdel dna`, and work on strings of bases. Their arguments are the
commands' long flags, except that the sequencer is called `machine`. See docs/dna.md.

>>> from kdel import dna
>>> strands = dna.encode(b"hello", machine="illumina", reads=10)
>>> dna.decode(dna.sequence(strands, machine="illumina", reads=10, seed=1))
b'hello'

The failure rate is measured, not proved. There is no separate inner and outer code. One multilevel polar code
(`kdel.codes.soft`) runs across the strands, so a strand that drops out is a set of erasures. Reads are not clustered:
each read is assigned to a strand by its address, and the log-likelihood ratios (LLRs) of a strand's reads are combined.
Limits on homopolymer runs, GC content and motifs are met by guided scrambling.

strand     forward primer, address, payload, and the reverse complement of the reverse primer
address    the bases that identify a strand; they encode its index and a salt
salt       a number that selects the payload's scrambling mask, chosen so that the strand meets the limits
codeword   a codeword of the polar code; it is cut into up to a few thousand rows, and each row is one strand's payload
header     the pool's parameters, stored in a small codeword on strands of its own

`encoder` writes a pool as `format` and `chemistry` require, and `sequencer` simulates its reads. `read_files` and
`mates` turn files into reads. `decoder` then keeps the reads in `store`, finds the primers and the header with
`detection`, assigns reads to strands with `placement`, and calls `word_decoder`. `diagnosis` explains a failure.

Inside this package, the bases A, C, G and T are the numbers 0 to 3, stored one per byte.
"""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from inspect import signature
from typing import Any

from kdel import native
from kdel.arguments import Data, real, real_or_none, whole, whole_or_none
from kdel.dna import sequencer
from kdel.dna.chemistry import Limits, Primers, letters, parse_motifs
from kdel.dna.decoder import read_pool
from kdel.dna.encoder import DEFAULT_DROPOUT, plan_pool, write_pool
from kdel.dna.read_files import bases_of
from kdel.dna.store import Read
from kdel.errors import InputError
from kdel.io.chunks import split_buffer
from kdel.io.workers import Workers, cores_for

__all__ = ["decode", "encode", "sequence"]

GivenPrimers = str | Sequence[str] | None
"""The forward and the reverse primer, either as the string "FWD,REV" or as a pair of strings, or None."""

_CHANNEL_CHECKS = {
    **dict.fromkeys(("rate", "insert_rate", "flip_rate", "reads", "dropout", "copies"), real_or_none),
    "read_length": whole_or_none,
}
"""For each numeric `channel` argument, the function that checks its type and converts it."""


def encode(
    data: Data,
    *,
    length: int = 150,
    primers: GivenPrimers = None,
    max_run: int = 4,
    gc: Sequence[float] = (40, 60),
    avoid: str | Iterable[str] = (),
    density: float | None = None,
    **channel: Any,
) -> list[str]:
    """Encodes `data` as a pool, and returns its strands, including their primers.

    Each strand has `length` bases between its primers, no homopolymer longer than `max_run`, a GC content within the
    two percentages `gc`, and none of the motifs in `avoid`. The `channel` arguments are those of `sequence`, and
    describe the reads that the pool must be decodable from; here `dropout` defaults to 0.05. If `density` is given, the
    pool stores that many bits per base, whether or not such reads allow it.
    """
    data = b"".join(split_buffer(data))
    motifs = parse_motifs(avoid.split(",") if isinstance(avoid, str) else avoid)
    gc_range = tuple(real("gc", percent) for percent in gc)
    limits = Limits(whole("length", length), whole("max_run", max_run), gc_range, _primers(primers), motifs)
    machine = _sequencer({**channel, "dropout": DEFAULT_DROPOUT} if channel.get("dropout") is None else channel)
    for dimer in limits.primers.dimers():
        warnings.warn(dimer, stacklevel=2)
    bodies = write_pool(data, plan_pool(data, machine, limits, real_or_none("density", density)), limits)
    return [letters(strand.tobytes()) for strand in limits.primers.around(bodies)]


def sequence(strands: Iterable[str], *, seed: int | None = None, **channel: Any) -> list[Any]:
    """Returns simulated reads of the `strands` in random order. With a `read_length`, each is a tuple of two mates.

    The `channel` arguments are:

    machine                        "nanopore" (the default) or "illumina"
    rate, insert_rate, flip_rate   instead of `machine`: the deletion, insertion and substitution rates per base
    reads, even                    the mean coverage (3 by default), and whether every strand gets exactly that many
    dropout                        the fraction of strands that are never read
    synthesis, copies              the synthesis method, and the mean number of molecules of each strand
    read_length                    the length of each mate, for paired-end reads
    """
    seed = int.from_bytes(os.urandom(4), "big") if seed is None else whole("seed", seed)
    pool = [_bases(strand) for strand in _checked_iterable("strands", strands)]
    reads = sequencer.sequence(pool, _sequencer(channel), seed)
    return [letters(read) if isinstance(read, bytes) else (letters(read[0]), letters(read[1])) for read in reads]


def decode(reads: Iterable[str | Sequence[str]], *, primers: GivenPrimers = None, jobs: int = 1) -> bytes:
    """Decodes the `reads` of a pool, each a string of bases or a pair of mates, and returns the stored file.

    The primers are detected in the reads, so `primers` is needed only to choose among several pools. `jobs` is the
    number of parallel workers, or 0 for all cores. On failure a DecodeError is raised, and its `fault.cause` is one of
    the causes in docs/dna.md. Its `fault` is None if the pool's header has an unknown version or invalid values.
    """

    def each_read() -> Iterator[Read]:
        for read in _checked_iterable("reads", reads):
            if not isinstance(read, str) and len(read) != 2:
                raise TypeError("a read must be a string of bases, or a pair of them")
            yield _bases(read) if isinstance(read, str) else (_bases(read[0]), _bases(read[1]))

    with Workers(cores_for(jobs), native.COMPILED) as workers:
        data, summary = read_pool(each_read(), _primers(primers), workers)
    for warning in summary.warnings:
        warnings.warn(warning, stacklevel=2)
    return data


def _checked_iterable(name: str, items: Iterable[Any]) -> Iterable[Any]:
    """Returns `items`, the argument called `name`. Raises TypeError if it is a single string, not a collection."""
    if isinstance(items, str | bytes):
        raise TypeError(f"{name} must be a list of strings of bases, not one {type(items).__name__}")
    return items


def _bases(text: str) -> bytes:
    """Converts a caller's string of bases to numbers. Raises TypeError or InputError if it is anything else."""
    if not isinstance(text, str):
        raise TypeError(f"bases must be a string, not {type(text).__name__}")
    if (bases := bases_of(text)) is None:
        raise InputError(f"expected A, C, G, T or N, not {text[:40]!r}")
    return bases


def _primers(primers: GivenPrimers) -> Primers:
    return Primers.of(primers if primers is None or isinstance(primers, str) else ",".join(primers))


def _sequencer(channel: dict[str, Any]) -> sequencer.Sequencer:
    """Checks the names and types of the `channel` arguments, and returns the sequencing model that they describe."""
    if unknown := channel.keys() - signature(sequencer.build_sequencer).parameters:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    checked: dict[str, Any] = {
        name: _CHANNEL_CHECKS[name](name, value) if name in _CHANNEL_CHECKS else value
        for name, value in channel.items()
    }
    return sequencer.build_sequencer(**checked)
