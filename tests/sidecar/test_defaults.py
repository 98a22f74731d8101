"""What each command does about each kind of change, in each of the ways to protect and to name a file."""

import os
import random
import shutil
import tarfile
from pathlib import Path

import pytest

import kdel
from tests import second_sidecar
from tests.sidecar.histories import commands_in, run_killed_at
from tests.support import needs_kernel, rot

pytestmark = [needs_kernel, pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore:.*fork")]
DATA, THEN = random.Random(0).randbytes(9000), 10**18 + 7
FILE = Path("tree/below/a b")
WAYS = {"file": (True, [FILE]), "-r": (True, ["-r", "tree"]), "tree": (False, ["tree"]), "in tree": (False, [FILE])}
"""For each way, whether each file has a sidecar of its own, and the arguments."""
CHANGES = {
    "rot": lambda: rot(FILE, DATA[1:]),
    "edit": lambda: FILE.write_bytes(b"x" + DATA[1:]),
    "append": lambda: FILE.write_bytes(DATA + b"a line"),
    "emptied": lambda: FILE.write_bytes(b""),
    "zeroed": lambda: FILE.write_bytes(bytes(len(DATA))),
    "last block zeroed": lambda: FILE.write_bytes(DATA[:8192].ljust(len(DATA), b"\0")),
    "deleted": FILE.unlink,
    "pipe": lambda: (FILE.unlink(), os.mkfifo(FILE)),
    "folder": lambda: (FILE.unlink(), FILE.mkdir()),
}
EDITS, DELETIONS = ("edit", "append"), ("deleted", "pipe", "folder")


def plant(files, is_per_file=False, parity=100):
    for number, (path, data) in enumerate(files.items()):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(data)
        os.utime(path, ns=(THEN, THEN + number))
    assert not any(row["error"] for row in kdel.protect_path("tree", parity=parity, recursive=is_per_file))


@pytest.fixture(params=WAYS)
def way(request, here):
    plant({FILE: DATA, "tree/other": DATA[::-1] * 12}, WAYS[request.param][0])
    return request.param


@pytest.fixture
def call(call_here, way):
    """Runs a command in one way. Returns its exit code, the status of the file, and its messages."""

    def call(*words):
        code, rows, said = call_here(*words, *WAYS[way][1])
        return code, next((row["status"] for row in rows if row["file"] == str(FILE)), None), said

    return call


def has_its_bytes():
    return FILE.is_file() and FILE.read_bytes() == DATA


@pytest.mark.parametrize("change", CHANGES)
def test_by_default_every_difference_is_reported_kept_and_restored_as_advised(call, call_here, change):
    CHANGES[change]()
    Path("tree/new").write_bytes(b"new")
    assert call("verify")[:2] == (4, "repairable")
    assert call("protect", "--update")[:2] == (4, "skipped")
    code, status, said = call("verify")
    assert (code, status, has_its_bytes(), list(Path().rglob("*.old"))) == (4, "repairable", False, [])
    assert call_here(*commands_in(said)[0])[0] == 0
    assert (has_its_bytes(), FILE.stat().st_mtime_ns, call("verify")[:2]) == (True, THEN, (0, "intact"))


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.sweep
def test_the_advice_to_accept_settles_it_and_keeps_the_previous_sidecar(call, call_here, way, change):
    CHANGES[change]()
    assert call_here(*commands_in(call("verify")[2])[1])[0] == 0
    assert call_here("verify", "-r", "tree")[0] == 0
    [old] = Path().rglob("*.kfix.old")
    before = old.read_bytes()
    Path("tree/new").write_bytes(b"new")
    assert call_here("protect", "--update", "-r", "tree")[0] == 0
    assert (old.read_bytes(), list(Path().rglob("*.old.kfix"))) == (before, [])
    if change == "folder":
        FILE.rmdir()
    assert (call_here("repair", FILE, "--sidecar", old)[0], has_its_bytes()) == (0, True)


@pytest.mark.parametrize("change", CHANGES)
def test_keep_edits_takes_only_plausible_edits(call, change):
    CHANGES[change]()
    is_edit = change in EDITS
    assert call("verify", "--keep-edits")[:2] == ((0, "modified") if is_edit else (4, "repairable"))
    code, _, said = call("protect", "--update", "--keep-edits")
    assert (code, "accepted 1 edited file" in said) == (0 if is_edit else 4, is_edit)
    assert call("verify")[0] == (0 if is_edit else 4)


@pytest.mark.parametrize("change", CHANGES)
def test_forget_missing_takes_only_deletions(call, change):
    CHANGES[change]()
    expected = 0 if change in DELETIONS else 4
    assert call("verify", "--forget-missing")[0] == call("protect", "--update", "--forget-missing")[0] == expected
    assert len(list(Path().rglob("*.kfix.old"))) == (change in DELETIONS)


@pytest.mark.parametrize("flag", ["", "--keep-edits", "--undo-edits"])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.sweep
def test_what_repair_restores(call, way, change, flag):
    CHANGES[change]()
    is_named = way in ("file", "in tree")
    restored = {
        "": CHANGES if is_named else ["rot", "deleted"],
        "--keep-edits": ["rot", *["emptied", "zeroed", "last block zeroed"] * is_named],
        "--undo-edits": CHANGES,
    }[flag]
    code, status, said = call("repair", *filter(None, [flag]))
    assert (status == "repaired", has_its_bytes()) == (change in restored,) * 2
    assert code == (0 if change in restored or (flag and change in EDITS) else 4)
    assert os.path.lexists(f"{FILE}.damaged") == (change in restored and change != "deleted")
    if code and not flag and change not in DELETIONS:
        assert all(name in said for name in ("--keep-edits", "--undo-edits"))


def test_a_file_that_was_renamed_is_fine(call, call_here):
    FILE.rename("tree/below/renamed")
    assert call("verify")[:2] == (0, "moved")
    assert call("protect", "--update")[0] == 0
    assert [row["status"] for row in call_here("verify", "tree/below/renamed")[1]] == ["intact"]


def test_one_file_of_a_tree_is_repaired_alone_from_any_directory(call_here, monkeypatch):
    plant({FILE: DATA, "tree/other": DATA[::-1]})
    FILE.write_bytes(b"")
    Path("tree/other").unlink()
    monkeypatch.chdir(FILE.parent)
    code, [row], _ = call_here("repair", FILE.name)
    assert (code, row["file"], Path(FILE.name).read_bytes(), Path("../other").exists()) == (0, FILE.name, DATA, False)
    assert (call_here("verify", ".")[0], call_here("verify", "..")[0]) == (0, 4)


@pytest.mark.parametrize("is_per_file", [False, True])
@pytest.mark.parametrize(("files", "changed", "code"), [(39, 20, 4), (40, 20, 0), (19, 19, 0)])
@pytest.mark.sweep
def test_most_files_changing_at_once_is_no_edit(call_here, is_per_file, files, changed, code):
    plant({f"tree/{number}": b"file %d" % number for number in range(files)}, is_per_file)
    for number in range(changed):
        Path(f"tree/{number}").write_bytes(b"encrypted %d" % number)
    for command in (["verify"], ["repair"], ["protect", "--update"], ["verify"]):
        assert call_here(*command, "--keep-edits", "-r", "tree")[0] == code
    assert call_here("protect", "--update", "-f", "-r", "tree")[0] == call_here("verify", "-r", "tree")[0] == 0


def test_a_tar_archive_that_grows_is_a_plausible_edit(call_here):
    os.mkdir("tree")
    call_here("protect", "tree")
    for number in range(12):
        Path("member").write_bytes(DATA[: 700 * number + 1])
        with tarfile.open("tree/all.tar", "a") as archive:
            archive.add("member", f"member {number}")
        os.utime("tree/all.tar", (number, number))
        assert call_here("protect", "--update", "--keep-edits", "tree")[0] == 0


def test_an_update_protects_new_files_beside_one_that_differs(call_here):
    plant({FILE: DATA, "tree/other": DATA[::-1] * 40}, parity=10)
    FILE.write_bytes(b"")
    Path("tree/new").write_bytes(DATA[:999])
    assert call_here("protect", "--update", "tree")[0] == 4
    Path("tree/new").unlink()
    assert call_here("repair", "--undo-edits", "tree")[0] == 0
    assert (has_its_bytes(), Path("tree/new").read_bytes()) == (True, DATA[:999])


@pytest.mark.parametrize("budget", [[], ["-k", "1"]], ids=["lost already", "lost by a smaller budget"])
def test_an_update_that_cannot_keep_a_file_restorable_keeps_the_old_sidecar(call_here, budget):
    plant({FILE: DATA, "tree/other": DATA[::-1] * 40}, parity=10 if budget else 1)
    before = Path("tree.kfix").read_bytes()
    FILE.write_bytes(b"")
    Path("tree/new").write_bytes(b"new")
    code, _, said = call_here("protect", "--update", *budget, "tree")
    assert (code, "these files are not protected: tree/new" in said, Path("tree.kfix").read_bytes()) == (
        1,
        True,
        before,
    )


def test_a_folder_that_became_a_file(call_here):
    plant({FILE: DATA, "tree/other": b"other"})
    shutil.rmtree(FILE.parent)
    FILE.parent.write_bytes(b"a file")
    for command in (["verify"], ["protect", "--update"], ["repair"]):
        code, _, said = call_here(*command, "tree")
        assert (code, "since tree/below is now a file" in said) == (4, True)
    assert call_here("repair", "--undo-edits", "tree")[0] == 0
    assert (has_its_bytes(), Path("tree/below.damaged").read_bytes()) == (True, b"a file")


@pytest.mark.parametrize("is_per_file", [False, True])
def test_hard_links_stay_linked(call_here, is_per_file):
    FILE.parent.mkdir(parents=True)
    FILE.write_bytes(DATA)
    os.link(FILE, "tree/link")
    plant({}, is_per_file)
    rot(FILE, DATA[1:])
    code, _, said = call_here("repair", "-r", "tree")
    assert (code, said, has_its_bytes(), FILE.samefile("tree/link")) == (0, "", True, True)


def test_a_full_budget_brings_back_a_tree_of_one_file(call_here):
    plant({FILE: DATA * 111})
    shutil.rmtree("tree")
    assert (call_here("repair", "tree")[0], FILE.read_bytes()) == (0, DATA * 111)


def test_exclusions_are_remembered_and_added_to(call_here):
    def listed():
        entries, patterns = second_sidecar.read_list(kdel.decode(Path("tree.kfix").read_bytes()))
        return {path.decode() for path, entry in entries.items() if entry.kind == second_sidecar.FILE}, patterns

    for name in ("a", "a.tmp", "keep.tmp", "cache/x", "below/cache/y", "below/z.log"):
        Path("tree", name).parent.mkdir(parents=True, exist_ok=True)
        Path("tree", name).write_text(name)
    kdel.protect_path("tree", exclude=["*.tmp", "!keep.tmp", "/cache/"])
    assert listed()[0] == {"a", "keep.tmp", "below/cache/y", "below/z.log"}
    Path("tree/b.tmp").write_text("b")
    assert {row["status"] for row in kdel.verify_path("tree")} == {"intact"}
    code, _, said = call_here("protect", "-q", "--update", "--exclude", "*.log", "tree")
    assert (code, "no longer protected: tree/below/z.log" in said, Path("tree.kfix.old").exists()) == (0, True, True)
    assert listed() == ({"a", "keep.tmp", "below/cache/y"}, [b"*.tmp", b"!keep.tmp", b"/cache/", b"*.log"])


def test_r_takes_exclusions_and_keeps_sidecars_out_of_a_repository(call_here):
    for name in ("a", "a.tmp", ".git/refs/main"):
        Path("tree", name).parent.mkdir(parents=True, exist_ok=True)
        Path("tree", name).write_text(name)
    for flags in ([], ["--update"]):
        assert call_here("protect", "-r", "--exclude", "*.tmp", *flags, "tree")[0] == 0
        assert sorted(map(str, Path().rglob("*.kfix"))) == ["tree/.git.kfix", "tree/a.kfix"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("protect --keep-edits tree", "goes with --update"),
        ("protect --accept tree tree", "goes with --update"),
        ("protect --update --accept tree/typo tree", "does not exist"),
        ("protect --update --exclude ! tree", "patterns of a .gitignore"),
        ("protect --update", "name a file"),
        ("verify .", "has no sidecar"),
    ],
)
def test_wrong_calls(call_here, words, cause):
    plant({FILE: DATA})
    code, _, said = call_here(*words.split())
    assert (code, cause in said) == (2, True)


def test_a_loss_outranks_a_difference(call_here):
    plant({FILE: DATA * 9, "tree/other": DATA[::-1] * 9}, is_per_file=True, parity=1)
    FILE.write_bytes(b"")
    rot(Path("tree/other"), DATA[::-1] * 9 + b"x")
    assert call_here("verify", FILE, "tree/other")[0] == call_here("verify", "tree/other", FILE)[0] == 1


@pytest.mark.sweep
def test_a_kill_at_any_step_of_an_update_keeps_the_earlier_bytes_within_reach(call_here, way):
    for step in range(99):
        CHANGES["edit"]()
        code = run_killed_at(["protect", "--update", "--keep-edits", *map(str, WAYS[way][1])], step)
        assert call_here("protect", "--update", "--keep-edits", *WAYS[way][1])[0] == 0
        [old] = Path().rglob("*.kfix.old")
        assert (call_here("repair", FILE, "--sidecar", old)[0], has_its_bytes()) == (0, True)
        assert not list(Path().rglob(".kdel-*"))
        old.replace(old.with_suffix(""))
        if code == 0:
            break
    assert 4 < step < 98
