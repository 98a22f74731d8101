"""The ladder code, which corrects any k deletions, and for k up to 16 any k insertions and deletions together.

A message of n bits becomes a codeword that is a sequence of *symbols*, which are short groups of bits. The symbols are
dealt out to interleaved *levels*: level 0 has every second symbol, level 1 every second one of the rest, and so on.
Each of the lower levels is a Reed-Solomon codeword with k parity symbols. The top levels consist of *markers*, which
are symbols with fixed values. A decoder recovers the levels from the top down, and uses those that it knows to locate
the symbols of the next. For deletions this takes time about linear in the codeword's length. docs/reference/ladder.md
has the construction and the proofs.

Terms:

- A *unit* is what the channel deletes or inserts: a bit, a DNA base or a byte. An *edit* is one deletion or insertion.
  A *flip* substitutes one unit, and counts as two edits.
- The *layout* of a codeword is the number of its symbols and their widths. It follows from n, k and the unit.
- The *certificate* is a check on a codeword. One that passes it is sure to be decoded after any k deletions. The
  *mirror certificate* is the same check on the reversed codeword. The guarantee for insertions needs both.
- The encoder scrambles the message with a one-byte *salt*, and tries salts until the codeword passes the certificate.
- A *bare* codeword is sent on its own. In a *stream*, which is a file encoded as many codewords, each message includes
  a checksum, and each codeword is sent between *guard bits*: a run of 1 bits before it and a run of 0 bits after it.
- The *best-effort search* is the last and slowest decoder for edits. It guarantees nothing, and stops at a work limit.

`Ladder` is the code for bare codewords, and verifies what it decodes. `LadderBatch` does the work for both `Ladder` and
streams, on many words at once. It calls a *kernel*, an object that holds the inner loops. The kernel comes from the C
extension, or from its Python equivalent in `reference`. The module `layout` chooses the layout, and `deletions` and
`edits` hold the decoders.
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
"""For a codeword of a stream, the best-effort search allows up to k + min(k, this number) edits.

More than k edits can lead to a wrong message, but in a stream the checksum rejects it.
"""
_WORK_LIMIT = 1500
"""The number of successful Reed-Solomon decodings after which a best-effort search at full effort gives up.

