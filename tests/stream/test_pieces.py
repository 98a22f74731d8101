"""`kdel.Encoder` and `kdel.Decoder`: what they return does not depend on how their input is cut."""

import io
import random
import tracemalloc

import numpy as np
import pytest

import kdel
from kdel.stream.source import BitSource, Pipeline
from tests import oracle
from tests.stream.cases import DATA, OTHER, joined
from tests.stream.tangled import MODES, tangled
from tests.support import needs_kernel, records, run, slow

pytestmark = needs_kernel
KINDS = [{}, {"frame": 100, "parity": 5}, {"rate": 0.01}, {"live": True}, {"bit_order": "lsb", "frame": 300}]


def cut(data, sizes, seed=0):
    rng, at = random.Random(seed), 0
    while at < len(data):
        yield data[at : (at := at + rng.choice(sizes))]


def decoded(pieces, flushes=False, **flags):
    """Returns all the data that a decoder gives, its error, and its report."""
    decoder, data = kdel.Decoder(**flags), b""
    try:
        for piece in pieces:
            data += decoder.feed(piece)
            data += decoder.flush() if flushes else b""
        return data + decoder.finish(), None, decoder.report()
    except kdel.DecodeError as error:
        return data + error.partial, str(error), None


def encoded(pieces, flushes=False, **settings):
    encoder = kdel.Encoder(**settings)
    return b"".join(encoder.feed(piece) + (encoder.flush() if flushes else b"") for piece in pieces) + encoder.finish()


@pytest.mark.parametrize("settings", KINDS, ids=str)
@pytest.mark.parametrize("jobs", [1, 2])
def test_the_encoder_gives_one_stream_for_any_cutting(settings, jobs, monkeypatch):
    monkeypatch.setattr("os.urandom", bytes)
    whole = encoded([DATA], **settings)
    assert kdel.decode(whole) == DATA
    for sizes in ([1], [0, 99, 100, 101], [5000]):
        assert encoded(cut(DATA, sizes), flushes="live" not in settings, jobs=jobs, **settings) == whole


@pytest.mark.parametrize("first", [0, 20, *(slow(first) for first in range(100, 2000, 20))])
@pytest.mark.sweep
def test_the_decoder_gives_one_result_for_any_cutting(first):
    for seed in range(first, first + 20):
        stream, flags = tangled(seed)[0], list(MODES.values())[seed % len(MODES)] | {"count_edits": seed % 3 == 0}
        whole = decoded([stream], **flags)
        for pieces, jobs in ((cut(stream, [1] if len(stream) < 20_000 else [1, 50]), 1), (cut(stream, [700, 3001]), 2)):
            assert decoded(pieces, jobs=jobs, **flags) == (*whole[:2], pytest.approx(whole[2])), seed


@pytest.mark.parametrize("settings", KINDS, ids=str)
def test_a_flush_after_any_piece_changes_no_data(settings):
    stream = encoded([DATA], **settings) + encoded([OTHER], **settings)
    assert decoded(cut(stream, [1, 7, 40]), flushes=True)[:2] == (DATA + OTHER, None)


@pytest.mark.parametrize("kind", ["f32", "u8"])
def test_soft_symbols_give_one_result_for_any_cutting(kind):
    symbols = run(
        f"channel --rate 0.2% --snr 5 --symbols {kind} --seed 1",
        stdin=kdel.encode(DATA * 5, rate=0.002, flip_rate=0.02),
    ).stdout
    whole = decoded([symbols], symbols=kind, count_edits=True)
    assert whole[0] == DATA * 5
    assert decoded(cut(symbols, [1, 3, 999]), symbols=kind, count_edits=True) == (*whole[:2], pytest.approx(whole[2]))


@pytest.mark.parametrize("bit_order", ["msb", "lsb"])
def test_an_intact_live_packet_comes_out_without_a_flush(bit_order):
    encoder, decoder = kdel.Encoder(live=True, bit_order=bit_order), kdel.Decoder(live=True)
    for number in range(40):
        assert decoder.feed(encoder.feed(line := b"%037d\n" % number) + encoder.flush()) == line
    assert decoder.feed(encoder.finish()) + decoder.finish() == b""


