"""Format 2 at its limits: the risk in every corner, copies that add up, and soft symbols."""

import os
import random
from contextlib import suppress
from itertools import product

import numpy as np

import kdel
from kdel.lab.binomial import tail
from kdel.stream import encoder
from kdel.stream.format2.writer import PACKET_RISK
from kdel.stream.losses import Loss
from kdel.stream.statistics import Statistics
from tests import oracle
from tests.benchmarks.processes import MB, ONE_CORE, call, medians, peak, workshop
from tests.benchmarks.tables import table
from tests.support import read, write

_FILES, _PACKETS = int(os.environ.get("FILES", "300")), int(os.environ.get("PACKETS", "1000"))
_INDELS = ((0, 0), (0.1, 0), (0, 0.1), (0.05, 0.05))
_CELLS = [
    *(
        (unit, (*indels, flip))
        for unit, most in (("bit", 0.05), ("byte", 0.15))
        for indels, flip in product(_INDELS, (0, most))
    ),
    # The worst links that get the two weaker framings, and mild ones.
    *(("bit", rates) for rates in ((0, 0.025, 0), (0, 0, 0.025), (0, 0.003, 0), (0.001, 0, 0.001))),
    *(("byte", rates) for rates in ((0.06, 0, 0), (0, 0, 0.06), (0, 0, 0.003), (0.001, 0, 0.003))),
]


def corners():
    """A count that refutes the stated risk at the 1% level is marked with an exclamation mark."""
    heading = ("Unit", "Deletions, insertions, flips", "Files of 200 B", "Of 5 KB", "Packets of 100 KB", "Live packets")
    table(heading, (_cell(unit, rates) for unit, rates in _CELLS if any(rates)))


def _cell(unit, rates):
    counts = []
    for size in (200, 5000, 100_000):
        plan = kdel.plan(size, rates[0], insert_rate=rates[1], flip_rate=rates[2], unit=unit, scheme="soft")[0]
        assert plan["risk"] <= 1e-6
        settings = encoder.choose(unit=unit, parity=plan["parity"], rates=rates)
        packets = encoder.measure(settings, size).frames
        files = _FILES if size < 100_000 else -(-_PACKETS // packets)
        results = [_received([random.randbytes(size)], settings) for _ in range(files)]
        if size < 100_000:
            counts.append(_judged(sum(not is_whole for is_whole, _ in results), files, plan["risk"]))
        else:
            counts.append(
                _judged(files * packets - sum(good for _, good in results), files * packets, PACKET_RISK[True])
            )
    lines = [piece for _ in range(_PACKETS - 1) for piece in (random.randbytes(38), b"")]
    _, good = _received(lines, encoder.choose(unit=unit, rates=rates, live=True))
    return unit, ", ".join(f"{100 * rate:g}%" for rate in rates), *counts, f"{_PACKETS - good} of {_PACKETS:,}"


def _received(chunks, settings):
    """Whether the data came back, and how many packets were read."""
    statistics, sent = Statistics(), b"".join(write(chunks, settings))
    got = oracle.noisy(sent, *settings.rates, random.getrandbits(32), oracle.WIDTH[settings.unit])
    try:
        pieces = list(read([got], statistics))
    except kdel.DecodeError:
        return False, 0
    is_whole = not any(isinstance(piece, Loss) for piece in pieces)
    assert not is_whole or b"".join(pieces) == b"".join(chunks)
    return is_whole, statistics.frames - statistics.rebuilt_frames - statistics.lost_frames


def _judged(lost, trials, risk):
    return f"{lost} of {trials:,}" + " !" * (lost > 0 and tail(trials, risk, lost - 1) < 0.01)


def copies():
    soft = "--rate 0.2% --flip-rate 2%"
    cases = [
        ("--rate 1%", 2, "--rate 1.6%", ""),
        ("--rate 1%", 3, "--rate 1.9%", ""),
        (soft, 1, "--rate 0.2% --snr 4.58 --symbols f32", "--symbols f32"),
    ]
    table(("100 KB made for", "Copies", "Channel", "Back", "From one copy's bits"), (_combined(*c) for c in cases))
    with workshop(data=100_000, small=MB, large=100 * MB) as folder:
        call(f"kdel encode {soft} data > sent; kdel channel {soft} sent > bits", folder)
        call(f"kdel channel {cases[-1][2]} sent > symbols", folder)
        times = medians([f"{ONE_CORE}kdel decode {what}" for what in ("bits", "--symbols f32 symbols")], folder, 5)
        call("for name in small large; do kdel encode $name > $name.kdel; done", folder)
        peaks = [peak(f"kdel decode --combine {name}.kdel {name}.kdel", folder) for name in ("small", "large")]
    heading = ("Bits at the design's rates, s", "Those symbols, s", "`--combine` of 2 x 1 MB, MiB", "2 x 100 MB")
    table(heading, [(*(f"{seconds:.2f}" for seconds in times), *peaks)])


def _combined(design, count, channel, reading):
    back = alone = 0
    for _ in range(10):
        with workshop() as folder:
            (folder / "data").write_bytes(data := random.randbytes(100_000))
            names = [f"copy{number}" for number in range(count)]
            call(f"kdel encode {design} data > sent", folder)
            for name in names:
                call(f"kdel channel -q {channel} sent > {name}", folder)
            call(f"kdel decode --combine {reading} {' '.join(names)} > back 2> /dev/null || true", folder)
            back += (folder / "back").read_bytes() == data
            first = (folder / names[0]).read_bytes()
            signs = np.packbits(np.frombuffer(first, "<f4") > 0).tobytes() if reading else first
            with suppress(kdel.DecodeError):
                alone += kdel.decode(signs) == data
    return f"`{design}`", count, f"`{channel}`", f"{back} of 10", f"{alone} of 10"
