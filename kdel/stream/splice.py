"""Takes many bit strings out of a stream, or puts them in, at any bit offset. Each is bytes, filled up with zeros."""

from collections.abc import Sequence

from kdel.bits import from_bytes, ones
from kdel.native import accelerated


@accelerated
def cut_out(data: bytes, starts: Sequence[int], bits: int) -> list[bytes]:
    """That many bits of the data from each start on. All of them must lie inside it.

    >>> cut_out(b"\\x12\\x34", [0, 4], 8)
    [b'\\x12', b'#']
    """
    whole = from_bytes(data)
    return [whole[start : start + bits].tobytes() for start in starts]


@accelerated
def fence_in(words: Sequence[bytes], bits: int, lead: int, size: int) -> list[bytes]:
    """For each word of that many bits: `lead` ones, the word, and zeros up to `size` bytes."""
    return [(ones(lead) + from_bytes(word, bits)).tobytes().ljust(size, b"\0") for word in words]
