"""Ctrl-C and SIGTERM end a command quietly, with the exit code 128 + the signal, whenever they arrive."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import KDEL, on_a_terminal, run


def changed_kdel(change):
    """The command line of a kdel that first runs the Python code `change`."""
    return [sys.executable, "-c", f"import os, signal, sys, kdel.__main__\n{change}\nkdel.__main__.run()"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("flags", ["", "-j 2", "-j 2 --scheme vt"])
def test_an_interruption_is_quiet_and_leaves_no_file(here, start, flags, number):
    process = start(KDEL, f"encode /dev/zero -o out {flags}")
    while process.poll() is None and not any(path.stat().st_size for path in here.glob(".kdel-*")):
        time.sleep(0.02)
    process.send_signal(number)
    assert process.communicate(timeout=60) == (b"", b"")
    assert process.returncode == 128 + number
    assert not os.listdir()


@pytest.mark.sweep
@pytest.mark.parametrize("share", range(3))
@pytest.mark.parametrize("flags", ["-j 2", pytest.param("-j 2 --scheme vt", marks=pytest.mark.slow)])
def test_a_signal_may_arrive_at_any_place(here, flags, share):
    (here / "data").write_bytes(bytes(100))
    (here / "work").mkdir()
    program = [sys.executable, Path(__file__).with_name("interruptions.py"), str(share), "3"]
    printed = subprocess.check_output([*program, *f"encode ../data -o out {flags}".split()], cwd="work")
    runs = [json.loads(line) for line in printed.splitlines()]
    assert len(runs) > 50
    for each in runs:
        assert (each["code"], each["errors"]) == (128 + each["signal"], ""), each["place"]
        assert each["files"] == ["out"] * each["had_output"], each["place"]


@pytest.mark.parametrize(
    "dropping",
    [
        "weakref.finalize(lambda: None, signal.raise_signal, signal.SIGTERM)",
        "with contextlib.suppress(BaseException): signal.raise_signal(signal.SIGTERM)",
        # The start-up code of numpy prints an exception in the same way, and then raises ImportError.
        "ctypes.pythonapi.PyRun_SimpleString(b'signal.raise_signal(signal.SIGTERM)'); raise ImportError",
    ],
)
def test_a_signal_is_not_lost_in_code_that_drops_its_exception(here, start, dropping):
    change = f"""import contextlib, ctypes, weakref, kdel.io.outputs as outputs
def write(*_):
    outputs._write = lambda *_: None
    {dropping}
outputs._write = write"""
    process = start(changed_kdel(change), "encode /dev/zero -o out")
    assert (process.communicate(timeout=60)[1], process.returncode, os.listdir()) == (b"", 143, [])


def test_a_signal_that_is_sent_twice_does_not_interrupt_the_cleanup(here, start):
    change = """import kdel.io.atomic as atomic, kdel.io.outputs as outputs
kdel.__main__._CLEANUP_SECONDS = 600
outputs._write = lambda *_: signal.raise_signal(signal.SIGTERM)
atomic._release = lambda *given, release=atomic._release: (signal.raise_signal(signal.SIGTERM), release(*given))"""
    process = start(changed_kdel(change), "encode /dev/zero -o out")
    assert (process.communicate(timeout=60)[1], process.returncode, os.listdir()) == (b"", 143, [])


def test_a_later_signal_ends_a_cleanup_that_is_stuck(here, start):
    change = """import time, kdel.io.atomic as atomic, kdel.io.outputs as outputs
outputs._write = lambda *_: signal.raise_signal(signal.SIGTERM)
atomic._release = lambda *_: (print(flush=True), time.sleep(600))"""
    process = start(changed_kdel(change), "encode /dev/zero -o out")
    process.stdout.readline()
    time.sleep(1)
    process.terminate()
    assert (process.communicate(timeout=60)[1], process.returncode) == (b"", 143)


def test_ctrl_c_during_the_imports_prints_no_traceback(start):
    change = "sys.addaudithook(lambda event, given: event == 'import' and signal.raise_signal(signal.SIGINT))"
    process = start(changed_kdel(change), "--version")
    assert (process.communicate(timeout=60)[1], process.returncode) == (b"", -signal.SIGINT)


def test_an_ignored_signal_stays_ignored(here, start):
    change = """import kdel.io.outputs as outputs
signal.signal(signal.SIGHUP, signal.SIG_IGN)
outputs._write = lambda *_: signal.raise_signal(signal.SIGHUP)"""
    process = start(changed_kdel(change), "encode /dev/null -o out")
    assert (process.communicate(timeout=60)[1], process.returncode, os.listdir()) == (b"", 0, ["out"])


def test_ctrl_c_does_not_wait_for_the_hashes_of_large_files(here, start):
    (here / "tree").mkdir()
    for name in "ab":
        (here / "tree" / name).write_text(name)
    change = """import time, kdel.sidecar.scanning as scanning