def test_the_data_before_a_loss_is_returned_before_the_error():
    sent, decoder = records(DATA, frame=100), kdel.Decoder()
    assert decoder.feed(joined(sent[:4] + sent[5:]) + bytes(5000)) == DATA[:300]
    for call in (lambda: decoder.feed(b"more"), decoder.flush, decoder.finish):
        with pytest.raises(kdel.DecodeError, match="frame 3 is missing"):
            call()


def test_nothing_is_taken_after_the_finish():
    encoder, decoder = kdel.Encoder(), kdel.Decoder()
    decoder.feed(encoder.finish())
    decoder.finish()
    for call in (lambda: encoder.feed(b""), encoder.flush, encoder.finish, lambda: decoder.feed(b""), decoder.finish):
        with pytest.raises(kdel.InputError, match="has finished"):
            call()


def test_once_wants_no_input_after_its_stream():
    decoder = kdel.Decoder(once=True)
    assert (decoder.feed(kdel.encode(DATA) + b"junk" * 99), decoder.eof, decoder.finish()) == (DATA, True, b"")


@pytest.mark.parametrize(("unit", "step"), [("bit", 5), slow("bit", 1), slow("byte", 1)])
def test_a_live_stream_that_is_cut_at_any_byte_gives_all_its_data_or_an_error(unit, step):
    lines = [b"%037d\n" % number for number in range(3)]
    first, second = (encoded(lines, flushes=True, live=True, unit=unit) for _ in range(2))
    for size in [*range(len(first), -1, -step), *range(len(first + second), len(first) + 1, -step)]:
        data, error, _ = decoded([(first + second)[:size]], live=True)
        assert error or data == b"".join(lines) * (1 + (size > len(first))), size
    cut_short = run("decode --live", stdin=first[:-60], status=1)
    assert (b"".join(lines).startswith(cut_short.stdout), len(cut_short.stdout) >= 76) == (True, True)


def test_the_input_may_end_while_a_packet_without_a_sync_word_is_awaited():
    """This input is a live stream that starts again and is then cut short, inside the label of a packet."""
    stream, [whole], _ = tangled(817283032)
    for size in range(len(stream) - 30, len(stream) + 1):
        data, error, _ = decoded([stream[:size]])
        assert (data, "cut short" in error) == (whole[:240], True), size


def test_the_stages_run_to_their_end_even_if_one_waits_after_the_input_has_ended():
    stages = (item for item in [None, "data", None, None, "the loss at the end"])
    assert list(Pipeline(BitSource(None, False), stages).pump([b"x"])) == ["data", "the loss at the end"]


@pytest.mark.parametrize("lost", [slice(2, 3), slice(1, 4)], ids=["packet 0", "the first header too"])
def test_a_live_receiver_that_saw_the_stream_begin_has_not_joined_late(lost):
    encoder = kdel.Encoder(live=True)
    start = encoder.flush()
    sent = [
        start[:37],
        start[37:],
        *(encoder.feed(b"%037d\n" % n) + encoder.flush() for n in range(20)),
        encoder.finish(),
    ]
    assert decoded([b"".join(sent[lost.stop :])], live=True)[1] is None
    del sent[lost]
    assert "missing" in decoded([b"".join(sent)], live=True)[1]


@pytest.mark.parametrize(
    "settings", [{"frame": 100, "parity": 5}, {"rate": 0.002, "parity": 10}], ids=["format 1", "format 2"]
)
def test_a_destroyed_stream_before_a_lost_first_header_is_an_error_after_the_data(settings):
    stream = kdel.encode(DATA * 3, **settings)
    assert kdel.decode(stream[100:]) == DATA * 3
    data, error, _ = decoded([random.Random(0).randbytes(500) + stream[100:]])
    assert (data, "belong to no kdel stream" in error) == (DATA * 3, True)


@pytest.mark.parametrize("settings", [{"rate": 0.002}, {"bit_order": "lsb"}], ids=str)
def test_a_stream_of_another_kind_is_found_where_the_last_parity_was_due(settings):
    sent = records(DATA, parity=5)
    assert kdel.decode(joined(sent[:2]) + kdel.encode(b"more", **settings)) == DATA + b"more"


