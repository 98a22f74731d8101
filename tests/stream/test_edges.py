"""Holes, cuts and insertions around the edges of records, where the reader has least to hold on to."""

import bz2
import gzip
import random
from itertools import accumulate, product

import pytest

import kdel
from kdel.stream.events import FIRST_HEADER
from kdel.stream.format1 import choose_settings
from kdel.stream.format1.envelope import bits_between
from kdel.stream.format1.record import Schedule
from kdel.stream.losses import Disguise, Extent, Junk
from tests import oracle
from tests.stream.cases import DATA, joined, losses, salvaged, statistics_of
from tests.support import read, records

FILE = DATA[:330]
KINDS = ("hole", "cut", "insertion")
each_stream = pytest.mark.parametrize(("k", "unit"), list(product((1, 3, 8), ("bit", "byte"))))


def cases(sent, reach):
    """Every kind and length up to 64 bytes, beginning or ending at every offset within `reach` of an edge."""
    edges = list(accumulate((len(record) // 8 for record in sent), initial=0))
    for kind, length in product(KINDS, range(1, 65)):
        near = {edge + step for edge in edges for step in range(-reach, reach + 1)}
        starts = near | {at - length for at in near} if kind == "hole" else near
        yield from (
            (kind, at, length) for at in sorted(starts) if 0 <= at <= edges[-1] and (kind != "cut" or length == 1)
        )


def check(stream, parity, kind, at, length):
    """A cut is tried from both ends: what comes before it, and what comes after."""
    junk = random.Random(at * length).randbytes(length) if kind == "insertion" else b""
    damaged = stream[:at] + junk + stream[at + (length if kind == "hole" else 0) :]
    for received in (stream[:at], stream[at:]) if kind == "cut" else (damaged,):
        try:
            pieces = list(read([received], salvage=True))
        except kdel.DecodeError:
            pieces = None
        if pieces is not None and all(isinstance(piece, bytes | Junk) for piece in pieces):
            assert b"".join(piece for piece in pieces if isinstance(piece, bytes)) == FILE, (kind, at, length)
        else:
            assert kind == "cut" or not parity, (kind, at, length)


@each_stream
@pytest.mark.parametrize("parity", [0, 5])
@pytest.mark.sweep
def test_a_sample_of_the_sweep(k, unit, parity):
    sent = records(FILE, k=k, unit=unit, frame=100, parity=parity)
    for case in random.Random(k).sample(list(cases(sent, 8)), 60):
        check(joined(sent), parity, *case)


@pytest.mark.slow
@each_stream
def test_the_whole_sweep(k, unit):
    sent = records(FILE, k=k, unit=unit, frame=100, parity=5)
    stream = joined(sent)
    for case in cases(sent, 8):
        check(stream, 5, *case)


def test_a_header_that_is_further_off_than_the_search_reaches():
    with pytest.raises(kdel.DecodeError, match="not a kdel stream"):
        kdel.decode(kdel.encode(b"hello\n")[5:])


@pytest.mark.parametrize("settings", [{}, {"k": 2}, {"k": 40, "unit": "byte"}, {"scheme": "vt"}], ids=str)
@pytest.mark.parametrize("size", [0, 5, 64])
def test_a_tiny_stream_is_found_after_junk(size, settings):
    junk = b"line noise" * 20
    assert list(read([junk + kdel.encode(DATA[:size], **settings)], salvage=True)) == [Junk(0, 200), DATA[:size]]


@pytest.mark.parametrize("inner", [{}, {"k": 1}, {"scheme": "vt", "frame": 1024, "parity": 5}], ids=str)
@pytest.mark.parametrize("at", [0, 20, 60, 500, 1100, 2300])
def test_streams_inside_the_data_of_a_systematic_stream_stay_data(inner, at):
    data = b"".join(kdel.encode(DATA[i : i + 70], **inner) for i in range(12))
    stream = kdel.encode(data, scheme="vt", frame=1024, parity=5)
    assert salvaged(stream[:at] + stream[at + 40 :]) == (data, [])


def test_a_systematic_stream_that_was_cut_and_started_again():
    stream = kdel.encode(DATA, scheme="vt", frame=100)
    assert salvaged(stream[:100] + stream)[0].endswith(DATA)
    assert salvaged(b"some junk first" + kdel.encode(b"one") + stream)[0] == b"one" + DATA


@pytest.mark.parametrize("unit", ["bit", "byte"])
def test_deletions_near_the_guards_are_booked_to_their_own_record(unit):
    rng, width, sent = random.Random(1), oracle.WIDTH[unit], records(DATA, frame=100, unit=unit)
    for _ in range(10):
        places = [[*range(24), *range(len(r) // width - 24, len(r) // width)] for r in sent]
        statistics = statistics_of(
            joined(oracle.delete(r, rng.sample(p, 8), width) for r, p in zip(sent, places, strict=True))
        )
        assert statistics.worst_frame_edits == 8
        assert 8 * len(sent) - 7 <= statistics.edits <= 8 * len(sent)  # the last byte's padding can stand in for zeros


STREAM = kdel.encode(DATA)
BITS = oracle.to_bits(STREAM)


@pytest.mark.parametrize(
    ("disguise", "stream"),
    [
        (Disguise.INVERTED, bytes(byte ^ 255 for byte in STREAM)),
        (Disguise.UNPACKED, bytes(map(int, BITS))),
        (Disguise.COMPRESSED, gzip.compress(STREAM)),
        (Disguise.COMPRESSED, bz2.compress(STREAM)),
        (Disguise.TEXT, STREAM + BITS.encode()),
        (Disguise.BINARY, BITS.encode() + STREAM),
        (Disguise.TEXT, kdel.encode(b"") + oracle.to_bits(kdel.encode(DATA, k=64)).encode()),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_stream_in_another_form_is_named(disguise, stream):
    with pytest.raises(kdel.DecodeError) as caught:
        kdel.decode(stream)
    assert caught.value.fault.disguise == disguise


def test_a_loss_says_how_many_bits_were_inserted_or_deleted():
    stream = kdel.encode(DATA, frame=100)
    assert [loss.reason.extent for loss in losses(stream[:600] + stream[940:])] == [Extent(3, -2720, "bit", sent=4056)]


@pytest.mark.parametrize(("size", "parity"), [(0, 0), (3, 50), (70, 0), (407, 2), (800, 3)])
def test_the_place_of_every_record_is_known(size, parity):
    sent = records(bytes(size), k=1, frame=4, parity=parity)
    schedule, slot = Schedule(choose_settings(k=1, frame=4, parity=parity), size), FIRST_HEADER
    for before in accumulate(map(len, sent)):
        slot = schedule.after(slot)
        assert bits_between(schedule, FIRST_HEADER, slot) == before
