"""Feeds the readers of packets, symbols, copies, sidecars and pools damaged input. None may give wrong data."""

import io
import random
import warnings
import zlib
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import kdel
from tests.fuzz.streams import size
from tests.raw_reads import PRIMERS, independent, pairs_of


def _damaged(rng, data):
    for _ in range(rng.randrange(4)):
        at, length = rng.randint(0, len(data)), size(rng, 1024)
        patch = rng.choice((b"", rng.randbytes(length), bytes(length), data[rng.randint(0, len(data)) :][:length]))
        data = data[:at] + patch + data[at + rng.choice((0, length)) :]
    return kdel.damage(data, rate=rng.choice((0, 0, 1e-4, 0.01)), seed=rng.getrandbits(32))


def damaged_packets(rng):
    data, unit = rng.randbytes(size(rng, 8192) - 1), rng.choice(("bit", "byte"))
    stream = kdel.encode(data, unit=unit, rate=rng.choice((0.001, 0.02, 0.07)), parity=rng.choice((None, 0, 30)))
    try:
        assert kdel.decode(got := _damaged(rng, stream)) in (data, data * 2), got.hex()
    except kdel.DecodeError:
        return "packets refused"
    return "packets decoded"


def damaged_file(rng):
    data = rng.randbytes(size(rng, 4096) - 1) * size(rng, 64)
    sidecar = kdel.protect(data, rng.choice((None, size(rng, 64))))
    try:
        assert kdel.repair(_damaged(rng, data), _damaged(rng, sidecar) if rng.random() < 0.2 else sidecar) == data
    except kdel.DecodeError:
        return "files refused"
    return "files repaired"


@cache
def _pool(seed):
    data = random.Random(seed).randbytes(seed * 200)
    return data, kdel.dna.encode(data, primers=PRIMERS if seed % 2 else None, length=80 + 40 * seed, reads=1, even=True)


def damaged_pool(rng):
    data, strands = _pool(rng.randrange(4))
    damage = independent(*(rng.choice((0, 0.01, 0.1)) for _ in range(3)))
    reads = [damage(rng, strand)[: rng.choice((999, 999, size(rng, 256)))] for strand in strands * rng.randrange(3)]
    try:
        assert kdel.dna.decode(pairs_of(rng, reads, size(rng, 256)) if rng.random() < 0.3 else reads) == data
    except kdel.DecodeError:
        return "pools refused"
    return "pools decoded"


def _any_flags(rng):
    """Those of a stream of either format."""
    soft, ladder = {"rate": rng.choice((0.001, 0.02))}, {"k": size(rng, 16), "frame": 16 * size(rng, 128)}
    return {"unit": rng.choice(("bit", "byte")), "parity": rng.choice((0, 30)), **rng.choice((soft, ladder))}


def _as_symbols(rng, stream, kind):
    """With noise, at any scale and polarity, and perhaps turned over in the middle."""
    noise = np.random.default_rng(rng.getrandbits(32))
    signs = 2.0 * np.unpackbits(np.frombuffer(stream, np.uint8))[rng.choice((0, 0, 3)) :] - 1
    values = rng.choice((1, -1)) * (signs + noise.normal(0, rng.choice((0, 0.25, 0.5, 2)), len(signs)))
    values[rng.randint(0, 4 * len(values)) :] *= -1
    if kind == "f32":
        return (values * 10.0 ** rng.uniform(-36, 36)).astype("<f4").tobytes()
    if kind == "bits":
        return (values > 0).tobytes()
    return (np.clip(values * size(rng, 128), -127, 127) + 128 * (kind == "u8")).astype(int).astype(np.uint8).tobytes()


def damaged_symbols(rng):
    """The damage comes after the modulation, so floats can be cut apart, infinite or no numbers at all."""
    data, kind, got = rng.randbytes(size(rng, 4096) - 1), rng.choice(("f32", "i8", "u8", "bits")), io.BytesIO()
    symbols = _damaged(rng, _as_symbols(rng, kdel.encode(data, **_any_flags(rng)), kind))
    try:
        kdel.decode_file(io.BytesIO(symbols), got, symbols=kind, skip_junk=True)
    except kdel.DecodeError:
        return "symbols refused"
    assert got.getvalue() == data
    return "symbols decoded"


def damaged_copies(rng):
    """Parts of a looped stream, among which there may be one of another version of the file."""
    data, flags = rng.randbytes(size(rng, 32768)), _any_flags(rng)
    at = rng.randrange(len(data))
    other = rng.choice((data[:at], data + b"more", data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]))
    versions, kind = [data, other][: 1 + (rng.random() < 0.4)], rng.choice((None, None, None, "f32"))
    loops, captures = [2 * kdel.encode(version, **flags) for version in versions], []
    for loop in rng.choices(loops, k=rng.randint(1, 4)):
        start = rng.randrange(len(loop) // 2)
        capture = _damaged(rng, loop[start : start + rng.randrange(len(loop) // 4, len(loop))])
        captures.append(_as_symbols(rng, capture, kind) if kind else capture)
    try:
        assert kdel.combine(captures, symbols=kind) in versions
    except kdel.DecodeError:
        return "copies refused"
    return "copies combined"


def _forged(rng, listing):
    """A list that is still well packed, so that only the checks of its entries stand in its way."""
    plain = bytearray(zlib.decompress(listing))
    for _ in range(rng.randrange(3)):
        old = rng.choice((b"aa", b"aa/bb", b"ln", b"cc"))
        new = rng.choice((b"../cc", b"ln/cc", b"/", b"\0", b"aa", b"."))
        plain = plain.replace(old, (new * 5)[: len(old)], rng.choice((1, -1)))
    for _ in range(rng.randrange(3)):
        plain[rng.randrange(len(plain))] = rng.choice((0, 1, 2, 3, 255, rng.randrange(256)))
    return zlib.compress(_damaged(rng, bytes(plain)) if rng.random() < 0.1 else plain)


def damaged_list(rng):
    """Whatever a tree's list says, a repair raises nothing, stays inside the tree, and writes only bytes that were
    protected."""
    with TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        outside = Path(name, "outside")
        tree, files = outside / "tree", {path: rng.randbytes(size(rng, 4096) - 1) for path in ("aa/bb", "aa/cc", "cc")}
        (tree / "aa").mkdir(parents=True)
        (tree / "ln").symlink_to("..")
        for path, content in files.items():
            (tree / path).write_bytes(content)
        kdel.protect_path(tree, parity=100)
        stored = kdel.decode((outside / "tree.kfix").read_bytes())
        start = 65 + sum(map(len, files.values()))  # the list follows the header and the copy of the data
        (outside / "tree.kfix").write_bytes(kdel.encode(stored[:start] + _forged(rng, stored[start:])))
        for path in rng.sample([*files, "ln"], rng.randrange(4)):
            (tree / path).unlink()
        kdel.verify_path(tree)
        rows = kdel.repair_path(tree, keep_edits=rng.choice([None, True, False]))
        assert sorted(Path(name).iterdir()) == [outside]
        assert sorted(outside.iterdir()) == [tree, outside / "tree.kfix"]
        written = [Path(row["file"]) for row in rows if row["status"] == "repaired"]
        assert all(path.read_bytes() in files.values() for path in written if path.is_file() and not path.is_symlink())
    return "lists refused" if any(row["error"] for row in rows) else "lists followed"
