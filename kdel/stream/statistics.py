"""What the decoding of an input has met, and the row of `verify` that follows from that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress
from operator import add
from typing import Any, NamedTuple, TypedDict

from kdel.errors import DecodeError
from kdel.rates import Rates
from kdel.stream.events import Begin, Records
from kdel.stream.losses import Cause, Junk, Loss, Misplaced, Repeated

_REMEMBERED_STREAMS = 1 << 16


class VerifyRow(TypedDict):
    status: str
    frames: int
    repaired_frames: int
    lost_frames: int
    edits: int
    worst_frame_edits: int
    k: int | None
    margin: int | None
    rebuilt_frames: int
    error: str | None
    junk_bytes: int
    delete_rate: float | None
    insert_rate: float | None
    flip_rate: float | None


class Start(NamedTuple):
    """The beginning of one stream, and the `offset` of its data in the output."""

    offset: int
    begin: Begin


@dataclass(eq=False, repr=False)
class Statistics:
    """The counts of frames include parity frames but no beacons. The counts of edits include both."""

    unreadable: Sequence[range] = ()
    """The bad sectors of the input. The caller adds to them while it reads."""
    starts: list[Start] | None = None
    """If the caller gives a list, it gets an entry for each stream."""
    settings: list[Any] = field(default_factory=list)
    """The settings of the streams, each once."""
    size: int = 0
    """The bytes of data so far, lost ones included."""
    frames: int = 0
    repaired_frames: int = 0
    rebuilt_frames: int = 0
    lost_frames: int = 0
    edits: int = 0
    worst_frame_edits: int = 0
    channel_units: int = 0
    channel_edits: Rates = field(default_factory=Rates)
    """The units of the packets of format 2 that were decoded, and the edits of each kind in them."""
    gaps: int = 0
    """The places at which a record could not be read, whether or not data was lost by that."""
    first_gap: Misplaced | None = None
    is_mixed: bool = False
    """Whether some record did not continue those before it."""
    has_seen_start: bool = False
    has_seen_end: bool = False
    """Whether any stream's header has come, and whether the present stream has come to its last data."""
    junk_bytes: int = 0
    loss: DecodeError | None = None
    junk: DecodeError | None = None
    """The first fault that costs data, and the first stretch of input that belongs to no stream."""
    useless_captures: list[int] = field(default_factory=list)
    """The numbers of the captures in which combining found no record."""
    _chain_hashes: dict[bytes, None] = field(default_factory=dict)

    @property
    def channel(self) -> Rates | None:
        """The error rates that the packets met, if there were any."""
        return Rates(*(edits / self.channel_units for edits in self.channel_edits)) if self.channel_units else None

    @property
    def status(self) -> str:
        """The status of the data. Junk around it does not count."""
        return "lost" if self.loss else "repairable" if self.gaps or self.edits or self.unreadable else "intact"

    def row(self) -> VerifyRow:
        error, margin = self.loss or self.junk, None
        k = min((settings.k for settings in self.settings if settings.k), default=None)
        if k is not None and not self.loss:
            margin = 0 if self.gaps or self.unreadable else max(0, k - self.worst_frame_edits)
        delete, insert, flip = self.channel or (None, None, None)
        return {
            "status": self.status,
            "frames": self.frames,
            "repaired_frames": self.repaired_frames,
            "lost_frames": self.lost_frames,
            "edits": self.edits,
            "worst_frame_edits": self.worst_frame_edits,
            "k": k,
            "margin": margin,
            "rebuilt_frames": self.rebuilt_frames,
            "error": str(error) if error else None,
            "junk_bytes": self.junk_bytes,
            "delete_rate": delete,
            "insert_rate": insert,
            "flip_rate": flip,
        }

    def useless_warnings(self, names: Sequence[str]) -> list[str]:
        """Returns a warning for each useless capture, given the names of all."""
        return [f"{names[number]}: nothing of the stream was found in it" for number in self.useless_captures]

    def begin(self, begin: Begin) -> None:
        self.has_seen_start, self.has_seen_end = self.has_seen_start or begin.has_signature, False
        if self.starts is not None:
            self.starts.append(Start(self.size, begin))
        if begin.settings not in self.settings:
            self.settings.append(begin.settings)

    def end(self, chain_hash: bytes, has_first_header: bool) -> Iterator[Repeated]:
        """Notes that a stream has given its last data. `chain_hash` stands for all of its data.

        The same file may well be sent twice. But a second copy that lacks its header looks just like the overlap that a
        resumed transfer leaves, so nobody can say whether its data belongs in the output.
        """
        if chain_hash in self._chain_hashes and not has_first_header:
            yield Repeated(self.size)
        self._chain_hashes[chain_hash] = None
        if len(self._chain_hashes) > _REMEMBERED_STREAMS:
            del self._chain_hashes[next(iter(self._chain_hashes))]

    def count(self, records: Records) -> None:
        are_frames = [not found.record.slot.is_header for found in records.found]
        self.frames += sum(are_frames)
        self.edits += sum(records.edits)
        self.worst_frame_edits = max([self.worst_frame_edits, *records.edits])
        self.repaired_frames += sum(map(bool, compress(records.edits, are_frames)))
        self.channel_units += records.link[0]
        self.channel_edits = Rates(*map(add, self.channel_edits, records.link[1]))

    def note_loss(self, loss: Loss, is_junk: bool) -> None:
        self.junk_bytes += loss.length if isinstance(loss, Junk) else 0
        if is_junk:
            self.junk = self.junk or loss.error()
        else:
            self.loss = self.loss or loss.error()

    def note_gap(self, gap: Misplaced) -> None:
        self.gaps += 1
        self.first_gap, self.is_mixed = self.first_gap or gap, self.is_mixed or gap.reason.cause is Cause.FOREIGN

    def rebuild(self, gap: Misplaced) -> None:
        """Counts a frame that was rebuilt from parity, and its `gap` unless some gap is known already."""
        self.frames += 1
        self.repaired_frames += 1
        self.rebuilt_frames += 1
        if not self.gaps:
            self.note_gap(gap)

    def lose(self, frames: int, size: int) -> None:
        self.frames += frames
        self.lost_frames += frames
        self.size += size
