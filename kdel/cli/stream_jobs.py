"""The work of `decode` on streams: it writes the data, prints the rest, and gives the exit code."""

from collections.abc import Iterator, Sequence

from kdel.cli.batch import Destination
from kdel.cli.messages import complain, note, progress, verbosity, warn
from kdel.cli.options import Receiver
from kdel.errors import DecodeError, count
from kdel.io.inputs import Source, open_captures
from kdel.io.outputs import Write, is_terminal, open_output
from kdel.stream.decoder import Decoder, Output, Remark
from kdel.stream.losses import Loss
from kdel.stream.statistics import Statistics


def combine(names: Sequence[str], how: Receiver, to: Destination, jobs: int | None) -> int:
    with (
        open_captures(names) as sources,
        open_output(to.output, to.force, names, sources[0].metadata) as write,
        progress("combining", not is_terminal(to.output)) as update,
    ):
        decoder = decoder_for(how, jobs)
        outputs = decoder.pump_copies([(source.read(update), source.wait) for source in sources])
        try:
            return _show(outputs, how, Source("", []), write, decoder.statistics)
        finally:
            for warning in decoder.statistics.useless_warnings([source.name or "stdin" for source in sources]):
                warn(warning)


def decoder_for(how: Receiver, jobs: int | None) -> Decoder:
    return Decoder(
        salvage=how.salvage,
        live=how.live,
        once=how.once,
        skip_junk=how.skip_junk,
        symbols=how.symbols,
        count_edits=verbosity() > 0,
        jobs=jobs,
    )


def decode_stream(how: Receiver, jobs: int | None, source: Source, chunks: Iterator[bytes], write: Write) -> int:
    decoder = decoder_for(how, jobs)
    decoder.statistics.unreadable = source.unreadable
    return _show(decoder.pump(chunks, source.wait, counts_fades=True), how, source, write, decoder.statistics)


def _show(outputs: Iterator[Output], how: Receiver, source: Source, write: Write, statistics: Statistics) -> int:
    """Writes the data, prints the rest, and returns the exit code."""
    status = 0
    try:
        for piece in outputs:
            if isinstance(piece, Remark):
                (warn if piece.is_warning else note)(f"{source.name}: {piece.text}" if source.name else piece.text)
            elif isinstance(piece, Loss):
                repeats_advice = how.live or (status and not source.unreadable)
                status = complain(piece.error() if repeats_advice else _explained(piece.error(), source), source.name)
            else:
                write(piece)
    except DecodeError as error:
        if status:  # what was salvaged so far is kept
            return complain(error, source.name)
        can_be_salvaged = bool(statistics.settings) and isinstance(error.fault, Loss)
        raise _explained(error, source, "--salvage keeps what can be read" * can_be_salvaged) from error
    record = "packet" if statistics.channel_units else "frame"
    # A live receiver that joined late has lost frames, and no error.
    has_left_early = how.combine and how.once
    if (statistics.gaps or source.unreadable) and not (status or statistics.lost_frames or has_left_early):
        cause = source.describe_bad_sectors() if source.unreadable else statistics.first_gap
        rebuilt = f"{count(statistics.rebuilt_frames, record)} rebuilt from parity, and " * bool(
            statistics.rebuilt_frames
        )
        warn(f"{cause}; {rebuilt}the data is whole")
    note(
        f"{count(statistics.size, 'byte')} in {count(statistics.frames, record)}; "
        f"repaired {count(statistics.edits, 'edit')}, at most {statistics.worst_frame_edits} in one {record}"
    )
    if statistics.channel_units:
        note(f"the link had {statistics.channel}")
    return status


def _explained(error: DecodeError, source: Source, more: str = "") -> DecodeError:
    """Adds the cause: the bad sectors if there are any, or else a guess from what the damage looks like."""
    from kdel.cli.advice import advised

    if not source.unreadable:
        return advised(error, more)
    return DecodeError("; ".join(filter(None, [str(source.blamed_for(error)), more])), error.fault)
