"""Soft symbols from a demodulator: `--symbols`. The noise here is the tests' own."""

import io
import random

import numpy as np
import pytest

import kdel
from tests import oracle
from tests.support import needs_kernel, rows, run

DATA = random.Random(0).randbytes(9000)
pytestmark = needs_kernel


def heard(stream, deviation, seed=0):
    bits = np.unpackbits(np.frombuffer(stream, np.uint8))
    return 2.0 * bits - 1 + np.random.default_rng(seed).normal(0, deviation, len(bits))


def decode(symbols, kind="f32", **flags):
    target = io.BytesIO()
    raw = symbols if isinstance(symbols, bytes) else symbols.astype("<f4").tobytes()
    kdel.decode_file(io.BytesIO(raw), target, symbols=kind, **flags)
    return target.getvalue()


@pytest.fixture(scope="module")
def noisy():
    """Of the signs, 4.5% are wrong."""
    return heard(oracle.noisy(kdel.encode(DATA, rate=0.002, flip_rate=0.02), 0.002, 0, 0, 1), 0.59)


def test_the_signs_alone_fail(noisy):
    with pytest.raises(kdel.DecodeError):
        kdel.decode(np.packbits(noisy > 0).tobytes())


@pytest.mark.parametrize("scale", [1, -1, 1e-30, -1e30])
def test_any_scale_and_either_polarity(noisy, scale):
    assert decode(noisy * scale) == DATA


def test_a_scale_that_drifts_and_a_polarity_that_turns(noisy):
    gain = 10 ** np.sin(np.arange(len(noisy)) / 9000)
    gain[len(gain) // 2 :] *= -1
    assert decode(noisy * gain) == DATA


def test_symbols_as_bytes(noisy):
    assert decode((-25 * noisy).round().clip(-127, 127).astype(np.int8).tobytes(), "i8") == DATA
    assert decode((128 + 70 * noisy).clip(0, 255).astype(np.uint8).tobytes(), "u8") == DATA


def test_values_that_are_no_numbers_and_a_cut_end(noisy):
    spoilt = noisy.copy()
    spoilt[::997], spoilt[5::991], spoilt[9::983], spoilt[7::977] = np.nan, np.inf, -np.inf, 1e38
    assert decode(spoilt.astype("<f4").tobytes()[:-3]) == DATA
    for value in (0, np.nan, np.inf):
        with pytest.raises(kdel.DecodeError):
            decode(np.full(3000, value))


@pytest.mark.parametrize("flags", [{}, {"unit": "byte"}, {"rate": 0.01}, {"rate": 0.01, "unit": "byte"}], ids=str)
@pytest.mark.parametrize("sign", [1, -1])
def test_every_kind_of_stream_after_an_odd_number_of_other_symbols(flags, sign):
    symbols = np.concatenate([np.random.default_rng(0).normal(0, 1, 1003), heard(kdel.encode(DATA, **flags), 0.2)])
    assert decode(sign * symbols, skip_junk=True) == DATA
    assert decode((sign * symbols[1003:] > 0).tobytes(), "bits") == DATA


def test_copies_of_opposite_polarity_add_up():
    stream = kdel.encode(DATA, rate=0.002, flip_rate=0.02)
    first, second = ((sign * heard(stream, 0.74, seed)).astype("<f4").tobytes() for seed, sign in enumerate((1, -1)))
    with pytest.raises(kdel.DecodeError):
        decode(first)
    assert kdel.combine([first + second], symbols="f32") == DATA


@pytest.mark.parametrize("kind", ["f32", "i8", "u8"])
def test_the_channel_rehearses_it(kind):
    stream = kdel.encode(DATA, rate=0.002, flip_rate=0.02)
    symbols = run(f"channel --rate 0.2% --snr 4.6 --symbols {kind} --seed 1", stdin=stream).stdout
    assert run(f"decode --symbols {kind}", stdin=symbols).stdout == DATA
    [row] = rows(f"verify --symbols {kind}", stdin=symbols)
    assert row["flip_rate"] == pytest.approx(0.045, rel=0.15)
    assert "needs --symbols" in run("channel --snr 3", stdin=stream, status=2).err


def test_the_advice_counts_the_wrong_signs_and_works():
    def through(flags, status):
        symbols = run("channel --rate 0.2% --snr 7 --symbols f32 --seed 1", stdin=run(flags, stdin=DATA * 20).stdout)
        return run("decode --symbols f32", stdin=symbols.stdout, status=status)

    advice = through("encode --rate 1%", 1).err.split("try ")[-1]
    assert float(advice.split("--flip-rate ")[1].strip("%\n")) == pytest.approx(1.3, abs=0.4)
    assert through(advice, 0).stdout == DATA * 20
