"""Finds the settings that give the smallest stream for a noisy link. It serves `kdel plan` and `kdel report`.

The link deletes, inserts and flips (substitutes) units, which are bits or bytes. Each such error is an edit. A stream
is an encoded file, and every `size` is the size in bytes of the file before encoding. A stream is a sequence of
codewords called records. These are headers, and frames (called packets in format 2) that hold data or parity. Up to 100
data frames form a group with their parity frames, and each parity frame makes up for one lost frame of its group. The
settings are the data bytes per frame (`frame`), the parity frames per 100 data frames (`parity`), and the code:

- Format 1 uses the scheme `ladder`, with which each record survives any k deleted units.
- Format 2 uses the scheme `soft`, a multilevel polar code. It has no guarantee, so measured failure rates are used.

The risk of some settings is the probability that the file is lost. An argument `risk` is the highest risk that the user
accepts, and settings meet it if their risk is no higher. A plan is a dict with settings, their risk and the stream's
size. `plans` returns the best plan of each format. `rate_rows` compares the resulting code rates with the bounds on the
capacity of the deletion channel.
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
"""The frame sizes to try in format 1, in bytes: 1, 2, 3, 4, 6, 8, 12, 16 and so on, up to `MAX_FRAME`."""
_PARITIES = (0, 1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 100)
"""The numbers of parity frames per 100 data frames to try. For format 2, `cheapest_soft` adds some more."""
_SEARCH_FAILURE_RATE = 0.004
"""The assumed probability that a format 1 frame is not decoded although it has at most k edits.

The code's guarantee covers only deletions. With insertions or flips the decoder has to search, and may give up. So if
the link has those, `risk_of` applies this probability to the records that have more than k // 2 edits. This value is
the upper 95% confidence limit from a test in which 1,000 of 1,000 frames with k such edits were decoded.
"""
SCHEMES = ("ladder", "soft", "repetition")
"""The schemes for which `rate_rows` can compute a code rate."""
_LONGEST_RUN = 200
"""The length, in bits, from which runs of equal data bits are ignored in the risk of the repetition code.

