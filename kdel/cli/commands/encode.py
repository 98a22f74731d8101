"""The command `kdel encode`, which turns bit strings into codewords, and files into streams.

A stream is an encoded file: a series of codewords with headers between them. Its bit order, "msb" or "lsb", says which
bit of each byte is sent first. A scheme is a family of codes, such as "ladder", k is the number of deletions that a
code corrects, and a unit is what one deletion removes.

A job (`batch.Job`) is a function that processes one input and returns an exit code. A task (`batch.Task`) is a job with
the rules for finding its inputs and naming its outputs. The parameter `jobs` is unrelated: it is the number of cores to
use.
"""

import os
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import click

from kdel.bits import BitOrder, check_bit_order
from kdel.cli import batch, options
from kdel.cli.batch import Destination, are_plain_words
from kdel.cli.messages import note, say, warn
from kdel.cli.options import CodeOptions, DecodeOptions, StreamOptions, WordOptions, grouped
from kdel.errors import DecodeError, FileDiffers, InputError, count
from kdel.io import quoted
from kdel.io.inputs import Source, open_input
from kdel.io.outputs import Write, is_terminal
from kdel.io.trees import Search
from kdel.stream import STREAM_SUFFIX

if TYPE_CHECKING:  # the stream modules are imported lazily, so that a call on codewords starts faster
    from kdel.stream.encoder import AnySettings

_LARGE_FILE = 1 << 20
"""The input size, in bytes, that `_warn_of_growth` assumes if the real size is unknown, as for a pipe."""


