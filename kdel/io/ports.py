"""Opens and configures serial ports so that they carry binary data unchanged.

To the system a serial port is a terminal. In its default mode a terminal translates line endings, echoes its input and
acts on control characters. Raw mode turns all that off.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from kdel.errors import Terminated


def open_device(name: str, flags: int) -> int:
    """Opens any file as `os.open` does, and returns its descriptor, but does not wait for a serial port's carrier.

    By default, opening a serial port blocks until its carrier detect line is active. A cable with only three wires
    (transmit, receive and ground) has no such line, so a plain `os.open` could block for ever.
    """
    if os.name != "posix" or not stat.S_ISCHR(os.stat(name).st_mode):
        return os.open(name, flags)
    os.set_blocking(descriptor := os.open(name, flags | os.O_NONBLOCK), True)
    return descriptor


def is_own_terminal(descriptor: int) -> bool:
    """Returns whether the terminal `descriptor` is the user's interactive terminal rather than a serial port.

    The difference matters because keys such as Ctrl-C must keep working on the user's terminal. The result is True if
    the terminal is this process's stderr, or was opened as /dev/tty. It is also True for the controlling terminal,
    provided that the session leader's stderr goes there. If /proc does not show where that goes, the controlling
    terminal counts provided that `descriptor` is open for both reading and writing. Outside POSIX it is always True.

    Being the controlling terminal is not enough by itself. A shell that has none, as under cron, makes the first serial
    port that it opens for a redirection its controlling terminal.
    """
    if os.name != "posix":
        return True
    device = os.fstat(descriptor).st_rdev
    if device in (_device_of(2), _device_of("/dev/tty")):
        return True
    try:
        os.tcgetpgrp(descriptor)  # fails unless this is the controlling terminal
    except OSError:
        return False
    if (leader_stderr := _device_of(f"/proc/{os.getsid(0)}/fd/2")) is not None:
        return leader_stderr == device
    import fcntl

    # The session leader's stderr is unknown, so go by the access mode. A login opens its terminal for both reading and
    # writing, whereas a redirection with < or > opens it for only one of them.
    return fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDWR


def _device_of(file: int | str) -> int | None:
    """Returns the device number (`st_rdev`) of `file`, which is a descriptor or a path, or None if `stat` fails.

    The number is normally 0 for a file that is not a device.
    """
    try:
        return os.stat(file).st_rdev
    except OSError:
        return None


@contextmanager
def raw_mode(descriptor: int, name: str, writing: bool) -> Iterator[None]:
    """Puts the terminal `descriptor` into raw mode for the `with` block, and always restores its settings afterwards.

    On the user's interactive terminal only the output becomes raw, so that keys such as Ctrl-C keep working. If
    `writing` is set, pending output is sent before the settings are restored, or is discarded after an interrupt.
    `name` is used in error messages. Outside POSIX it does nothing.
    """
    if os.name != "posix":
        yield
        return
    import termios

    try:
        before = termios.tcgetattr(descriptor)
        try:
            termios.tcsetattr(descriptor, termios.TCSANOW, _raw_settings(before, keep_keys=is_own_terminal(descriptor)))
            with _draining(descriptor, writing):
                yield
        finally:
            with suppress(termios.error):  # a port that has hung up has no settings left
                termios.tcsetattr(descriptor, termios.TCSANOW, before)
    except termios.error as error:
        raise OSError(*error.args, name) from error


@contextmanager
def _draining(descriptor: int, writing: bool) -> Iterator[None]:
    """Waits at the end of the `with` block until all output to the terminal `descriptor` has been transmitted.

    After a signal or SystemExit it discards the pending output instead, because the wait for a stalled port would
    never end. It does neither unless `writing` is set.
    """
    import termios

    if not writing:
        yield
        return
    try:
        try:
            yield
        except Exception:
            with suppress(termios.error):
                termios.tcdrain(descriptor)
            raise
        termios.tcdrain(descriptor)
    except (KeyboardInterrupt, SystemExit, Terminated):
        with suppress(termios.error):
            termios.tcflush(descriptor, termios.TCOFLUSH)
        raise


def _raw_settings(settings: list[Any], keep_keys: bool) -> list[Any]:
    """Returns the termios `settings` changed to raw mode, with 8 bits per character.

    With `keep_keys`, the processing of input is left as it was, so that keys such as Ctrl-C still work. Speed, parity,
    stop bits and hardware flow control always stay as the user set them. `tty.setraw` is not used because it turns
    parity off, and before Python 3.12 it leaves on several flags that alter bytes.
    """
    import termios

    input_flags, output_flags, control_flags, local_flags, in_speed, out_speed, characters = settings
    output_flags &= ~termios.OPOST
    control_flags = (control_flags & ~termios.CSIZE) | termios.CS8
    if not keep_keys:
        control_flags |= termios.CLOCAL | termios.CREAD  # ignores the carrier signal, and turns the receiver on
        input_flags &= termios.IGNBRK | termios.IGNPAR | termios.INPCK
        local_flags &= ~(termios.ECHO | termios.ECHONL | termios.ICANON | termios.IEXTEN | termios.ISIG)
        characters = list(characters)
        characters[termios.VMIN], characters[termios.VTIME] = 1, 0
    return [input_flags, output_flags, control_flags, local_flags, in_speed, out_speed, characters]
