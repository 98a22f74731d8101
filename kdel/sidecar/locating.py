"""Turns the arguments of the commands protect, verify and repair into targets: files and folders with their sidecars.

`targets_to_protect` and `targets_to_check` are the entry points. They use three helpers:

- `EnclosingFolders` finds the sidecar for a name. That is the file's own sidecar, or else the sidecar of the nearest
  protected folder above it that lists the file.
- `search` walks a directory for a recursive command, and finds the sidecars and the files that have none.
- `MovedFiles` recognises a protected file that was renamed while its sidecar kept the old name.

Terms:

sidecar           NAME.kfix, the file from which the file or folder NAME can be repaired
update            a run of protect that brings existing sidecars up to date
previous sidecar  NAME.kfix.old, a copy that protect has kept of a sidecar which it replaced
damaged version   NAME.damaged, a file that a repair has replaced
stream            a file that `kdel encode` wrote, usually named *.kdel, which can be checked without a sidecar
name              a file name as the user gives it: absolute, or relative to the working directory
path              a location relative to a protected folder, as that folder's sidecar lists it
root              the file or folder that a target's sidecar protects
selection         if the user names only some files in a protected folder, the target's root is the folder, and its
                  `selection` maps the paths of those files to their names
"""

import math
import os
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import NamedTuple

from kdel.errors import REPORTED, InputError, count
from kdel.io.atomic import remove_if_abandoned
from kdel.io.inputs import SECTOR, open_input
from kdel.io.outputs import is_atomic
from kdel.io.trees import Search, Warn, find, left_out
from kdel.sidecar.comparison import listed_items
from kdel.sidecar.format import FILE, ROOT, Item, lineage, load_sidecar, protects_folder
from kdel.sidecar.matching import has_distinctive_time, looks_like
from kdel.sidecar.streams import is_stream_file
from kdel.sidecar.targets import (
    OLD_SUFFIX,
    SIDECAR_SUFFIX,
    Options,
    Target,
    damaged_versions_warning,
    exclusion_test,
    format_names,
    is_old_sidecar,
    is_sidecar,
    path_below,
    real_location,
    replaced_by_repair,
    sidecar_name,
)
from kdel.stream import STREAM_SUFFIX

_REPOSITORIES = (".git", ".hg", ".svn")
"""The folders of version control systems, which could mistake sidecars inside them for files of their own.

A recursive protect gives such a folder one sidecar as a whole, unless sidecars already lie directly inside it.
"""


class _FolderListing(NamedTuple):
    """What `EnclosingFolders` needs from a folder's sidecar.

    `items` has the items that the sidecar lists, by their paths. `is_excluded(path, is_folder)` returns whether the
    sidecar's .gitignore patterns exclude a path from protection.
    """

    items: dict[str, Item]
    is_excluded: Callable[[str, bool], bool]


