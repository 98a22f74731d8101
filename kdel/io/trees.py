"""Directory trees as inputs: `find` lists their files, and `mirror` recreates their directories for the outputs.

An argument is a path that the user gave to a command. A special file is a named pipe, a device or a socket.
"""

import os
import posixpath
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from kdel.errors import InputError
from kdel.io import path_errors
from kdel.io.access import Metadata, narrow
from kdel.io.atomic import is_temporary, set_times

Warn = Callable[[str], None]


class Search(NamedTuple):
    """The rules by which a command selects files from a directory. They do not apply to files named as arguments."""

    takes: Callable[[str], bool] = lambda name: True
    """Given the path of a file, returns whether to select it."""
    needed: str = ""
    """A phrase for the kind of file that is selected, such as "*.kdel files", or empty if none has to be found.

    If it is not empty, a directory argument in which no file is selected gets the error "it holds no" plus this phrase.
    """
    enters: Callable[[str], bool] = lambda name: True
    """Given the path of a subdirectory, returns whether to search it."""
    on_temporary: Callable[[str], None] = lambda name: None
    """Is called with the path of each temporary file of kdel's (named .kdel-*.part). These files are never selected."""


class Entry(NamedTuple):
    """One item in the result of `find`: a file, a directory, or an error about a directory.

    `is_directory` is True only for a directory that was searched without an error.
    """

    path: str
    place: str = ""
    """The path of the entry's output, relative to an output directory.

    As with a recursive cp, it begins with the argument's base name: the argument "a/b" gives the file "a/b/c" the place
    "b/c". A file that is itself an argument has its base name as its place. If a directory argument ends in "." or
    "..", that part is left out, so the argument "." gives the file "./c" the place "c".
    """
    is_directory: bool = False
    error: OSError | InputError | None = None
    """None, or the problem with the directory `path`.

    It is an OSError if the directory could not be listed. It is an InputError if the directory is an argument in which
    no file was selected, and `Search.needed` is not empty.
    """


def find(names: Sequence[str], search: Search | None, warn: Warn, avoid: str | None = None) -> list[Entry]:
    """Returns an entry for each path in `names`, and for the files and subdirectories that `search` selects in them.

    If `search` is None, directories are not searched, and get the same entry as a file. Otherwise a directory's entry
    is followed by its files in order of name, and then by its subdirectories, each listed in the same way. The
    directory `avoid`, such as the output directory, is left out if it turns up as a subdirectory.

    Symbolic links and special files inside a directory are skipped. `warn` gets a message for each one that
    `search.takes` accepts, and for each link to a directory. The list is complete before the caller writes anything, so
    a run never picks up its own outputs.
    """
    entries = []
    for name in names:
        if search is None or name == "-" or not os.path.isdir(name):
            entries.append(Entry(name, os.path.basename(name)))
            continue
        last = os.path.basename(name.rstrip(os.sep))
        found = list(_search(Entry(name, "" if last in (".", "..") else last), search, warn, avoid))
        if search.needed and all(entry.is_directory for entry in found):
            found = [Entry(name, last, error=InputError(f"{name}: it holds no {search.needed}"))]
        entries += found
    return entries


def left_out(path: str) -> str:
    """Returns the warning that `path` was skipped because it is a symbolic link or a special file."""
    return f"{path}: left out, as it is {'a link' if os.path.islink(path) else 'not a regular file'}"


def walk(root: str, enters: Callable[[str], bool]) -> Iterator[tuple[str, list[os.DirEntry[str]] | OSError]]:
    """Yields (directory, entries) for `root` and each directory below it, parents first.

    `directory` is the path relative to `root`, with forward slashes, and is empty for `root` itself. `entries` is its
    listing sorted by name, or the OSError if it could not be listed. A subdirectory is visited only if `enters` returns
    True for its relative path. That call is made after the subdirectory's parent has been yielded. Symbolic links are
    not followed, because they can lead out of the tree or form a cycle.
    """
    waiting = [""]
    while waiting:
        directory = waiting.pop()
        try:
            with os.scandir(os.path.join(root, directory) if directory else root) as listing:
                children = sorted(listing, key=lambda child: child.name)
            below = [posixpath.join(directory, child.name) for child in children if child.is_dir(follow_symlinks=False)]
        except OSError as error:
            yield directory, error
            continue
        yield directory, children
        waiting += reversed([path for path in below if enters(path)])


def _search(top: Entry, search: Search, warn: Warn, avoid: str | None) -> Iterator[Entry]:
    """Yields entries for the directory `top`, and for the directories and regular files that `search` selects in it.

    `warn` and `avoid` are as in `find`. Special files are skipped, because reading a pipe or a device might never end.
    """
    avoided = os.stat(avoid) if avoid and os.path.isdir(avoid) else None

    def enters(below: str) -> bool:
        with suppress(OSError):  # listing the directory will meet the same failure, and report it
            if avoided and os.path.samestat(avoided, os.stat(os.path.join(top.path, below))):
                return False
        return search.enters(os.path.join(top.path, below))

    for below, children in walk(top.path, enters):
        path, place = (os.path.join(start, below) if below else start for start in (top.path, top.place))
        if isinstance(children, OSError):
            yield Entry(path, place, error=children)
            continue
        yield Entry(path, place, is_directory=True)
        for child in children:
            if child.is_dir(follow_symlinks=False):
                continue
            if is_temporary(child.name):
                search.on_temporary(child.path)
            elif child.is_file(follow_symlinks=False):
                if search.takes(child.path):
                    yield Entry(child.path, os.path.join(place, child.name))
            elif search.takes(child.path) or os.path.isdir(child.path):
                warn(left_out(child.path))


@contextmanager
def mirror(root: str, is_capped: bool) -> Iterator[Callable[[Entry], None]]:
    """Creates the output directory `root`, and yields a function that recreates an input directory below it.

    That function takes the directory's `Entry`, and creates an empty directory at its `place`. The recreated
    directories get the times and permissions of their originals only when the `with` block ends, because writing files
    would change the times, and the permissions may forbid writing. A directory that already exists gets the times, but
    keeps its permissions. With `is_capped`, an existing directory other than `root` does not keep them all: it loses
    the rights that its original does not grant.
    """
    try:
        os.makedirs(root, exist_ok=True)
    except (FileExistsError, NotADirectoryError, FileNotFoundError) as error:
        raise InputError.naming("`output_dir` {} is not a directory", repr(root)) from error
    made: list[tuple[Entry, Metadata, bool]] = []

    def make(directory: Entry) -> None:
        copy = os.path.join(root, directory.place)
        original, is_new = Metadata.of(directory.path), not os.path.isdir(copy)
        if is_new:
            with path_errors(copy):
                os.mkdir(copy, 0o700)
        made.append((directory, original, is_new))

    try:
        yield make
    finally:
        for directory, original, is_new in reversed(made):
            copy = os.path.join(root, directory.place)
            with suppress(OSError):
                set_times(copy, original.times)
                if is_new:
                    original.access.without_acl().give_to(copy)
                elif is_capped and directory.place:
                    narrow(copy, original.access)
