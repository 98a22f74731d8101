"""The commands `protect`, `verify` and `repair` as Python functions that work on files and folders.

Each function returns the rows that its command prints, as a list of dictionaries, and issues the command's warnings
through the `warnings` module. A problem with one file is reported in that file's row, under the key `error`, and is not
raised. The keyword arguments correspond to the commands' flags, which docs/archives.md describes.

A sidecar is the small file NAME.kfix from which NAME can be repaired. A plausible edit is a change that gave the file a
new modification time, and shows no sign of a fault, such as the file having been emptied.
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

    Returns a row for each sidecar, and for each file that could not be protected as it is. Either `k` (the edits that
    must be repairable) or `parity` (a percentage of the data's size, 1 by default) sets the sidecar's size.

    With `update`, an existing sidecar is brought up to date. A file that differs from its protected version then keeps
    that version protected and gets a row with an error, unless `keep_edits`, `forget_missing` or `accept` says that the
    difference is intended.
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

    With `recursive`, checks every stream and protected file below a folder. Nothing is written. All is well if and only
    if no row has an error.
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

    A file that `path` names is restored whatever has changed it. In a folder, only those files are restored that are
    missing, or that differ but still have their protected modification time, since the others may have been edited on
    purpose. `keep_edits=True` leaves plausible edits and missing files alone, and `keep_edits=False` restores
    everything that differs.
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
    """Returns the `path` of an optional argument as a string, or None if it was not given.

    The argument, whose name is `argument`, makes sense for a single file only, so it raises InputError together with
    `recursive`.
    """
    if path is not None and recursive:
        raise InputError.naming(f"`{argument}` goes with one file, and not with `recursive`")
    return None if path is None else _name(path)


def _rows(outcomes: Iterable[Outcome]) -> list[Row]:
    """Runs the work behind `outcomes` to its end, then issues its warnings, and returns its rows.

    The warnings come last so that a warnings filter which turns them into exceptions cannot stop the work halfway.
    """
    finished = list(outcomes)
    for outcome in finished:
        for warning in outcome.warnings:
            warnings.warn(str(warning), stacklevel=3)
    return [outcome.row for outcome in finished]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
