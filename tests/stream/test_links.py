"""What real links do to a stream: the corners of the limits, fades, repeats and idle lines."""

import io
import os
import random
import re
import threading

import pytest

import kdel
from kdel.stream import encoder
from kdel.stream.format2 import scanner, writer
from kdel.stream.format2.header import DATA as DATA_PACKET
from kdel.stream.format2.header import LAST, Packet
from kdel.stream.format2.writer import shape_of
from tests import oracle
from tests.support import needs_kernel, rows, run

DATA = random.Random(0).randbytes(30_000)
pytestmark = needs_kernel


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "rates"), [("bit", (0, 0.1, 0.05)), ("bit", (0, 0.05, 0)), ("byte", (0, 0.1, 0))])
def test_small_files_in_the_corners(unit, rates):
    stream = kdel.encode(DATA[:200], unit=unit, rate=rates[0], insert_rate=rates[1], flip_rate=rates[2])
    for seed in range(60):
        assert kdel.decode(oracle.noisy(stream, *rates, seed, oracle.WIDTH[unit])) == DATA[:200]


def faded(rng, stream, places, length, is_noise):
    for place in sorted(places, reverse=True):
        stream = (
            stream[:place] + rng.randbytes(len(stream[place : place + length]) * is_noise) + stream[place + length :]
        )
    return stream


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["ladder", "soft"])
@pytest.mark.parametrize("bursts", [1, 2])
def test_the_flags_for_fades_survive_them_wherever_they_fall(scheme, bursts):
    [row] = rows(f"plan --rate 1e-5 --size 30000 --burst 16000 --bursts {bursts} --risk 1e-3 --scheme {scheme}")
    rng, stream = random.Random(0), run(f"encode {row['flags']}", stdin=DATA).stdout
    for number, place in enumerate([0, len(stream) - 2000, *rng.sample(range(len(stream)), 10)]):
        places = [place, (place + rng.choice((2100, 4321, len(stream) - 2000))) % len(stream)][:bursts]
        assert kdel.decode(faded(rng, stream, places, 2000, number % 2)) == DATA


def test_a_fade_that_no_parity_covers():
    assert "groups of 100" in run("plan --rate 1% --size 9MB --burst 200MB", status=2).err


@pytest.mark.parametrize("is_noise", [False, True])
def test_the_advice_for_two_fades_is_followed(is_noise):
    def received(flags):
        stream = oracle.noisy(run(flags, stdin=DATA).stdout, 0, 0, 0.011, 1, 8)
        return faded(random.Random(0), stream, [5000, 20_000], 4000, is_noise)

    error = run("decode", stdin=received("encode --unit byte --flip-rate 1.5%"), status=1).err
    [advice] = re.findall("2 fades took .* try (encode --flip-rate 1.5% --unit byte --parity .*)", error)
    assert run("decode", stdin=received(advice)).stdout == DATA


def test_a_fade_that_takes_the_end_is_named():
    stream = kdel.encode(DATA, rate=0.001)
    assert "end was not seen" in run("decode", stdin=stream[:3000] + stream[9000:-7000], status=1).err


def live_packets(numbers):
    """The first header, and then for each number a line in a packet, or with a minus sign the header before it."""
    header = shape_of(encoder.choose(live=True), None)
    packets = [
        (header.label_for(7), Packet(number, DATA_PACKET, 7, b"%06d\n" % number))
        if number >= 0
        else (header.own_label, header._replace(number=-number).as_packet())
        for number in numbers
    ]
    end = header.label_for(0), Packet(max(numbers) + 1, LAST, 0, b"")
    return writer.encode_packets(header, [(header.own_label, header.as_packet()), *packets, end])


def test_a_hole_in_a_live_stream_is_called_one():
    stream = run("encode --live", stdin=DATA[:9000]).stdout
    error = run("decode", stdin=stream[:3000] + stream[3360:], status=1).err
    assert "a hole" in error
    assert "deletions" not in error


def test_a_live_packet_that_comes_twice_is_dropped():
    assert run("decode --live", stdin=b"".join(live_packets([0, 1, 1, 2, 0]))).stdout == b"000000\n000001\n000002\n"


def test_an_idle_line_between_live_packets_is_not_searched(monkeypatch):
    predicted, real = [], scanner.labels_at
    monkeypatch.setattr(scanner, "labels_at", lambda *given, **more: predicted.append(more) or real(*given, **more))
    for idle in (20, 300):
        target = io.BytesIO()
        kdel.decode_file(io.BytesIO((b"\xff" * idle).join(live_packets(range(12)))), target, live=True)
        assert target.getvalue().count(b"\n") == 12
    assert not any(predicted)


@pytest.mark.parametrize("far", [65_010, 200_010])
def test_data_again_from_the_first_header_after_a_long_gap(far):
    stream = b"".join(live_packets([0, 1, -far, *range(far, far + 9)]))
    assert run("decode --live", stdin=stream, status=1).stdout.count(b"\n") == 11


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (lambda byte: [byte ^ 255], "inverted"),
        (lambda byte: map(int, f"{byte:08b}"), "--symbols bits"),
    ],
)
def test_format_2_in_another_form_is_named(form, cause):
    stream = oracle.noisy(kdel.encode(DATA[:999], rate=0.01), 0.01, 0, 0.01, 1)
    assert cause in run("decode", stdin=bytes(each for byte in stream for each in form(byte)), status=1).err


def test_a_live_link_from_python():
    typed, sent, shown = ((open(a, "rb"), open(b, "wb")) for a, b in (os.pipe() for _ in range(3)))  # noqa: SIM115
    ends = [
        threading.Thread(target=call, args=files, kwargs={"live": True})
        for call, files in ((kdel.encode_file, (typed[0], sent[1])), (kdel.decode_file, (sent[0], shown[1])))
    ]
    for end in ends:
        end.start()
    for line in (b"one\n", b"two\n"):
        typed[1].write(line)
        typed[1].flush()
        assert shown[0].readline() == line
    for end, files in zip(ends, (typed, sent), strict=True):
        files[1].close()
        end.join()
    for file in (typed[0], sent[0], *shown):
        file.close()


def test_once_and_junk_from_python():
    source, target = b"junk" * 99 + kdel.encode(b"first") + kdel.encode(b"second"), io.BytesIO()
    assert kdel.decode_file(io.BytesIO(source), target, once=True, skip_junk=True)["junk_bytes"] == 396
    assert target.getvalue() == b"first"
    with pytest.raises(kdel.DecodeError, match="belong to no"):
        kdel.decode_file(io.BytesIO(source), target)
