"""The kernel's calls for whole runs of records give what their Python references give."""

import random

import pytest

import kdel
from kdel import native
from kdel.codes.ladder import layout
from kdel.stream.events import FIRST_HEADER, Slot
from kdel.stream.format1 import choose_settings
from kdel.stream.format1.batch import chain_frames, decode_span, encode_span, shape_of
from kdel.stream.format1.envelope import find_starts, frame_envelope, header_envelope
from kdel.stream.format1.record import Schedule, slots_of
from kdel.stream.format1.writer import FrameWriter
from tests import oracle
from tests.support import needs_kernel

pytestmark = needs_kernel
needs_spans = pytest.mark.skipif("decode_span" not in native.EXTENSION, reason="the processor has no SHA instructions")
SETTINGS = [(1, "bit", 1, 0), (2, "bit", 33, 3), (8, "bit", 500, 100), (8, "byte", 100, 1), (40, "bit", 70, 0)]


def both(function, *arguments):
    result = function(*arguments)
    assert result == function.__wrapped__(*arguments)
    return result


def full_frames(settings, rng):
    """Returns the second batch that a writer makes, which begins far into the stream and has headers and parity."""
    writer = FrameWriter(settings)
    list(writer.add(rng.randbytes(91 * settings.frame), True, False, False))
    return next(writer.add(rng.randbytes(40 * settings.frame), True, False, False))


@pytest.mark.parametrize("parity", [0, 1, 100])
def test_the_rows_are_those_of_the_slots_in_turn(parity):
    schedule, slots = Schedule(choose_settings(parity=parity), None), [FIRST_HEADER]
    while len(slots) < 2000:
        slots.append(schedule.after(slots[-1]))
    for first in range(0, 1500, 7):
        assert slots_of(schedule.rows_from(slots[first], 450), slots[first].frame) == slots[first : first + 450]
        assert schedule.later(slots[first], 333) == slots[first + 333]


@needs_spans
@pytest.mark.parametrize(("k", "unit", "frame", "parity"), SETTINGS)
def test_spans_are_encoded_and_decoded_as_the_references_do(k, unit, frame, parity):
    settings, rng = choose_settings("ladder", k, unit, frame, parity), random.Random(k)
    _, rows, first, data, _, hashes = batch = full_frames(settings, rng)
    assert both(chain_frames, data, frame, hashes[:8]) == hashes
    shape, envelopes = shape_of(settings), (header_envelope(k, unit), frame_envelope(settings, frame))
    sent = oracle.to_bits(both(encode_span, shape, *batch[1:]))
    kinds, shapes, counts = bytes(map(bool, rows)), tuple((e.body, e.length, e.slack) for e in envelopes), set()
    for trial in range(24):
        parts, at, width = [], 0, oracle.WIDTH[unit]
        for kind in kinds:
            part, at = sent[at : at + envelopes[kind].length], at + envelopes[kind].length
            lost = rng.sample(range(len(part) // width), rng.randint(0, k)) if trial % 2 else []
            is_mangled = trial > 3 and rng.random() < 0.05
            parts.append(
                oracle.mangle(part, rng.randint(1, k), rng, width) if is_mangled else oracle.delete(part, lost, width)
            )
        bits = oracle.to_bytes("0" * 2048 + "".join(parts) + "1" * 16 + "0" * 6000)
        starts = tuple(both(find_starts, bits, 2048, 8 * len(bits) - 2048, kinds, shapes, trial % 3 == 0))
        given = shape, rows[: len(starts) - 1], first, bits, starts
        count, found, *_ = both(decode_span, *given, False)
        assert data.startswith(found)
        assert count == len(rows) or trial > 3
        counts |= {count, both(decode_span, *given, True)[0]}
    assert len(counts) > 3


@needs_spans
def test_a_span_ends_at_a_record_of_another_file_or_place():
    settings, rng = choose_settings(frame=50), random.Random(0)
    own, other = full_frames(settings, rng), full_frames(settings, rng)
    shape, size = shape_of(settings), frame_envelope(settings, 50).length // 8
    sent, foreign = (encode_span(shape, *batch[1:]) for batch in (own, other))
    starts = tuple(2048 + 8 * size * number for number in range(5))
    for bits, frame, count in ((sent, 90, 4), (sent[: 2 * size] + foreign[2 * size :], 90, 2), (sent, 91, 0)):
        assert both(decode_span, shape, own.rows[:4], frame, bytes(256) + bits, starts, False)[0] == count


@needs_spans
def test_the_calls_refuse_sizes_that_do_not_agree():
    shape, rows = shape_of(choose_settings(frame=50)), Schedule(choose_settings(), None).rows_from(Slot(1, 1), 2)
    calls = [
        lambda: chain_frames(bytes(51), 50, bytes(8)),
        lambda: encode_span(shape, rows, 1, bytes(50), b"", bytes(88)),
        lambda: decode_span(shape, rows, 1, bytes(300), (1000, 2000, -1), False),
        lambda: decode_span(shape._replace(frame_size=500), rows, 1, bytes(3000), (1000, 2000, -1), False),
        lambda: find_starts(bytes(200), 0, 1600, b"\0", ((5, 9, 1),), False),
        lambda: find_starts(bytes(200), 0, 100, b"\1", ((5, 9, 1),), False),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="do not agree"):
            call()


@pytest.mark.parametrize("parity", [0, 5])
def test_a_hole_after_a_span_is_rebuilt_from_frames_that_came_in_it(parity):
    data = random.Random(0).randbytes(30_000)
    stream = kdel.encode(data, frame=100, parity=parity)
    assert kdel.verify(stream)["status"] == "intact"
    assert kdel.verify(stream[:30_000] + stream[30_200:])["status"] == ("repairable" if parity else "lost")


def test_the_kernel_plans_the_layouts_of_the_reference():
    rng = random.Random(0)
    for _ in range(400):
        both(
            layout.shortest_layout,
            int(2 ** rng.uniform(3.2, 21)),
            rng.randint(1, rng.choice((9, 64))),
            rng.choice((1, 2, 8)),
        )


def test_large_work_spreads_over_the_cores_by_itself_and_gives_the_same_bytes(monkeypatch):
    monkeypatch.setattr("kdel.io.workers._SMALL_WORK", 0)
    monkeypatch.setattr("kdel.io.workers.available_cores", lambda: 3)
    data, encoder, decoder = random.Random(0).randbytes(3_000_000), kdel.Encoder(jobs=None), kdel.Decoder(jobs=None)
    stream = encoder.feed(data) + encoder.finish()
    assert (stream, encoder._tasks.jobs) == (kdel.encode(data), 3)
    assert decoder.feed(stream) + decoder.finish() == data
