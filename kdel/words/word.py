"""One word, and how it is written."""

from typing import NamedTuple

from bitarray import bitarray
from bitarray.util import ba2base, base2ba

BASES = "ACGT"
_FROM_BASES = str.maketrans(BASES, "0123", "N")
_TO_BASES = str.maketrans("0123", BASES)
_FASTA_WIDTH = 80


class Word(NamedTuple):
    symbols: str
    """0 and 1, or A, C, G, T and N."""
    line: int = 0
    is_bases: bool = False
    name: str | None = None
    """Of a FASTA or FASTQ record."""
    quality: str | None = None

    def bits(self) -> bitarray:
        """An N is left out. That makes it a deletion, which every code is sure to repair."""
        if self.is_bases:
            return base2ba(4, self.symbols.translate(_FROM_BASES), endian="big")
        return bitarray(self.symbols, endian="big")

    def text(self) -> str:
        if self.name is None:
            return self.symbols + "\n"
        if self.quality is not None:
            return f"@{self.name}\n{self.symbols}\n+\n{self.quality}\n"
        rows = (self.symbols[at : at + _FASTA_WIDTH] + "\n" for at in range(0, len(self.symbols), _FASTA_WIDTH))
        return f">{self.name}\n" + "".join(rows)


def spell(bits: bitarray, unit: str) -> str:
    return ba2base(4, bits).translate(_TO_BASES) if unit == "base" else bits.to01()
