"""What can go wrong with a stream, as facts. Each reads as one plain sentence; advice is the command line's job."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, NamedTuple

from kdel.errors import DecodeError
from kdel.io.chunks import CHUNK
from kdel.rates import Rates


class Cause(Enum):
    """Why a record was not read. Each value completes a sentence that begins "frame 3"."""

    MISSING = "is missing"
    CUT_BEFORE = "is missing: the stream is cut short"
    CUT_INSIDE = "is incomplete: the stream is cut short"
    REPLACED = "is missing: {other} came in its place"
    DAMAGED = "is damaged beyond repair (k = {k})"
    UNREADABLE = "is followed by a part that cannot be read"
    FOREIGN = "does not continue the {record}s before it: two streams are mixed"
    OUT_OF_ORDER = "is repeated, out of order or from another stream: it came after {other}"


class Disguise(Enum):
    """What some input is, if it is a stream in a form that the reader does not take."""

    INVERTED = "a kdel stream with all its bits inverted"
    UNPACKED = "a kdel stream with one bit in each byte"
    INNER = "a stream inside the data of one that has lost its header, and was decoded by mistake"
    COMPRESSED = "compressed data"
    TEXT = "a text stream joined to binary input"
    BINARY = "a binary stream joined to a text one"


class Extent(NamedTuple):
    """The size of some damage, as far as the records on its two sides tell."""

    records: int
    """How many could not be read."""
    indel: int
    """The bits that arrived in their place, less those that were sent."""
    unit: str
    """The stream's unit."""
    scheme: str = "ladder"


class Reason(NamedTuple):
    cause: Cause
    k: int | None = None
    other: object = None
    """The place of the other record that the cause speaks of."""
    extent: Extent | None = None
    record: str = "frame"
    """What the stream's format calls its records."""

    def __str__(self) -> str:
        return self.cause.value.format(k=self.k, other=self.other, record=self.record)


