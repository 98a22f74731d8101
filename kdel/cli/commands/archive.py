"""The commands `kdel protect`, `kdel verify` and `kdel repair`, which guard stored files against damage.

A sidecar is a recovery file, NAME.kfix, from which a damaged file or folder can be restored. A file that has a sidecar
is called protected. `verify` and `repair` also work on streams, the files that `kdel encode` writes, which carry their
own redundancy in codewords called frames. An `Outcome` is the result for one file: a row (a dict) of the command's
table, with any warnings and error.
"""

from collections.abc import Iterable, Iterator

import click

from kdel.cli import advice, options
from kdel.cli.batch import Destination
from kdel.cli.messages import note, progress, say, warn, worse_exit_code
from kdel.cli.options import DecodeOptions, Integer, Real, grouped
from kdel.cli.rows import Column, column
from kdel.errors import InputError, Outcome, Row, count
from kdel.io.outputs import is_stdout
from kdel.rates import percent
from kdel.sidecar.encoder import MAX_K, Budget
from kdel.sidecar.locating import targets_to_check, targets_to_protect
from kdel.sidecar.protecting import check_options, protect_each
from kdel.sidecar.repairing import repair_each
from kdel.sidecar.targets import Options, files_of
from kdel.sidecar.verifying import verify_captures, verify_each

_PROTECT_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    column("input_bytes", "bytes"),
    column("output_bytes", "sidecar"),
    column("edits", "any edits"),
    column("hole_bytes", "or a hole of"),
)


@click.command(short_help="Write a small repair file (sidecar) for a file or folder.")
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="FILE|DIR...")
@click.option(
    "--parity",
    type=Real(100, positive=True, percent=True),
    metavar="PERCENT",
    help="The size of the sidecar, as a percentage of the protected data, up to 100.  [default: 1]",
)
@click.option(
    "-k",
    type=Integer(1, MAX_K),
    metavar="K",
    help=f"Instead of --parity: make the sidecar large enough to repair any K edits, from 1 to {MAX_K:,}. An "
    "edit deletes, inserts or changes one bit or byte.",
)
@options.output_instead_of("FILE.kfix")
@options.recursive("Give each file below a folder its own sidecar, instead of writing one for the whole folder.")
@click.option(
    "--update",
    is_flag=True,
    help="Update an existing sidecar with new files, moves, permissions and modification times. A file whose "
    "content differs keeps its old protection.",
)
@options.together(options.keep_edits, options.forget_missing)
@click.option(
    "--accept",
    multiple=True,
    type=options.PATH,
    metavar="PATH",
    help="With --update: accept the current state of this file or folder as correct. Can be repeated.",
)
@click.option(
    "--exclude",
    multiple=True,
    metavar="GLOB",
    help="Leave out the files that match this pattern, in the syntax of .gitignore. Can be repeated. A "
    "folder's sidecar remembers the patterns.",
)
@options.together(options.row_format(), options.automatic_jobs, options.verbosity_flags)
@grouped(to=Destination)
def protect(
    inputs: tuple[str, ...],
    parity: float | None,
    k: int | None,
    recursive: bool,
    update: bool,
    keep_edits: bool,
    forget_missing: bool,
    accept: tuple[str, ...],
    exclude: tuple[str, ...],
    jobs: int | None,
    to: Destination,
) -> None:
    """Write a sidecar: a small file, FILE.kfix, from which repair can restore FILE after deletions, insertions, flipped
    bits, missing stretches or truncation. FILE itself is not changed.

    The table shows what each sidecar is guaranteed to repair: a number of edits anywhere, or one missing stretch (hole)
    of a number of bytes. A small file's sidecar covers at least one 4 KiB sector, or is a full copy of the file.

    A folder gets a single sidecar, DIR.kfix, which can also restore files that are lost entirely. With -r, each file
    gets its own sidecar instead.

    --update brings an existing sidecar up to date, but never drops the protection of old content unless you ask. If a
    file has changed or is missing, its old content stays repairable and the exit code is 4. To confirm that such a
    change was intended, add --accept, --keep-edits or --forget-missing, or -f for all changes. The previous sidecar is
    then kept as FILE.kfix.old.

    \b
      kdel protect --parity 5 photos
      kdel protect --update photos
      kdel protect --update --accept photos/retouched.jpg
      kdel protect --update --keep-edits --forget-missing --exclude '*.tmp' work
      kdel protect -k 100 thesis.pdf
    """
    chosen = Options(keep_edits, False, forget_missing, update, accept, exclude, Budget(k, parity), to.output, to.force)
    check_options(chosen)
    if not inputs and (not accept or to.output is not None):
        raise InputError("name a file or a folder to protect")
    if to.output is not None and (recursive or len(inputs) > 1):
        raise InputError("-o names one file, and this command writes one for each input; give one of them")
    if "-" in inputs:
        raise InputError("protect needs a regular file or a folder, and cannot read stdin")
    if update and to.output == "-":
        raise InputError("--update compares two files, so -o must name one")
    targets = targets_to_protect(inputs, recursive, chosen, warn)
    done = _with_summary(protect_each(targets, chosen._replace(jobs=jobs, progress=progress)))
    if to.output is None:
        advice.tabulate(done, (), _PROTECT_COLUMNS, to, usual=["ok", "skipped"], insist=True)
    worst = 0
    for outcome in done:
        if outcome.row["status"] == "skipped" and not (outcome.warnings or outcome.error):
            note(f"skipped: {to.output} is up to date")
        worst = worse_exit_code(worst, advice.report_outcome(outcome, insist=True)[1])
    raise SystemExit(worst)


