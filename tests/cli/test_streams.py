"""encode, decode and verify on files."""

import csv
import io
import random

import pytest

import kdel
from tests.support import rows, run, shell

DATA = random.Random(0).randbytes(30_000)
STREAM = kdel.encode(DATA)
HOLED = STREAM[:10_000] + STREAM[10_100:]

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    ("encode", "channel"),
    [
        ("", "-k 8"),
        ("", "-k 8 --per-frame"),
        ("", "--at 0,1,-1"),
        ("", "-k 4 --every 80000 --burst 1"),
        ("", "-k 2 --insert 2 --flip 1 --per-frame"),
        ("--text", "-k 8"),
        ("--text --unit byte", "-k 8 --per-frame"),
        ("--unit byte -k 16 --frame 1K", "-k 2 --burst 8 --per-frame"),
        ("--parity 5% -j 2", "--unit byte -k 1 --burst 5000"),
    ],
)
@pytest.mark.sweep
def test_the_pipeline(here, encode, channel):
    (here / "in").write_bytes(DATA)
    script = f"cat in | kdel encode {encode} | tee sent | kdel channel --seed 1 {channel} | tee got | kdel decode -qj2"
    assert shell(f"set -o pipefail; {script} > out") == (0, "")
    assert (here / "out").read_bytes() == DATA
    assert (here / "sent").read_bytes() != (here / "got").read_bytes()


def test_the_command_writes_what_the_library_does():
    assert run("encode", stdin=DATA).stdout == STREAM


def test_a_lost_frame_ends_the_output_and_leaves_no_file(here):
    done = run("decode", stdin=HOLED, status=1)
    assert done.stdout == DATA[:8192]
    assert "frame 1 is damaged beyond repair (k = 8); bytes 8192 to 16383 are lost; --salvage" in done.err
    assert "it looks like a hole" in done.err
    run("decode -o out", stdin=HOLED, status=1)
    assert not list(here.iterdir())


def test_salvage_keeps_the_rest_at_its_offsets(here):
    assert "bytes 8192 to 16383" in run("decode --salvage -o out", stdin=HOLED, status=1).err
    assert (here / "out").read_bytes() == DATA[:8192] + bytes(8192) + DATA[16384:]


def test_salvage_reads_past_junk_before_a_stream(here):
    assert "--salvage" in run("decode", stdin=b"login:\n" + STREAM, status=1).err
    done = run("decode --salvage", stdin=b"login:\n" + STREAM, status=1)
    assert done.stdout == DATA
    assert "the 7 bytes at offset 0" in done.err
    run("decode --salvage -o out", stdin=b"login:\n", status=1)
    assert not list(here.iterdir())


def test_a_repair_from_parity_is_mentioned():
    stream = kdel.encode(DATA, parity=5)
    done = run("decode", stdin=stream[:10_000] + stream[10_100:])
    assert done.stdout == DATA
    assert "1 frame rebuilt from parity" in done.err


def test_the_papers_scheme_warns_of_its_cost_in_one_line():
    done = run("encode --scheme sima-bruck", stdin=b"hi")
    assert done.err.count("\n") == 1
    assert "times a large file" in done.err
    assert run("decode", stdin=done.stdout).stdout == b"hi"


def test_verify(here):
    (here / "intact").write_bytes(STREAM)
    (here / "hit").write_bytes(run("channel -k 3 --per-frame --seed 1", stdin=STREAM).stdout)
    (here / "lost").write_bytes(HOLED)
    keys = ("file", "status", "frames", "repaired_frames", "lost_frames", "edits", "worst_frame_edits", "k", "margin")
    intact, hit, lost = ([row[key] for key in keys] for row in rows("verify intact hit lost", status=1))
    assert intact == ["intact", "intact", 4, 0, 0, 0, 0, 8, 8]
    # The last three zeros of the closing header cannot be told from the padding of the last byte.
    assert hit == ["hit", "repairable", 4, 4, 0, 18, 3, 8, 5]
    assert lost == ["lost", "lost", 4, 0, 1, 0, 0, 8, None]
    assert run("verify -q intact").stdout == b""
    assert [row["file"] for row in rows("verify -q intact hit")] == ["hit"]


def test_one_bad_file_does_not_stop_a_batch(here):
    for name in "ab":
        (here / name).write_bytes(name.encode() * 100)
    table = rows("encode a missing b --output-dir out", status=2)
    assert [(row["file"], row["status"]) for row in table] == [("a", "ok"), ("missing", "failed"), ("b", "ok")]
    (here / "out" / "c.kdel").write_bytes(HOLED)
    run("decode out/c.kdel out/a.kdel out/b.kdel --output-dir back", status=1)
    assert {path.name: path.read_bytes() for path in (here / "back").iterdir()} == {"a": b"a" * 100, "b": b"b" * 100}


def test_two_inputs_of_one_name_do_not_overwrite_each_other(here):
    (here / "sub").mkdir()
    (here / "a").write_bytes(b"first")
    (here / "sub" / "a").write_bytes(b"second")
    assert "already the output" in run("encode a sub/a --output-dir out -f", status=2).err
    assert kdel.decode((here / "out" / "a.kdel").read_bytes()) == b"first"


@pytest.mark.parametrize("name", ["[bold]x[red]", "=1+1", "two\nlines", "\x1b[31m", "caf\udce9", 'a b,"c'])
def test_odd_file_names(here, name):
    (here / name).write_bytes(kdel.encode(b"x"))
    table = run("verify", name).stdout.decode()
    assert len(table.splitlines()) == 3
    assert "\x1b" not in table
    assert name in table or not name.isprintable()
    text = run("verify", "--format", "csv", name).stdout.decode(errors="surrogateescape")
    assert next(csv.DictReader(io.StringIO(text)))["file"] == ("./" + name if name[0] == "=" else name)
