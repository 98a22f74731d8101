"""encode --bits and decode --bits."""

import gzip

import pytest

import kdel
from tests.support import encoded, rows, run

pytestmark = pytest.mark.usefixtures("here")
MESSAGES = "10110010\n00000000\n11111111\n"


@pytest.mark.parametrize(
    ("flags", "damage"),
    [
        ("-k 1", "--insert 1"),
        ("-k 2", "-k 2"),
        ("-k 2", "--flip 1"),
        ("-k 5 -j 2", "-k 5"),
        ("-k 2 --scheme sima-bruck", "-k 2"),
        ("-k 3 --unit base", "-k 1 --flip 1"),
        ("-k 2 --unit byte", "-k 2 --unit byte"),
    ],
)
def test_the_pipeline(flags, damage):
    sent = run(f"encode --bits {flags}", stdin=MESSAGES).stdout
    received = run(f"channel --seed 1 {damage}", stdin=sent).stdout
    assert received != sent
    assert run(f"decode --bits -n 8 {flags}", stdin=received).stdout.decode() == MESSAGES


def test_an_argument_of_0_and_1_is_the_word_and_a_path_is_a_file(here):
    (here / "101").write_text("0000\n")
    assert run("encode --bits 101 -k 2").stdout.decode() == encoded(kdel.code(3, 2), "101") + "\n"
    assert run("encode --bits ./101 -k 2").stdout.decode() == encoded(kdel.code(4, 2), "0000") + "\n"


def test_a_word_that_fails_leaves_an_empty_line():
    first, second, third = run("encode --bits -k 2", stdin=MESSAGES).stdout.split()
    done = run("decode --bits -k 2 -n 8", stdin=b"\n".join([first, second[3:], third]), status=1)
    assert done.stdout == b"10110010\n\n11111111\n"
    assert "word 2 (line 2)" in done.err


def test_reads_as_a_sequencer_gives_them():
    fasta = run("encode --fasta -k 2", stdin=MESSAGES).stdout.decode()
    assert run("decode --bits -k 2 -n 8", stdin=fasta).stdout.decode() == MESSAGES
    reads = [f"n{read[1:9]}N{read[10:]}".lower() for read in fasta.splitlines()[1::2]]
    fastq = "".join(f"@read\r\n{read}\r\n+\r\n{'@' * len(read)}\r\n" for read in reads)
    assert run("decode --bits -k 2 -n 8", stdin=gzip.compress(fastq.encode())).stdout.decode() == MESSAGES


def test_explain_as_data():
    flags = "--bits -k 1 --scheme sima-bruck --explain"
    [sent] = rows(f"encode 0111110001111101 {flags}")
    [back] = rows(f"decode {sent['codeword'][:3]}{sent['codeword'][4:]} -n 16 {flags}")
    for key in ("dense_word", "sync_positions", "moments", "p", "residue", "blocks", "message"):
        assert sent[key] == back[key]
    assert back["repairs"] == [{"block": 0, "read": "01111000", "repaired": "011111000"}]


@pytest.mark.parametrize("scheme", ["vt", "compact", "ladder", "sima-bruck"])
def test_explain_for_people_leaves_stdout_alone(scheme):
    plain, explained = (run(f"encode --bits 1011 -k 1 --scheme {scheme} {flag}") for flag in ("", "--explain"))
    assert explained.stdout == plain.stdout
    assert "redundancy" in explained.err


def test_an_iupac_code_costs_one_edit_and_no_read():
    reads = run("encode --bits --unit base -k 2", stdin=MESSAGES).stdout.decode().split()
    reads[1] = reads[1][:5] + "R" + reads[1][6:]
    assert run("decode --bits -k 2 -n 8", stdin="\n".join(reads).replace("T", "U")).stdout.decode() == MESSAGES


@pytest.mark.parametrize("jobs", [1, 2])
def test_encode_refuses_lengths_that_differ(jobs):
    done = run(f"encode --bits -k 1 -j {jobs}", stdin="0b10110010\n0b1011001\n0b101\n", status=2)
    assert "word 1 has 8 bits, and word 2 has 7" in done.err


def test_encode_warns_of_a_column_of_bits_and_not_of_equal_words():
    assert "each of the 3 words is a single bit" in run("encode --bits -k 1", stdin="1\n0\n1\n").err
    assert run("encode --bits -k 1", stdin=MESSAGES).err == ""


@pytest.mark.parametrize("flags", ["--scheme ladder", "--unit byte", "--unit base"])
def test_the_flags_that_encode_names_do_decode(flags):
    sent = run(f"encode --bits -k 2 -v {flags}", stdin=MESSAGES)
    advice = sent.err.partition("decode with ")[2].splitlines()[0]
    assert run(f"decode {advice}", stdin=sent.stdout).stdout.decode() == MESSAGES
