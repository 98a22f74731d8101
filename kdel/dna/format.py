"""The pool format: how a file is laid out in codewords, and codewords in strands. See docs/reference/pool-format.md.

The file, with its length and hash (`pack_file`), is encoded as one or more codewords of the multilevel polar code. Each
codeword is cut into rows. Between its primers, a strand has an address and then a payload, which is one row XORed with
a pseudo-random mask (`Layout`). An address encodes a number, its value, whose high bits are a salt and whose low bits
are the strand's index. The mask depends on the value, so each salt gives a different strand for the same row.

Addresses form a tree code (`Addresses`), so searching for a read's address takes about as long in a pool of any size.
Each of an address's first bases carries one or two bits of the value, the highest bits first, and also depends on all
earlier bits. The remaining bases, called the tail, depend on the whole value. Two addresses therefore look unrelated
from their first differing bit on. For accurate reads nearly every base carries two bits, and for noisy reads only one.

The header (`Header`) holds the pool's parameters, including its name, which is a pseudo-random identifier. The header
is a small codeword with a fixed layout, whose rows are repeated in as many strands as the expected losses require. A
header strand's address contains the first byte of the pool's name, which keeps the reads of two pools apart. kdel
writes version 2 of the format, and reads versions 1 and 2.

The bits of each row are partitioned into markers, which the decoder knows in advance, and levels, each of which is a
polar codeword with its own redundancy. `kdel.codes.soft.levels.Partition` defines these, and the steps of a partition.
"""

import struct
from array import array
from collections.abc import Iterator
from hashlib import sha256, shake_128
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from kdel.bits import ceil_div, ceil_log2
from kdel.codes.soft.drift import Bytes, Ints
from kdel.codes.soft.levels import Partition, to_bits, to_units
from kdel.codes.soft.polar import Polar, cached_polar
from kdel.dna.chemistry import MAX_LENGTH, MIN_LENGTH
from kdel.errors import DecodeError, InputError
from kdel.native import accelerated

MAX_SIZE = 1 << 25
"""The size of the largest file that a pool can hold, in bytes."""
MAX_STRANDS = 1 << 23
"""The largest number of data strands that a valid header can specify."""
MAX_LEVEL_BITS = 1 << 17
"""The largest size of one level of a codeword, in bits. A level is a single polar codeword."""
MAX_SPLIT_STEPS = 3
"""The largest value of `Header.split_steps`, which is stored in two bits."""
SHARE_SCALE = 255
"""The denominator of `Header.shares`: a share of 255 means that the whole level is redundancy."""
OVERHEAD = 20
"""The number of bytes that `pack_file` puts before the file."""

WINDOW = 64
"""The number of bases of a read that the address search takes as input."""
NO_ADDRESS, TIE = -1, -2
"""The results of the address search if no address matches, and if more than one does."""
_MASK_64 = (1 << 64) - 1


def check_size(size: int) -> None:
    """Raises InputError if a file of `size` bytes is too large for a pool."""
    if size > MAX_SIZE:
        raise InputError(f"a pool holds at most {MAX_SIZE} bytes ({MAX_SIZE >> 20}M)")


def pack_file(data: bytes) -> bytes:
    """Returns the bytes that a pool's codewords carry: the file's length, half of its SHA-256 hash, and the file."""
    return len(data).to_bytes(4, "big") + sha256(data).digest()[-16:] + data


def unpack_file(content: bytes) -> bytes | None:
    """Inverts `pack_file`, ignoring any padding. Returns the file, or None if its length or its hash does not match."""
    data = content[OVERHEAD : OVERHEAD + int.from_bytes(content[:4], "big")]
    return data if content[:OVERHEAD] == pack_file(data)[:OVERHEAD] else None


