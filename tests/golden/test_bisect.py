"""Codewords and streams of the bisect code as its first release wrote them, damaged too. These files never change."""

import hashlib
import json
from pathlib import Path

import pytest
from bitarray.util import zeros

import kdel
from tests import second_bisect
from tests.golden.cases import data_of

FOLDER = Path(__file__).parent / "bisect"
WORDS = [json.loads(line) for line in (FOLDER / "words.jsonl").read_text().splitlines()]


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("case", WORDS, ids=lambda case: f"n{len(case['message'])}-k{case['k']}")
def test_words(case):
    code = kdel.code(len(case["message"]), case["k"], "bisect")
    assert code.encode(case["message"]) == case["word"]
    assert len(case["damaged"]) == len(case["word"]) - case["k"]
    assert code.decode(case["damaged"]) == case["message"]


@pytest.mark.parametrize("case", WORDS, ids=lambda case: f"n{len(case['message'])}-k{case['k']}")
def test_a_second_codec(case):
    assert second_bisect.encode(case["message"], case["k"]) == case["word"]
    if case["k"] <= 2:
        assert second_bisect.decode(case["damaged"], len(case["message"]), case["k"]) == case["message"]


def test_the_longest_words():
    for k, digest in json.loads((FOLDER / "digests.json").read_text()).items():
        assert hashlib.sha256(kdel.code(2**20, int(k), "bisect").encode(zeros(2**20)).tobytes()).hexdigest() == digest


def test_a_stream():
    whole, damaged = ((FOLDER / f"stream{kind}.kdel").read_bytes() for kind in ("", ".damaged"))
    assert kdel.encode(data_of(2500), 5, scheme="bisect", frame=1000, parity=10) == whole
    assert kdel.decode(whole) == kdel.decode(damaged) == data_of(2500)
    assert kdel.verify(damaged)["edits"] > 0
