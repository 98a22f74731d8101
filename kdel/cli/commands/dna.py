"""The commands `kdel dna encode`, `kdel dna sequence` and `kdel dna decode`, which store a file in DNA.

A pool is the set of strands that holds one file. A read is what a sequencer reports of one strand, with errors. The
modules of `kdel.dna` load numpy, which is slow, so each command imports them only when it runs.
"""

import gzip
import os
from itertools import islice
from math import ceil
from typing import TYPE_CHECKING, NamedTuple

import click

from kdel.cli import options
from kdel.cli.batch import Destination
from kdel.cli.messages import note, progress, say, warn
from kdel.cli.options import CommaList, Integer, Real, grouped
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
"""The number of strands or reads that are formatted and written at a time."""


class _Channel(NamedTuple):
    """The options that describe how a pool is synthesised and sequenced.

    The fields are passed by position to `kdel.dna.sequencer.build_sequencer`, so they must be in the order of its
    parameters.
    """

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
    """The options of `dna encode` that shape the strands.

    `length` counts the bases between the primers. `max_run` is the longest allowed run of one base, and `gc` is the
    lowest and the highest allowed GC content, in percent. `primers` and `avoid` are the unparsed texts of --primers and
    of --avoid, which lists forbidden sequences.
    """

    length: int = 150
    max_run: int = 4
    gc: tuple[float, ...] = (40, 60)
    primers: str | None = None
    avoid: str | None = None


_channel = options.together(
    click.option(
        "--for",
        "machine",
        type=click.Choice(["illumina", "nanopore"], case_sensitive=False),
        help="The kind of sequencer, which sets the error rates of the reads.  [default: nanopore]",
    ),
    click.option(
        "--rate",
        type=Real(1),
        metavar="P",
        help="Instead of --for: the probability that a base is deleted in a read, such as 1%.  [default: 0 if "
        "another rate is given]",
    ),
    click.option(
        "--insert-rate",
        type=Real(1),
        metavar="P",
        help="Instead of --for: the probability that a base is inserted before a given base.  [default: 0 if "
        "another rate is given]",
    ),
    click.option(
        "--flip-rate",
        type=Real(1),
        metavar="P",
        help="Instead of --for: the probability that a base is substituted.  [default: 0 if another rate is given]",
    ),
    click.option(
        "--reads",
        type=Real(1000, positive=True),
        metavar="MEAN",
        help="The coverage: the mean number of reads, or of read pairs, per strand.  [default: 3]",
    ),
    click.option(
        "--even", is_flag=True, help="Give every strand exactly --reads reads, instead of a Poisson-distributed number."
    ),
    click.option(
        "--dropout",
        type=Real(1),
        metavar="SHARE",
        help="The fraction of strands that are never read at any coverage, such as 0.05 or 5%.  [default: 5% for "
        "dna encode, 0 for dna sequence]",
    ),
    click.option(
        "--synthesis",
        type=click.Choice(["deposition", "electrochemical", "photolithographic"], case_sensitive=False),
        metavar="KIND",
        help="The synthesis method: deposition, electrochemical or photolithographic. It sets the errors that a "
        "molecule has before it is read.  [default: no synthesis errors, or deposition if --copies is given]",
    ),
    click.option(
        "--copies",
        type=Real(10**9, positive=True),
        metavar="MEAN",
        help="The mean number of physical molecules of each strand in the sample. It turns on synthesis errors.  "
        "[default: 50, with --synthesis]",
    ),
    click.option(
        "--read-length",
        type=Integer(1, 10**6),
        metavar="BASES",
        help="Use paired-end reads of this many bases each.  [default: single reads of the whole strand]",
    ),
)


@click.group(short_help="Store a file in a pool of DNA strands.")
def dna() -> None:
    """Store a file in a pool of short DNA strands, and recover it from raw sequencing reads.

    How often the file is recovered is not proved, but measured in simulations that apply the errors of real reads.
    The decoded file is written only if it matches its checksum.

    \b
      kdel dna encode thesis.pdf --for nanopore --reads 5 -o pool.fasta
      kdel dna sequence pool.fasta --for nanopore --reads 5 -o reads.fastq.gz
      kdel dna decode reads.fastq.gz -o same.pdf
    """


