"""Weighs the unknown bits of a word against what was received, by forward-backward over the drift.

The drift is the units received less the units sent, so far. A deletion lowers it by one and an insertion raises it.
Only a window of drifts is followed, which moves after every BLOCK units.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kdel.bits import ceil_div
from kdel.codes.soft.rates import Rates
from kdel.native import accelerated

Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]
Floats = NDArray[np.floating[Any]]

BLOCK = 16
_WIDEST = 128
_FLOOR = 1e-12
"""Added to every state, so that a track that was lost can be found again."""
_RAREST = 1e-5
"""No kind of edit is taken to be impossible."""


class Reads:
    """Noisy copies of words of one length. Each is `length` units of `text` from `start` on, as a row of `spans`.

    A read begins with its word, give or take a few units, and may go on past its end. In all the methods `sent` has
    a row for each read, and `known` has for each unit a mask of the bits of `sent` that count.
    """

    def __init__(self, text: Bytes, spans: NDArray[np.integer[Any]], units: int, unit: int) -> None:
        self.text, self.spans, self.unit = text, np.ascontiguousarray(spans, np.int64), unit
        self.paths = np.zeros((len(spans), ceil_div(units, BLOCK) + 1), np.int32)
        """The mean drift at the start of each block and at the end, as the last pass found it."""
        self.fits = np.zeros((len(spans), 4))

    @classmethod
    def single(cls, text: Bytes, units: int, unit: int) -> "Reads":
        return cls(text, np.array([[0, len(text)]]), units, unit)

    def weigh(self, sent: Bytes, known: Bytes, wanted: Bytes, rates: Rates, width: int, tracks: bool) -> Floats:
        """By read, log(P(0) / P(1)) of each wanted bit. The window follows the drift by itself if `tracks`, and else
        lies on the path of the pass before."""
        odds = np.empty(
            (len(self.spans), np.count_nonzero(wanted if self.unit == 1 else np.unpackbits(wanted))), np.float32
        )
        self._sweep(sent, known, wanted, rates, (self.unit, width, tracks, False), odds)
        return np.log(odds, out=odds)

    def fit(self, sent: Bytes, known: Bytes, rates: Rates, width: int = 64) -> Floats:
        """By read, the log of how much likelier it is as a copy of the word than as random units."""
        self.weigh(sent, known, np.zeros_like(known), rates, width, tracks=True)
        return self.fits[:, 0].copy()

    def edits(self, sent: Bytes, rates: Rates, width: int = 32) -> Floats:
        """By read, the expected deletions, insertions and flips, if all of `sent` is known."""
        every = np.full(sent.shape[1], (1 << self.unit) - 1, np.uint8)
        self._sweep(sent, every, every, rates, (self.unit, width, True, True), np.empty(0, np.float32))
        return self.fits[:, 1:].copy()

    def _sweep(
        self, sent: Bytes, known: Bytes, wanted: Bytes, rates: Rates, how: tuple[int, int, bool, bool], odds: Floats
    ) -> None:
        possible = Rates(*(max(rate, _RAREST) for rate in rates))
        sweep(
            np.ascontiguousarray(sent), known, wanted, self.text, self.spans, possible, how, self.paths, odds, self.fits
        )


@accelerated
def sweep(
    sent: Bytes,
    known: Bytes,
    wanted: Bytes,
    text: Bytes,
    spans: NDArray[np.int64],
    rates: Rates,
    how: tuple[int, int, bool, bool],
    paths: NDArray[np.int32],
    odds: Floats,
    fits: Floats,
) -> None:
    """Fills in `paths`, `odds` and `fits`. `how` is the unit's bits, the window's width, whether the window tracks
    the drift, and whether edits are counted in the place of odds. The kernel's results differ by rounding alone."""
    unit, width, tracks, counts = how
    trellis = _Trellis(sent, known, text, spans, rates, unit, width)
    fits[:] = 0
    before = trellis.forward(paths, tracks, fits[:, 0])
    if not wanted.any():
        return
    after: Floats = np.full((len(spans), width), 1 / width)
    column = odds.shape[-1]
    for i in reversed(range(len(known))):
        if counts:
            fits[:, 1:] += trellis.edits(i, before[i], after)
        for bit in range(0 if counts else unit):
            if wanted[i] >> bit & 1:
                column -= 1
                odds[:, column] = trellis.odds(i, 1 << bit, before[i], after)
        after = trellis.step_back(i, after)
        if i % BLOCK == 0:
            block, low = i // BLOCK, trellis.low
            paths[:, block] = low[block] + _mean_state(before[i] * after)
            after = _moved(after, low[max(0, block - 1)] - low[block])