class EnclosingFolders:
    """A lookup of the sidecar that covers a name, which may be that of a folder above. It caches what it reads."""

    def __init__(self) -> None:
        self._listings = cache(self._read_listing)
        self._has_sidecar = cache(has_folder_sidecar)

    def target_of(self, name: str) -> Target:
        """Returns the target for the argument `name`, with the sidecar that covers it if there is one.

        The first of these cases that applies gives the result:

        1. `name` is "-", for stdin. The target is "-", without a sidecar.
        2. `name` is X.kfix or X.kfix.old, and is no directory. The target is X, with `name` as its sidecar.
        3. The file NAME.kfix exists. The target is `name`, with that sidecar.
        4. The sidecar of a folder above lists `name`, or cannot be read. The target is the nearest such folder, with
           its sidecar and with `name` as its selection.
        5. No sidecar lists `name`, but the nearest protected folder above should include it (see `_would_protect`). The
           target is that folder, with its sidecar and with `name` as its selection.
        6. `name` is a symbolic link to X, and X.kfix exists. The target is X, with that sidecar.
        7. Otherwise the target is `name`, without a sidecar.
        """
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
            if (listing := self._listings(folder)) is None or path in listing.items:
                return Target(folder, folder + SIDECAR_SUFFIX, {path: name.rstrip(os.sep)}, is_named=False)
        if enclosing and self._would_protect(*enclosing[0], name):
            folder, path = enclosing[0]
            return Target(folder, folder + SIDECAR_SUFFIX, {path: name.rstrip(os.sep)}, is_named=False)
        if os.path.islink(stem := name.rstrip(os.sep)) and os.path.isfile(os.path.realpath(stem) + SIDECAR_SUFFIX):
            return Target(os.path.realpath(stem), os.path.realpath(stem) + SIDECAR_SUFFIX)
        return Target(name, is_in_protected_folder=bool(enclosing))

    def _would_protect(self, folder: str, path: str, name: str) -> bool:
        """Returns whether the file or folder `name`, which the sidecar of `folder` does not list, is a new part of
        `folder`.

        `path` is its path in that folder. The result is True for an existing regular file or folder, unless the
        sidecar's patterns exclude it, it is a damaged version, or it is a stream (which can be checked by itself). It
        is False if the sidecar cannot be read.
        """
        listing, is_folder = self._listings(folder), os.path.isdir(name)
        if not listing or not os.path.lexists(name) or replaced_by_repair(name.rstrip(os.sep)):
            return False
        is_excluded = any(listing.is_excluded(above, is_folder or above != path) for above in lineage(path))
        return not is_excluded and (is_folder or (os.path.isfile(name) and not is_stream_file(name)))

    def with_sidecar(self, name: str, sidecar: str) -> Target:
        """Returns the target for `name` with a `sidecar` that the user chose explicitly.

        If the sidecar protects a folder and lists `name` as a file or subfolder, the target is that folder, with `name`
        as its selection. Otherwise `name` itself is taken to be what the sidecar protects. The target then carries an
        error if `name` is a folder and the sidecar is a file's, or the other way round.
        """
        try:
            is_folder = protects_folder(sidecar)
        except REPORTED:
            return Target(name, sidecar)  # the comparison will meet the same error, and report it
        stem = sidecar.removesuffix(OLD_SUFFIX).removesuffix(SIDECAR_SUFFIX)
        own = [(stem, path)] if os.path.isdir(stem) and (path := path_below(stem, name)) else []
        locations = own if os.path.isdir(name) else [*own, *self._enclosing(name)]
        if is_folder and locations:
            listed = {item.path for item in load_sidecar(sidecar).sidecar.listing.items}
            for folder, path in locations:
                if path in listed:
                    return Target(folder, sidecar, {path: name.rstrip(os.sep)}, is_named=False)
        if is_folder != os.path.isdir(name) and (os.path.exists(name) or (is_folder and locations)):
            kind = "a whole folder, and does not list {}" if is_folder else "one file, and {} is a folder"
            return Target(name, error=InputError.naming("{} is the sidecar of " + kind, sidecar, name))
        return Target(name, sidecar)

    def listings_above(self, name: str) -> Iterator[tuple[str, str, Mapping[str, Item]]]:
        """Yields a triple for each protected folder above `name` whose sidecar can be read: the name of that sidecar,
        the path of `name` in the folder, and the sidecar's items by their paths.
        """
        for folder, path in self._enclosing(name):
            if listing := self._listings(folder):
                yield folder + SIDECAR_SUFFIX, path, listing.items

    def _enclosing(self, name: str) -> Iterator[tuple[str, str]]:
        """Yields (folder, path of `name` in that folder) for each protected folder above `name`.

        It first goes upwards from the name as it was typed, unless that contains "..". It then goes upwards from the
        name's real location, with symbolic links among its folders resolved, if that is different.
        """
        as_typed = [] if os.pardir in Path(name).parts else [Path(os.path.abspath(name))]
        for location in dict.fromkeys([*as_typed, real_location(name)]):
            for folder in location.parents:
                if folder.name and self._has_sidecar(str(folder)):
                    yield _folder_name(name, folder), location.relative_to(folder).as_posix()

    def _read_listing(self, folder: str) -> _FolderListing | None:
        """Returns the items and exclusions in the sidecar of `folder`, or None if the sidecar cannot be read.

        `target_of` treats None as listing every file, so that the command uses the unreadable sidecar and reports its
        error.
        """
        with suppress(*REPORTED):
            listing = load_sidecar(folder + SIDECAR_SUFFIX).sidecar.listing
            return _FolderListing({item.path: item for item in listing.items}, exclusion_test(listing.exclusions))
        return None


