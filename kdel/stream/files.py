"""The public functions that encode, decode, combine and verify streams in files, in bounded memory.

A stream is kdel's encoded form of a file: a sequence of codewords with checksums. A loss is damage that cannot be
repaired, and junk is input that belongs to no stream. The input is read in chunks of bytes, and a source pauses when it
has no more bytes ready, as a pipe or a serial port may.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import IO, Any, Literal

from kdel.arguments import Data, StreamScheme, Symbols
from kdel.bits import BitOrder
from kdel.errors import DecodeError
from kdel.io.chunks import CHUNK, Wait, split_buffer, unwatched_wait, wait_on
from kdel.io.inputs import open_input
from kdel.io.outputs import Write, open_output
from kdel.stream.decoder import Decoder, Verifier, data_in
from kdel.stream.encoder import Encoder
from kdel.stream.statistics import VerifyRow


def encode_file(
    source: IO[bytes] | str | os.PathLike[str],
    target: IO[bytes] | str | os.PathLike[str],
    k: int | None = None,
    *,
    scheme: StreamScheme = "auto",
    unit: Literal["bit", "byte"] = "bit",
    frame: int | None = None,
    parity: int | None = None,
    rate: float | None = None,
    insert_rate: float | None = None,
    flip_rate: float | None = None,
    live: bool = False,
    bit_order: BitOrder = "msb",
    force: bool = False,
) -> None:
    """Reads the data in `source`, encodes it as a stream, and writes that to `target`.

    Each of the two is a path or an open binary file. A target that is given as a path appears complete or not at all,
    and replaces an existing file only with `force`.

    By default, each codeword holds up to `frame` bytes of data and survives any `k` deleted units, where `unit` is a
    bit or a byte. With `rate`, `insert_rate` or `flip_rate`, the stream is instead designed for random deletions,
    insertions and flips with those probabilities per unit. `live` selects the same kind of stream, and sends the data
    that has arrived as soon as the source pauses. `kdel.Encoder` describes all these arguments.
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
        live=live,
        bit_order=bit_order,
    )
    with _opened(source, target, force, live, live) as ((chunks, _), write):
        for piece in encoder.pump(chunks):
            write(piece)


def decode_file(
    source: IO[bytes] | str | os.PathLike[str],
    target: IO[bytes] | str | os.PathLike[str],
    *,
    salvage: bool = False,
    live: bool = False,
    once: bool = False,
    skip_junk: bool = False,
    symbols: Symbols | None = None,
    force: bool = False,
) -> VerifyRow:
    """Decodes the streams in `source`, writes their data to `target`, and returns the same counts of damage as
    `verify`.

    The first loss raises DecodeError, unless `salvage` or `live` is given. With `salvage`, lost data is replaced by
    zeros as far as its length is known. With `live` it is left out, and data is written as early as possible. In both
    cases the loss shows only in the result. An input with no stream at all still raises, except with `salvage` into an
    open file.

    With `once`, decoding stops after the first stream. With `skip_junk`, input that belongs to no stream is not an
    error. If the input is a demodulator's output with one value for each bit, `symbols` names its format: "f32", "i8",
    "u8" or "bits". Paths and `force` are as in `encode_file`.
    """
    decoder = Decoder(salvage=salvage, live=live, once=once, skip_junk=skip_junk, symbols=symbols, count_edits=True)
    with _opened(source, target, force, live or once, live) as ((chunks, wait), write):
        try:
            for piece in data_in(decoder.pump(chunks, wait)):
                write(piece)
        except DecodeError:
            # If the input held no stream at all, the error is raised, so that an empty file does not replace an
            # existing one. Only `salvage` into an open file goes on even then.
            is_named = not hasattr(target, "write")
            if not (salvage or live) or not (decoder.statistics.settings or (salvage and not is_named)):
                raise
    return decoder.report()


def combine(captures: Iterable[Data | IO[bytes]], *, symbols: Symbols | None = None) -> bytes:
    """Returns the data of one stream, recovered from any number of copies of it.

    Each of the `captures` is bytes or an open binary file, and holds copies that may be incomplete or damaged. Junk is
    skipped. `symbols` is as in `decode_file`. Raises DecodeError if some data cannot be recovered, or if the captures
    are of different streams.

    >>> import kdel
    >>> stream = kdel.encode(b"hello, world", frame=4)
    >>> combine([stream[100:], stream[:200]])
    b'hello, world'
    """
    if isinstance(captures, bytes | bytearray | str) or hasattr(captures, "read"):
        raise TypeError("captures must be a list of bytes or of open files")
    return b"".join(data_in(Decoder(symbols=symbols).pump_copies([_input(capture) for capture in captures])))


def verify(stream: Data | IO[bytes]) -> VerifyRow:
    """Decodes a stream, given as bytes or as an open binary file, and returns a dictionary that counts its damage.

    `VerifyRow` lists the keys. Damage beyond repair raises no exception, but gives the status "lost".
    """
    verifier = Verifier()
    return verifier.examine(verifier.pump(*_input(stream))).row()


@contextmanager
def _opened(
    source: Any, target: Any, force: bool, is_live: bool, flushes: bool
) -> Iterator[tuple[tuple[Iterator[bytes], Wait], Write]]:
    """Opens `source` and `target` if they are paths, and provides `((chunks, wait), write)`.

    `chunks` yields the source's bytes, `wait(seconds)` tells whether more of them arrive within that time, and `write`
    writes to the target. `force` allows a path to replace an existing file. With `is_live`, an empty chunk marks each
    pause of the source. With `flushes`, a target that was given as an open file is flushed after each write.
    """
    source_name, target_name = _name_of("source", source, "read"), _name_of("target", target, "write")
    with ExitStack() as stack:
        opened = stack.enter_context(open_input(source_name)) if source_name else None
        write: Write = partial(_write, target, flushes=flushes)
        if target_name:
            inputs = [name for name in [source_name or getattr(source, "name", None)] if isinstance(name, str)]
            write = stack.enter_context(open_output(target_name, force, inputs, opened.metadata if opened else None))
        if opened:
            yield (opened.read() if is_live else filter(None, opened.read()), opened.wait), write
        else:
            yield _input(source, is_live), write


def _name_of(argument: str, file: Any, method: str) -> str | None:
    """Returns the file name if `file` is a path, or None if it is an open file with a `method` such as "read".

    The names "" and "-" get "./" in front, so that they do not stand for standard input or output. Any other kind of
    `file` raises a TypeError that calls it `argument`. That includes bytes, which are more likely data than a path.
    """
    if isinstance(file, str | os.PathLike):
        name = os.fsdecode(file)
        return os.path.join(os.curdir, name) if name in ("", "-") else name
    if not hasattr(file, method):
        raise TypeError(f"{argument} must be a path or an open file in binary mode, not a {type(file).__name__}")
    return None


def _input(source: Any, is_live: bool = False) -> tuple[Iterator[bytes], Wait]:
    """Returns the chunks of `source`, which is bytes or an open file, and a function that waits for more input.

    `is_live` matters only for a file. With it, each read takes only what has arrived, and an empty chunk marks each
    pause. The function can really wait only for a live file that has a descriptor, on a POSIX system. For every other
    source it is `unwatched_wait`, which returns at once.
    """
    if not hasattr(source, "read"):
        return split_buffer(source, pad=True), unwatched_wait
    wait: Wait = unwatched_wait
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
    """Writes all of `data`, in several calls if an unbuffered file takes only a part, and flushes if `flushes`."""
    while data:
        written: int | None = target.write(data)
        data = b"" if written is None else data[written:]
    if flushes and hasattr(target, "flush"):
        target.flush()
