"""Times whole processes. Rivals take turns, so that a noisy machine slows them alike."""

import shutil
import statistics
import subprocess
import sysconfig
import tempfile
import time
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

from tests.support import SHELL_ENV

MB = 10**6
ONE_CORE = "taskset -c 0 " if shutil.which("taskset") else ""


@contextmanager
def workshop(**sizes):
    """A folder with files of these sizes, cut from the source text of Python's own library, repeated."""
    library = Path(sysconfig.get_paths()["stdlib"])
    sources = [path for path in sorted(library.rglob("*.py")) if "site-packages" not in path.parts]
    text = b"".join(path.read_bytes() for path in sources) if sizes else b""
    with tempfile.TemporaryDirectory() as folder:
        for name, size in sizes.items():
            with open(Path(folder, name), "wb") as file:
                for piece in cycle([text]):
                    if not file.write(piece[: size - file.tell()]):
                        break
        yield Path(folder)


def call(command, folder):
    start = time.perf_counter()
    subprocess.run(["bash", "-c", command], cwd=folder, env=SHELL_ENV, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def medians(commands, folder, rounds):
    times = [[call(command, folder) for command in commands] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def best_times(commands, folder, rounds):
    times = [[call(command, folder) for command in commands] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def peak(command, folder):
    """The MiB of the largest process that the command starts. It may fail."""
    program = "import resource, subprocess, sys; subprocess.run(sys.argv[1], shell=True, stdout=subprocess.DEVNULL)"
    program += "; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024)"
    return int(subprocess.check_output(["python", "-c", program, command], cwd=folder, env=SHELL_ENV))
