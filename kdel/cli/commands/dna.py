import gzip
import os
from itertools import islice
from math import ceil
from typing import TYPE_CHECKING, NamedTuple

import click

from kdel.cli import options
from kdel.cli.batch import Destination
from kdel.cli.messages import note, progress, say, warn
from kdel.cli.options import Real, Several, Whole, grouped
from kdel.cli.rows import row_writer
from kdel.errors import DecodeError, InputError, count
from kdel.io.access import Metadata
from kdel.io.chunks import read_lines
from kdel.io.inputs import open_input
from kdel.io.outputs import is_stdout, open_output
from kdel.io.workers import Workers

if TYPE_CHECKING:
    from kdel.dna.diagnosis import Summary

_BATCH = 1 << 12


class _Channel(NamedTuple):
    machine: str | None = None
    rate: float | None = None
    insert_rate: float | None = None
    flip_rate: float | None = None
    reads: float | None = None
    even: bool = False
    dropout: float | None = None
    synthesis: str | None = None
    copies: float | None = None
    read_length: int | None = None


class _Strands(NamedTuple):
    length: int = 150
    max_run: int = 4
    gc: tuple[float, ...] = (40, 60)
    primers: str | None = None
    avoid: str | None = None


_primers = click.option(
    "--primers",
    metavar="FWD,REV",
    help="The two primers, 5' to 3'. A strand begins with FWD, and ends with the reverse complement of REV.",
)
_channel = options.together(
    click.option(
        "--for",
        "machine",
        type=click.Choice(["illumina", "nanopore"], case_sensitive=False),
        help="The sequencer whose errors to assume.  [default: nanopore]",
    ),
    click.option("--rate", type=Real(1), metavar="P", help="Instead of --for: the probability that a base is lost."),
    click.option("--insert-rate", type=Real(1), metavar="P", help="The probability that a base is inserted."),
    click.option("--flip-rate", type=Real(1), metavar="P", help="The probability that a base is substituted."),
    click.option(
        "--reads",
        type=Real(1000, positive=True),
        metavar="MEAN",
        help="Reads or pairs of each strand.  [default: 3]",
    ),
    click.option("--even", is_flag=True, help="Exactly --reads of each, not a Poisson number."),
    click.option("--dropout", type=Real(1), metavar="SHARE", help="The share of strands that are never read."),
    click.option(
        "--synthesis",
        type=click.Choice(["deposition", "electrochemical", "photolithographic"], case_sensitive=False),
        metavar="KIND",
        help="deposition, electrochemical or photolithographic: the errors that a molecule has before it is read.",
    ),
    click.option(
        "--copies",
        type=Real(10**9, positive=True),
        metavar="MEAN",
        help="Molecules of each strand that are kept.  [default: 50]",
    ),
    click.option("--read-length", type=Whole(1, 10**6), metavar="BASES", help="Reads are pairs of this length."),
)


@click.group(short_help="Store a file in a pool of DNA strands.")
def dna() -> None:
    """Store a file in a pool of DNA strands, and get it back from raw reads.

    How often that succeeds is measured on real reads' edits, not proved. A checksum rules out a wrong file.

    \b
      kdel dna encode thesis.pdf --for nanopore --reads 5 -o pool.fasta
      kdel dna sequence pool.fasta --for nanopore --reads 5 -o reads.fastq.gz
      kdel dna decode reads.fastq.gz -o same.pdf
    """


