"""Runs a command's job on its inputs: on one input and one output, or on many files and whole directory trees.

A command describes its work as a `Task`, and `run` opens the files, shows progress, and prints a row for each file. The
module also recognises words, that is, strings of bits or bases, that are given as arguments instead of files.
"""

import os
import re
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import NamedTuple

from kdel.cli.messages import describe, note, progress, report_error, verbosity, warn
from kdel.cli.rows import column, row_writer
from kdel.errors import REPORTED, InputError, Row
from kdel.io.access import Metadata, narrow
from kdel.io.atomic import has_time_of
from kdel.io.inputs import Source, open_input
from kdel.io.outputs import Protected, Write, is_terminal, open_output
from kdel.io.trees import Entry, Search, find, mirror

_LABEL = r"( *# kdel .*)?"
"""The pattern of the optional label that follows a codeword on its line and names its code."""


def words_from_arguments(names: Sequence[str]) -> Source | None:
    """Returns the arguments as an input with one word per line, or None unless every argument is a word.

    An argument of only 0 and 1 counts as a word even if a file has that name. Other notations, such as 0b101, [1, 0, 1]
    or eight or more bases, count only if no file has that name.
    """

    def is_word(name: str) -> bool:
        in_other_notation = re.fullmatch(rf"((0b)?[\[ ]*[01][01 ,_\]]*|[ACGTN]{{8,}}|[acgtn]{{8,}}){_LABEL}", name)
        return bool(re.fullmatch("[01]+", name) or (in_other_notation and not os.path.lexists(name)))

    return Source("", ["\n".join(names).encode()]) if names and all(map(is_word, names)) else None


def are_plain_words(names: Sequence[str]) -> bool:
    """Returns whether the arguments count as words even without --bits.

    Every argument must be a string of 0 and 1 or a labelled codeword, and must not be the name of a file.
    """
    pattern = rf"[01]+{_LABEL}|[ACGTN]+ *# kdel .*"
    return bool(names) and all(re.fullmatch(pattern, name) and not os.path.lexists(name) for name in names)


def begins_with_label(chunks: Iterator[bytes]) -> tuple[bool, Iterator[bytes]]:
    """Looks ahead in an input, and returns (whether it begins with a labelled codeword, its chunks).

    The returned chunks start from the beginning again, and include the empty chunks that mark pauses in the input.
    """
    seen: list[bytes] = []

    def ahead() -> Iterator[bytes]:
        for chunk in chunks:
            seen.append(chunk)
            yield chunk

    start = next(filter(None, ahead()), b"")
    is_labelled = False
    # A binary stream begins with the byte 0xff. The only text that does so is UTF-16, with its byte order mark.
    if not start.startswith(b"\xff") or start.startswith(b"\xff\xfe"):
        from kdel.io.word_files import first_word_has_label

        is_labelled = first_word_has_label(chain([start], ahead()))
    return is_labelled, chain(seen, chunks)


@contextmanager
def read_with_progress(source: Source, wanted: bool = True) -> Iterator[Iterator[bytes]]:
    """Yields an iterator over the chunks of `source`. If `wanted` is true, a progress bar follows the reading.

    An input of unknown size gets no bar, so in a pipeline only the command that reads the file draws one.
    """
    with progress(source.name or "stdin", wanted) as update:
        yield source.read(update)


class Destination(NamedTuple):
    """The options that say where a command's results go, and in what format."""

    output: str | None = None
    output_dir: str | None = None
    plot: str | None = None
    force: bool = False
    """Whether existing files are overwritten."""
    style: str = "table"
    """How rows are printed: table, json, csv, markdown or latex."""


Job = Callable[[Source, Iterator[bytes], Write], int]
"""A function that processes one input. It takes the source, its chunks and a function that writes to the output, and
returns an exit code. If it raises an exception, the output file is not kept.
"""


class Task(NamedTuple):
    """The work that a command does on each input, and the rules for finding the inputs and naming the outputs."""

    job: Job
    rename: Callable[[str], str]
    """Maps the name of an input to the name of its output, both without directories."""
    search: Search = Search()
    """Selects the files that -r takes from a directory."""
    words: bool = False
    """Whether the arguments may be the words themselves instead of file names."""
    handles_bad_sectors: bool = False
    """Whether to read on past bad sectors. The job must then check `Source.unreadable`, and report what it lists."""
    matches_flags: Callable[[int, str], bool] = lambda size, output: True
    """Takes the size of an input in bytes and the path of an existing output, and returns whether the current flags
    could have produced that output. --update uses it.
    """
    name_clash_advice: str = "use -r on a directory that contains both, to keep their paths apart"
    """The advice that ends the error message when two inputs would get the same output file."""


class Selection(NamedTuple):
    """The options that select which inputs are processed."""

    recursive: bool = False
    update: bool = False
    """Whether to skip inputs whose output is up to date, and to overwrite all other outputs."""


_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    column("input_bytes", "bytes in"),
    column("output_bytes", "bytes out"),
    column("output", is_text=True),
)


