"""Arrays of words, the edits behind a word, paths, and the types of the Python calls."""

import inspect
import random
import re
import typing

import numpy as np
import pytest
from bitarray import bitarray
from mypy import api as mypy

import kdel
from kdel import arguments, codes
from kdel.stream import SYMBOLS
from tests import oracle
from tests.support import ROOT

CODES = [(70, 3, "ladder", "bit"), (70, 2, "ladder", "base"), (64, 2, "ladder", "byte"), (20, 1, "vt", "bit")]


@pytest.mark.parametrize("size", CODES, ids=str)
@pytest.mark.parametrize("kind", [np.uint8, bool, float])
def test_an_array_gives_what_a_loop_gives(size, kind):
    code, messages = kdel.code(*size), np.random.default_rng(0).integers(0, 2, (12, size[0])).astype(kind)
    words = code.encode(messages)
    assert (words.dtype, words.tolist()) == (messages.dtype, [code.encode(row).tolist() for row in messages])
    assert np.array_equal(code.decode(np.delete(words, range(8, 8 + code.unit_bits), axis=1)), messages)
    ragged = np.array([words[0][code.unit_bits :], words[1]], object)
    assert np.array_equal(code.decode(ragged), messages[:2])
    assert code.encode(messages[:0]).shape == (0, code.length)


@pytest.mark.parametrize("size", CODES, ids=str)
def test_a_list_of_words_with_any_damage_fails_in_the_rows_that_fail_alone(size):
    code, rng = kdel.code(*size), random.Random(0)
    words = [code.encode(bitarray(oracle.random_bits(rng, code.n))).to01() for _ in range(40)]
    received = [oracle.mangle(word, rng.randrange(code.k + 3), rng, code.unit_bits) for word in words]
    alone = []
    for word in received:
        try:
            alone.append(code.decode(word))
        except kdel.DecodeError:
            alone.append(None)
    with pytest.raises(kdel.DecodeError, match=f"{alone.count(None)} of 40 words failed") as caught:
        code.decode(received)
    assert caught.value.decoded == alone
    assert caught.value.rows == [row for row, message in enumerate(alone) if message is None]


def test_a_bad_row_is_named():
    code = kdel.code(4, 1)
    with pytest.raises(kdel.InputError, match="row 1: a bit is 0 or 1, and item 2 is 2"):
        code.encode(np.array([[0, 1, 1, 0], [0, 1, 2, 0]]))
    with pytest.raises(kdel.InputError, match="takes 4 bits"):
        code.encode(np.zeros((4, 5), int))


@pytest.mark.parametrize(
    "size", [(30, 4, "ladder", "bit"), (30, 3, "ladder", "base"), (12, 2, "compact", "bit")], ids=str
)
def test_the_edits_lead_from_the_codeword_to_the_received_word(size):
    code, rng = kdel.code(*size), random.Random(1)
    sent, width = code.encode(bitarray(oracle.random_bits(rng, code.n))).to01(), code.unit_bits
    for _ in range(60):
        received = oracle.mangle(sent, rng.randint(0, code.k), rng, width)
        edits, units = code.edits(received), [sent[at : at + width] for at in range(0, len(sent), width)]
        for op, _, last in reversed(edits):
            units[last : last + (op != "insert")] = [] if op == "delete" else ["." * width]
        assert re.fullmatch("".join(units), received)
        assert sum(1 + (edit.op == "flip") for edit in edits) <= code.k


def test_an_edit_has_every_position_that_gives_the_same_word():
    code = kdel.code(16, 2, "ladder")
    sent = code.encode("0110100111010110")
    for at in range(len(sent)):
        deleted, doubled = sent[:at] + sent[at + 1 :], sent[: at + 1] + sent[at:]
        same = [other for other in range(len(sent)) if sent[:other] + sent[other + 1 :] == deleted]
        assert code.edits(deleted) == [("delete", same[0], same[-1])]
        assert code.edits(doubled) == [("insert", same[0], same[-1] + 1)]
        assert code.edits(sent[:at] + "10"[int(sent[at])] + sent[at + 1 :]) == [("flip", at, at)]


