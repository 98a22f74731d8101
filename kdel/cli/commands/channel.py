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
from kdel.cli.batch import Destination, are_plain_words, typed_words, watched
from kdel.cli.messages import note, verbosity, warn
from kdel.cli.options import DamageOptions, grouped
from kdel.errors import DecodeError, InputError, count
from kdel.io.chunks import Spool, Wait, read_lines
from kdel.io.inputs import Source, open_input
from kdel.io.outputs import Write, distinct_outputs, is_stdout, is_terminal, open_output
from kdel.io.word_files import Word, read_words
from kdel.lab.channel import Link, OnEdits, as_symbols, holds_words, marked
from kdel.lab.damage import Damage, Edit, Replay, log_lines, names_edits, read_log
from kdel.stream.detector import split_records
from kdel.stream.events import Begin


class _Reading(NamedTuple):
    """What the input is taken for, and what it is sent as."""

    per_frame: bool = False
    raw: bool = False
    bits: bool = False
    unit: str | None = None
    snr: float | None = None
    symbols: str | None = None
    bit_order: BitOrder | None = None


class _Logs(NamedTuple):
    """The files of edits to write and to apply."""

    log: str | None = None
    replay: str | None = None


@click.command(short_help="Damage data on purpose, as a lossy link would.")
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|BITS]...")
@options.damage(lists=False, delete_names=("-k", "--delete"))
@click.option("--per-frame", is_flag=True, help="The counts in every frame of a kdel stream.")
@click.option("--unit", type=options.UNIT, help="What is lost.  [default: bit, or base for bases]")
@options.bit_order
@click.option("--raw", is_flag=True, help="Take even 0/1 text or bases as plain bytes.")
@click.option("--bits", is_flag=True, help="Insist on words, or take the argument as one.")
@click.option("--snr", type=float, metavar="DB", help="After the other damage, send each bit through white noise.")
@click.option("--symbols", type=click.Choice(["f32", "i8", "u8"]), help="Write one soft symbol for each bit.")
@click.option("--log", type=options.PATH, metavar="FILE", help="Write the edits here, as JSON Lines.")
@click.option("--replay", type=options.PATH, metavar="FILE", help="Apply the edits of such a log.")
@options.together(options.seed, options.output, options.output_dir, options.row_format, options.loudness)
@grouped(damage=DamageOptions, reading=_Reading, logs=_Logs, to=Destination)
def channel(
    inputs: tuple[str, ...], damage: DamageOptions, reading: _Reading, logs: _Logs, seed: int | None, to: Destination
) -> None:
    """Damage any input on purpose, as a lossy link would.

    Lines of 0 and 1, lines of bases, FASTA and FASTQ are words, each damaged on its own, and their labels are
    passed on. Anything else is one long word, whose last byte is filled up with zeros. With -v, each word is shown
    with its edits: [-1] was deleted, [+1] inserted, and [1>0] flipped.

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
        options.refuse("follows one input, so it does not go with --output-dir", **logs._asdict())
        job = partial(_send_one_of_many, Damage(**damage), options.chosen_seed(seed), reading)
        batch.run(
            batch.Task(job, lambda name: name, keeping_apart="give it another --output-dir"),
            inputs,
            to,
            batch.Selection(),
        )
        return
    typed = typed_words(inputs) if reading.bits or (are_plain_words(inputs) and not reading.raw) else None
    if len(inputs) > 1 and not typed:
        raise batch.too_many(inputs, to)
    name = inputs[0] if inputs else "-"
    _check_files(name, logs, to)
    if logs.replay:
        replay = _read_replay(logs.replay)
        _send(name, typed, replay, seed, reading._replace(unit=reading.unit or replay.unit), logs, to)
    else:
        _send(name, typed, Damage(**damage), options.chosen_seed(seed), reading, logs, to)


def _check_damage(damage: DamageOptions, reading: _Reading, logs: _Logs) -> None:
    if reading.snr is not None and not (reading.symbols and -100 <= reading.snr <= 100):
        raise InputError("--snr is from -100 to 100 dB, and needs --symbols f32, i8 or u8")
    if logs.replay:
        options.refuse("does not go with --replay, which has its own edits", per_frame=reading.per_frame, **damage)
    elif not (names_edits(damage) or reading.symbols):
        raise InputError("say what damage to do: -k K, --insert, --flip, --edits, --rate, --at or --replay")
    check_bit_order(reading.bit_order or "msb", reading.unit)
    if reading.per_frame:
        options.refuse("does not go with --per-frame", every=damage.get("every"), at=damage.get("at"))
    if reading.raw:
        options.refuse("does not go with --raw", bits=reading.bits, unit=reading.unit == "base")


def _check_files(name: str, logs: _Logs, to: Destination) -> None:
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
    """Opens the files, and writes the damaged input and its edits."""
    edit_seed = None if logs.replay else seed
    inputs, made = [name, logs.replay or name], 0
    with ExitStack() as stack:
        source = typed or stack.enter_context(open_input(name))
        write = stack.enter_context(open_output(to.output, to.force, inputs, like=source.metadata))
        log = stack.enter_context(open_output(logs.log, to.force, inputs)) if logs.log else None
        spool = stack.enter_context(Spool(stack.enter_context(watched(source, not is_terminal(to.output)))))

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
    """The file's seed follows from the given one and from its name, and so does not depend on the other inputs."""
    seed = Random(f"{seed} ".encode() + os.fsencode(os.path.basename(source.name))).getrandbits(32)
    note(f"{source.name}: seed {seed}")
    with Spool(chunks) as spool:
        for piece in _as_received(_damaged(spool, source, reading, damage, seed, lambda *_: None), reading, seed):
            write(piece)
    return 0


