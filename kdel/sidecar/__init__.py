"""Sidecars: small files that lie beside a file or folder, and from which it can be rebuilt after damage.

The protected file or folder itself is not modified. The error-correcting code works on one string of bytes, which for a
folder is the concatenation of its files. docs/reference/sidecar-format.md has the construction and its proof, and uses
these terms:

leaf        one of the equal pieces into which the data is cut, and the unit in which damage is counted
block       2^v consecutive leaves, where v is the block's level; the blocks of level 0 are the leaves
interleave  with S interleaves, block i of a level belongs to interleave i mod S; Reed-Solomon syndromes are computed
            for each interleave separately

`encoder` chooses the sizes and computes the syndromes, `decoder` rebuilds the data, and `format` reads and writes the
bytes of a sidecar. The functions `protect` and `repair` in this file use those three modules on data in memory.

The other modules implement the commands protect, verify and repair for files on a disk. They treat a single file like a
folder with one entry, and work in three steps:

1. `locating` turns the names that the user gave into targets: files or folders, each with its sidecar. The module
   `targets` defines the class for them.
2. `comparison` (with `scanning` and `matching`) finds the files that have changed since they were protected, and
   supplies the bytes that they had then.
3. `protecting` (with `updating`), `verifying` and `repairing` (with `restoring`) act on that comparison.

`streams` handles files that `kdel encode` wrote, which have error correction of their own. `api` offers the three
commands as Python functions.
"""

from hashlib import sha256

from kdel.arguments import Data
from kdel.errors import DecodeError
from kdel.io.chunks import split_buffer
from kdel.sidecar.decoder import DamagedData, Recovery
from kdel.sidecar.encoder import Budget, choose_shape, compute_code
from kdel.sidecar.format import FILE, Item, Listing, Sidecar, hash_checked, read_sidecar, trailing_zeros

__all__ = ["protect", "repair"]


def protect(data: Data, k: int | None = None, *, parity: float | None = None) -> bytes:
    """Returns the bytes of a sidecar, from which `repair` can rebuild `data` after damage.

    Give either `k`, the number of edits that the sidecar must be able to repair, or `parity`, the sidecar's approximate
    size as a percentage of the data's size. With neither, `parity` is 1. An edit deletes, inserts or changes one bit or
    one byte. Small data gets a larger sidecar than the percentage says, so that it can lose 4096 consecutive bytes.

    >>> data = bytes(range(256)) * 400
    >>> repair(data[:5000] + data[5001:], protect(data, k=3)) == data
    True
    """
    data = b"".join(split_buffer(data))
    digest, shape = sha256(data).digest(), choose_shape(len(data), k, parity)
    code = compute_code(shape, digest, lambda offset, size: data[offset : offset + size].ljust(size, b"\0"))
    item = Item("", FILE, len(data), content=digest, zeros=trailing_zeros(data))
    return Sidecar(shape, digest, code, Listing(Budget(k, parity), [item])).to_bytes()


def repair(damaged: Data, sidecar: Data) -> bytes:
    """Returns the original data, rebuilt from a `damaged` copy and the bytes of the `sidecar` that `protect` made.

    Raises DecodeError if the damage is more than the sidecar can repair, or if the sidecar is unreadable or protects a
    folder. The result is checked against the original's SHA-256.
    """
    damaged_data = DamagedData.of(b"".join(split_buffer(damaged, pad=True)))
    shape, key, code, listing = read_sidecar(split_buffer(sidecar, pad=True))
    if listing.is_folder:
        raise DecodeError("the sidecar protects a whole folder, and not a single file")
    return b"".join(
        hash_checked(Recovery(damaged_data, shape, key, code).read(0, shape.size), listing.items[0].content)
    )
