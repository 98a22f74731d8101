import sys
from collections.abc import Iterator
from functools import cache, partial

import click

from kdel.cli import batch, options
from kdel.cli.batch import Destination, are_plain_words, begins_with_label
from kdel.cli.messages import warn
from kdel.cli.options import CodeOptions, Receiver, Whole, WordOptions, grouped
from kdel.codes import any_code
from kdel.errors import DecodeError, InputError
from kdel.io.inputs import Source
from kdel.io.outputs import Write
from kdel.io.trees import Search
from kdel.stream import STREAM_SUFFIX

STREAMS = Search(lambda path: path.endswith(STREAM_SUFFIX), needed=f"*{STREAM_SUFFIX} files")


@click.command(short_help="Undo the damage, and give back the data.", epilog=options.BISECT_PROMISE)
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|BITS]...")
@click.option("--salvage", is_flag=True, help="Go on past lost frames, with zeros in their place. Still exits 1.")
@options.skip_junk
@click.option("--once", is_flag=True, help="End after the first stream, without waiting for the input to close.")
@click.option("--live", is_flag=True, help="Join anywhere, write at once, and name gaps without filling them.")
@options.together(options.combine, options.symbols)
@click.option("--bits", is_flag=True, help="Decode words that have no labels: lines, FASTA or FASTQ.")
@click.option("-k", type=options.STRENGTH, metavar="K", help="With --bits: the k that they were encoded for.")
@click.option("-n", type=Whole(1), metavar="BITS", help="With --bits: the length of each message.")
@click.option("--scheme", type=options.SCHEME, metavar="S", help="With --bits: as given to encode.")
@click.option("--unit", type=options.UNIT, help="With --bits: as given to encode.")
@click.option("--explain", is_flag=True, help="Show each stage of a word's decoding.")
@options.together(options.output, options.output_dir, options.recursive)
@options.together(options.row_format, options.automatic_jobs, options.loudness)
@grouped(how=Receiver, choice=CodeOptions, words=WordOptions, to=Destination, which=batch.Selection)
def decode(
    inputs: tuple[str, ...],
    how: Receiver,
    choice: CodeOptions,
    words: WordOptions,
    to: Destination,
    which: batch.Selection,
    jobs: int | None,
) -> None:
    """Undo the damage, and give back the data.

    A stream or a labelled word names its own code, and needs no flags.

    What was encoded with -k K survives any K deletions in each frame or word; for bisect, see below. For K up to 16,
    a word of vt, compact or the ladder survives any mix of K insertions and deletions, where a flip counts as two.
    Ladder words of releases 1.0 to 1.2 lack that second guarantee, and docs/reference/ladder.md has what holds for them and for
    larger K. That a stream survives insertions, flips or a noisy link is measured and not proved.

    Of a stream, only bytes that passed their checksum are written. A word that fails gives an empty line.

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
    if words.bits or (not any(how) and are_plain_words(inputs)):
        options.refuse("is for streams; words always go on past a failure", salvage=how.salvage)
        options.refuse("is for streams, and does not go with --bits", **how._asdict())
        task = batch.Task(_word_job(choice, words, to.style, jobs or 1), _original_name, STREAMS, words=True)
    else:
        from kdel.cli.stream_jobs import combine, decoder_for

        decoder_for(how, jobs)  # refuses a wrong call before any file is opened
        if any(how):
            _check_for_stream(choice, words)
        if how.combine:
            if how.live:
                raise InputError("--combine waits for other copies, and --live waits for nothing; give one of them")
            options.refuse(
                "does not go with --combine, which has one output", output_dir=to.output_dir, **which._asdict()
            )
            sys.exit(combine(inputs or ("-",), how, to, jobs))
        task = stream_task(how, jobs)
        if not any(how):
            task = task._replace(job=partial(_by_content, task.job, choice, words, to.style, jobs))
    batch.run(task, inputs, to, which)


def stream_task(how: Receiver, jobs: int | None) -> batch.Task:
    from kdel.cli.stream_jobs import decode_stream

    return batch.Task(partial(decode_stream, how, jobs), _original_name, STREAMS, repairs=True)


def _by_content(
    stream_job: batch.Job,
    choice: CodeOptions,
    words: WordOptions,
    style: str,
    jobs: int | None,
    source: Source,
    chunks: Iterator[bytes],
    write: Write,
) -> int:
    """Decodes an input as words if its first word has a label, and otherwise as a stream."""
    is_labelled, chunks = begins_with_label(chunks)
    if not is_labelled:
        _check_for_stream(choice, words)
        return stream_job(source, chunks, write)
    status = _word_job(choice, words, style, jobs or 1)(source, chunks, write)
    if source.unreadable:
        raise DecodeError(source.describe_bad_sectors())
    return status


@cache  # warns once, however many files there are
def _check_for_stream(choice: CodeOptions, words: WordOptions) -> None:
    options.refuse(
        "is for bare words, so it needs --bits", n=choice.n, explain=words.explain, unit=choice.unit == "base"
    )
    if choice.k or choice.scheme or choice.unit:
        warn("a stream names its own k, scheme and unit; those flags are for --bits, and are ignored")


def _word_job(choice: CodeOptions, words: WordOptions, style: str, jobs: int) -> batch.Job:
    from kdel.cli.word_jobs import decode_words
    from kdel.codes.word_lists import WordDecoder

    if choice.n and choice.k:  # refuses a size that cannot run, before any input is read
        any_code(choice.n, choice.k, choice.scheme or "auto", choice.unit or "bit")
    return partial(decode_words, WordDecoder(*choice, traced=words.explain), style, jobs)


def _original_name(name: str) -> str:
    stem = name.removesuffix(STREAM_SUFFIX)
    return name + ".out" if stem in (name, "", ".", "..") else stem
