"""On an input that stays open, every record that has arrived is passed on before the reader waits."""

import random

import pytest

import kdel
from kdel.stream.format1 import choose_settings
from kdel.stream.losses import Junk, Loss
from kdel.stream.statistics import Statistics
from tests import oracle
from tests.stream.cases import DATA, OTHER, joined
from tests.support import read, records, write


class Waits(Exception):
    """The reader would now wait for ever."""


def left_open(*bursts, pauses=True):
    for burst in bursts:
        yield burst
        yield from [b""] * pauses
    raise Waits


def before_waiting(pieces):
    got = []
    with pytest.raises(Waits):
        got.extend(pieces)
    return got


def data_before_waiting(*bursts, pauses=True, **options):
    return b"".join(before_waiting(read(left_open(*bursts, pauses=pauses), **options)))


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize(
    ("size", "settings"),
    [(0, {}), (5, {}), (65, {}), (20_000, {}), (16_384, {}), (300, {"frame": 38}), (9, {"k": 64, "unit": "byte"})],
    ids=str,
)
def test_a_whole_stream_is_written_without_any_wait(size, settings, jobs):
    data = random.Random(size).randbytes(size)
    assert data_before_waiting(kdel.encode(data, **settings), pauses=jobs > 1, jobs=jobs) == data


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("text", [False, True])
def test_each_frame_is_written_before_the_next_is_sent(jobs, text):
    sent, written, seen = records(DATA, frame=38, parity=3), [], []

    def link():
        for record in sent:
            yield record.encode() + b"\n" if text else oracle.to_bytes(record)
            yield b""
            seen.append(len(written))

    written.extend(read(link(), jobs=jobs))
    frames = [len(record) > 500 for record in sent[:57]]
    assert seen[:57] == [sum(frames[: i + 1]) for i in range(57)]
    assert b"".join(written) == DATA


@pytest.mark.parametrize("counting", [False, True])
@pytest.mark.parametrize("damage", [lambda r: r[:300] + r[308:], lambda r: r[:300] + "1101" + r[300:]], ids=["-", "+"])
def test_a_damaged_record_is_written_once_it_has_arrived(damage, counting):
    sent = [damage(record) for record in records(DATA, frame=100)]
    for count in (2, 4, 20):
        written = data_before_waiting(joined(sent[:count]), statistics=Statistics() if counting else None)
        assert written == DATA[: 100 * (count - 1 - (count > 17))]


def test_a_lost_frame_is_written_as_soon_as_its_parity_has_arrived():
    sent = records(DATA, frame=100, parity=5)
    assert data_before_waiting(joined([*sent[:3], sent[3][:99], *sent[4:23]])) == DATA


@pytest.mark.parametrize("data", [b"hello", DATA], ids=len)
def test_line_noise_does_not_hold_a_stream_back(data):
    junk, *pieces = before_waiting(read(left_open(b"line noise", kdel.encode(data))))
    assert (junk, b"".join(pieces)) == (Junk(0, 10), data)


@pytest.mark.parametrize("scheme", ["ladder", "vt"])
def test_pauses_anywhere_change_nothing(scheme):
    stream = kdel.encode(DATA[:500], k=1, scheme=scheme, frame=100, parity=5)
    stream = stream[:300] + stream[330:] + kdel.encode(b"more")
    assert data_before_waiting(*(stream[at : at + 23] for at in range(0, len(stream), 23))) == DATA[:500] + b"more"


@pytest.mark.parametrize("parity", [0, 5])
@pytest.mark.parametrize("missing", [0, 1, 30, 45])
def test_once_ends_with_the_first_stream_even_if_its_end_never_comes(parity, missing):
    stream = kdel.encode(DATA, frame=100, parity=parity)
    statistics = Statistics()
    assert b"".join(read(left_open(stream[: len(stream) - missing]), statistics, once=True)) == DATA
    assert list(read([stream + b"junk" * 9 + kdel.encode(OTHER)], once=True)) == list(read([stream]))


def test_once_names_a_lost_last_frame_without_waiting():
    stream = kdel.encode(DATA)
    [loss] = read(left_open(stream[:500] + stream[900:]), once=True)
    assert isinstance(loss, Loss)


@pytest.mark.parametrize("jobs", [1, 2])
def test_the_writer_holds_back_only_the_two_frames_that_the_format_needs(jobs):
    pieces = before_waiting(write(left_open(DATA), choose_settings(frame=100), jobs=jobs))
    assert b"".join(pieces) == joined(records(DATA + OTHER, frame=100)[:21])
