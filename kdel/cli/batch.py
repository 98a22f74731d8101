"""Runs a command's job on its inputs: on one input and one output, or on many files and whole directory trees.

A command describes its work as a `Task`. `run` opens the files, shows progress, and with -r or --output-dir prints a
table with a row for each file. A `Source` is an open input, which is read as byte strings called chunks.

The module also recognises words, that is, strings of bits or DNA bases, that are given as arguments instead of files. A
label is a comment after a codeword that names its code, as in "0110 # kdel scheme=vt ...". A stream is an encoded file.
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
from kdel.errors import REPORTED, FileDiffers, InputError, Row
from kdel.io import quoted
from kdel.io.access import Metadata, narrow
from kdel.io.atomic import has_time_of, set_times
from kdel.io.inputs import Source, open_input
from kdel.io.outputs import Protected, Write, is_terminal, open_output
from kdel.io.trees import Entry, Search, find, mirror

_LABEL = r" *# kdel .*"
"""A regular expression that matches a codeword's label with the spaces before it."""
_PLAIN_WORD = rf"[01]+({_LABEL})?|([ACGTN]+|[acgtn]+){_LABEL}"
"""A regular expression that matches bits with or without a label, or bases with a label."""
_OTHER_WORD = rf"(0b)?[\[ ]*[01][01 ,_\]]*({_LABEL})?|[ACGTN]{{8,}}|[acgtn]{{8,}}"
"""A regular expression that matches bits in another notation, such as 0b101 or [1, 0, 1], or eight or more bases."""


def words_from_arguments(names: Sequence[str]) -> Source | None:
    """Returns the command-line arguments `names` as a `Source` with one argument per line, if all of them are words.

    Returns None if any argument is not a word, or if `names` is empty. An argument that has only the characters 0 and 1
    is always a word, even if a file has that name. Any other argument is a word if it matches `_PLAIN_WORD` or
    `_OTHER_WORD`, and no file has that name.
    """

    def is_word(name: str) -> bool:
        looks_like_word = re.fullmatch(f"{_PLAIN_WORD}|{_OTHER_WORD}", name)
        return bool(re.fullmatch("[01]+", name) or (looks_like_word and not os.path.lexists(name)))

    return Source("", ["\n".join(names).encode()]) if names and all(map(is_word, names)) else None


def are_plain_words(names: Sequence[str]) -> bool:
    """Returns whether the arguments in `names` are clearly words, so that a command takes them as such without --bits.

    There must be at least one. Each must match `_PLAIN_WORD`, and must not be the name of an existing file.
    """
    return bool(names) and all(re.fullmatch(_PLAIN_WORD, name) and not os.path.lexists(name) for name in names)


def begins_with_label(chunks: Iterator[bytes]) -> tuple[bool, Iterator[bytes]]:
    """Reads the start of the input `chunks` to see whether its first word has a label. Returns (the answer, chunks).

    The returned iterator yields the whole input from its beginning, so the caller must use it instead of `chunks`.
    Empty chunks, which mean that the input paused, are preserved.
    """
    seen: list[bytes] = []

    def ahead() -> Iterator[bytes]:
        for chunk in chunks:
            seen.append(chunk)
            yield chunk

    start = next(filter(None, ahead()), b"")
    is_labelled = False
    # A binary kdel stream begins with the byte 0xff, and needs no search for a label. The only text that begins with
    # that byte is UTF-16, whose byte order mark is 0xff 0xfe.
    if not start.startswith(b"\xff") or start.startswith(b"\xff\xfe"):
        from kdel.io.word_files import first_word_has_label

        is_labelled = first_word_has_label(chain([start], ahead()))
    return is_labelled, chain(seen, chunks)


@contextmanager
def read_with_progress(source: Source, wanted: bool = True) -> Iterator[Iterator[bytes]]:
    """Yields an iterator over the chunks of `source`. If `wanted` is true, a progress bar shows how much has been read.

    An input of unknown size, such as a pipe, gets no bar. So in a shell pipeline, only the first command draws one.
    """
    with progress(source.name or "stdin", wanted) as update:
        yield source.read(update)


