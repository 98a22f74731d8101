"""Reads a file around its bad sectors, so that a code can make up for them."""

import errno
import os
from collections.abc import Iterator
from typing import IO

from kdel.system.chunks import CHUNK

SECTOR = 4096
"""The system reads whole pages, so a smaller step would only ask a failing disk for the same page again."""


def read_around(file: IO[bytes], unreadable: list[range], filler: bytes = b"\0") -> Iterator[bytes]:
    """The rest of an unbuffered file that can seek, with the byte `filler` throughout each sector that gives EIO.

    So every byte keeps its offset. Before any filler is yielded, its offsets are added to `unreadable`, where
    neighbouring sectors are one range. Any other error is raised.
    """
    position = file.tell()
    end = file.seek(0, os.SEEK_END)
    file.seek(position)
    careful_until = position  # one bad sector fails a whole chunk, which is then read sector by sector
    while True:
        is_careful = position < careful_until
        size = SECTOR - position % SECTOR if is_careful else CHUNK
        try:
            chunk = file.read(size)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            if not is_careful:
                careful_until = position + CHUNK
                file.seek(position)
                continue
            chunk = filler * min(size, end - position)
            _add(unreadable, range(position, position + len(chunk)))
            file.seek(position + len(chunk))
        if not chunk:
            return
        position += len(chunk)
        yield chunk


def read_at(file: IO[bytes], offset: int, size: int, bad: set[int]) -> bytes:
    """Returns `size` bytes from an offset of an unbuffered file, with zeros past its end and for each bad sector.

    The numbers of the sectors that give EIO are added to `bad`, and a failing disk is not asked for those again.
    """
    sectors = range(offset // SECTOR, (offset + size - 1) // SECTOR + 1)
    data = b""
    if not bad or bad.isdisjoint(sectors):
        try:
            file.seek(offset)
            if len(data := file.read(size)) == size or not data:
                return data or bytes(size)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            bad.update(sectors if len(sectors) == 1 else ())
    if len(sectors) == 1:
        return data.ljust(size, b"\0")
    middle = sectors[len(sectors) // 2] * SECTOR
    return read_at(file, offset, middle - offset, bad) + read_at(file, middle, offset + size - middle, bad)


def _add(spans: list[range], span: range) -> None:
    if spans and spans[-1].stop == span.start:
        spans[-1] = range(spans[-1].start, span.stop)
    elif span:
        spans.append(span)
