"""The classic codes against their definitions. tests/codes/test_contract.py tests that they correct deletions."""

import random
from collections import defaultdict
from itertools import islice, product

import pytest
from bitarray import bitarray

import kdel
from kdel.codes import classics, vt
from tests import oracle
from tests.support import decoded, rows, run


@pytest.mark.parametrize(
    ("flags", "n"),
    [("helberg -k 2", 7), ("helberg -k 3", 5), ("vt -k 1 --unit base", 10), ("vt -k 1 --unit base", 7)],
)
def test_every_word_passes_kdel_check(flags, n):
    messages = "".join(f"{number:0{n}b}\n" for number in range(2**n))
    codebook = run(f"encode --bits --scheme {flags}", stdin=messages).stdout
    assert rows(f"check - -k {flags.split()[2]}", stdin=codebook)[0]["words"] == 2**n


@pytest.mark.parametrize(("k", "length"), [(1, 8), (2, 9), (3, 9)])
def test_helbergs_decoder_on_every_word_of_every_residue(k, length):
    v = list(islice(classics.weights(k), length + 1))
    for bits in product((0, 1), repeat=length):
        word, residue = "".join(map(str, bits)), sum(map(int.__mul__, bits, v)) % v[-1]
        for received in oracle.up_to(word, k, 1):
            assert classics.repair(bitarray(received), v, residue).to01() == word


def test_helbergs_words_have_one_residue():
    code, rng = kdel.code(64, 3, "helberg"), random.Random(0)
    v = [0, 0, 0]
    while len(v) < code.length + 4:
        v.append(1 + sum(v[-3:]))
    words = (code.encode(message) for message in ["0" * 64, "1" * 64, *(oracle.random_bits(rng, 64) for _ in range(9))])
    assert (
        len({sum(weight for weight, bit in zip(v[3:], word, strict=False) if bit == "1") % v[-1] for word in words})
        == 1
    )


def test_tenengolts_decoder_on_every_word_of_every_class():
    classes = defaultdict(set)
    for word in product(range(4), repeat=5):
        sums = vt.checksums(word, 4)
        classes[sums].add(word)
        assert all(vt.repair_symbols(word[:at] + word[at + 1 :], 4, *sums) == list(word) for at in range(5))
    assert len(classes) == 4 * 5


def test_guess_and_check_decodes_one_word_and_finds_another_ambiguous():
    """Both codewords lose their 14th bit. The first decodes, and for the second two different messages pass.

    These are regression values for kdel's implementation. They have not been checked against a published source.
    """
    code, trace = kdel.code(16, 1, "guess-check"), {}
    word = code.encode("1110000011010001", trace)
    assert trace["parities"].to01() == "00100111"
    assert code.decode(word[:13] + word[14:]) == "1110000011010001"
    word = code.encode("1101000010000101")
    with pytest.raises(kdel.DecodeError, match="2 messages pass"):
        code.decode(word[:13] + word[14:])


@pytest.mark.parametrize(("n", "k"), [(1, 2), (7, 2), (8, 1), (5, 3)])
def test_guess_and_check_refuses_exactly_the_words_that_two_codewords_explain(n, k):
    code, holders = kdel.code(n, k, "guess-check"), defaultdict(set)
    for message in (f"{number:0{n}b}" for number in range(2**n)):
        word = code.encode(message)
        for received in oracle.up_to(word[: n + 2], k, 1):
            holders[received + word[n + 2 :]].add(message)
    for received, messages in list(holders.items())[::3]:
        assert decoded(code, received) == (min(messages) if len(messages) == 1 else None)


def test_guess_and_check_on_a_long_word():
    [row] = rows("simulate -n 1024 -k 2 --scheme guess-check --trials 5 --seed 1")
    assert (row["redundancy"], row["wrong"], row["recovered"] > 2) == (90, 0, True)


@pytest.mark.parametrize("flags", ["--scheme helberg", "--scheme guess-check", "--scheme vt --unit byte"])
def test_they_make_no_streams(flags):
    run(f"encode {flags}", stdin=b"data", status=2)