@pytest.mark.parametrize("own", [{}, {"scheme": "vt"}, {"rate": 0.002}], ids=str)
def test_combining_refuses_a_short_stream_of_the_other_format_late_in_a_capture(own):
    stream, other = kdel.encode(DATA * 60, **own), kdel.encode(b"x", **({} if "rate" in own else {"rate": 0.002}))
    with pytest.raises(kdel.DecodeError, match="different files"):
        kdel.combine([stream * 10 + other + stream])


@pytest.mark.parametrize("kind", ["streams", "zeros", "noise", "live"])
@pytest.mark.sweep
def test_memory_is_bounded_on_an_endless_input(kind, monkeypatch):
    """The windows are made small, so that a few megabytes reach the steady state."""
    monkeypatch.setattr("kdel.stream.statistics._REMEMBERED_STREAMS", 50)
    for module in ("buffer", "detector", "format1.reader", "format2.scanner"):
        monkeypatch.setattr(f"kdel.stream.{module}.LOOK_BACK", 1 << 20)
    decoder, encoder, rng, sizes = kdel.Decoder(live=True), kdel.Encoder(live=True), random.Random(0), []
    more = {
        "streams": lambda: b"".join(kdel.encode(rng.randbytes(2000)) for _ in range(100)),
        "zeros": lambda: bytes(200_000),
        "noise": lambda: rng.randbytes(200_000),
        "live": lambda: encoder.feed(rng.randbytes(170_000)),
    }[kind]
    decoder.feed(kdel.encode(DATA, frame=100)[:-500] if kind == "noise" else b"")
    for number in range(24):
        if number == 4:
            tracemalloc.start()
        decoder.feed(more())
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(sizes[-8:]) < max(sizes[:12]) + 200_000


def through_a_uart(stream, damage):
    """A link that sends each byte's lowest bit first. `damage` takes and returns the bits on the wire."""
    wire = damage("".join(f"{byte:08b}"[::-1] for byte in stream))
    return bytes(int(wire[at : at + 8].ljust(8, "0")[::-1], 2) for at in range(0, len(wire), 8))


@pytest.mark.parametrize("k", [1, 3, 8, 20])
def test_any_k_bits_of_each_record_may_be_lost_on_a_link_that_sends_the_lowest_first(k):
    rng, lengths = random.Random(k), [len(line) for line in records(DATA[:700], k=k, frame=100)]
    stream = kdel.encode(DATA[:700], k, frame=100, bit_order="lsb")

    def damage(wire):
        parts = (wire[sum(lengths[:i]) : sum(lengths[: i + 1])] for i in range(len(lengths)))
        places = (rng.choice((range(k), range(n - k, n), rng.sample(range(n), k))) for n in lengths)
        return "".join(map(oracle.delete, parts, places))

    assert through_a_uart(stream, str) == stream
    for _ in range(40):
        assert kdel.decode(through_a_uart(stream, damage)) == DATA[:700]


def test_every_single_bit_may_be_lost_on_such_a_link():
    stream = kdel.encode(b"hi", 1, bit_order="lsb")
    for at in range(8 * len(stream)):
        assert kdel.decode(through_a_uart(stream, lambda wire, at=at: wire[:at] + wire[at + 1 :])) == b"hi"


@pytest.mark.parametrize("settings", [{"frame": 100, "parity": 20}, {"rate": 0.01, "parity": 20}], ids=str)
def test_the_order_is_found_without_the_first_header_and_for_each_stream(settings):
    lsb, msb = kdel.encode(DATA * 3, bit_order="lsb", **settings), kdel.encode(OTHER, **settings)
    late = through_a_uart(lsb, lambda wire: wire[1203:])
    assert kdel.decode(late + msb + lsb + msb) == (DATA * 3 + OTHER) * 2
    assert kdel.combine([lsb[:4000], through_a_uart(lsb, lambda wire: wire[24_003:])]) == DATA * 3


def test_format_2_holds_its_rates_on_such_a_link():
    def noise(wire):
        return oracle.to_bits(oracle.noisy(oracle.to_bytes(wire), 0.01, 0, 1e-4, 1))

    row = kdel.verify(through_a_uart(kdel.encode(DATA * 20, rate=0.01, bit_order="lsb"), noise))
    assert (row["status"], row["delete_rate"]) == ("repairable", pytest.approx(0.01, rel=0.1))


