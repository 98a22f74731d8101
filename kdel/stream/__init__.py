"""Files as self-describing streams of frames. The format is in docs/format.md."""

from kdel.stream.formats import choose, read_whole, write
from kdel.system.chunks import split_buffer

STREAM_SUFFIX = ".kdel"


def encode(
    data: bytes,
    k: int | None = None,
    *,
    scheme: str = "auto",
    unit: str = "bit",
    frame: int | None = None,
    parity: int | None = None,
    rate: float | None = None,
    insert_rate: float | None = None,
    flip_rate: float | None = None,
) -> bytes:
    """A stream that survives any k deleted units in each frame, or, with any rate, a link that is at most that bad.

    The defaults are those of `kdel encode`.

    >>> stream = encode(b"hello", k=8)
    >>> decode(stream[:70] + stream[71:])
    b'hello'
    """
    settings = choose(scheme, k, unit, frame, parity, (rate, insert_rate, flip_rate))
    return b"".join(write(split_buffer(data), settings))


def decode(stream: bytes) -> bytes:
    """The data in a stream, or in several laid end to end. Raises DecodeError if any of it is lost."""
    return b"".join(read_whole(split_buffer(stream, pad=True)))
