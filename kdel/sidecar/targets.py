"""The targets and options of the commands protect, verify and repair, and the names of the files that they create.

A `Target` is a file or folder, called the root, together with its sidecar (the file from which it is repaired) and the
parts of it that the user selected by naming them. `Options` holds what the user asked the command to do. An update is a
run of protect that brings an existing sidecar up to date. An item is a file, folder or symbolic link.

A name is a file name as the operating system takes it: absolute, or relative to the working directory. A path is
relative to a target's root, as in the sidecar's list of files, and the root's own path is ROOT, the empty string.

Three kinds of file lie beside the user's own: the sidecar NAME.kfix, the previous sidecar NAME.kfix.old that protect
has replaced, and the damaged version NAME.damaged that a repair has replaced.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from kdel.errors import InputError
from kdel.io.workers import default_cores
from kdel.sidecar.encoder import Budget
from kdel.sidecar.format import ROOT, lineage

SIDECAR_SUFFIX = ".kfix"
OLD_SUFFIX = ".old"
"""The suffix of a previous sidecar: when protect replaces NAME.kfix and keeps it, the copy is NAME.kfix.old."""
DAMAGED_SUFFIX = ".damaged"
"""The suffix of a damaged version: when a repair replaces NAME, it keeps the old file as NAME.damaged."""
LOOKALIKE = ".."
"""The path that stands for a target's `lookalike`. No protected item can have this path."""

_DAMAGED_ENDING = re.compile(rf"{re.escape(DAMAGED_SUFFIX)}(\.\d{{1,3}})?\Z")
_MAX_NAMES_SHOWN = 20
_MIN_PARALLEL_SIZE = 1 << 23
"""The size in bytes from which work is spread over several cores, if the user has not chosen a number of jobs."""


def sidecar_name(name: str) -> str:
    """Returns the default name of the sidecar of a file or folder: its name without trailing slashes, plus .kfix.

    If the last component of `name` is "." or "..", the folder's real name is used, so that the sidecar lies beside the
    folder and not inside it.
    """
    stem = name.rstrip(os.sep) or name
    return (os.path.realpath(name) if os.path.basename(stem) in (os.curdir, os.pardir) else stem) + SIDECAR_SUFFIX


def is_sidecar(name: str) -> bool:
    return name.endswith(SIDECAR_SUFFIX) and os.path.basename(name) != SIDECAR_SUFFIX


def is_old_sidecar(name: str) -> bool:
    return name.endswith(OLD_SUFFIX) and is_sidecar(name.removesuffix(OLD_SUFFIX))


def replaced_by_repair(name: str) -> str | None:
    """Returns X if `name` looks like the damaged version that a repair of X has kept, and otherwise None.

    That is so if `name` is X.damaged, or X.damaged.N with up to three digits N, and X exists. The last condition lets a
    user's own file with a name such as car.damaged be treated like any other.
    """
    if DAMAGED_SUFFIX not in name:
        return None
    original, endings = _DAMAGED_ENDING.subn("", name)
    return original if endings and os.path.basename(original) and os.path.lexists(original) else None


def damaged_versions_warning(names: Sequence[str]) -> str:
    """Returns the warning that the files `names` are not protected, because they are named like damaged versions."""
    return f"not protected, because repair gives such a name to a file's damaged version: {format_names(names)}"


