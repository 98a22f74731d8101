"""The names of kdel's own files, and the names and commands that its messages show."""

import os
import re
import shlex
from collections.abc import Sequence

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
