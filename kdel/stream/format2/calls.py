"""Format 2 as `contract.Format`."""

from kdel.stream.format2.reader import read, split
from kdel.stream.format2.shape import measure
from kdel.stream.format2.writer import write

__all__ = ["measure", "read", "split", "write"]
