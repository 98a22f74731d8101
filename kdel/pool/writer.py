"""From a file to the strands of its pool. Every strand meets the limits, as one that does not is left out."""

from collections.abc import Iterator
from hashlib import shake_128

import numpy as np

from kdel.codes.soft.cancellation import Ints
from kdel.codes.soft.drift import Bytes
from kdel.errors import InputError
from kdel.pool import content
from kdel.pool.chemistry import Limits
from kdel.pool.design import Design, design
from kdel.pool.layout import HEADER, HEADER_SALT_BITS, Header
from kdel.pool.sequencer import Sequencer

_FILLERS = 200


def plan_pool(data: bytes, machine: Sequencer, limits: Limits, density: float | None = None) -> Design:
    if len(data) > content.MAX_SIZE:
        raise InputError(f"a pool holds at most {content.MAX_SIZE} bytes (32M)")
    size = len(data) + content.OVERHEAD
    header, copies = design(size, machine, limits, density and density * size / max(1, len(data)))
    return Design(header._replace(name=content.name_of(data)), copies)


def write_pool(data: bytes, chosen: Design, limits: Limits) -> Iterator[Bytes]:
    """The header's strands, and then those of each word, as rows of bases with their primers."""
    yield limits.primers.around(_header_strands(chosen.header, chosen.header_strands, limits))
    layout, packed = chosen.header.layout, content.pack(data)
    size = layout.room // 8
    for word in range(layout.words):
        piece = packed[word * size : (word + 1) * size].ljust(size, b"\0")
        rows = layout.encode(np.unpackbits(np.frombuffer(piece, np.uint8), count=layout.room))
        waiting, bodies = np.arange(layout.rows), np.zeros((layout.rows, limits.length), np.uint8)
        for salt in range(1 << chosen.header.salt_bits):
            values: Ints = salt << layout.addresses.index_bits | (waiting * layout.words + word)
            bodies[waiting] = layout.bodies(values, rows[waiting])
            waiting = waiting[~limits.are_met(bodies[waiting])]
            if not len(waiting):
                break
        yield limits.primers.around(np.delete(bodies, waiting, axis=0))


def _header_strands(header: Header, count: int, limits: Limits) -> Bytes:
    """They are shorter than the others, and are filled up with whatever meets the limits."""
    rows, strands = HEADER.encode(header.as_bits()), list[Bytes]()
    spare = limits.length - HEADER.addresses.length - HEADER.payload
    salts = (header.name[0] << HEADER_SALT_BITS | np.arange(1 << HEADER_SALT_BITS)) << HEADER.addresses.index_bits
    for index in range(HEADER.addresses.strands):
        noise = np.frombuffer(shake_128(header.name + bytes([index])).digest(_FILLERS * len(salts) * spare), np.uint8)
        bodies = np.tile(HEADER.bodies(salts | index, rows[index % HEADER.rows]), (_FILLERS, 1))
        bodies = np.hstack([bodies, noise.reshape(len(bodies), spare) % 4])
        strands += list(bodies[limits.are_met(bodies)][:1])
        if len(strands) == count:
            break
    if len(strands) < min(count, 2 * HEADER.rows):
        raise InputError.naming("`max_run` and `gc` cannot be met: too few of the header's strands do so")
    return np.array(strands)
