"""From a deletion rate, a size and a risk to the cheapest stream settings."""

import math
from bisect import bisect_left
from collections.abc import Iterator

from kdel.analysis import Row
from kdel.analysis.binomial import tail
from kdel.analysis.redundancy import overhead
from kdel.codes.guarantee import MAX_K
from kdel.stream.format1.envelope import Envelope, envelope_for
from kdel.stream.format1.schedule import FIRST_PARITY, GROUP, Schedule, Slot
from kdel.stream.format1.settings import MAX_FRAME, Settings
from kdel.stream.format1.size import census
from kdel.stream.formats import measure

_FRAMES = sorted({base << shift for base in (2, 3) for shift in range(17) if base << shift <= MAX_FRAME} | {1})
_PARITIES = (0, 1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 100)


def risk_of(settings: Settings, size: int, rate: float) -> float:
    """The probability that some record loses more than its k units, and parity cannot make up for it.

    The true risk is lower: frames are often repaired past k, and a lost beacon need not cost the file.
    """
    schedule = Schedule(settings, size)

    def lost(envelope: Envelope) -> float:
        return tail(envelope.length // envelope.unit, rate, envelope.code.k)

    records = census(settings, size)
    threats = [(lost(e), count) for slot, e, count in records if slot.is_beacon or not settings.parity]
    if settings.parity:
        last = schedule.last_frame or 0
        for frame, groups in ((GROUP - 1, last // GROUP), (last, 1)):
            if groups:
                # No frame is longer than a parity frame, so that stands for all.
                rows, each = (schedule.parity_rows(frame), lost(envelope_for(schedule, Slot(frame, FIRST_PARITY))))
                threats.append((tail(frame % GROUP + 1 + rows, each, rows), groups))
    if any(p >= 1 for p, _ in threats):
        return 1.0
    return abs(math.expm1(sum(count * math.log1p(-p) for p, count in threats)))


def cheapest(rate: float, size: int, risk: float, unit: str = "bit") -> Row:
    """The smallest stream, over a grid of frames and parities and every k, whose risk is at most `risk`.
    If there is none, the one with the least risk."""
    options = [(measure(s, size).bytes, risk_of(s, size, rate), s) for s in _candidates(rate, size, risk, unit)]
    if enough := [option for option in options if option[1] <= risk]:
        encoded, reached, best = min(enough, key=lambda o: (o[0], o[1]))
    elif possible := [option for option in options if option[1] < 1]:
        encoded, reached, best = min(possible, key=lambda o: (o[1], o[0]))
    else:
        # All risks round to 1. The largest stream, with small frames and much parity, still comes closest.
        encoded, reached, best = max(options, key=lambda o: o[0])
    return {
        "k": best.k,
        "frame": best.frame,
        "parity": best.parity,
        "overhead": overhead(size, encoded),
        "risk": reached,
        "encoded_bytes": encoded,
    }


def _candidates(rate: float, size: int, risk: float, unit: str) -> Iterator[Settings]:
    """For each frame and parity, the least k that is enough, or the greatest that there is."""
    for frame in sorted({min(frame, max(1, size)) for frame in _FRAMES}):
        for parity in _PARITIES:
            ladder = [Settings("ladder", k, unit, frame, parity) for k in range(1, MAX_K + 1)]
            yield ladder[bisect_left(ladder, True, hi=MAX_K - 1, key=lambda s: risk_of(s, size, rate) <= risk)]
