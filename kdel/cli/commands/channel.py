"""The command `kdel channel`, which damages its input on purpose, to test a code.

The input is damaged in one of three ways. Text that holds words, which are strings of bits or DNA bases, is damaged
word by word. With --per-frame, a stream (a file that `kdel encode` wrote) is damaged record by record, where a record
is one of its codewords or headers. Any other input is damaged as one long string of bits or bytes.

A unit is a bit, a base or a byte, and an edit deletes, inserts or changes (flips) units at one position. The edits are
either drawn at random from a `Damage`, or taken from a `Replay`, which holds the edits that --log saved earlier. A bit
order, "msb" or "lsb", says which bit of each byte is sent first. Soft symbols are a demodulator's output, with one
number for each bit. A label is a comment after a codeword that names its code.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from random import Random
from typing import NamedTuple

import click
from bitarray import bitarray

from kdel.bits import UNIT_BITS, BitOrder, check_bit_order, reversed_bits
from kdel.cli import batch, options
from kdel.cli.batch import Destination, are_plain_words, read_with_progress, words_from_arguments
from kdel.cli.messages import note, verbosity, warn
from kdel.cli.options import DamageOptions, grouped
from kdel.errors import DecodeError, InputError, count
from kdel.io.chunks import Spool, Wait, read_lines
from kdel.io.inputs import Source, open_input
from kdel.io.outputs import Write, distinct_outputs, is_stdout, is_terminal, open_output
from kdel.io.word_files import Word, read_words
from kdel.lab.channel import Link, OnEdits, as_symbols, holds_words, marked
from kdel.lab.damage import Damage, Edit, Replay, log_lines, read_log, requests_edits
from kdel.stream.detector import split_records
from kdel.stream.events import Begin


class _Reading(NamedTuple):
    """The options that say how the input is divided into words, records and units, and how its bits are sent.

    Each field holds the value of the flag with the same name, such as `per_frame` for --per-frame.
    """

    per_frame: bool = False
    raw: bool = False
    bits: bool = False
    unit: str | None = None
    snr: float | None = None
    symbols: str | None = None
    bit_order: BitOrder | None = None


class _Logs(NamedTuple):
    """The files of edits: --log names the one to write, and --replay the one whose edits are applied again."""

    log: str | None = None
    replay: str | None = None


@click.command(short_help="Damage data on purpose, as a lossy link would.")
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|BITS]...")
@options.damage(lists=False, delete_names=("-k", "--delete"))
@click.option(
    "--per-frame",
    is_flag=True,
    help="Damage each frame and header of a kdel stream separately, so that the counts of -k, --insert, --flip "
    "and --edits apply to each.",
)
@click.option(
    "--unit",
    type=options.UNIT,
    help="What one edit affects: a bit, a DNA base or a byte.  [default: the unit of the label, of the "
    "replayed log or, with --per-frame, of the stream; base for DNA; otherwise bit]",
)
@options.bit_order
@click.option(
    "--raw", is_flag=True, help="Treat the input as plain bytes, even if it looks like lines of 0 and 1 or like DNA."
)
@click.option(
    "--bits",
    is_flag=True,
    help="Treat the input as words, and fail if it cannot be read as such. An argument of 0 and 1 is then a "
    "word even if a file has that name.",
)
@click.option(
    "--snr",
    type=float,
    metavar="DB",
    help="After the other damage, send each bit as +1 or -1 with white Gaussian noise at this signal-to-noise "
    "ratio, from -100 to 100 dB. Needs --symbols.  [default: no noise]",
)
@click.option(
    "--symbols",
    type=click.Choice(["f32", "i8", "u8"]),
    help="Write one soft value for each bit, as a demodulator would: f32 is little-endian floats, i8 signed "
    "bytes, and u8 unsigned bytes centred on 128.",
)
@click.option("--log", type=options.PATH, metavar="FILE", help="Write the edits that were made to FILE, as JSON Lines.")
@click.option(
    "--replay",
    type=options.PATH,
    metavar="FILE",
    help="Apply the edits in FILE, which --log wrote, instead of random ones.",
)
@options.together(options.seed, options.output, options.output_dir)
@options.row_format("The format of the table that --output-dir prints. json prints one object per line.")
@options.verbosity_flags
@grouped(damage=DamageOptions, reading=_Reading, logs=_Logs, to=Destination)
def channel(
    inputs: tuple[str, ...], damage: DamageOptions, reading: _Reading, logs: _Logs, seed: int | None, to: Destination
) -> None:
    """Damage any input on purpose, as a lossy link would, to test that it still decodes.

    Give exact counts of edits, such as -k 2, or probabilities, such as --rate 1%. Both refer to units, which are bits
    unless --unit says otherwise.

    Lines of 0 and 1, lines of DNA bases, and FASTA or FASTQ records are treated as words: each is damaged separately,
    and keeps the label that names its code. Any other input is damaged as one long string (or with --per-frame, frame
    by frame), and the last byte of the output is padded with zeros. With -v, each short word is shown with its edits:
    [-1] is a deleted 1, [+1] an inserted 1, and [1>0] a flip.

    \b
      kdel channel -k 2 10110011 -v
      kdel channel -k 4 --per-frame encoded/*.kdel --output-dir damaged
      kdel channel -k 8 --per-frame < photo.kdel > hit.kdel
      kdel channel --unit byte -k 1 --burst 5000 big.kdel -o hole.kdel
      kdel channel --rate 0.2% --snr 5 --symbols f32 < photo.kdel > soft.f32
      kdel channel --rate 1e-2 --flip-rate 5e-3 strands.fasta
    """
    _check_damage(damage, reading, logs)
    if to.output_dir is not None:
        options.refuse("works on a single input, so it does not go with --output-dir", **logs._asdict())
        job = partial(_send_one_of_many, Damage(**damage), options.chosen_seed(seed), reading)
        batch.run(
            batch.Task(job, lambda name: name, name_clash_advice="give it another --output-dir"),
            inputs,
            to,
            batch.Selection(),
        )
        return
    typed = words_from_arguments(inputs) if reading.bits or (are_plain_words(inputs) and not reading.raw) else None
    if len(inputs) > 1 and not typed:
        raise batch.too_many_inputs(inputs, to)
    name = inputs[0] if inputs else "-"
    _check_files(name, logs, to)
    if logs.replay:
        replay = _read_replay(logs.replay)
        _send(name, typed, replay, seed, reading._replace(unit=reading.unit or replay.unit), logs, to)
    else:
        _send(name, typed, Damage(**damage), options.chosen_seed(seed), reading, logs, to)


def _check_damage(damage: DamageOptions, reading: _Reading, logs: _Logs) -> None:
    """Raises InputError if the options ask for no damage or contradict each other, or if --snr is out of range.

    --symbols alone counts as damage here.
    """
    if reading.snr is not None and not (reading.symbols and -100 <= reading.snr <= 100):
        raise InputError("--snr is from -100 to 100 dB, and needs --symbols f32, i8 or u8")
    if logs.replay:
        options.refuse("does not go with --replay, which has its own edits", per_frame=reading.per_frame, **damage)
    elif not (requests_edits(damage) or reading.symbols):
        raise InputError("say what damage to do: -k K, --insert, --flip, --edits, --rate, --at or --replay")
    check_bit_order(reading.bit_order or "msb", reading.unit)
    if reading.per_frame:
        options.refuse("does not go with --per-frame", every=damage.get("every"), at=damage.get("at"))
    if reading.raw:
        options.refuse("does not go with --raw", bits=reading.bits, unit=reading.unit == "base")


def _check_files(name: str, logs: _Logs, to: Destination) -> None:
    """Raises InputError if two inputs or two outputs collide. `name` is the input file, or "-" for stdin.

    The input and --replay cannot both be stdin. The output and --log cannot both be stdout, or be the same file.
    """
    if logs.log and is_stdout(logs.log) and is_stdout(to.output):
        raise InputError("the data goes to stdout, so --log needs a file")
    if name == "-" and logs.replay == "-":
        raise InputError("stdin cannot be both the data and the log to replay")
    distinct_outputs(to.output, logs.log)


def _read_replay(name: str) -> Replay:
    with open_input(name) as source:
        return read_log(read_lines(source.read()))


def _send(
    name: str,
    typed: Source | None,
    damage: Damage | Replay,
    seed: int | None,
    reading: _Reading,
    logs: _Logs,
    to: Destination,
) -> None:
    """Damages one input, writes the result to the destination `to`, and with --log writes the edits too.

    The input is `typed`, the words that were given as arguments, or the file `name` if `typed` is None. `seed`
    determines the noise of --snr, and also the edits unless `damage` is a `Replay`.
    """
    edit_seed = None if logs.replay else seed
    inputs = [name, logs.replay or name]
    made = 0
    with ExitStack() as stack:
        source = typed or stack.enter_context(open_input(name))
        write = stack.enter_context(open_output(to.output, to.force, inputs, like=source.metadata))
        log = stack.enter_context(open_output(logs.log, to.force, inputs)) if logs.log else None
        spool = stack.enter_context(Spool(stack.enter_context(read_with_progress(source, not is_terminal(to.output)))))

        def on_edits(edits: list[Edit], word: int, unit: str) -> None:
            nonlocal made
            made += len(edits)
            if log:
                log(log_lines(edits, word, unit, edit_seed).encode())

        for piece in _as_received(_damaged(spool, source, reading, damage, seed, on_edits), reading, seed):
            write(piece)
    note(f"made {count(made, 'edit')}")


def _send_one_of_many(
    damage: Damage, seed: int, reading: _Reading, source: Source, chunks: Iterator[bytes], write: Write
) -> int:
    """Damages one of the input files of a call with --output-dir, passes the result to `write`, and returns 0.

    The file gets a seed of its own, derived from `seed` and the file's base name, so its damage does not depend on the
    other inputs.
    """
    seed = Random(f"{seed} ".encode() + os.fsencode(os.path.basename(source.name))).getrandbits(32)
    note(f"{source.name}: seed {seed}")
    with Spool(chunks) as spool:
        for piece in _as_received(_damaged(spool, source, reading, damage, seed, lambda *_: None), reading, seed):
            write(piece)
    return 0


def _as_received(pieces: Iterator[bytes], reading: _Reading, seed: int | None) -> Iterator[bytes]:
    """Returns `pieces`, the damaged bytes, unchanged, or with --symbols converted to soft symbols.

    If --snr is given, the symbols get Gaussian noise, which is drawn from `seed`.
    """
    if not reading.symbols:
        return pieces
    return as_symbols(pieces, reading.symbols, reading.snr, seed)


def _show_edits(word: Word, edits: list[Edit], unit: str) -> None:
    """With -v, prints `word` on stderr with its `edits` marked in it, such as 10[-1]1 for a deleted 1.

    `word` is the word before the damage. For a word of more than 100 characters, only the kinds and positions of the
    first 20 edits are printed.
    """
    if verbosity() > 0:
        note(f"line {word.line}: {marked(word, edits, UNIT_BITS[unit])}")


def _damaged(
    spool: Spool, source: Source, reading: _Reading, damage: Damage | Replay, seed: int | None, on_edits: OnEdits
) -> Iterator[bytes]:
    """Returns an iterator over the bytes of the damaged input, in pieces.

    The input is damaged word by word if it holds words and --raw was not given. Otherwise it is damaged record by
    record with --per-frame, or else as one string. `spool` buffers the chunks of `source`, so that their start can be
    examined first (`trial_pass`) and then read again (`last_pass`). As edits are made, `on_edits` is called with a list
    of them, the number of their word, and the name of the unit.
    """
    unit = reading.unit
    is_words = not reading.raw and holds_words(spool, reading.bits or unit == "base", warn)
    if is_words and reading.symbols:
        raise InputError("--symbols sends the bits of a binary stream, and this is text; --raw treats it as bytes")
    if is_words and reading.bit_order == "lsb":
        raise InputError("--bit-order is for the bits of bytes, and this is text; --raw treats it as bytes")
    order = reading.bit_order or "msb"
    if reading.per_frame and not (unit if is_words else reading.bit_order):
        # Take from the stream's first header what the user did not give: the bit order of a binary stream, or the unit
        # of a stream written as text. Such text has one record per line and is damaged as words, which have no labels
        # to name the unit.
        _, begin = next(_records(spool.trial_pass(), source.wait))
        order = begin.bit_order
        if is_words:
            unit = begin.settings.unit
    link = Link(damage, unit, seed, on_edits)
    if is_words:
        return (
            word.text().encode() for word in link.words(read_words(read_lines(spool.last_pass())), warn, _show_edits)
        )
    if reading.per_frame:
        pieces = link.records(_as_sent(*record, order) for record in _records(spool.last_pass(), source.wait))
    else:
        pieces = link.raw(spool, source.size, lowest_first=order == "lsb")
    # The pieces hold the bits in the order in which they were sent, as soft symbols need them. For output as bytes
    # with the order "lsb", the bits of each byte are reversed back.
    return map(reversed_bits, pieces) if order == "lsb" and not reading.symbols else pieces


def _as_sent(record: bitarray, begin: Begin, order: BitOrder) -> tuple[bitarray, str]:
    """Returns (the bits of `record` in the sequence in which the simulated link sends them, the stream's unit).

    `order` is the bit order of that link. `begin` describes the record's stream: it has the name of the unit, and the
    bit order that the stream was encoded for. `record` comes in that second order. If the two orders differ, `record`
    is changed in place: it is padded to whole bytes, and the bits of each byte are reversed.
    """
    if order != begin.bit_order:
        record.fill()
        record.bytereverse()
    return record, begin.settings.unit


def _records(chunks: Iterable[bytes], wait: Wait) -> Iterator[tuple[bitarray, Begin]]:
    """Yields (bits, begin) for each record of the streams in `chunks`. `begin` has its stream's settings and bit order.

    `wait` waits for more input when `chunks` has none ready. Raises DecodeError if a record is missing or cannot be
    decoded, or if the input has bytes that belong to no stream.
    """
    try:
        yield from split_records(chunks, wait)
    except DecodeError as error:
        raise error.within("--per-frame needs a kdel stream that can be read") from None
