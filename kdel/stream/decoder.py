"""`Decoder`, which turns streams into their data piece by piece and does no I/O. It holds the one policy for a loss."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from kdel.arguments import Data, Symbols
from kdel.errors import DecodeError, InputError
from kdel.io.chunks import Wait, no_more_soon, split_buffer
from kdel.io.workers import cores_for
from kdel.stream import SYMBOLS
from kdel.stream.assembler import Piece, assemble
from kdel.stream.detector import Detector
from kdel.stream.events import ReadOptions
from kdel.stream.losses import FramesLost, Junk, Loss, PacketsLost
from kdel.stream.source import BitSource, Pipeline
from kdel.stream.statistics import Statistics, VerifyRow

_READ_ON = 8 << 21
"""To count the fades that follow a first one, so many more bits are read."""


class Remark(NamedTuple):
    """Something that the user may want to know, and that is no error."""

    text: str
    is_warning: bool


Output = bytes | Loss | Remark


class Decoder:
    """Decodes an input of one or more streams. Its data is all that `feed`, `flush` and `finish` return, in that order.

    The arguments are those of `kdel.decode_file`. The first loss is a DecodeError, which is raised once the data before
    it has been returned. If `finish` raises, the error's `partial` has the data that it would have returned.

    With `salvage`, zeros take the place of lost data, and only `report` tells. With `live`, decoding goes on after a
    gap, and `finish` raises if there was one or if the stream was cut.

    >>> import kdel
    >>> stream, decoder = kdel.encode(b"hello"), Decoder()
    >>> decoder.feed(stream[:50]) + decoder.feed(stream[50:]) + decoder.finish()
    b'hello'
    """

    _only_counts = False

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
        jobs = cores_for(jobs) if jobs is not None else 1 if live else None
        self._salvage, self._skip_junk, self._symbols = salvage, skip_junk, symbols
        self._options = ReadOptions(jobs, count_edits, salvage or skip_junk or live, once, live, spans=True)
        self.statistics, self._source = Statistics(), BitSource(symbols, live or once)
        self._pipeline = Pipeline(self._source, self._stages())
        self._error: DecodeError | None = None
        self._counts_fades = self._is_finished = False

    @property
    def eof(self) -> bool:
        """Whether no more input is wanted. With `once` that is so after the first stream."""
        return self._pipeline.is_finished

    @property
    def is_text(self) -> bool:
        """Whether the input so far is a stream written as 0 and 1."""
        return self._source.buffer.is_text

    def feed(self, data: Data) -> bytes:
        """Takes more input, and returns the data that is settled."""
        chunks = split_buffer(data, pad=True)
        return self._data_of(piece for chunk in chunks for piece in self._pipeline.feed(chunk))

    def flush(self) -> bytes:
        """Says that the input pauses, and returns the data of damaged records that would otherwise wait for more."""
        return self._data_of(self._pipeline.flush())

    def finish(self) -> bytes:
        """Says that the input has ended, and returns the rest of the data."""
        data, self._is_finished = self._data_of(self._pipeline.finish()), True
        if error := self._error or (self.statistics.loss if self._options.live else None):
            error.partial = data
            raise error
        return data

    def report(self) -> VerifyRow:
        """Returns what `kdel.verify` would for the input so far. Its counts of edits need `count_edits`."""
        return self.statistics.row()

    def pump(self, chunks: Iterable[bytes], wait: Wait = no_more_soon, counts_fades: bool = False) -> Iterator[Output]:
        """Decodes a whole input, in which an empty chunk stands for a pause. Also yields the losses that it goes past.

        If it `counts_fades`, it reads on for a while after a fade, so that the error can tell of the later ones.
        """
        self._counts_fades, statistics = counts_fades, self.statistics
        return self._pipeline.pump(
            chunks, wait, lambda: bool(self._error) or (self._options.once and statistics.has_seen_end)
        )

    def pump_copies(self, captures: Sequence[tuple[Iterable[bytes], Wait]]) -> Iterator[Output]:
        """Like `pump`, for inputs that are all copies of one stream."""
        from kdel.stream.combining import combine

        return filter(
            None,
            self._apply_policy(combine(captures, self._symbols, self._options._replace(spans=False), self.statistics)),
        )

    def _stages(self) -> Generator[Output | None, None, None]:
        with closing(Detector(self._source, self._options).events()) as events:  # which ends its workers
            yield from self._apply_policy(assemble(events, self.statistics, hurries=self._options.live))

    def _data_of(self, outputs: Iterable[Output]) -> bytes:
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
        """Decides for each loss whether it is skipped, reported or filled with zeros, or ends the decoding."""
        statistics, live = self.statistics, self._options.live
        try:
            for piece in self._after_joining(pieces) if live else pieces:
                if not isinstance(piece, Loss):
                    yield piece
                    continue
                # A stream in another form is lost data, and so is junk in an input whose bad sectors may hide a stream.
                is_junk = isinstance(piece, Junk) and not (piece.disguise or statistics.unreadable)
                statistics.note_loss(piece, is_junk)
                if is_junk and (live or self._skip_junk):
                    yield Remark(str(piece), is_warning=not live)
                elif live or self._salvage or self._only_counts:
                    yield piece
                    yield from piece.filler() if self._salvage and not self._only_counts else ()
                else:
                    self._error = piece.error()
                    yield from self._read_on(pieces) if self._counts_fades and getattr(piece, "fades", None) else ()
                    raise self._error
        except DecodeError as error:
            if error is not self._error:  # a loss that the policy has met is noted already
                statistics.loss = statistics.loss or error
            self._error = error
            raise

    def _read_on(self, pieces: Iterator[Piece | None]) -> Iterator[None]:
        stop = self._source.buffer.end + _READ_ON
        with suppress(DecodeError):
            for piece in pieces:
                if self._source.buffer.end > stop:
                    return
                yield from [None] * (piece is None)

    def _after_joining(self, pieces: Iterator[Piece | None]) -> Iterator[Output | None]:
        """What a live receiver missed before it joined is no loss. If it saw the stream begin, it was not late."""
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
        """Unless it `searches_on`, the search for a first beacon has a limit, which suits an endless input."""
        super().__init__(salvage=searches_on, symbols=symbols, count_edits=True, jobs=jobs)

    def pump(self, chunks: Iterable[bytes], wait: Wait = no_more_soon, counts_fades: bool = False) -> Iterator[Output]:
        """Nobody waits for the data, so pauses are ignored, and the counts do not depend on when the input arrives."""
        return super().pump(filter(None, chunks), wait, counts_fades)

    def examine(self, outputs: Iterable[Output]) -> Statistics:
        """Goes through what `pump` or `pump_copies` yields. An error counts as a loss, and is not raised."""
        with suppress(DecodeError):
            for _ in outputs:
                pass
        return self.statistics


def decode(stream: Data) -> bytes:
    """Returns the data in a stream, or in several laid end to end. Raises DecodeError if any of it is lost."""
    decoder = Decoder()
    return decoder.feed(stream) + decoder.finish()


def data_in(outputs: Iterable[object]) -> Iterator[bytes]:
    """Picks the data out of what a decoder's `pump` yields."""
    return (piece for piece in outputs if isinstance(piece, bytes))
