"""What a job that nobody watches must not do: undo an edit, protect damage, or show a secret."""

import os
import random
import struct
import subprocess
import time
from pathlib import Path

import pytest

import kdel
from kdel.sidecar import repairing, restoring, scanning, updating
from kdel.sidecar.encoder import budget_of, choose_shape
from tests.sidecar.histories import commands_in
from tests.support import needs_kernel, protected_by, rot, run

pytestmark = [needs_kernel, pytest.mark.usefixtures("here")]
DATA, THEN = random.Random(0).randbytes(100_000), 10**18
FILE, SIDECAR = Path("tree/a"), Path("tree/a.kfix")


@pytest.fixture(autouse=True)
def tree(here):
    os.mkdir("tree")
    FILE.write_bytes(DATA)
    FILE.chmod(0o644)
    os.utime(FILE, ns=(THEN, THEN))
    kdel.protect_path(FILE)


def statuses(rows):
    return [row["status"] for row in rows]


def mode(path):
    return os.stat(path).st_mode & 0o777


def append():
    with FILE.open("ab") as file:
        file.write(b"more")


def stepping_in(monkeypatch, module, name, step):
    """Does the step just before a function of the module is called."""
    real = getattr(module, name)

    def call(*arguments, **more):
        step()
        return real(*arguments, **more)

    monkeypatch.setattr(module, name, call)


@pytest.mark.parametrize("now", [DATA[1:], b"x" + DATA[1:]], ids=["shorter", "same size"])
@pytest.mark.parametrize("is_sidecar_copied", [False, True])
def test_update_protects_no_damage_and_says_so(call_here, now, is_sidecar_copied):
    before = protected_by(SIDECAR)
    if is_sidecar_copied:
        SIDECAR.write_bytes(SIDECAR.read_bytes())
    rot(FILE, now)
    code, _, said = call_here("protect", "-rq", "--update", "tree")
    assert (code, "tree/a: the file differs from its protected version" in said) == (4, True)
    assert protected_by(SIDECAR) == before
    assert call_here(*commands_in(said)[1])[0] == 0
    assert statuses(kdel.verify_path(FILE)) == ["intact"]


@pytest.mark.parametrize("later", [1, 1_500_000_000, -(10**15)])
def test_any_other_time_is_an_edit(later):
    FILE.write_bytes(b"x" + DATA[1:])
    os.utime(FILE, ns=(THEN, THEN + later))
    assert statuses(kdel.repair_path(FILE, keep_edits=True)) == ["modified"]
    assert statuses(kdel.protect_path(FILE, update=True, keep_edits=True)) == ["ok"]
    assert (statuses(kdel.repair_path(FILE)), FILE.read_bytes()) == (["intact"], b"x" + DATA[1:])


def test_an_edit_is_undone_on_request_and_never_in_silence(call_here):
    append()
    code, [row], said = call_here("repair", "-q", "--undo-edits", FILE)
    assert (code, row["status"], "looks modified" in said, FILE.read_bytes()) == (0, "repaired", True, DATA)


def test_a_sidecar_that_holds_no_time_undoes_nothing_unasked_and_gets_one_at_the_first_chance():
    SIDECAR.write_bytes(kdel.protect(DATA))
    rot(FILE, DATA[1:])
    assert statuses(kdel.repair_path(FILE, keep_edits=True)) == ["modified"]
    assert "holds no modification time" in kdel.protect_path(FILE, update=True, keep_edits=True)[0]["error"]
    with pytest.warns(match="looks modified"):
        assert statuses(kdel.repair_path(FILE) + kdel.protect_path(FILE, update=True)) == ["repaired", "ok"]
    rot(FILE, DATA[1:])
    assert statuses(kdel.repair_path(FILE, keep_edits=True)) == ["repaired"]


