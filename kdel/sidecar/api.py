"""The commands `protect`, `verify` and `repair` as Python functions that work on files and folders.

Each function returns the rows that its command prints, as a list of dictionaries, and issues the command's warnings
through the `warnings` module. A problem with one file is reported in that file's row, under the key `error`, and is not
raised. Invalid arguments raise InputError. The keyword arguments correspond to the commands' flags, which
docs/archives.md describes.

A sidecar is the small file NAME.kfix from which the file or folder NAME can be repaired. A file's protected version is
the content that its sidecar can restore. A kdel stream is a file that `kdel encode` wrote. It has checksums and error
correction of its own, and so needs no sidecar.
"""

import os
import warnings
from collections.abc import Iterable

from kdel.arguments import Path
from kdel.errors import InputError, Outcome, Row
from kdel.io.workers import cores_for
from kdel.sidecar.encoder import Budget
from kdel.sidecar.locating import targets_to_check, targets_to_protect
from kdel.sidecar.protecting import check_options, protect_each
from kdel.sidecar.repairing import repair_each
from kdel.sidecar.targets import Options
from kdel.sidecar.verifying import verify_each


def protect_path(
    path: Path,
    k: int | None = None,
    *,
    parity: float | None = None,
    output: Path | None = None,
    force: bool = False,
    recursive: bool = False,
    update: bool = False,
    keep_edits: bool = False,
    forget_missing: bool = False,
    accept: Path | Iterable[Path] = (),
    exclude: str | Iterable[str] = (),
    jobs: int = 1,
) -> list[Row]:
    """Writes the sidecar of a file or folder, or with `recursive` a sidecar for each file below a folder.

    Returns a row for each sidecar, and for each file that cannot be read or whose change is not accepted. The sidecar's
    size is set by either `k`, the number of deleted, inserted or changed bits or bytes that it must repair, or
    `parity`, a percentage of the data's size. The default is 1 percent.

    An existing sidecar is an error, unless `force` replaces it or `update` brings it up to date. If an update finds
    that a file differs from its protected version, the sidecar goes on protecting that earlier version, and the file
    gets a row with an error. These arguments make the update accept the file's current state instead:

    - `keep_edits` accepts files that have a new modification time and no sign of a fault, such as having been emptied
      or having been found damaged by an earlier update.
    - `forget_missing` accepts that files have been deleted.
    - `accept` accepts any change to the files and folders that it names, and `force` accepts every change.
    """
    options = Options(
        keep_edits=keep_edits,
        forget_missing=forget_missing,
        update=update,
        accept=[_name(each) for each in ([accept] if isinstance(accept, str | bytes | os.PathLike) else accept)],
        exclude=[exclude] if isinstance(exclude, str) else list(exclude),
        budget=Budget(k, parity),
        output=_single_file_name("output", output, recursive),
        force=force,
        jobs=cores_for(jobs),
    )
    check_options(options)
    return _rows(protect_each(targets_to_protect([_name(path)], recursive, options, _warn), options))


def verify_path(
    path: Path,
    *,
    sidecar: Path | None = None,
    recursive: bool = False,
    keep_edits: bool = False,
    forget_missing: bool = False,
    skip_junk: bool = False,
    jobs: int = 1,
) -> list[Row]:
    """Checks a kdel stream, a protected file or a protected folder, and returns a row with the status of each file.

    With `recursive`, checks every *.kdel file and protected file below a folder. Nothing is written. The check has
    passed if no row has an error.

    The status "repairable" has an error if the file differs from its protected version. It has none if the damage is in
    the sidecar itself, or in a stream that has no sidecar, and that file's own error correction can undo it.
    """
    sidecar_name = _single_file_name("sidecar", sidecar, recursive)
    options = Options(keep_edits, forget_missing=forget_missing, skip_junk=skip_junk, jobs=cores_for(jobs))
    return _rows(verify_each(targets_to_check([_name(path)], sidecar_name, recursive, _warn, writes=False), options))


def repair_path(
    path: Path,
    *,
    sidecar: Path | None = None,
    output: Path | None = None,
    force: bool = False,
    recursive: bool = False,
    keep_edits: bool | None = None,
    forget_missing: bool = False,
    jobs: int = 1,
) -> list[Row]:
    """Restores a protected file or folder from its sidecar, and returns a row that says what was done with each file.

    A kdel stream can also be repaired without a sidecar. A protected file that differs but still has its protected
    modification time is restored whatever `keep_edits` is. For the other files, `keep_edits` decides:

    - None: missing files are restored. A file with a new modification time may have been changed on purpose, so it is
      restored only if `path` names that very file. A missing SQLite journal must be named in the same way if its
      database was modified later than the journal.
    - True: missing files are left alone. So are files with a new modification time, except one that `path` names and
      that has been emptied or has turned to zeros, wholly or at its end.
    - False: every file that differs or is missing is restored, and renamed files are moved back.

    With `forget_missing`, missing files are left alone for None and False too, except those that seem to have been
    renamed and damaged.
    """
    sidecar_name, output = (
        _single_file_name("sidecar", sidecar, recursive),
        _single_file_name("output", output, recursive),
    )
    undo_edits = keep_edits is not None and not keep_edits
    options = Options(bool(keep_edits), undo_edits, forget_missing, output=output, force=force, jobs=cores_for(jobs))
    return _rows(repair_each(targets_to_check([_name(path)], sidecar_name, recursive, _warn, writes=True), options))


def _name(path: Path) -> str:
    """Returns a path as a string. "-" becomes "./-", so that it names a file and is not taken for stdin or stdout."""
    name = os.fsdecode(path)
    return os.path.join(os.curdir, name) if name == "-" else name


def _single_file_name(argument: str, path: Path | None, recursive: bool) -> str | None:
    """Returns `path` as a string, or None if it is None.

    `path` is the value of an optional argument that makes sense only for a single file. If it is given although
    `recursive` is true, this raises an InputError, whose message calls the argument by the name in `argument`.
    """
    if path is not None and recursive:
        raise InputError.naming(f"`{argument}` goes with one file, and not with `recursive`")
    return None if path is None else _name(path)


def _rows(outcomes: Iterable[Outcome]) -> list[Row]:
    """Returns the rows of all `outcomes`, and issues their warnings. An outcome is a row with any error and warnings.

    The iterator `outcomes` does the command's work as it is consumed. It is exhausted before the first warning is
    issued, so that a warnings filter which turns warnings into exceptions cannot stop the work halfway.
    """
    finished = list(outcomes)
    for outcome in finished:
        for warning in outcome.warnings:
            warnings.warn(str(warning), stacklevel=3)
    return [outcome.row for outcome in finished]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
