import click

from kdel.cli import options, outcomes
from kdel.cli.groups import Receiver, grouped
from kdel.cli.io.files import Destination
from kdel.cli.io.messages import progress, warn
from kdel.cli.io.rows import Column, column
from kdel.errors import InputError
from kdel.rates import percent
from kdel.sidecar.arguments import targets_to_check
from kdel.sidecar.options import Options
from kdel.sidecar.targets import files_of
from kdel.sidecar.verifying import verify_captures, verify_each
from kdel.system.outcomes import Row

_COUNTS = ("frames", "repaired_frames", "lost_frames", "edits", "worst_frame_edits", "k", "margin", "modified")
_YIELDS = {"worst_frame_edits": 6, "lost_frames": 5, "repaired_frames": 4, "frames": 3, "k": 2}
_RATES = ("delete_rate", "insert_rate", "flip_rate")
_COLUMNS = (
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
        outcomes.tabulate(
            verify_captures(names, how.combine, how.symbols, how.skip_junk, jobs), names, _COLUMNS, to, usual=["intact"]
        )
    if len(inputs) > 1 or recursive:
        options.refuse("goes with one file", sidecar=sidecar)
    if sidecar and inputs in ((), ("-",)):
        raise InputError("--sidecar needs a file to compare with, which may be read more than once")
    targets = targets_to_check(inputs or ("-",), sidecar, recursive, warn, writes=False)
    chosen = Options(keep_edits, forget_missing=forget_missing, skip_junk=how.skip_junk, jobs=jobs, progress=progress)
    outcomes.tabulate(verify_each(targets, chosen), files_of(targets), _COLUMNS, to, usual=["intact"])


def _percentages(row: Row) -> str | None:
    return None if row["delete_rate"] is None else " ".join(percent(row[key]) for key in _RATES)
