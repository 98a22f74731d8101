import multiprocessing
import os
import threading
import time

import pytest

from kdel.workers import Workers, _Interrupts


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


def test_a_worker_that_is_still_starting_is_not_interrupted(monkeypatch, tmp_path):
    if multiprocessing.get_start_method() != "fork":
        pytest.skip("the slow start has to be inherited")
    install = _Interrupts.install

    def slow_install():
        time.sleep(0.2 * (os.getpid() % 3))
        install()
        (tmp_path / str(os.getpid())).touch()

    monkeypatch.setattr(_Interrupts, "install", slow_install)
    with Workers(6) as workers:
        assert list(workers.map(abs, [-1])) == [1]
    assert len(list(tmp_path.iterdir())) == 6
