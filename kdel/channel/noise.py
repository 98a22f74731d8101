"""Bits as a demodulator would give them after white noise: one soft symbol for each, positive for a 1."""

from collections.abc import Iterable, Iterator

import numpy as np

_BYTE_SCALE = 32
"""The size of a symbol without noise, where symbols are bytes."""


def as_symbols(chunks: Iterable[bytes], kind: str, snr: float | None, seed: int | None) -> Iterator[bytes]:
    """Each bit is sent as +1 or -1, and the noise has the variance 10^(-snr / 10)."""
    rng, deviation = np.random.default_rng(seed), 0 if snr is None else 10 ** (-snr / 20)
    for chunk in chunks:
        signal = 2 * np.unpackbits(np.frombuffer(chunk, np.uint8)).astype(np.float32) - 1
        heard = signal + np.float32(deviation) * rng.standard_normal(len(signal), np.float32)
        if kind == "f32":
            yield heard.astype("<f4").tobytes()
        elif kind == "i8":
            yield np.rint(_BYTE_SCALE * heard).clip(-127, 127).astype(np.int8).tobytes()
        else:
            yield np.rint(128 + _BYTE_SCALE * heard).clip(0, 255).astype(np.uint8).tobytes()
