"""The binomial distribution's tail, and the exact confidence interval that follows from it."""

import math
from collections.abc import Callable


def tail(trials: int, p: float, most: int) -> float:
    """Returns P(X > most), where X is binomial with `trials` trials and the success probability `p`.

    If `most + 1` is at least the mean, the terms above `most` are summed directly, so that even a tiny result keeps its
    relative precision. Otherwise the terms from `most` downwards are summed, and the sum is subtracted from 1.
    """
    if most >= trials or (p <= 0 and most >= 0):
        return 0.0
    if most < 0 or p >= 1:
        return 1.0
    upwards = most + 1 >= trials * p
    hits = most + 1 if upwards else most
    log_choose = math.lgamma(trials + 1) - math.lgamma(hits + 1) - math.lgamma(trials - hits + 1)
    term = math.exp(log_choose + hits * math.log(p) + (trials - hits) * math.log1p(-p))
    total, odds = 0.0, p / (1 - p)
    while term > total * 1e-17:
        total += term
        term *= (trials - hits) / (hits + 1) * odds if upwards else hits / (trials - hits + 1) / odds
        hits += 1 if upwards else -1
    return min(1.0, total) if upwards else max(0.0, 1 - total)


def interval(hits: int, trials: int) -> tuple[float, float]:
    """Returns (low, high), the two-sided 95% Clopper-Pearson interval for the probability of an event.

    The event was seen `hits` times in `trials` trials.
    """
    low = _solve(lambda p: tail(trials, p, hits - 1), 0.025) if hits else 0.0
    high = _solve(lambda p: tail(trials, p, hits), 0.975) if hits < trials else 1.0
    return low, high


def _solve(rising: Callable[[float], float], goal: float) -> float:
    """Returns the p in [0, 1] at which the increasing function `rising` equals `goal`, found by bisection."""
    low, high = 0.0, 1.0
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < goal else (low, middle)
    return high
