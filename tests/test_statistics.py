import math
import random
from fractions import Fraction

import pytest

import kdel
from kdel.bits import from_int
from kdel.io.workers import Workers
from kdel.lab.binomial import interval, tail
from kdel.lab.damage import Damage
from kdel.lab.planning import cheapest, risk_of
from kdel.lab.simulation import Limits, Simulation
from kdel.lab.trials import Case, every_pattern
from kdel.stream.encoder import measure
from kdel.stream.format1 import Settings
from tests import oracle
from tests.support import records


def exact_tail(trials, p, most):
    p = Fraction(p)
    return float(1 - sum(math.comb(trials, i) * p**i * (1 - p) ** (trials - i) for i in range(most + 1)))


@pytest.mark.parametrize(
    ("trials", "p", "most"), [(10, 0.5, 4), (300, 1e-4, 30), (300, 0.2, 8), (5, 0.3, 5), (9, 1, 3)]
)
def test_the_tail_is_exact(trials, p, most):
    assert tail(trials, p, most) == pytest.approx(exact_tail(trials, p, most), rel=1e-9, abs=0)


def test_the_interval_leaves_two_and_a_half_percent_on_each_side():
    low, high = interval(7, 50)
    assert exact_tail(50, low, 6) == pytest.approx(0.025)
    assert exact_tail(50, high, 7) == pytest.approx(0.975)
    assert (interval(0, 50)[0], interval(50, 50)[1]) == (0, 1)


@pytest.mark.parametrize(("scheme", "k"), [("vt", 1), ("ladder", 4)])
def test_failures_under_a_rate_follow_the_binomial_tail(scheme, k):
    simulation = Simulation(Case(scheme, 128, k, "bit", Damage(rate=0.015), seed=1), Limits(trials=1500))
    simulation.run(Workers(), lambda failure: None, lambda done: None)
    row = simulation.row()
    assert row["wrong"] == 0
    assert row["ci_low"] <= exact_tail(kdel.code(128, k, scheme).length, 0.015, k) <= row["ci_high"]


def test_the_risk_is_that_of_any_record_losing_more_than_its_k():
    lengths = map(len, records(bytes(1000), k=4, frame=300))
    expected = 1 - math.prod(1 - exact_tail(length, 1 / 2048, 4) for length in lengths)
    assert risk_of(Settings("ladder", 4, "bit", 300, 0), 1000, 1 / 2048) == pytest.approx(expected)


@pytest.mark.parametrize("parity", [0, 10])
def test_real_files_are_lost_no_more_often_than_planned(parity):
    rng, data, lost = random.Random(parity), bytes(600), 0
    bits = "".join(records(data, k=2, frame=50, parity=parity))
    for _ in range(40):
        try:
            assert kdel.decode(oracle.to_bytes("".join(bit for bit in bits if rng.random() > 0.001))) == data
        except kdel.DecodeError:
            lost += 1
    assert interval(lost, 40)[0] <= risk_of(Settings("ladder", 2, "bit", 50, parity), 600, 0.001) < 0.6


def test_no_k_is_cheaper_than_the_plan():
    plan = cheapest(1e-4, 20_000, 1e-4)
    candidates = [Settings("ladder", k, "bit", frame, 0) for k in range(1, 65) for frame in (1024, 8192, 20_000)]
    enough = [measure(candidate, 20_000).bytes for candidate in candidates if risk_of(candidate, 20_000, 1e-4) <= 1e-4]
    assert plan["encoded_bytes"] <= min(enough)


def test_every_pattern_is_every_distinct_one():
    def listed(**damage):
        return [word.to01() for word in every_pattern(from_int(0b0011010111, 10), Damage(**damage), 1)]

    assert listed(delete=3) == sorted(oracle.subsequences("0011010111", 3))
    assert listed(delete=1, insert=1) == sorted(oracle.ball("0011010111", 1))
    assert len(listed(flip=2)) == math.comb(10, 2)
