"""Files that are kdel streams, and so have a code of their own.

A stream's checksums and a sidecar answer different questions. Only the sidecar notices that one of two joined streams
is gone, and only the stream notices that it was cut before it was protected.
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
"""Returns the chunks of a file. They are checked at their end, so nothing may rely on them before that."""


class StreamReport(NamedTuple):
    """What a file's own code makes of it."""

    statistics: Statistics
    error: DecodeError | None
    """The stream's first loss of data, or else the junk around it unless that is to be skipped."""
    warnings: tuple[str, ...]
    unreadable_bytes: int
    metadata: Metadata | None

    @property
    def can_be_mended(self) -> bool:
        """Whether writing the stream afresh improves it. Junk rules that out, as it may be a destroyed stream."""
        return self.statistics.status == "repairable" and not self.statistics.junk


def is_stream(name: str, content: Content | None) -> bool:
    """Returns whether a file counts as a stream, by its name or, if its `content` is given, by its first bytes."""
    return name.endswith(STREAM_SUFFIX) or (content is not None and first_bit_order(next(content(), b"")) is not None)


def examine_file(name: str, options: Options) -> StreamReport:
    """Reads a file, or stdin for -, as a stream."""
    with open_input(name, past_bad_sectors=True) as source, options.progress(source.name or "stdin") as update:
        # A pipe may never end, so only a file is searched for a stream without a limit.
        verifier = Verifier(searches_on=source.size is not None or options.skip_junk, jobs=options.jobs)
        verifier.statistics.unreadable, verifier.statistics.starts = source.unreadable, [] if source.metadata else None
        statistics = verifier.examine(verifier.pump(source.read(update), source.wait))
    error, warnings = source.blamed_for(statistics.loss) if statistics.loss else statistics.junk, list[str]()
    if not statistics.loss and statistics.junk and options.skip_junk:
        error, warnings = None, [f"{name}: {statistics.junk}" if source.name else str(statistics.junk)]
    elif not error and source.unreadable:
        warnings = [f"{source.describe_bad_sectors()}; the data is whole"]
    return StreamReport(statistics, error, tuple(warnings), sum(map(len, source.unreadable)), source.metadata)


def written_afresh(name: str, starts: Sequence[Start]) -> Content:
    """Returns the content of a file of streams without their damage. `starts` are those that its examination found."""

    def chunks() -> Iterator[bytes]:
        with open_input(name, past_bad_sectors=True) as source:
            yield from _encoded_again(filter(None, data_in(Decoder().pump(source.read()))), starts)

    return chunks


def _encoded_again(data: Iterator[bytes], starts: Sequence[Start]) -> Iterator[bytes]:
    rest = b""

    def take(wanted: int) -> Iterator[bytes]:
        nonlocal rest
        while wanted > 0 and (piece := rest or next(data, b"")):
            yield piece[:wanted]
            rest, wanted = piece[wanted:], wanted - len(piece)

    for (offset, begin), following in zip(starts, [*starts[1:], None], strict=True):
        chunks = take(following.offset - offset) if following else filter(None, chain([rest], data))
        yield from Encoder.with_settings(begin.recipe, begin.bit_order, begin.is_text).pump(chunks)


def joined_starts(starts: Sequence[Start]) -> list[Start]:
    """Makes one stream of those that follow each other with the same settings.

    Without a sidecar, nothing says whether such streams were written apart, or only look so because of damage.
    """
    runs = [list(run) for _, run in groupby(starts, lambda start: (start.begin.settings, start.begin.bit_order))]
    return [Start(offset, begin._replace(recipe=begin.settings) if more else begin) for (offset, begin), *more in runs]


def is_stream_file(name: str) -> bool:
    """Returns whether a regular file counts as a stream, by its name or by its first bytes."""
    with open_input(name, past_bad_sectors=True) as source:
        return is_stream(name, source.read)
