"""Damaged data that is read at any bit offset, a piece at a time."""

from collections.abc import Callable
from typing import NamedTuple

from kdel.bits import from_bytes


class Subject(NamedTuple):
    size: int
    fetch: Callable[[int, int], bytes]
    """Returns so many bytes from an offset on. It is never asked for bytes past the end."""

    @classmethod
    def of(cls, data: bytes) -> "Subject":
        return cls(len(data), lambda offset, size: data[offset : offset + size])

    def read(self, position: int, size: int) -> bytes:
        """Returns `size` bytes from the bit `position` on. Past the end there are zeros."""
        offset, shift = divmod(position, 8)
        available = min(size + (shift > 0), self.size - offset)
        data = self.fetch(offset, available) if available > 0 else b""
        if shift:
            data = from_bytes(data)[shift : shift + 8 * size].tobytes()
        return data.ljust(size, b"\0")
