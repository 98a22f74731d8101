"""What a reading of a stream comes to."""

from kdel.analysis.rows import VerifyRow
from kdel.stream.tally import Tally


def verdict(tally: Tally, is_lost: bool, error: str | None, has_holes: bool = False) -> VerifyRow:
    """`has_holes` says that parts of the input could not be read at all."""
    k = min((settings.k for settings in tally.settings if settings.k), default=None)
    if is_lost:
        status, margin = "lost", None
    elif tally.gaps or has_holes:
        status, margin = "repairable", 0
    else:
        status, margin = "repairable" if tally.edits else "intact", max(0, (k or 0) - tally.worst_frame_edits)
    delete, insert, flip = tally.link or (None, None, None)
    return {
        "status": status,
        "frames": tally.frames,
        "repaired_frames": tally.repaired_frames,
        "lost_frames": tally.lost_frames,
        "edits": tally.edits,
        "worst_frame_edits": tally.worst_frame_edits,
        "k": k,
        "margin": None if k is None else margin,
        "rebuilt_frames": tally.rebuilt_frames,
        "error": error,
        "junk_bytes": tally.junk_bytes,
        "delete_rate": delete,
        "insert_rate": insert,
        "flip_rate": flip,
    }
