import os
import re
from collections.abc import Iterator
from functools import partial
from hashlib import sha256

import click

from kdel.analysis import Row
from kdel.cli import batch, options
from kdel.cli.groups import grouped
from kdel.cli.io.inputs import Source
from kdel.cli.io.messages import progress
from kdel.cli.io.outputs import Destination, Write
from kdel.cli.io.rows import column
from kdel.cli.io.trees import Search
from kdel.cli.numbers import Real, Whole
from kdel.cli.sidecars import KEPT, SUFFIX
from kdel.errors import InputError
from kdel.sidecar.protecting import make_sidecar
from kdel.sidecar.shape import MAX_K, choose_shape
from kdel.sidecar.subject import Subject

_OWN_FILES = re.compile(rf"({re.escape(SUFFIX)}|{re.escape(KEPT)}(\.\d+)?)$")
_COLUMNS = (
    column("file", is_text=True),
    column("status", is_text=True),
    column("input_bytes", "bytes"),
    column("output_bytes", "sidecar"),
    column("edits", "any edits"),
    column("hole_bytes", "or a hole of"),
)


@click.command(short_help="Write a small repair file beside a file, which stays as it is.")
@click.argument("inputs", nargs=-1, required=True, type=options.PATH, metavar="FILE...")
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
@options.together(
    options.output_instead_of("to FILE.kfix"), options.recursive, options.update, options.row_format, options.loudness
)
@grouped(to=Destination, which=batch.Selection)
def protect(
    inputs: tuple[str, ...], parity: float | None, k: int | None, to: Destination, which: batch.Selection
) -> None:
    """Write FILE.kfix, from which repair rebuilds FILE after deletions, insertions, flips, holes or a cut.

    Each row says what the sidecar is sure to cover. A small file's sidecar covers at least one sector of 4 KiB, or is a
    copy, which covers everything.

    \b
      kdel protect -r --update photos
      kdel protect -k 100 thesis.pdf
    """
    choose_shape(0, k, parity)  # refuses a wrong budget before any file is read
    search = Search(lambda path: not _OWN_FILES.search(path))
    task = batch.Task(
        partial(_protect, k, parity), lambda name: name + SUFFIX, search, table=(_COLUMNS, partial(_cover, k, parity))
    )
    batch.run(task, inputs, to, which)


def _cover(k: int | None, parity: float | None, row: Row) -> Row:
    """A copy has no limit on edits. What a skipped sidecar covers is not known without reading it."""
    shape = choose_shape(row["input_bytes"], k, parity) if row["status"] == "ok" else None
    return {"edits": shape and shape.edits, "hole_bytes": shape and shape.hole}


def _protect(k: int | None, parity: float | None, source: Source, chunks: Iterator[bytes], write: Write) -> int:
    before, digest = source.status, sha256()
    if before is None:
        raise InputError("protect reads its input twice, so it needs a regular file")
    for chunk in chunks:
        digest.update(chunk)
    with open(source.name, "rb", 0) as file, progress(source.name) as update:
        subject = Subject.of_file(file)

        def fetch(offset: int, size: int) -> bytes:
            update(offset / subject.size)
            return subject.fetch(offset, size)

        sidecar = make_sidecar(Subject(subject.size, fetch), digest.digest(), choose_shape(subject.size, k, parity))
        after = os.fstat(file.fileno())
    is_same = os.path.samestat(before, after) and before.st_mtime_ns == after.st_mtime_ns
    if not is_same or source.bytes_read != subject.size:
        raise InputError("the file changed while it was read; try again when it is at rest")
    write(sidecar._replace(time=before.st_mtime_ns).as_stream())
    return 0
