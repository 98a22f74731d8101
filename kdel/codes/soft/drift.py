"""The forward-backward (BCJR) algorithm on the drift trellis, as in Davey and MacKay's watermark codes.

A unit is what the channel deletes, inserts or flips (substitutes): a bit, a DNA base (two bits) or a byte. An edit is
one such error. A read is one received copy of a codeword. The drift is the number of units received so far minus the
number sent. It is the state of a hidden Markov model: a deletion lowers it by one, and an insertion raises it by one.

The decoder knows some of the sent bits, and treats the others as uniformly random. Summing over all paths of the drift
gives the likelihood of a read, and the posterior odds P(0) / P(1) of each unknown bit. The logarithm of these odds is
the bit's log-likelihood ratio (LLR). Every likelihood is divided by the probability that the same received units arise
as uniformly random noise. This makes paths comparable that consume different numbers of received units.

A pass is one run of the algorithm over a batch of reads. It considers only a window of consecutive drift values for
each read. The sent units are divided into blocks of BLOCK units, and the window is moved at the start of each block.

Callers use the class `Reads`, whose methods run a pass by calling `sweep`. That function is implemented twice: in C,
and here in Python with the help of `_Trellis`. The C version runs if kdel's C extension is in use.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kdel.bits import ceil_div
from kdel.native import accelerated
from kdel.rates import Rates

Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]

CERTAIN: Bytes = np.empty(0, np.uint8)
"""The empty array that is passed to `Reads` as `confidence` if the received units are hard decisions.

Every received unit then has full confidence, and a position outside a read is treated as a received unit of value 0.
"""
BLOCK = 16
"""The number of sent units between two moves of the window."""
_WIDEST = 128
"""The largest number of drift values in a window. It also limits how far back a window can move: in the block that
begins at sent unit i, the window's lowest drift is never below -(i + _WIDEST)."""
_FLOOR = 1e-12
"""A tiny probability that is added to every state of the window after each sent unit. No state then becomes impossible,
so a pass that has lost the true drift can find it again."""
_MIN_RATE = 1e-5
"""The lowest rate that is assumed for each kind of edit, so that no edit is treated as impossible."""


