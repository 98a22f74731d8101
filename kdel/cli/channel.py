from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from random import Random
from typing import Any

import click
from bitarray import bitarray

from kdel.bits import UNIT_BITS
from kdel.channel.apply import as_bytes, damage_bits, damage_chunks, damage_word
from kdel.channel.damage import Damage, Edit
from kdel.channel.log import Replay, log_lines, read_log
from kdel.cli import options
from kdel.cli.files import Source, Write, distinct_outputs, is_terminal, open_input, open_output, typed_words, watched
from kdel.cli.messages import count, note, warn
from kdel.cli.spool import Spool
from kdel.errors import DecodeError, InputError
from kdel.stream.formats import split_records
from kdel.text import read_lines
from kdel.words import Word, read_words


@click.command(short_help="Damage data on purpose, as a lossy link would.")
@click.argument("name", required=False, default="-", type=options.PATH, metavar="[FILE|BITS]")
@options.damage(lists=False, delete_names=("-k", "--delete"))
@click.option("--per-frame", is_flag=True, help="The counts in every frame of a kdel stream.")
@click.option("--unit", type=options.UNIT, help="What is lost.  [default: bit, or base for bases]")
@click.option("--raw", is_flag=True, help="Take even 0/1 text or bases as plain bytes.")
@click.option("--bits", is_flag=True, help="Insist on words, or take the argument as one.")
@click.option("--log", type=options.PATH, metavar="FILE", help="Write the edits here, as JSON Lines.")
@click.option("--replay", type=options.PATH, metavar="FILE", help="Apply the edits of such a log.")
@options.together(options.seed, options.output, options.loudness)
def channel(
    name: str,
    per_frame: bool,
    unit: str | None,
    raw: bool,
    bits: bool,
    log: str | None,
    replay: str | None,
    seed: int | None,
    output: str | None,
    force: bool,
    **wanted: Any,
) -> None:
    """Damage any input on purpose, as a lossy link would.

    Lines of 0 and 1, lines of bases, FASTA and FASTQ are words, each damaged on its own. Anything else is one
    long word, whose last byte is filled up with zeros.

    \b
      kdel channel -k 8 --per-frame < photo.kdel > hit.kdel
      kdel channel --unit byte -k 1 --burst 5000 big.kdel -o hole.kdel
      kdel channel --rate 1e-2 --flip-rate 5e-3 strands.fasta
    """
    wanted = {key: value for key, value in wanted.items() if value is not None}
    if replay:
        options.refuse("does not go with --replay, which has its own edits", per_frame=per_frame, **wanted)
    elif not wanted.keys() - {"every", "burst"}:
        raise InputError("say what damage to do: -k K, --insert, --flip, --rate, --at or --replay")
    if per_frame:
        options.refuse("does not go with --per-frame", every=wanted.get("every"), at=wanted.get("at"))
    if raw:
        options.refuse("does not go with --raw", bits=bits, unit=unit == "base")
    if log == "-" and output in (None, "-"):
        raise InputError("the data goes to stdout, so --log needs a file")
    if replay == name == "-":
        raise InputError("stdin cannot be both the data and the log to replay")
    distinct_outputs(output, log)
    inputs, typed = [name, replay or name], typed_words([name]) if bits else None
    with ExitStack() as stack:
        link = _Link(Damage(**wanted), unit, None if replay else options.chosen_seed(seed))
        if replay:
            with open_input(replay) as edits:
                link.replay = read_log(read_lines(edits.read()))
            link.unit = unit or link.replay.unit
        source = typed or stack.enter_context(open_input(name))
        write = stack.enter_context(open_output(output, force, inputs))
        link.log = stack.enter_context(open_output(log, force, inputs)) if log else None
        spool = stack.enter_context(Spool(stack.enter_context(watched(source, not is_terminal(output)))))
        if not raw and _holds_words(spool, insist=bits or link.unit == "base"):
            if per_frame:
                link.unit = link.unit or next(_records(spool.trial_pass()))[1]
            pieces = link.words(read_words(read_lines(spool.last_pass())))
        elif per_frame:
            pieces = as_bytes(link.frames(spool.last_pass()))
        else:
            pieces = as_bytes(link.raw(spool, source))
        for piece in pieces:
            write(piece)
        if link.replay and link.replay.words:
            raise InputError(f"the log has edits for word {min(link.replay.words)}, which the input does not have")
    note(f"made {count(link.made, 'edit')}")


def _holds_words(spool: Spool, insist: bool) -> bool:
    """Only the whole input can tell, but anything that is not such text shows it within a line or two."""
    words = 0
    try:
        for _ in read_words(read_lines(spool.trial_pass())):
            words += 1
    except InputError as error:
        if insist:
            raise
        if words > 1:
            warn(f"the input begins as words, but is damaged as plain bytes, because of {error}")
        return False
    return words > 0


def _records(chunks: Iterable[bytes]) -> Iterator[tuple[bitarray, str]]:
    try:
        yield from split_records(chunks)
    except DecodeError as error:
        raise DecodeError(f"--per-frame needs a kdel stream that can be read: {error}") from None


@dataclass
class _Link:
    damage: Damage
    unit: str | None
    seed: int | None
    replay: Replay | None = None
    log: Write | None = None
    made: int = 0

    def __post_init__(self) -> None:
        self.random = Random(self.seed)

    def words(self, words: Iterable[Word]) -> Iterator[bytes]:
        for number, word in enumerate(words, 1):
            unit = self.unit or ("base" if word.is_bases else "bit")
            try:
                if word.is_bases != (unit == "base"):
                    raise InputError(f"--unit {unit} does not fit these words; --raw takes them as plain bytes")
                length = len(word.symbols) // (8 if unit == "byte" else 1)
                edits = list(self._edits(number, length, unit))
            except InputError as error:
                raise InputError(f"line {word.line}: {error}") from None
            self._note(edits, number, unit)
            damaged = damage_word(word, edits, UNIT_BITS[unit])
            if not damaged.symbols and damaged.name is None:
                warn(f"line {word.line}: nothing is left of the word, and decode skips blank lines")
            yield damaged.text().encode()

    def frames(self, chunks: Iterable[bytes]) -> Iterator[bitarray]:
        offset = 0
        for record, own_unit in _records(chunks):
            unit = self.unit or own_unit
            length = len(record) // UNIT_BITS[unit]
            edits = list(self._edits(1, length, unit))
            self._note([edit._replace(position=edit.position + offset) for edit in edits], 1, unit)
            yield damage_bits(record, edits, UNIT_BITS[unit])
            offset += length

    def raw(self, spool: Spool, source: Source) -> Iterator[bitarray]:
        unit, length = self.unit or "bit", None
        if self.replay or self.damage.needs_length:
            length = 8 * (source.size or sum(map(len, spool.trial_pass()))) // UNIT_BITS[unit]
        edits = self._edits(1, length, unit)
        return damage_chunks(spool.last_pass(), edits, UNIT_BITS[unit], lambda made: self._note(made, 1, unit))

    def _edits(self, word: int, length: int | None, unit: str) -> Iterator[Edit]:
        if self.replay and length is not None:
            return iter(self.replay.edits(word, length, unit))
        return self.damage.edits(length, UNIT_BITS[unit], self.random)

    def _note(self, edits: list[Edit], word: int, unit: str) -> None:
        self.made += len(edits)
        if self.log:
            self.log(log_lines(edits, word, unit, self.seed).encode())
