import gzip
import random
from collections import Counter

import pytest
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

from kdel.errors import InputError
from kdel.io.chunks import Spool
from kdel.io.word_files import Word
from kdel.lab.channel import Link, as_bytes, damage_bits, damage_chunks, holds_words
from kdel.lab.damage import DELETE, Damage, log_lines, read_log
from tests import oracle

CHI_SQUARE_49 = (23.9, 85.4)
"""The 0.1% and 99.9% points for 49 degrees of freedom."""


@pytest.mark.parametrize(
    "damage",
    [
        Damage(delete=1),
        Damage(flip=1),
        Damage(delete=1, every=25),
        Damage(rate=0.02),
        Damage(insert_rate=0.02),
        Damage(flip_rate=0.02),
    ],
)
def test_positions_are_uniform(damage):
    rng = random.Random(1)
    hits = Counter(edit.position for _ in range(5000) for edit in damage.draw(50, 1, rng))
    mean = hits.total() / 50
    assert CHI_SQUARE_49[0] < sum((hits[at] - mean) ** 2 / mean for at in range(50)) < CHI_SQUARE_49[1]
    assert hits.total() == pytest.approx(10_000 if damage.every else 5000, rel=0.05)


@given(
    st.integers(0, 4),
    st.integers(0, 4),
    st.integers(0, 4),
    st.integers(1, 4),
    st.sampled_from([1, 2, 8]),
    st.integers(),
)
def test_counts_are_exact(delete, insert, flip, burst, unit, seed):
    rng = random.Random(seed)
    word = oracle.random_bits(rng, 24 * unit)
    edits = list(Damage(delete, insert, flip, burst=burst).draw(24, unit, rng))
    units = [[word[at : at + unit]] for at in range(0, len(word), unit)] + [[""]]
    for position, kind, value in edits:
        if kind == DELETE:
            for gone in units[position : position + value]:
                assert gone[-1]
                gone[-1] = ""
        elif kind < DELETE:
            units[position].insert(-1, format(value, f"0{unit}b"))
        else:
            assert value
            units[position][-1] = format(int(units[position][-1], 2) ^ value, f"0{unit}b")
    damaged = damage_bits(bitarray(word), edits, unit).to01()
    assert damaged == "".join(piece for pieces in units for piece in pieces)
    assert len(damaged) == (24 - delete * burst + insert) * unit
    assert len(edits) == delete + insert + flip


@given(st.binary(min_size=8, max_size=40), st.integers(1, 9), st.integers())
def test_a_pipe_is_damaged_as_the_whole_would_be(data, chunk, seed):
    edits = list(Damage(2, 2, 2, burst=11, rate=0.02).draw(8 * len(data), 1, random.Random(seed)))
    pieces = damage_chunks((data[at : at + chunk] for at in range(0, len(data), chunk)), iter(edits), 1, list)
    assert b"".join(as_bytes(pieces)) == damage_bits(bitarray(oracle.to_bits(data)), edits, 1).tobytes()


def test_the_edits_of_records_replay_on_the_raw_bytes():
    data, log = bytes(range(30)), []
    records = [(bitarray(oracle.to_bits(data[at : at + 10])), "byte") for at in (0, 10, 20)]
    link = Link(Damage(delete=2), seed=1, on_edits=lambda *made: log.extend(log_lines(*made, 1).splitlines()))
    damaged = b"".join(link.records(records))
    assert Counter(byte // 10 for byte in damaged) == {0: 8, 1: 8, 2: 8}
    with Spool([data[:7], data[7:]]) as spool:
        assert b"".join(Link(read_log(log), "byte").raw(spool)) == damaged
    with pytest.raises(InputError, match="only `raw` can replay"):
        list(Link(read_log(log)).records(records))


def is_words(data, warnings):
    with Spool([data[:5], data[5:]]) as spool:
        return holds_words(spool, on_warning=warnings.append)


def test_a_link_warns_through_its_caller_and_prints_nothing(capfd):
    warnings = []
    assert not is_words(b"01\n10\nhello\n", warnings)
    assert list(Link(Damage(delete=2)).words([Word("01", line=4)], warnings.append)) == [Word("", line=4)]
    assert [warning[:25] for warning in warnings] == ["the input begins as words", "line 4: nothing is left o"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('[{"op": "delete", "position": 1}]', "one JSON object"),
        ('{"op": "Delete", "position": 1}', '"op" must be one of insert, delete, flip, and is "Delete"'),
        ('{"op": "delete", "position": 1.5}', '"position" must be a whole number from 0, and is 1.5'),
        ('{"op": "delete", "position": true}', "and is true"),
        ('{"op": "delete", "position": Infinity}', "and is Infinity"),
        ('{"op": "insert", "position": 1}', '"value" .* is missing'),
        ('{"op": "delete", "position": 1, "unit": []}', '"unit" must be one of'),
        ('{"op": "delete", "position": 1, "unit": "byte"}', "it counts bytes, and the lines before it bits"),
    ],
)
def test_a_wrong_line_of_a_log_names_its_cause(line, cause):
    with pytest.raises(InputError, match=f"line 2 is not an edit .*{cause}"):
        read_log(['{"op": "delete", "position": 0, "unit": "bit"}', line])


def test_a_log_may_write_whole_numbers_as_floats():
    log = read_log(['{"op": "delete", "position": 1.0, "length": 2.0, "word": 1.0}'])
    assert [word.symbols for word in Link(log).words([Word("0110")])] == ["00"]


def cut_gzip(data):
    return gzip.compress(data, mtime=0)[:-12]


@pytest.mark.parametrize("data", [b">a\nACGU\n", b"@a\nRY\n+\n!!\n", b"ACGUACGUACGUAAGR\n", b"cat\n", b"1.0 0.0\n"])
def test_words_are_taken_for_words(data):
    assert is_words(data, [])


@pytest.mark.parametrize(
    "data",
    [
        b">a\nACGT-ACGT\n",
        b">protein\nMKVLEEPQ*\n",
        b"; note\n>a\n>b\nacgtacgt1\n",
        b">a\nACGT\n>b\nAC!T\n",
        b"@a\nACGT\n+\n!!",
        b"@a\nACGT\n",
        ">a\nACXT\n".encode("utf-16"),
        cut_gzip(b">a\n" + bytes(random.Random(1).choices(b"ACGT", k=999))),
        cut_gzip(b"0110\n" * 99),
    ],
)
def test_what_begins_as_records_is_never_taken_for_bytes(data):
    with pytest.raises(InputError, match="`raw` takes the input as plain bytes"):
        is_words(data, [])


@pytest.mark.parametrize(
    "data",
    [
        b"data\n",
        b"thanks\nand a dry day\n",
        b"a dark and cruddy day\n",
        b"1\n2\n3\n",
        b"> quoted\nThe answer.\n",
        b"@echo off\ndir\n",
        b"; settings\n[main]\n",
        b">\x00\xff\nA\n\x01",
        gzip.compress(bytes(range(256)), mtime=0),
    ],
)
def test_other_input_is_bytes_without_a_warning(data):
    assert not is_words(data, warnings := [])
    assert warnings == []


@pytest.mark.parametrize("data", [cut_gzip(b">a\nACGT\n")[:11], b"01100110\n0112\n"])
def test_a_doubtful_input_is_bytes_with_a_warning(data):
    assert not is_words(data, warnings := [])
    assert len(warnings) == 1
