"""What a release wrote is read, and written again, by every later one."""

import hashlib
import json

import pytest

import kdel
from kdel.codes import find_scheme
from kdel.codes.ladder.layout import plan
from tests import oracle, second_codec
from tests.golden.cases import FOLDER, LONG_WORDS, STREAMS, WORDS, data_of
from tests.support import decoded, encoded

GOLDEN_WORDS = [json.loads(line) for line in (FOLDER / "words.jsonl").read_text().splitlines()]
DIGESTS = json.loads((FOLDER / "digests.json").read_text())


def size_of(word):
    return word["scheme"], len(word["message"]), word["k"], word["unit"]


def first_certificate_word(code, message):
    """The golden ladder codewords have only the first certificate, as frames do. test_ladder_words.py has both."""
    if code.scheme != "ladder":
        return encoded(code, message)
    return oracle.to_bits(code.batch.encode_many([oracle.to_bytes(message)])[0])[: code.length]


def test_every_scheme_and_unit_is_frozen():
    assert {size_of(word) for word in GOLDEN_WORDS} == set(WORDS)
    assert {(scheme, unit) for scheme, _, _, unit in WORDS} == {
        (name, unit) for name in ("ladder", "compact", "vt", "sima-bruck") for unit in find_scheme(name).units
    }
    assert {settings.get("scheme", "ladder") for _, settings in STREAMS.values()} == {
        "ladder",
        "compact",
        "vt",
        "sima-bruck",
    }


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("name", STREAMS)
def test_streams(name):
    (size, settings), stream = STREAMS[name], (FOLDER / f"{name}.kdel").read_bytes()
    assert kdel.decode(stream) == data_of(size)
    assert kdel.encode(data_of(size), **settings) == stream
    assert "scheme" in settings or second_codec.read_stream(stream) == data_of(size)


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("word", GOLDEN_WORDS, ids=lambda word: str(size_of(word)))
def test_words(word):
    scheme, n, k, unit = size_of(word)
    code = kdel.code(n, k, scheme, unit)
    assert decoded(code, word["codeword"][k * oracle.WIDTH[unit] :]) == word["message"]
    assert first_certificate_word(code, word["message"]) == word["codeword"]


@pytest.mark.parametrize(
    "word", [word for word in GOLDEN_WORDS if word["scheme"] != "sima-bruck"], ids=lambda word: str(size_of(word))
)
def test_an_encoder_written_from_the_docs_gives_the_same_words(word):
    message, k, codeword = word["message"], word["k"], word["codeword"]
    encoders = {
        "ladder": lambda: second_codec.ladder_encode(message, k, oracle.WIDTH[word["unit"]]),
        "vt": lambda: second_codec.vt_encode(message),
        "compact": lambda: second_codec.compact_word(message, k, int(codeword[:6], 2)),
    }
    assert encoders[word["scheme"]]() == codeword


@pytest.mark.parametrize(("scheme", "n", "k", "unit"), LONG_WORDS)
def test_long_words(scheme, n, k, unit):
    code = kdel.code(n, k, scheme, unit)
    word = first_certificate_word(code, "0" * n)
    assert hashlib.sha256(word.encode()).hexdigest() == DIGESTS[f"{scheme} {n} {k} {unit}"]
    assert decoded(code, word[k * oracle.WIDTH[unit] :]) == "0" * n


def layouts(planner):
    lengths = [*range(1, 20), *(3**i for i in range(3, 13)), *(2**i for i in range(5, 21))]
    planned = (planner(n, k, unit) for n in lengths for k in (1, 2, 3, 7, 8, 9, 33, 64) for unit in (1, 2, 8))
    return hashlib.sha256(str([(p.symbols, tuple(p.widths), p.trim) for p in planned]).encode()).hexdigest()


@pytest.mark.parametrize("planner", [plan, second_codec.plan], ids=["kdel", "docs"])
def test_the_planner(planner):
    assert layouts(planner) == DIGESTS["planner"]
