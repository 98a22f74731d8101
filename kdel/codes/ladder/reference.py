"""The ladder's hot loops in numpy: the readable twin of the C kernel, with the same names and bits."""

from collections.abc import Sequence
from itertools import islice

from kdel.bits import from_bytes
from kdel.codes.ladder import deletions, edits
from kdel.codes.ladder.deletions import geometry
from kdel.codes.ladder.layout import Layout


class Kernel:
    """Bit strings go in and out as bytes, filled up with zeros."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.shape = layout, geometry(layout)

    def assemble(self, payloads: Sequence[bytes]) -> list[bytes]:
        """The word of each payload: markers in place, and the last k symbols of each level made parity."""
        shape, words = self.shape, []
        for payload in payloads:
            word = shape.blank.copy()
            word[shape.payload] = shape.units(payload, self.layout.message_bits)
            for cells, code in zip(shape.cells, shape.codes, strict=False):
                symbols = shape.read(word, cells)
                parity = range(len(cells) - shape.k, len(cells))
                shape.write(word, cells, code.fill(symbols, parity, code.syndromes(symbols)))
            words.append(shape.pack(word[shape.trim :]))
        return words

    def extract(self, words: Sequence[bytes]) -> list[bytes]:
        """The payload of each word."""
        shape = self.shape
        return [shape.pack(shape.untrimmed(word, self.layout.length)[shape.payload]) for word in words]

    def certified(self, words: Sequence[bytes]) -> list[bool]:
        """Whether each word passes the certificate."""
        shape = self.shape
        return [deletions.certified(shape, shape.untrimmed(word, self.layout.length)) for word in words]

    def mirror_certified(self, words: Sequence[bytes]) -> list[bool]:
        """Whether the mirror image of each word does."""
        shape = self.shape
        return [deletions.certified(shape, shape.untrimmed(word, self.layout.length), True) for word in words]

    def realign(self, region: bytes, bits: int, guards: tuple[int, int], is_thorough: bool) -> bytes | None:
        """The word that `edits.realign` finds in a region of that many bits, or None."""
        word = edits.realign(self.shape, from_bytes(region, bits), guards, is_thorough)
        return None if word is None else self.shape.pack(word[self.shape.trim :])

    def recover(self, windows: Sequence[bytes]) -> list[bytes | None]:
        """The word behind each window that is k units short, or None."""
        shape, bits = self.shape, self.layout.length - self.layout.k * self.layout.unit
        words = (deletions.recover(shape, shape.untrimmed(window, bits)) for window in windows)
        return [None if word is None else shape.pack(word[shape.trim :]) for word in words]

    def unflip(self, words: Sequence[bytes]) -> list[bytes | None]:
        """The word behind each one that has at most k // 2 wrong symbols on every coded level, or None."""
        shape = self.shape
        mended = (deletions.unflip(shape, shape.untrimmed(word, self.layout.length)) for word in words)
        return [None if word is None else shape.pack(word[shape.trim :]) for word in mended]

    def search(
        self, region: bytes, bits: int, guards: tuple[int, int], budgets: tuple[int, ...], work: int, limit: int
    ) -> list[bytes]:
        """The first `limit` words that `edits.candidates` finds in a region of that many bits."""
        return list(islice(edits.candidates(self.shape, from_bytes(region, bits), guards, budgets, work), limit))