def test_files_by_their_paths(here):
    (here / "data").write_bytes(b"some data" * 2000)
    kdel.encode_file("data", here / "sent", k=4)
    assert kdel.decode_file(here / "sent", "back")["status"] == "intact"
    with pytest.raises(kdel.InputError, match="force"):
        kdel.encode_file("data", "back")
    with pytest.raises(kdel.InputError):
        kdel.encode_file("data", "data", force=True)
    with open("sent", "rb") as sent, pytest.raises(kdel.InputError):
        kdel.decode_file(sent, "sent", force=True)
    (here / "cut").write_bytes((here / "sent").read_bytes()[:-3000])
    for name, salvage in (("cut", False), ("data", True)):
        with pytest.raises(kdel.DecodeError):
            kdel.decode_file(name, "back", force=True, salvage=salvage)
    assert (here / "back").read_bytes() == (here / "data").read_bytes() == b"some data" * 2000
    assert sorted(path.name for path in here.iterdir()) == ["back", "cut", "data", "sent"]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: kdel.code(8.0, 2), "n"),
        (lambda: kdel.code(8, "2"), "k"),
        (lambda: kdel.code(8, 2, None), "scheme"),
        (lambda: kdel.code(8, 2, unit=8), "unit"),
        (lambda: kdel.PacketCode(1.5, 2), "size"),
        (lambda: kdel.damage("01", edits=0.5), "edits"),
        (lambda: kdel.encode_file(b"data", "out"), "source"),
    ],
)
def test_a_wrong_type_is_named(call, name):
    with pytest.raises(TypeError, match=f"^{name} must be"):
        call()


def test_the_literal_types_have_the_names_that_work():
    assert set(typing.get_args(kdel.Scheme)) == {"auto", *codes.SCHEMES, *codes.CLASSICS}
    assert set(typing.get_args(kdel.StreamScheme)) == {"auto", "soft", *codes.SCHEMES}
    assert typing.get_args(arguments.Symbols) == SYMBOLS


def test_every_class_of_kdel_in_a_public_signature_is_exported():
    public = [getattr(kdel, name) for name in kdel.__all__]
    calls = [each for each in public if inspect.isfunction(each)]
    for kind in (kdel.Code, kdel.Encoder, kdel.Decoder, kdel.PacketCode):
        names = ("__init__", "encode", "decode", "edits", "feed", "finish", "report")
        calls += [getattr(kind, name) for name in names if hasattr(kind, name)]
    named = {name for call in calls for name in re.findall(r"kdel[\w.]*\.(\w+)", str(inspect.signature(call)))}
    assert "VerifyRow" in named
    assert named - {"_Buffer", "_Array"} <= set(kdel.__all__)  # those two make up Data


PROGRAM = """
import io, pathlib
import numpy as np
from bitarray import bitarray
import kdel

code = kdel.code(8, 2, "ladder", "base")
text: str = code.decode(code.encode("10110010"))
many: list[bitarray] = code.decode([bitarray("01"), bitarray("011")])
shape = code.encode(np.zeros((3, 8), int)).shape
first: int = code.edits("0110")[0].first
packet: bytes = kdel.PacketCode(16, 2, bit_order="lsb").encode(bytearray(16))
kdel.decode(memoryview(kdel.encode(bytearray(3), scheme="bisect")))
kdel.Decoder().feed(bytearray(kdel.Encoder().feed(np.zeros(3))))
kdel.encode_file("a", pathlib.Path("b"))
status: str = kdel.decode_file(io.BytesIO(), io.BytesIO())["status"]
hit: bytes = kdel.damage(b"data", edits=2, at=[1, 2])
rate: float = kdel.simulate(8, [1, 2], ["vt", kdel.Code], edits=range(3))[0]["failure_rate"]
kdel.code(8, 2, "lader")  # wrong
kdel.encode(b"", unit="bits")  # wrong
kdel.damage("01", delet=1)  # wrong
kdel.simulate(8, 2, fliprate=0.1)  # wrong
kdel.report(8, 2, ["compakt"])  # wrong
"""


def test_mypy_passes_what_works_and_no_misspelling(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    said = mypy.run(["--config-file", str(ROOT / "pyproject.toml"), str(tmp_path / "program.py")])[0]
    wrong = [number for number, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")]
    assert [int(number) for number in re.findall(r"program.py:(\d+): error", said)] == wrong, said