def _with_summary(done: Iterable[Outcome]) -> Iterator[Outcome]:
    """Yields the outcomes of `protect` in `done` unchanged, and then prints a summary of what --update has changed.

    The summary counts the edited files whose new content is now protected in place of the old, and the missing files
    that were dropped from their sidecars. If there are neither, nothing is printed.
    """
    edited = forgotten = 0
    for outcome in done:
        edited += outcome.row["edited_files"] or 0
        forgotten += outcome.row["forgotten_files"] or 0
        yield outcome
    parts = [count(number, noun) for number, noun in ((edited, "edited file"), (forgotten, "deletion")) if number]
    if parts:
        say(f"accepted {' and '.join(parts)}; each replaced sidecar is kept as NAME.kfix.old")


_COUNTS = ("frames", "repaired_frames", "lost_frames", "edits", "worst_frame_edits", "k", "margin", "modified")
"""The row keys of the columns that come directly after the file and its status in `verify`'s table.

A column is left out if its value is None in every row. Its title is its key up to the first underscore, such as "lost"
for "lost_frames".
"""
_DROP_PRIORITIES = {"worst_frame_edits": 6, "lost_frames": 5, "repaired_frames": 4, "frames": 3, "k": 2}
"""The keys of `_COUNTS` whose columns are left out if `verify`'s table is too wide, the highest number first.

The column of error rates, which has the number 1, is left out after all of these.
"""
_RATES = ("delete_rate", "insert_rate", "flip_rate")
_VERIFY_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    *(
        column(key, key.partition("_")[0])._replace(is_optional=True, drop_priority=_DROP_PRIORITIES.get(key, 0))
        for key in _COUNTS
    ),
    Column("found", lambda row: row.get("found"), is_text=True, is_optional=True),
    Column("del ins flip", lambda row: _percentages(row), is_optional=True, drop_priority=1),
)


@click.command(short_help="Check streams and protected files, and count the damage.")
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|DIR]...")
@options.sidecar
@options.together(options.keep_edits, options.forget_missing, options.skip_junk)
@options.together(options.combine, options.symbols)
@options.recursive("Check every *.kdel file, and every file that has a sidecar, below each folder.")
@options.together(options.rows_output, options.automatic_jobs, options.verbosity_flags)
@grouped(decoding=DecodeOptions, to=Destination)
def verify(
    inputs: tuple[str, ...],
    sidecar: str | None,
    keep_edits: bool,
    forget_missing: bool,
    decoding: DecodeOptions,
    to: Destination,
    recursive: bool,
    jobs: int | None,
) -> None:
    """Check streams, and files or folders that have a sidecar, without changing anything.

    A stream is a file that kdel encode wrote, and a sidecar is a file that kdel protect wrote.

    Each file gets a row with its status, which is usually intact, repairable or lost. The files of a protected folder
    may also be moved or new. The column "margin" is the number of further errors, such as deleted bits, that could
    still be repaired for certain. With -q, intact files get no row unless they have an error.

    For protected files, the exit code is 0 if all match their sidecars, 4 if some differ but all can be repaired, and 1
    if any is lost. A stream without a sidecar gives 0 if it decodes and has no stray bytes around it, and otherwise 1.

    \b
      kdel verify archive/*.kdel
      kdel verify photo.jpg.kfix
      kdel verify -q photos
      kdel verify -rq --keep-edits notes
    """
    if decoding.combine or decoding.symbols:
        options.refuse(
            "is for files, and does not go with --combine or --symbols",
            sidecar=sidecar,
            recursive=recursive,
            keep_edits=keep_edits,
            forget_missing=forget_missing,
        )
        names = inputs or ("-",)
        advice.tabulate(
            verify_captures(names, decoding.combine, decoding.symbols, decoding.skip_junk, jobs),
            names,
            _VERIFY_COLUMNS,
            to,
            usual=["intact"],
        )
    if len(inputs) > 1 or recursive:
        options.refuse("goes with one file", sidecar=sidecar)
    if sidecar and inputs in ((), ("-",)):
        raise InputError("--sidecar needs a named file to check, because stdin cannot be read more than once")
    targets = targets_to_check(inputs or ("-",), sidecar, recursive, warn, writes=False)
    chosen = Options(
        keep_edits, forget_missing=forget_missing, skip_junk=decoding.skip_junk, jobs=jobs, progress=progress
    )
    advice.tabulate(verify_each(targets, chosen), files_of(targets), _VERIFY_COLUMNS, to, usual=["intact"])


