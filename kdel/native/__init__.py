"""Loads kdel's optional C extension, and chooses between its functions and their Python equivalents.

Every time-critical loop exists twice, with the same name and the same results. The C version is in this folder. The
readable Python version, called its *reference*, is next to the code that uses it. The references run if the extension
cannot be imported, for example because it could not be compiled, or if the environment sets KDEL_PURE_PYTHON=1.
"""

import os
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

try:
    EXTENSION = vars(import_module("kdel.native._kernel"))
    """The functions and types that the extension exports, by name. The dict is empty if there is no extension."""
except ImportError:
    EXTENSION = {}

COMPILED = bool(EXTENSION) and os.environ.get("KDEL_PURE_PYTHON", "0") in ("", "0")
"""Whether the extension is in use: it was loaded, and the variable KDEL_PURE_PYTHON is unset, empty or 0."""


def accelerated(reference: Callable[P, R]) -> Callable[P, R]:
    """Decorates a Python reference so that calls go to the extension's function of the same name.

    The reference itself runs if the extension is not in use or has no such function. Callers must pass arguments by
    position, as the C functions take no keywords. Tests can call the reference directly as `__wrapped__`.
    """
    compiled: Callable[P, R] = EXTENSION.get(reference.__name__, reference)

    @wraps(reference)
    def chosen(*args: P.args, **kwargs: P.kwargs) -> R:
        return (compiled if COMPILED else reference)(*args, **kwargs)

    return chosen
