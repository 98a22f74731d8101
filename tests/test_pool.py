"""A file into DNA and back."""

import gzip
import random
import re
from dataclasses import replace

import numpy as np
import pytest

import kdel
from kdel import dna
from kdel.dna import encoder, format
from kdel.dna.chemistry import Limits, Primers, letters, numbers
from kdel.dna.decoder import read_pool
from kdel.dna.encoder import plan_pool, write_pool
from kdel.dna.format import read_header
from kdel.dna.sequencer import MACHINES, Sequencer, parse_edit_scripts, sequence
from kdel.io.workers import Workers
from kdel.rates import Rates
from tests import oracle, raw_reads
from tests.raw_reads import FORWARD, PRIMERS, REVERSE, poisson
from tests.support import needs_kernel, rows, run, slow

pytestmark = needs_kernel
DATA = random.Random(0).randbytes(3000)
LIMITS = Limits(primers=Primers.of(PRIMERS))
QUICK = Sequencer(Rates(0.02, 0.01, 0.01), reads=1, even=True)


def pool(data, machine=QUICK, limits=LIMITS, density=None):
    chosen = plan_pool(data, machine, limits, density)
    return [letters(row.tobytes()) for row in limits.primers.around(write_pool(data, chosen, limits))]


def back(reads, primers=LIMITS.primers, jobs=1):
    with Workers(jobs, threads=True) as workers:
        return read_pool(map(numbers, reads), primers, workers)


@pytest.mark.parametrize(
    ("machine", "least"),
    [
        (replace(MACHINES["nanopore"], reads=1, even=True), 1.0),
        slow(replace(MACHINES["nanopore"], reads=3), 1.1),
        slow(replace(MACHINES["nanopore"], reads=6), 1.4),
        slow(replace(MACHINES["illumina"], reads=4), 1.3),
        slow(Sequencer(Rates(0.063, 0.003, 0.074), 10), 1.25),
    ],
    ids=["even", "3", "6", "illumina", "14%"],
)
def test_19_kilobytes_from_raw_reads(machine, least):
    rng = random.Random(1)
    data = rng.randbytes(19_000)
    strands = pool(data, machine)
    assert 8 * len(data) / 150 / len(strands) >= least
    coverage = (lambda rng: 1) if machine.even else lambda rng: poisson(rng, machine.reads)
    got, seen = back(raw_reads.raw_reads(rng, strands, raw_reads.independent(*machine.rates), coverage))
    assert got == data
    assert seen.rates == pytest.approx(machine.rates, rel=0.2, abs=0.002)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.sweep
