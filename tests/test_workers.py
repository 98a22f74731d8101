import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from multiprocessing.connection import Connection

import pytest

import kdel
from kdel.errors import InputError
from kdel.io import processes
from kdel.io.workers import Tasks, Workers
from tests.support import needs_kernel


@pytest.mark.parametrize("threads", [True, False])
def test_results_come_in_order_and_the_input_is_not_read_far_ahead(threads):
    taken = []
    with Workers(2, threads) as workers:
        for i, result in enumerate(workers.map(abs, (taken.append(i) or -i for i in range(50)))):
            assert result == i
            assert len(taken) <= i + 5
    assert i == 49


def test_leaving_does_not_wait_for_work_that_is_no_longer_wanted():
    def abandon():
        with Workers(2) as workers:
            next(workers.map(time.sleep, [0.1, 600, 600, 600]))

    thread = threading.Thread(target=abandon, daemon=True)
    thread.start()
    thread.join(120)
    assert not thread.is_alive()


def test_a_worker_that_is_still_starting_is_not_interrupted(monkeypatch):
    if multiprocessing.get_start_method() != "fork":
        pytest.skip("the interruption has to be inherited")
    serve = processes._serve

    def interrupted_start(pipe):
        os.kill(os.getpid(), signal.SIGINT)
        serve(pipe)

    monkeypatch.setattr(processes, "_serve", interrupted_start)
    with Workers(2) as workers:
        assert list(workers.map(abs, [-1, -2])) == [1, 2]


def refuse(message):
    raise InputError.naming(message)


def test_an_error_crosses_from_a_process_with_its_facts():
    with Workers(2) as workers, pytest.raises(InputError, match="too large") as caught:
        list(workers.map(refuse, ["`k` is too large"]))
    assert caught.value.arguments == ("k",)
    assert "in refuse" in str(caught.value.__cause__)


def die_on_three(number):
    if number == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return number


def test_the_results_before_a_killed_worker_are_given():
    given = []
    with Workers(2) as workers, pytest.raises(ChildProcessError, match="killed by signal 9"):
        given.extend(workers.map(die_on_three, range(9)))
    assert given == [0, 1, 2]


def die_in_mid_reply(_):
    def send_half(pipe, data):
        os.write(pipe.fileno(), bytes(data)[:6])
        os.kill(os.getpid(), signal.SIGKILL)

    Connection._send = send_half


def test_a_worker_that_is_killed_in_the_middle_of_its_reply_hangs_nobody():
    with Workers(2) as workers, pytest.raises(ChildProcessError, match="killed by signal 9"):
        list(workers.map(die_in_mid_reply, [0]))


def test_leaving_ends_the_pools_processes_and_no_others():
    stranger = multiprocessing.Process(target=time.sleep, args=(600,), daemon=True)
    stranger.start()
    before = set(multiprocessing.active_children())
    with Workers(2) as outer:
        assert list(outer.map(abs, [-1, -2])) == [1, 2]
        with Workers(2) as inner:
            assert list(inner.map(abs, [-3])) == [3]
        assert list(outer.map(abs, [-4, -5])) == [4, 5]
    assert set(multiprocessing.active_children()) == before
    stranger.kill()
    stranger.join()
    assert stranger.exitcode == -signal.SIGKILL


def test_past_the_deadline_only_the_first_result_is_waited_for():
    with Workers(2) as workers:
        assert list(workers.map(time.sleep, [0.7, 600, 600], deadline=time.monotonic())) == [None]


@needs_kernel
@pytest.mark.parametrize("allowed", [0, 1])
def test_work_goes_on_where_the_system_allows_no_more_threads(monkeypatch, allowed):
    """Without the kernel the workers are processes, and their failure to start is reported as an error."""
    start, turns = threading.Thread.start, itertools.count()

    def start_or_fail(thread):
        if next(turns) >= allowed:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", start_or_fail)
    data, encoder, decoder = bytes(3_000_000), kdel.Encoder(jobs=2), kdel.Decoder(jobs=2)
    assert decoder.feed(encoder.feed(data) + encoder.finish()) + decoder.finish() == data


def test_leaving_skips_the_tasks_that_have_not_started():
    started = []

    def work(number):
        started.append(number)
        while len(tasks._running) < 4 or not tasks._running[-1].is_done:
            time.sleep(0.001)

    with Tasks(work, 2, threads=True) as tasks:
        for number in range(4):
            tasks.add(number)
        while len(started) < 2:
            time.sleep(0.001)
    assert sorted(started) == [0, 1]
    with pytest.raises(RuntimeError, match="cancelled"):
        list(tasks.results(all_of_them=True))
    with pytest.raises(RuntimeError, match="closed"):
        tasks.add(4)


@pytest.mark.parametrize("threads", [True, False])
def test_the_workers_of_a_pool_that_is_never_closed_end_when_it_is_freed(threads):
    before = {*threading.enumerate(), *multiprocessing.active_children()}
    workers = Workers(2, threads)
    assert list(workers.map(abs, [-1])) == [1]
    started = {*threading.enumerate(), *multiprocessing.active_children()} - before
    assert len(started) == (2 if threads else 4)
    del workers
    for worker in started:
        worker.join(60)
        assert not worker.is_alive()


def test_freeing_a_pool_does_not_wait_for_its_threads():
    """The garbage collector can free it while the program holds a lock that the threads need."""
    lock, workers = threading.Lock(), Workers(2, threads=True)
    with lock:
        future = workers._submit(lambda seconds: lock.acquire(timeout=seconds), 60)
        del workers
    assert future.result()


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_fork_that_frees_a_pool_leaves_its_processes_alone():
    pool = processes.Processes(1)
    if not (child := os.fork()):
        del pool
        os._exit(0)
    os.waitpid(child, 0)
    assert pool.run(abs, -1) == 1
    pool.kill()
    pool.close()


@pytest.mark.parametrize("method", ["feed", "flush", "finish"])
@pytest.mark.parametrize("kind", [kdel.Encoder, kdel.Decoder])
def test_an_interrupted_encoder_or_decoder_refuses_to_go_on(monkeypatch, kind, method):
    """It has lost the output of the interrupted call, and would otherwise leave a gap without saying so."""

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    coder, stream = kind(), kdel.encode(bytes(100_000))
    with pytest.raises(TypeError):
        coder.feed("an argument that is refused does no harm")
    coder.feed(stream[:50_000])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tasks, "results", interrupt)
        coder.feed(stream[50_000:]) if method == "feed" else getattr(coder, method)()
    for call in (lambda: coder.feed(b"more"), coder.flush, coder.finish):
        with pytest.raises(InputError, match="was interrupted; make a new one"):
            call()


def test_an_unfinished_encoder_or_decoder_does_not_keep_python_from_exiting():
    program = """import threading, kdel
encoder, decoder = kdel.Encoder(jobs=2), kdel.Decoder(jobs=2)
decoder.feed(encoder.feed(bytes(300_000)) + encoder.flush())
assert threading.active_count() == 5"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=100)
    assert (done.returncode, done.stderr) == (0, b"")


@needs_kernel
def test_an_encoder_can_be_finished_while_python_exits():
    program = """import atexit, sys
atexit.register(lambda: sys.stdout.buffer.write(encoder.feed(bytes(300_000)) + encoder.finish()))
import kdel
encoder = kdel.Encoder(jobs=2)
sys.stdout.buffer.write(encoder.feed(bytes(3_000_000)))"""
    assert kdel.decode(subprocess.check_output([sys.executable, "-c", program], timeout=100)) == bytes(3_300_000)
