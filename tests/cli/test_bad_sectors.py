"""Read errors, from a file object that fails as a disk does."""

import errno
import io
import json
import os
import random

import pytest
from click.testing import CliRunner

import kdel
from kdel.cli import main
from kdel.io import inputs
from kdel.io.chunks import CHUNK
from kdel.io.inputs import SECTOR, read_around
from kdel.sidecar import scanning
from tests.support import run

DATA = random.Random(0).randbytes(CHUNK + 40_000)


class Failing(io.FileIO):
    """Fails any read that touches a bad sector. With `stops_short` it first gives what lies before, as Linux does."""

    def __init__(self, name, bad, stops_short=False, number=errno.EIO):
        super().__init__(name)
        self.bad, self.stops_short, self.number = sorted(bad), stops_short, number

    def read(self, size):
        position = self.tell()
        for start in (SECTOR * sector for sector in self.bad):
            if position < start + SECTOR and start < position + size:
                if self.stops_short and position < start:
                    return super().read(start - position)
                raise OSError(self.number, os.strerror(self.number))
        return super().read(size)


@pytest.mark.parametrize("stops_short", [False, True])
@pytest.mark.parametrize("start", [0, 5000])
def test_every_readable_byte_keeps_its_offset(here, stops_short, start):
    (here / "file").write_bytes(DATA)
    edge, last, unreadable = CHUNK // SECTOR, len(DATA) // SECTOR, []
    with Failing("file", [2, edge - 1, edge, last], stops_short) as file:
        file.seek(start)
        got = b"".join(read_around(file, unreadable))
    assert unreadable == [range(8192, 12288), range(CHUNK - SECTOR, CHUNK + SECTOR), range(last * SECTOR, len(DATA))]
    expected = bytearray(DATA)
    for span in unreadable:
        expected[span.start : span.stop] = bytes(len(span))
    assert got == expected[start:]


def test_other_errors_are_no_bad_sectors(here):
    (here / "file").write_bytes(DATA)
    with Failing("file", [1], number=errno.ESTALE) as file, pytest.raises(OSError, match="Stale"):
        list(read_around(file, []))


@pytest.fixture
def call(here, monkeypatch):
    """Runs a command on a file named disk, and gives its exit code and its one line on stderr."""
    monkeypatch.setattr("kdel.cli.silence", lambda descriptor: None)

    def call(command, content, bad):
        (here / "disk").write_bytes(content)
        monkeypatch.setattr(inputs, "open", lambda name, *_, **__: Failing(name, bad, True), raising=False)
        result = CliRunner().invoke(main, [*command.split(), "disk", "-o", "out"])
        [line] = result.stderr.splitlines()
        return result.exit_code, line

    return call


@pytest.mark.parametrize("place", ["first", "middle", "last"])
def test_parity_repairs_a_bad_sector_and_names_it(here, call, place):
    stream = kdel.encode(DATA, parity=10)
    sector = {"first": 0, "middle": 30, "last": (len(stream) - 1) // SECTOR}[place]
    status, line = call("decode", stream, [sector])
    assert (status, (here / "out").read_bytes()) == (0, DATA)
    assert line.startswith("kdel: warning: disk: read error in ")
    assert f" bytes at offset {sector * SECTOR};" in line


def test_combining_names_a_bad_sector_that_another_copy_made_up_for(here, monkeypatch):
    for name in ("disk", "copy"):
        (here / name).write_bytes(kdel.encode(DATA))
    monkeypatch.setattr(inputs, "open", lambda name, *_, **__: Failing(name, [30] * (name == "disk")), raising=False)
    result = CliRunner().invoke(main, ["decode", "--combine", "disk", "copy", "-o", "out"])
    assert (result.exit_code, (here / "out").read_bytes()) == (0, DATA)
    assert result.stderr == "kdel: warning: disk: read error in 4,096 bytes at offset 122880\n"


def test_a_text_stream_is_repaired_too(here, call):
    assert call("decode", run("encode --text --parity 10", stdin=DATA[:30_000]).stdout, [20])[0] == 0
    assert (here / "out").read_bytes() == DATA[:30_000]


@pytest.mark.parametrize(("parity", "expected"), [(10, (0, "repairable")), (0, (1, "lost"))])
def test_verify_counts_what_it_could_not_read(here, call, parity, expected):
    status, line = call("verify --format json", kdel.encode(DATA, parity=parity), [30])
    row = json.loads((here / "out").read_text())
    assert (status, row["status"], row["unreadable_bytes"]) == (*expected, SECTOR)
    assert "disk: read error in 4,096 bytes at offset 122880" in line


@pytest.mark.parametrize("bad", [[30], range(100)], ids=["one", "all"])
def test_a_bad_sector_beyond_repair_is_lost_data(here, call, bad):
    status, line = call("decode", kdel.encode(DATA), bad)
    assert status == 1
    assert line.startswith("kdel: error: disk: read error in ")
    assert f"at offset {bad[0] * SECTOR};" in line
    assert not (here / "out").exists()


@pytest.mark.parametrize("command", ["decode", "decode --skip-junk", "verify --skip-junk"])
@pytest.mark.parametrize("sector", [0, 1, 2])
def test_a_whole_stream_in_a_bad_sector_does_not_vanish_in_silence(call, command, sector):
    assert call(command, kdel.encode(b"small").ljust(SECTOR, b"\0") * 3, [sector])[0] == 1


@pytest.mark.parametrize("command", ["encode", "channel --rate 0.001"])
def test_a_command_that_cannot_repair_stops(here, call, command):
    assert call(command, DATA, [30]) == (3, "kdel: error: disk: reading from offset 122880: Input/output error")
    assert not (here / "out").exists()


@pytest.mark.skipif(not os.path.exists("/proc/self/mem"), reason="needs a file whose first read fails")
def test_an_input_with_no_end_to_seek_to_stops():
    said = run("decode /proc/self/mem", status=3).err
    assert said == "kdel: error: /proc/self/mem: reading from offset 0: Input/output error\n"


def test_a_bad_sector_is_damage_even_if_its_filler_happens_to_be_right(here, monkeypatch):
    (here / "disk").write_bytes(bytes(20_000))
    kdel.protect_path("disk")
    monkeypatch.setattr(scanning, "open", lambda name, *_, **__: Failing(name, [2]), raising=False)
    assert [(row["status"], row["unreadable_bytes"]) for row in kdel.verify_path("disk")] == [("repairable", SECTOR)]


@pytest.mark.parametrize("stops_short", [False, True])
def test_a_bad_sector_in_a_folder_is_repaired_and_is_no_edit(here, monkeypatch, stops_short):
    os.mkdir("tree")
    (here / "tree/disk").write_bytes(DATA)
    kdel.protect_path("tree", parity=5)
    os.utime("tree/disk", (0, 0))
    with monkeypatch.context() as patch:
        patch.setattr(scanning, "open", lambda name, *_, **__: Failing(name, [9], stops_short), raising=False)
        assert "the disk cannot read" in kdel.protect_path("tree", update=True, keep_edits=True)[0]["error"]
        with pytest.warns(match="looks modified"):
            assert kdel.repair_path("tree/disk")[0]["status"] == "repaired"
    assert (here / "tree/disk").read_bytes() == DATA
