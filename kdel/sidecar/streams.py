"""Checks and re-encodes files that are kdel streams, for the commands verify and repair.

A stream is what `kdel encode` writes. It has checksums and error correction of its own, so a damaged stream can be
repaired by decoding it and encoding the data again. It needs no sidecar, the separate file from which `kdel repair`
restores other files. One file may hold several concatenated streams. A `Start` records the offset at which one stream's
data begins in the decoded output, and the settings with which that stream was encoded. Junk is bytes of the file that
belong to no stream.

A stream that does have a sidecar is checked both against the sidecar and by its own checksums, because the two detect
different faults. Only the sidecar notices that one of two concatenated streams is gone. Only the checksums notice that
the stream was already truncated when the sidecar was made.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, groupby
from typing import NamedTuple

from kdel.errors import DecodeError
from kdel.io.access import Metadata
from kdel.io.inputs import open_input
from kdel.sidecar.targets import Options
from kdel.stream import STREAM_SUFFIX
from kdel.stream.decoder import Decoder, Verifier, data_in
from kdel.stream.detector import first_bit_order
from kdel.stream.encoder import Encoder
from kdel.stream.statistics import Start, Statistics

Content = Callable[[], Iterator[bytes]]
"""A function that returns a fresh iterator over the bytes of a file, in chunks.

Some of these iterators check a hash of all the bytes after the last chunk, and raise an exception if it is wrong. So a
caller must not rely on any chunk until the iteration has ended.
"""


class StreamReport(NamedTuple):
    """The result of checking a file as a stream, by the stream's own checksums and without a sidecar."""

    statistics: Statistics
    error: DecodeError | None
    """The error for the first data that could not be decoded, or else the error for the first junk, or else None.

    With the option `skip_junk`, junk gives a warning instead of an error.
    """
    warnings: tuple[str, ...]
    unreadable_bytes: int
    metadata: Metadata | None
    """The file's permissions and times from when it was opened, or None if the input is not a regular file."""

    @property
    def can_be_repaired(self) -> bool:
        """Whether the stream is damaged, all its data can still be decoded, and the file has no junk.

        Junk rules out a repair because it may be the remains of a destroyed stream, which re-encoding would discard.
        """
        return self.statistics.status == "repairable" and not self.statistics.junk


def is_stream(name: str, content: Content | None) -> bool:
    """Returns whether a file counts as a stream: `name` ends in .kdel, or the file's first bytes are those of a stream.

    `content` supplies the file's bytes. If it is None, only the name is tested.
    """
    return name.endswith(STREAM_SUFFIX) or (content is not None and first_bit_order(next(content(), b"")) is not None)


def examine_file(name: str, options: Options) -> StreamReport:
    """Decodes the file `name` (stdin for "-") as a stream, and returns a report of its damage. Nothing is written."""
    with open_input(name, past_bad_sectors=True) as source, options.progress(source.name or "stdin") as update:
        # A pipe may never end, so the search for the start of a stream is limited there, unless junk is to be skipped.
        verifier = Verifier(searches_on=source.size is not None or options.skip_junk, jobs=options.jobs)
        verifier.statistics.unreadable = source.unreadable
        verifier.statistics.starts = [] if source.metadata else None  # only a regular file can be re-encoded later
        statistics = verifier.examine(verifier.pump(source.read(update), source.wait))
    error = source.with_bad_sectors(statistics.loss) if statistics.loss else statistics.junk
    warnings = list[str]()
    if not statistics.loss and statistics.junk and options.skip_junk:
        error, warnings = None, [f"{name}: {statistics.junk}" if source.name else str(statistics.junk)]
    elif not error and source.unreadable:
        warnings = [f"{source.describe_bad_sectors()}; the data is whole"]
    return StreamReport(statistics, error, tuple(warnings), sum(map(len, source.unreadable)), source.metadata)


def reencoded(name: str, starts: Sequence[Start]) -> Content:
    """Returns a function that yields the bytes of the file `name` without its damage, by decoding and encoding it
    again.

    The file itself is not changed. `starts` has a `Start` for each stream to write, as `examine_file` collects them in
    its report's `statistics.starts`. Iterating raises DecodeError if the file cannot be decoded.
    """

    def chunks() -> Iterator[bytes]:
        with open_input(name, past_bad_sectors=True) as source:
            yield from _encoded_again(filter(None, data_in(Decoder().pump(source.read()))), starts)

    return chunks


def _encoded_again(data: Iterator[bytes], starts: Sequence[Start]) -> Iterator[bytes]:
    """Yields, in chunks, the encoding of the decoded `data` as one stream for each of the `starts`.

    Each stream gets the settings of its `Start`, and the data from that start's offset up to the next one's.
    """
    rest = b""

    def take(wanted: int) -> Iterator[bytes]:
        """Yields the next `wanted` bytes of `data`, in chunks."""
        nonlocal rest
        while wanted > 0 and (piece := rest or next(data, b"")):
            yield piece[:wanted]
            rest, wanted = piece[wanted:], wanted - len(piece)

    for (offset, begin), following in zip(starts, [*starts[1:], None], strict=True):
        chunks = take(following.offset - offset) if following else filter(None, chain([rest], data))
        yield from Encoder.with_settings(begin.recipe, begin.bit_order, begin.is_text).pump(chunks)


def merged_starts(starts: Sequence[Start]) -> list[Start]:
    """Returns `starts` with each run of consecutive streams that have the same settings and bit order merged into one.

    This is for a file without a sidecar. Nothing then tells whether such streams were written separately, or are one
    stream that damage has made to look like several.
    """
    runs = [list(run) for _, run in groupby(starts, lambda start: (start.begin.settings, start.begin.bit_order))]
    return [Start(offset, begin._replace(recipe=begin.settings) if more else begin) for (offset, begin), *more in runs]


def is_stream_file(name: str) -> bool:
    """Returns whether the regular file `name` counts as a stream: its name ends in .kdel, or it begins like one."""
    with open_input(name, past_bad_sectors=True) as source:
        return is_stream(name, source.read)
