"""A reader of version 2 of the pool, from docs/reference/pool-format.md alone and with no code of kdel's.

Strands may be missing, but not damaged. Bits are strings of 0 and 1, with ? for a bit of a missing row.
"""

import hashlib

from tests.oracle import to_bytes
from tests.second_formats import crc, expand, levels, sha, shake, xor

HEADER_FIELDS = 4, 1, 1, 2, 24, 16, 16, 16, 4, 4, 8, 80, 24


def base(key, depth, prefix, q, width):
    """The base of an address that carries the `width` bits q after `prefix`."""
    x = key ^ (depth << 56) ^ prefix
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB % 2**64
    x ^= x >> 31
    return "ACGT"[(x + q * (1 if width == 2 else 1 + x // 4 % 3)) % 4]


def read_strand(strand, key, bits, span, address, payload):
    """Its address's value and its row, or None if it has no such address."""
    value, carried = 0, [min(bits, -(-depth * bits // span)) for depth in range(address + 1)]
    for depth in range(address):
        width = carried[depth + 1] - carried[depth]
        options = [base(key, depth, value, q, width) for q in range(1 << width)]
        if strand[depth] not in options:
            return None
        value = value << width | options.index(strand[depth])
    row = "".join(f"{'ACGT'.index(letter):02b}" for letter in strand[address : address + payload])
    return value, xor(row, shake(b"kdel pool" + key.to_bytes(8, "big") + value.to_bytes(8, "big"), 2 * payload))


def expand_for_erasures(values):
    if len(values) == 1:
        return values
    pairs = list(zip(values, values[len(values) // 2 :], strict=False))
    return expand_for_erasures([a + b - a * b for a, b in pairs]) + expand_for_erasures([a * b for a, b in pairs])


def transform(sums):
    """A sum is a number whose bit 0 is a constant, and whose other bits each stand for an unknown."""
    if len(sums) == 1:
        return sums
    left, right = transform(sums[: len(sums) // 2]), transform(sums[len(sums) // 2 :])
    return [a ^ b for a, b in zip(left, right, strict=True)] + right


def eliminate(total, equations):
    """`equations` has sums that are 0, each under its bit length."""
    while total.bit_length() in equations:
        total ^= equations[total.bit_length()]
    return total


def read_level(bits, r, for_erasures):
    n = len(bits)
    if n == r:
        return ""
    length, check = 1 << (n - 1).bit_length(), min(16, r // 4)
    rank, first = (expand_for_erasures, 13 * r / (16 * n)) if for_erasures else (expand, 6 * r / (5 * n + r))
    bhattacharyya = rank([first] * n + [0.0] * (length - n))
    worst_first = sorted(range(n), key=lambda i: -bhattacharyya[i])
    keys = hashlib.shake_128(b"kdel shuffle").digest(8 * n)
    outputs, unknown, equations = [0] * length, 1, {}
    for position, bit in zip(sorted(range(n), key=lambda i: keys[8 * i : 8 * i + 8]), bits, strict=True):
        outputs[position] = (unknown := unknown << 1) if bit == "?" else int(bit)
    inputs = transform(outputs)
    for i in worst_first[: r - check]:
        if total := eliminate(inputs[i], equations):
            assert total > 1, "a strand is damaged"
            equations[total.bit_length()] = total
    assert len(equations) == bits.count("?"), "too many strands are missing"
    held = "".join(str(eliminate(inputs[i], equations)) for i in sorted(worst_first[r - check :]))
    assert held[n - r :] == crc(to_bytes(held[: n - r]))[:check]
    return held[: n - r]


def read_codeword(rows, period, split, redundancy, for_erasures):
    """The gaps up to 2^split have two levels. `redundancy` takes a level's number and size."""
    wide = period.bit_length() - 1 - split
    partition = levels(len(rows[0]), period, 1)[:wide] + levels(len(rows[0]), period, 2)[2 * wide :]
    each = ["".join(row[j] for row in rows for j in positions) for positions in partition]
    message = "".join(read_level(bits, redundancy(i, len(bits)), for_erasures) for i, bits in enumerate(each))
    return message[: len(message) // 8 * 8]


def read_header(strands):
    """Its fields but the check, and the strands that are not its own."""
    read = {strand: read_strand(strand, 2, 18, 18, 24, 56) for strand in strands}
    found = {value % 16: row for value, row in filter(None, read.values())}
    bits = read_codeword([found.get(i, "?" * 112) for i in range(16)], 4, 0, lambda level, _: (400, 744)[level], False)
    assert to_bytes(bits[176:200]) == sha(to_bytes(bits[:176]))[:3]
    fields = []
    for size in HEADER_FIELDS[:-1]:
        fields.append(int(bits[:size], 2))
        bits = bits[size:]
    return fields, [strand for strand in read if not read[strand]]


def read_pool(strands):
    """The file in these strands, which have no primers and may come in any order."""
    fields, strands = read_header(strands)
    version, zero, for_erasures, split, name, length, words, rows, salt, slack, tail, shares = fields
    assert (version, zero) == (2, 0)
    key, shares = int.from_bytes(sha(name.to_bytes(3, "big"))[:8], "big"), shares.to_bytes(10, "big")
    index_bits = (words * rows - 1).bit_length()
    bits = salt + index_bits
    span = min(bits, -(-bits // 2) + slack)
    payload = length - span - tail
    read = (read_strand(strand, key, bits, span, span + tail, payload) for strand in strands)
    found = {value % 2**index_bits: row for value, row in read}
    message = ""
    for word in range(words):
        own = [found.get(row * words + word, "?" * 2 * payload) for row in range(rows)]
        message += read_codeword(own, 128, split, lambda level, n: -(-shares[level] * n // 255), for_erasures)
    content = to_bytes(message)
    data = content[20 : 20 + int.from_bytes(content[:4], "big")]
    assert content[4:20] == sha(data)[16:]
    return data
