"""Lets a pipe be read more than once, in flat memory."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from tempfile import SpooledTemporaryFile

_CHUNK = 1 << 18
_IN_MEMORY = 1 << 22


class Spool(AbstractContextManager["Spool"]):
    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = iter(chunks)
        self._kept = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115

    def trial_pass(self) -> Iterator[bytes]:
        """From the start. What this reads is kept, on disk if it is much."""
        yield from self._again()
        for chunk in self._chunks:
            self._kept.write(chunk)
            yield chunk

    def last_pass(self) -> Iterator[bytes]:
        """From the start. Nothing more is kept, so no pass can follow."""
        yield from self._again()
        yield from self._chunks

    def _again(self) -> Iterator[bytes]:
        self._kept.seek(0)
        return iter(lambda: self._kept.read(_CHUNK), b"")

    def __exit__(self, *_: object) -> None:
        self._kept.close()
