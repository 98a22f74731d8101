"""The types that both stream formats share, above all the events in which a reader reports what it has decoded.

The detector finds each stream in the input, and starts the reader of its format. The assembler turns the events into
data. For each stream it gets Begin, then any number of Records, Span, Gap, Unreadable and Searched, and then End.
Positions count bits from the start of the input. Format 1 corrects a fixed number of deletions in each record, and
format 2 is for random errors. The other terms are:

- A record is one codeword of a stream, and holds data, parity or a header. A data record is also called a frame, and
  format 2 calls its records packets.
- A header describes the stream. It is sent first and then repeated. Most streams also end with one, which is called the
  closing header.
- A group is 100 consecutive data records, or fewer at the end of the stream. Its parity records follow it.
- A chain hash is a hash of all the stream's data up to some point. It shows whether records really follow each other.
- A unit is what the channel deletes or inserts: a bit or a byte. An edit is a deletion, an insertion or a flip.
- Junk is input that belongs to no stream, and a Loss describes damage that cannot be repaired.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar, Union

from kdel.bits import BitOrder
from kdel.rates import Rates

if TYPE_CHECKING:  # an encoder does not need this module, and starts faster without it
    from kdel.stream.losses import Loss, Reason

GROUP = 100
"""The number of data records in a full group. If the stream has parity, each group is followed by its own parity
records."""
HEADER, DATA, FIRST_PARITY, CLOSING = 0, 1, 2, 255
"""The values of `Slot.row`, for a header, a data record, a group's first parity record, and the closing header. A
group's later parity records have the rows 3, 4 and so on."""


class Slot(NamedTuple):
    """A record's place in the order of its stream. Slots sort in the order in which their records are sent."""

    frame: int
    """For a data record, its own number, counted from 0. For a header, the number of the next data record. For a parity
    record or the closing header, the number of the previous data record."""
    row: int
    """The kind of record: HEADER, DATA or CLOSING, or FIRST_PARITY + i for the parity record with the index i in its
    group."""

    @property
    def is_header(self) -> bool:
        return self.row in (HEADER, CLOSING)

    @property
    def is_parity(self) -> bool:
        return FIRST_PARITY <= self.row < CLOSING

    @property
    def frames_before(self) -> int:
        """The number of data records that are sent before this record."""
        return self.frame + 1 if self.row > DATA else self.frame

    def name(self, noun: str = "frame") -> str:
        """Returns the record's name for messages. `noun` is "frame" or "packet", depending on the format."""
        if self.row == DATA:
            return f"{noun} {self.frame}"
        if self.is_parity:
            return f"a parity {noun} after {noun} {self.frame}"
        if self.row == CLOSING:
            return "the closing header"
        return f"the header before {noun} {self.frame}" if self.frame else "the first header"


FIRST_HEADER = Slot(0, HEADER)


class AnyRecord(Protocol):
    """What the assembler needs of a decoded record of either format."""

    @property
    def slot(self) -> Slot: ...
    @property
    def data(self) -> bytes: ...
    @property
    def shard(self) -> bytes:
        """The bytes of a data record from which its group's parity is computed, and which parity can therefore
        rebuild."""

    @property
    def frames(self) -> int | None:
        """The number of data records in the stream, or None if this record does not tell it."""

    @property
    def total(self) -> int | None:
        """The number of data bytes in the stream, or None if this record does not tell it."""

    @property
    def hash_before(self) -> bytes | None:
        """In format 1, the chain hash of the data before this record. If there is no data before it, this is a hash of
        frame 0 instead. In format 2 it is always None."""

    @property
    def hash_after(self) -> bytes | None:
        """The chain hash of the data up to and including this record, or None if the record does not tell it."""

    def continues(self, chain_hash: bytes | None) -> bool:
        """Returns whether this data record may follow the data whose hash is `chain_hash`.

        `chain_hash` is None if it is unknown, as it is after a loss.
        """

    def non_data_records(self) -> int:
        """Returns the number of headers and parity records in a stream whose last data record is this one.

        The result is 0 for a live stream, which is one of format 2 that sends its data as it arrives.
        """

    def rebuilt(self, shards: Mapping[int, bytes], hashes: Mapping[int, bytes], held: Mapping[int, Any]) -> list[Any]:
        """Turns the `shards` that were rebuilt with this parity record's help into data records, and returns those.

        Shards that turn out to be invalid are left out. `hashes` has the chain hash before each data record, where that
        is known, and `held` has the group's other data records. The keys of all three mappings are numbers of data
        records.
        """


