import math
import random
import tracemalloc

import numpy as np
import pytest
from bitarray import bitarray

import kdel
from kdel.codes.compact import zero_sum_neighbours
from tests import oracle
from tests.support import decoded, encoded


def checksum(word, columns):
    total = 0
    for bit, column in zip(word, columns, strict=True):
        total ^= column * (bit == "1")
    return total


@pytest.mark.parametrize(("n", "k", "salts"), [(1, 1, 64), (30, 1, 64), (1, 2, 24), (6, 2, 12)])
@pytest.mark.sweep
def test_the_certificate_agrees_with_brute_force(n, k, salts):
    code, outcomes = kdel.code(n, k, "compact"), set()
    columns = code.columns.tolist()
    for salt in range(salts):
        word = code.candidate(bitarray(oracle.random_bits(random.Random(salt), n)), salt)
        zero_sums = {other for other in oracle.ball(word.to01(), k) if checksum(other, columns) == 0}
        assert code.certified(word) == (zero_sums == {word.to01()})
        outcomes.add(len(zero_sums) == 1)
    assert outcomes == {True, False}


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_the_search_finds_every_neighbour(k):
    """Short columns make many neighbours have checksum zero."""
    rng = random.Random(k)
    for word in [*oracle.awkward_words(9), *(oracle.random_bits(rng, 9) for _ in range(6))]:
        columns = [rng.getrandbits(4) for _ in word]
        found = {
            neighbour.to01()
            for j in range(1, k + 1)
            for neighbour in zero_sum_neighbours(bitarray(word), np.array(columns, np.uint64), j, j)
        }
        assert found == {other for other in oracle.ball(word, k) - {word} if checksum(other, columns) == 0}


def test_every_mix_of_two_insertions_and_deletions():
    code = kdel.code(5, 2, "compact")
    for message in ("00000", "10110"):
        assert {decoded(code, received) for received in oracle.within_edits(encoded(code, message), 2)} == {message}


def test_every_pattern_of_three_deletions():
    code = kdel.code(2, 3, "compact")
    assert {decoded(code, received) for received in oracle.up_to(encoded(code, "10"), 3)} == {"10"}


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k"), [(1024, 2), (128, 3), (8, 4)])
def test_sampled_edits_at_the_limits(n, k):
    code, rng = kdel.code(n, k, "compact"), random.Random(1)
    message = oracle.random_bits(rng, n)
    word = encoded(code, message)
    assert {decoded(code, oracle.mangle(word, k, rng)) for _ in range(30)} == {message}


def test_redundancy():
    for k, most in ((2, 1024), (3, 128)):
        for n in range(32, most + 1):
            assert kdel.code(n, k, "compact").redundancy <= 2 * k * math.log2(n) + 8
    assert kdel.code(256, 2).redundancy == 36


@pytest.mark.parametrize("period", ["0", "1", "0" * 256 + "1" * 256, "01", "0011"], ids=range(5))
def test_a_word_of_long_or_regular_runs_does_not_swamp_the_join(period):
    """A stuck link sends such words, and anyone can find a message that scrambles to such a word."""
    code = kdel.code(512, 2, "compact")
    word = (period * 518)[:518]
    word += format(checksum(word, code.columns.tolist()[:518]), f"0{code.length - 518}b")
    tracemalloc.start()
    try:
        code.certified(bitarray(word))
        decoded(code, word[2:])
        assert tracemalloc.get_traced_memory()[1] < 100 << 20
    finally:
        tracemalloc.stop()
