"""The scrambler: an invertible map that makes any message look random, independently for each salt.

A *salt* is a one-byte parameter. An encoder tries one salt after another until the scrambled message has the properties
that its code needs. The input is called the *body*, and the output, with the salt in front, the *payload*.

The body is cut into a short head and a tail. The tail is hashed once, and then for each salt:

    head' = head XOR SHAKE-128(salt, SHA-256(tail))
    tail' = tail XOR keystream(salt, head')

So the keystream depends on the whole message. An adversary who chooses the message can control the result for one salt,
but not for the others. With a fixed keystream for each salt, one message could hold a bad stretch for every salt.
"""

import hashlib
from collections.abc import Sequence

from kdel.bits import ceil_div, xor
from kdel.codes.algebra import digests, mask
from kdel.native import accelerated


@accelerated
def scramble(bodies: Sequence[bytes], bits: int, salt: int) -> list[bytes]:
    """Returns the payload of each body of `bits` bits: one byte with the salt, followed by the scrambled body.

    The padding bits in the last byte must be zero in a body, and are arbitrary in a payload.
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
    """Returns the size in bytes of the head of a body of `bits` bits: half the body, but at most 16 bytes."""
    return min(16, bits // 16)


def _mask_heads(bodies: Sequence[bytes], bits: int, salts: Sequence[bytes]) -> list[bytes]:
    """Returns each body with its head XORed with a hash of its salt and its tail. The function is its own inverse."""
    size, head = ceil_div(bits, 8), _head_size(bits)
    return [
        xor(body[:head], hashlib.shake_128(salt + digest).digest(head)) + body[head:]
        for body, salt, digest in zip(bodies, salts, digests(bodies, size, head, size), strict=True)
    ]
