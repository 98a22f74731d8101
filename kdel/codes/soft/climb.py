"""The way down the soft ladder: each level is weighed against all that is known, and then becomes known itself."""

from collections.abc import Iterable

import numpy as np

from kdel.codes.soft.drift import Bytes, Floats, Reads
from kdel.codes.soft.rates import Rates
from kdel.codes.soft.ruler import Ruler, to_units

_WIDTHS = {1: (64, 32, 32, 16), 2: (32, 16), 8: (64, 32, 16)}
"""Of the window, by unit and pass. The last holds for all later passes."""
_WIDE = (128, 64, 32, 32, 16)
_VAGUE = 0.015
"""With more slips than this among bits, the markers show the track too vaguely for the usual windows."""
_GUESSES = (0, 1e-4, 3e-4, 0.001, 0.003, 0.01, 0.02, 0.04, 0.08, 0.16)
_ENOUGH = 1 << 15
"""Units from which the rates are estimated."""
CLEARLY = 4.0
"""A gain in log-likelihood that chance hardly gives."""


class Climb:
    """`mask` has for each read the bits that are sent if all levels are zero. The ruler covers its `span`, and the
    bits around that are known from the start."""

    def __init__(self, reads: Reads, mask: Bytes, span: slice, ruler: Ruler, rates: Rates) -> None:
        self.reads, self.sent, self.span, self.rates = reads, mask.copy(), span, rates
        self.known = np.ones(mask.shape[1], np.uint8)
        self.known[span] = 0
        self.known[span][ruler.markers] = 1
        self.passes = 0
        is_vague = reads.unit == 1 and rates.slips > _VAGUE and mask.shape[1] > _ENOUGH // 8
        self.widths = _WIDE if is_vague else _WIDTHS[reads.unit]

    def widen(self) -> "Climb":
        """Slower, and less likely to lose the track."""
        self.widths = _WIDE
        return self

    def weigh(self, level: slice) -> Floats:
        """By read, log(P(0) / P(1)) of the level's bits, without their mask."""
        wanted, unit = np.zeros_like(self.known), self.reads.unit
        wanted[self.span][level] = 1
        width = self.widths[min(self.passes, len(self.widths) - 1)]
        arrays = to_units(self.sent, unit), to_units(self.known, unit), to_units(wanted, unit)
        ratios = self.reads.weigh(*arrays, self.rates, width, tracks=self.passes == 0)
        self.passes += 1
        ratios *= 1 - 2 * self.sent[:, self.span][:, level].view(np.int8)
        return ratios

    def settle(self, level: slice, bits: Bytes | None) -> None:
        """The level is now known. None stands for all zeros."""
        if bits is not None:
            self.sent[:, self.span][:, level] ^= bits
        self.known[self.span][level] = 1

    def fit(self, rates: Rates, units: int = _ENOUGH) -> float:
        """The log of how much better these rates explain the reads' first units than chance does."""
        reads = self.reads
        sent, known = to_units(self.sent, reads.unit)[:, :units], to_units(self.known, reads.unit)[:units]
        spans = np.minimum(reads.spans, [len(reads.text), 2 * units])
        return float(Reads(reads.text, spans, len(known), reads.unit).fit(sent, known, rates).sum())

    def estimate(self) -> tuple[Rates, float]:
        """The rates that fit best, by a search along one of them at a time, and their fit."""
        fits = {rates: self.fit(rates) for rates in (self.rates, *(Rates(p, 0, 0.001) for p in _GUESSES[5:9]))}

        def best_of(tries: Iterable[Rates]) -> Rates:
            fits.update(
                {rates: self.fit(rates) for rates in tries if rates not in fits and 0 <= min(rates) <= max(rates) < 0.3}
            )
            return max(fits, key=fits.__getitem__)

        best = best_of(())
        for kind in ("insert", "delete", "flip"):
            best = best_of(best._replace(**{kind: rate}) for rate in _GUESSES)
        for factor in (1.4, 1.15, 1.06):
            for kind in Rates._fields:
                best = best_of(best._replace(**{kind: getattr(best, kind) * by}) for by in (factor, 1 / factor))
            # The markers show the net drift far better than how it came about, so the two slips also move together.
            both = min(best.delete, best.insert)
            steps = (-both, both / factor - both, both * factor - both)
            best = best_of(Rates(best.delete + step, best.insert + step, best.flip) for step in steps)
        return best, fits[best]
