"""Runs one job from an input to an output, or over many files and whole trees."""

import os
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import NamedTuple

from kdel.analysis import Row
from kdel.cli.io.drafts import has_time_of
from kdel.cli.io.inputs import Source, open_input, typed_words, watched
from kdel.cli.io.messages import REPORTED, complain, describe, note, verbosity
from kdel.cli.io.outputs import Destination, Protected, Write, is_terminal, open_output
from kdel.cli.io.rows import Column, column, row_writer
from kdel.cli.io.trees import Entry, Search, find, mirror
from kdel.errors import InputError

Job = Callable[[Source, Iterator[bytes], Write], int]
"""Reads the source's chunks, writes, and gives an exit code. If it raises, its output file is not kept."""


class Task(NamedTuple):
    """What a command does with each input."""

    job: Job
    rename: Callable[[str], str]
    """The name of an input's output, without directories."""
    search: Search = Search()
    """The files that it takes from a directory."""
    words: bool = False
    """Whether the arguments may be words, not files."""
    repairs: bool = False
    """Whether the job can make up for bad sectors, and answers for `Source.unreadable`."""
    output_size: Callable[[int], int] | None = None
    """For an input of this size, if that can be told. An output of another size is not up to date."""
    table: tuple[Sequence[Column], Callable[[Row], Row]] | None = None
    """If outputs go beside their inputs unless -o is given: the columns, and the further keys of a row."""


class Selection(NamedTuple):
    """Which inputs are worked on."""

    recursive: bool = False
    update: bool = False
    """Whether an output that is up to date is left alone, and any other replaced."""


_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    column("input_bytes", "bytes in"),
    column("output_bytes", "bytes out"),
    column("output", is_text=True),
)


def run(task: Task, names: Sequence[str], to: Destination, which: Selection) -> None:
    """Exits with the highest code of any input."""
    typed = typed_words(names) if task.words else None
    to = to._replace(force=to.force or which.update)
    if which.recursive or to.output_dir is not None or (task.table and (to.output is None or len(names) > 1)):
        flag = "--output-dir" if to.output_dir is not None else "-r" if which.recursive else "this command"
        if to.output is not None:
            raise InputError(f"-o names one file, and {flag} writes one for each input; give one of them")
        if typed or not names or "-" in names:
            raise InputError(f"{flag} names each output after its input, so it needs files")
        sys.exit(_run_many(task, names, to, which))
    if len(names) > 1 and not typed:
        hint = "; words given as arguments must all be 0 and 1" if task.words else ""
        raise InputError(f"{len(names)} inputs need --output-dir DIR, which gets one file for each{hint}")
    name = names[0] if names else "-"
    protected = Protected([] if typed else [name])
    if which.update:
        if typed or name == "-" or to.output in (None, "-"):
            raise InputError("--update compares two files, so it needs an input file, and -o, --output-dir or -r")
        if _is_up_to_date(task, name, str(to.output), protected):
            note(f"skipped: {to.output} is up to date")
            sys.exit(0)
    with (
        nullcontext(typed) if typed else open_input(name, task.repairs) as source,
        open_output(to.output, to.force, protected, like=source.status) as write,
        watched(source, not is_terminal(to.output)) as chunks,
    ):
        status = task.job(source, chunks, write)
    sys.exit(status)


def tabulate_files(
    examine: Callable[[str], tuple[Row | None, int]],
    columns: Sequence[Column],
    failed_row: Callable[[str, str], Row] | None,
    names: Sequence[str],
    to: Destination,
    search: Search | None = None,
) -> None:
    """Exits with the highest code of any input, and keeps no output file if all of them raised.

    `examine` gives up to one row and an exit code for a name, and `failed_row` one for a name and its error. With a
    `search`, directories are entered.
    """
    files = [entry for entry in find(names, search) if not entry.is_directory]
    worst, examined = 0, 0
    with (
        open_output(to.output, to.force, (entry.path for entry in files)) as write,
        row_writer(to.style, write, columns) as add_row,
    ):
        for entry in files:
            try:
                if entry.error:
                    raise entry.error
                row, status = examine(entry.path)
                examined += 1
            except REPORTED as error:
                status = complain(error, about=entry.path)
                row = failed_row(entry.path, describe(error)) if failed_row else None
            if row:
                add_row(row)
            worst = max(worst, status)
        if not examined:
            sys.exit(worst)
    sys.exit(worst)


def _run_many(task: Task, names: Sequence[str], to: Destination, which: Selection) -> int:
    """Each output goes below the output directory, or else beside its input."""
    root = to.output_dir
    entries = find(names, task.search if which.recursive else None, avoid=root)
    protected = Protected(entry.path for entry in entries)
    columns, more_keys = task.table or (_COLUMNS, lambda row: {})
    worst, origins = 0, dict[str, str]()
    with (
        open_output(None, False, protected) as stdout,
        row_writer(to.style, stdout, columns) as add_row,
        nullcontext(lambda directory: None) if root is None else mirror(root) as make_twin,
    ):
        for entry in entries:
            try:
                if entry.error:
                    raise entry.error
                if entry.is_directory:
                    make_twin(entry)
                    continue
                output = _output_of(entry, task, root)
                if output in origins:
                    raise InputError(
                        f"{output} is already the output of {origins[output]}; "
                        "-r on a directory above both keeps them apart"
                    )
                if which.update and _is_up_to_date(task, entry.path, output, protected):
                    row, status = _row(entry.path, "skipped", output, os.path.getsize(entry.path)), 0
                else:
                    row, status = _convert(task, entry.path, output, to.force, protected)
                origins[output] = entry.path
            except BrokenPipeError:
                raise
            except REPORTED as error:
                status = complain(error, about=entry.path)
                row = {**_row(entry.path, "failed"), "error": describe(error)}
            if not (task.table and verbosity() < 0 and not status):
                add_row({**row, **more_keys(row)})
            worst = max(worst, status)
    return worst


def _output_of(entry: Entry, task: Task, root: str | None) -> str:
    directory, name = os.path.split(entry.path if root is None else os.path.join(root, entry.place))
    return os.path.join(directory, task.rename(name))


def _convert(task: Task, name: str, output: str, force: bool, protected: Protected) -> tuple[Row, int]:
    with (
        open_input(name, task.repairs) as source,
        open_output(output, force, protected, like=source.status) as write,
        watched(source) as chunks,
    ):
        status = task.job(source, chunks, write)
    return _row(name, "partial" if status else "ok", output, source.bytes_read), status


def _row(name: str, status: str, output: str | None = None, input_bytes: int | None = None) -> Row:
    return {
        "file": name,
        "output": output,
        "status": status,
        "input_bytes": input_bytes,
        "output_bytes": None if output is None else os.path.getsize(output),
        "error": None,
    }


def _is_up_to_date(task: Task, name: str, output: str, protected: Protected) -> bool:
    """An output has its input's time. To be newer is not enough: the input may have been replaced by an older file."""
    try:
        before, after = os.stat(name), os.stat(output)
    except OSError:
        return False
    protected.check(after)
    if not (stat.S_ISREG(before.st_mode) and stat.S_ISREG(after.st_mode) and has_time_of(after, before)):
        return False
    return task.output_size is None or task.output_size(before.st_size) == after.st_size
