"""Format 2 on noisy links, and under all that can happen to a stream besides."""

import io
import random
from itertools import permutations, product

import pytest

import kdel
from kdel.rates import Rates
from kdel.stream import encoder
from kdel.stream.encoder import choose
from kdel.stream.format2.header import LAST, Packet
from kdel.stream.format2.writer import PacketWriter, encode_packets, shape_of
from kdel.stream.losses import Junk, Loss, NoHeader, PacketsLost
from kdel.stream.statistics import Statistics
from tests import oracle
from tests.support import needs_kernel, read, run, write

DATA = random.Random(0).randbytes(12_000)
TARGETS = [
    ("bit", 0.001, 0, 0, 0.92),
    ("bit", 0.01, 0, 0, 0.81),
    ("bit", 0.05, 0, 0, 0.56),
    ("bit", 0.1, 0, 0, 0.39),
    ("bit", 0.003, 0.003, 0.003, 0.75),
    ("bit", 0.05, 0.05, 0, 0.33),
    ("byte", 0.007, 0.002, 0.03, 0.76),
]
pytestmark = needs_kernel


def packets(data=DATA, live=False, parity=None, chunks=None):
    """The signature, and then each packet, as bytes."""
    settings = choose(rates=(0.002, 0, 0.001), live=live, parity=parity)
    return [oracle.to_bytes(line) for line in b"".join(write(chunks or [data], settings, text=True)).decode().split()]


def pieces(stream, **options):
    found = list(read([stream], **options))
    return b"".join(piece for piece in found if isinstance(piece, bytes)), [p for p in found if isinstance(p, Loss)]


@pytest.mark.parametrize(("unit", "delete", "insert", "flip", "least"), TARGETS)
def test_the_rate_of_a_megabyte(unit, delete, insert, flip, least):
    assert 10**6 / encoder.measure(choose(unit=unit, rates=(delete, insert, flip)), 10**6).bytes >= least


@pytest.mark.parametrize("link", [*(row[:4] for row in TARGETS), ("bit", 0.05, 0.05, 0.05), ("byte", 0.02, 0.08, 0.15)])
@pytest.mark.parametrize("share", [1, 0.1])
@pytest.mark.sweep
def test_a_link_as_bad_as_was_said_or_better(link, share):
    unit, *rates = link
    stream = kdel.encode(DATA, unit=unit, **dict(zip(("rate", "insert_rate", "flip_rate"), rates, strict=True)))
    assert kdel.decode(oracle.noisy(stream, *(share * rate for rate in rates), 1, oracle.WIDTH[unit])) == DATA


@pytest.mark.parametrize("size", [0, 1, 100, 2048, 2049, 9000, 196_607, 196_608, 760_000])
@pytest.mark.parametrize("parity", [None, 0, 50])
def test_sizes(size, parity):
    data, settings = random.Random(size).randbytes(size), choose(rates=(0.01, None, None), parity=parity)
    stream = b"".join(write([data[:5], b"", data[5:]], settings))
    assert len(stream) == encoder.measure(settings, size).bytes
    assert kdel.decode(stream) == data


def test_files_that_end_with_a_packet_or_a_group():
    header = shape_of(choose(rates=(0.002, 0, 0)), 3000)
    for size in (header.frame, 15 * header.frame, 100 * header.frame, 100 * header.frame + 1):
        data = random.Random(size).randbytes(size)
        lines = b"".join(write([data], header, text=True)).decode().split()
        for lost in range(-6, 0):
            assert kdel.decode(oracle.to_bytes("".join(lines[:lost] + lines[lost:][1:]))) == data


def test_a_worse_link_is_refused_with_its_rates():
    stream = kdel.encode(DATA * 5, rate=0.01)
    with pytest.raises(kdel.DecodeError, match="the link appears to have") as caught:
        kdel.decode(oracle.noisy(stream, 0.02, 0, 0, 1))
    assert caught.value.fault.channel == pytest.approx((0.02, 0, 0), abs=0.003)


