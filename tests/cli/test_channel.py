import gzip
import json

import pytest

from tests import oracle
from tests.support import run

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    ("flags", "given", "expected"),
    [
        ("--at 0", b"\x80\x01", b"\x00\x02"),
        ("--at 0,-1 --unit byte", b"abcd", b"bc"),
        ("--at 1 --burst 2 --unit byte", b"abcd", b"ad"),
        ("--at 0,-1", b"0111\r\n# note\n1110\n", b"11\n11\n"),
        ("--at 0 --raw --unit byte", b"0111\n", b"111\n"),
        ("--at 1", b"acgt\n", b"AGT\n"),
        ("--at 1", b">x\nAC\nGT\n", b">x\nAGT\n"),
        ("--at 1", b"@x\nACGT\n+\n1234\n", b"@x\nAGT\n+\n134\n"),
        ("--flip-rate 1", b"0011\n", b"1100\n"),
        ("--rate 1", b"abc", b""),
        ("--rate 0.5", b"", b""),
        ("-k 1 --every 2 --unit byte", b"xxyyzz", b"xyz"),
    ],
)
def test_exact_damage(flags, given, expected):
    assert run(f"channel {flags}", stdin=given).stdout == expected


@pytest.mark.parametrize(
    "given", [bytes(range(256)) * 1200, b"0110" * 50 + b"\n" + b"1" * 90 + b"\n"], ids=["raw", "words"]
)
def test_a_seed_and_a_log_both_repeat_a_run(here, given):
    flags = "channel -k 3 --insert 2 --flip 2 --rate 1e-4"
    first = run(f"{flags} --log edits", stdin=given).stdout
    seed = json.loads((here / "edits").read_text().splitlines()[0])["seed"]
    assert run(f"{flags} --seed {seed}", stdin=given).stdout == first != given
    assert run("channel --replay edits", stdin=given).stdout == first
    assert run(flags, stdin=given).stdout != first


def test_a_burst_across_two_reads():
    given = oracle.to_bytes("01" * 2_000_000)[:-1] + b"\xff"
    assert (
        run("channel --unit byte --at 200000 --burst 200000", stdin=given).stdout == given[:200_000] + given[400_000:]
    )


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("junk", "line 1 is not an edit"),
        ('{"op": "delete", "position": 99}', "outside the input"),
        ('{"op": "insert", "position": 1, "value": 2}', "more than one bit"),
        ('{"op": "delete", "position": 1, "word": 2}', "word 2"),
    ],
)
def test_a_log_that_does_not_fit(here, line, reason):
    (here / "edits").write_text(line)
    assert reason in run("channel --replay edits", stdin=b"abc", status=2).err


@pytest.mark.parametrize("given", [b"not a stream", b"0101\n"])
def test_per_frame_needs_a_stream(given):
    assert "needs a kdel stream" in run("channel -k 1 --per-frame", stdin=given, status=1).err


def test_rna_stays_fasta():
    assert run("channel --at 0,1", stdin=">a\nACGUACGR\n").stdout == b">a\nGTACGN\n"


def test_fasta_that_cannot_be_read_is_refused_with_a_way_out():
    cut = gzip.compress(b">a\nACGT\n" * 100)[:-9]
    refused = run("channel -k 1 --unit byte", stdin=cut, status=2)
    assert "cut short" in refused.err and "--raw" in refused.err and not refused.stdout
    assert len(run("channel -k 1 --unit byte --raw", stdin=cut).stdout) == len(cut) - 1


def test_bits_never_falls_back_to_bytes():
    assert run("channel --bits -k 1", stdin="# no words\n").stdout == b""
