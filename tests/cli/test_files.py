"""What an output file inherits, descriptors as outputs, and tar."""

import os
import random

import pytest
from click.testing import CliRunner

import kdel
from kdel.cli import main
from kdel.io import atomic
from kdel.io.access import Metadata
from tests.support import rows, run, shell

THEN = 1_234_567_890_123_456_789
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root gives files away")


@pytest.fixture(autouse=True)
def private(here):
    (here / "in").write_bytes(b"data")
    (here / "in").chmod(0o600)
    os.utime("in", ns=(THEN, THEN))


def mode_and_time(path):
    return os.stat(path).st_mode & 0o7777, os.stat(path).st_mtime_ns


@pytest.mark.parametrize(("mode", "kept"), [(0o600, 0o600), (0o444, 0o444), (0o4777, 0o777)])
def test_mode_and_time_follow_the_input(mode, kept):
    os.chmod("in", mode)
    assert shell("umask 022; kdel encode in -o sent && kdel channel -k 1 sent -o got && kdel decode got -o out")[0] == 0
    assert {mode_and_time(name) for name in ("sent", "got", "out")} == {(kept, THEN)}


def test_the_output_of_a_pipe_is_an_ordinary_new_file():
    assert shell("umask 027; cat in | kdel encode -o out") == (0, "")
    assert mode_and_time("out")[0] == 0o640


def test_a_temporary_file_is_private_until_it_is_whole():
    with atomic.atomic_write("out", False, Metadata.of("in").access) as descriptor:
        assert os.fstat(descriptor).st_mode & 0o077 == 0


def test_force_keeps_the_mode_whatever_the_umask(here):
    (here / "out").touch()
    os.chmod("out", 0o664)
    assert shell("umask 077; kdel encode in -fo out") == (0, "")
    assert mode_and_time("out") == (0o664, THEN)


@as_root
def test_the_owner_is_that_of_the_replaced_file_or_else_of_the_input():
    os.chown("in", 1001, 1002)
    run("encode in -o out")
    assert os.stat("out")[4:6] == (1001, 1002)
    os.chown("out", 1003, 1004)
    run("encode in -fo out")
    assert os.stat("out")[4:6] == (1003, 1004)


@as_root
def test_a_group_that_cannot_be_kept_passes_on_no_rights(here, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    os.chown("in", -1, 1002)
    os.chmod("in", 0o664)
    (here / "out").touch()
    monkeypatch.setattr(os, "chown", refuse)
    Metadata.of("in").access.give_to("out")
    assert mode_and_time("out")[0] == 0o644


def test_the_data_is_synced_before_it_replaces_a_file(here, monkeypatch):
    seen = []
    monkeypatch.setattr(os, "fsync", lambda file: seen.append((os.fstat(file).st_size, (here / "out").read_bytes())))
    (here / "out").write_bytes(b"old")
    assert CliRunner().invoke(main, ["encode", "in", "-fo", "out"]).exit_code == 0
    assert seen == [(len(kdel.encode(b"data")), b"old")]


@pytest.mark.parametrize("flags", ["-o /dev/fd/3 3>>log", "-fo /proc/self/fd/7 7>>log", "-fo /dev/stderr 2>>log"])
def test_a_descriptor_is_written_to(here, flags):
    (here / "log").write_bytes(b"before")
    assert shell(f"kdel encode in {flags}") == (0, "")
    assert (here / "log").read_bytes() == b"before" + kdel.encode(b"data")


def test_a_log_can_go_to_stderr(here):
    assert shell("echo before > log; kdel channel --at 3 in -o out --log /dev/stderr 2>>log") == (0, "")
    assert (here / "log").read_text().startswith('before\n{"word": 1, "op": "delete"')


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("encode in >&-", "stdout is closed"),
        ("verify in >&-", "stdout is closed"),
        ("encode in -o /dev/fd/3", "/dev/fd/3 is closed"),
        ("encode in -o /dev/fd/9", "/dev/fd/9 is closed"),
        ("encode in -o /dev/fd/3 3>>in", "the output is an input too"),
    ],
)
def test_a_descriptor_that_cannot_be_used(here, command, reason):
    status, said = shell(f"kdel {command}")
    assert (status, said.count("\n")) == (2, 1)
    assert reason in said
    assert (here / "in").read_bytes() == b"data"


def test_a_closed_stdout_does_not_matter_to_an_output_file(here):
    assert shell("kdel encode in -o out >&-") == (0, "")
    assert kdel.decode((here / "out").read_bytes()) == b"data"


def test_verify_has_a_row_for_every_argument(here):
    (here / "good").write_bytes(kdel.encode(b"data"))
    table = rows("verify missing good . in", status=2)
    assert [row["status"] for row in table] == ["failed", "intact", "failed", "lost"]
    assert [row["error"] is None for row in table] == [False, True, False, False]
    assert len({tuple(row) for row in table}) == 1
    assert [row["file"] for row in rows("verify -q missing", status=2)] == ["missing"]


@pytest.mark.parametrize("program", ["kdel encode", "kdel encode -k 4 --unit byte --parity 5"])
def test_tar_creates_lists_and_extracts(here, program):
    data = random.Random(0).randbytes(100_000)
    (here / "big").write_bytes(data)
    assert shell(f"tar -I '{program}' -cf all in big") == (0, "")
    assert rows("verify all")[0]["status"] == "intact"
    run("channel -k 3 --per-frame --seed 1 all -o hit")
    assert shell(f"tar -I '{program}' -tf hit") == (0, "in\nbig\n")
    assert shell(f"mkdir back; tar -I '{program}' -xf hit -C back") == (0, "")
    assert (here / "back" / "big").read_bytes() == data
