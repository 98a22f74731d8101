from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

from kdel.codes.align import distance
from tests import oracle


@given(st.sampled_from([1, 2]), st.integers(0, 12), st.data())
def test_distance_agrees_with_the_textbook_table(unit, limit, data):
    word = st.lists(st.sampled_from(oracle.all_words(unit)), max_size=12).map("".join)
    a, b = data.draw(word), data.draw(word)
    true = oracle.indel_distance(a, b, unit)
    assert distance(bitarray(a), bitarray(b), unit, limit) == (true if true <= limit else None)
