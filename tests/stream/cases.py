"""Two small files, and ways to read damaged streams of them."""

import random

from kdel.stream.losses import Loss
from kdel.stream.statistics import Statistics
from tests import oracle
from tests.support import read

DATA = random.Random(0).randbytes(2000)
OTHER = DATA[::-1]


def joined(lines):
    return oracle.to_bytes("".join(lines))


def salvaged(stream):
    """The data with zeros for what is lost, and the messages."""
    pieces = list(read([stream], salvage=True))
    data = b"".join(bytes(p.size) if isinstance(p, Loss) else p for p in pieces)
    return data, [str(p) for p in pieces if isinstance(p, Loss)]


def losses(stream):
    return [piece for piece in read([stream], salvage=True) if isinstance(piece, Loss)]


def statistics_of(stream):
    statistics = Statistics()
    list(read([stream], statistics, salvage=True))
    return statistics


def without(data, *frames, size=100):
    return b"".join(bytes(size) if at // size in frames else data[at : at + size] for at in range(0, len(data), size))
