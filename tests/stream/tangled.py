"""Seeded inputs of one to three streams, with damage, junk, joins and cuts of every kind."""

import random

from kdel.stream.encoder import choose
from kdel.stream.format2.writer import shape_of
from tests import oracle
from tests.fuzz.streams import damage, size
from tests.support import write

MODES = {
    "plain": {},
    "salvage": {"salvage": True},
    "skip_junk": {"skip_junk": True},
    "live": {"live": True},
    "once": {"once": True},
}


def _settings(rng):
    kind, unit = rng.random(), rng.choice(("bit", "bit", "byte"))
    if kind < 0.12:
        live = shape_of(choose(unit=unit, live=True), None)._replace(stream=rng.randbytes(4))
        return live, 60 * rng.choice((1, 5, 20)), 2, unit
    if kind < 0.3:
        rates = rng.choice(((0.002, 0, 0.001), (0.01, 0.003, 0.003)))
        return choose(unit=unit, rates=rates, parity=rng.choice((0, 10))), rng.choice((9, 700, 3000, 9000)), 4, unit
    frame, parity = rng.choice((16, 40, 100, 500, 2000)), rng.choice((0, 0, 5, 20))
    frames = rng.choice((0, 0.5, 1, 2.5, 4, 7.3, 18, 35, 110 if frame < 100 else 3))
    if kind < 0.35:
        return choose("vt", frame=frame, parity=parity), int(frames * frame), 1, "bit"
    k = rng.choice((1, 2, 4, 8, 8, 16))
    return choose(k=k, unit=unit, frame=frame, parity=parity), int(frames * frame), k, unit


def _lines(settings, data):
    chunks = [chunk for at in range(0, len(data), 60) for chunk in (data[at : at + 60], b"")]
    return b"".join(write(chunks, settings, text=True)).decode().split()


def _junk(rng):
    length = 8 * size(rng, 4096)
    return rng.choice((oracle.random_bits(rng, length), "0" * length, "1" * length, "01" * (length // 2)))


def _spoil(rng, lines, other, k, unit):
    """Applies one fault to a stream's records. `other` has those of another file with the same settings."""
    i, span, width = rng.randrange(len(lines)), rng.choice((1, 1, 2, 5, 20)), oracle.WIDTH[unit]
    kind = rng.randrange(12)
    if kind < 4 and all(len(line) > 64 for line in lines):
        damage(rng, lines, k, width)
    elif kind == 4:
        edits = rng.randint(1, k)
        lines[:] = [oracle.mangle(line, edits, rng, width) if len(line) > 256 else line for line in lines]
    elif kind == 5:
        lines[i : i + span] = [rng.choice(("", _junk(rng), oracle.random_bits(rng, len("".join(lines[i : i + span])))))]
    elif kind == 6:
        lines[i:i] = lines[max(0, i - span) : i]
    elif kind == 7:
        lines[i : i + 2] = lines[i : i + 2][::-1]
    elif kind == 8:
        lines[i : i + span] = other[i : i + span] or [""]
    elif kind == 9:
        lines[i:] = [lines[i][: rng.choice((0, rng.randrange(len(lines[i]) + 1)))]]
    elif kind == 10:
        lines[:span] = [lines[:span][-1][rng.randrange(len(lines[:span][-1]) + 1) :]]
    else:
        lines[-span:] = [rng.choice(("", _junk(rng)))]


def tangled(seed):
    """Returns an input, the files that it was made of, and other files of which it may hold records."""
    rng, bits, files, others = random.Random(seed), "", [], []
    chosen = None
    for _ in range(rng.choice((1, 1, 1, 2, 2, 3))):
        settings, length, k, unit = chosen = chosen if chosen and rng.random() < 0.4 else _settings(rng)
        files.append(rng.randbytes(length))
        others.append(rng.randbytes(length))
        # Each live stream has a random name of its own, also if its settings are those of the one before.
        settings = settings._replace(stream=files[-1][:4]) if settings.live and len(files) > 1 else settings
        reference = settings._replace(stream=rng.randbytes(4)) if settings.live else settings
        lines, other = _lines(settings, files[-1]), _lines(reference, others[-1])
        for _ in range(rng.choice((0, 1, 1, 2, 3))):
            _spoil(rng, lines, other, k, unit)
        bits += (_junk(rng) if rng.random() < 0.15 else "") + "".join(lines)
        bits += "0" * (-len(bits) % 8) * (rng.random() < 0.8)
    bits += _junk(rng) if rng.random() < 0.1 else ""
    is_text = rng.random() < 0.05
    return bits.encode() if is_text else oracle.to_bytes(bits), files, others