@dna.command(short_help="Turn a file into strands.")
@click.argument("name", default="-", type=options.PATH, metavar="[FILE]")
@click.option(
    "--length", type=Whole(1), metavar="BASES", help="The length of a strand, without primers.  [default: 150]"
)
@_primers
@click.option("--max-run", type=Whole(1, 1000), metavar="N", help="The longest run of one base.  [default: 4]")
@click.option(
    "--gc",
    type=Several(Real(100, percent=True), keeps_repeats=True),
    metavar="LOW,HIGH",
    help="The share of G and C, in percent.  [default: 40,60]",
)
@click.option("--avoid", metavar="MOTIF,...", help="Motifs that no strand may hold, in either direction.")
@_channel
@click.option(
    "--density",
    type=Real(2, positive=True),
    metavar="BITS",
    help="Store this many bits a base, whether or not the reads allow it.",
)
@click.option(
    "--format",
    "style",
    type=click.Choice(["fasta", "csv"], case_sensitive=False),
    default="fasta",
    help="csv is an order form.  [default: fasta]",
)
@options.together(options.output, options.loudness)
@grouped(strands=_Strands, channel=_Channel, to=Destination)
def encode(name: str, strands: _Strands, channel: _Channel, density: float | None, to: Destination) -> None:
    """Turn FILE into as few strands as the reads allow. Every one meets --max-run, --gc and --avoid.

    Unless it is told otherwise, it assumes nanopore errors, 3 reads a strand, and 5% of the strands lost.

    \b
      kdel dna encode thesis.pdf --for nanopore --reads 5 -o pool.fasta
      kdel dna encode thesis.pdf --for illumina --read-length 150 --reads 10 \\
        --synthesis deposition --copies 20 --format csv
    """
    from kdel.dna.chemistry import Limits, Primers, letters, motifs_of
    from kdel.dna.encoder import USUAL_DROPOUT, plan_pool, write_pool
    from kdel.dna.format import check_size
    from kdel.dna.sequencer import described

    motifs = motifs_of([] if strands.avoid is None else strands.avoid.split(","))
    limits = Limits(strands.length, strands.max_run, strands.gc, Primers.of(strands.primers), motifs)
    machine = described(*channel._replace(dropout=USUAL_DROPOUT) if channel.dropout is None else channel)
    for dimer in limits.primers.dimers():
        warn(dimer)
    with open_input(name) as source, open_output(to.output, to.force, [name], like=source.metadata) as write:
        data = bytearray()
        for chunk in source.read():
            data += chunk
            check_size(max(len(data), source.size or 0))
        with progress(source.name or "stdin") as update:
            bodies = write_pool(bytes(data), plan_pool(bytes(data), machine, limits, density), limits, update)
        line = "strand{},{}\n" if to.style == "csv" else ">strand{}\n{}\n"
        write(b"name,sequence\n" if to.style == "csv" else b"")
        for at in range(0, len(bodies), _BATCH):
            rows = enumerate(limits.primers.around(bodies[at : at + _BATCH]), at + 1)
            write("".join(line.format(number, letters(row.tobytes())) for number, row in rows).encode())
    basis = "as --density asks" if density else f"for {machine}"
    reached = 8 * len(data) / bodies.size
    say(f"{count(len(bodies), 'strand')} of {limits.length} bases, {reached:.3f} bits a base, {basis}")
    order = f"order {len(bodies) * (limits.length + sum(map(len, limits.primers))):,} bases"
    reads = count(ceil(len(bodies) * machine.reads), "pair" if machine.read_length else "read")
    say(order if density else f"{order}, and buy at least {reads}")


@dna.command(short_help="Simulate the reads of a pool.")
@click.argument("name", default="-", type=options.PATH, metavar="[POOL]")
@_channel
@click.option("--edits", type=options.PATH, metavar="FILE", help="Replay real reads' edits in the place of rates.")
@options.together(options.seed, options.output, options.loudness)
@grouped(channel=_Channel, to=Destination)
def sequence(name: str, channel: _Channel, edits: str | None, seed: int | None, to: Destination) -> None:
    """Write simulated reads of POOL as shuffled FASTQ, half of them reverse complemented. -o FILE.gz is gzipped.

    With --read-length they are pairs, each mate after the other.

    \b
      kdel dna sequence pool.fasta --for nanopore --reads 5 -o reads.fastq.gz
    """
    from kdel.cli.reads import strands_in
    from kdel.dna import sequencer
    from kdel.dna.chemistry import letters

    scripts = []
    if edits:
        options.refuse(
            "does not go with --edits", rate=channel.rate, insert_rate=channel.insert_rate, flip_rate=channel.flip_rate
        )
        with open_input(edits) as source:
            scripts = sequencer.read_scripts(read_lines(source.read()))
    machine, made = sequencer.described(*channel), 0
    with open_output(to.output, to.force, [name, edits or name], like=_metadata_of(name)) as write:
        strands = strands_in(name)
        if not strands:
            raise InputError("the pool has no strands")
        reads = sequencer.sequence(strands, machine, options.chosen_seed(seed), scripts)
        while (batch := list(islice(reads, _BATCH))) or not made:
            named = (
                (f"read{number}{suffix}", bases)
                for number, read in enumerate(batch, made + 1)
                for suffix, bases in ([("", read)] if isinstance(read, bytes) else zip(("/1", "/2"), read, strict=True))
            )
            text = "".join(f"@{title}\n{letters(bases)}\n+\n{'?' * len(bases)}\n" for title, bases in named).encode()
            write(gzip.compress(text, 1, mtime=0) if (to.output or "").endswith(".gz") else text)
            made += len(batch)
            if not batch:
                break
    note(f"{count(made, 'pair' if machine.read_length else 'read')} of {count(len(strands), 'strand')}")


