"""One sidecar for a whole folder."""

import os
import random
import resource
import shutil
import zlib
from pathlib import Path

import pytest

import kdel
from kdel.io.access import Access
from kdel.sidecar import updating
from kdel.sidecar.encoder import Budget, Shape
from kdel.sidecar.format import FILE, FOLDER, LINK, Item, Listing, Sidecar
from tests.sidecar.histories import run_killed_at
from tests.support import needs_kernel, protected_by, rot, rows, run, slow

pytestmark = [needs_kernel, pytest.mark.filterwarnings("ignore:.*fork")]
ODD = os.fsdecode(b"caf\xe9\n" + b"x" * 250)


@pytest.fixture(autouse=True)
def tree(here):
    rng = random.Random(0)
    for number in range(60):
        (path := Path("tree", f"d{number % 4}", "e" * (number % 2), f"f{number}")).parent.mkdir(0o750, True, True)
        path.write_bytes(rng.randbytes(rng.choice([1, 300, 5000, 9000]) if number > 3 else 6000))
        path.chmod(rng.choice([0o600, 0o644, 0o755]))
    Path("tree/d0/empty folder").mkdir()
    Path("tree/d0/empty").touch()
    Path("tree/d0/link").symlink_to("../../outside")
    Path("tree", ODD).write_bytes(b"odd")
    Path("tree/large").write_bytes(rng.randbytes(150_000))
    for number, path in enumerate(Path("tree").rglob("*")):
        os.utime(path, ns=(0, 10**18 + 7 * number + 1), follow_symlinks=False)
    kdel.protect_path("tree", parity=10)


def state(root="tree"):
    """All but the times of folders, and kdel's own files."""
    return {
        str(path.relative_to(root)): (
            os.readlink(path) if path.is_symlink() else None if path.is_dir() else path.read_bytes(),
            path.lstat().st_mode,
            path.is_dir() or path.lstat().st_mtime_ns,
        )
        for path in Path(root).rglob("*")
        if ".damaged" not in path.name and not path.name.startswith(".kdel-")
    }


def news(found):
    return {row["file"].removeprefix("tree/"): row["status"] for row in found if row["status"] != "intact"}


def without_a_bit(name):
    rot(Path(name), kdel.damage(Path(name).read_bytes(), delete=1, seed=1))


@pytest.mark.parametrize("name", ["tree", "tree/", "tree.kfix", "-r .", "-r tree", "tree tree.kfix"])
def test_what_is_lost_comes_back_with_its_mode_and_time(name):
    before = state()
    shutil.rmtree("tree/d0/empty folder")
    for gone in ("d0/f0", "d0/empty", "d0/link", ODD):
        os.unlink(f"tree/{gone}")
    without_a_bit("tree/large")
    rot(Path("tree/d2/f2"), b"junk" + Path("tree/d2/f2").read_bytes()[:4000])
    found = rows(f"verify {name}", status=4)
    assert (len(found), sorted(news(found).values())) == (65, ["repairable"] * 7)
    assert sorted(news(rows(f"repair {name}")).values()) == ["repaired"] * 7
    assert state() == before
    assert Path("tree/d2/f2.damaged").read_bytes().startswith(b"junk")
    assert not news(rows(f"verify {name}"))


def test_a_folder_that_is_gone():
    kdel.protect_path("tree", parity=40, force=True)
    before = state()
    shutil.rmtree("tree/d1")
    kdel.repair_path("tree")
    assert state() == before


def test_edits_moves_and_new_files_are_kept_and_cost_no_budget():
    before, margin = state(), kdel.verify_path("tree")[0]["margin"]
    os.rename("tree/d0", "tree/renamed")
    os.rename("tree/large", "tree/d1/larger")
    Path("tree/fresh").write_text("new")
    found = {row["file"]: row for row in rows("verify tree")}
    assert {row["status"] for row in found.values()} == {"intact", "moved", "new"}
    assert (found["tree/large"]["found"], found["tree/large"]["margin"]) == ("tree/d1/larger", margin)
    assert found["tree/d0/link"]["found"] == "tree/renamed/link"
    Path("tree/d2/f2").write_text("edited")
    edited = state()
    assert news(rows("repair tree", status=4))["d2/f2"] == "modified"
    assert state() == edited
    shutil.copytree("tree", "copy", symlinks=True)
    run("repair copy --sidecar tree.kfix --undo-edits")
    assert all(state("copy")[path][0] == before[path][0] for path in before if path != "d0/empty folder")
    assert [rows("protect --update --keep-edits tree")[0]["status"] for _ in "ab"] == ["ok", "skipped"]
    assert not news(rows("verify tree"))
    assert rows("protect --update tree")[0]["hole_bytes"] > 20_000, "the budget is kept"


