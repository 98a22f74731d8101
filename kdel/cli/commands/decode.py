import sys
from functools import partial

import click

from kdel.cli import batch, options
from kdel.cli.groups import CodeOptions, Receiver, WordOptions, grouped
from kdel.cli.io.files import Destination
from kdel.cli.io.messages import warn
from kdel.cli.numbers import Whole
from kdel.codes import any_code
from kdel.errors import InputError
from kdel.stream import STREAM_SUFFIX
from kdel.system.trees import Search

STREAMS = Search(lambda path: path.endswith(STREAM_SUFFIX), needed=f"*{STREAM_SUFFIX} files")


@click.command(short_help="Undo the damage, and give back the data.", epilog=options.BISECT_PROMISE)
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|BITS]...")
@click.option("--salvage", is_flag=True, help="Go on past lost frames, with zeros in their place. Still exits 1.")
@options.skip_junk
@click.option("--once", is_flag=True, help="End after the first stream, without waiting for the input to close.")
@click.option("--live", is_flag=True, help="Join anywhere, write at once, and name gaps without filling them.")
@options.together(options.combine, options.symbols)
@click.option("--bits", is_flag=True, help="Decode bare words: lines, FASTA or FASTQ.")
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

    What was encoded with -k K survives any K deletions in each frame or word; for bisect, see below. A word of vt,
    compact or the ladder also survives any K insertions and deletions, for K up to 16, and a flip counts as two. All
    else that is repaired, such as flips in a stream or a noisy link, is measured and not proved. Of a stream, only
    bytes that passed their checksum are written. A word that fails gives an empty line.

    \b
      kdel decode photo.jpg.kdel -o photo.jpg
      kdel decode -r archive/photos --output-dir restored
      kdel decode --once --skip-junk /dev/ttyUSB0 -o received.tar
      kdel decode --live /dev/ttyUSB0
      kdel decode --combine north.cap south.cap -o photo.jpg
      demod | kdel decode --combine --once --symbols f32 -o photo.jpg
      kdel decode --bits -k 4 -n 200 reads.fastq.gz
    """
    if words.bits:
        options.refuse("is for streams; words always go on past a failure", salvage=how.salvage)
        options.refuse("is for streams, and does not go with --bits", **how._asdict())
        task = batch.Task(_word_job(choice, words, to.style, jobs or 1), _original_name, STREAMS, words=True)
    else:
        options.refuse(
            "is for bare words, so it needs --bits", n=choice.n, explain=words.explain, unit=choice.unit == "base"
        )
        if choice.k or choice.scheme or choice.unit:
            warn("a stream names its own k, scheme and unit; those flags are for --bits, and are ignored")
        from kdel.cli.stream_jobs import combine, decoder_for

        decoder_for(how, jobs)  # refuses a wrong call before any file is opened
        if how.combine:
            if how.live:
                raise InputError("--combine waits for other copies, and --live waits for nothing; give one of them")
            options.refuse(
                "does not go with --combine, which has one output", output_dir=to.output_dir, **which._asdict()
            )
            sys.exit(combine(inputs or ("-",), how, to, jobs))
        task = stream_task(how, jobs)
    batch.run(task, inputs, to, which)


def stream_task(how: Receiver, jobs: int | None) -> batch.Task:
    from kdel.cli.stream_jobs import decode_stream

    return batch.Task(partial(decode_stream, how, jobs), _original_name, STREAMS, repairs=True)


def _word_job(choice: CodeOptions, words: WordOptions, style: str, jobs: int) -> batch.Job:
    from kdel.cli.word_jobs import decode_words
    from kdel.codes.word_lists import WordDecoder

    n, k, scheme = choice.n, choice.k, choice.scheme or "auto"
    if k is None or n is None:
        raise InputError("bare words do not describe themselves: give -k, and -n, the bits in each message")
    any_code(n, k, scheme, choice.unit or "bit")  # refuses a size that cannot run, before any input is read
    return partial(decode_words, WordDecoder(n, k, scheme, choice.unit, traced=words.explain), style, jobs)


def _original_name(name: str) -> str:
    stem = name.removesuffix(STREAM_SUFFIX)
    return name + ".out" if stem in (name, "", ".", "..") else stem
