"""Opens files, devices and stdout for writing.

A regular file that is given by its path is written atomically: the data goes to a temporary file, which is renamed when
it is complete. A file that the caller lists as an input is never overwritten. If stdout is a terminal, binary data for
it is refused. Any other terminal or serial port that gets binary data is put into raw mode, in which it passes all
bytes unchanged.
"""

import codecs
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from kdel.errors import InputError
from kdel.io import BINARY, NO_TERMINAL, path_errors, wait_for
from kdel.io.access import Metadata
from kdel.io.atomic import atomic_write
from kdel.io.ports import is_own_terminal, open_device, raw_mode

Write = Callable[[bytes], None]
"""A function that writes all the given bytes to an output."""

_STANDARD_DESCRIPTORS = {None: 1, "-": 1, "/dev/stdout": 1, "/dev/stderr": 2}
"""Maps the output names that stand for stdout or stderr to their file descriptors."""
_DESCRIPTOR_PATH = re.compile(r"/(?:dev|proc/self)/fd/([0-9]{1,9})")
_NOT_TEXT = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f\ufffd]")
"""Matches a character that suggests binary data.

That is U+FFFD, which stands for bytes that are not UTF-8, or any control character except tab, line feed, vertical tab,
form feed and carriage return.
"""


class Protected:
    """The set of input files, which must not be overwritten, identified by device and inode.

    Each input is looked up only once, however many outputs are checked against the set.
    """

    def __init__(self, names: Iterable[str]) -> None:
        self._files = set[tuple[int, int]]()
        for name in names:
            with suppress(OSError):
                status = os.stat(0 if name == "-" else name)
                self._files.add((status.st_dev, status.st_ino))

    def check(self, output: os.stat_result) -> None:
        """Raises InputError if `output`, the `stat` result of an output, is that of a regular file among the inputs."""
        if stat.S_ISREG(output.st_mode) and (output.st_dev, output.st_ino) in self._files:
            raise InputError("the output is an input too, and inputs are never changed; choose another output")


def is_stdout(output: str | None) -> bool:
    """Returns whether the output name stands for stdout, as None, "-" and "/dev/stdout" do."""
    return _descriptor_of(output) == 1


def is_terminal(output: str | None) -> bool:
    """Returns whether the output is stdout and stdout is a terminal."""
    return is_stdout(output) and os.isatty(1)


def is_atomic(output: str) -> bool:
    """Returns whether `open_output`, without `is_live`, writes `output` to a temporary file that is then renamed.

    That holds for a new or regular file, but not for a pipe, a device, or the name of an open descriptor such as "-" or
    "/dev/fd/3".
    """
    return _descriptor_of(output) is None and (os.path.isfile(output) or not os.path.exists(output))


