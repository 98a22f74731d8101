"""Names, times and kinds of files that any disk has, and the Python calls."""

import csv
import os
import random
from glob import glob
from pathlib import Path

import pytest

import kdel
from tests.support import needs_kernel, rot, run

pytestmark = [needs_kernel, pytest.mark.usefixtures("here")]
DATA = random.Random(0).randbytes(50_000)


def damaged(name, data=DATA):
    path = Path(name)
    path.write_bytes(data)
    kdel.protect_path(path)
    rot(path, data[1:])
    return path


@pytest.mark.parametrize("flag", ["--update", "-f"])
def test_a_shell_star_brings_no_sidecar_or_kept_version_into_the_work(call_here, flag):
    damaged("a")
    damaged("b.kdel", kdel.encode(DATA))
    for _ in range(2):
        assert call_here("repair", *sorted(glob("*")))[0] == 0
        code, rows, _ = call_here("protect", flag, *sorted(glob("*")))
        assert (code, [row["file"] for row in rows]) == (0, ["a", "b.kdel"])
    assert sorted(os.listdir()) == ["a", "a.damaged", "a.kfix", "b.kdel", "b.kdel.damaged", "b.kdel.kfix"]


def test_the_sidecar_of_a_sidecar_undoes_no_edit(call_here):
    Path("a").write_bytes(b"old")
    for name in ("a", "a.kfix"):
        kdel.protect_path(name)
    Path("a").write_bytes(b"new")
    kdel.protect_path("a", update=True, keep_edits=True)
    for names in (["-r", "."], sorted(glob("*"))) * 2:
        assert call_here("repair", *names)[0] == 0
    assert Path("a").read_bytes() == b"new"


def test_a_time_in_the_year_2300():
    path, time = Path("a"), 10_413_792_000 * 10**9
    path.write_bytes(DATA)
    os.utime(path, ns=(time, time))
    if path.stat().st_mtime_ns != time:
        pytest.skip("the file system has no such time")
    assert kdel.protect_path(path)[0]["status"] == "ok"
    rot(path, DATA[1:])
    assert kdel.repair_path(path, keep_edits=True)[0]["status"] == "repaired"
    assert path.stat().st_mtime_ns == time
    path.write_bytes(DATA[1:])
    assert kdel.repair_path(path, keep_edits=True)[0]["status"] == "modified"


@pytest.mark.parametrize("name", ["n" * 249, "n" * 250, "\N{SNOWMAN}" * 83], ids=["249", "250", "wide"])
def test_the_longest_name_that_can_be_protected_can_be_repaired(name):
    path, kept = damaged(name), set()
    for _ in range(2):
        [row] = kdel.repair_path(path)
        assert (path.read_bytes(), Path(row["kept"]).read_bytes()) == (DATA, DATA[1:])
        kept.add(row["kept"])
        rot(path, DATA[1:])
    assert len(kept) == 2


def test_other_hard_links_are_named(call_here):
    os.link(damaged("a"), "b")
    assert "a: it had 1 other hard link" in call_here("repair", "-q", "a")[2]
    rot(Path("a"), DATA[1:])
    assert call_here("repair", "-q", "a")[2] == ""


def test_a_sparse_file_keeps_its_holes():
    path = Path("image")
    with path.open("wb") as file:
        file.seek(2_000_000)
        file.write(DATA)
        file.truncate(4_096_000)
    whole, blocks = path.read_bytes(), path.stat().st_blocks
    kdel.protect_path(path)
    with path.open("r+b") as file:
        file.seek(2_000_100)
        file.write(b"damage")
    with pytest.warns(match="looks modified"):
        kdel.repair_path(path)
    assert (path.read_bytes(), path.stat().st_blocks) == (whole, blocks)


@pytest.mark.skipif(not os.path.exists("/proc/self/fd"), reason="needs Linux")
@pytest.mark.parametrize("has_sidecar", [False, True])
def test_no_file_is_open_while_it_is_replaced(monkeypatch, has_sidecar):
    def replace(temporary, name, real=os.replace):
        held.extend({*map(os.path.realpath, glob("/proc/self/fd/*"))} & {os.path.abspath(name)})
        real(temporary, name)

    held, stream = [], kdel.encode(DATA)
    if has_sidecar:
        damaged("a", DATA)
    else:
        Path("a").write_bytes(kdel.damage(stream, at=[999]))
    monkeypatch.setattr(os, "replace", replace)
    assert (kdel.repair_path("a")[0]["status"], held) == ("repaired", [])


def test_no_name_is_a_formula_in_csv():
    damaged("=1+1")
    [_, row] = csv.reader(run("repair =1+1 --format csv").stdout.decode().splitlines())
    assert row == ["./=1+1", "repaired", "./=1+1.damaged", "", ""]


def test_verify_takes_another_sidecar(call_here):
    damaged("a")
    os.rename("a.kfix", "elsewhere")
    code, [row], _ = call_here("verify", "a", "--sidecar", "elsewhere")
    assert (code, row["status"]) == (4, "repairable")
    assert call_here("verify", "a", "a", "--sidecar", "elsewhere")[0] == 2


def test_verify_warns_of_files_with_no_sidecar_where_others_have_one(call_here):
    Path("s.kdel").write_bytes(kdel.encode(b"s"))
    Path("new").write_bytes(b"new")
    assert call_here("verify", "-r", ".")[2] == ""
    kdel.repair_path(damaged("a"))
    code, _, said = call_here("verify", "-r", ".")
    assert (code, said) == (0, "kdel: warning: .: 1 file with no sidecar, and so not checked: ./new\n")


def test_the_python_calls_return_the_rows_of_the_commands(call_here):
    Path("a").write_bytes(DATA)
    assert kdel.protect_path(Path("a"), 5) == call_here("protect", "-f", "-k", "5", "a")[1]
    rot(Path("a"), DATA[1:])
    assert kdel.verify_path(b"a") == call_here("verify", "a")[1]
    assert kdel.repair_path("a", output="b") == call_here("repair", "a", "-fo", "b")[1]
    assert kdel.verify_path("-") == [{**call_here("verify", "./-")[1][0], "status": "failed"}]
    with pytest.raises(kdel.InputError, match="goes with one file"):
        kdel.repair_path(".", recursive=True, output="b")
    with pytest.raises(kdel.InputError, match="give one of them"):
        kdel.protect_path("a", 5, parity=5)


def test_a_sidecar_with_wrong_syndromes_repairs_nothing():
    """Its own checksums hold, as they would after a collision of fingerprints. Only the file's SHA-256 can tell."""
    path = damaged("a")
    content = bytearray(kdel.decode(Path("a.kfix").read_bytes()))
    content[1000:5000] = bytes(byte ^ 1 for byte in content[1000:5000])
    Path("a.kfix").write_bytes(kdel.encode(content))
    with pytest.raises(kdel.DecodeError, match="SHA-256"):
        kdel.repair(DATA[1:], kdel.encode(content))
    assert [call(path)[0]["status"] for call in (kdel.verify_path, kdel.repair_path)] == ["lost", "lost"]
    assert run("repair a -o -", status=1).stdout == b""
    assert (path.read_bytes(), sorted(os.listdir())) == (DATA[1:], ["a", "a.kfix"])
