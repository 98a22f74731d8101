"""A target of protect, verify or repair: a file or folder with its sidecar, and the parts of it that are meant."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from kdel.errors import InputError
from kdel.sidecar.listing import ROOT, lineage
from kdel.sidecar.names import sidecar_name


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
