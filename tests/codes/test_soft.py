"""The multilevel polar code: each C function against its Python reference, and each reference against a definition."""

import random
from itertools import product

import numpy as np
import pytest

from kdel import native
from kdel.codes import align
from kdel.codes.soft import drift, polar
from kdel.codes.soft.design import design, simulate_channel
from kdel.codes.soft.levels import Partition, to_units
from kdel.codes.soft.polar import Polar
from kdel.codes.soft.word import Copy, SoftWord
from kdel.rates import Rates
from tests.support import needs_kernel


@pytest.mark.parametrize(("period", "split"), list(product((2, 8, 256), (1, 2, 4))))
def test_every_bit_is_a_marker_or_on_one_level(period, split):
    partition, bits = Partition(period, split), range(1344)
    assert sorted(bit for part in (partition.markers, *partition.levels) for bit in bits[part]) == list(bits)


def likelihood(sent, got, delete, insert, flip):
    """Returns the probability that the output begins like `got`, relative to random bits. Zeros follow `got`."""
    ways = {start: 0.5 ** abs(start) / 3 for start in range(-8, 8)}
    for bit in sent:
        before, ways = ways, {}
        for (at, weight), added, kept in product(before.items(), (0, 1), (0, 1)):
            weight *= (insert if added else 1 - insert) * (1 - delete if kept else delete)
            seen = got[at + added] if 0 <= at + added < len(got) else 0
            weight *= 2 * (1 - flip if seen == bit else flip) if kept else 1
            ways[at + added + kept] = ways.get(at + added + kept, 0) + weight
    return sum(ways.values())


@pytest.mark.usefixtures("either_kernel")
def test_the_llrs_are_those_of_summing_over_all_codewords():
    rng, rates = np.random.default_rng(0), Rates(0.05, 0.03, 0.02)
    sent, got = rng.integers(0, 2, (1, 10), np.uint8), rng.integers(0, 2, 12, np.uint8)
    known = np.array([1, 0, 0, 1, 0, 0, 1, 0, 0, 1], np.uint8)
    words = [word for word in product((0, 1), repeat=10) if ((word == sent[0]) | (known == 0)).all()]
    likelihoods = np.array([likelihood(word, got, *rates) for word in words])
    expected = [
        np.log(likelihoods[column == 0].sum() / likelihoods[column == 1].sum())
        for column in np.array(words).T[known == 0]
    ]
    reads = drift.Reads.single(got, 10, 1)
    assert reads.llrs(sent, known, 1 - known, rates, 32, True)[0] == pytest.approx(expected, abs=0.01)
    assert reads.log_likelihoods(sent, known, rates)[0] == pytest.approx(np.log(likelihoods.mean()), abs=0.01)


@needs_kernel
@pytest.mark.parametrize(
    ("unit", "width", "units"), [(1, 16, 300), (1, 128, 99), (2, 32, 150), (8, 64, 70), (8, 16, 1)]
)
@pytest.mark.parametrize("is_soft", [False, True])
def test_both_sweeps_agree(monkeypatch, unit, width, units, is_soft):
    rng, rates = np.random.default_rng(units), Rates(0.03, 0.02, 0.02)
    sent, known = rng.integers(0, 1 << unit, (3, units), np.uint8), rng.integers(0, 1 << unit, units, np.uint8)
    text, spans = simulate_channel(sent, rates, unit, rng)
    spans[2, 1] //= 2
    results, confidence = [], rng.choice(np.array([0, 90, 255, 255], np.uint8), len(text) * is_soft)
    for compiled in (True, False):
        monkeypatch.setattr(native, "COMPILED", compiled)
        reads, wanted = drift.Reads(text, spans, units, unit, confidence), ~known & ((1 << unit) - 1)
        passes = [reads.llrs(sent, known, wanted, rates, width, tracks)[:2] for tracks in (True, False)]
        results.append(
            [
                *passes,
                reads.paths[:2].copy(),
                reads.log_likelihoods(sent, known, rates)[:2],
                reads.expected_edits(sent, rates)[:2],
            ]
        )
    for fast, plain in zip(*results, strict=True):
        assert fast == pytest.approx(plain, abs=0.01)


