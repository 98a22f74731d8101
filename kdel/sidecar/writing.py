"""Computes and saves a sidecar. Each file is read once, so that its hash and the code are of the same bytes."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from hashlib import sha256

from kdel.errors import InputError
from kdel.sidecar.format import Sidecar
from kdel.sidecar.listing import BLANK, FILE, FOLDER, LINK, ROOT, Item, Listing, trailing_zeros
from kdel.sidecar.options import Options
from kdel.sidecar.scanning import Scan, is_as_scanned
from kdel.sidecar.shape import choose_shape
from kdel.sidecar.streams import Content
from kdel.sidecar.syndromes import PIECE, Read, compute_code
from kdel.system.access import Access, Metadata
from kdel.system.calls import blaming
from kdel.system.changes import FileChanged, wait_for_the_clock
from kdel.system.outputs import open_output


def compute_sidecar(now: Scan, listing: Listing, supplied: Mapping[str, Content], options: Options) -> Sidecar | None:
    """Returns the sidecar for a list of items, whose files are read from the disk unless their bytes are `supplied`.

    A file that changes or cannot be read is added to the scan's busy files or failures. It becomes a blank if it has no
    hash yet and none of it has entered the code. Otherwise the result is None, and the caller must try again.
    """
    items, spoiled = list(listing.items), list[str]()
    size, times = sum(item.size for item in items), [item.time or 0 for item in items if item.kind == FILE]
    wait_for_the_clock(max((moment for moment in times if moment <= time.time_ns()), default=0))
    key = sha256(b"".join(b"%d %d " % (item.size, item.time or 0) for item in items)).digest()
    shape = choose_shape(size, *listing.budget, of_tree=listing.is_folder)

    def all_chunks() -> Iterator[bytes]:
        for number, item in enumerate(items):
            if item.kind != FILE:
                continue
            hasher, done, zeros = sha256(), 0, 0
            try:
                for chunk in supplied[item.path]() if item.path in supplied else _chunks(now, item):
                    hasher.update(chunk)
                    done, zeros = done + len(chunk), trailing_zeros(chunk, zeros)
                    yield chunk
                if item.content not in (b"", hasher.digest()):
                    raise FileChanged
                items[number] = item._replace(content=hasher.digest(), zeros=zeros)
            except (OSError, FileChanged) as error:
                if isinstance(error, FileChanged | FileNotFoundError):
                    now.busy.add(item.path)
                else:
                    now.failures[item.path] = error
                if done or item.content or item.path == ROOT:
                    spoiled.append(item.path)
                items[number] = item._replace(kind=BLANK, content=b"")
                yield from (bytes(min(PIECE, item.size - offset)) for offset in range(done, item.size, PIECE))

    with options.progress(now.target.root) as update:
        code = compute_code(shape, key, _in_order(chunks := all_chunks(), size, update), options.jobs_for(size))
        deque(chunks, 0)  # this finishes the last file, and the empty ones after it
    return None if spoiled else Sidecar(shape, key, code, listing._replace(items=items))


def _chunks(now: Scan, item: Item) -> Iterator[bytes]:
    """Yields a file's bytes. If it has a hash already, that decides whether they are right, and it may have grown."""
    with now.open(item.path) as file:
        for offset in range(0, max(1, item.size), PIECE):
            chunk = file.read(wanted := min(PIECE, item.size - offset))
            if len(chunk) < wanted or not (item.content or is_as_scanned(file, item)):
                raise FileChanged
            yield chunk
        if not item.size and not item.content and file.read(1):
            raise FileChanged  # the files under /proc claim to be empty


def _in_order(chunks: Iterator[bytes], size: int, on_progress: Callable[[float], None]) -> Read:
    """Returns a function that reads the chunks from their start to their end, in pieces of any size."""
    rest = b""

    def read(offset: int, wanted: int) -> bytes:
        nonlocal rest
        on_progress(min(1, offset / max(1, size)))
        pieces, length = [rest], len(rest)
        while length < wanted and (chunk := next(chunks, None)) is not None:
            pieces.append(chunk)
            length += len(chunk)
        kept = len(pieces[-1]) - max(0, length - wanted)
        pieces[-1], rest = pieces[-1][:kept], pieces[-1][kept:]
        return b"".join(pieces).ljust(wanted, b"\0")

    return read


def privacy_of(root: str, items: Iterable[Item]) -> Metadata:
    """Returns the metadata for a new sidecar, which gives away names and bytes and is as private as any of its files.

    Its time is the present, because a program that copies only changed files must see that it has changed.
    """
    model, present = Metadata.of(root), (time.time_ns(),) * 2
    if not os.path.isdir(root):
        return model._replace(times=present)
    mode, top = 0o644, model.access.without_acl()
    for kind, access in {(FOLDER, top), *((item.kind, item.access) for item in items)}:
        rights = 0o777 if kind == LINK or access is None else access.in_group(top.group).mode
        mode &= 0o600 | (rights & rights << 2 if kind == FOLDER else rights)
    return model._replace(access=Access(mode, top.owner, top.group), times=present)


def save_sidecar(name: str, content: bytes, like: Metadata) -> None:
    """Replaces a sidecar. The new one is no more open than the old one, or than `like`."""
    with open_output(name, True, like=like, is_capped=True) as write:
        write(content)


def check_can_be_protected(now: Scan) -> None:
    """Raises InputError unless the root of the scan is a regular file or a folder."""
    with blaming(now.target.root):
        os.stat(now.target.root)
    if now.items[ROOT].kind not in (FILE, FOLDER):
        raise InputError("protect needs a regular file or a folder")
