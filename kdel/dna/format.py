"""How a file lies in words, and words in strands. All of this is part of the format.

The header that describes a pool, in both versions of the format.

It is a small word of a fixed layout, whose rows are repeated in as many strands as the channel calls for. A header
strand's address holds the first byte of the pool's name, by which the reads of two pools are kept apart.

Addresses as a tree code, so that a search takes about as long in any size of pool.

Each of an address's first bases carries one or two bits of its value, the highest first, and depends on all the bits
before. The bases after those depend on the whole value. So two addresses look unrelated from their first different bit
on. On a good channel nearly every base carries two bits, and on a poor one each carries one.
"""

import struct
from array import array
from collections.abc import Iterator, Sequence
from hashlib import sha256, shake_128
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from kdel.bits import ceil_div, ceil_log2
from kdel.codes.soft.drift import Bytes, Ints
from kdel.codes.soft.levels import Partition, to_bits, to_units
from kdel.codes.soft.polar import Polar, polar
from kdel.dna.chemistry import MAX_LENGTH, MIN_LENGTH
from kdel.errors import DecodeError, InputError
from kdel.native import accelerated

WINDOW = 64
"""The search looks at this many bases of a read."""
NO_ADDRESS, TIE = -1, -2
_ALL = (1 << 64) - 1


class Addresses(NamedTuple):
    """A value has `bits` bits. The last `index_bits` of them are the strand's index, which is below `strands`."""

    key: int
    strands: int
    index_bits: int
    bits: int
    length: int
    """The bases of an address. The last few are a tail, which sets the last bits apart too."""
    span: int
    """The first so many of them carry the bits, as evenly as can be."""

    def bits_before(self, depth: int) -> int:
        """How many of the value's bits the first `depth` bases carry."""
        return min(self.bits, ceil_div(depth * self.bits, self.span))

    @property
    def density(self) -> float:
        """The share of all words of this length that are addresses."""
        return self.strands * 2.0 ** (self.bits - self.index_bits - 2 * self.length)

    def bases(self, values: Ints) -> Bytes:
        rows, whole = np.empty((len(values), self.length), np.uint8), values.astype(np.uint64)
        for depth in range(self.length):
            before, after = self.bits_before(depth), self.bits_before(depth + 1)
            prefix, branch = whole >> np.uint64(self.bits - before), whole >> np.uint64(self.bits - after)
            node = np.uint64(self.key ^ (depth << 56)) ^ prefix
            rows[:, depth] = _base(node, branch % np.uint64(1 << after - before), after - before)
        return rows

    def find(self, starts: Bytes, limit: int) -> Ints:
        """For each row of WINDOW bases, the one value whose address fits its start with at most `limit` edits.

        Edits that crowd into the first bases can hide an address, as `_descend` prunes them.
        """
        return np.frombuffer(find_addresses(starts.tobytes(), self, limit), np.int64)


def _base(node: Any, branch: Any, bits: int) -> Any:
    """The base on one branch of a node, by a hash (SplitMix64's). No two branches have the same base.

    The arguments are plain integers, or arrays of 64 bits.
    """
    node = (node ^ (node >> 30)) * 0xBF58476D1CE4E5B9 & _ALL
    node = (node ^ (node >> 27)) * 0x94D049BB133111EB & _ALL
    node = node ^ (node >> 31)
    return (node % 4 + branch * (1 if bits == 2 else 1 + (node >> 2) % 3)) % 4


@accelerated
def find_addresses(starts: bytes, addresses: Addresses, limit: int) -> bytes:
    """For each WINDOW bases, its value in eight bytes, or NO_ADDRESS or TIE where there is not exactly one."""
    values = array("q")
    for at in range(0, len(starts), WINDOW):
        equal = [sum(1 << j for j, base in enumerate(starts[at : at + WINDOW]) if base == b) for b in range(4)]
        found = list(_descend(addresses, equal, 0, 0, [(2 << edits) - 1 for edits in range(limit + 1)]))
        values.append(TIE if len(found) > 1 else found[0] if found else NO_ADDRESS)
    return values.tobytes()


