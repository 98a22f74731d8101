"""Runs every fuzzing step for its share of the time. A second argument is the seed of a run to repeat."""

import random
import sys
import time
from collections import Counter

from kdel.native import _kernel
from tests.fuzz import kernel, readers, streams

_SHARES = {
    kernel.any_layout: 0.08,
    kernel.any_span: 0.04,
    kernel.any_bisect_word: 0.08,
    kernel.any_sums: 0.02,
    kernel.any_soft_call: 0.06,
    kernel.any_field_call: 0.04,
    streams.damaged_stream: 0.12,
    readers.damaged_packets: 0.1,
    readers.damaged_symbols: 0.1,
    readers.damaged_copies: 0.12,
    readers.damaged_file: 0.06,
    readers.damaged_list: 0.06,
    readers.damaged_pool: 0.12,
}


def main(seconds, seed):
    """Each step has a generator of its own, so a seed repeats it however far the others came."""
    print(f"{_kernel.__file__}, seed {seed}", flush=True)
    for step, share in _SHARES.items():
        rng, counts, stop = random.Random(f"{seed} {step.__name__}"), Counter(), time.monotonic() + seconds * share
        while time.monotonic() < stop:
            counts[step(rng)] += 1
        print(dict(counts), flush=True)


main(float(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else random.getrandbits(32))