@click.command(
    short_help="Encode bit strings or a file to survive deletions or noise.", epilog=options.BISECT_GUARANTEE
)
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|BITS]...")
@click.option(
    "-k",
    type=options.DELETION_COUNT,
    metavar="K",
    help="The number of deletions to correct in each codeword or frame, from 1 to 64.  [default: 2 for "
    "codewords and 8 for streams; but 1 for vt, and 2 for compact and sima-bruck]",
)
@click.option(
    "--scheme",
    type=options.SCHEME,
    default="auto",
    metavar="S",
    help="The code to use. auto picks ladder for a stream, and vt, compact or ladder for a codeword. ladder "
    "works for any K and for long messages; compact adds fewer bits to short messages, for K up to 4; vt "
    "is for K = 1; sima-bruck is the paper's code; bisect adds few bits to long messages, with a weaker "
    "guarantee; and soft is what the error rates and --live select. For single codewords there are also "
    "the classic codes helberg and guess-check, the baselines repetition and none, and FILE.py:CLASS for "
    "your own subclass of kdel.Code.  [default: auto]",
)
@click.option(
    "--unit",
    type=options.UNIT,
    help="What one deletion removes: a bit, a DNA base or a byte. base is only for codewords, and writes them "
    "as A, C, G and T.  [default: bit]",
)
@options.link_rates(flip_default="0.01% if another rate is given")
@click.option(
    "--live",
    is_flag=True,
    help="Send the data as soon as the input pauses, without parity, for a receiver that may join at any time. "
    "If no rate is given, 0.1% deletions and 0.1% flips are assumed.",
)
@options.bit_order
@options.stream_shape
@click.option("--text", is_flag=True, help="Write the stream as the characters 0 and 1, one frame per line.")
@click.option(
    "--bits",
    is_flag=True,
    help="Encode each line of 0 and 1 as one codeword, without a label. Needs -k, and decode will need -k and -n.",
)
@click.option(
    "--label",
    is_flag=True,
    help="Like --bits, but end each line with a label that names the code, so that decode needs no flags.",
)
@click.option(
    "--fasta",
    is_flag=True,
    help="Like --label, but write each codeword as a FASTA record whose title is the label. Implies --unit base.",
)
@click.option(
    "--explain",
    is_flag=True,
    help="Show each stage of encoding a codeword on stderr, with an explanation. Not for streams.",
)
@click.option(
    "-d",
    "--decode",
    is_flag=True,
    help="Decode instead, and ignore the flags for encoding a stream. This lets tar -I use one command for "
    "both directions.",
)
@options.together(options.output, options.output_dir)
@options.recursive(
    "Encode every file below each directory. Without --output-dir, FILE.kdel is written beside each FILE, "
    "and *.kdel files are skipped."
)
@click.option(
    "--update",
    is_flag=True,
    help="Skip each input whose output is up to date, and overwrite the other outputs. An output is up to date "
    "if it has its input's modification time, and the size and bit order that these flags give. If kdel notices "
    "that an input has changed although its time has not, it keeps the output and exits with code 4.",
)
@options.stages_or_files_format
@options.together(options.automatic_jobs, options.verbosity_flags)
@grouped(code=CodeOptions, shape=StreamOptions, words=WordOptions, to=Destination, selection=batch.Selection)
def encode(
    inputs: tuple[str, ...],
    code: CodeOptions,
    shape: StreamOptions,
    words: WordOptions,
    to: Destination,
    selection: batch.Selection,
    decode: bool,
    jobs: int | None,
) -> None:
    """Encode bit strings or a file so that they survive any K deletions, or encode a file for a noisy link.

    Each argument of 0 and 1 is a message. It becomes one codeword, followed by a label that tells decode which code was
    used. With --label or --bits, the messages are the lines of a file or of stdin. For K up to 16, the default schemes
    guarantee that a codeword survives any mix of K insertions and deletions, where a flipped bit counts as two.

    A FILE, or stdin, becomes a stream: a series of codewords, called frames, that decode reads without any flags. Each
    frame is guaranteed to survive any K deletions (for bisect, see below).

    With --rate, --insert-rate, --flip-rate or --live, the stream is built for random errors instead of K deletions.
    Give the worst rates that you expect. How often such a stream fails is measured in trials, not proved.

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
    is_for_files = decode or to.output or to.output_dir or any(selection) or shape != StreamOptions()
    if not (words.bits or words.fasta or words.label) and are_plain_words(inputs):
        if not is_for_files:
            words = words._replace(label=True)
        elif to.output and not decode:
            raise InputError(f"{inputs[0]}: No such file or directory; to encode these bits as a message, add --label")
    is_words = words.bits or words.fasta or words.label
    # Without --output-dir, -r writes FILE.kdel beside FILE. So it skips *.kdel files, which an earlier run may have
    # written, and which would otherwise be encoded again.
    search = Search() if to.output_dir else Search(lambda path: not path.endswith(STREAM_SUFFIX))
    if decode:
        task = _decoding_task(words, selection, jobs)
    elif is_words:
        options.refuse("is for streams, and does not go with --bits, --label or --fasta", **shape._asdict())
        task = batch.Task(_word_job(code, words, to.style, jobs or 1), _encoded_name, search, words=True)
    else:
        options.refuse("shows the stages of single codewords, so it needs --bits or --label", explain=words.explain)
        check_bit_order(order := shape.bit_order or "msb", code.unit, shape.text)
        settings = shape.settings(code.scheme, code.k, code.unit)
        job: batch.Job = partial(_encode_stream, settings, order, shape.text, jobs)
        if not (shape.text or to.output_dir or selection.recursive) and is_terminal(to.output):
            job = _refuse_terminal
        matches_flags = partial(_matches_flags, settings, order, shape.text)
        task = batch.Task(
            job, _encoded_name, search, matches_flags=matches_flags, has_same_data=_decodes_to, is_live=shape.live
        )
    batch.run(task, inputs, to, selection)


def _encoded_name(name: str) -> str:
    return name + STREAM_SUFFIX


def _decoding_task(words: WordOptions, selection: batch.Selection, jobs: int | None) -> batch.Task:
    """Returns the task for `encode -d`, which decodes streams. Raises InputError for --update or any flag in `words`.

    `tar -I COMMAND` runs COMMAND to encode, and COMMAND -d to decode. So the flags for encoding a stream, such as
    --parity, are accepted with -d, and are ignored without a warning.
    """
    from kdel.cli.commands.decode import stream_task

    options.refuse("does not go with -d; use kdel decode --bits", **words._asdict())
    options.refuse("does not go with -d", update=selection.update)
    return stream_task(DecodeOptions(), jobs)


def _word_job(code: CodeOptions, words: WordOptions, style: str, jobs: int) -> batch.Job:
    """Checks the options for encoding single codewords, and returns the job that does it."""
    from kdel.cli.word_jobs import encode_words
    from kdel.codes.word_lists import WordEncoder

    if code.k is None and not (words.label or words.fasta):
        raise InputError("--bits needs -k, the number of deletions to survive; decode will need it too")
    k = code.k or (1 if code.scheme == "vt" else 2)
    if words.fasta and code.unit not in (None, "base"):
        raise InputError(f"--fasta writes bases, so it does not go with --unit {code.unit}")
    unit = "base" if words.fasta else (code.unit or "bit")
    encoder = WordEncoder(k, code.scheme or "auto", unit, words.fasta, words.explain, words.label)
    if ":" not in encoder.scheme:
        encoder.code_for(k + 1)  # fails before any input is read if the scheme rejects this k or unit
    return partial(encode_words, encoder, style, jobs)


def _warn_of_growth(settings: "AnySettings", size: int | None) -> None:
    """Prints a warning if the scheme in `settings` is compact or sima-bruck, which make large and slow streams.

    The warning says how many times larger the stream will be than its input. `size` is the input's size in bytes. If it
    is None (unknown) or 0, the factor is computed for `_LARGE_FILE` bytes.
    """
    if settings.caveat:
        from kdel.stream.encoder import measure

        growth = measure(settings, size or _LARGE_FILE).bytes / (size or _LARGE_FILE)
        what = f"{growth:.1f} times the file" if size else f"{growth:.1f} times a large file, more for a small one"
        warn(f"{settings.scheme} {settings.caveat}: the stream will be {what}, and slow; --scheme ladder is for files")


def _matches_flags(settings: "AnySettings", order: BitOrder, text: bool, size: int, output: str) -> bool:
    """Returns whether the file `output` could be the stream that the current flags make of an input of `size` bytes.

    --update uses this test. The file must have exactly the length that `settings` and `text` (the flag --text) give,
    and must not begin with a stream in another bit order than `order`. The rest of its content is not checked.
    """
    from kdel.lab.redundancy import stream_row
    from kdel.stream.detector import first_bit_order
    from kdel.stream.source import SAMPLE

    if stream_row(settings, size, text)["encoded_bytes"] != os.path.getsize(output):
        return False
    with open(output, "rb") as file:
        return first_bit_order(file.read(SAMPLE)) in (order, None)  # None: a damaged start, left to verify


def _decodes_to(name: str, output: str) -> bool | None:
    """Returns whether the stream in the file `output` decodes to exactly the content of the file `name`.

    If `output` is damaged beyond repair, the data that is left in it is compared with the file. The result is None if
    they agree, so that replacing `output` loses nothing. Otherwise FileDiffers is raised.
    """
    from kdel.stream.decoder import Decoder
    from kdel.stream.losses import Loss

    decoder, agrees = Decoder(salvage=True, skip_junk=True), True
    filler = 0  # the number of zeros that the decoder has yet to give in the place of lost data
    with open(name, "rb") as original, open_input(output, past_bad_sectors=True) as stream:
        try:
            for piece in decoder.pump(stream.read()):
                if isinstance(piece, Loss):
                    filler = piece.size
                elif isinstance(piece, bytes):
                    agrees &= original.read(len(piece))[filler:] == piece[filler:]
                    filler = max(0, filler - len(piece))
        except DecodeError as error:
            # The fault is a Loss if no stream was found. After any other error, some data may not have been compared.
            agrees &= isinstance(error.fault, Loss)
        if not decoder.statistics.loss:
            return agrees and not original.read(1)
    if agrees:
        return None
    raise FileDiffers(
        f"{output} is damaged, and may hold data that the file has lost; "
        f"to encode the file as it is now, run: touch {quoted(name)}"
    )


def _refuse_terminal(source: Source, chunks: Iterator[bytes], write: Write) -> int:
    """Raises an InputError which says that a binary stream cannot be written to a terminal.

    It has the signature of a job, and ignores its arguments. A job runs only after the input has been opened, so a
    missing input file is reported instead of this error.
    """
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
    """Encodes `chunks`, the bytes of `source`, as one stream, passes that to `write`, and returns the exit code 0.

    `order` is the bit order. With `text`, the stream is written as the characters 0 and 1. If the input is longer than
    2 bytes and has only 0, 1 and line breaks, a hint says that the user may have meant --bits or --label.
    """
    from kdel.stream.encoder import Encoder

    written, is_only_bits = 0, True

    def checking_for_bits() -> Iterator[bytes]:
        nonlocal is_only_bits
        for chunk in chunks:
            is_only_bits = is_only_bits and not chunk.translate(None, b"01\r\n")
            yield chunk

    _warn_of_growth(settings, source.size)
    for piece in Encoder.with_settings(settings, order, text, jobs).pump(checking_for_bits(), source.wait):
        write(piece)
        written += len(piece)
    note(f"{count(source.bytes_read, 'byte')} in, {written:,} out: {settings.scheme}, {settings.promise}")
    if is_only_bits and source.bytes_read > 2:
        say(
            f"{source.name or 'stdin'} has only 0 and 1, but was encoded as a file; "
            "to encode each line as a codeword, give --bits or --label"
        )
    return 0
