"""Serial ports. In its default mode a terminal rewrites line ends, echoes, and obeys control characters."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


def open_device(name: str, flags: int) -> int:
    """Opens any file, but does not wait for a port's carrier signal, which a cable of three wires never gives."""
    if os.name != "posix" or not stat.S_ISCHR(os.stat(name).st_mode):
        return os.open(name, flags)
    os.set_blocking(descriptor := os.open(name, flags | os.O_NONBLOCK), True)
    return descriptor


def is_own_terminal(descriptor: int) -> bool:
    """Whether a person sits at this terminal, whose keys must keep working. Any other terminal is a port.

    To be the controlling terminal is not enough. A shell that has none, as under cron, acquires the first port that it
    opens for a redirection. What marks a person's terminal is that the session's messages go there.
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
    try:
        return os.stat(file).st_rdev
    except OSError:
        return None


@contextmanager
def raw_mode(descriptor: int, name: str, writing: bool) -> Iterator[None]:
    """Makes a terminal pass every byte unchanged, and puts its settings back however the block ends."""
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
    """Waits until all is sent. After a signal it drops the rest instead, because a stalled port never drains."""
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
    """Speed, parity, stop bits and hardware flow control describe the line, and stay as the user set them.

    `tty.setraw` would turn parity off, and before Python 3.12 it leaves on several flags that change bytes.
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
