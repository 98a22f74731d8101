"""The ladder's promise about flips: it corrects any k // 2 substituted units in a bare codeword."""

import random
from itertools import combinations, product

import pytest

import kdel
from kdel import native
from kdel.codes.ladder import LadderBatch, load_kernel
from kdel.codes.ladder.layout import plan
from tests import oracle
from tests.support import decoded, encoded


def substituted(word, changes, width):
    """Returns the word with some units changed. `changes` maps a unit's position to the value XORed onto it."""
    total = sum(change << len(word) - (at + 1) * width for at, change in changes.items())
    return format(int(word, 2) ^ total, f"0{len(word)}b")


def symbols_by_level(layout):
    """Returns for each level the unit positions of each of its symbols. The markers count as one level."""
    levels, at = {}, 0
    for i in range(1, layout.symbols + 1):
        level = (i & -i).bit_length() - 1
        size = (layout.widths[level] - (i == 1) * layout.trim) // layout.unit
        levels.setdefault(min(level, layout.coded_levels), []).append(range(at, at + size))
        at += size
    return list(levels.values())


@pytest.fixture
def no_search(monkeypatch):
    """Turns the best-effort search off, since the guarantee must hold without it."""
    monkeypatch.setattr(LadderBatch, "search", lambda *_, **__: ())


@pytest.mark.parametrize(
    ("n", "k", "unit"),
    [(1, 2, 1), (300, 3, 1), (60, 4, 1), (130, 5, 1), (1, 6, 1), (200, 2, 2), (30, 4, 2), (99, 2, 8)],
)
def test_every_pattern_on_small_words(n, k, unit):
    layout = plan(n, k, unit)
    kernel = load_kernel(layout, native.COMPILED)
    [word] = kernel.assemble([random.Random(n).randbytes(-(-layout.message_bits // 8))])
    bits = oracle.to_bits(word)[: layout.length]
    patterns = [
        dict(zip(positions, changes, strict=True))
        for flips in range(k // 2 + 1)
        for positions in combinations(range(layout.length // unit), flips)
        for changes in product(range(1, 1 << unit), repeat=flips)
    ][:: 1 if native.COMPILED else 97]
    assert set(kernel.unflip([oracle.to_bytes(substituted(bits, p, unit)) for p in patterns])) == {word}


@pytest.mark.usefixtures("no_search")
@pytest.mark.parametrize(
    ("n", "k", "unit"),
    [(65728, 8, "bit"), (2**14, 3, "bit"), (3000, 64, "bit"), (4000, 17, "base"), (2**14, 8, "byte"), (64, 33, "byte")],
)
def test_bursts_and_flips_that_crowd_one_level(n, k, unit):
    code, rng, width = kdel.code(n, k, "ladder", unit), random.Random(7), oracle.WIDTH[unit]
    patterns = list(oracle.nasty_patterns(code.length // width, k // 2, rng, each=1))
    for level in symbols_by_level(code.layout):
        for symbols in (level[: k // 2], level[-(k // 2) :], rng.sample(level, k // 2)):
            patterns.append([rng.choice(units) for units in symbols])
    for message in oracle.awkward_words(n)[:: 2 if native.COMPILED else 9]:
        word = encoded(code, message)
        for positions in patterns[:: 1 if native.COMPILED else 5]:
            changes = {at: rng.randrange(1, 1 << width) for at in positions}
            assert decoded(code, substituted(word, changes, width)) == message


@pytest.mark.usefixtures("no_search")
def test_one_flip_more_is_refused():
    code, message = kdel.code(500, 8, "ladder"), oracle.random_bits(random.Random(8), 500)
    assert decoded(code, substituted(encoded(code, message), dict.fromkeys(range(50, 550, 100), 1), 1)) is None


@pytest.mark.skipif(not native.COMPILED, reason="the C kernel is not in use")
@pytest.mark.parametrize(
    ("n", "k", "unit"), [(9, 1, 1), (9, 2, 1), (70, 3, 2), (900, 4, 8), (20000, 9, 1), (999, 64, 1)]
)
def test_the_kernel_and_its_reference_agree_beyond_the_guarantee(n, k, unit):
    layout, rng = plan(n, k, unit), random.Random(n)
    fast, plain = load_kernel(layout, True), load_kernel(layout, False)
    [word] = fast.assemble([rng.randbytes(-(-layout.message_bits // 8))])
    bits, units = oracle.to_bits(word)[: layout.length], range(layout.length // unit)
    counts = [rng.randrange(3 * k + 2) for _ in range(200 // k)] + [0, len(units) // 2]
    words = [oracle.to_bytes(substituted(bits, dict.fromkeys(rng.sample(units, c), 1), unit)) for c in counts]
    results = fast.unflip(words)
    assert results == plain.unflip(words)
    assert {word, None} <= set(results)
