"""The ladder code: any k insertions and deletions for k up to 16, and any k deletions for all k.

Its time is about linear in the word. docs/ladder.md has the construction and the proofs.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import ceil_div, from_bytes
from kdel.codes.align import distance, fit_bits
from kdel.codes.base import Trace
from kdel.codes.forms import Rows
from kdel.codes.guarantee import MAX_BITS, DeletionCode
from kdel.codes.ladder.batch import LadderBatch
from kdel.codes.ladder.layout import SALT_BITS, Layout, plan
from kdel.errors import InputError


class Nearest(NamedTuple):
    """The codeword that is within k edits of a received word, the decoder that found it, and the number of edits."""

    message: bitarray
    codeword: bitarray
    method: str
    edits: int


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
