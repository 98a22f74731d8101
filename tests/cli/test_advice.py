"""The flags that a failed `decode` advises are followed, and must then work."""

import random
import re
import subprocess

import pytest

import kdel
from tests import oracle
from tests.support import KDEL, needs_kernel, rows, run

DATA = random.Random(0).randbytes(100_000)


def advice_for(damaged):
    return run("decode", stdin=damaged, status=1).err


@needs_kernel
@pytest.mark.parametrize(("rate", "unit"), [(1e-3, 1), (2.5e-4, 1), (2e-3, 8)])
def test_random_loss_is_not_called_a_hole(rate, unit):
    def link(stream):
        return oracle.noisy(stream, rate, 0, 0, 1, unit)

    advice = advice_for(link(kdel.encode(DATA)))
    flags = re.search(r"try (encode --rate [\d.]+%)", advice)[1] + " --unit byte" * (unit == 8)
    assert ("a hole" in advice, unit == 1 or "--unit byte" in advice) == (False, True)
    assert kdel.decode(link(run(flags, stdin=DATA).stdout)) == DATA


@pytest.mark.parametrize("size", [100_000, 900_000])
def test_the_parity_for_a_long_hole_suits_short_and_long_files(size):
    def link(stream):
        return stream[:20_000] + stream[70_000:]

    data = random.Random(size).randbytes(size)
    pattern = r"--parity (\d+) would have covered that in a file of ([\d,]+) bytes or more, and --parity (\d+)"
    usual, least_size, safe = re.search(pattern, advice_for(link(kdel.encode(data)))).groups()
    parity = usual if size >= int(least_size.replace(",", "")) else safe
    assert kdel.decode(link(kdel.encode(data, parity=int(parity)))) == data


@needs_kernel
def test_verify_gives_the_rates_of_the_lost_packets_on_a_link_that_is_too_noisy():
    received = oracle.noisy(kdel.encode(DATA[:20_000], rate=0.001, unit="byte"), 0.025, 0, 0, 1, 8)
    assert 0.01 < rows("verify -", stdin=received, status=1)[0]["delete_rate"] < 0.05


def live(*lines):
    encoder = kdel.Encoder(live=True)
    return b"".join(encoder.feed(line) + encoder.flush() for line in lines) + encoder.finish()


def test_a_second_live_stream_that_has_lost_its_only_header_is_a_loss():
    first, headless = live(b"one\n"), live(*[b"lost\n"] * 5)[130:]
    done = run("decode --live", stdin=first + headless, status=1)
    assert (done.stdout, "no header" in done.err) == (b"one\n", True)
    assert run("decode --live", stdin=headless + first).stdout == b"one\n"


@pytest.mark.parametrize("command", ["decode", "encode"])
def test_a_live_output_can_be_followed_and_outlasts_a_signal(here, command):
    encoder = kdel.Encoder(live=True)
    with subprocess.Popen([*KDEL, command, "--live", "-o", "log"], stdin=subprocess.PIPE) as process:
        process.stdin.write(encoder.feed(b"21.5 C\n") + encoder.flush() if command == "decode" else b"21.5 C\n")
        process.stdin.flush()
        subprocess.run(["timeout", "30", "sh", "-c", "until [ -s log ]; do sleep 0.02; done"], check=True)
        process.terminate()
        process.wait()
    kept = (here / "log").read_bytes()
    assert (kept if command == "decode" else run("decode --live", stdin=kept, status=1).stdout) == b"21.5 C\n"
