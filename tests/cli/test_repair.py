"""protect, verify and repair on files."""

import os
import random
import subprocess
import sys

import pytest

import kdel
from kdel.io import atomic
from tests.support import SHELL_ENV, needs_kernel, rot, rows, run

pytestmark = needs_kernel
DATA = random.Random(0).randbytes(100_000)


@pytest.fixture
def file(here):
    (here / "tree").mkdir()
    path = here / "tree" / "a"
    path.write_bytes(DATA)
    path.chmod(0o640)
    os.utime(path, ns=(10**18, 10**18))
    [row] = rows("protect -r tree")
    assert (row["output"], row["edits"], row["hole_bytes"]) == ("tree/a.kfix", 17, 4096)
    return path


def states(command, **options):
    return [(row["status"], row["modified"]) for row in rows(command, **options)]


def test_from_rot_to_repair(file):
    assert states("verify tree/a") == states("verify tree/a.kfix") == [("intact", False)]
    assert run("verify -rq tree").stdout == b""
    for kept in ("tree/a.damaged", "tree/a.damaged.2"):
        rot(file, DATA[1:])
        assert states("verify -r tree", status=4) == [("repairable", False)]
        assert [row["status"] for row in rows("protect -r --update tree", status=4)] == ["skipped"]
        assert [(row["status"], row["kept"]) for row in rows("repair -r tree")] == [("repaired", kept)]
        assert (file.read_bytes(), file.stat().st_mode & 0o777, file.stat().st_mtime_ns) == (DATA, 0o640, 10**18)
        assert (file.parent.parent / kept).read_bytes() == DATA[1:]
    assert [row["status"] for row in rows("repair tree/a")] == ["intact"]


def test_an_edit_on_purpose_is_seen_and_never_lost(file):
    file.write_bytes(DATA + b"a new line")
    assert states("verify tree/a", status=4) == [("repairable", True)]
    assert "looks modified" in run("repair tree/a").err
    assert file.with_suffix(".damaged").read_bytes() == DATA + b"a new line"


@pytest.mark.parametrize("step", ["open", "link", "fsync", "replace"])
@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.sweep
def test_a_kill_at_any_step_leaves_the_old_file_or_the_new_one(file, step, when):
    program = f"""
import os, sys, kdel.cli
real = os.{step}
def killing(first, *rest):
    if {step == "open"} and not str(first).endswith(".part"):
        return real(first, *rest)
    if {when == "after"}:
        real(first, *rest)
    os.kill(os.getpid(), 9)
os.{step} = killing
kdel.cli.main(["repair", "tree/a"])"""
    rot(file, DATA[1:])
    assert subprocess.run([sys.executable, "-c", program]).returncode == -9
    if (step, when) == ("replace", "after"):
        assert (file.read_bytes(), file.with_suffix(".damaged").read_bytes()) == (DATA, DATA[1:])
    else:
        assert file.read_bytes() == DATA[1:]


def test_beyond_the_budget_nothing_changes(file):
    rot(file, DATA[:50_000])
    assert "times as large" in run("repair tree/a", status=1).err
    assert states("verify tree/a", status=1) == [("lost", False)]
    assert sorted(os.listdir("tree")) == ["a", "a.kfix"]
    assert file.read_bytes() == DATA[:50_000]
    file.unlink()
    assert "the file is missing" in run("verify -r tree", status=1).err


def test_a_private_file_comes_back_private(here):
    (here / "key").write_text("secret")
    (here / "key").chmod(0o600)
    run("protect key")
    (here / "key").unlink()
    run("repair key -o copy")
    run("repair key")
    assert [((here / name).read_text(), (here / name).stat().st_mode & 0o777) for name in ("key", "copy")] == [
        ("secret", 0o600)
    ] * 2


def test_a_stream_with_a_sidecar_has_two_codes_and_one_status(here):
    path, stream = here / "a.kdel", kdel.encode(DATA)
    path.write_bytes(stream)
    run("protect a.kdel")
    for damaged in (kdel.damage(stream, delete=3, every=30_000, seed=1), stream[:9000] + stream[9500:]):
        rot(path, damaged)
        assert [row["status"] for row in rows("verify a.kdel a.kdel.kfix", status=4)] == ["repairable"]
        run("repair a.kdel")
        assert path.read_bytes() == stream
    rot(path, kdel.encode(DATA[::-1]))
    assert [row["status"] for row in rows("verify a.kdel a.kdel.kfix", status=1)] == ["lost"]
    run("repair a.kdel", status=1)


def test_a_sidecar_does_not_hide_a_stream_that_was_lost_before(here):
    (here / "a.kdel").write_bytes(kdel.encode(DATA)[:50_000])
    run("protect a.kdel")
    assert "cut short" in run("verify -rq .", status=1).err


def test_a_table_of_all_kinds_fits_80_columns(file, here):
    (here / "tree" / "a-long-name-of-a-file.kdel").write_bytes(kdel.damage(kdel.encode(DATA, rate=0.01), delete=9))
    (here / "tree" / "b.kdel").write_bytes(kdel.encode(DATA))
    lines = run("verify -r tree", env=SHELL_ENV).stdout.decode().splitlines()
    assert max(map(len, lines)) <= 80
    assert [line.split()[1] for line in lines[2:]] == ["repairable", "intact", "intact"]


def test_another_output_and_another_sidecar(file, here):
    (here / "old").write_bytes(DATA[:500] + DATA[900:])
    run("repair old --sidecar tree/a.kfix -o new")
    assert (here / "new").read_bytes() == run("repair old --sidecar tree/a.kfix -o -").stdout == DATA
    assert run("repair old --sidecar tree/a.kfix -o /dev/stdout").stdout == DATA
    assert sorted(os.listdir()) == ["new", "old", "tree"]
    assert "not a kdel stream" in run("repair old", status=2).err
    assert "there is no sidecar old.kfix" in run("verify old", status=1).err
    assert "exists" in run("protect tree/a", status=2).err
    assert "input too" in run("repair tree/a -f -o tree/a.kfix", status=2).err


def test_a_damaged_sidecar_is_mended(file):
    sidecar = file.with_suffix(".kfix")
    whole = sidecar.read_bytes()
    rot(sidecar, whole[:1000] + whole[1100:])
    assert states("verify tree/a") == [("intact", False), ("repairable", None)]
    run("repair tree/a")
    assert sidecar.read_bytes() == whole


@pytest.mark.parametrize("flags", ["-k 4 --parity 5 --frame 1K", "--text", "--rate 1%"])
def test_a_stream_is_written_afresh_only_if_its_data_is_whole(here, flags):
    stream, sent = here / "a.kdel", run(f"encode {flags}", stdin=DATA[:20_000]).stdout
    stream.write_bytes(run("channel -k 3 --seed 1", stdin=sent).stdout)
    assert [row["status"] for row in rows("repair a.kdel")] == ["repaired"]
    assert stream.read_bytes() == sent
    stream.write_bytes(sent[: len(sent) // 2])
    run("repair a.kdel", status=1)
    assert stream.read_bytes() == sent[: len(sent) // 2]


def test_the_old_file_is_kept_where_there_are_no_hard_links(here, monkeypatch):
    def refuse(*_):
        raise PermissionError

    (here / "a").write_bytes(DATA)
    (here / "a.damaged").write_bytes(b"older")
    monkeypatch.setattr(os, "link", refuse)
    assert (here / atomic.keep_aside("a", ".damaged")).read_bytes() == DATA
    assert (here / "a.damaged").read_bytes() == b"older"
