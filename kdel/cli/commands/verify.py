from collections.abc import Iterator
from functools import partial

import click

from kdel.analysis import Row
from kdel.cli import batch, options
from kdel.cli.bad_sectors import explained, read_errors
from kdel.cli.groups import grouped
from kdel.cli.io.inputs import Source
from kdel.cli.io.messages import complain, describe, verbosity, warn
from kdel.cli.io.outputs import Destination
from kdel.cli.io.rows import Column, column
from kdel.cli.reading import STREAMS, ReadOptions, is_plain_junk, pieces, skip_junk
from kdel.codes.soft.rates import percent
from kdel.errors import DecodeError
from kdel.stream.losses import Loss
from kdel.stream.tally import Tally

_RATES = ("delete_rate", "insert_rate", "flip_rate")
_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    column("frames"),
    column("repaired_frames", "repaired"),
    column("lost_frames", "lost"),
    column("edits"),
    column("worst_frame_edits", "worst"),
    column("k"),
    column("margin"),
    Column("del ins flip", lambda row: _percentages(row), is_optional=True),
)
_KEYS = (
    *("file", "status", "frames", "repaired_frames", "lost_frames", "edits", "worst_frame_edits", "k", "margin"),
    *("rebuilt_frames", "error", "junk_bytes", "unreadable_bytes", *_RATES),
)


@click.command(short_help="Check streams, and count the damage in them.")
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE]...")
@skip_junk
@options.recursive
@options.together(options.output, options.row_format, options.jobs, options.loudness)
@grouped(how=ReadOptions, to=Destination)
def verify(inputs: tuple[str, ...], how: ReadOptions, to: Destination, recursive: bool, jobs: int) -> None:
    """Decode streams without writing their data, and count the damage.

    Each is intact, repairable or lost. The margin is k less the edits in the worst frame; a flip counts as two.
    Exits 1 if any is lost, or has junk around it. With -q, only those that are not intact get a row, which suits cron.

    \b
      kdel verify archive/*.kdel
      kdel verify -rq archive
    """
    survey = batch.Survey(partial(_examine, how, jobs), _COLUMNS, _failed_row, STREAMS, repairs=True)
    batch.tabulate(survey, inputs or ("-",), to, recursive)


def _percentages(row: Row) -> str | None:
    return None if row["delete_rate"] is None else " ".join(percent(row[key]) for key in _RATES)


def _failed_row(name: str, error: str) -> Row:
    return {**dict.fromkeys(_KEYS), "file": name, "status": "failed", "error": error}


def _examine(how: ReadOptions, jobs: int, source: Source, chunks: Iterator[bytes]) -> tuple[Row | None, int]:
    tally, name = Tally(count_edits=True), source.name or "-"
    fault: DecodeError | None = None
    junk: DecodeError | None = None
    try:
        # A pipe may never end, so only a file is searched for a stream without limit.
        for piece in pieces(source, chunks, tally, how._replace(salvage=source.size is not None), jobs):
            if isinstance(piece, Loss) and is_plain_junk(piece, source):
                junk = junk or explained(piece.error(), source)
            elif isinstance(piece, Loss):
                fault = fault or explained(piece.error(), source)
    except DecodeError as error:
        fault = fault or error
    k = min((settings.k for settings in tally.settings if settings.k), default=None)
    if fault:
        state, margin = "lost", None
    elif tally.gaps or source.unreadable:
        state, margin = "repairable", 0
    else:
        state, margin = "repairable" if tally.edits else "intact", max(0, (k or 0) - tally.worst_frame_edits)
    failure = fault or junk
    row = {
        "file": name,
        "status": state,
        "frames": tally.frames,
        "repaired_frames": tally.repaired_frames,
        "lost_frames": tally.lost_frames,
        "edits": tally.edits,
        "worst_frame_edits": tally.worst_frame_edits,
        "k": k,
        "margin": None if k is None else margin,
        "rebuilt_frames": tally.rebuilt_frames,
        "error": describe(failure) if failure else None,
        "junk_bytes": tally.junk_bytes,
        "unreadable_bytes": sum(map(len, source.unreadable)),
        **dict(zip(_RATES, tally.link or (None, None, None), strict=True)),
    }
    if source.unreadable and not failure:
        warn(f"{read_errors(source)}; the data is whole")
    status = complain(failure, about=name) if failure else 0
    if verbosity() < 0 and state == "intact" and not failure:
        return None, status
    return row, status
