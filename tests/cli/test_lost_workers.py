"""Processes and clusters that die, stall or do not match. Every cluster here is the test's own, on 127.0.0.1."""

import json
import os
import signal
import sys
import time

import psutil
import pytest

from tests.support import KDEL, run

pytestmark = pytest.mark.usefixtures("here")

ENDLESS = "simulate -n 64 -k 4 --delete 9,1 --max-failures 3 --trials 1G --format json"
"""Its first row ends at once, and its second never."""
IMPATIENT = [sys.executable, "-c", "import kdel.lab.cluster as c, kdel.cli; c._PATIENCE = 2; kdel.cli.main()"]


def until(condition):
    for _ in range(3000):
        if found := condition():
            return found
        time.sleep(0.02)
    pytest.fail("it never happened")


def workers_of(process):
    """Of all descendants, only a worker has a second thread; a fork server or a resource tracker has one."""
    return [child for child in psutil.Process(process.pid).children(recursive=True) if child.num_threads() > 1]


def failure_of(process):
    """The one line with which it ends."""
    [line] = process.communicate(timeout=60)[1].decode().splitlines()
    assert process.returncode == 3, line
    assert line.startswith("kdel: error: ")
    return line


def rows_in(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def first_row_is_written(here):
    return any(b"failure_rate" in path.read_bytes() for path in here.glob(".kdel-*"))


@pytest.mark.parametrize(
    ("command", "data"),
    [
        ("encode --scheme vt input", bytes(1 << 20)),
        ("decode input", None),
        ("verify input", None),
        ("encode --bits -k 2 input", b"1011001110001111\n" * 20_000),
        ("decode --bits -k 1 -n 8 --scheme vt input", b"000000000000\n" * 20_000),
    ],
    ids=["encode", "decode", "verify", "encode words", "decode words"],
)
def test_a_killed_worker_is_one_line(here, start, command, data):
    (here / "input").write_bytes(data or run("encode --scheme vt", stdin=bytes(20_000)).stdout)
    # The worker is killed as it starts, so that the work cannot end first.
    program = (
        "import multiprocessing, kdel.cli, kdel.io.processes as p; start = p.Processes.__init__\n"
        "def sabotaged(self, count): start(self, count); multiprocessing.active_children()[0].kill()\n"
        "p.Processes.__init__ = sabotaged; kdel.cli.main()"
    )
    process = start([sys.executable, "-c", program], f"{command} -j 2")
    assert "a worker process was killed by signal 9" in failure_of(process)


def test_a_killed_worker_leaves_the_rows_the_failures_and_the_plot(here, start):
    process = start(KDEL, f"{ENDLESS} -j 2 -o rows --failures cases --plot -")
    until(lambda: first_row_is_written(here))
    workers_of(process)[0].kill()
    *plot, line = process.communicate(timeout=60)[1].decode().splitlines()
    assert (process.returncode, line.split(",")[0]) == (3, "kdel: error: a worker process was killed by signal 9")
    assert "failure" in "".join(plot).lower()
    assert rows_in(here / "rows")[0]["refused"] == len(rows_in(here / "cases")) == 3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
@pytest.mark.parametrize(("send", "number"), [(os.kill, signal.SIGKILL), (os.killpg, signal.SIGHUP)])
def test_workers_end_in_silence_with_their_parent(start, method, send, number):
    program = f"import multiprocessing as m, kdel.__main__; m.set_start_method('{method}'); kdel.__main__.run()"
    process = start([sys.executable, "-c", program], f"{ENDLESS} -j 2")
    assert process.stdout.readline()
    assert workers_of(process)
    send(process.pid, number)
    # The pipes close only when the last process that inherited them has ended.
    assert process.communicate(timeout=60)[1] == b""
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)


class Cluster:
    def __init__(self, start, folder):
        self._start, self._file = start, folder / "scheduler.json"
        self.scheduler = self._dask("dask_scheduler", "--port 0 --no-dashboard --dashboard-address 127.0.0.1:0")
        until(lambda: self._file.exists() and self._file.read_text().rstrip().endswith("}"))
        self.address = json.loads(self._file.read_text())["address"]

    def add_worker(self, prelude="pass"):
        worker = self._dask(
            "dask_worker", "--nthreads 1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0", prelude
        )
        until(lambda: b"Registered to" in worker.stderr.readline())
        return worker

    def _dask(self, module, flags, prelude="pass"):
        program = [sys.executable, "-c", f"{prelude}; from distributed.cli.{module} import main; main()"]
        return self._start(program, f"--host 127.0.0.1 --scheduler-file {self._file.name} {flags}")


@pytest.fixture
def cluster(start, here):
    return Cluster(start, here)


@pytest.mark.parametrize(
    ("victim", "number", "limit", "expected"),
    [
        ("scheduler", signal.SIGKILL, "", "no longer answers"),
        ("worker", signal.SIGKILL, "--max-time 2", "has no workers"),
        pytest.param("worker", signal.SIGKILL, "", "has no workers", marks=pytest.mark.slow),
        pytest.param("scheduler", signal.SIGTERM, "", "the scheduler at", marks=pytest.mark.slow),
        pytest.param("scheduler", signal.SIGSTOP, "--max-time 2", "no longer answers", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_lost_cluster_is_one_line_and_leaves_the_rows(here, start, cluster, victim, number, limit, expected):
    members = {"scheduler": cluster.scheduler, "worker": cluster.add_worker()}
    process = start(KDEL, f"{ENDLESS} {limit} -o rows --scheduler {cluster.address}")
    until(lambda: first_row_is_written(here))
    members[victim].send_signal(number)
    assert expected in failure_of(process)
    assert rows_in(here / "rows")[0]["refused"] > 0


@pytest.mark.slow
def test_a_worker_that_is_replaced_in_time_loses_nothing(here, start, cluster):
    worker = cluster.add_worker()
    process = start(KDEL, f"{ENDLESS} --max-time 12 -o rows --scheduler {cluster.address}")
    until(lambda: first_row_is_written(here))
    worker.kill()
    cluster.add_worker()
    assert process.communicate(timeout=60) == (b"", b"")
    assert (process.returncode, len(rows_in(here / "rows"))) == (0, 2)


@pytest.mark.slow
def test_a_cluster_without_workers(start, cluster):
    assert "has no workers" in failure_of(start(IMPATIENT, f"{ENDLESS} --scheduler {cluster.address}"))


@pytest.mark.parametrize("package", ["kdel", pytest.param("distributed", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_worker_of_another_version(start, cluster, package):
    preludes = {
        "kdel": "import kdel; kdel.__version__ = '0.9'",
        "distributed": "import distributed.versions as v; true = v.get_package_info; "
        "v.get_package_info = lambda names: {**true(names), 'distributed': '0.9'}",
    }
    cluster.add_worker(preludes[package])
    line = failure_of(start(KDEL, f"{ENDLESS} --scheduler {cluster.address}"))
    assert f"a worker of the cluster has {package} 0.9, and this machine" in line


@pytest.mark.slow
def test_a_worker_of_another_version_that_joins_later(here, start, cluster):
    cluster.add_worker()
    process = start(KDEL, f"{ENDLESS} -o rows --scheduler {cluster.address}")
    until(lambda: first_row_is_written(here))
    cluster.add_worker("import kdel; kdel.__version__ = '0.9'")
    assert "has kdel 0.9" in failure_of(process)


@pytest.mark.slow
def test_a_worker_without_kdel(cluster):
    cluster.add_worker("import sys; sys.modules['kdel'] = None")
    assert "cannot import kdel" in run(f"{ENDLESS} --scheduler {cluster.address}", status=2).err