@dna.command(short_help="Encode a file as DNA strands.")
@click.argument("name", default="-", type=options.PATH, metavar="[FILE]")
@click.option(
    "--length",
    type=Integer(1),
    metavar="BASES",
    help="The length of each strand in bases, from 80 to 500, not counting the primers.  [default: 150]",
)
@click.option(
    "--primers",
    metavar="FWD,REV",
    help="The forward and the reverse primer, both written 5' to 3'. Each strand begins with FWD, and ends "
    "with the reverse complement of REV.  [default: no primers]",
)
@click.option(
    "--max-run",
    type=Integer(1, 1000),
    metavar="N",
    help="The longest run of one repeated base (homopolymer) that a strand may contain.  [default: 4]",
)
@click.option(
    "--gc",
    type=CommaList(Real(100, percent=True), keeps_repeats=True),
    metavar="LOW,HIGH",
    help="The lowest and the highest GC content of a strand, in percent.  [default: 40,60]",
)
@click.option(
    "--avoid",
    metavar="MOTIF,...",
    help="Sequences, such as restriction sites, that no strand may contain in either direction.",
)
@_channel
@click.option(
    "--density",
    type=Real(2, positive=True),
    metavar="BITS",
    help="Store this many bits per base, from 0.05 to below 2, even if the expected reads cannot recover that "
    "much.  [default: the most that the expected reads allow]",
)
@click.option(
    "--format",
    "style",
    type=click.Choice(["fasta", "csv"], case_sensitive=False),
    default="fasta",
    help="The format of the strands: FASTA, or CSV with the columns name and sequence for ordering them.  "
    "[default: fasta]",
)
@options.together(options.output, options.verbosity_flags)
@grouped(strands=_Strands, channel=_Channel, to=Destination)
def encode(name: str, strands: _Strands, channel: _Channel, density: float | None, to: Destination) -> None:
    """Encode FILE, or stdin, as a pool of DNA strands to synthesise.

    Use the flags to describe how the pool will be sequenced. kdel then adds only as much redundancy as is needed to
    recover the file from such reads. By default it assumes nanopore errors, a mean of 3 reads per strand, and that 5%
    of the strands are lost. Every strand satisfies --max-run, --gc and --avoid.

    \b
      kdel dna encode thesis.pdf --for nanopore --reads 5 -o pool.fasta
      kdel dna encode thesis.pdf --for illumina --read-length 150 --reads 10 \\
        --synthesis deposition --copies 20 --format csv
    """
    from kdel.dna.chemistry import Limits, Primers, letters, parse_motifs
    from kdel.dna.encoder import DEFAULT_DROPOUT, plan_pool, write_pool
    from kdel.dna.format import check_size
    from kdel.dna.sequencer import build_sequencer

    motifs = parse_motifs([] if strands.avoid is None else strands.avoid.split(","))
    limits = Limits(strands.length, strands.max_run, strands.gc, Primers.of(strands.primers), motifs)
    machine = build_sequencer(*channel._replace(dropout=DEFAULT_DROPOUT) if channel.dropout is None else channel)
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
    say(f"{count(len(bodies), 'strand')} of {limits.length} bases, {reached:.3f} bits per base, {basis}")
    order = f"order {len(bodies) * (limits.length + sum(map(len, limits.primers))):,} bases"
    reads = count(ceil(len(bodies) * machine.reads), "pair" if machine.read_length else "read")
    say(order if density else f"{order}, and buy at least {reads}")


