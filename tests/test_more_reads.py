"""More input never hurts: reads that decode still do beside other runs, copies of themselves and foreign reads."""

import bz2
import gzip
import json
import lzma
import random
import struct
import zlib
from collections import Counter
from importlib import import_module

import pytest

from kdel import InputError, dna
from kdel.dna.chemistry import letters
from kdel.dna.mates import paired
from kdel.dna.read_files import Record, Skipped, records_in
from kdel.io.chunks import _DECOMPRESSOR_MODULES, MAX_LINE, read_lines
from kdel.io.word_files import read_words
from tests import raw_reads
from tests.raw_reads import FORWARD, PRIMERS, REVERSE, pairs_of, random_bases, reverse_complement
from tests.support import needs_kernel, run
from tests.test_reads import DATA, bam, fault_of, strands

pytestmark = [needs_kernel, pytest.mark.filterwarnings("ignore:only .* of the reads were usable")]
ADAPTER = "AGATCGGAAGAGCACACGTCTGAACTCCAGTCAC"
GENOME = random_bases(random.Random(1), 5400)
FOREIGN = {
    "homopolymer": lambda rng: "G" * 150,
    "adapter dimer": lambda rng: (ADAPTER + "ATCACGATCTCGTATGCCGTCTTCTGCTTG" + "A" * 8).ljust(150, "G"),
    "primer dimer": lambda rng: (FORWARD + reverse_complement(REVERSE) + ADAPTER).ljust(150, "G"),
    "fading signal": lambda rng: random_bases(rng, 40).ljust(150, "G"),
    "repeat": lambda rng: "CAG" * 50,
    "genome": lambda rng: GENOME[(at := rng.randrange(5200)) : at + 150],
    "random": lambda rng: random_bases(rng, 150),
}
NOISE = raw_reads.independent(0.001, 0, 0.004)


@pytest.mark.parametrize("primers", [PRIMERS, None])
@pytest.mark.parametrize("kind", FOREIGN)
@pytest.mark.sweep
def test_as_many_foreign_reads_again(kind, primers):
    rng = random.Random(kind)
    reads = [NOISE(rng, rng.choice((strand, reverse_complement(strand)))) for strand in 3 * strands(primers=primers)]
    reads += [NOISE(rng, FOREIGN[kind](rng)) for _ in reads]
    rng.shuffle(reads)
    assert dna.decode(reads) == DATA


def pairs(seed):
    """Neither mate covers its strand, so the pool decodes only if they are paired rightly."""
    rng = random.Random(seed)
    return list(pairs_of(rng, rng.sample(strands(), len(strands())), 110, NOISE))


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
    "unequal mates in one record": lambda: {
        "a.fq": fastq((f"SRR1.{at}", a[: 110 - at % 7] + b[: 104 - at % 5]) for at, (a, b) in enumerate(pairs(5)))
    },
    "mates and an index in one record": lambda: {
        "a.fq": fastq((f"M1:{at}", f"{a}ATCACGTT{b}") for at, (a, b) in enumerate(pairs(5)))
    },
    "trimmed mates in one record": lambda: {
        "a.fq": fastq((f"SRR1.{at}", a[20:] + b[20 : 109 - at % 5]) for at, (a, b) in enumerate(pairs(5) + pairs(6)))
    },
    "mates on one line": lambda: {"a.fa": "".join(f"{a}{b}\n" for a, b in pairs(5)).encode()},
    "mates in one record behind as many primer dimers": lambda: {
        "a.fq": fastq(enumerate(300 * [2 * FOREIGN["primer dimer"](0)[:110]] + [a + b for a, b in pairs(5) + pairs(6)]))
    },
    "two runs with the same names, the first mates first": lambda: {
        "a.fq": fastq(record for side in (0, 1) for seed in (5, 6) for record in mates(seed, "r{}/{}", only=[side]))
    },
    "mates 1 and 3": lambda: {f"a_{2 * side + 1}.fq": fastq(mates(5, "SRR1.{}.{}", (1, 3), [side])) for side in (0, 1)},
    "titles with tags": lambda: {"a.fa": "".join(f">{t}\n{b}\n" for t, b in mates(5, "r{}/{}\tBC:Z:AC")).encode()},
    "files that hold no reads": lambda: {"a.fq": fastq(mates(5, "r{}/{}")), "._a.fq": b"\0\5\26\7\0\2", "b.fq": b"404"},
    "bzip2": lambda: {"a.fq.bz2": bz2.compress(fastq(mates(5, "r{}/{}")))},
    "xz": lambda: {"a.fq.xz": lzma.compress(fastq(mates(5, "r{}/{}")))},
    "zstd": lambda: {"a.fq.zst": import_module(_DECOMPRESSOR_MODULES["zstd"]).compress(fastq(mates(5, "r{}/{}")))},
}


