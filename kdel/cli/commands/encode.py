from collections.abc import Iterator
from functools import partial

import click

from kdel.cli import batch, options
from kdel.cli.groups import CodeOptions, Shape, WordOptions, grouped
from kdel.cli.io.inputs import Source
from kdel.cli.io.messages import count, note, warn
from kdel.cli.io.outputs import Destination, Write, is_terminal
from kdel.errors import InputError
from kdel.stream import formats
from kdel.stream.format1.envelope import frame_envelope
from kdel.stream.format1.schemes import CARRIED
from kdel.stream.format1.settings import Settings


@click.command(short_help="Protect a file, or bit strings, against deletions.")
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|BITS]...")
@click.option("-k", type=options.STRENGTH, metavar="K", help="Deletions to survive in each frame or word, 1 to 64.")
@click.option("--scheme", type=options.SCHEME, default="auto", help="The code. auto is the shortest fast one.")
@click.option("--unit", type=options.UNIT, help="What the link loses.  [default: bit]")
@options.stream_shape
@click.option("--text", is_flag=True, help="Write the stream as 0 and 1, one frame a line.")
@click.option("--bits", is_flag=True, help="Encode each line of 0 and 1 as a bare word.")
@click.option("--fasta", is_flag=True, help="Write words as FASTA. Implies --unit base.")
@click.option("--explain", is_flag=True, help="Show each stage of a word's encoding.")
@options.together(options.output, options.output_dir, options.row_format, options.jobs, options.loudness)
@grouped(choice=CodeOptions, shape=Shape, words=WordOptions, to=Destination)
def encode(
    inputs: tuple[str, ...], choice: CodeOptions, shape: Shape, words: WordOptions, to: Destination, jobs: int
) -> None:
    """Protect a file, or bit strings, against any K deletions.

    A file becomes a stream that decodes without flags; K is 8 unless given. With --bits, each line becomes a
    bare codeword, and -k is required.

    \b
      kdel encode photo.jpg -o photo.jpg.kdel
      kdel encode --unit byte --parity 5 backup.tar -o /dev/ttyUSB0
      kdel encode --bits 10110010 -k 2
    """
    bare = words.bits or words.fasta
    if bare:
        options.refuse("is for streams, and does not go with --bits", **shape._asdict())
        job = _word_job(choice, words, to.style, jobs)
    else:
        options.refuse("follows one word through the code, so it needs --bits", explain=words.explain)
        job = _stream_job(choice, shape, to, jobs)
    batch.run(job, inputs, to, lambda name: name + ".kdel", words=bare)


def _word_job(choice: CodeOptions, words: WordOptions, style: str, jobs: int) -> batch.Job:
    from kdel.analysis.word_codec import WordEncoder
    from kdel.cli.word_jobs import encode_words

    if choice.k is None:
        raise InputError("--bits needs -k, the number of deletions to survive; decode will need it too")
    if words.fasta and choice.unit not in (None, "base"):
        raise InputError(f"--fasta writes bases, so it does not go with --unit {choice.unit}")
    unit = "base" if words.fasta else (choice.unit or "bit")
    encoder = WordEncoder(choice.k, choice.scheme or "auto", unit, words.fasta, traced=words.explain)
    encoder.code_for(choice.k + 1)  # refuses a scheme that takes no word at all, before any input is read
    return partial(encode_words, encoder, style, jobs)


def _stream_job(choice: CodeOptions, shape: Shape, to: Destination, jobs: int) -> batch.Job:
    settings = shape.settings(choice.scheme, choice.k, choice.unit)
    if caveat := CARRIED[settings.scheme].caveat:
        growth = frame_envelope(settings, settings.frame).length / (8 * settings.frame)
        warn(
            f"{settings.scheme} {caveat}: the stream will be {growth:.1f} times the file, and slow; "
            "--scheme ladder is made for files"
        )
    if not shape.text and not to.output_dir and is_terminal(to.output):
        return _refuse_terminal
    return partial(_encode_stream, settings, shape.text, jobs)


def _refuse_terminal(source: Source, chunks: Iterator[bytes], write: Write) -> int:
    """This is a job so that a wrong input, which is opened first, is still the error that is reported."""
    raise InputError("a binary stream is not written to a terminal; redirect it, or use -o FILE or --text")


def _encode_stream(
    settings: Settings, text: bool, jobs: int, source: Source, chunks: Iterator[bytes], write: Write
) -> int:
    written = 0
    for piece in formats.write(chunks, settings, text, jobs):
        write(piece)
        written += len(piece)
    note(
        f"{count(source.bytes_read, 'byte')} in, {written:,} out: {settings.scheme}, "
        f"k = {settings.k} {settings.unit}s in each frame of {count(settings.frame, 'byte')}"
    )
    return 0
