from collections.abc import Iterator
from functools import partial

import click

from kdel.cli import batch, options
from kdel.cli.files import Source, Write, is_terminal
from kdel.cli.messages import count, note, warn
from kdel.codes import code
from kdel.errors import InputError
from kdel.stream import formats
from kdel.stream.format1.envelope import frame_envelope
from kdel.stream.format1.schemes import CARRIED
from kdel.stream.format1.settings import Settings, choose_settings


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
def encode(
    inputs: tuple[str, ...],
    k: int | None,
    scheme: str,
    unit: str | None,
    frame: int | None,
    parity: int,
    text: bool,
    bits: bool,
    fasta: bool,
    explain: bool,
    output: str | None,
    force: bool,
    output_dir: str | None,
    style: str,
    jobs: int,
) -> None:
    """Protect a file, or bit strings, against any K deletions.

    A file becomes a stream that decodes without flags; K is 8 unless given. With --bits, each line becomes a
    bare codeword, and -k is required.

    \b
      kdel encode photo.jpg -o photo.jpg.kdel
      kdel encode --unit byte --parity 5 backup.tar -o /dev/ttyUSB0
      kdel encode --bits 10110010 -k 2
    """
    job: batch.Job
    if bits or fasta:
        from kdel.cli.word_jobs import WordJob

        options.refuse("is for streams, and does not go with --bits", frame=frame, parity=parity, text=text)
        if k is None:
            raise InputError("--bits needs -k, the number of deletions to survive; decode will need it too")
        if fasta and unit not in (None, "base"):
            raise InputError(f"--fasta writes bases, so it does not go with --unit {unit}")
        unit = "base" if fasta else unit or "bit"
        code(k + 1, k, scheme, unit)  # refuses a scheme that takes no word at all, before any input is read
        job = WordJob(k, scheme, unit, fasta=fasta, explain=style if explain else None, jobs=jobs)
    else:
        options.refuse("follows one word through the code, so it needs --bits", explain=explain)
        settings = choose_settings(scheme, k, unit or "bit", frame, parity)
        if caveat := CARRIED[settings.scheme].caveat:
            growth = frame_envelope(settings, settings.frame).length / (8 * settings.frame)
            warn(
                f"{scheme} {caveat}: the stream will be {growth:.1f} times the file, and slow; "
                "--scheme ladder is made for files"
            )
        job = partial(_encode_stream, settings, text, jobs, not text and not output_dir and is_terminal(output))
    to = batch.Destination(output, output_dir, force, style)
    batch.run(job, inputs, to, lambda name: name + ".kdel", words=bits or fasta)


def _encode_stream(
    settings: Settings, text: bool, jobs: int, refused: bool, source: Source, chunks: Iterator[bytes], write: Write
) -> int:
    if refused:
        raise InputError("a binary stream is not written to a terminal; redirect it, or use -o FILE or --text")
    written = 0
    for piece in formats.write(chunks, settings, text, jobs):
        write(piece)
        written += len(piece)
    note(
        f"{count(source.bytes_read, 'byte')} in, {written:,} out: {settings.scheme}, "
        f"k = {settings.k} {settings.unit}s in each frame of {count(settings.frame, 'byte')}"
    )
    return 0
