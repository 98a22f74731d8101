"""Reads of a pool as a laboratory has them: in pairs, in all kinds of files, and too few or too poor."""

import gzip
import random
import struct
from functools import cache
from glob import glob
from itertools import product
from shutil import make_archive

import pytest

import kdel
from kdel import dna
from kdel.dna.chemistry import numbers
from kdel.dna.detection import is_different_primer
from kdel.dna.format import Header
from kdel.dna.read_files import Skipped, records_in
from tests import raw_reads
from tests.raw_reads import FORWARD, PRIMERS, REVERSE, pairs_of, reverse_complement
from tests.support import needs_kernel, rows, run, slow

pytestmark = needs_kernel
DATA = random.Random(0).randbytes(4000)
OTHER = "GTCAGCTTACGATGCAGACT"


@cache
def strands(length=150, primers=PRIMERS, data=DATA):
    return dna.encode(data, length=length, primers=primers, machine="illumina", reads=10)


def fault_of(reads, **arguments):
    with pytest.raises(kdel.DecodeError) as caught:
        dna.decode(reads, **arguments)
    return caught.value.fault


@pytest.mark.parametrize(
    ("length", "read_length"), [(80, 150), (150, 150), (250, 150), (150, 96), (150, 93), (80, 62), (100, 70)]
)
@pytest.mark.sweep
def test_one_pair_of_each_strand(length, read_length):
    """The mates run into adapters, overlap, or leave a gap."""
    rng = random.Random(length)
    assert dna.decode(pairs_of(rng, strands(length), read_length, raw_reads.independent(0, 0, 0.002))) == DATA


@pytest.mark.parametrize("end", [-5, -20, -21])
def test_reads_that_lack_their_last_bases(end):
    assert dna.decode([strand[:end] for strand in strands()]) == DATA


@pytest.mark.parametrize("primers", [None, (REVERSE, FORWARD), (FORWARD, reverse_complement(REVERSE))])
def test_primers_in_any_order_or_spelling(primers):
    reads = strands()
    assert dna.decode([*reads[::2], *map(reverse_complement, reads[1::2])], primers=primers) == DATA


def test_a_pool_that_shows_the_primers_comes_before_one_that_shows_none():
    bare = strands(primers=None, data=DATA[::-1])
    with pytest.warns(UserWarning, match="of the reads were usable"):
        assert dna.decode(strands() + 9 * bare, primers=PRIMERS) == DATA
    with pytest.warns(UserWarning, match="contain no primers"):
        assert dna.decode(bare, primers=raw_reads.ILLUMINA_SITES) == DATA[::-1]


def test_primers_whose_tails_are_alike():
    tails = "TCGTCGGCAGCGTCAGATGTGTATAAGAGACAG", "GTCTCGTGGGCTCGGAGATGTGTATAAGAGACAG"
    assert dna.decode(tails[0] + strand + reverse_complement(tails[1]) for strand in strands()) == DATA


@pytest.mark.parametrize("cut", [8, 9, 10, 11, 12, 17, 20])
def test_primers_that_are_trimmed_in_part(cut):
    pairs = pairs_of(random.Random(0), strands() * 2, 95)
    assert dna.decode((first[cut:], second[cut:]) for first, second in pairs) == DATA


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sweep
def test_mates_that_just_meet_in_a_small_pool_without_primers(seed):
    channel = {"machine": "illumina", "read_length": 75, "reads": 5}
    assert dna.decode(dna.sequence(dna.encode(DATA[:1500], **channel), seed=seed, **channel)) == DATA[:1500]


@pytest.mark.parametrize("size", [0, 100])
def test_the_primers_of_a_pool_that_is_mostly_header(size):
    assert dna.decode(strands(data=DATA[:size]) * 3) == DATA[:size]


def test_two_pools_that_share_only_the_forward_primer():
    reads = strands() + strands(primers=f"{FORWARD},{OTHER}", data=DATA[::-1])
    assert fault_of(reads).cause == "several_pools"
    for primers, data in ((PRIMERS, DATA), ((FORWARD, OTHER), DATA[::-1])):
        with pytest.warns(UserWarning, match="1 other pool"):
            assert dna.decode(reads, primers=primers) == data
    assert fault_of(reads, primers=(OTHER[::-1], FORWARD[::-1])).cause == "primers"


@pytest.mark.slow
def test_many_reads_of_a_faulty_molecule_do_not_outweigh_the_code():
    channel = {"machine": "illumina", "synthesis": "electrochemical", "copies": 4, "reads": 30}
    reads = dna.sequence(dna.encode(DATA * 2, **channel), seed=1, **channel)
    assert dna.decode(reads) == DATA * 2


@pytest.mark.parametrize("reads", [0.05, 0.7, 1.4])
@pytest.mark.sweep
def test_as_many_more_reads_as_were_asked_for_do(reads):
    fault = fault_of(dna.sequence(strands(), machine="illumina", reads=reads, seed=1))
    assert fault.cause == "few_reads"
    assert dna.decode(dna.sequence(strands(), machine="illumina", reads=reads * fault.factor, seed=2)) == DATA


