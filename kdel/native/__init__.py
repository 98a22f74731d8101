"""The C extension, and the one place that chooses between it and its Python twins.

Every hot loop exists twice, with the same name and the same results: in Python, beside the logic that uses it, and
in C, in this folder. KDEL_PURE_PYTHON=1 forces the twins, which also run where nothing could be compiled.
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
except ImportError:
    EXTENSION = {}

COMPILED = bool(EXTENSION) and os.environ.get("KDEL_PURE_PYTHON", "0") in ("", "0")
"""Whether the extension is in use."""


def accelerated(reference: Callable[P, R]) -> Callable[P, R]:
    """Calls the extension's function of the same name if that is in use, and else `twin`.

    Arguments are passed by position. The twin stays within reach as `__wrapped__`, for the tests.
    """
    compiled: Callable[P, R] = EXTENSION.get(reference.__name__, reference)

    @wraps(reference)
    def chosen(*args: P.args, **kwargs: P.kwargs) -> R:
        return (compiled if COMPILED else reference)(*args, **kwargs)

    return chosen