R = TypeVar("R")


@dataclass(eq=False, repr=False)
class Found(Generic[R]):
    """A decoded record and its position in the input.

    The record begins at `start`, and the next record is looked for from `stop` on. In format 1 a record ends with a run
    of zeros: `limit` is the position after those zeros if the record has no edits, and `stop` is usually before them.
    In format 2, both `stop` and `limit` are the end of the packet.
    """

    record: R
    start: int
    stop: int
    limit: int


class Records(NamedTuple):
    """A batch of decoded records, in the order of the input."""

    found: Sequence[Found[Any]]
    edits: Sequence[int] = ()
    """The number of edits in each record of `found`. These counts need `ReadOptions.count_edits`. Without it, format 1
    leaves the sequence empty, and format 2 counts the edits in headers and gives 0 for other records."""
    channel_counts: tuple[int, Rates] = (0, Rates())
    """In format 2, a pair: the total length of the records as sent, in units, and their total numbers (not rates) of
    deletions, insertions and flips. Without `ReadOptions.count_edits`, only the edits in headers are included. In
    format 1 all four numbers are 0."""


class Span(NamedTuple):
    """One event that stands for a run of consecutive decoded records of format 1 whose chain hashes agree.

    A Span is faster to process than an object for each record. It never includes the records near the end of a file,
    which tell the file's length. So each of its data records holds exactly `settings.frame` bytes.
    """

    start: int
    """The position of the first record in the input."""
    first: Slot
    last: Slot
    records: int
    """The number of all the records in the span: data, parity and headers."""
    headers: int
    data: bytes
    """The concatenated data of the frames."""
    hash_before: bytes
    hash_after: bytes
    one_by_one: Callable[[], Records]
    """A function that decodes the records again and returns them individually."""


class Gap(NamedTuple):
    """A part of the stream could not be read. If that part held data, parity may still rebuild it.

    `slot` is the record that a message names, and `reason` says what is wrong. In format 1, `slot` is the record that
    was expected where the unreadable part begins. In format 2 it is the last data record that was sent before that
    part, or the first header if there is none.
    """

    slot: Slot
    reason: "Reason"


class Unreadable(NamedTuple):
    """A packet of format 2 was detected, but could not be decoded."""

    frame: int
    """The number of the data record that was expected next."""
    channel: Rates
    """The channel's error rates per unit, as estimated from the bits of the packet that are known in advance."""


class Searched(NamedTuple):
    """Reports the progress of a long search for records. The search has reached about the position `start`."""

    start: int


class Diagnosis(Protocol):
    """Observes the records and gaps of one stream, in order to explain why data is lost."""

    def note(self, event: AnyRecord | Gap | Unreadable) -> None:
        """Takes note of a record that was decoded, or of one that could not be."""

    def loss(self, first: int, last: int | None, offset: int, size: int, ends_file: bool) -> "Loss":
        """Returns the Loss for the data records with the numbers from `first` to `last`, inclusive.

        `last` is None if the stream breaks off and its length is unknown. The lost data belongs at byte `offset` of the
        output. `size` is a lower bound on the number of lost bytes: it leaves out each record whose length is unknown,
        and is 0 if `last` is None. `ends_file` says whether `last` is known to be the stream's last data record.
        """


