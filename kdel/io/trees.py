"""Directories as inputs: which files they hold, and the same directories again under another."""

import os
import posixpath
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from kdel.errors import InputError
from kdel.io import blaming
from kdel.io.access import Metadata, narrow
from kdel.io.atomic import is_temporary, set_times

Warn = Callable[[str], None]


class Search(NamedTuple):
    """The files that a command takes from a directory. A file that is named as an argument is always taken."""

    takes: Callable[[str], bool] = lambda name: True
    """Is given the path."""
    needed: str = ""
    """What they are called, if it is an error for a directory to have none."""
    enters: Callable[[str], bool] = lambda name: True
    """Is given the path of each directory below the argument."""
    on_temporary: Callable[[str], None] = lambda name: None
    """Is given the path of each of kdel's temporary files, which are never taken."""


class Entry(NamedTuple):
    path: str
    place: str = ""
    """Its path below an output directory. As with cp, that begins with the argument's last part."""
    is_directory: bool = False
    error: OSError | InputError | None = None
    """Why a directory gives no files."""


def find(names: Sequence[str], search: Search | None, warn: Warn, avoid: str | None = None) -> list[Entry]:
    """The arguments, and with a `search` all that their directories hold, by name and each directory before its files.

    The list is whole before anything is written, so a run never meets its own outputs. `avoid` is not entered. `warn`
    is told of what is left out for not being a regular file.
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
    """The warning about something in a tree that is no regular file."""
    return f"{path}: left out, as it is {'a link' if os.path.islink(path) else 'not a regular file'}"


def walk(root: str, enters: Callable[[str], bool]) -> Iterator[tuple[str, list[os.DirEntry[str]] | OSError]]:
    """Yields each directory from `root` down, with its entries sorted by name or else the error of listing it.

    A directory is given by its path below `root`, with slashes. Once the caller has seen its parent, `enters` is asked
    with that path whether to go into it. Links are not followed, as they can lead out of the tree or in a circle.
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
    """Yields the directories below `top` and the files that the search takes. A pipe or a device may never end."""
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
    """Makes `root`, and gives a function that makes a directory's twin below it, unless that exists.

    A twin gets its mode and times last: its files would change the time, and the mode may forbid writing.
    One that exists keeps its mode, but if it `is_capped` it loses the rights that its directory does not give.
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
            with blaming(copy):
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
