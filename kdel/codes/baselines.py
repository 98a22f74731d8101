"""What any code should beat."""

from itertools import groupby

from bitarray import bitarray

from kdel.bits import ceil_div
from kdel.codes.base import Code, Trace


class Uncoded(Code):
    scheme = "none"

    @property
    def parts(self) -> dict[str, int]:
        return {"padding": -self.n % self.unit_bits}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        return message + bitarray(self.redundancy)

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        return received[: self.n] if len(received) == self.length else None


class Repetition(Code):
    """Each unit k + 1 times. A run that lost at most k units still rounds up to its length.

    >>> Repetition(3, 2).decode("0001111")
    '011'
    """

    scheme = "repetition"

    @property
    def parts(self) -> dict[str, int]:
        padding = -self.n % self.unit_bits
        return {"copies": self.k * (self.n + padding), "padding": padding}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        word = bitarray()
        for unit in self._units(message + bitarray(-self.n % self.unit_bits)):
            word += unit * (self.k + 1)
        return word

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        message = bitarray()
        for unit, run in groupby(self._units(received)):
            message += unit * ceil_div(len(list(run)), self.k + 1)
        return message[: self.n] if len(message) * (self.k + 1) == self.length else None

    def _units(self, bits: bitarray) -> list[bitarray]:
        return [bits[at : at + self.unit_bits] for at in range(0, len(bits), self.unit_bits)]
