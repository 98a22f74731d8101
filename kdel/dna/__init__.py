"""`kdel dna` from Python, on strings of bases. The arguments are the commands' flags, and `machine` is the sequencer.

>>> from kdel import dna
>>> strands = dna.encode(b"hello", machine="illumina", reads=10)
>>> dna.decode(dna.sequence(strands, machine="illumina", reads=10, seed=1))
b'hello'

A file as a pool of DNA strands, and back from raw reads. Its promise is measured. See docs/dna.md.

There is no inner and outer code. One multilevel polar code, the soft ladder, runs across the strands, so a lost strand
is a set of erasures in it. The reads are not clustered either: each is assigned to a strand by its address, and the
LLRs of a strand's reads are added. Limits on runs and GC content are met by guided scrambling.

strand   primer, address, payload, primer
word     one soft word, cut into rows, which are the payloads of up to a few thousand strands
header   the pool's description, in a small word of its own
salt     the part of an address that picks a scrambling mask under which the strand meets the limits

Bases are the numbers 0 to 3 for A, C, G and T, one in each byte.
"""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from inspect import signature
from typing import Any

from kdel import native
from kdel.arguments import Data, real, real_or_none, whole, whole_or_none
from kdel.dna import sequencer
from kdel.dna.chemistry import Limits, Primers, letters, motifs_of
from kdel.dna.decoder import read_pool
from kdel.dna.encoder import USUAL_DROPOUT, plan_pool, write_pool
from kdel.dna.read_files import bases_of
from kdel.dna.store import Read
from kdel.errors import InputError
from kdel.io.chunks import split_buffer
from kdel.io.workers import Workers, cores_for

__all__ = ["decode", "encode", "sequence"]

GivenPrimers = str | Sequence[str] | None

_NUMBERS = dict.fromkeys(("rate", "insert_rate", "flip_rate", "reads", "dropout", "copies"), real_or_none)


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
    """The strands of a pool, with their primers. The `channel` is described as for `sequence`."""
    data, motifs = b"".join(split_buffer(data)), motifs_of(avoid.split(",") if isinstance(avoid, str) else avoid)
    shares = tuple(real("gc", share) for share in gc)
    limits = Limits(whole("length", length), whole("max_run", max_run), shares, _primers(primers), motifs)
    machine = _sequencer({**channel, "dropout": USUAL_DROPOUT} if channel.get("dropout") is None else channel)
    for dimer in limits.primers.dimers():
        warnings.warn(dimer, stacklevel=2)
    bodies = write_pool(data, plan_pool(data, machine, limits, real_or_none("density", density)), limits)
    return [letters(strand.tobytes()) for strand in limits.primers.around(bodies)]


def sequence(strands: Iterable[str], *, seed: int | None = None, **channel: Any) -> list[Any]:
    """Simulated reads in a random order. With a `read_length` each is a tuple of two mates.

    The `channel` is `machine`, `rate`, `insert_rate`, `flip_rate`, `reads`, `even`, `dropout`, `synthesis`, `copies`
    and `read_length`.
    """
    seed = int.from_bytes(os.urandom(4), "big") if seed is None else whole("seed", seed)
    reads = sequencer.sequence([_bases(strand) for strand in _several("strands", strands)], _sequencer(channel), seed)
    return [letters(read) if isinstance(read, bytes) else (letters(read[0]), letters(read[1])) for read in reads]


def decode(reads: Iterable[str | Sequence[str]], *, primers: GivenPrimers = None, jobs: int = 1) -> bytes:
    """The file in some reads, each a string or a pair of them. A DecodeError's `fault` has a `cause`."""

    def each_read() -> Iterator[Read]:
        for read in _several("reads", reads):
            if not isinstance(read, str) and len(read) != 2:
                raise TypeError("a read must be a string of bases, or a pair of them")
            yield _bases(read) if isinstance(read, str) else (_bases(read[0]), _bases(read[1]))

    with Workers(cores_for(jobs), native.COMPILED) as workers:
        data, seen = read_pool(each_read(), _primers(primers), workers)
    for warning in seen.warnings:
        warnings.warn(warning, stacklevel=2)
    return data


def _several(name: str, items: Iterable[Any]) -> Iterable[Any]:
    if isinstance(items, str | bytes):
        raise TypeError(f"{name} must be a list of strings of bases, not one {type(items).__name__}")
    return items


def _bases(text: str) -> bytes:
    if not isinstance(text, str):
        raise TypeError(f"bases must be a string, not {type(text).__name__}")
    if (bases := bases_of(text)) is None:
        raise InputError(f"expected A, C, G, T or N, not {text[:40]!r}")
    return bases


def _primers(primers: GivenPrimers) -> Primers:
    return Primers.of(primers if primers is None or isinstance(primers, str) else ",".join(primers))


def _sequencer(channel: dict[str, Any]) -> sequencer.Sequencer:
    if unknown := channel.keys() - signature(sequencer.described).parameters:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    checks = {**_NUMBERS, "read_length": whole_or_none}
    given: dict[str, Any] = {name: checks[name](name, v) if name in checks else v for name, v in channel.items()}
    return sequencer.described(**given)