def _as_received(pieces: Iterator[bytes], reading: _Reading, seed: int | None) -> Iterator[bytes]:
    if not reading.symbols:
        return pieces

    return as_symbols(pieces, reading.symbols, reading.snr, seed)


def _show_edits(word: Word, edits: list[Edit], unit: str) -> None:
    if verbosity() > 0:
        note(f"line {word.line}: {marked(word, edits, UNIT_BITS[unit])}")


def _damaged(
    spool: Spool, source: Source, reading: _Reading, damage: Damage | Replay, seed: int | None, on_edits: OnEdits
) -> Iterator[bytes]:
    """Takes the input as words, as the records of a stream, or as raw bytes."""
    unit = reading.unit
    is_words = not reading.raw and holds_words(spool, reading.bits or unit == "base", warn)
    if is_words and reading.symbols:
        raise InputError("--symbols sends the bits of a binary stream, and this is text; --raw takes it as bytes")
    if is_words and reading.bit_order == "lsb":
        raise InputError("--bit-order is for the bits of bytes, and this is text; --raw takes it as bytes")
    order = reading.bit_order or "msb"
    if reading.per_frame and not (unit if is_words else reading.bit_order):
        # A stream as text has a record on each line, and only its header knows the unit.
        _, begin = next(_records(spool.trial_pass(), source.wait))
        unit, order = begin.settings.unit if is_words else unit, begin.bit_order
    link = Link(damage, unit, seed, on_edits)
    if is_words:
        return (
            word.text().encode() for word in link.words(read_words(read_lines(spool.last_pass())), warn, _show_edits)
        )
    if reading.per_frame:
        pieces = link.records(_as_sent(*record, order) for record in _records(spool.last_pass(), source.wait))
    else:
        pieces = link.raw(spool, source.size, lowest_first=order == "lsb")
    # Symbols stay in the order in which they were sent, and a receiver of bytes packs them as the sender did.
    return map(reversed_bits, pieces) if order == "lsb" and not reading.symbols else pieces


def _as_sent(record: bitarray, begin: Begin, order: BitOrder) -> tuple[bitarray, str]:
    """Returns a record's bits in the link's order, and its unit."""
    if order != begin.bit_order:
        record.fill()
        record.bytereverse()
    return record, begin.settings.unit


def _records(chunks: Iterable[bytes], wait: Wait) -> Iterator[tuple[bitarray, Begin]]:
    try:
        yield from split_records(chunks, wait)
    except DecodeError as error:
        raise error.within("--per-frame needs a kdel stream that can be read") from None