def test_a_link_that_is_far_worse():
    _, [loss, *_] = pieces(oracle.noisy(kdel.encode(DATA * 9, rate=0.01), 0.11, 0, 0, 1))
    assert isinstance(loss, NoHeader | PacketsLost)
    assert loss.channel.delete == pytest.approx(0.11, abs=0.03)


def test_the_measured_rates_and_jobs():
    stream, tallies = kdel.encode(DATA * 4, rate=0.01, insert_rate=0.005, flip_rate=0.003), [Statistics(), Statistics()]
    for jobs, statistics in enumerate(tallies, 1):
        assert pieces(oracle.noisy(stream, 0.008, 0.004, 0.002, 1), statistics=statistics, jobs=jobs) == (DATA * 4, [])
    assert tallies[0].row() == pytest.approx(tallies[1].row())
    assert tallies[0].channel == pytest.approx((0.008, 0.004, 0.002), rel=0.15)


def test_a_burst_anywhere_is_made_up():
    stream, rng = b"".join(packets()), random.Random(0)
    for at in [*range(0, 400, 45), *range(400, len(stream), 499), *range(len(stream) - 500, len(stream), 90)]:
        patch = rng.choice((b"", rng.randbytes(50), bytes(50)))
        assert kdel.decode(stream[:at] + patch + stream[at + 50 :]) == DATA, at


@pytest.mark.parametrize("size", [1, 9000])
def test_any_packet_that_is_gone_without_a_trace_makes_a_stream_repairable(size):
    sent = packets(DATA[:size], parity=5)
    assert kdel.verify(b"".join(sent))["status"] == "intact"
    for lost in range(1, len(sent)):
        assert kdel.verify(b"".join(sent[:lost] + sent[lost + 1 :]))["status"] == "repairable", lost


def test_the_remains_of_a_file_of_one_packet_are_no_junk():
    sent = packets(b"x", parity=5)
    assert kdel.decode(b"".join([sent[0], *(bytes(len(packet)) for packet in sent[1:4]), *sent[4:]])) == b"x"


def test_the_chain_hash_says_whether_the_file_ends():
    """Or parity from two versions of a file could rebuild a packet with the right data, as a last one."""
    header = shape_of(choose(rates=(0.002, 0, 0), parity=0), 3000)
    [short, long] = (
        [each[1] for each in next(PacketWriter(header).add(DATA[: n * header.frame], True, True, True))[1]]
        for n in (2, 3)
    )
    forged = [*long[:2], long[2]._replace(kind=short[2].kind)]
    assert (forged[2].body[8:], forged[2].kind) == (short[2].body[8:], LAST)
    labels = header.own_label, *[header.label_for(header.frame)] * 2
    with pytest.raises(kdel.DecodeError):
        kdel.decode(b"".join(encode_packets(header, list(zip(labels, forged, strict=True)))))


def test_a_packet_without_its_sync_word_is_found_by_its_place():
    sent = packets(parity=0, data=DATA * 2)
    assert kdel.decode(b"".join([*sent[:3], bytes(8) + sent[3][8:], *sent[4:]])) == DATA * 2


def test_a_cut_anywhere_is_a_loss_or_leaves_all_the_data():
    sent = packets()
    stream, needed = b"".join(sent), len(b"".join(sent[:-3]))
    for at in range(300, len(stream), 331):
        data, losses = pieces(stream[:at])
        assert DATA.startswith(data)
        assert all("cut short" in str(loss) for loss in losses)
        assert (data == DATA) == (not losses) == (at >= needed - 1)


def test_too_many_lost_packets_are_named_with_their_bytes():
    sent = packets()
    data, [loss] = pieces(b"".join(sent[:4] + sent[8:]))
    assert (loss.first, loss.last) == (2, 5)
    assert data == DATA[: loss.offset] + DATA[loss.offset + loss.size :]