@needs_kernel
@pytest.mark.parametrize(("size", "room", "threshold"), list(product((1, 4, 64, 512), (1, 5, 32), (0, 90))))
def test_both_list_decoders_agree(size, room, threshold):
    rng = np.random.default_rng(size + room)
    llrs, frozen = (
        rng.integers(-20, 60, size).astype(np.int16),
        (rng.random(size) < np.linspace(1, 0, size)).astype(np.uint8),
    )
    decode, transform = polar.list_decode, polar.transform
    words = decode(llrs, frozen, room, threshold)
    assert words == decode.__wrapped__(llrs, frozen, room, threshold)
    fast, plain = (np.frombuffer(words, np.uint8).reshape(-1, size).copy() for _ in "ab")
    transform(fast, size)
    transform.__wrapped__(plain, size)
    assert (fast == plain).all()
    assert not (fast & frozen).any()


@pytest.mark.usefixtures("either_kernel")
def test_a_list_with_room_for_all_finds_the_likeliest_codeword():
    code, rng = Polar(13, 8), np.random.default_rng(1)
    words = code.encode(np.array(list(product((0, 1), repeat=5)), np.uint8))
    for _ in range(50):
        llrs = rng.integers(-8, 9, 13) / 8 + 0.5 * (1 - 2.0 * words[7])
        found = code.decode(llrs)
        assert found is None or found[1] @ llrs == (words @ llrs).min()
    assert (code.decode(1 - 2.0 * words[7])[1] == words[7]).all()


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("size", [3, 32, 64, 65, 130, 256])
def test_the_first_fit_is_that_of_the_table_of_distances(size):
    rng = random.Random(size)
    pattern = bytes(rng.choices(range(3), k=size))
    for limit in (0, size // 8, size // 3):
        text = bytes([*rng.choices(range(3), k=90), *(u for u in pattern if rng.random() > limit / size / 2), 0, 1])
        row = [0] * (len(text) + 1)
        for i, unit in enumerate(pattern, 1):
            above, row = row, [i]
            for j, other in enumerate(text):
                row.append(min(above[j] + (unit != other), above[j + 1] + 1, row[j] + 1))
        first = next(j for j, edits in enumerate(row) if edits <= limit)
        stop = next((j for j in range(first, len(row)) if row[j] > limit), len(row))
        best = min(row[first:stop])
        assert align.first_fit(text, pattern, limit) == (row.index(best, first), best)
    assert align.first_fit(b"", pattern, 1) is None


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize(("unit", "rates"), [(1, Rates(0.02, 0.01, 0.005)), (8, Rates(0.03, 0.01, 0.1))])
def test_a_codeword_decodes(unit, rates):
    profile, rng = design(unit, rates, [1024], 14, [1024]), np.random.default_rng(2)
    word = SoftWord(1024, unit, profile.partition, profile.redundancy(1024), bytes([0, 1] * 8))
    message = rng.integers(0, 2, (1, word.message_bits), np.uint8)
    sent = word.encode(message)
    got, _ = simulate_channel(to_units(sent, unit), rates, unit, rng)
    outcome = word.decode([Copy(got)], rates)
    assert (outcome.message == message[0]).all()
    assert abs(outcome.units - len(got)) <= 3
    assert [part.tolist() for part in word.peek(sent)] == [message.tolist(), [True]]
    sent[0, 100] ^= 1
    assert not word.peek(sent)[1].any()


@pytest.mark.parametrize("unit", [1, 8])
def test_a_worse_channel_gets_a_lower_rate(unit):
    def room(*rates):
        return design(unit, Rates(*rates), [65536], 10, [65536]).message_bits(65536)

    for rooms in (
        [room(p, 0, 0) for p in (0, 7e-4, 0.004, 0.02, 0.06, 0.1)],
        [room(0.001, 0.001, p) for p in (0, 0.002, 0.02, 0.05)],
    ):
        assert rooms == sorted(set(rooms), reverse=True)
