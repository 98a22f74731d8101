"""Time for one word, once the code is set up."""

import random
import statistics
import time
import timeit

import numpy as np
from bitarray import bitarray

import kdel
from tests import oracle
from tests.benchmarks.tables import table

_SIZES = [
    ("vt", 1024, 1, 200),
    *(("compact", *size) for size in ((256, 2, 50), (1024, 2, 10), (64, 3, 20), (128, 3, 10), (32, 4, 3))),
    *(("ladder", *size) for size in ((256, 4, 200), (2**16, 8, 50))),
    *(("sima-bruck", *size) for size in ((4096, 1, 3), (256, 2, 3), (64, 3, 3), (2**16, 1, 1))),
]


def timings():
    heading = ("Scheme", "n", "k", "Redundancy", "Encode, mean ms", "Decode, mean ms", "Both, worst crafted word")
    table(heading, (_row(*size) for size in _SIZES))


def arrays():
    """10,000 words of 256 bits with k deletions each, as one array and in a loop over its rows."""
    table(("k", "Loop, s", "Array, s", "Times as fast"), map(_array_row, (2, 4, 8)))


def _array_row(k):
    code, messages = kdel.code(256, k, "ladder"), np.random.default_rng(k).integers(0, 2, (10_000, 256), np.uint8)
    rng = random.Random(k)
    received = np.array([np.delete(word, rng.sample(range(code.length), k)) for word in code.encode(messages)])
    assert np.array_equal(code.decode(received), messages)
    work = (
        lambda: (list(map(code.encode, messages)), list(map(code.decode, received))),
        lambda: (code.encode(messages), code.decode(received)),
    )
    loop, array = (min(timeit.repeat(each, number=1, repeat=5)) for each in work)
    return k, f"{loop:.2f}", f"{array:.2f}", f"{loop / array:.1f}"


def _row(scheme, n, k, count):
    code, rng = kdel.code(n, k, scheme), random.Random(0)
    _times(code, oracle.random_bits(rng, n), rng)
    times = [_times(code, oracle.random_bits(rng, n), rng) for _ in range(count)]
    run = "1" * ((k - 1).bit_length() + 5)
    periods = ["0", "1", run + "010", run + "0", run + "0" * (3 * k - 1), run[1:] + "01"]
    worst = max(sum(_times(code, (period * n)[:n], rng)) for period in periods)
    shown = (*map(statistics.mean, zip(*times, strict=True)), worst)
    return scheme, n, k, code.redundancy, *(f"{float(f'{1000 * seconds:.2g}'):g}" for seconds in shown)


def _times(code, message, rng):
    message, start = bitarray(message), time.perf_counter()
    word = code.encode(message)
    encoding = time.perf_counter() - start
    del word[rng.sample(range(code.length), code.k)]
    start = time.perf_counter()
    assert code.decode(word) == message
    return encoding, time.perf_counter() - start
