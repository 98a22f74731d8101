"""SHA-256 and a keystream from SHAKE-128, each over a batch of equally long byte strings."""

import hashlib
from collections.abc import Sequence

from kdel.bits import ceil_div, xor
from kdel.native import accelerated

_BLOCK = 168
"""The bytes that one permutation of SHAKE-128 gives."""


@accelerated
def mask(items: Sequence[bytes], size: int, seed: int) -> list[bytes]:
    """Keep the first `seed` bytes of each item, and XOR the keystream of those bytes onto the rest.

    Block j of the keystream is 168 bytes of SHAKE-128(seed bytes, j in two bytes).
    """
    numbers = [j.to_bytes(2, "big") for j in range(ceil_div(size - seed, _BLOCK))]
    masked = []
    for item in items:
        keystream = b"".join(hashlib.shake_128(item[:seed] + j).digest(_BLOCK) for j in numbers)
        masked.append(item[:seed] + xor(item[seed:], keystream[: size - seed]))
    return masked


@accelerated
def digests(items: Sequence[bytes], size: int, start: int, stop: int) -> list[bytes]:
    """SHA-256 of bytes `start` to `stop` of each item. All are `size` bytes long."""
    return [hashlib.sha256(item[start:stop]).digest() for item in items]
