"""What `protect`, `verify` and `repair` share: where a file's sidecar is, and what state the two are in."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from hashlib import sha256
from typing import NamedTuple

from kdel.cli.io.drafts import is_same_time
from kdel.cli.io.inputs import open_input, watched
from kdel.cli.io.system import blaming
from kdel.errors import DecodeError, InputError
from kdel.sidecar.content import Sidecar, read_sidecar
from kdel.sidecar.repairing import Recipe, recipe_for
from kdel.sidecar.subject import Subject
from kdel.stream.tally import Tally

SUFFIX = ".kfix"
KEPT = ".damaged"


class Pair(NamedTuple):
    """A file and its sidecar, by their names."""

    file: str
    sidecar: str

    @classmethod
    def of(cls, name: str) -> "Pair | None":
        """By either name. None if there is no sidecar."""
        if os.path.basename(name).endswith(SUFFIX) and os.path.basename(name) != SUFFIX:
            return cls(name.removesuffix(SUFFIX), name)
        return cls(name, name + SUFFIX) if name != "-" and os.path.isfile(name + SUFFIX) else None


class Finding(NamedTuple):
    sidecar: Sidecar
    is_sidecar_damaged: bool
    is_intact: bool
    status: os.stat_result | None
    """Of the file; None if it is gone."""
    unreadable_bytes: int = 0

    @property
    def modified(self) -> bool | None:
        """Damage leaves a file's time alone, and an edit does not."""
        return (
            not is_same_time(self.status.st_mtime_ns, self.sidecar.time) if self.status and self.sidecar.time else None
        )

    def explained(self, error: DecodeError) -> DecodeError:
        if self.status is None:
            gone = "the file is gone, and its sidecar holds too little to rebuild it"
            return DecodeError(
                f"{gone}; if it was deleted or renamed on purpose, do the same to its sidecar", error.fault
            )
        return DecodeError(f"{error}; {MODIFIED}", error.fault) if self.modified else error


MODIFIED = "the file looks modified, as its time has changed since protect"


def examine(pair: Pair) -> Finding:
    """At the speed of the file's hash. Raises DecodeError if the sidecar cannot be read."""
    tally, digest = Tally(count_edits=True), sha256()
    with open_input(pair.sidecar, past_bad_sectors=True) as source:
        try:
            sidecar = read_sidecar(source.read(), tally)
        except DecodeError as error:
            raise DecodeError(f"{error}; if the file is sound, protect -f writes a new one", error.fault) from None
        is_damaged = bool(tally.edits or tally.gaps or tally.junk_bytes or source.unreadable)
    if not os.path.lexists(pair.file):
        return Finding(sidecar, is_damaged, False, None)
    if os.path.exists(pair.file) and not os.path.isfile(pair.file):
        raise InputError(f"{pair.file}: a sidecar is for a regular file")
    with open_input(pair.file, past_bad_sectors=True) as source, watched(source) as chunks:
        for chunk in chunks if (source.size or 0) == sidecar.shape.size else ():
            digest.update(chunk)
        unreadable = sum(map(len, source.unreadable))
        is_intact = digest.digest() == sidecar.digest and (source.size or 0) == sidecar.shape.size and not unreadable
        return Finding(sidecar, is_damaged, is_intact, source.status, unreadable)


@contextmanager
def repairing(pair: Pair, finding: Finding) -> Iterator[Recipe]:
    with ExitStack() as stack:
        subject = Subject.of(b"")
        if finding.status:
            with blaming(pair.file):
                subject = Subject.of_file(stack.enter_context(open(pair.file, "rb", 0)), past_bad_sectors=True)
        try:
            yield recipe_for(subject, finding.sidecar)
        except DecodeError as error:
            raise finding.explained(error) from None
