"""Turns the arguments of protect, verify and repair into targets: files and folders, each with its sidecar.

A file is found in one of three ways. It has a sidecar of its own and is named, or it has one and lies in a directory
that is searched, or it is listed in the sidecar of a folder above it.

Searches a directory for sidecars and for the files that have none, as a recursive call does.

Finds the sidecar for a name: its own, or that of the nearest protected folder above it that lists it.

Finds a file that was renamed without the sidecar of its own.
"""

import os
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from kdel.errors import REPORTED, InputError, count
from kdel.io.atomic import remove_if_abandoned
from kdel.io.inputs import open_input
from kdel.io.outputs import is_atomic
from kdel.io.trees import Search, Warn, find, left_out
from kdel.sidecar import targets as names
from kdel.sidecar.format import lineage, load_sidecar, protects_folder
from kdel.sidecar.streams import is_stream_file
from kdel.sidecar.targets import (
    OLD_SUFFIX,
    SIDECAR_SUFFIX,
    Options,
    Target,
    exclusion_test,
    is_old_sidecar,
    is_sidecar,
    path_below,
    real_place,
    replaced_by_repair,
    sidecar_name,
)
from kdel.stream import STREAM_SUFFIX


class _List(NamedTuple):
    paths: set[str]
    is_excluded: Callable[[str, bool], bool]


class EnclosingFolders:
    """Finds the protected folders above the arguments, and reads each of their lists once."""

    def __init__(self) -> None:
        self._lists = cache(self._read_list)
        self._has_sidecar = cache(has_tree_sidecar)

    def target_of(self, name: str) -> Target:
        if name == "-":
            return Target(name)
        if is_sidecar(name) and not os.path.isdir(name):
            return Target(name.removesuffix(SIDECAR_SUFFIX), name)
        if is_old_sidecar(name) and not os.path.isdir(name):
            return Target(name.removesuffix(SIDECAR_SUFFIX + OLD_SUFFIX), name)
        if os.path.isfile(own := sidecar_name(name)):
            return Target(name, own)
        enclosing = list(self._enclosing(name))
        for folder, path in enclosing:
            if (known := self._lists(folder)) is None or path in known.paths:
                return Target(folder, folder + SIDECAR_SUFFIX, {path: name.rstrip(os.sep)}, is_named=False)
        if enclosing and self._would_take_in(*enclosing[0], name):
            folder, path = enclosing[0]
            return Target(folder, folder + SIDECAR_SUFFIX, {path: name.rstrip(os.sep)}, is_named=False)
        if os.path.islink(stem := name.rstrip(os.sep)) and os.path.isfile(os.path.realpath(stem) + SIDECAR_SUFFIX):
            return Target(os.path.realpath(stem), os.path.realpath(stem) + SIDECAR_SUFFIX)
        return Target(name, is_in_tree=bool(enclosing))

    def _would_take_in(self, folder: str, path: str, name: str) -> bool:
        """Returns whether a new file or folder is a matter for the folder's sidecar. A stream can stand on its own."""
        known, is_folder = self._lists(folder), os.path.isdir(name)
        if not known or not os.path.lexists(name) or replaced_by_repair(name.rstrip(os.sep)):
            return False
        is_excluded = any(known.is_excluded(above, is_folder or above != path) for above in lineage(path))
        return not is_excluded and (is_folder or (os.path.isfile(name) and not is_stream_file(name)))

    def with_sidecar(self, name: str, sidecar: str) -> Target:
        """Returns the target for a sidecar that the user chose. A folder's sidecar also serves a part of the folder."""
        try:
            is_folder = protects_folder(sidecar)
        except REPORTED:
            return Target(name, sidecar)  # the comparison meets the same failure, and reports it
        stem = sidecar.removesuffix(OLD_SUFFIX).removesuffix(SIDECAR_SUFFIX)
        own = [(stem, path)] if os.path.isdir(stem) and (path := path_below(stem, name)) else []
        places = own if os.path.isdir(name) else [*own, *self._enclosing(name)]
        if is_folder and places:
            listed = {item.path for item in load_sidecar(sidecar).sidecar.listing.items}
            for folder, path in places:
                if path in listed:
                    return Target(folder, sidecar, {path: name.rstrip(os.sep)}, is_named=False)
        if is_folder != os.path.isdir(name) and (os.path.exists(name) or (is_folder and places)):
            kind = "a whole folder, whose list does not have {}" if is_folder else "one file, and {} is a folder"
            return Target(name, error=InputError.naming("{} is the sidecar of " + kind, sidecar, name))
        return Target(name, sidecar)

    def _enclosing(self, name: str) -> Iterator[tuple[str, str]]:
        """Yields each protected folder above a file, from the nearest on, with the file's path below it."""
        as_typed = [] if os.pardir in Path(name).parts else [Path(os.path.abspath(name))]
        for place in dict.fromkeys([*as_typed, real_place(name)]):
            for folder in place.parents:
                if folder.name and self._has_sidecar(str(folder)):
                    yield _as_short_as(name, folder), place.relative_to(folder).as_posix()

    def _read_list(self, folder: str) -> _List | None:
        """Returns None if the sidecar cannot be read. It then counts as listing every file, and the error is shown."""
        with suppress(*REPORTED):
            listing = load_sidecar(folder + SIDECAR_SUFFIX).sidecar.listing
            return _List({item.path for item in listing.items}, exclusion_test(listing.exclusions))
        return None


