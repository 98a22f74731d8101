import os
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import chain

import click

from kdel.analysis import Row
from kdel.cli import batch, options, reading, sidecars
from kdel.cli.groups import grouped
from kdel.cli.io.drafts import drafting, keep_aside
from kdel.cli.io.inputs import open_input, watched
from kdel.cli.io.messages import complain, describe, verbosity, warn
from kdel.cli.io.outputs import Destination, is_drafted, is_stdout, open_output
from kdel.cli.io.rows import column
from kdel.cli.sidecars import Pair
from kdel.errors import DecodeError, InputError
from kdel.stream.formats import read_whole, write
from kdel.stream.tally import Tally
from kdel.stream.tape import Tape

_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    column("kept", "what it replaced", is_text=True),
)


@click.command(short_help="Repair files from their sidecars, or write streams afresh.")
@click.argument("inputs", nargs=-1, required=True, type=options.PATH, metavar="FILE...")
@click.option("--sidecar", type=options.PATH, metavar="PATH", help="The sidecar.  [default: FILE.kfix]")
@options.together(options.output_instead_of("in FILE's place"), options.recursive, options.row_format, options.loudness)
@grouped(to=Destination)
def repair(inputs: tuple[str, ...], sidecar: str | None, recursive: bool, to: Destination) -> None:
    """Repair each FILE in place from FILE.kfix, and keep what it replaces as FILE.damaged.

    A result must have the original's SHA-256, or nothing is changed and the exit code is 1. A damaged kdel stream that
    has no sidecar is written afresh with its own settings, if its data is whole.

    \b
      kdel repair photos/a.jpg
      kdel repair old.iso --sidecar new.iso.kfix -o new.iso
      kdel repair -r archive
    """
    if len(inputs) > 1 or recursive:
        options.refuse("goes with one file", sidecar=sidecar, output=to.output)
    if "-" in inputs:
        raise InputError("repair reads its input more than once, so it needs a file")
    mend = partial(_repair, sidecar, to)
    if to.output and is_stdout(to.output):
        raise SystemExit(mend(inputs[0])[1])
    batch.tabulate_files(
        mend,
        _COLUMNS,
        partial(_row, status="failed"),
        inputs,
        to._replace(output=None),
        reading.CHECKED if recursive else None,
    )


def _row(name: str, error: str | None = None, kept: str | None = None, *, status: str) -> Row:
    return {"file": name, "status": status, "kept": kept, "error": error}


def _repair(sidecar: str | None, to: Destination, name: str) -> tuple[Row | None, int]:
    pair = Pair(name, sidecar) if sidecar else Pair.of(name)
    name = pair.file if pair else name
    try:
        if pair and not sidecar and reading.is_stream_file(name):
            is_changed, kept = _by_either_code(pair, to)
        else:
            is_changed, kept = _from_sidecar(pair, to) if pair else _afresh(name, to)
    except DecodeError as error:
        return _row(name, describe(error), status="lost"), complain(error, about=name)
    if not is_changed and verbosity() < 0:
        return None, 0
    return _row(name, kept=kept, status="repaired" if is_changed else "intact"), 0


def _by_either_code(pair: Pair, to: Destination) -> tuple[bool, str | None]:
    """A stream can repair what is scattered too widely for its sidecar."""
    try:
        return _from_sidecar(pair, to)
    except DecodeError as error:
        with suppress(DecodeError):
            if _read_through(pair.file)[1]:
                return _afresh(pair.file, to)
        raise error


def _from_sidecar(pair: Pair, to: Destination) -> tuple[bool, str | None]:
    """Whether anything was damaged, and the name of what was replaced."""
    finding, kept = sidecars.examine(pair), None
    if to.output or not finding.is_intact:
        with sidecars.repairing(pair, finding) as recipe:
            if to.output and not is_drafted(to.output):
                deque(recipe.chunks(), 0)  # checks the result before any of it is written
            kept = _write(pair, recipe.chunks(), to, finding.status, finding.sidecar.time, os.stat(pair.sidecar))
    if kept and finding.modified:
        warn(f"{pair.file}: {sidecars.MODIFIED}; that version is now {kept}")
    if finding.is_sidecar_damaged and not to.output:
        with open_output(pair.sidecar, True, like=os.stat(pair.sidecar)) as save:
            save(finding.sidecar.as_stream())
    return finding.is_sidecar_damaged or not finding.is_intact, kept


def _afresh(name: str, to: Destination) -> tuple[bool, str | None]:
    tally, is_damaged = _read_through(name)
    if len(tally.settings) > 1:
        raise InputError("the file joins streams with different settings; decode it, and encode the data anew")
    if not (is_damaged or to.output):
        return False, None
    with open_input(name, past_bad_sectors=True) as source, watched(source) as chunks:
        first, old = next(chunks, b""), os.stat(name)
        fresh = write(read_whole(chain([first], chunks)), tally.settings[0], text=Tape([first]).is_text)
        return is_damaged, _write([name], fresh, to, old, old.st_mtime_ns, old)


def _read_through(name: str) -> tuple[Tally, bool]:
    """What a stream holds, and whether it is damaged. Raises DecodeError unless its data is whole."""
    tally = Tally(count_edits=True)
    with open_input(name, past_bad_sectors=True) as source, watched(source) as chunks:
        if source.status is None:
            raise InputError("repair needs a regular file")
        try:
            deque(read_whole(chunks, tally), 0)
        except DecodeError:
            if tally.settings or reading.is_stream_file(name):
                raise
            raise InputError(
                f"there is no {name}{sidecars.SUFFIX}, and the file is no kdel stream; --sidecar names another"
            ) from None
    return tally, bool(tally.edits or tally.gaps or source.unreadable)


def _write(
    inputs: Iterable[str],
    chunks: Iterable[bytes],
    to: Destination,
    old: os.stat_result | None,
    time: int,
    model: os.stat_result,
) -> str | None:
    """To the output, or in the place of the first input. At every moment that name has the old file or the new one.

    A file that replaces none takes its mode from `model`.
    """
    name, *_ = inputs = list(inputs)
    if to.output:
        with open_output(to.output, to.force, inputs, like=model) as save:
            for chunk in chunks:
                save(chunk)
        return None
    with drafting(name, old is not None, old or model, None) as descriptor:
        with open(descriptor, "wb", closefd=False) as file:
            file.writelines(chunks)
        if time and os.utime in os.supports_fd:
            os.utime(descriptor, ns=(time, time))
        return keep_aside(name, sidecars.KEPT) if old else None