class Begin(NamedTuple):
    """The start of a stream, with the settings from its header and what the detector has found out, such as its bit
    order."""

    settings: Any
    recipe: Any
    """The `settings` argument with which `Encoder.with_settings` encodes the same file into the same records again. It
    is the stream's Settings in format 1, and its first Header in format 2."""
    bit_order: BitOrder
    diagnosis: Diagnosis
    max_parity: int
    """The most parity records that a group can have."""
    first_hash: bytes | None = None
    """In format 2, the chain hash before data record 0. It is None in format 1, and for a live stream, which sends its
    data as it arrives and has no chain hashes."""
    is_text: bool = False
    has_signature: bool = False
    """Whether the signature, the fixed bytes that begin a stream of format 2, was seen. If so, the input includes the
    start of the stream, even if the first header is lost."""


class End(NamedTuple):
    """The end of a stream, complete or not. The fields tell the detector how to look for the next stream."""

    position: int | None
    """The position at which the next stream may begin, or None if no further stream is to be looked for."""
    remains_end: float = 0
    """The position up to which undecodable input may be the damaged rest of this stream, and so is not reported as
    junk. It is 0 if none of the stream is left over, and may be infinite if the stream's length is unknown."""
    slack: int = 0
    """The number of bits by which `remains_end` may be off, because of insertions and deletions."""
    strays_end: int = 0
    """The end of a short stretch after the last record, in which a 1 may be the result of an insertion or a flip, and
    need not begin another stream. It is 0 if there is no such stretch."""
    next_header: Found[Any] | None = None
    """The first header of the next stream, if a reader of format 1 came across it while searching for its own stream's
    records. Otherwise None."""


Event = Union[Begin, Records, Span, Gap, Unreadable, Searched, End, "Loss"]


class ReadOptions(NamedTuple):
    """The options that the detector and the readers of both formats take."""

    jobs: int | None = 1
    """The number of cores to use. None starts with one, and takes more if the work proves large."""
    count_edits: bool = False
    """Whether to count the edits in each record. This is extra work: a damaged record is encoded again and aligned with
    what was received."""
    searches_on: bool = False
    """Whether the search for a stream's header goes on without limit. Otherwise it gives up after 4 MiB of input."""
    once: bool = False
    """Whether to stop after the first stream."""
    live: bool = False
    """Whether the caller wants data and losses with as little delay as possible."""
    spans: bool = False
    """Whether a reader may yield a Span instead of Records."""


class Size(NamedTuple):
    """The size of a whole stream."""

    bytes: int
    records: int
    """The number of all records, including headers and the signature that begins a stream of format 2. Each is one line
    if the stream is written as text."""
    frames: int
    """The number of records that hold data or parity."""


class Group(NamedTuple):
    """A set of records, as the estimate of the probability of losing a file sees it.

    The set has `records` + `parity` members, and the file is lost if more than `parity` of them are lost. It need not
    be a group of data records: a stream's h headers, of which any one suffices, are a Group with `records` = 1 and
    `parity` = h - 1.
    """

    times: int
    """The number of such groups in the stream."""
    records: int
    """The number of members that must survive. For a group of data and parity records, that is the number of its data
    records."""
    parity: int
    risk: float = 0
    """In format 2, the probability of losing one record on the channel for which the stream was encoded. It is 0 in
    format 1, where the probability follows from `k`."""
    units: int = 0
    """The length of one record, in units."""
    k: int = 0
    """The number of deletions that a record is guaranteed to survive, or 0 if there is no guarantee."""
    spacing: int = 0
    """For a Group of all the stream's headers, the approximate distance in units from the start of one header to the
    start of the next. For any other Group it is 0, which means that its records are sent back to back."""

    def hit_by(self, burst: int) -> int:
        """Returns the most records of this Group that one burst of `burst` consecutive units can touch.

        Every record is taken to be `units` long, and the result is not capped at the size of the Group.
        """
        return (burst + self.units - 2) // (self.spacing or self.units) + 1
