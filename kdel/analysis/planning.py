"""From a link's rates, a size and a risk to the cheapest stream settings, in either format."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import lru_cache, partial
from itertools import pairwise

from kdel.analysis import Row
from kdel.analysis.binomial import tail
from kdel.analysis.redundancy import overhead
from kdel.bits import ceil_div
from kdel.codes.guarantee import MAX_K
from kdel.codes.soft.rates import Rates
from kdel.errors import InputError
from kdel.stream.format1.envelope import Envelope, envelope_for
from kdel.stream.format1.schedule import FIRST_PARITY, GROUP, Schedule, Slot
from kdel.stream.format1.settings import MAX_FRAME, Settings
from kdel.stream.format1.size import census
from kdel.stream.format2.settings import SoftSettings
from kdel.stream.formats import measure

_FRAMES = sorted({base << shift for base in (2, 3) for shift in range(17) if base << shift <= MAX_FRAME} | {1})
_PARITIES = (0, 1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 100)
_SEARCH_MISSES = 0.004
"""The upper 95% limit for frames with k mixed edits, of which 1,000 of 1,000 came back."""


def risk_of(settings: Settings, size: int, rate: float | Rates) -> float:
    """The probability that some record has more than its k edits, and parity cannot make up for it.

    For deletions alone this is exact, and the true risk is lower: frames are often repaired past k, and a lost beacon
    need not cost the file. With other edits it rests on how often the search was seen to miss.
    """
    schedule, rates = Schedule(settings, size), rate if isinstance(rate, Rates) else Rates(rate)

    def lost(envelope: Envelope) -> float:
        units, k = envelope.length // envelope.unit, envelope.code.k
        missed = _SEARCH_MISSES * _more_edits(units, rates, k // 2) if rates.insert or rates.flip else 0
        return min(1, _more_edits(units, rates, k) + missed)

    records = census(settings, size)
    threats = [(lost(e), count) for slot, e, count in records if slot.is_beacon or not settings.parity]
    if settings.parity:
        last = schedule.last_frame or 0
        for frame, groups in ((GROUP - 1, last // GROUP), (last, 1)):
            if groups:
                # No frame is longer than a parity frame, so that stands for all.
                rows, each = (schedule.parity_rows(frame), lost(envelope_for(schedule, Slot(frame, FIRST_PARITY))))
                threats.append((tail(frame % GROUP + 1 + rows, each, rows), groups))
    return _any_of(threats)


@lru_cache(maxsize=4096)
def _more_edits(units: int, rates: Rates, most: int) -> float:
    """The probability of more than `most` edits, where a flip counts as two."""
    if not rates.flip:
        return tail(units, rates.slips, most)
    beyond = [tail(units, rates.flip, flips) for flips in range(-1, most // 2 + 1)]
    exactly = (before - after for before, after in pairwise(beyond))
    return beyond[-1] + sum(p * tail(units, rates.slips, most - 2 * flips) for flips, p in enumerate(exactly))


def _any_of(threats: list[tuple[float, int]]) -> float:
    """The probability that any comes true, of so many with each probability."""
    if any(p >= 1 for p, _ in threats):
        return 1.0
    return abs(math.expm1(sum(count * math.log1p(-p) for p, count in threats)))


def cheapest(rate: float | Rates, size: int, risk: float, unit: str = "bit") -> Row:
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
        "scheme": "ladder",
        "risk_basis": "simulated" if isinstance(rate, Rates) and (rate.insert or rate.flip) else "exact",
    }


def cheapest_soft(rates: Rates, size: int, risk: float, unit: str = "bit") -> Row:
    """The same for format 2, where only the parity is open. Raises InputError for a link past its limits."""
    from kdel.stream.format2.shape import PACKET_RISK, shape_of

    def option(parity: int) -> Row:
        settings = SoftSettings(rates, unit, parity)
        shape, encoded = shape_of(settings, size), measure(settings, size).bytes
        groups, last = divmod(max(1, ceil_div(size, shape.frame)) - 1, GROUP)
        rows = [(packets, shape.parity_rows(packets), count) for packets, count in ((GROUP, groups), (last + 1, 1))]
        threats = [(tail(packets + extra, PACKET_RISK[parity > 0], extra), count) for packets, extra, count in rows]
        shown = {"k": None, "frame": shape.frame, "parity": parity, "overhead": overhead(size, encoded)}
        return {
            **shown,
            "risk": _any_of(threats),
            "encoded_bytes": encoded,
            "scheme": "soft",
            "risk_basis": "simulated",
        }

    options = [option(parity) for parity in sorted({*range(11), *_PARITIES})]
    return min(options, key=lambda row: (max(row["risk"], risk), row["encoded_bytes"]))


def plans(rates: Rates, size: int, risk: float, unit: str = "bit", scheme: str = "auto") -> list[Row]:
    """A row for the ladder and one for the soft ladder, the better first. That is the shorter of those that meet the
    risk, or else the safer. With `auto`, a link past the soft ladder's limits only gets the first."""
    if scheme not in ("auto", "ladder", "soft"):
        raise InputError(f"a plan is for the scheme auto, ladder or soft, not {scheme!r}")
    rows = [] if scheme == "soft" else [cheapest(rates, size, risk, unit)]
    if scheme != "ladder":
        with suppress(InputError) if rows else nullcontext():
            rows.append(cheapest_soft(rates, size, risk, unit))
    return sorted(rows, key=lambda row: (max(row["risk"], risk), row["encoded_bytes"]))


def _candidates(rate: float | Rates, size: int, risk: float, unit: str) -> Iterator[Settings]:
    """For each frame and parity, the least k that is enough, or the greatest that there is."""
    for frame in sorted({min(frame, max(1, size)) for frame in _FRAMES}):
        for parity in _PARITIES:
            yield _weakest(partial(Settings, "ladder", unit=unit, frame=frame, parity=parity), rate, size, risk)


def _weakest(with_k: Callable[[int], Settings], rate: float | Rates, size: int, risk: float) -> Settings:
    return with_k(bisect_left(range(MAX_K), True, 1, key=lambda k: risk_of(with_k(k), size, rate) <= risk))
