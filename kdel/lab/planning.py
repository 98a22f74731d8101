"""From a link's rates, a size and a risk to the cheapest stream settings, in either format.

The rate that each scheme reaches on a link that deletes bits independently, beside the bounds on its capacity.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import lru_cache, partial
from itertools import count, pairwise
from typing import NamedTuple

from kdel.codes.base import MAX_K
from kdel.errors import InputError, Row
from kdel.lab.binomial import tail
from kdel.lab.redundancy import overhead
from kdel.rates import MAX_INDELS, Rates
from kdel.stream import MAX_FRAME
from kdel.stream.encoder import AnySettings, as_written, choose, groups, measure
from kdel.stream.events import Group

_FRAMES = sorted({base << shift for base in (2, 3) for shift in range(17) if base << shift <= MAX_FRAME} | {1})
_PARITIES = (0, 1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 100)
_SEARCH_FAILURE_RATE = 0.004
"""The upper 95% limit for frames with k mixed edits, of which 1,000 of 1,000 came back."""
SCHEMES = ("ladder", "soft", "repetition")
_LONGEST_RUN = 200
"""Longer runs are too rare in random data to add to the risk."""
_MAX_COPIES = 1000


class Bursts(NamedTuple):
    """Stretches of the link that are lost or turned to noise, and may fall anywhere."""

    units: int = 0
    times: int = 0

    def records_lost(self, group: Group) -> int:
        """The most records that they can cost. A group's last frame or packet may be short, and so go for free."""
        if not (self.units and self.times):
            return 0
        short_last_record = 0 if group.spacing else 1
        return self.times * group.hit_by(self.units) + short_last_record


NO_BURSTS = Bursts()