class Loss:
    """A fault that cannot be repaired."""

    size = 0
    """The bytes of the file that it costs, as far as that is known."""

    MAX_FILLED: ClassVar[int] = 1 << 30
    """No larger hole is filled with zeros, so that a few forged bytes cannot fill a disk."""

    def filler(self) -> Iterator[bytes]:
        """Zeros in the place of what is lost."""
        if self.size > self.MAX_FILLED:
            raise DecodeError(f"stopped here: holes over {self.MAX_FILLED} bytes are not filled")
        return (bytes(min(CHUNK, self.size - filled)) for filled in range(0, self.size, CHUNK))

    def __eq__(self, other: object) -> bool:
        """This and `__repr__` are written once, since generating them for each kind of loss slows every start."""
        return type(other) is type(self) and vars(other) == vars(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def error(self) -> DecodeError:
        return DecodeError(str(self), self)


@dataclass(eq=False, repr=False)
class FramesLost(Loss):
    first: int
    last: int
    reason: Reason
    """Why the first was not read."""
    offset: int
    """Where their data belongs in the output."""
    size: int

    def __str__(self) -> str:
        others = f", and nothing is left of the frames up to {self.last}" if self.last > self.first else ""
        lost = f"bytes {self.offset} to {self.offset + self.size - 1} are lost" if self.size else "it is empty"
        return f"frame {self.first} {self.reason}{others}; {lost}"


@dataclass(eq=False, repr=False)
class EndLost(Loss):
    """The stream stops before any record has told the file's length."""

    first: int
    reason: Reason
    offset: int

    def __str__(self) -> str:
        return f"frame {self.first} {self.reason}; the file is lost from byte {self.offset} on"


@dataclass
class Fades:
    """The runs of lost packets in a stream whose other packets are good. It grows for as long as the stream is read."""

    count: int = 0
    packets: int = 0
    parity: int | None = None
    """What would have covered them wherever they fell. It is above 100 if none would, and None if that is unknown."""
    has_end: bool = False
    """Whether the file's end was seen. If not, a further fade may have taken it."""


@dataclass(eq=False, repr=False)
class PacketsLost(Loss):
    """Packets of format 2 that neither arrived nor could be rebuilt."""

    first: int
    last: int | None
    """None if nothing says where the stream ends."""
    offset: int
    assumed: Rates
    channel: Rates | None
    """What the packets appear to have met, if any of them was seen."""
    size: int = 0
    unit: int = 1
    """The bits of the stream's unit."""
    ends_file: bool = False
    """Whether the file's last packet is among them. Only that packet knows its own length, which `size` leaves out."""
    fades: Fades | None = None
    """If the loss looks like a fade or a hole, and not like a link that is too noisy throughout."""

    def __str__(self) -> str:
        state = "damaged beyond repair" if self.channel else "missing"
        if self.last is None:
            lost = f"packet {self.first} is {state if self.channel else 'missing: the stream is cut short'}; "
            lost += f"the data is lost from byte {self.offset} on"
        else:
            lost = f"packet {self.first} is" if self.last == self.first else f"packets {self.first} to {self.last} are"
            extent = f"{self.size} bytes from" if self.size else "data at"
            lost += f" {state}, with the {extent} byte {self.offset}"
            if self.ends_file:
                lost += " and the file's end, whose length is not known"
        if self.fades:
            return f"{lost}; the packets around are good, so this is a hole or a fade"
        return (
            f"{lost}; the link appears to have {self.channel}, and the stream is for {self.assumed}"
            if self.channel
            else lost
        )


@dataclass(eq=False, repr=False)
class NoHeader(Loss):
    """A stream of format 2 shows by its herald or its sync words, and nothing of it can be read."""

    offset: int
    channel: Rates | None
    unit: int = 1

    def __str__(self) -> str:
        link = f"; the link appears to have {self.channel}" if self.channel else ""
        return f"no beacon of the stream at offset {self.offset} can be read{link}"


@dataclass(eq=False, repr=False)
class Misplaced(Loss):
    """A record that was not where it belongs."""

    place: object
    reason: Reason

    def __str__(self) -> str:
        return f"{self.place} {self.reason}"


@dataclass(eq=False, repr=False)
class Repeated(Loss):
    """A stream that lacks its start, and has the data of an earlier one."""

    stop: int
    """Where its data ends in the output."""

    def __str__(self) -> str:
        return (
            f"the data before byte {self.stop} comes a second time, from a stream that lacks its start: "
            "the input may repeat a part of itself"
        )


@dataclass(eq=False, repr=False)
class Junk(Loss):
    """Input that belongs to no stream. It may be a stream that was destroyed, so it counts as a loss."""

    offset: int
    length: int
    """In bytes of the input."""
    goes_on: bool = False
    """Whether the search for a stream was given up after that length."""
    disguise: Disguise | None = None

    def __str__(self) -> str:
        if self.disguise:
            return f"the input at offset {self.offset} is {self.disguise.value}"
        if self.goes_on:
            return f"from offset {self.offset} on, the input is not a kdel stream"
        return f"the {self.length} bytes at offset {self.offset} belong to no kdel stream"


@dataclass(eq=False, repr=False)
class NoStream(Loss):
    """No beacon could be read anywhere."""

    is_text: bool
    blank: str = ""
    """What the input is, if it has no 1 at all: empty, or all zeros."""
    disguise: Disguise | None = None

    def __str__(self) -> str:
        if self.disguise:
            return f"the input is {self.disguise.value}"
        if self.blank:
            return f"not a kdel stream: the input is {self.blank}"
        return "not a kdel stream, or its header is cut short or damaged beyond repair"


@dataclass(eq=False, repr=False)
class MixedCopies(Loss):
    """Captures that were to be combined are not all of one stream."""

    def __str__(self) -> str:
        return "the captures are of different files, versions or encodings, which cannot be combined"


@dataclass(eq=False, repr=False)
class InNoCopy(Loss):
    """Something that none of the captures that were combined has."""

    loss: FramesLost | EndLost | PacketsLost | NoHeader | NoStream
    is_mixed: bool = False
    """Whether what they do have in its place may be of another version of the file."""

    def filler(self) -> Iterator[bytes]:
        return self.loss.filler()

    def __str__(self) -> str:
        if isinstance(self.loss, NoStream):
            return "no capture holds a kdel beacon, the record that describes a stream"
        return f"{self.loss}; {MixedCopies()}" if self.is_mixed else str(self.loss)