class Addresses(NamedTuple):
    """The tree code that maps values to addresses. The C version of `find_addresses` relies on the fields' order."""

    key: int
    """A 64-bit number that seeds the hash from which the bases are derived."""
    strands: int
    """The number of strand indices in use. A value whose index is not below this number has no address."""
    index_bits: int
    """The number of low bits of a value that hold the strand's index."""
    bits: int
    """The number of bits in a value."""
    length: int
    """The length of an address in bases. It includes the tail, which separates values that differ only in late bits."""
    span: int
    """The number of bases before the tail. The value's bits are spread over these bases as evenly as possible."""

    def bits_before(self, depth: int) -> int:
        """Returns how many of the value's bits are carried by the first `depth` bases of an address."""
        return min(self.bits, ceil_div(depth * self.bits, self.span))

    @property
    def density(self) -> float:
        """Returns the fraction of all sequences of `length` bases that are valid addresses."""
        return self.strands * 2.0 ** (self.bits - self.index_bits - 2 * self.length)

    def bases(self, values: Ints) -> Bytes:
        """Returns the address of each of the `values`, as a row of bases."""
        rows = np.empty((len(values), self.length), np.uint8)
        unsigned = values.astype(np.uint64)
        for depth in range(self.length):
            before, after = self.bits_before(depth), self.bits_before(depth + 1)
            prefix = unsigned >> np.uint64(self.bits - before)
            branch = (unsigned >> np.uint64(self.bits - after)) % np.uint64(1 << after - before)
            rows[:, depth] = _branch_base(np.uint64(self.key ^ (depth << 56)) ^ prefix, branch, after - before)
        return rows

    def find(self, windows: Bytes, limit: int) -> Ints:
        """Returns for each row of WINDOW bases the value whose address matches the row's start within `limit` edits.

        The result for a row is NO_ADDRESS if no address matches, and TIE if several do. The search allows fewer edits
        in an address's first bases (see `_descend`), so it can miss an address whose edits are concentrated there.
        """
        return np.frombuffer(find_addresses(windows.tobytes(), self, limit), np.int64)


def _branch_base(node: Any, branch: Any, bits: int) -> Any:
    """Returns the base on the branch number `branch` of a node of the address tree that has 2^`bits` branches.

    The base is derived from the SplitMix64 hash of `node`, in such a way that the branches of one node have different
    bases. `node` and `branch` are either plain integers or arrays of unsigned 64-bit integers.
    """
    node = (node ^ (node >> 30)) * 0xBF58476D1CE4E5B9 & _MASK_64
    node = (node ^ (node >> 27)) * 0x94D049BB133111EB & _MASK_64
    node = node ^ (node >> 31)
    return (node % 4 + branch * (1 if bits == 2 else 1 + (node >> 2) % 3)) % 4


@accelerated
def find_addresses(windows: bytes, addresses: Addresses, limit: int) -> bytes:
    """Implements `Addresses.find` on concatenated rows of WINDOW bases, and returns a native int64 for each row."""
    values = array("q")
    for at in range(0, len(windows), WINDOW):
        equal = [sum(1 << j for j, base in enumerate(windows[at : at + WINDOW]) if base == b) for b in range(4)]
        found = list(_descend(addresses, equal, 0, 0, [(2 << edits) - 1 for edits in range(limit + 1)]))
        values.append(TIE if len(found) > 1 else found[0] if found else NO_ADDRESS)
    return values.tobytes()


