"""Links, journals, several sidecars for one file, and changes that come in several nights."""

import os
import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import kdel
from kdel.sidecar.comparison import Comparison
from tests.sidecar.histories import WORKING, commands_in, run_here
from tests.sidecar.test_defaults import DATA, plant
from tests.support import ROOT, needs_kernel, rot, run, shell

pytestmark = [needs_kernel, pytest.mark.usefixtures("here")]
MANY = {f"tree/{number}": DATA[number : number + 50] for number in range(30)}


def code_of(command):
    return run_here(command.split())[0]


def follow(command, which):
    """Runs one of the two commands that a failing command advises, and returns the failing command's new exit code."""
    assert run_here(commands_in(run(command, status=4).err)[which])[0] == 0
    return code_of(command)


@pytest.mark.parametrize("flag", ["", "-r"])
@pytest.mark.parametrize("renames", [False, True])
@pytest.mark.sweep
def test_a_mass_change_stays_held_when_ransom_notes_outnumber_it(flag, renames):
    plant(MANY | {"tree/desktop.ini": b"survives"}, bool(flag))
    for name in MANY:
        Path(name).rename(name + ".locked" * renames).write_bytes(b"encrypted " + name.encode())
        Path(name + ".README").write_text("pay")
    for _ in range(3):
        assert code_of(f"protect --update {' '.join(WORKING)} {flag} tree") == 4
    assert code_of(f"verify {' '.join(WORKING)} tree/1") == 4
    assert code_of(f"repair --undo-edits {flag} tree") == 0
    assert all(Path(name).read_bytes() == data for name, data in MANY.items())
    assert code_of(f"protect --update {flag} tree") == 0
    Path("tree/1").write_text("an edit")
    assert code_of(f"protect --update --keep-edits {flag} tree") == 0


@pytest.mark.parametrize("flag", ["", "-r"])
@pytest.mark.parametrize("name", ["tree/a", "tree/d"])
@pytest.mark.parametrize("first", ["verify --keep-edits", "protect --update"])
def test_damage_in_a_copy_that_lost_its_times_is_no_edit(flag, name, first):
    plant({f"tree/{letter}": DATA[:50] + letter.encode() for letter in "abcd"}, bool(flag))
    good = Path(name).read_bytes()
    Path(name).write_bytes(b"X" + good[1:])
    for letter in "abcd":
        os.utime(f"tree/{letter}", ns=(0, 12345))
    if not flag:
        os.rename("tree/b", "tree/moved")
    assert code_of(f"{first} {flag} tree") == 4
    for command in ("protect --update", "protect --update", "verify"):
        assert code_of(f"{command} --keep-edits {flag} tree") == 4
    assert (code_of(f"repair {name}"), Path(name).read_bytes()) == (0, good)


@pytest.mark.parametrize("flag", ["", "-r"])
def test_an_edit_beside_a_few_touched_files_is_an_edit(flag):
    plant(MANY, bool(flag))
    Path("tree/0").write_text("an edit")
    for number in range(1, 26):
        os.utime(f"tree/{number}", ns=(0, 12345))
    assert code_of(f"protect --update --keep-edits {flag} tree") == 0


def test_an_update_does_not_start_afresh_on_a_folder_that_left_its_sidecar_behind():
    plant({"tree/a": DATA})
    os.rename("tree", "renamed")
    rot(Path("renamed/a"), DATA[1:])
    assert "put its sidecar at renamed.kfix" in run("protect --update renamed", status=2).err
    os.rename("tree.kfix", "renamed.kfix")
    assert code_of("protect --update renamed") == 4


@pytest.mark.parametrize("which", [0, 1])
def test_the_advice_works_if_a_folder_has_become_a_link(which):
    plant({"tree/sub/a": DATA[:50], "tree/b": DATA[:60]})
    os.rename("tree/sub", "elsewhere")
    os.symlink("../elsewhere", "tree/sub")
    assert follow("verify tree", which) == 0
    assert os.listdir("elsewhere") == ["a"]


def test_a_named_file_that_looks_like_a_damaged_version_is_not_skipped_in_silence():
    for name in ("car", "car.damaged"):
        Path(name).write_text(name)
    assert "not protected, because repair gives such a name" in run("protect car car.damaged").err


def test_the_advice_for_many_lost_files_looks_at_each_a_few_times(monkeypatch):
    os.mkdir("tree")
    for number in range(60):
        Path(f"tree/{number}").write_bytes(random.Random(number).randbytes(3000))
    kdel.protect_path("tree")
    for number in range(60):
        Path(f"tree/{number}").write_text("rewritten")
    calls, name_of = [], Comparison.name_of
    monkeypatch.setattr(Comparison, "name_of", lambda self, match: calls.append(match) or name_of(self, match))
    assert code_of("verify tree") == 1
    assert 60 <= len(calls) <= 10 * 60


def test_a_link_to_a_protected_folder_leads_to_its_sidecar():
    plant({"tree/a": DATA})
    code, mail = shell(f"ln -s tree link; : > tree/a; sh {ROOT}/examples/nightly.sh link")
    assert (code, "has been emptied" in mail, os.path.exists("link.kfix")) == (4, True, False)


