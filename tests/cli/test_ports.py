"""Pseudo-terminals stand in for serial ports. Each starts in its default mode, which mangles binary data."""

import fcntl
import os
import random
import select
import signal
import subprocess
import termios
import time
from contextlib import suppress

import pytest

import kdel
from kdel.io.inputs import open_input
from kdel.io.outputs import open_output
from tests.support import KDEL

DATA = bytes(range(256)) + random.Random(0).randbytes(50_000)


class Port:
    """kdel opens `name`, and the test is at the other end of the `wire`."""

    def __init__(self):
        self.wire, self.device = os.openpty()
        self.name, self.default = os.ttyname(self.device), termios.tcgetattr(self.device)

    def is_default(self):
        return termios.tcgetattr(self.device) == self.default

    def wait_until_raw(self):
        wait_until(lambda: not self.is_default())

    def receive(self, process):
        """What arrives until the process has ended."""
        while True:
            has_ended = process.poll() is not None
            if select.select([self.wire], [], [], 0.1)[0]:
                yield os.read(self.wire, 4096)
            elif has_ended:
                return


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def ports(here):
    (here / "data").write_bytes(DATA)
    pair = Port(), Port()
    yield pair
    for descriptor in (each for port in pair for each in (port.wire, port.device)):
        with suppress(OSError):
            os.close(descriptor)


@pytest.fixture
def start():
    started = []

    def start(command, terminal=None, **options):
        def prepare():
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            if terminal:
                fcntl.ioctl(terminal, termios.TIOCSCTTY, 0)

        options.update(stderr=subprocess.PIPE, start_new_session=True, preexec_fn=prepare)
        started.append(subprocess.Popen([*KDEL, *command.split()], **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.parametrize("redirected", [False, True])
def test_a_file_crosses_two_ports_which_are_then_as_before(here, ports, start, redirected):
    near, far = ports
    decoder = start(
        f"decode --once {'-' if redirected else far.name} -o copy", stdin=far.device if redirected else None
    )
    far.wait_until_raw()
    encoder = start(f"encode data -o {near.name}")
    sent = b""
    for piece in near.receive(encoder):
        sent += piece[: os.write(far.wire, piece)]
    assert (encoder.wait(60), decoder.wait(60)) == (0, 0)
    assert sent == kdel.encode(DATA)
    assert (here / "copy").read_bytes() == DATA
    assert near.is_default()
    assert far.is_default()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("command", ["decode", "encode /dev/zero -o"])
def test_a_signal_restores_a_port_that_is_silent_or_stalled(ports, start, command, number):
    port = ports[0]
    process = start(f"{command} {port.name}")
    port.wait_until_raw()
    process.send_signal(number)
    assert process.wait(60) == 128 + number
    assert port.is_default()


def test_an_error_restores_the_port(ports, start):
    port = ports[0]
    process = start(f"decode data -o {port.name}")
    assert process.wait(60) == 1
    assert port.is_default()


@pytest.mark.parametrize(("length", "status"), [(None, 0), (9000, 1)])
def test_a_hang_up_is_the_end_of_the_input(here, ports, start, length, status):
    """Once the device is closed, the wire gives what is left and then EIO."""
    port = ports[0]
    settings = termios.tcgetattr(port.device)
    settings[1] &= ~termios.OPOST
    termios.tcsetattr(port.device, termios.TCSANOW, settings)
    process = start("decode -o copy", stdin=port.wire)
    os.write(port.device, kdel.encode(DATA)[:length])
    os.close(port.device)
    assert process.wait(60) == status
    assert (here / "copy").read_bytes() == DATA if status == 0 else b"cut short" in process.stderr.read()


def test_a_port_that_hangs_up_while_it_is_written_to_is_an_error(ports, start):
    port = ports[0]
    process = start(f"encode /dev/zero -o {port.name}")
    port.wait_until_raw()
    os.close(port.wire)
    assert process.wait(60) == 3
    assert process.stderr.read().decode() == f"kdel: error: {port.name}: Input/output error\n"


def test_the_users_own_terminal_keeps_its_keys_and_its_line_ends(ports, start):
    port = ports[0]
    process = start("encode --bits -k 1 /dev/tty -o /dev/tty", terminal=port.device)
    os.write(port.wire, b"101\r\x04")
    assert process.wait(60) == 0
    assert b"".join(port.receive(process)).count(b"\r\n") == 2  # the echo, and the codeword


def test_a_stream_crosses_the_users_own_terminal_unchanged(ports, start):
    port = ports[0]
    process = start("encode data -o /dev/tty", terminal=port.device)
    assert b"".join(port.receive(process)) == kdel.encode(DATA)
    assert port.is_default()


@pytest.mark.parametrize("script", ['"$@" < {port}', 'exec 3<> {port}; "$@" <&3; true', 'exec "$@" < {port}'])
def test_a_port_that_a_new_session_has_made_its_terminal_is_still_a_port(here, ports, script):
    port, stream = ports[0], kdel.encode(DATA)
    command = ["sh", "-c", script.format(port=port.name), "sh", *KDEL, "decode", "--once", "-o", "copy"]
    with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as process:
        try:
            port.wait_until_raw()
            while stream:
                stream = stream[os.write(port.wire, stream) :]
            assert process.wait(60) == 0
        finally:
            process.kill()
    assert (here / "copy").read_bytes() == DATA


def test_a_persons_terminal_keeps_its_keys_when_kdels_messages_go_elsewhere(here, ports):
    port = ports[0]
    command = ["sh", "-c", f'exec 2<> {port.name}; ("$@" <&2 > out 2> log); true', "sh", *KDEL, "encode"]
    with subprocess.Popen(command, start_new_session=True) as process:
        try:
            os.write(port.wire, b"typed\r\x04\x04")
            assert process.wait(60) == 0
        finally:
            process.kill()
    assert kdel.decode((here / "out").read_bytes()) == b"typed\n"


@pytest.mark.parametrize("opener", [open_input, lambda name: open_output(name, False)], ids=["input", "output"])
def test_a_port_ignores_the_carrier_and_is_opened_without_waiting_for_it(opener, monkeypatch):
    """A pseudo-terminal has no carrier, so the test looks at the flags that would make a real port wait."""
    wire, device = os.openpty()
    flags, real, name = [], os.open, os.ttyname(device)
    monkeypatch.setattr(os, "open", lambda *given, **more: flags.append(given[1]) or real(*given, **more))
    with opener(name):
        line = termios.tcgetattr(device)[2]
    assert (bool(flags[0] & os.O_NONBLOCK), bool(line & termios.CLOCAL), bool(line & termios.CREAD)) == (True,) * 3
    os.close(wire)
    os.close(device)
