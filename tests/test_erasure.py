"""Parity across frames, against its definition, in the C kernel and in its Python reference."""

import random
import subprocess
import sys

import pytest

from kdel.codes.algebra import parity_frames, rebuild, weighted_sums
from kdel.codes.algebra.field import Field


def test_parity_is_the_cauchy_sum(either_kernel):
    field, rng = Field(8), random.Random(0)
    frames = {index: rng.randbytes(3) for index in rng.sample(range(128), 128)}
    expected = []
    for row in range(128):
        weights = [field.inverse((128 + row) ^ index) for index in frames]
        expected.append(bytes(field.dot(weights, column) for column in zip(*frames.values(), strict=True)))
    assert parity_frames(frames, 128, 3) == expected


def test_frames_are_cut_or_filled_with_zeros(either_kernel):
    assert parity_frames({0: b"a", 5: b"toolong"}, 2, 3) == parity_frames({0: b"a\0\0", 5: b"too"}, 2, 3)
    assert parity_frames({}, 2, 3) == [bytes(3)] * 2
    assert parity_frames({0: b"a"}, 0, 1) == []


@pytest.mark.parametrize(("count", "losses", "size"), [(1, 1, 1), (9, 0, 5), (20, 3, 5000), (128, 128, 9), (5, 2, 0)])
def test_any_parity_rows_replace_any_lost_frames(either_kernel, count, losses, size):
    rng = random.Random(count)
    frames = {index: rng.randbytes(size) for index in range(count)}
    parity = dict(rng.sample(list(enumerate(parity_frames(frames, 128, size))), min(losses + 1, 128)))
    lost = {index: frames.pop(index) for index in rng.sample(range(count), losses)}
    assert rebuild(frames, parity, list(lost)) == list(lost.values())


@pytest.mark.parametrize("size", [0, 1, 31, 33, 2047, 2048, 2049, 8192])
def test_the_kernel_sums_like_its_reference(size):
    kernel, rng = pytest.importorskip("kdel.native._kernel"), random.Random(size)
    frames = [rng.randbytes(length) for length in (0, size, size + 9, *(rng.randint(0, size) for _ in range(9)))]
    weights = [rng.randbytes(len(frames)) for _ in range(5)] + [bytes(len(frames))]
    assert kernel.weighted_sums(frames, weights, size) == weighted_sums.__wrapped__(frames, weights, size)


@pytest.mark.parametrize(
    "arguments", [([b"a"], [b""], 1), ([b"a"], [b"ab"], 1), (["a"], [b"a"], 1), ([b"a"], [None], 1), ([], [], -1)]
)
def test_the_kernel_checks_its_arguments(arguments):
    with pytest.raises(ValueError, match="bytes"):
        pytest.importorskip("kdel.native._kernel").weighted_sums(*arguments)


@pytest.mark.parametrize(("index", "rows"), [(128, 1), (-1, 1), (0, 129)])
def test_a_group_has_limits(index, rows):
    with pytest.raises(ValueError, match="from 0 to 127"):
        parity_frames({index: b"a"}, rows, 1)


def test_too_little_parity_is_refused():
    with pytest.raises(ValueError, match="cannot replace 2"):
        rebuild({}, {0: b"a"}, [0, 1])


def test_numpy_is_not_loaded():
    script = "import sys, kdel.codes.algebra as e; e.parity_frames({0: b'a'}, 1, 1); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
