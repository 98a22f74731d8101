"""The types that both formats share, above all the events that their readers pass to the assembler.

A record is one codeword of a stream, and holds a header, data or parity. A data record is also called a frame. A chain
hash is a hash of all the stream's data up to some point. Positions count bits from the start of the input.

For each stream, a reader yields Begin, then any number of Records, Span, Gap, Unreadable and Searched, and then End.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar, Union

from kdel.bits import BitOrder
from kdel.rates import Rates

if TYPE_CHECKING:  # an encoder does not need this module, and starts faster without it
    from kdel.stream.losses import Loss, Reason

GROUP = 100
"""The number of data records in a full group. Each group is followed by its own parity records."""
HEADER, DATA, FIRST_PARITY, CLOSING = 0, 1, 2, 255
"""The values of `Slot.row`: a header, a data record, a group's first parity record (the others count on from there),
and the closing header at the end of the stream."""


class Slot(NamedTuple):
    """A record's position in the order of its stream. Slots sort in the order in which their records are sent."""

    frame: int
    """The number of a data record. A header has that of the next data record, and a parity record or the closing header
    has that of the previous one."""
    row: int
    """The kind of record: HEADER, DATA, FIRST_PARITY plus the index of the parity record, or CLOSING."""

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
        """The part of a data record that parity covers."""

    @property
    def frames(self) -> int | None:
        """The number of data records in the stream, if this record tells it."""

    @property
    def total(self) -> int | None:
        """The number of data bytes in the stream, if this record tells it."""

    @property
    def hash_before(self) -> bytes | None:
        """The chain hash of the data before this record, or None if the record does not carry it."""

    @property
    def hash_after(self) -> bytes | None:
        """The chain hash of the data up to and including this record, or None if the record does not tell it."""

    def continues(self, chain_hash: bytes | None) -> bool:
        """Returns whether this data record may follow the data whose hash is `chain_hash`.

        `chain_hash` is None if it is unknown, as it is after a loss.
        """

    def non_data_records(self) -> int:
        """Returns the number of headers and parity records in a stream whose last data record is this one."""

    def rebuilt(self, shards: Mapping[int, bytes], hashes: Mapping[int, bytes], held: Mapping[int, Any]) -> list[Any]:
        """Turns the `shards` that were rebuilt from this record's parity group into data records, and returns those.

        This record must be a parity record. Shards that turn out to be invalid are left out. `hashes` has the known
        chain hash before each frame, and `held` the group's other data records. All three mappings are by frame number.
        """


R = TypeVar("R")


@dataclass(eq=False, repr=False)
class Found(Generic[R]):
    """A decoded record and its position in the input.

    The record begins at `start`, and the next record is looked for from `stop` on. `limit` is where the record ends if
    it has no edits, so any zeros from `stop` up to `limit` are its guard bits.
    """

    record: R
    start: int
    stop: int
    limit: int


class Records(NamedTuple):
    """A batch of decoded records, in the order of the input."""

    found: Sequence[Found[Any]]
    edits: Sequence[int] = ()
    """The number of edits in each record, or nothing if edits are not counted."""
    channel_counts: tuple[int, Rates] = (0, Rates())
    """In format 2, the total length of the records in units, and their total numbers of deletions, insertions and
    flips."""


class Span(NamedTuple):
    """A run of consecutive records whose chain hashes agree, given as a whole to save making an object for each.

    All its frames are full, and none is close enough to the file's end to tell the file's length.
    """

    start: int
    """The position of the first record in the input."""
    first: Slot
    last: Slot
    records: int
    """The number of records, including the `headers`."""
    headers: int
    data: bytes
    """The concatenated data of the frames."""
    hash_before: bytes
    hash_after: bytes
    one_by_one: Callable[[], Records]
    """A function that decodes the records again and returns them individually."""


