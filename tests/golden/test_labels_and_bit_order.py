"""Labelled codewords, and streams in the bit order lsb, as release 2.0.0 wrote them. These files never change."""

import hashlib
from pathlib import Path

import pytest

import kdel
from tests import second_formats
from tests.support import needs_kernel, run

HERE = Path(__file__).parent
DATA = hashlib.shake_128(b"golden").digest(3000)
MESSAGES = ["10110011", "000011110000", "1011001011110000"]


@pytest.mark.parametrize("name", ["words.txt", "words.damaged.txt", "words.fasta", "words.damaged.fasta"])
def test_labelled_codewords_need_no_flags(name):
    lines = run("decode", HERE / "labels-1" / name).stdout.decode().split()
    assert lines == MESSAGES * (1 if name.endswith("fasta") else 6)


@needs_kernel
@pytest.mark.parametrize("name", ["format-1", "format-2", "live"])
def test_streams_with_the_lowest_bit_first(name):
    whole, damaged = ((HERE / "lsb-1" / f"{name}{kind}.kdel").read_bytes() for kind in ("", ".damaged"))
    assert (kdel.decode(whole), kdel.decode(damaged)) == (DATA, DATA)
    assert kdel.verify(damaged)["edits"] > 0


def test_the_bit_order_only_reverses_each_byte():
    def in_the_usual_order(name):
        return bytes(int(f"{byte:08b}"[::-1], 2) for byte in (HERE / "lsb-1" / name).read_bytes())

    assert in_the_usual_order("format-1.kdel") == kdel.encode(DATA, frame=1000, parity=1)
    assert second_formats.read_stream(in_the_usual_order("format-2.kdel")) == DATA
