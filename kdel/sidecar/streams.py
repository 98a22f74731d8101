"""Files that are kdel streams, and so have a code of their own.

A stream's checksums and a sidecar answer different questions. Only the sidecar notices that one of two joined streams
is gone, and only the stream notices that it was cut before it was protected.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from kdel.errors import DecodeError
from kdel.sidecar.options import Options
from kdel.stream import STREAM_SUFFIX
from kdel.stream.formats import begins_as_stream, write_again
from kdel.stream.tally import Start
from kdel.stream.verdict import Verdict, examine
from kdel.system.access import Metadata
from kdel.system.inputs import open_input

Content = Callable[[], Iterator[bytes]]
"""Returns the chunks of a file. They are checked at their end, so nothing may rely on them before that."""


class StreamReport(NamedTuple):
    """What a file's own code makes of it."""

    verdict: Verdict
    error: DecodeError | None
    """The stream's first loss of data, or else the junk around it unless that is to be skipped."""
    warnings: tuple[str, ...]
    unreadable_bytes: int
    metadata: Metadata | None

    @property
    def can_be_mended(self) -> bool:
        """Whether writing the stream afresh improves it. Junk rules that out, as it may be a destroyed stream."""
        return self.verdict.status == "repairable" and not self.verdict.junk


def is_stream(name: str, content: Content | None) -> bool:
    """Returns whether a file counts as a stream, by its name or, if its `content` is given, by its first bytes."""
    return name.endswith(STREAM_SUFFIX) or (content is not None and begins_as_stream(next(content(), b"")))


def examine_file(name: str, options: Options) -> StreamReport:
    """Reads a file, or stdin for -, as a stream."""
    with open_input(name, past_bad_sectors=True) as source, options.progress(source.name or "stdin") as update:
        # A pipe may never end, so only a file is searched for a stream without a limit.
        searches = source.size is not None or options.skip_junk
        verdict = examine(source.read(update), source.unreadable, options.jobs, searches)
    error, warnings = source.blamed_for(verdict.loss) if verdict.loss else verdict.junk, list[str]()
    if not verdict.loss and verdict.junk and options.skip_junk:
        error, warnings = None, [f"{name}: {verdict.junk}" if source.name else str(verdict.junk)]
    elif not error and source.unreadable:
        warnings = [f"{source.describe_bad_sectors()}; the data is whole"]
    return StreamReport(verdict, error, tuple(warnings), sum(map(len, source.unreadable)), source.metadata)


def written_afresh(name: str, starts: Sequence[Start]) -> Content:
    """Returns the content of a file of streams without their damage. `starts` are those that its examination found."""

    def chunks() -> Iterator[bytes]:
        with open_input(name, past_bad_sectors=True) as source:
            yield from write_again(source.read(), starts)

    return chunks


def joined_starts(starts: Sequence[Start]) -> list[Start]:
    """Makes one stream of those that follow each other with the same settings.

    Without a sidecar, nothing says whether such streams were written apart, or only look so because of damage.
    """
    runs = [list(run) for _, run in groupby(starts, lambda start: start.settings)]
    return [run[0]._replace(recipe=run[0].settings) if len(run) > 1 else run[0] for run in runs]


def is_stream_file(name: str) -> bool:
    """Returns whether a regular file counts as a stream, by its name or by its first bytes."""
    with open_input(name, past_bad_sectors=True) as source:
        return is_stream(name, source.read)
