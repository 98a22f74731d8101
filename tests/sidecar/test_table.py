"""Every state of a file, of every kind, with every state of its sidecar, under each of its names."""

import os
import random
from functools import cache
from glob import glob
from pathlib import Path

import pytest

import kdel
from tests import oracle
from tests.support import needs_kernel, rot, slow

pytestmark = [needs_kernel, pytest.mark.usefixtures("here")]

STATES = ("intact", "damaged", "edited", "cut", "replaced", "missing")
PLAIN = {
    "none": "lost lost lost lost lost failed",
    "good": "intact repairable repairable lost lost lost",
    "copied": "intact repairable repairable lost lost lost",
    "damaged": "intact repairable repairable lost lost lost",
    "older": "lost lost lost lost lost lost",
}
STREAM = {
    "none": "intact repairable intact lost intact failed",
    "good": "intact repairable lost lost lost lost",
    "copied": "intact repairable lost lost lost lost",
    "damaged": "intact repairable lost lost lost lost",
    "older": "lost lost lost lost lost lost",
}
"""By the sidecar's state, the status in each of the STATES. An edit of a stream's data changes all that follows it."""
OLD, THEN, LATER = (10**18 + days * 86_400 * 10**9 for days in range(3))


@cache
def content(kind, version, edit=b""):
    data = edit + random.Random(version).randbytes(20_000)
    if kind == "joined":
        return kdel.encode(data[:7000]) + kdel.encode(data[7000:14_000], rate=0.01) + kdel.encode(data[14_000:], k=4)
    return data if kind == "plain" else kdel.encode(data, rate=0.01 if kind == "format 2" else None)


def save(path, data, time):
    path.write_bytes(data)
    os.utime(path, ns=(time, time))


def arrange(kind, sidecar, state):
    os.mkdir("tree")
    path, original = Path("tree/a" if kind == "plain" else "tree/a.kdel"), content(kind, 1)
    beside = Path(f"{path}.kfix")
    save(path, *((content(kind, 0), OLD) if sidecar == "older" else (original, THEN)))
    if sidecar != "none":
        kdel.protect_path(path)
    if sidecar == "copied":
        beside.write_bytes(beside.read_bytes())
    if sidecar == "damaged":
        rot(beside, beside.read_bytes()[:900] + beside.read_bytes()[901:])
    if state == "damaged":
        save(path, oracle.to_bytes(oracle.delete(oracle.to_bits(original), [30_000], 1)), THEN)
    elif state == "edited":
        save(path, content(kind, 1, b"an edit"), LATER)
    elif state == "missing":
        path.unlink()
    else:
        save(
            path, {"intact": original, "cut": original[: len(original) // 2], "replaced": content(kind, 2)}[state], THEN
        )
    return path


def files():
    return {name: Path(name).read_bytes() for name in glob("tree/*") if not name.endswith(".kfix")}


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("sidecar", PLAIN)
@pytest.mark.parametrize("kind", ["plain", "format 1", "format 2", "joined"])
@pytest.mark.parametrize("naming", ["itself", slow("sidecar"), "-r", slow("*")])
@pytest.mark.sweep
def test_verify_and_repair_give_the_right_status(call_here, naming, kind, sidecar, state):
    path = arrange(kind, sidecar, state)
    names = {
        "itself": [path],
        "sidecar": [f"{path}.kfix"],
        "-r": ["-r", "tree"],
        "*": sorted(glob("tree/*")) or ["tree/*"],
    }
    expected = (PLAIN if kind == "plain" else STREAM)[sidecar].split()[STATES.index(state)]
    if sidecar == "none" and (naming == "sidecar" or (naming, kind) == ("-r", "plain")):
        expected = "failed"  # there is nothing of that name, or nothing to take
    before, is_sound = files(), expected in ("intact", "repairable")

    def call(*words):
        """A damaged sidecar has a row of its own."""
        code, rows, _ = call_here(*words)
        assert sum(row["file"].endswith(".kfix") for row in rows) <= (sidecar == "damaged")
        return code, [row for row in rows if not row["file"].endswith(".kfix")]

    code, rows = call("verify", *names[naming])
    codes = {"intact": 0, "repairable": 0 if sidecar == "none" else 4, "lost": 1, "failed": 2}
    assert ({row["status"] for row in rows}, code) == ({expected}, codes[expected])
    assert files() == before

    if sidecar != "none" and state != "missing" and (state == "edited" or sidecar == "older"):
        code, rows = call("repair", "--keep-edits", *names[naming])
        assert ({row["status"] for row in rows}, code, files()) == ({"modified"}, 0, before)

    code, [first, *again] = call("repair", "--undo-edits", *names[naming])
    assert (first["status"], code == 0) == (expected.replace("repairable", "repaired"), is_sound)
    assert [row["status"] for row in again] == ["intact" if is_sound else expected] * len(again)
    if expected != "repairable":
        assert files() == before
        return
    assert path.read_bytes() == content(kind, 1)
    assert first["kept"] is None if state == "intact" else Path(first["kept"]).read_bytes() == before[str(path)]
    # What repair has left behind is among the names now, and changes nothing.
    code, rows, _ = call_here("verify", *(sorted(glob("tree/*")) if naming == "*" else names[naming]))
    assert ({row["status"] for row in rows}, code) == ({"intact"}, 0)
