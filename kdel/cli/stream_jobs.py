"""The work of `decode` on streams: runs the decoder, writes its data, and prints its errors and warnings.

A stream is an encoded file. It is a series of codewords, called frames or packets, and may include parity: extra
codewords from which lost ones are rebuilt. A decoder yields three kinds of output: data as bytes, a `Remark` (a note or
a warning), and a `Loss` (a part that it could not recover, but continued past, as with --salvage or --live). With
--live, the receiver may join a stream at any point. A `Source` is an open input, and its `unreadable` lists the bad
sectors that the disk could not read. `jobs` is the number of cores to use, or None to let the decoder choose.
"""

from collections.abc import Iterator, Sequence

from kdel.cli.batch import Destination
from kdel.cli.messages import note, progress, report_error, verbosity, warn
from kdel.cli.options import DecodeOptions
from kdel.errors import DecodeError, count
from kdel.io.inputs import Source, open_captures
from kdel.io.outputs import Write, is_terminal, open_output
from kdel.stream.decoder import Decoder, Output, Remark
from kdel.stream.losses import Loss
from kdel.stream.statistics import Statistics


def combine(names: Sequence[str], decoding: DecodeOptions, to: Destination, jobs: int | None) -> int:
    """Decodes the files in `names` together as copies of one stream, writes the data, and returns the exit code."""
    with (
        open_captures(names) as sources,
        open_output(to.output, to.force, names, sources[0].metadata) as write,
        progress("combining", not is_terminal(to.output)) as update,
    ):
        decoder = decoder_for(decoding, jobs)
        outputs = decoder.pump_copies([(source.read(update), source.wait) for source in sources])
        try:
            return _write_decoded(outputs, decoding, Source("", []), write, decoder.statistics)
        finally:
            for source in sources:
                if source.unreadable:
                    warn(source.describe_bad_sectors())
            for warning in decoder.statistics.useless_warnings([source.name or "stdin" for source in sources]):
                warn(warning)


def decoder_for(decoding: DecodeOptions, jobs: int | None) -> Decoder:
    """Returns a Decoder with the options in `decoding`. Raises InputError if they include both --live and --salvage."""
    return Decoder(
        salvage=decoding.salvage,
        live=decoding.live,
        once=decoding.once,
        skip_junk=decoding.skip_junk,
        symbols=decoding.symbols,
        count_edits=verbosity() > 0,
        jobs=jobs,
    )


def decode_stream(
    decoding: DecodeOptions, jobs: int | None, source: Source, chunks: Iterator[bytes], write: Write
) -> int:
    """Decodes the streams in `chunks`, passes their data to `write`, and returns the exit code.

    `chunks` are the bytes of `source`. `_write_decoded` says how failures are reported.
    """
    decoder = decoder_for(decoding, jobs)
    decoder.statistics.unreadable = source.unreadable
    outputs = decoder.pump(chunks, source.wait, counts_fades=True)
    return _write_decoded(outputs, decoding, source, write, decoder.statistics)


def _write_decoded(
    outputs: Iterator[Output], decoding: DecodeOptions, source: Source, write: Write, statistics: Statistics
) -> int:
    """Passes the data among a decoder's `outputs` to `write`, prints the remarks and losses, and returns the exit code.

    The exit code is 1 if there was a loss, and otherwise 0. If the decoder raises DecodeError before any loss, that
    error is raised again with its likely cause added. After a loss, the error is only printed.

    If some codewords could not be decoded, or `source` has bad sectors, but no data was lost, a warning says so. It is
    left out if both --combine and --once were given. With -v, the totals in the decoder's `statistics` are printed at
    the end.
    """
    status = 0
    try:
        for piece in outputs:
            if isinstance(piece, Remark):
                (warn if piece.is_warning else note)(f"{source.name}: {piece.text}" if source.name else piece.text)
            elif isinstance(piece, Loss):
                # With --live, no loss gets its cause added. Otherwise the first does, or all if there are bad sectors.
                omits_advice = decoding.live or (status and not source.unreadable)
                loss = piece.error() if omits_advice else _with_cause(piece.error(), source)
                status = report_error(loss, source.name)
            else:
                write(piece)
    except DecodeError as error:
        if status:  # return instead of raising, so that the data salvaged so far is kept
            return report_error(error, source.name)
        can_be_salvaged = bool(statistics.settings) and isinstance(error.fault, Loss)
        raise _with_cause(error, source, "--salvage keeps what can be read" if can_be_salvaged else "") from error
    record = "packet" if statistics.channel_units else "frame"
    # With --combine --once, reading stops as soon as the data is complete, so gaps are expected and get no warning.
    has_left_early = decoding.combine and decoding.once
    # With --live, frames that were sent before the receiver joined count in `lost_frames` but leave `status` at 0. So
    # both must be checked before saying that the data is whole.
    if (statistics.gaps or source.unreadable) and not (status or statistics.lost_frames or has_left_early):
        cause = source.describe_bad_sectors() if source.unreadable else statistics.first_gap
        rebuilt = ""
        if statistics.rebuilt_frames:
            rebuilt = f"{count(statistics.rebuilt_frames, record)} rebuilt from parity, and "
        warn(f"{cause}; {rebuilt}the data is whole")
    note(
        f"{count(statistics.size, 'byte')} in {count(statistics.frames, record)}; "
        f"repaired {count(statistics.edits, 'edit')}, at most {statistics.worst_frame_edits} in one {record}"
    )
    if statistics.channel_units:
        note(f"the link had {statistics.channel}")
    return status


def _with_cause(error: DecodeError, source: Source, more: str = "") -> DecodeError:
    """Returns an error like `error`, with a message that also gives the likely cause of the failure.

    `more` is an extra sentence to put after the original message, or "" for none. If `source` has bad sectors, they are
    the cause, and the new message begins with them. Otherwise `advice.with_advice` guesses the cause from the error's
    details, if it can, and appends that guess with the flags that would have helped.
    """
    from kdel.cli.advice import with_advice

    if not source.unreadable:
        return with_advice(error, more)
    return DecodeError("; ".join(filter(None, [str(source.with_bad_sectors(error)), more])), error.fault)
