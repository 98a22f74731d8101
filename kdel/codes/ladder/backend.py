"""Chooses between the C kernel and its Python twin. KDEL_PURE_PYTHON=1 forces the twin."""

import os
from functools import lru_cache
from typing import TYPE_CHECKING

from kdel.codes import scramble
from kdel.codes.ladder.layout import POLYNOMIALS, SALT_BITS, Layout

if TYPE_CHECKING:
    from kdel.codes.ladder import reference

try:
    from kdel.codes.ladder import _kernel

    COMPILED = os.environ.get("KDEL_PURE_PYTHON", "0") in ("", "0")
except ImportError:
    COMPILED = False

digests = _kernel.digests if COMPILED and hasattr(_kernel, "digests") else scramble.digests
"""The kernel has its own only on processors with SHA instructions."""


@lru_cache(maxsize=32)
def load(layout: Layout, compiled: bool) -> "tuple[_kernel.Kernel | reference.Kernel, scramble.Scrambler]":
    body_bits = layout.room - SALT_BITS
    if not compiled:
        from kdel.codes.ladder import reference

        return reference.Kernel(layout), scramble.Scrambler(body_bits)
    polynomials = tuple(POLYNOMIALS[width] for width in layout.widths)
    kernel = _kernel.Kernel(layout.k, layout.unit, layout.symbols, polynomials, layout.trim, layout.markers)
    return kernel, scramble.Scrambler(body_bits, _kernel.mask, digests)
