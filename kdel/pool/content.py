"""What the words of a pool hold between them: the file's length, a hash of it, and its bytes."""

from hashlib import sha256

from kdel.errors import InputError

MAX_SIZE = 1 << 25
OVERHEAD = 20


def pack(data: bytes) -> bytes:
    return len(data).to_bytes(4, "big") + sha256(data).digest()[-16:] + data


def unpack(content: bytes) -> bytes | None:
    data = content[OVERHEAD : OVERHEAD + int.from_bytes(content[:4], "big")]
    return data if content[:OVERHEAD] == pack(data)[:OVERHEAD] else None


def check_size(size: int) -> None:
    if size > MAX_SIZE:
        raise InputError(f"a pool holds at most {MAX_SIZE} bytes ({MAX_SIZE >> 20}M)")
