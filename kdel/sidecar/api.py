"""`protect`, `verify` and `repair` for Python. Each returns the rows of its command, and warns through `warnings`."""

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
    """Writes the sidecar of a file or a folder, or with `recursive` that of each file in a directory.

    With `update`, a file that differs keeps its protection and gets a row with an error, unless `keep_edits`,
    `forget_missing` or `accept` says that the difference is meant.
    """
    options = Options(
        keep_edits=keep_edits,
        forget_missing=forget_missing,
        update=update,
        accept=[_name(each) for each in ([accept] if isinstance(accept, str | bytes | os.PathLike) else accept)],
        exclude=[exclude] if isinstance(exclude, str) else list(exclude),
        budget=Budget(k, parity),
        output=_name_for_one("output", output, recursive),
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
    """Checks a stream, a protected file or a protected folder, or with `recursive` all those in a directory.

    All is well exactly if no row has an error.
    """
    other = _name_for_one("sidecar", sidecar, recursive)
    options = Options(keep_edits, forget_missing=forget_missing, skip_junk=skip_junk, jobs=cores_for(jobs))
    return _rows(verify_each(targets_to_check([_name(path)], other, recursive, _warn, writes=False), options))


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
    """Restores a file. In a folder it restores the files that are missing, or that differ and have their old time.

    `keep_edits=True` leaves plausible edits and missing files alone, and `keep_edits=False` restores all that differs.
    """
    other, output = _name_for_one("sidecar", sidecar, recursive), _name_for_one("output", output, recursive)
    undo_edits = keep_edits is not None and not keep_edits
    options = Options(bool(keep_edits), undo_edits, forget_missing, output=output, force=force, jobs=cores_for(jobs))
    return _rows(repair_each(targets_to_check([_name(path)], other, recursive, _warn, writes=True), options))


def _name(path: Path) -> str:
    """To the commands - is stdin or stdout. Here it is a name like any other."""
    name = os.fsdecode(path)
    return os.path.join(os.curdir, name) if name == "-" else name


def _name_for_one(argument: str, path: Path | None, recursive: bool) -> str | None:
    if path is not None and recursive:
        raise InputError.naming(f"`{argument}` goes with one file, and not with `recursive`")
    return None if path is None else _name(path)


def _rows(outcomes: Iterable[Outcome]) -> list[Row]:
    """The warnings come last, so that a filter which raises them cannot stop the work halfway."""
    done = list(outcomes)
    for outcome in done:
        for warning in outcome.warnings:
            warnings.warn(str(warning), stacklevel=3)
    return [outcome.row for outcome in done]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