def _descend(tree: Addresses, equal: list[int], depth: int, prefix: int, reach: list[int]) -> Iterator[int]:
    """A depth-first search of the tree, which yields the values that fit. It is Wu and Manber's bit-parallel matching.

    Bit j of reach[e] says that the address so far fits the read's first j bases with at most e edits. Bit j of
    equal[b] says that base j of the read is b.
    """
    if depth == tree.length:
        yield prefix
        return
    known = tree.bits_before(depth + 1)
    bits = known - tree.bits_before(depth)
    for branch in range(1 << bits):
        longer = prefix << bits | branch
        if (longer << tree.bits - known) % (1 << tree.index_bits) >= tree.strands:
            continue
        same = equal[_base(tree.key ^ (depth << 56) ^ prefix, branch, bits)]
        after = [(reach[0] & same) << 1]
        for fewer, as_many in pairwise(reach):
            # A match, a substitution or an insertion moves on in the read, and a deletion does not.
            after.append(((as_many & same) | fewer | after[-1]) << 1 | fewer)
        # Most of the tree is near its root, so two edits are allowed at first, and one more every six bases.
        if after[min(2 + depth // 6, len(reach) - 1)]:
            yield from _descend(tree, equal, depth + 1, longer, after)


class Layout(NamedTuple):
    """How words lie in the strands of the data, or of the header. Strand i is row i // words of word i mod words."""

    addresses: Addresses
    payload: int
    """The bases of a strand that follow its address."""
    words: int
    rows: int
    partition: Partition
    redundancy: tuple[int, ...]
    for_erasures: bool = False
    """Whether the polar codes are built for lost strands, more than for errors."""

    @property
    def codes(self) -> list[Polar]:
        sizes = self.partition.sizes(2 * self.payload)
        return [polar(self.rows * size, r, self.for_erasures) for size, r in zip(sizes, self.redundancy, strict=True)]

    @property
    def message_bits(self) -> int:
        """The bits of a word's message."""
        return self.rows * sum(self.partition.sizes(2 * self.payload)) - sum(self.redundancy)

    def indices(self, values: Ints) -> Ints:
        """The numbers of the strands with these addresses."""
        return values % (1 << self.addresses.index_bits)

    def encode(self, message: Bytes) -> Bytes:
        """The bits of each row of a word, without their masks."""
        rows, at = np.zeros((self.rows, 2 * self.payload), np.uint8), 0
        for level, code in zip(self.partition.levels, self.codes, strict=True):
            rows[:, level] = code.encode(message[None, at : at + code.message_bits]).reshape(self.rows, -1)
            at += code.message_bits
        return rows

    def blanks(self, values: Ints) -> Bytes:
        """The bits of the strands with these addresses if their rows are zero: each address, and then its mask."""
        seed, size = b"kdel pool" + self.addresses.key.to_bytes(8, "big"), ceil_div(self.payload, 4)
        masks = b"".join([shake_128(seed + value.to_bytes(8, "big")).digest(size) for value in values.tolist()])
        bits = np.unpackbits(np.frombuffer(masks, np.uint8).reshape(-1, size), axis=1, count=2 * self.payload)
        return np.hstack([to_bits(self.addresses.bases(values), 2), bits])

    def bodies(self, values: Ints, rows: Bytes) -> Bytes:
        """The strands without their primers, as bases: each address, and then its row under the address's mask."""
        bits = self.blanks(values)
        bits[:, 2 * self.addresses.length :] ^= rows
        return to_units(bits, 2)


MAX_SIZE = 1 << 25
OVERHEAD = 20


def pack_file(data: bytes) -> bytes:
    """What the words of a pool hold between them: the file's length, a hash of it, and its bytes."""
    return len(data).to_bytes(4, "big") + sha256(data).digest()[-16:] + data


def unpack_file(content: bytes) -> bytes | None:
    """The file, or None unless it has its hash."""
    data = content[OVERHEAD : OVERHEAD + int.from_bytes(content[:4], "big")]
    return data if content[:OVERHEAD] == pack_file(data)[:OVERHEAD] else None


def check_size(size: int) -> None:
    if size > MAX_SIZE:
        raise InputError(f"a pool holds at most {MAX_SIZE} bytes ({MAX_SIZE >> 20}M)")


LONGEST_LEVEL = 1 << 17
MAX_STRANDS = 1 << 23
WHOLE = 255
"""Shares of a level are counted in 255ths."""
MOST_SPLIT_STEPS = 3

HEADERS = {
    2: Layout(
        Addresses(key=2, strands=16, index_bits=4, bits=18, length=24, span=18),
        payload=56, words=1, rows=16, partition=Partition(4, 1), redundancy=(400, 744),
    ),
    1: Layout(
        Addresses(key=0, strands=64, index_bits=6, bits=18, length=28, span=18),
        payload=48, words=1, rows=16, partition=Partition(4, 1), redundancy=(320, 560),
    ),
}  # fmt: skip
"""The layout of the header, by version. An address holds a byte of the name, a salt, and an index i for row i mod
16."""
NAME_SHIFT = 10
"""The bits of a header's address that follow the name."""

_FIELDS = {1: struct.Struct(">B4sHHHBB3x12s"), 2: struct.Struct(">B3sHHHBB10s")}
_CHECK_BYTES = {1: 4, 2: 3}


class Header(NamedTuple):
    name: bytes
    length: int
    """The bases of a strand without its primers."""
    words: int
    rows: int
    salt_bits: int
    slack: int
    """The bases that carry an address's bits, beyond the fewest that could. There is never more than one a bit."""
    tail: int
    """The bases of an address that follow those."""
    split_steps: int
    """How many of the ruler's last steps are two levels each."""
    for_erasures: bool
    shares: tuple[int, ...] = ()
    """For each level, the 255ths of it that are redundancy."""
    version: int = 2

    @property
    def partition(self) -> Partition:
        return Partition(64, 2) if self.version == 1 else Partition(128, 2, widest_split=1 << self.split_steps)

    @property
    def addresses(self) -> Addresses:
        strands, key = self.words * self.rows, int.from_bytes(sha256(self.name).digest()[:8], "big")
        bits = ceil_log2(strands) + self.salt_bits
        span = min(bits, ceil_div(bits, 2) + self.slack)
        return Addresses(key, strands, ceil_log2(strands), bits, span + self.tail, max(1, span))

    @property
    def level_sizes(self) -> list[int]:
        return [self.rows * size for size in self.partition.sizes(2 * (self.length - self.addresses.length))]

    @property
    def layout(self) -> Layout:
        addresses, redundancy = self.addresses, _redundancy(self.shares, self.level_sizes)
        payload = self.length - addresses.length
        return Layout(addresses, payload, self.words, self.rows, self.partition, redundancy, self.for_erasures)

    def as_bits(self) -> Bytes:
        """The message of the header's word, in version 2."""
        first = self.version << 4 | self.for_erasures << 2 | self.split_steps
        sizes = self.length, self.words, self.rows, self.salt_bits << 4 | self.slack, self.tail
        fields = _FIELDS[2].pack(first, self.name, *sizes, bytes(self.shares))
        return np.unpackbits(np.frombuffer(fields + sha256(fields).digest()[: _CHECK_BYTES[2]], np.uint8))


def header_strands(rate: float, strands: int) -> int:
    """How many strands the header gets in a pool of this code rate and size.

    A header that is as strong as the data has as much more to lose as they have redundancy.
    """
    return max(HEADERS[2].rows, ceil(11 / rate), strands // 400)


def read_header(bits: Bytes, kind: int) -> Header | None:
    """The header in the message of a word with the layout of that version, or None unless it passes its check.

    Raises DecodeError if no pool can be like that.
    """
    content = np.packbits(bits).tobytes()
    fields = content[: _FIELDS[kind].size]
    if not content[len(fields) :].startswith(sha256(fields).digest()[: _CHECK_BYTES[kind]]):
        return None
    first, name, length, words, rows, salt, tail, shares = _FIELDS[kind].unpack(fields)
    if (version := first if kind == 1 else first >> 4) != kind:
        raise DecodeError(f"this pool has version {version}, and this kdel reads 1 and 2; install a later kdel")
    if kind == 1:
        header = Header(name, length, words, rows, salt, WHOLE, tail, 0, False, version=1)
    else:
        header = Header(name, length, words, rows, salt >> 4, salt % 16, tail, first % 4, bool(first & 4))
    header = header._replace(shares=tuple(shares[: len(header.partition.levels)]))
    is_sane = MIN_LENGTH <= length <= MAX_LENGTH and 0 < words * rows <= MAX_STRANDS and header.salt_bits <= 12
    if is_sane and tail <= 16 and max(header.level_sizes) <= LONGEST_LEVEL and header.layout.message_bits >= 8:
        return header
    raise DecodeError("the pool's header asks for the impossible")


def _redundancy(shares: Sequence[int], sizes: Sequence[int]) -> tuple[int, ...]:
    return tuple(ceil_div(share * size, WHOLE) for share, size in zip(shares, sizes, strict=True))
