"""Runs one job from an input to an output, or over many files into a directory."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext

from kdel.analysis import Row
from kdel.cli.io.inputs import Source, open_input, typed_words, watched
from kdel.cli.io.messages import REPORTED, complain, describe
from kdel.cli.io.outputs import Destination, Write, is_terminal, open_output
from kdel.cli.io.rows import Column, column, row_writer
from kdel.errors import InputError

Job = Callable[[Source, Iterator[bytes], Write], int]
"""Reads the source's chunks, writes, and gives an exit code. If it raises, its output file is not kept."""

_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    column("input_bytes", "bytes in"),
    column("output_bytes", "bytes out"),
    column("output", is_text=True),
)


def run(job: Job, names: Sequence[str], to: Destination, rename: Callable[[str], str], words: bool) -> None:
    """Exits with the highest code of any input."""
    typed = typed_words(names) if words else None
    if to.output_dir is not None:
        if to.output is not None:
            raise InputError("-o names one file and --output-dir a directory; give one of them")
        if typed or not names or "-" in names:
            raise InputError("--output-dir names each output after its input, so it needs files")
        sys.exit(_run_many(job, names, to.output_dir, to, rename))
    if len(names) > 1 and not typed:
        hint = "; words given as arguments must all be 0 and 1" if words else ""
        raise InputError(f"{len(names)} inputs need --output-dir DIR, which gets one file for each{hint}")
    name = names[0] if names else "-"
    with (
        nullcontext(typed) if typed else open_input(name) as source,
        open_output(to.output, to.force, [] if typed else [name]) as write,
        watched(source, not is_terminal(to.output)) as chunks,
    ):
        status = job(source, chunks, write)
    sys.exit(status)


def tabulate(
    examine: Callable[[Source, Iterator[bytes]], tuple[Row | None, int]],
    names: Sequence[str],
    to: Destination,
    columns: Sequence[Column],
) -> None:
    """Up to one row for each input. Exits with the highest code, and keeps no output if all inputs raised."""
    worst, examined = 0, 0
    with open_output(to.output, to.force, names) as write, row_writer(to.style, write, columns) as add_row:
        for name in names:
            try:
                with open_input(name) as source, watched(source) as chunks:
                    row, status = examine(source, chunks)
                examined += 1
            except REPORTED as error:
                row, status = None, complain(error, about=name)
            if row:
                add_row(row)
            worst = max(worst, status)
        if not examined:
            sys.exit(worst)
    sys.exit(worst)


def _run_many(job: Job, names: Sequence[str], directory: str, to: Destination, rename: Callable[[str], str]) -> int:
    try:
        os.makedirs(directory, exist_ok=True)
    except (FileExistsError, NotADirectoryError, FileNotFoundError) as error:
        raise InputError(f"--output-dir {directory!r} is not a directory") from error
    worst, written = 0, dict[str, str]()
    with open_output(None, False, names) as stdout, row_writer(to.style, stdout, _COLUMNS) as add_row:
        for name in names:
            output = os.path.join(directory, rename(os.path.basename(name)))
            row = {"file": name, "output": None, "status": "failed", "input_bytes": None, "output_bytes": None}
            try:
                if output in written:
                    raise InputError(f"{output} is already the output of {written[output]}")
                clashes = names if os.path.exists(output) else ()
                with (
                    open_input(name) as source,
                    open_output(output, to.force, clashes) as write,
                    watched(source) as chunks,
                ):
                    status = job(source, chunks, write)
                written[output] = name
                sizes = {"input_bytes": source.bytes_read, "output_bytes": os.path.getsize(output)}
                add_row({**row, **sizes, "output": output, "status": "partial" if status else "ok", "error": None})
            except BrokenPipeError:
                raise
            except REPORTED as error:
                status = complain(error, about=name)
                add_row({**row, "error": describe(error)})
            worst = max(worst, status)
    return worst
