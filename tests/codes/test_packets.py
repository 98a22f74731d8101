"""`PacketCode`, on a link that loses and adds bits and a receiver that pads the last byte."""

import hashlib
import json
import random
from itertools import product

import pytest

import kdel
from kdel import native
from kdel.codes import packets
from tests import oracle, second_codec
from tests.codes.test_ladder_edits import ball
from tests.support import ROOT, needs_kernel


def padded(bits, rng):
    return oracle.to_bytes(bits + oracle.random_bits(rng, -len(bits) % 8))


def bit_reversed(data):
    return bytes(int(f"{byte:08b}"[::-1], 2) for byte in data)


def test_sixteen_bytes_take_twenty_nine():
    assert len(kdel.PacketCode(16, 2).encode(bytes(16))) == kdel.PacketCode(16, 2).length == 29


@needs_kernel
@pytest.mark.parametrize(("size", "k"), [(1, 1), (2, 1), (3, 1), (5, 1), (16, 1), (1, 2)])
def test_every_pattern_under_every_fill(size, k):
    code, data = kdel.PacketCode(size, k), random.Random(size).randbytes(size)
    for bits in ball(oracle.to_bits(code.encode(data)), k, 1):
        room = -len(bits) % 8
        for fill in product("01", repeat=room) if k == 1 and size < 4 else ("0" * room, "1" * room):
            assert code.decode(oracle.to_bytes(bits + "".join(fill))) == data


@pytest.mark.parametrize("size", [1, 7, 16, 100, 1024])
@pytest.mark.parametrize(
    ("k", "unit", "order"), [(2, "bit", "msb"), (9, "bit", "lsb"), (16, "bit", "msb"), (3, "byte", "msb")]
)
@pytest.mark.sweep
def test_clustered_edits_at_every_size(size, k, unit, order):
    code, rng = kdel.PacketCode(size, k, unit, order), random.Random(size * k)
    as_sent = bit_reversed if order == "lsb" else bytes
    for _ in range(10 if native.COMPILED else k < 4):
        data = rng.randbytes(size)
        bits = oracle.clustered(oracle.to_bits(as_sent(code.encode(data))), k, rng, oracle.WIDTH[unit])
        assert code.decode(as_sent(padded(bits, rng))) == data


@needs_kernel
def test_any_k_deletions_above_sixteen():
    code, rng = kdel.PacketCode(40, 40), random.Random(0)
    sent = oracle.to_bits(code.encode(b"forty bytes!" * 3 + b"...."))
    for pattern in oracle.nasty_patterns(len(sent), 40, rng, each=1):
        assert code.decode(padded(oracle.delete(sent, pattern), rng)) == b"forty bytes!" * 3 + b"...."


def test_a_codeword_with_the_wrong_checksum_is_refused():
    word = kdel.code(64, 2, "ladder").encode(oracle.to_bits(b"data" + bytes(4)))
    with pytest.raises(kdel.DecodeError):
        kdel.PacketCode(4, 2).decode(oracle.to_bytes(word))


@needs_kernel
def test_within_k_a_colliding_checksum_gives_a_refusal_and_never_other_data(monkeypatch):
    """No such collision is known, so the decoder is handed two candidates that both pass."""
    monkeypatch.setattr(packets, "_with_checksum", lambda data: data + bytes(4))
    code, sent = kdel.PacketCode(1, 2), [kdel.PacketCode(1, 2).encode(data) for data in (b"a", b"b")]
    found = iter([code._code.nearest(code._code.encode(packets.from_bytes(data + bytes(4)))) for data in (b"a", b"b")])
    monkeypatch.setattr(packets, "distance", lambda *_: None)
    monkeypatch.setattr(type(code._code), "nearest", lambda *_, **__: next(found, None))
    with pytest.raises(kdel.DecodeError, match="two packets"):
        code.decode(sent[0])


@pytest.mark.parametrize("received", [b"", bytes(29), b"\xff" * 29, bytes(500)])
def test_junk_is_refused(received):
    with pytest.raises(kdel.DecodeError):
        kdel.PacketCode(16, 2).decode(received)


def test_wrong_arguments_are_named():
    for arguments, name in (
        ((0, 2), "size"),
        ((16, 0), "k"),
        ((16, 2, "base"), "unit"),
        ((16, 2, "bit", "x"), "order"),
    ):
        with pytest.raises(kdel.InputError, match=name):
            kdel.PacketCode(*arguments)
    with pytest.raises(kdel.InputError, match="holds 16 bytes, and the data has 3"):
        kdel.PacketCode(16, 2).encode(b"abc")
    with pytest.raises(TypeError, match="data must be bytes"):
        kdel.PacketCode(16, 2).encode(16)


@pytest.mark.parametrize("line", (ROOT / "tests/golden/packets-1/packets.jsonl").read_text().splitlines())
def test_stored_packets_keep_their_bits(line):
    row = json.loads(line)
    data, packet = bytes.fromhex(row["data"]), bytes.fromhex(row["packet"])
    code = kdel.PacketCode(len(data), row["k"], row["unit"], row["bit_order"])
    assert (code.encode(data), code.decode(packet)) == (packet, data)
    message = oracle.to_bits(data + hashlib.sha256(data).digest()[:4])
    word = oracle.to_bytes(second_codec.ladder_encode(message, row["k"], oracle.WIDTH[row["unit"]], True))
    assert packet == (bit_reversed(word) if row["bit_order"] == "lsb" else word)