That risk is computed as a sum with one term for each length of run. Runs this long are too rare in a random file to
matter.
"""
_MAX_COPIES = 1000
"""The number of copies per bit beyond which the search for a repetition code gives up."""


class Bursts(NamedTuple):
    """Outages, called bursts, that a stream must survive wherever they fall.

    There are `times` of them, and each loses or garbles `units` consecutive units.
    """

    units: int = 0
    times: int = 0

    def records_lost(self, group: Group) -> int:
        """Returns an upper bound on the number of records of `group` that these bursts destroy.

        Each burst is assumed to destroy as many full-length records as it can touch. If the group consists of frames, 1
        is added to the total, because the last data frame may be short and lie inside a burst. Nothing is added for a
        group of headers, which is recognised by a `spacing` that is not 0. Without bursts the result is 0.
        """
        if not (self.units and self.times):
            return 0
        short_last_record = 0 if group.spacing else 1
        return self.times * group.hit_by(self.units) + short_last_record


NO_BURSTS = Bursts()


def risk_of(settings: AnySettings, size: int, rate: float | Rates, bursts: Bursts = NO_BURSTS) -> float:
    """Returns the risk of these `settings`: the probability that some group loses more records than it can replace.

    `rate` is a deletion probability, or the rates of all three kinds of edit. In every group, the records that the
    `bursts` could destroy (`Bursts.records_lost`) are counted as lost, and so use up some of the group's parity. A
    format 1 record counts as lost if it has more than k edits, where a flip counts as two.

    For format 1 with deletions alone, the result is an upper bound on the true risk, because frames with more than k
    deletions are often repaired, and losing a header need not lose the file. With insertions or flips, a record with
    more than k // 2 edits also fails with the probability `_SEARCH_FAILURE_RATE`. In format 2, each record fails with a
    measured probability that assumes the `settings` were chosen for `rate`.
    """
    rates = rate if isinstance(rate, Rates) else Rates(rate)

    def lost(group: Group) -> float:
        """Returns the probability that one group of records loses more of them than its parity can replace."""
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
    """Returns the probability of more than `most` edits in `units` units, where a flip counts as two edits."""
    if not rates.flip:
        return tail(units, rates.indels, most)
    beyond = [tail(units, rates.flip, flips) for flips in range(-1, most // 2 + 1)]
    exactly = (before - after for before, after in pairwise(beyond))
    return beyond[-1] + sum(p * tail(units, rates.indels, most - 2 * flips) for flips, p in enumerate(exactly))


def _any_of(events: list[tuple[float, int]]) -> float:
    """Returns the probability that at least one of several independent events occurs.

    Each pair in `events` is a probability and the number of events that have this probability.
    """
    if any(p >= 1 for p, _ in events):
        return 1.0
    return abs(math.expm1(sum(count * math.log1p(-p) for p, count in events)))


def cheapest(rate: float | Rates, size: int, risk: float, unit: str = "bit", bursts: Bursts = NO_BURSTS) -> Row:
    """Returns the plan for the smallest format 1 stream that meets `risk`, or else for the safest stream found.

    The search tries each frame size in `_FRAMES`, capped at the file's size, with each parity in `_PARITIES`. For each
    pair it takes the smallest k that meets `risk`, or `MAX_K` if none does. If every stream that it tries has a risk of
    1, the largest one is taken as the safest.
    """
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
    """Returns the plan for the smallest format 2 stream whose risk is at most `risk`, or else for the safest stream.

    Only the parity is searched, because the `rates` determine the code. Raises InputError if the rates are higher than
    the multilevel polar code supports.
    """
    finer_for_bursts = range(0, 101, 4) if bursts != NO_BURSTS else ()
    parities = sorted({*range(11), *_PARITIES, *finer_for_bursts})
    rows = [
        _row(as_written(s, size), size, measure(s, size).bytes, risk_of(s, size, rates, bursts), True)
        for s in (choose(unit=unit, parity=parity, rates=rates) for parity in parities)
    ]
    return min(rows, key=lambda row: (max(row["risk"], risk), row["encoded_bytes"]))


def _row(settings: AnySettings, size: int, encoded: int, risk: float, is_simulated: bool) -> Row:
    """Returns the plan for `settings`, which make a stream of `encoded` bytes that is lost with probability `risk`.

    `is_simulated` says that this probability depends on measured failure rates.
    """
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
    """Returns the best plan of each format that `scheme` allows, with the better plan first.

    `scheme` is "ladder" for format 1, "soft" for format 2, or "auto" for both. With "auto", format 2 is omitted if it
    does not support the `rates`. Plans that meet `risk` are ordered by size, and come before the others, which are
    ordered by risk.
    """
    if scheme not in ("auto", "ladder", "soft"):
        raise InputError(f"the scheme of a plan must be auto, ladder or soft, not {scheme!r}")
    rows = [] if scheme == "soft" else [cheapest(rates, size, risk, unit, bursts)]
    if scheme != "ladder":
        with suppress(InputError) if rows else nullcontext():
            rows.append(cheapest_soft(rates, size, risk, unit, bursts))
    return sorted(rows, key=lambda row: (max(row["risk"], risk), row["encoded_bytes"]))


def _candidates(risk_with: Callable[[AnySettings], float], size: int, risk: float, unit: str) -> Iterator[AnySettings]:
    """Yields format 1 settings for each frame size in `_FRAMES` and each parity in `_PARITIES`.

    Frame sizes are cut down to the file's size. Each of the settings has the smallest k that meets `risk`, or `MAX_K`
    if no k does. `risk_with` computes the risk of given settings.
    """
    for frame in sorted({min(frame, max(1, size)) for frame in _FRAMES}):
        for parity in _PARITIES:
            yield _with_smallest_k(partial(choose, "ladder", unit=unit, frame=frame, parity=parity), risk_with, risk)


def _with_smallest_k(
    with_k: Callable[[int], AnySettings], risk_with: Callable[[AnySettings], float], risk: float
) -> AnySettings:
    """Returns the settings `with_k(k)` for the smallest k that meets `risk`, or for `MAX_K` if no k does."""
    return with_k(bisect_left(range(MAX_K), True, 1, key=lambda k: risk_with(with_k(k)) <= risk))


def rate_rows(rates: Sequence[float], size: int, risk: float, schemes: Sequence[str] = ()) -> Iterator[Row]:
    """Yields a row for each scheme and each deletion probability in `rates`, with the code rate and capacity bounds.

    The code rate is for a file of `size` bytes that is lost with probability at most `risk`. It is None if the scheme
    cannot meet that risk. The rows have the keys of `kdel.lab.api.RateRow`. Empty `schemes` stands for all of
    `SCHEMES`.
    """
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
    """Returns the scheme's best plan for the deletion probability `rate`.

    The result is None only for "soft", if `rate` is above the highest that it supports (`MAX_INDELS`). A plan has at
    least the keys "risk" and "encoded_bytes", and may fail to meet `risk`.
    """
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
