"""More input never hurts: reads that decode still do beside other runs, copies of themselves and foreign reads."""

import bz2
import gzip
import json
import lzma
import random
from importlib import import_module

import pytest

from kdel import dna
from kdel.words.text import _UNPACKERS
from tests import raw_reads
from tests.raw_reads import FORWARD, PRIMERS, REVERSE, pairs_of, random_bases, turned
from tests.support import needs_kernel, run
from tests.test_reads import DATA, strands

pytestmark = [needs_kernel, pytest.mark.filterwarnings("ignore:only .* of the reads were of use")]
ADAPTER = "AGATCGGAAGAGCACACGTCTGAACTCCAGTCAC"
GENOME = random_bases(random.Random(1), 5400)
FOREIGN = {
    "homopolymer": lambda rng: "G" * 150,
    "adapter dimer": lambda rng: (ADAPTER + "ATCACGATCTCGTATGCCGTCTTCTGCTTG" + "A" * 8).ljust(150, "G"),
    "primer dimer": lambda rng: (FORWARD + turned(REVERSE) + ADAPTER).ljust(150, "G"),
    "fading signal": lambda rng: random_bases(rng, 40).ljust(150, "G"),
    "repeat": lambda rng: "CAG" * 50,
    "genome": lambda rng: GENOME[(at := rng.randrange(5200)) : at + 150],
    "random": lambda rng: random_bases(rng, 150),
}
NOISE = raw_reads.independent(0.001, 0, 0.004)


@pytest.mark.parametrize("primers", [PRIMERS, None])
@pytest.mark.parametrize("kind", FOREIGN)
def test_as_many_foreign_reads_again(kind, primers):
    rng = random.Random(kind)
    reads = [NOISE(rng, rng.choice((strand, turned(strand)))) for strand in 3 * strands(primers=primers)]
    reads += [NOISE(rng, FOREIGN[kind](rng)) for _ in reads]
    rng.shuffle(reads)
    assert dna.decode(reads) == DATA


def pairs(seed):
    """Neither mate covers its strand, so the pool decodes only if they are paired rightly."""
    rng = random.Random(seed)
    return pairs_of(rng, rng.sample(strands(), len(strands())), 110, NOISE)


def fastq(records):
    return "".join(f"@{title}\n{bases}\n+\n{'I' * len(bases)}\n" for title, bases in records).encode()


def mates(seed, title, numbers=(1, 2), only=(0, 1)):
    return [(title.format(at, numbers[side]), pair[side]) for at, pair in enumerate(pairs(seed), 1) for side in only]


def sam(seed):
    rows = ((title[:-2], 77 if title[-1] == "1" else 141, bases) for title, bases in mates(seed, "r{}/{}"))
    return "".join(f"{name}\t{flags}\t*\t0\t0\t*\t*\t0\t0\t{bases[:-1]}=\t*\n" for name, flags, bases in rows).encode()


RUNS = {
    "two interleaved runs": lambda: {f"{seed}.fq": fastq(mates(seed, "r{}/{}")) for seed in (5, 6)},
    "two runs without numbers": lambda: {f"{seed}.fq": fastq(mates(seed, "r{}")) for seed in (5, 6)},
    "two runs in one file": lambda: {"a.fq": fastq(mates(5, "r{}/{}", only=[0]) + mates(6, "r{}/{}"))},
    "first mates of another run": lambda: {
        "a.fq": fastq(mates(5, "r{} {}:N:0:1", only=[0])),
        "b.fq": fastq(mates(6, "r{} {}:N:0:1", only=[0])),
        "c.fq": fastq(mates(6, "r{} {}:N:0:1", only=[1])),
    },
    "SAM with = beside its export": lambda: {"a.sam": sam(5), "a.fq": fastq(mates(5, "r{}/{}"))},
    "mates in another order": lambda: {
        "a.fq": fastq(mates(5, "r{}/{}", only=[0]) + [(f"x{at}/1", "ACGT" * 9) for at in range(300)]),
        "b.fq": fastq([(f"y{at}/2", "ACGT" * 9) for at in range(300)] + mates(5, "r{}/{}", only=[1])),
    },
    "SAM with =": lambda: {"a.sam": sam(5)},
    "mates in one record": lambda: {
        "a.fq": fastq((f"SRR1.{at} {at} length=220", a + b) for at, (a, b) in enumerate(pairs(5)))
    },
    "mates 1 and 3": lambda: {f"a_{2 * side + 1}.fq": fastq(mates(5, "SRR1.{}.{}", (1, 3), [side])) for side in (0, 1)},
    "titles with tags": lambda: {"a.fa": "".join(f">{t}\n{b}\n" for t, b in mates(5, "r{}/{}\tBC:Z:AC")).encode()},
    "files that hold no reads": lambda: {"a.fq": fastq(mates(5, "r{}/{}")), "._a.fq": b"\0\5\26\7\0\2", "b.fq": b"404"},
    "bzip2": lambda: {"a.fq.bz2": bz2.compress(fastq(mates(5, "r{}/{}")))},
    "xz": lambda: {"a.fq.xz": lzma.compress(fastq(mates(5, "r{}/{}")))},
    "zstd": lambda: {"a.fq.zst": import_module(_UNPACKERS["zstd"]).compress(fastq(mates(5, "r{}/{}")))},
}


@pytest.mark.parametrize("kind", RUNS)
def test_a_folder_of_runs(here, kind):
    for name, content in RUNS[kind]().items():
        (here / name).write_bytes(content)
    done = run("dna decode .")
    assert (done.stdout, "._" in done.err, "bad record" in done.err) == (DATA, False, False)


def test_single_reads_from_the_archive_are_not_split():
    assert run("dna decode", stdin=fastq((f"SRR1.{at}", bases) for at, bases in enumerate(strands()))).stdout == DATA


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
def test_a_file_that_ends_early_is_blamed_and_its_whole_copy_decodes(here, pack):
    whole = pack(fastq(mates(5, "r{}/{}")))
    done = run("dna decode -o data --format json", stdin=whole[: len(whole) // 2 + 50], status=1)
    assert (json.loads(done.stdout)["cause"], "get a whole copy" in done.err) == ("cut_input", True)
    assert run("dna decode", stdin=whole).stdout == DATA
