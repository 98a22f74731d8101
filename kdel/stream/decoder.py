"""`Decoder`, which turns streams into their data piece by piece and does no I/O.

A stream is kdel's encoded form of a file. It consists of records, each of which is one codeword, and in format 2 those
are called packets. A header is a record that describes the stream. Edits are the deletions, insertions and flips that
the decoder corrects. A fade is a run of lost packets among good ones.

A Loss describes damage that cannot be repaired. Junk, which is input that belongs to no stream, is one kind of Loss.
This module decides what happens at each loss: whether it is skipped, reported, filled with zeros or raised as a
DecodeError.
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
"""The number of bits (2 MiB) that the decoder goes on reading after a fade has lost data, before it raises the error.
The error can then count the later fades too. This applies only to `Decoder.pump` with `counts_fades`."""


class Remark(NamedTuple):
    """A note or a warning for the user. It is not an error."""

    text: str
    is_warning: bool


Output = bytes | Loss | Remark


class Decoder:
    """Decodes an input of one or more streams. The data is the concatenation of what `feed`, `flush` and `finish`
    return.

    By default the first loss is a DecodeError, which is raised once the data before it has been returned. If `finish`
    raises, the error's `partial` has the data that it would have returned. The arguments are:

    - `salvage`: decoding goes on after a loss, which shows only in `report`. Lost data is replaced by zeros, as far as
      its length is known. An input with no stream at all still raises.
    - `live`: data is returned as early as possible, and lost data is left out. `finish` then raises if there was a
      loss, other than the junk that `skip_junk` accepts or data that was sent before the input began. Giving both
      `live` and `salvage` is an InputError.
    - `once`: decoding stops after the first stream.
    - `skip_junk`: input that belongs to no stream is not an error. It still is one if it is recognised as something
      that may hold data, such as an inverted stream or a compressed file.
    - `symbols`: the input is a demodulator's output with one value for each bit, in the format "f32", "i8", "u8" or
      "bits".
    - `count_edits`: the corrected edits are counted for `report`.
    - `jobs`: the number of cores to use, where 0 means all and None lets kdel choose.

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
        self._is_in_call = False
        """Whether a call is in progress, or has ended with an exception other than DecodeError."""

    @property
    def eof(self) -> bool:
        """Whether the decoder needs no more input. This is so once it has decoded the whole input or, with `once`, the
        first stream."""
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
        """Returns the status and the counts of damage for the input so far, as the dictionary that `kdel.verify`
        returns.

        The counts of edits are complete only if the decoder was made with `count_edits`.
        """
        return self.statistics.row()

    def pump(
        self, chunks: Iterable[bytes], wait: Wait = unwatched_wait, counts_fades: bool = False
    ) -> Iterator[Output]:
        """Decodes the whole input in `chunks`. Yields its data, the losses that do not end the decoding, and remarks
        for the user.

        A loss that ends the decoding raises DecodeError. With `counts_fades`, if a fade caused that loss, the decoder
        first reads up to 2 MiB more, so that the error can count the later fades too.

        An empty chunk means that no more input is ready. `wait(seconds)` is then called to learn whether more arrives
        within that time, and if none does, the decoder acts as in `flush`. A silence of two seconds is taken as the end
        of the input in two cases: while the decoder is reading on after a fade, and with `once` after the stream's last
        data record.
        """
        self._counts_fades, statistics = counts_fades, self.statistics
        return self._pipeline.pump(
            chunks, wait, lambda: bool(self._error) or (self._options.once and statistics.has_seen_end)
        )

    def pump_copies(self, captures: Sequence[tuple[Iterable[bytes], Wait]]) -> Iterator[Output]:
        """Combines several inputs that hold whole or partial copies of one stream, and yields its data, losses and
        remarks.

        Each of the `captures` is a pair `(chunks, wait)` for one input, as `pump` takes them. Losses are handled as in
        `pump`.
        """
        from kdel.stream.combining import combine

        # Closing the generator removes its temporary files at once, also after an error.
        with closing(combine(captures, self._symbols, self._options._replace(spans=False), self.statistics)) as pieces:
            yield from filter(None, self._apply_policy(pieces))

    def _stages(self) -> Generator[Output | None, None, None]:
        """Runs the stages of decoding, and yields their output, or None while they wait for input.

        The detector finds the streams and decodes their records, the assembler turns the records into data and losses,
        and `_apply_policy` handles the losses.
        """
        with closing(Detector(self._source, self._options).events()) as events:  # closing it stops its workers
            yield from self._apply_policy(assemble(events, self.statistics, never_waits=self._options.live))

    def _data_of(self, outputs: Iterable[Output]) -> bytes:
        """Returns the concatenated data among `outputs`, and ignores the losses and remarks.

        If a DecodeError comes after some data, that data is returned, and the next call raises the error. If it comes
        before any data, it is raised at once. Raises InputError if the decoder has finished, or if an exception such as
        KeyboardInterrupt has ended an earlier call, whose data is then lost.
        """
        if self._is_finished:
            raise InputError("the decoder has finished; make a new one for the next input")
        if self._is_in_call:
            raise InputError("an earlier call of the decoder was interrupted; make a new one, and begin again")
        data, self._is_in_call = list[bytes](), True
        if not self._error:
            with suppress(DecodeError):
                data.extend(piece for piece in outputs if isinstance(piece, bytes))
        joined, self._is_in_call = b"".join(data), False
        if self._error and not joined:
            raise self._error
        return joined

    def _apply_policy(self, pieces: Iterator[Piece | None]) -> Generator[Output | None, None, None]:
        """Yields the data among the assembler's `pieces`, and handles each loss after noting it in the statistics.

        Junk is harmless unless it was recognised as something else, such as an inverted stream, or the input has bad
        sectors. For each loss, the first case that applies decides:

        1. With `live` or `skip_junk`, a Remark is yielded in the place of harmless junk.
        2. With `live` or `_only_counts`, the loss is yielded.
        3. With `salvage`, the loss is yielded, and then zeros in the place of the lost data.
        4. The loss is raised as a DecodeError.
        """
        statistics, live = self.statistics, self._options.live
        try:
            for piece in self._after_joining(pieces) if live else pieces:
                if not isinstance(piece, Loss):
                    yield piece
                    continue
                # Junk is harmless unless it was recognised as something else, such as an inverted stream or compressed
                # data, or the input has bad sectors, which may hide a stream.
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
        """Consumes and discards `pieces` until _READ_ON more bits of input have arrived, or the input ends.

        The error that is about to be raised shares its count of fades with the stream's reader, so it comes to include
        any fades in this further input. Yields None while it waits for input.
        """
        stop = self._source.buffer.end + _READ_ON
        with suppress(DecodeError):
            for piece in pieces:
                if self._source.buffer.end > stop:
                    return
                if piece is None:
                    yield None

    def _after_joining(self, pieces: Iterator[Piece | None]) -> Iterator[Output | None]:
        """Yields the `pieces` for a `live` decoder, but replaces the loss of the stream's beginning by a Remark.

        A receiver that joins a stream late has not lost what was sent before it joined. The loss is kept if the
        receiver saw the start of the stream, or if the input ends with nothing but junk after that loss.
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
                    yield Remark(f"joined after packet {missed.last}, so the output lacks the earlier data", True)
                yield piece
                yield from pieces
                return
        if missed:
            yield missed


class Verifier(Decoder):
    """A decoder that goes on after any loss, in order to count all the damage."""

    _only_counts = True

    def __init__(self, searches_on: bool = True, symbols: Symbols | None = None, jobs: int | None = 1) -> None:
        """Makes a verifier. `symbols` and `jobs` are as in `Decoder`.

        With `searches_on`, the search for a stream's header goes on to the end of the input. Otherwise it gives up
        after 4 MiB, which suits an endless input.
        """
        super().__init__(salvage=searches_on, symbols=symbols, count_edits=True, jobs=jobs)

    def pump(
        self, chunks: Iterable[bytes], wait: Wait = unwatched_wait, counts_fades: bool = False
    ) -> Iterator[Output]:
        """Works like `Decoder.pump`, but ignores the empty chunks that mark pauses in the input.

        A verifier has no data to deliver promptly, and this way its counts do not depend on when the input arrives.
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
    """Returns the data of a stream, or of several concatenated streams.

    Raises DecodeError if any data cannot be recovered, or if some of the input belongs to no stream.
    """
    decoder = Decoder()
    return decoder.feed(stream) + decoder.finish()


def data_in(outputs: Iterable[object]) -> Iterator[bytes]:
    """Yields the data among the `outputs` of a decoder's `pump`, and skips the losses and remarks."""
    return (piece for piece in outputs if isinstance(piece, bytes))