`LadderBatch.search` uses a lower limit if a codeword has 1,000 symbols or more, or if k is 12 or more, because each
decoding then takes longer.
"""


class LadderBatch:
    """The encoder and decoders for messages of n bits in one layout. Methods named `*_many` work on a whole batch.

    The caller must pass inputs of the right length, and must verify each decoded message. Messages and words in batches
    are bytes, with zero bits to fill the last byte. A *body* is a message with zero bits appended, so that it and the
    salt fill all the bits of a codeword that are neither parity nor marker.
    """

    def __init__(self, layout: Layout, n: int) -> None:
        self.layout, self.n = layout, n
        self.body_bits = layout.message_bits - SALT_BITS
        self.body_bytes = ceil_div(self.body_bits, 8)

    @property
    def kernel(self) -> "Kernel":
        return load_kernel(self.layout, native.COMPILED)

    def encode_many(self, messages: Sequence[bytes], with_mirror: bool = False) -> list[bytes]:
        """Returns the codeword of each message. Its salt is the smallest that makes the codeword pass the certificate.

        If `with_mirror` is set, the codeword must pass the mirror certificate too. Bare codewords are made that way.
        Codewords in streams, and the bare codewords that releases 1.0 to 1.2 of kdel wrote, are made without
        `with_mirror`. Raises InputError if all 256 salts fail for some message.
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
        raise InputError(
            "cannot encode this message: none of the 256 salts gives a codeword that is guaranteed to decode; "
            "try another k"
        )

    def peek_many(self, words: Sequence[bytes]) -> Sequence[bytes]:
        """Returns the message of each codeword, assuming that it is undamaged. No errors are detected or corrected."""
        size = ceil_div(self.n, 8)
        return [body[:size] for body in unscramble(self.kernel.extract(words), self.body_bits)]

    def are_codewords(self, words: Sequence[bytes]) -> list[bool]:
        """Returns for each word whether its markers and parity are right. The certificate is not checked."""
        kernel = self.kernel
        return [word == again for word, again in zip(words, kernel.assemble(kernel.extract(words)), strict=True)]

    def recover_many(self, windows: Sequence[bytes]) -> list[bytes | None]:
        """Corrects up to k deletions, and returns the message for each window, or None where decoding fails.

        A window is the first N - k units of a received word, where N is the number of units in a codeword.
        """
        return self._messages(self.kernel.recover(windows))

    def unflip_many(self, words: Sequence[bytes]) -> list[bytes | None]:
        """Corrects up to k // 2 flips in each word, and returns the message of each, or None where decoding fails.

        Each word must be exactly as long as a codeword.
        """
        return self._messages(self.kernel.unflip(words))

    def realign(self, region: bitarray, guards: tuple[int, int], is_thorough: bool = False) -> bytes | None:
        """Corrects insertions and deletions in the received bits `region`, and returns the message, or None on failure.

        `guards` gives the numbers of guard bits that were sent before and after the codeword. The decoder,
        `edits.realign`, guesses on each level which symbols the edits have damaged. With `is_thorough`, it tries all
        the guesses that its proof of correctness needs. Otherwise it tries at most 40 on each level.
        """
        return self._messages([self.kernel.realign(region.tobytes(), len(region), guards, is_thorough)])[0]

    def candidates(self, region: bitarray, guards: tuple[int, int], effort: int) -> Iterator[bytes]:
        """Yields candidate messages for a codeword of a stream. The caller must test each against its checksum.

        This makes `search` run two searches, one for up to k edits and one for up to k + min(k, 4) edits. The arguments
        are as for `search`.
        """
        k = self.layout.k
        return self.search(region, guards, (k, k + min(k, _EDITS_BEYOND_K)), effort)

    def search(
        self, region: bitarray, guards: tuple[int, int], budgets: tuple[int, ...], effort: int
    ) -> Iterator[bytes]:
        """Yields the message of each codeword that the best-effort search finds in the received bits `region`.

        `guards` gives the numbers of guard bits that were sent before and after the codeword. One search runs for each
        entry of `budgets`, and allows at most that many edits. `effort` is the percentage of the full work limit that
        each search may use. `edits.candidates` describes the search.
        """
        layout = self.layout
        work = _WORK_LIMIT * effort // 100 // (1 + layout.symbols // 1000 + layout.k**2 // 128)
        task = region.tobytes(), len(region), guards, budgets, max(work, 4 * layout.coded_levels)
        # The first candidate is nearly always right, and searching for more runs until the work limit. So the kernel
        # is asked for one candidate, and for the others only if the caller reads on.
        if first := self.kernel.search(*task, 1):
            yield from self.peek_many(first)
            yield from self.peek_many(self.kernel.search(*task, _WORK_LIMIT)[1:])

    def _messages(self, words: Sequence[bytes | None]) -> list[bytes | None]:
        """Returns the message of each corrected codeword, and None for each entry that is None."""
        messages = iter(self.peek_many([word for word in words if word is not None]))
        return [None if word is None else next(messages) for word in words]


@lru_cache(maxsize=32)
def load_kernel(layout: Layout, compiled: bool) -> "Kernel":
    """Returns the kernel for a layout: the C one if `compiled` is set, and otherwise the Python one from `reference`.

    Kernels are cached because they hold precomputed tables. `reference` is imported only when it is needed, because
    importing it loads numpy, which is slow.
    """
    if not compiled:
        from kdel.codes.ladder.reference import Kernel

        return Kernel(layout)
    polynomials = tuple(POLYNOMIALS[width] for width in layout.widths)
    arguments = layout.k, layout.unit, layout.symbols, polynomials, layout.trim, layout.markers
    kernel: Kernel = native.EXTENSION["Kernel"](*arguments)
    return kernel


class Nearest(NamedTuple):
    """The result of decoding: the codeword that is within k edits of a received word, and its message."""

    message: bitarray
    codeword: bitarray
    method: str
    """The decoder that found the codeword.

    It is "matcher" for the decoder of deletions, "flips" for that of flips, "alignment" for that of mixed insertions
    and deletions, or "search" for the best-effort search.
    """
    edits: int
    """The fewest insertions and deletions that turn the codeword into the received word."""


