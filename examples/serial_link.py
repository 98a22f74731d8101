"""Send a file over a pseudo-terminal whose far end drops bursts of bytes, as an overrun UART does.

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
SPACING = 3000
"""Bytes from burst to burst. A frame of 2K meets at most one, so k = 8 is enough."""


def received(port: int) -> Iterator[int]:
    with suppress(OSError):  # on Linux, reading fails once the other end has been closed
        while chunk := os.read(port, 4096):
            yield from chunk


def main(source: str, copy: str) -> int:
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
