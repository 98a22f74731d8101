import os
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import click

from kdel.bits import BitOrder, check_bit_order
from kdel.cli import batch, options
from kdel.cli.batch import Destination, are_plain_words
from kdel.cli.messages import note, say, warn
from kdel.cli.options import CodeOptions, Receiver, Shape, WordOptions, grouped
from kdel.errors import InputError, count
from kdel.io.inputs import Source
from kdel.io.outputs import Write, is_terminal
from kdel.io.trees import Search
from kdel.stream import STREAM_SUFFIX

if TYPE_CHECKING:  # a call on words starts sooner without the streams
    from kdel.stream.encoder import AnySettings

_LARGE_FILE = 1 << 20


@click.command(short_help="Encode bit strings or a file against deletions or noise.", epilog=options.BISECT_PROMISE)
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|BITS]...")
@click.option("-k", type=options.STRENGTH, metavar="K", help="Deletions to survive in each frame or word, 1 to 64.")
@click.option("--scheme", type=options.SCHEME, default="auto", metavar="S", help=f"The code: {options.SCHEME_NAMES}.")
@click.option("--unit", type=options.UNIT, help="What the link loses.  [default: bit]")
@options.link
@click.option("--live", is_flag=True, help="Send what has arrived as soon as the input pauses.")
@options.bit_order
@options.stream_shape
@click.option("--text", is_flag=True, help="Write the stream as 0 and 1, one frame a line.")
@click.option("--bits", is_flag=True, help="Encode each line of 0 and 1 as a bare word.")
@click.option("--label", is_flag=True, help="Like --bits, with a label after each word, so that decode needs no flags.")
@click.option("--fasta", is_flag=True, help="Write words as FASTA. Implies --unit base.")
@click.option("--explain", is_flag=True, help="Show each stage of a word's encoding.")
@click.option("-d", "--decode", is_flag=True, help="Decode instead, as tar -I asks for.")
@options.together(options.output, options.output_dir, options.recursive, options.update)
@options.together(options.row_format, options.automatic_jobs, options.loudness)
@grouped(choice=CodeOptions, shape=Shape, words=WordOptions, to=Destination, which=batch.Selection)
def encode(
    inputs: tuple[str, ...],
    choice: CodeOptions,
    shape: Shape,
    words: WordOptions,
    to: Destination,
    which: batch.Selection,
    decode: bool,
    jobs: int | None,
) -> None:
    """Encode bit strings or a file against any K deletions, or a file against a noisy link.

    Arguments of 0 and 1 are messages. Each becomes a codeword with a label, from which decode learns the code, and K
    is 2 unless given. With --label or --bits the messages are the lines of a file or a pipe; --bits writes no labels,
    and needs -k. For K up to 16, the default schemes prove that a word survives any mix of K insertions and deletions,
    where a flip counts as two.

    A file becomes a stream that decodes without flags. It is proved to survive any K deletions in each frame (for
    bisect, see below). K is 8 unless given, but 2 for compact and sima-bruck, and 1 for vt. With a rate or --live the
    stream is built for random damage instead, and that promise is measured, not proved.

    \b
      kdel encode 10110011 -k 2 --scheme sima-bruck --explain
      kdel encode --label -k 4 messages.txt -o words.txt
      kdel encode photo.jpg -o photo.jpg.kdel
      kdel encode -r --update photos --output-dir archive
      tar -I 'kdel encode --parity 5' -cf photos.tar.kdel photos
      kdel encode --unit byte --parity 5 backup.tar -o /dev/ttyUSB0
      kdel encode --rate 1% --flip-rate 0.1% photo.jpg -o photo.jpg.kdel
      kdel encode --bit-order lsb firmware.bin -o /dev/ttyUSB0
      sensor | kdel encode --live --unit byte -o /dev/ttyUSB0
    """
    is_for_files = decode or to.output or to.output_dir or any(which) or shape != Shape()
    if not (words.bits or words.fasta or is_for_files) and are_plain_words(inputs):
        words = words._replace(label=True)
    bare = words.bits or words.fasta or words.label
    # Beside their inputs, the streams of an earlier run would be encoded again. An output directory gets every file.
    search = Search() if to.output_dir else Search(lambda path: not path.endswith(STREAM_SUFFIX))
    if decode:
        task = _decoding_task(words, which, jobs)
    elif bare:
        options.refuse("is for streams, and does not go with --bits", **shape._asdict())
        task = batch.Task(_word_job(choice, words, to.style, jobs or 1), _encoded_name, search, words=True)
    else:
        options.refuse("follows one word through the code, so it needs --bits", explain=words.explain)
        check_bit_order(order := shape.bit_order or "msb", choice.unit, shape.text)
        settings = shape.settings(choice.scheme, choice.k, choice.unit)
        job: batch.Job = partial(_encode_stream, settings, order, shape.text, jobs)
        if not (shape.text or to.output_dir or which.recursive) and is_terminal(to.output):
            job = _refuse_terminal
        task = batch.Task(job, _encoded_name, search, is_like=partial(_is_like, settings, order, shape.text))
    batch.run(task, inputs, to, which)