class Reads:
    """A batch of reads, each a noisy copy of a codeword of `units` units, where a unit has `unit` bits.

    `text` holds the received units of all reads, one per byte. Each row of `spans` is the start and the length of one
    read in `text`. A read must start within a few units of its codeword's start, and may run past the codeword's end.

    `confidence` is either CERTAIN (empty), or gives the reliability of each unit of `text` from 0 to 255. For a bit
    that a demodulator delivered with an LLR, it is 255 * |tanh(LLR / 2)|. A unit with confidence 0 is an erasure. If
    confidences are given, every position outside a read is an erasure too.

    The methods have these arguments in common:

    sent    a row for each read, with the units of the read's codeword
    known   a bit mask for each unit of a codeword, with 1 for each bit of `sent` that is known; all reads share it
    rates   the deletion, insertion and flip rates to assume
    width   the number of drift values in the window
    """

    def __init__(
        self, text: Bytes, spans: NDArray[np.integer[Any]], units: int, unit: int, confidence: Bytes = CERTAIN
    ) -> None:
        self.text = text
        self.spans = np.ascontiguousarray(spans, np.int64)
        self.unit = unit
        self.confidence = confidence
        self.paths = np.zeros((len(spans), ceil_div(units, BLOCK) + 1), np.int32)
        """For each read, the estimated drift at the start of each block and at the codeword's end. An estimate is the
        mean of the drift's distribution in the latest pass, rounded to an integer."""
        self.scores = np.zeros((len(spans), 4))
        """For each read, four results of the latest pass: the log-likelihood relative to random noise, and the expected
        numbers of deletions, insertions and flips. The last three are 0 unless `expected_edits` ran that pass."""

    @classmethod
    def single(cls, text: Bytes, units: int, unit: int) -> "Reads":
        """Returns a batch whose only read is the whole of `text`."""
        return cls(text, np.array([[0, len(text)]]), units, unit)

    def subset(self, chosen: Ints | slice, units: int) -> "Reads":
        """Returns a new batch of the `chosen` reads, for passes over only the first `units` units of their codewords.

        Each read is cut to at most 2 * `units` received units.
        """
        spans = np.minimum(self.spans[chosen], [len(self.text), 2 * units])
        return Reads(self.text, spans, units, self.unit, self.confidence)

    def llrs(self, sent: Bytes, known: Bytes, wanted: Bytes, rates: Rates, width: int, tracks: bool) -> Floats:
        """Runs a pass, and returns a row for each read with the LLRs of the wanted bits, in the order of the codeword.

        `wanted` has a bit mask for each unit of a codeword, with 1 for each bit whose LLR is wanted. If `tracks` is
        true, each block's window is centred on the mean drift that the forward recursion has reached there. Otherwise
        it is centred on the drift that the previous pass left in `paths`, which is more accurate because that pass has
        seen the whole read.
        """
        wanted_bits = np.count_nonzero(wanted if self.unit == 1 else np.unpackbits(wanted))
        odds = np.empty((len(self.spans), wanted_bits), np.float32)
        self._sweep(sent, known, wanted, rates, (self.unit, width, tracks, False), odds)
        return np.log(odds, out=odds)

    def log_likelihoods(self, sent: Bytes, known: Bytes, rates: Rates, width: int = 64) -> Floats:
        """Returns for each read log(P(read | the known bits of its codeword) / P(read | uniformly random noise))."""
        self.llrs(sent, known, np.zeros_like(known), rates, width, tracks=True)
        return self.scores[:, 0].copy()

    def expected_edits(self, sent: Bytes, rates: Rates, width: int = 32) -> Floats:
        """Returns a row for each read with its expected numbers of deletions, insertions and flips.

        Every bit of `sent` is taken as known.
        """
        all_bits = np.full(sent.shape[1], (1 << self.unit) - 1, np.uint8)
        self._sweep(sent, all_bits, all_bits, rates, (self.unit, width, True, True), np.empty(0, np.float32))
        return self.scores[:, 1:].copy()

    def _sweep(
        self, sent: Bytes, known: Bytes, wanted: Bytes, rates: Rates, mode: tuple[int, int, bool, bool], odds: Floats
    ) -> None:
        """Runs `sweep` on these reads, with every error rate raised to at least _MIN_RATE."""
        nonzero_rates = Rates(*(max(rate, _MIN_RATE) for rate in rates))
        sweep(
            np.ascontiguousarray(sent),
            known,
            wanted,
            self.text,
            self.confidence,
            self.spans,
            nonzero_rates,
            mode,
            self.paths,
            odds,
            self.scores,
        )


@accelerated
def sweep(
    sent: Bytes,
    known: Bytes,
    wanted: Bytes,
    text: Bytes,
    confidence: Bytes,
    spans: Ints,
    rates: Rates,
    mode: tuple[int, int, bool, bool],
    paths: NDArray[np.int32],
    odds: Floats,
    scores: Floats,
) -> None:
    """Runs one forward-backward pass over every read, and writes the results into `paths`, `odds` and `scores`.

    The class `Reads` and its method `llrs` describe the arguments other than `odds` and `mode`. `odds` gets a row for
    each read, with P(0) / P(1) for each wanted bit. If no bit is wanted, the backward recursion is skipped.

    `mode` is (unit, width, tracks, counts_edits), where `unit` is the number of bits in a unit, and `width` and
    `tracks` are as for `Reads.llrs`. If `counts_edits` is true, the expected numbers of edits are written to `scores`,
    and `odds` is left alone. The results of the C version differ from those of this one only by rounding.
    """
    unit, width, tracks, counts_edits = mode
    trellis = _Trellis(sent, known, text, spans, rates, unit, width)
    if len(confidence):
        trellis.confidence = np.append(confidence / 255, 0)
    scores[:] = 0
    alphas = trellis.forward(paths, tracks, scores[:, 0])
    if not wanted.any():
        return
    beta: Floats = np.full((len(spans), width), 1 / width)
    column = odds.shape[-1]
    for i in reversed(range(len(known))):
        if counts_edits:
            scores[:, 1:] += trellis.edits(i, alphas[i], beta)
        else:
            for bit in range(unit):
                if wanted[i] >> bit & 1:
                    column -= 1
                    odds[:, column] = trellis.odds(i, 1 << bit, alphas[i], beta)
        beta = trellis.step_back(i, beta)
        if i % BLOCK == 0:
            block, low = i // BLOCK, trellis.low
            paths[:, block] = low[block] + _mean_state(alphas[i] * beta)
            beta = _move_window(beta, low[max(0, block - 1)] - low[block])


