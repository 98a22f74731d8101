"""The decoder for flips. With no slip, each level is a Reed-Solomon word with errors."""

from kdel.algebra.field import Ints
from kdel.codes.ladder.geometry import Geometry


def unflip(shape: Geometry, received: Ints) -> Ints | None:
    """The word with the right markers and parity that differs in at most k // 2 symbols on each coded level, if any."""
    word = shape.blank.copy()
    for cells, code in zip(shape.cells, shape.codes, strict=False):
        symbols = shape.read(received, cells)
        syndromes = code.syndromes(symbols)
        errors = code.find_errors([], syndromes)
        if errors is None:
            return None
        shape.write(word, cells, code.fill(symbols, errors, syndromes))
    return None if word[: shape.trim].any() else word
