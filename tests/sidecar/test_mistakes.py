"""A user's likely mistakes lose no protection, and the advice after them works."""

import os
import random
import re
from pathlib import Path

import pytest

from tests.support import rot, rows, run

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


def with_a_sidecar_for_each_file(parity=1):
    os.unlink("tree.kfix")
    run(f"protect -r --parity {parity} tree")


@pytest.mark.parametrize("new_name", ["tree/renamed", "tree/below/a"])
@pytest.mark.parametrize(("parity", "flags"), [(1, ""), (1, WORKING), (100, WORKING)])
def test_a_damaged_and_renamed_file_gets_no_sidecar_of_its_own(new_name, parity, flags):
    with_a_sidecar_for_each_file(parity)
    damage("tree/a")
    os.renames("tree/a", new_name)
    for command in ("protect --update", "protect --update", "verify"):
        said = run(f"{command} -r {flags} tree", status=4).err
        assert f"looks moved and damaged, since {new_name} has" in said
    assert not Path(new_name + ".kfix").exists()
    run(re.search(r"to restore it, run: kdel ([^;]*)", said)[1])
    assert Path("tree/a").read_bytes() == FILES["tree/a"]


def test_a_renamed_file_that_has_lost_bytes_is_recognised_by_an_exact_time():
    os.utime("tree/a", ns=(0, 10**18 + 123))
    with_a_sidecar_for_each_file()
    rot(Path("tree/a"), FILES["tree/a"][3:])
    os.rename("tree/a", "tree/renamed")
    run("repair -r tree")
    assert (Path("tree/a").read_bytes(), Path("tree/renamed").read_bytes()) == (FILES["tree/a"], FILES["tree/a"][3:])


@pytest.mark.parametrize("flags", ["--accept tree/a", "-f"])
def test_a_damaged_and_renamed_file_is_protected_once_it_is_accepted(flags):
    with_a_sidecar_for_each_file()
    damage("tree/a")
    os.rename("tree/a", "tree/renamed")
    run(f"protect -r --update {flags} tree")
    assert sorted(Path("tree").glob("[ar]*")) == [Path("tree", n) for n in ("a.kfix.old", "renamed", "renamed.kfix")]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("-r tree", "tree"),
        ("tree/below", "tree"),
        ("tree", "-r tree"),
        ("tree", "tree/below"),
        ("tree", "tree/below/a"),
    ],
)
@pytest.mark.parametrize("is_emptied", [False, True])
def test_a_second_sidecar_does_not_protect_damage_that_the_first_shows(first, second, is_emptied):
    os.unlink("tree.kfix")
    os.renames("tree/a", file := Path("tree/below/a"))
    run(f"protect --parity 100 {first}")
    if is_emptied:
        file.write_bytes(b"")
    else:
        rot(file, b"XXXX" + FILES["tree/a"][4:])
    said = run(f"protect {second}", status=4).err
    run(said.partition("run: kdel ")[2].partition("\n")[0])
    assert file.read_bytes() == FILES["tree/a"]
    run(f"protect {second.replace('-r tree', str(file))}")


def test_a_second_sidecar_protects_an_edit_or_with_force_anything():
    Path("tree/a").write_bytes(b"edited")
    damage("tree/b")
    run("protect tree/a")
    run("protect -f tree/b")
    run("verify tree/a tree/b")


@pytest.mark.parametrize("inner", ["tree/below/a", "tree/below"])
def test_repair_does_not_choose_between_two_sidecars_that_disagree(inner):
    os.renames("tree/a", file := Path("tree/below/a"))
    run("protect --update tree")
    run(f"protect --parity 100 {inner}")
    file.write_bytes(b"edited")
    run("protect --update --keep-edits tree")
    rot(file, b"edXted")
    assert f"{inner}.kfix and tree.kfix protect different versions" in run("repair", file, status=2).err
    if inner == str(file):
        os.symlink(file, "link")
        assert "protect different versions" in run("repair link", status=2).err
    run(f"repair {file} --sidecar tree.kfix")
    assert file.read_bytes() == b"edited"


@pytest.mark.parametrize("arguments", ["--exclude *.kfix tree", "tree/a -o other.kfix"])
def test_no_option_but_force_hides_the_first_sidecar(arguments):
    with_a_sidecar_for_each_file()
    damage("tree/a")
    assert "tree/a.kfix shows that tree/a is damaged" in run(f"protect {arguments}", status=4).err


