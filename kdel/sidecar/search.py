"""Looks for the blocks of one level in the damaged file, by their fingerprints, at every bit."""

from collections.abc import Collection, Iterable, Iterator
from math import gcd

from kdel.algebra.wide_field import ELEMENT, evaluate, packed, roll
from kdel.sidecar.subject import Subject
from kdel.sidecar.syndromes import PIECE, Syndromes

_FIRST_STRIDE, _STRIDE = 1 << 8, 1 << 18
_REPEAT_COST = 32
"""To meet a fingerprint that was already found costs about as much as to sort so many. In data that repeats itself, the
search therefore drops the found ones from its targets only now and then."""


class Search:
    """For blocks of `size` bytes. Positions are in bits."""

    def __init__(self, subject: Subject, syndromes: Syndromes, size: int) -> None:
        self.subject, self.modulus, self.size = subject, syndromes.modulus, size
        self.piece = gcd(size, PIECE) if size > PIECE else size
        self.weights = {length: syndromes.weight(length) for length in (ELEMENT, self.piece, size)}
        self.last = 8 * (subject.size - size)
        """The last position at which a block fits."""

    def fingerprint(self, position: int) -> int | None:
        """None if no block fits there."""
        if not 0 <= position <= self.last:
            return None
        pieces = (self.subject.read(position + 8 * at, self.piece) for at in range(0, self.size, self.piece))
        prints = b"".join(
            evaluate(self.modulus, piece, self.piece // ELEMENT, self.weights[ELEMENT]) for piece in pieces
        )
        return int.from_bytes(evaluate(self.modulus, prints, len(prints) // ELEMENT, self.weights[self.piece]), "big")

    def skipping(self, wanted: Collection[int], start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Fingerprints that lie between two positions, each with its own. After a find it goes on behind that block,
        which is quick, and can miss a block that overlaps it."""
        targets, last = packed(sorted(wanted)), min(self.last, stop - 8 * self.size)
        while start <= last:
            now = self.fingerprint(start) or 0
            found = (now, start) if now in wanted else self._roll(now, start, last, targets)
            if found is None:
                return
            yield found
            start = found[1] + 8 * self.size

    def everywhere(self, wanted: Collection[int], spans: Iterable[range]) -> Iterator[tuple[int, int]]:
        """Yields each wanted fingerprint that a block has which touches one of the spans, once and with its position.

        The spans are ranges of bits, in order. No position is visited twice, so the time is linear in their number.
        """
        left, targets, repeats = set(wanted), packed(sorted(wanted)), 0
        for start, last in self._stretches(spans):
            now = self.fingerprint(start) if left else None
            found = None if now is None else (now, start)
            while found and left:
                if found[0] in left:
                    left.remove(found[0])
                    yield found
                elif (repeats := repeats + 1) > len(left) // _REPEAT_COST:
                    targets, repeats = packed(sorted(left)), 0
                found = self._roll(*found, last, targets)

    def _stretches(self, spans: Iterable[range]) -> list[tuple[int, int]]:
        """Returns the first and last positions of the blocks that touch each span, with close neighbours merged."""
        stretches = list[tuple[int, int]]()
        for span in spans:
            start = max(0, span.start - 8 * self.size)
            if stretches and start <= stretches[-1][1]:
                start = stretches.pop()[0]
            stretches.append((start, min(self.last, span.stop)))
        return stretches

    def _roll(self, now: int, position: int, last: int, targets: bytes) -> tuple[int, int] | None:
        """The first of the targets after `position`, whose own fingerprint is `now`."""
        stride = _FIRST_STRIDE
        while position < last and targets:
            length = min(stride, (last - position) // 8 + 1)
            leaving, entering = (self.subject.read(position + at, length) for at in (0, 8 * self.size))
            now, steps = roll(self.modulus, now, self.weights[self.size], leaving, entering, targets)
            if steps:
                return (now, position + steps) if position + steps <= last else None
            position, stride = position + 8 * length, min(8 * stride, _STRIDE)
        return None
