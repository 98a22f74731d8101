import os
from collections import deque
from collections.abc import Iterator
from functools import partial

import click

from kdel.analysis import Row
from kdel.analysis.verdict import verdict
from kdel.cli import batch, options, sidecars
from kdel.cli.bad_sectors import explained, read_errors
from kdel.cli.groups import grouped
from kdel.cli.io.inputs import Source, open_input, watched
from kdel.cli.io.messages import complain, describe, verbosity, warn
from kdel.cli.io.outputs import Destination
from kdel.cli.io.rows import Column, column
from kdel.cli.reading import CHECKED, SUFFIX, ReadOptions, is_plain_junk, is_stream, pieces, skip_junk
from kdel.cli.sidecars import Pair
from kdel.codes.soft.rates import percent
from kdel.errors import DecodeError
from kdel.stream.losses import Loss, NoStream
from kdel.stream.tally import Tally

_COUNTS = ("frames", "repaired_frames", "lost_frames", "edits", "worst_frame_edits", "k", "margin", "modified")
_RATES = ("delete_rate", "insert_rate", "flip_rate")
_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    *(column(key, key.partition("_")[0])._replace(is_optional=True) for key in _COUNTS),
    Column("del ins flip", lambda row: _percentages(row), is_optional=True),
)
_KEYS = (
    *("file", "status", "frames", "repaired_frames", "lost_frames", "edits", "worst_frame_edits", "k", "margin"),
    *("rebuilt_frames", "error", "junk_bytes", "unreadable_bytes", *_RATES, "modified"),
)


@click.command(short_help="Check streams and protected files, and count the damage.")
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE]...")
@skip_junk
@options.recursive
@options.together(options.output, options.row_format, options.jobs, options.loudness)
@grouped(how=ReadOptions, to=Destination)
def verify(inputs: tuple[str, ...], how: ReadOptions, to: Destination, recursive: bool, jobs: int) -> None:
    """Check streams, and files that have a sidecar, without changing anything.

    Each is intact, repairable or lost. The margin is k less the edits in the worst frame; a flip counts as two.
    Exits 1 if any is lost, or has junk around it. With -q, only those that are not intact get a row, which suits cron.

    \b
      kdel verify archive/*.kdel
      kdel verify photo.jpg.kfix
      kdel verify -rq archive
    """
    search = CHECKED if recursive else None
    batch.tabulate_files(partial(_examine, how, jobs), _COLUMNS, _failed_row, inputs or ("-",), to, search)


def _percentages(row: Row) -> str | None:
    return None if row["delete_rate"] is None else " ".join(percent(row[key]) for key in _RATES)


def _failed_row(name: str, error: str) -> Row:
    return {**dict.fromkeys(_KEYS), "file": name, "status": "failed", "error": error}


def _examine(how: ReadOptions, jobs: int, name: str) -> tuple[Row | None, int]:
    pair = Pair.of(name)
    if pair and pair.file == name and os.path.isfile(name):
        with open_input(name, past_bad_sectors=True) as source:
            pair = None if is_stream(name, next(source.read(), b"")) else pair
    if pair:
        return _examine_pair(pair)
    with open_input(name, past_bad_sectors=True) as source, watched(source) as chunks:
        return _examine_stream(how, jobs, source, chunks)


def _examine_pair(pair: Pair) -> tuple[Row | None, int]:
    row: Row = {**dict.fromkeys(_KEYS), "file": pair.file}
    try:
        finding = sidecars.examine(pair)
        k = finding.sidecar.shape.edits
        row.update(k=k, margin=k, modified=finding.modified, unreadable_bytes=finding.unreadable_bytes)
        if not finding.is_intact:
            with sidecars.repairing(pair, finding) as recipe:
                deque(recipe.chunks(), 0)
            row["margin"] = recipe.margin
    except DecodeError as error:
        return {**row, "status": "lost", "margin": None, "error": describe(error)}, complain(error, about=pair.file)
    if finding.is_intact and not finding.is_sidecar_damaged:
        return None if verbosity() < 0 else {**row, "status": "intact"}, 0
    if finding.is_intact:
        warn(f"{pair.file}: the file is intact, and its sidecar has damage that repair would mend")
    elif finding.modified:
        warn(f"{pair.file}: {sidecars.MODIFIED}")
    return {**row, "status": "repairable"}, 0


def _examine_stream(how: ReadOptions, jobs: int, source: Source, chunks: Iterator[bytes]) -> tuple[Row | None, int]:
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
        if isinstance(error.fault, NoStream) and source.status and source.name and not name.endswith(SUFFIX):
            fault = DecodeError(f"{fault}; and there is no sidecar {name}{sidecars.SUFFIX}", error.fault)
    failure = fault or junk
    counts = verdict(tally, bool(fault), describe(failure) if failure else None, bool(source.unreadable))
    row: Row = {**dict.fromkeys(_KEYS), **counts, "file": name, "unreadable_bytes": sum(map(len, source.unreadable))}
    if source.unreadable and not failure:
        warn(f"{read_errors(source)}; the data is whole")
    status = complain(failure, about=name) if failure else 0
    if verbosity() < 0 and row["status"] == "intact" and not failure:
        return None, status
    return row, status
