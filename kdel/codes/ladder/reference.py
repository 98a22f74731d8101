"""The Python equivalent of the ladder code's inner loops in C, which are in kdel/native/ladder/ladder.c.

That file and this one each define a class `Kernel`. The two have the same methods and give the same results, bit for
bit. This one converts between bytes and numpy arrays, and calls the decoders in `deletions` and `edits`.

Terms:

- A *unit* is what the channel deletes or inserts: a bit, a DNA base or a byte. The code corrects k deleted units.
- A codeword is a sequence of *symbols*, each a few units long. The symbols are dealt out to interleaved *levels*: level
  0 has every second symbol, level 1 every second one of the rest, and so on. The *layout* gives their number and sizes.
- A *coded level* is a level with more than k symbols. It is a Reed-Solomon codeword whose last k symbols are parity.
- A *marker* is a symbol of any other level. Its value is fixed by the layout.
- The *payload* is all the bits of a codeword that are neither parity nor marker. It carries the message.
- The *certificate* is the encoder's check on a codeword. One that passes it is sure to be decoded after k deletions.
"""

from collections.abc import Sequence
from itertools import islice

from kdel.bits import from_bytes
from kdel.codes.algebra.field import Ints
from kdel.codes.ladder import deletions, edits
from kdel.codes.ladder.layout import Layout


class Kernel:
    """The ladder's inner loops for one layout. Bit strings go in and out as bytes, padded with 0 bits."""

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
        """Corrects up to k deletions, and returns the codeword for each window, or None where decoding fails.

        A window is the first N - k units of a received word, where N is the number of units in a codeword.
        """
        geometry = self.geometry
        bits = self.layout.length - self.layout.k * self.layout.unit
        return [self._pack(deletions.recover(geometry, geometry.untrimmed(window, bits))) for window in windows]

    def unflip(self, words: Sequence[bytes]) -> list[bytes | None]:
        """Corrects substitutions, and returns the codeword for each received word, or None where decoding fails.

        Each word must be exactly as long as a codeword. Decoding is sure to succeed if each coded level has at most
        k // 2 wrong symbols.
        """
        return [self._pack(deletions.unflip(self.geometry, self._unpack(word))) for word in words]

    def realign(self, region: bytes, bits: int, guards: tuple[int, int], is_thorough: bool) -> bytes | None:
        """Corrects insertions and deletions in the first `bits` bits of `region`. Returns the codeword or None.

        `guards` is the number of 1 bits that were sent before the codeword and the number of 0 bits after it. The
        decoder, `edits.realign`, guesses on each level which symbols are damaged. With `is_thorough`, it tries all the
        guesses that its proof of correctness needs. Otherwise it tries at most 40 on each level.
        """
        return self._pack(edits.realign(self.geometry, from_bytes(region, bits), guards, is_thorough))

    def search(
        self, region: bytes, bits: int, guards: tuple[int, int], budgets: tuple[int, ...], work: int, limit: int
    ) -> list[bytes]:
        """Returns up to `limit` codewords that edits could have turned into the first `bits` bits of `region`.

        The search, `edits.candidates`, guarantees nothing, and may find no codeword, or the same one twice. It runs
        once for each entry of `budgets`, and allows at most that many insertions and deletions. Each run gives up after
        about `work` successful Reed-Solomon decodings. `guards` is as for `realign`.
        """
        return list(islice(edits.candidates(self.geometry, from_bytes(region, bits), guards, budgets, work), limit))

    def _unpack(self, word: bytes) -> Ints:
        """Converts a word that is as long as a codeword from bytes to an array of units, which the decoders take.

        The array begins with the zero units of the first symbol that the layout leaves unsent.
        """
        return self.geometry.untrimmed(word, self.layout.length)

    def _pack(self, word: Ints | None) -> bytes | None:
        """Converts a decoder's result from an array of units to bytes, as the inverse of `_unpack`. None stays None."""
        return None if word is None else self.geometry.pack_trimmed(word)
