"""A user's likely mistakes lose no protection, and the advice after them works."""

import os
import random
import re
from pathlib import Path

import pytest

from tests.support import rot, run

FILES = {f"tree/{name}": random.Random(name).randbytes(20_000) for name in "abcdefghij"}
WORKING = "--keep-edits --forget-missing"


@pytest.fixture(autouse=True)
def tree(here):
    """The files' times are whole seconds, as after unpacking an archive."""
    Path("tree").mkdir()
    for name, data in FILES.items():
        Path(name).write_bytes(data)
        os.utime(name, (10**9, 10**9))
    run("protect --parity 15 tree")


def damage(name):
    rot(Path(name), b"XXXX" + FILES[name][4:])


def test_damage_that_was_reported_is_no_edit_once_the_file_gets_a_new_time():
    damage("tree/a")
    run(f"protect --update {WORKING} tree", status=4)
    Path("tree/a").touch()
    run(f"protect --update {WORKING} tree", status=4)
    run("repair tree/a")
    assert Path("tree/a").read_bytes() == FILES["tree/a"]


def test_a_file_that_is_damaged_and_then_renamed_is_not_forgotten():
    damage("tree/a")
    os.rename("tree/a", "tree/renamed")
    assert "looks moved and damaged" in run(f"protect --update {WORKING} tree", status=4).err


def test_protecting_a_folder_again_advises_an_update_and_force_keeps_the_way_back():
    assert "--update brings it up to date" in run("protect tree", status=2).err
    run("protect -f --parity 15 tree")
    assert not Path("tree.kfix.old").exists()
    damage("tree/a")
    run("protect -f tree")
    run("repair tree/a --sidecar tree.kfix.old")
    assert Path("tree/a").read_bytes() == FILES["tree/a"]


@pytest.mark.parametrize("lost", ["ab", "abcdefg"])
def test_the_advice_to_give_up_lost_files_works(lost):
    for name in lost:
        Path("tree", name).unlink()
    [command] = set(re.findall(r"run: kdel (.*)", run("verify tree", status=1).err))
    run(command)
    run("verify tree")


def test_nothing_advises_to_update_the_previous_sidecar():
    for name in "abc":
        Path("tree", name).unlink()
    run("protect --update --forget-missing tree")
    assert "--update" not in run("repair tree/a --sidecar tree.kfix.old", status=1).err
