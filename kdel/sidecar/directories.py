"""Searches a directory for sidecars and for the files that have none, as a recursive call does."""

import os
from collections.abc import Sequence
from pathlib import Path

from kdel.sidecar import names
from kdel.sidecar.enclosing import has_tree_sidecar
from kdel.sidecar.names import SIDECAR_SUFFIX, is_old_sidecar, is_sidecar
from kdel.sidecar.options import exclusion_test
from kdel.sidecar.targets import Target
from kdel.stream import STREAM_SUFFIX
from kdel.system.atomic import remove_if_abandoned
from kdel.system.trees import Search, Warn, find, left_out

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
