import threading
import time

import pytest

from kdel.workers import Workers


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
