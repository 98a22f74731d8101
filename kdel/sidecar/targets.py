"""A target of protect, verify or repair: a file or folder with its sidecar, and the parts of it that are meant.

The names of kdel's own files, and the names and commands that its messages show.

What a user can ask of protect, verify and repair. The fields are named as the arguments of the Python calls are.
"""

import os
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from kdel.errors import InputError
from kdel.io.workers import unasked_cores
from kdel.sidecar.encoder import Budget
from kdel.sidecar.format import ROOT, lineage

SIDECAR_SUFFIX = ".kfix"
OLD_SUFFIX = ".old"
"""Added to a sidecar's name for the version that an update replaced."""
DAMAGED_SUFFIX = ".damaged"
"""Added to a file's name for the version that a repair replaced."""

_DAMAGED_ENDING = re.compile(rf"{re.escape(DAMAGED_SUFFIX)}(\.\d{{1,3}})?\Z")
_MOST_NAMES_SHOWN = 20


def sidecar_name(name: str) -> str:
    """Returns the usual name of the sidecar of a file or folder. A folder that is given as a dot gets its real name."""
    stem = name.rstrip(os.sep) or name
    return (os.path.realpath(name) if os.path.basename(stem) in (os.curdir, os.pardir) else stem) + SIDECAR_SUFFIX


def is_sidecar(name: str) -> bool:
    return name.endswith(SIDECAR_SUFFIX) and os.path.basename(name) != SIDECAR_SUFFIX


def is_old_sidecar(name: str) -> bool:
    return name.endswith(OLD_SUFFIX) and is_sidecar(name.removesuffix(OLD_SUFFIX))


def replaced_by_repair(name: str) -> str | None:
    """Returns the file of which `name` is the damaged version, or None for an ordinary file such as car.damaged."""
    if DAMAGED_SUFFIX not in name:
        return None
    original, endings = _DAMAGED_ENDING.subn("", name)
    return original if endings and os.path.basename(original) and os.path.lexists(original) else None


def damaged_versions_warning(names: Sequence[str]) -> str:
    return f"not protected, because the name is one that repair gives to a damaged version: {some_of(names)}"


def some_of(names: Sequence[str]) -> str:
    """Returns the first few names for a message, and says how many more there are."""
    more = len(names) - _MOST_NAMES_SHOWN
    return ", ".join(names[:_MOST_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def quoted(name: str) -> str:
    """Returns a file's name as it must be typed in a shell.

    >>> quoted("-my file")
    "'./-my file'"
    """
    name = os.path.join(os.curdir, name) if name.startswith("-") else name
    if name.isprintable():
        return shlex.quote(name)
    plain = (chr(byte) if 32 <= byte < 127 and byte not in b"'\\" else f"\\x{byte:02x}" for byte in os.fsencode(name))
    return f"$'{''.join(plain)}'"


class Target(NamedTuple):
    root: str
    """The file or folder that the sidecar protects, or is to protect."""
    sidecar: str | None = None
    """The sidecar, if there is one."""
    selection: Mapping[str, str] = MappingProxyType({})
    """If only parts of a folder were named, this maps the path of each part to the name that the user gave."""
    is_named: bool = True
    """Whether the root was an argument, and not found by searching a directory."""
    is_in_tree: bool = False
    """Whether a file without a sidecar lies in a protected folder whose list does not have it."""
    moved_from: str | None = None
    """The earlier name of a file that was renamed without its sidecar."""
    error: OSError | InputError | None = None
    """Why a directory could not be searched."""

    def name_of(self, path: str) -> str:
        """Returns the name that leads from the working directory to a path of the list."""
        for above in lineage(path) if self.selection else ():
            if above in self.selection:
                return self.selection[above] + path[len(above) :]
        return os.path.join(self.root, path) if path else self.root

    def selects(self, path: str) -> bool:
        return not self.selection or any(above in self.selection for above in lineage(path))

    def names_file(self, path: str) -> bool:
        """Returns whether the user named this very path, and not just a folder above it."""
        return path in self.selection or (path == ROOT and self.is_named)

    @property
    def has_usual_sidecar(self) -> bool:
        return self.sidecar == sidecar_name(self.moved_from or self.root)


def files_of(targets: Iterable[Target]) -> Iterator[str]:
    """Yields the names of the targets and their sidecars, which no output of rows may replace."""
    for target in targets:
        yield from filter(None, (target.root, target.sidecar, *target.selection.values()))


def path_below(folder: str, name: str) -> str | None:
    """Returns the path of `name` below `folder`, which is ROOT for the folder itself, or None if it lies elsewhere."""
    top = Path(os.path.realpath(folder))
    for place in (real_place(name), Path(os.path.realpath(name))):
        if place.is_relative_to(top):
            return ROOT if place == top else place.relative_to(top).as_posix()
    return None


def real_place(name: str) -> Path:
    """Returns an absolute path in which all links are resolved, except for one that is its last part."""
    directory, last = os.path.split(name.rstrip(os.sep) or name)
    return Path(os.path.realpath(name)) if last in (os.curdir, os.pardir) else Path(os.path.realpath(directory), last)


_LARGE = 1 << 23

Progress = Callable[[str], AbstractContextManager[Callable[[float], None]]]
"""Takes a file's name, and yields a function that is called with the share of the work on it that is done."""


def no_progress(name: str) -> AbstractContextManager[Callable[[float], None]]:
    return nullcontext(lambda done: None)


class Options(NamedTuple):
    keep_edits: bool = False
    """Whether the user edits these files, so that a plausible edit is not damage."""
    undo_edits: bool = False
    """Whether repair restores everything that differs, and also moves files back."""
    forget_missing: bool = False
    """Whether the files that are missing were deleted on purpose."""
    update: bool = False
    accept: Sequence[str] = ()
    """The files and folders that an update takes as they are."""
    exclude: Sequence[str] = ()
    budget: Budget = Budget()
    output: str | None = None
    force: bool = False
    skip_junk: bool = False
    jobs: int | None = 1
    progress: Progress = no_progress

    def jobs_for(self, size: int) -> int:
        """Returns the cores for so many bytes. If the user has not chosen, only large work gets more than one."""
        return self.jobs or (unasked_cores() if size >= _LARGE else 1)


def exclusion_test(patterns: Sequence[str]) -> Callable[[str, bool], bool]:
    """Returns a test of whether the patterns of a .gitignore match a path. It also takes whether that is a folder."""
    if not patterns:
        return lambda path, is_folder: False
    from pathspec import GitIgnoreSpec

    try:
        spec = GitIgnoreSpec.from_lines(patterns)
    except ValueError as error:
        raise InputError.naming("`exclude` takes the patterns of a .gitignore: {}", str(error)) from error
    return lambda path, is_folder: bool(path) and spec.match_file(path + "/" * is_folder)
