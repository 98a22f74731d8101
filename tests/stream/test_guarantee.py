"""Any k deletions in every record at once are undone."""

import gzip
import io
import random
import zipfile

import pytest

import kdel
from kdel.stream.encoder import measure
from kdel.stream.format1 import choose_settings
from tests import oracle, second_codec
from tests.support import ROOT, read, records, write


def archive():
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as zipped:
        for path in sorted((ROOT / "kdel" / "stream").glob("*.py")):
            zipped.write(path, path.name)
    return data.getvalue()


FILES = {
    "source": lambda: (ROOT / "kdel" / "stream" / "format1" / "resync.py").read_bytes(),
    "image": (ROOT / "docs" / "redundancy.png").read_bytes,
    "archive": archive,
    "empty": bytes,
    "one byte": lambda: b"x",
    "zeros": lambda: bytes(20_000),
    "ones": lambda: b"\xff" * 20_000,
    "periodic": lambda: b"\x55\x00\xff" * 7000,
    "a stream": lambda: kdel.encode(bytes(9000)),
    "text of 0 and 1": lambda: b"01" * 5000,
}


def damaged(sent, k, rng, width=1):
    """Every record loses k units, in one of the nasty ways."""
    patterns = [list(oracle.nasty_patterns(len(record) // width, k, rng, each=1)) for record in sent]
    for choose in (lambda p: p[0], lambda p: p[1], lambda p: p[2], rng.choice):
        yield oracle.to_bytes("".join(oracle.delete(r, choose(p), width) for r, p in zip(sent, patterns, strict=True)))


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("unit", ["bit", "byte"])
@pytest.mark.parametrize("name", FILES)
@pytest.mark.sweep
def test_files_survive_k_deletions_in_every_record(name, unit):
    data = FILES[name]()
    for received in damaged(records(data, unit=unit), 8, random.Random(1), oracle.WIDTH[unit]):
        assert kdel.decode(received) == data


@pytest.mark.parametrize("size", [64, 65, 8191, 8192, 8193, 16383, 16384, 16385, 16 * 8192, 16 * 8192 + 1])
def test_sizes_around_an_edge(size):
    data = random.Random(size).randbytes(size)
    assert {kdel.decode(received) for received in damaged(records(data), 8, random.Random(2))} == {data}


SETTINGS = [
    {"k": 1, "frame": 1},
    {"k": 3, "frame": 7, "parity": 100},
    {"k": 64, "frame": 100},
    {"k": 33, "frame": 50, "unit": "byte"},
    {"k": 1, "frame": 2, "unit": "byte", "parity": 3},
    {"k": 5, "frame": 131072},
    {"k": 1, "scheme": "vt", "frame": 40},
    {"k": 1, "scheme": "compact", "frame": 100},
]


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_other_settings(settings):
    data, width = random.Random(3).randbytes(230), oracle.WIDTH[settings.get("unit", "bit")]
    sent = records(data, **settings)
    assert {kdel.decode(received) for received in damaged(sent, settings["k"], random.Random(4), width)} == {data}


@pytest.mark.parametrize("scheme", ["compact", "sima-bruck"])
def test_the_slow_schemes_carry_files(scheme):
    data = b"thirty-three bytes, or two frames"
    assert {kdel.decode(received) for received in damaged(records(data, scheme=scheme), 2, random.Random(5))} == {data}


def test_every_pattern_around_a_pair_of_guards():
    header, frame = records(b"hi", k=2)
    for tail in oracle.up_to(header[-16:], 2):
        for head in oracle.up_to(frame[:14], 2):
            assert kdel.decode(oracle.to_bytes(header[:-16] + tail + head + frame[14:])) == b"hi"


def test_every_single_deletion_in_a_stream():
    for received in oracle.subsequences("".join(records(b"abc", k=1, frame=2)), 1):
        assert kdel.decode(oracle.to_bytes(received)) == b"abc"


@pytest.mark.parametrize("settings", [{}, *(s for s in SETTINGS if "scheme" not in s)], ids=str)
@pytest.mark.sweep
def test_a_decoder_written_from_the_docs_reads_it(settings):
    data, width = random.Random(6).randbytes(130), oracle.WIDTH[settings.get("unit", "bit")]
    *_, received = damaged(records(data, **settings), settings.get("k", 8), random.Random(7), width)
    assert second_codec.read_stream(received) == data


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_the_size_is_known_to_the_byte(settings):
    for size in (0, 1, 64, 65, 100, 101, 200, 201, 701):
        assert len(kdel.encode(bytes(size), **settings)) == measure(choose_settings(**settings), size).bytes


def test_the_cost_of_a_default_stream():
    assert max(len(kdel.encode(bytes(size))) for size in range(6)) <= 112
    assert len(kdel.encode(bytes(1_000_000))) <= 1_020_000


def test_text_is_the_same_bits():
    data = random.Random(8).randbytes(300)
    lines = records(data, frame=100)
    assert "".join(lines) == oracle.to_bits(kdel.encode(data, frame=100))
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert kdel.decode("\r\n".join(lines).encode(encoding)) == data


@pytest.mark.parametrize("chunk", [1, 99, 100, 201, 5000])
def test_how_the_input_arrives_does_not_matter(chunk):
    def pieces(whole):
        return (whole[at : at + chunk] for at in range(0, len(whole), chunk))

    data = random.Random(9).randbytes(3300)
    stream = b"".join(write(pieces(data), choose_settings(frame=100, parity=5)))
    assert stream == kdel.encode(data, frame=100, parity=5)
    assert b"".join(read(pieces(stream))) == data


@pytest.mark.parametrize("settings", [{"frame": 500}, {"scheme": "vt", "frame": 5000}], ids=["threads", "processes"])
def test_jobs_do_not_change_the_result(settings):
    data = random.Random(10).randbytes(300_000)
    stream = b"".join(write([data], choose_settings(**settings), jobs=2))
    assert stream == kdel.encode(data, **settings)
    assert b"".join(read([stream], jobs=2)) == data


def test_both_ends_work_on_a_pipe_that_never_ends():
    taken = []

    def endless():
        while True:
            taken.append(1 << 16)
            yield bytes(1 << 16)

    done = 0
    for piece in read(write(endless(), choose_settings())):
        done += len(piece)
        assert sum(taken) - done < 1 << 20
        if done > 4 << 20:
            break


def test_streams_laid_end_to_end():
    parts = [kdel.encode(b"one"), bytes(100), kdel.encode(b""), kdel.encode(b"two" * 99, k=3, unit="byte"), bytes(7)]
    assert kdel.decode(b"".join(parts) * 2) == (b"one" + b"two" * 99) * 2


def test_any_buffer_is_taken():
    data = gzip.compress(b"data", mtime=0)
    assert kdel.decode(bytearray(kdel.encode(memoryview(data)))) == data
    with pytest.raises(TypeError):
        kdel.encode("text")
