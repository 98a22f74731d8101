import math
import random

import pytest

import kdel
from kdel import native
from kdel.codes.algebra import POLYNOMIALS
from kdel.codes.ladder import load_kernel
from kdel.codes.ladder.layout import Layout, plan
from tests import oracle, second_codec
from tests.support import decoded, encoded


def words_of(layout, count, seed=0):
    """Returns random codewords with the right parity, each with whether it passes the certificate."""
    kernel = load_kernel(layout, native.COMPILED)
    rng = random.Random(seed)
    words = kernel.assemble([rng.randbytes(-(-layout.message_bits // 8)) for _ in range(count)])
    return [(oracle.to_bits(w)[: layout.length], ok) for w, ok in zip(words, kernel.certified(words), strict=True)]


def failures(layout, word):
    """Returns how many of the distinct results of k deletions the matcher decodes wrongly."""
    kernel = load_kernel(layout, native.COMPILED)
    windows = [oracle.to_bytes(short) for short in oracle.subsequences(word, layout.k, layout.unit)]
    return len(windows) - kernel.recover(windows).count(oracle.to_bytes(word))


@pytest.mark.parametrize("unit", [1, 2, 8])
@pytest.mark.parametrize(
    ("n", "k", "words"), [(1, 1, 20), (120, 1, 20), (1, 2, 20), (70, 2, 12), (8, 3, 6), (60, 3, 2)]
)
def test_certified_words_survive_every_pattern(n, k, words, unit):
    layout = plan(n, k, unit)
    certified = [word for word, ok in words_of(layout, 8 * words) if ok][: words if native.COMPILED else 1]
    assert [failures(layout, word) for word in certified] == [0] * len(certified) != []


def test_without_the_certificate_words_do_fail():
    layout = plan(70, 2, 1)
    rejected = [word for word, ok in words_of(layout, 100) if not ok][:12]
    assert sum(failures(layout, word) > 0 for word in rejected) >= 6


def test_a_certificate_that_only_compares_constant_shifts_is_unsound():
    """On narrow probes, some words differ from every shift of themselves in every probe, and still fail."""
    layout = Layout(k=2, unit=1, symbols=23, widths=(4, 3, 4, 5, 5), trim=0)
    sizes = [layout.widths[(i & -i).bit_length() - 1] for i in range(1, 24)]
    probes = [(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(1, 23, 2)]
    accepted = [
        (word, ok)
        for word, ok in words_of(layout, 400)
        if all(word[a:b] != word[a + lag : b + lag] for a, b in probes for lag in (1, 2))
    ]
    outcomes = {(ok, failures(layout, word) > 0) for word, ok in accepted[:25]}
    assert (False, True) in outcomes
    assert (True, True) not in outcomes


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize(
    ("n", "k", "unit"),
    [
        (200, 1, 1),
        (200, 2, 1),
        (72, 8, 1),
        (3000, 7, 1),
        (900, 30, 1),
        pytest.param(1500, 64, 1, marks=pytest.mark.slow),
        (200, 3, 2),
    ],
)
@pytest.mark.sweep
def test_the_certificate_is_the_recurrence_of_the_docs(n, k, unit):
    drawn = words_of(plan(n, k, unit), 60)
    words = [word for passes in (True, False) for word in [w for w in drawn if w[1] == passes][:6]]
    assert [ok for _, ok in words] == [second_codec.certified(word, n, k, unit) for word, _ in words]
    assert {ok for _, ok in words} == {True, False}


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize(
    ("n", "k", "unit"),
    [(2**16, 8, "bit"), (2**14, 2, "bit"), (3000, 64, "bit"), (4000, 17, "base"), (2**14, 8, "byte"), (64, 33, "byte")],
)
@pytest.mark.sweep
def test_bursts_ends_and_clusters_on_large_words(n, k, unit):
    code, rng, width = kdel.code(n, k, "ladder", unit), random.Random(3), oracle.WIDTH[unit]
    for message in oracle.awkward_words(n)[:: 1 if native.COMPILED else 9]:
        word = encoded(code, message)
        for positions in oracle.nasty_patterns(len(word) // width, k, rng, each=4 if native.COMPILED else 1):
            assert decoded(code, oracle.delete(word, positions, width)) == message


@pytest.mark.parametrize(("k", "unit"), [(1, "bit"), (64, "bit"), (3, "byte")])
def test_the_longest_word(k, unit):
    code, width = kdel.code(2**20, k, "ladder", unit), oracle.WIDTH[unit]
    positions = random.Random(4).sample(range(code.length // width), k)
    assert decoded(code, oracle.delete(encoded(code, "0" * 2**20), positions, width)) == "0" * 2**20


def test_redundancy_is_within_the_papers_leading_term():
    rng = random.Random(5)
    for k in range(2, 65):
        for n in (64, 65, 2**16, *rng.sample(range(64, 2**16), 40 if k < 10 else 4)):
            assert kdel.code(n, k, "ladder").redundancy <= 8 * k * math.log2(n)


@pytest.mark.parametrize("unit", [1, 2, 8])
def test_salts_pass_often_enough_for_2_to_the_minus_64(unit):
    for n, k in [(1, 1), (8, 2), (72, 7), (72, 8), (208, 16), (208, 64), (1000, 4), (5000, 7), (5000, 32)]:
        kernel = load_kernel(layout := plan(n, k, unit), native.COMPILED)
        rate = sum(kernel.mirror_certified([oracle.to_bytes(word) for word, ok in words_of(layout, 100) if ok])) / 100
        assert (1 - rate) ** 256 < 2**-64


def test_the_polynomials_are_the_least_primitive_ones():
    def power_of_x(exponent, polynomial, width):
        result = 1
        for bit in format(exponent, "b"):
            result = int("0".join(format(result, "b")), 2) << int(bit)
            while result >> width:
                result ^= polynomial << result.bit_length() - 1 - width
        return result

    for width, polynomial in POLYNOMIALS.items():
        order = 2**width - 1
        factors = [d for d in range(2, math.isqrt(order) + 1) if order % d == 0]
        divisors = [1, *factors, *(order // d for d in factors)]
        assert polynomial == next(
            p
            for p in range(2**width + 1, 2 ** (width + 1), 2)
            if power_of_x(order, p, width) == 1 and all(power_of_x(d, p, width) != 1 for d in divisors)
        )
