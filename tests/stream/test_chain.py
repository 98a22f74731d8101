"""Records of two files, each with a valid checksum: the chain hashes alone keep them apart."""

import pytest

import kdel
from kdel.stream.losses import Cause, FramesLost, Loss, Misplaced
from tests import oracle
from tests.stream.cases import DATA, OTHER, joined, losses, salvaged, statistics_of, without
from tests.support import read, records

OWN, FOREIGN = (records(data, frame=100) for data in (DATA, OTHER))
"""The first header, frames 0 to 15, a header, frames 16 to 19, and the closing header."""
OWN_P, FOREIGN_P = (records(data, frame=100, parity=5) for data in (DATA, OTHER))
"""The same, with three parity frames before the closing header."""


def test_what_follows_a_foreign_frame_is_foreign_too():
    """The chain starts afresh after frame 3, so nothing else would keep frames 4 and 5 out."""
    assert salvaged(joined(OWN[:4] + FOREIGN[4:7] + OWN[7:]))[0] == without(DATA, 3, 4, 5)


def test_a_foreign_frame_is_a_gap_that_parity_fills():
    stream = joined(OWN_P[:4] + FOREIGN_P[4:6] + OWN_P[6:])
    assert kdel.decode(stream) == DATA
    assert (statistics_of(stream).gaps, statistics_of(stream).rebuilt_frames) == (2, 2)


def test_the_first_header_vouches_for_frame_0():
    assert [(type(loss), loss.reason.cause) for loss in losses(joined(OWN[:1] + FOREIGN[1:2] + OWN[2:]))] == [
        (FramesLost, Cause.FOREIGN)
    ]


def test_a_header_vouches_for_the_frame_after_it_when_the_one_before_is_lost():
    assert salvaged(joined(OWN[:16] + OWN[17:18] + FOREIGN[18:19] + OWN[19:]))[0] == without(DATA, 15, 16)


def test_a_frame_that_waited_for_parity_is_checked_when_its_turn_comes():
    """Four frames are missing, which is one too many, and frame 9 is foreign."""
    stream = joined(OWN_P[:2] + OWN_P[6:10] + FOREIGN_P[10:11] + OWN_P[11:])
    assert salvaged(stream)[0] == without(DATA, 1, 2, 3, 4, 9)


def test_a_frame_that_was_rebuilt_from_a_foreign_one_is_not_handed_on():
    stream = joined(OWN_P[:2] + OWN_P[3:10] + FOREIGN_P[10:11] + OWN_P[11:])
    assert salvaged(stream)[0] == without(DATA, 1, 9)


@pytest.mark.parametrize("place", [17, 22, 23, 25], ids=["header", "first parity", "second parity", "closing"])
def test_any_other_foreign_record_is_named(place):
    [loss] = losses(joined(OWN_P[:place] + FOREIGN_P[place : place + 1] + OWN_P[place + 1 :]))
    assert (type(loss), loss.reason.cause) == (Misplaced, Cause.FOREIGN)


def test_a_rebuilt_frame_needs_the_chain_hash_before_it():
    """Frame 99 is beyond the first group's parity, so nothing says what frame 100 must carry."""
    data = DATA[:420]
    sent = records(data, k=1, frame=4, parity=1)
    lost = {sent[105], sent[106], sent[108]}
    assert salvaged(joined(r for r in sent if r not in lost))[0] == without(data, 98, 99, 100, size=4)


def test_frame_0_is_rebuilt_without_the_first_header():
    assert kdel.decode(joined(OWN_P[2:])) == DATA


def test_a_frame_past_the_end_of_the_file_is_refused():
    longer = records(DATA + OTHER, frame=100)
    assert [loss.reason.cause for loss in losses(joined(OWN[:-1] + longer[23:24]))] == [Cause.OUT_OF_ORDER]


def test_a_file_is_given_up_as_soon_as_parity_cannot_save_it():
    sent, asked = records(bytes(9000), frame=100, parity=2), []
    arrived = sent[:3] + sent[7:]

    def link():
        for record in arrived:
            asked.append(record)
            yield from (oracle.to_bytes(record), b"", b"", b"")

    loss = next(piece for piece in read(link()) if isinstance(piece, Loss))
    assert (loss.first, loss.last) == (2, 5)
    assert len(asked) < 10


def test_frames_are_counted_also_where_edits_are_not():
    decoder = kdel.Decoder()
    decoder.feed(kdel.encode(DATA, frame=100))
    assert decoder.report()["frames"] == 20