class Destination(NamedTuple):
    """The options that say where a command's results go, and how: -o, --output-dir, --plot, -f and --format."""

    output: str | None = None
    output_dir: str | None = None
    plot: str | None = None
    force: bool = False
    """Whether existing files are overwritten."""
    style: str = "table"
    """The value of --format: table, json, csv, markdown or latex for a table of results, or fasta or csv for DNA."""


Job = Callable[[Source, Iterator[bytes], Write], int]
"""A function that processes one input, and returns an exit code.

It takes the source, the source's chunks, and a function that writes to the output. If it raises an exception, the
output file is discarded, unless `Task.is_live` has already made that file appear.
"""


class Task(NamedTuple):
    """The work that a command does on each input, and the rules for finding the inputs and naming the outputs."""

    job: Job
    rename: Callable[[str], str]
    """Maps an input's base name to its output's base name, such as a.txt to a.txt.kdel, for -r and --output-dir."""
    search: Search = Search()
    """Selects the files that -r takes from a directory."""
    words: bool = False
    """Whether the command's arguments may be words, such as 10110011, instead of file names."""
    handles_bad_sectors: bool = False
    """Whether unreadable sectors of an input are replaced by filler bytes, instead of raising an error.

    If so, the job must check `Source.unreadable`, which lists their byte ranges, and report them.
    """
    matches_flags: Callable[[int, str], bool] = lambda size, output: False
    """A test that an existing output must pass for --update to skip its input as already done.

    It takes the size of the input in bytes and the path of the output. It returns whether the command, with its current
    flags, could have written that output. By default no output passes, so that none is skipped.
    """
    has_same_data: Callable[[str, str], bool | None] = lambda name, output: None
    """A slow test of whether an output holds the present content of its input. It takes the paths of the two.

    It returns None if the output is damaged and can be replaced without loss. It may also raise FileDiffers. --update
    uses it only where the modification times may mislead.
    """
    name_clash_advice: str = "use -r on a directory that contains both, to keep their paths apart"
    """The advice that ends the error message when two inputs would get the same output file."""
    is_live: bool = False
    """Whether the file that -o names appears as soon as the first data is written, and stays if the job then fails.

    This is set for --live. Otherwise the data goes to a temporary file, which gets its name when the job returns.
    """


class Selection(NamedTuple):
    """The options that select which inputs are processed."""

    recursive: bool = False
    update: bool = False
    """The flag --update: skip each input whose output is up to date, and overwrite the outputs of the other inputs.

    `_is_up_to_date` says when an output counts as up to date.
    """


_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    column("input_bytes", "bytes in"),
    column("output_bytes", "bytes out"),
    column("output", is_text=True),
)


def run(task: Task, names: Sequence[str], to: Destination, selection: Selection) -> None:
    """Runs `task` on the inputs in `names`, or on stdin if there are none, and exits with the highest exit code.

    With -r or --output-dir, the inputs must be files or directories, and each file gets an output file of its own.
    Otherwise there is one output, -o or stdout, and one input: a file, stdin, or, if `task.words` is true, any number
    of words given as arguments.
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
        open_output(to.output, to.force, protected, source.metadata, selection.update, task.is_live) as write,
        read_with_progress(source, not is_terminal(to.output)) as chunks,
    ):
        status = task.job(source, chunks, write)
    sys.exit(status)


def too_many_inputs(names: Sequence[str], to: Destination, may_be_words: bool = False) -> InputError:
    """Returns the error for a call that gives several inputs, `names`, but no --output-dir. It may end in a hint.

    If there are exactly two names, the first is "-" or exists, and `to` has no -o, the user probably meant the second
    as the output. The hint is then to put -o before it. Otherwise, if the command takes words as arguments
    (`may_be_words`), the hint is that all of those must consist of 0 and 1.
    """
    hint = "; words given as arguments must all be 0 and 1" if may_be_words else ""
    if len(names) == 2 and to.output is None and (names[0] == "-" or os.path.lexists(names[0])):
        hint = f"; to write to {names[1]}, give -o {names[1]}"
    return InputError(f"{len(names)} inputs need --output-dir DIR, which gets one file for each{hint}")


def _run_many(task: Task, names: Sequence[str], to: Destination, selection: Selection) -> int:
    """Runs `task` on many files, prints a row for each on stdout, and returns the highest exit code.

    The files are those in `names` and, with -r, those that `task.search` selects below any directories in `names`. Each
    output goes below `to.output_dir`, or beside its input if that is None. A file that fails is reported, and does not
    stop the others. With -q and the format "table", only files with a non-zero exit code get a row.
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
    """Returns the path of the output for the input file `entry`. `task.rename` gives its base name.

    If `root` is None, the output lies beside the input. Otherwise it lies below the directory `root`. `entry.place` is
    then used, the input's path from the last component of the command-line argument on. For example, with the argument
    home/photos, the file home/photos/a.jpg is encoded to photos/a.jpg.kdel below `root`.
    """
    directory, name = os.path.split(entry.path if root is None else os.path.join(root, entry.place))
    return os.path.join(directory, task.rename(name))


