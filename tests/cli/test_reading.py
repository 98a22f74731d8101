"""Junk around streams, inputs that stay open, and the advice after a failure."""

import random
import subprocess

import pytest

import kdel
from kdel.stream.decoder import Verifier
from tests import oracle
from tests.support import KDEL, records, rows, run

DATA = random.Random(1).randbytes(30_000)
STREAM = kdel.encode(DATA)
PADDED = b"line noise" + STREAM + b"\x1a" * 100


def test_junk_is_an_error_that_names_the_flag_which_skips_it():
    assert "--skip-junk" in run("decode", stdin=PADDED, status=1).err
    done = run("decode --skip-junk", stdin=PADDED)
    assert done.stdout == DATA
    assert done.err.count("warning") == 2


@pytest.mark.parametrize(("flag", "status"), [("", 1), ("--skip-junk", 0)])
def test_verify_says_that_the_data_is_whole_and_counts_the_junk(flag, status):
    [row] = rows(f"verify {flag}", stdin=PADDED, status=status)
    assert (row["lost_frames"], row["status"] == "lost") == (0, False)
    assert 108 <= row["junk_bytes"] <= 110


@pytest.mark.parametrize("rest", [STREAM[:5000], oracle.to_bits(STREAM).encode()], ids=["cut", "text"])
def test_skipping_junk_skips_no_lost_data(rest):
    run("decode --skip-junk", stdin=STREAM + rest, status=1)


def test_once_ends_while_the_pipe_is_still_open():
    with subprocess.Popen([*KDEL, "decode", "--once"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as decoder:
        decoder.stdin.write(STREAM)
        decoder.stdin.flush()
        assert decoder.wait(60) == 0
        assert decoder.stdout.read() == DATA


def without(bits, places, width=1):
    return oracle.to_bytes(oracle.delete(bits, places, width))


BITS = oracle.to_bits(STREAM)


@pytest.mark.parametrize(
    ("damaged", "advice"),
    [
        (without(BITS, range(9000, 14_000, 1000), 8), "whole bytes: encode --unit byte"),
        (without(BITS, range(70_000, 107_000, 1000)), "37 bits short: encode -k 37"),
        (STREAM[:9000] + STREAM[9500:], "a hole of 500 bytes: encode --parity 2"),
        (STREAM[:9000] + bytes(500) + STREAM[9500:], "looks like flips"),
        (without(oracle.to_bits(kdel.encode(DATA, unit="byte")), [90_000, 91_000]), "takes encode --unit bit"),
        (bytes(byte ^ 255 for byte in STREAM), "polarity"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_failure_says_what_would_have_covered_it(damaged, advice):
    assert advice in run("decode", stdin=damaged, status=1).err


def test_verify_gives_no_advice_that_it_cannot_take():
    assert "kdel decode --bits" in run("verify", stdin="0110100110010110\n" * 50, status=1).err


def test_a_pause_near_the_end_of_a_frame_is_no_damage_to_verify():
    stream = kdel.encode(bytes(40_000))
    end = sum(map(len, records(bytes(40_000))[:3])) // 8
    for at in range(end - 4, end + 2):
        verifier = Verifier()
        assert verifier.examine(verifier.pump([stream[:at], b"", stream[at:]], lambda seconds: False)).edits == 0
