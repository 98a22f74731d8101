"""The ladder code: any k insertions and deletions for k up to 16, and any k deletions for all k.

Its time is about linear in the word. docs/reference/ladder.md has the construction and the proofs.

The ladder on many words at once, which is how the kernel is fast. The word codec and streams both build on it.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import compress
from operator import not_
from typing import TYPE_CHECKING, NamedTuple

from bitarray import bitarray

from kdel import native
from kdel.bits import ceil_div, from_bytes
from kdel.codes.algebra import POLYNOMIALS
from kdel.codes.align import distance, fit_bits
from kdel.codes.base import MAX_BITS, DeletionCode, Trace
from kdel.codes.forms import Rows
from kdel.codes.ladder.layout import SALT_BITS, Layout, plan, proved_edits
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

    def realign(self, region: bitarray, guards: tuple[int, int], is_thorough: bool = False) -> bytes | None:
        return self._messages([self.kernel.realign(region.tobytes(), len(region), guards, is_thorough)])[0]

    def candidates(self, region: bitarray, guards: tuple[int, int], effort: int) -> Iterator[bytes]:
        k = self.layout.k
        return self.search(region, guards, (k, k + min(k, _EDITS_BEYOND_K)), effort)

    def search(
        self, region: bitarray, guards: tuple[int, int], budgets: tuple[int, ...], effort: int
    ) -> Iterator[bytes]:
        """The messages of the words that `mixed` finds, in `effort` percent of its usual work."""
        layout = self.layout
        work = _WORK * effort // 100 // (1 + layout.symbols // 1000 + layout.k**2 // 128)
        task = region.tobytes(), len(region), guards, budgets, max(work, 4 * layout.coded_levels)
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


class Nearest(NamedTuple):
    """The codeword that is within k edits of a received word, the decoder that found it, and the number of edits."""

    message: bitarray
    codeword: bitarray
    method: str
    edits: int


class Ladder(DeletionCode):
    scheme = "ladder"
    corrects_insertions = True
    units = ("bit", "base", "byte")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n > 1 << 64:
            raise InputError("the ladder is planned for n up to 2^64")

    @classmethod
    def guarantee(cls, k: int) -> str:
        if proved_edits(k) < k:
            return f"{k} deletions, {k // 2} flips or {proved_edits(k)} edits"
        return super().guarantee(k)

    @classmethod
    def max_bits(cls, k: int) -> int:
        return MAX_BITS

    @cached_property
    def layout(self) -> Layout:
        return plan(self.n, self.k, self.unit_bits)

    @cached_property
    def batch(self) -> LadderBatch:
        return LadderBatch(self.layout, self.n)

    @cached_property
    def redundancy(self) -> int:
        return self.layout.length - self.n

    @property
    def parts(self) -> dict[str, int]:
        layout = self.layout
        return {
            "parity": layout.parity_bits,
            "markers": layout.length - layout.message_bits - layout.parity_bits,
            "salt": SALT_BITS,
            "padding": layout.message_bits - SALT_BITS - self.n,
        }

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        word = from_bytes(self.batch.encode_many([message.tobytes()], with_mirror=True)[0], self.length)
        self._describe(word, trace)
        return word

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        if (found := self.nearest(received)) is None:
            return None
        self._describe(found.codeword, trace)
        trace.update(method=found.method, edits=found.edits)
        return found.message

    def _encode_rows(self, messages: Rows) -> Rows:
        return Rows(self.batch.encode_many(messages.data, with_mirror=True), [self.length] * len(messages.data))

    def _decode_quickly(self, received: Rows) -> list[bytes]:
        """Runs the matcher on all words at once, and keeps each message whose codeword is within k edits."""
        (data, lengths), unit, k = received, self.unit_bits, self.k
        window, units = self.length - k * unit, self.length // unit
        rows = [row for row, length in enumerate(lengths) if length >= window and not length % unit]
        size, last_byte = ceil_div(window, 8), (0xFF << -self.n % 8) & 0xFF
        suspects = zip(rows, self.batch.recover_many([data[row][:size] for row in rows]), strict=True)
        # The bits of a message's last byte that lie past n belong to the padding, which an encoder leaves zero.
        found = {row: message for row, message in suspects if message and message[-1] & last_byte == message[-1]}
        results = [b""] * len(data)
        for row, word in zip(found, self.batch.encode_many(list(found.values()), with_mirror=True), strict=True):
            if fit_bits(word, units, data[row], lengths[row] // unit, unit, k, 0, True):
                results[row] = found[row]
        return results

    def _codeword_behind(self, received: bitarray, message: bitarray) -> bitarray:
        found = self.nearest(received)
        assert found is not None, "the word has just been decoded"
        return found.codeword

    def nearest(self, received: bitarray, may_search: bool = True) -> Nearest | None:
        """Returns the codeword that is within k edits, or None. Only the proved decoders run unless it `may_search`.

        The received word has to be within k units of a codeword's length.
        """
        for method, suspect in self._suspects(received, may_search):
            if suspect is None:
                continue
            # Two codewords are never both within k edits of one word, so the first that is, is the answer.
            message = from_bytes(suspect, self.n)
            for with_mirror in (True, False):  # a word of releases 1.0 to 1.2 may have a smaller salt
                word = from_bytes(self.batch.encode_many([message.tobytes()], with_mirror)[0], self.length)
                if (edits := distance(word, received, self.unit_bits, self.k)) is not None:
                    return Nearest(message, word, method, edits)
        return None

    def _suspects(self, received: bitarray, may_search: bool) -> Iterator[tuple[str, bytes | None]]:
        yield "matcher", self.batch.recover_many([received[: self.length - self.k * self.unit_bits].tobytes()])[0]
        if len(received) == self.length:
            yield "flips", self.batch.unflip_many([received.tobytes()])[0]
        yield "alignment", self.batch.realign(received, (0, 0), is_thorough=True)
        if may_search:
            for message in self.batch.search(received, (0, 0), (self.k,), effort=100):
                yield "search", message

    def _describe(self, word: bitarray, trace: Trace) -> None:
        trace.update(
            level_symbols=self.layout.counts,
            level_widths=list(self.layout.widths),
            coded_levels=self.layout.coded_levels,
            salt=self.batch.kernel.extract([word.tobytes()])[0][0],
        )