def _convert(task: Task, name: str, output: str, force: bool, is_capped: bool, protected: Protected) -> tuple[Row, int]:
    """Runs `task.job` with the file `name` as input and the file `output` as output. Returns (row, exit code).

    The row is the file's line in the table of results. An existing `output` is replaced only with `force`, and never if
    it is one of the `protected` input files. The new file then keeps the permissions of the one that it replaces. With
    `is_capped`, it keeps only those that the input has too, apart from its owner's right to read.
    """
    with (
        open_input(name, task.handles_bad_sectors) as source,
        open_output(output, force, protected, source.metadata, is_capped) as write,
        read_with_progress(source) as chunks,
    ):
        status = task.job(source, chunks, write)
    return _row(name, "partial" if status else "ok", output, source.bytes_read), status


def _row(name: str, status: str, output: str | None = None, input_bytes: int | None = None) -> Row:
    """Returns the row of the results table for the input file `name`. The size of `output` is read from the disk.

    `status` is "ok", "skipped", "failed", or "partial" if the job wrote an output but returned a non-zero exit code.
    """
    return {
        "file": name,
        "output": output,
        "status": status,
        "input_bytes": input_bytes,
        "output_bytes": None if output is None else os.path.getsize(output),
        "error": None,
    }


def _is_up_to_date(task: Task, name: str, output: str, protected: Protected) -> bool:
    """Returns whether --update can skip the input file `name`, because its `output` is up to date.

    Both must be regular files with the same modification time (apart from rounding by the output's file system), and
    `task.matches_flags` must return True. The times are compared for equality because an output is given its input's
    time when it is written. A merely newer output would prove nothing, as the input may have been replaced by an older
    file.

    As a side effect, an up-to-date output loses any permissions that its input does not have, except that its owner may
    still read it. If they cannot be removed, the result is False. Raises InputError if `output` is one of the
    `protected` input files.

    Some programs edit a file and then reset its modification time. That shows if the output no longer has the right
    size, or if the input's status change time (ctime) is later than the output's. The contents are then compared, and
    FileDiffers is raised if they differ, because the input may equally be damaged, and the output its only good copy.
    """
    try:
        before, after = os.stat(name), os.stat(output)
    except OSError:
        return False
    protected.check(after)
    if not (stat.S_ISREG(before.st_mode) and stat.S_ISREG(after.st_mode) and has_time_of(output, before.st_mtime_ns)):
        return False
    matches_flags = task.matches_flags(before.st_size, output)
    if not matches_flags or before.st_ctime_ns > after.st_ctime_ns:
        if (has_same_data := task.has_same_data(name, output)) is False:
            raise FileDiffers(
                f"the file differs from what {output} holds, although its modification time has not changed; "
                f"to encode it as it is now, run: touch {quoted(name)}"
            )
        if not (matches_flags and has_same_data):
            return False
        # Setting the same times again renews the ctime, so that later runs need not compare the contents.
        set_times(output, (after.st_atime_ns, after.st_mtime_ns))
    return narrow(output, Metadata.of(name).access)
