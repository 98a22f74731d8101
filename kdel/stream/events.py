"""The types that both formats share, above all the events that their readers pass to the assembler."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar, Union

from kdel.bits import BitOrder
from kdel.rates import Rates

if TYPE_CHECKING:  # an encoder has no use for these, and starts sooner without them
    from kdel.stream.losses import Loss, Reason

GROUP = 100
"""The number of data records that share their parity."""
HEADER, DATA, FIRST_PARITY, CLOSING = 0, 1, 2, 255


class Slot(NamedTuple):
    """A record's place in its stream. Slots sort in the order in which they are sent."""

    frame: int
    """The number of the data record that this one is, precedes (BEACON) or follows (parity and CLOSING)."""
    row: int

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
        if self.row == DATA:
            return f"{noun} {self.frame}"
        if self.is_parity:
            return f"a parity {noun} after {noun} {self.frame}"
        if self.row == CLOSING:
            return "the closing beacon"
        return f"the beacon before {noun} {self.frame}" if self.frame else "the header"


FIRST_HEADER = Slot(0, HEADER)


class AnyRecord(Protocol):
    """A record that has passed its checksum. A chain hash is a hash of all the stream's data up to some point."""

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
    def hash_before(self) -> bytes | None: ...
    @property
    def hash_after(self) -> bytes | None: ...
    def continues(self, chain_hash: bytes | None) -> bool:
        """Returns whether this data record may follow the data that has this hash, which is None after a loss."""

    def spare_records(self) -> int:
        """Returns the number of beacons and parity records in the stream that ends with this data record."""

    def rebuilt(self, shards: Mapping[int, bytes], hashes: Mapping[int, bytes], held: Mapping[int, Any]) -> list[Any]:
        """Returns the data records for shards that were rebuilt from this parity record.

        `hashes` has the known chain hashes and `held` the data records of the group, both by frame number.
        """


R = TypeVar("R")


@dataclass(eq=False, repr=False)
class Found(Generic[R]):
    """A record and its position in the input. Zeros from `stop` up to `limit` are its own."""

    record: R
    start: int
    stop: int
    limit: int


class Records(NamedTuple):
    """Records in the order in which they came."""

    found: Sequence[Found[Any]]
    edits: Sequence[int] = ()
    """The number of edits in each record, if they are counted."""
    link: tuple[int, Rates] = (0, Rates())
    """In format 2, the units that the records took, and their edits of each kind."""


class Span(NamedTuple):
    """Records that follow each other and whose chain hashes fit, without an object for each. It holds no file's end."""

    start: int
    first: Slot
    last: Slot
    records: int
    headers: int
    data: bytes
    hash_before: bytes
    hash_after: bytes
    one_by_one: Callable[[], Records]
    """Decodes the records again, for whoever needs them singly."""


class Gap(NamedTuple):
    """The record of this slot was not where it belonged."""

    slot: Slot
    reason: "Reason"


class Unreadable(NamedTuple):
    """A packet could not be decoded when this data record was due. It appears to have met these error rates."""

    frame: int
    channel: Rates


class Searched(NamedTuple):
    """A search has found no record that begins before this position."""

    start: int


class Diagnosis(Protocol):
    """Follows the damage in one stream, in order to say why data is lost."""

    def note(self, event: AnyRecord | Gap | Unreadable) -> None: ...
    def loss(self, first: int, last: int | None, offset: int, size: int, ends_file: bool) -> "Loss":
        """Describes the loss of these data records. `last` is None if nothing tells where the stream ends."""


class Begin(NamedTuple):
    """A stream begins."""

    settings: Any
    recipe: Any
    """What an encoder takes in the place of the settings in order to write this very stream again."""
    bit_order: BitOrder
    diagnosis: Diagnosis
    max_parity: int
    """The most parity records that a group can have."""
    first_hash: bytes | None = None
    """The chain hash before the first data record, if every beacon tells it."""
    is_text: bool = False
    has_signature: bool = False
    """Whether the input has the stream's very first bytes, even if its header is lost."""


class End(NamedTuple):
    """No more of the stream will come. The fields tell the detector how to go on."""

    position: int | None
    """Where the next stream may begin, or None if the input holds nothing more."""
    remains: float = 0
    """Up to this position, the input may be what is left of this stream, and is no junk."""
    slack: int = 0
    """The bits by which edits can have moved that position."""
    strays: int = 0
    """Up to this position, insertions and flips can have left ones behind the last record."""
    next_stream: Found[Any] | None = None
    """The header of the next stream, if the search for a record of this one has met it."""


Event = Union[Begin, Records, Span, Gap, Unreadable, Searched, End, "Loss"]


class ReadOptions(NamedTuple):
    jobs: int | None = 1
    count_edits: bool = False
    """Counting is extra work, since a damaged record is encoded anew and aligned with what came."""
    searches_on: bool = False
    """Whether the search for a first beacon has no limit."""
    once: bool = False
    live: bool = False
    spans: bool = False
    """Whether the next stage takes a Span in the place of Records."""


class Size(NamedTuple):
    """The size of a whole stream."""

    bytes: int
    records: int
    """All the records, each of which is one line in a text stream."""
    frames: int
    """The records that hold data or parity."""


class Group(NamedTuple):
    """Records that stand or fall together: the file is lost if more than `parity` of them are."""

    times: int
    """The number of such groups in the stream."""
    records: int
    """The records of the group, without their parity."""
    parity: int
    risk: float = 0
    """If there is no guarantee, the measured probability of losing one record on the channel that it was made for."""
    units: int = 0
    k: int = 0
    """A record takes that many `units` of the link. With a guarantee, it survives `k` deletions."""
    spacing: int = 0
    """For beacons, the units from one to the next. Other records follow each other directly."""

    def hit_by(self, burst: int) -> int:
        """Returns the most records that one burst of so many units can touch, but for a short last one."""
        return (burst + self.units - 2) // (self.spacing or self.units) + 1
