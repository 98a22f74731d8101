import math

import pytest
from bitarray import bitarray

import kdel
from kdel.codes import vt
from tests import oracle
from tests.support import decoded, encoded

SIZES_OF_VT0 = [1, 2, 2, 4, 6, 10, 16, 30, 52, 94, 172, 316, 586, 1096]


def is_member(word):
    return sum(i for i, bit in enumerate(word, 1) if bit == "1") % (len(word) + 1) == 0


@pytest.mark.parametrize("length", range(1, 15))
def test_the_set_has_its_known_size_and_every_edit_is_repaired(length):
    members = [word for word in oracle.all_words(length) if vt.syndrome(bitarray(word), length) == 0]
    assert len(members) == SIZES_OF_VT0[length - 1]
    for word in members:
        assert is_member(word)
        for received in oracle.within_edits(word, 1):
            assert vt.repair(bitarray(received), length).to01() == word


@pytest.mark.parametrize("n", range(1, 11))
def test_every_message_and_every_edit(n):
    code = kdel.code(n, 1, "vt")
    for message in oracle.all_words(n):
        word = encoded(code, message)
        assert is_member(word)
        assert "".join(bit for i, bit in enumerate(word, 1) if i & i - 1) == message
        assert {decoded(code, received) for received in oracle.within_edits(word, 1)} == {message}


def test_only_words_near_a_codeword_are_accepted():
    code = kdel.code(6, 1, "vt")
    near = {received for message in oracle.all_words(6) for received in oracle.within_edits(encoded(code, message), 1)}
    assert {w for length in (9, 10, 11) for w in oracle.all_words(length) if decoded(code, w)} == near


def test_redundancy():
    for n in (*range(1, 1100), 2**20):
        code = kdel.code(n, 1, "vt")
        assert code.redundancy == math.ceil(math.log2(code.length + 1))
