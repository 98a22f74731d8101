"""`Decoder`, which turns streams into their data piece by piece and does no I/O.

This module is the only place that decides what happens at a loss: whether it is skipped, reported, filled with zeros or
raised as a DecodeError.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from kdel.arguments import Data, Symbols
from kdel.errors import DecodeError, InputError
from kdel.io.chunks import Wait, split_buffer, unwatched_wait
from kdel.io.workers import cores_for
from kdel.stream import SYMBOLS
from kdel.stream.assembler import Piece, assemble
from kdel.stream.detector import Detector
from kdel.stream.events import ReadOptions
from kdel.stream.losses import FramesLost, Junk, Loss, PacketsLost
from kdel.stream.source import BitSource, Pipeline
from kdel.stream.statistics import Statistics, VerifyRow

_READ_ON = 8 << 21
"""The number of further bits (2 MiB) that are read after a fade, in order to count later fades for the error message. A
fade is a run of lost packets among good ones."""


class Remark(NamedTuple):
    """A note or a warning for the user. It is not an error."""

    text: str
    is_warning: bool


Output = bytes | Loss | Remark


class Decoder:
    """Decodes an input of one or more streams. The data is the concatenation of what `feed`, `flush` and `finish`
    return.

    The arguments are those of `kdel.decode_file`. With `count_edits`, the corrected edits are counted for `report`.
    `jobs` is the number of cores to use, where 0 means all and None lets kdel choose.

    By default the first loss is a DecodeError, which is raised once the data before it has been returned. If `finish`
    raises, the error's `partial` has the data that it would have returned. With `salvage`, lost data is replaced by
    zeros, and the loss shows only in `report`. With `live`, decoding goes on after a gap, and `finish` raises if there
    was a gap or if the stream was cut short.

    >>> import kdel
    >>> stream, decoder = kdel.encode(b"hello"), Decoder()
    >>> decoder.feed(stream[:50]) + decoder.feed(stream[50:]) + decoder.finish()
    b'hello'
    """

    _only_counts = False
    """Whether losses are only counted, and neither raised nor filled with zeros."""

    def __init__(
        self,
        *,
        salvage: bool = False,
        live: bool = False,
        once: bool = False,
        skip_junk: bool = False,
        symbols: Symbols | None = None,
        count_edits: bool = False,
        jobs: int | None = 1,
    ) -> None:
        if symbols not in (None, *SYMBOLS):
            raise InputError.naming(f"`symbols` is one of {', '.join(SYMBOLS)}, not {{}}", repr(symbols))
        if live and salvage:
            raise InputError.naming("`salvage` fills gaps with zeros, and `live` fills none; give one of them")
        if jobs is not None:
            jobs = cores_for(jobs)
        elif live:
            jobs = 1
        self._salvage, self._skip_junk, self._symbols = salvage, skip_junk, symbols
        self._options = ReadOptions(jobs, count_edits, salvage or skip_junk or live, once, live, spans=True)
        self.statistics, self._source = Statistics(), BitSource(symbols, live or once)
        self._pipeline = Pipeline(self._source, self._stages())
        self._error: DecodeError | None = None
        self._counts_fades = self._is_finished = False

    @property
    def eof(self) -> bool:
        """Whether the decoder needs no more input. With `once`, this becomes true after the first stream."""
        return self._pipeline.is_finished

    @property
    def is_text(self) -> bool:
        """Whether the input has been recognised as a text of the characters 0 and 1."""
        return self._source.buffer.is_text

    def feed(self, data: Data) -> bytes:
        """Takes more input, and returns the data that has been decoded and verified since the last call."""
        chunks = split_buffer(data, pad=True)
        return self._data_of(piece for chunk in chunks for piece in self._pipeline.feed(chunk))

    def flush(self) -> bytes:
        """Tells the decoder that the input has paused, and returns the data that it can decode without more input.

        Without this call, a damaged record may be held back until the input after it has arrived.
        """
        return self._data_of(self._pipeline.flush())

    def finish(self) -> bytes:
        """Tells the decoder that the input has ended, and returns the rest of the data."""
        data, self._is_finished = self._data_of(self._pipeline.finish()), True
        if error := self._error or (self.statistics.loss if self._options.live else None):
            error.partial = data
            raise error
        return data

    def report(self) -> VerifyRow:
        """Returns the row that `kdel.verify` would return for the input so far. Edits are counted only with
        `count_edits`."""
        return self.statistics.row()

    def pump(
        self, chunks: Iterable[bytes], wait: Wait = unwatched_wait, counts_fades: bool = False
    ) -> Iterator[Output]:
        """Decodes a whole input. Yields its data, the losses that do not end the decoding, and remarks for the user.

        An empty chunk means that no more input is ready, and `wait` is then used to find out whether the input has
        paused. With `counts_fades`, the decoder reads on for a while after a fade (a run of lost packets among good
        ones) before it raises the error, so that the error can include the later fades.
        """
        self._counts_fades, statistics = counts_fades, self.statistics
        return self._pipeline.pump(
            chunks, wait, lambda: bool(self._error) or (self._options.once and statistics.has_seen_end)
        )

    def pump_copies(self, captures: Sequence[tuple[Iterable[bytes], Wait]]) -> Iterator[Output]:
        """Yields the same as `pump`, for several inputs that all hold copies of one stream.

        Each of the `captures` is the `chunks` and the `wait` of one input.
        """
        from kdel.stream.combining import combine

        return filter(
            None,
            self._apply_policy(combine(captures, self._symbols, self._options._replace(spans=False), self.statistics)),
        )

    def _stages(self) -> Generator[Output | None, None, None]:
        """Connects the detector, the assembler and the policy for losses, and yields their output."""
        with closing(Detector(self._source, self._options).events()) as events:  # closing it stops its workers
            yield from self._apply_policy(assemble(events, self.statistics, never_waits=self._options.live))

    def _data_of(self, outputs: Iterable[Output]) -> bytes:
        """Returns the concatenated data among `outputs`.

        If a DecodeError comes after some data, that data is returned first, and the next call raises the error.
        """
        if self._is_finished:
            raise InputError("the decoder has finished; make a new one for the next input")
        data = list[bytes]()
        if not self._error:
            with suppress(DecodeError):
                data.extend(piece for piece in outputs if isinstance(piece, bytes))
        if self._error and not any(data):
            raise self._error
        return b"".join(data)

    def _apply_policy(self, pieces: Iterator[Piece | None]) -> Generator[Output | None, None, None]:
        """Passes the data on, and decides for each loss whether it is skipped, reported, filled with zeros or
        raised."""
        statistics, live = self.statistics, self._options.live
        try:
            for piece in self._after_joining(pieces) if live else pieces:
                if not isinstance(piece, Loss):
                    yield piece
                    continue
                # Junk counts as lost data if it is a stream in a form that cannot be read, or if the input has bad
                # sectors, which may hide a stream.
                is_junk = isinstance(piece, Junk) and not (piece.disguise or statistics.unreadable)
                statistics.note_loss(piece, is_junk)
                if is_junk and (live or self._skip_junk):
                    yield Remark(str(piece), is_warning=not live)
                elif live or self._salvage or self._only_counts:
                    yield piece
                    if self._salvage and not self._only_counts:
                        yield from piece.filler()
                else:
                    self._error = piece.error()
                    if self._counts_fades and getattr(piece, "fades", None):
                        yield from self._read_on(pieces)
                    raise self._error
        except DecodeError as error:
            if error is not self._error:  # an error raised above is in the statistics already
                statistics.loss = statistics.loss or error
            self._error = error
            raise

    def _read_on(self, pieces: Iterator[Piece | None]) -> Iterator[None]:
        """Decodes and discards up to _READ_ON more bits of input, so that the diagnosis counts the later fades."""
        stop = self._source.buffer.end + _READ_ON
        with suppress(DecodeError):
            for piece in pieces:
                if self._source.buffer.end > stop:
                    return
                if piece is None:
                    yield None

    def _after_joining(self, pieces: Iterator[Piece | None]) -> Iterator[Output | None]:
        """Yields the pieces, but replaces the loss at the start of a live reception by a Remark.

        A receiver that joins a stream late has not lost what was sent before it joined. The loss is kept if the
        receiver saw the start of the stream, or if the input ends with nothing after that loss.
        """
        missed = None
        for piece in pieces:
            if (
                isinstance(piece, FramesLost | PacketsLost)
                and piece.last is not None
                and not self.statistics.has_seen_start
            ):
                missed = piece
            elif piece is None or isinstance(piece, Junk):
                yield piece
            else:
                if missed and missed.size:
                    yield Remark(
                        f"joined after byte {missed.offset + missed.size}, so the output lacks the file's start", True
                    )
                elif missed:
                    yield Remark(f"joined after packet {missed.last}", False)
                yield piece
                yield from pieces
                return
        if missed:
            yield missed


class Verifier(Decoder):
    """A decoder that goes on after any loss, in order to count all the damage."""

    _only_counts = True

    def __init__(self, searches_on: bool = True, symbols: Symbols | None = None, jobs: int | None = 1) -> None:
        """Makes a verifier. If `searches_on` is false, the search for a header gives up after 4 MiB, which suits an
        endless input. `symbols` and `jobs` are as in `Decoder`."""
        super().__init__(salvage=searches_on, symbols=symbols, count_edits=True, jobs=jobs)

    def pump(
        self, chunks: Iterable[bytes], wait: Wait = unwatched_wait, counts_fades: bool = False
    ) -> Iterator[Output]:
        """Yields the same as `Decoder.pump`, but ignores pauses in the input.

        Nobody is waiting for the data, and without pauses the counts do not depend on when the input arrives.
        """
        return super().pump(filter(None, chunks), wait, counts_fades)

    def examine(self, outputs: Iterable[Output]) -> Statistics:
        """Consumes the `outputs` of `pump` or `pump_copies`, and returns the statistics.

        A DecodeError is recorded there as a loss, and is not raised.
        """
        with suppress(DecodeError):
            for _ in outputs:
                pass
        return self.statistics


def decode(stream: Data) -> bytes:
    """Returns the data of a stream, or of several concatenated streams. Raises DecodeError if any of it is lost."""
    decoder = Decoder()
    return decoder.feed(stream) + decoder.finish()


def data_in(outputs: Iterable[object]) -> Iterator[bytes]:
    """Yields the data among the `outputs` of a decoder's `pump`, and skips the losses and remarks."""
    return (piece for piece in outputs if isinstance(piece, bytes))
