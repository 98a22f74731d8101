"""How often one salt gives a certified word, and what that makes of the chance that all fail."""

import math
import random
import statistics

from bitarray.util import int2ba

import kdel
from kdel.codes import compact
from kdel.codes.ladder import layout
from kdel.codes.scramble import scramble
from kdel.lab.binomial import interval
from tests.benchmarks.tables import table

_HEADING = ("Code", "Sizes", "Median", "Worst size", "Its rate (95% lower limit)", "All salts fail")
_COMPACT_SAMPLES = {1: (200, 1000), 2: (40, 300), 3: (20, 100), 4: (8, 40)}


def pass_rates():
    table(_HEADING, _rows())


def _rows():
    lengths = sorted({*range(1, 33), *(round(2 ** (step / 4)) for step in range(20, 81))})
    for unit in ("bit", "base", "byte"):
        yield _row(f"ladder, {unit}", layout.SALT_BITS, _ladder, _ladder_sizes(lengths, unit), 40, 20_000)
    for k in (1, 2, 3, 4):
        # The rate is lowest just before the checksum gains a bit.
        most = compact.Compact.max_bits(k)
        edges = [n for n in range(1, most) if compact.checksum_bits(n, k) < compact.checksum_bits(n + 1, k)]
        sizes = [(n, k, "bit") for n in (*edges, most)]
        yield _row(f"compact, k = {k}", compact.SALT_BITS, _compact, sizes, *_COMPACT_SAMPLES[k])


def _ladder_sizes(lengths, unit):
    """The rate is lowest for short words below k = 8, so those are tried at every length."""
    spread = {(n, k, unit) for n in lengths for k in range(1, 65) if n <= 4096 or k <= 9 or k % 8 < 2}
    return sorted(spread | {(n, k, unit) for n in range(1, 1025) for k in range(1, 8)})


def _row(name, salt_bits, passes, sizes, few, many):
    """Two passes find the three worst sizes, and fresh samples then measure those."""
    rng = random.Random(0)
    first = {size: passes(*size, few, rng) / few for size in sizes}
    suspects = sorted(first, key=first.get)[: max(3, len(sizes) // 100)]
    suspects.sort(key=lambda size: passes(*size, many // 20, rng))
    passed, (n, k, _) = min((passes(*size, many, rng), size) for size in suspects[:3])
    low = interval(passed, many)[0]
    return (
        name,
        len(sizes),
        f"{statistics.median(first.values()):.2f}",
        f"n = {n}, k = {k}",
        f"{passed / many:.3f} ({low:.3f})",
        f"2^{math.ceil(2**salt_bits * math.log2(1 - low))}",
    )


def _ladder(n, k, unit, trials, rng):
    batch = kdel.code(n, k, "ladder", unit).batch
    kernel, passed = batch.kernel, 0
    for trial in range(trials):
        # Half the words are the message of all zeros, for as long as it has salts left.
        unused = trial % 2 and trial < 256
        body = bytes(batch.body_bytes) if unused else rng.randbytes(batch.body_bytes)
        words = kernel.assemble(scramble([body], batch.body_bits, trial % 256))
        passed += kernel.certified(words)[0] and kernel.mirror_certified(words)[0]
    return passed


def _compact(n, k, unit, trials, rng):
    code = kdel.code(n, k, "compact", unit)
    return sum(code.certified(code.candidate(int2ba(rng.getrandbits(n), n), trial % 64)) for trial in range(trials))
