"""The C kernel against its Python reference, and the invalid arguments that it must refuse."""

import hashlib
import random

import pytest

from kdel.codes import algebra, scramble
from kdel.codes.ladder import load_kernel
from kdel.codes.ladder.layout import plan
from kdel.stream.format1 import envelope
from tests import oracle
from tests.support import slow

_kernel = pytest.importorskip("kdel.native._kernel")

_rng = random.Random(0)
SIZES = [
    (round(2 ** _rng.uniform(0, 13)), round(2 ** _rng.uniform(0, 6)), _rng.choice((1, 1, 2, 8))) for _ in range(40)
]


@pytest.mark.parametrize(("n", "k", "unit"), [*SIZES, (65728, 8, 1), (65728, 16, 1), (65728, 17, 1), (2**20, 2, 1)])
@pytest.mark.sweep
def test_both_kernels_give_the_same_bits(n, k, unit):
    layout, rng = plan(n, k, unit), random.Random(n)
    fast, plain, size = load_kernel(layout, True), load_kernel(layout, False), -(-layout.message_bits // 8)
    payloads = [rng.randbytes(size) for _ in range(8 if n < 2**17 else 1)] + [bytes(size)]
    words = fast.assemble(payloads)
    assert words == plain.assemble(payloads)
    assert fast.extract(words) == plain.extract(words)
    assert fast.certified(words) == plain.certified(words)
    windows = []
    for extra, word in enumerate(words[:3]):
        bits = oracle.to_bits(word)[: layout.length]
        short = oracle.delete(bits, rng.sample(range(layout.length // unit), k + extra), unit)
        windows.append(oracle.to_bytes(short + "0" * extra * unit))
    assert fast.recover(windows) == plain.recover(windows)


@pytest.mark.parametrize("seed", [1, 6, 17, 64])
def test_the_keystream_is_shake_128(seed):
    for size in (seed, seed + 1, seed + 168, seed + 169, seed + 8 * 168 + 1, 50_000):
        items = [random.Random(size).randbytes(size)] * 2
        assert _kernel.mask(items, size, seed) == algebra.mask.__wrapped__(items, size, seed)


@pytest.mark.skipif(not hasattr(_kernel, "digests"), reason="this processor has no SHA instructions")
def test_digests_are_sha_256():
    data = random.Random(1).randbytes(300)
    for stop in range(3, 301):
        assert _kernel.digests([data], 300, 3, stop) == [hashlib.sha256(data[3:stop]).digest()]
    for bounds in ((300, -1, 5), (300, 6, 5), (300, 0, 301), (299, 0, 5)):
        with pytest.raises(ValueError, match="bytes"):
            _kernel.digests([data], *bounds)


@pytest.mark.parametrize("method", ["assemble", "extract", "certified", "recover", "unflip"])
@pytest.mark.parametrize("item", [b"", b"x" * 1000, "text", None])
def test_every_length_is_checked(method, item):
    kernel = load_kernel(plan(100, 3, 1), True)
    with pytest.raises(ValueError, match="item 0 is not"):
        getattr(kernel, method)([item])


@pytest.mark.parametrize(
    ("index", "value", "reason"),
    [
        (0, 0, "k"),
        (0, 65, "k"),
        (1, 3, "unit"),
        (1, 8, "width"),
        (2, 4, "symbol count"),
        (2, 2**30, "symbol count"),
        (3, (0xB,), "level count"),
        (3, (0x7, 0x43, 0x25, 0x25), "width"),
        (3, (0xB, 1 << 25, 0x25, 0x25), "polynomial"),
        (4, 3, "trim"),
        (4, -1, "trim"),
        (5, (17,), "marker count"),
        (5, (17, 32), "marker"),
    ],
)
def test_impossible_layouts_are_refused(index, value, reason):
    arguments = [2, 1, 11, (0xB, 0x43, 0x25, 0x25), 2, (17, 4)]
    _kernel.Kernel(*arguments)
    arguments[index] = value
    with pytest.raises(ValueError, match=f"layout: {reason}$"):
        _kernel.Kernel(*arguments)


@pytest.mark.parametrize(("size", "seed"), [(4, 0), (4, 5), (100, 65), (2**40, 1), (5, 1)])
def test_the_mask_checks_its_sizes(size, seed):
    with pytest.raises(ValueError, match="bytes"):
        _kernel.mask([b"four"], size, seed)


@pytest.mark.parametrize(
    ("n", "k", "unit"),
    [*(size for size in SIZES if size[1] <= 12), (20_000, 8, 1), slow(300, 33, 1)],
)
@pytest.mark.sweep
def test_both_searches_give_the_same_words(n, k, unit):
    layout, rng = plan(n, k, unit), random.Random(n)
    fast, plain, found = load_kernel(layout, True), load_kernel(layout, False), 0
    for trial, word in enumerate(fast.assemble([rng.randbytes(-(-layout.message_bits // 8)) for _ in range(6)])):
        guards, slack = ((32, 8), 3 * unit) if trial % 2 else ((0, 0), 0)
        sent = "1" * guards[0] + oracle.to_bits(word)[: layout.length] + "0" * guards[1]
        received = oracle.random_bits(rng, slack) + oracle.mangle(sent, k + trial // 4, rng, unit) + "1" * slack
        task = oracle.to_bytes(received), len(received), guards, (k, k + 1), 40, 3
        words = fast.search(*task)
        assert words == plain.search(*task)
        found += word in words
    assert found >= 3


@pytest.mark.parametrize(
    "task", [(b"x", 9, (0, 0), (1,)), (b"x", 8, (-1, 0), (1,)), (b"x", 8, (0, 0), (101,)), (b"x", 8, (0, 0), (1,) * 5)]
)
def test_the_search_checks_its_task(task):
    with pytest.raises(ValueError, match="not a search"):
        load_kernel(plan(100, 3, 1), True).search(*task, 10, 1)


@pytest.mark.parametrize("bits", [1, 7, 8, 9, 63, 64, 65, 1343, 1344, 1345, 1472, 1473, 12_001])
def test_scrambling_and_splicing_equal_their_references(bits):
    rng = random.Random(bits)
    items = [oracle.to_bytes(oracle.random_bits(rng, bits)) for _ in range(19)]
    data = rng.randbytes(bits // 8 + 9)
    for function, *arguments in [
        (scramble.scramble, items, bits, 0),
        (scramble.scramble, items, bits, 201),
        (scramble.unscramble, scramble.scramble(items, bits, 7), bits),
        (envelope.cut_out, data, [0, 1, 7, 8, 61, 8 * len(data) - bits], bits),
        (envelope.add_guards, items, bits, 9, bits // 8 + 4),
        (algebra.digests, items, len(items[0]), 0, len(items[0])),
    ]:
        assert getattr(_kernel, function.__name__, function)(*arguments) == function.__wrapped__(*arguments)
