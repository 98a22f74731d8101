"""Format 2, the sidecar and the pool, from their pages alone and with no code of kdel's. Bits are strings of 0 and 1.

The readers take intact input only: what to do about damage is no part of a format.
"""

import hashlib
import math
import struct
from functools import cache
from itertools import count

from tests.oracle import to_bits, to_bytes

FRAMINGS = {
    (1, 0): (32, 8, [(600, 30), (300, 30), (300, 28)]),
    (1, 1): (64, 4, [(1700, 54), (1400, 48)]),
    (1, 2): (256, 2, [(2750, 57)]),
    (8, 0): (32, 8, [(150, 35), (120, 32), (120, 32)]),
    (8, 1): (64, 4, [(1150, 63), (850, 63)]),
    (8, 2): (128, 2, [(1300, 88)]),
}


def sha(*parts):
    return hashlib.sha256(b"".join(parts)).digest()


def shake(seed, bits):
    return to_bits(hashlib.shake_128(seed).digest(bits // 8 + 1))[:bits]


def xor(a, b):
    return "".join("0" if x == y else "1" for x, y in zip(a, b, strict=True))


def levels(bits, period, split):
    """The places of each, from 0."""
    gaps, turns = [period >> i for i in range(period.bit_length() - 1)], {1: [0], 2: [0, 1], 4: [0, 2, 1, 3]}[split]
    return [[j for j in range(bits) if (j + 1) % (g * split) == g // 2 + t * g] for g in gaps for t in turns]


def expand(values):
    if len(values) == 1:
        return values
    pairs = list(zip(values, values[len(values) // 2 :], strict=False))
    worse = [((a + b - a * b) + math.sqrt(a * a + b * b - (a * b) * (a * b))) / 2 for a, b in pairs]
    return expand(worse) + expand([a * b for a, b in pairs])


def transform(bits):
    if len(bits) == 1:
        return bits
    right = transform(bits[len(bits) // 2 :])
    return xor(transform(bits[: len(bits) // 2]), right) + right


def crc(data):
    value = 0
    for bit in to_bits(data):
        value = (value << 1 & 0xFFFF) ^ 0x1021 * (value >> 15 != int(bit))
    return f"{value:016b}"


def read_level(bits, r):
    n = len(bits)
    if n == r:
        assert "1" not in bits
        return ""
    length, check = 1 << (n - 1).bit_length(), min(16, r // 4)
    doubt = expand([6 * r / (5 * n + r)] * n + [0.0] * (length - n))
    worst_first = sorted(range(n), key=lambda i: -doubt[i])
    keys = hashlib.shake_128(b"kdel shuffle").digest(8 * n)
    outputs = dict(zip(sorted(range(n), key=lambda i: keys[8 * i : 8 * i + 8]), bits, strict=True))
    inputs = transform("".join(outputs.get(i, "0") for i in range(length)))
    assert all(inputs[i] == "0" for i in worst_first[: r - check])
    held = "".join(inputs[i] for i in sorted(worst_first[r - check :]))
    assert held[n - r :] == crc(to_bytes(held[: n - r]))[:check]
    return held[: n - r]


def read_word(bits, period, split, pairs):
    bits, message = xor(bits, shake(b"kdel mask", len(bits))), ""
    assert "1" not in bits[period - 1 :: period]
    for places, (share, spare) in zip(levels(len(bits), period, split), pairs, strict=True):
        n = len(places)
        r = min(n, -(-share * n // 4096) + math.isqrt(spare * spare * n) // 8)
        message += read_level("".join(bits[j] for j in places), r)
    return to_bytes(message[: len(message) // 8 * 8])


def times(a, b, modulus):
    product = 0
    for bit in f"{b:b}":
        product = product << 1 ^ a * int(bit)
    return remainder(product, modulus)


def remainder(a, modulus):
    while a.bit_length() >= modulus.bit_length():
        a ^= modulus << (a.bit_length() - modulus.bit_length())
    return a


@cache
def over(a, b):
    return next(q for q in range(256) if times(q, b, 0x11D) == a) if a < 2 else times(a, over(1, b), 0x11D)


def read_stream(stream):
    """It checks every tag, link and parity packet."""
    bits, data, sheets = to_bits(stream[37:]), b"", {}
    [(sync, period, pairs)] = [
        (sync, *rest)
        for (unit, strength), (size, *rest) in FRAMINGS.items()
        if bits.startswith(sync := shake(b"kdel sync %d %d" % (unit, strength), size))
    ]
    labels, name, link, profile, is_live = (
        [shake(b"kdel label %d" % i, len(sync) // 2) for i in range(66)],
        b"",
        b"",
        (),
        0,
    )
    while bits:
        assert bits.startswith(sync)
        is_header, size = divmod(labels.index(bits[len(sync) : len(sync) * 3 // 2]), 33)
        stop = len(sync) * 3 // 2 + ((4 + size % 4) << (6 + size // 4))
        content, bits = (
            read_word(bits[len(sync) * 3 // 2 : stop], *((period, 1, pairs) if is_header else profile)),
            bits[stop:],
        )
        number, head = struct.unpack_from(">HH", content)
        kind, value, body = head >> 14, head % 2**14, content[4:-8]
        assert content[-8:] == sha(b"kdel2", b"" if is_header else name, number.to_bytes(8, "big"), content[2:-8])[:8]
        if kind == 3:
            name, is_live, split, steps = body[:4], value % 2, 1 << (body[14] >> 4), body[14] % 16
            profile = 1 << steps, split, list(struct.iter_unpack(">HB", body[17 : 17 + 3 * steps * split]))
            link = link or name
            assert (value >> 8, int.from_bytes(body[4:8], "big")) == (2, len(sheets))
        elif kind == 2:
            total = bytes(len(body))
            for i in range(number % 100 + 1):
                sheet = sheets[number // 100 * 100 + i].ljust(len(body), b"\0")
                total = bytes(a ^ over(b, (128 + value) ^ i) for a, b in zip(total, sheet, strict=False))
            assert total == body
        else:
            piece, sheets[number] = body[0 if is_live else 8 :][:value], content[2:-8]
            data, link = data + piece, sha(link, bytes([kind]), piece)[:8]
            assert is_live or link == body[:8]
    return data


def is_irreducible(modulus):
    """By Ben-Or's test: it shares no factor with x^(2^d) - x for any d up to half its degree."""
    power = 2
    for _ in range(32):
        power = times(power, power, modulus)
        a, b = modulus, power ^ 2
        while b:
            a, b = b, remainder(a, b)
        if a != 1:
            return False
    return True


def sidecar_content(data, time, leaf, stripes, checks):
    header = b"KFIX\1" + sha(data) + struct.pack(">qQIII", time, len(data), leaf, stripes, checks)
    return header + sidecar_sums(data, sha(data), leaf, stripes, checks)


def sidecar_sums(data, key, leaf, stripes, checks):
    """The fingerprints and the sums. A file's key is its digest, and a tree's is any."""
    moduli = (1 << 64 | int.from_bytes(sha(key, i.to_bytes(4, "big"))[:8], "big") | 1 for i in count())
    modulus = next(filter(is_irreducible, moduli))

    def blocks(size):
        return [data[at : at + size].ljust(size, b"\0") for at in range(0, len(data), size)]

    def fingerprint(block):
        return remainder(int.from_bytes(block, "big"), modulus)

    def sums(rows):
        table = [[0] * len(rows[0]) for _ in range(stripes * checks)]
        for i, row in enumerate(rows):
            for t in range(i % stripes * checks, (i % stripes + 1) * checks):
                table[t] = [a ^ b for a, b in zip(table[t], row, strict=True)]
                row = [times(value, i + 1, modulus) for value in row]
        return [value for row in table for value in row]

    top = next(v for v in count() if len(blocks(leaf << v)) <= stripes * checks)
    values = [fingerprint(block) for block in blocks(leaf << top)]
    for v in range(top, 0, -1):
        values += sums([[fingerprint(block[: len(block) // 2])] for block in blocks(leaf << v)])
    values += sums([struct.unpack(f">{leaf // 8}Q", block) for block in blocks(leaf)])
    return struct.pack(f">{len(values)}Q", *values)


def children(key, depth, prefix):
    """The bases of a node's two children."""
    x = key ^ (depth << 56) ^ prefix
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB % 2**64
    x ^= x >> 31
    return "ACGT"[x % 4], "ACGT"[(x + 1 + x // 4 % 3) % 4]


def read_strand(strand, key, bits, length, payload):
    """Its address's value and its row, or None if it has no such address."""
    value = 0
    for depth, base in enumerate(strand[:length]):
        options = children(key, depth, value)[: 2 if depth < bits else 1]
        if base not in options:
            return None
        value = 2 * value + options.index(base) if depth < bits else value
    row = "".join(f"{'ACGT'.index(base):02b}" for base in strand[length : length + payload])
    return value, xor(row, shake(b"kdel pool" + key.to_bytes(8, "big") + value.to_bytes(8, "big"), 2 * payload))


def read_rows(rows, period, split, redundancy):
    """`redundancy` takes a level's number and size."""
    each = ["".join(row[j] for row in rows for j in places) for places in levels(len(rows[0]), period, split)]
    message = "".join(read_level(bits, redundancy(number, len(bits))) for number, bits in enumerate(each))
    return to_bytes(message[: len(message) // 8 * 8])


def read_pool(strands):
    """Without primers, and with no strand left out."""
    found = {value % 16: row for value, row in filter(None, (read_strand(s, 0, 18, 28, 48) for s in strands))}
    header = read_rows([found[i] for i in range(16)], 4, 1, lambda level, _: (320, 560)[level])
    assert header[28:32] == sha(header[:28])[:4]
    version, name, length, words, rows, salt_bits, tail, _, shares = struct.unpack(">B4sHHHBB3s12s", header[:28])
    key, index_bits = int.from_bytes(sha(name)[:8], "big"), (words * rows - 1).bit_length()
    bits = index_bits + salt_bits
    read = (read_strand(strand, key, bits, bits + tail, length - bits - tail) for strand in strands[len(found) :])
    found = {value % 2**index_bits: row for value, row in filter(None, read)}
    content = b"".join(
        read_rows(
            [found[row * words + word] for row in range(rows)], 64, 2, lambda level, n: -(-shares[level] * n // 255)
        )
        for word in range(words)
    )
    data = content[20 : 20 + int.from_bytes(content[:4], "big")]
    assert (version, content[4:20]) == (1, sha(data)[16:])
    return data
