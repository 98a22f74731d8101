"""DNA: time and memory, and how often a file of 19 KB comes back from raw reads.

REAL_EDITS names a folder with nanopore.jsonl and illumina.jsonl, as `dna sequence --edits` takes them, and in in-vitro/
the edits of four synthesised pools. Without it only the row of independent errors is counted.
"""

import gzip
import json
import os
import random
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import kdel
from kdel import dna
from kdel.dna.chemistry import Limits, Primers, letters, numbers
from kdel.dna.decoder import read_pool
from kdel.dna.encoder import plan_pool, write_pool
from kdel.dna.sequencer import MACHINES, build_sequencer
from kdel.io.workers import Workers
from kdel.lab.binomial import interval
from tests import raw_reads
from tests.benchmarks.processes import MB, ONE_CORE, call, peak, workshop
from tests.benchmarks.tables import table
from tests.raw_reads import PRIMERS, poisson

_TRIALS = int(os.environ.get("TRIALS", "50"))
_IN_VITRO = [
    ("high-fidelity", "deposition", 2, 1.405),
    ("high-fidelity", "deposition", 5, 1.555),
    ("low-fidelity", "electrochemical", 5, 1.505),
    ("low-fidelity", "electrochemical", 25, 1.605),
]


def speed():
    """BASELINE names the `kdel` of another release, which then decodes reads of a pool of its own."""
    heading = ("File", "Coverage", "Encode, s", "Decode, s", "MiB", "With `--jobs 2`, s", "Baseline, s", "Its MiB")
    cases = ((19_000, 30), (19_000, 300), (MB, 5), *[(10 * MB, 5)] * ("LARGE" in os.environ))
    table(heading, (_times(*case) for case in cases))


def _times(size, reads):
    with workshop(data=size) as folder:

        def encode(program):
            seconds = call(
                f"{ONE_CORE}{program} dna encode -qf data --reads {reads} --primers {PRIMERS} -o pool", folder
            )
            call(f"{program} dna sequence pool --reads {reads} --seed 1 -f -o reads.gz", folder)
            return f"{seconds:.1f}"

        def decode(program, flags=""):
            """Returns the seconds and the MiB of one decoding."""
            start = time.perf_counter()
            memory = peak(f"{program} dna decode reads.gz --primers {PRIMERS} {flags} -f -o back", folder)
            seconds = time.perf_counter() - start
            call("cmp back data && rm back", folder)
            return f"{seconds:.1f}", memory

        row = [f"{size:,} bytes", reads, encode("kdel"), *decode(ONE_CORE + "kdel"), decode("kdel", "-j2")[0]]
        if baseline := os.environ.get("BASELINE"):
            encode(baseline)
            return *row, *decode(ONE_CORE + baseline)
        return *row, "", ""


def losses():
    table(("Reads", "Flags", "Bits a base", "Back", "Failures at most", "Margin"), map(_row, _cases()))


def advice():
    """Decodes too few reads, and then as many more of the same kind as kdel asks for."""
    kinds = {
        "Independent errors, 4.3%": ({"reads": 6}, raw_reads.independent(0.02, 0.01, 0.013)),
        "Independent errors, 0.3%": ({"machine": "illumina", "reads": 6}, raw_reads.independent(0.001, 0, 0.002)),
    }
    if folder := os.environ.get("REAL_EDITS"):
        lines = Path(folder, "nanopore.jsonl").read_text().splitlines()[1::2]
        kinds["Real nanopore edits"] = {"reads": 6}, raw_reads.replayed(lines)
    heading = ("Reads", "Failed at first", "Decoded after the advice", "Highest coverage advised")
    table(heading, ((name, *_follow_advice(*kind)) for name, kind in kinds.items()))


def _follow_advice(flags, damage):
    failed, decoded, highest = 0, 0, 0
    for _ in range(_TRIALS):
        rng = random.Random()
        data = rng.randbytes(5000)
        strands = dna.encode(data, primers=PRIMERS, **flags)
        coverage = rng.uniform(0.5, 2.5 if "machine" in flags else 4)
        reads = raw_reads.raw_reads(rng, strands, damage, partial(poisson, mean=coverage))
        try:
            assert dna.decode(reads) == data
        except kdel.DecodeError as error:
            failed, factor = failed + 1, error.fault.factor or 1
            highest = max(highest, coverage * factor)
            more = raw_reads.raw_reads(rng, strands, damage, partial(poisson, mean=coverage * (factor - 1)))
            with suppress(kdel.DecodeError):
                decoded += dna.decode(reads + more) == data
    return failed, decoded, f"{highest:.0f}"


def _cases():
    """For each row its name, the encoder's flags, and the function from strands to reads."""
    if folder := os.environ.get("REAL_EDITS"):
        # The model was fitted to the even lines, so the odd ones are counted.
        nanopore, illumina = (Path(folder, f"{name}.jsonl").read_text().splitlines()[1::2] for name in MACHINES)
        real, coverage = raw_reads.replayed(nanopore), [len(json.loads(line)["reads"]) for line in illumina]
        yield "Nanopore, exactly 1", {"reads": 1, "even": True}, _raw(real, lambda rng: 1)
        for mean in (3, 6):
            yield f"Nanopore, mean {mean}", {"reads": mean}, _raw(real, partial(poisson, mean=mean))
        reads_of = _raw(raw_reads.replayed(illumina), lambda rng: rng.choice(coverage))
        yield "Illumina, real coverage", {"machine": "illumina", "reads": 4}, reads_of
        for name, synthesis, copies, density in _IN_VITRO:
            with gzip.open(Path(folder, "in-vitro", f"{name}-{copies}-copies.jsonl.gz")) as file:
                lines = list(map(json.loads, file))
            flags = {"machine": "illumina", "reads": 30, "synthesis": synthesis, "copies": copies, "density": density}
            yield f"{name}, {copies} copies", flags, partial(raw_reads.in_vitro, lines=lines)
    flags = {"rate": 0.063, "insert_rate": 0.003, "flip_rate": 0.074, "reads": 10}
    yield "14%, mean 10", flags, _raw(raw_reads.independent(0.063, 0.003, 0.074), partial(poisson, mean=10))


def _raw(damage, coverage):
    return partial(raw_reads.raw_reads, damage=damage, coverage=coverage)


def _row(case):
    name, flags, reads_of = case
    limits = Limits(129) if "copies" in flags else Limits(primers=Primers.of(PRIMERS))
    density, machine = flags.get("density"), build_sequencer(**{k: v for k, v in flags.items() if k != "density"})
    densities, margins = [], []
    for _ in range(_TRIALS):
        rng = random.Random(seed := random.getrandbits(32))
        data = rng.randbytes(19_000)
        bodies = write_pool(data, plan_pool(data, machine, limits, density), limits)
        densities.append(8 * len(data) / bodies.size)
        reads = reads_of(rng, [letters(row.tobytes()) for row in limits.primers.around(bodies)])
        try:
            back, seen = read_pool(map(numbers, reads), Primers(), Workers())
        except kdel.DecodeError as error:
            print(f"{name}, seed {seed}: {error}", file=sys.stderr)
            continue
        assert back == data
        margins.append(seen.margin)
    return (
        name,
        " ".join(f"{key}={value}" for key, value in flags.items()),
        f"{min(densities):.3f}",
        f"{len(margins)} of {_TRIALS}",
        f"{interval(_TRIALS - len(margins), _TRIALS)[1]:.0%}",
        f"{sum(margins) / max(1, len(margins)):.0%}",
    )