def test_where_times_cannot_be_set_damage_is_still_told_from_edits(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    for _ in range(2):
        rot(FILE, DATA[1:])
        with monkeypatch.context() as patch:
            patch.setattr(os, "utime", refuse)
            assert statuses(kdel.repair_path(FILE, keep_edits=True)) == ["repaired"]
            assert statuses(kdel.protect_path(FILE, update=True)) == ["ok"]
        assert FILE.read_bytes() == DATA


@pytest.mark.parametrize("change", [append, lambda: os.utime(FILE), lambda: rot(FILE, DATA[1:]), FILE.unlink])
def test_a_file_that_changes_while_it_is_protected_keeps_its_sidecar(monkeypatch, change):
    before = SIDECAR.read_bytes()
    stepping_in(monkeypatch, updating, "compute_code", change)
    [row] = kdel.protect_path(FILE, force=True, k=3)
    assert (row["status"], "changed while it was read" in row["error"], SIDECAR.read_bytes()) == (
        "failed",
        True,
        before,
    )


def test_a_file_is_not_read_within_the_tick_of_its_last_write(monkeypatch):
    """A write in that tick would leave its time as it is, and pass for damage."""
    slept = []
    monkeypatch.setattr(time, "time_ns", lambda: THEN + 500_000_000)
    monkeypatch.setattr(time, "sleep", slept.append)
    kdel.protect_path(FILE, force=True)
    assert slept == [pytest.approx(1.52)]


@pytest.mark.parametrize(("keep_edits", "expected"), [(True, "modified"), (False, "failed")])
@pytest.mark.parametrize("when", ["atomic_write", "fsync"])
def test_a_file_that_changes_while_it_is_repaired_is_left_alone(monkeypatch, keep_edits, expected, when):
    rot(FILE, DATA[1:])
    stepping_in(monkeypatch, os if when == "fsync" else restoring, when, append)
    assert statuses(kdel.repair_path(FILE, keep_edits=keep_edits)) == [expected]
    assert (FILE.read_bytes(), sorted(os.listdir("tree"))) == (DATA[1:] + b"more", ["a", "a.kfix"])


def test_a_file_that_is_rewritten_while_it_is_checked_is_not_called_lost(monkeypatch):
    stepping_in(monkeypatch, scanning, "read_at", lambda: FILE.write_bytes(b"anew"))
    assert statuses(kdel.repair_path(FILE, keep_edits=True)) == ["modified"]


@pytest.mark.skipif(not os.path.exists("/proc/self/fd"), reason="needs Linux")
def test_a_file_that_is_open_for_writing_is_left_alone():
    rot(FILE, DATA[1:])
    with FILE.open("ab") as log, subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=log):
        assert "open for writing" in kdel.repair_path(FILE, keep_edits=True)[0]["error"]
    with FILE.open("rb"):
        assert statuses(kdel.repair_path(FILE)) == ["repaired"]


@pytest.mark.parametrize("is_name_reused", [False, True])
def test_a_renamed_file_with_damage_keeps_its_old_sidecar(call_here, is_name_reused):
    before = SIDECAR.read_bytes()
    rot(FILE, DATA[1:])
    FILE.rename("tree/b")
    if is_name_reused:
        FILE.write_bytes(b"the next log")
    for _ in range(2):
        assert (call_here("protect", "-r", "--update", "tree")[0], SIDECAR.read_bytes()) == (1, before)
    assert call_here("repair", "tree/b", "--sidecar", SIDECAR)[0] == 0
    assert Path("tree/b").read_bytes() == DATA


def test_an_unattended_repair_brings_back_no_file_that_is_gone(call_here):
    """The journal of a database would roll it back."""
    Path("tree/journal").write_bytes(b"small")
    kdel.protect_path("tree/journal")
    os.remove("tree/journal")
    code, [_, row], said = call_here("repair", "-r", "--keep-edits", "tree")
    assert (code, row["status"], os.path.exists("tree/journal")) == (4, "repairable", False)
    assert "run: kdel repair tree/journal" in said
    assert (statuses(kdel.repair_path("tree/journal")), Path("tree/journal").read_bytes()) == (["repaired"], b"small")


