"""Loads a code that the user has written, given its name as FILE.py:CLASS or MODULE:CLASS.

The class must be a subclass of `kdel.Code`. It is built with n, the length of a message in bits, with k, the number of
deletions to correct, and with the *unit* that the channel deletes: a bit, a base or a byte.

The name may end in keyword arguments, as in FILE.py:CLASS(period=4). Loading a code runs the user's Python file, so the
name must come from the user directly, and never from the data that is being decoded.
"""

import ast
import inspect
import re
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

_KDEL_FOLDER = str(Path(__file__).parent.parent)
_NAME = re.compile(r"(.*?):(\w*)(\(.*\))?", re.DOTALL)
"""Matches the name of a user's code. The groups are the file or module, the class, and the optional arguments."""


class CodeError(KdelError):
    """An exception that was raised inside a user's code, reworded to name the file and line."""


class OwnName(str):
    """The name of a user's code, with the contents of its Python file attached.

    The contents are pickled along with the name, so a worker process on another machine needs no copy of the file.
    """

    source: bytes | None = None
    """The contents of FILE.py, or None if the name refers to an importable module."""


def own_name(name: str) -> OwnName:
    """Returns `name` as an OwnName. If it has the form FILE.py:CLASS, the file is read and its contents are attached.

    A `name` that is already an OwnName is returned unchanged. Raises InputError if the name is malformed or the file
    cannot be read.
    """
    if isinstance(name, OwnName):
        return name
    result, location = OwnName(name), _split_name(name)[0]
    if location.endswith(".py"):
        try:
            result.source = Path(location).read_bytes()
        except OSError as error:
            raise InputError(f"{location}: {error.strerror}") from None
    return result


def own_code(name: str, n: int, k: int, unit: str) -> Code:
    """Returns the user's code with this `name`, built for n-bit messages, k deletions and this unit."""
    return _instantiate(str(name), own_name(name).source, n, k, unit)


@lru_cache(maxsize=64)
def _instantiate(name: str, source: bytes | None, n: int, k: int, unit: str) -> Code:
    """Loads the class that `name` refers to, and returns an instance of it for this n, k and unit.

    `source` is the contents of the Python file, or None for a module. The instance belongs to a new subclass of the
    user's class, whose `encode` and `decode` run inside `_locating_errors`. Keyword arguments at the end of `name` go
    to the constructor, or become attributes of that subclass.

    Raises InputError if `name` does not refer to a subclass of `kdel.Code`, or if the codewords are empty or are not a
    whole number of units. Instances are cached.
    """
    location, class_name, call = _split_name(name)
    with _locating_errors(name):
        user_class = getattr(_load_module(location, source), class_name, None)
        if not (isinstance(user_class, type) and issubclass(user_class, Code)):
            raise InputError(f"{location} has no subclass of kdel.Code that is named {class_name!r}")
        # The wrapped methods and the attributes go into a new subclass, so that the user's class is not modified.
        wrapped = {method: _with_error_location(name, getattr(user_class, method)) for method in ("encode", "decode")}
        arguments, attributes = _parse_arguments(call, user_class)
        subclass = type(class_name, (user_class,), {**wrapped, **attributes, "scheme": user_class.scheme + call})
        instance: Code = subclass(n, k, unit, **arguments)
        if instance.length < 1:
            raise InputError(f"a codeword of {instance.scheme} has no bits")
        if instance.length % instance.unit_bits:
            raise InputError(
                f"the {instance.length} bits of a codeword of {instance.scheme} are not a whole number of {unit}s"
            )
    return instance


def _split_name(name: str) -> tuple[str, str, str]:
    """Splits the name of a user's code into (file or module, class name, arguments in parentheses or "")."""
    if (found := _NAME.fullmatch(name)) is None:
        raise InputError(f"a code of your own is FILE.py:CLASS or FILE.py:CLASS(name=value), not {name!r}")
    return found[1], found[2], found[3] or ""


def _parse_arguments(call: str, user_class: type[Code]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Parses `call`, such as "(period=4)", and returns (constructor arguments, class attributes to override).

    Both results map names to values. A name goes into the first if the constructor of `user_class` has such a
    parameter, and otherwise into the second. Raises InputError if a name is neither a parameter nor an attribute of the
    class, if it is n, k or unit, or if a value is not a Python literal.
    """
    try:
        parsed = ast.parse(f"_{call or '()'}", mode="eval").body
        if not (isinstance(parsed, ast.Call) and isinstance(parsed.func, ast.Name)) or parsed.args:
            raise ValueError
        values = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in parsed.keywords}
    except (SyntaxError, ValueError, TypeError):
        raise InputError(f"a code's arguments are names with plain values, such as (period=4), not {call}") from None
    parameters = inspect.signature(user_class).parameters
    for name in values:
        if name in ("n", "k", "unit") or not (name in parameters or hasattr(user_class, name)):
            raise InputError(f"{user_class.__name__} has no argument or attribute {name!r} that can be given here")
    given = {name: value for name, value in values.items() if name in parameters}
    return given, {name: value for name, value in values.items() if name not in parameters}


@lru_cache(maxsize=16)
def _load_module(location: str, source: bytes | None) -> ModuleType:
    """Returns the module made by running `source`, the contents of the file `location`.

    The module is entered in `sys.modules`, and the file's folder is appended to `sys.path`.

    If `source` is None, `location` is the name of a module, which is imported in the usual way.
    """
    if source is None:
        return import_module(location)
    module_name = f"kdel_own_{Path(location).stem}"
    module = sys.modules[module_name] = ModuleType(module_name)
    module.__file__ = location
    sys.path.append(str(Path(location).absolute().parent))  # The file may import other files from its folder.
    exec(compile(source, location, "exec"), vars(module))
    return module


def _with_error_location(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a function that calls `method` inside `_locating_errors(name)`.

    So an unexpected exception from `method` becomes a CodeError that says where it arose. `name` is the name of the
    user's code, such as FILE.py:CLASS.
    """

    @wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        with _locating_errors(name):
            return method(*args, **kwargs)

    return call


@contextmanager
def _locating_errors(name: str) -> Iterator[None]:
    """Turns an exception from the user's code into a CodeError that names the file and line at which it arose.

    A traceback is lost when a worker process sends an exception back, so the location has to be part of the message. It
    is the innermost line of the traceback that belongs neither to kdel nor to the Python installation. If there is no
    such line, the message begins with `name`, the name of the user's code. kdel's own exceptions, MemoryError and
    the exceptions of signals pass through unchanged.
    """
    try:
        yield
    except (KdelError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        user_frames = [
            frame for frame in frames if not frame.filename.startswith((_KDEL_FOLDER, "<", sys.base_prefix, sys.prefix))
        ]
        location = f"{user_frames[-1].filename}, line {user_frames[-1].lineno}" if user_frames else name
        raise CodeError(f"{location}: {type(error).__name__}: {error}") from error
