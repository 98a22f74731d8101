"""The sidecar: its promise, exhaustively on small files and against hard cases on large ones."""

import random
from hashlib import sha256
from itertools import combinations, product

import pytest

import kdel
from kdel.codes.algebra import wide_field
from kdel.sidecar.decoder import DamagedData, Recovery
from kdel.sidecar.encoder import Budget, Shape, choose_shape, compute_code
from kdel.sidecar.format import FILE, Item, Listing, Sidecar, read_sidecar
from tests import oracle
from tests.support import needs_kernel, slow

RANDOM = random.Random(0).randbytes(1_000_003)
KINDS = {
    "random": RANDOM,
    "zeros": bytes(len(RANDOM)),
    "periodic": b"abc" * 333_335,
    "repeated blocks": RANDOM[:4096] * 244,
    "zeros and islands": b"".join(bytes(9000) + RANDOM[at : at + 50] for at in range(0, 5500, 50)),
}


def sidecar_of(data, shape):
    key = sha256(data).digest()
    return with_code(shape, compute_code(shape, key, lambda at, size: data[at : at + size].ljust(size, b"\0")), key)


def with_code(shape, code, key=bytes(32)):
    return Sidecar(shape, key, code, Listing(Budget(), [Item("", FILE, shape.size, content=key)]))


def repaired(damaged, sidecar):
    try:
        data = b"".join(Recovery(DamagedData.of(damaged), *sidecar[:3]).read(0, sidecar.shape.size))
    except kdel.DecodeError:
        return None
    return data if sha256(data).digest() == sidecar.key else None


def edited(data, edits):
    """Each edit is a bit's position in the original, and what is done there."""
    bits = oracle.to_bits(data)
    for at, kind in sorted(edits, reverse=True):
        byte = at // 8 * 8
        start, stop, new = {
            "lose bit": (at, at + 1, ""),
            "add bit": (at, at, "1"),
            "flip bit": (at, at + 1, "1" if bits[at : at + 1] == "0" else "0"),
            "lose byte": (byte, byte + 8, ""),
            "add byte": (byte, byte, "10100110"),
            "change byte": (byte, byte + 8, "01011101"),
        }[kind]
        bits = bits[:start] + new + bits[stop:]
    return oracle.to_bytes(bits)


EDITS = ("lose bit", "add bit", "flip bit", "lose byte", "add byte", "change byte")


@needs_kernel
@pytest.mark.parametrize(
    "data", [slow(RANDOM[:75]), bytes(40) + b"\x01" + bytes(34), b"ab" * 32], ids=["random", "zeros", "periodic"]
)
@pytest.mark.sweep
def test_every_edit_of_a_small_file_and_a_control(data):
    enough, too_few = (sidecar_of(data, Shape(len(data), 8, 1, checks)) for checks in (2, 1))
    damaged = {edited(data, [edit]) for edit in product(range(8 * len(data)), EDITS)}
    assert all(repaired(each, enough) == data for each in damaged)
    assert {repaired(each, too_few) for each in damaged} <= {data, None}
    if data == RANDOM[:75]:
        assert sum(repaired(each, too_few) is None for each in damaged) > len(damaged) / 2


@needs_kernel
@pytest.mark.parametrize("step", [23, pytest.param(1, marks=pytest.mark.slow)])
def test_every_two_edits_of_a_small_file(step):
    data = RANDOM[:35]
    sidecar, edits = sidecar_of(data, Shape(len(data), 8, 1, 3)), list(product(range(8 * len(data)), EDITS))[::step]
    assert all(repaired(each, sidecar) == data for each in {edited(data, pair) for pair in combinations(edits, 2)})