def test_a_packet_of_another_file_with_the_same_name_is_never_taken():
    header = shape_of(choose(rates=(0.002, 0, 0)), len(DATA))
    other = DATA[:3000] + DATA[:2999:-1]
    ours, theirs = (b"".join(write([data], header, text=True)).decode().split() for data in (DATA, other))
    assert kdel.decode(oracle.to_bytes("".join(ours[:12] + theirs[12:13] + ours[13:]))) == DATA
    with pytest.raises(kdel.DecodeError):
        kdel.decode(oracle.to_bytes("".join(ours[:12] + theirs[12:])))


@pytest.mark.parametrize("parity", [0, 3])
def test_no_splice_of_two_versions_of_a_file_gives_a_third(parity):
    """A file that has grown has the name of its shorter self, whose parity and closing header then pass their tags."""
    header = shape_of(choose(rates=(0.002, 0, 0), parity=parity), 3000)
    header = header._replace(bits=4096)
    files = [DATA[: int(frames * header.frame)] for frames in (2, 2.5, 5.5)]
    streams = [
        [oracle.to_bytes(line) for line in b"".join(write([f], header, text=True)).decode().split()] for f in files
    ]
    for first, second in permutations(streams, 2):
        # Without the first one's end, and without the second one's start.
        for stop, start in product(range(3, len(first) - 3), range(3, len(second))):
            data, losses = pieces(b"".join(first[:stop] + second[start:]))
            assert losses or data in files, (stop, start)


def test_after_a_loss_a_rebuilt_packet_is_not_taken_unchecked():
    header = shape_of(choose(rates=(0.002, 0, 0)), 3000)
    size, rng = header.frame, random.Random(1)
    ours = rng.randbytes(104 * size)
    theirs = ours[: 102 * size] + rng.randbytes(2 * size)
    sent, other = (b"".join(write([data], header, text=True)).decode().split() for data in (ours, theirs))
    # The first group loses its end and its parity, and the second its first two packets. Its parity is the other's.
    data, losses = pieces(oracle.to_bytes("".join(sent[:100] + sent[-5:-3] + other[-3:])))
    assert losses
    assert data == ours[: losses[0].offset] + ours[102 * size :]


def test_a_repeated_packet_is_named():
    sent = packets()
    data, [loss] = pieces(b"".join(sent[:5] + sent[4:]))
    assert data == DATA
    assert "packet 2 is repeated" in str(loss)


@pytest.mark.parametrize("rate", [0, 0.001])
def test_joined_streams_of_both_formats(rate):
    def soft(data, **rates):
        return oracle.noisy(kdel.encode(data, **rates), rate, 0, 0, 3)

    streams = [
        soft(b"a", rate=0.002),
        soft(b"a", rate=0.002),
        kdel.encode(b"b"),
        soft(DATA, rate=0.06),
        soft(b"", rate=0.01),
    ]
    assert kdel.decode(b"".join([*streams, kdel.encode(DATA), soft(b"c", rate=0.01)])) == b"aab" + 2 * DATA + b"c"


def test_a_stream_after_one_that_is_cut_short():
    data, [loss] = pieces(b"".join(packets()[:9]) + kdel.encode(b"next", rate=0.08))
    assert data == DATA[: loss.offset] + b"next"


@pytest.mark.parametrize("size", [60, 5000, 300_000])
def test_junk_around_a_stream_is_named(size):
    junk = random.Random(1).randbytes(size)
    data, losses = pieces(junk + b"".join(packets()) + junk)
    assert data == DATA
    assert [type(loss) for loss in losses] == [Junk, Junk]
    assert [loss.length for loss in losses] == pytest.approx([size, size], abs=3)