def _folder_name(name: str, folder: Path) -> str:
    """Returns the name by which to refer to `folder`, which is the absolute location of a folder above `name`.

    The result is relative if `name` is relative and the folder lies below the working directory, and else absolute.
    """
    is_below = not os.path.isabs(name) and Path.cwd() in folder.parents
    return str(folder.relative_to(Path.cwd()) if is_below else folder)


def has_folder_sidecar(folder: str) -> bool:
    """Returns whether the file `folder` + ".kfix" exists and is the sidecar of a folder, rather than of a single file.

    The result is also True if that file cannot be read, so that the command goes on to use it and reports the error.
    """
    if not os.path.isfile(folder + SIDECAR_SUFFIX):
        return False
    with suppress(*REPORTED):
        return protects_folder(folder + SIDECAR_SUFFIX)
    return True


def search(
    directory: str,
    is_protected_folder: bool,
    warn: Warn,
    writes: bool,
    exclude: Sequence[str] = (),
    is_protecting: bool = False,
) -> list[Target]:
    """Returns a target for each sidecar below `directory`, and for each regular file there that no sidecar covers.

    Previous sidecars, damaged versions and sidecars of sidecars are skipped. A folder that cannot be listed gives a
    target with an error.

    - `is_protected_folder` says that a folder's sidecar already covers `directory` itself, and so all files in it.
    - `warn` is called with messages about files that are left out.
    - `writes` says that the command changes files. The search then removes the temporary files of killed runs of kdel,
      and skips sidecars that are symbolic links, so that nothing is written through them.
    - `exclude` has .gitignore patterns, relative to `directory`, for what to skip.
    - `is_protecting` says that the command is protect. A folder such as .git then becomes a single target (see
      `_REPOSITORIES`), and skipped damaged versions cause a warning.
    """
    is_excluded, start = exclusion_test(exclude), len(os.path.join(directory, ""))
    covered = (
        {directory.rstrip(os.sep)} if is_protected_folder else set()
    )  # the folders whose files a folder's sidecar covers
    others = list[Target]()  # the targets that the walk does not return: repositories, and sidecars that are links
    damaged = list[str]()  # the damaged versions that are left out

    def enters(folder: str) -> bool:
        """Returns whether to search inside a subfolder.

        It also adds the folder to `covered` if a sidecar covers it, or to `others` if it is a repository that is to be
        protected as a whole.
        """
        if is_excluded(folder[start:], True):
            return False
        if os.path.dirname(folder) in covered or has_folder_sidecar(folder):
            covered.add(folder)
        elif is_protecting and os.path.basename(folder) in _REPOSITORIES and not _holds_sidecars(folder):
            others.append(Target(folder, is_named=False))
            return False
        return True

    def takes(name: str) -> bool:
        """Returns whether the walk should return this file: a sidecar, or a file that no sidecar covers.

        For some of the files that it refuses, it issues a warning, or makes an entry in `others` or `damaged`.
        """
        if is_old_sidecar(name) or is_excluded((original := name.removesuffix(SIDECAR_SUFFIX))[start:], False):
            return False
        if is_sidecar(original):
            # Repairing from NAME.kfix.kfix could put an outdated NAME.kfix back, and NAME would then look damaged.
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
        elif replaced_by_repair(name):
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
        warn(damaged_versions_warning(damaged))
    return targets + others