class Gap(NamedTuple):
    """The record of `slot` was not found where it was expected. Parity may still rebuild it."""

    slot: Slot
    reason: "Reason"


class Unreadable(NamedTuple):
    """A packet of format 2 was detected, but could not be decoded."""

    frame: int
    """The number of the data record that was expected next."""
    channel: Rates
    """The error rates that were estimated from the packet."""


class Searched(NamedTuple):
    """The progress of a long search: no further record begins before the position `start`."""

    start: int


class Diagnosis(Protocol):
    """Observes the records and gaps of one stream, in order to explain why data is lost."""

    def note(self, event: AnyRecord | Gap | Unreadable) -> None:
        """Takes note of a record that was decoded, or of one that could not be."""

    def loss(self, first: int, last: int | None, offset: int, size: int, ends_file: bool) -> "Loss":
        """Returns the Loss for the data records from `first` to `last`, inclusive.

        `last` is None if the stream breaks off and its length is unknown. The lost data belongs at byte `offset` of the
        output, and `size` bytes of it are known to be lost. `ends_file` says whether it includes the last data record.
        """


class Begin(NamedTuple):
    """The start of a stream, with all that its header has told."""

    settings: Any
    recipe: Any
    """The value to give to `Encoder.with_settings` in order to write exactly the same stream again."""
    bit_order: BitOrder
    diagnosis: Diagnosis
    max_parity: int
    """The most parity records that a group can have."""
    first_hash: bytes | None = None
    """The chain hash before the first data record, if every header tells it, as in a file's stream of format 2."""
    is_text: bool = False
    has_signature: bool = False
    """Whether the signature that begins a stream of format 2 was seen. If so, the input includes the start of the
    stream, even if the first header is lost."""


class End(NamedTuple):
    """The end of a stream, complete or not. The fields tell the detector how to look for the next stream."""

    position: int | None
    """The position at which the next stream may begin, or None if the input holds nothing more."""
    remains_end: float = 0
    """The position up to which undecodable input may be the damaged rest of this stream, and so is not reported as
    junk. It is infinite if there is no such bound."""
    slack: int = 0
    """The number of bits by which edits can have moved `remains_end`."""
    strays_end: int = 0
    """The position up to which a 1 after the last record may be the result of an insertion or a flip, and need not
    begin another stream."""
    next_header: Found[Any] | None = None
    """The first header of the next stream, if the reader came across it while searching for a record of its own."""


Event = Union[Begin, Records, Span, Gap, Unreadable, Searched, End, "Loss"]


class ReadOptions(NamedTuple):
    """The options that the detector and the readers of both formats take."""

    jobs: int | None = 1
    """The number of cores to use. None starts with one, and takes more if the work proves large."""
    count_edits: bool = False
    """Whether to count the edits in each record. This is extra work: a damaged record is encoded again and aligned with
    what was received."""
    searches_on: bool = False
    """Whether the search for a stream's header goes on without limit. Otherwise it gives up after LOOK_BACK bits."""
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
    """The number of all records. Each is one line in a text stream."""
    frames: int
    """The number of records that hold data or parity."""


class Group(NamedTuple):
    """A group of records in the model of a stream's risk: the file is lost if more than `parity` of them are lost."""

    times: int
    """The number of such groups in the stream."""
    records: int
    """The number of records in the group, not counting its parity."""
    parity: int
    risk: float = 0
    """For a code without a guarantee, the measured probability of losing one record on the channel for which it was
    designed."""
    units: int = 0
    """The length of one record, in units."""
    k: int = 0
    """The number of deletions that a record is guaranteed to survive, or 0 if there is no guarantee."""
    spacing: int = 0
    """For a group of headers, the distance in units from one to the next. It is 0 for records that are adjacent."""

    def hit_by(self, burst: int) -> int:
        """Returns the most records that one burst of `burst` units can touch, assuming that all have the full
        length."""
        return (burst + self.units - 2) // (self.spacing or self.units) + 1