def _encoded_name(name: str) -> str:
    return name + STREAM_SUFFIX


def _decoding_task(words: WordOptions, which: batch.Selection, jobs: int | None) -> batch.Task:
    """tar adds -d to the very command that it encodes with, so the flags of a stream are passed over in silence."""
    from kdel.cli.commands.decode import stream_task

    options.refuse("does not go with -d; use kdel decode --bits", **words._asdict())
    options.refuse("does not go with -d", update=which.update)
    return stream_task(Receiver(), jobs)


def _word_job(choice: CodeOptions, words: WordOptions, style: str, jobs: int) -> batch.Job:
    from kdel.cli.word_jobs import encode_words
    from kdel.codes.word_lists import WordEncoder

    if choice.k is None and not (words.label or words.fasta):
        raise InputError("--bits needs -k, the number of deletions to survive; decode will need it too")
    k = choice.k or (1 if choice.scheme == "vt" else 2)
    if words.fasta and choice.unit not in (None, "base"):
        raise InputError(f"--fasta writes bases, so it does not go with --unit {choice.unit}")
    unit = "base" if words.fasta else (choice.unit or "bit")
    encoder = WordEncoder(k, choice.scheme or "auto", unit, words.fasta, words.explain, words.label)
    if ":" not in encoder.scheme:
        encoder.code_for(k + 1)  # refuses a scheme that takes no word at all, before any input is read
    return partial(encode_words, encoder, style, jobs)


def _warn_of_growth(settings: "AnySettings", size: int | None) -> None:
    if settings.caveat:
        from kdel.stream.encoder import measure

        growth = measure(settings, size or _LARGE_FILE).bytes / (size or _LARGE_FILE)
        what = f"{growth:.1f} times the file" if size else f"{growth:.1f} times a large file, more for a small one"
        warn(f"{settings.scheme} {settings.caveat}: the stream will be {what}, and slow; --scheme ladder is for files")


def _is_like(settings: "AnySettings", order: BitOrder, text: bool, size: int, output: str) -> bool:
    """Returns whether a stream has the length and the bit order that these flags give for a file of this size."""
    from kdel.lab.redundancy import stream_row
    from kdel.stream.detector import first_bit_order
    from kdel.stream.source import SAMPLE

    if stream_row(settings, size, text)["encoded_bytes"] != os.path.getsize(output):
        return False
    with open(output, "rb") as file:
        return first_bit_order(file.read(SAMPLE)) in (order, None)  # finding damage is left to verify


def _refuse_terminal(source: Source, chunks: Iterator[bytes], write: Write) -> int:
    """This is a job so that a wrong input, which is opened first, is still the error that is reported."""
    raise InputError("a binary stream is not written to a terminal; redirect it, or use -o FILE or --text")


def _encode_stream(
    settings: "AnySettings",
    order: BitOrder,
    text: bool,
    jobs: int | None,
    source: Source,
    chunks: Iterator[bytes],
    write: Write,
) -> int:
    from kdel.stream.encoder import Encoder

    written, is_only_bits = 0, True

    def watched_for_bits() -> Iterator[bytes]:
        nonlocal is_only_bits
        for chunk in chunks:
            is_only_bits = is_only_bits and not chunk.translate(None, b"01\r\n")
            yield chunk

    _warn_of_growth(settings, source.size)
    for piece in Encoder.with_settings(settings, order, text, jobs).pump(watched_for_bits(), source.wait):
        write(piece)
        written += len(piece)
    note(f"{count(source.bytes_read, 'byte')} in, {written:,} out: {settings.scheme}, {settings.promise}")
    if is_only_bits and source.bytes_read > 2:
        say(
            f"{source.name or 'stdin'} has only 0 and 1, and was encoded as a file; --bits or --label takes it as words"
        )
    return 0