@pytest.mark.slow
def test_nothing_but_sync_words_costs_work_in_proportion(monkeypatch):
    from kdel.codes.soft.word import SoftWord

    sent, tried, decode = packets(DATA * 20), [], SoftWord.decode
    monkeypatch.setattr(
        SoftWord, "decode", lambda word, *rest, **how: tried.append(word.units) or decode(word, *rest, **how)
    )
    assert kdel.decode(b"".join(sent[:3]) + sent[3][:12] * 2000 + b"".join(sent[3:])) == DATA * 20
    assert sum(tried) < 2 * 3 * (8 * 12 * 2000 + 2**20 + 2**16)


@pytest.mark.parametrize(("place", "value"), [(14, 0x3F), (14, 0x0F), (14, 0), (15, 200), (15, 0), (16, 101), (8, 255)])
def test_a_header_that_claims_the_absurd(place, value):
    header = shape_of(choose(rates=(0.01, 0, 0)), 10**6)
    packet = header.as_packet()
    forged = Packet(*packet[:3], packet.body[:place] + bytes([value]) + packet.body[place + 1 :])
    with pytest.raises(kdel.DecodeError):
        kdel.decode(encode_packets(header, [(header.own_label, forged)])[0])


LINES = [f"{number:037}\n".encode() for number in range(60)]


def live_packets():
    return packets(live=True, chunks=[chunk for line in LINES for chunk in (line, b"")])


def test_live_lines_cost_at_most_two_and_a_half_times_their_bytes():
    stream = b"".join(write([chunk for line in LINES for chunk in (line, b"")], choose(live=True)))
    assert len(stream) <= 2.5 * 38 * len(LINES)
    assert kdel.decode(stream) == b"".join(LINES)