def test_a_faulty_molecule_that_is_read_many_times(seed, monkeypatch):
    """It has a strand's address and markers, and the first level wrong. All its reads agree, so that looks certain."""
    rng, machine = random.Random(seed), replace(MACHINES["illumina"], reads=4)
    data = rng.randbytes(6000)
    layout, strands = plan_pool(data, machine, LIMITS).header.layout, pool(data, machine)
    rng.shuffle(strands)
    strays = [np.frombuffer(numbers(strands.pop()), np.uint8).copy() for _ in range(3)]
    for stray in strays:
        for bit in range(2 * layout.payload)[layout.partition.levels[0]]:
            stray[len(FORWARD) + layout.addresses.length + bit // 2] ^= 1
    reads = strands[12:] + [letters(stray.tobytes()) for stray in strays] * 20
    assert back(reads)[0] == data
    monkeypatch.setattr("kdel.codes.soft.multistage._POWERS", (1,))
    with pytest.raises(kdel.DecodeError):
        back(reads)


@pytest.mark.parametrize(
    "data",
    [b"", bytes(3000), *(slow(data) for data in (b"a", b"\xff" * 3000))],
    ids=["empty", "zeros", "one", "ones"],
)
@pytest.mark.parametrize(("length", "max_run", "gc"), [(150, 4, (40, 60)), (80, 3, (45, 55)), (301, 5, (52, 70))])
@pytest.mark.sweep
def test_every_strand_meets_the_limits(data, length, max_run, gc):
    strands = pool(data, limits=Limits(length, max_run, gc, LIMITS.primers))
    for strand in strands:
        assert re.fullmatch(f"{FORWARD}[ACGT]{{{length}}}{raw_reads.reverse_complement(REVERSE)}", strand)
        assert not re.search(rf"(.)\1{{{max_run}}}", strand)
        for part in (strand, strand[20:-20]):
            assert gc[0] <= 100 * (part.count("G") + part.count("C")) / len(part) <= gc[1]
    assert back(strands)[0] == data
    assert len(data) > 1 or len(strands) < 80


@pytest.mark.parametrize("files", [3, slow(40)])
@pytest.mark.parametrize(("end", "max_run"), [("GAAAA", 4), ("C", 3)])
@pytest.mark.sweep
def test_no_file_is_refused_or_short_of_strands_for_its_first_bases(end, max_run, files):
    """All addresses begin alike, and their first bases may continue a run of the primer."""
    limits = Limits(max_run=max_run, primers=Primers.of(f"{FORWARD[:-5]}{end},{REVERSE}"))
    for number in range(files):
        data = bytes([number]) * 3000
        chosen = plan_pool(data, QUICK, limits)
        assert len(write_pool(data, chosen, limits)) >= chosen.header_strands + 0.94 * chosen.header.rows


def test_several_codewords_and_jobs():
    data = random.Random(2).randbytes(90_000)
    reads = list(map(letters, sequence(list(map(numbers, pool(data, limits=Limits()))), QUICK, seed=1)))
    got, seen = back(reads, Primers())
    assert got == data
    assert back(reads, Primers(), jobs=2) == (data, seen)


def test_a_codeword_that_decodes_to_other_bytes_is_not_the_file():
    """Every level passes its own check, so only the hash of the file can tell."""
    chosen = plan_pool(DATA, QUICK, LIMITS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(encoder, "pack_file", lambda data, real=encoder.pack_file: real(data)[:-1] + b"?")
        strands = [letters(row.tobytes()) for row in LIMITS.primers.around(write_pool(DATA, chosen, LIMITS))]
    with pytest.raises(kdel.DecodeError):
        back(strands)


def test_two_pools_are_noticed():
    ours, theirs = pool(DATA), pool(DATA[::-1])
    with pytest.raises(kdel.DecodeError, match="2 pools mixed"):
        back(ours + theirs)
    with pytest.raises(kdel.DecodeError, match="2 pools mixed"):
        back(ours + pool(DATA, density=1.3))
    data, seen = back(ours * 9 + theirs)
    assert (data, seen.other_pools) == (DATA, 1)


def test_a_density_is_kept():
    strands = pool(DATA, density=1.3)
    assert 8 * len(DATA) / 150 / len(strands) == pytest.approx(1.3, rel=0.04)
    assert back(strands)[0] == DATA


@pytest.mark.parametrize(
    "change", [{"length": 5}, {"words": 0}, {"rows": 60_000}, {"salt_bits": 15}, {"shares": (255,) * 10}]
)
def test_a_header_that_claims_the_absurd(change):
    header = plan_pool(DATA, QUICK, LIMITS).header
    assert read_header(header.as_bits(), 2) == header
    assert read_header(header.as_bits() ^ (np.arange(len(header.as_bits())) == 20), 2) is None
    with pytest.raises(kdel.DecodeError, match="impossible"):
        read_header(header._replace(**change).as_bits(), 2)


@pytest.mark.parametrize("span", [7, 4])
@pytest.mark.parametrize("limit", [0, 1, 2, 3])
@pytest.mark.sweep
def test_the_search_finds_the_nearest_address(limit, span):
    rng, tree = random.Random(limit), format.Addresses(77, 27, 5, 7, 13, span)
    values = np.array([value for value in range(128) if value % 32 < 27])
    codebook = dict(zip(values.tolist(), (letters(row.tobytes()) for row in tree.bases(values)), strict=True))
    reads = [
        (raw_reads.independent(0.05, 0.05, 0.05)(rng, rng.choice(list(codebook.values()))) + "ACCT" * 16)[:64]
        for _ in range(40)
    ]
    starts = numbers("".join(reads))
    assert format.find_addresses(starts, tree, limit) == format.find_addresses.__wrapped__(starts, tree, limit)
    for read, found in zip(reads, tree.find(np.frombuffer(starts, np.uint8), limit), strict=True):
        # The search allows two edits in an address's first six bases, and one more for each six after them.
        near = [
            value
            for value, bases in codebook.items()
            if all(
                oracle.edits_to_a_prefix(bases[:size], read[:16]) <= min(edits, limit)
                for size, edits in ((13, limit), (6, 2), (12, 3))
            )
        ]
        assert found == (near[0] if len(near) == 1 else format.TIE if near else format.NO_ADDRESS)


def test_real_edits_are_replayed():
    scripts = parse_edit_scripts(
        ['{"len": 4, "reads": [[["del", 0], ["ins", 2, "T"], ["ins", 2, "G"], ["sub", 2, "C"]]]}', ""]
    )
    reads = {letters(read) for read in sequence([numbers("AACAAC")], replace(QUICK, reads=20), 0, scripts)}
    assert reads == {"ATGGACTG", raw_reads.reverse_complement("ATGGACTG")}


def test_the_three_commands(here):
    (here / "data").write_bytes(DATA)
    (here / "data").chmod(0o600)
    assert "5% of the strands lost" in run(f"dna encode data --primers {PRIMERS} --format csv -o pool.csv").err
    run("dna sequence pool.csv --seed 1 -o reads.gz")
    [row] = rows(f"dna decode reads.gz --primers {PRIMERS.lower()} -o same")
    assert (here / "same").read_bytes() == DATA
    assert {path.stat().st_mode & 0o777 for path in here.iterdir()} == {0o600}
    assert 0 < row["margin"] < 1
    assert row["reads_used"] <= row["reads"] == gzip.decompress((here / "reads.gz").read_bytes()).count(b"@read")
    [row] = rows(f"dna decode reads.gz --primers {raw_reads.ILLUMINA_SITES} -o no", status=1)
    assert (row["cause"], row["bytes"]) == ("primers", None)
    assert not (here / "no").exists()
    cut = (here / "reads.gz").read_bytes()[:-200]
    assert run("dna decode", stdin=cut).stdout == DATA


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--max-run 2", "cannot be met"),
        ("--gc 80,90", "cannot be met"),
        ("--gc 60,40", "a lower and an upper"),
        ("--length 20", "from 80 to 500"),
        ("--primers ACGT", "--primers must be two"),
        (f"--primers {FORWARD}AAAAA,{REVERSE}", "a primer has a run"),
        ("--for illumina --rate 1%", "rates of its own"),
        ("--rate 30%", "up to 20%"),
        ("--reads 0.01", "carry too little"),
        ("--density 1.99", "leaves no room"),
        ("--density 2", "to below 2 bits per base, not 2"),
        ("--density 1e-9", "from 0.05"),
        ("--avoid AC", "cannot be met"),
        ("--avoid EcoRI", "motifs of A, C, G and T"),
        (f"--avoid {FORWARD[:6]} --primers {PRIMERS}", "a primer contains"),
        (f"--read-length 90 --primers {PRIMERS}", "cannot cover 190 bases"),
    ],
)
def test_what_cannot_be_done_is_refused(flags, cause):
    assert cause in run(f"dna encode {flags}", stdin=DATA, status=2).err


