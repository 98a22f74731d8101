"""The counts of data and damage that are collected while streams are decoded, and the summary that `kdel.verify` makes
of them.

The terms are:

- A record is one codeword of a stream, and holds data, parity or a header that describes the stream. "Frame" here means
  a data or parity record. Format 2, the stream format for random errors, calls its records packets.
- A unit is what the channel deletes or inserts: a bit or a byte.
- An edit is the deletion or insertion of one unit. A flipped unit counts as two edits in format 1, and as one in format
  2.
- A gap is a place where a record could not be read. It costs no data if the record was a header or parity, or was
  rebuilt from parity.
- A loss is damage that cannot be repaired. Junk is input that belongs to no stream. It is harmless unless it was
  recognised as something that may hold data, such as an inverted stream, or the input has bad sectors.
- A stream's final chain hash is a hash of all its data.
- A capture is one of several inputs that hold copies of the same stream.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress
from operator import add
from typing import Any, NamedTuple, TypedDict

from kdel.errors import DecodeError
from kdel.rates import Rates
from kdel.stream.events import Begin, Records
from kdel.stream.losses import Cause, Junk, Loss, Misplaced, PacketsLost, Repeated

_REMEMBERED_STREAMS = 1 << 16
"""The number of recent streams whose final chain hashes are kept, in order to notice a repeated stream."""


class VerifyRow(TypedDict):
    """The result of verifying an input of one or more streams. In format 2, "frames" are packets.

    - `status` is "intact", "repairable" or "lost". `error` describes the first loss, or else the first junk, and is
      None if there is neither.
    - `frames` counts the data and parity frames that were decoded, and the data frames that were rebuilt from parity
      (`rebuilt_frames`) or could not be recovered (`lost_frames`). An end of unknown length that is missing counts as
      one lost frame. `repaired_frames` counts the frames that had edits or were rebuilt.
    - `edits` counts the edits in all the decoded records, and `worst_frame_edits` those in the record with the most.
    - `k` is the number of deletions that each record is guaranteed to survive, or the least such number among several
      streams. `margin` is `k` minus `worst_frame_edits`, but at least 0, and is 0 if some record or disk sector could
      not be read at all. Both are None if no stream has format 1, and `margin` is also None after a loss.
    - `junk_bytes` counts the bytes of input that belong to no stream.
    - The three rates are the errors per unit that were measured in the decoded packets of format 2, or None if there
      were no such packets. If the first loss is put down to a channel that is too noisy throughout, they are the rates
      that were estimated for that loss instead.
    """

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
    """The Begin event of one stream, and the byte `offset` at which that stream's data starts in the output."""

    offset: int
    begin: Begin