@pytest.mark.parametrize(("rate", "name"), [(0, 0), (0.002, 0), (0.002, 239)])
def test_each_live_packet_is_written_before_the_next_is_asked_for(rate, name, monkeypatch):
    # With the stream name 239, one codeword holds a false sync word and the label of a long packet.
    monkeypatch.setattr("os.urandom", lambda size: name.to_bytes(size, "big"))
    arrived, lags = [], []

    def link():
        bits = ""
        for number, packet in enumerate(live_packets()):
            arrived.append(number)
            bits += oracle.delete(oracle.to_bits(packet), [200] if rate else [], 1)
            # A link of bytes holds back the bits that do not fill one.
            whole, bits = bits[: len(bits) // 8 * 8], bits[len(bits) // 8 * 8 :]
            yield from (oracle.to_bytes(whole), b"", b"", b"")

    for piece in read(link(), live=True):
        if piece:
            number = int(piece)
            lags.append(arrived[-1] - (2 + number + number // 15))
    assert len(lags) == len(LINES)
    assert sum(lags) <= (len(LINES) // 2 if rate else 0)
    assert max(lags) <= 1


def test_a_packet_without_its_sync_word_is_found_after_a_packet_that_holds_a_false_one(monkeypatch):
    monkeypatch.setattr("os.urandom", lambda size: (239).to_bytes(size, "big"))
    sent = [oracle.to_bits(packet) for packet in live_packets()]
    sent[3] = oracle.delete(sent[3], [200], 1)
    sent[4] = "0" * 32 + sent[4][32:]
    assert kdel.decode(oracle.to_bytes("".join(sent) + "0")) == b"".join(LINES)


def test_a_stream_that_is_sent_as_live_data_is_not_taken_for_the_start_of_the_next_packet():
    inner = b"".join(live_packets()[:9])
    decoder = kdel.Decoder(live=True)
    outer = b"".join(packets(inner, live=True))
    written = [decoder.feed(outer[at : at + 20]) + decoder.flush() for at in range(0, len(outer), 20)]
    assert b"".join(written) + decoder.finish() == inner


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_long_live_packet_that_was_cut_does_not_delay_the_packets_after_it(jobs):
    chunks = [chunk for line in (LINES[0], DATA[:800], *LINES[1:9]) for chunk in (line, b"")]
    sent = packets(live=True, chunks=chunks)
    sent[3] = sent[3][:100]
    decoder = kdel.Decoder(live=True, jobs=jobs)
    written = [decoder.feed(packet) + decoder.flush() for packet in sent]
    assert written == [b"", b"", LINES[0], b"", *LINES[1:9], b""]
    with pytest.raises(kdel.DecodeError, match="packet 1 "):
        decoder.finish()


@pytest.mark.parametrize("pauses", [False, True])
@pytest.mark.parametrize("settings", [{}, {"unit": "byte"}, {"rate": 0.04}, {"rate": 0.04, "unit": "byte"}], ids=str)
def test_a_cut_live_packet_costs_no_other_packet(settings, pauses, monkeypatch):
    """A cut falls inside the sync word, just before the end, or the length of two later packets before the end."""
    monkeypatch.setattr("os.urandom", bytes)
    encoder = kdel.Encoder(live=True, **settings)
    first, long, *later = (encoder.feed(data) + encoder.flush() for data in (LINES[0], DATA[:500], *LINES[1:5]))
    for stop in (3, 7, 17, 18, 19, 20, 35, -3, -10, -25, -2 * len(later[0])):
        decoder = kdel.Decoder(live=True)
        written = [decoder.feed(each) + (decoder.flush() if pauses else b"") for each in (first, long[:stop], *later)]
        if pauses:
            assert all(map(bytes.endswith, written[2:], LINES[1:5])), stop
        with pytest.raises(kdel.DecodeError) as raised:
            decoder.finish()
        assert (b"".join(written) + raised.value.partial).replace(DATA[:500], b"") == b"".join(LINES[:5]), stop


def test_a_receiver_that_joins_late_says_so():
    result = run("decode --live", stdin=b"".join(live_packets()[5:]))
    assert result.stdout == b"".join(LINES[3:])
    assert "joined after packet 2, so the output lacks the earlier data" in result.err


def test_a_live_stream_that_is_sent_again_from_its_start_gives_nothing_twice():
    sent = live_packets()
    data, losses = pieces(b"".join(sent[:4] + sent[1:]), live=True)
    assert (data, losses) == (b"".join(LINES), [])


def test_a_live_stream_that_stops_before_its_last_packet_is_cut_short():
    sent = live_packets()
    whole = b"".join(sent[:5])
    for rest in (b"", bytes(50), b"\x55" * 500, b"".join(packets(b"", live=True))):
        data, [loss] = pieces(whole + rest, live=True)
        assert (data, loss.first, "cut short" in str(loss)) == (b"".join(LINES[:3]), 3, True)
    for size in range(12, len(sent[5]) - 12, 7):
        data, [loss] = pieces(whole + sent[5][:size], live=True)
        assert (data, loss.first) == (b"".join(LINES[:3]), 3)


def test_a_receiver_that_joins_anywhere_has_data_within_16_packets():
    sent = live_packets()
    for first in range(2, 22):
        data, _ = pieces(b"".join(sent[first : first + 17])[11:], live=True)
        assert len(data) >= 14 * 38
        assert data in b"".join(LINES)


@pytest.mark.parametrize(
    "options",
    [
        {"rate": 0.06, "insert_rate": 0.05},
        {"flip_rate": 0.06},
        {"flip_rate": 0.16, "unit": "byte"},
        {"rate": -0.1},
        {"rate": float("nan")},
    ],
)
def test_links_past_the_limits_are_refused(options):
    with pytest.raises(kdel.InputError, match="negative" if options.get("rate") == -0.1 else "takes up to"):
        kdel.encode(b"", **options)


def test_a_flip_rate_that_is_left_out_is_not_zero():
    assert choose(rates=(0.01, None, None)).rates == Rates(0.01, 0, 1e-4)


@pytest.mark.parametrize("settings", [{"rate": 0.002}, {"parity": 5, "frame": 1000}], ids=["format 2", "format 1"])
def test_an_overlap_never_gives_the_data_twice_in_silence(settings):
    stream = kdel.encode(DATA * 2, **settings)
    for short, late in product([0, 10, 50, 700], [200, 500, 1000]):
        data, losses = pieces(stream[: len(stream) - short] + stream[late:], salvage=True)
        assert losses or data == DATA * 2, (short, late)
    assert kdel.decode(stream * 2) == DATA * 4
    assert kdel.decode(stream + kdel.encode(DATA[::-1] * 2, **settings)[500:]) == DATA * 2 + DATA[::-1] * 2


@pytest.mark.parametrize("count", [24, 100])
def test_salvage_never_gives_more_than_the_file(count):
    header = shape_of(choose(rates=(0.002, 0, 0)), 3000)
    data = random.Random(0).randbytes((count - 1) * header.frame + 5)
    sent = [oracle.to_bytes(line) for line in b"".join(write([data], header, text=True)).decode().split()]
    rows = header.parity_rows(count)
    for lost, after in product([4, 6], [sent[-1 - rows :], sent[-1 - rows : -1], sent[-1:], []]):
        output = io.BytesIO()
        kdel.decode_file(io.BytesIO(b"".join(sent[: -1 - rows - lost] + after)), output, salvage=True)
        assert len(data) - lost * header.frame < len(output.getvalue()) <= len(data)
    loss = pieces(b"".join(sent[: -1 - rows - 6] + sent[-1 - rows :]))[1][-1]
    assert "the file's end, whose length is not known" in str(loss)


@pytest.mark.parametrize("following", [0, 1], ids=["the end", "another stream"])
@pytest.mark.parametrize("lost", [1, 39])
def test_noise_in_the_place_of_the_last_live_packets_is_a_gap(lost, following):
    sent = live_packets()[:-1]
    whole, rest = b"".join(sent[:-lost]), b"".join(packets(b"next", live=True)) * following
    _, losses = pieces(whole + random.Random(0).randbytes(len(b"".join(sent[-lost:]))) + rest, live=True)
    assert isinstance(losses[0], PacketsLost)


def test_a_packet_without_its_tag_is_not_taken():
    """A live stream has no chain hashes, so the tag is all that keeps another stream's packet out."""
    ours, theirs = live_packets(), packets(live=True, chunks=[chunk for line in LINES for chunk in (line[::-1], b"")])
    data, [loss] = pieces(b"".join([*ours[:5], theirs[5], *ours[6:]]), live=True)
    assert (data, loss.first) == (b"".join(LINES[:3] + LINES[4:]), 3)


def test_packet_numbers_go_on_past_their_16_bits():
    header = shape_of(choose(live=True), None)._replace(number=65_530)
    sent = [(header.label_for(38), Packet(65_530 + at, 0, 38, line)) for at, line in enumerate(LINES[:12])]
    data, losses = pieces(b"".join(encode_packets(header, [(header.own_label, header.as_packet()), *sent])), live=True)
    assert (data, losses[-2].last) == (b"".join(LINES[:12]), 65_529)


def test_a_link_of_another_kind_than_was_said_is_read_with_the_rates_that_it_shows():
    assert kdel.decode(oracle.noisy(kdel.encode(DATA * 8, rate=0.02, flip_rate=0), 0, 0.012, 0, 1)) == DATA * 8


def test_no_message_names_a_packet_before_the_first():
    sent, statistics = packets(), Statistics()
    assert pieces(b"".join([*sent[:2], bytes(len(sent[2])), *sent[3:]]), statistics=statistics) == (DATA, [])
    assert str(statistics.first_gap).startswith("the first header is followed by")


def test_a_refusal_shows_the_digits_that_are_past_the_limit():
    with pytest.raises(kdel.InputError, match=r"not 10\.01%"):
        kdel.encode(b"", rate=0.1001)
