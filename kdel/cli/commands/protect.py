from collections.abc import Iterable, Iterator

import click

from kdel.cli import options, outcomes
from kdel.cli.groups import grouped
from kdel.cli.io.files import Destination
from kdel.cli.io.messages import note, progress, say, warn, worse
from kdel.cli.io.rows import column
from kdel.cli.numbers import Real, Whole
from kdel.errors import InputError, count
from kdel.sidecar.arguments import targets_to_protect
from kdel.sidecar.options import Options
from kdel.sidecar.protecting import check_options, protect_each
from kdel.sidecar.shape import MAX_K, Budget
from kdel.system.outcomes import Outcome

_COLUMNS = (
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
        outcomes.tabulate(done, (), _COLUMNS, to, usual=["ok", "skipped"], insist=True)
    worst = 0
    for outcome in done:
        if outcome.row["status"] == "skipped" and not (outcome.warnings or outcome.error):
            note(f"skipped: {to.output} is up to date")
        worst = worse(worst, outcomes.tell(outcome, insist=True)[1])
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
