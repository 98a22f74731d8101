"""A user's own code, named as FILE.py:CLASS or MODULE:CLASS. Such a name is only ever taken from the user."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, wraps
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from kdel.codes.base import Code
from kdel.errors import InputError, KdelError

_KDEL = str(Path(__file__).parent.parent)


class CodeError(KdelError):
    """A user's code has raised an exception."""


class OwnName(str):
    """A name that takes its file's text along, so that a worker on another machine needs no copy of the file."""

    source: bytes | None = None


def own_name(name: str) -> OwnName:
    if isinstance(name, OwnName):
        return name
    carried, place = OwnName(name), name.rpartition(":")[0]
    if place.endswith(".py"):
        try:
            carried.source = Path(place).read_bytes()
        except OSError as error:
            raise InputError(f"{place}: {error.strerror}") from None
    return carried


def own_code(name: str, n: int, k: int, unit: str) -> Code:
    return _made(str(name), own_name(name).source, n, k, unit)


@lru_cache(maxsize=64)
def _made(name: str, source: bytes | None, n: int, k: int, unit: str) -> Code:
    place, _, class_name = name.rpartition(":")
    with _blamed(name):
        found = getattr(_module(place, source), class_name, None)
        if not (isinstance(found, type) and issubclass(found, Code)):
            raise InputError(f"{place} has no subclass of kdel.Code that is named {class_name!r}")
        # The methods of a subclass are guarded, so that the user's class stays as it is.
        guarded = {method: _guarded(name, getattr(found, method)) for method in ("encode", "decode")}
        made: Code = type(class_name, (found,), {**guarded, "scheme": found.scheme})(n, k, unit)
        if made.length % made.unit_bits:
            raise InputError(f"the {made.length} bits of a word of {made.scheme} are no whole number of {unit}s")
    return made


@lru_cache(maxsize=16)
def _module(place: str, source: bytes | None) -> ModuleType:
    if source is None:
        return import_module(place)
    module = sys.modules[f"kdel_own_{Path(place).stem}"] = ModuleType(f"kdel_own_{Path(place).stem}")
    module.__file__ = place
    sys.path.append(str(Path(place).absolute().parent))  # for what lies beside it
    exec(compile(source, place, "exec"), vars(module))
    return module


def _guarded(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        with _blamed(name):
            return method(*args, **kwargs)

    return call


@contextmanager
def _blamed(name: str) -> Iterator[None]:
    """The traceback would not survive the way back from a worker, so its last line in the user's code is named."""
    try:
        yield
    except (KdelError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        outside = [
            frame for frame in frames if not frame.filename.startswith((_KDEL, "<", sys.base_prefix, sys.prefix))
        ]
        place = f"{outside[-1].filename}, line {outside[-1].lineno}" if outside else name
        raise CodeError(f"{place}: {type(error).__name__}: {error}") from error
