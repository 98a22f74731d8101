"""-r and --update."""

import os
from pathlib import Path

import pytest
from click.testing import CliRunner

import kdel
from kdel.cli import main
from kdel.io import atomic
from tests.support import rot, rows, run, shell


@pytest.fixture(autouse=True)
def tree(here):
    for directory in ("tree/a", "tree/b", "tree/empty"):
        (here / directory).mkdir(parents=True)
    for name in ("tree/a/x", "tree/b/x", "tree/.top"):
        (here / name).write_text(name)
    for age, (name, mode) in enumerate({"tree/a/x": 0o600, "tree/b/x": 0o755, "tree/a": 0o700, "tree": 0o750}.items()):
        os.chmod(name, mode)
        os.utime(name, ns=(0, 10**18 + age))


def snapshot(top):
    return {
        path.relative_to(top): (path.stat().st_mode, path.stat().st_mtime_ns, path.is_file() and path.read_bytes())
        for path in [Path(top), *Path(top).rglob("*")]
    }


def statuses(command, **options):
    return {row["file"]: row["status"] for row in rows(command, **options)}


@pytest.mark.parametrize("decode", ["decode", "encode -d"])
def test_a_tree_comes_back_with_its_modes_and_times(decode):
    Path("tree/old.kdel").write_bytes(kdel.encode(b"old"))
    outputs = [row["output"] for row in rows("encode -r tree/ --output-dir out")]
    assert outputs == ["out/tree/.top.kdel", "out/tree/old.kdel.kdel", "out/tree/a/x.kdel", "out/tree/b/x.kdel"]
    assert statuses("verify -r out") == dict.fromkeys(outputs, "intact")
    run(f"{decode} -r out/tree --output-dir back")
    assert snapshot("back/tree") == snapshot("tree")


def test_a_dot_stands_for_the_contents():
    assert rows("encode -r tree/a/. --output-dir out")[0]["output"] == "out/x.kdel"


def test_without_an_output_directory_each_output_lies_beside_its_input():
    first = statuses("encode -r tree")
    assert statuses("encode -rf tree") == first == dict.fromkeys(["tree/.top", "tree/a/x", "tree/b/x"], "ok")
    os.remove("tree/a/x")
    assert list(statuses("decode -r tree", status=2).values()) == ["failed", "ok", "failed"]
    assert Path("tree/a/x").read_text() == "tree/a/x"


def test_an_output_directory_inside_the_tree_is_not_entered():
    assert statuses("encode -r tree --output-dir tree/out") == statuses("encode -rf tree --output-dir tree/out")


def test_links_and_pipes_are_left_out_aloud_and_temporary_files_in_silence():
    os.symlink("..", "tree/a/loop")
    os.mkfifo("tree/a/pipe")
    Path("tree/a/.kdel-0123456789ab.part").touch()
    done = run("encode -r tree/a --output-dir out")
    assert os.listdir("out/a") == ["x.kdel"]
    assert [line.split(": ")[2] for line in done.err.splitlines()] == ["tree/a/loop", "tree/a/pipe"]


def test_a_directory_that_cannot_be_read_fails_alone(monkeypatch, capfd):
    def scandir(path, real=os.scandir):
        if path == "tree/a":
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    monkeypatch.setattr(os, "scandir", scandir)
    assert CliRunner().invoke(main, ["encode", "-r", "tree", "--format", "csv"]).exit_code == 3
    assert "tree/a,,failed,,,tree/a: Permission denied" in capfd.readouterr().out
    assert os.path.exists("tree/b/x.kdel")


def test_update_writes_only_what_has_changed():
    command = "encode -r --update tree --output-dir out"
    assert set(statuses(command).values()) == {"ok"}
    inode = os.stat("out/tree/.top.kdel").st_ino
    assert set(statuses(command).values()) == {"skipped"}
    Path("tree/a/x").write_text("TREE/A/X")
    os.utime("tree/a/x", ns=(0, 5))  # an older file of the same size has taken its place
    kept = os.stat("out/tree/b/x.kdel")
    os.truncate("out/tree/b/x.kdel", 10)
    os.utime("out/tree/b/x.kdel", ns=(0, kept.st_mtime_ns))
    assert statuses(command) == {"tree/.top": "skipped", "tree/a/x": "ok", "tree/b/x": "ok"}
    assert os.stat("out/tree/.top.kdel").st_ino == inode
    assert kdel.decode(Path("out/tree/a/x.kdel").read_bytes()) == b"TREE/A/X"
    assert set(statuses(command + " --parity 5").values()) == {"ok"}


@pytest.mark.parametrize("flags", ["", "--text", "--unit byte --parity 5 --frame 3"])
def test_update_of_one_file(flags):
    said = [run(f"encode -v --update tree/a/x -o out {flags}").err for _ in range(2)]
    assert ["skipped" in each for each in said] == [False, True]


@pytest.mark.parametrize(
    ("output", "same"), [(11_500_000_001, True), (10_000_000_000, True), (11_500_000_002, False), (8 * 10**9, False)]
)
def test_a_file_system_may_round_times_down(monkeypatch, output, same):
    def utime(name, ns, real=os.utime):
        real(name, ns=tuple(time - time % (2 * 10**9) for time in ns))

    os.utime("tree/.top", ns=(0, output))
    monkeypatch.setattr(os, "utime", utime)
    assert atomic.has_time_of("tree/.top", 11_500_000_001) == same


