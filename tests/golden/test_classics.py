"""Codewords of the classic codes as their first release wrote them, damaged too. This file never changes."""

import json
from pathlib import Path

import pytest

import kdel
from tests.support import decoded, encoded

WORDS = [json.loads(line) for line in (Path(__file__).parent / "classics" / "words.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("case", WORDS, ids=lambda case: f"{case['scheme']}-{case['unit']}-n{len(case['message'])}")
def test_words(case):
    code = kdel.code(len(case["message"]), case["k"], case["scheme"], case["unit"])
    assert encoded(code, case["message"]) == case["word"]
    assert len(case["damaged"]) < len(case["word"])
    assert decoded(code, case["damaged"]) == case["message"]
