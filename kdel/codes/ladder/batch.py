"""The ladder on many words at once, which is how the kernel is fast. The word codec and streams both build on it."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import compress
from operator import not_
from typing import TYPE_CHECKING

from bitarray import bitarray

from kdel import native
from kdel.algebra import POLYNOMIALS
from kdel.bits import ceil_div
from kdel.codes.ladder.layout import SALT_BITS, Layout
from kdel.codes.scramble import scramble, unscramble
from kdel.errors import InputError

if TYPE_CHECKING:
    from kdel.codes.ladder.reference import Kernel

_EDITS_BEYOND_K = 4
"""How far past k the search goes where a checksum judges the result."""
_WORK = 1500
"""Reed-Solomon decodings in the search of a short word at small k. Longer words and larger k get fewer."""


class LadderBatch:
    """Messages of n bits, and their words in one layout. Nothing here checks a length or a result.

    Bit strings go in and out as bytes, filled up with zeros. A body is a message with the layout's padding.
    """

    def __init__(self, layout: Layout, n: int) -> None:
        self.layout, self.n = layout, n
        self.body_bits = layout.message_bits - SALT_BITS
        self.body_bytes = ceil_div(self.body_bits, 8)

    @property
    def kernel(self) -> "Kernel":
        return load_kernel(self.layout, native.COMPILED)

    def encode_many(self, messages: Sequence[bytes], with_mirror: bool = False) -> list[bytes]:
        """Gives each message the least salt under which its word is certified, and `with_mirror` its mirror image too.

        Bare words have both certificates. Frames have only the first, and so do the words of releases 1.0 to 1.2.
        """
        kernel, words = self.kernel, [b""] * len(messages)
        bodies = [message.ljust(self.body_bytes, b"\0") for message in messages]
        waiting: Sequence[int] = range(len(bodies))
        for salt in range(1 << SALT_BITS):
            tried = kernel.assemble(scramble(bodies, self.body_bits, salt))
            passed = kernel.certified(tried)
            if with_mirror:
                mirrored = iter(kernel.mirror_certified(list(compress(tried, passed))))
                passed = [each and next(mirrored) for each in passed]
            for i, word in compress(zip(waiting, tried, strict=True), passed):
                words[i] = word
            if all(passed):
                return words
            failed = list(map(not_, passed))
            waiting, bodies = list(compress(waiting, failed)), list(compress(bodies, failed))
        raise InputError("no salt gives this message a certified codeword; try another k")

    def peek_many(self, words: Sequence[bytes]) -> Sequence[bytes]:
        size = ceil_div(self.n, 8)
        return [body[:size] for body in unscramble(self.kernel.extract(words), self.body_bits)]

    def are_codewords(self, words: Sequence[bytes]) -> list[bool]:
        kernel = self.kernel
        return [word == again for word, again in zip(words, kernel.assemble(kernel.extract(words)), strict=True)]

    def recover_many(self, windows: Sequence[bytes]) -> list[bytes | None]:
        return self._messages(self.kernel.recover(windows))

    def unflip_many(self, words: Sequence[bytes]) -> list[bytes | None]:
        return self._messages(self.kernel.unflip(words))

    def realign(self, region: bitarray, fences: tuple[int, int], is_thorough: bool = False) -> bytes | None:
        return self._messages([self.kernel.realign(region.tobytes(), len(region), fences, is_thorough)])[0]

    def candidates(self, region: bitarray, fences: tuple[int, int], effort: int) -> Iterator[bytes]:
        k = self.layout.k
        return self.search(region, fences, (k, k + min(k, _EDITS_BEYOND_K)), effort)

    def search(
        self, region: bitarray, fences: tuple[int, int], budgets: tuple[int, ...], effort: int
    ) -> Iterator[bytes]:
        """The messages of the words that `mixed` finds, in `effort` percent of its usual work."""
        layout = self.layout
        work = _WORK * effort // 100 // (1 + layout.symbols // 1000 + layout.k**2 // 128)
        task = region.tobytes(), len(region), fences, budgets, max(work, 4 * layout.coded_levels)
        # The first is nearly always the right one, and the search for more would use up all the work.
        if first := self.kernel.search(*task, 1):
            yield from self.peek_many(first)
            yield from self.peek_many(self.kernel.search(*task, _WORK)[1:])

    def _messages(self, words: Sequence[bytes | None]) -> list[bytes | None]:
        messages = iter(self.peek_many([word for word in words if word is not None]))
        return [None if word is None else next(messages) for word in words]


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
