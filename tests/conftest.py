import gc
import json
import os
import pkgutil
import signal
import subprocess
from collections import Counter
from contextlib import suppress
from importlib import import_module

import pytest
from click.testing import CliRunner
from hypothesis import settings
from numpy import base_repr

import kdel
from kdel import native
from kdel.cli import main
from tests.support import default_signals

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks two thirds of the cases of each sweep as slow.

    A case stays if the digits of its number in base 3 add up to a multiple of 3. Taking every third case could leave
    out some values of a parameter entirely.
    """
    seen = Counter()
    for item in items:
        if item.get_closest_marker("sweep") and not item.get_closest_marker("slow"):
            if sum(map(int, base_repr(seen[item.function], 3))) % 3:
                item.add_marker("slow")
            seen[item.function] += 1


def pytest_collection_finish():
    """Speeds up the tests, many of which fork this process to run a command.

    A fork would import anew whatever is not imported here, and its garbage collector would copy the whole heap.
    """
    for module in pkgutil.walk_packages(kdel.__path__, "kdel."):
        if not module.name.rpartition(".")[2].startswith("_"):
            import_module(module.name)
    for name in ("rich.console", "rich.progress", "rich.table", "numpy.random", "pathspec", "sqlite3", "difflib"):
        import_module(name)
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(params=["compiled", "reference"])
def either_kernel(request, monkeypatch):
    """Runs a test on the C kernel and on its Python reference."""
    if request.param == "compiled" and not native.COMPILED:
        pytest.skip("the C kernel is not in use")
    monkeypatch.setattr(native, "COMPILED", request.param == "compiled")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def call_here(capfd, monkeypatch):
    """Runs a command in this process, which is quick and lets a test step in. Gives exit code, rows and messages."""
    monkeypatch.setattr("kdel.cli.silence", lambda descriptor: None)

    def call(*words):
        capfd.readouterr()
        result = CliRunner().invoke(main, [*map(str, words), "--format", "json"], catch_exceptions=False)
        return result.exit_code, [json.loads(line) for line in capfd.readouterr().out.splitlines()], result.stderr

    return call


@pytest.fixture
def start():
    """Starts a program in a process group of its own, which does not outlive the test."""
    started = []

    def start(program, arguments="", **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0, **options}
        command = [*program, *arguments.split()]
        started.append(subprocess.Popen(command, start_new_session=True, preexec_fn=default_signals, **options))
        return started[-1]

    yield start
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