@pytest.mark.parametrize("kind", RUNS)
@pytest.mark.sweep
def test_a_folder_of_runs(here, kind):
    for name, content in RUNS[kind]().items():
        (here / name).write_bytes(content)
    done = run("dna decode .")
    assert (done.stdout, "._" in done.err, "bad record" in done.err) == (DATA, False, False)


@pytest.mark.parametrize("length", [190, 250, 340])
def test_single_reads_from_the_archive_are_not_split(length):
    """At a length of 340, the second half of every read begins with a primer."""
    reads = (first for first, _ in pairs_of(random.Random(0), strands(), length))
    assert run("dna decode", stdin=fastq((f"SRR1.{at}", bases) for at, bases in enumerate(reads))).stdout == DATA


def test_mates_may_be_any_distance_apart(monkeypatch):
    monkeypatch.setattr("kdel.dna.mates._WAITING_BYTES", 1000)
    assert run("dna decode", stdin=fastq(mates(5, "r{}", only=[0]) + mates(5, "r{}", only=[1]))).stdout == DATA


def test_a_trimmed_run_and_an_untrimmed_one_complete_each_other():
    whole, trimmed = strands()[::2], [strand[20:-20] for strand in strands()[1::2]]
    assert dna.decode(whole + 5 * trimmed) == DATA


def test_a_deep_run_of_short_reads_does_not_crowd_out_whole_ones():
    assert dna.decode([strand[:75] for strand in 40 * strands()] + strands()) == DATA


@pytest.mark.parametrize("length", [12, 40])
def test_a_molecular_identifier_before_a_strand_without_primers(length):
    rng = random.Random(length)
    assert dna.decode(random_bases(rng, length) + strand for strand in strands(primers=None)) == DATA


def poor_run(pool):
    return dna.sequence(pool, reads=12, rate=0.06, insert_rate=0.02, flip_rate=0.1, seed=1)


def test_a_good_run_decodes_beside_a_deep_run_with_many_errors(here):
    assert fault_of(poor_run(strands()) + strands()).cause == "many_errors"
    (here / "good.fq").write_bytes(fastq(enumerate(strands())))
    (here / "poor.fq").write_bytes(fastq((f"p{at}", read) for at, read in enumerate(poor_run(strands()))))
    done = run("dna decode good.fq poor.fq")
    assert (done.stdout, "only those of good.fq" in done.err) == (DATA, True)


def test_a_small_run_of_another_pool_is_not_taken_for_the_one_that_failed(here):
    (here / "other.fq").write_bytes(fastq(enumerate(strands(data=DATA[:100]))))
    (here / "main.txt").write_text("\n".join(30 * strands()[::2]))
    assert run("dna decode other.fq main.txt", status=1).stdout == b""


def test_plenty_of_reads_of_a_header_that_fails_do_not_ask_for_more():
    assert fault_of(400 * strands()[:12]).cause == "many_errors"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("@a\nAC.T\n+\nIIII\n\n# note\n@b\nac\ngu\n+b\n@I\n@I\n", ["ACNT", "ACGT"]),
        (">a\nAC\xa0GT\n;note\n\ufeff>b\n A.\nr\n", ["ACGT", "ANN"]),
        (">a\nAC\nG!\nTT\n>b\nGG\n", [None, "GG"]),
        ("@a\nACGT\n+\nII\n@next\nGG\n+\nII\n", [None, "GG"]),
        ("@a\nAC!T\n+\n@III\n@b\nGG\n+\nII\n", [None, "GG"]),
    ],
)
def test_codewords_and_reads_are_parsed_alike(text, expected):
    """None marks a bad record. It is an error among codewords, and is skipped among reads."""
    skipped = Skipped()
    assert [letters(record.bases) for record in records_in([text.encode()], skipped)] == list(filter(None, expected))
    assert skipped.count == expected.count(None)
    if skipped.count:
        with pytest.raises(InputError) as caught:
            list(read_words(text.splitlines()))
        assert str(caught.value) == skipped.first
    else:
        assert [word.symbols for word in read_words(text.splitlines())] == expected


@pytest.mark.parametrize("ending", [b"", b"\n", b"\r\n"])
def test_the_limit_on_a_line_does_not_count_its_ending(ending):
    assert list(map(len, read_lines([b"A\n", b"A" * MAX_LINE, ending]))) == [1, MAX_LINE]
    with pytest.raises(InputError, match="line 2 is longer than the limit"):
        list(read_lines([b"A\n", b"A" * (MAX_LINE + 1), ending]))