def _descend(tree: Addresses, equal: list[int], depth: int, prefix: int, reach: list[int]) -> Iterator[int]:
    """Searches the address tree depth-first from one node, and yields the values whose addresses match the read.

    The node is `depth` bases below the root, and `prefix` holds the value's bits up to there. The matching is Wu and
    Manber's bit-parallel method. Bit j of equal[b] is set if base j of the read is b. Bit j of reach[e] is set if the
    address up to this node matches the read's first j bases with at most e edits.
    """
    if depth == tree.length:
        yield prefix
        return
    child_bits = tree.bits_before(depth + 1)
    new_bits = child_bits - tree.bits_before(depth)
    for branch in range(1 << new_bits):
        child = prefix << new_bits | branch
        smallest_index = (child << tree.bits - child_bits) % (1 << tree.index_bits)
        if smallest_index >= tree.strands:
            continue
        matches = equal[_branch_base(tree.key ^ (depth << 56) ^ prefix, branch, new_bits)]
        child_reach = [(reach[0] & matches) << 1]
        for fewer, as_many in pairwise(reach):
            # A match, a substitution or an insertion advances in the read, and a deletion does not.
            child_reach.append(((as_many & matches) | fewer | child_reach[-1]) << 1 | fewer)
        # Most of the search's work is near the root, so two edits are allowed at first, and one more per six bases.
        if child_reach[min(2 + depth // 6, len(reach) - 1)]:
            yield from _descend(tree, equal, depth + 1, child, child_reach)


class Layout(NamedTuple):
    """The arrangement of codewords in strands, either for a pool's data or for its header.

    There are `words` codewords of `rows` rows each. The strand with index i holds row i // words of codeword i % words.
    """

    addresses: Addresses
    payload: int
    """The number of bases that carry a row. They follow the address, and each holds two bits."""
    words: int
    rows: int
    partition: Partition
    """The assignment of the bits of each row to markers and levels."""
    redundancy: tuple[int, ...]
    """The number of redundant bits in each level of a codeword."""
    for_erasures: bool = False
    """Whether the polar codes are optimised for strand dropout rather than for errors within strands."""

    @property
    def codes(self) -> list[Polar]:
        """Returns the polar code of each level. A level consists of its bits from all the rows of a codeword."""
        levels = zip(self.partition.sizes(2 * self.payload), self.redundancy, strict=True)
        return [cached_polar(self.rows * size, redundancy, self.for_erasures) for size, redundancy in levels]

    @property
    def message_bits(self) -> int:
        """Returns the number of message bits in one codeword."""
        return self.rows * sum(self.partition.sizes(2 * self.payload)) - sum(self.redundancy)

    def indices(self, values: Ints) -> Ints:
        """Returns the strand index that each of the address `values` contains."""
        return values % (1 << self.addresses.index_bits)

    def encode(self, message: Bytes) -> Bytes:
        """Encodes the bits of `message` as one codeword, and returns the bits of each of its rows, not yet masked."""
        rows = np.zeros((self.rows, 2 * self.payload), np.uint8)
        at = 0
        for level, code in zip(self.partition.levels, self.codes, strict=True):
            rows[:, level] = code.encode(message[None, at : at + code.message_bits]).reshape(self.rows, -1)
            at += code.message_bits
        return rows

    def blank_strands(self, values: Ints) -> Bytes:
        """Returns for each of the `values` the bits of its strand if the row is all zero: address, then mask."""
        seed = b"kdel pool" + self.addresses.key.to_bytes(8, "big")
        size = ceil_div(self.payload, 4)
        masks = b"".join([shake_128(seed + value.to_bytes(8, "big")).digest(size) for value in values.tolist()])
        bits = np.unpackbits(np.frombuffer(masks, np.uint8).reshape(-1, size), axis=1, count=2 * self.payload)
        return np.hstack([to_bits(self.addresses.bases(values), 2), bits])

    def bodies(self, values: Ints, rows: Bytes) -> Bytes:
        """Returns the bases of strands without primers: each value's address, then its row XORed with its mask."""
        bits = self.blank_strands(values)
        bits[:, 2 * self.addresses.length :] ^= rows
        return to_units(bits, 2)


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
"""The layout of the header for each version of the format. The value of a header strand's address consists of the first
byte of the pool's name, a salt, and an index i. The strand holds row i % 16."""
NAME_SHIFT = 10
"""The number of bits, for the salt and the index, that follow the name's first byte in a header strand's address."""

_FIELDS = {1: struct.Struct(">B4sHHHBB3x12s"), 2: struct.Struct(">B3sHHHBB10s")}
"""The binary layout of the header's fields for each version of the format."""
_CHECK_BYTES = {1: 4, 2: 3}
"""The number of bytes of SHA-256 that follow the header's fields, for each version of the format."""


class Header(NamedTuple):
    """The parameters of a pool, from which the layout of its data strands follows."""

    name: bytes
    """The pool's pseudo-random identifier, from which the key of its addresses is derived."""
    length: int
    """The length of a strand in bases, not counting its primers."""
    words: int
    """The number of codewords."""
    rows: int
    """The number of rows, and so of strands, in each codeword."""
    salt_bits: int
    slack: int
    """The number of extra bases over which an address's bits are spread, beyond the minimum of one base per two bits.
    The total is capped at one base per bit."""
    tail: int
    """The number of bases at the end of an address that carry no new bits, and only add redundancy."""
    split_steps: int
    """The number of the partition's last steps that are split into two levels each. The other steps are one level."""
    for_erasures: bool
    shares: tuple[int, ...] = ()
    """For each level, the fraction of its bits that are redundant, in units of 1/255."""
    version: int = 2

    @property
    def partition(self) -> Partition:
        return Partition(64, 2) if self.version == 1 else Partition(128, 2, widest_split=1 << self.split_steps)

    @property
    def addresses(self) -> Addresses:
        """Returns the tree code for the addresses of the data strands."""
        key = int.from_bytes(sha256(self.name).digest()[:8], "big")
        strands = self.words * self.rows
        bits = ceil_log2(strands) + self.salt_bits
        span = min(bits, ceil_div(bits, 2) + self.slack)
        return Addresses(key, strands, ceil_log2(strands), bits, span + self.tail, max(1, span))

    @property
    def level_sizes(self) -> list[int]:
        """Returns the number of bits in each level of one data codeword."""
        return [self.rows * size for size in self.partition.sizes(2 * (self.length - self.addresses.length))]

    @property
    def layout(self) -> Layout:
        """Returns the layout of the data strands."""
        addresses = self.addresses
        levels = zip(self.shares, self.level_sizes, strict=True)
        redundancy = tuple(ceil_div(share * size, SHARE_SCALE) for share, size in levels)
        payload = self.length - addresses.length
        return Layout(addresses, payload, self.words, self.rows, self.partition, redundancy, self.for_erasures)

    def as_bits(self) -> Bytes:
        """Returns the message bits of the header's codeword in format version 2: the fields and their checksum."""
        first = self.version << 4 | self.for_erasures << 2 | self.split_steps
        sizes = self.length, self.words, self.rows, self.salt_bits << 4 | self.slack, self.tail
        fields = _FIELDS[2].pack(first, self.name, *sizes, bytes(self.shares))
        return np.unpackbits(np.frombuffer(fields + sha256(fields).digest()[: _CHECK_BYTES[2]], np.uint8))


def header_strands(rate: float, strands: int) -> int:
    """Returns the number of header strands for a pool with the code rate `rate` and with `strands` data strands.

    The header must survive whatever the data survives, so its number of strands is inversely proportional to the code
    rate. It has at least one strand for each of its rows, and one for every 400 data strands.
    """
    return max(HEADERS[2].rows, ceil(11 / rate), strands // 400)


def read_header(bits: Bytes, version: int) -> Header | None:
    """Parses the message `bits` of a header codeword that was decoded with the layout `HEADERS[version]`.

    Returns None if the checksum does not match. Raises DecodeError if the checksum matches, but the header states
    another version or has values that no pool can have.
    """
    content = np.packbits(bits).tobytes()
    fields = content[: _FIELDS[version].size]
    if not content[len(fields) :].startswith(sha256(fields).digest()[: _CHECK_BYTES[version]]):
        return None
    first, name, length, words, rows, salt, tail, shares = _FIELDS[version].unpack(fields)
    stated_version = first if version == 1 else first >> 4
    if stated_version != version:
        raise DecodeError(
            f"this pool has format version {stated_version}, but this kdel reads only versions 1 and 2; "
            "install a newer kdel"
        )
    if version == 1:
        # Version 1 has one bit in each base of an address, which any large slack gives.
        header = Header(name, length, words, rows, salt, 255, tail, 0, False, version=1)
    else:
        header = Header(name, length, words, rows, salt >> 4, salt % 16, tail, first % 4, bool(first & 4))
    header = header._replace(shares=tuple(shares[: len(header.partition.levels)]))
    is_sane = MIN_LENGTH <= length <= MAX_LENGTH and 0 < words * rows <= MAX_STRANDS and header.salt_bits <= 12
    if is_sane and tail <= 16 and max(header.level_sizes) <= MAX_LEVEL_BITS and header.layout.message_bits >= 8:
        return header
    raise DecodeError("the pool's header has impossible values")
