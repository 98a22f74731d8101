"""Runs one job from an input to an output, or over many files and whole trees.

A command's inputs and outputs as the user names them, and a progress bar while an input is read.
"""

import os
import re
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import NamedTuple

from kdel.cli.messages import complain, describe, note, progress, verbosity, warn
from kdel.cli.rows import column, row_writer
from kdel.errors import REPORTED, InputError
from kdel.io.access import Metadata, narrow
from kdel.io.atomic import has_time_of
from kdel.io.inputs import Source, open_input
from kdel.io.outputs import Protected, Write, is_terminal, open_output
from kdel.io.trees import Entry, Search, find, mirror
from kdel.lab import Row

_LABEL = r"( *# kdel .*)?"


def typed_words(names: Sequence[str]) -> Source | None:
    """Returns the arguments as words, if they all are. Only 0 and 1 is a word here even if a file has that name."""

    def is_word(name: str) -> bool:
        looser = re.fullmatch(rf"((0b)?[\[ ]*[01][01 ,_\]]*|[ACGTN]{{8,}}|[acgtn]{{8,}}){_LABEL}", name)
        return bool(re.fullmatch("[01]+", name) or (looser and not os.path.lexists(name)))

    return Source("", ["\n".join(names).encode()]) if names and all(map(is_word, names)) else None


def are_plain_words(names: Sequence[str]) -> bool:
    """Returns whether the arguments are words even without --bits: 0 and 1 or labelled, and no file's name."""
    pattern = rf"[01]+{_LABEL}|[ACGTN]+ *# kdel .*"
    return bool(names) and all(re.fullmatch(pattern, name) and not os.path.lexists(name) for name in names)


def begins_with_label(chunks: Iterator[bytes]) -> tuple[bool, Iterator[bytes]]:
    """Returns whether the input's first word has a label, and all the chunks again, with their pauses."""
    seen: list[bytes] = []

    def ahead() -> Iterator[bytes]:
        for chunk in chunks:
            seen.append(chunk)
            yield chunk

    start, is_labelled = next(filter(None, ahead()), b""), False
    if not start.startswith(b"\xff") or start.startswith(
        b"\xff\xfe"
    ):  # of all text, only UTF-16 begins as a stream does
        from kdel.io.word_files import has_label

        is_labelled = has_label(chain([start], ahead()))
    return is_labelled, chain(seen, chunks)


@contextmanager
def watched(source: Source, wanted: bool = True) -> Iterator[Iterator[bytes]]:
    """The source's chunks, behind a progress bar. In a pipeline only the stage that knows the size draws one."""
    with progress(source.name or "stdin", wanted) as update:
        yield source.read(update)


class Destination(NamedTuple):
    """Where a command's results go, and in what form."""

    output: str | None = None
    output_dir: str | None = None
    plot: str | None = None
    force: bool = False
    """Whether files that exist are replaced."""
    style: str = "table"
    """How rows are printed: table, json, csv, markdown or latex."""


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
    is_like: Callable[[int, str], bool] = lambda size, output: True
    """Takes an input's size and the name of its output, and returns whether these flags may have made that."""
    keeping_apart: str = "-r on a directory above both keeps them apart"
    """The advice for two inputs of the same name."""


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
    if which.recursive or to.output_dir is not None:
        flag = "--output-dir" if to.output_dir is not None else "-r"
        if to.output is not None:
            raise InputError(f"-o names one file, and {flag} writes one for each input; give one of them")
        if typed or not names or "-" in names:
            raise InputError(f"{flag} names each output after its input, so it needs files")
        sys.exit(_run_many(task, names, to, which))
    if len(names) > 1 and not typed:
        raise too_many(names, to, task.words)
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
        open_output(to.output, to.force, protected, source.metadata, which.update) as write,
        watched(source, not is_terminal(to.output)) as chunks,
    ):
        status = task.job(source, chunks, write)
    sys.exit(status)


def too_many(names: Sequence[str], to: Destination, may_be_words: bool = False) -> InputError:
    """Returns the error for several inputs that have no output directory."""
    hint = "; words given as arguments must all be 0 and 1" if may_be_words else ""
    if len(names) == 2 and to.output is None and (names[0] == "-" or os.path.lexists(names[0])):
        hint = f"; to write to {names[1]}, give -o {names[1]}"
    return InputError(f"{len(names)} inputs need --output-dir DIR, which gets one file for each{hint}")


def _run_many(task: Task, names: Sequence[str], to: Destination, which: Selection) -> int:
    """Each output goes below the output directory, or else beside its input."""
    root = to.output_dir
    entries = find(names, task.search if which.recursive else None, warn, avoid=root)
    protected = Protected(entry.path for entry in entries)
    worst, origins = 0, dict[str, str]()
    with (
        open_output(None, False, protected) as stdout,
        row_writer(to.style, stdout, _COLUMNS) as add_row,
        nullcontext(lambda directory: None) if root is None else mirror(root, which.update) as make_reference,
    ):
        for entry in entries:
            try:
                if entry.error:
                    raise entry.error
                if entry.is_directory:
                    make_reference(entry)
                    continue
                output = _output_of(entry, task, root)
                if output in origins:
                    raise InputError(f"{output} is already the output of {origins[output]}; {task.keeping_apart}")
                if which.update and _is_up_to_date(task, entry.path, output, protected):
                    row, status = _row(entry.path, "skipped", output, os.path.getsize(entry.path)), 0
                else:
                    row, status = _convert(task, entry.path, output, to.force, which.update, protected)
                origins[output] = entry.path
            except BrokenPipeError:
                raise
            except REPORTED as error:
                status = complain(error, about=entry.path)
                row = {**_row(entry.path, "failed"), "error": describe(error)}
            if status or verbosity() >= 0 or to.style != "table":
                add_row(row)
            worst = max(worst, status)
    return worst


def _output_of(entry: Entry, task: Task, root: str | None) -> str:
    directory, name = os.path.split(entry.path if root is None else os.path.join(root, entry.place))
    return os.path.join(directory, task.rename(name))


def _convert(task: Task, name: str, output: str, force: bool, is_capped: bool, protected: Protected) -> tuple[Row, int]:
    with (
        open_input(name, task.repairs) as source,
        open_output(output, force, protected, source.metadata, is_capped) as write,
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
    """An output has its input's time. To be newer is not enough: the input may have been replaced by an older file.

    An output that is up to date loses any rights that its input has lost since.
    """
    try:
        before, after = os.stat(name), os.stat(output)
    except OSError:
        return False
    protected.check(after)
    if not (stat.S_ISREG(before.st_mode) and stat.S_ISREG(after.st_mode) and has_time_of(output, before.st_mtime_ns)):
        return False
    return task.is_like(before.st_size, output) and narrow(output, Metadata.of(name).access)
