"""The ladder on many words at once, which is how the kernel is fast. The word codec and streams both build on it."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

from bitarray import bitarray

from kdel import native
from kdel.algebra.polynomials import POLYNOMIALS
from kdel.bits import from_bytes
from kdel.codes.ladder.layout import SALT_BITS, Layout
from kdel.codes.scramble import Scrambler
from kdel.errors import InputError

if TYPE_CHECKING:
    from kdel.codes.ladder.reference import Kernel

_EDITS_BEYOND_K = 4
"""How far past k the search goes where a checksum judges the result."""


class LadderBatch:
    """Messages of n bits, and their words in one layout. Nothing here checks a length or a result."""

    def __init__(self, layout: Layout, n: int) -> None:
        self.layout, self.n = layout, n
        self.scrambler = Scrambler(layout.room - SALT_BITS)

    @property
    def kernel(self) -> "Kernel":
        return load_kernel(self.layout, native.COMPILED)

    def encode_many(self, messages: Sequence[bitarray]) -> list[bitarray]:
        """Each message gets the least salt under which its word is certified."""
        kernel, scrambler, length = self.kernel, self.scrambler, self.layout.length
        bodies = [message.tobytes().ljust(scrambler.size, b"\0") for message in messages]
        waiting, done = dict(enumerate(scrambler.hashed(bodies))), {}
        for salt in range(1 << SALT_BITS):
            words = kernel.assemble(scrambler.scramble(waiting.values(), salt))
            for i, word, certified in zip(list(waiting), words, kernel.certified(words), strict=True):
                if certified:
                    done[i] = from_bytes(word, length)
                    del waiting[i]
            if not waiting:
                return [done[i] for i in range(len(messages))]
        raise InputError("no salt gives this message a certified codeword; try another k")

    def recover_many(self, windows: Sequence[bitarray]) -> list[bitarray | None]:
        words = self.kernel.recover([window.tobytes() for window in windows])
        messages = iter(self.messages([word for word in words if word is not None]))
        return [None if word is None else next(messages) for word in words]

    def peek_many(self, words: Sequence[bitarray]) -> list[bitarray | None]:
        return [*self.messages([word.tobytes() for word in words])]

    def candidates(self, region: bitarray, before: bitarray, after: bitarray) -> Iterator[bitarray]:
        from kdel.codes.ladder import mixed

        k = self.layout.k
        for word in mixed.candidates(self.layout, region, (k, k + min(k, _EDITS_BEYOND_K)), fences=(before, after)):
            yield from self.messages([word])

    def messages(self, words: Sequence[bytes]) -> list[bitarray]:
        return [from_bytes(body, self.n) for body in self.scrambler.unscramble(self.kernel.extract(words))]


@lru_cache(maxsize=32)
def load_kernel(layout: Layout, compiled: bool) -> "Kernel":
    """The hot loops for one layout, with their tables. The twin loads numpy, so it is imported only if it is used."""
    if not compiled:
        from kdel.codes.ladder.reference import Kernel

        return Kernel(layout)
    polynomials = tuple(POLYNOMIALS[width] for width in layout.widths)
    shape = layout.k, layout.unit, layout.symbols, polynomials, layout.trim, layout.markers
    kernel: Kernel = native.EXTENSION["Kernel"](*shape)
    return kernel
