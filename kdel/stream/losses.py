"""The ways in which decoding a stream can fail.

Each subclass of `Loss` holds the facts of one kind of failure, and its string is a message for the user. Advice on what
to do about a failure is added by the command line, in kdel/cli/advice.py.

A stream is a sequence of records, each of which is one codeword that holds data, parity or a header. A header describes
the stream, and is repeated. In format 1, data and parity records are called frames, and each survives k deleted units,
where a unit is a bit or a byte. In format 2, the stream begins with fixed bytes (the signature), and records are called
packets and begin with a fixed sync word. A chain hash is a hash of the data up to some record, and shows whether
records really follow each other. A capture is one of several inputs that hold copies of the same stream.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, NamedTuple

from kdel.errors import DecodeError
from kdel.io.chunks import CHUNK
from kdel.rates import Rates


class Cause(Enum):
    """Why a record could not be read. Each value completes a sentence that begins with a name such as "frame 3"."""

    MISSING = "is missing"
    CUT_BEFORE = "is missing: the stream is cut short"
    CUT_INSIDE = "is incomplete: the stream is cut short"
    REPLACED = "is missing: {other} came in its place"
    DAMAGED = "is damaged beyond repair (k = {k})"
    UNREADABLE = "is followed by a part that cannot be read"
    FOREIGN = "does not continue the {record}s before it: two streams are mixed"
    OUT_OF_ORDER = "is repeated, out of order or from another stream: it came after {other}"


class Disguise(Enum):
    """What undecodable input was recognised as, usually a stream in a form that the decoder does not accept.

    Each value completes a message that begins with "the input is".
    """

    INVERTED = "a kdel stream with all its bits inverted"
    UNPACKED = "a kdel stream with one bit in each byte"
    INNER = "a stream that was decoded by mistake: it is part of the data of another, whose first header is lost"
    COMPRESSED = "compressed data"
    TEXT = "a text stream joined to binary input"
    BINARY = "a binary stream joined to a text one"


class Extent(NamedTuple):
    """The size of a damaged part of a stream, as inferred from the good records before and after it."""

    records: int
    """The number of records that could not be read."""
    indel: int
    """The net number of inserted bits: the bits received in the damaged part, minus the bits sent. It is negative if
    deletions outnumber insertions."""
    unit: str
    """What the stream assumes that the channel deletes: "bit" or "byte"."""
    scheme: str = "ladder"
    sent: int = 0
    """The number of bits that were sent in the damaged part."""


class Reason(NamedTuple):
    """Why a record could not be read: a `Cause`, and the details that its message and the advice need."""

    cause: Cause
    k: int | None = None
    other: object = None
    """The name of the record that stands for `{other}` in the text of the cause, or None if that text has no such
    field."""
    extent: Extent | None = None
    record: str = "frame"
    """What the stream's format calls its data records: "frame" or "packet"."""

    def __str__(self) -> str:
        return self.cause.value.format(k=self.k, other=self.other, record=self.record)


