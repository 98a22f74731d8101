"""The Python reference for the ladder's C kernel, kdel/native/ladder/ladder.c.

Both classes named `Kernel` have the same methods and give the same results, bit for bit. This one converts between
bytes and numpy arrays, and calls the decoders in `deletions` and `edits`.

A *unit* is what the channel deletes or inserts: a bit, a base or a byte. A *payload* is the part of a codeword that is
neither parity nor marker, that is, the salt and the scrambled message. The *certificate* is the encoder's check that a
codeword is guaranteed to decode.
"""

from collections.abc import Sequence
from itertools import islice

from kdel.bits import from_bytes
from kdel.codes.algebra.field import Ints
from kdel.codes.ladder import deletions, edits
from kdel.codes.ladder.layout import Layout


class Kernel:
    """The ladder's hot loops for one layout. Bit strings are passed and returned as bytes, padded with zero bits."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.geometry = deletions.geometry_of(layout)

    def assemble(self, payloads: Sequence[bytes]) -> list[bytes]:
        """Returns the codeword for each payload, by adding the markers and each coded level's k parity symbols."""
        geometry, words = self.geometry, []
        for payload in payloads:
            word = geometry.blank.copy()
            word[geometry.payload] = geometry.unpack(payload, self.layout.message_bits)
            for positions, code in zip(geometry.positions, geometry.codes, strict=False):
                symbols = geometry.read(word, positions)
                parity = range(len(positions) - geometry.k, len(positions))
                geometry.write(word, positions, code.fill(symbols, parity, code.syndromes(symbols)))
            words.append(geometry.pack_trimmed(word))
        return words

    def extract(self, words: Sequence[bytes]) -> list[bytes]:
        """Returns the payload of each codeword, without checking or correcting anything."""
        return [self.geometry.pack(self._unpack(word)[self.geometry.payload]) for word in words]

    def certified(self, words: Sequence[bytes]) -> list[bool]:
        """Returns for each codeword whether it passes the certificate."""
        return [deletions.certified(self.geometry, self._unpack(word)) for word in words]

    def mirror_certified(self, words: Sequence[bytes]) -> list[bool]:
        """Returns for each codeword whether it passes the certificate when it is read from end to start."""
        return [deletions.certified(self.geometry, self._unpack(word), is_mirrored=True) for word in words]

    def recover(self, windows: Sequence[bytes]) -> list[bytes | None]:
        """Corrects deletions, and returns the codeword for each window, or None where decoding fails.

        A window is a received word that has been cut to exactly k units less than the length of a codeword.
        """
        geometry = self.geometry
        bits = self.layout.length - self.layout.k * self.layout.unit
        return [self._pack(deletions.recover(geometry, geometry.untrimmed(window, bits))) for window in windows]

    def unflip(self, words: Sequence[bytes]) -> list[bytes | None]:
        """Corrects substitutions, and returns the codeword for each received word, or None where decoding fails.

        The received words have full length. Decoding succeeds if each coded level has at most k // 2 wrong symbols.
        """
        return [self._pack(deletions.unflip(self.geometry, self._unpack(word))) for word in words]

    def realign(self, region: bytes, bits: int, guards: tuple[int, int], is_thorough: bool) -> bytes | None:
        """Corrects insertions and deletions in the `bits` received bits of `region`. Returns the codeword, or None.

        `edits.realign` does the work, and explains `guards` and `is_thorough`.
        """
        return self._pack(edits.realign(self.geometry, from_bytes(region, bits), guards, is_thorough))

    def search(
        self, region: bytes, bits: int, guards: tuple[int, int], budgets: tuple[int, ...], work: int, limit: int
    ) -> list[bytes]:
        """Returns the first `limit` codewords that a best-effort search finds in the `bits` received bits of `region`.

        `edits.candidates` does the work, and explains `guards`, `budgets` and `work`.
        """
        return list(islice(edits.candidates(self.geometry, from_bytes(region, bits), guards, budgets, work), limit))

    def _unpack(self, word: bytes) -> Ints:
        """Converts a word of full length from bytes to the array of units that the decoders take."""
        return self.geometry.untrimmed(word, self.layout.length)

    def _pack(self, word: Ints | None) -> bytes | None:
        """Converts a decoder's result from an array of units to bytes. None, for a failure, stays None."""
        return None if word is None else self.geometry.pack_trimmed(word)