def format_names(names: Sequence[str]) -> str:
    """Returns the names joined by commas for a message. After the first 20, the rest are summed up as "and N more"."""
    more = len(names) - _MAX_NAMES_SHOWN
    return ", ".join(names[:_MAX_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


class Target(NamedTuple):
    """A file or folder that a command works on, with its sidecar and the parts of it that the user selected."""

    root: str
    """The name of the file or folder that the sidecar protects, or is going to protect."""
    sidecar: str | None = None
    """The name of the sidecar to read. None if there is none, or if protect is to replace it without reading it."""
    selection: Mapping[str, str] = MappingProxyType({})
    """The files and subfolders that the user named inside a protected folder. It is empty if the whole root is meant.

    It maps the path of each to the name that the user gave.
    """
    is_named: bool = True
    """Whether the user named the root itself, or its sidecar, or a symbolic link to it.

    It is False for a root that was found by searching a directory, or by looking upwards from a file inside it.
    """
    is_in_protected_folder: bool = False
    """Whether the root has no sidecar, and lies in a protected folder whose sidecar does not list it."""
    moved_from: str | None = None
    """The root's old name, if the file was renamed after it was protected and its sidecar was not. Otherwise None."""
    error: OSError | InputError | None = None
    """The error to report instead of working on this target, for example that a directory could not be searched."""
    lookalike: str | None = None
    """If the root is a missing file, the name of a file without a sidecar that seems to be it, renamed and damaged."""

    def name_of(self, path: str) -> str:
        """Returns the name by which the item at `path` is opened, and shown in messages.

        For an item in a selected part, the name begins with the name that the user gave for that part.
        """
        if self.lookalike and path == LOOKALIKE:
            return self.lookalike
        for above in lineage(path) if self.selection else ():
            if above in self.selection:
                return self.selection[above] + path[len(above) :]
        return os.path.join(self.root, path) if path else self.root

    def selects(self, path: str) -> bool:
        """Returns whether the command covers `path`: the selection is empty, or has `path` or a folder above it."""
        return not self.selection or any(above in self.selection for above in lineage(path))

    def names_file(self, path: str) -> bool:
        """Returns whether the user named exactly this path, and not merely a folder above it."""
        return path in self.selection or (path == ROOT and self.is_named)

    @property
    def has_usual_sidecar(self) -> bool:
        """Whether the sidecar is called NAME.kfix, so that a command finds it without being told.

        NAME is the root's name, or its old name if it has been renamed.
        """
        return self.sidecar == sidecar_name(self.moved_from or self.root)


def files_of(targets: Iterable[Target]) -> Iterator[str]:
    """Yields the names of the targets' roots, sidecars and selected parts.

    A command that writes its output rows to a file uses these names to avoid overwriting one of its inputs.
    """
    for target in targets:
        yield from filter(None, (target.root, target.sidecar, *target.selection.values()))


def path_below(folder: str, name: str) -> str | None:
    """Returns the path of `name` relative to `folder`: ROOT for the folder itself, and None if `name` lies outside it.

    If `name` is a symbolic link inside the folder, the result is the path of the link itself. If it is a link outside
    the folder that leads into it, the result is the path to which it leads.
    """
    top = Path(os.path.realpath(folder))
    for location in (real_location(name), Path(os.path.realpath(name))):
        if location.is_relative_to(top):
            return ROOT if location == top else location.relative_to(top).as_posix()
    return None


def real_location(name: str) -> Path:
    """Returns `name` as an absolute path, with symbolic links resolved in every component except the last."""
    directory, last = os.path.split(name.rstrip(os.sep) or name)
    return Path(os.path.realpath(name)) if last in (os.curdir, os.pardir) else Path(os.path.realpath(directory), last)


Progress = Callable[[str], AbstractContextManager[Callable[[float], None]]]
"""A function that takes a file's name, and returns a context manager that shows the progress of the work on it.

The context manager provides a callback, which is called with the fraction of the work that is done.
"""


def no_progress(name: str) -> AbstractContextManager[Callable[[float], None]]:
    return nullcontext(lambda done: None)


class Options(NamedTuple):
    """What the user asked of protect, verify or repair. Most fields correspond to flags of the same name."""

    keep_edits: bool = False
    """Whether the user modifies these files on purpose. If so, a changed file is not treated as damaged, provided that
    it has a new modification time and no sign of a fault, such as having been emptied.
    """
    undo_edits: bool = False
    """Whether repair also restores files that the user may have modified on purpose, and moves renamed files back."""
    forget_missing: bool = False
    """Whether missing files are taken to have been deleted on purpose."""
    update: bool = False
    """Whether protect brings existing sidecars up to date, instead of writing new ones from scratch."""
    accept: Sequence[str] = ()
    """The names of the files and folders whose current state an update accepts, however they have changed."""
    exclude: Sequence[str] = ()
    """Patterns for the files that are not to be protected, in the syntax of .gitignore."""
    budget: Budget = Budget()
    output: str | None = None
    force: bool = False
    """Whether an existing output may be overwritten. With `update`, it means that the current state of every selected
    file becomes the protected one, even if the file looks damaged.
    """
    skip_junk: bool = False
    """Whether stray bytes around a stream (the output of `kdel encode`) cause a warning instead of an error."""
    jobs: int | None = 1
    """The number of cores to use, or None to choose by the amount of work."""
    progress: Progress = no_progress

    def jobs_for(self, size: int) -> int:
        """Returns the number of cores to use for `size` bytes of work.

        That is `jobs` if it is set. Otherwise it is 1 below 8 MiB, and `default_cores()` from there on.
        """
        return self.jobs or (default_cores() if size >= _MIN_PARALLEL_SIZE else 1)


def exclusion_test(patterns: Sequence[str]) -> Callable[[str, bool], bool]:
    """Returns a function of (path, is_folder) that tells whether the .gitignore `patterns` exclude that path.

    The root is never excluded. Raises InputError if a pattern is invalid.
    """
    if not patterns:
        return lambda path, is_folder: False
    from pathspec import GitIgnoreSpec

    try:
        spec = GitIgnoreSpec.from_lines(patterns)
    except ValueError as error:
        raise InputError.naming("`exclude` takes the patterns of a .gitignore: {}", str(error)) from error
    return lambda path, is_folder: bool(path) and spec.match_file(path + "/" if is_folder else path)