class _Trellis:
    """Arrays have a row for each read and a column for each state. In block b, state s is the drift low[b] + s."""

    def __init__(
        self, sent: Bytes, known: Bytes, text: Bytes, spans: NDArray[np.int64], rates: Rates, unit: int, width: int
    ) -> None:
        self.sent, self.known, self.text, self.spans = sent, known, np.append(text, np.uint8(0)), spans
        self.states, self.often = np.arange(width), 4 if unit == 8 else BLOCK
        delete, insert, flip = rates
        # The four ways through one unit: it is lost or kept, with or without an insertion before it.
        self.lose, self.keep = delete * (1 - insert), (1 - delete) * (1 - insert)
        self.swap, self.gain = delete * insert, (1 - delete) * insert
        self.replace = flip * (1 << unit) / ((1 << unit) - 1)
        """The chance that a unit is replaced by a random one, which may be the same."""
        self.low: list[NDArray[np.signedinteger[Any]]] = []

    def forward(self, paths: NDArray[np.int32], tracks: bool, fit: Floats) -> list[Floats]:
        """The chance of each state before each unit, given what was received up to there."""
        middle, rows = len(self.states) // 2, []
        now = np.tile(np.maximum(0.5 ** abs(self.states - middle) / 3, _FLOOR), (len(paths), 1))
        low: NDArray[np.signedinteger[Any]] = np.full(len(paths), -middle)
        for i in range(len(self.known)):
            if i % BLOCK == 0:
                block = i // BLOCK
                if tracks:
                    paths[:, block] = low + _mean_state(now)
                centre = paths[:, block] if tracks else (paths[:, block] + paths[:, block + 1]) >> 1
                goal = np.clip(centre - middle, -_WIDEST - i, self.spans[:, 1] - i)
                now, low = _moved(now, goal - low), goal
                self.low.append(low)
            rows.append(now)
            now = self._lost(now) + self._seen(now) * self._emission(i) + _FLOOR
            if (i + 1) % self.often == 0 or i + 1 == len(self.known):
                fit += np.log(now.sum(axis=1))
                now /= now.sum(axis=1, keepdims=True)
        paths[:, -1] = low + _mean_state(now)
        return rows

    def step_back(self, i: int, after: Floats) -> Floats:
        """The chance of what is received from unit i on, for each state before it."""
        seen = self._emission(i) * after
        before: Floats = (
            self.swap * after + self.lose * _below(after) + self.keep * seen + self.gain * _above(seen) + _FLOOR
        )
        return before if i % self.often else before / before.sum(axis=1, keepdims=True)

    def odds(self, i: int, mask: int, before: Floats, after: Floats) -> Floats:
        zero, one = ((self._lost(before) + self._seen(before) * self._emission(i, mask, v)) * after for v in (0, mask))
        return np.asarray(zero.sum(axis=1) / one.sum(axis=1))

    def edits(self, i: int, before: Floats, after: Floats) -> Floats:
        emission, lost, seen = self._emission(i), self._lost(before), self._seen(before)
        added = self.swap * before + self.gain * _below(before) * emission
        kinds = np.stack([lost, added, seen * self.replace * (emission == self.replace), lost + seen * emission])
        *shares, total = (kinds * after).sum(axis=2)
        return np.asarray(np.transpose(shares / total))

    def _lost(self, before: Floats) -> Floats:
        return self.lose * _above(before) + self.swap * before

    def _seen(self, before: Floats) -> Floats:
        return self.keep * before + self.gain * _below(before)

    def _emission(self, i: int, mask: int = 0, value: int = 0) -> Floats:
        """For each state after unit i, how much likelier the unit received is than a random one, if it is unit i's
        copy. The bits of `mask` are supposed to have that `value`."""
        places = i + self.low[i // BLOCK][:, None] + self.states
        got = self.text[np.where((places >= 0) & (places < self.spans[:, 1:]), self.spans[:, :1] + places, -1)]
        known, sent = int(self.known[i]) | mask, self.sent[:, i, None] & (255 - mask) | value
        return np.asarray(((got ^ sent) & known == 0) * (1 << known.bit_count()) * (1 - self.replace) + self.replace)


def _above(states: Floats) -> Floats:
    return np.hstack([states[:, 1:], np.zeros((len(states), 1))])


def _below(states: Floats) -> Floats:
    return np.hstack([np.zeros((len(states), 1)), states[:, :-1]])


def _moved(states: Floats, by: NDArray[np.int64]) -> Floats:
    source = np.arange(states.shape[1]) + by[:, None]
    inside = np.clip(source, 0, states.shape[1] - 1)
    return np.asarray(np.take_along_axis(states, inside, axis=1) * (source == inside) + _FLOOR)


def _mean_state(states: Floats) -> NDArray[np.int64]:
    return np.asarray(states @ np.arange(states.shape[1]) / states.sum(axis=1) + 0.5, np.int64)
