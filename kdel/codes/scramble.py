"""A salted bijection that makes any message look random, afresh under each salt.

The message is cut into a short head and a tail. The tail is hashed once; then, for each salt,

    head' = head XOR SHAKE-128(salt, SHA-256(tail))
    tail' = tail XOR keystream(salt, head')

Whoever writes the message can steer the result under one salt, but not under the others. A plain keystream
would let them plant a bad stretch under every salt at once.
"""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from kdel.algebra.hashes import digests, mask
from kdel.bits import ceil_div, xor


@dataclass(frozen=True)
class Scrambler:
    """Maps bodies of `bits` bits to payloads: one byte of salt, then the scrambled body.

    Both are bytes. The bits that fill up the last byte are zero in a body, and arbitrary in a payload.
    """

    bits: int

    @cached_property
    def size(self) -> int:
        return ceil_div(self.bits, 8)

    @cached_property
    def head(self) -> int:
        return min(16, self.bits // 16)

    def hashed(self, bodies: Sequence[bytes]) -> list[tuple[bytes, bytes]]:
        """Each body, with the digest of its tail."""
        return list(zip(bodies, digests(bodies, self.size, self.head, self.size), strict=True))

    def scramble(self, hashed: Iterable[tuple[bytes, bytes]], salt: int) -> list[bytes]:
        """The payload of each (body, its digest) under one salt."""
        salted = bytes([salt])
        halfway = [salted + self._turn(body, salted, digest) + body[self.head :] for body, digest in hashed]
        return mask(halfway, 1 + self.size, 1 + self.head)

    def unscramble(self, payloads: Sequence[bytes]) -> list[bytes]:
        last_byte = 0xFF << -self.bits % 8 & 0xFF
        halfway = mask(payloads, 1 + self.size, 1 + self.head)
        bodies = [item[1:-1] + bytes([item[-1] & last_byte]) for item in halfway]
        return [
            self._turn(body, payload[:1], digest) + body[self.head :]
            for payload, (body, digest) in zip(payloads, self.hashed(bodies), strict=True)
        ]

    def _turn(self, body: bytes, salt: bytes, digest: bytes) -> bytes:
        return xor(body[: self.head], hashlib.shake_128(salt + digest).digest(self.head))