@pytest.mark.usefixtures("here")
def test_the_commands_know_the_bit_order():
    with open("data", "wb") as file:
        file.write(DATA)
    run("encode --bit-order lsb --frame 100 data -o sent")
    for flags in ("--bit-order lsb -k 8", "--bit-order lsb -k 8 --per-frame", "-k 8 --per-frame"):
        run(f"channel {flags} --seed 1 sent -fo hit")
        assert run("decode hit").stdout == DATA
    run("repair hit")
    with open("hit", "rb") as hit, open("sent", "rb") as sent:
        assert hit.read() == (stream := sent.read())
    one = run("channel --bit-order lsb --at 1003 sent").stdout
    assert one == through_a_uart(stream, lambda wire: wire[:1003] + wire[1004:])
    assert run("decode --symbols i8", stdin=run("channel --bit-order lsb -k 3 --symbols i8 sent").stdout).stdout == DATA
    assert "skipped" in run("encode -v --update --bit-order lsb --frame 100 data -o sent").err
    assert "skipped" not in run("encode -v --update --frame 100 data -o sent").err
    for call in ("encode --text", "encode --unit byte", "encode --bits -k 1", "channel -k 1 --unit byte"):
        assert "--bit-order" in run(f"{call} --bit-order lsb data", status=2).err


@pytest.mark.parametrize("silence", [128, 127])
def test_a_muted_receiver_gives_erasures(silence):
    stream = kdel.encode(DATA * 10, rate=0.002, flip_rate=0.04)
    symbols = np.frombuffer(run("channel --snr 9 --symbols u8 --seed 1", stdin=stream).stdout, np.uint8).copy()
    symbols[(np.arange(len(symbols)) + 10_000) % 20_000 < 1000] = silence
    assert decoded([symbols.tobytes()], symbols="u8")[:2] == (DATA * 10, None)


@pytest.mark.parametrize("unit", ["bit", "byte"])
def test_a_flush_inside_a_damaged_frame_does_not_lose_it(unit):
    stream = bytearray(kdel.encode(DATA * 12, unit=unit))
    stream[10_250:10_260] = bytes(10)
    whole = decoded([stream])
    for at in (8500, 10_000, 12_000, 16_700):
        assert decoded([stream[:at], stream[at:]], flushes=True)[:2] == whole[:2]
    assert unit == "bit" or whole[0] == DATA * 12


def test_an_inner_stream_that_a_pause_let_through_is_an_error_in_the_end():
    data = kdel.encode(b"inner") + DATA * 4
    stream = kdel.encode(data, 1, scheme="vt", frame=1024)[20:]
    assert decoded([stream], skip_junk=True)[:2] == (data, None)
    assert "part of the data of another" in decoded([stream[:600], stream[600:]], flushes=True, skip_junk=True)[1]


def test_a_stream_before_a_systematic_one_with_a_hole_is_not_taken_for_its_data():
    outer = kdel.encode(DATA * 12, 1, scheme="vt", frame=1024, parity=10)
    stream = b"line noise " * 5 + kdel.encode(b"important") + outer[:6000] + outer[8000:]
    assert decoded([stream], skip_junk=True)[:2] == (b"important" + DATA * 12, None)


def test_a_stream_that_is_cut_in_its_first_frame_does_not_ruin_the_next():
    first, second = kdel.encode(DATA * 5), kdel.encode(OTHER)
    assert decoded([first[:1500] + second], salvage=True)[0].lstrip(b"\0") == OTHER
    assert kdel.decode(first[:1500] + first) == DATA * 5


def test_inverted_symbols_of_both_formats():
    bits = np.unpackbits(np.frombuffer(kdel.encode(b"one") + kdel.encode(b"two", rate=0.01), np.uint8))
    assert decoded([(1 - bits).tobytes()], symbols="bits")[:2] == (b"onetwo", None)


@pytest.mark.parametrize(("seed", "mode"), [(307466762, "salvage"), (307475872, "live"), (525047013, "salvage")])
def test_the_second_stream_of_these_inputs_is_decoded(seed, mode):
    """It begins right behind a stream of format 1, needs parity for its last packet, or follows a damaged header."""
    stream, files, _ = tangled(seed)
    output = io.BytesIO()
    kdel.decode_file(io.BytesIO(stream), output, **{mode: True})
    assert files[1] in output.getvalue()
