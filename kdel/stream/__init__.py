"""Files and pipes as self-describing streams, in the formats of docs/format.md and docs/format-2.md.

The input of a `Decoder` flows one way through these stages. Each is a generator, which yields None to wait for input.

1. `source` turns bytes, text or soft symbols into the bits of a `buffer`.
2. `detector` finds where a stream begins, and its format and bit order.
3. The format's `reader` finds the records and decodes them. It passes them on in batches, as `events`.
4. `assembler` puts them in order, uses the parity, and gives data or `losses`. It keeps the `statistics`.
5. `decoder` decides what a loss means to the caller.

`combining` puts a store between the stages 3 and 4.
"""

from collections.abc import Iterable, Iterator

from kdel.stream.buffer import BitOrder
from kdel.stream.decoder import Decoder
from kdel.stream.encoder import Encoder

__all__ = ["STREAM_SUFFIX", "Decoder", "Encoder", "data_in", "decode", "encode"]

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
    bit_order: BitOrder = "msb",
) -> bytes:
    """Returns a stream that survives any k deleted units in each frame or, with a rate, a link that is that bad.

    The defaults are those of `kdel encode`.

    >>> stream = encode(b"hello", k=8)
    >>> decode(stream[:70] + stream[71:])
    b'hello'
    """
    encoder = Encoder(
        k,
        scheme=scheme,
        unit=unit,
        frame=frame,
        parity=parity,
        rate=rate,
        insert_rate=insert_rate,
        flip_rate=flip_rate,
        bit_order=bit_order,
    )
    return encoder.feed(data) + encoder.finish()


def decode(stream: bytes) -> bytes:
    """Returns the data in a stream, or in several laid end to end. Raises DecodeError if any of it is lost."""
    decoder = Decoder()
    return decoder.feed(stream) + decoder.finish()


def data_in(outputs: Iterable[object]) -> Iterator[bytes]:
    """Picks the data out of what a decoder's `pump` yields."""
    return (piece for piece in outputs if isinstance(piece, bytes))