@needs_kernel
@pytest.mark.parametrize("kind", KINDS)
def test_k_edits_anywhere(kind):
    data, rng = KINDS[kind][:200_001], random.Random(kind)
    sidecar, bits = read_sidecar([kdel.protect(data, 20)]), 8 * len(data)
    for places in (
        range(bits),
        range(5000),
        range(bits - 9000, bits),
        range(0, bits, bits // 21),
        range(511, bits, 512),
    ):
        assert repaired(edited(data, [(at, rng.choice(EDITS)) for at in rng.sample(places, 20)]), sidecar) == data


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("size", [0, 1, 63, 64, 200, 1500])
def test_tiny_files(size):
    data = RANDOM[:size]
    for sidecar in (kdel.protect(data), kdel.protect(data, 2)):
        assert kdel.repair(b"x" + data[1:-1], sidecar) == data
        assert len(sidecar) < 2 * size + 800


@needs_kernel
@pytest.mark.parametrize("kind", KINDS)
def test_what_the_default_covers(kind):
    data = KINDS[kind] * 3
    sidecar, hole = kdel.protect(data), len(data) * 7 // 1000
    assert len(sidecar) < 0.0112 * len(data)
    for damaged in (
        data[:8192] + bytes(4096) + data[12288:],
        data[:100_001] + data[100_001 + hole :],
        data[:-hole],
        data[:5000] + data[900_000:] + data[5000:900_000],
        RANDOM[:77_777] + data,
    ):
        assert kdel.repair(damaged, sidecar) == data


@needs_kernel
@pytest.mark.parametrize("size", [4097, 6000, 50_000, 1_000_003])
def test_the_hole_that_is_stated_and_one_sector(size):
    data, shape = RANDOM[:size], choose_shape(size)
    sidecar = sidecar_of(data, shape)
    assert shape.hole >= 4096
    for at in (0, 1, 255, (size - shape.hole) // 2):
        assert repaired(data[:at] + data[at + shape.hole :], sidecar) == data


def test_sizes():
    def size_of(shape):
        return len(with_code(shape, bytes(shape.code_size)).to_bytes())

    assert size_of(choose_shape(20 * 10**6, 100)) < 24_000
    assert size_of(choose_shape(10**9, 100)) < 32_000
    for size in (10**7, 33 * 10**6):
        assert 0.0095 < size_of(choose_shape(size)) / size < 0.0103
    for size in (10**6, 3 * 10**6, 10**7, 10**8, 10**9, 10**12):
        assert choose_shape(size).hole >= 0.007 * size


@needs_kernel
def test_a_sidecar_survives_damage_of_its_own():
    rng = random.Random(0)
    for size, k in ((0, None), (300, None), (50_000, 5), (10**7, None)):
        shape = choose_shape(size, k)
        sidecar = with_code(shape, rng.randbytes(shape.code_size))
        stream = sidecar.to_bytes()
        for _ in range(10):
            assert (
                read_sidecar([edited(stream, [(rng.randrange(8 * len(stream)), rng.choice(EDITS)) for _ in "abc"])])
                == sidecar
            )


def copy_of(size):
    return with_code(Shape(size, 8, 1, 0), RANDOM[:size])


@needs_kernel
@pytest.mark.parametrize("size", [65_470, 100_000])
def test_a_sidecar_of_75_kib_survives_a_lost_sector(size):
    """The first size is just large enough for long frames."""
    assert len(copy_of(65_380).to_bytes()) < 75 << 10
    sidecar = copy_of(size)
    stream = sidecar.to_bytes()
    for at in range(0, len(stream), 4096):
        assert read_sidecar([stream[:at] + bytes(len(stream[at : at + 4096])) + stream[at + 4096 :]]) == sidecar


@needs_kernel
def test_beyond_the_budget_it_says_how_far():
    rng, sidecar = random.Random(0), kdel.protect(RANDOM, 50)
    scattered = edited(RANDOM, [(at, "lose byte") for at in rng.sample(range(8 * len(RANDOM)), 150)])
    for damaged, factor in ((scattered, 3), (RANDOM[:-32_000], 10)):
        with pytest.raises(kdel.DecodeError, match="times as large") as caught:
            kdel.repair(damaged, sidecar)
        assert caught.value.fault.factor == pytest.approx(factor, rel=0.3)
    with pytest.raises(kdel.DecodeError, match="another file's"):
        kdel.repair(RANDOM[::-1], sidecar)
    with pytest.raises(kdel.DecodeError, match="not one that protect wrote"):
        kdel.repair(RANDOM, kdel.encode(RANDOM[:100]))


@pytest.mark.parametrize(
    "shape", [Shape(2**60, 64, 1, 1), Shape(10, 0, 1, 1), Shape(999, 12, 1, 1), Shape(9, 64, 0, 1), Shape(0, 8, 1, 1)]
)
def test_a_header_that_claims_the_absurd(shape):
    with pytest.raises(kdel.DecodeError, match="impossible"):
        kdel.repair(b"", with_code(shape, bytes(80)).to_bytes())


@pytest.mark.parametrize("options", [{"k": 0}, {"k": 1001}, {"parity": 0}, {"parity": 101}, {"k": 1, "parity": 1}])
def test_wrong_budgets(options):
    with pytest.raises(kdel.InputError):
        kdel.protect(b"", **options)


@needs_kernel
def test_the_kernel_equals_its_references():
    rng = random.Random(0)
    low, data = wide_field.modulus_from(b"key"), rng.randbytes(8 * 420)
    targets = wide_field.evaluate(low, data[11:27], 2, low)
    start = wide_field.elements(wide_field.evaluate(low, data[:16], 2, low))[0]
    for function, *arguments in [
        (wide_field.power, 12345, 2**64 - 2),
        *((wide_field.evaluate, data, length, rng.getrandbits(64)) for length in (1, 2, 35, 420)),
        (wide_field.solve_rows, data[: 8 * 21], [0, 5, 2**40, 7, 9, 11, 3]),
        (wide_field.roll, start, wide_field.power(low, 2, 128), data[:50], data[16:66], targets),
        (wide_field.roll, start, 5, data[:50], data[16:66], b""),
    ]:
        assert function(low, *arguments) == function.__wrapped__(low, *arguments)
    assert wide_field.roll(low, start, wide_field.power(low, 2, 128), data[:50], data[16:66], targets)[1] == 88
    # An interleave gets 420, 28, 35 or 7 rows. The kernel takes them in fours or twos, and the rest singly.
    for interleaves, width in ((1, 1), (3, 5), (4, 3), (12, 5)):
        syndromes = [bytearray(data[: 8 * width * interleaves * 4]) for _ in "ab"]
        wide_field.add_rows(low, syndromes[0], interleaves, width, [9, 2], data)
        wide_field.add_rows.__wrapped__(low, syndromes[1], interleaves, width, [9, 2], data)
        assert syndromes[0] == syndromes[1]
