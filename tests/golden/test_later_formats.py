"""Format 2 and the sidecar as their first release wrote them, damaged too. These files never change.

An encoder may come to choose other sizes, so each file is written again from the choices that it holds itself.
"""

import hashlib
from pathlib import Path

import pytest

import kdel
from kdel.sidecar.format import read_sidecar
from kdel.stream.buffer import BitBuffer
from kdel.stream.format2.header import read_header
from kdel.stream.format2.scanner import headers
from tests import second_formats
from tests.support import needs_kernel, write

HERE = Path(__file__).parent
STREAMS = {
    "bit-live": 700,
    "bit-small": 100,
    "bit-parity": 6000,
    "bit-worst": 2500,
    "bit-full-packets": 200_000,
    "byte-live": 700,
    "byte-parity": 3000,
    "byte-worst": 0,
}
SIDECARS = {"copy": 100, "edits": 5000, "stripes": 30_001}


def data_of(size):
    return hashlib.shake_128(b"golden").digest(size)


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("name", STREAMS)
def test_streams(name):
    stream, data = (HERE / "format-2" / f"{name}.kdel").read_bytes(), data_of(STREAMS[name])
    assert kdel.decode(stream) == data
    received = next(headers(BitBuffer(stream), 0, 8 * len(stream)))
    assert b"".join(write([data], read_header(received.packet, received.framing))) == stream


@pytest.mark.parametrize("name", [name for name, size in STREAMS.items() if size < 10_000])
@pytest.mark.sweep
def test_a_second_reader_of_streams(name):
    assert second_formats.read_stream((HERE / "format-2" / f"{name}.kdel").read_bytes()) == data_of(STREAMS[name])


@needs_kernel
@pytest.mark.parametrize("name", [name for name, size in STREAMS.items() if size < 10_000])
def test_damaged_streams(name):
    stream = (HERE / "format-2" / f"{name}.damaged.kdel").read_bytes()
    assert kdel.decode(stream) == data_of(STREAMS[name])
    assert kdel.verify(stream)["edits"] > 0


@pytest.mark.parametrize("name", SIDECARS)
def test_sidecars(name):
    data = data_of(SIDECARS[name])
    whole, damaged = ((HERE / "sidecar-1" / f"{name}{kind}.kfix").read_bytes() for kind in ("", ".damaged"))
    assert whole != damaged
    assert kdel.repair(data[:50] + data[51:], damaged) == data
    sidecar = read_sidecar([whole])
    if sidecar.shape.checks:
        assert kdel.decode(whole) == second_formats.sidecar_content(
            data, sidecar.listing.items[0].time or 0, *sidecar.shape[1:]
        )
