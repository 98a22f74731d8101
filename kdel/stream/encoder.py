"""`Encoder`, which turns data into a stream piece by piece and does no I/O.

The module also hides the difference between the two formats from the rest of kdel: `choose` turns a user's arguments
into the settings of either format, and `measure`, `groups` and `as_written` describe a stream without encoding it. The
writer of format 2 loads numpy, so it is imported only when it is needed.

A stream is a sequence of records, each of which is one codeword that holds data, parity or a header. A unit is what the
channel deletes or inserts: a bit or a byte. In format 1, data and parity records are called frames, each record
survives k deleted units, and the scheme is the name of the code. Format 2 is designed for given rates of random errors
per unit, and calls its records packets. A live stream has format 2, and sends its data as soon as the source pauses.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Literal

from kdel.arguments import Data, StreamScheme, real_or_none, whole_or_none
from kdel.bits import BitOrder, check_bit_order, from_bytes, reversed_bits
from kdel.codes import BASELINES, CLASSICS
from kdel.errors import InputError
from kdel.io.chunks import PAUSE, Wait, split_buffer, unwatched_wait
from kdel.io.workers import Tasks, cores_for
from kdel.rates import Rates
from kdel.stream.events import Group, Size
from kdel.stream.format1 import Settings, choose_settings, envelope
from kdel.stream.format1.writer import FrameWriter
from kdel.stream.format2 import DEFAULT_FLIP_RATE, LIVE_RATES, SoftSettings

AnySettings = Settings | SoftSettings
GivenRates = tuple[float | None, float | None, float | None]
"""The rates of deletions, insertions and flips. A rate that the user did not give is None."""


def choose(
    scheme: str = "auto",
    k: int | None = None,
    unit: str = "bit",
    frame: int | None = None,
    parity: int | None = None,
    rates: GivenRates = (None, None, None),
    live: bool = False,
) -> AnySettings:
    """Checks a user's arguments, and returns the settings of the stream with the defaults filled in.

    The arguments are as in `Encoder`, with the three error rates in `rates`. Giving any rate, or `live`, selects format
    2. Otherwise the stream has format 1. Raises InputError if a value is out of range or if the arguments do not go
    together, and TypeError if one has the wrong type.
    """
    if not isinstance(scheme, str):
        raise TypeError(f"a stream's scheme must be a name, not {scheme!r}")
    k, frame, parity = whole_or_none("k", k), whole_or_none("frame", frame), whole_or_none("parity", parity)
    has_rates = any(rate is not None for rate in rates)
    if not (has_rates or live):
        if scheme == "soft":
            raise InputError.naming(
                "the soft scheme is designed for given error rates, so it needs `rate`, `insert_rate` or `flip_rate`"
            )
        if ":" in scheme or scheme in (*BASELINES, *CLASSICS):
            raise InputError.naming(f"{scheme} is for bare codewords, so it needs `bits`; a stream cannot use it")
        return choose_settings(scheme, k, unit, frame, parity or 0)
    if k is not None:
        raise InputError.naming("`k` is a guarantee for a number of deletions, and does not go with rates or `live`")
    if frame is not None or scheme not in ("auto", "soft"):
        raise InputError.naming(
            "rates and `live` select the soft scheme and its packet sizes, so `scheme` and `frame` do not go with them"
        )
    delete, insert, flip = map(real_or_none, ("rate", "insert_rate", "flip_rate"), rates)
    channel = Rates(delete or 0.0, insert or 0.0, DEFAULT_FLIP_RATE if flip is None else flip)
    return SoftSettings(channel if has_rates else LIVE_RATES, unit, parity, live)


def measure(settings: AnySettings, total: int) -> Size:
    """Returns the exact size, in bytes and in records, of the stream with these `settings` for a file of `total`
    bytes."""
    if isinstance(settings, Settings):
        return envelope.measure(settings, total)
    from kdel.stream.format2 import writer

    return writer.measure(settings, total)


def groups(settings: AnySettings, total: int, for_bursts: bool = False) -> list[Group]:
    """Describes the stream for a file of `total` bytes as Groups, from which the probability of losing the file is
    computed.

    Each Group is a set of records, with the number of them that may be lost without losing the file. `for_bursts` says
    that the damage includes bursts, and matters only in format 1. With it, any one surviving header suffices, and
    without it every header is counted as necessary.
    """
    if isinstance(settings, Settings):
        return envelope.groups(settings, total, for_bursts)
    from kdel.stream.format2 import writer

    return writer.groups(settings, total)


def as_written(settings: AnySettings, total: int) -> AnySettings:
    """Returns `settings` with the choices that the encoder makes for a file of `total` bytes filled in.

    In format 2 those are the packet size, and the parity if the user gave none. Settings of format 1 are returned
    unchanged.
    """
    if isinstance(settings, Settings):
        return settings
    from kdel.stream.format2 import writer

    return writer.shape_of(settings, total).settings


class Encoder:
    """Encodes one stream. The stream is the concatenation of what `feed`, `flush` and `finish` return.

    The arguments are:

    - `k`: the number of deleted units that each record survives. The default depends on the scheme, and is usually 8.
    - `scheme`: the name of the code, or "auto" to let kdel choose.
    - `unit`: what the channel deletes or inserts.
    - `frame`: the number of bytes of data in each data frame. The last one may hold fewer.
    - `parity`: the number of parity records for each 100 data records. They rebuild records that are lost entirely. The
      default is 0 in format 1, and depends on the file's size in format 2.
    - `rate`, `insert_rate` and `flip_rate`: the probabilities per unit of a deletion, an insertion and a flip. Giving
      any of them selects format 2, which takes no `k` or `frame`. Those that are then left out are 0, except that
      `flip_rate` is 0.0001.
    - `live`: selects format 2 without parity, and makes `flush` send all the data that has arrived.
    - `bit_order`: whether the channel sends the most or the least significant bit of each byte first.
    - `jobs`: the number of cores to use, where 0 means all and None lets kdel choose.

    >>> import kdel
    >>> encoder = Encoder(k=2)
    >>> kdel.decode(encoder.feed(b"hello, ") + encoder.feed(b"world") + encoder.finish())
    b'hello, world'
    """

    def __init__(
        self,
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
        jobs: int | None = 1,
    ) -> None:
        settings = choose(scheme, k, unit, frame, parity, (rate, insert_rate, flip_rate), live)
        check_bit_order(bit_order, unit)
        self._start(settings, bit_order, False, None if jobs is None else cores_for(jobs))

    @classmethod
    def with_settings(
        cls, settings: Any, bit_order: BitOrder = "msb", text: bool = False, jobs: int | None = 1
    ) -> "Encoder":
        """Returns an encoder for `settings` that have already been checked.

        They are either a result of `choose`, or the `recipe` in the Begin event of a decoded stream, with which the
        same file gives the same stream again. With `text`, each record is written as one line of the characters 0 and
        1.
        """
        encoder = cls.__new__(cls)
        encoder._start(settings, bit_order, text, jobs)
        return encoder

    def _start(self, settings: Any, bit_order: BitOrder, text: bool, jobs: int | None) -> None:
        """Sets up the writer for the format of `settings`, and the workers that encode its batches."""
        if settings.version == 1:
            self._writer: Any = FrameWriter(settings)
        else:
            from kdel.stream.format2.writer import PacketWriter

            self._writer = PacketWriter(settings)
        self._is_live = settings.live
        jobs = 1 if jobs is None and settings.live else jobs
        self._tasks = Tasks(
            partial(_encode_output, self._writer.encode_batch, bit_order, text), jobs, self._writer.threads
        )
        self._is_finished = False
        self._is_in_call = False
        """Whether a call is in progress, or has ended with an exception."""

    def feed(self, data: Data) -> bytes:
        """Takes more data, and returns the next bytes of the stream, as far as they can be encoded yet."""
        chunks = split_buffer(data)
        return self._join(piece for chunk in chunks for piece in self._add(chunk))

    def flush(self) -> bytes:
        """Tells the encoder that the data has paused, and returns the next bytes of the stream.

        A `live` encoder then sends all the data that it holds. Any other encoder returns only the records that are
        complete, so flushing does not change its stream.
        """
        return self._join(self._add(b"", is_paused=True))

    def finish(self) -> bytes:
        """Tells the encoder that the data has ended, and returns the rest of the stream. The encoder cannot be used
        after that."""
        with self._tasks:
            rest = self._join(self._add(b"", is_paused=True, is_last=True))
        self._is_finished = True
        return rest

    def pump(self, chunks: Iterable[bytes], wait: Wait = unwatched_wait) -> Iterator[bytes]:
        """Yields the whole stream for the data in `chunks`, piece by piece.

        An empty chunk means that no more data is ready. A live encoder then acts as in `flush` at once. Any other
        encoder first calls `wait(PAUSE)`, and flushes only if no data arrives within those PAUSE seconds.
        """
        with self._tasks:
            for chunk in chunks:
                is_paused = not chunk and (self._is_live or not wait(PAUSE))
                yield from self._add(chunk, is_paused)
            yield self.finish()

    def _join(self, pieces: Iterator[bytes]) -> bytes:
        """Returns the concatenated `pieces`.

        Raises InputError if the encoder has finished, or if an exception such as KeyboardInterrupt has ended an earlier
        call, whose part of the stream is then lost.
        """
        if self._is_finished:
            raise InputError("the encoder has finished; make a new one for the next stream")
        if self._is_in_call or self._tasks.is_closed:
            raise InputError("an earlier call of the encoder was interrupted; make a new one, and begin again")
        self._is_in_call = True
        joined = b"".join(pieces)
        self._is_in_call = False
        return joined

    def _add(self, data: bytes, is_paused: bool = False, is_last: bool = False) -> Iterator[bytes]:
        """Gives `data` to the writer, queues the resulting batches of records for encoding, and yields the bytes that
        are ready.

        `is_paused` says that no more data is ready for now, and makes it wait until all the queued batches are encoded.
        `is_last` says that the data has ended.
        """
        for batch in self._writer.add(data, is_paused or self._tasks.jobs == 1, is_paused, is_last):
            self._tasks.add(batch)
            yield from self._tasks.results(all_of_them=False)
        yield from self._tasks.results(all_of_them=is_paused)


def encode(
    data: Data,
    k: int | None = None,
    *,
    scheme: StreamScheme = "auto",
    unit: Literal["bit", "byte"] = "bit",
    frame: int | None = None,
    parity: int | None = None,
    rate: float | None = None,
    insert_rate: float | None = None,
    flip_rate: float | None = None,
    bit_order: BitOrder = "msb",
) -> bytes:
    """Returns a stream for `data` that survives any `k` deleted units (bits by default) in each frame.

    If `rate`, `insert_rate` or `flip_rate` is given, the stream is instead designed for a channel with random
    deletions, insertions and flips at up to those probabilities per unit. `Encoder` describes all the arguments. The
    defaults are those of the command `kdel encode`.

    >>> import kdel
    >>> stream = encode(b"hello", k=8)
    >>> kdel.decode(stream[:70] + stream[71:])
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


def _encode_output(
    encode_batch: Callable[[Any, bool], list[bytes]], bit_order: BitOrder, text: bool, batch: Any
) -> bytes:
    """Encodes one `batch` with a writer's `encode_batch`, and returns it as lines of text or as bytes in
    `bit_order`."""
    if text:
        return b"".join(from_bytes(record).unpack(b"0", b"1") + b"\n" for record in encode_batch(batch, True))
    sent = b"".join(encode_batch(batch, False))
    return reversed_bits(sent) if bit_order == "lsb" else sent