def _percentages(row: Row) -> str | None:
    """Returns the deletion, insertion and substitution rates in `row` as one table cell, such as "1% 0% 0.1%".

    Returns None if the row has no rates. They are measured only for streams that were encoded for given error rates.
    """
    return None if row["delete_rate"] is None else " ".join(percent(row[key]) for key in _RATES)


_UNCHANGED = ("intact", "modified", "moved", "new", "missing")
"""The statuses that `repair -q` leaves out of its table, unless the file also has an error.

Each means that `repair` left the file as it was.
"""
_REPAIR_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    column("kept", "what it replaced", is_text=True),
    Column("found", lambda row: row.get("found"), is_text=True, is_optional=True),
)


@click.command(short_help="Restore files from their sidecars, or rewrite damaged streams.")
@click.argument("inputs", nargs=-1, required=True, type=options.PATH, metavar="FILE|DIR...")
@options.sidecar
@click.option(
    "--keep-edits/--undo-edits",
    default=None,
    help="--keep-edits leaves alone the files that look edited on purpose, and does not restore a folder's "
    "missing files. --undo-edits restores every file that differs, and moves renamed files back.  "
    "[default: neither]",
)
@options.output_instead_of("replace the damaged file")
@options.recursive("Repair every *.kdel file, and every file that has a sidecar, below each folder.")
@options.forget_missing
@options.together(options.row_format(), options.automatic_jobs, options.verbosity_flags)
@grouped(to=Destination)
def repair(
    inputs: tuple[str, ...],
    sidecar: str | None,
    keep_edits: bool | None,
    recursive: bool,
    forget_missing: bool,
    jobs: int | None,
    to: Destination,
) -> None:
    """Restore each FILE in place from its sidecar, FILE.kfix, and keep the damaged version as FILE.damaged.

    A file that you name is restored even if you changed it on purpose. If it has no sidecar of its own, the sidecar of
    the nearest folder above it is used. If the result does not have the SHA-256 that the sidecar records, nothing is
    changed and the exit code is 1.

    For a folder, and with -r, repair restores the files that are missing, and those whose content differs although
    their modification time is unchanged. A file with a new modification time may be your own edit, so repair leaves it
    alone and exits 4.

    A damaged kdel stream without a sidecar is encoded again with its own settings, if all its data can be recovered.

    \b
      kdel repair photos/a.jpg
      kdel repair photos
      kdel repair old.iso --sidecar new.iso.kfix -o new.iso
      kdel repair -r --undo-edits archive
    """
    if len(inputs) > 1 or recursive:
        options.refuse("goes with one file", sidecar=sidecar, output=to.output)
    if "-" in inputs:
        raise InputError("repair reads its input more than once, so it needs a file")
    chosen = Options(keep_edits is True, keep_edits is False, forget_missing, jobs=jobs, progress=progress)
    targets = targets_to_check(inputs, sidecar, recursive, warn, writes=True)
    done = repair_each(targets, chosen._replace(output=to.output, force=to.force))
    if to.output and is_stdout(to.output):
        raise SystemExit(advice.report_outcome(next(done))[1])
    advice.tabulate(done, (), _REPAIR_COLUMNS, to._replace(output=None), usual=_UNCHANGED, insist=True)