class Ladder(DeletionCode):
    """The ladder code for bare codewords. It decodes a received word only if a codeword is within k edits of it."""

    scheme = "ladder"
    corrects_insertions = True
    units = ("bit", "base", "byte")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n > 1 << 64:
            raise InputError("the ladder code supports n only up to 2^64")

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
        self._add_to_trace(word, trace)
        return word

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        if (found := self.nearest(received)) is None:
            return None
        self._add_to_trace(found.codeword, trace)
        trace.update(method=found.method, edits=found.edits)
        return found.message

    def _encode_rows(self, messages: Rows) -> Rows:
        return Rows(self.batch.encode_many(messages.data, with_mirror=True), [self.length] * len(messages.data))

    def _decode_quickly(self, received: Rows) -> list[bytes]:
        """Runs the decoder for deletions on all received words at once, and returns one message or b"" for each word.

        A decoded message is encoded again, and is returned only if that codeword is within k edits of the received
        word. Every other word gets b"", and the caller then passes that word to `_decode`, which also runs the slower
        decoders.
        """
        data, lengths = received
        unit, k = self.unit_bits, self.k
        window, units = self.length - k * unit, self.length // unit
        rows = [row for row, length in enumerate(lengths) if length >= window and not length % unit]
        size = ceil_div(window, 8)
        decoded = zip(rows, self.batch.recover_many([data[row][:size] for row in rows]), strict=True)
        # The bits of a message's last byte that lie past n are padding, and the encoder leaves them zero.
        padding_mask = (1 << -self.n % 8) - 1
        found = {row: message for row, message in decoded if message and not message[-1] & padding_mask}
        results = [b""] * len(data)
        for row, word in zip(found, self.batch.encode_many(list(found.values()), with_mirror=True), strict=True):
            if fit_bits(word, units, data[row], lengths[row] // unit, unit, k, 0, True):
                results[row] = found[row]
        return results

    def _sent_codeword(self, received: bitarray, message: bitarray) -> bitarray:
        """Returns the codeword that was sent, given a word `received` that is known to decode to `message`.

        It decodes `received` again. Encoding `message` could give another codeword, because releases 1.0 to 1.2 of kdel
        chose the salt without the mirror certificate.
        """
        found = self.nearest(received)
        assert found is not None, "the word has just been decoded"
        return found.codeword

    def nearest(self, received: bitarray, may_search: bool = True) -> Nearest | None:
        """Returns the codeword that is within k edits of `received`, with its message, or None if none is found.

        The decoders for deletions, for flips and for mixed edits run first. If they fail and `may_search` is set, the
        best-effort search runs too. The length of `received` must be within k units of the length of a codeword.
        """
        for method, candidate in self._candidate_messages(received, may_search):
            if candidate is None:
                continue
            # At most one codeword is within k edits of any received word, so the first such candidate is the answer.
            message = from_bytes(candidate, self.n)
            for with_mirror in (True, False):  # a codeword from releases 1.0 to 1.2 may have a smaller salt
                word = from_bytes(self.batch.encode_many([message.tobytes()], with_mirror)[0], self.length)
                if (edits := distance(word, received, self.unit_bits, self.k)) is not None:
                    return Nearest(message, word, method, edits)
        return None

    def _candidate_messages(self, received: bitarray, may_search: bool) -> Iterator[tuple[str, bytes | None]]:
        """Runs the decoders that apply to `received`, the fastest first, and yields (decoder's name, result) pairs.

        A result is an unverified message, or None if the decoder failed. The best-effort search runs only with
        `may_search`, and yields one pair for each message that it finds.
        """
        yield "matcher", self.batch.recover_many([received[: self.length - self.k * self.unit_bits].tobytes()])[0]
        if len(received) == self.length:
            yield "flips", self.batch.unflip_many([received.tobytes()])[0]
        yield "alignment", self.batch.realign(received, (0, 0), is_thorough=True)
        if may_search:
            for message in self.batch.search(received, (0, 0), (self.k,), effort=100):
                yield "search", message

    def _add_to_trace(self, word: bitarray, trace: Trace) -> None:
        """Adds the layout and the salt of the codeword `word` to `trace`, a dict of intermediate values for display."""
        trace.update(
            level_symbols=self.layout.counts,
            level_widths=list(self.layout.widths),
            coded_levels=self.layout.coded_levels,
            salt=self.batch.kernel.extract([word.tobytes()])[0][0],
        )
