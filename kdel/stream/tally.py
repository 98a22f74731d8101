"""What a reading of a stream met: frames, repairs and losses."""

from dataclasses import dataclass, field

from kdel.codes.align import find_end
from kdel.stream.opener import Found, edit_limit
from kdel.stream.reader import Gap
from kdel.stream.schedule import HEADER
from kdel.stream.settings import Settings
from kdel.stream.tape import Tape
from kdel.stream.writer import seal


@dataclass
class Tally:
    """Frames are data and parity frames; the edits of beacons count among the edits."""

    count_edits: bool = False
    """Counting takes as long again as decoding: each record is encoded anew, and aligned with what came."""
    settings: list[Settings] = field(default_factory=list)
    size: int = 0
    frames: int = 0
    repaired_frames: int = 0
    rebuilt_frames: int = 0
    lost_frames: int = 0
    edits: int = 0
    worst_frame_edits: int = 0
    gaps: int = 0
    first_gap: str = ""
    _aligned_to: int | None = None

    def begin(self, settings: Settings) -> None:
        if settings not in self.settings:
            self.settings.append(settings)

    def gap(self, gap: Gap) -> None:
        self.gaps += 1
        self.first_gap = self.first_gap or f"{gap.slot} {gap.reason}"
        self._aligned_to = None

    def count(self, tape: Tape, found: Found) -> None:
        edits = self._edits(tape, found) if self.count_edits else 0
        self.edits += edits
        self.worst_frame_edits = max(self.worst_frame_edits, edits)
        if not found.record.slot.is_beacon:
            self.frames += 1
            self.repaired_frames += edits > 0

    def rebuild(self, frames: int) -> None:
        self.frames += frames
        self.repaired_frames += frames
        self.rebuilt_frames += frames

    def lose(self, frames: int, size: int) -> None:
        self.frames += frames
        self.lost_frames += frames
        self.size += size

    def _edits(self, tape: Tape, found: Found) -> int:
        """Each record is aligned from where the one before it ended, so that no edit falls between two."""
        [sent], unit, limit = seal([found.record]), found.envelope.unit, edit_limit(found.envelope)
        start = self._aligned_to
        if start is None or abs(found.start - start) > limit * unit or found.record.slot == HEADER:
            start = found.start
        stop = start + len(sent) + limit * unit
        received = tape.cut(start, stop if tape.reaches(stop) else max(start, tape.end))
        edits, end = find_end(sent, received, unit, limit) or (limit, len(sent))
        self._aligned_to = start + end
        return edits
