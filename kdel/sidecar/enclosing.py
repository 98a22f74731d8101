"""Finds the sidecar for a name: its own, or that of the nearest protected folder above it that lists it."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from kdel.errors import REPORTED, InputError
from kdel.sidecar.format import load_sidecar, protects_folder
from kdel.sidecar.listing import lineage
from kdel.sidecar.names import OLD_SUFFIX, SIDECAR_SUFFIX, is_old_sidecar, is_sidecar, replaced_by_repair, sidecar_name
from kdel.sidecar.options import exclusion_test
from kdel.sidecar.streams import is_stream_file
from kdel.sidecar.targets import Target, path_below, real_place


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