def _holds_sidecars(folder: str) -> bool:
    return any(Path(folder).glob("*" + SIDECAR_SUFFIX))


class MovedFiles:
    """A set of files without sidecars, among which to look for protected files that have been renamed."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = names

    @classmethod
    def beside(cls, directory: str) -> "MovedFiles":
        """Returns the set of the files in `directory`, except sidecars, files that have a sidecar, and damaged
        versions.
        """
        names = list[str]()
        with suppress(OSError):
            names = [os.path.join(directory, name) for name in sorted(os.listdir(directory or os.curdir))]
        present = set(names)
        return cls(n for n in names if not (is_sidecar(n) or n + SIDECAR_SUFFIX in present or replaced_by_repair(n)))

    def claim(self, sidecar: str) -> str | None:
        """Returns the name of a file in this set with the size, modification time and SHA-256 that `sidecar` records.

        The file is removed from the set, so that no two sidecars are paired with the same file. Returns None if there
        is no such file, if the sidecar protects a folder, or if reading fails.
        """
        with suppress(*REPORTED):
            listing = load_sidecar(sidecar).sidecar.listing
            item = listing.items[0]
            candidates = [] if listing.is_folder else self._by_time.get(item.time, {}).get(item.size, [])
            for name in candidates:
                if _digest_of(name) == item.content:
                    candidates.remove(name)
                    return name
        return None

    def claim_lookalike(self, item: Item, old_name: str, tolerance: float) -> str | None:
        """Returns the name of a file in this set that `looks_like` the protected `item`, and removes it from the set.

        The file's size may differ from the item's by the fraction `tolerance`, and the nearest size is preferred.
        Returns None if there is no such file.
        """
        if not (has_distinctive_time(item) or (not tolerance and item.size >= SECTOR)):
            return None  # no file can match, and thousands of unpacked files may share this time
        by_size = self._by_time.get(item.time, {})
        sizes = (
            [size for size in by_size if abs(size - item.size) <= tolerance * item.size] if tolerance else [item.size]
        )
        for size in sorted(sizes, key=lambda size: abs(size - item.size)):
            for name in by_size.get(size, ()):
                if looks_like(item, old_name, Item(name, FILE, size, item.time), name):
                    by_size[size].remove(name)
                    return name
        return None

    @cached_property
    def _by_time(self) -> dict[int | None, dict[int, list[str]]]:
        """The names of the regular files in the set, grouped by modification time in nanoseconds, and then by size."""
        files = dict[int | None, dict[int, list[str]]]()
        for name in self._names:
            with suppress(OSError):
                if stat.S_ISREG((status := os.lstat(name)).st_mode):
                    files.setdefault(status.st_mtime_ns, {}).setdefault(status.st_size, []).append(name)
        return files


def _digest_of(name: str) -> bytes:
    """Returns the SHA-256 of the file `name`."""
    hasher = sha256()
    with open_input(name) as source:
        for chunk in source.read():
            hasher.update(chunk)
    return hasher.digest()


def targets_to_check(
    arguments: Sequence[str], sidecar: str | None, recursive: bool, warn: Warn, writes: bool
) -> list[Target]:
    """Returns the targets of verify or repair for the user's `arguments`. `writes` is true for repair.

    `sidecar` is None, or the name of a sidecar that the user chose, and then only the first argument is used. With
    `recursive`, directories are searched for sidecars and for files named *.kdel. `warn` is called with messages about
    files that are left out.
    """
    folders, targets = EnclosingFolders(), list[Target]()
    if sidecar is not None:
        return [folders.with_sidecar(arguments[0], sidecar)]
    for name in _without_companions(arguments):
        target = folders.target_of(name)
        if not (recursive and name != "-" and os.path.isdir(name)):
            targets.append(_unless_ambiguous(target, name, folders) if writes else target)
            continue
        found = search(name, bool(target.sidecar), warn, writes)
        unprotected = [each for each in found if not (each.sidecar or each.error)]
        found = _with_moves([each for each in found if each.sidecar or each.error or _is_stream(each)], unprotected)
        moved = {each.root for each in found if each.moved_from}
        unchecked = [each.root for each in unprotected if each.root not in moved and not _is_stream(each)]
        found = _with_lookalikes(found, unchecked)
        if unchecked and not writes and any(each.sidecar for each in found):
            files = count(len(unchecked), "file")
            warn(f"{name}: {files} with no sidecar, and so not checked: {format_names(unchecked)}")
        if not (found or target.sidecar):
            found = [Target(name, error=InputError(f"{name}: it holds no *{STREAM_SUFFIX} or *{SIDECAR_SUFFIX} files"))]
        targets += [target, *found] if target.sidecar else found
    return _with_moves(_merged(targets), ())


def targets_to_protect(arguments: Sequence[str], recursive: bool, options: Options, warn: Warn) -> list[Target]:
    """Returns the targets of protect for the user's `arguments`. Only a target that is to be updated has a `sidecar`.

    With `recursive`, a directory gives the targets that `search` finds, which are mostly its individual files. If
    `options.output` is set, the only target is the first argument.

    In an update, an argument that is a sidecar stands for what it protects. Otherwise such an argument is itself
    protected if it is the only one, and is skipped if there are others, since it then probably comes from a shell's *.
    """
    folders, targets = EnclosingFolders(), list[Target]()
    if options.output is not None:
        exists = options.update and os.path.isfile(options.output) and is_atomic(options.output)
        return [Target(arguments[0], options.output if exists else None)]
    names = _without_companions(_with_accepted(arguments, options.accept, folders))
    if damaged := sorted(filter(replaced_by_repair, set(arguments) - set(names))):
        warn(damaged_versions_warning(damaged))
    for name in names:
        if not options.update and len(arguments) > 1 and is_sidecar(name) and not os.path.isdir(name):
            warn(f"{name}: left out, as it is a sidecar")
            continue
        if options.update and is_old_sidecar(name) and not os.path.isdir(name):
            warn(f"{name}: left out, as it is the previous version of a sidecar")
            continue
        target = folders.target_of(name) if options.update else Target(name)
        if not (recursive and os.path.isdir(name)):
            targets.append(target)
            continue
        found = search(name, bool(target.sidecar), warn, True, options.exclude, is_protecting=True)
        if options.update:
            unprotected = [each for each in found if not each.sidecar]
            targets += _with_moves([target, *found] if target.sidecar else found, unprotected)
        else:
            targets += [each._replace(sidecar=None) for each in found if _exists(each)]
    targets = _with_moves(_merged(targets), ())
    return _with_lookalikes(targets, [each.root for each in targets if not each.sidecar])


def _unless_ambiguous(target: Target, name: str, folders: EnclosingFolders) -> Target:
    """Returns the `target` of a repair of `name`, or a target with an error if the version to restore is unclear.

    That is so if two sidecars protect different versions of the file `name`. An update of a folder leaves the sidecars
    inside it as they are, so either of the two may be outdated.
    """
    file = target.root if os.path.islink(name) and not target.selection else name
    listed = [(sidecar, items[path]) for sidecar, path, items in folders.listings_above(file) if path in items]
    if listed and target.sidecar and target.root == file and (own := listed_items(target.sidecar).get(ROOT)):
        listed.insert(0, (target.sidecar, own))
    versions = {item.content: sidecar for sidecar, item in listed if item.kind == FILE}
    if len(versions) < 2:
        return target
    message = "{} protect different versions of the file; choose one with `sidecar`"
    return Target(name, error=InputError.naming(message, " and ".join(versions.values())))


def _is_stream(target: Target) -> bool:
    return target.root.endswith(STREAM_SUFFIX)


def _exists(target: Target) -> bool:
    """Returns whether the target's root exists and is not a symbolic link."""
    return os.path.exists(target.root) and not os.path.islink(target.root)


