"""Ladder codewords with both certificates, as their first release wrote them. These files never change."""

import json
from pathlib import Path

import pytest

import kdel
from tests import oracle, second_codec
from tests.support import decoded, encoded

WORDS = [json.loads(line) for line in (Path(__file__).parent / "ladder-2" / "words.jsonl").read_text().splitlines()]
each_word = pytest.mark.parametrize(
    "word", WORDS, ids=lambda word: f"{len(word['message'])}-{word['k']}-{word['unit']}"
)


@each_word
@pytest.mark.usefixtures("either_kernel")
def test_words_are_written_and_read(word):
    code = kdel.code(len(word["message"]), word["k"], "ladder", word["unit"])
    assert encoded(code, word["message"]) == word["codeword"]
    assert decoded(code, word["damaged"]) == word["message"]


@each_word
def test_an_encoder_written_from_the_docs_gives_the_same_words(word):
    arguments = word["message"], word["k"], oracle.WIDTH[word["unit"]]
    assert second_codec.ladder_encode(*arguments, with_mirror=True) == word["codeword"]
    assert second_codec.ladder_encode(*arguments) != word["codeword"]