def read_slowly(*_):
    os.write(1, b"\\n")
    time.sleep(0.1)
    return b"x"
scanning.CHUNK, scanning.read_at = 1, read_slowly"""
    run("protect tree")
    os.truncate("tree/a", 10_000)
    process = start(changed_kdel(change), "verify tree -j 2")
    assert process.stdout.readline() == b"\n"
    process.send_signal(signal.SIGINT)
    assert (process.communicate(timeout=60)[1], process.returncode) == (b"", 130)


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_ends_a_sweep_whose_finished_rows_are_already_written(here, start, jobs):
    command = f"simulate -n 64 -k 4 --delete 9,1 --max-failures 3 --trials 1G -j {jobs} --format csv"
    process = start(KDEL, command)
    assert process.stdout.readline().startswith(b"scheme,")
    assert process.stdout.readline().startswith(b"ladder,64,4,")
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=60)[1] == b""
    assert process.returncode == 130


def interrupting_after(function):
    """The command line of a kdel that gets Ctrl-C each time that `function`, named as for pkgutil, has returned."""
    owner, _, name = function.rpartition(".")
    return changed_kdel(f"""import pkgutil
owner = pkgutil.resolve_name("{owner}")
def interrupted(*given, function=owner.{name}, **options):
    result = function(*given, **options)
    signal.raise_signal(signal.SIGINT)
    return result
kdel.__main__._CLEANUP_SECONDS, owner.{name} = 600, interrupted""")


SWEEP = "simulate -n 64 -k 4 --delete 1,2 --trials 5 --format json -o rows -f"


@pytest.mark.parametrize(
    ("function", "flags", "rows"),
    [
        ("kdel.lab.simulation.Simulation.run", "", 1),
        ("kdel.lab.simulation.Simulation.row", "", 1),
        ("kdel.cli.commands.simulate.failure_figure", "--plot plot.svg", 2),
        ("kdel.cli.commands.simulate.failure_figure", "--plot -", 2),
    ],
)
def test_ctrl_c_keeps_the_output_file_of_a_sweep(here, start, function, flags, rows):
    process = start(interrupting_after(function), f"{SWEEP} {flags}")
    assert (process.communicate(timeout=60)[1], process.returncode, os.listdir()) == (b"", 130, ["rows"])
    assert [json.loads(line)["trials"] for line in (here / "rows").read_text().splitlines()] == [5] * rows


def test_ctrl_c_before_the_first_trial_leaves_an_older_output_alone(here, start):
    (here / "rows").write_text("older")
    process = start(interrupting_after("kdel.cli.commands.simulate.progress"), SWEEP)
    assert (process.communicate(timeout=60)[1], process.returncode) == (b"", 130)
    assert (here / "rows").read_text() == "older"


def test_ctrl_c_while_repair_makes_a_folder_leaves_no_hidden_folder(here, start):
    (here / "tree" / "empty").mkdir(parents=True)
    (here / "tree" / "file").write_text("data")
    run("protect tree")
    (here / "tree" / "empty").rmdir()
    process = start(interrupting_after("kdel.io.access.Access.give_to"), "repair tree -q")
    assert (process.communicate(timeout=60)[1], process.returncode, os.listdir("tree")) == (b"", 130, ["file"])


def test_ctrl_c_while_the_progress_bar_starts_leaves_the_cursor_visible(here):
    program = interrupting_after("rich.console.Console.push_render_hook")
    status, shown = on_a_terminal("simulate -n 64 -k 2 --trials 1G", program)
    assert (status, "\x1b[?25l" in shown) == (130, False)


def test_a_signal_ends_a_command_whose_messages_nobody_reads(here, start):
    change = """os.set_blocking(2, False)
try:
    while True: os.write(2, b"x")
except BlockingIOError:
    os.set_blocking(2, True)
signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGTERM))
sys.stderr = open(2, "w")
import kdel.cli.messages as messages
messages.printable = lambda text: (signal.setitimer(signal.ITIMER_REAL, 0.1), text)[1]"""
    assert start(changed_kdel(change), "encode missing").wait(60) == 143


@pytest.mark.slow
def test_the_time_limit_of_a_set_up_holds_if_its_first_signal_is_caught(here):
    (here / "own.py").write_text("""import contextlib, time
with contextlib.suppress(Exception):
    time.sleep(600)
time.sleep(600)""")
    command = "simulate -n 8 -k 1 --scheme own.py:Stubborn --max-time 0.1"
    assert "not set up within" in run(command, status=2, cwd=".").err