def test_no_strand_holds_a_motif_in_either_direction():
    strands = dna.encode(DATA, avoid="GAATTC,GGTCTC", primers=PRIMERS, reads=1, even=True)
    assert not re.search("GAATTC|GGTCTC|GAGACC", " ".join(strands))
    assert dna.decode(strands) == DATA


def test_a_default_that_is_typed_changes_nothing():
    typed = run("dna encode --for nanopore --reads 3 --dropout 5%", stdin=DATA).stdout
    assert typed.decode().split()[1::2] == dna.encode(DATA)


def test_the_strands_begin_with_all_four_bases():
    firsts = [strand[len(FORWARD)] for strand in pool(DATA * 3)]
    assert all(0.15 < firsts.count(base) / len(firsts) < 0.35 for base in "ACGT")


@pytest.mark.parametrize("start", [0, 70, 150])
def test_a_stretch_of_the_order_may_be_lost(start):
    strands = pool(DATA, replace(QUICK, dropout=0.05))
    del strands[start : start + 12]
    assert back(strands)[0] == DATA


def test_primers_that_bind_are_warned_of():
    with pytest.warns(UserWarning, match="FWD can bind REV"):
        dna.encode(b"", primers=(FORWARD, "ACGAC" + raw_reads.reverse_complement(FORWARD[-9:])), reads=1, even=True)


def test_the_reads_of_one_molecule_share_its_errors():
    reads = dna.sequence([FORWARD * 7], rate=0, reads=300, synthesis="photolithographic", copies=3, seed=2)
    assert 1 < len({min(read, raw_reads.reverse_complement(read)) for read in reads}) < 10 < len(reads)
