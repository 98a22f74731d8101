import click

from kdel.cli import options, outcomes
from kdel.cli.groups import grouped
from kdel.cli.io.files import Destination
from kdel.cli.io.messages import progress, warn
from kdel.cli.io.rows import Column, column
from kdel.errors import InputError
from kdel.sidecar.arguments import targets_to_check
from kdel.sidecar.options import Options
from kdel.sidecar.repairing import repair_each
from kdel.system.outputs import is_stdout

_LEFT_AS_IT_IS = ("intact", "modified", "moved", "new", "missing")
_COLUMNS = (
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
        raise SystemExit(outcomes.tell(next(done))[1])
    outcomes.tabulate(done, (), _COLUMNS, to._replace(output=None), usual=_LEFT_AS_IT_IS, insist=True)