@dataclass(eq=False, repr=False)
class Statistics:
    """The running totals for one input, which may hold several streams.

    The counts of frames cover data and parity records, but no headers. The counts of edits cover all three kinds.
    `VerifyRow` explains the fields that it shares with this class.
    """

    unreadable: Sequence[range] = ()
    """The byte ranges of the input that the disk could not read (bad sectors). The caller adds to them while it
    reads."""
    starts: list[Start] | None = None
    """The start of each stream. These are collected only if the caller sets this field to a list."""
    streams: int = 0
    """The number of streams that have begun."""
    settings: list[Any] = field(default_factory=list)
    """The distinct settings of the streams."""
    size: int = 0
    """The number of data bytes decoded so far, plus the lost ones whose number is known."""
    frames: int = 0
    repaired_frames: int = 0
    rebuilt_frames: int = 0
    lost_frames: int = 0
    edits: int = 0
    worst_frame_edits: int = 0
    channel_units: int = 0
    """The total length, in units, of the decoded packets of format 2."""
    channel_edits: Rates = field(default_factory=Rates)
    """The total numbers (not rates) of deletions, insertions and flips in the decoded packets of format 2."""
    gaps: int = 0
    """The number of gaps, whether or not any data was lost as a result."""
    first_gap: Misplaced | None = None
    is_mixed: bool = False
    """Whether the hash in some record, or the file length that it gives, contradicted the records before it, which
    suggests that two streams are mixed."""
    has_seen_start: bool = False
    """Whether the input has included the start of any stream: its first header, or the fixed bytes that begin format
    2."""
    has_seen_end: bool = False
    """Whether the latest record of the current stream is its last data record, or comes after that one."""
    junk_bytes: int = 0
    loss: DecodeError | None = None
    """The error for the first loss, or None. Harmless junk does not count as a loss, and goes into the field `junk`."""
    junk: DecodeError | None = None
    """The error for the first junk that does not count as a loss, or None."""
    useless_captures: list[int] = field(default_factory=list)
    """When captures are combined, the indices of those in which no record was found."""
    _chain_hashes: dict[bytes, None] = field(default_factory=dict)
    """The final chain hashes of recent streams, as an ordered set with the oldest first."""

    @property
    def channel(self) -> Rates | None:
        """The error rates measured in the decoded packets of format 2, or None if there were no such packets."""
        return Rates(*(edits / self.channel_units for edits in self.channel_edits)) if self.channel_units else None

    @property
    def status(self) -> str:
        """The status of the data: "lost" after any loss, or else "repairable" if there were edits, gaps or bad sectors,
        or else "intact". Harmless junk does not affect it."""
        return "lost" if self.loss else "repairable" if self.gaps or self.edits or self.unreadable else "intact"

    def row(self) -> VerifyRow:
        """Returns the totals as the dictionary that `kdel.verify` returns."""
        error, margin = self.loss or self.junk, None
        k = min((settings.k for settings in self.settings if settings.k), default=None)
        if k is not None and not self.loss:
            margin = 0 if self.gaps or self.unreadable else max(0, k - self.worst_frame_edits)
        # On a channel that is too noisy, the decoded packets are the lucky ones, so the lost ones show its rates.
        fault = self.loss and self.loss.fault
        of_lost = fault.channel if isinstance(fault, PacketsLost) and not fault.fades else None
        delete, insert, flip = of_lost or self.channel or (None, None, None)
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
        """Returns a warning for each capture in which no record was found. `names` has the names of all the
        captures."""
        return [f"{names[number]}: nothing of the stream was found in it" for number in self.useless_captures]

    def begin(self, begin: Begin) -> None:
        """Notes that a new stream begins."""
        self.has_seen_start = self.has_seen_start or begin.has_signature
        self.has_seen_end = False
        if self.starts is not None:
            self.starts.append(Start(self.size, begin))
        self.streams += 1
        if begin.settings not in self.settings:
            self.settings.append(begin.settings)

    def end(self, chain_hash: bytes, has_first_header: bool) -> Iterator[Repeated]:
        """Notes that a stream has ended with the final `chain_hash`.

        Yields a Repeated loss if a recent stream had the same data and this one lacks its first header. A file may well
        be sent twice on purpose. But a second copy without its start looks just like the overlap that a resumed
        transfer leaves, so it is unknown whether its data belongs in the output.
        """
        if chain_hash in self._chain_hashes and not has_first_header:
            yield Repeated(self.size)
        self._chain_hashes[chain_hash] = None
        if len(self._chain_hashes) > _REMEMBERED_STREAMS:
            del self._chain_hashes[next(iter(self._chain_hashes))]

    def count(self, records: Records) -> None:
        """Adds a batch of decoded records, and their edits, to the totals."""
        are_frames = [not found.record.slot.is_header for found in records.found]
        self.frames += sum(are_frames)
        self.edits += sum(records.edits)
        self.worst_frame_edits = max([self.worst_frame_edits, *records.edits])
        self.repaired_frames += sum(map(bool, compress(records.edits, are_frames)))
        units, edits = records.channel_counts
        self.channel_units += units
        self.channel_edits = Rates(*map(add, self.channel_edits, edits))

    def note_loss(self, loss: Loss, is_junk: bool) -> None:
        """Stores the error for `loss` in the field `junk` if `is_junk`, and otherwise in the field `loss`. A field that
        already holds an error keeps it.

        `is_junk` says that the loss is harmless junk, which costs no data. The length of any Junk, harmless or not, is
        added to `junk_bytes`.
        """
        self.junk_bytes += loss.length if isinstance(loss, Junk) else 0
        if is_junk:
            self.junk = self.junk or loss.error()
        else:
            self.loss = self.loss or loss.error()

    def note_gap(self, gap: Misplaced) -> None:
        self.gaps += 1
        self.first_gap = self.first_gap or gap
        self.is_mixed = self.is_mixed or gap.reason.cause is Cause.FOREIGN

    def rebuild(self, gap: Misplaced) -> None:
        """Counts a frame that was rebuilt from parity.

        `gap` describes that frame as missing. It is noted only if there is no gap yet, since the reader has usually
        reported the same damage already.
        """
        self.frames += 1
        self.repaired_frames += 1
        self.rebuilt_frames += 1
        if not self.gaps:
            self.note_gap(gap)

    def lose(self, frames: int, size: int) -> None:
        """Adds to the totals a number of lost `frames` that held `size` bytes of data."""
        self.frames += frames
        self.lost_frames += frames
        self.size += size
