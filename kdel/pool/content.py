"""What the words of a pool hold between them: the file's length, a hash of it, and its bytes."""

from hashlib import sha256

MAX_SIZE = 1 << 25
OVERHEAD = 20


def name_of(data: bytes) -> bytes:
    return sha256(data).digest()[:4]


def pack(data: bytes) -> bytes:
    return len(data).to_bytes(4, "big") + sha256(data).digest()[-16:] + data


def unpack(content: bytes) -> bytes | None:
    data = content[OVERHEAD : OVERHEAD + int.from_bytes(content[:4], "big")]
    return data if content[:OVERHEAD] == pack(data)[:OVERHEAD] else None