@pytest.mark.parametrize("way_on", ["repair tree/new", "protect --update --accept tree/new tree"])
def test_an_update_leaves_out_a_new_file_whose_own_sidecar_shows_damage(way_on):
    Path("tree/new").write_text("new")
    Path("tree/other").write_text("other")
    run("protect tree/new")
    rot(Path("tree/new"), b"neX")
    assert (
        "tree/new.kfix shows that tree/new is damaged; --accept with its name"
        in run("protect --update tree", status=4).err
    )
    assert [row["file"] for row in rows("verify tree") if row["status"] == "new"] == ["tree/new"]
    run(way_on)
    run("protect --update tree")
    assert {row["status"] for row in rows("verify tree")} == {"intact"}


@pytest.mark.parametrize("recursive", ["", "-r"])
@pytest.mark.parametrize("suffix", [".gz", ".kdel"])
def test_a_compressed_or_encoded_file_is_not_taken_for_a_damaged_copy(recursive, suffix):
    os.utime("tree/a", ns=(0, 10**18 + 123))
    if recursive:
        with_a_sidecar_for_each_file()
    run(f"protect --update {recursive} tree")
    run(f"encode tree/a -o tree/a{suffix}")
    os.unlink("tree/a")
    run(f"protect --update {recursive} --forget-missing tree")
    assert {row["status"] for row in rows(f"verify {recursive} tree")} == {"intact"}


def test_a_damaged_copy_is_paired_with_the_missing_file_of_its_size():
    Path("tree/a").write_bytes(b"short")
    for name in ("tree/a", "tree/b"):
        os.utime(name, ns=(0, 10**18 + 123))
    with_a_sidecar_for_each_file()
    os.unlink("tree/a")
    damage("tree/b")
    os.rename("tree/b", "tree/renamed")
    run("repair -r tree")
    assert Path("tree/b").read_bytes() == FILES["tree/b"]


def test_a_sidecar_does_not_take_the_place_of_one_of_the_folders_files():
    assert "one of the folder's files" in run("protect -f tree -o tree/a", status=2).err
    assert Path("tree/a").read_bytes() == FILES["tree/a"]
    for _ in range(2):
        run("protect -f tree -o tree/inner")


def test_an_ordinary_file_that_is_named_like_a_sidecar_is_not_left_out_silently():
    run("protect tree/a")
    Path("tree/notes.kfix").write_text("my notes")
    assert "only sidecars should have such a name: tree/notes.kfix\n" in run("protect -f tree").err


def test_damaged_copies_that_have_lost_bytes_are_paired_by_the_nearest_size():
    Path("tree/a").write_bytes(short := FILES["tree/a"][:9000])
    Path("tree/c").write_bytes(b"deleted")
    for name in "abc":
        os.utime(f"tree/{name}", ns=(0, 10**18 + 123))
    with_a_sidecar_for_each_file()
    os.unlink("tree/c")
    for old, new in (("tree/a", "tree/z"), ("tree/b", "tree/y")):
        rot(Path(old), Path(old).read_bytes()[1:])
        os.rename(old, new)
    run("repair -r tree")
    assert (Path("tree/a").read_bytes(), Path("tree/b").read_bytes()) == (short, FILES["tree/b"])


@pytest.mark.parametrize(("new_name", "lost"), [("a.tgz", 1), ("a.tar.gz.bak", 1), ("a", 0)])
def test_a_compressed_file_that_is_damaged_and_renamed_is_recognised(new_name, lost):
    os.rename("tree/a", file := Path("tree/a.tar.gz"))
    os.utime(file, ns=(0, 10**18 + 123))
    with_a_sidecar_for_each_file()
    rot(file, b"XXXX" + FILES["tree/a"][4 + lost :])
    file.rename(f"tree/{new_name}")
    assert "looks moved and damaged" in run("protect -r --update --forget-missing tree", status=4).err


def test_an_update_leaves_out_a_new_file_that_the_sidecar_of_a_folder_above_shows_to_be_damaged():
    Path("tree/below").mkdir()
    run("protect tree/below")
    os.rename("tree/a", "tree/below/a")
    run("protect --update tree")
    rot(Path("tree/below/a"), b"XXXX" + FILES["tree/a"][4:])
    assert "tree.kfix shows that tree/below/a is damaged" in run("protect --update tree/below", status=4).err
