"""What every Code promises, whatever its scheme."""

import random

import pytest
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

import kdel
from kdel.codes import CLASSICS, SCHEMES
from tests import oracle
from tests.support import decoded, encoded

SMALL = [
    ("vt", 1, 1, "bit"),
    ("vt", 40, 1, "bit"),
    ("compact", 1, 1, "bit"),
    ("compact", 12, 2, "bit"),
    ("ladder", 1, 1, "bit"),
    ("ladder", 12, 2, "bit"),
    ("ladder", 12, 2, "base"),
    ("ladder", 12, 2, "byte"),
    ("sima-bruck", 4, 1, "bit"),
    ("bisect", 1, 1, "bit"),
    ("bisect", 12, 2, "bit"),
    ("helberg", 1, 1, "bit"),
    ("helberg", 7, 3, "bit"),
    ("vt", 1, 1, "base"),
    ("vt", 21, 1, "base"),
    ("vt", 40, 1, "byte"),
]
LARGER = [
    ("vt", 5000, 1, "bit"),
    ("compact", 40, 3, "bit"),
    ("ladder", 900, 5, "base"),
    ("sima-bruck", 20, 2, "bit"),
    ("bisect", 900, 6, "bit"),
    ("helberg", 64, 5, "bit"),
    ("vt", 1024, 1, "base"),
]


@pytest.fixture(params=SMALL + LARGER, ids=str)
def code(request):
    scheme, n, k, unit = request.param
    return kdel.code(n, k, scheme, unit)


def test_every_scheme_is_under_contract():
    assert {size[0] for size in SMALL} == {size[0] for size in LARGER} == {*SCHEMES, *CLASSICS} - {"guess-check"}


@pytest.mark.parametrize(("scheme", "n", "k", "unit"), SMALL)
def test_every_pattern_of_deletions(scheme, n, k, unit):
    code = kdel.code(n, k, scheme, unit)
    for message in oracle.awkward_words(n):
        for received in oracle.up_to(encoded(code, message), k, oracle.WIDTH[unit]):
            assert decoded(code, received) == message


def test_bursts_ends_and_clusters(code):
    width, rng = oracle.WIDTH[code.unit], random.Random(1)
    for message in oracle.awkward_words(code.n)[::2]:
        word = encoded(code, message)
        for positions in oracle.nasty_patterns(len(word) // width, code.k, rng, each=1):
            assert decoded(code, oracle.delete(word, positions, width)) == message


def test_length_and_parts_are_those_of_a_real_word(code):
    word = encoded(code, "1" * code.n)
    assert len(word) == code.length == code.n + sum(code.parts.values())
    assert word == encoded(code, "1" * code.n)


def within(a, b, edits):
    """Returns whether at most `edits` insertions and deletions turn list a into list b. It is fast for few edits."""
    same = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    a, b = a[same:], b[same:]
    if not a or not b:
        return len(a) + len(b) <= edits
    return edits > 0 and (within(a[1:], b, edits - 1) or within(a, b[1:], edits - 1))


def test_one_deletion_too_many_is_refused(code, monkeypatch):
    """Random units are appended to restore the length, so the length check passes and the scheme's decoder must fail.

    The decoder may instead find another codeword within k edits, as vt often does, but never a more distant codeword.
    """
    width, rng = oracle.WIDTH[code.unit], random.Random(3)
    own_decode, results = type(code)._decode, []

    def watched(self, received, trace):
        results.append(None)
        results[-1] = own_decode(self, received, trace)
        return results[-1]

    def units(bits):
        return [bits[at : at + width] for at in range(0, len(bits), width)]

    monkeypatch.setattr(type(code), "_decode", watched)
    word = encoded(code, oracle.random_bits(rng, code.n))
    for following in [1, code.k + 1] * 8:
        short = oracle.delete(word, rng.sample(range(len(word) // width), code.k + 1), width)
        received = short + oracle.random_bits(rng, following * width)
        message = decoded(code, received)
        assert message is None or within(units(encoded(code, message)), units(received), code.k)
    assert len(results) == 16
    assert None in results


def test_a_word_that_is_too_short_is_refused(code):
    word = encoded(code, "0" * code.n)
    assert decoded(code, word[(code.k + 1) * oracle.WIDTH[code.unit] :]) is None


@pytest.mark.parametrize(("scheme", "n", "k", "unit"), SMALL)
def test_past_k_a_result_still_explains_what_was_received(scheme, n, k, unit):
    code, rng, width = kdel.code(n, k, scheme, unit), random.Random(2), oracle.WIDTH[unit]
    word, refused = encoded(code, oracle.random_bits(rng, n)), 0
    for _ in range(12):
        received = oracle.mangle(word, k + 2, rng, width)
        message = decoded(code, received)
        refused += message is None
        assert message is None or oracle.indel_distance(encoded(code, message), received, width) <= k
    assert refused


def test_arguments_are_left_alone_and_endianness_does_not_matter(code):
    message = oracle.awkward_words(code.n)[-1]
    little = bitarray(message, endian="little")
    word = code.encode(little)
    received = bitarray(word.to01(), endian="little")
    assert word.to01() == encoded(code, message)
    assert code.decode(received).to01() == little.to01() == message
    assert received == word


def test_a_wrong_message_is_an_input_error(code):
    with pytest.raises(kdel.InputError, match=f"takes {code.n} bits"):
        code.encode(bitarray(code.n + 1))
    with pytest.raises(TypeError, match="bitarray"):
        code.encode(b"0" * code.n)


@given(st.text("01", min_size=1, max_size=300), st.integers(1, 12), st.sampled_from(list(oracle.WIDTH)), st.data())
def test_any_ladder_word_survives_any_deletions(message, k, unit, data):
    code, width = kdel.code(len(message), k, "ladder", unit), oracle.WIDTH[unit]
    positions = data.draw(st.sets(st.integers(0, code.length // width - 1), max_size=k))
    assert decoded(code, oracle.delete(encoded(code, message), positions, width)) == message


@pytest.mark.parametrize(
    ("n", "k", "unit", "scheme"),
    [
        (1, 1, "bit", "vt"),
        (2**20, 1, "bit", "vt"),
        (1024, 2, "bit", "compact"),
        (1025, 2, "bit", "ladder"),
        (128, 3, "bit", "compact"),
        (129, 3, "bit", "ladder"),
        (8, 4, "bit", "ladder"),
        (8, 1, "base", "ladder"),
        (8, 2, "byte", "ladder"),
    ],
)
def test_auto_is_a_fixed_table(n, k, unit, scheme):
    assert kdel.code(n, k, unit=unit).scheme == scheme


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ((0, 2), "at least 1 bit"),
        ((8, 0), "from 1 to 64"),
        ((8, 65), "from 1 to 64"),
        ((2**20 + 1, 2), "in a stream"),
        ((8, 2, "vt"), "use the ladder"),
        ((1025, 2, "compact"), "at most 1024 bits.*ladder"),
        ((8, 5, "compact"), "cannot run at k = 5.*ladder"),
        ((8, 2, "compact", "base"), "ladder"),
        ((4096, 3, "sima-bruck"), "at most 256 bits.*ladder"),
        ((2, 2, "sima-bruck"), "more than k"),
        ((8, 2, "hamming"), "unknown scheme"),
        ((8, 2, "ladder", "nibble"), "unknown unit"),
    ],
)
def test_sizes_past_a_limit_are_refused(arguments, reason):
    with pytest.raises(kdel.InputError, match=reason):
        kdel.code(*arguments)
