"""The format of a pool, which is the set of DNA strands that stores one file. See docs/reference/pool-format.md.

A strand is a sequence of bases (A, C, G and T), and each base holds two bits. It may have a primer at each end. These
are fixed sequences that a laboratory needs to copy the pool, and they carry no data.

Codewords. The file, with its length and hash (`pack_file`), is encoded as one or more codewords of the multilevel polar
code. Each codeword is cut into rows of equal length, and each row goes into one data strand.

Levels. A partition divides the bits of every row in the same way. Bits at a fixed period are markers, whose values the
decoder knows. The other bits form sets called steps: first the bits halfway between the markers, then the bits halfway
between all those so far, and so on. Each step is one level, or is split into two. A level's bits from all the rows of a
codeword together form one polar codeword, which has its own amount of redundancy.

Strands (`Layout`). Between its two primers, a data strand has an address and then a payload. The address encodes a
number, called its value. The value's low bits are the strand's index, and its high bits are a salt, a number that the
encoder may choose freely. The payload is the row XORed with a pseudo-random mask that depends on the value. So each
salt gives a different strand for the same row.

Addresses (`Addresses`). The addresses form a tree code, so the address in a read (a noisy copy of a strand) is found by
a tree search, without trying every address. Each of an address's first bases carries one or two bits of the value, the
highest bits first, and also depends on all earlier bits. The remaining bases, called the tail, carry no new bits and
depend on the whole value. Two addresses therefore look unrelated after the first bit in which their values differ. The
encoder chooses for each pool over how many bases the bits are spread. More bases tolerate more edits, that is,
deletions, insertions and substitutions of bases.

Header (`Header`). The header holds the pool's parameters, including its name, which is a pseudo-random identifier. It
is a small codeword with a fixed layout, and has strands of its own, in which its rows may be repeated. A header
strand's address contains the first byte of the pool's name, which usually keeps the headers of two pools apart.

kdel writes version 2 of the format, and reads versions 1 and 2.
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
"""The denominator of the fractions in `Header.shares`: a share of 255 means that all bits of a level are redundant."""
OVERHEAD = 20
"""The number of bytes that `pack_file` puts before the file."""

WINDOW = 64
"""The length, in bases, of the piece of a read in which `Addresses.find` looks for an address. The piece starts where
the address should begin."""
NO_ADDRESS, TIE = -1, -2
"""Two special results of `Addresses.find`: NO_ADDRESS if no address matches a read, and TIE if several do."""
_MASK_64 = (1 << 64) - 1


def check_size(size: int) -> None:
    """Raises InputError if a file of `size` bytes is too large for a pool."""
    if size > MAX_SIZE:
        raise InputError(f"a pool holds at most {MAX_SIZE} bytes ({MAX_SIZE >> 20}M)")


def pack_file(data: bytes) -> bytes:
    """Returns the bytes that a pool's codewords carry for the file `data`.

    They are the file's length in 4 bytes, the last 16 bytes of its SHA-256 hash, and the file itself.
    """
    return len(data).to_bytes(4, "big") + sha256(data).digest()[-16:] + data


def unpack_file(content: bytes) -> bytes | None:
    """Inverts `pack_file`: returns the file in `content`, or None if the stored length or hash does not match it.

    Any bytes after the file's end are ignored.
    """
    data = content[OVERHEAD : OVERHEAD + int.from_bytes(content[:4], "big")]
    return data if content[:OVERHEAD] == pack_file(data)[:OVERHEAD] else None


class Addresses(NamedTuple):
    """The tree code that maps each value (a salt and a strand's index) to an address (a sequence of bases).

    The C version of `find_addresses` reads the fields by position, so their order must not change.
    """

    key: int
    """A 64-bit number that seeds the hash from which the bases are derived."""
    strands: int
    """The number of strand indices in use. `find` never returns a value whose index is this number or larger."""
    index_bits: int
    """The number of low bits of a value that hold the strand's index."""
    bits: int
    """The number of bits in a value."""
    length: int
    """The length of an address in bases: `span` bases that carry the value's bits, and then the tail. The tail depends
    pseudo-randomly on the whole value, so even two values that differ only in the last bit usually get addresses that
    differ in several bases."""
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
        """Returns for each row of `windows` the value of the address with which that row begins.

        Each row holds WINDOW bases of a read. An address matches if it is within `limit` edits of a prefix of the row.
        The result is NO_ADDRESS if no address matches, and TIE if several do. To save time, the search also allows at
        most 2 edits in an address's first 6 bases, 3 in its first 12, and so on. It misses an address with more.
        """
        return np.frombuffer(find_addresses(windows.tobytes(), self, limit), np.int64)


def _branch_base(node: Any, branch: Any, bits: int) -> Any:
    """Returns the base (0 to 3) that labels branch number `branch` of a node in the tree of addresses.

    The node has 2^`bits` branches, where `bits` is 0, 1 or 2, and they all get different bases. `node` is a 64-bit
    number that identifies the node, and the bases are derived from its SplitMix64 hash. `node` and `branch` are either
    plain integers or arrays of unsigned 64-bit integers.
    """
    node = (node ^ (node >> 30)) * 0xBF58476D1CE4E5B9 & _MASK_64
    node = (node ^ (node >> 27)) * 0x94D049BB133111EB & _MASK_64
    node = node ^ (node >> 31)
    return (node % 4 + branch * (1 if bits == 2 else 1 + (node >> 2) % 3)) % 4


@accelerated
def find_addresses(windows: bytes, addresses: Addresses, limit: int) -> bytes:
    """Does the work of `Addresses.find`, with bytes in place of arrays so that a C version can replace it.

    `windows` is the concatenation of rows of WINDOW bases. The result has an int64, in native byte order, for each row.
    """
    values = array("q")
    for at in range(0, len(windows), WINDOW):
        equal = [sum(1 << j for j, base in enumerate(windows[at : at + WINDOW]) if base == b) for b in range(4)]
        found = list(_descend(addresses, equal, 0, 0, [(2 << edits) - 1 for edits in range(limit + 1)]))
        values.append(TIE if len(found) > 1 else found[0] if found else NO_ADDRESS)
    return values.tobytes()


def _descend(tree: Addresses, equal: list[int], depth: int, prefix: int, reach: list[int]) -> Iterator[int]:
    """Searches the address tree depth-first from one node, and yields the values whose addresses match the read.

    The node is `depth` bases below the root, and `prefix` holds the bits of the value that those bases carry. The read
    is given as `equal`: bit j of equal[b] is set if base j of the read is b. The matching is Wu and Manber's
    bit-parallel method. `reach` has an entry for each allowed number e of edits, from 0 up. Bit j of reach[e] is set if
    the address's first `depth` bases match the read's first j bases with at most e edits.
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
        # Most of the search's work is near the root. So at most 2 edits are allowed in the first 6 bases, 3 in the
        # first 12, and so on.
        if child_reach[min(2 + depth // 6, len(reach) - 1)]:
            yield from _descend(tree, equal, depth + 1, child, child_reach)


class Layout(NamedTuple):
    """The arrangement of codewords in strands, either for a pool's data or for its header.

    There are `words` codewords of `rows` rows each. The strand with index i holds row i // words of codeword i % words.
    The exception is the header in version 1 of the format. It has 64 indices for its 16 rows, and index i holds row
    i % 16.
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
    """Whether the polar codes are optimised for erasures, which lost strands cause, rather than for edits in reads."""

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
        """Encodes `message` as one codeword, and returns a 2-D array with the bits of each row, not yet masked.

        `message` has `message_bits` bits, one per element. The markers in the result are 0.
        """
        rows = np.zeros((self.rows, 2 * self.payload), np.uint8)
        at = 0
        for level, code in zip(self.partition.levels, self.codes, strict=True):
            rows[:, level] = code.encode(message[None, at : at + code.message_bits]).reshape(self.rows, -1)
            at += code.message_bits
        return rows

    def blank_strands(self, values: Ints) -> Bytes:
        """Returns for each of the address `values` the bits of its address, two per base, and then those of its mask.

        These are the bits of the strand, without primers, that would carry a row of zeros.
        """
        seed = b"kdel pool" + self.addresses.key.to_bytes(8, "big")
        size = ceil_div(self.payload, 4)
        masks = b"".join([shake_128(seed + value.to_bytes(8, "big")).digest(size) for value in values.tolist()])
        bits = np.unpackbits(np.frombuffer(masks, np.uint8).reshape(-1, size), axis=1, count=2 * self.payload)
        return np.hstack([to_bits(self.addresses.bases(values), 2), bits])

    def bodies(self, values: Ints, rows: Bytes) -> Bytes:
        """Returns for each of the address `values` the bases of a strand without primers: its address and its payload.

        `rows` has the bits of one unmasked row for each value, or a single row for all of them.
        """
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
"""Maps each version of the format to the layout of the header's strands.

The value of a header strand's address has 18 bits. The highest 8 are the first byte of the pool's name. Then come a
salt and an index i, of 6 and 4 bits in version 2, and of 4 and 6 bits in version 1. The strand holds row i % 16 of the
header's codeword.
"""
NAME_SHIFT = 10
"""The number of low bits that hold the salt and the index in the value of a header strand's address. Shifting the value
right by this number gives the first byte of the pool's name."""

_FIELDS = {1: struct.Struct(">B4sHHHBB3x12s"), 2: struct.Struct(">B3sHHHBB10s")}
"""Maps each version of the format to the binary layout of the fields of `Header`.

The order is version, name, length, words, rows, salt_bits, tail and shares. In version 2, the byte of the version also
holds for_erasures and split_steps, and the byte of salt_bits also holds slack.
"""
_CHECK_BYTES = {1: 4, 2: 3}
"""Maps each version of the format to the length in bytes of the header's checksum. The checksum follows the header's
fields, and is the start of their SHA-256 hash."""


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
    """The number of bits of salt in the value of a data strand's address."""
    slack: int
    """The number of extra bases over which the value's bits are spread in a data strand's address. A value of b bits is
    spread over ceil(b / 2) + slack bases, but over at most b."""
    tail: int
    """The number of bases at the end of a data strand's address that carry no new bits, and only add redundancy."""
    split_steps: int
    """How many of the partition's steps, counted from the last, are split into two levels each. Each other step is a
    single level. Version 1 ignores this field, and splits every step."""
    for_erasures: bool
    """Whether the data's polar codes are optimised for lost strands rather than for edits in reads."""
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
        """Returns the header's fields and their checksum, in the layout of version 2, with one bit per element.

        These bits are the message of the header's codeword.
        """
        first = self.version << 4 | self.for_erasures << 2 | self.split_steps
        sizes = self.length, self.words, self.rows, self.salt_bits << 4 | self.slack, self.tail
        fields = _FIELDS[2].pack(first, self.name, *sizes, bytes(self.shares))
        return np.unpackbits(np.frombuffer(fields + sha256(fields).digest()[: _CHECK_BYTES[2]], np.uint8))


def header_strands(rate: float, strands: int) -> int:
    """Returns how many header strands a pool gets if it has `strands` data strands and its data has the code `rate`.

    The result is the largest of three numbers: 16, which is one strand for each row of the header; 11 / `rate`, rounded
    up; and one for every 400 data strands. The second is there because data with a lower code rate survives the loss of
    more strands, and the header must survive that loss too.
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
        # In version 1, each base before an address's tail carries one bit. The large slack of 255 has that effect.
        header = Header(name, length, words, rows, salt, 255, tail, 0, False, version=1)
    else:
        header = Header(name, length, words, rows, salt >> 4, salt % 16, tail, first % 4, bool(first & 4))
    header = header._replace(shares=tuple(shares[: len(header.partition.levels)]))
    is_sane = MIN_LENGTH <= length <= MAX_LENGTH and 0 < words * rows <= MAX_STRANDS and header.salt_bits <= 12
    if is_sane and tail <= 16 and max(header.level_sizes) <= MAX_LEVEL_BITS and header.layout.message_bits >= 8:
        return header
    raise DecodeError("the pool's header has impossible values")