@pytest.mark.parametrize(
    ("cause", "channel"),
    [
        ("lost_strands", {"machine": "illumina", "dropout": 0.4}),
        ("many_errors", {"synthesis": "photolithographic", "machine": "illumina"}),
        ("short_reads", {"machine": "illumina", "read_length": 75}),
        ("short_reads", {"machine": "illumina", "read_length": 40}),
    ],
)
def test_what_more_reads_cannot_fix_is_named(cause, channel):
    assert fault_of(dna.sequence(strands(), reads=8, seed=1, **channel)).cause == cause


def test_reads_of_no_pool():
    rng = random.Random(0)
    assert fault_of([]).cause == "no_reads"
    assert fault_of([raw_reads.random_bases(rng, 150) for _ in range(600)]).cause == "no_pool"


def fastq(named):
    return "".join(f"@{name}\n{bases}\n+\n@{'I' * (len(bases) - 1)}\n" for name, bases in named).encode()


def bam(records):
    """By the SAM specification, with one reference, and one operation in each record's CIGAR."""
    data = b"BAM\1" + struct.pack("<iii2si", 0, 1, 2, b"r\0", 999)
    for name, flags, bases in records:
        packed = bytes.fromhex((bases + "A" * (len(bases) % 2)).translate(str.maketrans("ACGT", "1248")))
        body = struct.pack("<iiBBHHHiiii", 0, 0, len(name) + 1, 0, 0, 1, flags, len(bases), 0, 0, 0)
        body += name.encode() + b"\0" + struct.pack("<I", len(bases) << 4) + packed + b"\xff" * len(bases)
        data += struct.pack("<i", len(body)) + body
    return gzip.compress(data[:999]) + gzip.compress(data[999:])


@pytest.mark.parametrize(
    "names", ["run/a_R1.fq.gz run/a_R2.fq.gz", "run", "both.fq", "late.fq", "sorted.sam", "sorted.bam"]
)
def test_pairs_in_files(here, names):
    """Neither mate covers its strand, so the pool decodes only if the mates are paired."""
    pairs = list(enumerate(pairs_of(random.Random(0), strands(), 101)))
    (here / "run").mkdir()
    (here / "run" / "notes.txt").write_text("run of Tuesday")
    for mate in (1, 2):
        named = ((f"r{number} {mate}:N:0:1", pair[mate - 1]) for number, pair in pairs)
        (here / "run" / f"a_R{mate}.fq.gz").write_bytes(gzip.compress(fastq(named)))
    (here / "both.fq").write_bytes(fastq((f"r{n}/{mate}", pair[mate - 1]) for n, pair in pairs for mate in (1, 2)))
    late = ((f"SRR1.{n}.{mate}", pair[mate - 1]) for mate in (1, 2) for n, pair in pairs[mate:])
    (here / "late.fq").write_bytes(fastq(late))
    records = [(f"r{n}", 0x41, pair[0]) for n, pair in pairs] + [
        (f"r{n}", 0x91, reverse_complement(pair[1])) for n, pair in pairs
    ]
    lines = (f"{name}\t{flags}\t*\t0\t0\t*\t*\t0\t0\t{bases}\t*\n" for name, flags, bases in records)
    (here / "sorted.sam").write_text("@HD\tVN:1.6\n" + "".join(lines))
    (here / "sorted.bam").write_bytes(bam(records))
    assert run(f"dna decode {names}").stdout == DATA


def test_bad_records_are_skipped_and_counted():
    records = [fastq([(number, strand)]) for number, strand in enumerate(strands())]
    records[5], records[9] = records[5][:50] + b"\n", records[9].replace(b"A", b"!", 1)
    records[20] = records[20].replace(b"A", b".", 1)
    done = run("dna decode", stdin=b"".join(records)[:-30])
    assert done.stdout == DATA
    assert "skipped 2 bad records" in done.err
    assert "ends early" in done.err
    assert run("dna decode", stdin="\n=====\n".join(strands())).stdout == DATA


@pytest.mark.parametrize(
    "text",
    [
        "name,sequence\na,ACGT\n,",
        '"Sequence";"Name"\n"ACGT";"a"',
        "well\t name\t sequence \nA1\ta\tacgt\t",
        "Order of May,\n,\nname,sequence\na,ACGT",
        ">sequence\nACGT",
    ],
)
def test_an_order_form_that_has_been_through_a_spreadsheet(text):
    assert [record.bases for record in records_in([text.encode()], Skipped())] == [numbers("ACGT")]


def test_a_wrong_call_is_named():
    with pytest.raises(kdel.InputError, match="at least 1, or 0 for all cores"):
        dna.decode(strands(), jobs=-1)
    with pytest.raises(TypeError, match=r"^unexpected keyword argument 'raeds'"):
        dna.encode(DATA, raeds=5)


