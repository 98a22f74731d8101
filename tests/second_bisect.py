"""An independent bisect encoder and decoder, written from docs/reference/bisect.md alone.

It shares no code with kdel, and works on strings of 0 and 1. The decoder walks the whole trellis, so it is practical
only for short words and a small k.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from hashlib import shake_128
from itertools import count
from math import comb


def shake(data: bytes, length: int) -> str:
    """Returns the first `length` bits of SHAKE-128 of `data`, the most significant bit of each byte first."""
    return "".join(f"{byte:08b}" for byte in shake_128(data).digest((length + 7) // 8))[:length]


def keyed(label: bytes, n: int, k: int, bits: str, length: int) -> str:
    """Returns `length` bits of the hash of `label`, n, k and `bits`. The bits are padded with zeros to whole bytes."""
    packed = bytes(int(bits[i : i + 8].ljust(8, "0"), 2) for i in range(0, len(bits), 8))
    return shake(label + n.to_bytes(8, "big") + bytes([k]) + packed, length)


def masked(bits: str, tag: str, k: int) -> str:
    """Returns `bits` XOR the keystream that `tag` seeds. This turns a message into its body, and a body back."""
    key = keyed(b"kdel bisect key", len(bits), k, tag, len(bits))
    return "".join("01"[a != b] for a, b in zip(bits, key, strict=True))


def ball(probes: int, k: int) -> int:
    """Returns G(P) for P = `probes`: the number of ways to choose at most k of the probes."""
    return sum(comb(probes, i) for i in range(k + 1))


def checks_by_level(length: int, k: int) -> list[int]:
    """Returns r_0 to r_t, the number of checks on each level, for a codeword of `length` bits."""
    checks = [3 * k + 8]
    while True:
        probes = length >> len(checks)
        spare = (k * k * min(probes.bit_length(), 20) + 99) // 100
        if probes <= k + spare:
            return [*checks, probes]
        ratio = Fraction(ball(probes, k), ball(probes // 2, k))
        e = next(e for e in count() if 2 ** (2 * e + 1) > ratio**2)
        checks.append(min(probes - probes // 2, e + spare))


def least_tag(length: int, k: int, checks: list[int]) -> int:
    """Returns T(N) for N = `length`: the fewest bits that the tag may have."""
    walks = {e: e * 2**e * comb(2 * k - e, k) // (2 * k - e) for e in range(1, k + 1)}
    expected = Fraction(0)
    for v in range(len(checks) - 1):
        scripts = sum(w * comb(length, e) * 2 ** ((v + 2) * (2 * k - e)) for e, w in walks.items())
        expected += Fraction(min(ball(length, k) ** 2, scripts), 2 ** sum(checks[: v + 1]))
    return 32 + next(x for x in count() if expected <= 2**x)


def sizes(n: int, k: int) -> tuple[int, list[int], int]:
    """Returns (the length of a codeword, the number of checks on each level from 0 up, the length of the tag)."""
    length = n + 4 * k
    while True:
        checks = checks_by_level(length, k)
        needed = n + sum(checks) + least_tag(length, k, checks)
        if length >= needed:
            return length, checks, length - n - sum(checks)
        length = needed


@cache
def levels(n: int, k: int) -> list[tuple[int, dict[int, int], list[int]]]:
    """Returns for each level (its target, the column of each probe by position, the positions of its check bits).

    Positions count from 1.
    """
    length, checks, _ = sizes(n, k)
    found = []
    for v, r in enumerate(checks):
        probes = range(2**v, length + 1, 2**v)
        stream = shake(b"kdel bisect checks" + bytes([v]), 32 * (len(probes) + 1))
        target, *numbers = (int("0" + stream[i : i + r], 2) for i in range(0, len(stream), 32))
        own = list(probes if v == len(checks) - 1 else probes[::2][:r])
        columns = dict(zip(probes, numbers, strict=True)) | {p: 2 ** (r - 1 - j) for j, p in enumerate(own)}
        found.append((target, columns, own))
    return found


def content_positions(n: int, k: int) -> list[int]:
    """Returns the positions, from 1, of the bits that are not check bits. They hold the tag and then the body."""
    taken = {p for _, _, own in levels(n, k) for p in own}
    return [p for p in range(1, sizes(n, k)[0] + 1) if p not in taken]


def encode(message: str, k: int) -> str:
    """Returns the codeword of a message."""
    n = len(message)
    tag = keyed(b"kdel bisect tag", n, k, message, sizes(n, k)[2])
    word = dict(zip(content_positions(n, k), tag + masked(message, tag, k), strict=True))
    for missing, columns, own in reversed(levels(n, k)):
        for p, column in columns.items():
            if word.get(p) == "1":
                missing ^= column
        word |= {p: "1" if missing & columns[p] else "0" for p in own}
    return "".join(word[p] for p in sorted(word))


def guesses(z: str, lost: int, old: dict[int, str], target: int, columns: dict[int, int]) -> Iterator[dict[int, str]]:
    """Yields the guesses of one level that agree with `old`, have at most `lost` catches, and meet the `target`.

    A guess maps the position of each probe to its value, and `old` is a guess of the level above. `z` is the received
    word padded with zeros. A catch is a probe that differs from the received bit at the current offset, and so reveals
    a deletion.
    """
    paths = [("", 0, 0)]
    for p, column in columns.items():
        longer = []
        for values, offset, checksum in paths:
            for bit in old.get(p, "01"):
                moved = offset + (bit != z[p - offset - 1])
                if moved <= lost:
                    longer.append((values + bit, moved, checksum ^ column if bit == "1" else checksum))
        paths = longer
    return (dict(zip(columns, values, strict=True)) for values, _, checksum in paths if checksum == target)


def decode(received: str, n: int, k: int) -> str | None:
    """Returns the message of the codeword that has `received` as a subsequence, or None unless exactly one does."""
    length, _, tag_bits = sizes(n, k)
    lost = length - len(received)
    if not 0 <= lost <= k:
        return None
    z = received + "0" * lost
    words: list[dict[int, str]] = [{}]
    for target, columns, _ in reversed(levels(n, k)):
        words = [new for old in words for new in guesses(z, lost, old, target, columns)]
    messages = []
    for word in words:
        rest = "".join(word[p] for p in content_positions(n, k))
        tag = rest[:tag_bits]
        message = masked(rest[tag_bits:], tag, k)
        if tag == keyed(b"kdel bisect tag", n, k, message, tag_bits):
            messages.append(message)
    return messages[0] if len(messages) == 1 else None