@pytest.mark.parametrize("arguments", ["-r tree --output-dir out", "tree/a/x -o out/tree/a/x.kdel --text"])
@pytest.mark.parametrize("edited", [b"TREE/A/X", b""])
def test_update_reports_an_edit_whose_time_was_reset_and_keeps_the_output(arguments, edited):
    os.makedirs("out/tree/a")
    run(command := f"encode --update {arguments}")
    file, output = Path("tree/a/x"), Path("out/tree/a/x.kdel")
    data, status, inode = file.read_bytes(), file.stat(), output.stat().st_ino

    def write_and_reset_the_time(content):
        atomic.wait_for_the_clock(output.stat().st_ctime_ns)
        file.write_bytes(content)
        os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))

    write_and_reset_the_time(data)
    run(command)
    assert (output.stat().st_ino, output.stat().st_ctime_ns >= file.stat().st_ctime_ns) == (inode, True)
    write_and_reset_the_time(edited)
    advice = run(command, status=4).err.partition("run: ")[2]
    assert run("decode", output).stdout == data
    assert shell(advice) == (0, "")
    run(command)
    assert run("decode", output).stdout == edited


@pytest.mark.parametrize("damage", ["junk", "cut", "hole"])
@pytest.mark.parametrize("longest_hole", [100, 2**30])
def test_update_keeps_a_damaged_output_that_holds_data_which_the_input_has_lost(damage, longest_hole, monkeypatch):
    monkeypatch.setattr("kdel.stream.losses.Loss.MAX_FILLED", longest_hole)
    file, output = Path("file"), Path("file.kdel")
    file.write_bytes(bytes(range(256)) * 200)
    run(command := "encode --update file -o file.kdel")
    stream = output.read_bytes()
    damaged = {"junk": stream + b"junk\n", "cut": stream[:-9000], "hole": stream[:300] + stream[9000:]}[damage]
    rot(output, damaged)
    rot(file, b"")
    advice = run(command, status=4).err.partition("run: ")[2]
    assert output.read_bytes() == damaged
    assert shell(advice) == (0, "")
    run(command)
    assert run("decode", output).stdout == b""


@pytest.mark.parametrize(
    ("flags", "at", "is_replaced"), [("", 0, True), ("", 20_000, True), ("--parity 20", 20_000, False)]
)
def test_update_does_not_blame_an_intact_input_for_damage_in_its_output(flags, at, is_replaced):
    file, output = Path("file"), Path("file.kdel")
    file.write_bytes(data := bytes(range(251)) * 200)
    run(command := f"encode --update {flags} file -o file.kdel")
    stream = output.read_bytes()
    rot(output, stream[:at] + bytes(400) + stream[at + 400 :])
    atomic.wait_for_the_clock(output.stat().st_ctime_ns)
    rot(file, data)
    run(command)
    assert (output.read_bytes() == stream, run("decode", output).stdout) == (is_replaced, data)


def test_update_does_not_keep_codewords_of_another_code():
    Path("words").write_text("1011\n")
    for k in (1, 2):
        run(f"encode --update --label -k {k} words -o out")
        assert f" k={k} " in Path("out").read_text()


def test_update_sees_an_edit_within_the_step_of_another_file_system():
    os.utime("tree/.top", ns=(0, 10**18))
    run("encode tree/.top -o out")
    Path("tree/.top").write_text("TREE/.TOP")
    os.utime("tree/.top", ns=(0, 10**18 + 1_500_000_000))
    run("encode --update tree/.top -o out")
    assert run("decode out").stdout == b"TREE/.TOP"
    assert sorted(os.listdir()) == ["out", "tree"]


@pytest.mark.parametrize("is_edited", [False, True])
def test_what_update_leaves_is_no_more_open_than_its_input(is_edited):
    run("encode -r tree --output-dir out")
    os.chmod("tree/b", 0o700)
    os.chmod("tree/b/x", 0o600)
    if is_edited:
        Path("tree/b/x").write_text("a secret")
    run("encode -r --update tree --output-dir out")
    assert [os.stat(name).st_mode & 0o777 for name in ("out/tree/b", "out/tree/b/x.kdel")] == [0o700, 0o600]


def test_replacing_many_files_looks_at_each_a_few_times(here, monkeypatch):
    for number in range(100):
        (here / "tree" / str(number)).touch()
    command, calls = ["encode", "-rf", "tree", "--format", "json"], []
    assert CliRunner().invoke(main, command).exit_code == 0
    monkeypatch.setattr(os, "stat", lambda *given, real=os.stat, **more: calls.append(given) or real(*given, **more))
    assert CliRunner().invoke(main, command).exit_code == 0
    assert 100 < len(calls) < 1000


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("encode tree --output-dir tree", "-r, if the command has that option, takes"),
        ("encode -r tree -o out", "-o names one file"),
        ("encode -r", "needs files"),
        ("encode --update tree/.top", "compares two files"),
        ("encode --update tree/.top -o tree/.top", "inputs are never changed"),
        ("encode -d --update tree/.top -o out", "does not go with -d"),
        ("encode -d --bits 101", "kdel decode --bits"),
        ("decode -r tree", "holds no *.kdel files"),
        ("verify -r tree", "holds no *.kdel or *.kfix files"),
    ],
)
def test_a_wrong_call_says_why_and_changes_nothing(here, command, reason):
    before = snapshot(here)
    assert reason in run(command, status=2).err
    assert snapshot(here) == before


def test_a_second_run_leaves_the_directories_their_times(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "a").write_bytes(b"a")
    os.utime(tmp_path / "old", ns=(10**18, 10**18))
    for _ in range(2):
        run("encode -rf old --output-dir sent", cwd=tmp_path)
        assert (tmp_path / "sent" / "old").stat().st_mtime_ns == 10**18
