"""The scrambler: an invertible map that makes any message look random.

A *salt* is a number from 0 to 255, and each salt scrambles the same message in an unrelated way. An encoder tries one
salt after another until the scrambled message has the properties that its code needs. The input is called the *body*,
and the output, with the salt in front, the *payload*.

The body is cut into a *head* of at most 16 bytes and a *tail*, which is the rest. The payload is the salt, head' and
tail', where:

    head' = head XOR SHAKE-128(salt, SHA-256(tail))
    tail' = tail XOR keystream(salt, head')

The keystream is made of SHAKE-128 output, and through head' it depends on the whole body. So an adversary who chooses
the body can control the payload for one salt, but not for the other salts as well. If the keystream depended only on
the salt, an adversary could defeat all salts with one body, by making a different stretch of it scramble badly for each
salt.
"""

import hashlib
from collections.abc import Sequence

from kdel.bits import ceil_div, xor
from kdel.codes.algebra import digests, mask
from kdel.native import accelerated


@accelerated
def scramble(bodies: Sequence[bytes], bits: int, salt: int) -> list[bytes]:
    """Returns the payload of each body of `bits` bits: one byte with the salt, followed by the scrambled body.

    Each body is packed into bytes. If `bits` is not a multiple of 8, the unused bits of its last byte must be zero. In
    a payload, the unused bits of the last byte can come out nonzero, and `unscramble` ignores them.
    """
    salts = [bytes([salt])] * len(bodies)
    halfway = [salts[0] + body for body in _mask_heads(bodies, bits, salts)]
    return mask(halfway, 1 + ceil_div(bits, 8), 1 + _head_size(bits))


@accelerated
def unscramble(payloads: Sequence[bytes], bits: int) -> list[bytes]:
    """Returns the body of `bits` bits that each payload was made from. This inverts `scramble`.

    >>> unscramble(scramble([b"any body"], 64, 7), 64)
    [b'any body']
    """
    last_byte_mask = (0xFF << (-bits % 8)) & 0xFF
    halfway = mask(payloads, 1 + ceil_div(bits, 8), 1 + _head_size(bits))
    bodies = [item[1:-1] + bytes([item[-1] & last_byte_mask]) for item in halfway]
    return _mask_heads(bodies, bits, [payload[:1] for payload in payloads])


def _head_size(bits: int) -> int:
    """Returns the size in bytes of the head of a body of `bits` bits: half the body, rounded down, but at most 16."""
    return min(16, bits // 16)


def _mask_heads(bodies: Sequence[bytes], bits: int, salts: Sequence[bytes]) -> list[bytes]:
    """Returns each body with its head replaced by head XOR SHAKE-128(salt, SHA-256(tail)), and its tail unchanged.

    Each body has `bits` bits, packed into bytes. `salts` holds the one-byte salt of each body. The function is its own
    inverse.
    """
    size, head = ceil_div(bits, 8), _head_size(bits)
    return [
        xor(body[:head], hashlib.shake_128(salt + digest).digest(head)) + body[head:]
        for body, salt, digest in zip(bodies, salts, digests(bodies, size, head, size), strict=True)
    ]