def test_damage_in_a_folder_that_was_renamed():
    truth = Path("tree/d0/f0").read_bytes()
    without_a_bit("tree/d0/f0")
    os.rename("tree/d0", "tree/renamed")
    assert "renamed/f0" in run("protect --update --forget-missing tree", status=4).err
    run("repair tree")
    assert (Path("tree/renamed/f0").read_bytes(), os.path.exists("tree/d0")) == (truth, False)


@pytest.mark.parametrize("how", ["alone", "rotated", "over another"])
def test_a_file_that_is_moved_and_damaged_is_not_forgotten(how):
    truth = Path("tree/d0/f0").read_bytes()
    without_a_bit("tree/d0/f0")
    other = "tree/d2/f2" if how == "over another" else "tree/other"
    os.replace("tree/d0/f0", other)
    if how == "rotated":
        Path("tree/d0/f0").write_text("a new log")
    assert "moved and damaged" in run("protect --update --keep-edits --forget-missing tree", status=4).err
    assert "damaged copy" in run("repair tree/d0/f0").err
    assert Path("tree/d0/f0").read_bytes() == truth


def test_a_file_that_is_renamed_over_another_loses_that_other():
    os.utime("tree/d0/f0", ns=(0, os.stat("tree/d2/f2").st_mtime_ns))
    kdel.protect_path("tree", update=True)
    os.replace("tree/d0/f0", "tree/d2/f2")
    assert set(news(kdel.verify_path("tree"))) == {"d0/f0", "d2/f2"}


def test_an_update_protects_neither_damage_nor_loss():
    before = protected_by("tree.kfix")
    os.unlink("tree/d0/f0")
    without_a_bit("tree/large")
    error = run("protect --update tree", status=4).err
    assert all(part in error for part in ("kdel repair tree/large", "kdel repair tree/d0/f0", "--forget-missing"))
    run("protect -r --update tree", status=4)
    assert protected_by("tree.kfix") == before
    assert news(rows("verify --forget-missing tree", status=4)) == {"d0/f0": "missing", "large": "repairable"}
    assert "f0" not in run("protect --update --forget-missing tree", status=4).err
    assert news(rows("repair tree")) == {"large": "repaired"}
    run("protect --update --forget-missing tree")
    assert not news(rows("verify tree"))
    shutil.rmtree("tree")
    os.makedirs("tree/d0")
    Path("tree/d0/empty").touch()
    assert "not mounted" in run("protect --update --forget-missing tree", status=1).err


def test_past_the_budget_what_can_be_checked_is_repaired_and_the_advice_leads_on():
    shutil.copy2("tree/d0/f0", "tree/duplicate")
    kdel.protect_path("tree", update=True)
    for name in ("large", "duplicate", "d0/empty"):
        os.unlink(f"tree/{name}")
    without_a_bit("tree/d2/f2")
    damaged = Path("tree/d2/f2").read_bytes()
    expected = {"large": "lost", "d2/f2": "lost", "duplicate": "repaired", "d0/empty": "repaired"}
    assert news(rows("repair tree", status=1)) == expected
    assert Path("tree/d2/f2").read_bytes() == damaged
    run("protect --update --forget-missing --accept tree/d2/f2 tree")


def test_just_past_the_budget_some_files_still_come_back():
    for number in range(400):
        Path(f"tree/d0/small{number}").write_bytes(random.Random(number).randbytes(200))
    Path("tree/padding").write_bytes(random.Random(1).randbytes(3_000_000))
    [row] = kdel.protect_path("tree", parity=20, force=True)
    before, data = state(), Path("tree/padding").read_bytes()
    rot(Path("tree/padding"), data[row["hole_bytes"] :])
    for number in range(0, 400, 31):
        os.unlink(f"tree/d0/small{number}")
    assert {"lost", "repaired"} == set(news(kdel.repair_path("tree")).values())
    assert all(before[path] == entry for path, entry in state().items() if path != "padding")


def forged(*items):
    listing = Listing(Budget(), [entry("", FOLDER), *items])
    Path("tree.kfix").write_bytes(Sidecar(Shape(0, 8, 1, 0), bytes(32), b"", listing).to_bytes())


def entry(path, kind=FILE, content=None):
    empty = bytes.fromhex("e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855")
    return Item(path, kind, 0, 0, Access(0o4777, os.getuid(), os.getgid()), content or (empty if kind == FILE else b""))