def test_a_sidecar_is_closed_even_if_its_file_cannot_be_read(monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    FILE.chmod(0)
    monkeypatch.setattr(scanning.Scan, "open", refuse)
    kdel.protect_path(FILE, update=True)
    assert mode(SIDECAR) == 0o400


@pytest.mark.parametrize("linked", [FILE, SIDECAR])
def test_a_search_writes_through_no_link(call_here, linked):
    linked.rename("outside")
    linked.symlink_to("../outside")
    Path("tree/b.kdel").write_bytes(kdel.encode(b"b"))
    append()
    before = Path("outside").read_bytes()
    assert call_here("verify", "-r", "tree")[0] == 4
    for command in (["repair"], ["protect", "--update", "--keep-edits"], ["repair", "--undo-edits"]):
        assert "link" in call_here(*command, "-r", "tree")[2] or FILE.read_bytes() == DATA
    assert Path("outside").read_bytes() == before


@pytest.mark.parametrize("command", ["protect --update", "protect -f", "protect -f -o tree/a.kfix", "repair"])
def test_a_sidecar_is_never_written_more_open_than_its_file(call_here, command):
    FILE.chmod(0o600)
    if command == "repair":
        rot(SIDECAR, SIDECAR.read_bytes()[1:])
    assert call_here(*command.split(), FILE)[0] == 0
    assert mode(SIDECAR) == 0o600


def test_a_sidecar_that_was_closed_on_purpose_stays_so():
    SIDECAR.chmod(0o600)
    append()
    assert (statuses(kdel.protect_path(FILE, update=True, accept=FILE)), mode(SIDECAR)) == (["ok"], 0o600)


def set_acl(path, kind, group, user, mask, others):
    """With the rights of the owning group, of the user 1234, of the mask and of others."""
    entries = [(1, 6, -1), (2, user, 1234), (4, group, -1), (16, mask, -1), (32, others, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, f"system.posix_acl_{kind}", acl)
    except (OSError, AttributeError):
        pytest.skip("the file system has no ACLs")
    return acl


@pytest.mark.parametrize(("rights", "expected"), [((0, 6, 6, 0), 0o600), ((4, 0, 4, 4), 0o600), ((4, 6, 6, 0), 0o640)])
def test_an_acl_opens_no_output_and_outlives_a_repair(rights, expected):
    acl = set_acl(FILE, "access", *rights)
    set_acl("tree", "default", 6, 6, 6, 6)
    kdel.protect_path(FILE, update=True)
    kdel.protect_path(FILE, output="tree/new")
    run("encode tree/a -o tree/stream")
    for name in (SIDECAR, "tree/new", "tree/stream"):
        assert (mode(name), "system.posix_acl_access" in os.listxattr(name)) == (expected, False)
    rot(FILE, DATA[1:])
    assert statuses(kdel.repair_path(FILE)) == ["repaired"]
    assert os.getxattr(FILE, "system.posix_acl_access") == acl


def test_a_repair_keeps_the_tags_of_a_file():
    try:
        os.setxattr(FILE, "user.tags", b"holiday")
    except (OSError, AttributeError):
        pytest.skip("the file system has no extended attributes")
    rot(FILE, DATA[1:])
    assert statuses(kdel.repair_path(FILE)) == ["repaired"]
    assert os.getxattr(FILE, "user.tags") == b"holiday"


@pytest.mark.parametrize("budget", [{"parity": 20}, {"parity": 37.5}, {"k": 40}])
def test_update_keeps_the_budget_unless_it_is_given_one(budget):
    kdel.protect_path(FILE, force=True, **budget)
    FILE.write_bytes(DATA * 3)
    [kept] = kdel.protect_path(FILE, update=True, keep_edits=True)
    [fresh] = kdel.protect_path(FILE, output="fresh", **budget)
    assert kept["output_bytes"] == pytest.approx(fresh["output_bytes"], rel=0.03)
    append()
    assert kdel.protect_path(FILE, update=True, keep_edits=True, k=2)[0]["edits"] == 2


@pytest.mark.parametrize("size", [0, 100, 5000, 10**5, 10**6, 12_345_678, 10**10])
def test_the_budget_that_is_read_off_a_sidecar_gives_that_sidecar(size):
    for budget in [(None, percent) for percent in (0.01, 0.3, 1, 3, 5, 7.5, 33, 100)] + [(1, None), (1000, None)]:
        shape = choose_shape(size, *budget)
        assert choose_shape(size, *budget_of(shape)) == shape
        assert size < 10**6 or budget[1] not in (1, 5) or budget_of(shape) == budget


def test_a_copy_of_an_intact_file_is_checked_as_it_is_written(monkeypatch):
    stepping_in(monkeypatch, repairing, "open_output", lambda: rot(FILE, b"x" + DATA[1:]))
    assert (statuses(kdel.repair_path(FILE, output="copy")), os.path.exists("copy")) == (["lost"], False)
