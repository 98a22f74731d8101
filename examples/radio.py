"""Sends stdin over a BPSK radio link that GNU Radio simulates, with noise, clock drift and a carrier offset.

    kdel encode --rate 0.02% --flip-rate 2% FILE | python3 examples/radio.py 1.5 > soft.f32
    kdel decode --symbols f32 --skip-junk soft.f32

Run it with a Python that has GNU Radio 3.10, such as Debian's system Python. The argument is Es/N0 in dB. The output is
that of a real receiver: one float for each symbol that clock recovery finds, so symbols can be lost or repeated, and
all signs may be inverted. With `--signs` it writes hard decisions instead, for `kdel decode --symbols bits`.
"""

import random
import sys

import numpy as np
from gnuradio import blocks, channels, digital, gr
from gnuradio import filter as filters
from numpy.typing import NDArray

SAMPLES = 4
"""The number of samples per symbol."""
CLOCK_RATIO, CARRIER_OFFSET = 1.00005, 1e-5
"""The ratio between the two ends' sample clocks, and the carrier's frequency offset in cycles per sample."""
PADDING = 300
"""The number of random bytes sent before and after the stream, so that the loops can lock and the filters can drain."""


def over_the_air(data: bytes, decibels: float) -> NDArray[np.float32]:
    """Sends `data` through the link at an Es/N0 of `decibels`, and returns the received soft symbols as float32."""
    pulse = filters.firdes.root_raised_cosine(SAMPLES, SAMPLES, 1, 0.35, 11 * SAMPLES)
    padding = random.Random(0).randbytes(PADDING)
    flow, sink = gr.top_block(), blocks.vector_sink_f()
    flow.connect(
        blocks.vector_source_b(list(padding + data + padding)),
        blocks.packed_to_unpacked_bb(1, gr.GR_MSB_FIRST),
        digital.chunks_to_symbols_bc([-1, 1]),
        filters.interp_fir_filter_ccf(SAMPLES, pulse),
        channels.channel_model((SAMPLES / 10 ** (decibels / 10)) ** 0.5, CARRIER_OFFSET, CLOCK_RATIO, [1j], 1),
        filters.fir_filter_ccf(1, [tap / SAMPLES for tap in pulse]),
        digital.symbol_sync_cc(digital.TED_GARDNER, SAMPLES, 0.003, 1, 1, 0.01),
        digital.costas_loop_cc(0.01, 2),
        blocks.complex_to_real(),
        sink,
    )
    flow.run()
    return np.array(sink.data(), "<f4")


if __name__ == "__main__":
    symbols = over_the_air(sys.stdin.buffer.read(), float(sys.argv[1]))
    sys.stdout.buffer.write((symbols > 0 if "--signs" in sys.argv else symbols).tobytes())
