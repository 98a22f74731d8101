"""The command `kdel decode`, which recovers files from streams, and messages from codewords.

A stream is an encoded file: a series of codewords, called frames, with headers that name their code. A single codeword
is written as text, and may have a label, which is a comment or a FASTA title that names its code.

A job (`batch.Job`) is a function that processes one input and returns an exit code. A task (`batch.Task`) is a job with
the rules for finding its inputs and naming its outputs. The parameter `jobs` is unrelated: it is the number of cores to
use.
"""

import sys
from collections.abc import Iterator
from functools import cache, partial

import click

from kdel.cli import batch, options
from kdel.cli.batch import Destination, are_plain_words, begins_with_label
from kdel.cli.messages import warn
from kdel.cli.options import CodeOptions, DecodeOptions, Integer, WordOptions, grouped
from kdel.codes import any_code
from kdel.errors import DecodeError, InputError
from kdel.io.inputs import Source
from kdel.io.outputs import Write
from kdel.io.trees import Search
from kdel.stream import STREAM_SUFFIX

STREAMS = Search(lambda path: path.endswith(STREAM_SUFFIX), needed=f"*{STREAM_SUFFIX} files")
"""Selects the files that `decode -r` takes from a directory: those named *.kdel. It is an error if there are none."""


@click.command(short_help="Correct the errors, and recover the original data.", epilog=options.BISECT_GUARANTEE)
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|BITS]...")
@click.option(
    "--salvage",
    is_flag=True,
    help="Continue after a frame of a stream is lost, and write zeros in its place. The exit code is still 1.",
)
@options.skip_junk
@click.option(
    "--once",
    is_flag=True,
    help="Stop after the first complete stream, without waiting for the input to close. Useful on a serial port.",
)
@click.option(
    "--live",
    is_flag=True,
    help="Join a stream at any point, and write its data as soon as it is checked. Gaps are reported on "
    "stderr, and are not filled.",
)
@options.together(options.combine, options.symbols)
@click.option(
    "--bits",
    is_flag=True,
    help="Decode codewords that have no labels, given as lines, FASTA, FASTQ or arguments. Needs -k and -n.",
)
@click.option(
    "-k",
    type=options.DELETION_COUNT,
    metavar="K",
    help="With --bits: the number of deletions that the codewords were encoded for.",
)
@click.option("-n", type=Integer(1), metavar="BITS", help="With --bits: the length of each original message, in bits.")
@click.option(
    "--scheme",
    type=options.SCHEME,
    metavar="S",
    help="With --bits: the scheme that encode was given. Your own code, FILE.py:CLASS, must be named even for "
    "labelled codewords.  [default: auto]",
)
@click.option(
    "--unit",
    type=options.UNIT,
    help="With --bits: the unit that encode was given.  [default: base for A, C, G and T; otherwise bit]",
)
@click.option(
    "--explain",
    is_flag=True,
    help="Show each stage of decoding a codeword on stderr, and the edits that were corrected. Not for streams.",
)
@options.together(options.output, options.output_dir)
@options.recursive(
    "Decode every *.kdel file below each directory. Without --output-dir, each FILE is written beside its FILE.kdel."
)
@options.stages_or_files_format
@options.together(options.automatic_jobs, options.verbosity_flags)
@grouped(decoding=DecodeOptions, code=CodeOptions, words=WordOptions, to=Destination, selection=batch.Selection)
def decode(
    inputs: tuple[str, ...],
    decoding: DecodeOptions,
    code: CodeOptions,
    words: WordOptions,
    to: Destination,
    selection: batch.Selection,
    jobs: int | None,
) -> None:
    """Correct the errors in a stream or in codewords, and write the original data.

    The input is a FILE, stdin, or codewords given as arguments. Streams and labelled codewords record which code they
    use, so they need no flags.

    Data that was encoded with -k K survives any K deletions in each frame or codeword (for bisect, see below). For K up
    to 16, a single codeword of vt, compact or ladder also survives any mix of K insertions and deletions, where a
    flipped bit counts as two. For larger K, and for ladder codewords written by releases 1.0 to 1.2, see
    docs/reference/ladder.md. How well a stream survives insertions, flips or a noisy link is measured in trials, not
    proved.

    From a stream, only data that passes its checksum is written. Decoding stops at the first frame that cannot be
    recovered, unless you give --salvage or --live. A single codeword that cannot be decoded gives an empty line. After
    either kind of failure, the exit code is 1.

    \b
      kdel encode 10110011 | kdel channel -k 2 | kdel decode --explain
      kdel decode photo.jpg.kdel -o photo.jpg
      kdel decode -r archive/photos --output-dir restored
      kdel decode --once --skip-junk /dev/ttyUSB0 -o received.tar
      kdel decode --live /dev/ttyUSB0
      kdel decode --combine north.cap south.cap -o photo.jpg
      demod | kdel decode --combine --once --symbols f32 -o photo.jpg
      kdel decode --bits -k 4 -n 200 reads.fastq.gz
    """
    if words.bits or (not any(decoding) and are_plain_words(inputs)):
        options.refuse(
            "is for streams; decoding always continues after a codeword that fails", salvage=decoding.salvage
        )
        options.refuse("is for streams, and does not go with --bits", **decoding._asdict())
        task = batch.Task(_word_job(code, words, to.style, jobs or 1), _original_name, STREAMS, words=True)
    else:
        from kdel.cli.stream_jobs import combine, decoder_for

        decoder_for(decoding, jobs)  # rejects contradictory options before any file is opened
        if any(decoding):
            _check_for_stream(code, words)
        if decoding.combine:
            if decoding.live:
                raise InputError("--combine waits for all copies, and --live writes at once; give only one of them")
            options.refuse(
                "does not go with --combine, which has one output", output_dir=to.output_dir, **selection._asdict()
            )
            sys.exit(combine(inputs or ("-",), decoding, to, jobs))
        task = stream_task(decoding, jobs)
        if any(decoding):
            task = task._replace(job=partial(_as_stream_only, task.job, decoding))
        else:
            task = task._replace(job=partial(_by_content, task.job, code, words, to.style, jobs))
    batch.run(task, inputs, to, selection)


