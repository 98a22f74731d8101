from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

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
from kdel.cli.reading import CHECKED, SUFFIX, ReadOptions, is_plain_junk, is_stream_file, pieces, skip_junk
from kdel.cli.sidecars import Pair
from kdel.codes.soft.rates import percent
from kdel.errors import DecodeError
from kdel.stream.losses import Loss, NoStream
from kdel.stream.tally import Tally

_COUNTS = ("frames", "repaired_frames", "lost_frames", "edits", "worst_frame_edits", "k", "margin", "modified")
_YIELDS = {"worst_frame_edits": 6, "lost_frames": 5, "repaired_frames": 4, "frames": 3, "k": 2}
_RATES = ("delete_rate", "insert_rate", "flip_rate")
_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    *(column(key, key.partition("_")[0])._replace(is_optional=True, yields=_YIELDS.get(key, 0)) for key in _COUNTS),
    Column("del ins flip", lambda row: _percentages(row), is_optional=True, yields=1),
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


class _Verdict(NamedTuple):
    row: Row
    failure: DecodeError | None = None
    warning: str = ""

    @property
    def status(self) -> str:
        return str(self.row["status"])


def _examine(how: ReadOptions, jobs: int, name: str) -> tuple[Row | None, int]:
    found = _verdict(how, jobs, name)
    if found.warning:
        warn(found.warning)
    if found.failure:
        return found.row, complain(found.failure, about=found.row["file"])
    return None if found.status == "intact" and verbosity() < 0 else found.row, 0


def _verdict(how: ReadOptions, jobs: int, name: str) -> _Verdict:
    """A stream that has a sidecar is repairable if either of its two codes can repair it."""
    pair = Pair.of(name)
    if pair is None:
        return _examine_stream(how, jobs, name)
    if not is_stream_file(pair.file):
        return _examine_pair(pair)
    own = _examine_stream(how, jobs, pair.file)
    if name == pair.file and own.status != "lost":
        return own
    beside = _examine_pair(pair)
    # A stream may have been damaged before it got its sidecar, which then calls it intact.
    is_own_better = beside.status == "lost" and (own.status == "repairable" or name == pair.file)
    return own if is_own_better or (beside.status == "intact" and own.status != "intact") else beside


def _examine_pair(pair: Pair) -> _Verdict:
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
        return _Verdict({**row, "status": "lost", "margin": None, "error": describe(error)}, error)
    if finding.is_intact and not finding.is_sidecar_damaged:
        return _Verdict({**row, "status": "intact"})
    warning = ""
    if finding.is_intact:
        warning = f"{pair.file}: the file is intact, and its sidecar has damage that repair would mend"
    elif finding.modified:
        warning = f"{pair.file}: {sidecars.MODIFIED}"
    return _Verdict({**row, "status": "repairable"}, warning=warning)


def _examine_stream(how: ReadOptions, jobs: int, name: str) -> _Verdict:
    with open_input(name, past_bad_sectors=True) as source, watched(source) as chunks:
        return _read_stream(how, jobs, source, chunks)


def _read_stream(how: ReadOptions, jobs: int, source: Source, chunks: Iterator[bytes]) -> _Verdict:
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
        if (
            isinstance(error.fault, NoStream)
            and source.status
            and source.name
            and not name.endswith(SUFFIX)
            and not Pair.of(name)
        ):
            fault = DecodeError(f"{fault}; and there is no sidecar {name}{sidecars.SUFFIX}", error.fault)
    failure = fault or junk
    counts = verdict(tally, bool(fault), describe(failure) if failure else None, bool(source.unreadable))
    row: Row = {**dict.fromkeys(_KEYS), **counts, "file": name, "unreadable_bytes": sum(map(len, source.unreadable))}
    is_made_up = source.unreadable and not failure
    return _Verdict(row, failure, f"{read_errors(source)}; the data is whole" if is_made_up else "")