@dna.command(short_help="Simulate sequencing a pool of strands.")
@click.argument("name", default="-", type=options.PATH, metavar="[POOL]")
@_channel
@click.option(
    "--edits",
    type=options.PATH,
    metavar="FILE",
    help="Instead of random errors, apply the edits of real reads, which FILE lists as JSON Lines. See "
    "docs/dna.md for the format.",
)
@options.together(options.seed, options.output, options.verbosity_flags)
@grouped(channel=_Channel, to=Destination)
def sequence(name: str, channel: _Channel, edits: str | None, seed: int | None, to: Destination) -> None:
    """Simulate sequencing the strands in POOL, or stdin, and write the reads as FASTQ.

    The reads have random errors and are shuffled, and half of them are reverse complemented. With --read-length they
    are pairs, written interleaved. An output whose name ends in .gz is compressed with gzip.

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
            scripts = sequencer.parse_edit_scripts(read_lines(source.read()))
    machine = sequencer.build_sequencer(*channel)
    made = 0
    with open_output(to.output, to.force, [name, edits or name], like=_metadata_of(name)) as write:
        strands = strands_in(name)
        if not strands:
            raise InputError("the pool has no strands")
        reads = sequencer.sequence(strands, machine, options.chosen_seed(seed), scripts)
        # The loop runs once even without reads, so that an empty .gz output is still a valid gzip file.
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


@dna.command(short_help="Recover the file from raw sequencing reads.")
@click.argument("names", nargs=-1, type=options.PATH, metavar="[READS]...")
@click.option(
    "--primers",
    metavar="FWD,REV",
    help="Decode the pool that has these two primers. Needed only if the reads come from several pools.  "
    "[default: found in the reads]",
)
@options.output
@options.row_format(
    "With json, csv, markdown or latex, print statistics about the reads on stdout, which needs -o for "
    "the data. table prints none."
)
@options.together(options.jobs, options.verbosity_flags)
@grouped(to=Destination)
def decode(names: tuple[str, ...], primers: str | None, jobs: int, to: Destination) -> None:
    """Recover the stored file from READS, which are files or folders of FASTQ, FASTA, SAM or BAM, or from stdin.

    The reads need no preprocessing. They may be in any order and orientation, still have the sequencer's adapters, be
    truncated or joined together, or include foreign DNA. The two mates of paired-end reads may be in two files, or in
    one. If decoding fails, kdel names the cause and exits 1.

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
    given = Primers.of(primers)
    files = [file for name in names or ("-",) for file in files_in(name)]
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
        warn(warning, insist=bool(seen.unchecked or (seen.other_pools and not primers)))
    assert seen.rates and seen.strands
    note(
        f"{count(len(data), 'byte')} from {seen.reads_used:,} of {count(seen.reads, 'read')}, which cover "
        f"{seen.strands_seen:,} of {count(seen.strands, 'data strand')}, with {seen.rates.for_bases()}; "
        f"{seen.margin:.0%} of the redundancy was not needed"
    )
    _print_row(to.style, len(data), seen, None)


def _print_row(style: str, size: int | None, seen: "Summary | None", cause: str | None) -> None:
    """Prints one row of statistics about the reads on stdout in the format `style`, or nothing if that is "table".

    `size` is the decoded file's size in bytes, or None after a failure. `seen` holds the statistics; if it is None,
    their cells are empty. `cause` is a keyword for the reason of a failure, such as "few_reads", or None after a
    success.
    """
    if style != "table":
        counts = {key: getattr(seen, key, None) for key in ("reads", "reads_used", "strands", "strands_seen")}
        rates = dict(zip(("delete_rate", "insert_rate", "flip_rate"), (seen and seen.rates) or [None] * 3, strict=True))
        with open_output(None, False) as stdout, row_writer(style, stdout, ()) as add_row:
            add_row({"bytes": size, **counts, **rates, "margin": seen and seen.margin, "cause": cause})


def _metadata_of(name: str) -> Metadata | None:
    """Returns the permissions, owner and times of the file `name`, or None for "-" or anything but a regular file.

    The commands give these to a new output file, so that the output of a private input is private too.
    """
    return Metadata.of(name) if name != "-" and os.path.isfile(name) else None