@pytest.mark.parametrize("names", ["run", "run/*", "run/*_R1_* run/*_R2_* run/*_I1_*"])
def test_lanes_in_any_order_and_with_index_reads(here, monkeypatch, names):
    """No read may wait long for its mate, as in a large run."""
    monkeypatch.setattr("kdel.dna.mates._WAITING_BYTES", 1000)
    pairs = list(enumerate(pairs_of(random.Random(0), strands(), 101)))
    (here / "run").mkdir()
    for lane, (kind, read) in product((1, 2), enumerate(("R1", "R2", "I1"))):
        named = ((f"r{number}", (*pair, "ACGTACGT")[kind]) for number, pair in pairs[lane - 1 :: 2])
        (here / "run" / f"S_L00{lane}_{read}_001.fastq").write_bytes(fastq(named))
    files = [file for pattern in names.split() for file in sorted(glob(pattern))]
    [row] = rows(f"dna decode {' '.join(files)} -o back")
    assert ((here / "back").read_bytes(), row["reads"]) == (DATA, len(pairs))


def test_a_tar_of_reads_is_named(here):
    (here / "a.fq").write_bytes(fastq([("r", "ACGT")]))
    for kind in ("tar", "gztar"):
        assert b"unpack it first" in run(f"dna decode {make_archive('run', kind, base_dir='a.fq')}", status=2).stderr


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_a_shallow_look_at_an_uneven_sample_is_not_called_hopeless(seed):
    rng = random.Random(seed)
    reads = rng.choices(strands(), [rng.lognormvariate(0, 1) for _ in strands()], k=9000)
    assert fault_of(reads[: len(strands())]).cause == "few_reads"
    assert dna.decode(reads) == DATA


def test_reads_that_are_given_twice_are_not_called_hopeless():
    with pytest.raises(kdel.DecodeError, match="given 2 times"):
        dna.decode(2 * random.Random(0).choices(strands(), k=len(strands())))


@pytest.mark.parametrize("other", [f"TGCAGTCA{FORWARD},CATGACTC{REVERSE}", f"ACGTCAGT{FORWARD},GTACTGAG{REVERSE}"])
def test_primers_that_differ_only_in_a_barcode(other):
    own = f"ACGTCAGT{FORWARD},CATGACTC{REVERSE}"
    many, few = 15 * strands(primers=own), 3 * strands(primers=other, data=DATA[::-1])
    assert fault_of(many, primers=other).cause == "primers"
    with pytest.warns(UserWarning, match="other pool"):
        assert dna.decode(many + few, primers=other) == DATA[::-1]


def test_reads_that_end_before_the_reverse_primer_cannot_choose_by_it():
    many, few = (
        [strand[:170] for strand in pool] for pool in (5 * strands(), strands(150, f"{FORWARD},{OTHER}", DATA[::-1]))
    )
    with pytest.warns(UserWarning, match="only one primer"):
        dna.decode(many, primers=(FORWARD, OTHER))
    assert fault_of(3 * (many + few), primers=(FORWARD, OTHER)).cause == "several_pools"


def test_pools_are_weighed_by_all_their_reads_and_not_by_their_headers():
    large = random.Random(1).randbytes(60_000)
    with pytest.warns(UserWarning, match="other pool"):
        assert dna.decode(2 * strands(data=large) + 10 * strands(data=DATA[:200])) == large


def test_two_versions_whose_headers_have_the_same_addresses(monkeypatch):
    """That is one pair in 256, so here all names get the same first byte."""
    named = Header._replace

    def with_first_byte(self, **fields):
        return named(self, **{**fields, **({"name": b"\7" + fields["name"][1:]} if "name" in fields else {})})

    with monkeypatch.context() as patch:
        patch.setattr(Header, "_replace", with_first_byte)
        old, new = (dna.encode(DATA + end, machine="illumina", reads=10) for end in (b"1", b"2"))
    reads = dna.sequence(old + old + new, machine="illumina", reads=6, seed=1)
    assert fault_of(reads).cause == "several_pools"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rates", [(0.1, 0, 0.02), (0.07, 0.015, 0.02), (0.01, 0.1, 0.05)])
def test_noise_is_no_barcode_and_hides_none(rates, seed):
    rng, damage = random.Random(seed), raw_reads.independent(*rates)
    primer = raw_reads.random_bases(rng, 28)
    copies = [numbers(damage(rng, f"{primer}ACGTCA") + raw_reads.random_bases(rng, 12)) for _ in range(40)]
    assert not is_different_primer(numbers(f"{primer}ACGTCA"), copies)
    assert not is_different_primer(numbers(f"{primer}ACGTCA"), [copy[:25] for copy in copies])
    assert is_different_primer(numbers(f"{primer}TGCAGT"), copies)


def test_index_reads_in_a_pipe():
    pairs = list(enumerate(pairs_of(random.Random(0), strands(), 101)))
    index, *mates = (fastq((f"r{n}", ("ACGTACGT", *pair)[kind]) for n, pair in pairs) for kind in range(3))
    assert run("dna decode", stdin=index + b"".join(mates)).stdout == DATA
    assert b"only about 8 bases" in run("dna decode", stdin=index, status=1).stderr
