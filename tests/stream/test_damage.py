"""Past the guarantee: the right bytes or a clear error, and as little lost as can be."""

import hashlib
import random
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

import kdel
from kdel.stream.format1.resync import RecordDecoder
from kdel.stream.statistics import Statistics
from tests import oracle, second_codec
from tests.stream.cases import DATA, OTHER, joined, salvaged, without
from tests.support import read, records

SENT = records(DATA, frame=100)
"""The first header, frames 0 to 15, a header, frames 16 to 19, and the closing header."""


def test_a_stream_cut_at_any_offset():
    stream, whole = kdel.encode(DATA[:70], k=2, frame=30), []
    for length in range(len(stream)):
        try:
            assert kdel.decode(stream[:length]) == DATA[:70]
            whole.append(length)
        except kdel.DecodeError as error:
            assert any(cause in str(error) for cause in ("cut short", "empty", "damaged beyond repair"))
    assert whole == list(range(whole[0], len(stream)))
    assert len(whole) < 45


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (SENT[:4], "frame 3 is missing: the stream is cut short"),
        ([*SENT[:4], SENT[4][:500]], "frame 3 is incomplete: the stream is cut short"),
        (SENT[:4] + SENT[5:], "frame 3 is missing: frame 4 came in its place; bytes 300 to 399 are lost"),
        (SENT[:5] + SENT[4:], "frame 3 is repeated"),
        ([*SENT[:4], SENT[5], SENT[4], *SENT[6:]], "frame 3 is missing"),
        ([*SENT[:4], SENT[4][:200] + SENT[4][400:], *SENT[5:]], r"frame 3 is damaged beyond repair \(k = 8\)"),
        (SENT[:4] + records(DATA[::-1], frame=100)[4:], "frame 3 does not continue the frames before it"),
        ([*SENT, "1011" * 900], "450 bytes at offset 3539 belong to no kdel stream"),
        (["1011" * 900, *SENT], "450 bytes at offset 0 belong to no kdel stream"),
        (SENT[:4] + records(b"another"), "frame 3 .* cut short"),
        ([], "the input is empty"),
        (["0" * 800], "all zeros"),
        ([oracle.to_bits(DATA)], "not a kdel stream"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_says_which_frame_and_why(lines, message):
    with pytest.raises(kdel.DecodeError, match=message):
        kdel.decode(joined(lines))


@given(st.data())
def test_records_of_two_streams_in_any_order_never_give_wrong_bytes(data):
    files = [DATA[:90], DATA[:30] + bytes(60), DATA[90:180]]
    parity = data.draw(st.sampled_from([0, 50]))
    streams = [records(file, k=2, frame=30, parity=parity) for file in files]
    places = sorted(data.draw(st.lists(st.sampled_from(range(len(streams[0]))), min_size=3, max_size=9)))
    lines = [data.draw(st.sampled_from(streams))[place] for place in places]
    with suppress(kdel.DecodeError):
        assert kdel.decode(joined(lines)) in files


@given(st.integers(0, 3400), st.integers(0, 400), st.binary(max_size=200), st.sampled_from([0, 10]))
def test_any_patch_gives_right_bytes_or_zeros_with_a_message(at, size, junk, parity):
    stream = kdel.encode(DATA, k=2, frame=100, parity=parity)
    data, messages = salvaged(stream[:at] + junk + stream[at + size :])
    assert messages or data == DATA
    assert all(data[at : at + 100] in (DATA[at : at + 100], bytes(100)) for at in range(0, len(data), 100))


@pytest.mark.parametrize("unit", ["bit", "byte"])
@pytest.mark.parametrize("k", [2, 8])
def test_k_edits_of_mixed_kinds_in_every_record(k, unit):
    rng, sent = random.Random(k), records(DATA, k=k, frame=100, unit=unit)
    results = [salvaged(joined(oracle.mangle(r, k, rng, oracle.WIDTH[unit]) for r in sent)) for _ in range(5)]
    assert sum(len(messages) for _, messages in results) <= 1
    assert all(data == DATA for data, messages in results if not messages)


@pytest.mark.parametrize("stray", ["00010001", "01111111", "00000000", "10000000"])
def test_a_stray_byte_at_the_start_of_every_record_of_a_tiny_stream(stray):
    sent = records(b"hello", unit="byte")
    assert kdel.decode(joined(stray + record for record in sent)) == b"hello"
    assert kdel.decode(joined(stray + record[8:] for record in sent)) == b"hello"


@pytest.mark.parametrize("settings", [{"scheme": "vt", "k": 1}, {"scheme": "compact", "k": 2}], ids=str)
def test_the_short_codes_undo_insertions_in_streams(settings):
    rng, sent = random.Random(3), records(b"hello", **settings)
    for _ in range(30):
        assert kdel.decode(joined(oracle.mangle(record, settings["k"], rng) for record in sent)) == b"hello"


@pytest.mark.parametrize("at", [0, 4, 8, 9, -9, -8, -1])
def test_a_flip_or_an_insertion_in_every_guard(at):
    for edit in (lambda bit: str(1 - int(bit)), lambda bit: str(1 - int(bit)) + bit):
        assert kdel.decode(joined(r[:at] + edit(r[at]) + r[at:][1:] for r in SENT)) == DATA


@pytest.mark.parametrize(
    ("hit", "lost"), [((0,), ()), ((17,), ()), ((22,), ()), ((1,), (0,)), ((0, 1, 2), (0, 1)), ((5, 9, 21), (4, 8, 19))]
)
def test_salvage_loses_only_the_frames_that_were_hit(hit, lost):
    data, messages = salvaged(joined(r[:60] + r[200:] if i in hit else r for i, r in enumerate(SENT)))
    assert data == without(DATA, *lost)
    assert bool(messages) == bool(lost)


@pytest.mark.parametrize("unit", ["bit", "byte"])
def test_parity_5_carries_a_megabyte_over_a_hole_of_5000_bytes(unit):
    data = random.Random(1).randbytes(1_000_000)
    stream = kdel.encode(data, parity=5, unit=unit)
    last = len(stream) - 5000
    for at in (0, 1, 6000, 133_000, 832_000, 875_000, *range(last - 27_000, last + 1, 3000)):
        assert kdel.decode(stream[:at] + stream[at + 5000 :]) == data


@pytest.mark.parametrize("size", [2001, 2007, 2099, 10_000, 10_007])
def test_two_percent_of_parity_covers_any_hole_of_a_frames_length(size):
    """The hard place is a short last frame, where one hole can hit three frames."""
    data = random.Random(size).randbytes(size)
    stream = kdel.encode(data, k=2, frame=100, parity=2)
    for at in range(len(stream) - 900, len(stream) - 100, 23):
        assert kdel.decode(stream[:at] + stream[at + 100 :]) == data


@pytest.mark.parametrize("unit", ["bit", "byte"])
def test_an_intact_frame_between_two_holes_is_kept(unit):
    sent = records(DATA, frame=100, unit=unit)
    lines = [*sent[:4], sent[4][:-400], sent[5], sent[6][400:], *sent[7:]]
    assert salvaged(joined(lines))[0] == without(DATA, 3, 5)


@pytest.mark.parametrize("parity", [0, 10])
def test_a_hole_at_the_join_of_two_streams_costs_nothing(parity):
    first, second = (kdel.encode(data, frame=100, parity=parity) for data in (DATA, OTHER))
    assert kdel.decode(first[:-30] + second[20:]) == DATA + OTHER


def test_a_transfer_that_was_cut_and_started_again_is_salvaged():
    data, messages = salvaged(joined(SENT)[:1000] + kdel.encode(OTHER, frame=100))
    assert data == DATA[:500] + OTHER
    assert len(messages) == 1


def test_no_stream_vanishes_beside_another():
    tiny, text = kdel.encode(b"hello"), "\n".join(SENT).encode()
    for stream in (joined(SENT)[:-30] + tiny[20:], tiny[20:-10] + joined(SENT), tiny + text, text + tiny):
        with pytest.raises(kdel.DecodeError, match=r"kdel stream|stream joined to"):
            kdel.decode(stream)


@pytest.mark.parametrize("lost", [1, 3])
def test_the_end_of_another_stream_is_noticed_while_a_frame_waits_for_parity(lost):
    first, second = (records(data[:300], frame=100, parity=5) for data in (DATA, OTHER))
    with pytest.raises(kdel.DecodeError, match="two streams are mixed"):
        kdel.decode(joined(first[:lost] + first[lost + 1 : -1] + second[-1:]))


def test_a_stray_character_in_a_text_stream_is_one_edit():
    text = "\n".join(SENT)
    assert kdel.decode((text[:700] + "x" + text[701:] + "\x1a").encode()) == DATA


@pytest.mark.parametrize("lost", [(0, 1), (3, 19), (18, 19), (7,)])
def test_any_frames_up_to_the_parity_are_rebuilt(lost):
    sent, statistics = records(DATA[:1950], frame=100, parity=10), Statistics()
    places = {frame + 1 + frame // 16 for frame in lost}
    assert b"".join(read([joined(r for i, r in enumerate(sent) if i not in places)], statistics)) == DATA[:1950]
    assert statistics.rebuilt_frames == len(lost)


def test_one_frame_more_than_the_parity_is_lost():
    sent = records(DATA, frame=100, parity=10)
    assert salvaged(joined(sent[:3] + sent[7:]))[0] == without(DATA, 2, 3, 4, 5)


@pytest.mark.parametrize(
    "period", [None, b"\x00\xff\xff", b"\x00" * 3 + b"\xff" * 80], ids=["random", "guard bits", "long"]
)
def test_the_work_on_junk_is_linear(period, monkeypatch):
    attempts, real = [], RecordDecoder.with_deletions
    monkeypatch.setattr(RecordDecoder, "with_deletions", lambda *arguments: attempts.append(1) or real(*arguments))
    junk = (period * 100_000)[:300_000] if period else random.Random(2).randbytes(300_000)
    assert salvaged(joined(SENT[:6]) + junk + joined(SENT[6:]))[0] == DATA
    assert 0 < len(attempts) < 1100 + len(junk) // 1000


def test_edits_are_counted():
    lines, statistics = SENT.copy(), Statistics()
    lines[0], lines[3] = lines[0][1:], oracle.delete(lines[3], [50, 300, 700])
    lines[7] = lines[7][:400] + str(1 - int(lines[7][400])) + lines[7][401:]
    assert b"".join(read([joined(lines)], statistics)) == DATA
    assert (statistics.frames, statistics.repaired_frames, statistics.edits, statistics.worst_frame_edits) == (
        20,
        2,
        6,
        3,
    )


def forged_header(settings, place="0000000000000001"):
    fields = bytes.fromhex(settings + place) + bytes(8)
    content = fields + hashlib.sha256(b"kdel" + fields + hashlib.sha256().digest()).digest()[:4]
    return oracle.to_bytes("1" * 9 + second_codec.ladder_encode(oracle.to_bits(content), 2, 1) + "0" * 8)


@pytest.mark.parametrize(
    ("settings", "place", "message"),
    [
        ("030800001fff", "0000000000000001", "format version 3.*later kdel"),
        ("010800f01fff", "0000000000000001", "scheme or unit"),
        ("01ff00001fff", "0000000000000001", "impossible: k must be"),
        ("0108ff001fff", "0000000000000001", "impossible: parity"),
        ("01020031ffff", "0000000000000001", "impossible: sima-bruck takes frames"),
        ("010800001fff", "0000000000ffffff", "not a kdel stream"),
        ("01086401ffff", "fffffff000040000", "frame 0 is"),
    ],
)
def test_a_header_that_claims_the_absurd(settings, place, message):
    with pytest.raises(kdel.DecodeError, match=message):
        kdel.decode(forged_header(settings, place))
