"""Sidecars: small files beside an untouched file or folder, from which that is rebuilt after damage.

The code works on one string of bytes, which for a folder is all its files end to end. docs/reference/sidecar-format.md has the
construction and its proof, and uses these terms:

leaf        the smallest piece of the data, and the unit in which damage is counted
block       2^v consecutive leaves, on level v
interleave  the blocks or leaves whose numbers agree modulo some count; each is one Reed-Solomon word

`shape` chooses the sizes, `syndromes` encodes, and `recovery` decodes with the help of `search`. `format` and `listing`
hold the bytes of a sidecar.

One engine applies the code to files on a disk, and treats a single file as a tree of one. It has three steps:

1. `arguments` turns what the user named into `targets`, each a file or folder with its sidecar.
2. `comparison` says which files lack their protected bytes, by `scanning` and `matching`, and supplies those bytes.
3. `protecting`, `verifying` and `repairing` act on its answer.
"""

from hashlib import sha256

from kdel.arguments import Data
from kdel.errors import DecodeError
from kdel.io.chunks import split_buffer
from kdel.sidecar.decoder import Recovery, Subject
from kdel.sidecar.encoder import Budget, choose_shape, compute_code
from kdel.sidecar.format import FILE, Item, Listing, Sidecar, checked, read_sidecar, trailing_zeros

__all__ = ["protect", "repair"]


def protect(data: Data, k: int | None = None, *, parity: float | None = None) -> bytes:
    """Returns a sidecar that repairs any k edits of bits or bytes, or one of `parity` percent of the data's size.

    The default is 1 percent.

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
    """Returns the data that the sidecar was made for. Raises DecodeError if too little of it is left."""
    subject = Subject.of(b"".join(split_buffer(damaged, pad=True)))
    shape, key, code, listing = read_sidecar(split_buffer(sidecar, pad=True))
    if listing.is_folder:
        raise DecodeError("the sidecar is that of a whole folder")
    return b"".join(checked(Recovery(subject, shape, key, code).read(0, shape.size), listing.items[0].content))