def _as_short_as(name: str, folder: Path) -> str:
    """Returns a folder's path from the working directory, if the user gave a relative name and the folder is below."""
    is_below = not os.path.isabs(name) and Path.cwd() in folder.parents
    return str(folder.relative_to(Path.cwd()) if is_below else folder)


def has_tree_sidecar(folder: str) -> bool:
    if not os.path.isfile(folder + SIDECAR_SUFFIX):
        return False
    with suppress(*REPORTED):
        return protects_folder(folder + SIDECAR_SUFFIX)
    return True


_REPOSITORIES = (".git", ".hg", ".svn")
"""These programs take a sidecar among their files for one of their own, so such a folder gets a single sidecar."""


def search(
    directory: str, is_tree: bool, warn: Warn, writes: bool, exclude: Sequence[str] = (), is_protecting: bool = False
) -> list[Target]:
    """Returns a target for each sidecar below a directory, and for each file there that no sidecar covers."""
    is_excluded, start = exclusion_test(exclude), len(os.path.join(directory, ""))
    covered, others, damaged = {directory.rstrip(os.sep)} if is_tree else set(), list[Target](), list[str]()

    def enters(folder: str) -> bool:
        if is_excluded(folder[start:], True):
            return False
        if os.path.dirname(folder) in covered or has_tree_sidecar(folder):
            covered.add(folder)
        elif is_protecting and os.path.basename(folder) in _REPOSITORIES and not _holds_sidecars(folder):
            others.append(Target(folder, is_named=False))
            return False
        return True

    def takes(name: str) -> bool:
        if is_old_sidecar(name) or is_excluded((original := name.removesuffix(SIDECAR_SUFFIX))[start:], False):
            return False
        if is_sidecar(original):
            # A repair from this would put an earlier sidecar back, and the file would then look damaged.
            warn(f"{name}: left out, as it is the sidecar of a sidecar")
        elif is_sidecar(name) and os.path.islink(name):
            if writes:
                warn(left_out(name))
            elif os.path.isfile(name):
                others.append(Target(original, name, is_named=False))
        elif is_sidecar(name):
            return not (os.path.isdir(original) and is_excluded(original[start:], True))
        elif os.path.dirname(name) in covered or os.path.isfile(name + SIDECAR_SUFFIX):
            pass
        elif names.replaced_by_repair(name):
            damaged.append(name)
        else:
            return is_protecting or name.endswith(STREAM_SUFFIX) or (os.path.isfile(name) and not os.path.islink(name))
        return False

    wanted = Search(takes, enters=enters, on_temporary=remove_if_abandoned if writes else lambda name: None)
    targets = []
    for entry in find([directory], wanted, warn):
        if not entry.is_directory:
            sidecar = entry.path if is_sidecar(entry.path) and not entry.error else None
            root = entry.path.removesuffix(SIDECAR_SUFFIX) if sidecar else entry.path
            targets.append(Target(root, sidecar, is_named=False, error=entry.error))
    if damaged and is_protecting:
        warn(names.damaged_versions_warning(damaged))
    return targets + others