def test_a_wrapped_record_past_the_limit_is_skipped_among_reads():
    half, skipped = MAX_LINE // 2 + 1, Skipped()
    text = b"@long\n" + 2 * (b"A" * half + b"\n") + b"+\n" + 2 * (b"I" * half + b"\n") + b"@b\nGG\n+\nII\n"
    assert [letters(record.bases) for record in records_in([text], skipped)] == ["GG"]
    assert (skipped.count, "limit" in skipped.first) == (1, True)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
@pytest.mark.sweep
def test_a_file_that_ends_early_is_blamed_and_its_whole_copy_decodes(here, pack):
    whole = pack(fastq(mates(5, "r{}/{}")))
    done = run("dna decode -o data --format json", stdin=whole[: len(whole) // 2 + 50], status=1)
    assert (json.loads(done.stdout)["cause"], "get a whole copy" in done.err) == ("cut_input", True)
    assert run("dna decode", stdin=whole).stdout == DATA


def bgzf_without_its_end(data):
    """Compresses the data as one block of BGZF, by the SAM specification."""
    body = zlib.compress(data)[2:-4] + struct.pack("<II", zlib.crc32(data), len(data))
    return b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0" + struct.pack("<H", len(body) + 17) + body


CUT = {
    "a second mate's file": lambda: fastq(mates(5, "r{}/{}", only=[1])[:20]),
    "before its first record": lambda: bz2.compress(fastq(mates(5, "r{}/{}", only=[1])))[:3000],
    "SAM": lambda: sam(6)[:3000],
    "BAM between two blocks": lambda: bgzf_without_its_end(gzip.decompress(bam([("a", 4, strands()[0])]))),
}


@pytest.mark.parametrize("kind", CUT)
def test_other_signs_of_a_file_that_ends_early(here, kind):
    (here / "a").write_bytes(fastq(mates(5, "r{}/{}", only=[0])))
    (here / "b").write_bytes(CUT[kind]())
    assert "b ends early; get a whole copy" in run("dna decode a b", status=1).err


def test_plenty_of_reads_that_go_wrong_late_do_not_ask_for_more():
    """The header lies in the first 80 bases of its strands, so it shows none of these errors."""
    rng = random.Random(0)
    assert fault_of(strand[:120] + random_bases(rng, 70) for strand in 20 * strands()).cause == "many_errors"


def test_a_few_reads_with_primers_beside_a_run_with_molecular_identifiers():
    rng = random.Random(0)
    assert dna.decode([random_bases(rng, 16) + strand[20:-20] for strand in 3 * strands()] + strands()[:60]) == DATA


def test_false_mates_do_not_lend_their_primers_to_a_trimmed_pool():
    other = strands(data=DATA[::-1])[0]
    with pytest.warns(UserWarning, match="contain no primers"):
        assert (
            dna.decode([(strand[20:-20], reverse_complement(other)) for strand in 2 * strands()], primers=PRIMERS)
            == DATA
        )


def test_reads_that_share_a_name_are_paired_in_their_order():
    firsts, seconds = ([Record("a", bytes([run]) * 30 + bytes([mate]), mate) for run in range(3)] for mate in (1, 2))
    other = Record("b", bytes(30), 1)
    found = list(paired([iter([*firsts, other, *seconds])]))
    assert found == [*((a.bases, b.bases) for a, b in zip(firsts, seconds, strict=True)), other.bases]


def test_an_empty_file_of_mates_is_named(here):
    (here / "a").write_bytes(fastq(mates(5, "r{}/{}", only=[0])))
    (here / "b").touch()
    assert "b ends early; get a" in run("dna decode a b", status=1).err


def test_a_doubt_about_the_pool_is_printed_even_when_quiet():
    reads = "\n".join(strand[20:-20] for strand in strands())
    assert "may not be the pool" in run(f"dna decode -q --primers {PRIMERS}", stdin=reads).err


@pytest.mark.parametrize("waiting_bytes", [1000, 50_000, 1 << 23])
def test_each_read_comes_out_once_and_with_its_mate(monkeypatch, waiting_bytes):
    monkeypatch.setattr("kdel.dna.mates._WAITING_BYTES", waiting_bytes)
    rng = random.Random(waiting_bytes)
    pairs = [(rng.randbytes(30), rng.randbytes(30)) for _ in range(900)]
    singles = [rng.randbytes(30) for _ in range(900)]
    records = [Record(f"p{at}", pair[mate], mate + 1) for at, pair in enumerate(pairs) for mate in (0, 1)]
    apart = records[600:] + [Record(f"s{at}", bases) for at, bases in enumerate(singles)]
    rng.shuffle(apart)
    reads = paired([iter(apart[:1001] + records[:600] + apart[1001:])])
    assert Counter(read if isinstance(read, bytes) else frozenset(read) for read in reads) == Counter(
        [*singles, *map(frozenset, pairs)]
    )