class Loss:
    """A failure that cannot be repaired. This is the base class of all the kinds of loss."""

    size = 0
    """A lower bound on the number of lost data bytes. It is 0 for the kinds of loss that have no such field of their
    own."""

    MAX_FILLED: ClassVar[int] = 1 << 30
    """The most bytes of one loss that are replaced by zeros, so that a small forged stream cannot fill a disk."""

    def filler(self) -> Iterator[bytes]:
        """Returns an iterator over chunks of zeros, `size` bytes in all, that replace the lost data.

        Raises DecodeError if `size` exceeds MAX_FILLED.
        """
        if self.size > self.MAX_FILLED:
            raise DecodeError(f"stopped here: holes over {self.MAX_FILLED} bytes are not filled")
        return (bytes(min(CHUNK, self.size - filled)) for filled in range(0, self.size, CHUNK))

    def __eq__(self, other: object) -> bool:
        """Returns whether two losses have the same type and the same fields.

        This method and `__repr__` are written by hand, since having `dataclass` generate them for each subclass slows
        down every start of the program.
        """
        return type(other) is type(self) and vars(other) == vars(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def error(self) -> DecodeError:
        """Returns a DecodeError whose message is this loss's string, and whose attribute `fault` is this loss."""
        return DecodeError(str(self), self)


@dataclass(eq=False, repr=False)
class FramesLost(Loss):
    """In a stream of format 1, the data frames from `first` to `last`, inclusive, could be neither read nor rebuilt
    from parity."""

    first: int
    last: int
    reason: Reason
    """Why the frame `first` could not be read."""
    offset: int
    """The byte offset in the output at which the lost data belongs."""
    size: int

    def __str__(self) -> str:
        others = f", and the frames up to {self.last} are lost too" if self.last > self.first else ""
        lost = f"bytes {self.offset} to {self.offset + self.size - 1} are lost" if self.size else "it is empty"
        return f"frame {self.first} {self.reason}{others}; {lost}"


@dataclass(eq=False, repr=False)
class EndLost(Loss):
    """A stream of format 1 breaks off before any record has told the file's length.

    The data frame with the number `first` and all later ones are lost, and so is the output from byte `offset` on.
    """

    first: int
    reason: Reason
    offset: int

    def __str__(self) -> str:
        return f"frame {self.first} {self.reason}; the file is lost from byte {self.offset} on"


@dataclass
class Fades:
    """A summary of a stream's fades, which are runs of lost packets among good ones.

    The reader keeps updating the same object. A PacketsLost that refers to it may therefore also count fades that came
    after its own packets.
    """

    count: int = 0
    packets: int = 0
    """The total number of packets lost in the `count` fades."""
    parity: int | None = None
    """The advised number of parity packets for each 100 data packets, which would have repaired these fades with a
    small margin. The value 101 means that even 100 is too few. It is None before the first fade, and for a stream that
    has no parity."""
    has_end: bool = False
    """Whether a packet from the end of the stream, which tells the number of data packets, was decoded. If not, the end
    may have been lost in a further fade."""


@dataclass(eq=False, repr=False)
class PacketsLost(Loss):
    """In a stream of format 2, the data packets from `first` to `last`, inclusive, could be neither read nor rebuilt
    from parity."""

    first: int
    last: int | None
    """The number of the last lost packet, or None if the stream breaks off and its length is unknown."""
    offset: int
    """The byte offset in the output at which the lost data belongs."""
    assumed: Rates
    """The error rates for which the stream was encoded."""
    channel: Rates | None
    """The channel's estimated error rates per unit, or None if there is no estimate because no trace of the lost
    packets was found."""
    size: int = 0
    unit: int = 1
    """The number of bits in the stream's unit."""
    ends_file: bool = False
    """Whether the file's last packet is among the lost ones. That packet's length is then unknown, so `size` does not
    include its data."""
    fades: Fades | None = None
    """The stream's fades, if the loss looks like a fade or like a piece cut out of the input (a hole). Otherwise None,
    for example if the channel seems too noisy throughout or the stream breaks off."""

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
            return f"{lost}; the packets around them are good, so this is a hole or a fade"
        return (
            f"{lost}; the link appears to have {self.channel}, and the stream was encoded for {self.assumed}"
            if self.channel
            else lost
        )


@dataclass(eq=False, repr=False)
class NoHeader(Loss):
    """A stream of format 2 was detected by its signature or its sync words, but none of its headers can be decoded."""

    offset: int
    channel: Rates | None
    """The error rates per unit that were estimated from the undecodable headers, or None if no header was seen, but
    only the signature or data packets."""
    unit: int = 1

    def __str__(self) -> str:
        link = f"; the link appears to have {self.channel}" if self.channel else ""
        return f"no header of the stream at offset {self.offset} can be read{link}"


@dataclass(eq=False, repr=False)
class Misplaced(Loss):
    """One record is missing, damaged, out of order or from another stream. This need not have cost any data."""

    place: object
    """The record's name for the message, such as "frame 3" or "the first header"."""
    reason: Reason

    def __str__(self) -> str:
        return f"{self.place} {self.reason}"


@dataclass(eq=False, repr=False)
class Repeated(Loss):
    """A stream that lacks its first header has the same data as an earlier stream, so it may be an accidental
    repeat."""

    stop: int
    """The byte offset in the output at which the repeated data ends."""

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
    """The length of the junk in bytes of the input, or in characters other than white space if the input is text. It
    may be 0 if `disguise` says what the junk is."""
    goes_on: bool = False
    """Whether the search for a stream was given up after `length` bytes, so that the junk may be longer."""
    disguise: Disguise | None = None

    def __str__(self) -> str:
        if self.disguise:
            return f"the input at offset {self.offset} is {self.disguise.value}"
        if self.goes_on:
            return f"from offset {self.offset} on, the input is not a kdel stream"
        return f"the {self.length} bytes at offset {self.offset} belong to no kdel stream"


@dataclass(eq=False, repr=False)
class NoStream(Loss):
    """No stream was found: no header could be decoded in the input, or in as much of it as was searched."""

    is_text: bool
    blank: str = ""
    """Either "empty" or "all zeros" if the input has no 1 bit at all, and otherwise the empty string."""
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
    """Wraps a `loss` that remains after several captures were combined, because none of them has the missing part in
    decodable form."""

    loss: FramesLost | EndLost | PacketsLost | NoHeader | NoStream
    is_mixed: bool = False
    """Whether the chain hash in some record, or the file length that it gives, contradicted the records before it, so
    that the captures may be of different versions of the file."""

    def filler(self) -> Iterator[bytes]:
        return self.loss.filler()

    def __str__(self) -> str:
        if isinstance(self.loss, NoStream):
            return "no capture holds a kdel header, the record that describes a stream"
        return f"{self.loss}; {MixedCopies()}" if self.is_mixed else str(self.loss)
