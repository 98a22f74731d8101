"""What a user can ask of protect, verify and repair. The fields are named as the arguments of the Python calls are."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from kdel.errors import InputError
from kdel.sidecar.shape import Budget
from kdel.system.workers import unasked_cores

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
