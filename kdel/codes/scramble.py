"""A salted bijection that makes any message look random, afresh under each salt.

The message is cut into a short head and a tail. The tail is hashed once; then, for each salt,

    head' = head XOR SHAKE-128(salt, SHA-256(tail))
    tail' = tail XOR keystream(salt, head')

Whoever writes the message can steer the result under one salt, but not under the others. A plain keystream
would let them plant a bad stretch under every salt at once.
"""

import hashlib
from collections.abc import Sequence

from kdel.bits import ceil_div, xor
from kdel.codes.algebra import digests, mask
from kdel.native import accelerated


@accelerated
def scramble(bodies: Sequence[bytes], bits: int, salt: int) -> list[bytes]:
    """The payload of each body of that many bits: one byte of salt, then the scrambled body.

    The bits that fill up the last byte are zero in a body, and arbitrary in a payload.
    """
    salts = [bytes([salt])] * len(bodies)
    halfway = [salts[0] + body for body in _turn_heads(bodies, bits, salts)]
    return mask(halfway, 1 + ceil_div(bits, 8), 1 + _head(bits))


@accelerated
def unscramble(payloads: Sequence[bytes], bits: int) -> list[bytes]:
    """The body of each payload.

    >>> unscramble(scramble([b"any body"], 64, 7), 64)
    [b'any body']
    """
    last_byte = (0xFF << (-bits % 8)) & 0xFF
    halfway = mask(payloads, 1 + ceil_div(bits, 8), 1 + _head(bits))
    bodies = [item[1:-1] + bytes([item[-1] & last_byte]) for item in halfway]
    return _turn_heads(bodies, bits, [payload[:1] for payload in payloads])


def _head(bits: int) -> int:
    """In bytes."""
    return min(16, bits // 16)


def _turn_heads(bodies: Sequence[bytes], bits: int, salts: Sequence[bytes]) -> list[bytes]:
    """XORs the hash of the salt and the tail onto each head. Done twice, it changes nothing."""
    size, head = ceil_div(bits, 8), _head(bits)
    return [
        xor(body[:head], hashlib.shake_128(salt + digest).digest(head)) + body[head:]
        for body, salt, digest in zip(bodies, salts, digests(bodies, size, head, size), strict=True)
    ]
