from collections.abc import Iterable, Iterator

import click

from kdel.cli import advice, options
from kdel.cli.batch import Destination
from kdel.cli.messages import note, progress, say, warn, worse
from kdel.cli.options import Real, Receiver, Whole, grouped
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


@click.command(short_help="Write a small repair file beside a file or folder, which stays as it is.")
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="FILE|DIR...")
@click.option(
    "--parity",
    type=Real(100, positive=True, percent=True),
    metavar="PERCENT",
    help="The sidecar's size, beside the file's.  [default: 1]",
)
@click.option(
    "-k",
    type=Whole(1, MAX_K),
    metavar="K",
    help="Instead of --parity: the edits of bits or bytes that it is sure to repair.",
)
@options.together(options.output_instead_of("to FILE.kfix"), options.recursive)
@click.option(
    "--update", is_flag=True, help="Take in new files, moves, modes and times. A file that differs stays protected."
)
@options.together(options.keep_edits, options.forget_missing)
@click.option(
    "--accept",
    multiple=True,
    type=options.PATH,
    metavar="PATH",
    help="With --update: take this file or folder as it is.",
)
@click.option("--exclude", multiple=True, metavar="GLOB", help="Leave out what this pattern of a .gitignore matches.")
@options.together(options.row_format, options.automatic_jobs, options.loudness)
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
    """Write FILE.kfix, from which repair rebuilds FILE after deletions, insertions, flips, holes or a cut.

    Each row says what the sidecar is sure to cover. A small file's sidecar covers at least one sector of 4 KiB, or is a
    copy, which covers everything.

    A folder gets one sidecar, DIR.kfix, which also brings back files that are lost. With -r each file gets its own.

    --update never gives up a protected byte unasked. If a file differs or is missing, it keeps that file's protection
    and exits 4. An update that takes in an edit or a deletion keeps the sidecar that it replaces as FILE.kfix.old.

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
        worst = worse(worst, advice.tell(outcome, insist=True)[1])
    raise SystemExit(worst)


def _with_summary(done: Iterable[Outcome]) -> Iterator[Outcome]:
    """Passes the outcomes on, and then says how many edits and deletions the updates have taken in."""
    edited = forgotten = 0
    for outcome in done:
        edited += outcome.row["edited_files"] or 0
        forgotten += outcome.row["forgotten_files"] or 0
        yield outcome
    parts = [count(edited, "edited file")] * bool(edited) + [count(forgotten, "deletion")] * bool(forgotten)
    if parts:
        say(f"took in {' and '.join(parts)}; each sidecar that this replaced is kept as NAME.kfix.old")


_COUNTS = ("frames", "repaired_frames", "lost_frames", "edits", "worst_frame_edits", "k", "margin", "modified")
_YIELDS = {"worst_frame_edits": 6, "lost_frames": 5, "repaired_frames": 4, "frames": 3, "k": 2}
_RATES = ("delete_rate", "insert_rate", "flip_rate")
_VERIFY_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    *(column(key, key.partition("_")[0])._replace(is_optional=True, yields=_YIELDS.get(key, 0)) for key in _COUNTS),
    Column("found", lambda row: row.get("found"), is_text=True, is_optional=True),
    Column("del ins flip", lambda row: _percentages(row), is_optional=True, yields=1),
)


@click.command(short_help="Check streams and protected files, and count the damage.")
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|DIR]...")
@options.sidecar
@options.together(options.keep_edits, options.forget_missing, options.skip_junk)
@options.together(options.combine, options.symbols, options.recursive)
@options.together(options.rows_output, options.automatic_jobs, options.loudness)
@grouped(how=Receiver, to=Destination)
def verify(
    inputs: tuple[str, ...],
    sidecar: str | None,
    keep_edits: bool,
    forget_missing: bool,
    how: Receiver,
    to: Destination,
    recursive: bool,
    jobs: int | None,
) -> None:
    """Check streams, and files that have a sidecar, without changing anything.

    Each is intact, repairable or lost. The files of a protected folder may also be moved or new. With -q, only those
    that are not intact get a row. The margin is the number of further edits that are sure to be repaired.

    The exit code is 0 only if every protected file has its protected bytes. It is 4 if some differ and all of those can
    be repaired, and 1 if any is lost. A stream without a sidecar exits 0 if it decodes and has no junk around it.

    \b
      kdel verify archive/*.kdel
      kdel verify photo.jpg.kfix
      kdel verify -q photos
      kdel verify -rq --keep-edits notes
    """
    if how.combine or how.symbols:
        options.refuse(
            "is for files, and does not go with --combine or --symbols",
            sidecar=sidecar,
            recursive=recursive,
            keep_edits=keep_edits,
            forget_missing=forget_missing,
        )
        names = inputs or ("-",)
        advice.tabulate(
            verify_captures(names, how.combine, how.symbols, how.skip_junk, jobs),
            names,
            _VERIFY_COLUMNS,
            to,
            usual=["intact"],
        )
    if len(inputs) > 1 or recursive:
        options.refuse("goes with one file", sidecar=sidecar)
    if sidecar and inputs in ((), ("-",)):
        raise InputError("--sidecar needs a file to compare with, which may be read more than once")
    targets = targets_to_check(inputs or ("-",), sidecar, recursive, warn, writes=False)
    chosen = Options(keep_edits, forget_missing=forget_missing, skip_junk=how.skip_junk, jobs=jobs, progress=progress)
    advice.tabulate(verify_each(targets, chosen), files_of(targets), _VERIFY_COLUMNS, to, usual=["intact"])


def _percentages(row: Row) -> str | None:
    return None if row["delete_rate"] is None else " ".join(percent(row[key]) for key in _RATES)


_LEFT_AS_IT_IS = ("intact", "modified", "moved", "new", "missing")
_REPAIR_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    column("kept", "what it replaced", is_text=True),
    Column("found", lambda row: row.get("found"), is_text=True, is_optional=True),
)


@click.command(short_help="Repair files from their sidecars, or write streams afresh.")
@click.argument("inputs", nargs=-1, required=True, type=options.PATH, metavar="FILE|DIR...")
@options.sidecar
@click.option(
    "--keep-edits/--undo-edits",
    default=None,
    help="Leave plausible edits and bring back no missing file; or restore all that differs, and undo moves.",
)
@options.together(options.output_instead_of("in FILE's place"), options.recursive, options.forget_missing)
@options.together(options.row_format, options.automatic_jobs, options.loudness)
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
    """Repair each FILE in place from FILE.kfix, and keep what it replaces as FILE.damaged.

    A file that you name is restored, whatever has changed it. If it has no sidecar of its own, that of a folder above
    it is used. A result must have the protected SHA-256, or nothing is changed and the exit code is 1.

    In a folder, and with -r, repair mends the files that differ and have their old time, and brings back missing ones.
    It leaves a file with a new time alone, since that may be your work, and exits 4.

    A damaged kdel stream that has no sidecar is written afresh with its own settings, if its data is whole.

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
        raise SystemExit(advice.tell(next(done))[1])
    advice.tabulate(done, (), _REPAIR_COLUMNS, to._replace(output=None), usual=_LEFT_AS_IT_IS, insist=True)
