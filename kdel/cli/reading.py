"""What `decode` and `verify` share: which faults of a stream are errors, and how they are worded."""

import os
from collections.abc import Iterator
from typing import NamedTuple

import click

from kdel.cli import sidecars
from kdel.cli.bad_sectors import explained
from kdel.cli.io.inputs import Source, open_input
from kdel.cli.io.messages import note, warn
from kdel.cli.io.trees import Search
from kdel.errors import DecodeError
from kdel.stream.formats import begins_as_stream, read
from kdel.stream.losses import FramesLost, Junk, Loss, PacketsLost
from kdel.stream.tally import Tally

skip_junk = click.option("--skip-junk", is_flag=True, help="Only warn of bytes around whole streams, and exit 0.")
SUFFIX = ".kdel"
STREAMS = Search(lambda path: path.endswith(SUFFIX), needed=f"*{SUFFIX} files")
CHECKED = Search(
    lambda path: (
        path.endswith(sidecars.SUFFIX) or (path.endswith(SUFFIX) and not os.path.isfile(path + sidecars.SUFFIX))
    ),
    needed=f"*{SUFFIX} or *{sidecars.SUFFIX} files",
)
"""A stream that has a sidecar is taken once, through that."""


class ReadOptions(NamedTuple):
    """How a stream is read."""

    salvage: bool = False
    skip_junk: bool = False
    once: bool = False
    live: bool = False


def pieces(
    source: Source, chunks: Iterator[bytes], tally: Tally, how: ReadOptions, jobs: int
) -> Iterator[bytes | Loss]:
    """The data, and the losses that are errors. What a live receiver missed before it joined is none."""
    has_joined, missed = not how.live, None
    try:
        for piece in read(chunks, tally, jobs, how.salvage or how.skip_junk or how.live, how.once, how.live):
            if how.live and is_plain_junk(piece, source):
                note(str(piece))
            elif how.skip_junk and is_plain_junk(piece, source):
                warn(f"{source.name}: {piece!s}" if source.name else str(piece))
            elif has_joined or not isinstance(piece, FramesLost | PacketsLost) or piece.last is None:
                has_joined = True
                yield piece
            else:
                missed = piece
                note(
                    f"joined after byte {piece.offset + piece.size}"
                    if piece.size
                    else f"joined after packet {piece.last}"
                )
        if missed and not has_joined:
            yield missed
    except DecodeError as error:
        raise explained(error, source) from error


def is_stream(name: str, first_bytes: bytes) -> bool:
    """By a glance, which is enough to choose between a file's sidecar and the file's own code."""
    return name.endswith(SUFFIX) or begins_as_stream(first_bytes)


def is_stream_file(name: str) -> bool:
    if not os.path.isfile(name):
        return False
    with open_input(name, past_bad_sectors=True) as source:
        return is_stream(name, next(source.read(), b""))


def is_plain_junk(piece: object, source: Source) -> bool:
    """Junk that is a stream in another form, or may be one under bad sectors, is lost data, and is never skipped."""
    return isinstance(piece, Junk) and piece.disguise is None and not source.unreadable
