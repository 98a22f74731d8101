"""Outputs. An output file appears whole or not at all, and an input is never changed."""

import codecs
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from kdel.errors import InputError
from kdel.io import BINARY, NO_TERMINAL, blaming, wait_for
from kdel.io.access import Metadata
from kdel.io.atomic import atomic_write
from kdel.io.ports import is_own_terminal, open_device, raw_mode

Write = Callable[[bytes], None]

_STANDARD_DESCRIPTORS = {None: 1, "-": 1, "/dev/stdout": 1, "/dev/stderr": 2}
_DESCRIPTOR_PATH = re.compile(r"/(?:dev|proc/self)/fd/([0-9]{1,9})")
_NOT_TEXT = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f\ufffd]")


class Protected:
    """The inputs, which no output may be. Each is looked up once, however many outputs there are."""

    def __init__(self, names: Iterable[str]) -> None:
        self._files = set[tuple[int, int]]()
        for name in names:
            with suppress(OSError):
                status = os.stat(0 if name == "-" else name)
                self._files.add((status.st_dev, status.st_ino))

    def check(self, output: os.stat_result) -> None:
        if stat.S_ISREG(output.st_mode) and (output.st_dev, output.st_ino) in self._files:
            raise InputError("the output is an input too, and inputs are never changed; choose another output")


def is_stdout(output: str | None) -> bool:
    return _descriptor_of(output) == 1


def is_terminal(output: str | None) -> bool:
    return is_stdout(output) and os.isatty(1)


def is_atomic(output: str) -> bool:
    """Whether a failure leaves nothing of this output. A pipe or a device cannot take back what it was given."""
    return _descriptor_of(output) is None and (os.path.isfile(output) or not os.path.exists(output))


@contextmanager
def open_output(
    name: str | None,
    force: bool,
    inputs: Protected | Iterable[str] = (),
    like: Metadata | None = None,
    is_capped: bool = False,
) -> Iterator[Write]:
    """A function that writes to the file, or to stdout for - and None.

    A new file takes its mode, owner and times from `like`. One that replaces another keeps that file's mode and owner,
    unless it `is_capped`: then it is no more open than either of the two.
    """
    protected = inputs if isinstance(inputs, Protected) else Protected(inputs)
    descriptor = _descriptor_of(name)
    name = "stdout" if name is None or descriptor == 1 else name
    with ExitStack() as stack:
        if descriptor is not None:
            _check_inherited(descriptor, name)
            protected.check(os.fstat(descriptor))
            is_screen = descriptor == 1 and os.isatty(1)
            yield _screen_writer() if is_screen else _writer(descriptor, name, stack)
            return
        existing = None
        with blaming(name), suppress(FileNotFoundError):
            existing = Metadata.of(name)
        if existing and not stat.S_ISREG(existing.status.st_mode):
            # A device or a named pipe is written to, never replaced.
            with blaming(name):
                descriptor = open_device(name, os.O_WRONLY | NO_TERMINAL | BINARY)
            stack.callback(os.close, descriptor)
        else:
            access = like.access.without_acl() if like else None
            if existing:
                protected.check(existing.status)
                access = existing.access.at_most(access) if access and is_capped else existing.access
            descriptor = stack.enter_context(atomic_write(name, force, access, like.times if like else None))
        yield _writer(descriptor, name, stack)


def distinct_outputs(*names: str | None) -> None:
    paths = [os.path.realpath(name) for name in names if name not in (None, "-", os.devnull) and name]
    if len(set(paths)) < len(paths):
        raise InputError("two outputs name the same file; give each its own")


def _descriptor_of(name: str | None) -> int | None:
    """The one that a name stands for. Opened anew, its file would lose the position and the mode of a >>."""
    numbered = _DESCRIPTOR_PATH.fullmatch(name or "")
    return int(numbered[1]) if numbered else _STANDARD_DESCRIPTORS.get(name)


def _check_inherited(descriptor: int, name: str) -> None:
    """If the caller left it closed, the number may by now be a file of kdel's own. Those are never inheritable."""
    with suppress(OSError):
        if os.get_inheritable(descriptor):
            return
    raise InputError(f"{name} is closed, so nothing can be written to it")


def _writer(descriptor: int, name: str, stack: ExitStack) -> Write:
    """A port is in raw mode until the stack ends. The user's own terminal is so only once binary data comes."""
    if not os.isatty(descriptor):
        return lambda data: _write(descriptor, data, name)
    if not is_own_terminal(descriptor):
        stack.enter_context(raw_mode(descriptor, name, writing=True))
        return lambda data: _write(descriptor, data, name)
    is_binary, is_raw = _binary_detector(), False

    def write(data: bytes) -> None:
        nonlocal is_raw
        if not is_raw and is_binary(data):
            stack.enter_context(raw_mode(descriptor, name, writing=True))
            is_raw = True
        _write(descriptor, data, name)

    return write


def _write(descriptor: int, data: bytes, name: str) -> None:
    view = memoryview(data)
    while view:
        try:
            view = view[os.write(descriptor, view) :]
        except BlockingIOError:
            wait_for(descriptor, writing=True)
        except OSError as error:
            error.filename = name
            raise


def _screen_writer() -> Write:
    is_binary = _binary_detector()

    def write(data: bytes) -> None:
        if is_binary(data):
            raise InputError.naming("binary data is not written to a terminal; redirect it, or use `output` FILE")
        _write(1, data, "stdout")

    return write


def _binary_detector() -> Callable[[bytes], bool]:
    """For the pieces of one output, which may be cut inside a character."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    return lambda data: bool(_NOT_TEXT.search(decoder.decode(data)))
