"""Sends a file over a pseudo-terminal whose receiver drops bursts of bytes, as an overrun UART does.

Usage: python serial_link.py FILE COPY
"""

import os
import pty
import random
import subprocess
import sys
import tty
from collections.abc import Iterator
from contextlib import suppress

LONGEST_BURST = 8
"""The most bytes that one burst drops. It is also the code's k, the number of deletions that a frame survives."""
SPACING = 3000
"""The distance between bursts, in bytes. A frame of 2 KiB is hit by at most one burst, so k = 8 is enough."""


def received(port: int) -> Iterator[int]:
    """Yields each byte that arrives on the descriptor `port`, until the sender closes its end."""
    with suppress(OSError):  # on Linux, reading fails once the other end has been closed
        while chunk := os.read(port, 4096):
            yield from chunk


def main(source: str, copy: str) -> int:
    """Sends the file `source` over the lossy link, decodes it into the file `copy`, and returns the exit code."""
    far_end, near_end = pty.openpty()
    tty.setraw(near_end)
    # The port is a terminal, and kdel writes binary data to a terminal only if -o names it.
    encode = ["kdel", "encode", "--unit", "byte", "-k", str(LONGEST_BURST), "--frame", "2K", source]
    sender = subprocess.Popen([*encode, "-o", os.ttyname(near_end)], pass_fds=[near_end])
    os.close(near_end)

    arrived, dropped, burst = bytearray(), 0, 0
    for position, byte in enumerate(received(far_end)):
        if position % SPACING == 0:
            burst = random.randint(1, LONGEST_BURST)
        if position % SPACING < burst:
            dropped += 1
        else:
            arrived.append(byte)
    print(f"the link dropped {dropped} of {dropped + len(arrived)} bytes")
    return sender.wait() or subprocess.run(["kdel", "decode", "-v", "-o", copy], input=arrived).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) == 3 else __doc__)