def _merged(targets: Iterable[Target]) -> list[Target]:
    """Returns the targets with those that share a folder's sidecar merged, so that it is read and written only once.

    Their selections are united. A target for the whole folder takes the place of any that select parts of it.
    """
    merged = dict[object, Target]()
    for number, target in enumerate(targets):
        is_protected_folder = target.sidecar and (target.selection or os.path.isdir(target.root))
        key = os.path.realpath(target.sidecar) if target.sidecar and is_protected_folder else number
        if (earlier := merged.get(key)) and earlier.selection and target.selection:
            assert isinstance(earlier.selection, dict)
            earlier.selection.update(target.selection)
        elif not earlier or earlier.selection:
            merged[key] = target
    return list(merged.values())


def _with_moves(targets: Sequence[Target], unprotected: Sequence[Target]) -> list[Target]:
    """Returns the targets, with each one whose file is missing redirected to the renamed file, if that can be found.

    A redirected target has the new name as its `root`, and the old name as `moved_from`. The renamed file must have the
    size, modification time and SHA-256 that the sidecar records. If the user named the target, the file is looked for
    in the directory of its old name. Otherwise it is looked for among `unprotected`, the targets without a sidecar that
    `search` found. If the renamed file has a target of its own in `targets`, without a sidecar, that one is dropped.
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


def _with_lookalikes(targets: Sequence[Target], unprotected: Sequence[str]) -> list[Target]:
    """Returns the targets, with a `lookalike` for each missing file that one of the `unprotected` files seems to be."""
    missing = dict[int, Item]()
    for number, target in enumerate(targets) if unprotected else ():
        if target.sidecar and not os.path.lexists(target.root) and (item := listed_items(target.sidecar).get(ROOT)):
            missing[number] = item
    candidates, found = MovedFiles(unprotected), dict[int, str]()
    # Files of equal size are paired first, and then those of nearly equal size.
    for tolerance, (number, item) in product((0, 0.01, math.inf), missing.items()):
        is_sought = item.size and number not in found
        if is_sought and (name := candidates.claim_lookalike(item, targets[number].root, tolerance)):
            found[number] = name
    return [each._replace(lookalike=found[n]) if n in found else each for n, each in enumerate(targets)]


def _with_accepted(arguments: Sequence[str], accepted: Sequence[str], folders: EnclosingFolders) -> list[str]:
    """Returns the `arguments`, followed by each of the `accepted` names that is not an argument and does not lie in
    one.

    `accepted` is the option `accept`: the files and folders whose changes an update is to accept. Raises InputError for
    such a name if it neither exists nor is protected, since that is probably a typing error.
    """
    for name in accepted:
        if not (os.path.lexists(name) or folders.target_of(name).sidecar):
            raise InputError.naming("`accept` names {}, which does not exist and was not protected", name)
    outside = [name for name in accepted if all(path_below(argument, name) is None for argument in arguments)]
    return [*arguments, *outside]


def _without_companions(arguments: Sequence[str]) -> list[str]:
    """Returns the arguments without kdel's own files, which a shell's * lists along with the user's files.

    - X.kfix is dropped if X is an argument too.
    - X.damaged is dropped if X exists and is an argument too, unless X.damaged has a sidecar of its own.
    - X.kfix.old is dropped unless it is the only argument.
    """
    given = {name.rstrip(os.sep) for name in arguments}

    def is_companion(name: str) -> bool:
        if is_sidecar(name) or is_old_sidecar(name):
            return name.rpartition(SIDECAR_SUFFIX)[0] in given or (is_old_sidecar(name) and len(given) > 1)
        return replaced_by_repair(name) in given and not os.path.isfile(name + SIDECAR_SUFFIX)

    return [name for name in arguments if not is_companion(name)]