def stream_task(decoding: DecodeOptions, jobs: int | None) -> batch.Task:
    """Returns the task that decodes each input as a stream. `encode -d` uses it too."""
    from kdel.cli.stream_jobs import decode_stream

    job = partial(decode_stream, decoding, jobs)
    return batch.Task(job, _original_name, STREAMS, handles_bad_sectors=True, is_live=decoding.live)


def _by_content(
    stream_job: batch.Job,
    code: CodeOptions,
    words: WordOptions,
    style: str,
    jobs: int | None,
    source: Source,
    chunks: Iterator[bytes],
    write: Write,
) -> int:
    """Decodes one input as single codewords if its first word has a label, and otherwise as a stream with `stream_job`.

    Returns the exit code. For a stream, `_check_for_stream` first checks the options. If codewords were read from a
    file with unreadable disk sectors, DecodeError is raised after they have been decoded.
    """
    is_labelled, chunks = begins_with_label(chunks)
    if not is_labelled:
        _check_for_stream(code, words)
        return stream_job(source, chunks, write)
    status = _word_job(code, words, style, jobs or 1)(source, chunks, write)
    if source.unreadable:
        raise DecodeError(source.describe_bad_sectors())
    return status


def _as_stream_only(
    stream_job: batch.Job, decoding: DecodeOptions, source: Source, chunks: Iterator[bytes], write: Write
) -> int:
    """Runs `stream_job` on one input, and returns the exit code. It is used if `decoding` has a flag such as --salvage.

    Those flags apply only to streams. If the job finds no stream and the input begins with a labelled codeword, the
    DecodeError is replaced by an InputError that tells the user to drop the flag. The label is looked for only after
    the job has failed, for two reasons: a stream may follow the labelled text, and reading ahead would delay the output
    of --live.
    """
    from kdel.stream.losses import NoStream

    first_chunk = b""

    def keeping_first() -> Iterator[bytes]:
        nonlocal first_chunk
        for chunk in chunks:
            first_chunk = first_chunk or chunk
            yield chunk

    try:
        return stream_job(source, keeping_first(), write)
    except DecodeError as error:
        if isinstance(error.fault, NoStream) and begins_with_label(iter([first_chunk]))[0]:
            options.refuse(
                "is for streams, and the input holds labelled codewords; decode it without that flag",
                **decoding._asdict(),
            )
        raise


@cache  # warns once, however many files there are
def _check_for_stream(code: CodeOptions, words: WordOptions) -> None:
    """Checks the options when the input is to be decoded as a stream.

    -n, --explain and --unit base raise InputError, because they need single codewords. -k, --scheme and any other
    --unit are ignored with a warning, because a stream's header records them.
    """
    options.refuse(
        "is for single codewords, so it needs --bits", n=code.n, explain=words.explain, unit=code.unit == "base"
    )
    if code.k or code.scheme or code.unit:
        warn("a stream records its own k, scheme and unit, so those flags are ignored; they are for --bits")


def _word_job(code: CodeOptions, words: WordOptions, style: str, jobs: int) -> batch.Job:
    """Returns the job that decodes single codewords."""
    from kdel.cli.word_jobs import decode_words
    from kdel.codes.word_lists import WordDecoder

    if code.n and code.k:  # fails before any input is read if there is no code of this size
        any_code(code.n, code.k, code.scheme or "auto", code.unit or "bit")
    return partial(decode_words, WordDecoder(*code, traced=words.explain), style, jobs)


def _original_name(name: str) -> str:
    """Returns the output's base name for the input `name`: a.jpg for a.jpg.kdel.

    If `name` does not end in .kdel, or if removing that suffix would leave "", "." or "..", then .out is appended to
    the whole `name` instead.
    """
    stem = name.removesuffix(STREAM_SUFFIX)
    return name + ".out" if stem in (name, "", ".", "..") else stem
