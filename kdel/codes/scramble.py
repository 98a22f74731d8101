"""A salted bijection that makes any message look random, afresh under each salt.

The message is cut into a short head and a tail. The tail is hashed once; then, for each salt,

    head' = head XOR SHAKE-128(salt, SHA-256(tail))
    tail' = tail XOR keystream(salt, head')

Whoever writes the message can steer the result under one salt, but not under the others. A plain keystream
would let them plant a bad stretch under every salt at once.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from kdel.bits import ceil_div

_BLOCK = 168


def mask(items: Sequence[bytes], size: int, seed: int) -> list[bytes]:
    """Keep the first `seed` bytes of each item, and XOR the keystream of those bytes onto the rest.

    Block j of the keystream is 168 bytes of SHAKE-128(seed bytes, j in two bytes).
    """
    numbers = [j.to_bytes(2, "big") for j in range(ceil_div(size - seed, _BLOCK))]
    masked = []
    for item in items:
        keystream = b"".join(hashlib.shake_128(item[:seed] + j).digest(_BLOCK) for j in numbers)
        masked.append(item[:seed] + _xor(item[seed:], keystream[: size - seed]))
    return masked


def digests(items: Sequence[bytes], size: int, start: int, stop: int) -> list[bytes]:
    """SHA-256 of bytes `start` to `stop` of each item. All are `size` bytes long."""
    return [hashlib.sha256(item[start:stop]).digest() for item in items]


@dataclass(frozen=True)
class Scrambler:
    """Maps bodies of `bits` bits to payloads: one byte of salt, then the scrambled body.

    Both are bytes. The bits that fill up the last byte are zero in a body, and arbitrary in a payload.
    """

    bits: int
    mask: Callable[[Sequence[bytes], int, int], list[bytes]] = mask
    digests: Callable[[Sequence[bytes], int, int, int], list[bytes]] = digests

    @cached_property
    def size(self) -> int:
        return ceil_div(self.bits, 8)

    @cached_property
    def head(self) -> int:
        return min(16, self.bits // 16)

    def hashed(self, bodies: Sequence[bytes]) -> list[tuple[bytes, bytes]]:
        """Each body, with the digest of its tail."""
        return list(zip(bodies, self.digests(bodies, self.size, self.head, self.size), strict=True))

    def scramble(self, hashed: Iterable[tuple[bytes, bytes]], salt: int) -> list[bytes]:
        """The payload of each (body, its digest) under one salt."""
        salted = bytes([salt])
        halfway = [salted + self._turn(body, salted, digest) + body[self.head :] for body, digest in hashed]
        return self.mask(halfway, 1 + self.size, 1 + self.head)

    def unscramble(self, payloads: Sequence[bytes]) -> list[bytes]:
        last_byte = 0xFF << -self.bits % 8 & 0xFF
        halfway = self.mask(payloads, 1 + self.size, 1 + self.head)
        bodies = [item[1:-1] + bytes([item[-1] & last_byte]) for item in halfway]
        return [
            self._turn(body, payload[:1], digest) + body[self.head :]
            for payload, (body, digest) in zip(payloads, self.hashed(bodies), strict=True)
        ]

    def _turn(self, body: bytes, salt: bytes, digest: bytes) -> bytes:
        return _xor(body[: self.head], hashlib.shake_128(salt + digest).digest(self.head))


def _xor(a: bytes, b: bytes) -> bytes:
    return (int.from_bytes(a, "big") ^ int.from_bytes(b, "big")).to_bytes(len(a), "big")
