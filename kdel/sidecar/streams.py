"""Checks and re-encodes files that are kdel streams, for verify and repair.

A stream is what `kdel encode` writes. It has checksums and error correction of its own, so a damaged stream can be
repaired without a sidecar, by decoding it and encoding the data again. One file may hold several concatenated streams.
A `Start` records where one of them begins in the decoded data, and with which settings it was encoded. Junk is bytes of
the file that belong to no stream.

A stream that has a sidecar is checked in both ways, because the two detect different faults. Only the sidecar notices
that one of two concatenated streams is gone, and only the stream's own checksums notice that it was already truncated
when it was protected.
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

The bytes may be verified only after the last chunk, when the iterator raises if they are wrong. So a caller must not
rely on any chunk until the iteration has ended.
"""


class StreamReport(NamedTuple):
    """The result of checking a file as a stream, by the stream's own checksums and without a sidecar."""

    statistics: Statistics
    error: DecodeError | None
    """The error for the first data that could not be decoded. If all data was decoded, it is the error for any junk
    (unless the user gave `skip_junk`), and otherwise None.
    """
    warnings: tuple[str, ...]
    unreadable_bytes: int
    metadata: Metadata | None
    """The file's permissions and times from when it was opened, or None if the input is not a regular file."""

    @property
    def can_be_repaired(self) -> bool:
        """Whether the stream has damage that re-encoding would remove, and the file has no junk.

        Junk may be the remains of a destroyed stream, which re-encoding would discard.
        """
        return self.statistics.status == "repairable" and not self.statistics.junk


def is_stream(name: str, content: Content | None) -> bool:
    """Returns whether a file counts as a stream: `name` ends in .kdel, or its `content` is given and begins
    like one.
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
    """Returns the content that the file `name` has once its streams are decoded and encoded again, which removes
    damage.

    `starts` gives each stream's beginning and settings, as `examine_file` found them.
    """

    def chunks() -> Iterator[bytes]:
        with open_input(name, past_bad_sectors=True) as source:
            yield from _encoded_again(filter(None, data_in(Decoder().pump(source.read()))), starts)

    return chunks


def _encoded_again(data: Iterator[bytes], starts: Sequence[Start]) -> Iterator[bytes]:
    """Yields the encoding of the decoded `data` as one stream for each of the `starts`, with that stream's settings."""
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
    """Returns `starts` with consecutive streams that have the same settings merged into one.

    This is for a file without a sidecar, where nothing tells whether such streams were written separately, or are one
    stream that damage has split.
    """
    runs = [list(run) for _, run in groupby(starts, lambda start: (start.begin.settings, start.begin.bit_order))]
    return [Start(offset, begin._replace(recipe=begin.settings) if more else begin) for (offset, begin), *more in runs]


def is_stream_file(name: str) -> bool:
    """Returns whether the regular file `name` counts as a stream: its name ends in .kdel, or it begins like one."""
    with open_input(name, past_bad_sectors=True) as source:
        return is_stream(name, source.read)