class _Trellis:
    """The drift trellis of a batch of reads, with the steps of the forward and the backward recursion on it.

    A state is a position in the window: in block b, state s stands for the drift low[b] + s. Arrays of probabilities
    have a row for each read and a column for each state. In the methods, `i` is the index of a sent unit, `alpha` holds
    the forward probabilities before that unit, and `beta` holds the backward probabilities after it.
    """

    def __init__(
        self, sent: Bytes, known: Bytes, text: Bytes, spans: Ints, rates: Rates, unit: int, width: int
    ) -> None:
        self.sent, self.known, self.spans = sent, known, spans
        # The appended element has the index -1, which stands for every position outside a read.
        self.text = np.append(text, np.uint8(0))
        self.confidence: Floats = np.ones(len(self.text))
        self.states = np.arange(width)
        self.rescale_every = 4 if unit == 8 else BLOCK
        delete, insert, flip = rates
        # The probabilities of the four transitions for one sent unit.
        self.lose = delete * (1 - insert)  # The unit is deleted: the drift falls by one.
        self.keep = (1 - delete) * (1 - insert)  # The unit arrives: the drift stays.
        self.swap = delete * insert  # A random unit is inserted, and the unit is deleted: the drift stays.
        self.gain = (1 - delete) * insert  # A random unit is inserted, and the unit arrives: the drift rises by one.
        self.replace = flip * (1 << unit) / ((1 << unit) - 1)
        """The probability that a unit is replaced by a uniformly random unit, which is how flips are modelled. It
        exceeds the flip rate, because the random unit may equal the original."""
        self.low: list[NDArray[np.signedinteger[Any]]] = []
        """For each block, the lowest drift in each read's window."""

    def forward(self, paths: NDArray[np.int32], tracks: bool, log_likelihood: Floats) -> list[Floats]:
        """Runs the forward recursion, and returns a list with the forward probabilities (alpha) before each sent unit.

        Each read's log-likelihood is added to its entry of `log_likelihood`, in place. If `tracks` is true, the mean
        drift at the start of each block is written to `paths`, and the window is centred on it. Otherwise the window is
        centred on the average of the drifts that `paths` already holds for the block's two ends. In both cases, the
        mean drift at the codeword's end is written to the last column of `paths`. A window that would lie far outside
        its read is moved back towards the read.
        """
        middle = len(self.states) // 2
        alphas: list[Floats] = []
        # A read may start a few units early or late: the prior of the initial drift d is 2^-|d| / 3.
        alpha: Floats = np.tile(np.maximum(0.5 ** abs(self.states - middle) / 3, _FLOOR), (len(paths), 1))
        low: NDArray[np.signedinteger[Any]] = np.full(len(paths), -middle)
        for i in range(len(self.known)):
            if i % BLOCK == 0:
                block = i // BLOCK
                if tracks:
                    paths[:, block] = low + _mean_state(alpha)
                centre = paths[:, block] if tracks else (paths[:, block] + paths[:, block + 1]) >> 1
                new_low = np.clip(centre - middle, -_WIDEST - i, self.spans[:, 1] - i)
                alpha = _move_window(alpha, new_low - low)
                low = new_low
                self.low.append(low)
            alphas.append(alpha)
            alpha = self._if_deleted(alpha) + self._if_received(alpha) * self._emission(i) + _FLOOR
            if (i + 1) % self.rescale_every == 0 or i + 1 == len(self.known):
                log_likelihood += np.log(alpha.sum(axis=1))
                alpha /= alpha.sum(axis=1, keepdims=True)
        paths[:, -1] = low + _mean_state(alpha)
        return alphas

    def step_back(self, i: int, beta: Floats) -> Floats:
        """Returns the backward probabilities before unit i, up to a common factor, given those after the unit."""
        emitted = self._emission(i) * beta
        before: Floats = (
            self.swap * beta + self.lose * _below(beta) + self.keep * emitted + self.gain * _above(emitted) + _FLOOR
        )
        return before if i % self.rescale_every else before / before.sum(axis=1, keepdims=True)

    def odds(self, i: int, mask: int, alpha: Floats, beta: Floats) -> Floats:
        """Returns for each read the posterior odds P(0) / P(1) of one bit of unit i. `mask` has only that bit set."""
        deleted, received = self._if_deleted(alpha), self._if_received(alpha)
        zero, one = ((deleted + received * self._emission(i, mask, value)) * beta for value in (0, mask))
        return np.asarray(zero.sum(axis=1) / one.sum(axis=1))

    def edits(self, i: int, alpha: Floats, beta: Floats) -> Floats:
        """Returns a row for each read with the posterior probabilities of three events.

        The events are that unit i was deleted, that a unit was inserted before it, and that it was flipped.
        """
        emission = self._emission(i)
        deleted, received = self._if_deleted(alpha), self._if_received(alpha)
        inserted = self.swap * alpha + self.gain * _below(alpha) * emission
        positions = self._positions(i)
        differs = (self.text[positions] ^ self.sent[:, i, None]) & self.known[i] != 0
        flipped = received * self.replace * self.confidence[positions] * differs
        events = np.stack([deleted, inserted, flipped, deleted + received * emission])
        *weights, total = (events * beta).sum(axis=2)
        return np.asarray(np.transpose(weights / total))

    def _if_deleted(self, alpha: Floats) -> Floats:
        """Advances `alpha` over one sent unit, using only the two transitions that delete it (`lose` and `swap`)."""
        return self.lose * _above(alpha) + self.swap * alpha

    def _if_received(self, alpha: Floats) -> Floats:
        """Advances `alpha` over one sent unit, using only the two transitions in which it arrives (`keep` and `gain`).

        The caller still has to multiply the result by the unit's `_emission`.
        """
        return self.keep * alpha + self.gain * _below(alpha)

    def _emission(self, i: int, mask: int = 0, value: int = 0) -> Floats:
        """Returns for each read and state the likelihood of a received unit, given that it is the copy of sent unit i.

        The state is the one after unit i, and determines which received unit is meant (see `_positions`). The
        likelihood is divided by that of a uniformly random unit. Besides the known bits of unit i, the bits that `mask`
        selects count as known, and as equal to the same bits of `value`.
        """
        positions = self._positions(i)
        known = int(self.known[i]) | mask
        sent = self.sent[:, i, None] & (255 - mask) | value
        matches = (self.text[positions] ^ sent) & known == 0
        if_certain = matches * (1 << known.bit_count()) * (1 - self.replace) + self.replace
        return np.asarray(1 + self.confidence[positions] * (if_certain - 1))

    def _positions(self, i: int) -> Ints:
        """Returns for each read and state the index in `text` at which sent unit i arrives, or -1 if outside the read.

        The state is the one after unit i. If it stands for the drift d, the unit arrives at offset i + d of the read.
        """
        offsets = i + self.low[i // BLOCK][:, None] + self.states
        return np.asarray(np.where((offsets >= 0) & (offsets < self.spans[:, 1:]), self.spans[:, :1] + offsets, -1))


def _above(states: Floats) -> Floats:
    """Returns an array whose column s is column s + 1 of `states`, and whose last column is zero."""
    return np.hstack([states[:, 1:], np.zeros((len(states), 1))])


def _below(states: Floats) -> Floats:
    """Returns an array whose column s is column s - 1 of `states`, and whose first column is zero."""
    return np.hstack([np.zeros((len(states), 1)), states[:, :-1]])


def _move_window(states: Floats, by: Ints) -> Floats:
    """Returns the probabilities `states` as they are after the window of each read r has moved up by `by[r]`.

    Column s of the result is column s + by[r] of `states`, or 0 if there is no such column. _FLOOR is then added to
    every entry.
    """
    source = np.arange(states.shape[1]) + by[:, None]
    inside = np.clip(source, 0, states.shape[1] - 1)
    return np.asarray(np.take_along_axis(states, inside, axis=1) * (source == inside) + _FLOOR)


def _mean_state(states: Floats) -> Ints:
    """Returns for each row of probabilities the mean index of the state, rounded to the nearest integer."""
    return np.asarray(states @ np.arange(states.shape[1]) / states.sum(axis=1) + 0.5, np.int64)
