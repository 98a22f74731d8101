"""Format 2: speed, delay, and how often packets and files are lost over the tests' own channel."""

import os
import random
import subprocess
import time
from functools import partial

import kdel
from kdel.io.workers import Workers, available_cores
from kdel.lab.binomial import interval, tail
from kdel.stream import encoder
from kdel.stream.encoder import choose
from kdel.stream.format2.writer import census, shape_of
from kdel.stream.statistics import Statistics
from tests import oracle
from tests.benchmarks.processes import MB, ONE_CORE, call, medians, peak, workshop
from tests.benchmarks.tables import table
from tests.stream.test_format_2 import TARGETS
from tests.support import KDEL, read, write

_FILES = int(os.environ.get("FILES", "40"))


def speed():
    with workshop(base=50 * MB, small=MB) as folder:
        encode = "kdel encode --rate 1% --flip-rate 0"
        call(f"{encode} base > clean; {encode} small | kdel channel --rate 1% > hit", folder)
        work = {
            "`encode --rate 1%`, 50 MB": (f"{ONE_CORE}{encode} base", 50),
            "`decode`, clean, 50 MB": (f"{ONE_CORE}kdel decode clean", 50),
            "`decode`, 1% deletions, 1 MB": (f"{ONE_CORE}kdel decode hit", 1),
            "The same, `--jobs 2`": ("kdel decode -j2 hit", 1),
        }
        times = medians([command for command, _ in work.values()], folder, 3)
        rows = zip(work.items(), times, strict=True)
        table(
            ("Format 2", "MB/s", "MiB"), ((name, f"{size / t:.3g}", peak(c, folder)) for (name, (c, size)), t in rows)
        )
    table(("Live, 38 bytes every 200 ms", "Median delay, ms", "Longest"), [("50 lines", *_delays())])


def _delays():
    with (
        subprocess.Popen([*KDEL, "encode", "--live"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sender,
        subprocess.Popen([*KDEL, "decode", "--live"], stdin=sender.stdout, stdout=subprocess.PIPE) as receiver,
    ):
        time.sleep(2)  # for both to start
        delays = []
        for number in range(50):
            start = time.perf_counter()
            os.write(sender.stdin.fileno(), b"%037d\n" % number)
            receiver.stdout.readline()
            delays.append(time.perf_counter() - start)
            time.sleep(0.2)
        sender.stdin.close()
    return f"{1000 * sorted(delays)[25]:.0f}", f"{1000 * max(delays):.0f}"


def losses():
    heading = (
        "Unit",
        "Deletions, insertions, flips",
        "Rate",
        "Files back",
        "Packets lost",
        "At most",
        "Risk of a file",
    )
    with Workers(available_cores(), threads=True) as workers:
        table(heading, (_link(workers, unit, rates) for unit, *rates, _ in TARGETS))


def _link(workers, unit, rates):
    """The risk is that of the upper 95% limit of the packets' failure rate."""
    settings = choose(unit=unit, rates=rates)
    shape = shape_of(settings, MB)
    results = list(workers.map(partial(_file, settings), [random.getrandbits(32) for _ in range(_FILES)]))
    sent = _FILES * sum(count for label, count in census(shape, MB).items() if not label.is_header)
    lost = sent - sum(good for _, good in results)
    high, packets = interval(lost, sent)[1], -(-MB // shape.frame)
    groups = [min(100, packets - first) for first in range(0, packets, 100)]
    risk = sum(tail(count + shape.parity_rows(count), high, shape.parity_rows(count)) for count in groups)
    link, rate = ", ".join(f"{100 * p:g}%" for p in rates), MB / encoder.measure(settings, MB).bytes
    back = f"{sum(ok for ok, _ in results)} of {_FILES}"
    return unit, link, f"{rate:.3f}", back, f"{lost} of {sent:,}", f"{high:.1e}", f"{risk:.0e}"


def _file(settings, seed):
    data, statistics = random.Random(seed).randbytes(MB), Statistics()
    got = oracle.noisy(b"".join(write([data], settings)), *settings.rates, seed, oracle.WIDTH[settings.unit])
    try:
        pieces = list(filter(None, read([got], statistics)))
    except kdel.DecodeError:
        return False, 0
    is_whole = all(isinstance(piece, bytes) for piece in pieces)
    assert not is_whole or b"".join(pieces) == data
    return is_whole, statistics.frames - statistics.rebuilt_frames - statistics.lost_frames