def _holds_sidecars(folder: str) -> bool:
    return any(Path(folder).glob("*" + SIDECAR_SUFFIX))


class MovedFiles:
    """Files without a sidecar, among which one may be a protected file under a new name."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = names

    @classmethod
    def beside(cls, directory: str) -> "MovedFiles":
        """Returns the unprotected files of one directory."""
        names = list[str]()
        with suppress(OSError):
            names = [os.path.join(directory, name) for name in sorted(os.listdir(directory or os.curdir))]
        present = set(names)
        return cls(n for n in names if not (is_sidecar(n) or n + SIDECAR_SUFFIX in present or replaced_by_repair(n)))

    def claim(self, sidecar: str) -> str | None:
        """Returns a file that has the size, time and bytes that the sidecar protects. Each file is given out once."""
        with suppress(*REPORTED):
            listing = load_sidecar(sidecar).sidecar.listing
            item = listing.items[0]
            candidates = [] if listing.is_folder else self._by_size_and_time.get((item.size, item.time), [])
            for name in candidates:
                if _digest_of(name) == item.content:
                    candidates.remove(name)
                    return name
        return None

    @cached_property
    def _by_size_and_time(self) -> dict[tuple[int, int | None], list[str]]:
        files = dict[tuple[int, int | None], list[str]]()
        for name in self._names:
            with suppress(OSError):
                if stat.S_ISREG((status := os.lstat(name)).st_mode):
                    files.setdefault((status.st_size, status.st_mtime_ns), []).append(name)
        return files


def _digest_of(name: str) -> bytes:
    hasher = sha256()
    with open_input(name) as source:
        for chunk in source.read():
            hasher.update(chunk)
    return hasher.digest()


def targets_to_check(
    arguments: Sequence[str], sidecar: str | None, recursive: bool, warn: Warn, writes: bool
) -> list[Target]:
    """Returns what verify works on, or what repair does if the caller `writes`."""
    trees, targets = EnclosingFolders(), list[Target]()
    if sidecar is not None:
        return [trees.with_sidecar(arguments[0], sidecar)]
    for name in _without_companions(arguments):
        target = trees.target_of(name)
        if not (recursive and name != "-" and os.path.isdir(name)):
            targets.append(target)
            continue
        found = search(name, bool(target.sidecar), warn, writes)
        unprotected = [each for each in found if not (each.sidecar or each.error)]
        found = _with_moves([each for each in found if each.sidecar or each.error or _is_stream(each)], unprotected)
        moved = {each.root for each in found if each.moved_from}
        unchecked = [each.root for each in unprotected if each.root not in moved and not _is_stream(each)]
        if unchecked and not writes and any(each.sidecar for each in found):
            files = count(len(unchecked), "file")
            warn(f"{name}: {files} with no sidecar, and so not checked: {names.some_of(unchecked)}")
        if not (found or target.sidecar):
            found = [Target(name, error=InputError(f"{name}: it holds no *{STREAM_SUFFIX} or *{SIDECAR_SUFFIX} files"))]
        targets += [target] * bool(target.sidecar) + found
    return _with_moves(_merged(targets), ())


def targets_to_protect(arguments: Sequence[str], recursive: bool, options: Options, warn: Warn) -> list[Target]:
    """Returns what protect works on. A sidecar is itself protected only if it is the one argument, without `update`."""
    trees, targets = EnclosingFolders(), list[Target]()
    if options.output is not None:
        exists = options.update and os.path.isfile(options.output) and is_atomic(options.output)
        return [Target(arguments[0], options.output if exists else None)]
    for name in _without_companions(_with_accepted(arguments, options.accept, trees)):
        if not options.update and len(arguments) > 1 and is_sidecar(name) and not os.path.isdir(name):
            warn(f"{name}: left out, as it is a sidecar")
            continue
        if options.update and is_old_sidecar(name) and not os.path.isdir(name):
            warn(f"{name}: left out, as it is the step back of a sidecar")
            continue
        target = trees.target_of(name) if options.update else Target(name)
        if not (recursive and os.path.isdir(name)):
            targets.append(target)
            continue
        found = search(name, bool(target.sidecar), warn, True, options.exclude, is_protecting=True)
        if options.update:
            found = _with_moves([target] * bool(target.sidecar) + found, [each for each in found if not each.sidecar])
        targets += found if options.update else [each._replace(sidecar=None) for each in found if _exists(each)]
    return _with_moves(_merged(targets), ())


def _is_stream(target: Target) -> bool:
    return target.root.endswith(STREAM_SUFFIX)


def _exists(target: Target) -> bool:
    return os.path.exists(target.root) and not os.path.islink(target.root)


def _merged(targets: Iterable[Target]) -> list[Target]:
    """Joins the targets that are parts of one folder, so that its sidecar is read and written only once."""
    merged = dict[object, Target]()
    for number, target in enumerate(targets):
        is_tree = target.sidecar and (target.selection or os.path.isdir(target.root))
        key = os.path.realpath(target.sidecar) if target.sidecar and is_tree else number
        if (earlier := merged.get(key)) and earlier.selection and target.selection:
            assert isinstance(earlier.selection, dict)
            earlier.selection.update(target.selection)
        elif not earlier or earlier.selection:
            merged[key] = target
    return list(merged.values())


def _with_moves(targets: Sequence[Target], unprotected: Sequence[Target]) -> list[Target]:
    """Pairs each sidecar whose file is gone with an unprotected file that has the protected size, time and bytes.

    The files are those that a search found, or else those beside a sidecar that was named.
    """
    found, beside = MovedFiles(each.root for each in unprotected), cache(MovedFiles.beside)
    moves = dict[int, str]()
    for number, target in enumerate(targets):
        if target.sidecar and not (target.selection or os.path.lexists(target.root)):
            candidates = beside(os.path.dirname(target.root)) if target.is_named else found
            if new_name := candidates.claim(target.sidecar):
                moves[number] = new_name
    claimed = set(moves.values())
    return [
        target._replace(root=moves[number], moved_from=target.root) if number in moves else target
        for number, target in enumerate(targets)
        if target.sidecar or target.root not in claimed
    ]


def _with_accepted(arguments: Sequence[str], accepted: Sequence[str], trees: EnclosingFolders) -> list[str]:
    """Returns the arguments and the accepted paths that lie outside them."""
    for name in accepted:
        if not (os.path.lexists(name) or trees.target_of(name).sidecar):
            raise InputError.naming("`accept` names {}, which does not exist and was not protected", name)
    outside = [name for name in accepted if all(path_below(argument, name) is None for argument in arguments)]
    return [*arguments, *outside]


def _without_companions(arguments: Sequence[str]) -> list[str]:
    """Drops what a shell's * brings along with a file: its sidecar, earlier sidecars and damaged versions."""
    given = {name.rstrip(os.sep) for name in arguments}

    def is_companion(name: str) -> bool:
        if is_sidecar(name) or is_old_sidecar(name):
            return name.rpartition(SIDECAR_SUFFIX)[0] in given or (is_old_sidecar(name) and len(given) > 1)
        return names.replaced_by_repair(name) in given and not os.path.isfile(name + SIDECAR_SUFFIX)

    return [name for name in arguments if not is_companion(name)]
