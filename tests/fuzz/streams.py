"""Damages streams where their structure is: at the edges of records, in their guard bits, and in their order."""

import kdel
from kdel.stream.losses import Junk
from kdel.stream.statistics import Statistics
from tests import oracle
from tests.support import read, records


def size(rng, largest):
    """Small numbers are as likely as large ones."""
    return round(2 ** rng.uniform(0, largest.bit_length() - 1))


def damage(rng, lines, k, width):
    """One fault in one record. The first and the last record, and the ends of each, get most of them."""
    i = rng.choice((0, len(lines) - 1, rng.randrange(len(lines))))
    line, length = lines[i], size(rng, 512) * rng.choice((1, 8))
    at = rng.choice((0, size(rng, 256), rng.randrange(len(line) + 1), max(0, len(line) - size(rng, 256))))
    lines[i] = rng.choice(
        (
            oracle.mangle(line, min(rng.randint(1, k + 2), len(line) // 16), rng, width),
            line[:at] + line[at + length :],
            line[: max(0, at - length)] + line[at:],
            line[:at] + rng.choice((oracle.random_bits(rng, length), "0" * length, "1" * length)) + line[at:],
            line[:at] + rng.choice(lines),
            "",
        )
    )


def damaged_stream(rng):
    """Whatever is read without a loss must be the data, in chunks and pauses of any size."""
    frame, unit, k = size(rng, 2048), rng.choice(("bit", "byte")), size(rng, 32)
    data = rng.randbytes(rng.randrange(4 * frame))
    lines = records(data, k=k, unit=unit, frame=frame, parity=rng.choice((0, 20)))
    for _ in range(rng.randint(1, 3)):
        damage(rng, lines, k, oracle.WIDTH[unit])
    stream, step = oracle.to_bytes("".join(lines)), 16 * size(rng, 1024)
    chunks = [chunk for at in range(0, len(stream), step) for chunk in (stream[at : at + step], *[b""] * (at % 3))]
    try:
        pieces = list(read(chunks, Statistics() if rng.random() < 0.5 else None, salvage=True))
    except kdel.DecodeError:
        return "streams refused"
    if not all(isinstance(piece, bytes | Junk) for piece in pieces):
        return "streams with losses"
    # A repeated first header can begin a second stream, which parity then makes whole.
    assert b"".join(piece for piece in pieces if isinstance(piece, bytes)) in (data, data * 2), stream.hex()
    return "streams decoded"
