import random

import pytest
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

from kdel import native
from kdel.codes.align import distance, find_end, fit_bits
from tests import oracle


def two_words(data, unit):
    word = st.lists(st.sampled_from(oracle.all_words(unit)), max_size=12).map("".join)
    return data.draw(word), data.draw(word)


@given(st.sampled_from([1, 2]), st.integers(-1, 12), st.sampled_from(["big", "little"]), st.data())
def test_distance_agrees_with_the_textbook_table(unit, limit, endian, data):
    a, b = two_words(data, unit)
    true = oracle.indel_distance(a, b, unit)
    assert distance(bitarray(a, endian), bitarray(b), unit, limit) == (true if true <= limit else None)


@given(st.sampled_from([1, 2]), st.integers(0, 8), st.integers(0, 14), st.data())
def test_the_end_is_the_last_of_the_cheapest(unit, limit, slack, data):
    sent, text = two_words(data, unit)
    edits, minus_end = min(
        (oracle.indel_distance(sent, text[start:end], unit), -end)
        for start in range(0, slack * unit + 1, unit)
        for end in range(start, len(text) + 1, unit)
    )
    expected = (edits, -minus_end) if edits <= limit else None
    assert find_end(bitarray(sent), bitarray(text), unit, limit, slack) == expected


@pytest.mark.parametrize("unit", [1, 2, 8])
def test_the_kernel_agrees_with_its_reference_on_long_words(unit):
    rng, results = random.Random(unit), set()
    for _ in range(100):
        sent = rng.choice(oracle.awkward_words(rng.randrange(20, 400) * unit, rng.random()))
        text = oracle.random_bits(rng, rng.randrange(4) * unit) + oracle.mangle(sent, rng.randrange(12), rng, unit)
        text = text[: rng.choice((len(text), len(text), rng.randrange(len(text))))]
        pair = oracle.to_bytes(sent), len(sent) // unit, oracle.to_bytes(text), len(text) // unit
        arguments = *pair, unit, rng.randrange(16), rng.randrange(5), rng.random() < 0.5
        fit = fit_bits(*arguments)
        assert fit == fit_bits.__wrapped__(*arguments)
        results.add(fit is None)
    assert results == {True, False}


@pytest.mark.skipif(not native.COMPILED, reason="the C kernel is not in use")
@pytest.mark.parametrize(("index", "value"), [(1, 9), (1, -1), (3, 9), (3, -1), (4, 0), (4, 2), (6, -1)])
def test_the_kernel_checks_its_sizes(index, value):
    arguments = [b"a", 8, b"a", 8, 1, 2**62, 2**62, True]
    assert fit_bits(*arguments) == (0, 8)
    arguments[index] = value
    with pytest.raises(ValueError, match="unit"):
        fit_bits(*arguments)
