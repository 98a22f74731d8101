"""What holds for every command: clear errors, exit codes, and no partial files."""

import os
import subprocess
import sys

import pytest

import kdel
from kdel.cli import COMMANDS, main
from kdel.cli.options import parse_number
from tests.support import on_a_terminal, run, shell


@pytest.fixture(autouse=True)
def files(here):
    (here / "file").write_bytes(b"data")
    (here / "stream").write_bytes(kdel.encode(bytes(range(256)) * 2000))


def untouched(here):
    return (
        sorted(path.name for path in here.iterdir()) == ["file", "stream"] and (here / "file").read_bytes() == b"data"
    )


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("encode -k file", "-k takes the number of deletions"),
        ("encode 1011 -o out", "add --label"),
        ("encode missing -o out", "missing: No such file"),
        ("encode . -o out", "Is a directory"),
        ("encode file -o no/such/out", "No such file"),
        ("encode file stream", "--output-dir"),
        ("encode stream -o file", "-f replaces it"),
        ("encode file -fo ./file", "inputs are never changed"),
        ("encode file -k 65", "limit of 64"),
        ("encode file --frame 129K", "limit of 131072"),
        ("encode file --unit base", "bases are for bare codewords"),
        ("encode file --scheme vt -k 2", "ladder"),
        ("encode file --scheme compact -k 3", "ladder"),
        ("encode --bits 101", "needs -k"),
        ("encode --bits -k 2 file -o out", "line 1: a message is 0 and 1"),
        ("encode --bits -k 2", "no words"),
        (f"encode --bits -k 3 --scheme sima-bruck {'1' * 300}", "at most 256 bits at k = 3; use the ladder"),
        ("decode --bits 101 -k 2", "-n"),
        ("decode -n 8 stream", "needs --bits"),
        ("channel file", "say what damage"),
        ("channel file -k 33", "33 of 32"),
        ("channel file --at 32", "outside the input"),
        ("channel file --rate 2", "from 0 to 1"),
        ("verify missing -fo file", "No such file"),
        ("report -n 8 --size 8", "report on one thing"),
        ("report -n 1,024 -k 2", "thousands"),
        ("report -n 2^65536 -k 64 --scheme sima-bruck", "2^2048"),
        ("report -n 64 -k 2 --plot x.bmp", ".png"),
        ("simulate -n 8 -k 2 --exhaustive --insert 4M", "too many"),
        ("simulate -n 4096 -k 8 --exhaustive", "too many"),
        ("simulate -n 8 -k 2 --replay file", "does not go with"),
        ("simulate --replay file", "line 1"),
    ],
    ids=lambda value: value[:40],
)
def test_a_wrong_call_says_why_and_changes_nothing(here, command, reason):
    assert reason in run(command, status=2).err
    assert untouched(here)


@pytest.mark.parametrize(
    ("text", "value"), [("4096", 4096), ("2^12", 4096), ("4K", 4096), ("4KiB", 4096), ("4kB", 4000), ("1e-5", 1e-5)]
)
def test_numbers(text, value):
    numerator, denominator = parse_number(text)
    assert numerator / denominator == value


@pytest.mark.parametrize("text", ["", "K", "1e", "nan", "2^999999999", "0^-1", "\N{FULLWIDTH DIGIT ONE}"])
def test_not_numbers(text):
    assert parse_number(text) is None


def test_force_replaces_a_file_and_keeps_it_private(here):
    (here / "file").chmod(0o600)
    run("encode -fo file", stdin=b"new")
    assert kdel.decode((here / "file").read_bytes()) == b"new"
    assert (here / "file").stat().st_mode & 0o777 == 0o600


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(
    ("script", "status", "said"),
    [
        ("kdel encode file > /dev/full", 3, "No space left"),
        ("kdel decode stream -o /dev/full", 3, "No space left"),
        ("kdel --help > /dev/full", 3, "No space left"),
        ("ulimit -f 8; kdel decode stream -o out", 3, "File too large"),
        ("kdel encode missing 2> /dev/full", 2, ""),
        ("kdel encode file -v 2>&- > /dev/null", 0, ""),
        ("kdel encode file >> file", 2, "inputs are never changed"),
        ("set -o pipefail; kdel decode stream | head -c 0", 141, ""),
        ("tr '\\0' 1 < /dev/zero | kdel encode --bits -k 2", 2, "longer than the limit"),
    ],
)
def test_when_the_system_gets_in_the_way(here, script, status, said):
    code, output = shell(script)
    assert code == status
    assert said in output
    assert output.count("\n") == bool(said)
    assert untouched(here)


def test_dev_stdout_is_stdout(here):
    assert shell("echo -n before > out; kdel encode file -o /dev/stdout >> out") == (0, "")
    assert (here / "out").read_bytes() == b"before" + kdel.encode(b"data")


@pytest.mark.parametrize("command", ["encode file", "decode stream", "channel -k 1 stream"])
def test_binary_is_not_written_to_a_terminal(command):
    status, shown = on_a_terminal(command, NO_COLOR="1")
    assert status == 2
    assert shown.startswith("kdel: error: ")
    assert "-o FILE" in shown


@pytest.mark.slow
def test_colour_and_progress_only_on_a_terminal():
    assert "\x1b[31m" in on_a_terminal("encode missing")[1]
    sweep = "simulate -n 64 -k 4 --max-time 1"
    assert "ETA" in on_a_terminal(sweep)[1]
    assert "ETA" not in on_a_terminal(sweep + " -q")[1]
    assert run(sweep).err == ""


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_fits_80_columns(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert 40 < max(map(len, run(f"{command} --help").stdout.decode().splitlines())) <= 80


def test_every_flag_has_help():
    commands = [main.get_command(None, name) for name in COMMANDS]
    commands += main.get_command(None, "dna").commands.values()
    flags = [option for command in commands for option in command.params if option.opts[0].startswith("-")]
    assert [option.opts for option in flags if not option.help] == []


def test_the_version_names_the_kernel():
    assert b"Python reference" in run("--version", env={**os.environ, "KDEL_PURE_PYTHON": "1"}).stdout


def test_a_short_call_imports_nothing_heavy():
    pytest.importorskip("kdel.native._kernel")
    for command in ("--help", "encode file", "decode stream"):
        call = [sys.executable, "-X", "importtime", "-m", "kdel", *command.split()]
        log = subprocess.run(call, capture_output=True, check=True, env={**os.environ, "KDEL_PURE_PYTHON": "0"}).stderr
        imported = {line.split("|")[-1].strip() for line in log.decode().splitlines()}
        assert imported & {"click", "numpy", "rich", "reedsolo", "matplotlib"} == {"click"}


def test_completion_in_bash():
    script = 'eval "$(kdel completion bash)"; COMP_WORDS=(kdel encode --scheme si); COMP_CWORD=3; _kdel_completion kdel'
    assert shell(script + '; echo "${COMPREPLY[@]}"')[1].splitlines()[-1] == "sima-bruck"