def run(task: Task, names: Sequence[str], to: Destination, selection: Selection) -> None:
    """Runs `task` on the inputs in `names`, or on stdin if there are none, and exits with the highest exit code.

    With -r or --output-dir, each input gets an output file of its own. Otherwise there may be only one input.
    """
    typed = words_from_arguments(names) if task.words else None
    to = to._replace(force=to.force or selection.update)
    if selection.recursive or to.output_dir is not None:
        flag = "--output-dir" if to.output_dir is not None else "-r"
        if to.output is not None:
            raise InputError(f"-o names one file, and {flag} writes one for each input; give one of them")
        if typed or not names or "-" in names:
            raise InputError(f"{flag} names each output after its input, so it needs files")
        sys.exit(_run_many(task, names, to, selection))
    if len(names) > 1 and not typed:
        raise too_many_inputs(names, to, task.words)
    name = names[0] if names else "-"
    protected = Protected([] if typed else [name])
    if selection.update:
        if typed or name == "-" or to.output in (None, "-"):
            raise InputError("--update compares two files, so it needs an input file, and -o, --output-dir or -r")
        if _is_up_to_date(task, name, str(to.output), protected):
            note(f"skipped: {to.output} is up to date")
            sys.exit(0)
    with (
        nullcontext(typed) if typed else open_input(name, task.handles_bad_sectors) as source,
        open_output(to.output, to.force, protected, source.metadata, selection.update) as write,
        read_with_progress(source, not is_terminal(to.output)) as chunks,
    ):
        status = task.job(source, chunks, write)
    sys.exit(status)


def too_many_inputs(names: Sequence[str], to: Destination, may_be_words: bool = False) -> InputError:
    """Returns the error for a call that names several inputs but no output directory, with a hint at what was meant."""
    hint = "; words given as arguments must all be 0 and 1" if may_be_words else ""
    if len(names) == 2 and to.output is None and (names[0] == "-" or os.path.lexists(names[0])):
        hint = f"; to write to {names[1]}, give -o {names[1]}"
    return InputError(f"{len(names)} inputs need --output-dir DIR, which gets one file for each{hint}")


def _run_many(task: Task, names: Sequence[str], to: Destination, selection: Selection) -> int:
    """Runs `task` on each file, prints a row for each, and returns the highest exit code.

    Each output goes below the output directory, or beside its input if there is no such directory. A file that fails is
    reported, and does not stop the others.
    """
    root = to.output_dir
    entries = find(names, task.search if selection.recursive else None, warn, avoid=root)
    protected = Protected(entry.path for entry in entries)
    worst = 0
    origins: dict[str, str] = {}  # the input from which each output was made
    with (
        open_output(None, False, protected) as stdout,
        row_writer(to.style, stdout, _COLUMNS) as add_row,
        nullcontext(lambda directory: None) if root is None else mirror(root, selection.update) as make_directory,
    ):
        for entry in entries:
            try:
                if entry.error:
                    raise entry.error
                if entry.is_directory:
                    make_directory(entry)
                    continue
                output = _output_of(entry, task, root)
                if output in origins:
                    raise InputError(f"{output} is already the output of {origins[output]}; {task.name_clash_advice}")
                if selection.update and _is_up_to_date(task, entry.path, output, protected):
                    row, status = _row(entry.path, "skipped", output, os.path.getsize(entry.path)), 0
                else:
                    row, status = _convert(task, entry.path, output, to.force, selection.update, protected)
                origins[output] = entry.path
            except BrokenPipeError:
                raise
            except REPORTED as error:
                status = report_error(error, about=entry.path)
                row = {**_row(entry.path, "failed"), "error": describe(error)}
            if status or verbosity() >= 0 or to.style != "table":
                add_row(row)
            worst = max(worst, status)
    return worst


def _output_of(entry: Entry, task: Task, root: str | None) -> str:
    """Returns the path of the output for `entry`: below the directory `root`, or beside the input if `root` is None."""
    directory, name = os.path.split(entry.path if root is None else os.path.join(root, entry.place))
    return os.path.join(directory, task.rename(name))


def _convert(task: Task, name: str, output: str, force: bool, is_capped: bool, protected: Protected) -> tuple[Row, int]:
    """Runs the task's job from the file `name` to the file `output`, and returns (the file's row, the exit code).

    With `is_capped`, an output that replaces a file gets only the permissions that both that file and the input have.
    `protected` are the input files, which must not be overwritten.
    """
    with (
        open_input(name, task.handles_bad_sectors) as source,
        open_output(output, force, protected, source.metadata, is_capped) as write,
        read_with_progress(source) as chunks,
    ):
        status = task.job(source, chunks, write)
    return _row(name, "partial" if status else "ok", output, source.bytes_read), status


def _row(name: str, status: str, output: str | None = None, input_bytes: int | None = None) -> Row:
    """Returns the row of the results table for the input `name`. The output's size is read from the disk."""
    return {
        "file": name,
        "output": output,
        "status": status,
        "input_bytes": input_bytes,
        "output_bytes": None if output is None else os.path.getsize(output),
        "error": None,
    }


def _is_up_to_date(task: Task, name: str, output: str, protected: Protected) -> bool:
    """Returns whether --update can skip the input `name`, because `output` has the same modification time and fits the
    current flags.

    An output is given its input's modification time when it is written. A newer output would prove nothing, because the
    input may have been replaced by an older file. As a side effect, an up-to-date output loses any permissions that its
    input does not have; if they cannot be removed, the output does not count as up to date.
    """
    try:
        before, after = os.stat(name), os.stat(output)
    except OSError:
        return False
    protected.check(after)
    if not (stat.S_ISREG(before.st_mode) and stat.S_ISREG(after.st_mode) and has_time_of(output, before.st_mtime_ns)):
        return False
    return task.matches_flags(before.st_size, output) and narrow(output, Metadata.of(name).access)
