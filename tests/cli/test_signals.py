"""Ctrl-C and SIGTERM end a command quietly, with the exit code 128 + the signal, whenever they arrive."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import KDEL, run


@pytest.fixture
def start():
    """Starts commands with Ctrl-C at its default, which a parent that runs in the background may have turned off."""
    started = []

    def start(command, program=KDEL, **options):
        options.update(stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        started.append(subprocess.Popen([*program, *command.split()], **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()


def changed_kdel(change):
    """The command line of a kdel that first runs the Python code `change`."""
    return [sys.executable, "-c", f"import os, signal, sys, kdel.__main__\n{change}\nkdel.__main__.run()"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("flags", ["", "-j 2", "-j 2 --scheme vt"])
def test_an_interruption_is_quiet_and_leaves_no_file(here, start, flags, number):
    process = start(f"encode /dev/zero -o out {flags}")
    while process.poll() is None and not any(path.stat().st_size for path in here.glob(".kdel-*")):
        time.sleep(0.02)
    process.send_signal(number)
    assert process.communicate(timeout=60) == (None, b"")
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


def test_a_signal_that_arrives_in_a_finalizer_is_not_lost(here, start):
    change = """import weakref, kdel.io.outputs as outputs
def write(*_):
    outputs._write = lambda *_: None
    weakref.finalize(lambda: None, signal.raise_signal, signal.SIGTERM)
outputs._write = write"""
    process = start("encode /dev/zero -o out", changed_kdel(change))
    assert (process.communicate(timeout=60)[1], process.returncode, os.listdir()) == (b"", 143, [])


def test_a_signal_that_is_sent_twice_does_not_interrupt_the_cleanup(here, start):
    change = """import kdel.io.atomic as atomic, kdel.io.outputs as outputs
kdel.__main__._CLEANUP_SECONDS = 600
outputs._write = lambda *_: signal.raise_signal(signal.SIGTERM)
atomic._release = lambda *given, release=atomic._release: (signal.raise_signal(signal.SIGTERM), release(*given))"""
    process = start("encode /dev/zero -o out", changed_kdel(change))
    assert (process.communicate(timeout=60)[1], process.returncode, os.listdir()) == (b"", 143, [])


def test_a_later_signal_ends_a_cleanup_that_is_stuck(here, start):
    change = """import time, kdel.io.atomic as atomic, kdel.io.outputs as outputs
outputs._write = lambda *_: signal.raise_signal(signal.SIGTERM)
atomic._release = lambda *_: (print(flush=True), time.sleep(600))"""
    process = start("encode /dev/zero -o out", changed_kdel(change), stdout=subprocess.PIPE)
    process.stdout.readline()
    time.sleep(1)
    process.terminate()
    assert (process.communicate(timeout=60)[1], process.returncode) == (b"", 143)


def test_ctrl_c_during_the_imports_prints_no_traceback(start):
    change = "sys.addaudithook(lambda event, given: event == 'import' and signal.raise_signal(signal.SIGINT))"
    process = start("--version", changed_kdel(change))
    assert (process.communicate(timeout=60)[1], process.returncode) == (b"", -signal.SIGINT)


def test_an_ignored_signal_stays_ignored(here, start):
    change = """import kdel.io.outputs as outputs
signal.signal(signal.SIGHUP, signal.SIG_IGN)
outputs._write = lambda *_: signal.raise_signal(signal.SIGHUP)"""
    process = start("encode /dev/null -o out", changed_kdel(change))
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
    process = start("verify tree -j 2", changed_kdel(change), stdout=subprocess.PIPE)
    assert process.stdout.readline() == b"\n"
    process.send_signal(signal.SIGINT)
    assert (process.communicate(timeout=60)[1], process.returncode) == (b"", 130)


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_keeps_the_rows_of_a_sweep(here, start, jobs):
    command = f"simulate -n 64 -k 4 --delete 9,1 --max-failures 3 --trials 1G -j {jobs} --format csv"
    process = start(command, stdout=subprocess.PIPE)
    assert process.stdout.readline().startswith(b"scheme,")
    assert process.stdout.readline().startswith(b"ladder,64,4,")
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=60)[1] == b""
    assert process.returncode == 130


def test_ctrl_c_keeps_the_output_file_of_a_sweep(here, start):
    change = """from kdel.lab.simulation import Simulation
def run(*given, run=Simulation.run):
    run(*given)
    signal.raise_signal(signal.SIGINT)
Simulation.run = run"""
    process = start("simulate -n 64 -k 4 --delete 1,2 --trials 5 --format json -o rows", changed_kdel(change))
    assert (process.communicate(timeout=60)[1], process.returncode) == (b"", 130)
    assert json.loads((here / "rows").read_text())["trials"] == 5


@pytest.mark.slow
def test_the_time_limit_of_a_set_up_holds_if_its_first_signal_is_caught(here):
    (here / "own.py").write_text("""import contextlib, time
with contextlib.suppress(Exception):
    time.sleep(600)
time.sleep(600)""")
    command = "simulate -n 8 -k 1 --scheme own.py:Stubborn --max-time 0.1"
    assert "not set up within" in run(command, status=2, cwd=".").err