def risk_of(settings: AnySettings, size: int, rate: float | Rates, bursts: Bursts = NO_BURSTS) -> float:
    """The probability that some record has more than its k edits, and parity cannot make up for it.

    For deletions alone this is exact, and the true risk is lower: frames are often repaired past k, and a lost beacon
    need not cost the file. With other edits it rests on how often the search was seen to miss.
    """
    rates = rate if isinstance(rate, Rates) else Rates(rate)

    def lost(group: Group) -> float:
        each = group.risk
        if group.k:
            missed = 0.0
            if rates.insert or rates.flip:
                missed = _SEARCH_FAILURE_RATE * _edit_tail(group.units, rates, group.k // 2)
            each = min(1, _edit_tail(group.units, rates, group.k) + missed)
        if (spare := group.parity - bursts.records_lost(group)) < 0:
            return 1
        return each if group.k and not group.parity else tail(group.records + spare, each, spare)

    return _any_of([(lost(group), group.times) for group in groups(settings, size, bursts != NO_BURSTS)])


@lru_cache(maxsize=4096)
def _edit_tail(units: int, rates: Rates, most: int) -> float:
    """The probability of more than `most` edits, where a flip counts as two."""
    if not rates.flip:
        return tail(units, rates.indels, most)
    beyond = [tail(units, rates.flip, flips) for flips in range(-1, most // 2 + 1)]
    exactly = (before - after for before, after in pairwise(beyond))
    return beyond[-1] + sum(p * tail(units, rates.indels, most - 2 * flips) for flips, p in enumerate(exactly))


def _any_of(events: list[tuple[float, int]]) -> float:
    """The probability that any comes true, of so many with each probability."""
    if any(p >= 1 for p, _ in events):
        return 1.0
    return abs(math.expm1(sum(count * math.log1p(-p) for p, count in events)))


def cheapest(rate: float | Rates, size: int, risk: float, unit: str = "bit", bursts: Bursts = NO_BURSTS) -> Row:
    """The smallest stream, over a grid of frames and parities and every k, whose risk is at most `risk`.
    If there is none, the one with the least risk."""
    risk_with = partial(risk_of, size=size, rate=rate, bursts=bursts)
    options = [(measure(s, size).bytes, risk_with(s), s) for s in _candidates(risk_with, size, risk, unit)]
    if enough := [option for option in options if option[1] <= risk]:
        encoded, reached, best = min(enough, key=lambda o: (o[0], o[1]))
    elif possible := [option for option in options if option[1] < 1]:
        encoded, reached, best = min(possible, key=lambda o: (o[1], o[0]))
    else:
        # All risks round to 1. The largest stream, with small frames and much parity, still comes closest.
        encoded, reached, best = max(options, key=lambda o: o[0])
    return _row(best, size, encoded, reached, isinstance(rate, Rates) and bool(rate.insert or rate.flip))


def cheapest_soft(rates: Rates, size: int, risk: float, unit: str = "bit", bursts: Bursts = NO_BURSTS) -> Row:
    """The same for format 2, where only the parity is open. Raises InputError for a link past its limits."""
    finer_for_bursts = range(0, 101, 4) if bursts != NO_BURSTS else ()
    parities = sorted({*range(11), *_PARITIES, *finer_for_bursts})
    rows = [
        _row(as_written(s, size), size, measure(s, size).bytes, risk_of(s, size, rates, bursts), True)
        for s in (choose(unit=unit, parity=parity, rates=rates) for parity in parities)
    ]
    return min(rows, key=lambda row: (max(row["risk"], risk), row["encoded_bytes"]))


def _row(settings: AnySettings, size: int, encoded: int, risk: float, is_simulated: bool) -> Row:
    return {
        "k": settings.k,
        "frame": settings.frame,
        "parity": settings.parity,
        "overhead": overhead(size, encoded),
        "risk": risk,
        "encoded_bytes": encoded,
        "scheme": settings.scheme,
        "risk_basis": "simulated" if is_simulated else "exact",
    }


def plans(
    rates: Rates, size: int, risk: float, unit: str = "bit", scheme: str = "auto", bursts: Bursts = NO_BURSTS
) -> list[Row]:
    """A row for the ladder and one for the soft ladder, the better first. That is the shorter of those that meet the
    risk, or else the safer. With `auto`, a link past the soft ladder's limits only gets the first."""
    if scheme not in ("auto", "ladder", "soft"):
        raise InputError(f"the scheme of a plan must be auto, ladder or soft, not {scheme!r}")
    rows = [] if scheme == "soft" else [cheapest(rates, size, risk, unit, bursts)]
    if scheme != "ladder":
        with suppress(InputError) if rows else nullcontext():
            rows.append(cheapest_soft(rates, size, risk, unit, bursts))
    return sorted(rows, key=lambda row: (max(row["risk"], risk), row["encoded_bytes"]))


def _candidates(risk_with: Callable[[AnySettings], float], size: int, risk: float, unit: str) -> Iterator[AnySettings]:
    """For each frame and parity, the least k that is enough, or the greatest that there is."""
    for frame in sorted({min(frame, max(1, size)) for frame in _FRAMES}):
        for parity in _PARITIES:
            yield _with_smallest_k(partial(choose, "ladder", unit=unit, frame=frame, parity=parity), risk_with, risk)


def _with_smallest_k(
    with_k: Callable[[int], AnySettings], risk_with: Callable[[AnySettings], float], risk: float
) -> AnySettings:
    return with_k(bisect_left(range(MAX_K), True, 1, key=lambda k: risk_with(with_k(k)) <= risk))


def rate_rows(rates: Sequence[float], size: int, risk: float, schemes: Sequence[str] = ()) -> Iterator[Row]:
    """For a file of `size` bytes that is lost with probability at most `risk`. A scheme that cannot get there has no
    `code_rate`."""
    if unknown := set(schemes) - set(SCHEMES):
        raise InputError(f"rates are reported for {', '.join(SCHEMES)}, not for {', '.join(sorted(unknown))}")
    if not (size and all(0 < rate < 0.5 for rate in rates)):
        raise InputError("rates are reported for deletion rates above 0 and below 50%, and a file that is not empty")
    for scheme in schemes or SCHEMES:
        for rate in rates:
            plan = _plan_for_scheme(scheme, rate, size, risk)
            is_met = plan is not None and plan["risk"] <= risk
            yield {
                "scheme": scheme,
                "rate": rate,
                "code_rate": size / plan["encoded_bytes"] if plan and is_met else None,
                "risk": plan["risk"] if plan and is_met else None,
                "risk_basis": "simulated" if scheme == "soft" else "exact",
                "lower_bound": 1 + rate * math.log2(rate) + (1 - rate) * math.log2(1 - rate),
                "upper_bound": 1 - rate,
                "size": size,
                "target_risk": risk,
            }


def _plan_for_scheme(scheme: str, rate: float, size: int, risk: float) -> Row | None:
    if scheme == "ladder":
        return cheapest(rate, size, risk)
    if scheme == "soft":
        return cheapest_soft(Rates(rate), size, risk) if rate <= MAX_INDELS else None
    # The repetition code sends each bit `copies` times. A run of m equal data bits is misread if it loses `copies` or
    # more of its sent bits, and a random file of n bits has about n / 2^(m+1) such runs.
    for copies in count(1):
        misread = sum(8 * size / 2 ** (m + 1) * tail(m * copies, rate, copies - 1) for m in range(1, _LONGEST_RUN))
        if misread <= risk or copies > _MAX_COPIES:
            break
    return {"risk": misread, "encoded_bytes": copies * size}
