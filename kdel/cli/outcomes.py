"""Prints what the library has to report about each file: its row, its warnings and its error."""

import sys
from collections.abc import Iterable, Sequence

from kdel.cli.io.advice import advised
from kdel.cli.io.files import Destination
from kdel.cli.io.messages import complain, describe, verbosity, warn, worse
from kdel.cli.io.rows import Column, row_writer
from kdel.errors import DecodeError
from kdel.system.outcomes import Outcome
from kdel.system.outputs import open_output


def tell(outcome: Outcome, insist: bool = False) -> tuple[Outcome, int]:
    """Says the warnings and the error. Returns the outcome with that wording in its row, and its exit code.

    With `insist` the warnings are said in spite of -q, as they are about what a command did or left undone.
    """
    for warning in outcome.warnings:
        warn(warning if isinstance(warning, str) else describe(warning), insist)
    error = outcome.error
    if error is None:
        return outcome, 0
    if isinstance(error, DecodeError) and outcome.row["status"] != "failed" and not outcome.row.get("unreadable_bytes"):
        error = advised(error)
    return outcome._replace(row={**outcome.row, "error": describe(error)}), complain(error, about=outcome.row["file"])


def tabulate(
    outcomes: Iterable[Outcome],
    inputs: Iterable[str],
    columns: Sequence[Column],
    to: Destination,
    usual: Sequence[str] = (),
    insist: bool = False,
    shows_failed: bool = True,
) -> None:
    """Exits with the worst code of any file, and keeps no output file if all of them failed.

    With -q, a file that has no error and one of the `usual` statuses gets no row.
    """
    worst, have_all_failed = 0, True
    with (
        open_output(to.output, to.force, inputs) as write,
        row_writer(to.style, write, columns) as add_row,
    ):
        for outcome in outcomes:
            outcome, code = tell(outcome, insist)
            status = outcome.row.get("status")
            if shows_failed if status == "failed" else code or status not in usual or verbosity() >= 0:
                add_row(outcome.row)
            worst, have_all_failed = worse(worst, code), have_all_failed and status == "failed"
        if have_all_failed:
            sys.exit(worst)
    sys.exit(worst)