@dna.command(short_help="Get the file back from raw reads.")
@click.argument("names", nargs=-1, type=options.PATH, metavar="[READS]...")
@_primers
@options.together(options.output, options.row_format, options.jobs, options.loudness)
@grouped(to=Destination)
def decode(names: tuple[str, ...], primers: str | None, jobs: int, to: Destination) -> None:
    """Get the file back from READS: files or folders of FASTQ, FASTA, SAM or BAM, in any order and direction.

    Pairs may be in two files or interleaved. The reads may have adapters, be cut short or joined, or come from
    elsewhere. The primers are found in them, so --primers is needed only to choose among pools. A failure exits 1, and
    names its cause. With -o, --format json or csv prints a row about the reads.

    \b
      kdel dna decode run_R1.fastq.gz run_R2.fastq.gz -o thesis.pdf
    """
    from kdel import native
    from kdel.cli.reads import decode_files, files_in
    from kdel.dna.chemistry import Primers
    from kdel.dna.decoder import read_pool
    from kdel.dna.diagnosis import PoolFault

    if to.style != "table" and is_stdout(to.output):
        raise InputError("the row goes to stdout, so --format needs -o FILE for the data")
    given, files = Primers.of(primers), [file for name in names or ("-",) for file in files_in(name)]
    try:
        with (
            open_output(to.output, to.force, files, like=_metadata_of(files[0])) as write,
            Workers(jobs, native.COMPILED) as workers,
        ):
            with progress("decoding") as update:
                data, seen = decode_files(files, lambda reads: read_pool(reads, given, workers, update))
            write(data)
    except DecodeError as error:
        fault = error.fault if isinstance(error.fault, PoolFault) else None
        _print_row(to.style, None, fault and fault.summary, fault.cause if fault else "version")
        raise
    for warning in seen.warnings:
        warn(warning)
    assert seen.rates and seen.strands
    note(
        f"{count(len(data), 'byte')} from {seen.reads_used:,} of {count(seen.reads, 'read')}, which show "
        f"{seen.strands_seen:,} of {count(seen.strands, 'data strand')}, with {seen.rates.for_bases()}; "
        f"{seen.margin:.0%} of the redundancy was to spare"
    )
    _print_row(to.style, len(data), seen, None)


def _print_row(style: str, size: int | None, seen: "Summary | None", cause: str | None) -> None:
    if style != "table":
        counts = {key: getattr(seen, key, None) for key in ("reads", "reads_used", "strands", "strands_seen")}
        rates = dict(zip(("delete_rate", "insert_rate", "flip_rate"), (seen and seen.rates) or [None] * 3, strict=True))
        with open_output(None, False) as stdout, row_writer(style, stdout, ()) as add_row:
            add_row({"bytes": size, **counts, **rates, "margin": seen and seen.margin, "cause": cause})


def _metadata_of(name: str) -> Metadata | None:
    """For an output to take its mode from, so that what is private stays so."""
    return Metadata.of(name) if name != "-" and os.path.isfile(name) else None
