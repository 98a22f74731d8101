"""What the golden files of format 1 were made from. The files never change; a new format gets a new folder."""

import hashlib
from pathlib import Path

FOLDER = Path(__file__).parent / "format-1"

STREAMS = {
    "empty": (0, {}),
    "tiny": (5, {}),
    "default": (8200, {}),
    "ladder-bit-parity": (407, {"k": 3, "frame": 4, "parity": 2}),
    "ladder-byte": (700, {"k": 5, "unit": "byte", "frame": 300, "parity": 50}),
    "ladder-k64": (100, {"k": 64}),
    "vt": (100, {"scheme": "vt", "frame": 60}),
    "compact": (20, {"scheme": "compact"}),
    "sima-bruck": (33, {"scheme": "sima-bruck"}),
}
"""By name, the size of the file and the arguments of kdel.encode."""

WORDS = [
    *(("ladder", n, k, unit) for unit in ("bit", "base", "byte") for n, k in ((1, 1), (64, 2), (300, 7), (2000, 20))),
    *(("vt", n, 1, "bit") for n in (1, 57, 58)),
    *(("compact", n, k, "bit") for n, k in ((1, 1), (100, 1), (8, 2), (256, 2), (20, 3), (2, 4))),
    *(("sima-bruck", n, k, "bit") for n, k in ((2, 1), (300, 1), (40, 2), (16, 3), (5, 4))),
]

LONG_WORDS = [("ladder", 2**20, 2, "bit"), ("ladder", 2**20, 64, "byte"), ("sima-bruck", 2**16, 1, "bit")]
"""Of the message of all zeros. Only the SHA-256 of the codeword is kept."""


def data_of(size):
    return hashlib.shake_128(b"golden").digest(size)
