"""Stores a file in a pool of DNA strands, and recovers it from raw sequencing reads.

`encode`, `sequence` and `decode` correspond to the commands of `kdel dna`, and work on strings of bases. Their keyword
arguments are named after the commands' long flags, except that the sequencer is called `machine`. See docs/dna.md.

>>> from kdel import dna
>>> strands = dna.encode(b"hello", machine="illumina", reads=10)
>>> dna.decode(dna.sequence(strands, machine="illumina", reads=10, seed=1))
b'hello'

The package uses these terms:

base       one letter of DNA: A, C, G or T; in a read, N stands for a base that is unknown
pool       the unordered set of strands that stores one file
primer     a short fixed sequence; a laboratory needs the same two on all of a pool's strands to copy the pool
strand     a designed sequence: an address and a payload, between the forward primer and the reverse complement of the
           reverse primer if the user gave primers
molecule   one physical copy of a strand; synthesis is the making of molecules, and a sequencer reads them
read       a noisy copy of a strand from the sequencer; paired-end sequencing gives two, called mates, one from each end
codeword   a codeword of the multilevel polar code (`kdel.codes.soft`); it is cut into rows, one for each strand
payload    the bases that carry a strand's row, scrambled with a pseudo-random mask
address    the bases that identify a strand; they encode the strand's index and a salt
salt       a number that selects the mask; the encoder tries salts until the strand meets the limits
limits     rules that keep a strand easy to make and to read, such as a maximum for runs of equal bases
header     the pool's parameters, stored in a small codeword on strands of its own

The reverse complement of a sequence is the sequence reversed, with A and T exchanged, and C and G exchanged. DNA has
two sides, each the reverse complement of the other, and a read may show either.

There is no separate inner and outer code. Each codeword runs across many strands, so a strand that is never read
(dropout) is a set of erasures. Reads are not clustered: each read is assigned to a strand by its address, and the
log-likelihood ratios (LLRs) of a strand's reads are combined. The failure rate is measured, not proved.

The modules have these jobs:

format, chemistry   the layout of a pool; bases, primers and the limits on a strand
encoder             chooses a pool's parameters, and produces its strands
sequencer           simulates the reads of a pool
read_files, mates   parse files of reads, and pair the mates
decoder             turns reads into the stored file, with the help of the following modules
store               keeps the reads in a temporary file
detection           finds the primers and the header
placement           assigns reads to strands
word_decoder        decodes one codeword
diagnosis           explains a failure

Inside this package, the bases A, C, G and T are the numbers 0 to 3, and N is 4. They are stored one per byte.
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
"""The type of the argument `primers`: the forward and the reverse primer, as one string "FWD,REV" or as two strings.

With None, `encode` makes strands without primers, and `decode` relies on the primers that it detects in the reads.
"""

_CHANNEL_CHECKS = {
    **dict.fromkeys(("rate", "insert_rate", "flip_rate", "reads", "dropout", "copies"), real_or_none),
    "read_length": whole_or_none,
}
"""Maps the name of each numeric keyword argument in `**channel` (see `sequence`) to the function that checks the type
of its value and converts it."""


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

    Each strand has `length` bases between its `primers`, and never more than `max_run` consecutive equal bases. The
    percentage of its bases that are G or C lies between the two numbers in `gc`. It contains none of the sequences in
    `avoid`, nor their reverse complements. A warning is issued if the primers could stick to each other or to
    themselves, which would hinder the copying of the pool.

    The `channel` arguments are those of `sequence`, except that `dropout` defaults to 0.05. They describe the reads
    from which the pool must be decodable, and so determine its redundancy. If `density` is given, it determines the
    redundancy instead: the pool then stores about that many bits of `data` per base, not counting primers, even if the
    described reads are too poor to decode it.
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
    """Returns simulated reads of the `strands`, in random order.

    Each read is a string of bases or, if `read_length` is given, a tuple of two mates. The same `seed` gives the same
    reads, and None picks a random seed. The `channel` arguments are:

    machine                        the kind of sequencer: "nanopore" (the default) or "illumina"
    rate, insert_rate, flip_rate   instead of `machine`: the deletion, insertion and substitution rates per base
    reads                          the mean number of reads per strand, before dropout (3 by default)
    even                           whether every strand that is read at all gets exactly `reads` reads
    dropout                        the fraction of strands that are never read (0 by default)
    synthesis                      the method of synthesis: "deposition", "electrochemical" or "photolithographic";
                                   it adds errors that all reads of one molecule share (none by default)
    copies                         the mean number of molecules of each strand (50 by default); if it is given without
                                   `synthesis`, the method is "deposition"
    read_length                    the length of each mate in bases, for paired-end reads
    """
    seed = int.from_bytes(os.urandom(4), "big") if seed is None else whole("seed", seed)
    pool = [_bases(strand) for strand in _checked_iterable("strands", strands)]
    reads = sequencer.sequence(pool, _sequencer(channel), seed)
    return [letters(read) if isinstance(read, bytes) else (letters(read[0]), letters(read[1])) for read in reads]


def decode(reads: Iterable[str | Sequence[str]], *, primers: GivenPrimers = None, jobs: int = 1) -> bytes:
    """Decodes the `reads` of a pool, each a string of bases or a pair of mates, and returns the stored file.

    The primers are detected in the reads, so `primers` is needed only to choose among several pools. `jobs` is the
    number of parallel workers, or 0 for one per core.

    If the reads cannot be decoded, a DecodeError is raised. Its attribute `fault` is None if the pool's header has an
    unknown version or invalid values. Otherwise `fault.cause` is a keyword such as "few_reads", and docs/dna.md lists
    them all.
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
    """Returns `items` unchanged, but raises TypeError if it is a str or bytes. `name` is its name in that error."""
    if isinstance(items, str | bytes):
        raise TypeError(f"{name} must be a list of strings of bases, not one {type(items).__name__}")
    return items


def _bases(text: str) -> bytes:
    """Converts a caller's string of bases to the numbers 0 to 4, one per byte.

    Raises TypeError if `text` is not a string, and InputError if it is not a sequence of bases.
    """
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
