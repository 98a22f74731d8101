"""The ladder's guarantee for insertions and deletions together, and the second certificate on which it rests."""

import random

import pytest

import kdel
from kdel import native
from kdel.codes.ladder import load_kernel
from kdel.codes.ladder.layout import Layout, plan
from tests import oracle, second_codec
from tests.support import decoded, encoded, needs_kernel, slow

NARROW = [
    Layout(2, 1, 15, (4, 3, 4, 4), 1),
    Layout(3, 1, 14, (3, 3, 4, 4), 0),
    Layout(2, 2, 13, (4, 4, 8, 8), 2),
]
"""Layouts whose probes are so narrow that the certificates only just hold."""


def draw(layout, count, seed=0):
    """Returns words with the right parity, each with whether it has the first certificate and the second."""
    kernel, rng = load_kernel(layout, native.COMPILED), random.Random(seed)
    words = kernel.assemble([rng.randbytes(-(-layout.message_bits // 8)) for _ in range(count)])
    bits = [oracle.to_bits(word)[: layout.length] for word in words]
    return list(zip(bits, kernel.certified(words), kernel.mirror_certified(words), strict=True))


def realigned(layout, received):
    """Runs the proved decoder alone, without the matcher before it or the search after it."""
    word = load_kernel(layout, native.COMPILED).realign(oracle.to_bytes(received), len(received), (0, 0), True)
    return word and oracle.to_bits(word)[: layout.length]


def ball(word, k, width):
    """Returns every word that up to k insertions and deletions of units can make."""
    found, units = {word}, [format(value, f"0{width}b") for value in range(1 << width)]
    for _ in range(k):
        splits = [(each[:at], each[at:]) for each in found for at in range(0, len(each) + 1, width)]
        found |= {left + middle for left, right in splits for middle in (right[width:], *(u + right for u in units))}
    return found


@needs_kernel
@pytest.mark.parametrize(
    ("layout", "words"),
    [
        *((plan(n, 1, unit), 12) for n, unit in ((1, 1), (100, 1), (40, 2), (8, 8))),
        *((plan(n, 2, unit), 3) for n, unit in ((1, 1), (70, 1), (20, 2))),
        (plan(8, 3, 1), 1),
        *((layout, 6 if layout.k == 2 else 2) for layout in NARROW),
        slow(plan(40, 3, 1), 3),
        slow(NARROW[1], 100),
    ],
    ids=str,
)
def test_words_with_both_certificates_survive_every_mix(layout, words):
    certified = [word for word, first, second in draw(layout, 3000) if first and second][:words]
    assert len(certified) == words
    for word in certified:
        assert {realigned(layout, received) for received in ball(word, layout.k, layout.unit)} == {word}


@needs_kernel
def test_without_the_second_certificate_words_can_be_made_to_fail():
    layout = NARROW[0]
    words = [word for word, first, second in draw(layout, 400) if first and not second][:20]
    assert sum(any(realigned(layout, received) != word for received in ball(word, 2, 1)) for word in words) >= 5


@pytest.mark.parametrize(("n", "k", "unit"), [(200, 1, 1), (72, 8, 1), (1500, 5, 1), (900, 40, 1), (200, 3, 2)])
@pytest.mark.usefixtures("either_kernel")
@pytest.mark.sweep
def test_the_second_certificate_is_the_recurrence_on_the_mirror_image(n, k, unit):
    drawn = draw(plan(n, k, unit), 80)
    words = [each for passes in (True, False) for each in [w for w in drawn if w[2] == passes][:5]]
    assert [each[2] for each in words] == [second_codec.certified(each[0], n, k, unit, True) for each in words]
    assert {each[2] for each in words} == {True, False}


def proved_edits(k):
    return min(k, (k + 16) // 2)


@needs_kernel
@pytest.mark.parametrize("unit", list(oracle.WIDTH))
@pytest.mark.parametrize(("n", "k"), [(64, 2), (1024, 4), (300, 7), (2**14, 8), (2000, 16), (1000, 19), (500, 64)])
@pytest.mark.sweep
def test_clustered_and_adversarial_edits_on_large_words(n, k, unit):
    code, rng, width = kdel.code(n, k, "ladder", unit), random.Random(k), oracle.WIDTH[unit]
    for _ in range(40):
        word = encoded(code, oracle.random_bits(rng, n))
        for received in (attack(word, proved_edits(k), rng, width) for attack in (oracle.clustered, oracle.shifted)):
            assert realigned(code.layout, received) == word


@pytest.mark.parametrize(("n", "k", "unit"), [(64, 2, "bit"), (256, 5, "base"), (300, 6, "byte")])
def test_any_flips_and_indels_that_add_up_to_k(n, k, unit):
    code, rng = kdel.code(n, k, "ladder", unit), random.Random(6)
    for _ in range(60 if native.COMPILED else 5):
        message = oracle.random_bits(rng, n)
        assert decoded(code, oracle.mangle(encoded(code, message), k, rng, oracle.WIDTH[unit])) == message


@needs_kernel
@pytest.mark.parametrize(
    ("n", "k", "unit"), [(8, 1, 1), (100, 2, 1), (300, 4, 2), (90, 3, 8), (700, 8, 1), (64, 18, 1)]
)
@pytest.mark.parametrize("is_thorough", [False, True])
def test_the_kernel_realigns_as_the_reference_does(n, k, unit, is_thorough):
    layout, rng, results = plan(n, k, unit), random.Random(n), set()
    for word, *_ in draw(layout, 25):
        guards = (0, 0) if is_thorough else (8 * rng.randint(1, 4), 8)
        edits = rng.randint(0, k + 2) if k < 10 or not is_thorough else rng.randint(0, 17)
        received = oracle.clustered("1" * guards[0] + word + "0" * guards[1], edits, rng, unit)
        received = received if is_thorough else "0" * k * unit + received + "1" * k * unit
        task = oracle.to_bytes(received), len(received), guards, is_thorough
        result = load_kernel(layout, True).realign(*task)
        assert result == load_kernel(layout, False).realign(*task)
        results.add(result == oracle.to_bytes(word))
    assert True in results


@pytest.mark.parametrize(("n", "k", "unit"), [(100, 3, "bit"), (60, 2, "base"), (200, 20, "bit")])
def test_a_word_with_only_the_first_certificate_keeps_its_guarantee(n, k, unit):
    """Releases 1.0 to 1.2 wrote such words."""
    code, rng, width = kdel.code(n, k, "ladder", unit), random.Random(0), oracle.WIDTH[unit]
    messages = (oracle.random_bits(rng, n) for _ in range(200))
    words = ((m, oracle.to_bits(code.batch.encode_many([oracle.to_bytes(m)])[0])[: code.length]) for m in messages)
    message, old = next((m, word) for m, word in words if word != encoded(code, m))
    assert old == second_codec.ladder_encode(message, k, width)
    for pattern in oracle.nasty_patterns(len(old) // width, k, rng, each=1):
        assert decoded(code, oracle.delete(old, pattern, width)) == message
    flipped = set(rng.sample(range(0, len(old), width), k // 2))
    assert decoded(code, "".join("10"[int(bit)] if at in flipped else bit for at, bit in enumerate(old))) == message


def test_a_word_with_a_later_salt_than_either_rule_gives_is_no_codeword():
    code, message = kdel.code(64, 3, "ladder"), "01" * 32
    kernel, batch = code.batch.kernel, code.batch
    body = oracle.to_bytes(message).ljust(batch.body_bytes, b"\0")
    words = [
        kernel.assemble(kdel.codes.scramble.scramble([body], batch.body_bits, salt))[0] for salt in range(100, 140)
    ]
    word = next(word for word in words if kernel.certified([word])[0] and kernel.mirror_certified([word])[0])
    assert decoded(code, oracle.to_bits(word)[: code.length]) is None
