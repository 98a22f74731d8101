"""The ladder code: any k deletions, in time about linear in the word. See docs/ladder.md."""

from collections.abc import Iterator
from functools import cached_property

from bitarray import bitarray

from kdel.codes.align import distance
from kdel.codes.base import Trace
from kdel.codes.guarantee import MAX_BITS, DeletionCode
from kdel.codes.ladder.batch import LadderBatch
from kdel.codes.ladder.layout import SALT_BITS, Layout, plan
from kdel.errors import InputError


class Ladder(DeletionCode):
    scheme = "ladder"
    units = ("bit", "base", "byte")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n > 1 << 64:
            raise InputError("the ladder is planned for n up to 2^64")

    @classmethod
    def max_bits(cls, k: int) -> int:
        return MAX_BITS

    @cached_property
    def layout(self) -> Layout:
        return plan(self.n, self.k, self.unit_bits)

    @cached_property
    def batch(self) -> LadderBatch:
        return LadderBatch(self.layout, self.n)

    @property
    def parts(self) -> dict[str, int]:
        layout = self.layout
        return {
            "parity": layout.parity_bits,
            "markers": layout.length - layout.room - layout.parity_bits,
            "salt": SALT_BITS,
            "padding": layout.room - SALT_BITS - self.n,
        }

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        [word] = self.batch.encode_many([message])
        self._describe(word, trace)
        return word

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        for method, message in self._suspects(received):
            # Two codewords are never both within k edits of one word, so the first that is, is the answer.
            [word] = self.batch.encode_many([message])
            edits = distance(word, received, self.unit_bits, self.k)
            if edits is not None:
                self._describe(word, trace)
                trace.update(method=method, edits=edits)
                return message
        return None

    def _suspects(self, received: bitarray) -> Iterator[tuple[str, bitarray]]:
        [message] = self.batch.recover_many([received[: self.length - self.k * self.unit_bits]])
        if message is not None:
            yield "matcher", message
        if len(received) == self.length:
            [word] = self.batch.kernel.unflip([received.tobytes()])
            if word is not None:
                yield "flips", self.batch.messages([word])[0]
        from kdel.codes.ladder import mixed

        for word in mixed.candidates(self.layout, received, [self.k]):
            yield "search", self.batch.messages([word])[0]

    def _describe(self, word: bitarray, trace: Trace) -> None:
        trace.update(
            level_symbols=self.layout.counts,
            level_widths=list(self.layout.widths),
            coded_levels=self.layout.coded_levels,
            salt=self.batch.kernel.extract([word.tobytes()])[0][0],
        )