@pytest.mark.parametrize("accepts", [False, True])
def test_repair_brings_back_no_journal_that_would_undo_a_commit(accepts):
    os.mkdir("tree")
    with closing(sqlite3.connect("tree/db", isolation_level=None)) as database:
        database.executescript("pragma journal_mode=wal; create table x(a); insert into x values(1)")
        run("protect --parity 100 tree")
        database.executescript("insert into x values(2); insert into x values(3)")
    if accepts:
        run("protect --update --accept tree/db")
    assert "repair tree/db-wal" not in run("repair tree", status=4).err
    with closing(sqlite3.connect("tree/db")) as database:
        assert database.execute("select count(*) from x").fetchone() == (3,)


def test_a_journal_comes_back_beside_the_database_that_it_belongs_to():
    plant({"tree/db": DATA, "tree/db-wal": DATA[::-1]})
    os.remove("tree/db-wal")
    assert (code_of("repair tree"), Path("tree/db-wal").read_bytes()) == (0, DATA[::-1])


@pytest.mark.parametrize("target", [".", ".."])
def test_accepting_a_link_accepts_nothing_that_it_leads_to(target):
    plant({"tree/a": DATA})
    shell(f"ln -s {target} tree/current; : > tree/a")
    assert (code_of("protect --update --accept tree/current"), code_of("verify tree/a")) == (0, 4)


def test_repair_does_not_write_through_a_link_to_another_file():
    shell("echo one > file; touch -d 2020-01-01 file; echo thesis > other; kdel protect file; ln -sf other file")
    assert "it was a link" in run("repair file").err
    assert (Path("file").read_text(), Path("other").read_text()) == ("one\n", "thesis\n")


def test_an_update_of_a_new_file_goes_to_its_folders_sidecar():
    plant({"tree/a": DATA})
    Path("tree/new").write_text("new")
    assert (code_of("protect --update tree/new"), os.path.exists("tree/new.kfix")) == (0, False)
    assert kdel.verify_path("tree/new")[0]["status"] == "intact"


@pytest.mark.parametrize("which", [0, 1], ids=["restore", "accept"])
@pytest.mark.parametrize("inner", ["tree/below", "tree/below/a"])
def test_advice_works_where_a_nearer_sidecar_has_other_bytes(inner, which):
    shell(f"mkdir -p tree/below; echo stale > tree/below/a; kdel protect {inner}")
    plant({"tree/below/a": DATA})
    Path("tree/below/a").write_bytes(b"")
    assert follow("verify tree", which) == 0


def test_a_folder_that_is_named_like_a_damaged_version_is_checked():
    plant({"tree/cars/a": DATA, "tree/cars.damaged/b": DATA}, is_per_file=True)
    Path("tree/cars.damaged/b").write_bytes(b"")
    assert code_of("verify -r tree") == 4


@pytest.mark.parametrize("name", ["tree", "tree/renamed", "tree/renamed/a"])
def test_a_damaged_file_in_a_renamed_folder_differs_under_its_new_name(name):
    plant({"tree/below/a": DATA, "tree/below/b": DATA[::-1]})
    os.rename("tree/below", "tree/renamed")
    rot(Path("tree/renamed/a"), DATA[1:])
    assert (code_of(f"verify {name}"), code_of(f"repair {name}")) == (4, 0)
    assert Path("tree/renamed/a").read_bytes() == DATA


def test_accepting_one_file_does_not_forget_a_whole_folder():
    plant({"tree/a": DATA, "tree/b": DATA[::-1]})
    shell("rm tree/*")
    assert code_of("protect --update --forget-missing --accept tree/a tree") == 1


def test_the_previous_sidecar_can_be_named_and_outlives_the_removal_of_an_empty_folder():
    os.makedirs("tree/empty")
    plant({"tree/a": DATA})
    shell(": > tree/a; kdel protect --update --accept tree/a; rmdir tree/empty")
    assert code_of("protect --update --forget-missing tree") == 0
    assert (code_of("verify tree.kfix.old"), code_of("repair --undo-edits tree.kfix.old")) == (4, 0)
    assert Path("tree/a").read_bytes() == DATA


@pytest.mark.parametrize("name", [b"\xff\xfe", b"two\nlines' \\"], ids=["not UTF-8", "newline"])
def test_advice_works_for_a_name_that_cannot_be_printed(name):
    plant({(path := os.fsdecode(b"tree/" + name)): DATA})
    Path(path).write_bytes(b"")
    command = run("verify tree", status=4).err.split("run: ")[1].split(";")[0]
    assert (shell(command + " > /dev/null 2>&1")[0], Path(path).read_bytes()) == (0, DATA)


def test_an_update_advises_no_repair_that_cannot_work():
    plant({"tree/a": DATA * 3, "tree/b": DATA[::-1] * 9}, parity=1)
    Path("tree/a").write_bytes(b"")
    message = run("protect --update tree", status=1).err
    assert ("cannot be restored" in message, "kdel repair" in message) == (True, False)


def test_one_lost_file_is_not_blamed_on_a_mass_change():
    plant({"tree/a": DATA * 9}, is_per_file=True, parity=1)
    os.remove("tree/a")
    message = run("repair --forget-missing tree/a -o out", status=1).err
    assert ("cannot be restored" in message, "most files" in message) == (True, False)
