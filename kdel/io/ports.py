"""Opens and configures serial ports so that they carry binary data unchanged.

To the system a serial port is a terminal. In its default mode a terminal translates line endings, echoes its input and
acts on control characters. Raw mode turns all that off.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


def open_device(name: str, flags: int) -> int:
    """Opens any file as `os.open` does, and returns its descriptor, but does not wait for a serial port's carrier.

    A three-wire cable never raises the carrier signal, so a plain `os.open` could block for ever.
    """
    if os.name != "posix" or not stat.S_ISCHR(os.stat(name).st_mode):
        return os.open(name, flags)
    os.set_blocking(descriptor := os.open(name, flags | os.O_NONBLOCK), True)
    return descriptor


def is_own_terminal(descriptor: int) -> bool:
    """Returns whether the terminal `descriptor` is the user's interactive terminal rather than a serial port.

    On the user's terminal, keys such as Ctrl-C must keep working. Being the controlling terminal is not proof enough: a
    shell without one, as under cron, acquires the first port that it opens for a redirection. The test is therefore
    whether the stderr of this process or of the session leader goes to the terminal.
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

    # The session leader cannot be inspected. A login opens its terminal read-write, which a redirection does not.
    return fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDWR


def _device_of(file: int | str) -> int | None:
    """Returns the device number of a descriptor or path, or None if `stat` fails."""
    try:
        return os.stat(file).st_rdev
    except OSError:
        return None


@contextmanager
def raw_mode(descriptor: int, name: str, writing: bool) -> Iterator[None]:
    """Puts a terminal into raw mode for the `with` block, and restores its settings however the block ends.

    If `writing` is set, pending output is sent before the settings are restored. `name` is used in error messages.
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
    """Waits at the end of the `with` block until all output has been transmitted, if `writing` is set.

    After a signal such as Ctrl-C it discards the pending output instead, because a stalled port would never finish.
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
    except (KeyboardInterrupt, SystemExit):
        with suppress(termios.error):
            termios.tcflush(descriptor, termios.TCOFLUSH)
        raise


def _raw_settings(settings: list[Any], keep_keys: bool) -> list[Any]:
    """Returns the termios `settings` changed to raw mode. With `keep_keys`, input is still processed as before.

    Speed, parity, stop bits and hardware flow control stay as the user set them. `tty.setraw` is not used because it
    turns parity off, and before Python 3.12 it leaves on several flags that alter bytes.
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
