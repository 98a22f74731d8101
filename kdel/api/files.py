"""Streams from Python, between files and in bounded memory."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import IO, Any

from kdel.bits import BitOrder
from kdel.errors import DecodeError
from kdel.stream.decoder import Decoder, Verifier, data_in
from kdel.stream.encoder import Encoder
from kdel.stream.statistics import VerifyRow
from kdel.system.chunks import CHUNK, Wait, no_more_soon, split_buffer, wait_on


def encode_file(
    source: IO[bytes],
    target: IO[bytes],
    k: int | None = None,
    *,
    scheme: str = "auto",
    unit: str = "bit",
    frame: int | None = None,
    parity: int | None = None,
    rate: float | None = None,
    insert_rate: float | None = None,
    flip_rate: float | None = None,
    live: bool = False,
    bit_order: BitOrder = "msb",
) -> None:
    """Writes what `encode` would return. With `live` it sends what has arrived as soon as the source pauses."""
    encoder = Encoder(
        k,
        scheme=scheme,
        unit=unit,
        frame=frame,
        parity=parity,
        rate=rate,
        insert_rate=insert_rate,
        flip_rate=flip_rate,
        live=live,
        bit_order=bit_order,
    )
    _check_files(source, target)
    for piece in encoder.pump(_input(source, live)[0]):
        _write(target, piece, live)


def decode_file(
    source: IO[bytes],
    target: IO[bytes],
    *,
    salvage: bool = False,
    live: bool = False,
    once: bool = False,
    skip_junk: bool = False,
    symbols: str | None = None,
) -> VerifyRow:
    """Writes the data, and returns what `verify` would. The first loss is a DecodeError.

    With `salvage` zeros take its place, and with `live` nothing does. Then only the row says so.
    """
    decoder = Decoder(salvage=salvage, live=live, once=once, skip_junk=skip_junk, symbols=symbols, count_edits=True)
    _check_files(source, target)
    try:
        for piece in data_in(decoder.pump(*_input(source, live or once))):
            _write(target, piece, live)
    except DecodeError:
        if not (salvage or (live and decoder.statistics.settings)):
            raise
    return decoder.report()


def combine(captures: Iterable[bytes | IO[bytes]], *, symbols: str | None = None) -> bytes:
    """Returns the data of one stream, from any number of copies of it. Each may be cut or damaged, and junk is skipped.

    >>> import kdel
    >>> stream = kdel.encode(b"hello, world", frame=4)
    >>> combine([stream[100:], stream[:200]])
    b'hello, world'
    """
    if isinstance(captures, bytes | bytearray | str) or hasattr(captures, "read"):
        raise TypeError("captures must be a list of bytes or of open files")
    return b"".join(data_in(Decoder(symbols=symbols).pump_copies([_input(capture) for capture in captures])))


def verify(stream: bytes | IO[bytes]) -> VerifyRow:
    """Counts the damage in a stream, given as its bytes or as a file. Damage is no exception, but the status lost."""
    verifier = Verifier()
    return verifier.examine(verifier.pump(*_input(stream))).row()


def _check_files(source: object, target: object) -> None:
    for name, file, method in (("source", source, "read"), ("target", target, "write")):
        if not hasattr(file, method):
            raise TypeError(f"{name} must be an open file in binary mode, not a {type(file).__name__}")


def _input(source: Any, is_live: bool = False) -> tuple[Iterator[bytes], Wait]:
    """Returns the chunks of bytes or of a file. A live file is not asked for more than has arrived."""
    if not hasattr(source, "read"):
        return split_buffer(source, pad=True), no_more_soon
    wait: Wait = no_more_soon
    with suppress(OSError, AttributeError):  # not every file can be watched
        wait = wait_on(source.fileno()) if is_live and os.name == "posix" else wait

    def chunks() -> Iterator[bytes]:
        read = getattr(source, "read1", source.read) if is_live else source.read
        for chunk in iter(partial(read, CHUNK), b""):
            if not isinstance(chunk, bytes):
                raise TypeError("a stream needs a blocking file in binary mode, such as open(name, 'rb')")
            yield chunk
            if is_live and len(chunk) < CHUNK and not wait(0):
                yield b""

    return chunks(), wait


def _write(target: IO[bytes], data: bytes, flushes: bool) -> None:
    """An unbuffered file may take only a part."""
    while data:
        written: int | None = target.write(data)
        data = b"" if written is None else data[written:]
    if flushes and hasattr(target, "flush"):
        target.flush()
