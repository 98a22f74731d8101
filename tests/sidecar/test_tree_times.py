"""Trees in which the times mislead: they are shared, fixed or lost. No damage may pass for an edit in silence."""

import os
import random
import shutil
from pathlib import Path

import pytest

import kdel
from kdel.sidecar import updating
from tests.support import needs_kernel, rot, rows, run

pytestmark = [needs_kernel, pytest.mark.usefixtures("here")]
DATA = random.Random(0).randbytes(8192)
OTHERS = {name: name.encode() * 50 for name in "xyz"}


def write(files, second=None):
    """With a `second` they share that time, and otherwise each has its own."""
    for number, (name, data) in enumerate(files.items()):
        (path := Path("tree", name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        os.utime(path, (0, second or 1000 + number))


def protected(files, second=None):
    write(files, second)
    kdel.protect_path("tree", parity=100)


def is_held_back():
    return any(row["error"] for row in kdel.protect_path("tree", update=True, keep_edits=True, forget_missing=True))


@pytest.mark.parametrize("second", [None, 5])
def test_a_zeroed_file_beside_one_of_zeros_is_damaged(second):
    protected({"blank": bytes(len(DATA)), "save": DATA}, second)
    rot(Path("tree/save"), bytes(len(DATA)))
    assert is_held_back()
    kdel.repair_path("tree")
    assert Path("tree/save").read_bytes() == DATA


def test_a_renamed_file_that_lost_a_byte_is_not_forgotten():
    protected({"a": DATA, "b": DATA[::-1] * 2}, second=5.25)
    rot(Path("tree/a").rename("tree/c"), DATA[1:])
    assert is_held_back()


def test_a_new_version_of_a_package_is_not_overwritten():
    protected({"lib-1/LICENSE": b"MIT", "lib-1/version": b"1.0"}, second=5)
    shutil.rmtree("tree/lib-1")
    write({"lib-2/LICENSE": b"MIT", "lib-2/version": b"2.0"}, second=5)
    run("repair --forget-missing tree")
    run("protect --update --forget-missing tree")
    assert Path("tree/lib-2/version").read_bytes() == b"2.0"


def test_damage_in_a_copy_without_times_is_no_edit():
    protected({"a": DATA, **OTHERS})
    write({"a": DATA[1:], **OTHERS}, second=5)
    run("verify tree", status=4)
    run("protect --update tree", status=4)
    assert b"--undo-edits" in run("repair tree", status=4).stderr
    run("repair --undo-edits tree")
    run("protect --update tree")
    assert Path("tree/a").read_bytes() == DATA


def test_keep_edits_brings_back_no_file():
    protected({"db": DATA, "db-journal": b"old"})
    Path("tree/db-journal").unlink()
    assert b"--forget-missing" in run("repair -r --keep-edits .", status=4).stderr
    run("repair --keep-edits --forget-missing tree")
    assert os.listdir("tree") == ["db"]


def test_an_empty_folder_is_refused_even_if_a_file_had_been_left_out(monkeypatch):
    write({"a": DATA, "log": b"busy"})
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="left out this time"):
        patch.setattr(updating, "is_as_scanned", lambda file, item: item.path != "log")
        kdel.protect_path("tree")
    shutil.rmtree("tree")
    os.mkdir("tree")
    assert is_held_back()


def test_an_update_tells_of_a_damaged_sidecar():
    protected({"a": DATA})
    Path("tree.kfix").write_bytes(kdel.damage(Path("tree.kfix").read_bytes(), delete=1, seed=1))
    assert b"it was damaged" in run("protect -q --update tree").stderr


def test_only_what_repair_could_have_left_counts_as_a_damaged_version():
    protected({"cars.damaged.2024": DATA, "car.damaged": DATA, "a": DATA})
    assert [row["file"] for row in rows("verify tree")] == ["tree/a", "tree/car.damaged", "tree/cars.damaged.2024"]
    write({"a.damaged.2": DATA, "b": DATA})
    assert "damaged version: tree/a.damaged.2" in run("protect -q --update tree").err


def test_the_margin_counts_junk_between_leaves():
    rng = random.Random(1)
    logs, photo = {f"log{i}": rng.randbytes(8000) for i in range(9)}, rng.randbytes(100_001)
    write({**logs, "photo": photo})
    kdel.protect_path("tree", k=10)
    write({name: b"more" + log for name, log in logs.items()}, second=5)
    margin = kdel.verify_path("tree")[0]["margin"]
    assert 0 < margin < 10
    rot(Path("tree/photo"), kdel.damage(photo, unit="byte", flip=margin, seed=1))
    kdel.repair_path("tree")
    assert Path("tree/photo").read_bytes() == photo


def test_the_message_names_the_file_where_it_is_now():
    write({"old/a": DATA, "old/b": b"b", "large": random.Random(2).randbytes(99_000)}, second=5.25)
    kdel.protect_path("tree", k=1)
    Path("tree/large").unlink()
    rot(Path("tree/old").rename("tree/new") / "a", DATA[1:])
    assert b"moved to tree/new/a," in run("repair --forget-missing tree", status=1).stderr


def test_a_backup_copy_is_no_damaged_file():
    protected({"a": DATA, "b": DATA[:3:-1]}, second=5)
    shutil.copy2("tree/a", "tree/a.bak")
    Path("tree/b").write_bytes(b"edit")
    assert not is_held_back()


def test_to_keep_the_changes_of_a_folder_without_times_keeps_its_budget():
    write({"a": DATA * 20, **OTHERS})
    [before] = kdel.protect_path("tree", k=77)
    write({"a": DATA[::-1] * 20, **OTHERS}, second=5)
    assert rows("protect --update -f tree")[0]["edits"] == before["edits"] == 77
