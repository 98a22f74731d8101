"""A whole stream as one word, so that it can be simulated like any code."""

from dataclasses import dataclass

from bitarray import bitarray

from kdel.bits import from_bytes
from kdel.codes.base import Code, Trace
from kdel.stream.choice import AnySettings
from kdel.stream.formats import measure, read_whole, write


@dataclass(frozen=True, kw_only=True)
class WholeStream(Code):
    settings: AnySettings

    @property
    def parts(self) -> dict[str, int]:
        return {"stream": 8 * measure(self.settings, self.n // 8).bytes - self.n}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        return from_bytes(b"".join(write([message.tobytes()], self.settings)))

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        return from_bytes(b"".join(read_whole([received.tobytes()])))
