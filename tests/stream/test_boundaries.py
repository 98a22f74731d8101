"""Where one stream ends and the next begins, when damage has taken the evidence."""

import pytest

import kdel
from kdel.stream.buffer import LOOK_BACK, MARGIN, BitBuffer
from kdel.stream.losses import Cause, EndLost, FramesLost, Junk
from tests.stream.cases import DATA, OTHER, joined, losses, salvaged, without
from tests.support import records

FIRST, SECOND = (records(data, frame=100) for data in (DATA, OTHER))
JUNK = "1011" * 900


def test_the_gap_before_a_stream_with_no_first_header_is_read_again():
    """Its frames have another length, so the first reading passes over them up to its second header."""
    second = records(OTHER, frame=90)
    assert kdel.decode(joined(FIRST[:-1] + second[1:])) == DATA + OTHER


def test_another_first_header_begins_a_stream_although_its_settings_are_the_same():
    assert salvaged(joined(FIRST[:5] + SECOND))[0] == DATA[:400] + OTHER


def test_a_repeat_of_the_last_frame_is_no_new_stream():
    assert [loss.reason.cause for loss in losses(joined(FIRST[:-1] + FIRST[-2:]))] == [Cause.OUT_OF_ORDER]


def test_a_loss_has_its_facts():
    [hole, end] = losses(joined(FIRST + SECOND[:3] + SECOND[5:8]))
    assert isinstance(hole, FramesLost)
    assert (hole.first, hole.last, hole.offset, hole.size, hole.reason.cause) == (2, 3, 2200, 200, Cause.REPLACED)
    assert isinstance(end, EndLost)
    assert (end.first, end.offset, end.reason.cause) == (7, 2700, Cause.CUT_BEFORE)
    with pytest.raises(kdel.DecodeError) as caught:
        kdel.decode(joined(FIRST + SECOND[:3] + SECOND[5:8]))
    assert caught.value.fault == hole


def test_junk_is_measured():
    size = len(joined(FIRST))
    assert losses(joined([*FIRST, JUNK, *SECOND])) == [Junk(size, 450)]
    assert losses(joined([*FIRST[:-1], JUNK, *SECOND])) == [Junk(size, 450 - len(FIRST[-1]) // 8)]


def test_a_destroyed_closing_header_is_no_junk():
    assert kdel.decode(joined([*FIRST[:-1], JUNK[: len(FIRST[-1])], *SECOND])) == DATA + OTHER


@pytest.mark.parametrize("stray", ["00000010", "10000001", "01"])
def test_a_stray_one_after_the_last_record_is_no_junk(stray):
    assert kdel.decode(joined([*FIRST, stray])) == DATA
    assert kdel.decode(joined([*FIRST, stray, *SECOND])) == DATA + OTHER


def test_a_mangled_header_right_after_a_stream():
    header = SECOND[0][:200] + "1" + SECOND[0][200:]
    assert kdel.decode(joined([*FIRST, header, *SECOND[1:]])) == DATA + OTHER


def test_only_salvage_looks_for_a_first_header_without_limit():
    stream = b"\x01" * (LOOK_BACK // 8 + 1000) + joined(FIRST[3:])
    with pytest.raises(kdel.DecodeError, match="not a kdel stream"):
        kdel.decode(stream)
    assert salvaged(stream)[0] == without(DATA, 0, 1)


def test_released_bits_are_never_handed_out():
    buffer = BitBuffer(b"\xff" * 10_000)
    assert buffer.reaches(80_000)
    buffer.release(50_000)
    assert buffer.cut(50_000 - MARGIN, 50_000).all()
    with pytest.raises(AssertionError, match="released"):
        buffer.cut(49_999 - MARGIN, 50_000)