@pytest.mark.parametrize(
    "items",
    [
        [entry("../x")],
        [entry("..", FOLDER), entry("../x")],
        [entry("/x")],
        [entry("a", FOLDER), entry("a/../../x")],
        [entry("a", LINK, b"../outside"), entry("a/x")],
        [entry("a", FOLDER), entry("a", LINK, b"../outside"), entry("a/x")],
        [entry("a\0b")],
        [entry("d0", FOLDER), entry("d0/link", FOLDER), entry("d0/link/x")],
        [entry("d0", FOLDER), entry("d0/link")],
    ],
)
def test_no_list_leads_out_of_the_tree(items):
    os.mkdir("outside")
    forged(*items)
    kdel.repair_path("tree", keep_edits=False)
    assert (sorted(os.listdir()), os.listdir("outside")) == (["outside", "tree", "tree.kfix"], [])


def test_a_list_gives_no_special_rights_and_may_be_junk():
    forged(entry("x"))
    kdel.repair_path("tree")
    assert os.stat("tree/x").st_mode & 0o7777 == 0o777
    Path("tree.kfix").write_bytes(
        kdel.encode(kdel.decode(Path("tree.kfix").read_bytes())[:65] + zlib.compress(b"x" * 30))
    )
    assert "cannot be read" in run("verify tree", status=1).err


@pytest.mark.parametrize("command", [slow("protect -f tree"), "protect --update tree", slow("repair tree")])
def test_a_kill_at_any_step_loses_nothing(command):
    Path("tree/fresh").write_text("new")
    truth = state()
    for step in range(99):
        if "repair" in command:
            without_a_bit("tree/large")
            shutil.rmtree("tree/d0/empty folder")
            os.unlink("tree/d0/f0")
        status = run_killed_at(command.split(), step)
        assert not any(row["error"] for row in kdel.repair_path("tree"))
        assert (state(), list(Path().rglob(".kdel-*"))) == (truth, [])
        for kept in list(Path("tree").glob("*.damaged*")):
            kept.unlink()
        if status == 0:
            break
        if "update" in command:
            os.utime("tree/fresh", ns=(step, step))
            truth = state()
    assert 4 < step < 98


def test_a_full_disk_loses_nothing():
    def full():
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))

    sidecar = Path("tree.kfix").read_bytes()
    run("protect -f tree", status=3, preexec_fn=full)
    without_a_bit("tree/large")
    before = sorted(Path().rglob("*")), state()
    run("repair -q tree", status=3, preexec_fn=full)
    assert (sorted(Path().rglob("*")), state(), Path("tree.kfix").read_bytes()) == (*before, sidecar)


@pytest.mark.parametrize("size", [100, 5_000_000])
@pytest.mark.parametrize("fault", ["changes", "is unreadable"])
def test_a_file_that_fails_while_it_is_read_is_left_out(monkeypatch, size, fault):
    Path("tree/d1/log").write_bytes(bytes(size))
    real, looks = updating.is_as_scanned, []

    def is_as_scanned(file, item):
        looks.append(item.path)
        if item.path == "d1/log" and (size < 1000 or looks.count("d1/log") > 1):
            if fault == "is unreadable":
                raise OSError(5, "Input/output error")
            Path("tree/d1/log").write_bytes(b"longer" * size)
        return real(file, item)

    monkeypatch.setattr(updating, "is_as_scanned", is_as_scanned)
    done = run("protect -f --parity 10 tree", status=0 if fault == "changes" else 3)
    assert "tree/d1/log" in done.err
    os.unlink("tree/d0/f0")
    assert news(kdel.repair_path("tree")) == {"d0/f0": "repaired", "d1/log": "new"}


def test_the_sidecar_is_as_private_as_the_most_private_file():
    assert os.stat("tree.kfix").st_mode & 0o777 == 0o600
    Path("open").mkdir(0o755)
    Path("open/a").write_text("a")
    kdel.protect_path("open")
    assert os.stat("open.kfix").st_mode & 0o044 == os.stat("open/a").st_mode & 0o044


def test_names_of_the_tree_and_of_its_sidecar(monkeypatch):
    os.unlink("tree.kfix")
    monkeypatch.chdir("tree")
    run("protect -q .")
    run("protect . -o inside")
    assert os.path.exists("../tree.kfix")
    assert not news(rows("verify . --sidecar inside"))
    assert "of a whole folder" in run("verify inside --sidecar ../tree.kfix", status=2).err


def test_a_damaged_sidecar_is_repaired_and_jobs_change_nothing():
    Path("tree/padding").write_bytes(random.Random(1).randbytes(5_000_000))
    kdel.protect_path("tree", update=True, jobs=2)
    sidecar = Path("tree.kfix").read_bytes()
    kdel.protect_path("tree", parity=10, force=True)
    assert Path("tree.kfix").read_bytes() == sidecar
    without_a_bit("tree.kfix")
    assert news(kdel.repair_path("tree", jobs=2)) == {"tree.kfix": "repaired"}
    assert Path("tree.kfix").read_bytes() == sidecar
