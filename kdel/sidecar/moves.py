"""Finds a file that was renamed without the sidecar of its own."""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from hashlib import sha256

from kdel.errors import REPORTED
from kdel.sidecar.format import load_sidecar
from kdel.sidecar.names import SIDECAR_SUFFIX, is_sidecar, replaced_by_repair
from kdel.system.inputs import open_input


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
