"""The ladder code: any k deletions, in time about linear in the word. See docs/ladder.md."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from bitarray import bitarray

from kdel.bits import from_bytes
from kdel.codes.align import distance
from kdel.codes.base import MAX_BITS, Code, Trace
from kdel.codes.ladder import backend
from kdel.codes.ladder.layout import SALT_BITS, Layout, plan
from kdel.errors import InputError

_EDITS_BEYOND_K = 4
"""How far past k the search goes where a checksum judges the result."""


class Ladder(Code):
    scheme = "ladder"
    _units = ("bit", "base", "byte")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n > 1 << 64:
            raise InputError("the ladder is planned for n up to 2^64")

    @classmethod
    def max_bits(cls, k: int) -> int:
        return MAX_BITS

    @classmethod
    def releases_gil(cls) -> bool:
        return backend.COMPILED

    @cached_property
    def layout(self) -> Layout:
        return plan(self.n, self.k, self.unit_bits)

    @cached_property
    def parts(self) -> dict[str, int]:
        layout = self.layout
        return {
            "parity": layout.parity_bits,
            "markers": layout.length - layout.room - layout.parity_bits,
            "salt": SALT_BITS,
            "padding": layout.room - SALT_BITS - self.n,
        }

    def encode_many(self, messages: Sequence[bitarray]) -> list[bitarray]:
        kernel, scrambler = backend.load(self.layout, backend.COMPILED)
        bodies = [message.tobytes().ljust(scrambler.size, b"\0") for message in messages]
        waiting = dict(enumerate(scrambler.hashed(bodies)))
        done, length = {}, self.length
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
        kernel, _ = backend.load(self.layout, backend.COMPILED)
        words = kernel.recover([window.tobytes() for window in windows])
        messages = iter(self._messages([word for word in words if word is not None]))
        return [None if word is None else next(messages) for word in words]

    def peek_many(self, words: Sequence[bitarray]) -> list[bitarray | None]:
        return [*self._messages([word.tobytes() for word in words])]

    def guesses(self, region: bitarray, before: bitarray, after: bitarray) -> Iterator[bitarray]:
        from kdel.codes.ladder import mixed

        budgets = (self.k, self.k + min(self.k, _EDITS_BEYOND_K))
        for word in mixed.candidates(self.layout, region, budgets, fences=(before, after)):
            yield from self._messages([word])

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        [word] = self.encode_many([message])
        self._describe(word, trace)
        return word

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        for method, message in self._suspects(received):
            # Two codewords are never both within k edits of one word, so the first that is, is the answer.
            [word] = self.encode_many([message])
            edits = distance(word, received, self.unit_bits, self.k)
            if edits is not None:
                self._describe(word, trace)
                trace.update(method=method, edits=edits)
                return message
        return None

    def _suspects(self, received: bitarray) -> Iterator[tuple[str, bitarray]]:
        [message] = self.recover_many([received[: self.length - self.k * self.unit_bits]])
        if message is not None:
            yield "matcher", message
        from kdel.codes.ladder import mixed

        for word in mixed.candidates(self.layout, received, [self.k]):
            yield "search", self._messages([word])[0]

    def _messages(self, words: Sequence[bytes]) -> list[bitarray]:
        kernel, scrambler = backend.load(self.layout, backend.COMPILED)
        return [from_bytes(body, self.n) for body in scrambler.unscramble(kernel.extract(words))]

    def _describe(self, word: bitarray, trace: Trace) -> None:
        kernel, _ = backend.load(self.layout, backend.COMPILED)
        trace.update(
            level_symbols=self.layout.counts,
            level_widths=list(self.layout.widths),
            coded_levels=self.layout.coded_levels,
            salt=kernel.extract([word.tobytes()])[0][0],
        )