@contextmanager
def open_output(
    name: str | None,
    force: bool,
    inputs: Protected | Iterable[str] = (),
    like: Metadata | None = None,
    is_capped: bool = False,
    is_live: bool = False,
) -> Iterator[Write]:
    """Opens the file `name`, or stdout for "-" and None, and yields a function that writes to it.

    An existing regular file is replaced only with `force`, and never if it is one of the `inputs`. A device, a named
    pipe or an open descriptor is written to directly. If stdout is a terminal, writing binary data to it raises
    InputError.

    `like` is the metadata, usually an input's, for a regular file to inherit. If it is given, the file gets its access
    and modification times. The file's permissions, owner and group are chosen as follows:

    - A new file gets those of `like`, but not its access control list. Without `like`, the system's defaults apply.
    - A file that replaces another keeps those of the old file.
    - With both `like` and `is_capped`, a replacement instead gets the owner and group of `like`, and only the rights
      that both the old file and `like` grant. The owner never loses the right to read.

    With `is_live`, the temporary file is renamed to `name` as soon as the first data is written, and not at the end.
    Other programs can then follow it as it grows, and it keeps its data if kdel is stopped by a signal.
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
        with path_errors(name), suppress(FileNotFoundError):
            existing = Metadata.of(name)
        if existing and not stat.S_ISREG(existing.status.st_mode):
            # A device or a named pipe is written to, never replaced.
            with path_errors(name):
                descriptor = open_device(name, os.O_WRONLY | NO_TERMINAL | BINARY)
            stack.callback(os.close, descriptor)
        else:
            access = like.access.without_acl() if like else None
            if existing:
                protected.check(existing.status)
                access = existing.access.at_most(access) if access and is_capped else existing.access
            unnamed = stack.enter_context(ExitStack())
            descriptor = unnamed.enter_context(atomic_write(name, force, access, like.times if like else None))
            if is_live:
                yield _live_writer(descriptor, name, unnamed, stack)
                return
        yield _writer(descriptor, name, stack)


def distinct_outputs(*names: str | None) -> None:
    """Raises InputError if two of the output `names` are the same path once symbolic links are resolved.

    None, "-" and the null device may be repeated.
    """
    paths = [os.path.realpath(name) for name in names if name not in (None, "-", os.devnull) and name]
    if len(set(paths)) < len(paths):
        raise InputError("two outputs name the same file; give each its own")


def _descriptor_of(name: str | None) -> int | None:
    """Returns the open descriptor that a name such as "-" or "/dev/fd/3" stands for, or None for an ordinary path.

    The descriptor must be used directly, because reopening its file would lose the position and the append mode of a
    shell's >> redirection.
    """
    numbered = _DESCRIPTOR_PATH.fullmatch(name or "")
    return int(numbered[1]) if numbered else _STANDARD_DESCRIPTORS.get(name)


def _check_inherited(descriptor: int, name: str) -> None:
    """Raises InputError unless `descriptor` is open and was inherited from the parent process.

    If the parent left the descriptor closed, its number may have been reused for a file that kdel opened itself. Python
    opens its files as not inheritable, so `os.get_inheritable` tells the two cases apart.
    """
    with suppress(OSError):
        if os.get_inheritable(descriptor):
            return
    raise InputError(f"{name} is closed, so nothing can be written to it")


def _writer(descriptor: int, name: str, stack: ExitStack) -> Write:
    """Returns a function that writes to `descriptor` without letting a terminal alter binary data.

    A serial port is put into raw mode at once. The user's interactive terminal is put into raw mode only when binary
    data is first written. The previous mode is restored when `stack` closes. `name` is used in error messages.
    """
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


def _live_writer(descriptor: int, name: str, unnamed: ExitStack, stack: ExitStack) -> Write:
    """Returns a function that writes to a temporary file, and renames it to `name` after the first data.

    `unnamed` holds the `atomic_write` that opened the temporary file as `descriptor`. Closing `unnamed` renames the
    file and closes that descriptor. So the function writes to a duplicate of the descriptor, which stays open until
    `stack` closes.
    """
    duplicate = os.dup(descriptor)
    stack.callback(os.close, duplicate)

    def write(data: bytes) -> None:
        _write(duplicate, data, name)
        if data:
            unnamed.close()

    return write


def _write(descriptor: int, data: bytes, name: str) -> None:
    """Writes all of `data`, even to a non-blocking descriptor. An error gets `name` as its file name."""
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
    """Returns a function that writes text to stdout, which is a terminal, and raises InputError for binary data."""
    is_binary = _binary_detector()

    def write(data: bytes) -> None:
        if is_binary(data):
            raise InputError.naming("binary data is not written to a terminal; redirect it, or use `output` FILE")
        _write(1, data, "stdout")

    return write


def _binary_detector() -> Callable[[bytes], bool]:
    """Returns a function that is given the successive pieces of one output, and tells whether each is binary.

    A piece is binary if it has invalid UTF-8, or one of the control characters that `_NOT_TEXT` matches. The function
    keeps state, because a UTF-8 character may be split between two pieces.
    """
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    return lambda data: bool(_NOT_TEXT.search(decoder.decode(data)))
